"""Surfaces from curves with gaps, and from counts: penalised scoring, and its jackknife.

Each step solves (G + P) b = G b_old + score, for the Gram matrix G of ``Equations`` and the
diagonal penalty P. Its weights come from REML on that working linear model, as in penalised
quasi-likelihood. The subjects' variances follow Schall's update: the sum of their squared
coefficients over their effective degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from prolific_sk.smoothing.tensor import TensorFit, choose_weights, scaled_patterns, total_penalty
from prolific_sk.surfaces.bands import scale_changes
from prolific_sk.surfaces.equations import Equations, Regressors, triangle_places
from prolific_sk.surfaces.residuals import Outcome, Residuals

# The smoothing is chosen again in each of the first steps. After that it is fixed, so that the
# coefficients can converge.
_TUNING_STEPS = 5
_MOST_STEPS = 60
_TOLERANCE = 1e-2
_LEAST_FUNCTIONS = 6


@dataclass(frozen=True)
class WeightedFit:
    """The fit, the subjects' coefficients with their ridge, and the equations at the solution."""

    fit: TensorFit
    ridge: float
    levels: np.ndarray
    shrinkage: np.ndarray | None
    equations: Equations


def fit_weighted(
    outcome: Outcome,
    regressors: Regressors,
    patterns: np.ndarray,
    subject_levels: bool,
    smoothing: float,
) -> WeightedFit:
    """Newton's method, with REML on each step's working model for the smoothing."""
    trial, size = regressors.trial, regressors.n_functions
    constant = np.linalg.lstsq(regressors.matrix, np.ones(trial.n_curves), rcond=1e-6)[0]
    coefficients = np.outer(outcome.start, constant)
    levels = np.zeros((trial.n_subjects, size))
    residuals = outcome.residuals(regressors.matrix @ coefficients.T)
    information = residuals.grams[:, np.diag(triangle_places(size))].mean() * trial.sizes.mean()
    shrinkage = np.full(size, 0.05 * information) if subject_levels else None
    patterns = scaled_patterns(patterns, information * trial.n_subjects)
    log_weights, model_df, converged, gain = np.zeros(len(patterns)), 0.0, True, np.inf

    for number in range(_MOST_STEPS):
        equations = Equations(regressors, residuals.grams, residuals.scores, levels, shrinkage)
        if number > _TUNING_STEPS and gain < _TOLERANCE:
            break
        cross = equations.gram @ coefficients.ravel() + equations.subject_scores.sum(axis=0)
        if number < _TUNING_STEPS:
            scale = residuals.dispersion / max(1 - model_df / outcome.n_values, 0.05)
            ridge = 1e-11 * equations.magnitude + scale / outcome.widest_prior
            if number:  # the first step's residuals still hold the subjects' levels
                highest = _most_smoothing(equations.gram, patterns)
                log_weights, converged, model_df = choose_weights(
                    equations.gram, cross, scale, patterns, ridge, log_weights, highest
                )
            penalty = total_penalty(patterns, log_weights, smoothing) + ridge
        system = equations.gram + np.diag(penalty.ravel())
        step = linalg.cho_solve(linalg.cho_factor(system), cross).reshape(size, -1) - coefficients
        position = _Position(coefficients, levels, residuals)
        moved = _search(outcome, equations, position, step, penalty, shrinkage)
        gain = (position.loss(penalty, shrinkage) - moved.loss(penalty, shrinkage)) / scale
        coefficients, levels, residuals = moved.coefficients, moved.levels, moved.residuals
        if shrinkage is not None and number < _TUNING_STEPS:
            level_df = np.maximum(equations.level_df(shrinkage), 1e-6)
            model_df += level_df.sum()
            variances = np.minimum(np.sum(levels**2, axis=0) / level_df, outcome.widest_level)
            scale = residuals.dispersion / max(1 - model_df / outcome.n_values, 0.05)
            bounded = np.clip(variances * information / scale, 1e-6, 1e6)
            shrinkage = information / bounded
    fit = TensorFit(coefficients, penalty, converged and gain < _TOLERANCE)
    return WeightedFit(fit, ridge, levels, shrinkage, equations)


def _most_smoothing(gram: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Upper limits for the log smoothing parameters along the curve.

    At the limit, the first few grid functions are shrunk by no more than half. Without a limit,
    REML often chooses a straight line for sparse or noisy data. The standard errors do not allow
    for that bias, and the line would extend the well-measured parts into those with few values.
    """
    last = min(_LEAST_FUNCTIONS, patterns.shape[1]) - 1
    information = np.diag(gram).reshape(patterns.shape[1:])[last]
    highest = np.full(len(patterns), 20.0)
    for index, pattern in enumerate(patterns):
        if pattern[last].any() and not pattern[0].any():  # along the grid, not the days
            penalised = pattern[last] > 0
            share = max(information[penalised].sum(), 0) / pattern[last].sum()
            highest[index] = np.log(np.clip(share, np.exp(-19), np.exp(20)))
    return highest


@dataclass(frozen=True)
class _Position:
    coefficients: np.ndarray
    levels: np.ndarray
    residuals: Residuals

    def loss(self, penalty: np.ndarray, shrinkage: np.ndarray | None) -> float:
        of_levels = 0.0 if shrinkage is None else np.sum(shrinkage * self.levels**2)
        return self.residuals.loss + float(np.sum(penalty * self.coefficients**2) + of_levels) / 2


def _search(
    outcome: Outcome,
    equations: Equations,
    start: _Position,
    step: np.ndarray,
    penalty: np.ndarray,
    shrinkage: np.ndarray | None,
) -> _Position:
    """Halve the step until it lowers the penalised loss."""
    regressors, level_steps = equations.regressors, equations.level_steps(step)
    for share in 0.5 ** np.arange(25):
        coefficients = start.coefficients + share * step
        levels = start.levels + share * level_steps
        fitted = regressors.matrix @ coefficients.T + levels[regressors.trial.subject]
        moved = _Position(coefficients, levels, outcome.residuals(fitted))
        before = start.loss(penalty, shrinkage)
        if moved.loss(penalty, shrinkage) <= before + 1e-12 * abs(before):
            return moved
    return start


def jackknife(solution: WeightedFit, averages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``bands.jackknife``, with one Newton step for each subject. It also returns shares.

    ``averages`` is design columns by terms. A subject's share is a quadratic form in the grid
    functions. Its value at a position is that subject's part in the term's working variance there.
    It is W'G_s W, for the subject's Gram matrix G_s and W = (G + P)⁻¹ (I ⊗ average).
    """
    fit, equations = solution.fit, solution.equations
    size, n_subjects = len(fit.penalty), len(equations.subject_scores)
    penalty = fit.penalty - fit.penalty[0] + solution.ridge
    system = equations.gram + np.diag(penalty.ravel())
    targets = np.einsum("jk,at->jatk", np.eye(size), averages).reshape(len(system), -1)
    weights = linalg.cho_solve(linalg.cho_factor(system), targets)

    def by_term(columns: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(columns.reshape(len(system), -1, size).swapaxes(0, 1))

    left = by_term(weights).swapaxes(1, 2)
    changes = np.empty((n_subjects, *fit.coefficients.shape))
    shares = np.empty((len(left), n_subjects, size, size))
    for subject, (gram, score) in enumerate(
        zip(equations.subject_grams(), equations.subject_scores)
    ):
        shares[:, subject] = left @ by_term(gram @ weights)
        changes[subject] = _solve(system - gram, score).reshape(size, -1)
    return scale_changes(changes), shares


def _solve(system: np.ndarray, vector: np.ndarray) -> np.ndarray:
    try:
        return linalg.cho_solve(linalg.cho_factor(system.T, check_finite=False), vector)
    # If only this subject informed some coefficient, rounding can make the system indefinite.
    except linalg.LinAlgError:
        return np.linalg.solve(system, vector)
