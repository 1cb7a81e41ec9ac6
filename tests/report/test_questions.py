"""Baselines, SummaryTest and CurveEquivalenceTest."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from prolific_sk import (
    ActivityProfile,
    AssumptionWarning,
    CurveEquivalenceTest,
    DataWarning,
    EquivalenceDisplay,
    PROLIFICTest,
    SummaryDisplay,
    SummaryTest,
    adjust_for_baseline,
    make_activity_trial,
    make_crossover,
)
from prolific_sk._trial.checked import join_channels
from tests.reference import trials
from tests.trials import DESIGNS, WILLIAMS_3, untidy_trial

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")
LM = pd.read_csv(Path(__file__).parents[1] / "reference" / "lm.csv", dtype={"arm": str})
FROM_R = {
    "arterial mean": (trials.arterial, None, SummaryTest()),
    "arterial area, baseline": (trials.arterial, (-30, -15), SummaryTest("area", window=(15, 120))),
    "dogs mean": (trials.dogs, None, SummaryTest(window=(1, None))),
    "dogs log peak, baseline": (
        trials.dogs,
        (-1, 0),
        SummaryTest("peak", window=(1, 12), log=True),
    ),
    "qt peak, baseline": (trials.qt, (-0.5, 0), SummaryTest("peak", margin=(None, 10))),
    "qt area": (trials.qt, None, SummaryTest("area", window=(0, 12))),
    "mavoglurant": (
        trials.mavoglurant,
        None,
        SummaryTest("area", log=True, per="treatment", margin=(0.8, 1.25)),
    ),
}


def small(sequences=("AB", "BA"), n_subjects=12, effect=0.0, **options):
    options = {"n_days": 1, "n_points": 6, "random_state": 0} | options
    return make_crossover(n_subjects, effect, sequences=sequences, **options)


@pytest.mark.parametrize("case", FROM_R)
def test_real_trials_agree_with_lm(case, public_data):
    read, baseline, test = FROM_R[case]
    data = read(public_data)
    test = clone(test).set_params(n_resamples=99, robust=False)
    test.fit(*(adjust_for_baseline(*data, baseline) if baseline else data))
    expected, columns = LM[LM["case"] == case], ["estimate", "lower", "upper", "model_p_value"]
    assert_allclose(test.contrasts_[columns], expected[columns], rtol=1e-7)
    assert test.model_p_value_ == pytest.approx(expected["overall"].iloc[0], rel=1e-7)
    if case == "mavoglurant":
        assert test.equivalent_ and test.n_subjects_ == 78 and "37.5" in test.conclusion()


def test_three_qt_drugs_fail(public_data):
    data = adjust_for_baseline(*trials.qt(public_data), (-0.5, 0))
    test = CurveEquivalenceTest((-np.inf, 10)).fit(*data)
    assert not test.contrasts_["equivalent"][:3].any() and not test.decide()
    assert test.contrasts_["position"][:3].tolist() == [2.5, 2, 7]


@pytest.mark.parametrize("name", [*DESIGNS, "no order", "untidy"])
def test_every_design_is_taken(name):
    if name == "untidy":
        curves, design = untidy_trial()
    else:
        options = {"n_subjects": 18, "n_days": 3, "n_points": 6} | DESIGNS.get(name, {})
        curves, design = make_crossover(random_state=0, **options)
    if name == "no order":
        design = design[["subject", "day", "treatment"]]
    active = design["treatment"].astype("category").cat.codes.to_numpy()
    curves = 0.01 * curves + active[:, None]
    for carryover in (False, True):
        test = SummaryTest(n_resamples=199, random_state=0, carryover=carryover).fit(curves, design)
        table = test.contrasts_
        assert_allclose(table["estimate"], 1 + np.arange(len(table)), atol=0.01)
        assert test.reject_ and test.exact_ and test.decide() and test.equivalent_ is None
    assert "permutation test" in test.conclusion() and "linear model" in test.methods()
    assert ("was not recorded" in test.conclusion()) == (name == "no order")
    for margin, verdict in [(len(table) + 0.2, True), (len(table) - 0.01, False)]:
        assert CurveEquivalenceTest(margin).fit(curves, design).equivalent_ is verdict


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_the_permutation_p_value_is_the_share_of_assignments_with_as_large_a_t(alternative):
    curves, design = small(n_subjects=8, effect=0.1)
    change = np.diff(curves.mean(axis=1).reshape(8, 2))[:, 0]
    later = design["treatment"][1::2].to_numpy() == 1
    expected = stats.permutation_test(
        (change[later], change[~later]),
        lambda a, b, axis: stats.ttest_ind(a, b, axis=axis).statistic,
        alternative=alternative,
    )
    test = SummaryTest(alternative=alternative).fit(curves, design)
    model = stats.ttest_ind(change[later] / 2, change[~later] / 2, alternative=alternative)
    assert test.p_value_ == pytest.approx(expected.pvalue)
    assert test.model_p_value_ == pytest.approx(model.pvalue)
    assert test.level_ == pytest.approx(0.95 if alternative == "two-sided" else 0.9)


@pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
@pytest.mark.parametrize("sequences", [WILLIAMS_3[:3], ["ABB", "BAB"]])
def test_over_all_assignments_the_level_holds(sequences):
    """With a covariate, unequal noise and a period that has no summary."""
    rng = np.random.default_rng(0)
    curves = rng.standard_cauchy((18, 3))
    curves[4, 1:] = np.nan
    subject, period = np.divmod(np.arange(18), 3)
    design = pd.DataFrame({"subject": subject, "period": period, "weight": rng.random(18)})
    p_values = []
    for order in set(itertools.permutations(sequences * (6 // len(sequences)))):
        arms = pd.Categorical(list("".join(order)), ordered=True)
        p_values.append(SummaryTest("area").fit(curves, design.assign(treatment=arms)).p_value_)
    assert all(np.mean(np.array(p_values) <= p + 1e-12) <= p + 1e-12 for p in p_values)
    assert min(p_values) <= 3 / len(p_values)  # turning the arms round gives the same F


def test_the_robust_interval_is_the_dense_sandwich():
    curves, design = small(WILLIAMS_3, 13, dropout=0.3)
    curves[0, 2] = np.nan
    design = design.drop(columns="carryover").assign(weight=np.sin(design.index))
    found = (
        CurveEquivalenceTest(1, covariates="weight")
        .fit(curves, design)
        .bounds_.query("position == 0.4")
        .iloc[0]
    )
    kept = design[1:].astype({"subject": str, "period": str})
    matrix = pd.get_dummies(kept[["treatment", "subject", "period", "weight"]], drop_first=True)
    column, matrix = list(matrix).index("treatment_A"), matrix.assign(one=1).to_numpy(float)
    weights, left = (
        np.linalg.pinv(matrix)[column],
        np.eye(len(kept)) - matrix @ np.linalg.pinv(matrix),
    )
    parts = []
    for rows in kept.groupby("subject").indices.values():
        lengths, axes = linalg.eigh(left[np.ix_(rows, rows)])
        root = axes / np.sqrt(np.where(lengths > 1e-9, lengths, np.inf)) @ axes.T
        parts.append(weights[rows] @ root @ left[rows])
    gram = np.array(parts) @ np.array(parts).T
    expected = [weights @ curves[1:, 2], np.linalg.norm(np.array(parts) @ curves[1:, 2])]
    assert_allclose(found[["estimate", "standard_error"]].astype(float), expected)
    assert found["degrees_of_freedom"] == pytest.approx(np.trace(gram) ** 2 / np.sum(gram**2))


def test_several_periods_on_one_arm_count_as_one_subject():
    curves, design = small(["AAA", "BBB"])
    means = pd.Series(curves.mean(axis=1)).groupby([design["treatment"], design["subject"]]).mean()
    expected = stats.ttest_ind(means[1], means[0]).confidence_interval()
    assert_allclose(SummaryTest(n_resamples=99).fit(curves, design).interval_, expected)


@given(st.integers(0, 1000))
def test_summaries_on_an_uneven_grid_are_the_plain_ones(seed):
    rng = np.random.default_rng(seed)
    curves, design = small(n_points=9)
    curves[rng.choice(len(curves), 5, replace=False), range(2, 7)] = np.nan  # sporadic losses
    grid = np.cumsum(rng.uniform(0.1, 2, 9))
    order = rng.permutation(len(design))
    for name, function in [
        ("mean", lambda x, y: np.diff(x) @ (y[1:] + y[:-1]) / 2 / np.ptp(x)),
        ("peak", lambda x, y: y.max()),
        ("area", lambda x, y: np.diff(x) @ (y[1:] + y[:-1]) / 2 if len(x) > 1 else np.nan),
    ]:
        options = {"grid": grid, "window": grid[[1, 7]], "n_resamples": 99, "random_state": 0}
        built_in = SummaryTest(name, **options).fit(curves, design)
        own = SummaryTest(function, **options).fit(curves[order], design.iloc[order])
        pd.testing.assert_frame_equal(built_in.summaries_, own.summaries_)
        pd.testing.assert_frame_equal(built_in.contrasts_, own.contrasts_)


def test_what_is_short_or_left_out_is_said():
    curves, design = small(n_days=2)
    curves[0, 3:], curves[5, 1:] = np.nan, np.nan
    with pytest.warns(DataWarning):
        text = SummaryTest("area", window=(0, 3), n_resamples=99).fit(curves, design).conclusion()
    for words in ("beyond the curves", "values the gaps in 2 of 48 curves"):
        assert words in text
    late = SummaryTest(days=(1, 1), n_resamples=99).fit(curves, design)
    assert_allclose(late.summaries_["value"], np.delete(curves[1::2].mean(axis=1), 2))
    assert "Left out 1 period with under half" in late.conclusion()
    with pytest.warns(AssumptionWarning, match="only 6 possible"):
        assert SummaryTest().fit(*small(n_subjects=4)).conclusion().startswith("No p-value can")


@pytest.mark.parametrize(
    ("options", "ends"),
    [
        ({"margin": 2}, (-2, 2)),
        ({"margin": 1.25, "log": True}, (0.8, 1.25)),
        ({"margin": -2, "alternative": "greater"}, (-2, np.inf)),
        ({"margin": 2, "alternative": "greater"}, (-2, np.inf)),
        ({"margin": 0.8, "alternative": "less", "log": True}, (0, 1.25)),
        ({"margin": (-np.inf, 1.1), "log": True}, (0, 1.1)),
        ({"margin": (0.05, None)}, (0.05, np.inf)),
    ],
)
def test_a_margin_is_met_when_the_interval_lies_inside_it(options, ends):
    curves, design = small()
    for shift in (-3, -0.1, 0, 0.3, 3):
        shifted = curves + shift * design[["treatment"]].to_numpy()
        test = SummaryTest(n_resamples=99, **options)
        test.fit(np.exp(shifted) if test.log else shifted, design)
        assert (test.result_.margin.lower, test.result_.margin.upper) == ends
        inside = ends[0] < test.interval_[0] and test.interval_[1] < ends[1]
        assert test.equivalent_ == test.decide() == inside == ("not shown" not in test.conclusion())


def test_a_margin_that_rests_on_one_variance_is_doubted():
    curves, design = small(WILLIAMS_3, 18)
    curves[design["treatment"] != "A"] *= 0.01
    table = (
        SummaryTest(margin=9, robust=False, n_resamples=99).fit(curves, design).contrasts_.loc["A"]
    )
    margin = (None, table[["upper", "robust_upper"]].mean())
    with pytest.warns(AssumptionWarning, match="the margin is met by the ordinary"):
        ordinary = SummaryTest(margin=margin, robust=False, n_resamples=99).fit(curves, design)
    assert ordinary.contrasts_.loc["A", "equivalent"]
    robust = SummaryTest(margin=margin, n_resamples=99).fit(curves, design)
    assert not robust.equivalent_ and robust.interval_["upper"]["A"] == table["robust_upper"]
    for test in (ordinary, robust):
        verdicts = test.result_.table.loc["A", ["ordinary_equivalent", "robust_equivalent"]]
        assert verdicts.tolist() == [True, False] and not test.result_.values["robust_equivalent"]
        for words in ("is inside the margin", "is not inside the margin", "regulatory verdict"):
            assert words in test.result_.conclusion


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"summary": "median"}, "summary must be one of"),
        ({"summary": lambda x, y: y}, "one number for a curve"),
        ({"margin": (1, -1)}, "a lower and a higher end"),
        ({"margin": (-0.2, 0.2), "log": True}, "they are ratios"),
        ({"margin": (None, None)}, "a finite end"),
        ({"window": 3}, "window must be"),
        ({"window": (5, 9)}, "holds no point"),
        ({"days": (4, 5)}, "No curve lies in"),
        ({"log": True}, r"positive summaries, but the mean is -.* for subject \d"),
        ({"per": "treatment"}, "arms that are doses"),
        ({"per": "dose"}, "not in the design"),
        ({"channel": "knee"}, "only one outcome"),
        ({"summary": "area", "window": (0, 0)}, "two values"),
    ],
)
def test_bad_questions_are_refused(options, message):
    test = SummaryTest(n_resamples=99).fit(*small(n_days=2))
    with pytest.raises(ValueError, match=message):
        test.set_params(**options).fit(*small(n_days=2))
    with pytest.raises(NotFittedError):
        test.decide()


def test_per_divides_by_a_column_that_is_then_no_covariate():
    curves, design = small()
    dose = 10.0 * (1 + design["treatment"])
    expected = SummaryTest(log=True, random_state=0).fit(np.exp(curves), design).contrasts_
    found = SummaryTest(log=True, per="dose", random_state=0)
    found.fit(np.exp(curves) * dose.to_numpy()[:, None], design.assign(dose=dose))
    pd.testing.assert_frame_equal(found.contrasts_, expected)


def test_a_narrow_peak_and_an_unmeasured_position_both_fail():
    curves, design = small(n_points=50)
    curves, treated = 0.05 * curves, design["treatment"] == 1
    assert CurveEquivalenceTest(1).fit(curves, design).equivalent_
    peaked = curves + np.outer(treated, np.arange(50) == 49)
    row = CurveEquivalenceTest(1).fit(peaked, design).contrasts_.iloc[0]
    assert not row["equivalent"] and (row["position"], row["n_outside"]) == (1, 1)
    assert CurveEquivalenceTest((-1, np.inf)).fit(peaked, design).equivalent_
    curves[treated, 49] = np.nan
    with pytest.warns(DataWarning, match="Too few subjects were measured at 1 "):
        test = CurveEquivalenceTest(1).fit(curves, design)
    assert not test.equivalent_ and test.contrasts_["n_unmeasured"].item() == 1
    assert "not shown" in EquivalenceDisplay.from_estimator(test).axes_[0].get_title()
    assert CurveEquivalenceTest(1, window=(0, 0.99)).fit(curves, design).equivalent_
    with pytest.raises(ValueError, match="beyond the curves"):
        CurveEquivalenceTest(1, window=(0, 2)).fit(curves, design)


def test_a_change_from_baseline_may_start_at_zero():
    curves, design = small()
    test = CurveEquivalenceTest(9).fit(curves - curves[:, :1], design)
    assert test.equivalent_ and test.bounds_.loc[0, ["lower", "upper"]].tolist() == [0, 0]


@pytest.mark.parametrize("test", [SummaryTest(log=True), CurveEquivalenceTest(1)], ids=str)
def test_they_are_estimators(test):
    for check in ("no_attributes_set_in_init", "get_params_invariance", "set_params"):
        getattr(estimator_checks, f"check_{check}")(type(test).__name__, test)
    test = clone(test).set_params(window=("08:00", "20:00"), random_state=3, n_jobs=1, verbose=0)
    pipeline = make_pipeline(ActivityProfile(), test).set_output(transform="pandas")
    pipeline.fit(*make_activity_trial(10, n_days=2, random_state=0))
    loaded = pickle.loads(pickle.dumps(test.set_params(alpha=0.3)))
    assert loaded.conclusion() == test.conclusion() and "from 08:00 to 20:00" in test.conclusion()
    assert (loaded.seed_, loaded.n_subjects_) == (3, 10) and loaded.level_ > 0.8
    kind = SummaryDisplay if isinstance(test, SummaryTest) else EquivalenceDisplay
    display = kind.from_estimator(pipeline, outcome="$steps$")
    display.figure_.canvas.draw()
    assert r"\$steps\$" in display.axes_[0].get_ylabel()


def test_baselines_leave_the_curves_and_enter_the_design():
    curves, design = small(n_days=2)
    frame = pd.DataFrame(curves, columns=["07:00", "07:30", "08:00", "09:00", "12:00", "01:00"])
    frame.iloc[0, :2] = frame.iloc[4, 0] = np.nan
    with pytest.warns(DataWarning, match=r"1 of 24 periods have no baseline \(subjects 1\)"):
        after, adjusted = adjust_for_baseline(frame, design, ("06:00", "07:30"))
    assert after.equals(frame.iloc[:, 2:]) and "baseline" not in design
    expected = frame.iloc[::2, :2].mean(axis=1).to_numpy().reshape(12, 2).copy()
    expected[0, 0] = expected[0, 1]
    assert_allclose(adjusted["baseline"], expected.repeat(2))
    assert_allclose(adjusted["mean_baseline"], expected.mean(axis=1).repeat(4))
    for window, message in [(("07:00", "01:00"), "leaves nothing"), ((None, "08:00"), "already")]:
        with pytest.raises(ValueError, match=message):
            adjust_for_baseline(frame, adjusted, window)
    parallel = adjust_for_baseline(*small(["A", "B"]), (0, 0))
    assert parallel[0].shape == (12, 5) and parallel[1].columns[-1] == "baseline"


def test_each_channel_has_its_own_baseline():
    curves, design = small(n_points=9)
    channels = {"hip": pd.DataFrame(curves), "knee": pd.DataFrame(curves[::-1] ** 2)}
    after, adjusted = adjust_for_baseline(join_channels(channels), design, (0, 1))
    alone = adjust_for_baseline(channels["knee"], design, (0, 1))
    assert after["knee"].equals(alone[0]) and "mean_baseline[hip]" in adjusted
    found = SummaryTest(channel="knee", random_state=0).fit(after, adjusted).contrasts_
    assert found.equals(SummaryTest(random_state=0).fit(*alone).contrasts_)
    assert 0 < PROLIFICTest(n_resamples=99).fit(after, adjusted).global_p_value_ <= 1
    with pytest.raises(ValueError, match="'hip', 'knee'. Name one"):
        CurveEquivalenceTest(1).fit(after, adjusted)
    stacked = np.stack([curves, curves], axis=1)
    after = adjust_for_baseline(stacked, design, (0, 0.2))[0]
    assert_array_equal(after, stacked[:, :, 2:].reshape(len(stacked), -1))
    assert_allclose(after[0].columns, np.linspace(0, 1, stacked.shape[2])[2:])


def test_one_early_subject_leaves_the_others_their_baselines():
    curves, design = make_crossover(8, random_state=0, sequences=["AB", "BA"], n_days=3, n_points=6)
    first = design["day"] == 0
    design["day"] = (2 * design["day"]).round() + (design["subject"] > 1)
    with pytest.warns(UserWarning, match="first day"):
        adjusted = adjust_for_baseline(curves, design, (0, 0))[1]
    assert_allclose(adjusted.loc[first, "baseline"], curves[first, 0])


def test_a_share_is_not_taken_for_a_margin_on_ratios():
    with pytest.raises(ValueError, match="0.2 to 5 times"):
        SummaryTest(log=True, margin=0.2).check_params()


def test_subjects_who_cannot_inform_the_estimate_are_named():
    curves, design = make_crossover(9, random_state=0, sequences=["AB", "BA"], n_days=1, n_points=6)
    keep = (design["subject"] < 8) | (design["period"] == 1)
    text = SummaryTest().fit(curves[keep], design[keep]).conclusion()
    assert "Only 7 subjects inform the estimate" in text and "(subjects 8, 9)" in text
