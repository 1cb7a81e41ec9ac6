"""Shares of time, areas with subjects' own sampling times, and one number a period."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from prolific_sk import SummaryTest, analyze, make_crossover, make_design
from prolific_sk._cli import main
from prolific_sk._notes import with_code

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOURS = np.array([0, 0.5, 1, 2, 4, 8, 12, 24])
DESIGN = make_crossover(8, sequences=["AB", "BA"], n_days=1, n_points=2, random_state=0)[1]
DESIGN = DESIGN[["subject", "period", "treatment"]]


def fit(curves, *summary, design=DESIGN, **options):
    return SummaryTest(*summary, n_resamples=99, random_state=0, **options).fit(curves, design)


def actual_times(seed=0):
    """A long table, and its curves with a column for every time that anybody has."""
    rng = np.random.default_rng(seed)
    table = DESIGN.loc[DESIGN.index.repeat(len(HOURS))]
    times = np.tile(HOURS, len(DESIGN)) + rng.uniform(-0.1, 0.1, len(table)).round(3)
    table = table.assign(time=times, value=rng.uniform(1, 9, len(table)).round(2))
    return table, table.pivot(columns="time", values="value")


@given(st.integers(0, 1000))
def test_an_area_is_interpolated_where_there_are_samples_on_both_sides(seed):
    table, curves = actual_times(seed)
    whole, first = [], table.groupby(level=0)["time"].min().clip(lower=0)
    for row, part in table.groupby(level=0):
        start = first[DESIGN["subject"] == DESIGN["subject"][row]].max()
        points = np.unique([start, *part["time"][part["time"].between(start, 12)], 12])
        # A sample before the dose counts as taken at the dose.
        values = np.interp(points, part["time"].clip(lower=0), part["value"])
        whole.append(np.diff(points) @ (values[1:] + values[:-1]) / 2)
    test = fit(curves, "area", window=(0, 12))
    assert_allclose(test.summaries_["value"], whole)
    assert with_code(test.notes_, "area-interpolated") and "interpolated" in test.methods()


def test_a_shared_schedule_is_not_interpolated_but_one_late_arm_is():
    curves = pd.DataFrame(np.random.default_rng(0).random((len(DESIGN), 8)) / 99 + 1, columns=HOURS)
    curves.iloc[3, 2] = np.nan
    assert_allclose(fit(curves, "area", window=(0, 10)).summaries_["value"], 8, rtol=0.01)
    late = DESIGN["treatment"] == 1
    curves.insert(7, 12.05, curves[12].where(late))
    curves[12] = curves[12].mask(late)
    assert_allclose(fit(curves, "area", window=(0, 12)).summaries_["value"], 12, rtol=0.01)


@pytest.mark.parametrize("between", [(70, 180), (None, 70), (180, np.inf)])
def test_a_share_counts_both_ends_and_no_gap(between):
    rng = np.random.default_rng(0)
    curves = pd.DataFrame(rng.choice([50, 70, 100, 180, 250, np.nan], (len(DESIGN), 96)))
    inside = curves.ge(between[0] or 0) & curves.le(between[1])
    test = fit(curves, "share", between=between)
    assert_allclose(test.summaries_["value"], inside.sum(axis=1) / curves.count(axis=1))
    assert "share of time" in test.conclusion() and not test.result_.estimand.keeps_unit


def test_a_share_weights_uneven_times():
    curves = pd.DataFrame(np.tile([1.0, 1, 0, 0], (len(DESIGN), 1)), columns=[0, 1, 2, 10])
    curves.iloc[0, 2] = np.nan
    shares = fit(curves, "share", between=(1, None)).summaries_["value"]
    assert_allclose(shares[:2], [1.5 / 5.5, 1.5 / 10])


def test_a_monitors_own_clock_and_its_gaps_do_not_weight_a_share():
    minutes = np.delete(np.arange(0, 300, 5.0), range(20, 40))
    rows = [pd.Series(1.0 * (minutes >= 95), minutes + row / 7) for row in range(len(DESIGN))]
    curves = pd.DataFrame(rows).sort_index(axis=1)
    assert_allclose(fit(curves, "share", between=(1, None)).summaries_["value"], 21 / 40)


def test_the_command_takes_a_share(tmp_path, capsys):
    table, curves = actual_times()
    table.to_csv(tmp_path / "levels.csv", index=False)
    flags = [
        "--position",
        "time",
        "--summary",
        "share",
        "--between",
        "-inf",
        "5",
        "--resamples",
        "99",
        "--json",
    ]
    assert main(["test", str(tmp_path / "levels.csv"), *flags]) == 0
    row = json.loads(capsys.readouterr().out)["primary"]["contrasts"][0]
    assert row["estimate"] == pytest.approx(fit(curves, "share", between=(None, 5)).estimate_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"summary": "share"}, "needs the range"),
        ({"between": (70, 180)}, "is the range for"),
        ({"summary": "share", "between": (180, 70)}, "lowest and the highest"),
        ({"summary": "share", "between": (None, None)}, "lowest and the highest"),
        ({"summary": "share", "between": 70}, "lowest and the highest"),
        ({"summary": "area"}, 'an area already, use summary="mean"'),
    ],
)
def test_settings_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(np.ones((len(DESIGN), 1)), **options)


def test_one_number_a_period_is_the_summary():
    curves = np.random.default_rng(0).random((len(DESIGN), 3))
    test = fit(curves.max(axis=1, keepdims=True))
    pd.testing.assert_frame_equal(test.contrasts_, fit(curves, "peak").contrasts_)
    assert "changed the value (" in test.conclusion() and "16 values" in test.conclusion()


def test_the_thirty_reference_sets_for_bioequivalence(public_data):
    sets = pd.read_csv(public_data / "trials" / "replicate_be.csv.gz").groupby("set")
    answers = pd.read_csv(public_data / "trials" / "replicate_be_answers.csv", index_col="set")
    only_ordinary = []
    for number, table in sets:
        design = make_design(table.drop(columns=["set", "PK"]), sequence="sequence", control="R")
        test = fit(
            table[["PK"]].to_numpy(), design=design, log=True, margin=(0.8, 1.25), robust=False
        )
        row, expected = test.contrasts_.iloc[0], answers.loc[number]
        assert_allclose(row[answers.columns].tolist(), expected, rtol=1e-6)
        assert row["ordinary_equivalent"] == (expected["lower"] > 0.8 and expected["upper"] < 1.25)
        assert test.equivalent_ == row["ordinary_equivalent"]
        if row["ordinary_equivalent"] and not row["robust_equivalent"]:
            only_ordinary.append(number)
    assert sets.ngroups == 30 and only_ordinary == [11, 29]


def test_the_incremental_area_ignores_what_is_below_the_first_value():
    """Above 5: a triangle of 60, a trapezoid of 90, and the 20 before the curve crosses at 80."""
    curves, design = make_crossover(6, sequences=["AB", "BA"], n_days=1, n_points=5, random_state=0)
    curves[0], curves[2] = [5, 9, 7, 4, 3], [np.nan, 5, 9, np.nan, 5]
    test = SummaryTest("incremental-area", grid=[0, 30, 60, 90, 120], n_resamples=19)
    assert list(test.fit(curves, design).summaries_["value"][[0, 2]]) == pytest.approx([170, 180])


@pytest.mark.parametrize("step", [1, 5])
def test_dense_readings_and_then_sparse_ones_are_weighted_by_time(step):
    hours = np.r_[np.arange(0, 361, step) / 60, 12, 24]
    design = make_crossover(12, sequences=["AB", "BA"], n_days=1, random_state=0)[1]
    treated, levels = design[["treatment"]].to_numpy(), design[["subject"]].to_numpy()
    curves = pd.DataFrame(10 + levels + 4 * treated * (hours > 6), columns=hours)
    curves += np.random.default_rng(0).normal(0, 1e-3, (len(design), 1))
    late = 15 / 24  # the share of the time that the two last readings stand for
    estimates = analyze(curves, design, random_state=0).tables["estimates"]
    assert estimates["estimate"][0] == pytest.approx(4 * late, abs=0.01)
    share = SummaryTest("share", between=(3, None)).fit(curves - 10 - levels, design)
    assert share.estimate_ == pytest.approx(late)
    counts = pd.DataFrame(levels * (1 + treated * (hours > 6)), columns=hours)
    ratios = analyze(counts, design, family="poisson", random_state=0).tables["estimates"]
    assert ratios["estimate"][0] == pytest.approx(1 + late)


def test_named_times_have_an_order_but_no_area():
    curves, design = make_crossover(
        12, sequences=["AB", "BA"], n_days=1, n_points=4, random_state=0
    )
    names = ["Rest", "Exercise", "After", "Late"]
    curves[:, 1] += 8 * design["treatment"]
    curves = pd.DataFrame(curves, columns=pd.CategoricalIndex(names, names, ordered=True))
    analysis = analyze(curves, design, baseline=("Rest", "Rest"), random_state=0)
    assert list(analysis.by_position["time"]) == names[1:]
    assert "higher at Exercise" in " ".join(analysis.to_text().split())
    with pytest.raises(ValueError, match="An area needs the spacing"):
        SummaryTest("area").fit(curves, design)


def single_doses(times):
    """Concentrations that are 0 until the dose, then 8 at 1 h and 2 at 4 h: an area of 19."""
    design = make_crossover(8, sequences=["AB", "BA"], n_days=1, random_state=0)[1]
    levels = 1 + np.random.default_rng(0).random((len(design), 1))
    values = levels * np.interp(times, [0, 1, 4], [0, 8, 2])
    return pd.DataFrame(values, columns=times), design, 19 * levels.ravel()


def areas(curves, design, **settings):
    test = SummaryTest("area", n_resamples=19, **settings).fit(curves, design)
    return test.summaries_["value"].to_numpy(), {note.code: note for note in test.notes_}


@pytest.mark.parametrize(
    ("window", "own_times"), [(None, False), (None, True), ((0, 4), True), ((-1, 4), False)]
)
def test_no_line_is_drawn_across_the_dose(window, own_times):
    curves, design, expected = single_doses([-0.5, -0.2, 1, 4])
    if own_times:
        curves.iloc[::2, 0] = curves.iloc[1::2, 1] = np.nan
    found, notes = areas(curves, design, window=window)
    assert found == pytest.approx(expected) and "value-at-dose" in notes


@pytest.mark.parametrize("window", [None, (0, 4)])
def test_areas_that_begin_late_shorten_the_subjects_others_unless_the_start_is_given(window):
    curves, design, expected = single_doses([0.0, 1, 4])
    curves.iloc[[0, 5], 0] = np.nan
    found, notes = areas(curves, design, window=window)
    assert "subjects 1, 3" in notes["shared-times"]
    assert found == pytest.approx(expected * np.where(design["subject"].isin([1, 3]), 15 / 19, 1))
    found, notes = areas(curves, design, window=window, start_value=0)
    assert found == pytest.approx(expected) and "shared-times" not in notes


def test_a_start_that_no_curve_has():
    curves, design, expected = single_doses([1.0, 4])
    assert "start_value=0" in areas(curves, design, window=(0, 4))[1]["area-starts-late"]
    assert areas(curves, design, window=(0, 4), start_value=0)[0] == pytest.approx(expected)
    with pytest.raises(ValueError, match="needs the time that it is for"):
        areas(curves, design, start_value=0)


def test_the_edges_of_a_range_survive_32_bit_floats():
    design = make_crossover(8, sequences=["AB", "BA"], n_days=1, random_state=0)[1]
    readings = np.random.default_rng(0).choice([3.8, 3.9, 7.8, 7.9], (len(design), 30))
    test = SummaryTest("share", between=(3.9, 7.8), n_resamples=19)
    found = test.fit(readings.astype(np.float32).astype(float), design).summaries_["value"]
    assert found.to_numpy() == pytest.approx(np.isin(readings, [3.9, 7.8]).mean(axis=1))
