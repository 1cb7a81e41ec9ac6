"""Counts as phones and watches store them, and readings at several rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import ContrastTest, SummaryTest, analyze, read_curves, read_trial
from prolific_sk._cli import main
from prolific_sk._io.readers import read_pilot
from tests.exports import codes, saved

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

RNG = np.random.default_rng(0)
TIMES = pd.date_range("2024-05-13", periods=192, freq="15min")
STEPS = RNG.integers(1, 300, 192) * (RNG.random(192) < 0.4)
TABLE = pd.DataFrame({"timestamp": TIMES, "steps": STEPS})


@pytest.mark.parametrize("heading", ["steps", "value"])
def test_unlisted_epochs_without_any_zero_get_a_question(tmp_path, heading):
    path = saved(TABLE.query("steps > 0").rename(columns={"steps": heading}), tmp_path)
    with pytest.raises(ValueError, match="--absent zero.*--absent missing"):
        read_curves(path)
    assert_array_equal(read_curves(path, absent="zero")[0], STEPS.reshape(2, 96))
    hourly = read_curves(path, absent="zero", epoch=3600)[0]
    assert_array_equal(hourly, STEPS.reshape(2, 24, 4).sum(axis=2))
    gaps = np.where(STEPS, STEPS, np.nan).reshape(2, 96)
    assert_array_equal(read_curves(path, absent="missing")[0], gaps)


def test_a_listed_epoch_without_a_count_is_never_zero(tmp_path):
    table = TABLE.assign(steps=TABLE["steps"].mask(TABLE.index == 5)).query("steps != 0")
    assert read_curves(saved(table, tmp_path), absent="zero")[0].isna().sum().sum() == 1


def test_other_gaps_get_no_question(tmp_path):
    with_zeros = TABLE.drop(index=range(40, 50))
    whole_days = TABLE.assign(
        steps=STEPS + 1, timestamp=TIMES + pd.to_timedelta(TIMES.day * 7, "D")
    )
    levels = with_zeros.assign(steps=STEPS[:182] + 200).rename(columns={"steps": "value"})
    for table, n_gaps in [(with_zeros, 10), (whole_days, 0), (levels, 10)]:
        assert read_curves(saved(table, tmp_path))[0].isna().sum().sum() == n_gaps


def test_unlisted_positions_of_counts_get_the_same_question(tmp_path):
    counts = np.maximum(STEPS.reshape(4, 48), np.isin(range(48), [0, 47]))
    subject, position = np.nonzero(counts)
    table = pd.DataFrame({"subject": subject, "position": position, "steps": counts[counts > 0]})
    with pytest.raises(ValueError, match="--absent zero"):
        read_curves(saved(table, tmp_path))
    assert_array_equal(read_curves(saved(table, tmp_path), absent="zero")[0], counts)


def test_absent_zero_is_not_for_levels(tmp_path, capsys):
    assert main(["test", str(saved(TABLE, tmp_path)), "--absent", "zero", "--measure", "level"])
    assert "--absent zero is for counts" in capsys.readouterr().err


def bouts(rows, start="startDate", end="endDate", **columns):
    stamps = [[f"2024-05-{time} -0400" for time in row[:2]] for row in rows]
    table = pd.DataFrame(stamps, columns=[start, end])
    return table.assign(value=[row[2] for row in rows], **columns)


BOUTS = [
    ("13 09:00:30", "13 09:02:30", 120),
    ("13 09:02:45", "13 09:03:00", 7),
    ("13 23:59:00", "14 00:02:00", 90),
]


@pytest.mark.parametrize(
    ("headings", "columns"),
    [
        (("startDate", "endDate"), {}),
        (("startDate", "endDate"), {"timestamp": "startDate"}),
        (("start_time", "end_time"), {}),
        (("timestamp", "until"), {"end": "until"}),
    ],
)
def test_counts_are_spread_from_their_start_to_their_end(tmp_path, headings, columns):
    path = saved(bouts([*BOUTS, BOUTS[0]], *headings, unit="count"), tmp_path)
    data = read_pilot(path, columns=columns)
    first, second = (row[row > 0].to_dict() for _, row in data.curves.iterrows())
    assert first == {"09:00": 30, "09:01": 60, "09:02": 37, "23:59": 30}
    assert second == {"00:00": 30, "00:01": 30}
    assert data.curves.notna().all(axis=None) and data.unused_columns == ()
    assert "--absent missing" in data.notes[codes(data).index("counts-spread")]
    assert read_curves(path, columns=columns, absent="missing")[0].sum().sum() == 150
    assert read_curves(path, columns=columns, epoch=3600)[0].iloc[0]["09:00"] == 127


def test_the_advice_for_uneven_counts_leads_to_their_sum(tmp_path):
    table = bouts(BOUTS, "timestamp", "until").assign(value=[320, 170, 290])
    path = saved(table, tmp_path)
    with pytest.raises(ValueError, match="name the column of the ends with --end"):
        read_curves(path)
    with pytest.raises(ValueError, match="--measure count if they are counts"):
        read_curves(path, columns={"end": "until"})
    curves = read_curves(path, columns={"end": "until"}, measure="count")[0]
    assert curves.sum().sum() == pytest.approx(780)


def test_counts_that_overlap_or_end_too_early(tmp_path):
    path = saved(bouts([*BOUTS, ("13 09:01:00", "13 09:02:00", 50)], unit="count"), tmp_path)
    with pytest.raises(ValueError, match="overlap in time, as at 2024-05-13T09:01.*--repeats"):
        read_curves(path)
    assert read_curves(path, repeats="startDate")[0].iloc[0]["09:01"] == 110
    with pytest.raises(ValueError, match="line 5: 'endDate' is before 'startDate'"):
        read_curves(saved(bouts([*BOUTS, ("13 10:01:00", "13 10:00:00", 5)]), tmp_path))


@pytest.mark.parametrize("length", ["15min", "899s"])
def test_equal_epochs_with_an_end_stay_as_they_are(tmp_path, length):
    path = saved(TABLE.assign(end=TIMES + pd.Timedelta(length)), tmp_path)
    assert_array_equal(read_curves(path)[0], STEPS.reshape(2, 96))


def test_the_rows_of_one_epoch_are_summed_on_request(tmp_path):
    running = TABLE.query("steps > 100").assign(kind="RUNNING", steps=100)
    walking = TABLE.assign(kind="WALKING", steps=STEPS - 100 * (STEPS > 100))
    table = pd.concat([walking, running]).sort_values("timestamp")
    with pytest.raises(
        ValueError, match="--repeats kind: timed counts of one epoch are then summed"
    ):
        read_curves(path := saved(table, tmp_path))
    assert_array_equal(read_curves(path, repeats="kind")[0], STEPS.reshape(2, 96))
    with pytest.raises(ValueError, match="two values for one time.*--repeats to sum"):
        read_curves(path := saved(table.drop(columns="kind"), tmp_path))
    assert_array_equal(read_curves(path, repeats="timestamp")[0], STEPS.reshape(2, 96))
    by_position = table.assign(id="a", position=table.index).drop(columns="timestamp")
    curves = read_curves(saved(by_position, tmp_path), repeats="kind", measure="count")[0]
    assert_array_equal(curves, [STEPS])


def test_the_hours_that_a_journey_west_repeats_are_averaged(tmp_path):
    stamps = [f"2024-06-04T{hour:02d}:00-04:00" for hour in range(13)]
    stamps += [f"2024-06-04T{hour:02d}:00-07:00" for hour in range(10, 24)]
    data = read_pilot(saved(pd.DataFrame({"timestamp": stamps, "steps": STEPS[:27]}), tmp_path))
    expected = [*STEPS[:10], *(STEPS[10:13] + STEPS[13:16]) / 2, *STEPS[16:27]]
    assert data.curves.iloc[0].tolist() == expected and "repeated-hour" in codes(data)


@pytest.mark.parametrize("absent", [None, "zero"])
@pytest.mark.parametrize("is_fine_first", [True, False])
def test_counts_whose_epoch_changes_within_a_file(tmp_path, is_fine_first, absent):
    minutes = pd.Series(RNG.poisson(2, 2880), pd.date_range("2024-05-13", periods=2880, freq="min"))
    quarters, change = minutes.resample("15min").sum(), pd.Timestamp("2024-05-14 13:15")
    first, second = (minutes, quarters) if is_fine_first else (quarters, minutes)
    stored = pd.concat([first[first.index < change], second[change:]])
    table = stored.rename_axis("timestamp").reset_index(name="steps")
    data = read_pilot(saved(table, tmp_path), absent=absent)
    assert_array_equal(data.curves, quarters.to_numpy().reshape(2, 96))
    assert "rate-changes" in codes(data)


def glucose_trial(folder, rates):
    """The files and the readings of two days for each subject, each day at a rate in minutes."""
    readings, schedule = {}, []
    for number, by_day in enumerate(rates):
        days = []
        for period, rate in enumerate(by_day, 1):
            date = f"2024-04-1{period}"
            times = pd.date_range(date, periods=1440 // rate, freq=f"{rate}min")
            readings[number, period] = RNG.integers(50, 220, len(times))
            days.append(pd.DataFrame({"timestamp": times, "glucose": readings[number, period]}))
            schedule.append((f"P{number}", period, date, date, (number + period) % 2))
        saved(pd.concat(days), folder / "cgm", f"P{number}.csv")
    schedule = pd.DataFrame(schedule, columns=["subject", "period", "start", "end", "treatment"])
    return (folder / "cgm", saved(schedule, folder)), list(readings.values())


OPTIONS = {"columns": {"value": "glucose"}, "measure": "level"}


@pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
def test_summaries_use_the_readings_as_measured(tmp_path):
    paths, readings = glucose_trial(tmp_path, [(15, 5), (5, 5), (15, 15), (5, 5)])
    data = read_trial(*paths, **OPTIONS)
    assert data.curves.shape == (8, 96) and data.curves.notna().all(axis=None)
    assert [row.dropna().tolist() for _, row in data.measured.iterrows()] == list(
        map(list, readings)
    )
    assert data.epoch == 900
    assert data.intervals["interval"].tolist() == [900, 300, 300, 300, 900, 900, 300, 300]
    analysis = analyze(data, primary=SummaryTest("share", between=(0, 69)), random_state=0)
    shares = analysis.tables["primary_summaries"].iloc[:, -2]
    assert_allclose(shares, [np.mean(day < 70) for day in readings])


@pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
@pytest.mark.parametrize(("hour", "offset"), [(4, 0), (12, 0), (20, 0), (4, 2), (12, 2)])
def test_each_reading_stands_for_its_interval_if_the_rate_changes_in_a_day(tmp_path, hour, offset):
    paths, readings = glucose_trial(tmp_path, [(15, 5), (5, 5), (5, 5), (5, 5)])
    minutes = np.r_[0 : 60 * hour : 15, 60 * hour + offset : 2880 : 5]
    times = pd.Timestamp("2024-04-11") + pd.to_timedelta(minutes, "min")
    glucose = np.where(minutes < 60 * hour, 60, 120)
    saved(pd.DataFrame({"timestamp": times, "glucose": glucose}), paths[0], "P0.csv")
    data = read_trial(*paths, **OPTIONS)
    share = SummaryTest("share", between=(0, 69), n_resamples=9).fit(data.measured, data.design)
    shares = [hour / 24, 0, *(np.mean(day < 70) for day in readings[2:])]
    assert_allclose(share.summaries_.iloc[:, -2], shares)
    mean = SummaryTest("mean", n_resamples=9).fit(data.measured, data.design)
    means = [120 - 60 * hour / 24, 120, *map(np.mean, readings[2:])]
    assert_allclose(mean.summaries_.iloc[:, -2], means)


@pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
def test_a_day_with_a_slower_sensor_counts_as_much_in_its_period(tmp_path):
    paths, _ = glucose_trial(tmp_path, [(15, 5, 5, 5), (5, 5, 5, 15)] * 2)
    periods = [(1, "2024-04-11", "2024-04-12"), (2, "2024-04-13", "2024-04-14")]
    rows = [(f"P{n}", *period, "AB"[(n + period[0]) % 2]) for n in range(4) for period in periods]
    pd.DataFrame(rows, columns=pd.read_csv(paths[1]).columns).to_csv(paths[1], index=False)
    data = read_trial(*paths, **OPTIONS, control="A")
    control, active = data.curves.mean(axis=1).groupby(data.design["treatment"]).mean()
    assert_allclose(analyze(data).tables["estimates"]["estimate"][0], active - control)
    planned = analyze(data, primary=ContrastTest(["B - A"])).tables["planned_contrasts"]
    assert_allclose(planned["estimate"], active - control)


def test_readings_are_kept_only_if_some_were_averaged(tmp_path, monkeypatch):
    paths, _ = glucose_trial(tmp_path, [(5, 5)] * 2)
    assert read_trial(*paths, **OPTIONS).measured is None
    short = tmp_path / "cgm" / "P1.csv"
    saved(pd.read_csv(short)[:300], short.parent, short.name)
    data = read_trial(*paths, **OPTIONS, epoch=3600)
    assert data.measured.count(axis=1).tolist() == [288, 288, 288, 0]  # too little wear
    monkeypatch.setattr("prolific_sk._io.read_options.MAX_MEASURED", 100)
    data = read_trial(*paths, **OPTIONS, epoch=3600)
    assert data.measured is None and "too-many-positions" in codes(data)
