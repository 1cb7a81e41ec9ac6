"""What ``analyze`` was asked to do, checked, with copies of the estimators that will do it."""

from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np
from sklearn.base import clone

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.windows import Window
from prolific_sk.endpoints.equivalence import CurveEquivalenceTest
from prolific_sk.endpoints.pointwise.bins import Edges, check_bins
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.exceptions import naming
from prolific_sk.formatting import listing, option
from prolific_sk.parameters import check_choice, check_count, draw_seed

Primary: TypeAlias = SummaryTest | CurveEquivalenceTest
Activity: TypeAlias = bool | ActivityProfile | ActivityViews


@dataclass(frozen=True)
class AnalysisOptions:
    """The arguments of ``analyze`` that are no estimators."""

    baseline: Window = None
    window: Window = None
    family: str = "gaussian"
    bins: str | Edges = "auto"
    n_grid_knots: int | str = "auto"
    ignore_order: bool = False

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("gaussian", "poisson", "binomial"))
        check_choice("ignore_order", self.ignore_order, (True, False))
        check_bins(self.bins)
        if self.n_grid_knots != "auto":
            check_count(option("n_grid_knots", "--knots"), self.n_grid_knots)

    def changed(self) -> dict[str, object]:
        """Those that differ from their defaults."""
        return {
            field.name: value
            for field in fields(self)
            if np.ndim(value := getattr(self, field.name)) or value != field.default
        }


def choose_tests(
    test: PROLIFICTest | None, primary: Primary | None, random_state: int | None, window: Window
) -> tuple[PROLIFICTest, Primary | None]:
    """Copies of both, with one seed unless each was given its own."""
    if not (test is None or isinstance(test, PROLIFICTest)):
        raise ValueError(
            f"test must be a PROLIFICTest or an AdaptedZCTest, not {test!r}. A SummaryTest or a "
            "CurveEquivalenceTest goes in primary=."
        )
    if not (primary is None or isinstance(primary, Primary)):
        raise ValueError(f"primary must be a SummaryTest or a CurveEquivalenceTest: {primary!r}.")
    test = clone(PROLIFICTest() if test is None else test)
    if test.fpca == "passthrough":
        raise ValueError("analyze needs the curves themselves, not fpca='passthrough'.")
    if random_state is not None:
        test.set_params(random_state=random_state)
    if primary is None:
        return test, None
    primary = clone(primary)
    if random_state is not None or primary.random_state is None:
        seed = draw_seed(test.random_state)
        test.set_params(random_state=seed)
        primary.set_params(random_state=seed)
    return test, primary.set_params(window=window) if primary.window is None else primary


def choose_activity(
    activity: Activity, test: PROLIFICTest, window: Window
) -> tuple[ActivityViews | None, ActivityProfile | None]:
    """Copies of the views, if they are to be tested, and of the profile."""
    views = None
    if isinstance(activity, ActivityViews):
        views, profile = clone(activity), clone(activity.profile or ActivityProfile())
    elif isinstance(activity, ActivityProfile):
        profile = clone(activity)
    elif activity:
        views = ActivityViews() if test.null == "randomization" else None
        profile = ActivityProfile()
    else:
        return None, None
    if window is not None:
        profile.set_params(window=tuple(window))
    return views and views.set_params(profile=profile), profile


def check_activity(data: CheckedData, options: AnalysisOptions) -> None:
    """Raise unless the curves can be days of counts."""
    as_counts = option("family='poisson'", "--family poisson")
    if data.has_channels:
        raise ValueError(
            f"Days of activity are of one outcome, but the curves have {listing(data.channels)}. "
            f"Keep one{option('', ' with --where')}, or analyse all as counts with {as_counts}."
        )
    if options.baseline is not None:
        raise ValueError(
            "Activity is analysed in whole days, so no part of a day can be a baseline. Use "
            f"{as_counts} in place of {option('activity', '--activity')}, or a baseline period."
        )
    if options.family == "binomial":
        raise ValueError(
            "Days of activity are counts. For 0/1 curves, leave out "
            f"{option('activity', '--activity')}."
        )


def check_family(data: CheckedData, family: str) -> None:
    """Refuse values that the family cannot have, before any time is spent on them."""
    if family == "gaussian":
        return
    highest, needed = (np.inf, "counts") if family == "poisson" else (1, "values from 0 to 1")
    for channel, curves in data.channels.items():
        impossible = np.argwhere((curves.values < 0) | (curves.values > highest))
        if len(impossible):
            row, column = impossible[0]
            with naming(None if channel is None else f"Channel {channel!r}"):
                raise ValueError(
                    f"The {family} family needs {needed}, but subject "
                    f"{data.design['subject'].iloc[row]} has {curves.values[row, column]:g}. Mark "
                    f"missing values as such, or leave out {option('family', '--family')}."
                )
