"""A fitted crossover model, and the contrasts of its coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg, stats

from prolific_sk.crossover import variances
from prolific_sk.crossover.families import VANISHED, Family, solve_scores
from prolific_sk.crossover.least_squares import LeastSquares, flat
from prolific_sk.permutation.multiplicity import bonferroni, holm
from prolific_sk.stored import formerly

# One of the functions in ``variances``.
Errors: TypeAlias = Callable[[LeastSquares, np.ndarray, np.ndarray], variances.Variances]

# The working variance of counts is the family's to this power. Counting noise has the power 1, and
# changes by a common factor, such as a subject's own response, have the power 2.
_VARIANCE_POWER = 1.5


@formerly(error="standard_error", freedom="df")
@dataclass(frozen=True)
class Effects:
    """Arrays of contrasts by outcomes, with NaN for what the model cannot estimate."""

    estimate: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        half_width = stats.t.ppf((1 + level) / 2, self.df) * self.standard_error
        return self.estimate - half_width, self.estimate + half_width

    def p_values(self, alternative: str = "two-sided") -> np.ndarray:
        t = t_ratio(self.estimate, self.standard_error)
        if alternative == "two-sided":
            return 2 * stats.t.sf(np.abs(t), self.df)
        return stats.t.sf(t if alternative == "greater" else -t, self.df)

    def table(self, level: float, ratios: bool, alternative: str = "two-sided") -> pd.DataFrame:
        """For a single outcome. A row's p-value is from the standard error of its own interval.

        With ``ratios`` the effects are logarithms, and the table has the ratios themselves.
        """
        sizes = np.array([self.estimate, *self.interval(level)])[:, :, 0]
        with np.errstate(over="ignore"):
            estimate, lower, upper = np.exp(sizes) if ratios else sizes
        p_values = self.p_values(alternative)[:, 0]
        columns = {"estimate": estimate, "lower": lower, "upper": upper, "p_value": p_values}
        return pd.DataFrame(columns | {"adjusted_p_value": holm(p_values), "df": self.df[:, 0]})

    def with_intervals_only(self) -> "Effects":
        """Without the estimates that have no standard error."""
        return replace(
            self, estimate=np.where(np.isnan(self.standard_error), np.nan, self.estimate)
        )


def t_ratio(distance: np.ndarray, standard_error: np.ndarray) -> np.ndarray:
    """With a standard error of 0, a distance of 0 gives 0 and any other an infinite ratio."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(distance == 0, 0.0 * standard_error, distance / standard_error)


class LinearFit:
    """Least squares for outcomes that all lack the same periods.

    ``regression`` is the one whose errors have equal variance. ``predictor`` is each period's value
    on the model's scale.
    """

    def __init__(self, matrix: np.ndarray, within: bool, values: np.ndarray) -> None:
        self.regression = self.design = LeastSquares(matrix, ~np.isnan(values[:, :, 0]), within)
        self.coefficients = self.regression.coefficients(values)
        self.influence, self.residuals = (
            self.regression.influence,
            self.regression.residuals(values),
        )
        self.predictor, self.has_error = values, self.regression.df > 0
        self._rounding = self.regression.rounding(values)

    def estimate(self, weights: np.ndarray) -> np.ndarray:
        estimate = weights @ self.coefficients
        estimate[np.abs(estimate) <= self._rounding] = 0
        return np.where(self.design.estimable(weights)[:, None], estimate, np.nan)


class CountFit(LinearFit):
    """Poisson or logistic regression for one outcome, so that an effect is a ratio of means.

    The residuals are scaled by a working variance. The ordinary standard errors pool their
    dispersion over the subjects (compare Pan, 2001, Biometrika 88, 901-906). For the clustered
    ones, the working variance gives the degrees of freedom, which fall if a few subjects have most
    of the counts.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        within: bool,
        rates: np.ndarray,
        exposure: np.ndarray,
        family: Family,
    ) -> None:
        present = ~np.isnan(rates)
        rates, exposure = np.where(present, rates, 0.0), np.where(present, exposure, 0.0)
        overall = np.average(rates, weights=exposure)
        super().__init__(matrix, within, np.where(present, 0.0, np.nan))
        self._scoring, self.has_error = self.design, False
        if not 0 < overall < family.highest:
            self.coefficients[:] = np.nan
            self.predictor = np.full(rates.shape, np.inf if overall else -np.inf)
            return
        offset = np.full(rates.shape, family.link(overall))
        solution = solve_scores(family, matrix, within, rates * exposure, exposure, offset)
        self.coefficients = solution.coefficients[:, None]
        self.predictor = offset + solution.shift[..., None]

        variance = family.variance(family.mean(self.predictor))[..., 0] / family.variance(overall)
        exposure = np.where(variance > VANISHED, exposure[..., 0], 0.0)
        self._scoring = LeastSquares(matrix, exposure * variance, within)
        self.regression = LeastSquares(matrix, exposure * variance ** (2 - _VARIANCE_POWER), within)
        self.residuals = self.regression.residuals(solution.working[..., None])
        roots = np.where(self.regression.roots > 0, self.regression.roots, np.inf)
        self.influence = self._scoring.influence * self._scoring.roots / roots
        self.has_error = self.regression.df > 0 and np.abs(self.residuals).max() >= 1e-7

    def estimate(self, weights: np.ndarray) -> np.ndarray:
        """An arm without any event has an infinite estimate."""
        estimate = super().estimate(weights)
        finite = self._scoring.estimable(weights)[:, None] | np.isnan(estimate)
        return np.where(finite, estimate, np.copysign(np.inf, estimate))


@dataclass(frozen=True)
class CrossoverFit:
    """``parts`` has each group of outcomes, by their numbers, with its fit.

    A contrast is a row of weights on the model's first columns, which are the active arms.
    """

    parts: list[tuple[np.ndarray, LinearFit]]

    def contrast(self, weights: np.ndarray, errors: Errors = variances.ordinary) -> Effects:
        """An estimate may be known without its standard error."""
        n_outcomes = sum(len(columns) for columns, _ in self.parts)
        estimate, standard_error, df = np.full((3, len(weights), n_outcomes), np.nan)
        for columns, fit in self.parts:
            padded = _padded(weights, fit)
            estimate[:, columns] = fit.estimate(padded)
            if fit.has_error:
                influence = fit.influence @ padded.T
                standard_error[:, columns], df[:, columns] = errors(
                    fit.regression, influence, fit.residuals
                )
        known = np.isfinite(estimate) & ~np.isnan(standard_error)
        return Effects(estimate, *np.where(known, [standard_error, df], np.nan))

    def any_p_value(
        self, weights: np.ndarray, errors: Errors, alternative: str = "two-sided"
    ) -> float:
        """For a single outcome, the test that no arm differs from the control.

        With ordinary errors it is the F test. Otherwise Bonferroni's rule combines the t tests.
        """
        if errors is variances.ordinary and alternative == "two-sided":
            return self.joint_p_value(weights, errors)
        p_values = self.contrast(weights, errors).p_values(alternative)[:, 0]
        return np.nan if np.isnan(p_values).any() else float(bonferroni(p_values))

    def joint_p_value(self, weights: np.ndarray, errors: Errors) -> float:
        """For a single outcome, the F test that all these contrasts are 0. They may be redundant.

        For k independent estimates b with the covariance V, the statistic is b'V⁻¹b / k.
        """
        weights = linalg.orth(weights.T).T
        effects, [(_, fit)], count = self.contrast(weights, errors), self.parts, len(weights)
        if count == 1 or not (effects.standard_error > 0).all():
            return float(effects.p_values().min())
        influence, estimate = fit.influence @ _padded(weights, fit).T, effects.estimate[:, 0]
        lacks_robust = errors is variances.clustered_or_ordinary and not all(
            variances.can_cluster(fit.regression, influence)
        )
        if errors is variances.ordinary or lacks_robust:
            df, scale = float(fit.regression.df), 1.0
            covariance = flat(influence).T @ flat(influence) * self.residual_sd**2
        else:
            covariance, total = variances.clustered_together(
                fit.regression, influence, fit.residuals
            )
            df, scale = total - count + 1, (total - count + 1) / total
        if df <= 0 or np.linalg.matrix_rank(covariance) < count:
            return np.nan
        f = scale * (estimate @ np.linalg.solve(covariance, estimate)) / count
        return float(stats.f.sf(f, count, df))

    @property
    def residual_sd(self) -> float:
        """For a single outcome. With a level for each subject, it is the SD within subjects."""
        [(_, fit)] = self.parts
        return (
            float(np.sqrt(np.sum(fit.residuals**2) / fit.regression.df))
            if fit.has_error
            else np.nan
        )

    @property
    def predictor(self) -> np.ndarray:
        """For a single outcome, subjects by periods: the values on the model's scale."""
        [(_, fit)] = self.parts
        return fit.predictor[:, :, 0]


def _padded(weights: np.ndarray, fit: LinearFit) -> np.ndarray:
    return np.pad(weights, ((0, 0), (0, len(fit.coefficients) - weights.shape[1])))
