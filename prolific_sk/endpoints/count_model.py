"""The crossover model for counts and 0/1 curves, with standard errors for few subjects.

The estimate solves the Poisson or binomial score equations, as R's ``glm`` does, so it is a ratio
of means. A sandwich standard error would rest on the one or two subjects with the most counts.
Instead, one dispersion is pooled over the subjects under a working variance, and put into the
sandwich formula (compare Pan, 2001, Biometrika 88, 901-906).
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from prolific_sk.endpoints.linear_model import Effects, contrast_variance, estimable
from prolific_sk.endpoints.period_means import PeriodColumns, span
from prolific_sk.permutation.multiplicity import bonferroni
from prolific_sk.surfaces.families import Family

# The working variance is the family's to this power. Counting noise has the power 1, and changes
# by a common factor, such as a subject's own response, have the power 2.
_VARIANCE_POWER = 1.5
_MOST_STEPS = 80
# A fitted variance this far below the mean's belongs to a fit that tends to the boundary.
_VANISHED = 1e-9


@dataclass(frozen=True)
class CountFit:
    """``effects`` are on the link's scale, and ``predictor`` is subjects by periods."""

    effects: Effects
    p_value: float
    predictor: np.ndarray


class _WeightedDesign:
    """Weighted least squares on the model's columns and, if ``within``, the subjects' levels."""

    def __init__(self, columns: PeriodColumns, weights: np.ndarray) -> None:
        self.weights, self.within = weights / weights.max(), columns.within
        self.roots = np.sqrt(self.weights).reshape(-1, 1)
        self.matrix = self.standardise(columns.matrix)
        self.basis, self.inverse = span(self.matrix)
        n_levels = weights.any(axis=1).sum() if self.within else 0
        self.df = int(np.count_nonzero(weights) - n_levels - self.basis.shape[1])

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Centre subjects-by-periods-by-columns ``values``, and scale them to equal variance."""
        if self.within:
            totals = self.weights.sum(axis=1, keepdims=True)
            shares = self.weights / np.where(totals > 0, totals, 1)
            values = values - shares[:, None] @ values
        return self.roots * values.reshape(len(self.roots), -1)

    def estimable(self, n_arms: int) -> np.ndarray:
        return estimable(self.inverse[:n_arms] @ self.basis.T, self.matrix)[:, None]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Standardised residuals, as subjects by periods."""
        flat = self.standardise(values[..., None])
        return (flat - self.basis @ (self.basis.T @ flat)).reshape(values.shape)

    def fitted(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the fitted values where there is weight."""
        coefficients = self.inverse @ (self.basis.T @ self.standardise(values[..., None]))
        roots = self.roots.reshape(values.shape)
        return coefficients[:, 0], values - self.residuals(values) / np.where(roots > 0, roots, 1)


def fit_counts(
    columns: PeriodColumns, rates: np.ndarray, exposure: np.ndarray, family: Family
) -> CountFit:
    """Fit the periods' ``rates``, which are NaN where nothing was recorded.

    An arm without any event has an infinite estimate, and no standard error.
    """
    n_arms, present = columns.arms.shape[2], ~np.isnan(rates)
    rates, exposure = np.where(present, rates, 0.0), np.where(present, exposure, 0.0)
    unknown, overall = np.full((n_arms, 1), np.nan), np.average(rates, weights=exposure)
    if not 0 < overall < family.highest:
        predictor = np.full(rates.shape, np.inf if overall else -np.inf)
        return CountFit(Effects(unknown, unknown, unknown), np.nan, predictor)

    coefficients, predictor = _solve_scores(columns, rates, exposure, family)
    coefficients, mean = coefficients[:n_arms, None], family.mean(predictor)
    in_design = _WeightedDesign(columns, present.astype(float)).estimable(n_arms)
    estimate = np.where(in_design, np.copysign(np.inf, coefficients), np.nan)
    variance = family.variance(mean) / family.variance(overall)
    exposure = np.where(variance > _VANISHED, exposure, 0.0)
    if not exposure.any():
        return CountFit(Effects(estimate, unknown, unknown), np.nan, predictor)

    scoring = _WeightedDesign(columns, exposure * variance)
    estimate = np.where(in_design & scoring.estimable(n_arms), coefficients, estimate)
    working = _WeightedDesign(columns, exposure * variance ** (2 - _VARIANCE_POWER))
    residuals = working.residuals((rates - mean) / np.maximum(family.variance(mean), 1e-300))
    if working.df <= 0 or np.abs(residuals).max() < 1e-7:
        return CountFit(Effects(estimate, unknown, unknown), np.nan, predictor)

    # To first order, estimate - truth = weights' e, where the errors e have equal variance.
    weights = scoring.roots * (scoring.basis @ scoring.inverse[:n_arms].T)
    weights /= np.where(working.roots > 0, working.roots, np.inf)
    pooled = columns.independent(present) and not _repeats_an_arm(columns, exposure > 0)
    effects, p_value = _inference(estimate, weights, working, residuals, pooled)
    return CountFit(effects, p_value, predictor)


def _inference(
    estimate: np.ndarray,
    weights: np.ndarray,
    working: _WeightedDesign,
    residuals: np.ndarray,
    pooled: bool,
) -> tuple[Effects, float]:
    """The dispersion is ``pooled`` over all periods, or else that of the subjects' contrasts."""
    n_arms, shape = len(estimate), residuals.shape
    if pooled:
        parts = [(np.sum(residuals**2) / working.df, float(working.df))] * n_arms
    else:
        basis = working.basis.reshape(*shape, -1)
        parts = [contrast_variance(basis, residuals, arm.reshape(shape)) for arm in weights.T]
    dispersion, df = np.where(np.isfinite(estimate), parts, np.nan).T
    standard_error = np.sqrt(dispersion * np.sum(weights**2, axis=0))
    effects = Effects(estimate, standard_error[:, None], df[:, None])
    if np.isnan(standard_error).any():
        return effects, np.nan
    if not pooled:
        return effects, float(bonferroni(effects.p_values("two-sided")[:, 0]))
    wald = estimate.T @ np.linalg.solve(dispersion[0] * weights.T @ weights, estimate)
    return effects, float(stats.f.sf(wald.item() / n_arms, n_arms, working.df))


def _solve_scores(
    columns: PeriodColumns, rates: np.ndarray, exposure: np.ndarray, family: Family
) -> tuple[np.ndarray, np.ndarray]:
    """Iteratively reweighted least squares. Returns the coefficients and the linear predictor."""
    overall = np.average(rates, weights=exposure)
    predictor = np.full(rates.shape, family.link(overall))
    # The floor keeps periods that tend to the boundary in the fit, so their sign stays known.
    floor = 0.01 * _VANISHED * family.variance(overall)
    for _ in range(_MOST_STEPS):
        mean = family.mean(predictor)
        variance = np.maximum(family.variance(mean), floor)
        design = _WeightedDesign(columns, exposure * variance)
        coefficients, fitted = design.fitted(predictor + (rates - mean) / variance)
        step = np.where(exposure > 0, fitted - predictor, 0.0)
        if np.abs(step[variance > floor]).max(initial=0) < 1e-9:
            break
        predictor = predictor + step * 2 / max(np.abs(step).max(), 2)
    return coefficients, predictor


def _repeats_an_arm(columns: PeriodColumns, present: np.ndarray) -> bool:
    """Whether some subject has several periods on one arm, the control included."""
    active = np.sum(columns.arms * present[..., None], axis=1)
    return bool(active.max() > 1.5 or np.max(present.sum(axis=1) - active.sum(axis=1)) > 1.5)
