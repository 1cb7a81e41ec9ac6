"""The likelihood of new subjects' whole curves, under a model that knows of no treatment."""

from dataclasses import replace

import numpy as np

from prolific_sk.curves.chunks import project
from prolific_sk.design.terms import Terms
from prolific_sk.design.trial import Trial
from prolific_sk.directions import Decomposition
from prolific_sk.inference.procedure import Procedure
from prolific_sk.mixed.fitting import MixedFit, fit_mixed, prepare_responses


def blind_fits(fitted: Procedure) -> list[MixedFit]:
    """Each direction's mixed model, without treatment or carryover."""
    layout = replace(fitted.layout, terms=Terms())
    columns = layout.build(fitted.trial)
    responses = prepare_responses(fitted.trial, layout, fitted.projections, fitted.covariance)
    return [fit_mixed(fitted.trial, layout, columns, response) for response in responses]


def projections_log_likelihood(fitted: Procedure, trial: Trial, projections: np.ndarray) -> float:
    """The directions are taken as independent."""
    return sum(
        fit.log_likelihood(trial, new) for fit, new in zip(blind_fits(fitted), projections.T)
    )


def curves_log_likelihood(
    fitted: Procedure,
    decomposition: Decomposition,
    directions: np.ndarray,
    trial: Trial,
    values: np.ndarray,
) -> float:
    """What the directions leave is white noise about the mean, as in probabilistic PCA.

    The result is a density of the same curves whatever the number of directions, so scores
    can be compared across it.
    """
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
    inside = fitted.projections - surfaces.origin * on_directions[-1] - fitted_mean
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
