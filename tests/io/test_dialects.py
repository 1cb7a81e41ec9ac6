"""The vendors' dialects, dates and clocks, and levels."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from prolific_sk import DataWarning, read_curves, read_recordings, read_trial
from tests.exports import actigraph, actiware, awd, timed, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

TEN = [f"{n},2,3,1" for n in range(1, 11)]
LEVEL = {"columns": {"value": "gl"}, "measure": "level"}


@pytest.fixture
def read(tmp_path):
    def read(content, name="s1.csv", **options):
        [found] = read_recordings(write(tmp_path / name, content), **options)
        return found

    return read


@pytest.mark.parametrize(
    ("content", "total"),
    [
        (actigraph(TEN, "24/03/04 09:00:00", "yy/MM/dd"), 55),
        (actigraph(TEN, "4.3.2024. 09:00:00", "d.M.yyyy."), 55),
        (actigraph(map(str, range(1, 11)), mode=0).replace("Epoch", "Cycle"), 55),
        (actigraph(f"3/4/2024,09:0{n}:00,{row}" for n, row in enumerate(TEN)), 55),
        (actigraph(["      10       1" * 30] * 2, mode=1), 600),
        (actigraph(TEN).replace(",", ";"), 55),
    ],
)
def test_actigraph_layouts(read, content, total):
    found = read(content)
    assert (str(found.start), found.epoch.seconds) == ("2024-03-04 09:00:00", 60)
    assert found.counts.sum() == total


def test_the_date_order_of_an_actigraph_file_is_never_chosen_in_silence(read):
    with pytest.warns(DataWarning, match="not written in it. It was read as mdy"):
        found = read(actigraph(TEN, "03-04-2024 09:00:00", "dd/MM/yyyy"), date_order="mdy")
    assert str(found.start.date()) == "2024-03-04"
    with pytest.warns(DataWarning, match="--date-order was not applied"):
        found = read(actigraph(TEN, "03/04/2024 09:00:00", "dd/MM/yyyy"), date_order="mdy")
    assert str(found.start.date()) == "2024-04-03"


@pytest.mark.parametrize("counts", [[1] * 40, list(range(40))])
@pytest.mark.parametrize("skipped", [0, 1])
def test_seconds_that_a_spreadsheet_cut_off(read, counts, skipped):
    rows = [f"3/4/2024,9:0{n // 4},{count}" for n, count in enumerate(counts)][skipped:]
    found = read(actigraph(["Date,Time,Axis1", *rows], epoch="00:00:15"))
    times = pd.date_range("2024-03-04 09:00", periods=40, freq="15s")
    assert found.counts.to_dict() == dict(zip(times[skipped:], counts[skipped:]))
    assert found.epoch.seconds == 15


def test_lost_seconds_without_a_header_are_refused(read):
    rows = [f"a,2024-03-04 9:0{n // 4},{n}" for n in range(40)]
    with pytest.raises(ValueError, match="4 times.*cut off the seconds"):
        read("\n".join(["id,timestamp,steps", *rows]))


@pytest.mark.parametrize("headings", ["Date, epoch", "Datum,Zeit"])
def test_a_time_column_by_another_name(read, headings):
    rows = [f"3/14/2024,09:0{minute}:00,1" for minute in (0, 1, 5)]
    assert read(actigraph([f"{headings}, axis1", *rows])).counts.index[-1].minute == 5


def test_other_channels(read):
    content = actigraph(["10,20,30,1,300,0,60,0,0"] * 3, mode=61)
    assert read(content, channel="lux").counts.tolist() == [300] * 3
    with pytest.raises(ValueError, match="no channel 'steps'"):
        read(actigraph(["10,1"]), channel="steps")
    for mark in ".,":
        content = awd([f"5 , 10{mark}5", f"7 , 20{mark}0 M", f"9 , 0{mark}0"])
        assert read(content, "p1.AWD", channel="light").counts.tolist() == [10.5, 20, 0]
        assert read(content, "p1.AWD").counts.tolist() == [5, 7, 9]


ENGLISH = ["Line", "Date", "Time", "Off-Wrist Status", "Activity", "Interval Status"]
FRENCH = ["Ligne", "Date", "Heure", "Secondes", "Activité", "Statut de l’intervalle"]
GERMAN = ["Zeile", "Datum", "Zeit", "Status „Nicht am Handgelenk“", "Aktivität", "Intervallstatus"]


@pytest.mark.parametrize(
    ("title", "identity", "header", "missing", "flags", "total"),
    [
        ("Fichier d'exportation Actiware", "Identité :", FRENCH, "NAN", (0, "ACTIVE"), 90),
        ("Actiware-Exportdatei", "Identität:", GERMAN, "kZ", (1, "ACTIVE"), 70),
        ("Actiware-Exportdatei", "Identität:", GERMAN, "", (1, "ACTIVE"), 70),
        ("Actiware Export File", "Identity:", ENGLISH, "NaN", (0, "EXCLUDED"), 70),
    ],
)
def test_actiware_languages_and_flags(read, title, identity, header, missing, flags, total):
    rows = [[n + 1, "14.03.2024", f"09:0{n}:00", 0, 10, "ACTIVE"] for n in range(10)]
    rows[0][4] = missing
    for row in rows[3:5]:
        row[3], row[5] = flags
    found = read(actiware(header, rows, title, [[identity, "s1"]]), "export.csv")
    assert (found.subject, len(found.counts), found.counts.sum()) == ("s1", 10, total)
    assert found.counts.isna().sum() == 10 - total / 10


@pytest.mark.parametrize("start", ["2024-03-09", "2024-11-02"])
def test_a_clock_that_ran_through_the_change_of_the_clocks(tmp_path, start):
    zone = "America/Los_Angeles"
    moments = pd.date_range(start, periods=3 * 288, freq="5min", tz=zone)
    free = pd.date_range(start, periods=3 * 288, freq="5min")
    counts = np.where(moments.strftime("%H:%M") == "08:00", 100, 1)

    def export(times):
        rows = zip(
            range(len(times)), times.strftime("%Y-%m-%d"), times.strftime("%I:%M:%S %p"), counts
        )
        return actiware(["Line", "Date", "Time", "Activity"], rows)

    files = {
        "free.csv": export(free),
        "reset.csv": export(moments),
        "same.awd": awd(counts, f"{free[0]:%d-%b-%Y} 00:00", 20),
    }
    files |= {"table.csv": timed(counts, "5min", start)} if "-03-" in start else {}
    for name, content in files.items():
        curves, _ = read_curves(write(tmp_path / name, content), timezone=zone)
        assert curves[:3].idxmax(axis=1).tolist() == ["08:00"] * 3, name


def test_actical_has_two_columns_called_activity(read):
    rows = [["", "", "Intensity", "Counts"], *(["13-May-21", f"00:0{n}", 1, 250] for n in range(3))]
    content = actiware(["Date", "Time", "Activity", "Activity"], [], "Actical List Export File")
    content = content.rstrip() + "".join("\n" + ",".join(map(str, row)) for row in rows)
    assert read(content).counts.tolist() == [250] * 3


def test_an_agd_database(tmp_path):
    ticks = 636909372000000000 + 10**8 * np.arange(3)
    with closing(sqlite3.connect(tmp_path / "a.agd")) as database:
        settings = {"settingName": ["subjectname", "epochlength"], "settingValue": ["cat", "10"]}
        pd.DataFrame(settings).to_sql("settings", database)
        data = pd.DataFrame({"dataTimestamp": ticks, "axis1": [1.0, 2, 3], "steps": 4.0})
        data.to_sql("data", database, index=False)
    [found] = read_recordings(tmp_path / "a.agd")
    assert (found.subject, str(found.counts.index[-1])) == ("cat", "2019-04-15 15:00:20")
    assert found.counts.tolist() == [1, 2, 3]
    assert read_recordings(tmp_path / "a.agd", channel="steps")[0].counts.sum() == 12


def test_the_published_agd_sample(public_data):
    [found] = read_recordings(public_data / "devices" / "ActiGraph_sample.agd")
    assert (str(found.start), found.epoch.seconds) == ("2019-04-15 15:00:00", 10)
    assert (len(found.counts), found.counts.sum()) == (5_394, 1_063_504)


def test_axes_are_not_a_curve(read):
    lines = timed(range(1, 11), heading="axis1").splitlines()
    content = "\n".join([lines[0] + ",axis2,axis3", *(line + ",20,30" for line in lines[1:])])
    assert read(content).counts.sum() == 55
    with pytest.raises(ValueError, match="'acc1', 'acc2', 'acc3'. Choose one with --channel"):
        read(content.replace("axis", "acc"))


def test_fitabase_by_the_hour(read):
    hours = pd.date_range("2024-03-14", periods=24, freq="h").strftime("%m/%d/%Y %I:%M:%S %p")
    table = pd.DataFrame({"Id": 1001, "ActivityHour": hours, "StepTotal": 10})
    assert read(table.to_csv(index=False)).counts.sum() == 240
    split = {"Id": 1001, "Date": "3/14/2024", "ActivityHour": ["8:00:00 AM", "9:00:00 AM"]}
    table = pd.DataFrame(split | {f"Steps{minute:02d}": 1 for minute in range(60)})
    found = read(table.to_csv(index=False))
    assert (found.counts.sum(), str(found.counts.index[-1])) == (120, "2024-03-14 09:59:00")


def test_a_year_of_two_digits_may_come_first(read):
    content = timed([1] * 48, "h")
    with pytest.raises(ValueError, match="'24-03-14' is ambiguous.*ymd"):
        read(content.replace("2024-", "24-"))
    found = read(content.replace("2024-", "24-"), date_order="ymd")
    assert found.counts.equals(read(content).counts)
    day_first = content.replace("2024-03-14", "14-03-24").replace("2024-03-15", "15-03-24")
    assert read(day_first).counts.equals(found.counts)


def test_a_tables_own_periods_follow_the_time_zone(tmp_path):
    parts = [
        pd.DataFrame({"subject": subject, "timestamp": times, "period": n, "arm": arm, "value": 8})
        for subject, arms in [("a", ["drug", "placebo"]), ("b", ["placebo", "drug"])]
        for n, arm in enumerate(arms, 1)
        for times in [pd.date_range(f"2024-01-{7 * n}", periods=48, freq="h", tz="Etc/GMT-1")]
    ]
    pd.concat(parts).to_csv(tmp_path / "t.csv", index=False)
    data = read_trial(tmp_path / "t.csv", timezone="Europe/Amsterdam")
    assert data.design["day"].tolist() == [1, 2] * 4 and (data.curves == 8).all(axis=None)


def test_non_wear_is_judged_by_the_minute(tmp_path):
    counts = [9] * 40 + [0] * 200 + [4, 0, 4, 0] + [0] * 200 + [9] * 40
    path = write(tmp_path / "t.csv", timed(counts, "15s"))
    for epoch in (15, 60):
        curves, _ = read_curves(path, non_wear="choi", epoch=epoch, min_wear=0)
        assert (len(counts) * 15 - curves.count(axis=1).item() * epoch) / 60 == 101


@pytest.mark.parametrize("heading", ["gl", "value"])
def test_levels_are_averaged_and_never_summed_unasked(tmp_path, heading):
    write(tmp_path / "a.csv", timed([90, 100, 110] * 96, "5min", heading=heading))
    write(tmp_path / "b.csv", timed([100] * 96, "15min", subject="b", heading=heading))
    options = {"columns": {"value": heading}}
    assert_array_equal(read_curves(tmp_path, measure="level", **options)[0], np.full((2, 96), 100))
    assert read_curves(tmp_path, measure="count", **options)[0].iloc[0, 0] == 300
    with pytest.raises(ValueError, match="a.csv: the values do not look like counts"):
        read_curves(tmp_path, **options)


@pytest.mark.parametrize(("first", "after_restart"), [(100, 100), (0, 0), (20, 170)])
def test_jittered_and_shifted_stamps(tmp_path, first, after_restart):
    seconds = 300 * np.arange(288) + np.random.default_rng(0).integers(-3, 4, 288)
    seconds += np.where(np.arange(288) < 144, first, after_restart)
    times = np.datetime64("2024-03-14T00:00:00") + seconds
    table = pd.DataFrame({"id": "s1", "time": times, "gl": 100 + np.arange(288)})
    table.to_csv(tmp_path / "g.csv", index=False)
    [found] = read_recordings(tmp_path / "g.csv", **LEVEL)
    assert (len(found.counts), found.epoch.seconds) == (288, 300)
    assert_array_equal(read_curves(tmp_path / "g.csv", **LEVEL)[0], [table["gl"]])


def test_heart_rates_at_uneven_times(tmp_path):
    seconds = np.cumsum(np.random.default_rng(0).integers(2, 16, 200))
    times = pd.DatetimeIndex(np.datetime64("2024-03-14T09:00:00") + seconds)
    rates = pd.Series(60 + seconds % 7, times)
    items = [{"dateTime": f"{t:%m/%d/%y %H:%M:%S}", "value": {"bpm": n}} for t, n in rates.items()]
    write(tmp_path / "heart_rate-2024-03-14.json", json.dumps(items))
    curves, _ = read_curves(tmp_path, channel="heart_rate", measure="level")
    assert_array_equal(curves.iloc[0].dropna(), rates.resample("min").mean())


def test_codes_for_a_missing_value(tmp_path):
    path = write(tmp_path / "t.csv", timed([0, 1, -1, 2, "Low", 3, 4, 5], "30s"))
    with pytest.raises(ValueError, match="-1 is a code.*--missing"):
        read_curves(path, missing="low")
    curves, _ = read_curves(path, missing=[-1, "low"])
    assert_array_equal(curves.iloc[0, :4], [1, np.nan, np.nan, 9])
