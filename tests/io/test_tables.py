"""The same trial, saved in the ways that people save it."""

import csv
import gzip
import zipfile

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import PROLIFICTest, make_crossover, read_trial
from prolific_sk._io.read_options import ReadKeywords, ReadOptions
from prolific_sk._io.stamps import SERIAL_ORIGIN, read_stamps
from prolific_sk._trial.grid import parse_number
from tests.trials import named

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

CURVES, DESIGN = make_crossover(10, 0.01, random_state=0, n_days=3, n_points=12)
CURVES = CURVES.round(4)
IDS = ["007", "7", "NA", "Zoë", "=1+1", "<b>x</b>", "a b", "1e3", "None", "10"]
DESIGN = DESIGN.assign(
    subject=np.array(IDS)[DESIGN["subject"] - 1], age=np.sqrt(DESIGN["subject"]).round(2)
)
TABLE = DESIGN.join(pd.DataFrame(CURVES, columns=np.arange(12) / 2))
TEXT = TABLE.to_csv(index=False)
YES_NO = {0: "No", 1: "YES"}


def p_values(curves, design):
    test = PROLIFICTest(n_resamples=199, random_state=0).fit(curves, design)
    return [test.global_p_value_, *test.p_values_]


def read(tmp_path, content, design=None, name="trial.csv", **options):
    content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    if design is not None:
        design.to_csv(tmp_path / "design.csv", index=False)
    return read_trial(
        tmp_path / name, None if design is None else tmp_path / "design.csv", **options
    )


def parse_stamps(texts, order):
    return read_stamps([pa.chunked_array([texts])], order, SERIAL_ORIGIN, str)[0]


def relabel(labels):
    return TABLE.set_axis([*DESIGN.columns, *labels], axis=1)


SAVED = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Windows-1252": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "one stray byte": TEXT.encode().replace("ë".encode(), b"\xeb", 1),
    "old Mac": TEXT.replace("\n", "\r"),
    "gzip": gzip.compress(TEXT.encode()),
    "semicolons": TEXT.replace(",", ";").replace(".", ","),
    "Excel's hint": "sep=;\n" + TEXT.replace(",", ";"),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "title": "Cat trial, final\nExported 2024\n\n" + TEXT,
    "empty rows": "\n" + TEXT.replace("\n", "\n\n,,,\n", 5) + ",,,,\n\n",
    "trailing commas": TEXT.replace("\n", ",,\n"),
    "upper-case headings": TABLE.rename(columns=lambda name: str(name).upper()),
    "padding": TEXT.replace(",", " , ").replace("\n", "\u00a0\n "),
    "yes and no": TABLE.assign(
        treatment=TABLE["treatment"].map(YES_NO), carryover=TABLE["carryover"] == 1
    ),
    "arm names": TABLE.drop(columns="carryover").assign(
        treatment=np.where(
            TABLE["treatment"], "drug", np.where(TABLE.index % 2, "Placebo", "PLACEBO.")
        )
    ),
    "row names": TABLE.to_csv(),
    "clock times": relabel(f"{hour}:30" for hour in range(12)),
    "numbered series": relabel(f"m{number:04d}" for number in range(12)),
    "shuffled": TABLE.sample(frac=1, random_state=0).iloc[:, ::-1],
    "long": TABLE.melt(list(DESIGN), var_name="position").sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_p_values(form, tmp_path):
    data = read(tmp_path, SAVED[form])
    assert set(data.design["subject"]) == set(IDS)
    assert p_values(data.curves, data.design) == p_values(CURVES, DESIGN)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_excel_and_parquet(suffix, tmp_path):
    path, table = tmp_path / f"trial.{suffix}", TABLE.replace("=1+1", "=").rename(columns=str)
    if suffix == "parquet":
        table.to_parquet(path)
    else:
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"About": ["simulated"]}).to_excel(book, sheet_name="Notes")
            table.to_excel(book, sheet_name="Data", index=False, startrow=2)
    data = read_trial(path)
    assert_array_equal(data.curves, CURVES)
    assert data.design["subject"].tolist() == table["subject"].tolist()


def test_a_separate_design_and_several_files(tmp_path):
    expected, grid = p_values(CURVES, DESIGN), list(TABLE.columns[6:])
    periods = DESIGN.drop(columns=["day", "carryover"]).drop_duplicates()
    for curves, design in [
        (TABLE[grid], DESIGN),
        (TABLE[["subject", "period", "day", *grid]], periods),
        (TABLE, DESIGN[::-1]),
    ]:
        data = read(tmp_path, curves, design)
        assert p_values(data.curves, data.design) == expected
    (tmp_path / "parts").mkdir()
    for period, part in TABLE.groupby("period"):
        arms = np.where(part["treatment"], "drug", "placebo")
        part = part.assign(treatment=np.char.upper(arms) if period == 3 else arms)
        part.to_csv(tmp_path / "parts" / f"{period}.csv", index=False)
    data = read_trial(tmp_path / "parts")
    assert p_values(data.curves, data.design) == expected


def test_rows_are_not_paired_by_position_past_an_unread_id(tmp_path):
    with pytest.raises(ValueError, match="cannot be matched.*'cat'"):
        read(tmp_path, TABLE.rename(columns={"subject": "cat"}), DESIGN)


def test_the_keywords_for_type_checkers_are_the_options():
    assert ReadKeywords.__annotations__ == ReadOptions.__annotations__


def test_options_name_the_columns(tmp_path):
    table = TABLE.rename(columns={"subject": "Cat", "period": "Visit"}).assign(note="")
    data = read(tmp_path, table, columns={"subject": "cat", "period": "visit"}, covariates=["AGE"])
    assert p_values(data.curves, data.design) == p_values(CURVES, named(DESIGN))
    for options in (
        {"columns": {"day": "when"}},
        {"covariates": ["weight"]},
        {"columns": {"subject": "cat"}},
    ):
        with pytest.raises(ValueError, match="no .*(when|weight|cat).*'period'"):
            read(tmp_path, TEXT, **options)


def with_cell(row, column, value):
    table = TABLE.astype(object)
    table.iloc[row, column] = value
    return table


REFUSED = {
    "is empty": "\n",
    "headings but no rows": TEXT.split("\n")[0],
    "not a text file": b"\x89PNG\0\0\0\x01" + bytes(range(1, 250)),
    "damaged gzip": gzip.compress(TEXT.encode())[:-30],
    "Excel": b"PK\x03\x04broken",
    "line 4, column '1.0': 'oops' is not a number": with_cell(2, 8, "oops"),
    "line 4: '1.0' is infinite": with_cell(2, 8, "inf"),
    "line 2: 'treatment' is 'NA', a missing value": with_cell(0, 3, "NA"),
    "line 5: 'subject' is empty": with_cell(3, 0, ""),
    "line 3: carryover must be 0/1 or yes/no": with_cell(1, 4, "maybe"),
    "'Zoë', 'ZOË' differ only in letter case": with_cell(119, 0, "ZOË"),
    "line 121: the row has fewer cells": TEXT[:-20],
    "line 121: 19 cells under 18 headings": TEXT[:-1] + ",5\n",
    "more than one column 'day'": TEXT.replace("age", "day"),
    "'3.x' are not headed like": TEXT.replace(",3.0,", ",3.x,", 1),
    "no 'subject' column; it has .*'cat'": TEXT.replace("subject", "cat"),
    "there are no curves": DESIGN,
    "Name the control arm with --control": TABLE.assign(
        treatment=TABLE["treatment"].map({0: "A", 1: "B"})
    ),
    "'1.234' is ambiguous.*--decimal": "subject;period;treatment;1;2\na;1;0;1.234;850\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_gets_a_message(message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, REFUSED[message])


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
@pytest.mark.parametrize("mark", ";|\t")
def test_another_delimiter_within_the_cells(tmp_path, mark, quoting):
    text = TABLE.assign(site=f"north{mark}east").to_csv(index=False, quoting=quoting)
    assert_array_equal(read(tmp_path, text).curves, CURVES)


def test_a_very_wide_table(tmp_path, monkeypatch):
    monkeypatch.setattr("prolific_sk._io.delimited._MOST_COLUMNS", 10)
    monkeypatch.setattr("prolific_sk._io.delimited._BATCH_CELLS", 500)
    monkeypatch.setattr("prolific_sk._io.sources.BLOCK_BYTES", 200)
    assert_array_equal(read(tmp_path, SAVED["empty rows"]).curves, CURVES)


def test_an_archive_is_read_under_any_backend(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for period, part in TABLE.groupby("period"):
            archive.writestr(f"{period}.csv", part.to_csv(index=False))
    with joblib.parallel_config(backend="loky"):
        assert read_trial(tmp_path / "t.zip", n_jobs=2).curves.shape == CURVES.shape


def test_limits_apply_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr("prolific_sk._io.read_options.MAX_BYTES", 10**6)
    with pytest.raises(ValueError, match="over the limit"):
        read(tmp_path, gzip.compress(b"0," * 10**6))
    monkeypatch.setattr("prolific_sk._io.read_options.MAX_VALUES", 1000)
    with pytest.raises(ValueError, match="over the limit of 1,000"):
        read(tmp_path, TEXT)


def test_curves_on_differing_grids_are_interpolated(tmp_path):
    long = TABLE.melt(list(DESIGN), var_name="position")
    long["position"] += np.random.default_rng(0).uniform(-0.1, 0.1, len(long))
    data = read(tmp_path, long.assign(value=3 * long["position"]))
    assert data.curves.shape == (120, 12) and "interpolated" in data.notes[0]
    assert_allclose(data.curves.iloc[:, 1:-1], np.tile(3 * data.curves.columns[1:-1], (120, 1)))


@given(st.floats(-1e9, 1e9), st.sampled_from(["", ",", " ", "'"]), st.booleans())
def test_numbers_read_back(number, groups, comma):
    text = f"{number:,.2f}".replace(",", groups)
    text = text.translate(str.maketrans(".,", ",.")) if comma else text
    assert parse_number(text, "," if comma else ".") == float(f"{number:.2f}")


@given(
    st.datetimes(
        pd.Timestamp("1990-01-01").to_pydatetime(), pd.Timestamp("2060-01-01").to_pydatetime()
    ),
    st.sampled_from(
        ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%A, %B %d, %Y"]
    ),
    st.sampled_from([" %H:%M:%S", "T%H:%M:%S", " %I:%M:%S %p"]),
)
def test_dates_read_back(moment, date, time):
    order = "mdy" if date.startswith("%m") else "dmy"
    found = parse_stamps([moment.strftime(date + time)], order)
    assert found[0] == np.datetime64(moment.replace(microsecond=0))


def test_day_and_month_are_never_guessed():
    def parse(*texts):
        return parse_stamps(texts, None).astype("datetime64[D]").astype(str).tolist()

    assert parse("01/02/2024", "13/02/2024") == ["2024-02-01", "2024-02-13"]
    for texts, message in [
        (["01/02/2024"], "ambiguous"),
        (["Mon 04/03/2024"], "ambiguous"),
        (["13/02/2024", "02/14/2024"], "alike"),
        (["2024-02-30"], "not a date"),
    ]:
        with pytest.raises(ValueError, match=message):
            parse(*texts)
