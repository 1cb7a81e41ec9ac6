"""Value labels, declared missing values, big integers and formats keep their meaning."""

import struct
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import read_curves, read_recordings, read_trial
from tests.exports import by_curve, codes, concentrations
from tests.typed_files import r_frame, r_object, r_pairs, write_labelled, write_r

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

TABLE = concentrations((0, 1, 4), 4)
IS_DRUG = [1, 0, 0, 1] * 2
LABELLED = ["sav", "dta", "rds"]


@pytest.mark.parametrize("suffix", LABELLED)
@settings(max_examples=6)
@given(st.permutations([0, 1, 2]), st.sets(st.integers(0, 23), max_size=3), st.integers(-999, -1))
def test_labels_and_declared_missing_values_read_back(suffix, numbers, absent, code):
    table = TABLE.assign(arm=TABLE["arm"].map(dict(zip(["drug", "placebo"], numbers))))
    table.loc[list(absent), "value"] = code
    labels = {"arm": dict(zip(numbers, ["drug", "placebo", "unused"])), "value": {code: "lost"}}
    with tempfile.TemporaryDirectory() as folder:
        path = write_labelled(Path(folder, f"t.{suffix}"), table, labels, {"value": [code]})
        data = read_trial(path)
    assert data.design["treatment"].tolist() == IS_DRUG
    assert_array_equal(data.curves, by_curve(table).replace(code, np.nan))


@pytest.mark.parametrize("suffix", ["sav", "rds"])
@pytest.mark.parametrize("written", ["01", "AB"])
def test_labels_on_text(tmp_path, suffix, written):
    labels = dict(zip(written, ["drug", "placebo"]))
    table = TABLE.assign(arm=TABLE["arm"].map({text: code for code, text in labels.items()}))
    data = read_trial(write_labelled(tmp_path / f"t.{suffix}", table, {"arm": labels}))
    assert data.design["treatment"].tolist() == IS_DRUG


@pytest.mark.parametrize("suffix", LABELLED)
def test_a_label_may_say_that_a_number_is_no_measurement(tmp_path, suffix):
    table, path = TABLE.copy(), tmp_path / f"t.{suffix}"
    table.loc[3, "value"] = 999
    write_labelled(path, table, {"value": {999: "not done"}})
    with pytest.raises(ValueError, match="999 has the label 'not done'.*--missing 999"):
        read_trial(path)
    assert read_trial(path, missing=999).curves.isna().to_numpy().sum() == 1
    for declared in ({}, {"value": [999]}):
        write_labelled(path, table, {"value": {999: "BLQ"}}, declared)
        with pytest.raises(ValueError, match="--replace BLQ=0"):
            read_trial(path)
        assert_array_equal(
            read_trial(path, replace="BLQ=0").curves, by_curve(table).replace(999, 0)
        )


def test_a_labelled_scale_keeps_its_numbers(tmp_path):
    table = TABLE.assign(value=np.arange(24) % 3)
    labels = {"value": {0: "<1 hour", 1: "low", 2: "high"}}
    data = read_trial(write_labelled(tmp_path / "t.sav", table, labels))
    assert_array_equal(data.curves, by_curve(table))
    assert codes(data) == ["control-found"]


@pytest.mark.parametrize(
    ("numbers", "expected"), [((1, 2, 3), [0, 0.5, 4]), ((0, 30, 240), [0, 30, 240])]
)
def test_positions_that_only_number_their_labels(tmp_path, numbers, expected):
    table = TABLE.assign(time=np.tile(numbers, 8))
    labels = {"time": dict(zip(numbers, ["0 h", "30 min", "4 h"]))}
    assert list(read_trial(write_labelled(tmp_path / "t.dta", table, labels)).curves) == expected


def test_a_range_of_missing_values(tmp_path):
    table = TABLE.assign(value=TABLE["value"].mask(TABLE.index < 2, -TABLE.index - 8.0))
    write_labelled(tmp_path / "t.sav", table, {}, {"value": [{"lo": -9, "hi": -1}]})
    declared = {"value": {"class": ["haven_labelled_spss"], "na_range": [-9, -1]}}
    write_r(tmp_path / "t.rds", r_frame(table, declared))
    for name in ("t.sav", "t.rds"):
        data = read_trial(tmp_path / name)
        assert data.curves.isna().to_numpy().sum() == 2 and "declared-missing" in codes(data)


def test_ids_of_64_bits(tmp_path):
    ids = 2**53 + 1 + TABLE["subject"].str[1:].astype(np.int64)
    as_bits = TABLE.assign(subject=ids.to_numpy().view(float))
    write_r(tmp_path / "t.rds", r_frame(as_bits, {"subject": {"class": ["integer64"]}}))
    TABLE.assign(subject=ids).to_parquet(tmp_path / "t.parquet")
    for name in ("t.rds", "t.parquet"):
        assert set(read_trial(tmp_path / name).design["subject"]) == set(ids.astype(str))


def test_a_workspace_may_hold_a_function(tmp_path):
    function = struct.pack(">iiii", 0x403, 253, 254, 254)
    write_r(tmp_path / "t.rda", r_pairs({"f": function, "d": r_frame(TABLE)}), workspace=True)
    assert_array_equal(read_trial(tmp_path / "t.rda").curves, by_curve(TABLE))


def test_a_matrix_in_a_data_frame(tmp_path):
    curves = by_curve(TABLE)
    names = r_object([struct.pack(">i", 254), r_object(["0", "1", "4"])])
    matrix = r_object(curves.to_numpy().T.ravel(), {"dim": [8, 3], "dimnames": names})
    columns = [r_object(curves.index.get_level_values(0)), matrix]
    frame = {"names": ["subject", "y"], "class": ["data.frame"], "row.names": range(8)}
    read, _ = read_curves(write_r(tmp_path / "t.rds", r_object(columns, frame)))
    assert list(read) == [0, 1, 4]
    assert_allclose(read, curves)


def write_formatted(path, table, formats):
    if path.suffix == ".rds":
        return write_r(path, r_frame(table, {name: {"class": [c]} for name, c in formats.items()}))
    writers = {".sav": pyreadstat.write_sav, ".dta": pyreadstat.write_dta}
    version = {} if path.suffix in writers else {"file_format_version": 5}
    writers.get(path.suffix, pyreadstat.write_xport)(
        table, str(path), variable_format=formats, **version
    )
    return path


ORIGINS = {"xpt": "1960-01-01", "dta": "1960-01-01", "sav": "1582-10-14", "rds": "1970-01-01"}
HOURS = np.datetime64("2024-03-14T00", "s") + 3600 * np.arange(48)


@pytest.mark.parametrize(
    ("suffix", "date", "per_day", "time", "per_second"),
    [
        *[("xpt", form, 1, "TIME8.", 1) for form in ("WORDDATE18.", "MONYY7.", "NLDATE20.")],
        ("xpt", "DTDATE9.", 86_400, "TOD8.", 1),
        ("xpt", "E8601DA10.", 1, "HOUR2.", 1),
        ("sav", "SDATE10", 86_400, "DTIME11", 1),
        ("sav", "MOYR8", 86_400, "MTIME5", 1),
        ("dta", "%-tdDD/NN/CCYY", 1, "%tcHH:MM:SS", 1000),
        ("dta", "%d", 1, "%tc", 1000),
        ("rds", "Date", 1, "ITime", 1),
        ("rds", "Date", 1, "POSIXct", 1),
    ],
)
def test_formats_of_a_date_and_a_time(tmp_path, suffix, date, per_day, time, per_second):
    days, seconds = np.divmod((HOURS - np.datetime64(ORIGINS[suffix], "s")).astype(float), 86_400)
    table = pd.DataFrame({"id": "a", "date": days * per_day, "time": seconds * per_second})
    path = tmp_path / f"t.{suffix}"
    write_formatted(path, table.assign(steps=1.0), {"date": date, "time": time})
    assert_array_equal(read_recordings(path)[0].counts.index, HOURS)


@pytest.mark.parametrize(
    ("suffix", "form", "per_second", "leap_seconds"),
    [
        *[("xpt", form, 1, 0) for form in ("MDYAMPM.", "E8601DZ.", "TOD8.", "NLDATM30.")],
        ("sav", "YMDHMS19", 1, 0),
        ("dta", "%tcHH:MM", 1000, 0),
        ("dta", "%tC", 1000, 27),
    ],
)
def test_formats_of_a_timestamp(tmp_path, suffix, form, per_second, leap_seconds):
    seconds = (HOURS - np.datetime64(ORIGINS[suffix], "s")).astype(float) + leap_seconds
    table = pd.DataFrame({"id": "a", "time": seconds * per_second, "steps": 1.0})
    path = write_formatted(tmp_path / f"t.{suffix}", table, {"time": form})
    assert_array_equal(read_recordings(path)[0].counts.index, HOURS)


@pytest.mark.parametrize(("suffix", "kind"), [("xpt", "TRTF"), ("dta", "%tbmine"), ("rds", "odd")])
def test_an_unknown_type_is_refused_by_name_if_it_is_read(tmp_path, suffix, kind):
    path = tmp_path / f"t.{suffix}"
    write_formatted(path, TABLE.assign(arm=(TABLE["arm"] == "drug") * 1.0), {"arm": kind})
    with pytest.raises(ValueError, match=f"column 'arm'.*{kind} is not known"):
        read_trial(path, where="time>0")
    write_formatted(path, TABLE.assign(extra=1.0), {"extra": kind})
    assert_allclose(read_trial(path, covariates=[]).curves, by_curve(TABLE))


def test_a_type_of_pandas_in_parquet_is_refused(tmp_path):
    months = pd.period_range("2024-01", periods=3, freq="M")
    TABLE.assign(period=months[TABLE["period"]]).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(ValueError, match="column 'period'.*pandas.period"):
        read_trial(tmp_path / "t.parquet")
