"""What ``analyze`` was asked to do, checked, with copies of the estimators that will do it."""

from typing import TypeAlias

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.contrasts.planned import ContrastTest
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.windows import Window
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.exceptions import naming
from prolific_sk.formatting import listing, option
from prolific_sk.parameters import SHARED_PARAMETERS, draw_seed
from prolific_sk.questions.composite import Composite
from prolific_sk.questions.setup import AnalysisOptions, Primary, Setup
from prolific_sk.search import PermutationSearch

Activity: TypeAlias = bool | ActivityProfile | ActivityViews


def choose_tests(
    given: BaseEstimator | None, primary: Primary | None, random_state: int | None
) -> tuple[PROLIFICTest, Primary | None, Composite | None]:
    """Copies of both tests, with one seed unless each has its own; and what holds the first."""
    composite = None
    if isinstance(given, Pipeline | GridSearchCV | PermutationSearch):
        composite = Composite.of(given)
    test = composite.steps.test if composite else clone(given or PROLIFICTest(), safe=False)
    if not isinstance(test, PROLIFICTest):
        raise ValueError(
            "test must be a PROLIFICTest or an AdaptedZCTest, a Pipeline that ends in one, or a "
            f"GridSearchCV or PermutationSearch around either, not {given!r}. A SummaryTest, "
            "ContrastTest or CurveEquivalenceTest goes in primary=."
        )
    if not (primary is None or isinstance(primary, Primary)):
        raise ValueError(
            f"primary must be a SummaryTest, ContrastTest or CurveEquivalenceTest, not {primary!r}."
        )
    if test.fpca == "passthrough" and not (composite and composite.steps.transformers):
        raise ValueError("analyze needs the curves themselves, not fpca='passthrough'.")
    if random_state is not None:
        test.set_params(random_state=random_state)
    primary = primary and clone(primary)
    if primary is not None:
        own = primary.random_state if random_state is None else None
        seed = draw_seed(own if test.random_state is None else test.random_state)
        primary.set_params(random_state=seed if own is None or test.random_state is None else own)
        test.set_params(random_state=seed)
    return test, primary, composite


def complete_primary(primary: Primary, setup: Setup) -> Primary:
    """Give it the analysis's settings, where it has none of its own."""
    test, options = setup.test, setup.options
    if (
        primary.window is None
        and getattr(getattr(primary, "summary", None), "window", None) is None
    ):
        primary.set_params(window=options.window)
    if setup.allows_carryover:
        primary.set_params(carryover=True)
    if isinstance(primary, ContrastTest):
        shared = {"family": setup.family, "bins": options.bins, "robust": options.robust}
        defaults = ContrastTest().get_params()
        unset = [name for name in shared if str(getattr(primary, name)) == defaults[name]]
        return primary.set_params(**{name: shared[name] for name in unset})
    if not isinstance(primary, SummaryTest):
        return primary
    if primary.robust == "auto":
        primary.set_params(robust=options.robust)
    if primary.compare == "overall" and test.compare in ("pairs", "trend"):
        primary.set_params(compare=test.compare, doses=test.doses)
    return primary


def question_of_one_number(setup: Setup) -> SummaryTest | None:
    """With one number a period there is no curve to test, and that number is the question."""
    test = setup.test
    if not (setup.one_number and setup.family == "gaussian" and test.null == "randomization"):
        return None
    test.set_params(random_state=draw_seed(test.random_state))
    return SummaryTest(**{name: getattr(test, name) for name in SHARED_PARAMETERS})


def choose_activity(
    activity: Activity, test: PROLIFICTest, window: Window, composite: Composite | None
) -> tuple[ActivityViews | None, ActivityProfile | None]:
    """Copies of the views, if they are to be tested, and of the profile."""
    views = None
    if composite and (step := composite.activity) is not None:
        if not isinstance(activity, bool):
            raise ValueError(f"The Pipeline has its own {type(step).__name__}. Leave out activity.")
        if window is not None:
            name = "profile__window" if isinstance(step, ActivityViews) else "window"
            step.set_params(**{name: tuple(window)})
        activity = step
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
