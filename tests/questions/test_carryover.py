"""CarryoverTest: exact on washouts, approximate without them, and refused where it cannot work."""

import itertools
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks

from prolific_sk import (
    ActivityProfile,
    ActivityViews,
    AdaptedZCTest,
    CarryoverTest,
    CurveEquivalenceTest,
    MarginalFPCA,
    PointwiseTest,
    PROLIFICTest,
    SummaryTest,
    adjust_for_baseline,
    detectable_effect,
    estimate_power,
    make_activity_trial,
    make_crossover,
    required_subjects,
)
from prolific_sk._notes import code_of
from prolific_sk._questions.carryover import why_untestable
from prolific_sk._trial.checked import check_data
from prolific_sk._trial.sequences import parse_sequences

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PAPER = ["A-B-", "B-A-"]
WILLIAMS = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
WILLIAMS_WASHED = ["-".join(sequence) + "-" for sequence in WILLIAMS]
EXTRA_PERIOD = ["ABB", "BAA"]


def design_of(sequences, sequence, n_days=2):
    planned = parse_sequences(sequences)
    subject, period, day = np.indices((len(sequence), planned.n_periods, n_days)).reshape(3, -1)
    group = np.asarray(sequence)[subject]
    columns = {"subject": subject, "period": period + 1, "day": day + 1, "sequence": group}
    return pd.DataFrame(columns | planned.columns(group, period))


def simulate(sequences, n_subjects, treatment=0.0, carryover=0.0, seed=0, n_days=2, n_points=8):
    """Only A acts, and subjects respond to it unequally."""
    rng = np.random.default_rng(seed)
    design = design_of(sequences, np.arange(n_subjects) % len(sequences), n_days)
    arms = np.pad(parse_sequences(sequences).arm, ((0, 0), (1, 0)))
    now, before = (arms[design["sequence"], design["period"] - lag] == 1 for lag in (0, 1))
    level, response = rng.normal(0, 2, n_subjects), rng.gamma(4, 1 / 4, n_subjects)
    shift = level[design["subject"]] + treatment * response[design["subject"]] * now
    shift += carryover * before + 0.3 * design["period"].to_numpy()
    return shift[:, None] + rng.normal(size=(len(design), n_points)), design


def quick(test=None, **options):
    return CarryoverTest(test, **({"n_resamples": 199, "random_state": 0} | options))


def codes(test):
    return [code_of(note) for note in test.notes_]


def views():
    return make_pipeline(ActivityViews(), PROLIFICTest())


def hourly_counts(n_subjects, **options):
    counts, design = make_activity_trial(n_subjects, random_state=0, n_days=3, **options)
    return counts.reshape(len(counts), 48, 30).sum(axis=2), design


def linear_model_p_value(values, design):
    """The F test of carryover in lm(mean ~ subject + period + treatment + carryover)."""
    table = design.assign(value=values).groupby(["subject", "period"], as_index=False)
    table = table.agg(value=("value", "mean"), arm=("treatment", "first"))
    table["before"] = table.groupby("subject")["arm"].shift().astype(str)
    blocks = [pd.get_dummies(table[name]) for name in ("subject", "period", "arm", "before")]
    fits = [np.linalg.lstsq(np.hstack(blocks[:n]) * 1.0, table["value"], 1e-9) for n in (3, 4)]
    small, full = (
        np.sum((table["value"] - np.hstack(blocks[:n]) @ fit[0]) ** 2)
        for n, fit in zip((3, 4), fits)
    )
    n_terms, df = fits[1][2] - fits[0][2], len(table) - fits[1][2]
    return stats.f.sf((small - full) / n_terms / (full / df), n_terms, df)


@pytest.mark.parametrize("test", [None, SummaryTest(), views()], ids=["curves", "mean", "views"])
@pytest.mark.parametrize("sequences", [PAPER, ["-A-B", "-B-A"]], ids="/".join)
def test_exact_over_all_assignments_however_strong_the_treatment(test, sequences):
    rng = np.random.default_rng(0)
    untreated = rng.poisson(rng.gamma(2, 30, (6 * 4 * 2, 24))).astype(float)
    untreated[rng.random(untreated.shape) < 0.02] = np.nan
    response, p_values = np.repeat(rng.integers(2, 9, 6), 8), []
    for chosen in itertools.combinations(range(6), 3):
        design = design_of(sequences, np.isin(np.arange(6), chosen).astype(int))
        counts = untreated * np.where(design["treatment"], response, 1)[:, None]
        fitted = quick(test).fit(counts[:-2], design[:-2])  # the last subject leaves early
        assert fitted.exact_
        p_values.append(fitted.p_value_)
    # Every assignment is ranked among the same 20, so a p-value is the share at or below it.
    assert_allclose([np.mean(np.less_equal(p_values, p + 1e-12)) for p in p_values], p_values)
    assert min(p_values) <= 0.1


def test_exact_over_all_assignments_of_three_arms():
    sequences = ["A-B-C-", "B-C-A-", "C-A-B-"]
    untreated, p_values = np.random.default_rng(1).normal(size=(4 * 6 * 2, 5)), []
    for sequence in sorted(set(itertools.permutations([0, 0, 1, 2]))):
        design = design_of(sequences, sequence)
        curves = untreated + 50 * (design["treatment"] == "A").to_numpy()[:, None]
        p_values.append(quick(SummaryTest()).fit(curves, design).p_value_)
    assert_allclose([np.mean(np.less_equal(p_values, p + 1e-12)) for p in p_values], p_values)


def test_strata_are_kept():
    curves, design = simulate(PAPER, 8, treatment=5, carryover=3)
    stratified = quick().fit(curves, design.assign(stratum=design["subject"] // 4))
    assert "36 possible assignments" in stratified.methods()


@pytest.mark.parametrize(
    "test",
    [PROLIFICTest(), SummaryTest("peak", window=(0, 0.5)), AdaptedZCTest(), PointwiseTest()],
    ids=lambda test: type(test).__name__,
)
def test_it_is_the_given_test_on_the_washouts(test):
    curves, design = simulate(PAPER, 14, treatment=3, carryover=0.2, n_days=3)
    rows = design["period"].isin([2, 4])
    washouts = design[rows].assign(treatment=design["carryover"]).drop(columns="carryover")
    expected = clone(test).set_params(n_resamples=199, random_state=0).fit(curves[rows], washouts)
    fitted = quick(test).fit(curves, design)
    assert (fitted.p_value_, fitted.exact_) == (expected.result_.p_value, expected.exact_)
    assert fitted.washouts_ == [2, 4] and fitted.result_.n_curves == rows.sum()


def test_every_step_sees_the_washouts_alone():
    counts, design = hourly_counts(10, effect=0)
    rows = design["period"].isin([2, 4]).to_numpy()
    stronger = counts * np.where(rows, 1, 50)[:, None]
    fitted = quick(views()).fit(stronger, design)
    assert fitted.test_[0].threshold_ == ActivityViews().fit(counts[rows]).threshold_
    assert fitted.p_value_ == quick(views()).fit(counts, design).p_value_
    assert fitted.test_[-1].accounting_["curves_used"].sum() == rows.sum()

    scaled = quick(make_pipeline(StandardScaler(), PROLIFICTest())).fit(stronger, design)
    assert_allclose(scaled.test_[0].mean_, counts[rows].mean(axis=0))
    made_before = quick().fit(ActivityViews().fit_transform(counts), design)
    assert "views-from-all-periods" in codes(made_before)


def test_sparse_counts_are_pointed_to_their_views():
    design = design_of(PAPER, np.arange(8) % 2)
    counts = np.random.default_rng(0).poisson(0.3, (len(design), 48))
    assert "counts-without-views" in codes(quick().fit(counts, design))
    assert "counts-without-views" not in codes(quick(views()).fit(counts, design))


@pytest.mark.parametrize(
    ("sequences", "washouts"),
    [
        (PAPER, [2, 4]),
        (["-A-B-", "-B-A-"], [1, 3, 5]),
        (["A--B--", "B--A--"], [2, 3, 5, 6]),
        (["A-B", "B-A"], [2]),
        (["A-", "B-"], [2]),
        (WILLIAMS_WASHED, [2, 4, 6]),
        (["A-B-C", "B-C-A", "C-A-B"], [2, 4]),
        (WILLIAMS, []),
        (WILLIAMS[:3], []),
        (EXTRA_PERIOD, []),
        (["-AB", "-BA"], []),
        (["AB", "BA", "AA", "BB"], []),
    ],
    ids=lambda value: "/".join(map(str, value[:2])),
)
def test_each_design_gets_its_test_and_finds_carryover(sequences, washouts):
    curves, design = simulate(sequences, 24, treatment=3, carryover=6)
    assert why_untestable(design) is None
    for test in (None, SummaryTest()):
        fitted = quick(test).fit(curves, design)
        assert fitted.washouts_ == washouts and fitted.exact_ == bool(washouts)
        assert fitted.reject_ and fitted.decide() and fitted.result_.question == "carryover"
        assert ("approximate" in fitted.result_.conclusion) == (not washouts)
        assert ("carryover-between-subjects" in codes(fitted)) == (len(washouts) == 1)


@pytest.mark.parametrize(
    ("sequences", "drop", "reason"),
    [
        (["AB", "BA"], [], "As in AB/BA"),
        (["AB", "BA"], ["carryover"], "As in AB/BA"),
        (["AB", "BA"], ["period", "carryover", "sequence"], "order of the arms was not recorded"),
        (["A", "B"], [], "single period"),
        (["-A", "-B"], [], "no recorded period follows an active one"),
        (["A-B-"], [], "single sequence|same order|same treatment"),
    ],
)
def test_designs_without_a_test_are_refused_and_can_be_asked_first(sequences, drop, reason):
    curves, design = simulate(sequences, 8)
    design = design.drop(columns=drop)
    with pytest.raises(ValueError, match=reason) as refusal:
        quick().fit(curves, design)
    for data in (design, check_data(curves, design)):
        note = why_untestable(data)
        assert (note, note.code) == (str(refusal.value), "carryover-untestable")


def test_a_period_that_only_one_sequence_reached_is_no_washout():
    curves, design = simulate(["ABAB", "BABA"], 12)
    rows = (design["period"] < 4) | (design["sequence"] == 0)
    assert not quick().fit(curves[rows], design[rows]).exact_


@pytest.mark.parametrize("sequences", [PAPER, WILLIAMS], ids=["washouts", "model"])
def test_a_missing_carryover_column_is_derived(sequences):
    curves, design = simulate(sequences, 12, carryover=0.3)
    derived = quick().fit(curves, design.drop(columns="carryover"))
    assert derived.p_value_ == quick().fit(curves, design).p_value_
    assert "carryover-derived" in codes(derived)


@pytest.mark.parametrize("sequences", [PAPER, WILLIAMS], ids=["washouts", "model"])
def test_a_baseline_that_carries_over_hides_nothing(sequences):
    curves, design = simulate(sequences, 12, carryover=2, n_days=1)
    after, adjusted = adjust_for_baseline(curves, design, (0, 0.3))
    fitted = quick(SummaryTest()).fit(after, adjusted)
    assert fitted.p_value_ == quick(SummaryTest()).fit(after, design).p_value_ < 0.05
    assert "baseline-not-adjusted" in codes(fitted)
    before_the_trial = design.assign(baseline=np.sin(design["subject"]))
    assert "baseline-not-adjusted" not in codes(quick().fit(after, before_the_trial))


def test_too_few_assignments_are_not_read_as_no_carryover():
    curves, design = simulate(PAPER, 4, carryover=5)
    fitted = quick().fit(curves, design)
    assert not fitted.result_.can_reject and "alpha-unreachable" in codes(fitted)
    assert "no evidence" not in fitted.conclusion() and "crossover model" in fitted.conclusion()
    expected = linear_model_p_value(curves.mean(axis=1), design)
    assert fitted.result_.model.p_value == pytest.approx(expected)


@pytest.mark.parametrize("test", [None, SummaryTest()], ids=["curves", "mean"])
@pytest.mark.parametrize("sequences", [WILLIAMS, EXTRA_PERIOD], ids=["Williams", "ABB"])
def test_few_subjects_get_the_linear_models_f_test(test, sequences):
    curves, design = simulate(sequences, 6, treatment=1, carryover=0.4)
    fitted = quick(test).fit(curves[:-2], design[:-2])
    expected = linear_model_p_value(curves[:-2].mean(axis=1), design[:-2])
    assert fitted.p_value_ == pytest.approx(expected) and "F test" in fitted.methods()


def test_the_bootstrap_is_the_f_statistic_of_flipped_columns():
    curves, design = simulate(WILLIAMS, 8, treatment=2, carryover=0.5, n_days=1)
    before = design.groupby("subject")["treatment"].shift()
    others = (
        np.hstack([pd.get_dummies(design[n]) for n in ("subject", "period", "treatment")]) * 1.0
    )
    residual_maker = np.eye(len(design)) - others @ np.linalg.pinv(others)
    columns = residual_maker @ np.column_stack([before == "A", before == "C"])
    left = []
    for signs in itertools.product([1, -1], repeat=8):
        matrix = np.hstack([others, np.array(signs)[design["subject"], None] * columns])
        means = curves.mean(axis=1)
        left.append(np.sum((means - matrix @ np.linalg.lstsq(matrix, means, 1e-9)[0]) ** 2))
    expected = np.mean(np.less_equal(left, left[0] + 1e-9))
    assert quick(SummaryTest(), n_resamples=999).fit(curves, design).p_value_ == expected


@pytest.mark.parametrize("sequences", [WILLIAMS, EXTRA_PERIOD], ids=["Williams", "ABB"])
def test_a_strong_unequal_treatment_is_not_taken_for_carryover(sequences):
    trials = (simulate(sequences, 12, treatment=10, seed=seed) for seed in range(100))
    assert sum(quick(n_resamples=99).fit(*trial).reject_ for trial in trials) <= 19  # 3 SD


@given(st.integers(0, 999), st.floats(-50, 50), st.floats(0.01, 100))
def test_the_approximate_test_ignores_row_order_units_and_direct_effects(seed, shift, scale):
    curves, design = simulate(WILLIAMS, 9, carryover=0.3, seed=seed)
    rng = np.random.default_rng(seed)
    direct = rng.normal(0, 5, (3, 8))[design["treatment"].cat.codes]
    rows = rng.permutation(len(design))
    changed = quick().fit((scale * (curves + direct) + shift)[rows], design.iloc[rows])
    assert changed.p_value_ == quick().fit(curves, design).p_value_


@pytest.mark.parametrize("sequences", [PAPER, WILLIAMS], ids=["washouts", "model"])
def test_channels_gaps_windows_and_days(sequences):
    (moved, design), (quiet, _) = (simulate(sequences, 18, 2, c, n_days=3) for c in (3, 0))
    late = np.where((np.arange(8) >= 4) & (design[["day"]].to_numpy() == 1), moved, quiet)
    curves = np.stack([simulate(sequences, 18, seed=1, n_days=3)[0], late], axis=1)
    curves[np.random.default_rng(0).random(curves.shape) < 0.1] = np.nan
    curves[3], curves[6:9, 0] = np.nan, np.nan
    assert quick().fit(curves, design).reject_

    def p_value(values, **options):
        return quick(SummaryTest(**options)).fit(values, design).p_value_

    without = np.where(np.isnan(curves[:, 1]), np.nan, quiet)
    assert p_value(curves, channel=1, window=(0.5, 1), days=(1, 1)) <= 0.02
    for part in ({"window": (0, 0.5)}, {"days": (2, 3)}):
        assert p_value(curves, channel=1, **part) == p_value(without, **part)


@pytest.mark.parametrize("sequences", [PAPER, WILLIAMS], ids=["washouts", "model"])
@pytest.mark.parametrize(
    "test",
    [
        None,
        views(),
        make_pipeline(ActivityProfile(), PROLIFICTest()),
        make_pipeline(MarginalFPCA(), PROLIFICTest("passthrough")),
        make_pipeline(FunctionTransformer(np.log1p), SummaryTest()),
        make_pipeline(SummaryTest(log=True)),
    ],
    ids=["counts", "views", "profile", "scores", "logs", "one step"],
)
def test_pipelines_on_counts(sequences, test):
    rates, design = simulate(sequences, 18, treatment=4, carryover=3, n_points=48)
    counts = np.random.default_rng(0).poisson(5 * np.exp(rates / 5))
    assert quick(test).fit(counts, design).p_value_ <= 0.02


def test_the_method_can_be_chosen():
    single, square = simulate(["A-B", "B-A"], 16, carryover=0.8), simulate(WILLIAMS, 12)
    exact, model = (quick(method=method).fit(*single) for method in ("washouts", "model"))
    assert exact.exact_ and not model.exact_ and model.p_value_ < exact.p_value_
    with pytest.raises(ValueError, match="no exact test"):
        quick(method="washouts").fit(*square)
    with pytest.raises(ValueError, match="cannot test carryover within subjects"):
        quick(method="model").fit(*simulate(["A-", "B-"], 12))


@pytest.mark.parametrize("test", [SummaryTest(margin=1.5), CurveEquivalenceTest(1.5)], ids=str)
def test_a_margin_shows_that_carryover_is_small(test):
    absent, large = (quick(test).fit(*simulate(PAPER, 30, 5, size)) for size in (0, 3))
    assert absent.equivalent_ and absent.decide() and "is shown to be" in absent.conclusion()
    assert large.reject_ and not large.equivalent_ and not large.decide()
    with pytest.raises(ValueError, match="only on washout periods"):
        quick(test).fit(*simulate(WILLIAMS, 12))


@pytest.mark.parametrize("sequences", [PAPER, WILLIAMS], ids=["washouts", "model"])
def test_seeds_threads_pickles_and_checked_input(sequences):
    curves, design = simulate(sequences, 18, carryover=0.1)
    test = CarryoverTest(n_resamples=1999).fit(curves, design)
    stored = pickle.loads(pickle.dumps(test))
    assert stored.conclusion() == test.conclusion() and stored.methods() == test.methods()
    again = clone(test).set_params(random_state=test.seed_, n_jobs=2)
    assert again.fit(check_data(curves, design)).p_value_ == test.p_value_
    inner = CarryoverTest().set_params(test__n_resamples=1999, test__random_state=test.seed_)
    assert inner.fit(curves, design).p_value_ == test.p_value_
    assert not hasattr(inner.test, "notes_") and len(repr(test.result_)) < 100

    with pytest.raises(ValueError, match="As in AB/BA"):
        test.fit(*simulate(["AB", "BA"], 8))
    with pytest.raises(NotFittedError):
        test.conclusion()


@pytest.mark.parametrize(
    "params",
    [
        {"test": "curves"},
        {"test": PROLIFICTest},
        {"test": ActivityViews()},
        {"test": CarryoverTest()},
        {"test": SummaryTest("total")},
        {"alpha": 10},
        {"method": "exact"},
        {"n_resamples": 0},
    ],
    ids=str,
)
def test_bad_parameters(params):
    with pytest.raises(ValueError, match="must be"):
        CarryoverTest(**params).check_params()


def test_planning():
    pilot = make_crossover(30, random_state=0, n_days=2, n_points=6)
    options = {"n_resamples": 99, "random_state": 0, "n_jobs": 1}
    test = CarryoverTest(SummaryTest(grid=np.arange(6)))

    def late(position, day):
        return 5.0 * (position >= 3)

    power = partial(estimate_power, test, *pilot, 9, n_subjects=12, n_trials=10, **options)
    assert power(carryover_effect=late)["power"].item() == 1
    assert power(carryover_effect=late, sequences=EXTRA_PERIOD)["power"].item() == 1
    assert power()["power"].item() <= 0.4
    options |= {"carryover_effect": 0.1, "n_trials": 20}
    assert 6 <= required_subjects(test, *pilot, 9, **options).estimate < 200
    assert 0.1 < detectable_effect(test, *pilot, 9, n_subjects=12, **options).estimate < 10


class CheckedCarryover(CarryoverTest):
    """Lets checks that pass a plain target run, by putting a design in its place."""

    def fit(self, X, y):
        if y is None:
            return super().fit(X, y)
        n_curves = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))
        sequence = np.arange(n_curves // 2 + 1) % 2
        return super().fit(X, design_of(["A-", "B-"], sequence, n_days=1)[:n_curves])


@estimator_checks.parametrize_with_checks(
    [CheckedCarryover(n_resamples=19)],
    expected_failed_checks=lambda _: {
        "check_fit2d_1sample": "one curve is refused for its single period, not as '1 sample'"
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
