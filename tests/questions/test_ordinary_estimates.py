"""The ordinary crossover model's estimates, which lead every result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from prolific_sk import (
    FunctionalCrossoverModel,
    SummaryTest,
    adjust_for_baseline,
    make_activity_trial,
    make_crossover,
)
from prolific_sk._notes import collect, with_code
from prolific_sk._questions.estimates import baseline_imbalance, estimate_effects
from prolific_sk._questions.period_values import PeriodValues
from prolific_sk._trial.checked import check_data, join_channels
from tests.reference import small_count_case, trials
from tests.trials import DESIGNS, WILLIAMS_3

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")
REFERENCE = Path(__file__).parents[1] / "reference"
INTERVAL = ["estimate", "lower", "upper"]


def estimate(curves, design=None, family="gaussian", summary=None, **options):
    data = check_data(curves, design).observations(summary and summary.grid)
    if summary is None:
        return estimate_effects(PeriodValues.of_whole_curves(data, family), **options)
    values, level = summary.period_values(data)[1], summary.confidence_level()
    return estimate_effects(values, level, summary.robust)


def small(sequences=("AB", "BA"), n_subjects=12, **options):
    options = {"n_days": 1, "n_points": 6, "random_state": 0} | options
    return make_crossover(n_subjects, sequences=sequences, **options)


def with_washouts(n_subjects=8):
    return make_crossover(n_subjects, n_days=2, n_points=6, random_state=0)


@pytest.mark.parametrize("case", ["hens", "acne", "arterial", "potassium"])
def test_public_trials_agree_with_lm(case, public_data):
    data = check_data(*getattr(trials, case)(public_data))
    if case == "acne":
        data = data.with_trial(data.trial.without_order())
    estimates = estimate(data, robust=False)
    expected = pd.read_csv(REFERENCE / "estimates.csv").query("case == @case")
    expected, columns = expected.set_index(["model", "arm"]), [*INTERVAL, "p_value", "df"]
    table = estimates.table.set_index(["model", "arm"]).loc[expected.index]
    assert_allclose(table[columns], expected[columns], rtol=1e-7)
    assert estimates.p_value == pytest.approx(expected["overall"].iloc[0], rel=1e-7)
    assert estimates.summary == ("mean" if case in ("hens", "acne") else "time-weighted mean")


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_ratios_agree_with_glm(family):
    curves, design = small_count_case()
    values = curves if family == "poisson" else curves > 0
    estimates = estimate(values, design, family=family, robust=False)
    expected = pd.read_csv(REFERENCE / "glm.csv").query("case == @family")
    assert_allclose(estimates.table[INTERVAL], expected[INTERVAL], rtol=1e-6)
    assert estimates.p_value == pytest.approx(expected["overall"].iloc[0], rel=1e-6)
    assert estimates.scale == ("ratio" if family == "poisson" else "odds ratio")
    assert (np.sign(estimates.differences.values) == np.sign(expected[INTERVAL].values - 1)).all()


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_gives_summary_tests_estimates(name):
    options = {"n_subjects": 18, "n_days": 2, "n_points": 6} | DESIGNS[name]
    curves, design = make_crossover(random_state=0, **options)
    test = SummaryTest("area", log=True, margin=1.25, n_resamples=9).fit(np.exp(curves), design)
    estimates = estimate(np.exp(curves), design, summary=test)
    ordinary = estimates.table.query("model == 'ordinary'")
    assert_allclose(ordinary[INTERVAL], test.contrasts_[INTERVAL])
    assert (estimates.level, estimates.scale) == (test.level_, "ratio")
    assert estimates.p_value == pytest.approx(test.model_p_value_)

    active = design["treatment"].astype("category").cat.codes.to_numpy()[:, None]
    noise = np.random.default_rng(0).normal(0, 0.01, curves.shape)
    for family, values, step in [
        ("gaussian", noise + active, 1),
        ("poisson", (1 + noise) * (1 + active), 2),
    ]:
        table = estimate(values, design, family=family).table.query("model == 'ordinary'")
        assert_allclose(table["estimate"], step + np.arange(len(table)), rtol=0.02)
        assert_allclose(table["control_mean"], step - 1, atol=0.02)


def test_with_washouts_the_interval_is_that_of_the_subjects_contrasts():
    curves, design = with_washouts()
    means = pd.Series(curves.mean(axis=1)).groupby([design["subject"], design["period"]]).mean()
    means, first = (
        means.unstack(),
        design.query("period == 1").groupby("subject")["treatment"].max(),
    )
    estimates = estimate(curves, design)
    for table, change in [
        (estimates.table, means[1] - means[3]),
        (estimates.carryover, means[2] - means[4]),
    ]:
        expected = stats.ttest_ind(change[first == 1] / 2, change[first == 0] / 2)
        assert_allclose(table.loc[0, ["lower", "upper"]].tolist(), expected.confidence_interval())
    assert estimates.table["model"].tolist() == ["ordinary", "with carryover"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_no_treatment_effect_reaches_the_carryover_in_washouts(family):
    curves, design = with_washouts()
    response = np.random.default_rng(0).uniform(1, 9, 9)[design["subject"]] * design["treatment"]
    weak, strong = (
        estimate(
            np.exp(curves / 9 + size * response.to_numpy()[:, None] / 4), design, family=family
        )
        for size in (0, 1)
    )
    assert_allclose(weak.carryover[INTERVAL], strong.carryover[INTERVAL], rtol=1e-6)


def test_a_design_without_a_carryover_term_has_none():
    estimates = estimate(*small())
    assert estimates.carryover.empty and estimates.table["model"].tolist() == ["ordinary"]
    williams = estimate(*small(WILLIAMS_3))
    assert williams.carryover["arm"].tolist() == ["A", "C"] and len(williams.table) == 4


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@given(seed=st.integers(0, 1000))
def test_gaps_in_a_strong_shape_change_nothing(family, seed):
    rng = np.random.default_rng(seed)
    design = small()[1]
    level = rng.uniform(1, 2, (13, 1))[design["subject"]] * (1 + design[["treatment"]].to_numpy())
    shape = 50 * rng.random(12) ** 3 + 0.1
    level = (
        level
        if family == "poisson"
        else level.min() * design[["treatment"]].to_numpy() + design[["subject"]].to_numpy()
    )
    curves = level + shape if family == "gaussian" else level * shape
    gaps = np.outer(design["treatment"], shape > np.median(shape)) * rng.random(curves.shape) > 0.3
    order = rng.permutation(len(design))
    whole = estimate(curves, design, family=family).table
    gappy = estimate(np.where(gaps, np.nan, curves)[order], design.iloc[order], family=family).table
    # A subject's mean is over the times that both periods cover, so only its differences stay.
    columns = ["estimate"] if family == "gaussian" else ["estimate", "control_mean"]
    assert_allclose(gappy[columns], whole[columns], atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_periods_that_share_no_column_are_still_compared(family):
    design = small()[1]
    treated = design[["treatment"]].to_numpy()
    curves = np.where(np.arange(40) % 2 == treated, 1.0 + treated, np.nan)
    table = estimate(curves, design, family=family).table
    assert table["estimate"].item() == pytest.approx(1 if family == "gaussian" else 2)


def test_the_ratio_is_close_to_the_functional_models():
    counts, design = make_activity_trial(20, n_days=3, random_state=0)
    hours = np.asarray(counts).reshape(len(design), 24, 60).sum(axis=2)
    hours = np.where(design[["treatment"]] == 1, np.round(1.4 * hours), hours)
    estimates = estimate(hours, design, family="poisson")
    size = FunctionalCrossoverModel(family="poisson").fit(hours, design).effect_size()
    assert estimates.table["estimate"][1] == pytest.approx(size["ratio"], rel=0.02)
    row = estimates.table.iloc[0]
    difference = row["control_mean"] * (row["estimate"] - 1)
    assert estimates.differences["estimate"].item() == pytest.approx(difference)


def test_zeros_are_data_and_an_arm_of_zeros_has_no_interval():
    curves, design = small_count_case()
    for zeros in (design["subject"] == 2, design["period"] == 1):
        kept = estimate(curves[~zeros], design[~zeros], family="poisson").table
        with_zeros = estimate(curves * ~zeros.to_numpy()[:, None], design, family="poisson").table
        assert_allclose(with_zeros[INTERVAL], kept[INTERVAL], rtol=1e-5)
    with collect(silent=True) as notes:
        values = curves * (design[["treatment"]] != "C").to_numpy()
        table = estimate(values, design, family="poisson").table.set_index("arm")
    assert table.loc["C", "estimate"] == 0 and table["lower"].isna().tolist() == [False, True]
    assert "'C'" in with_code(notes, "no-interval")[0]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_two_subjects_have_an_estimate_but_no_interval(family):
    curves, design = small(n_subjects=2)
    with collect(silent=True) as notes:
        row = estimate(np.exp(curves), design, family=family).table.iloc[0]
    assert np.isfinite(row["estimate"]) and row[["lower", "upper", "p_value"]].isna().all()
    assert with_code(notes, "no-interval")


def test_one_yes_or_no_a_period_gives_the_plain_odds_ratio():
    design = small(n_subjects=400)[1]
    treated = design["treatment"].to_numpy() == 1
    events = np.random.default_rng(0).random(len(design)) < np.where(treated, 0.6, 0.3)
    odds = [events[side].sum() / (~events[side]).sum() for side in (treated, ~treated)]
    table = estimate(events[:, None], design, family="binomial").table
    assert table["estimate"].item() == pytest.approx(odds[0] / odds[1], rel=0.02)


def test_baselines_that_differ_by_arm_are_noticed():
    curves, design = small()
    treated = design[["treatment"]].to_numpy()
    curves -= treated * SummaryTest(window=(0, 0)).fit(curves, design).estimate_
    shifted = curves + 9 * treated
    channels = join_channels({"hip": pd.DataFrame(curves), "knee": pd.DataFrame(shifted)})
    data = check_data(*adjust_for_baseline(channels, design, (0, 0)))
    assert baseline_imbalance(data.channel("hip")) is None
    assert baseline_imbalance(data.channel("knee")).code == "baseline-imbalance"
    assert baseline_imbalance(check_data(shifted, design)) is None


def test_the_potassium_trial_differs_at_time_zero(public_data):
    data = check_data(*adjust_for_baseline(*trials.potassium(public_data), (0, 0)))
    assert "A differs from B by +161" in baseline_imbalance(data)
