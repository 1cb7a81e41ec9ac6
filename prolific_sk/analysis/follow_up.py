"""The questions that follow the verdict: by how much, when, and did the effect carry over?"""

import contextlib
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from prolific_sk.analysis.choices import AnalysisOptions
from prolific_sk.analysis.main_tests import MainTests, Scopes
from prolific_sk.analysis.scope import active_epochs
from prolific_sk.analysis.smooth_fits import emit_by_channel
from prolific_sk.carryover.carryover_estimator import CarryoverTest
from prolific_sk.carryover.washouts import why_untestable
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.curves import Curves
from prolific_sk.data.design_builder import derive_carryover
from prolific_sk.data.grid import Grid
from prolific_sk.data.sequences import UNKNOWN
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.ordinary_estimates import (
    EffectEstimates,
    baseline_imbalance,
    estimate_effects,
)
from prolific_sk.endpoints.pointwise.bins import Edges
from prolific_sk.endpoints.pointwise.pointwise_estimator import PointwiseTest
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.io.trial_data import TrialData
from prolific_sk.notes import collect, emit, tell
from prolific_sk.plotting.arm_means import arm_means
from prolific_sk.report.findings import ActivityDays, Findings, OutcomeFindings
from prolific_sk.report.names import Names
from prolific_sk.results import Result

_POINTS_A_DAY = 48


def follow_up(
    tests: MainTests,
    scopes: Scopes,
    given: TrialData,
    options: AnalysisOptions,
    tested: CheckedData | None,
) -> Findings:
    """``tested`` is what the test of the curves was fitted to, if that is still at hand."""
    trial = scopes.curves.shared.analysed[1]
    names = _names(given, trial)
    carryover, why_not = _test_carryover(tests, scopes.curves.shared, given)
    if carryover is not None and trial.carryover is None:
        scopes = _with_carryover(scopes)
    outcomes, said = [], []
    for channel in scopes.curves.shared.channels:
        with collect(silent=True) as notes:
            outcomes.append(_outcome(channel, tests, scopes, options, carryover))
        said.append((channel, notes))
    emit_by_channel(said)
    unlisted = tuple(name for name in given.unlisted_covariates if name in trial.covariates)
    unadjusted = None
    if unlisted and tested is not None:
        unadjusted = tests.leading_result_without(unlisted, scopes, tested)
    return Findings(
        names=names,
        test=tests.test.result_,
        primary=tests.primary.result_ if tests.primary else None,
        outcomes=tuple(outcomes),
        carryover=carryover,
        no_carryover_test=why_not,
        sequence_counts=_sequence_counts(trial, names),
        covariates=tuple(map(str, trial.covariates)),
        unlisted=unlisted,
        unadjusted=unadjusted,
        permuted=tests.test.null == "randomization",
        ordered=trial.ordered,
        randomised=trial.randomised,
        n_periods=len(trial.periods),
        interpolated=scopes.whole.interpolated,
        window=options.window if tests.profile is None else None,
        days=_activity_days(tests, scopes),
        seed=tests.test.seed_,
    )


def _with_carryover(scopes: Scopes) -> Scopes:
    """The test derives the carryover of a design without that column, so the estimates do too."""
    data = scopes.estimated.shared
    try:
        with collect(silent=True):
            follows = derive_carryover(
                data.trial, data.design.get("period", pd.Series(data.trial.periods))
            )
    except ValueError:  # subjects who were left out may have no evident sequence
        return scopes
    return replace(
        scopes,
        primary=scopes.primary.with_carryover(follows),
        estimated=scopes.estimated.with_carryover(follows),
    )


def _outcome(
    channel: Hashable,
    tests: MainTests,
    scopes: Scopes,
    options: AnalysisOptions,
    carryover: Result | None,
) -> OutcomeFindings:
    shared, measured = scopes.estimated.shared, scopes.estimated.measured.channel(channel)
    is_activity = tests.profile is not None
    family, level = "poisson" if is_activity else options.family, 1 - tests.test.alpha
    summary, active = tests.summary, None
    if summary and (len(shared.channels) == 1 or str(summary.channel) == str(channel)):
        estimates = _estimate(scopes.primary.measured.channel(channel), "gaussian", level, summary)
    else:
        estimates = _estimate(measured, family, level)
        if is_activity:
            active = _estimate(active_epochs(shared, tests.threshold(shared)), "binomial", level)
    if options.baseline is not None:
        name = "baseline" if channel is None else f"baseline[{channel}]"
        emit(*filter(None, [baseline_imbalance(measured, name)]))

    data, grid = shared.channel(channel), shared.channels[channel].grid()
    found_carryover = carryover is not None and carryover.reject
    pointwise = partial(_test_time, data, tests.test, family, found_carryover)
    whole = (shared if is_activity else scopes.whole.shared).channels[channel]
    pooled = max(len(grid) // _POINTS_A_DAY, 1) if is_activity else 1
    used, trial = scopes.curves.shared.analysed
    return OutcomeFindings(
        channel=channel,
        whole=whole.grid(),
        grid=grid,
        means=arm_means(whole.take(used), trial, whole.grid(), pooled),
        pooled=pooled,
        unmeasured=_unmeasured(shared.channels[channel]),
        estimates=estimates,
        active=active,
        by_position=pointwise("position", options.bins) if len(grid) > 1 else None,
        by_day=pointwise("day", "auto") if trial.varies_with_day else None,
    )


def _unmeasured(curves: Curves) -> np.ndarray:
    if curves.n_missing.all():
        return np.isnan(curves.values).all(axis=0)
    return np.zeros(curves.values.shape[1], dtype=bool)


def _estimate(
    data: CheckedData, family: str, level: float, summary: SummaryTest | None = None
) -> EffectEstimates | None:
    try:
        return estimate_effects(data, family=family, summary=summary, level=level)
    except ValueError as error:
        tell("no-estimate", f"The size of the effect was not estimated. {error}")
        return None


def _test_time(
    data: CheckedData,
    test: PROLIFICTest,
    family: str,
    carryover: bool,
    along: str,
    bins: str | Edges,
) -> Result | None:
    """Its notes stay in its result, and are shown with its figure."""
    pointwise = PointwiseTest(
        along,
        bins=bins,
        family=family,
        alpha=test.alpha,
        n_resamples=test.n_resamples,
        carryover=carryover,
        n_jobs=test.n_jobs,
        random_state=test.seed_,
    )
    try:
        with collect(silent=True):
            return pointwise.fit(data).result_
    except ValueError as error:
        if not isinstance(bins, str):  # the user's own bins must be corrected, not passed over
            raise
        tell("no-time-test", f"The effect by {along} was not tested. {error}")
        return None


def _test_carryover(
    tests: MainTests, data: CheckedData, given: TrialData
) -> tuple[Result | None, str]:
    """The result, or the reason that there is none."""
    if not data.trial.ordered:
        state = "not recorded" if data.trial.randomised else "ignored"
        return None, f"the order of the arms was {state}"
    if given.options.get("carryover") is False:
        return None, "it was assumed absent"
    if why_untestable(data) is not None:
        return None, "this design cannot separate it from treatment and period"
    main, step = tests.test, tests.views or tests.profile
    test = clone(main).set_params(verbose=0) if main.null == "randomization" else PROLIFICTest()
    if len(data.trial.arms) > 2:
        test.set_params(compare="overall", doses=None)
    carryover = CarryoverTest(
        test if step is None else make_pipeline(clone(step), test),
        alpha=main.alpha_carryover if 0 < main.alpha_carryover < 0.5 else CarryoverTest().alpha,
        n_resamples=main.n_resamples,
        n_jobs=main.n_jobs,
        random_state=main.seed_,
    )
    try:
        with collect(silent=True):
            return carryover.fit(data).result_, ""
    except ValueError as error:
        tell("no-carryover-test", f"The test of carryover could not be run. {error}")
        return None, "the test could not be run (see the notes)"


def _activity_days(tests: MainTests, scopes: Scopes) -> ActivityDays | None:
    if (profile := tests.profile) is None:
        return None
    return ActivityDays(
        has_views=tests.views is not None,
        profile=Grid(profile.grid_, clock=True),
        log=profile.log,
        cumulative=profile.cumulative,
        threshold=tests.threshold(scopes.curves.shared),
    )


def _names(data: TrialData, trial: Trial) -> Names:
    chosen = {
        "treatment": data.options.get("columns", {}).get("treatment"),
        "outcome": data.options.get("channel"),
    }
    labels = {name: label for name, label in chosen.items() if label} | data.labels
    return Names(labels, dict(zip(trial.arms, trial.given_names)))


def _sequence_counts(trial: Trial, names: Names) -> pd.DataFrame:
    """The subjects of each sequence, and how many of them were analysed in each period."""
    seen = trial.by_period(trial.arm)
    arms, sequence = np.unique(seen, axis=0, return_inverse=True)
    words = np.array([*map(names.arm, trial.arms), "not recorded"])
    counts = pd.DataFrame({"subjects": np.ones(trial.n_subjects, dtype=int)})
    if trial.ordered:
        # Only a permutation test needs the sequences settled. Otherwise show them as recorded.
        with contextlib.suppress(ValueError):
            arms, sequence = trial.sequences.arm, trial.sequences.sequence
        periods = [f"period {p}" if str(p)[0].isdigit() else str(p) for p in trial.periods]
        counts = pd.concat([counts, pd.DataFrame(seen != UNKNOWN, columns=periods)], axis=1)
        index = pd.Index([" → ".join(words[row]) for row in arms], name="sequence")
    else:
        index = pd.Index([", ".join(words[row[row != UNKNOWN]]) for row in arms], name="arms")
    return counts.groupby(sequence.ravel()).sum().set_axis(index)
