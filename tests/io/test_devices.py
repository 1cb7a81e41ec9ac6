"""Timed records: device exports, odd days, wear and the schedule."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from prolific_sk import DataWarning, find_non_wear, read_curves, read_recordings, read_trial

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")


@pytest.mark.parametrize(
    ("name", "start", "epoch", "header_lines", "column"),
    [
        ("ActiGraph13.csv", "2013-08-26 09:00", 15, 10, 0),
        ("ActiGraph13_timestamps_headers.csv", "2017-09-12 15:00", 1, 11, 1),
        ("ActiGraph61.csv", "2016-08-15 21:35", 5, 10, 0),
        ("Actical.csv", "2021-05-13 00:00", 60, 31, 5),
        ("Actiwatch.csv", "2019-11-23 06:00", 15, 150, 4),
        ("Actiwatch.AWD", "2009-10-01 17:00", 60, 7, 0),
    ],
)
def test_device_samples(public_data, name, start, epoch, header_lines, column):
    path = public_data / "devices" / name
    lines = path.read_text(encoding="utf-8").splitlines()[header_lines:]
    expected = [float(line.split(",")[column]) for line in lines if line.strip(",")]
    [found] = read_recordings(path)
    assert (found.start, found.epoch.seconds) == (pd.Timestamp(start), epoch)
    assert_array_equal(found.counts, expected)
    assert np.nansum(read_curves(path, epoch=epoch)[0]) == np.nansum(expected) > 0


def test_fitbit_sample(public_data):
    path = public_data / "devices" / "steps-1995-06-23_Fitbit.json"
    [found] = read_recordings(path)
    assert (found.start, found.epoch.seconds) == (pd.Timestamp("1995-06-24 16:00"), 60)
    assert found.counts.tolist() == [float(item["value"]) for item in json.loads(path.read_text())]


def test_fitabase_gives_the_published_curves(public_data):
    curves, table = read_curves(public_data / "devices" / "fitabase_minuteStepsWide.csv.gz")
    expected = pd.read_csv(public_data / "fitbit_steps.csv.gz", dtype={"subject": str})
    assert table["subject"].tolist() == expected["subject"].tolist()
    assert table["date"].dt.strftime("%Y-%m-%d").tolist() == expected["date"].tolist()
    assert_array_equal(curves, expected.filter(regex=r"^m\d{4}$"))


def save(tmp_path, times, counts, **options):
    table = pd.DataFrame({"subject": "a", "timestamp": times, "count": counts})
    table.to_csv(tmp_path / "counts.csv", index=False)
    return read_curves(tmp_path / "counts.csv", **options)


@pytest.mark.parametrize("written", ["local", "offset", "utc"])
def test_days_of_23_and_25_hours(tmp_path, written):
    zone = "Europe/Amsterdam"
    times = pd.date_range("2024-03-31", periods=46, freq="30min", tz=zone)
    times = times.append(pd.date_range("2024-10-27", periods=50, freq="30min", tz=zone))
    times = {"local": times.tz_localize(None), "offset": times, "utc": times.tz_convert("UTC")}[
        written
    ]
    with pytest.warns(DataWarning, match="1 days of 25 hours"):
        curves, _ = save(
            tmp_path, times, np.arange(96), timezone=zone if written == "utc" else None
        )
    assert_array_equal(curves.iloc[0, 3:7], [3, np.nan, np.nan, 4])
    assert_array_equal(curves.iloc[1, 3:7], [49, 51, 52, 54])
    assert curves["23:30"].tolist() == [45, 95]


def test_a_device_clock_is_moved_to_summer_time(tmp_path):
    (tmp_path / "a.awd").write_text("a\n31-Mar-2024\n01:59\n4\n0\nD1\nF\n5\n6 M\n")
    curves, _ = read_curves(tmp_path / "a.awd", timezone="Europe/Amsterdam")
    assert curves.iloc[0].dropna().to_dict() == {"01:59": 5, "03:00": 6}


def test_duplicates_epochs_and_a_late_start(tmp_path):
    times = pd.date_range("2024-01-20 03:58", periods=9, freq="30s")
    with pytest.warns(DataWarning) as caught:
        curves, table = save(
            tmp_path, times.append(times[[0, 4]]), [*range(9), 0, 99], day_start="04:00"
        )
    assert table["date"].dt.day.tolist() == [19, 20] and curves.columns[0] == "04:00"
    assert [row.dropna().to_dict() for _, row in curves.iterrows()] == [
        {"03:58": 1, "03:59": 5},
        {"04:01": 13},
    ]
    said = " ".join(str(item.message) for item in caught)
    assert (
        "1 duplicate timestamps with equal" in said
        and "1 duplicate timestamps with different" in said
    )


def test_a_stray_date_is_refused(tmp_path):
    times = pd.date_range("2024-01-20", periods=50, freq="min").append(
        pd.DatetimeIndex(["2099-01-01"])
    )
    with pytest.raises(ValueError, match="subject 'a' run from 2024-01-20 to 2099-01-01"):
        save(tmp_path, times, 1)


@pytest.mark.parametrize(
    ("runs", "unworn"),
    [
        ([5, 89, 5], 0),
        ([5, 90, 5], 90),
        ([5, 30, 2, 58, 5], 90),
        ([5, 29, 1, 100, 5], 100),
        ([5, 60, 3, 60, 5], 0),
        # At the ends of a record, as in the authors' R package.
        ([0, 10, 5, 10], 20),
        ([0, 10, 1, 100, 5], 111),
        ([5, 100, 2, 10], 112),
        ([5, 100, 2], 102),
        ([2, 100, 5], 100),
    ],
)
def test_chois_rule(runs, unworn):
    counts = np.repeat(np.resize([7, 0], len(runs)), runs)
    assert find_non_wear(counts).sum() == unworn
    assert find_non_wear(np.repeat(counts, 2), epoch=30).sum() == 2 * unworn


@pytest.fixture
def exports(tmp_path):
    """Simulated ActiGraph files of five days in hourly epochs, and their schedule."""
    folder, rng = tmp_path / "exports", np.random.default_rng(0)
    folder.mkdir()
    header = ["--- Data File Created By ActiGraph date format d/M/yyyy ---", "Start Time 00:00:00"]
    header += ["Start Date 1/2/2024", "Epoch Period (hh:mm:ss) 01:00:00", "Mode = 1", "-" * 50]
    for name in ("007", "7", "NA", "stray"):
        counts = rng.integers(1, 99, 120)
        counts[23:25] = counts[48:65] = 0
        (folder / f"{name}_export.csv").write_text(
            "\n".join(header + [f"{count},3" for count in counts])
        )
    rows = [
        (
            subject,
            period + 1,
            f"2024-02-0{1 + 2 * period}",
            f"2024-02-0{2 + 2 * period}",
            arms[period],
            5 + len(subject),
        )
        for subject, arms in {"007": "AB", "7": "BA", "na": "AB", "absent": "BA"}.items()
        for period in range(2)
    ]
    return folder, pd.DataFrame(
        rows, columns=["Subject", "Period", "Start date", "End date", "Arm", "age"]
    )


def join(exports, schedule=None, **options):
    path = exports[0] / "schedule.csv"
    (exports[1] if schedule is None else schedule).to_csv(path, index=False)
    return read_trial(exports[0], path, control="B", **options)


def test_a_schedule_becomes_the_design(exports):
    data = join(exports)
    own = data.design[data.design["subject"] == "007"]
    assert own[["period", "day", "treatment", "carryover", "age"]].to_numpy().tolist() == [
        [1, 1, 1, 0, 8],
        [1, 2, 1, 0, 8],
        [2, 1, 0, 1, 8],
        [2, 2, 0, 1, 8],
    ]
    notes = " ".join(data.notes)
    assert "'stray_export' have curves but are not in" in notes and "'absent' are in" in notes
    assert "3 days fall outside" in notes and set(data.design["subject"]) == {"007", "7", "na"}
    assert (join(exports, channel="steps").curves == 3).all(axis=None)
    assert join(exports, covariates=["weekend"]).design["weekend"][:4].tolist() == [0, 0, 1, 1]


def test_non_wear_runs_through_midnight_and_short_days_are_dropped(exports):
    assert join(exports, non_wear="choi").curves.isna().sum(axis=1)[:4].tolist() == [1, 1, 24, 0]


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (0, "End date", "2024-02-03", "line 3: period 2 of subject '007'.*overlaps"),
        (1, "End date", "2099-02-03", "line 3.*longer than the limit"),
        (1, "End date", "2024-02-02", "ends before it starts"),
        (2, "Start date", "01/02/2024", "line 4: the date '01/02/2024' is ambiguous"),
        (slice(None), "Subject", list("aabbccdd"), "No subject is in both"),
    ],
)
def test_a_bad_schedule_gets_a_message(exports, row, column, value, message):
    schedule = exports[1].copy()
    schedule.loc[row, column] = value
    with pytest.raises(ValueError, match=message):
        join(exports, schedule)


def test_a_timed_table_may_hold_its_own_design(tmp_path):
    times = pd.date_range("2024-01-20", periods=96, freq="h")
    parts = [
        pd.DataFrame(
            {
                "id": name,
                "date": times.date,
                "time": times.time,
                "steps": 4,
                "period": 1 + (times.day > 21),
            }
        ).assign(treatment=lambda t, active=active: t["period"] == active)
        for name, active in [("a", 1), ("b", 2)]
    ]
    pd.concat(parts).to_csv(tmp_path / "long.csv", index=False)
    data = read_trial(tmp_path / "long.csv")
    assert data.curves.shape == (8, 24)
    assert data.design["day"].tolist() == [1, 2] * 4 and data.design["treatment"].tolist() == [
        1,
        1,
        0,
        0,
        0,
        0,
        1,
        1,
    ]


def test_a_device_keeps_its_own_date_order_and_named_periods_follow_their_dates(exports):
    schedule = exports[1].assign(Period=["start", "finish"] * 4)
    found, expected = join(exports, schedule, date_order="mdy"), join(exports)
    assert found.design.drop(columns="period").equals(expected.design.drop(columns="period"))
    assert found.curves.equals(expected.curves)


def test_an_empty_row_among_untimed_epochs_is_ambiguous(exports):
    path = exports[0] / "7_export.csv"
    path.write_text(path.read_text().replace("\n0,3", "\n,", 1))
    with pytest.raises(ValueError, match="line 30: the empty row is ambiguous"):
        read_recordings(path)


def test_a_fitbit_account_export_is_named_for_its_folder(tmp_path):
    folder = tmp_path / "p7" / "Takeout" / "Fitbit" / "Global Export Data"
    folder.mkdir(parents=True)
    for name, value in [("steps", 5), ("calories", 99)]:
        content = [{"dateTime": "03/04/24 23:30:00", "value": str(value)}]
        (folder / f"{name}-2024-03-04.json").write_text(json.dumps(content))
    (folder / "steps-2024-04-04.json").write_text("[]")
    curves, table = read_curves(tmp_path, timezone="Europe/Amsterdam")
    assert table.astype(str).to_numpy().tolist() == [["p7", "2024-03-05"]]
    assert curves.iloc[0].dropna().to_dict() == {"00:30": 5}
