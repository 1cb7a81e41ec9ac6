"""How well a model that knows of no treatment describes new subjects' curves.

A plain log-likelihood is higher for fewer numbers, and depends on their unit. So each score is the
gain over the log-likelihood that the same numbers have as independent noise.
"""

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
from prolific_sk.mixed.mixed_fit import prepare_responses
from prolific_sk.mixed.whitening import Precision


def score_channels(
    test: BaseEstimator, channels: list[ProjectedChannel], X: CurveInput, y: pd.DataFrame
) -> float:
    """The gain per curve, summed over the channels as if they were independent.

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
            new, seen = data.values[data.trial.order], channel.projected.projections
            squares = (new - seen.mean(axis=0)) ** 2 / seen.var(axis=0)
            noise = -0.5 * np.sum(squares + np.log(2 * np.pi * seen.var(axis=0)))
            gain = _log_likelihood(channel, data.trial, new) - noise
        else:
            data = channel.fpca.read(curves, design)
            gain = _gain_for_curves(channel, data.trial, data.values)
        total += gain / data.trial.n_curves
    return float(total)


def _log_likelihood(fitted: ProjectedChannel, trial: Trial, projections: np.ndarray) -> float:
    """Under each direction's mixed model without treatment or carryover, taken as independent."""
    layout, seen = replace(fitted.layout, terms=Terms()), fitted.trial
    columns, new_columns = layout.build(seen), layout.build(trial).matrix
    responses = prepare_responses(seen, layout, fitted.projected.projections, fitted.covariance)
    total = 0.0
    for response, new in zip(responses, projections.T):
        problem = response.model(seen, columns)[0]
        ratios = problem.solve()[0]
        used, system = problem.system(ratios)
        mean = new_columns[:, used] @ np.linalg.solve(system, problem.gram[used, -1])
        variance = response.scale**2 * problem.rss(ratios) / problem.df
        residual = new - response.centre - response.scale * mean
        total += Precision.of(response.covariance, trial).log_density(residual, variance)
    return total


def _gain_for_curves(fitted: ProjectedChannel, trial: Trial, values: np.ndarray) -> float:
    """Outside the directions, a curve is the mean plus white noise, as in probabilistic PCA."""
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
    mean = surfaces.predict(trial, blind=True)
    mean = np.column_stack([mean, np.full(len(mean), surfaces.origin - new.origin)])
    squares = new.squares.sum() - 2 * np.vdot(mean, on_functions)
    squares += np.vdot(mean @ (functions.T * weights @ functions), mean)

    def white_noise(n_points: int, variance: float, squares: float) -> float:
        """The log-likelihood, if the variance is spread evenly over so many coordinates."""
        each = variance / n_points
        return -0.5 * (len(values) * n_points * np.log(2 * np.pi * each) + squares / each)

    whole = decomposition.residual_variance
    gain = _log_likelihood(fitted, trial, projections) - white_noise(len(weights), whole, squares)
    if (n_left := len(weights) - len(directions)) <= 0:
        return gain
    fitted_mean = surfaces.predict(fitted.trial) @ on_directions[:-1]
    inside = fitted.projected.projections - surfaces.origin * on_directions[-1] - fitted_mean
    variance = max(whole - np.sum(inside**2) / len(inside), 1e-10 * whole)
    outside = max(squares - np.sum((along - mean @ on_directions) ** 2), 0)
    return gain + white_noise(n_left, variance, outside)
