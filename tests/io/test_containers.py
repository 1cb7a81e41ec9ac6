"""Files whose cells have types: Excel, Parquet, and the statistics packages."""

import datetime
import math
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from scipy.integrate import trapezoid

from prolific_sk import read_curves, read_recordings, read_trial
from tests.exports import for_r, treatment_effect

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

CURVES = np.arange(80).reshape(8, 10) + 0.125
DESIGN = pd.DataFrame(
    {
        "subject": np.repeat(list("abcd"), 2),
        "period": [1, 2] * 4,
        "arm": ["placebo", "drug", "drug", "placebo"] * 2,
        "weight": np.repeat([4.5, 5.5, 6.5, 7.5], 2),
    }
)
TABLE = DESIGN.join(pd.DataFrame(CURVES))
SAS = Path(__file__).parents[1] / "sas"
NAMED = DESIGN.join(pd.DataFrame(CURVES).add_prefix("t"))


def assert_is_the_trial(data):
    assert_array_equal(data.curves, CURVES)
    assert data.design["subject"].tolist() == DESIGN["subject"].tolist()
    assert data.design["treatment"].tolist() == [0, 1, 1, 0] * 2
    assert data.design["weight"].tolist() == DESIGN["weight"].tolist()


def workbook(path, rows=None, cells=None, merged=()):
    book = openpyxl.Workbook()
    for row in rows or [list(TABLE), *TABLE.to_numpy().tolist()]:
        book.active.append(row)
    for place, value in (cells or {}).items():
        book.active[place] = value
    for place in merged:
        book.active.merge_cells(place)
    book.save(path / "t.xlsx")
    return path / "t.xlsx"


@pytest.mark.parametrize(
    "changes",
    [
        {"cells": {"XFD1048576": " "}},
        {"cells": {"E2": "0.125", "B3": " 2"}},
        {"merged": ["A2:A3", "A4:A5", "D8:D9"]},
    ],
)
def test_untidy_workbooks(tmp_path, changes):
    assert_is_the_trial(read_trial(workbook(tmp_path, **changes)))


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("G2", "#DIV/0!", "error #DIV/0!"),
        ("G2", "=1+2", "no saved result"),
        ("C3", "#REF!", "#REF"),
    ],
)
def test_a_cell_without_a_value_is_named(tmp_path, place, value, message):
    with pytest.raises(ValueError, match=f"cell {place}.*{message}"):
        read_trial(workbook(tmp_path, cells={place: value}))


def test_a_faulty_cell_that_is_not_read_does_no_harm(tmp_path):
    data = read_trial(workbook(tmp_path, cells={"D2": "#REF!", "G3": "#N/A"}), covariates=[])
    assert np.isnan(data.curves.iloc[1, 2]) and "from G3 on, are #N/A" in data.notes[0]


def test_the_heading_of_midnight(tmp_path):
    hours = [*map(datetime.time, range(1, 24)), 1]
    rows = [[*DESIGN, *hours], *([*row, *range(24)] for row in DESIGN.to_numpy())]
    book = openpyxl.load_workbook(workbook(tmp_path, rows))
    book.active["AB1"].number_format = "h:mm"
    book.save(tmp_path / "t.xlsx")
    curves = read_trial(tmp_path / "t.xlsx").curves
    assert curves.shape == (8, 24) and curves.columns[-1] == "24:00"


def test_serial_dates_count_from_the_workbooks_own_day(tmp_path):
    rows = [["subject", "timestamp", "value"], *(["a", 43903 + n / 24, n] for n in range(4))]
    book = openpyxl.load_workbook(workbook(tmp_path, rows))
    book.epoch = CALENDAR_MAC_1904
    book.save(tmp_path / "t.xlsx")
    assert str(read_recordings(tmp_path / "t.xlsx")[0].start) == "2024-03-14 00:00:00"


def test_the_decimal_mark_is_only_for_text(tmp_path):
    TABLE.drop(columns=["arm", "weight"]).to_csv(tmp_path / "t.csv", sep=";", decimal=",")
    DESIGN.to_excel(tmp_path / "d.xlsx", index=False)
    assert_is_the_trial(read_trial(tmp_path / "t.csv", tmp_path / "d.xlsx", decimal=","))


def test_parquet_in_parts_with_an_index_or_with_lists(tmp_path):
    NAMED.to_parquet(tmp_path / "parts", partition_cols=["subject", "period"])
    assert_is_the_trial(read_trial(tmp_path / "parts"))
    NAMED.astype({"arm": "category"}).set_index("subject").to_parquet(tmp_path / "t.parquet")
    assert_is_the_trial(read_trial(tmp_path / "t.parquet"))
    NAMED.assign(tags=[["x"]] * 8).to_parquet(tmp_path / "t.parquet")
    assert_is_the_trial(read_trial(tmp_path / "t.parquet"))
    with pytest.raises(ValueError, match="'tags'.*lists"):
        read_trial(tmp_path / "t.parquet", covariates=["tags"])


def test_parquet_with_arrows_types(tmp_path):
    times = [f"2024-03-14 00:0{minute}:00" for minute in range(3)]
    table = pd.DataFrame({"subject": "a", "timestamp": times, "value": ["1.5", "2.5", "3.5"]})
    table.convert_dtypes(dtype_backend="pyarrow").to_parquet(tmp_path / "t.parquet")
    assert read_recordings(tmp_path / "t.parquet")[0].counts.tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("package", ["dta", "sav"])
def test_labels_name_arms_but_leave_numbers_alone(tmp_path, package):
    table = NAMED.assign(arm=(NAMED["arm"] == "drug") + 1)
    labels = {"arm": {1: "placebo", 2: "drug"}, "period": {1: "start", 2: "finish"}}
    path = tmp_path / f"t.{package}"
    if package == "dta":
        table.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(
            table, str(path), variable_value_labels=labels | {"t0": {0.125: "low"}}
        )
    data = read_trial(path)
    assert_is_the_trial(data)
    assert data.design["period"].tolist() == [1, 2] * 4


def test_deleted_rows_of_a_sas_data_set_are_not_read():
    data = read_trial(SAS / "deleted.sas7bdat")
    assert data.design["subject"].nunique() == 7
    assert round(treatment_effect(data.curves.mean(axis=1), data.design), 2) == 0.06


def test_a_sas_data_set_with_a_date():
    data = read_trial(SAS / "with_date.sas7bdat")
    means = trapezoid(data.curves, data.curves.columns) / 4
    assert round(treatment_effect(means, data.design), 2) == -0.02


def test_the_dates_and_headings_of_sas_data_sets():
    dated = read_curves(SAS / "with_date.sas7bdat", columns={"date": "ADT"})[1]
    assert dated["date"][0] == pd.Timestamp("2022-12-28")
    assert "Größe" in read_trial(SAS / "utf8.sas7bdat", covariates=["Größe"]).design


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_text_of_sas_transport(tmp_path, version, encoding):
    path = tmp_path / "t.xpt"
    table = pd.DataFrame({"ID": ["Zo??", "Al"], "T1": 1.0, "T2": 2.0})
    pyreadstat.write_xport(table, str(path), file_format_version=version)
    path.write_bytes(path.read_bytes().replace(b"??", "ë".encode(encoding).ljust(2)))
    assert read_curves(path)[1]["subject"].tolist() == ["Zoë", "Al"]


def test_the_old_stata_format_that_r_writes(tmp_path):
    """Format 110 has a header; the types, names, sorting, formats and labels; and the rows."""
    names, rows = ["id", "t1", "t2"], np.arange(6.0).reshape(2, 3)
    parts = [struct.pack("<4BHI", 110, 2, 1, 0, 3, 2), bytes(81 + 18), b"ddd"]
    parts += [*(name.encode().ljust(33, b"\0") for name in names), bytes(8)]
    parts += [b"%9.0g".ljust(12, b"\0") * 3, bytes(3 * (33 + 81) + 5), rows.astype("<f8").tobytes()]
    (tmp_path / "t.dta").write_bytes(b"".join(parts))
    assert_array_equal(read_curves(tmp_path / "t.dta")[0], rows[:, 1:])


@pytest.mark.parametrize("n_rows", [1, 2, 3, 5])
def test_sas_transport_keeps_zeros_and_last_rows(tmp_path, n_rows):
    table = pd.DataFrame({"ID": list("abcde"), "NOTE": "", "T1": 0.0, "T2": math.nan})[:n_rows]
    table.loc[0, "NOTE"] = "sixteen letters!"
    pyreadstat.write_xport(table, str(tmp_path / "t.xpt"), file_format_version=5)
    assert_array_equal(read_curves(tmp_path / "t.xpt")[0], [[0, np.nan]] * n_rows)


@pytest.mark.skipif(not hasattr(rdata, "write_rda"), reason="this rdata cannot write")
def test_r_files(tmp_path):
    rdata.write_rds(tmp_path / "t.rds", for_r(NAMED).astype({"arm": "category"}))
    assert_is_the_trial(read_trial(tmp_path / "t.rds"))
    frames = {"curves": for_r(NAMED.drop(columns=["arm", "weight"])), "plan": for_r(DESIGN)}
    rdata.write_rda(path := tmp_path / "t.rda", frames, compression="xz")
    assert_is_the_trial(read_trial(path, path, sheet="curves", design_sheet="plan"))
    with pytest.raises(ValueError, match="data frames 'curves', 'plan'"):
        read_trial(path)


def test_the_published_r_file_is_its_csv_copy(public_data):
    found, copy = (
        read_trial(public_data / "trials" / name, columns={"value": "Pressure"}, control="A")
        for name in ("arterial.rda", "arterial.csv.gz")
    )
    assert found.curves.equals(copy.curves) and found.design.equals(copy.design)


def test_the_published_sas_file_is_its_csv_copy(public_data):
    columns = {"value": "EGSTRESN", "position": "EGELTM", "period": "EGNOMDY"}
    path = public_data / "trials" / "dog_eg.xpt.gz"
    curves, table = read_curves(path, columns=columns, outcome="EGTESTCD")
    copy = pd.read_csv(path.with_name("dog_telemetry.csv.gz"))
    copy = copy.pivot(index=["subject", "period"], columns=["test", "hour"], values="value")
    rows = zip(table["subject"], table["period"].rank(method="dense").astype(int))
    assert curves.shape == (23, 5 * 26)
    assert_allclose(curves, copy.loc[list(rows), list(curves.columns)], rtol=1e-12)
