"""PointwiseTest: at which positions, or on which days, is there an effect?"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from prolific_sk._base import ModelTest, Result
from prolific_sk._crossover.least_squares import FAMILIES, check_range
from prolific_sk._crossover.model import CrossoverModel, curve_columns
from prolific_sk._engine.assignments import Randomization
from prolific_sk._engine.permutation import TIED, unreachable_note
from prolific_sk._formatting import counted, joined, option, p_text, percent
from prolific_sk._notes import AssumptionWarning, Note, collect, emit
from prolific_sk._parameters import RandomState, check_alpha, check_choice, check_count
from prolific_sk._questions.bin_inference import (
    TABLE_ATTRS,
    PointwiseDetails,
    analyse_group,
    arm_groups,
    bin_term,
    with_names,
    with_ratios,
)
from prolific_sk._questions.bins import (
    CARRYOVER,
    TREATMENT,
    Edges,
    TermDesign,
    check_bins,
    term_designs,
)
from prolific_sk._questions.period_values import ADJUSTED_FOR_DAY, adjust_for_days
from prolific_sk._trial.checked import CheckedData
from prolific_sk._trial.columns import Covariates
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Grid, GridInput, clock_label
from prolific_sk._trial.terms import Terms, covariates_of_sequence, order_notes, sequence_cautions

# What the tests support about an arm's course in time. Every sentence is made from this.


@dataclass(frozen=True)
class Stretch:
    """Neighbouring bins in which the effect has this ``sign``."""

    start: float
    end: float
    sign: int


@dataclass(frozen=True)
class Claims:
    """For one arm.

    ``stretches`` are the times to name. Among them, the effect is largest somewhere in ``peak``.
    ``throughout`` says that one stretch has every bin. If one runs from a later day to the last,
    the effect had begun by ``first_day``.
    ``washout`` has the last significant day of each sign after the treatment.
    """

    arm: Hashable
    constant_p_value: float
    varies: bool
    stretches: tuple[Stretch, ...]
    throughout: bool
    first_day: float | None
    peak: Stretch | None
    washout: tuple[Stretch, ...]


class _Rows(NamedTuple):
    """Some rows of the table. ``sign`` is that of the effect where it is significant, else 0."""

    start: np.ndarray
    end: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sign: np.ndarray

    def where(self, kept: np.ndarray) -> "_Rows":
        return _Rows(*(column[kept] for column in self))

    def stretch(self, first: int | np.integer, last: int | np.integer) -> Stretch:
        return Stretch(float(self.start[first]), float(self.end[last]), int(self.sign[first]))


def find_claims(details: PointwiseDetails) -> list[Claims]:
    """One entry for each active arm."""
    table = details.table
    rows = _rows(table, details.alpha)
    claims = []
    for arm in details.arms[1:]:
        treated, after = (
            rows.where(((table["arm"] == arm) & (table["term"] == term)).to_numpy())
            for term in (TREATMENT, CARRYOVER)
        )
        claims.append(_claims(details, arm, treated, after))
    return claims


def significant_stretches(table: pd.DataFrame, alpha: float) -> tuple[Stretch, ...]:
    """For the bins of a single effect."""
    return _stretches(_rows(table, alpha))


def _rows(table: pd.DataFrame, alpha: float) -> _Rows:
    significant = table["adjusted_p_value"].to_numpy() <= alpha * (1 + TIED)
    sign = np.where(significant, np.sign(np.nan_to_num(table["estimate"])), 0)
    start, end, lower, upper = table[["start", "end", "lower", "upper"]].to_numpy().T
    return _Rows(start, end, lower, upper, sign)


def _claims(details: PointwiseDetails, arm: Hashable, treated: _Rows, after: _Rows) -> Claims:
    level, constant = details.alpha * (1 + TIED), float(details.constant_p_values.loc[arm])
    varies = constant <= level
    # If an effect is not known to vary, and all bins together clearly show it, the
    # significant bins are only those with the least noise. In doubt, the finding is kept.
    if not varies and details.overall_p_values.loc[arm] <= level / 2:
        treated = treated._replace(sign=np.zeros(len(treated.sign)))
    named, stretches = treated.sign != 0, _stretches(treated)
    single = len(stretches) == 1
    begins_later = details.along == "day" and single and named[-2:].all() and not named[0]
    last_days = {after.sign[day]: day for day in np.flatnonzero(after.sign)}
    return Claims(
        arm=arm,
        constant_p_value=constant,
        varies=varies,
        stretches=stretches,
        throughout=single and bool(named.all()),
        first_day=stretches[0].start if varies and begins_later else None,
        peak=_peak(treated.where(named)) if varies and stretches else None,
        washout=tuple(after.stretch(day, day) for day in sorted(last_days.values())),
    )


def _stretches(rows: _Rows) -> tuple[Stretch, ...]:
    firsts = np.flatnonzero(np.diff(rows.sign, prepend=np.inf))
    lasts = np.append(firsts[1:], len(rows.sign)) - 1
    return tuple(
        rows.stretch(first, last) for first, last in zip(firsts, lasts) if rows.sign[first]
    )


def _peak(rows: _Rows) -> Stretch | None:
    """The span of the bins that the simultaneous intervals cannot rule out as the largest.

    It is worth naming if it has one sign, and leaves out at least half of the bins.
    """
    sizes = np.abs([rows.lower, rows.upper])
    least, most = np.nan_to_num(sizes.min(axis=0)), sizes.max(axis=0)
    first, last = np.flatnonzero(~(most < least.max()))[[0, -1]]
    if 2 * (last - first + 1) > len(most) or np.ptp(rows.sign[first : last + 1]):
        return None
    return rows.stretch(first, last)


# What ``PointwiseTest`` found, in plain words.

_DIRECTIONS = {1: "higher", -1: "lower"}
_MOST_STRETCHES = 3


@dataclass(frozen=True)
class _Axis:
    """How positions or days are written. ``step`` is a short distance between two bins."""

    name: str
    days: bool
    clock: bool
    step: float
    names: tuple[str, ...] | None

    @property
    def varies(self) -> str:
        """Positions that have no name of their own are not worth naming."""
        unnamed = self.name in ("point", "position")
        return "varies along the curve" if unnamed else f"varies with {self.name}"

    def number(self, value: float) -> str:
        if self.names is not None:
            return self.names[round(value)]
        if self.clock:
            return clock_label(value, seconds=self.step < 0.99 / 60)
        decimals = max(2 if abs(value) < 100 else 0, 1 - int(np.floor(np.log10(self.step))))
        return np.format_float_positional(value, decimals, trim="-")

    def named(self, value: float) -> str:
        """A name of one word stands before a number, which could otherwise be read as an effect."""
        bare = self.clock or self.names or (" " in self.name and not self.days)
        return self.number(value) if bare else f"{self.name} {self.number(value)}"

    def span(self, stretch: Stretch, opening: str = "from", middle: str = "to") -> str:
        if stretch.start == stretch.end:
            return f"{'on' if self.days else 'at'} {self.named(stretch.start)}"
        return f"{opening} {self.named(stretch.start)} {middle} {self.number(stretch.end)}"


def time_course(
    result: Result | PointwiseDetails,
    *,
    arm_name: Callable[[Hashable], str] = str,
    axis: str | None = None,
) -> str:
    """One short line on when the effect occurs, without a capital or a full stop.

    ``axis`` names the positions or days, such as ``"hour"``. A single active arm is not named.
    """
    details = result.details if isinstance(result, Result) else result
    words, claims = _axis(details, axis), find_claims(details)
    if not details.reachable:
        lacking = "subjects" if details.complete else "permutations"
        return f"too few {lacking} to test whether the effect {words.varies}"

    def names(items: Sequence[Claims]) -> str:
        arms = joined([arm_name(item.arm) for item in items], "or")
        return f" of {arms}" if len(claims) > 1 else ""

    most = _MOST_STRETCHES if len(claims) == 1 else 2
    clauses = []
    for index, item in enumerate(item for item in claims if item.varies):
        opening = f"the effect{names([item])} {words.varies}"
        opening = f"so does that{names([item])}" if index else opening
        p_value = p_text(item.constant_p_value, details.alpha)
        clauses.append(f"{opening} ({p_value}){_course(item, words, most)}")
    for item in claims:
        if item.stretches and not item.varies:
            clause = _times(item.stretches, words, most)
            if len(claims) > 1:
                clause = f"with {arm_name(item.arm)}, {clause}"
            if not np.isnan(item.constant_p_value):
                p_value = p_text(item.constant_p_value, details.alpha)
                clause += f", but no evidence that the effect varies ({p_value})"
            clauses.append(clause)
    rest = [item for item in claims if not (item.varies or item.stretches)]
    if tested := [item for item in rest if not np.isnan(item.constant_p_value)]:
        p_value = p_text(min(item.constant_p_value for item in tested), details.alpha)
        clauses.append(f"no evidence that the effect{names(tested)} {words.varies} ({p_value})")
    if untested := [item for item in rest if np.isnan(item.constant_p_value)]:
        clauses.append(f"too few values to test whether the effect{names(untested)} {words.varies}")
    for item in claims:
        if item.washout:
            days = joined(
                f"{_DIRECTIONS[last.sign]} as late as {words.named(last.start)}"
                for last in item.washout
            )
            clauses.append(f"in the washout{names([item])}, {days}")
    return "; ".join(clauses)


def _axis(details: PointwiseDetails, name: str | None) -> _Axis:
    days = details.along == "day"
    default = "day" if days else "time of day" if details.clock else "position"
    return _Axis(name or default, days, details.clock, _step(details.table), details.names)


def _step(table: pd.DataFrame) -> float:
    steps = np.diff(np.unique(table["start"]))
    return float(np.quantile(steps, 0.25, method="lower")) if len(steps) else 1.0


def significant_times(table: pd.DataFrame, grid: Grid, axis: str) -> str:
    """For the bins of a single contrast: ``significantly lower from hour 2 to 3``, or nothing."""
    stretches = significant_stretches(table, table.attrs["alpha"])
    words = _Axis(axis, False, table.attrs["clock"], _step(table), grid.names)
    return _times(stretches, words, _MOST_STRETCHES) if stretches else ""


def _course(claims: Claims, axis: _Axis, most: int) -> str:
    """What follows the statement that an arm's effect varies."""
    if not claims.stretches:
        return f", but no single {'day' if axis.days else 'point'} is significant"
    first = claims.stretches[0]
    if claims.throughout:
        times = f"{_DIRECTIONS[first.sign]} throughout"
    elif claims.first_day is not None:
        times = f"{_DIRECTIONS[first.sign]} from {axis.named(claims.first_day)} at the latest"
    else:
        times = _times(claims.stretches, axis, most if claims.peak is None else most - 1)
    if claims.peak is not None:
        times += f", most {axis.span(claims.peak, 'between', 'and')}"
    return f": {times}"


def _times(stretches: Sequence[Stretch], axis: _Axis, most: int) -> str:
    """Each stretch, or if there are more than ``most``, the range of those of each sign."""
    parts = []
    for sign in dict.fromkeys(stretch.sign for stretch in stretches):
        alike = [stretch for stretch in stretches if stretch.sign == sign]
        times = joined(map(axis.span, alike))
        if len(stretches) > most and len(alike) > 1:
            several = "on some days" if axis.days else "at times"
            times = f"{several} {axis.span(Stretch(alike[0].start, alike[-1].end, sign))}"
        parts.append(f"{_DIRECTIONS[sign]} {times}")
    # Without this word, a reader would take the effect to be absent at all other times.
    return f"significantly {', '.join(parts)}"


def pointwise_conclusion(details: PointwiseDetails) -> str:
    """Whether any bin shows an effect, and when it occurs."""
    line = time_course(details)
    sentences = [f"{line[0].upper()}{line[1:]}."]
    if details.reachable:
        unit = "day" if details.along == "day" else "point"
        p_value = p_text(details.p_value, details.alpha)
        if details.p_value <= details.alpha:
            sentences.insert(0, f"There is evidence of an effect (adjusted {p_value}).")
        elif not details.constant_p_value <= details.alpha:  # else the line says so itself
            sentences.insert(0, f"No single {unit} is significant after adjustment ({p_value}).")
    return " ".join(sentences)


def pointwise_methods(details: PointwiseDetails) -> str:
    """A paragraph for a paper's methods section."""
    scale = {
        "gaussian": "a difference in means, by least squares",
        "poisson": "a ratio, with subjects weighted by their precision",
        "binomial": "a Mantel-Haenszel odds ratio",
    }[details.family]
    if details.family == "poisson" and "subject" not in details.adjusted_for:
        scale = "a ratio of means"
    where = "days" if details.along == "day" else "the curve"
    n_bins = len(details.table.drop_duplicates(["term", "start"]))
    adjusted = f", adjusted for {joined(details.adjusted_for)}" if details.adjusted_for else ""
    count = f"{'all ' if details.complete else ''}{details.n_assignments:,}"
    source = "assignments of the treatments"
    if details.flips:
        source = "sets of signs for the subjects' contrasts"
    family = "the bins and arms" if len(details.arms) > 2 else "the bins"
    return (
        f"The effect was estimated without smoothing in {counted(n_bins, 'bin')} of {where}, as "
        f"{scale}{adjusted} ({counted(details.n_subjects, 'subject')}, "
        f"{counted(details.n_curves, 'curve')}). P-values are from an "
        f"{'exact' if details.exact else 'approximate'} permutation test with {count} {source}. "
        f"They were adjusted for {family} by the maximum statistic (Westfall and Young), and "
        f"simultaneous {percent(1 - details.alpha)} confidence intervals were found by inverting "
        "the same test. The treatment-by-time interaction was tested by permutation, after the "
        f"level of each {'period' if details.along == 'day' else 'curve'} was removed."
    )


# What ``PointwiseTest`` assumed, and what it could not compute.

_FLIPS = Note(
    "pointwise-sign-flips",
    "The p-values by position or day are approximate. This design has too few permutations that "
    "change one effect alone, so the sign of each subject's contrast was flipped instead.",
)


def pointwise_cautions(details: PointwiseDetails) -> list[Note]:
    if details.reachable:
        return []
    count = details.n_assignments if details.complete else None
    text = (
        "There are no simultaneous confidence intervals, as no adjusted p-value can reach "
        f"{details.alpha:g}. The pointwise intervals assume normal errors."
    )
    return [
        unreachable_note(details.alpha, details.smallest_p_value, count),
        Note("no-simultaneous-intervals", text, AssumptionWarning),
    ]


def pointwise_assumptions(
    trial: Trial,
    terms: Terms,
    designs: Sequence[TermDesign],
    shuffles: Sequence[Randomization],
    carryover: bool,
) -> list[Note]:
    notes = order_notes(trial)
    if shuffles[0].flips:
        notes.append(_FLIPS)
    notes += dict.fromkeys(note for shuffle in shuffles for note in shuffle.notes)
    treatment = designs[0]
    ignored = (
        trial.sequences.carryover_arm[:, treatment.periods] > 0
    ).any() and not treatment.joint
    if ignored and carryover:
        text = "This design cannot estimate carryover, so the model has no term for it."
        notes.append(Note("no-carryover-term", text))
    elif ignored and any(item.carryover for item in terms.contrasts):
        text = (
            "The effects by position or day assume that nothing carries over into a treated "
            f"period.{option(' carryover=True adds a term for it.', '')}"
        )
        notes.append(Note("pointwise-carryover-assumed-absent", text))
    return notes


def missing_intervals(details: PointwiseDetails) -> list[Note]:
    table, notes = details.table, []
    if unknown := int(table["estimate"].isna().sum()):
        reason = "too few subjects were measured there"
        if details.family != "gaussian":
            reason += ", or all values were alike"
        text = f"There is no estimate for {unknown:,} of {len(table):,} bins: {reason}."
        notes.append(Note("bins-without-estimate", text))
    bounded = np.isfinite(table["lower"].to_numpy()) & np.isfinite(table["upper"].to_numpy())
    if details.reachable and (count := int(np.sum(~bounded)) - unknown):
        text = (
            f"The simultaneous confidence interval lacks a bound in {count:,} of {len(table):,} "
            "bins, where too few subjects inform it. Wider bins would help."
        )
        notes.append(Note("bins-without-bound", text))
    return notes


class PointwiseTest(ModelTest[PointwiseDetails]):
    """Estimate and test the effect in each part of the curve, or on each day, without smoothing.

    Each bin has the crossover model of its own data. P-values are adjusted for all bins and arms
    by permutation, so an effect in one bin cannot cause a false claim in another. Washout periods
    inform the carryover alone, and the other periods the treatment alone.

    Parameters
    ----------
    along : {"position", "day"}, default="position"
        "position" gives the effect in each part of the curve, averaged over the days. "day" gives
        the effect on the whole curve, on each day of treatment and of the washout after it.
    bins : "auto" or list of edges, default="auto"
        "auto" is hours for a day of short epochs, and otherwise each position or day. If subjects
        were measured at times of their own, neighbouring times are pooled. Edges are numbers or
        clock times, such as ``["06:00", "22:00", "06:00"]`` for day and night. A bin includes its
        start, and the last one also its end.
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        Effects are differences, ratios of counts, or odds ratios of values from 0 to 1.
    channel : name, optional
        The outcome to test, if the curves have channels.
    alpha : float, default=0.05
        The familywise error rate. Intervals have the level 1 - alpha.
    n_resamples : int, default=9999
    carryover : bool, default=False
        Allow for carryover into treated periods, as in a Williams square without washouts. The
        test is then approximate. If the design has no such column, it is derived.
    grid : array, optional
        The columns' positions, if their labels do not give them.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_jobs : int, optional
    random_state : int, optional
    verbose : int, default=0

    Attributes
    ----------
    table_ : DataFrame
        A row for each ``arm``, ``term`` ("treatment" or "carryover") and bin from ``start`` to
        ``end``, with clock times in hours: ``estimate``; the simultaneous ``lower`` and ``upper``;
        ``pointwise_lower`` and ``pointwise_upper``; ``p_value`` and ``adjusted_p_value``. For
        ratios these are logarithms, and ``ratio``, ``ratio_lower`` and ``ratio_upper`` follow.
        Named times are counted from 0, and have their names in ``time``.
        A bound is infinite if the data set no limit, and NaN if it cannot be computed.
    p_value_, reject_ : float and bool
        The smallest adjusted p-value, which tests for an effect in any bin.
    constant_p_value_ : float
        Tests that each arm's effect is the same in every bin: the treatment-by-time interaction.
    constant_p_values_ : Series
        The same by arm, adjusted for the number of arms.
    exact_ : bool
    result_, notes_, seed_, control_, n_subjects_, n_curves_

    Examples
    --------
    >>> from prolific_sk import PointwiseTest, make_activity_trial
    >>> counts, design = make_activity_trial(30, 0.5, n_days=7, random_state=0, as_frame=True)
    >>> test = PointwiseTest("position", family="poisson", random_state=0).fit(counts, design)
    >>> len(test.table_), test.reject_, test.constant_p_value_ < 0.05
    (24, True, True)
    """

    def __init__(
        self,
        along: str = "position",
        *,
        bins: str | Edges = "auto",
        family: str = "gaussian",
        channel: Hashable | None = None,
        alpha: float = 0.05,
        n_resamples: int = 9999,
        carryover: bool = False,
        grid: GridInput = None,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.along = along
        self.bins = bins
        self.family = family
        self.channel = channel
        self.alpha = alpha
        self.n_resamples = n_resamples
        self.carryover = carryover
        self.grid = grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.covariates = covariates

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_choice("along", self.along, ("position", "day"))
        check_bins(self.bins)
        check_choice("family", self.family, ("gaussian", *FAMILIES))
        check_alpha(self.alpha)
        check_count("n_resamples", self.n_resamples)
        check_choice("carryover", self.carryover, (True, False))

    def _fit(self, checked: CheckedData) -> tuple[PointwiseDetails, list[Note]]:
        data = checked.outcome(self.channel, self.grid, self.carryover)
        if self.family != "gaussian":
            check_range(FAMILIES[self.family], data)
        with collect() as notes:
            data = adjust_for_days(data, self.family) if self.along == "position" else data
        trial, values, grid = data.trial, data.values, data.grid
        if self.along == "day" and not trial.varies_with_day:
            raise ValueError(
                "along='day' needs a column 'day' in the design, and curves from several days of "
                "a period. Use along='position'."
            )
        model = CrossoverModel.of(trial, carryover=self.carryover)
        terms, columns = model.terms, curve_columns(trial, model.adjustments)
        designs = term_designs(trial, terms, self.carryover)
        binned = [
            bin_term(trial, values, grid, columns, design, self.along, self.bins, self.family)
            for design in (designs if self.along == "day" else designs[:1])
        ]
        if binned[0] is None:
            raise ValueError(f"No day of treatment lies in the bins {self.bins!r}. Choose others.")
        found = [term for term in binned if term is not None]

        groups = arm_groups(trial, designs[0].joint, self.alpha, self.n_resamples)
        results = [
            analyse_group(
                trial,
                found,
                group,
                family=self.family,
                alpha=self.alpha,
                n_groups=len(groups),
                n_resamples=self.n_resamples,
                seed=self.seed_,
                progress="Permuting" if self.verbose else None,
            )
            for group in groups
        ]
        shuffles = [group.shuffle for group in groups]
        fewest = min(shuffles, key=lambda shuffle: shuffle.n_assignments)
        smallest = len(groups) * fewest.smallest_p_value(self.n_resamples)
        revealing = covariates_of_sequence(trial, trial.sequences.sequence, model.adjustments)
        arms = tuple(trial.given_names)
        index = pd.Index(arms[1:], name="arm")
        constant = np.concatenate([result.constant_p_values for result in results])
        model = model if designs[0].joint else model.without_carryover()
        details = PointwiseDetails(
            along=self.along,
            family=self.family,
            alpha=self.alpha,
            clock=found[0].bins.clock,
            arms=arms,
            table=self._table([result.table for result in results], arms),
            constant_p_values=pd.Series(np.minimum(len(groups) * constant, 1), index),
            overall_p_values=pd.Series(
                np.concatenate([result.overall_p_values for result in results]), index
            ),
            smallest_p_value=min(smallest, 1.0),
            exact=trial.randomised and not (fewest.flips or revealing or ADJUSTED_FOR_DAY in notes),
            flips=fewest.flips,
            n_assignments=min(result.n_assignments for result in results),
            complete=fewest.n_assignments <= self.n_resamples,
            adjusted_for=replace(model, within=designs[0].within).adjusted_for,
            n_subjects=trial.n_subjects,
            names=grid.names if self.along == "position" else None,
            n_curves=int(np.any([t.design.periods for t in found], axis=0)[trial.period].sum()),
        )
        emit(*sequence_cautions(revealing), *pointwise_cautions(details))
        assumptions = pointwise_assumptions(trial, terms, designs, shuffles, self.carryover)
        return details, [*assumptions, *missing_intervals(details)]

    def _table(self, parts: Sequence[pd.DataFrame], arms: tuple[Hashable, ...]) -> pd.DataFrame:
        table = pd.concat(parts, ignore_index=True)
        if table["p_value"].isna().all():
            raise ValueError(
                "No bin has values from enough subjects to compare the arms. Choose wider bins, or "
                "leave out covariates."
            )
        table["arm"] = pd.Index(arms[1:]).take(table["arm"].to_numpy() - 1)
        return with_ratios(table, self.family)

    @property
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""
        details = self._fitted
        return Result(
            question=details.along,
            p_value=details.p_value,
            alpha=details.alpha,
            exact=details.exact,
            table=self.table_,
            conclusion=pointwise_conclusion(details),
            methods=pointwise_methods(details),
            notes=tuple(self.notes_),
            n_subjects=details.n_subjects,
            n_curves=details.n_curves,
            smallest_p_value=details.smallest_p_value,
            values={"constant_p_value": details.constant_p_value},
            details=details,
        )

    @property
    def table_(self) -> pd.DataFrame:
        details = self._fitted
        table = with_names(details.table, details.names)
        table.attrs = {name: getattr(details, name) for name in TABLE_ATTRS}
        return table

    @property
    def constant_p_value_(self) -> float:
        return self._fitted.constant_p_value

    @property
    def constant_p_values_(self) -> pd.Series:
        return self._fitted.constant_p_values.copy()

    @property
    def control_(self) -> Hashable:
        return self._fitted.arms[0]
