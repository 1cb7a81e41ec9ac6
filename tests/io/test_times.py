"""Elapsed times, timestamps, and the order of day and month."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import DataWarning, read_curves, read_recordings, read_trial
from prolific_sk._trial.grid import read_grid
from tests.exports import actiware, by_curve, concentrations, saved, write
from tests.typed_files import write_durations

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")


def positions(curves):
    return read_grid(list(curves.columns), curves.shape[1]).positions


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "sav", "dta", "xpt", "rds"])
@settings(max_examples=6)
@given(st.sets(st.integers(-50, 900), min_size=2, max_size=5), st.sampled_from([0.25, 60, 1800]))
def test_elapsed_times_read_back(suffix, steps, unit):
    seconds = unit * np.array(sorted(steps), dtype=float)
    table = concentrations(seconds, 2)
    with tempfile.TemporaryDirectory() as folder:
        curves = read_trial(write_durations(Path(folder, f"t.{suffix}"), table, "time")).curves
    assert_allclose(positions(curves), seconds / 3600, atol=1e-9)
    assert_allclose(curves, by_curve(table), rtol=1e-12)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(
    "written",
    [
        ["-0:30", "0:00", "1:30", "36:00", "168:00"],
        ["−00:30:00", "00:00:00", "01:30:00", "1 day, 12:00:00", "7 days 00:00:00"],
        ["-PT30M", "PT0H", "PT1,5H", "P1DT12H", "P1W"],
        ["-30 min", "0 h", "1h30min", "36 hours", "7 d"],
    ],
)
def test_written_elapsed_times(tmp_path, written, is_wide):
    hours = [-0.5, 0, 1.5, 36, 168]
    table = concentrations(hours, 2)
    labelled = table.assign(time=table["time"].map(dict(zip(hours, written))), date="2024-03-14")
    if is_wide:
        keys = ["subject", "period", "arm"]
        labelled = labelled.pivot(index=keys, columns="time", values="value").reset_index()
    curves = read_trial(saved(labelled, tmp_path)).curves
    assert list(curves) == hours
    assert_allclose(curves, by_curve(table))


def test_one_file_past_24_hours_makes_all_elapsed(tmp_path):
    table = concentrations([0, 2, 12, 24, 36], 2).drop(index=[4, 9])
    for subject, part in table.groupby("subject"):
        saved(part.assign(time=part["time"].map("{:.0f}:00".format)), tmp_path, f"{subject}.csv")
    assert list(read_trial(tmp_path).curves) == [0, 2, 12, 24, 36]


@pytest.mark.parametrize("column", ["date", "day"])
def test_a_sample_on_the_next_day_stays_in_its_curve(tmp_path, column):
    table = concentrations([0, 2, 12, 24, 48], 2)
    days = table["time"] // 24 + 1
    dates = pd.Timestamp("2024-03-10") + pd.to_timedelta(days + 7 * table["period"], unit="D")
    data = read_trial(
        saved(table.assign(**{column: dates if column == "date" else days}), tmp_path)
    )
    assert_allclose(data.curves, by_curve(table))


TIMES = pd.date_range("2024-03-14 22:00", periods=5, freq="h", tz="Europe/Paris")
UNIX = (TIMES - pd.Timestamp(0, tz="UTC")).total_seconds().astype(int)
UTC = TIMES.tz_convert("UTC")


@pytest.mark.parametrize("heading", ["timestamp", "time"])
@pytest.mark.parametrize(
    "stamps",
    [
        UNIX,
        UNIX + 0.25,
        UNIX * 1000,
        UNIX * 10**9,
        UTC.strftime("%Y%m%dT%H%M%SZ"),
        UTC.strftime("%Y-%m-%dt%H:%M:%S.123456789z"),
        UTC.strftime("%Y-%jT%H:%MZ"),
        UTC.strftime("%G-W%V-%uT%HZ"),
        TIMES.strftime("%Y%m%dT%H%M+01"),
        TIMES.strftime("%Y%m%dT%H%M%S+01:00"),
        TIMES.strftime("%Y-%m-%dT%H:%M:%S,5+01:00[Europe/Paris]").str.replace(",5", ",2"),
        TIMES.strftime("%Y-%m-%d %H:%M:%S +0100 CET"),
        TIMES.strftime("%Y-%m-%d %H:%M GMT+1"),
        TIMES.tz_convert("Etc/GMT+5").strftime("%Y-%m-%dT%H:%M−05:00"),
    ],
)
def test_forms_of_a_timestamp(tmp_path, stamps, heading):
    table = pd.DataFrame({"id": "a", heading: stamps, "steps": [5, 1, 4, 2, 3]})
    curves, days = read_curves(saved(table, tmp_path), timezone="Europe/Paris")
    assert days["date"].dt.day.tolist() == [14, 15]
    assert curves.sum().loc[["22:00", "23:00", "00:00", "01:00", "02:00"]].tolist() == [
        5,
        1,
        4,
        2,
        3,
    ]


@pytest.mark.parametrize("form", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_a_date_in_digits_is_no_unix_time(tmp_path, form):
    table = pd.DataFrame({"id": "a", "timestamp": TIMES.strftime(form), "steps": 1})
    assert str(read_recordings(saved(table, tmp_path))[0].start) == "2024-03-14 22:00:00"


def hourly(dates, hours=range(24)):
    return pd.DataFrame(
        [("a", date, f"{hour}:00", hour % 5) for date in dates for hour in hours],
        columns=["id", "date", "time", "steps"],
    )


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
@pytest.mark.parametrize(("n_days", "hours"), [(2, range(24)), (5, range(9, 17))])
def test_continuity_settles_the_order(tmp_path, form, n_days, hours):
    dates = pd.date_range("2015-02-04", periods=n_days)
    with pytest.warns(DataWarning, match="only then do the days follow each other"):
        _, days = read_curves(saved(hourly(dates.strftime(form), hours), tmp_path))
    assert_array_equal(days["date"], dates)


def test_continuity_settles_a_devices_order(tmp_path):
    rows = [["4/02/2015", "23:59:00", 1], ["5/02/2015", "0:00:00", 2], ["5/02/2015", "0:01:00", 2]]
    path = write(tmp_path / "a.csv", actiware(["Date", "Heure", "Activité"], rows))
    assert str(read_recordings(path)[0].start) == "2015-02-04 23:59:00"


def test_monthly_visits_are_not_taken_for_days_in_a_row(tmp_path):
    table = hourly(["01/02/2024", "01/03/2024", "01/04/2024"], range(9, 17))
    with pytest.raises(ValueError, match="ambiguous"):
        read_curves(saved(table, tmp_path))


@pytest.mark.parametrize("form", ["%d-%m-%Y", "%m/%d/%Y", "%Y-%m-%d", "typed"])
@pytest.mark.parametrize(
    ("start", "n_days"), [("2016-04-28", 6), ("2016-05-09", 7), ("2016-03-01", 70)]
)
def test_dates_that_a_spreadsheet_has_half_swapped(tmp_path, form, start, n_days):
    dates = pd.date_range(start, periods=n_days)
    swapped = [d.replace(day=d.month, month=d.day) if d.day <= 12 else d for d in dates]
    if form == "typed":
        cells = [d if d.day <= 12 else d.strftime("%d/%m/%Y") for d in swapped]
        hourly(cells, [0, 12]).to_excel(path := tmp_path / "t.xlsx", index=False)
    else:
        path = saved(hourly([date.strftime(form) for date in swapped], [0, 12]), tmp_path)
    with pytest.raises(ValueError, match="day and month seem to be swapped"):
        read_curves(path)


def test_a_workbook_in_which_only_the_early_dates_are_dates(tmp_path):
    dates = [pd.Timestamp("2024-05-03"), "19/03/2024", pd.Timestamp("2024-02-04"), "16/04/2024"]
    hourly(dates, [0, 12]).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.raises(ValueError, match="line 2.*swapped.*others as text"):
        read_curves(tmp_path / "t.xlsx")


def test_periods_with_gaps_are_not_taken_for_swapped(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(30):
        starts = np.datetime64("2024-01-01") + rng.integers(0, 365, rng.integers(2, 9))
        dates = np.unique(starts[:, None] + np.arange(rng.integers(1, 8)))
        assert len(read_curves(saved(hourly(dates, [0, 12]), tmp_path))[1]) == len(dates)
