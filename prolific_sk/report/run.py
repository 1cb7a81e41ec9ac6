"""analyze: the primary question, the test of the curves and the estimates, with one seed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.accounting import count_curves, curve_use
from prolific_sk.data.channels import PROFILE, split_channels
from prolific_sk.data.checked import check_data
from prolific_sk.data.curves import check_curves
from prolific_sk.data.trial import check_design
from prolific_sk.endpoints.equivalence import CurveEquivalenceTest
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.exceptions import naming
from prolific_sk.formatting import listing
from prolific_sk.io.reading import TrialData
from prolific_sk.notes import collect
from prolific_sk.parameters import check_choice, draw_seed
from prolific_sk.report import estimation, scope
from prolific_sk.report.analysis import Analysis
from prolific_sk.report.names import LABELS
from prolific_sk.report.outcomes import Outcome
from prolific_sk.report.record import Primary


def analyze(
    curves: Any,
    design: pd.DataFrame | None = None,
    *,
    activity: bool | ActivityProfile | ActivityViews = False,
    test: PROLIFICTest | None = None,
    primary: Primary | None = None,
    baseline: tuple[Any, Any] | None = None,
    window: tuple[Any, Any] | None = None,
    family: str = "gaussian",
    labels: Mapping[str, Any] | None = None,
    random_state: int | None = None,
) -> Analysis:
    """Test for an effect, estimate it, and keep what a report needs.

    Parameters
    ----------
    curves : array, DataFrame or TrialData
        With or without channels.
    design : DataFrame, optional
        Not needed with what ``read_trial`` gives.
    activity : bool, ActivityViews or ActivityProfile, default=False
        The curves are days of counts. True tests their ``ActivityViews``, or their profile alone
        if the test does not re-draw the randomisation. Effects are then given as ratios.
    test : PROLIFICTest or AdaptedZCTest, optional
        The test of the whole curves, with its ``compare`` and ``doses``. By default
        ``PROLIFICTest()``. A copy is fitted.
    primary : SummaryTest or CurveEquivalenceTest, optional
        The primary question; the test of the whole curves is then secondary. A copy is fitted
        to the values as measured, also with ``activity``.
    baseline : pair of positions or clock times, optional
        The values before the dose. They become covariates, as in ``adjust_for_baseline``, and are
        neither tested nor averaged into the effect.
    window : pair of positions or clock times, optional
        The part of the curves to analyse, or with ``activity`` of the profile. It is also the
        primary question's, if that has none.
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        For counts or 0/1 curves without ``activity``: give ratios or odds ratios as well.
    labels : dict, optional
        Names for the ``"outcome"``, its ``"unit"``, the ``"position"``, the ``"day"`` and the
        ``"treatment"``, in place of those that the files gave.
    random_state : int, optional
        Replaces the tests' own.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> from prolific_sk import analyze, make_activity_trial
    >>> counts, design = make_activity_trial(12, n_days=4, random_state=0)
    >>> analysis = analyze(counts, design, activity=True, random_state=0)
    >>> analysis.tables["ratios"].columns.tolist()
    ['ratio', 'ratio_lower', 'ratio_upper']
    >>> analysis.to_html()[:15]
    '<!DOCTYPE html>'
    """
    given = _named(curves if isinstance(curves, TrialData) else TrialData(curves, design), labels)
    test, primary = _tests(test, primary, random_state, window)
    views, profile = choose_activity(activity, test, window)
    _check_choices(given, profile is not None, baseline, family)
    notes, data, grid = list(given.notes), given, getattr(test.fpca, "grid", None)
    cut = baseline is not None or (window is not None and profile is None)
    if cut or (grid is not None and primary is not None and profile is None):
        data = given = scope.with_positions(given, grid)
        test = test if grid is None else test.set_params(fpca__grid=None)
    with collect() as on_baseline:
        data = data if baseline is None else scope.after_baseline(data, baseline)
    if primary is not None:  # it keeps its own notes
        data = _fit_primary(primary, data, profile is not None)
    with collect() as on_curves:
        if profile is None:
            data = data if window is None else scope.in_window(data, window)
            test.fit(data.curves, data.design)
            accounting, used = _count(data)
            outcomes = estimation.estimate_channels(data, used, family, **_surface_settings(test))
        else:
            profile, outcomes = _fit_activity(data, test, views, profile)
            accounting, used = _count(data)

    plain = outcomes[0].plain if outcomes[0].channel is None else None
    options = {
        "baseline": baseline,
        "window": window,
        "family": None if family == "gaussian" else family,
    }
    return Analysis(
        *(test, plain.model if plain else None, profile, accounting),
        notes=[note for note in [*notes, *on_baseline, *on_curves] if note not in test.notes_],
        data=given,
        outcomes=outcomes,
        views=views,
        primary=primary,
        options={name: value for name, value in options.items() if value is not None},
        used=used,
    )


def choose_activity(
    activity: Any, test: PROLIFICTest, window: Any = None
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


def _named(data: TrialData, labels: Mapping[str, Any] | None) -> TrialData:
    if not isinstance(data.design, pd.DataFrame):
        check_design(data.design)
    if unknown := [name for name in labels or () if name not in LABELS]:
        raise ValueError(f"labels has {listing(unknown)}; it can name {listing(LABELS)}.")
    return replace(data, labels=data.labels | dict(labels)) if labels else data


def _tests(
    test: PROLIFICTest | None, primary: Primary | None, random_state: int | None, window: Any
) -> tuple[PROLIFICTest, Primary | None]:
    """Copies of both, with one seed unless each was given its own."""
    if not (test is None or isinstance(test, PROLIFICTest)):
        raise ValueError(
            f"test must be a PROLIFICTest or an AdaptedZCTest, not {test!r}. A SummaryTest or a "
            "CurveEquivalenceTest goes in primary=."
        )
    if not (primary is None or isinstance(primary, SummaryTest | CurveEquivalenceTest)):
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


def _check_choices(data: TrialData, activity: bool, baseline: Any, family: str) -> None:
    check_choice("family", family, ("gaussian", "poisson", "binomial"))
    if not activity:
        if family != "gaussian":
            estimation.check_family(data, family)
    elif channels := split_channels(data.curves):
        raise ValueError(
            f"Days of activity are of one outcome, but the curves have {listing(channels)}. Keep "
            "one (--where), or take them all as counts with family='poisson' (--family)."
        )
    elif baseline is not None:
        raise ValueError(
            "Activity is analysed in whole days, so no part of one can be a baseline. Use "
            "family='poisson' (--family) in place of activity, or a baseline period."
        )
    elif family == "binomial":
        raise ValueError("Days of activity are counts. For 0/1 curves, leave out activity.")


def _fit_primary(primary: Primary, data: TrialData, activity: bool) -> TrialData:
    """Gives the data for the other analyses, to which a column of doses is no covariate."""
    curves = data.curves
    if activity and primary.grid is None:
        curves = scope.with_positions(data, estimation.day_grid(check_curves(None, curves))).curves
    elif data.measured is not None and isinstance(primary, SummaryTest):
        curves = data.measured
    with naming("The primary question"):
        primary.fit(curves, data.design)
    per = getattr(primary, "per", None)
    return (
        data if per in (None, "treatment") else replace(data, design=data.design.drop(columns=per))
    )


def _fit_activity(
    data: TrialData, test: PROLIFICTest, views: ActivityViews | None, profile: ActivityProfile
) -> tuple[ActivityProfile, tuple[Outcome, ...]]:
    if views is None:
        profile.set_output(transform="pandas")
        tested = profiles = profile.fit_transform(data.curves, data.design)
        threshold = float(np.nanmedian(check_curves(None, data.curves).values))
    else:
        tested = views.fit_transform(data.curves, data.design)
        profile, threshold = views.profile_.set_output(transform="pandas"), views.threshold_
        profiles = scope.by_channel(tested)[PROFILE]
    test.fit(tested, data.design)
    settings = _surface_settings(test)
    return profile, (estimation.estimate_activity(data, profiles, profile, threshold, **settings),)


def _surface_settings(test: PROLIFICTest) -> dict[str, Any]:
    return {"grid": getattr(test.fpca, "grid", None), "period_effects": test.model_.period_effects}


def _count(data: TrialData) -> tuple[pd.DataFrame, np.ndarray]:
    """The accounting, and which curves were used."""
    checked = check_data(data.curves, data.design)
    use = curve_use(checked)
    return count_curves(checked.trial, use.n_missing, use.used), use.used
