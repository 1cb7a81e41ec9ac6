"""A column that has no role, and that nobody named, stops nothing and changes nothing."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from prolific_sk import DataWarning, read_curves, read_trial
from prolific_sk._io.readers import read_pilot
from tests.exports import by_curve, codes, concentrations, saved, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

KEYS = ["subject", "period", "arm"]
LONG = concentrations((0, 1, 2, 4), 6)
WIDE = LONG.pivot(index=KEYS, columns="time", values="value").rename(columns=str).reset_index()
SINGLE = LONG.query("time == 2").drop(columns="time")
DESIGN = WIDE[KEYS]
# The curves' file, the design's file, and which of them gets the column.
LAYOUTS = {
    "long": (LONG, None, 0),
    "wide": (WIDE, None, 0),
    "one number": (SINGLE, None, 0),
    "beside a design": (LONG.drop(columns="arm"), DESIGN, 0),
    "in the design": (WIDE.drop(columns="arm"), DESIGN, 1),
}
HEADINGS = [
    "seq", "carry", "Period2", "periods", "days", "baseline", "treatment code", "sequence index",
    "x1", "visit 2", "id", "start", "to", "curve", "row", "dtype", "AUC", "%", "Größe",
]  # fmt: skip
CELLS = st.sampled_from(
    ["", "NA", "1", "2", "2,5", "1.234", "inf", "BLQ", "a", "A", "patient", "08:00", "2024-03-14"]
)


def read(tables, folder, **options):
    paths = [saved(t, Path(folder), f"{n}.csv") for n, t in enumerate(tables) if t is not None]
    return read_trial(*paths, **options)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=12)
@given(
    st.sampled_from(HEADINGS) | st.text("qwxz1_", min_size=1).map(lambda text: f"k{text}k"),
    st.lists(CELLS | st.floats(allow_nan=False).map(repr), min_size=1, max_size=7),
    st.sampled_from(["subject", "curve", "row"]),
    st.integers(0, 7),
)
def test_an_unnamed_column_changes_nothing(layout, heading, cells, level, place):
    *tables, index = LAYOUTS[layout]
    table = tables[index].copy()
    groups = {
        "subject": table["subject"],
        "curve": table["subject"] + table["arm" if "arm" in table else "period"].astype(str),
    }
    number = pd.factorize(groups.get(level, table.index))[0]
    table.insert(min(place, table.shape[1]), heading, np.array(cells)[number % len(cells)])
    with tempfile.TemporaryDirectory() as folder:
        plain = read(tables, folder)
        tables[index] = table
        data = read(tables, folder)
    assert_frame_equal(data.curves, plain.curves)
    assert_frame_equal(data.design.drop(columns=list(data.unlisted_covariates)), plain.design)
    assert data.unused_columns == (heading,) and data.labels == plain.labels


def test_columns_that_cannot_be_covariates_stay_out_of_the_design(tmp_path):
    number = np.arange(len(WIDE))
    table = WIDE.assign(
        seq="AB", gap=number % 3, age=(number // 2).astype(str), site=np.where(number < 6, "n", "s")
    )
    table.loc[0, ["gap", "age"]] = np.nan, "unknown"
    data = read([table], tmp_path)
    assert data.unlisted_covariates == ("age", "site")
    assert data.unused_columns == tuple(data.other_columns) == ("seq", "gap", "age", "site")
    for name, message in {"gap": "is missing for subject 'v00'", "age": "not a number"}.items():
        with pytest.raises(ValueError, match=message):
            read([table], tmp_path, covariates=[name])


@pytest.mark.parametrize("covariates", [None, ["weight"]])
def test_other_columns_come_from_both_files(tmp_path, covariates):
    curves = LONG.drop(columns="arm").assign(room=LONG["period"] + 10, nurse=LONG.index % 3)
    design = DESIGN.assign(site=DESIGN["subject"].str.upper(), weight=DESIGN.index // 2)
    data = read([curves, design[::-1]], tmp_path, covariates=covariates, where="subject!=v01")
    others = data.other_columns
    assert others.index.equals(data.design.index) and "nurse" not in others
    assert others["site"].tolist() == data.design["subject"].str.upper().tolist()
    assert others["room"].tolist() == (data.design["period"] + 10).tolist()
    assert {*data.unused_columns} == {"room", "nurse", "site", "weight"} - {*(covariates or ())}


def test_other_columns_of_timed_records(tmp_path):
    times = pd.date_range("2024-03-14", periods=48, freq="h")
    for subject in "ab":
        table = pd.DataFrame({"timestamp": times, "steps": times.hour % 5, "who": "patient"})
        table = table.assign(sex=subject.upper(), light=times.hour * 1.5)
        saved(table, tmp_path / "in", f"{subject}.csv")
    schedule = pd.DataFrame({"subject": [*"bbaa"], "period": [1, 2] * 2, "treatment": [0, 1, 1, 0]})
    dates = ["2024-03-14", "2024-03-15"] * 2
    schedule = schedule.assign(start=dates, end=dates, curve=[5, None, 6, 7])
    data = read_trial(tmp_path / "in", saved(schedule, tmp_path))
    assert data.unused_columns == ("who", "sex", "light", "curve")
    assert data.other_columns["sex"].tolist() == [*"AABB"]
    assert data.other_columns["curve"].tolist() == data.design["curve"].tolist() == [6, 7, 5, 5]


def test_files_may_differ_in_their_other_columns(tmp_path):
    for number, (subject, part) in enumerate(LONG.groupby("subject")):
        saved(
            part.assign(**{"Age" if number else "age": number, f"note {subject}": "x"}),
            tmp_path,
            f"{subject}.csv",
        )
    data = read_trial(tmp_path)
    assert_allclose(data.curves, by_curve(LONG))
    assert data.unlisted_covariates == ("age",)


@pytest.mark.parametrize("headings", [["note", "note"], ["", ""], [f"q{n}" for n in range(10)]])
def test_repeated_absent_and_many_numbered_headings(tmp_path, headings):
    extra = pd.DataFrame(np.ones((len(LONG), len(headings))), columns=headings)
    assert_allclose(read([pd.concat([LONG, extra], axis=1)], tmp_path).curves, by_curve(LONG))


@pytest.mark.parametrize("table", [WIDE, SINGLE])
def test_a_few_numbered_columns_are_no_curve(tmp_path, table):
    data = read([table.assign(x1=1, x2=2, note1="a", note2="b", note3="c")], tmp_path)
    assert_frame_equal(data.curves, read([table], tmp_path).curves)


def test_another_column_does_not_change_the_decimal_mark(tmp_path):
    table = WIDE.set_index(KEYS).add(1).map("{:.3f}".format).reset_index().assign(drugs="2,5")
    assert_allclose(read([table], tmp_path).curves, by_curve(LONG) + 1)
    text = table.to_csv(index=False, sep=";").replace(".", ",")
    data = read_trial(write(tmp_path / "t.csv", text))  # only the other column settles it
    assert_allclose(data.curves, by_curve(LONG) + 1)
    assert "decimal-from-other-columns" in codes(data)


def test_a_measurement_under_a_heading_of_series_is_no_series(tmp_path):
    assert_allclose(read([LONG.assign(signal=LONG["value"] / 3)], tmp_path).curves, by_curve(LONG))


def test_a_named_position_comes_before_an_unnamed_timestamp(tmp_path):
    table = LONG.assign(datetime=pd.Timestamp("2024-03-14") + pd.to_timedelta(LONG["time"], "h"))
    assert_allclose(read([table], tmp_path, columns={"position": "time"}).curves, by_curve(LONG))


def test_rows_are_paired_by_position_unless_a_column_orders_them_otherwise(tmp_path):
    curves = WIDE.drop(columns=["period", "arm"]).assign(weight=WIDE.index * 1.5)
    assert "matched-by-row" in codes(read([curves, DESIGN], tmp_path))
    reordered = [curves.assign(run=3 - WIDE["period"]), DESIGN]
    with pytest.raises(ValueError, match="cannot be matched.*'run'"):
        read(reordered, tmp_path)
    data = read(reordered, tmp_path, columns={"period": "run"})
    assert data.design["period"].tolist() == [2, 1] * 6


def test_a_pilot_has_the_same_lists(tmp_path):
    path = saved(LONG.assign(sex="F", nurse=LONG.index % 3), tmp_path)
    pilot = read_pilot(path)
    assert pilot.unused_columns == ("sex", "nurse") and list(pilot.other_columns) == ["sex"]
    with pytest.warns(DataWarning, match="not used: 'sex', 'nurse'"):
        assert_frame_equal(read_curves(path)[1], pilot.design)


@pytest.mark.parametrize(
    ("stem", "outcome"), [("glucose_", "glucose"), ("FEV_t", "FEV"), ("Time", None), ("m", None)]
)
def test_a_series_of_headings_names_the_outcome(tmp_path, stem, outcome):
    table = WIDE.set_index(KEYS).add_prefix(stem).reset_index()
    assert read([table], tmp_path).labels.get("outcome") == outcome


@pytest.mark.parametrize(
    ("name", "columns", "control", "outcome", "unused"),
    [
        ("amitriptyline.csv", {"subject": "ID"}, "P", None, "ARV"),
        (
            "rabbit_insulin.rda",
            {"position": "hours", "value": "blood sugar"},
            "A",
            "blood sugar",
            "sequence index",
        ),
        ("copd.rda", {"value": "pefr"}, "A", "pefr", "nam"),
        ("milk_two_squares.rda", {"value": "milk yield"}, "A", "milk yield", "square"),
        ("formoterol_blocks.csv.gz", {"value": "log AUC"}, "M12", "log AUC", "baseline"),
        ("sprint.rda", {"treatment": "Treat", "value": "Time"}, 1, "Time", "Carry"),
    ],
)
def test_textbook_trials_are_read_as_they_are(public_data, name, columns, control, outcome, unused):
    data = read_trial(public_data / "trials" / name, columns=columns, control=control)
    assert data.labels.get("outcome") == outcome
    assert unused in data.unused_columns and unused in data.other_columns
