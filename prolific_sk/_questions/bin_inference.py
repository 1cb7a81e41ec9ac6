"""From the binned trial to a table of estimates, intervals and p-values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import linalg, stats

from prolific_sk._crossover.least_squares import FAMILIES, LeastSquares, check_range
from prolific_sk._crossover.model import CrossoverModel, curve_columns
from prolific_sk._engine.assignments import Randomization, find_randomization
from prolific_sk._engine.permutation import TIED, redraw, share_as_large
from prolific_sk._questions.bin_scores import (
    EFFECTS,
    BinEffects,
    BinModel,
    Statistics,
    agreeing,
    constancy_p_values,
    logit_residuals,
    max_t,
    overall_p_value,
    pooled_variance_p_value,
    remove_levels,
)
from prolific_sk._questions.bins import (
    TREATMENT,
    Bins,
    Edges,
    PeriodAverager,
    PeriodBins,
    TermDesign,
    bin_means,
    count_measured,
    day_bins,
    position_bins,
    term_designs,
)
from prolific_sk._questions.period_values import adjust_for_days
from prolific_sk._trial.checked import Observations
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Grid
from prolific_sk._trial.terms import carryover_arms

# What ``PointwiseTest`` found, as numbers.

# What a table carries in its ``attrs``, so that it can be drawn by itself.
TABLE_ATTRS = ("along", "clock", "family", "alpha")
_RATIOS = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}


@dataclass(frozen=True)
class PointwiseDetails:
    """``arms`` has the control first. With ``clock``, the table's positions are hours.
    With ``names``, they count these.

    ``constant_p_values`` are adjusted for the arms, and NaN where constancy cannot be tested.
    ``overall_p_values`` test each arm's effect on all bins together.
    """

    along: str
    family: str
    alpha: float
    clock: bool
    arms: tuple[Hashable, ...]
    table: pd.DataFrame = field(repr=False)
    constant_p_values: pd.Series = field(repr=False)
    overall_p_values: pd.Series = field(repr=False)
    smallest_p_value: float
    exact: bool
    flips: bool
    n_assignments: int
    complete: bool
    adjusted_for: tuple[str, ...]
    n_subjects: int
    n_curves: int
    names: tuple[str, ...] | None = None

    @property
    def reachable(self) -> bool:
        """Whether any adjusted p-value could have been at most ``alpha``."""
        return self.smallest_p_value <= self.alpha

    @property
    def p_value(self) -> float:
        return float(self.table["adjusted_p_value"].min())

    @property
    def constant_p_value(self) -> float:
        return float(self.constant_p_values.min())


def with_ratios(table: pd.DataFrame, family: str) -> pd.DataFrame:
    """For counts and 0/1 curves, the ratios that go with the logarithms."""
    ratios = {
        name: np.exp(table[column].to_numpy())
        for name, column in _RATIOS.items()
        if family != "gaussian"
    }
    return table.assign(**ratios)


def with_names(table: pd.DataFrame, names: tuple[str, ...] | None) -> pd.DataFrame:
    """A copy, with a column ``time`` if the times have names."""
    if names is None:
        return table.copy()
    first, last = (
        np.array(names, object)[table[end].round().astype(int)] for end in ("start", "end")
    )
    return table.assign(time=np.where(first == last, first, first + " to " + last))


# The data of one term of the design, by subject, period and bin.


@dataclass(frozen=True)
class BinnedTerm:
    """``levelled`` is ``data`` without a constant effect's trace; only the treatment has it.

    ``adjustments`` is subjects by periods by columns by bins (or one).
    """

    design: TermDesign
    bins: Bins
    data: PeriodBins
    levelled: PeriodBins | None
    adjustments: np.ndarray
    n_curves: int

    def model(self, trial: Trial, code: int, shuffle: Randomization) -> BinModel:
        """For one arm. The other arms, and in a joint model the other term, are adjusted for."""
        design, after = self.design, carryover_arms(trial)
        given = trial.by_period(trial.arm)[:, design.periods]
        carried = 0 * given if after is None else trial.by_period(after)[:, design.periods]
        tested, other = (given, carried) if design.term == TREATMENT else (carried, given)
        codes = np.arange(1, len(trial.arms))
        indicators = tested[:, :, None] == codes[codes != code]
        if design.joint:
            indicators = np.concatenate([indicators, other[:, :, None] == codes], axis=2)
        columns = self._beside(indicators)
        if shuffle.flips:
            options = np.stack([tested == code] * 2, axis=1)
        else:
            options = shuffle.treatment if design.term == TREATMENT else shuffle.carryover
            options = options[:, :, design.periods]
        return BinModel(shuffle, options.astype(float), columns, design.within)

    def contrast_model(
        self, effects: np.ndarray, weights: np.ndarray, flips: Randomization
    ) -> BinModel:
        """For one row of ``weights`` on the first of these columns, subjects by all periods.

        The columns are recombined, so that one has the contrast as its coefficient and the others
        span all effects for which the contrast is 0. The estimates of the two are uncorrelated.
        """
        effects, present = effects[:, self.design.periods], self.data.exposure.sum(axis=2) > 0
        weights = np.pad(weights, (0, effects.shape[2] - len(weights)))
        fit = LeastSquares(self._beside(effects)[..., 0], present, self.design.within)
        inverse = fit.inverse[: len(weights)]
        direction = inverse @ inverse.T @ weights
        tested = effects @ direction / (weights @ direction or 1.0)
        others = effects @ linalg.null_space(weights[None])
        options = np.stack([tested] * 2, axis=1)
        return BinModel(flips, options, self._beside(others), self.design.within, others.shape[2])

    def _beside(self, effects: np.ndarray) -> np.ndarray:
        """These columns, followed by the adjustments."""
        shape = (*effects.shape, self.adjustments.shape[3])
        return np.concatenate(
            [np.broadcast_to(effects[..., None], shape), self.adjustments], axis=2
        )


def bin_term(
    trial: Trial,
    values: np.ndarray,
    grid: Grid,
    adjustments: np.ndarray,
    design: TermDesign,
    along: str,
    edges: str | Edges,
    family: str,
) -> BinnedTerm | None:
    """``values`` is in the user's order, and ``adjustments`` in the trial's. None without bins."""
    used = design.periods[trial.period]
    rows = trial.order[used]
    if along == "position":
        bins = position_bins(grid, edges, count_measured(values), len(values), family != "gaussian")
        curves = bin_means(values, rows, bins.member, family)
        averager = PeriodAverager(trial, design.periods, None)
    else:
        bins = day_bins(trial.axis()[used], edges, len(np.unique(trial.cell[used])))
        if len(bins) == 0:
            return None
        curves = bin_means(values, rows, np.zeros(len(grid), dtype=int), family)
        averager = PeriodAverager(trial, design.periods, bins.member)
    data, levelled = averager.average(curves), None
    if design.term == TREATMENT and len(bins) > 1:
        if family == "binomial":
            levelled = logit_residuals(data, design.within)
        elif along == "position":
            left = remove_levels(curves.mean, family)
            levelled = averager.average(replace(curves, mean=left))
        else:
            levelled = _level_periods(data, family)
    columns = averager.average_columns(_varying(adjustments[used], trial.subject[used], design))
    return BinnedTerm(design, bins, data, levelled, columns, len(rows))


def _level_periods(data: PeriodBins, family: str) -> PeriodBins:
    means = np.where(data.exposure > 0, data.mean, np.nan).reshape(-1, data.mean.shape[2])
    left = remove_levels(means, family).reshape(data.mean.shape)
    mean = np.nan_to_num(left)
    return PeriodBins(mean, mean**2, data.exposure * ~np.isnan(left), data.n_columns)


def _varying(columns: np.ndarray, subject: np.ndarray, design: TermDesign) -> np.ndarray:
    """A basis of the columns, less what the subjects' levels take up. It has at least one."""
    if design.within:
        _, first, code = np.unique(subject, return_index=True, return_inverse=True)
        columns = columns - columns[first][code]
    axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    kept = lengths > 1e-8 * np.sqrt(len(columns))
    return axes[:, kept] * np.sqrt(len(columns)) if kept.any() else np.zeros((len(columns), 1))


# From the binned terms to the table of estimates, intervals and p-values.


@dataclass(frozen=True)
class ArmGroup:
    """Arms that are tested on the same assignments. Groups share alpha equally."""

    codes: tuple[int, ...]
    shuffle: Randomization


@dataclass(frozen=True)
class GroupResult:
    """The table's rows, and the p-values by arm. Only the table is adjusted for other groups."""

    table: pd.DataFrame
    constant_p_values: np.ndarray
    overall_p_values: np.ndarray
    n_assignments: int


def sign_flips(trial: Trial) -> Randomization:
    """A toss for each subject, which keeps or reverses the sign of its scores."""
    unused = np.zeros((trial.n_subjects, 2, len(trial.periods)), dtype=bool)
    return Randomization(
        observed=np.zeros(trial.n_subjects, dtype=np.uint8),
        blocks=list(np.arange(trial.n_subjects)[:, None]),
        coins=True,
        flips=True,
        treatment=unused,
        carryover=unused,
    )


def arm_groups(trial: Trial, joint: bool, alpha: float, n_resamples: int) -> list[ArmGroup]:
    """Each arm by itself, on the assignments that exchange it with the control alone.

    Where there are none, or too few for several arms, all arms share the flips of each subject's
    sign. So do the terms of a ``joint`` model, as no permutation moves one without the other.
    """
    codes = tuple(range(1, len(trial.arms)))
    pairs = [find_randomization(trial, trial.sequences, code) for code in codes]
    # The design decides this, not the number of resamples.
    fewest = min(pairs, key=lambda pair: pair.n_assignments)
    too_few = len(codes) * fewest.smallest_p_value(max(n_resamples, 10**6)) > alpha
    if joint or any(pair.flips for pair in pairs) or (len(codes) > 1 and too_few):
        return [ArmGroup(codes, sign_flips(trial))]
    return [ArmGroup((code,), pair) for code, pair in zip(codes, pairs)]


def analyse_group(
    trial: Trial,
    terms: Sequence[BinnedTerm],
    group: ArmGroup,
    *,
    family: str,
    alpha: float,
    n_groups: int,
    n_resamples: int,
    seed: int,
    progress: str | None,
) -> GroupResult:
    """The first of ``terms`` is the treatment."""
    shuffle = group.shuffle
    assignments = shuffle.draw(n_resamples, np.random.default_rng([seed, group.codes[0]]))
    keys = [(code, term) for code in group.codes for term in terms if code in term.design.codes]
    effects = [EFFECTS[family](term.model(trial, code, shuffle), term.data) for code, term in keys]
    rows = bin_rows(effects, assignments, alpha, n_groups, n_resamples, progress)
    tables = [
        pd.DataFrame({"arm": code, "term": term.design.term, **term.bins.ends, **numbers})
        for (code, term), numbers in zip(keys, rows)
    ]

    treatment = [item for item, (_, term) in zip(effects, keys) if term is terms[0]]
    constant = np.full(len(treatment), np.nan)
    if (levelled := terms[0].levelled) is not None:
        kind = EFFECTS["gaussian" if family == "binomial" else family]
        departures = [kind(item.model, levelled) for item in treatment]
        by_arm = constancy_p_values(departures, assignments)
        if family == "binomial":
            by_arm = np.maximum(by_arm, list(map(pooled_variance_p_value, departures)))
        testable = [np.count_nonzero(item.n_informative) > 1 for item in treatment]
        constant = np.where(testable, by_arm, np.nan)
    overall = np.array([overall_p_value(item, assignments) for item in treatment])
    return GroupResult(pd.concat(tables), constant, overall, len(assignments))


def bin_rows(
    effects: Sequence[BinEffects],
    assignments: np.ndarray,
    alpha: float,
    n_groups: int,
    n_resamples: int,
    progress: str | None,
) -> list[dict[str, np.ndarray]]:
    """The table's columns for each of these effects, adjusted for all their bins together."""
    shuffle = effects[0].model.shuffle
    smallest, estimates = shuffle.smallest_p_value(n_resamples), [e.estimate() for e in effects]
    test = max_t(
        [_statistics(item, item.null_scores) for item in effects],
        [_statistics(item, item.residual_scores(at)) for item, at in zip(effects, estimates)],
        shuffle,
        assignments,
        alpha / n_groups,
        progress,
    )
    splits = np.cumsum([len(estimate) for estimate in estimates])[:-1]
    p_values = np.split(test.p_values, splits)
    adjusted = np.split(np.minimum(n_groups * test.adjusted_p_values, 1), splits)
    critical = test.critical if n_groups * smallest <= alpha else np.nan
    return [
        _rows(*numbers, critical, alpha, smallest <= alpha)
        for numbers in zip(effects, estimates, p_values, adjusted)
    ]


def anywhere_p_value(effects: Sequence[BinEffects], assignments: np.ndarray) -> float:
    """The test that none of these has an effect in any bin, by the largest statistic."""
    parts = [_statistics(item, item.null_scores) for item in effects]

    def largest(chosen: np.ndarray) -> np.ndarray:
        return np.max([part(chosen).max(axis=1) for part in parts], axis=0)

    [values] = redraw([largest], effects[0].model.shuffle, assignments)
    return float(share_as_large(values)[0])


def _statistics(effects: BinEffects, scores: np.ndarray) -> Statistics:
    return Statistics.from_scores(effects.model, scores, effects.data.exposure > 0)


def _rows(
    effects: BinEffects,
    estimate: np.ndarray,
    p_values: np.ndarray,
    adjusted: np.ndarray,
    critical: float,
    alpha: float,
    pointwise_reachable: bool,
) -> dict[str, np.ndarray]:
    """One arm and term. ``critical`` is NaN if there can be no simultaneous intervals."""
    level = alpha * (1 + TIED)
    pointwise = _student_critical(effects.n_informative, alpha)
    if pointwise_reachable:
        pointwise = agreeing(pointwise, effects.z, p_values <= level)
    simultaneous = agreeing(np.maximum(critical, pointwise), effects.z, adjusted <= level)
    criticals = np.array([simultaneous, pointwise])
    lower, upper = effects.interval(estimate, np.nan_to_num(criticals))
    unknown = np.isnan(criticals) | np.isnan(estimate)
    # An arm without events has a ratio of 0, and nothing says how near to 0 the truth is.
    lower = np.where(unknown | (lower == np.inf), np.nan, lower)
    upper = np.where(unknown | (upper == -np.inf), np.nan, upper)
    return {
        "estimate": estimate,
        "lower": lower[0],
        "upper": upper[0],
        "pointwise_lower": lower[1],
        "pointwise_upper": upper[1],
        "p_value": np.where(effects.measured, p_values, np.nan),
        "adjusted_p_value": np.where(effects.measured, adjusted, np.nan),
    }


def _student_critical(n_informative: np.ndarray, alpha: float) -> np.ndarray:
    """The |z| that goes with Student's critical t: z^2 = n t^2 / (t^2 + n - 1)."""
    counts, code = np.unique(n_informative.round(9), return_inverse=True)
    df = np.where(counts >= 1.5, counts - 1, np.nan)
    t = stats.t.isf(alpha / 2, df)
    return np.sqrt(counts * t**2 / (t**2 + df))[code]


# Any contrasts of the model's effects along the curve, tested by flipping the subjects' signs.
#
# A permutation of the sequences would test that no arm has any effect. It cannot test one contrast
# while other arms differ, so these tests are approximate in every design.


@dataclass(frozen=True)
class CurveSettings:
    family: str
    bins: str | Edges
    alpha: float
    n_resamples: int
    seed: int
    progress: str | None


class CurveContrasts:
    """The ``model`` in each bin of the curves. Weights are on the columns of its ``arms``."""

    def __init__(self, data: Observations, model: CrossoverModel, settings: CurveSettings) -> None:
        trial, family = data.trial, settings.family
        if family != "gaussian":
            check_range(FAMILIES[family], data)
        data = adjust_for_days(data, family)
        design = term_designs(trial, model.terms, bool(model.carried))[0]
        columns = curve_columns(trial, model.adjustments)
        term = bin_term(
            trial, data.values, data.grid, columns, design, "position", settings.bins, family
        )
        assert term is not None
        self._term, self._settings, self._names = term, settings, data.grid.names
        # Carryover that reaches only washouts has no part in the treated periods.
        beside = model.carryover[:, :, 0 if design.joint else len(model.carried) :]
        self._effects = np.concatenate([model.arms, beside], axis=2)
        self._flips = sign_flips(trial)
        rng = np.random.default_rng(settings.seed)
        self._assignments = self._flips.draw(settings.n_resamples, rng)

    @property
    def smallest_p_value(self) -> float:
        return self._flips.smallest_p_value(self._settings.n_resamples)

    def effects(self, weights: np.ndarray) -> list[BinEffects]:
        """For each row of weights."""
        kind, term = EFFECTS[self._settings.family], self._term
        models = (term.contrast_model(self._effects, row, self._flips) for row in weights)
        return [kind(model, term.data) for model in models]

    def p_value(self, effects: list[BinEffects]) -> float:
        """For a difference anywhere along the curve, in any of these."""
        return anywhere_p_value(effects, self._assignments)

    def tables(self, effects: Mapping[Hashable, BinEffects]) -> dict[Hashable, pd.DataFrame]:
        """Rows as ``PointwiseTest`` gives them, adjusted for all these effects and bins."""
        settings, bins = self._settings, self._term.bins
        rows = bin_rows(
            list(effects.values()),
            self._assignments,
            settings.alpha,
            1,
            settings.n_resamples,
            settings.progress,
        )
        tables = {}
        for key, numbers in zip(effects, rows):
            table = pd.DataFrame({"term": TREATMENT, **bins.ends, **numbers})
            tables[key] = with_names(with_ratios(table, settings.family), self._names)
            tables[key].attrs = {
                "along": "position",
                "clock": bins.clock,
                "family": settings.family,
                "alpha": settings.alpha,
            }
        return tables
