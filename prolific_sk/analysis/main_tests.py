"""The tests that give an analysis its verdict: of the whole curves, and any primary question."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.analysis.choices import AnalysisOptions, Primary
from prolific_sk.analysis.scope import Scope
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.cutting import on_grid
from prolific_sk.data.grid import GridInput
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.exceptions import naming
from prolific_sk.notes import collect
from prolific_sk.results import Result


@dataclass(frozen=True)
class Scopes:
    """What each part of an analysis gets.

    ``whole`` is everything, and ``primary`` what follows the baseline. ``curves`` is in the window
    too, and ``estimated`` is the same with the clock times of days of activity.
    """

    whole: Scope
    primary: Scope
    curves: Scope
    estimated: Scope


@dataclass(frozen=True)
class MainTests:
    """``profile`` is None unless the curves are days of activity."""

    test: PROLIFICTest
    primary: Primary | None
    views: ActivityViews | None
    profile: ActivityProfile | None

    @property
    def grid(self) -> GridInput:
        """The positions that the test was given for the input's columns."""
        return getattr(self.test.fpca, "grid", None) if self.profile is None else None

    @property
    def summary(self) -> SummaryTest | None:
        """The primary question, if it is about one number for each curve."""
        return self.primary if isinstance(self.primary, SummaryTest) else None

    def scopes(self, whole: Scope, options: AnalysisOptions) -> Scopes:
        after = whole.after_baseline(options.baseline)
        # A column of doses that the primary question divides by is no covariate of the others.
        per = self.summary.per if self.summary else None
        curves = after.without_covariates([] if per in (None, "treatment") else [per])
        if self.profile is not None:
            days = curves.as_days()
            return Scopes(whole, days if curves is after else after.as_days(), curves, days)
        if self._only_primary_has_grid(whole, options):
            assert self.primary is not None
            placed = Scope.of(on_grid(curves.shared, self.primary.grid))
            return Scopes(placed, after, curves, placed)
        curves = curves.in_window(options.window)
        return Scopes(whole, after, curves, curves)

    def _only_primary_has_grid(self, whole: Scope, options: AnalysisOptions) -> bool:
        """Times must then be named in its positions too."""
        is_whole = options.baseline is None and options.window is None and not whole.interpolated
        given = self.primary is not None and self.primary.grid is not None and self.grid is None
        return given and is_whole and not whole.shared.has_channels

    def fit(self, scopes: Scopes) -> tuple["MainTests", CheckedData]:
        """Gives the fitted estimators, and the curves or views that were tested."""
        if self.primary is not None:
            with naming("The primary question"):
                self.primary.fit(self.primary_data(scopes.primary))
        tests, tested = self, scopes.curves.shared
        if self.views is not None:
            tested = tested.with_curves(self.views.fit_transform(tested.channels[None]))
            tests = replace(self, profile=self.views.profile_.set_output(transform="pandas"))
        elif self.profile is not None:
            self.profile.set_output(transform="pandas")
            profiles = self.profile.fit_transform(tested.channels[None])
            tested = tested.with_curves(profiles.set_axis(tested.design.index))
        self.test.fit(tested)
        return tests, tested

    def primary_data(self, scope: Scope) -> CheckedData:
        """A summary needs no shared positions, so it uses the values as measured."""
        return scope.measured if self.summary else scope.shared

    def threshold(self, counts: CheckedData) -> float:
        """The count above which an epoch is active."""
        if self.views is not None:
            return self.views.threshold_
        return float(np.nanmedian(counts.channels[None].values))

    def leading_result_without(
        self, covariates: tuple[str, ...], scopes: Scopes, tested: CheckedData
    ) -> Result | None:
        """The leading test without these covariates, if its verdict is then another."""
        if self.primary is None:
            leading, data = self.test, Scope.of(tested).without_covariates(covariates).shared
        else:
            leading = self.primary
            data = self.primary_data(scopes.primary.without_covariates(covariates))
        with collect(silent=True):
            again = clone(leading).set_params(random_state=leading.seed_, verbose=0).fit(data)
            before, after = leading.result_, again.result_
        return after if _verdicts(after) != _verdicts(before) else None


def _verdicts(result: Result) -> list[bool]:
    if result.equivalent is None:
        return [result.reject]
    return result.table.filter(like="equivalent").to_numpy().ravel().tolist()
