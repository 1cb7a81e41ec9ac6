"""The tests that give an analysis its verdict, and the data that each question gets."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import clone

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.carryover.washouts import why_untestable
from prolific_sk.contrasts.planned import ContrastTest
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.curves import Curves
from prolific_sk.data.cutting import on_grid
from prolific_sk.data.grid import Grid, GridInput
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Window
from prolific_sk.endpoints.equivalence import CurveEquivalenceTest
from prolific_sk.endpoints.period_values import PeriodValues
from prolific_sk.endpoints.pointwise.bins import Edges, check_bins
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.exceptions import naming
from prolific_sk.formatting import listing, option
from prolific_sk.io.trial_data import TrialData
from prolific_sk.notes import Note, collect, emit
from prolific_sk.parameters import check_choice, check_count
from prolific_sk.questions.composite import Composite
from prolific_sk.questions.description import ActivityDays, Description, Extent
from prolific_sk.questions.scope import Scope
from prolific_sk.report.names import Names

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

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("gaussian", "poisson", "binomial"))
        check_choice("ignore_order", self.ignore_order, (True, False))
        check_choice("carryover", self.carryover, (True, False))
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
        with collect(silent=True) as notes:
            answers[channel] = ask(channel)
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
