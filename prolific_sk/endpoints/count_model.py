"""The crossover model for counts and 0/1 curves, with standard errors for few subjects.

The estimate solves the Poisson or binomial score equations, as R's ``glm`` does, so it is a ratio
of means. A sandwich standard error would rest on the one or two subjects with the most counts.
Instead, one dispersion is pooled over the subjects under a working variance, and put into the
sandwich formula (Pan, 2001, Biometrika 88, 901-906, pools in the same spirit).
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from prolific_sk.endpoints.linear_model import Effects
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
        self.axes, self.inverse = span(self.matrix)
        n_levels = weights.any(axis=1).sum() if self.within else 0
        self.df = int(np.count_nonzero(weights) - n_levels - self.axes.shape[1])

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Centre subjects-by-periods-by-columns ``values``, and scale them to equal variance."""
        if self.within:
            totals = self.weights.sum(axis=1, keepdims=True)
            shares = self.weights / np.where(totals > 0, totals, 1)
            values = values - shares[:, None] @ values
        return self.roots * values.reshape(len(self.roots), -1)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Standardised residuals, as subjects by periods."""
        flat = self.standardise(values[..., None])
        return (flat - self.axes @ (self.axes.T @ flat)).reshape(values.shape)

    def fitted(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the fitted values where there is weight."""
        coefficients = self.inverse @ (self.axes.T @ self.standardise(values[..., None]))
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
    estimate, standard_error, df = np.full((3, n_arms), np.nan)
    overall = np.average(rates, weights=exposure)
    if not 0 < overall < family.highest:
        effects = Effects(estimate[:, None], standard_error[:, None], df[:, None])
        return CountFit(effects, np.nan, np.full(rates.shape, np.inf if overall else -np.inf))

    coefficients, predictor = _solve_scores(columns, rates, exposure, family)
    estimable = _identified(_WeightedDesign(columns, present.astype(float)), n_arms)
    estimate[estimable] = np.copysign(np.inf, coefficients[:n_arms])[estimable]
    mean = family.mean(predictor)
    variance = family.variance(mean) / family.variance(overall)
    exposure = np.where(variance > _VANISHED, exposure, 0.0)
    p_value = np.nan
    if exposure.any():
        scoring = _WeightedDesign(columns, exposure * variance)
        finite = estimable & _identified(scoring, n_arms)
        estimate[finite] = coefficients[:n_arms][finite]
        working = _WeightedDesign(columns, exposure * variance ** (2 - _VARIANCE_POWER))
        residuals = working.residuals((rates - mean) / np.maximum(family.variance(mean), 1e-300))
        # To first order, estimate - truth = loadings' e, where the errors e have equal variance.
        loadings = scoring.roots * (scoring.axes @ scoring.inverse[:n_arms].T)
        loadings /= np.where(working.roots > 0, working.roots, np.inf)
        by_subject = _repeats_an_arm(columns, exposure > 0) or not columns.independent(present)
        if working.df > 0 and np.abs(residuals).max() > 1e-7:
            for arm in np.flatnonzero(finite):
                dispersion, df[arm] = np.sum(residuals**2) / working.df, working.df
                if by_subject:
                    dispersion, df[arm] = _contrast_dispersion(working, residuals, loadings[:, arm])
                standard_error[arm] = np.sqrt(dispersion * np.sum(loadings[:, arm] ** 2))
        if not by_subject and not np.isnan(standard_error).any():
            wald = estimate @ np.linalg.solve(dispersion * loadings.T @ loadings, estimate)
            p_value = float(stats.f.sf(wald / n_arms, n_arms, working.df))
    effects = Effects(estimate[:, None], standard_error[:, None], df[:, None])
    if np.isnan(p_value) and not np.isnan(standard_error).any():
        p_value = float(bonferroni(effects.p_values("two-sided")[:, 0]))
    return CountFit(effects, p_value, predictor)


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


def _identified(design: _WeightedDesign, n_arms: int) -> np.ndarray:
    recovered = design.inverse[:n_arms] @ design.axes.T @ design.matrix
    return np.abs(recovered - np.eye(*recovered.shape)).max(axis=1) < 1e-6


def _repeats_an_arm(columns: PeriodColumns, present: np.ndarray) -> bool:
    """Whether some subject has several periods on one arm, the control included."""
    active = np.sum(columns.arms * present[..., None], axis=1)
    return bool(active.max() > 1.5 or np.max(present.sum(axis=1) - active.sum(axis=1)) > 1.5)


def _contrast_dispersion(
    working: _WeightedDesign, residuals: np.ndarray, loadings: np.ndarray
) -> tuple[float, float]:
    """The dispersion of the subjects' own contrasts, and its degrees of freedom.

    Differences between periods on one arm say nothing of how unequally subjects respond, so they
    are left out. With C the subjects' unit contrasts and M the residual projection, the contrasts
    u = C'Me have a covariance proportional to G = C'MC. The estimate is u'u / tr(G), and
    Satterthwaite's degrees of freedom are tr(G)^2 / tr(GG).
    """
    contrasts = loadings.reshape(residuals.shape)
    lengths = np.linalg.norm(contrasts, axis=1)
    informs = lengths > 1e-8 * lengths.max()
    contrasts = contrasts[informs] / lengths[informs, None]
    axes = working.axes.reshape(*residuals.shape, -1)[informs]
    absorbed = np.einsum("sp,spk->sk", contrasts, axes)  # G = I - absorbed absorbed'
    trace = len(contrasts) - np.sum(absorbed**2)
    if trace < 1e-6:
        return np.nan, np.nan
    trace_of_square = 2 * trace - len(contrasts) + np.sum((absorbed.T @ absorbed) ** 2)
    squares = np.sum(np.sum(contrasts * residuals[informs], axis=1) ** 2)
    return squares / trace, trace**2 / trace_of_square
