"""analyze: the primary question, the test of the curves and the estimates, with one seed."""

import platform
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version

import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.analysis import choices
from prolific_sk.analysis.asking import ask_all
from prolific_sk.analysis.record import Analysis
from prolific_sk.data.accounting import count_curves, curve_use
from prolific_sk.data.calendar import with_periods
from prolific_sk.data.curves import CurveInput
from prolific_sk.data.design_columns import COVARIATES, DESIGN_COLUMNS, check_names
from prolific_sk.data.frames import pair_as_pandas
from prolific_sk.data.named_columns import (
    Covariates,
    as_names,
    further_columns,
    named_by,
    unused_note,
    with_covariates,
)
from prolific_sk.data.windows import Window
from prolific_sk.endpoints.pointwise.bins import Edges
from prolific_sk.formatting import listing
from prolific_sk.io.trial_data import TrialData
from prolific_sk.notes import collect, emit, without_code
from prolific_sk.questions.scope import check_scope
from prolific_sk.questions.setup import AnalysisOptions, Primary, Setup
from prolific_sk.report.names import LABELS, Label
from prolific_sk.version import __version__


def analyze(
    curves: CurveInput | TrialData,
    design: pd.DataFrame | None = None,
    *,
    covariates: Covariates = None,
    activity: choices.Activity = False,
    test: BaseEstimator | None = None,
    primary: Primary | None = None,
    baseline: Window = None,
    window: Window = None,
    family: str = "gaussian",
    bins: str | Edges = "auto",
    n_grid_knots: int | str = "auto",
    ignore_order: bool = False,
    carryover: bool = False,
    robust: bool | str = "auto",
    subgroups: Sequence[Hashable] | None = None,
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
    covariates : list of column names, optional
        The columns to adjust for, beside any that were named to ``make_design``, ``read_trial``,
        ``test`` or ``primary``. No other column is used.
    activity : bool, ActivityViews or ActivityProfile, default=False
        The curves are days of counts. True tests their ``ActivityViews``, or their profile alone
        if the test is no permutation test. Effects are then given as ratios.
    test : PROLIFICTest, AdaptedZCTest, Pipeline, GridSearchCV or PermutationSearch, optional
        The test of the whole curves, with its ``compare`` and ``doses``. By default
        ``PROLIFICTest()``. A copy is fitted. Its ``alpha``, ``alpha_carryover`` and
        ``n_resamples`` also apply to the tests of time and carryover. A Pipeline that starts with
        ``ActivityViews`` or ``ActivityProfile`` sets ``activity``. Its other steps apply to this
        test and to that of carryover; the estimates are of the curves as they were measured.
    primary : SummaryTest, ContrastTest or CurveEquivalenceTest, optional
        The primary question; the test of the whole curves is then secondary. A copy is fitted
        to the values as measured, also with ``activity``. With one number a period, it is by
        default ``SummaryTest()``.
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
    carryover : bool, default=False
        Give the headline, the estimates, the tests of time and the smooth fit a term for carryover.
        Decide this in advance, and never from a test of carryover. With two arms, the test of the
        whole curves keeps the paper's two stages.
    robust : bool or "auto", default="auto"
        Whether confidence intervals allow subjects to respond unequally. "auto" does so unless two
        arms are each given once to each subject. False gives those of ``lm``.
    subgroups : list of column names, optional
        For each, a secondary ``SubgroupTest`` of the number that the leading estimate is of.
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
    subgroups = (subgroups,) if isinstance(subgroups, str) else tuple(subgroups or ())
    options = AnalysisOptions(
        baseline, window, family, bins, n_grid_knots, ignore_order, carryover, robust, subgroups
    )
    main, primary, composite = choices.choose_tests(test, primary, random_state)
    views, profile = choices.choose_activity(activity, main, window, composite)
    grid = getattr(main.fpca, "grid", None) if profile is None else None
    named = [*as_names(covariates), *named_by(test, "covariates"), *named_by(primary, "covariates")]
    notes = without_code(given.notes, "unlisted-covariates")
    with collect() as new_notes:
        design, set_aside, unused = _named_columns(given, primary, named, subgroups)
        emit(*([unused_note(unused)] if unused else []))
        whole = check_scope(given, design, grid, ignore_order)
        if profile is None:
            choices.check_family(whole.measured, family)
        else:
            choices.check_activity(whole.shared, options)
        if grid is not None and (baseline is not None or window is not None):
            main.set_params(fpca__grid=None)  # it no longer has one position for each column
        given = replace(given, design=given.design.copy())
        setup = Setup(given, options, main, primary, views, profile, whole, set_aside, composite)
        primary = primary or choices.question_of_one_number(setup)
        setup.primary = primary and choices.complete_primary(primary, setup)
        tested = setup.fit()
        use = curve_use(setup.curves.shared)
        accounting = count_curves(whole.shared.trial, use.n_missing, use.used)
        sections = ask_all(setup, accounting, notes, tested, unused)
    notes += [note for note in new_notes if note not in setup.test.notes_]
    return Analysis(
        test=setup.test,
        search=composite and composite.search,
        model=None,
        profile=setup.profile,
        accounting=accounting,
        notes=notes,
        data=given,
        views=setup.views,
        primary=primary,
        options=options.changed(),
        used=use.used,
        results=sections,
        software=_software_versions(),
    )


def _named_columns(
    data: TrialData,
    primary: Primary | None,
    covariates: list[Hashable],
    subgroups: Sequence[Hashable],
) -> tuple[pd.DataFrame, pd.DataFrame, tuple[str, ...]]:
    """The design with only the columns to use; those of factors and subgroups; and the unused."""
    if not isinstance(data.design, pd.DataFrame):
        return data.design, pd.DataFrame(), ()  # the check of the design will say what is wrong
    check_names(data.design.columns)
    design, factors = with_periods(data.design), named_by(primary, "factors")
    available = {**({} if data.other_columns is None else data.other_columns), **design}
    if absent := [name for name in (*covariates, *factors, *subgroups) if name not in available]:
        raise ValueError(
            f"There is no column {listing(absent)} with one value for each curve. The trial has "
            f"{listing(available, 30)}."
        )
    named = [*design.attrs.get(COVARIATES, ()), *covariates, *named_by(primary, "per")]
    kept = [n for n in available if n in named and n not in (*factors, *DESIGN_COLUMNS)]
    candidates = dict.fromkeys([*data.unused_columns, *further_columns(design)])
    design = design.drop(columns=further_columns(design))
    for name in kept:
        design[name] = available[name]
    set_aside = pd.DataFrame({name: available[name] for name in (*factors, *subgroups)})
    unused = tuple(str(n) for n in candidates if n not in design and n not in set_aside)
    return with_covariates(design, kept), set_aside, unused


def _software_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "scikit-learn", "pandas")}
    return {"prolific_sk": __version__, "python": platform.python_version()} | libraries


def _named(data: TrialData, labels: Mapping[str, Label] | None) -> TrialData:
    if unknown := [name for name in labels or () if name not in LABELS]:
        raise ValueError(f"labels has {listing(unknown)}; it can name {listing(LABELS)}.")
    curves, design = pair_as_pandas(data.curves, data.design)
    named = data.labels | dict(labels or {})
    return replace(data, curves=curves, design=design, labels=named, notes=list(data.notes))
