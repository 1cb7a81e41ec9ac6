"""analyze: the primary question, the test of the curves and the estimates, with one seed."""

import platform
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from prolific_sk._activity import ActivityProfile, ActivityViews
from prolific_sk._formatting import listing, option
from prolific_sk._io.readers import TrialData
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._method.search import PermutationSearch
from prolific_sk._notes import collect, emit, naming, without_code
from prolific_sk._output.sections import LABELS, Label
from prolific_sk._parallel import threads
from prolific_sk._parameters import SHARED_PARAMETERS, draw_seed
from prolific_sk._questions.bins import Edges
from prolific_sk._questions.contrasts import ContrastTest
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._report.analysis import Analysis, ask_all
from prolific_sk._report.setup import AnalysisOptions, Composite, Primary, Setup, check_scope
from prolific_sk._report.times import smooth_section
from prolific_sk._trial.checked import CheckedData, count_curves, curve_use
from prolific_sk._trial.columns import (
    COVARIATES,
    DESIGN_COLUMNS,
    Covariates,
    as_names,
    check_names,
    further_columns,
    named_by,
    pair_as_pandas,
    unused_note,
    with_covariates,
)
from prolific_sk._trial.curves import CurveInput
from prolific_sk._trial.grid import Window
from prolific_sk._trial.sequences import with_periods
from prolific_sk._version import __version__

# What ``analyze`` was asked to do, checked, with copies of the estimators that will do it.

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


def analyze(
    curves: CurveInput | TrialData,
    design: pd.DataFrame | None = None,
    *,
    covariates: Covariates = None,
    activity: Activity = False,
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
    by_subject: bool = False,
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
    by_subject : bool, default=False
        Add ``SubjectEffects`` for that number. The design must repeat an arm.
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
        baseline,
        window,
        family,
        bins,
        n_grid_knots,
        ignore_order,
        carryover,
        robust,
        subgroups,
        by_subject,
    )
    main, primary, composite = choose_tests(test, primary, random_state)
    views, profile = choose_activity(activity, main, window, composite)
    grid = getattr(main.fpca, "grid", None) if profile is None else None
    named = [*as_names(covariates), *named_by(test, "covariates"), *named_by(primary, "covariates")]
    notes = without_code(given.notes, "unlisted-covariates")
    with collect() as new_notes, threads(main.n_jobs):
        design, set_aside, unused = _named_columns(given, primary, named, subgroups)
        emit(*([unused_note(unused)] if unused else []))
        whole = check_scope(given, design, grid, ignore_order)
        if profile is None:
            check_family(whole.measured, family)
        else:
            check_activity(whole.shared, options)
        if grid is not None and (baseline is not None or window is not None):
            main.set_params(fpca__grid=None)  # it no longer has one position for each column
        given = replace(given, design=given.design.copy())
        setup = Setup(given, options, main, primary, views, profile, whole, set_aside, composite)
        primary = primary or question_of_one_number(setup)
        setup.primary = primary and complete_primary(primary, setup)
        tested = setup.fit()
        use = curve_use(setup.curves.shared)
        accounting = count_curves(whole.shared.trial, use.n_missing, use.used)
        shape = partial(smooth_section, setup, tested, notes=notes)
        sections = ask_all(setup, accounting, shape, unused)
    notes += [note for note in new_notes if note not in setup.test.notes_]
    return Analysis(
        test=setup.test,
        search=composite and composite.search,
        profile=setup.profile,
        accounting=accounting,
        notes=notes,
        data=given,
        views=setup.views,
        primary=primary,
        options=options.changed(),
        used=use.used,
        answers=sections,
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
