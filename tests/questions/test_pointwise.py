"""PointwiseTest: its estimates, its error control, its sentences and its display."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from prolific_sk import PointwiseDisplay, PointwiseTest, SummaryTest, make_design
from prolific_sk._questions.pointwise import find_claims, time_course
from prolific_sk._trial.checked import join_channels
from prolific_sk._trial.grid import clock_labels

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PAPER = ["A-B-", "B-A-"]
THREE_ARMS = ["".join(order) for order in itertools.permutations("ABC")]
WILLIAMS = ["ABDC", "BCAD", "CDBA", "DACB"]


def layout(sequences, n_subjects, n_days=1, order=None):
    """B is the control, and - a washout."""
    order = np.arange(n_subjects) % len(sequences) if order is None else order
    rows = [
        (subject, period + 1, day + 1, arm.replace("-", "B"))
        for subject in range(n_subjects)
        for period, arm in enumerate(sequences[order[subject]])
        for day in range(n_days)
    ]
    table = pd.DataFrame(rows, columns=["subject", "period", "day", "treatment"])
    return make_design(table if n_days > 1 else table.drop(columns="day"), control="B")


def noise(design, n_points=6, seed=0):
    rng = np.random.default_rng(seed)
    levels = rng.normal(size=design["subject"].max() + 1)[design["subject"]]
    shift = levels + 0.3 * design["period"].to_numpy()
    return rng.normal(size=(len(design), n_points)) + shift[:, None]


def treated(design):
    return design["treatment"].isin([1, "A"]).to_numpy()[:, None]


def outcome(family, predictor, seed=0):
    rng = np.random.default_rng(seed)
    if family == "poisson":
        return rng.poisson(20 * np.exp(predictor / 2)).astype(float)
    if family == "binomial":
        return rng.binomial(10, 1 / (1 + np.exp(-predictor / 2))) / 10
    return predictor


def fit(curves, design, along="position", **options):
    options = {"n_resamples": 499, "random_state": 0} | options
    return PointwiseTest(along, **options).fit(curves, design)


def line(test, **names):
    return time_course(test.result_, **names)


def codes(test):
    return {note.code for note in test.notes_}


@pytest.mark.parametrize(
    "sequences, carryover",
    [
        (["AB", "BA"], False),
        (["A", "B"], False),
        (["ABB", "BAA"], False),
        (["ABB", "BAA"], True),
        (THREE_ARMS, False),
        (WILLIAMS, False),
        (WILLIAMS, True),
    ],
)
def test_estimates_are_those_of_the_crossover_model(sequences, carryover):
    design = layout(sequences, 12)
    design["baseline"] = np.random.default_rng(1).normal(size=len(design))
    curves = noise(design, 3) + treated(design)
    table = fit(curves, design, carryover=carryover, grid=[0, 1, 2]).table_
    for position in range(3):
        model = SummaryTest(
            window=(position, position), grid=[0, 1, 2], carryover=carryover, n_resamples=1
        ).fit(curves, design)
        rows = table[table["start"] == position]
        assert_allclose(rows["estimate"], model.contrasts_["estimate"], atol=1e-7)


def test_pairs_agree_with_the_t_test_and_with_every_flip():
    design = layout(["AB"], 9)[["subject", "treatment"]]
    curves = np.random.default_rng(0).normal(size=(18, 5)) + treated(design) * [0, 0, 0.5, 1, 4]
    table = fit(curves, design, n_resamples=512).table_
    differences = curves[::2] - curves[1::2]
    signs = np.array(list(itertools.product([1, -1], repeat=9)))
    t = np.abs(stats.ttest_1samp(signs[:, :, None] * differences, 0, axis=1).statistic)
    assert_allclose(table["estimate"], differences.mean(axis=0))
    assert_allclose(table["p_value"], np.mean(t >= t[0] - 1e-9, axis=0))
    expected = stats.ttest_1samp(differences, 0).confidence_interval()
    assert_allclose(table["pointwise_lower"], expected.low)
    assert_allclose(table["pointwise_upper"], expected.high)

    order = np.argsort(-t[0])
    step_down = [
        np.mean(t[:, order[i:]].max(axis=1) >= t[0, b] - 1e-9) for i, b in enumerate(order)
    ]
    adjusted = table["adjusted_p_value"].to_numpy()[order]
    assert adjusted[0] == step_down[0] and (adjusted >= np.maximum.accumulate(step_down)).all()


def test_among_many_bins_the_smallest_p_value_is_that_of_max_t():
    design = layout(["AB"], 10)[["subject", "treatment"]]
    curves = np.random.default_rng(0).normal(size=(20, 2))
    curves = curves @ np.array([np.cos(angle := np.linspace(0, 3, 600)), np.sin(angle)])
    table = fit(curves, design, n_resamples=1024).table_
    differences = curves[::2] - curves[1::2]
    signs = np.array(list(itertools.product([1, -1], repeat=10)))
    z = np.abs(signs @ differences) / np.linalg.norm(differences, axis=0)
    assert_allclose(table["p_value"], np.mean(z >= z[0] - 1e-9, axis=0))
    assert table["adjusted_p_value"].min() == np.mean(z.max(axis=1) >= z[0].max() - 1e-9)
    assert table["adjusted_p_value"][np.argsort(-z[0])].is_monotonic_increasing
    assert (table["adjusted_p_value"] >= table["p_value"]).all()


def test_ratios_are_the_effect_when_there_is_no_noise_but_the_subjects():
    design = layout(["AB", "BA"], 12)
    levels = np.random.default_rng(0).uniform(1, 50, (12, 3))[design["subject"]]
    counts = levels * np.where(treated(design), [0.25, 1, 3], 1) * design[["period"]].to_numpy()
    assert_allclose(fit(counts, design, family="poisson").table_["ratio"], [0.25, 1, 3], rtol=1e-3)


def test_odds_ratios_are_mantel_and_haenszels():
    design = layout(["AB"], 30)[["subject", "treatment"]]
    shares = np.random.default_rng(0).binomial(4, 0.3 + 0.2 * treated(design), (60, 3)) / 4
    active, control = shares[::2], shares[1::2]
    expected = np.sum(active * (1 - control), axis=0) / np.sum(control * (1 - active), axis=0)
    assert_allclose(fit(shares, design, family="binomial").table_["ratio"], expected, rtol=1e-5)


def test_parallel_groups_of_counts_give_the_ratio_of_means():
    design = layout(["A", "B"], 20)
    counts = np.random.default_rng(0).poisson(3 + 2 * treated(design), (20, 4))
    expected = counts[::2].mean(axis=0) / counts[1::2].mean(axis=0)
    assert_allclose(fit(counts, design, family="poisson").table_["ratio"], expected, rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_bin_without_effect_is_exact_over_all_assignments(family):
    """The first treated day and the whole washout change; the other treated days do not."""
    base = outcome(family, noise(layout(PAPER, 6, 3), 2))
    smallest = []
    for first in itertools.combinations(range(6), 3):
        design = layout(PAPER, 6, 3, np.isin(np.arange(6), first).astype(int))
        changed = (design["treatment"] & (design["day"] == 1)) | design["carryover"]
        curves = base * np.where(changed, 0.1, 1)[:, None]
        table = fit(curves, design, "day", family=family, alpha=0.2).table_
        null = table[(table["term"] == "treatment") & (table["start"] > 1)]
        smallest.append(null["adjusted_p_value"].min())
    assert all(np.mean(np.array(smallest) <= a + 1e-9) <= a for a in (0.1, 0.2, 0.3, 0.5))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("term, other", [("treatment", "carryover"), ("carryover", "treatment")])
def test_one_term_leaves_the_other_alone(family, term, other):
    design = layout(PAPER, 12, 3)
    curves = outcome(family, noise(design))
    curves[np.random.default_rng(1).random(curves.shape) < 0.1] = np.nan
    changed = curves * np.where(design[[term]], 5, 1)
    before, after = (fit(c, design, "day", family=family).table_ for c in (curves, changed))
    columns = ["estimate", "p_value", "pointwise_lower"]
    assert_allclose(*(table.loc[table["term"] == other, columns] for table in (before, after)))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("sequences", [PAPER, THREE_ARMS, WILLIAMS, ["A", "B"]], ids=str)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), gaps=st.sampled_from([0, 0.3]))
def test_intervals_agree_with_the_p_values(family, sequences, seed, gaps):
    design = layout(sequences, 18, 2)
    curves = outcome(family, noise(design, seed=seed) + treated(design) * np.linspace(-1, 2, 6))
    curves[np.random.default_rng(seed).random(curves.shape) < gaps] = np.nan
    table = fit(curves, design, family=family).table_.dropna()
    for prefix, p_value in [("", "adjusted_p_value"), ("pointwise_", "p_value")]:
        excludes = (table[f"{prefix}lower"] > 0) | (table[f"{prefix}upper"] < 0)
        assert_array_equal(excludes, table[p_value] <= 0.05)
    nested = table[["lower", "pointwise_lower", "estimate", "pointwise_upper", "upper"]]
    assert (np.diff(nested.clip(-1e6, 1e6), axis=1) >= -1e-6).all()
    assert (table["adjusted_p_value"] >= table["p_value"]).all()


def test_a_large_effect_does_not_narrow_the_simultaneous_intervals():
    design = layout(["AB", "BA"], 40)
    curves = noise(design, 50)
    tables = [fit(curves + size * treated(design), design).table_ for size in (0, 100)]
    assert_allclose(*(table["upper"] - table["lower"] for table in tables), rtol=0.1)


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("along", ["position", "day"])
def test_a_constant_effect_leaves_no_trace_in_the_test_of_constancy(along, gaps):
    design = layout(PAPER, 14, 4)
    curves = noise(design)
    if along == "day":
        curves[np.random.default_rng(1).random(len(curves)) < gaps] = np.nan
    else:
        curves[np.random.default_rng(1).random(curves.shape) < gaps] = np.nan
    response = np.random.default_rng(2).gamma(2, 5, 14)[design["subject"], None]
    before, after = (fit(c, design, along) for c in (curves, curves + response * treated(design)))
    assert before.constant_p_value_ == after.constant_p_value_ and after.reject_


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_brief_effect_is_named_and_a_flat_one_is_not(family):
    design = layout(PAPER, 24, 3)
    base, noon = noise(design, 48), np.isin(np.arange(48), [24, 25])
    labels = clock_labels(np.arange(48) / 2)

    def result(shape):
        values = outcome(family, base + 3 * shape * treated(design))
        return fit(pd.DataFrame(values, columns=labels), design, family=family)

    assert line(result(noon)).endswith("(p = 0.002): significantly higher from 12:00 to 13:00")
    flat = result(1)
    assert flat.reject_ and not find_claims(flat._details)[0].stretches


def test_the_line_on_days_names_the_first_day_and_the_washout():
    design = layout(PAPER, 24, 6)
    late = design["treatment"] * (design["day"] >= 4) + design["carryover"] * (design["day"] <= 2)
    test = fit(noise(design) + 3 * late.to_numpy()[:, None], design, "day")
    assert line(test) == (
        "the effect varies with day (p = 0.002): higher from day 4 at the latest; in the washout, "
        "higher as late as day 2"
    )
    assert test.table_["term"].tolist() == ["treatment"] * 6 + ["carryover"] * 6
    assert line(test)[1:] in test.conclusion() and "exact permutation" in test.methods()


def test_a_peak_is_named_only_if_the_intervals_rule_out_other_places():
    design = layout(["AB", "BA"], 30)
    base, grid = noise(design), range(1, 7)
    sharp = fit(base + treated(design) * [3, 3, 9, 3, 3, 3], design, grid=grid)
    plateau = fit(base + treated(design) * [0, 5, 5, 5, 5, 0], design, grid=grid)
    assert line(sharp, axis="hour").endswith("higher throughout, most at hour 3")
    assert line(plateau, axis="hour").endswith("higher from hour 2 to 5")


def test_several_arms_share_the_error_rate_and_one_short_line():
    design = layout(THREE_ARMS, 24)
    test = fit(noise(design) + treated(design) * [0, 0, 4, 4, 0, 0], design, grid=range(6))
    table = test.table_
    assert table["arm"].tolist() == ["A"] * 6 + ["C"] * 6 and test.exact_
    assert test.p_value_ == 2 * table["p_value"].min() == table["adjusted_p_value"].min()
    assert test.constant_p_value_ == test.constant_p_values_["A"] < 0.05
    text = line(test, arm_name="drug {}".format, axis="Time")
    assert "of drug A varies" in text and "no evidence that the effect of drug C" in text
    assert len(text.split()) < 45


def test_scattered_times_are_given_as_a_range_and_a_lone_finding_is_kept():
    design = layout(["AB", "BA"], 30)
    test = fit(noise(design, 9) + 5 * treated(design) * (np.arange(9) % 2), design, grid=range(9))
    assert line(test).endswith("higher at times from position 1 to 7")
    unsure = replace(
        test._details,
        constant_p_values=test.constant_p_values_ * 0 + 0.3,
        overall_p_values=test.constant_p_values_ * 0 + 0.3,
    )
    assert time_course(unsure).endswith("1 to 7, but no evidence that the effect varies (p = 0.3)")


def test_carryover_into_treated_periods_can_be_allowed_for():
    design = layout(WILLIAMS, 24, 2)
    follows_a = design.groupby("subject")["treatment"].shift(2).eq("A").to_numpy()[:, None]
    curves = noise(design) + 6 * follows_a
    assert "pointwise-carryover-assumed-absent" in codes(fit(curves, design, "day"))
    test = fit(curves, design, "day", carryover=True)
    found = test.table_.query("adjusted_p_value <= 0.05")
    assert found[["arm", "term"]].to_numpy().tolist() == [["A", "carryover"]] * 2
    assert not test.exact_ and "approximate" in test.methods()


def test_a_small_trial_has_no_simultaneous_intervals():
    design = layout(["AB", "BA"], 6)
    test = fit(noise(design) + 5 * treated(design), design)
    table = test.table_
    assert table[["lower", "upper"]].isna().all(axis=None) and (table["pointwise_lower"] > 0).all()
    assert "no-simultaneous-intervals" in codes(test) and line(test).startswith("too few subjects")


def test_bins_without_data_or_events_have_no_estimate():
    design = layout(["AB", "BA"], 16)
    counts = outcome("poisson", noise(design, 4))
    counts[:, 0], counts[:, 1] = np.nan, 0
    counts[treated(design)[:, 0], 2] = 0
    test = fit(counts, design, family="poisson")
    table = test.table_
    assert_array_equal(table["ratio"][:3], [np.nan, np.nan, 0])
    assert_array_equal(table["adjusted_p_value"][:2], [np.nan, 1])
    assert table["adjusted_p_value"][2] < 0.05 and np.isnan(table["upper"][2])
    assert {"bins-without-estimate", "bins-without-bound"} <= codes(test)


@pytest.mark.parametrize(
    "labels, bins, starts, ends",
    [
        (None, "auto", range(24), range(1, 25)),
        (clock_labels(np.arange(96) / 4), "auto", range(24), range(1, 25)),
        (clock_labels(np.arange(1, 97) / 4), "auto", range(24), range(1, 25)),
        (clock_labels(12 + np.arange(96) / 4), "auto", range(12, 36), range(13, 37)),
        (None, ["06:00", "22:00", "06:00"], [6, 22], [22, 30]),
        (None, [0, 6, 24], [0, 6], [6, 24]),
    ],
)
def test_bins_of_a_day(labels, bins, starts, ends):
    design = layout(["A", "B"], 12)
    hours = (starts[0] * (bins == "auto") + np.arange(96) / 4) % 24
    counts = 1.0 + treated(design) * ((hours >= 6) & (hours < 22))
    curves = counts if labels is None else pd.DataFrame(counts, columns=labels)
    table = fit(curves, design, bins=bins, family="poisson").table_
    assert table["start"].tolist() == list(starts) and table["end"].tolist() == list(ends)
    expected = [1 + (6 <= a % 24 < 22) * min(16 / (b - a), 1) for a, b in zip(starts, ends)]
    assert_allclose(table["ratio"], expected, rtol=1e-5)


def test_bins_of_days_and_times_of_a_subjects_own():
    design = layout(PAPER, 12, 6)
    table = fit(noise(design), design, "day", bins=[1, 4, 6]).table_
    assert table[["start", "end"]].to_numpy().tolist() == [[1, 3], [4, 6]] * 2

    design, rng = layout(["AB", "BA"], 12), np.random.default_rng(0)
    times = np.array([1, 2, 4, 8]) + rng.uniform(-0.2, 0.2, (24, 4))
    values, grid = noise(design, 4), np.sort(times, axis=None)
    sparse = np.full((24, 96), np.nan)
    np.put_along_axis(sparse, np.searchsorted(grid, times), values, axis=1)
    pooled, shared = fit(sparse, design, grid=grid).table_, fit(values, design).table_
    assert_allclose(pooled[["estimate", "p_value"]], shared[["estimate", "p_value"]])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_day_that_lacks_its_night_does_not_seem_more_active(family):
    design = layout(PAPER, 12, 2)
    curves = np.tile([1.0, 1, 9, 9], (len(design), 1))
    curves[treated(design)[:, 0], :2] = np.nan
    assert_allclose(fit(curves, design, "day", family=family).table_["estimate"], 0, atol=1e-9)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-8, 1, 1e8]))
def test_row_order_units_and_threads_change_nothing(seed, scale):
    design = layout(PAPER, 10, 2)
    curves, rows = noise(design, seed=seed), np.random.default_rng(seed).permutation(len(design))
    first = fit(curves, design)
    second = fit(scale * (1000 + curves[rows]), design.iloc[rows], n_jobs=2)
    assert_array_equal(first.table_["adjusted_p_value"], second.table_["adjusted_p_value"])
    assert_allclose(scale * first.table_["upper"], second.table_["upper"], rtol=1e-5)
    assert first.constant_p_value_ == second.constant_p_value_


def test_it_takes_a_channel_and_pickles():
    design = layout(PAPER, 10)
    curves = noise(design)
    test = fit(
        join_channels({"a": pd.DataFrame(0 * curves), "b": pd.DataFrame(curves)}),
        design,
        channel="b",
    )
    loaded = pickle.loads(pickle.dumps(test))
    assert loaded.table_.equals(fit(pd.DataFrame(curves), design).table_)
    assert loaded.conclusion() == test.conclusion() and loaded.result_.p_value == test.p_value_
    with pytest.raises(NotFittedError):
        clone(test).conclusion()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"along": "time"}, "along"),
        ({"along": "day"}, "several days"),
        ({"bins": 4}, "at least two edges"),
        ({"bins": [1, 0]}, "must increase"),
        ({"bins": [0, 1.5, 3]}, "holds no column"),
        ({"bins": ["06:00", "22:00"]}, "are clock times"),
        ({"family": "poisson"}, "cannot be negative"),
        ({"alpha": 0.95}, "below 0.5"),
    ],
)
def test_bad_input_is_refused_with_the_reason(options, message):
    design = layout(PAPER, 8)
    with pytest.raises(ValueError, match=message):
        PointwiseTest(**options).fit(noise(design), design)


def test_the_display_runs_through_treatment_and_washout():
    design = layout(PAPER, 12, 3)
    test = fit(outcome("poisson", noise(design)), design, "day", family="poisson")
    smooth = {"treatment": ([1, 3], [0, 1]), "carryover": ([1, 3], [0, 0])}
    display = PointwiseDisplay.from_estimator(test, smooth=smooth)
    points = np.hstack([line.get_data() for line in display.lines_])
    assert_allclose(points, [range(1, 7), test.table_["ratio"]])
    assert_allclose(display.smooth_lines_[0].get_ydata(), [1, np.e])
    assert_allclose(display.smooth_lines_[1].get_xdata(), [4, 6])
    labels = [label.get_text() for label in display.axes_[0].get_xticklabels()]
    assert labels == ["1", "2", "3"] * 2 and display.axes_[0].get_yscale() == "log"


def test_the_display_takes_a_table_from_a_file(tmp_path):
    design = layout(THREE_ARMS, 18)
    curves = noise(design, 80)
    curves[:, 5] = np.nan
    fit(curves, design).table_.to_csv(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    display = PointwiseDisplay.from_table(table, position_axis="Time")
    display.figure_.canvas.draw()
    assert [(ax.get_title(), ax.get_xlabel()) for ax in display.axes_] == [
        ("A", "Time"),
        ("C", "Time"),
    ]
    assert len(PointwiseDisplay.from_table(table, arm="C").axes_) == 1
    with pytest.raises(ValueError, match="no arm 'D'"):
        PointwiseDisplay.from_table(table, arm="D")
