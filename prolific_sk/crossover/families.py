"""Counts and 0/1 curves: their links, and the one solver of their score equations."""

from typing import NamedTuple

import numpy as np
from scipy import special

from prolific_sk.crossover.least_squares import LeastSquares
from prolific_sk.data.checked import Observations

_MOST_STEPS = 80
# A fitted variance below this share of the overall one belongs to a mean that tends to 0 or 1.
VANISHED = 1e-9


class Poisson:
    """The log link."""

    name = "poisson"
    highest = np.inf

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(predictor, 200))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def cumulant(self, predictor: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean


class Binomial:
    """The logit link."""

    name = "binomial"
    highest = 1.0

    def link(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-np.clip(predictor, -200, 30)))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def cumulant(self, predictor: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.maximum(predictor, -np.log1p(-mean))


Family = Poisson | Binomial
FAMILIES: dict[str, Family] = {"poisson": Poisson(), "binomial": Binomial()}


class Solution(NamedTuple):
    """``shift`` is each period's linear predictor less its offset.

    ``regression`` has the final weights, and ``working`` the residuals on the link's scale.
    """

    coefficients: np.ndarray
    shift: np.ndarray
    regression: LeastSquares
    working: np.ndarray


def solve_scores(
    family: Family,
    matrix: np.ndarray,
    within: bool,
    sums: np.ndarray,
    exposure: np.ndarray,
    offset: np.ndarray,
    watched: int | None = None,
    ridge: float = 0.0,
) -> Solution:
    """Poisson or logistic regression by iteratively reweighted least squares, as in R's ``glm``.

    ``sums``, ``exposure`` and ``offset`` are subjects by periods by bins. The bins of a period
    share its row of ``matrix``. The steps end when every period's fit has settled. If one
    coefficient is ``watched``, they end when it and the likelihood have, which is sooner.
    """
    totals = exposure.sum(axis=2)
    # The floor keeps periods that tend to the boundary in the fit, so their sign stays known.
    floor = 0.01 * VANISHED * family.variance(sums.sum() / totals.sum()) * totals
    coefficients, shift = np.zeros(matrix.shape[2]), np.zeros(totals.shape)
    for _ in range(_MOST_STEPS):
        mean = family.mean(offset + shift[..., None])
        weights = np.maximum(np.sum(exposure * family.variance(mean), axis=2), floor)
        working = np.sum(sums - exposure * mean, axis=2) / np.where(weights > 0, weights, np.inf)
        regression = LeastSquares(matrix, weights, within, ridge)
        left = regression.project_out(working[..., None])
        step = working - (left / np.where(regression.roots > 0, regression.roots, np.inf))[..., 0]
        change = regression.coefficients(working[..., None])[:, 0]
        if watched is None:
            settled = np.abs(step[weights > floor]).max(initial=0) < 1e-9
        else:
            gain = np.average(working * step, weights=weights)
            settled = gain < 1e-9 and abs(change[watched]) < 1e-7
        if settled:
            break
        share = 2 / max(np.abs(step).max(), 2)  # a long step could overshoot
        coefficients += share * change
        shift += share * step
    return Solution(coefficients, shift, regression, working)


def check_range(family: Family, data: Observations) -> None:
    """Raise if a value is impossible in the family."""
    values, grid = data.values, data.grid
    lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if lowest >= 0 and highest <= family.highest:
        return
    row, column = np.argwhere((values < 0) | (values > family.highest))[0]
    remedy = (
        "Set a missing-value code to NaN."
        if values[row, column] < 0
        else "For time spent active, pass (counts > 0), with NaN kept where nothing was measured."
    )
    allowed = "counts, which cannot be negative" if family.highest > 1 else "values from 0 to 1"
    subject = data.trial.subjects[data.trial.unsort(data.trial.subject)[row]]
    raise ValueError(
        f"The {family.name} family needs {allowed}, but row {np.flatnonzero(data.used)[row]} "
        f"(subject {subject}) has {values[row, column]:g} at "
        f"{grid.label(grid.positions[column])}. {remedy}"
    )
