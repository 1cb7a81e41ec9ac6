"""analyze: the primary question, the test of the curves and the estimates, with one seed."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from prolific_sk.analysis.choices import (
    Activity,
    AnalysisOptions,
    Primary,
    check_activity,
    check_family,
    choose_activity,
    choose_tests,
)
from prolific_sk.analysis.follow_up import follow_up
from prolific_sk.analysis.main_tests import MainTests
from prolific_sk.analysis.record import Analysis
from prolific_sk.analysis.scope import check_scope
from prolific_sk.analysis.smooth_fits import fit_surfaces
from prolific_sk.analysis.software import software_versions
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.accounting import count_curves, curve_use
from prolific_sk.data.curves import CurveInput
from prolific_sk.data.windows import Window
from prolific_sk.endpoints.pointwise.bins import Edges
from prolific_sk.formatting import listing
from prolific_sk.io.trial_data import TrialData
from prolific_sk.notes import collect
from prolific_sk.report.names import LABELS, Label


def analyze(
    curves: CurveInput | TrialData,
    design: pd.DataFrame | None = None,
    *,
    activity: Activity = False,
    test: PROLIFICTest | None = None,
    primary: Primary | None = None,
    baseline: Window = None,
    window: Window = None,
    family: str = "gaussian",
    bins: str | Edges = "auto",
    n_grid_knots: int | str = "auto",
    ignore_order: bool = False,
    labels: Mapping[str, Label] | None = None,
    random_state: int | None = None,
) -> Analysis:
    """Ask whether the treatment had an effect, how large, when, and whether it carried over.

    Parameters
    ----------
    curves : array, DataFrame or TrialData
        With or without channels.
    design : DataFrame, optional
        Not needed with what ``read_trial`` gives.
    activity : bool, ActivityViews or ActivityProfile, default=False
        The curves are days of counts. True tests their ``ActivityViews``, or their profile alone
        if the test is no permutation test. Effects are then given as ratios.
    test : PROLIFICTest or AdaptedZCTest, optional
        The test of the whole curves, with its ``compare`` and ``doses``. By default
        ``PROLIFICTest()``. A copy is fitted. Its ``alpha``, ``alpha_carryover`` and
        ``n_resamples`` also apply to the tests of time and carryover.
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
        For counts or 0/1 curves without ``activity``: give ratios or odds ratios.
    bins : "auto" or list of edges, default="auto"
        The parts of the curve that ``PointwiseTest`` tests.
    n_grid_knots : int or "auto", default="auto"
        The size of the smooth fit's basis, as for ``FunctionalCrossoverModel``.
    ignore_order : bool, default=False
        Analyse a trial in which every subject had the same order. Treatment cannot then be
        separated from time, and no p-value is exact.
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
    >>> analysis.tables["estimates"]["model"].tolist()
    ['ordinary', 'with carryover']
    >>> analysis.to_html()[:15]
    '<!DOCTYPE html>'
    """
    given = _named(curves if isinstance(curves, TrialData) else TrialData(curves, design), labels)
    options = AnalysisOptions(baseline, window, family, bins, n_grid_knots, ignore_order)
    test, primary = choose_tests(test, primary, random_state, window)
    tests = MainTests(test, primary, *choose_activity(activity, test, window))
    with collect() as notes:
        whole = check_scope(given, tests.grid, ignore_order)
        if tests.profile is None:
            check_family(whole.measured, family)
        else:
            check_activity(whole.shared, options)
        if tests.grid is not None and (baseline is not None or window is not None):
            test.set_params(fpca__grid=None)  # it no longer has one position for each column
        scopes = tests.scopes(whole, options)
        tests, tested = tests.fit(scopes)
        with collect() as smooth_notes:
            outcomes = fit_surfaces(tests, scopes, tested, options)
        given = replace(given, design=whole.shared.design)
        findings = follow_up(tests, scopes, given, options, tested)
        use = curve_use(scopes.curves.shared)

    plain = outcomes[0].plain if outcomes[0].channel is None else None
    return Analysis(
        test=test,
        model=plain.model if plain else None,
        profile=tests.profile,
        accounting=count_curves(whole.shared.trial, use.n_missing, use.used),
        notes=[*given.notes, *(note for note in notes if note not in test.notes_)],
        data=given,
        outcomes=outcomes,
        views=tests.views,
        primary=primary,
        options=options.changed(),
        used=use.used,
        results=replace(findings, smooth_notes=tuple(smooth_notes)),
        software=software_versions(),
    )


def _named(data: TrialData, labels: Mapping[str, Label] | None) -> TrialData:
    if unknown := [name for name in labels or () if name not in LABELS]:
        raise ValueError(f"labels has {listing(unknown)}; it can name {listing(LABELS)}.")
    return replace(data, labels=data.labels | dict(labels or {}), notes=list(data.notes))
