"""Nothing is merged, dropped or counted twice in silence, and each message's advice works."""

import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from prolific_sk import read_curves, read_recordings, read_trial
from prolific_sk._cli import main
from prolific_sk._io.read_options import ReadOptions
from prolific_sk._io.repeats import check_copies
from tests.exports import by_curve, codes, concentrations, saved, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

LONG = concentrations()
CURVES = by_curve(LONG)
DESIGN = LONG[["subject", "period", "arm"]].drop_duplicates(ignore_index=True)
WIDE = DESIGN.join(CURVES.reset_index(drop=True))
ADAM = LONG.set_axis(["USUBJID", "APERIOD", "TRTA", "NFRLT", "AVAL"], axis=1)
SOME = LONG["subject"].isin(["v01", "v04"]) & (LONG["period"] == 2)
LEVELS = {"columns": {"value": "glucose"}, "measure": "level"}


def is_clean(data, curves=CURVES):
    assert_allclose(data.curves, curves)
    assert_allclose(data.curves.columns.to_numpy(float), curves.columns)
    return True


def glucose(seed, step="15min"):
    times = pd.date_range("2024-04-15", "2024-04-18", freq=step, inclusive="left")
    values = 120 + np.random.default_rng(seed).normal(0, 4, len(times)).cumsum().round()
    return pd.DataFrame({"timestamp": times, "glucose": values})


def folder_of(records, folder):
    for name, table in records.items():
        saved(table, folder, f"{name}.csv")
    return folder


def again(table, delay):
    copy = table[:80].assign(timestamp=table["timestamp"] + pd.Timedelta(delay))
    return pd.concat([table, copy]).sort_values("timestamp")


@pytest.mark.parametrize("step", ["5min", "15min"])
@pytest.mark.parametrize("delay", ["3h", "3h 7s", "2h 1min"])
def test_readings_that_were_uploaded_again(tmp_path, step, delay):
    records = {f"P{n}": glucose(n, step) for n in range(4)}
    clean = read_curves(folder_of(records, tmp_path / "clean"), **LEVELS)[0]
    doubled = records | {name: again(records[name], delay) for name in ("P1", "P3")}
    with pytest.raises(ValueError, match="'P1' on 2024-04-15.*'P3' on.*delete the extra") as error:
        read_curves(folder_of(doubled, tmp_path / "in"), **LEVELS)
    assert "P2" not in str(error.value)
    averaged = read_curves(tmp_path / "in", repeats="timestamp", **LEVELS)[0]
    assert len(averaged) == len(clean)


def test_a_repeated_hour_and_irregular_readings_need_no_question(tmp_path):
    table = glucose(0)
    overlap = pd.concat([table, table[40:44].assign(glucose=90)]).sort_values("timestamp")
    gaps = np.random.default_rng(0).choice([5, 10, 200, 300, 420], 900).cumsum()
    times = pd.Timestamp("2024-04-15") + pd.to_timedelta(gaps, "s")
    irregular = pd.DataFrame({"timestamp": times, "glucose": gaps % 37 + 90})
    folder = folder_of({"a": overlap, "b": irregular}, tmp_path)
    assert set(read_curves(folder, **LEVELS)[1]["subject"]) == {"a", "b"}


def test_samples_that_only_some_curves_have_twice(tmp_path):
    rerun = LONG[SOME].assign(value=lambda t: 2 * t["value"], batch=np.arange(SOME.sum()) + 900)
    path = saved(pd.concat([LONG.assign(batch=np.arange(len(LONG))), rerun]), tmp_path)
    with pytest.raises(ValueError, match="subject 'v01', 'v04'; period '2'.*'batch' tells"):
        read_trial(path)
    assert is_clean(read_trial(path, where="batch<900"))
    averaged = by_curve(LONG.assign(value=LONG["value"] * (1 + SOME / 2)))
    assert is_clean(read_trial(path, repeats="time"), averaged)


@pytest.mark.parametrize("planned", [LONG["time"] >= 0, LONG["time"] == 0])
def test_planned_repeats_are_averaged(tmp_path, planned):
    repeats = [LONG[planned].assign(value=LONG["value"] + step) for step in (-1, 1)]
    assert is_clean(read_trial(saved(pd.concat([LONG, *repeats]), tmp_path)))


def test_a_wide_row_that_is_there_twice(tmp_path):
    copied = read_trial(saved(pd.concat([WIDE, WIDE[2:4]]), tmp_path))
    assert is_clean(copied) and "duplicates-equal" in codes(copied)
    other = WIDE[2:3].copy()
    other[1.0] += 1
    with pytest.raises(ValueError, match="subject 'v01'; period '1'.*--repeats subject"):
        read_trial(path := saved(pd.concat([WIDE, other]), tmp_path))
    assert len(read_trial(path, repeats="subject").curves) == len(WIDE) + 1


def test_a_file_that_is_in_a_folder_twice(tmp_path):
    files = dict(list(LONG.groupby("subject")))
    with pytest.raises(ValueError, match="v03 copy.csv and v03.csv both hold"):
        read_trial(folder_of(files | {"v03 copy": files["v03"]}, tmp_path))


@pytest.mark.parametrize(
    ("flag", "mark", "other"),
    [
        ("NCAXFL", "Y", ""),
        ("NCAXFN", 1, ""),
        ("NCA1XRS", "Vomited", ""),
        ("EXCLF", 1, 0),
        ("PCSTAT", "NOT DONE", ""),
        ("C", "C", "."),
    ],
)
def test_a_standards_exclusions_are_applied(tmp_path, flag, mark, other):
    path = saved(ADAM.assign(**{flag: [mark if row else other for row in SOME]}), tmp_path)
    data = read_trial(path)
    assert is_clean(data, by_curve(LONG[~SOME])) and "rows-excluded" in codes(data)
    assert is_clean(read_trial(path, ignore_columns=flag))


@pytest.mark.parametrize(
    ("flag", "marked", "where"),
    [("PKSUMXF", SOME, "PKSUMXF!=Y"), ("ANL01FL", ~SOME, "ANL01FL=Y"), ("PKFL", ~SOME, "PKFL=Y")],
)
def test_a_flag_that_may_be_for_another_analysis(tmp_path, flag, marked, where):
    path = saved(ADAM.assign(**{flag: np.where(marked, "Y", "")}), tmp_path)
    with pytest.raises(ValueError, match=f"--where '?{where}.*--ignore-columns {flag}"):
        read_trial(path)
    assert is_clean(read_trial(path, where=where), by_curve(LONG[~SOME]))
    assert is_clean(read_trial(path, ignore_columns=[flag]))


def test_doses_without_an_event_column(tmp_path):
    doses = LONG.query("time == 0").assign(value=0, AMT=100)
    assert is_clean(read_trial(saved(pd.concat([doses, LONG.assign(AMT=0)]), tmp_path)))


@pytest.mark.parametrize("heading", ["FRLTU", "RLTU"])
def test_times_in_two_units(tmp_path, heading):
    early = ADAM["NFRLT"] <= 1
    table = ADAM.assign(NFRLT=ADAM["NFRLT"] * np.where(early, 60, 1))
    table[heading] = np.where(early, "min", "HOURS")
    assert is_clean(read_trial(saved(table, tmp_path)))
    with pytest.raises(ValueError, match=f"'{heading}' has the units 'cycle', 'HOURS'"):
        read_trial(saved(table.replace("min", "cycle"), tmp_path))


def test_a_dose_in_two_units(tmp_path):
    table = ADAM.assign(DOSEA=np.where(SOME, 0.1, 100), DOSEU=np.where(SOME, "g", "mg"))
    with pytest.raises(ValueError, match="'DOSEU' has the units 'mg', 'g'"):
        read_trial(saved(table, tmp_path), covariates=["DOSEA"])


def test_a_fitbit_file_of_a_watch_and_a_phone(tmp_path):
    stamps = pd.date_range("2024-03-14", periods=300, freq="min").strftime("%Y-%m-%dT%H:%M:%SZ")
    watch = pd.DataFrame({"timestamp": stamps, "steps": np.arange(300) % 7, "data source": "Sense"})
    phone = watch.assign(steps=3, **{"data source": "Phone"})
    path = saved(pd.concat([watch, phone]), tmp_path, "steps_2024-03-14.csv")
    with pytest.raises(ValueError, match='--where "data source='):
        read_recordings(path)
    [recording] = read_recordings(path, where="data source=Sense")
    assert recording.counts.sum() == watch["steps"].sum()


@pytest.mark.parametrize(("place", "word"), [(0.0, "Fasting"), (0.0, "Nuchter"), (24.0, "Next")])
def test_a_point_that_is_headed_by_a_word(tmp_path, place, word):
    path = saved(WIDE.rename(columns={place: word}), tmp_path)
    if word == "Nuchter":  # not a known word, but its numbers are like the next column's
        path = saved(WIDE.assign(Nuchter=WIDE[0.5] + 0.1).drop(columns=0.0), tmp_path)
    with pytest.raises(ValueError, match=f"by their positions.*--ignore-columns {word}"):
        read_trial(path)
    assert is_clean(read_trial(path, ignore_columns=word), CURVES.drop(columns=place))
    assert word in read_trial(path, covariates=[word]).design


def test_characteristics_and_summaries_beside_the_curve_need_no_question(tmp_path):
    table = WIDE.assign(score=np.arange(24) // 2 / 10, mean=CURVES.mean(axis=1).to_numpy())
    assert is_clean(read_trial(saved(table.assign(valid=np.arange(24) % 2), tmp_path)))


def test_one_export_under_several_ids(tmp_path):
    records = {f"P{n}": glucose(1 if n in (1, 3, 5) else n) for n in range(1, 9)}
    with pytest.raises(ValueError, match="subjects 'P1', 'P3', 'P5'. If"):
        read_curves(folder_of(records, tmp_path), **LEVELS)
    assert len(read_curves(tmp_path, allow_copies=True, **LEVELS)[0]) == 24


def test_a_period_or_a_subject_that_was_copied(tmp_path):
    table = WIDE.copy()
    table.iloc[5, 3:] = table.iloc[4, 3:]
    with pytest.raises(ValueError, match="subject 'v02' in the periods 1, 2"):
        read_trial(saved(table, tmp_path))
    numbers = pd.DataFrame(np.indices((12, 4)).reshape(2, -1).T, columns=["subject", "period"])
    values = np.random.default_rng(0).lognormal(size=(12, 4)).round(4)
    values[7] = values[2]
    numbers = numbers.assign(treatment=numbers.sum(axis=1) % 2, value=values.ravel())
    with pytest.raises(ValueError, match="subjects '2', '7'"):
        read_trial(saved(numbers, tmp_path))


@given(st.integers(0, 10**6), st.integers(2, 10), st.integers(2, 7))
def test_a_few_scores_and_days_of_zeros_are_no_copies(seed, n_scores, n_points):
    rng = np.random.default_rng(seed)
    scores = rng.binomial(n_scores, rng.random((120, 1)), (120, n_points))
    scores[:9] = 0
    fields = pd.DataFrame({"subject": np.arange(120) // 2, "period": np.arange(120) % 2})
    assert check_copies(pd.DataFrame(scores), fields, ReadOptions()) is None


def workbook(table, folder, rows=(), columns=()):
    table.to_excel(folder / "t.xlsx", index=False)
    book = openpyxl.load_workbook(folder / "t.xlsx")
    for row in rows:
        book.active.row_dimensions[row].hidden = True
    for column in columns:
        book.active.column_dimensions[column].hidden = True
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def test_hidden_rows_and_columns(tmp_path):
    path = workbook(WIDE, tmp_path, rows=[2, 3], columns=["M"])
    with pytest.raises(
        ValueError, match="columns '24' and 2 rows of subjects 'v00'.*--hidden skip"
    ):
        read_trial(path)
    assert is_clean(read_trial(path, hidden="skip"), CURVES.iloc[2:, :-1])
    assert is_clean(read_trial(path, hidden="read"))
    assert is_clean(read_trial(workbook(WIDE, tmp_path, rows=[99], columns=["Z"])))


def test_the_design_on_rows_of_its_own(tmp_path):
    people = DESIGN[["subject"]].drop_duplicates().assign(period=0, age=np.arange(12) + 30)
    table = pd.concat([people, DESIGN, LONG.drop(columns="arm")]).sort_values("subject")
    data = read_trial(saved(table, tmp_path), covariates=["age"])
    assert_allclose(data.curves.sum().sum(), CURVES.sum().sum())
    design = data.design.sort_values(["subject", "period"])
    assert list(design["treatment"]) == list(DESIGN["arm"] == "drug")
    assert list(design["age"]) == list(np.arange(24) // 2 + 30)


def test_an_arm_on_a_periods_first_row_alone(tmp_path):
    table = LONG.assign(arm=LONG["arm"].where(LONG["time"] == 0))
    assert is_clean(read_trial(saved(table, tmp_path)))
    table.loc[1, "arm"] = "placebo"
    with pytest.raises(ValueError, match="'arm' is empty"):
        read_trial(saved(table, tmp_path))


def test_rows_of_totals_and_units(tmp_path):
    units = pd.DataFrame([dict.fromkeys(CURVES, "(ng/mL)")])
    means = WIDE.groupby(["period", "arm"], as_index=False).mean(numeric_only=True)
    totals = [means.assign(subject="Mean"), means[:1].assign(subject="SD", period=None)]
    data = read_trial(saved(pd.concat([units, WIDE, *totals])[WIDE.columns], tmp_path))
    assert is_clean(data) and {"units-row", "totals-left-out"} <= set(codes(data))
    assert is_clean(read_trial(saved(WIDE.replace("v03", "Max"), tmp_path)))


@pytest.mark.parametrize(("heading", "options"), [("timestamp", {"utc": True}), ("time_utc", {})])
def test_stamps_in_utc_without_a_zone(tmp_path, heading, options):
    table = glucose(0).assign(subject="a")
    marked = table.assign(timestamp=table["timestamp"].dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
    zone = {"timezone": "Asia/Tokyo", "measure": "level"}
    expected = read_curves(saved(marked, tmp_path), columns={"value": "glucose"}, **zone)[0]
    path = saved(table.rename(columns={"timestamp": heading}), tmp_path)
    found = read_curves(path, columns={"value": "glucose", "timestamp": heading}, **zone, **options)
    assert found[0].equals(expected)


@pytest.mark.parametrize("name", ["latin-1", "latin_1", "L1", "cp1252", "windows-1252"])
def test_an_encoding_has_the_same_names_for_every_format(tmp_path, name):
    table = LONG.replace("drug", "dr?g")
    pyreadstat.write_xport(table, tmp_path / "t.xpt")
    for path in (tmp_path / "t.xpt", saved(table, tmp_path)):
        path.write_bytes(path.read_bytes().replace(b"dr?g", b"dr\xfcg"))
        assert read_trial(path, encoding=name).design.attrs["arm_names"] == ("placebo", "drüg")


def test_the_review_lists_every_question_in_one_run(tmp_path, capsys):
    table = pd.concat([WIDE, WIDE[2:3].assign(**{"subject": "v09"})], ignore_index=True)
    path = workbook(table.rename(columns={0.0: "Predose"}), tmp_path, rows=[8])
    assert main(["check", str(path), "--json"]) == 0
    findings = json.loads(capsys.readouterr().out)["findings"]
    subjects = {row["check"]: row["subjects"] for row in findings}
    assert {"hidden-cells", "stray-columns", "rows-disagree", "copies"} <= set(subjects)
    assert subjects["copies"] == ["v01", "v09"]


def test_limits_on_lines_and_columns(tmp_path):
    with pytest.raises(ValueError, match="line over the limit of 8 MiB"):
        read_curves(write(tmp_path / "a.gz", gzip.compress(b"0," * 2**24, 1)))
    with pytest.raises(ValueError, match="columns, over the limit of 100,000"):
        read_curves(write(tmp_path / "b.csv", "0," * 200_000))


def test_an_interrupted_run_says_what_became_of_the_results(tmp_path, capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    report = write(tmp_path / "r.html", "old")
    command = ["check", str(saved(WIDE, tmp_path)), "--report", str(report)]
    for step, said in [("write", "No earlier result was"), ("to_text", "Replaced the earlier")]:
        with monkeypatch.context() as patch:
            patch.setattr(f"prolific_sk.BlindReview.{step}", interrupt)
            assert main(command) == 130
        assert said in capsys.readouterr().err
        assert (report.read_text() == "old") == (step == "write")


def test_a_sheet_of_unstated_size_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet()
    for row in range(100):
        sheet.append([row] * 30)
    workbook.save(tmp_path / "large.xlsx")
    monkeypatch.setattr("prolific_sk._io.read_options.MAX_SHEET_CELLS", 1000)
    with pytest.raises(ValueError, match="a sheet is over the limit of 1,000 cells"):
        read_curves(tmp_path / "large.xlsx")
