"""The likelihood of new subjects' whole curves, under a model that knows of no treatment."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.curve_test.channel_input import column_grid, complete
from prolific_sk.curve_test.study import ProjectedChannel
from prolific_sk.data.channels import by_channel, design_for_channel
from prolific_sk.data.checked import blind_observations
from prolific_sk.data.chunks import project
from prolific_sk.data.curves import CurveInput, check_curves
from prolific_sk.data.frames import pair_as_pandas
from prolific_sk.data.terms import Terms
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.formatting import listing
from prolific_sk.mixed.mixed_fit import MixedFit, fit_mixed, prepare_responses


def score_channels(
    test: BaseEstimator, channels: list[ProjectedChannel], X: CurveInput, y: pd.DataFrame
) -> float:
    """The log-likelihood per curve, summed over the channels as if they were independent.

    Views that have no directions have no model, and are left out.
    """
    X, y = pair_as_pandas(X, y)
    if not isinstance(y, pd.DataFrame):
        check_design(y)
    parts = by_channel(X)
    names = [channel.name for channel in channels]
    if list(parts) != names:
        raise ValueError(f"The curves must have the channels seen in fit: {listing(names)}.")
    total = 0.0
    for channel in (channel for channel in channels if channel.projected.names):
        curves, single = parts[channel.name], channel.name is None
        design = y if single else design_for_channel(y, channel.name, names)
        if channel.fpca is None:
            checked = check_curves(test if single else None, curves, design, reset=False)
            data = complete(blind_observations(checked, column_grid(checked), design), "columns")
            log_likelihood = projections_log_likelihood(
                channel, data.trial, data.values[data.trial.order]
            )
        else:
            data = channel.fpca.read(curves, design)
            log_likelihood = curves_log_likelihood(channel, data.trial, data.values)
        total += log_likelihood / data.trial.n_curves
    return total


def blind_fits(fitted: ProjectedChannel) -> list[MixedFit]:
    """Each direction's mixed model, without treatment or carryover."""
    layout = replace(fitted.layout, terms=Terms())
    columns = layout.build(fitted.trial)
    responses = prepare_responses(
        fitted.trial, layout, fitted.projected.projections, fitted.covariance
    )
    return [fit_mixed(fitted.trial, layout, columns, response) for response in responses]


def projections_log_likelihood(
    fitted: ProjectedChannel, trial: Trial, projections: np.ndarray
) -> float:
    """The sum of the directions' log-likelihoods, as if they were independent."""
    return sum(
        fit.log_likelihood(trial, new) for fit, new in zip(blind_fits(fitted), projections.T)
    )


def curves_log_likelihood(fitted: ProjectedChannel, trial: Trial, values: np.ndarray) -> float:
    """The log-likelihood of whole curves.

    Outside the directions, a curve is taken as the mean plus white noise, as in probabilistic PCA.
    The result is thus a density of the same data for any number of directions, and models with
    different numbers can be compared.
    """
    assert fitted.fpca is not None
    decomposition, directions = fitted.fpca.decomposition_, fitted.projected.directions
    surfaces, weights = decomposition.surfaces, decomposition.grid.weights
    assert surfaces is not None
    weighted = (directions * weights).T
    functions = np.column_stack([surfaces.functions, np.ones(len(weights))])
    on_directions = functions.T @ weighted

    new = project(
        values, np.hstack([weighted, functions * weights[:, None]]), weights[:, None], trial.order
    )
    along, on_functions = np.split(new.coefficients, [len(directions)], axis=1)
    projections = along + new.origin * on_directions[-1]
    total = (
        projections_log_likelihood(fitted, trial, projections)
        + 0.5 * len(values) * np.log(weights).sum()
    )
    n_left = len(weights) - len(directions)
    if n_left <= 0:
        return float(total)

    fitted_mean = surfaces.predict(fitted.trial) @ on_directions[:-1]
    inside = fitted.projected.projections - surfaces.origin * on_directions[-1] - fitted_mean
    variance = decomposition.residual_variance - np.sum(inside**2) / len(inside)
    variance = max(variance, 1e-10 * decomposition.residual_variance) / n_left

    mean = surfaces.predict(trial, blind=True)
    mean = np.column_stack([mean, np.full(len(mean), surfaces.origin - new.origin)])
    squares = new.squares.sum() - 2 * np.vdot(mean, on_functions)
    squares += np.vdot(mean @ (functions.T * weights @ functions), mean)
    outside = max(squares - np.sum((along - mean @ on_directions) ** 2), 0)
    return float(
        total - 0.5 * (len(values) * n_left * np.log(2 * np.pi * variance) + outside / variance)
    )
