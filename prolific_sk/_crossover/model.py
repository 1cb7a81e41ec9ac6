"""The crossover model: subject, period, arms, carryover and covariates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from prolific_sk._crossover.least_squares import (
    VANISHED,
    Family,
    LeastSquares,
    Variances,
    can_cluster,
    clustered_or_ordinary,
    clustered_together,
    flat,
    ordinary_variances,
    same_gaps,
    solve_scores,
)
from prolific_sk._engine.permutation import bonferroni, holm
from prolific_sk._formatting import option
from prolific_sk._trial.curves import row_chunks
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Days, check_days
from prolific_sk._trial.terms import (
    Adjustment,
    Terms,
    adjustment_matrix,
    carryover_arms,
    check_covariates,
    find_adjustments,
    find_terms,
    separate_arms,
)

# From a trial's curves to one row for each subject's period, whatever its number of days.


def on_days(trial: Trial, days: Days) -> np.ndarray:
    """Which curves, in the trial's order, lie in a span of days."""
    if days is None:
        return np.ones(trial.n_curves, bool)
    if trial.day is None:
        raise ValueError(
            f"{option('days', '--summary-days')} was given, but the design has no column 'day'. "
            "Leave it out."
        )
    first, last = check_days(days)
    slack = 1e-9 * np.abs(trial.day).max()
    inside = (trial.day >= first - slack) & (trial.day <= last + slack)
    if not inside.any():
        raise ValueError(
            f"No curve lies in {option(f'days={days!r}', '--summary-days')}: the days run from "
            f"{trial.day.min():g} to {trial.day.max():g}. Give the first and the last day to use."
        )
    return inside


def period_sums(
    trial: Trial, values: np.ndarray, used: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the number of the ``used`` curves' values, as subjects by periods by columns.

    ``values`` is in the user's order, and ``used`` in the trial's. By default all are used.
    """
    used = np.ones(trial.n_curves, bool) if used is None else used
    shape = (trial.n_subjects, len(trial.periods))
    periods = (trial.subject * shape[1] + trial.period)[used]
    members = sparse.csc_array(
        (np.ones(len(periods)), (periods, trial.order[used])), shape=(np.prod(shape), len(values))
    )
    sums, counts = np.zeros((2, members.shape[0], values.shape[1]))
    for rows in row_chunks(values):
        seen, present = ~np.isnan(values[rows]), np.unique(members[:, rows].indices)
        part = members[:, rows][present]
        sums[present] += part @ np.where(seen, values[rows], 0.0)
        counts[present] += part @ seen
    return sums.reshape(*shape, -1), counts.reshape(*shape, -1)


def period_means(trial: Trial, values: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
    """The means of ``period_sums``, and NaN where there is no value."""
    sums, counts = period_sums(trial, values, used)
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)


# A fitted crossover model, and the contrasts of its coefficients.

# One of the functions in ``variances``.
Errors: TypeAlias = Callable[[LeastSquares, np.ndarray, np.ndarray], Variances]

# The working variance of counts is the family's to this power. Counting noise has the power 1, and
# changes by a common factor, such as a subject's own response, have the power 2.
_VARIANCE_POWER = 1.5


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

    def contrast(self, weights: np.ndarray, errors: Errors = ordinary_variances) -> Effects:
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
        if errors is ordinary_variances and alternative == "two-sided":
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
        lacks_robust = errors is clustered_or_ordinary and not all(
            can_cluster(fit.regression, influence)
        )
        if errors is ordinary_variances or lacks_robust:
            df, scale = float(fit.regression.df), 1.0
            covariance = flat(influence).T @ flat(influence) * self.residual_sd**2
        else:
            covariance, total = clustered_together(fit.regression, influence, fit.residuals)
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


# The columns of the crossover model: subject, period, arms, carryover and covariates.


@dataclass(frozen=True)
class CrossoverModel:
    """Columns as subjects by periods by columns, with zeros where nothing was recorded.

    ``arms`` has a column for each active arm, and ``carryover`` one for each arm whose code is in
    ``carried``. ``others`` are the intercepts of the strata, and then the ``adjustments`` for
    periods and covariates. With ``within``, every subject also has a level. ``terms`` says what
    the design could estimate.
    """

    trial: Trial
    terms: Terms
    adjustments: list[Adjustment]
    arms: np.ndarray
    carryover: np.ndarray
    carried: tuple[int, ...]
    others: np.ndarray
    within: bool

    @classmethod
    def of(
        cls,
        trial: Trial,
        used: np.ndarray | None = None,
        *,
        carryover: bool = False,
        as_recorded: bool = False,
    ) -> "CrossoverModel":
        """The model that the planned sequences allow, or ``as_recorded`` the periods themselves.

        Covariates are averaged over the ``used`` curves of each period.
        """
        terms = find_terms(trial, True, None if as_recorded else trial.sequences)
        given = trial.by_period(trial.arm) if as_recorded else trial.sequences.arm
        within = bool(separate_arms(given, trial.ordered, within=True).all())
        adjustments = find_adjustments(trial, period_effects=True)
        check_covariates(trial, terms, adjustments)
        carried = tuple(item.code for item in terms.contrasts if item.carryover and carryover)
        after = carryover_arms(trial) if carried else None
        blocks = [
            trial.arm[:, None] == np.arange(1, len(trial.arms)),
            np.empty((trial.n_curves, 0)) if after is None else after[:, None] == carried,
            curve_columns(trial, adjustments),
        ]
        means = np.nan_to_num(period_means(trial, trial.unsort(np.hstack(blocks)), used))
        arms, after, others = np.split(means, np.cumsum([b.shape[1] for b in blocks[:2]]), axis=2)
        return cls(trial, terms, adjustments, arms, after, carried, others, within)

    @property
    def matrix(self) -> np.ndarray:
        return np.concatenate([self.arms, self.carryover, self.others], axis=2)

    @property
    def arm_weights(self) -> np.ndarray:
        """The contrasts of each active arm with the control."""
        return np.eye(self.arms.shape[2])

    def period_weights(self) -> tuple[list[Hashable], np.ndarray]:
        """The later periods, and the contrasts of each with the first."""
        periods = [item for item in self.adjustments if item.source == "period"]
        # They are the first of the adjustments, whose columns were standardised.
        unit = np.eye(self.matrix.shape[2])[-len(self.adjustments) :][: len(periods)]
        return [item.level for item in periods], unit / np.c_[[item.scale for item in periods]]

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        """The model's terms other than the arms, in words."""
        names = [str(item.source) for item in self.adjustments]
        if self.within or np.ptp(self.trial.stratum):
            names.insert(0, "subject" if self.within else "stratum")
        return tuple(dict.fromkeys([*names, "carryover"] if self.carried else names))

    def without_carryover(self) -> "CrossoverModel":
        return replace(self, carryover=self.carryover[:, :, :0], carried=())

    def independent(self, present: np.ndarray) -> bool:
        """Without a level for each subject, a subject's several periods are correlated."""
        return self.within or bool(present.sum(axis=1).max() == 1)

    def repeats_an_arm(self, present: np.ndarray) -> bool:
        """Whether some subject has several periods on one arm, the control included."""
        active = np.sum(self.arms * present[..., None], axis=1)
        control = present.sum(axis=1) - active.sum(axis=1)
        return bool(max(active.max(), control.max()) > 1.5)

    def allows_clustering(self, present: np.ndarray) -> bool:
        """Whether the effect of every arm has a robust standard error."""
        fit = self.regression([self.arms, self.carryover], present)
        return bool(can_cluster(fit, fit.influence[..., : self.arms.shape[2]]).all())

    def regression(self, columns: list[np.ndarray], weights: np.ndarray) -> LeastSquares:
        """On these columns and ``others``. A permutation test fits what it does not move so."""
        return LeastSquares(np.concatenate([*columns, self.others], axis=2), weights, self.within)

    def fit(
        self, values: np.ndarray, family: Family | None = None, exposure: np.ndarray | None = None
    ) -> CrossoverFit:
        """Fit ``values``: subjects by periods, by outcomes if there are several. NaN is a gap.

        With a ``family``, they are means for each unit of ``exposure``.
        """
        matrix, values = self.matrix, np.atleast_3d(values)
        if family is None:
            groups = same_gaps(values)
            fits = [LinearFit(matrix, self.within, values[:, :, group]) for group in groups]
        else:
            weights = np.broadcast_to(
                np.atleast_3d(1 if exposure is None else exposure), values.shape
            )
            groups = list(np.arange(values.shape[2])[:, None])
            fits = [
                CountFit(matrix, self.within, values[:, :, one], weights[:, :, one], family)
                for one in groups
            ]
        return CrossoverFit(list(zip(groups, fits)))


def curve_columns(trial: Trial, adjustments: list[Adjustment]) -> np.ndarray:
    """For each curve, the columns of the strata, the periods and the covariates."""
    strata = trial.stratum[trial.subject, None] == np.unique(trial.stratum)
    return np.hstack([strata, adjustment_matrix(adjustments, trial)])
