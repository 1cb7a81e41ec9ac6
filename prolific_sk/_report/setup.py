"""What every section is given: the trial, the part of it that is analysed, and the tests."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GridSearchCV, ParameterGrid

from prolific_sk._activity import ActivityProfile, ActivityViews, epoch_ends
from prolific_sk._base import Result
from prolific_sk._formatting import capital, counted, joined, listing, option, p_text
from prolific_sk._io.readers import TrialData
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._method.search import PermutationSearch, Steps, as_given, split_steps
from prolific_sk._notes import Note, collect, emit, naming, with_notes
from prolific_sk._output.sections import Names
from prolific_sk._parameters import SHARED_PARAMETERS, check_choice, check_count
from prolific_sk._questions.bins import Edges, check_bins
from prolific_sk._questions.carryover import why_untestable
from prolific_sk._questions.contrasts import ContrastTest
from prolific_sk._questions.equivalence import CurveEquivalenceTest
from prolific_sk._questions.period_values import PeriodValues
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._trial.baseline import in_window, on_grid, split_baseline
from prolific_sk._trial.checked import CheckedData, check_data
from prolific_sk._trial.curves import Curves
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Grid, GridInput, Window, window_columns
from prolific_sk._trial.terms import separate_arms

# What every section knows of the trial that it speaks of.


@dataclass(frozen=True)
class Extent:
    """One channel's ``whole`` grid, and the ``grid`` that was analysed.

    No curve has a value where the latter is ``unmeasured``.
    """

    whole: Grid
    grid: Grid
    unmeasured: np.ndarray


@dataclass(frozen=True)
class ActivityDays:
    """How days of activity were tested: by their views, or by the ``profile``'s positions alone.

    An epoch with a count above the ``threshold`` is active.
    """

    has_views: bool
    profile: Grid
    log: bool
    cumulative: bool
    threshold: float


@dataclass(frozen=True)
class Description:
    """``leading`` are the channels that the headline is about, and ``changed`` those of them
    whose times are worth naming. Curves without channels are under None.
    """

    names: Names
    extents: Mapping[Hashable, Extent]
    leading: tuple[Hashable, ...]
    changed: tuple[Hashable, ...]
    days: ActivityDays | None
    alpha: float
    ordered: bool
    n_periods: int
    varies_with_day: bool
    interpolated: bool

    @property
    def has_channels(self) -> bool:
        return None not in self.extents

    @property
    def has_curves(self) -> bool:
        """Whether more than one position was analysed."""
        return any(len(extent.grid) > 1 for extent in self.extents.values())

    @property
    def several_arms(self) -> bool:
        return len(self.names.arms) > 2

    def measured(self, channel: Hashable) -> str | None:
        """What the estimates are of."""
        return self.names.outcome(channel) if self.days is None else self.names.counts

    def subject_line(self, result: Result) -> str:
        size = (
            f"{counted(result.n_subjects, 'subject')}, {len(self.names.arms)} arms, "
            f"{counted(result.n_curves, 'curve' if self.has_curves else 'value')}"
        )
        if len(self.leading) > 1:
            return f"{len(self.leading)} outcomes: {size}"
        what = self.names.outcome(self.leading[0])
        return size if what is None else f"{capital(what)}: {size}"

    def value_words(self, channel: Hashable, grid: Grid) -> str:
        """For a single position: ``pain at week 6``, or ``the value`` if nothing has a name."""
        what = self.names.outcome(channel) or "the value"
        is_named = "position" in self.names.labels or len(self.extents[channel].whole) > 1
        return f"{what} {self.names.span(grid)}" if is_named else what

    def mean_words(self, channel: Hashable, summary: str) -> str:
        """What the leading estimate averages, such as ``mean from hour 1 to 24``."""
        extent = self.extents[channel]
        if self.days is not None:
            part = "the measured part of the" if extent.unmeasured.any() else "the whole"
            return f"{summary} {self.names.counts} over {part} day"
        if len(extent.grid) == 1:
            return self.value_words(channel, extent.grid)
        return f"{summary} {self.names.span(extent.grid)}"

    def size_heading(self, scale: str, channel: Hashable, has_unit: bool = True) -> str:
        if scale != "difference":
            return scale
        unit = self.names.unit(channel) if has_unit else None
        return f"mean difference ({unit})" if unit else "mean difference"

    def arm_column(self, arms: Sequence[Hashable] | pd.Index) -> dict[str, list[str]]:
        return {f"against {self.names.arm(self.names.control)}": list(map(self.names.arm, arms))}

    def permutation_test(self, result: Result) -> str:
        """Where a p-value comes from."""
        if not result.exact:
            return "approximate permutation test"
        if not self.ordered:
            return "permutation test, exact if the order was random"
        return "exact permutation test"


# The source of a headline in a trial with too few assignments for a permutation test.
FROM_THE_MODEL = "linear model; rests on its assumptions"


def verdict_words(claim: str, p_value: float, alpha: float, source: str) -> str:
    """``the arms differ: p = 0.0009 (exact permutation test)``."""
    opening = claim if p_value <= alpha else f"no evidence that {claim}"
    return f"{opening}: {p_text(p_value, alpha)} ({source})"


def basis_words(what: str, adjusted_for: Sequence[str]) -> str:
    """What the estimates are of, and what they are adjusted for."""
    # The subject's mean baseline is part of how the baseline is adjusted for.
    shown = [
        name for name in dict.fromkeys(adjusted_for) if name.partition("[")[0] != "mean_baseline"
    ]
    return capital(f"{what}, adjusted for {joined(shown)}." if shown else f"{what}.")


def by_channel(tables: Mapping[Hashable, pd.DataFrame | None]) -> pd.DataFrame | None:
    """One table, which starts with a column for the channels if there are any."""
    parts = {channel: table for channel, table in tables.items() if table is not None}
    if not parts or None in parts:
        return parts.get(None)
    table = pd.concat(parts, names=["channel"])
    return table if table.index.names[-1] else table.droplevel(-1)


def found(**tables: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
    return {name: table for name, table in tables.items() if table is not None}


# The part of a trial that is analysed: checked once, and then cut as the options ask.


@dataclass(frozen=True)
class Scope:
    """The curves on positions that all share, and as they were ``measured``.

    The two differ only if the reader had to interpolate. Estimates never rest on such values.
    """

    shared: CheckedData
    measured: CheckedData

    @classmethod
    def of(cls, shared: CheckedData) -> "Scope":
        return cls(shared, shared)

    @property
    def interpolated(self) -> bool:
        return self.measured is not self.shared

    def after_baseline(self, window: Window) -> "Scope":
        if window is None:
            return self
        measured = split_baseline(self.measured, window)
        if not self.interpolated:
            return Scope.of(measured)
        channels = {}
        for name, curves in self.shared.channels.items():
            after = (measured.channels[name].grid().positions[0], None)
            channels[name] = curves.cut(window_columns(curves.grid(), after))
        return Scope(replace(measured, channels=channels), measured)

    def in_window(self, window: Window) -> "Scope":
        shared = in_window(self.shared, window)
        return Scope(shared, in_window(self.measured, window) if self.interpolated else shared)

    def without_covariates(self, names: Collection[Hashable]) -> "Scope":
        if not names:
            return self
        trial = self.shared.trial
        kept = {name: column for name, column in trial.covariates.items() if name not in names}
        trial = replace(trial, covariates=kept)
        shared = self.shared.with_trial(trial)
        return Scope(shared, self.measured.with_trial(trial) if self.interpolated else shared)

    def as_days(self) -> "Scope":
        """For days of activity: each column at the time when its epoch starts."""
        counts = self.shared.channels[None]
        ends = epoch_ends(counts).positions
        starts = Grid(ends - 24 / len(ends), clock=True)
        return Scope.of(replace(self.shared, channels={None: replace(counts, positions=starts)}))


def check_scope(
    data: TrialData, design: pd.DataFrame, grid: GridInput, ignore_order: bool
) -> Scope:
    """The one check of an analysis's input. ``design`` has only the columns that are used."""
    shared = on_grid(check_data(data.curves, design, known=data.checked_design), grid)
    if ignore_order:
        _check_one_order(shared.trial)
        shared = shared.with_trial(shared.trial.without_order())
    return Scope(shared, shared if data.measured is None else shared.with_curves(data.measured))


def _check_one_order(trial: Trial) -> None:
    if not trial.ordered:
        reason = "the order of the arms is not recorded"
    elif separate_arms(trial.by_period(trial.arm), period_effects=True).all():
        reason = "subjects had different arms in the same period"
    else:
        return
    raise ValueError(
        f"{option('ignore_order', '--ignore-order')} is for a trial with one order for everybody, "
        f"but here {reason}. Leave it out."
    )


def active_epochs(counts: CheckedData, threshold: float) -> CheckedData:
    """1 where the count is above the threshold, 0 where it is not, and NaN in gaps."""
    curves = counts.channels[None]
    active = (curves.values > threshold).astype(np.float32)
    if curves.n_missing.any():
        active[np.isnan(curves.values)] = np.nan
    return replace(counts, channels={None: Curves(active, None, curves.n_missing, curves.grid())})


# A Pipeline or a search that ``analyze`` was given as its test of the whole curves.


@dataclass
class Composite:
    """``steps`` are those of the Pipeline. After ``fit``, they have the setting that is described.

    That is the choice of a ``GridSearchCV``, or the first setting of a ``PermutationSearch``.
    """

    steps: Steps
    search: GridSearchCV | PermutationSearch | None

    @classmethod
    def of(cls, given: BaseEstimator) -> "Composite":
        search = clone(given) if isinstance(given, GridSearchCV | PermutationSearch) else None
        steps = split_steps(given if search is None else search.estimator)
        if isinstance(search, PermutationSearch):
            search.check_params()
            steps.offer(**{name: getattr(search, name) for name in SHARED_PARAMETERS})
        elif search is not None and search.scoring and not getattr(search.scoring, "blind", False):
            raise ValueError(
                "A score that can read the treatment would make the p-value invalid. Leave out "
                "scoring, or use make_power_scorer. To look for the effect, use PermutationSearch."
            )
        return cls(steps, search)

    @property
    def activity(self) -> ActivityViews | ActivityProfile | None:
        """The first step, if it says that the curves are days of counts."""
        first = self.steps.transformers[0] if self.steps.transformers else None
        return first if isinstance(first, ActivityViews | ActivityProfile) else None

    @property
    def searches_activity(self) -> bool:
        """Whether the p-value is pooled over settings of that step."""
        if self.activity is None or not isinstance(self.search, PermutationSearch):
            return False
        step = self.steps.whole().steps[0][0]
        return any(name.partition("__")[0] == step for name in self.search.parameters_)

    def fit(self, data: CheckedData) -> PROLIFICTest:
        """Gives the fitted test, which for a ``PermutationSearch`` has the pooled p-values."""
        search, whole = self.search, self.steps.whole()
        fixed = {name: self.steps.setting(name) for name in ("random_state", "carryover")}
        if isinstance(search, PermutationSearch):
            shared = {name: self.steps.setting(name) for name in SHARED_PARAMETERS}
            search.set_params(estimator=whole, **shared).fit(data)
            self.steps = split_steps(whole, **ParameterGrid(search.param_grid)[0])
            return search.pooled_
        if search is not None:
            search.set_params(estimator=whole, refit=False, error_score="raise")
            with collect(silent=True):  # the fit to all subjects says the same
                search.fit(as_given(data), data.design)
            self.steps = split_steps(whole, **search.best_params_)
            self.steps.offer(**fixed)
        assert isinstance(self.steps.test, PROLIFICTest)
        return self.steps.test.fit(self.steps.transform(data))

    def earlier_steps(self) -> list[BaseEstimator]:
        """The transformers that the description of days of activity does not cover."""
        steps = self.steps.transformers.steps if self.steps.transformers else []
        return [step for _, step in steps if step not in (self.activity, None, "passthrough")]


# The tests that give an analysis its verdict, and the data that each question gets.

Primary: TypeAlias = SummaryTest | CurveEquivalenceTest | ContrastTest
Answer = TypeVar("Answer")

# The test of the whole curves has said these already.
_OF_THE_INPUT = ("empty-curves", "uncrossed-arm")


@dataclass(frozen=True)
class AnalysisOptions:
    """The arguments of ``analyze`` that are no estimators."""

    baseline: Window = None
    window: Window = None
    family: str = "gaussian"
    bins: str | Edges = "auto"
    n_grid_knots: int | str = "auto"
    ignore_order: bool = False
    carryover: bool = False
    robust: bool | str = "auto"
    subgroups: tuple[Hashable, ...] = ()
    by_subject: bool = False

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("gaussian", "poisson", "binomial"))
        check_choice("ignore_order", self.ignore_order, (True, False))
        check_choice("carryover", self.carryover, (True, False))
        check_choice("by_subject", self.by_subject, (True, False))
        check_choice("robust", self.robust, (True, False, "auto"))
        check_bins(self.bins)
        if self.n_grid_knots != "auto":
            check_count(option("n_grid_knots", "--knots"), self.n_grid_knots)

    def changed(self) -> dict[str, object]:
        """Those that differ from their defaults."""
        return {
            field.name: value
            for field in fields(self)
            if isinstance(value := getattr(self, field.name), np.ndarray) or value != field.default
        }


@dataclass
class Setup:
    """``profile`` is None unless the curves are days of activity.

    Of the scopes, ``whole`` is everything, and ``of_primary`` what follows the baseline. ``curves``
    is in the window too. ``estimated`` is the same with the clock times of days of activity.
    ``set_aside`` has the columns of factors and subgroups, which are no covariates.
    ``composite`` is the Pipeline or the search that ``test`` is part of.
    """

    given: TrialData
    options: AnalysisOptions
    test: PROLIFICTest
    primary: Primary | None
    views: ActivityViews | None
    profile: ActivityProfile | None
    whole: Scope
    set_aside: pd.DataFrame | None = None
    composite: Composite | None = None

    def __post_init__(self) -> None:
        whole, options = self.whole, self.options
        self._values: dict[Hashable, PeriodValues] = {}
        after = whole.after_baseline(options.baseline)
        # A column of doses that the primary question divides by is no covariate of the others.
        per = self.summary.per if self.summary else None
        # A period's days are pooled by column, which is fair to every sensor only in common epochs.
        pooled = Scope.of(after.shared) if self.given.epoch else after
        self.of_primary = pooled if self._is_mean else after
        self.curves = pooled.without_covariates([] if per in (None, "treatment") else [per])
        if self.profile is not None:
            self.of_primary, self.estimated = after.as_days(), self.curves.as_days()
        elif (grid := self._grid_of_primary_alone()) is not None:
            self.whole = self.estimated = Scope.of(on_grid(self.curves.shared, grid))
        else:
            self.curves = self.estimated = self.curves.in_window(options.window)

    def _grid_of_primary_alone(self) -> GridInput:
        """If only the primary question was told the positions, times are named in them too."""
        is_cut = self.options.baseline is not None or self.options.window is not None
        is_plain = not (is_cut or self.whole.interpolated or self.whole.shared.has_channels)
        has_own = getattr(self.test.fpca, "grid", None) is not None
        return self.primary.grid if self.primary and is_plain and not has_own else None

    def fit(self) -> CheckedData:
        """Fit the primary question and the test. Gives the curves or views that were tested."""
        if self.primary is not None:
            # Only a margin at every position needs shared positions. The others use the readings.
            is_margin = isinstance(self.primary, CurveEquivalenceTest)
            data = self.of_primary.shared if is_margin else self.of_primary.measured
            if isinstance(self.primary, ContrastTest):
                data = self.with_columns(self.with_carryover(data), self.primary.factor_names())
            with naming("The primary question"):
                self.primary.fit(data)
        if self.allows_carryover and "carryover" in self.test.get_params(deep=False):
            self.test.set_params(carryover=True)
        tested, composite = self.curves.shared, self.composite
        takes_counts = composite is not None and composite.activity is not None
        if composite and takes_counts:
            self.test = composite.fit(tested)
            step = clone(composite.activity, safe=False)
            self.views = step if isinstance(step, ActivityViews) else None
            self.profile = step if isinstance(step, ActivityProfile) else self.profile
        if self.views is not None:
            tested = tested.with_curves(self.views.fit_transform(tested.channels[None]))
            self.profile = self.views.profile_.set_output(transform="pandas")
        elif self.profile is not None:
            self.profile.set_output(transform="pandas")
            profiles = self.profile.fit_transform(tested.channels[None])
            tested = tested.with_curves(profiles.set_axis(tested.design.index))
        if not takes_counts:
            self.test = composite.fit(tested) if composite else self.test.fit(tested)
        return tested

    @property
    def trial(self) -> Trial:
        """Of the curves that are analysed."""
        return self.curves.shared.analysed[1]

    @property
    def summary(self) -> SummaryTest | None:
        """What takes one number from each curve for the primary question, if anything does."""
        if isinstance(self.primary, ContrastTest):
            return self.primary.summary and self.primary.full_summary()
        return self.primary if isinstance(self.primary, SummaryTest) else None

    @property
    def _is_mean(self) -> bool:
        """Whether the leading estimate is of the mean, for which a device's epochs are common."""
        return self.summary is None or self.summary.named().is_mean

    @property
    def has_contrasts(self) -> bool:
        return isinstance(self.primary, ContrastTest)

    @property
    def allows_carryover(self) -> bool:
        """Whether any part was asked for a term for carryover. All of them then have it."""
        parts = (self.summary, self.primary, self.options, self.test)
        return any(part is not None and part.carryover for part in parts)

    def with_columns(self, data: CheckedData, names: Iterable[Hashable]) -> CheckedData:
        """With these of the columns that were set aside among the covariates."""
        aside, trial = self.set_aside, data.trial
        added = {n: aside[n].iloc[trial.order] for n in names if aside is not None and n in aside}
        return data.with_trial(replace(trial, covariates=trial.covariates | added))

    @property
    def family(self) -> str:
        return self.options.family if self.profile is None else "poisson"

    @property
    def one_number(self) -> bool:
        """Whether each period has one number, and not a curve or a number for each day."""
        channels = self.curves.shared.channels
        is_single = len(channels) == 1 and next(iter(channels.values())).values.shape[1] == 1
        return is_single and not self.trial.varies_with_day

    @cached_property
    def no_carryover_test(self) -> str:
        """The reason that carryover cannot be tested; empty if it can."""
        trial = self.curves.shared.trial
        if not trial.ordered:
            return f"the order of the arms was {'not recorded' if trial.randomised else 'ignored'}"
        if self.given.options.get("carryover") is False and not self.allows_carryover:
            return "it was assumed absent"
        if why_untestable(self.curves.shared) is not None:
            return "this design cannot separate it from treatment and period"
        return ""

    def with_carryover(self, data: CheckedData) -> CheckedData:
        """A design without that column gets it, if carryover is tested or allowed for."""
        if self.no_carryover_test and not self.allows_carryover:
            return data
        try:
            with collect(silent=True):
                return data.with_carryover()
        except ValueError:  # subjects who were left out may have no evident sequence
            return data

    def period_values(self, channel: Hashable) -> PeriodValues:
        """What the leading estimate is of: the primary question's summary, or the mean."""
        if channel not in self._values:
            summary = self.summary if channel in self.about.leading else None
            scope = self.estimated if summary is None else self.of_primary
            data = self.with_carryover(scope.measured.channel(channel))
            if summary is None:
                values = PeriodValues.of_whole_curves(data.observations(), self.family)
            else:
                values = summary.period_values(data.observations(summary.grid))[1]
            self._values[channel] = values
        return self._values[channel]

    def robust(self, channel: Hashable) -> bool | str:
        """Which intervals this channel's estimates have."""
        if self.summary is not None and channel in self.about.leading:
            return self.summary.robust
        if isinstance(self.primary, ContrastTest):
            return self.primary.robust
        return self.options.robust

    @cached_property
    def about(self) -> Description:
        """Of the fitted tests."""
        channels = self.estimated.shared.channels
        whole = channels if self.profile is not None else self.whole.shared.channels
        leading = changed = tuple(channels)
        if self.primary is not None and len(channels) > 1:
            chosen = (self.summary or self.primary).channel
            leading = changed = tuple(c for c in channels if str(c) == str(chosen))
        elif len(channels) > 1:
            changed = tuple(c for c, shown in zip(channels, self.test.channels_["reject"]) if shown)
        return Description(
            names=self._names(),
            extents={
                name: Extent(whole[name].grid(), curves.grid(), _unmeasured(curves))
                for name, curves in channels.items()
            },
            leading=leading,
            changed=changed,
            days=self._activity_days(),
            alpha=self.test.alpha,
            ordered=self.trial.ordered,
            n_periods=len(self.trial.periods),
            varies_with_day=self.trial.varies_with_day,
            interpolated=self.whole.interpolated and not self.given.epoch,
        )

    def _activity_days(self) -> ActivityDays | None:
        if (profile := self.profile) is None:
            return None
        counts = self.curves.shared.channels[None].values
        return ActivityDays(
            has_views=self.views is not None,
            profile=Grid(profile.grid_, clock=True),
            log=profile.log,
            cumulative=profile.cumulative,
            threshold=self.views.threshold_ if self.views else float(np.nanmedian(counts)),
        )

    def _names(self) -> Names:
        options = self.given.options
        chosen = {
            "treatment": options.get("columns", {}).get("treatment"),
            "outcome": options.get("channel"),
        }
        labels = {name: label for name, label in chosen.items() if label} | self.given.labels
        return Names(labels, dict(zip(self.trial.arms, self.trial.given_names)))


def each_channel(
    names: Iterable[Hashable], ask: Callable[[Hashable], Answer]
) -> dict[Hashable, Answer]:
    """Ask about every channel. Each note is said once, with its channels unless all have it."""
    answers: dict[Hashable, Answer] = {}
    channels: dict[Note, list[Hashable]] = {}
    for channel in names:
        answers[channel], notes = with_notes(partial(ask, channel))
        for note in notes:
            channels.setdefault(note, []).append(channel)
    for note, having in channels.items():
        if note.code not in _OF_THE_INPUT:
            emit(note.after(f"For {listing(having)}: ") if len(having) < len(answers) else note)
    return answers


def _unmeasured(curves: Curves) -> np.ndarray:
    if curves.n_missing.all():
        return np.isnan(curves.values).all(axis=0)
    return np.zeros(curves.values.shape[1], dtype=bool)
