"""Whose file it is, and which files of a download are read."""

import shutil

import pandas as pd
import pytest

from prolific_sk import DataWarning, read_curves, read_recordings, read_trial
from tests.exports import actigraph, actiware, fitbit, timed, totals, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

STEPS = "steps-2024-03-14.json"
SCHEDULE = """subject,period,start,end,arm
p1,1,2024-03-14,2024-03-14,drug
p1,2,2024-03-15,2024-03-15,placebo
p2,1,2024-03-14,2024-03-14,placebo
p2,2,2024-03-15,2024-03-15,drug
"""


@pytest.mark.parametrize(
    "place",
    [
        "{}/steps/",
        "{}/Takeout/Google Health/Global Export Data/",
        "{}/MyFitbitData/Jo/Physical Activity/",
        "{}/MyFitbitData/Jo of {}/Physical Activity/",
        "{}/some new folder/",
        "site 1/{}/2024-03/",
    ],
)
def test_the_folder_that_tells_people_apart_names_them(tmp_path, place):
    for name, value in [("p1", 5), ("p2", 50)]:
        write(tmp_path / "in" / place.format(name, name) / STEPS, fitbit([value] * 3))
    with pytest.warns(DataWarning, match="taken from the folder: 'p1' for in/"):
        assert totals(read_recordings(tmp_path / "in")) == {"p1": 15, "p2": 150}
    schedule = write(tmp_path / "schedule.csv", SCHEDULE)
    data = read_trial(sorted((tmp_path / "in").iterdir()), schedule, min_wear=0)
    assert dict(zip(data.design["subject"], data.curves.sum(axis=1))) == {"p1": 15, "p2": 150}


@pytest.mark.parametrize(
    ("paths", "subjects"),
    [
        (["p1/export.csv", "p2/export.csv"], ["p1", "p2"]),
        (["p1/wrist.csv", "p2/wrist.csv"], ["p1", "p2"]),
        (["p1/week1.csv", "p1/week2.csv", "p2/week1.csv"], ["p1", "p1", "p2"]),
        (["period 1/p1.csv", "period 1/p2.csv", "period 2/p1.csv"], ["p1", "p2", "p1"]),
        (["20010105.csv", "2001-01.csv"], ["2001-01", "20010105"]),
        (["north/p1.csv", "south/p2.csv"], ["p1", "p2"]),
    ],
)
def test_a_name_or_a_folder(tmp_path, paths, subjects):
    for path in paths:
        write(tmp_path / path, actigraph(["1,2,3,4"]))
    assert [item.subject for item in read_recordings(tmp_path)] == subjects


def test_a_pattern_settles_what_the_paths_leave_open(tmp_path):
    for path in ("north/01.csv", "north/02.csv", "south/01.csv"):
        write(tmp_path / path, actigraph(["1,2,3,4"]))
    with pytest.raises(ValueError, match="'north', 'south' each have.*--subject-pattern"):
        read_recordings(tmp_path)
    found = read_recordings(tmp_path, subject_pattern=r"(\w+/\d+)\.csv")
    assert list(totals(found)) == ["north/01", "north/02", "south/01"]
    with pytest.raises(ValueError, match="does not match"):
        read_recordings(tmp_path, subject_pattern="cat[0-9]{9}")


def test_two_downloads_in_one_folder_are_not_one_person(tmp_path):
    for day in (14, 15):
        write(tmp_path / f"takeout-202403{day}T101010Z-001" / STEPS, fitbit([1], f"2024-03-{day}"))
    with pytest.raises(ValueError, match="may be of different people"):
        read_recordings(tmp_path)


def test_a_file_without_a_subject_column_is_one_person(tmp_path):
    rows = [f"3/14/2024,09:0{n}:00,{n + 1},2,3,1" for n in range(10)]
    write(tmp_path / "a.csv", "\n".join(["Date,Time,Axis1,Axis2,Axis3,Steps", *rows]))
    rows = [f"{n + 1},3/14/2024,9:0{n}:00 AM,10,0" for n in range(10)]
    write(tmp_path / "b.csv", "\n".join(["Line,Date,Time,Activity,Marker", *rows]))
    write(tmp_path / "c.csv", timed([3, 4], subject=None))
    write(tmp_path / "d.csv", "A title\n\n" + (tmp_path / "a.csv").read_text())
    with pytest.warns(DataWarning, match="taken from the file's name"):
        assert totals(read_recordings(tmp_path)) == {"a": 55, "b": 100, "c": 7, "d": 55}


@pytest.mark.parametrize("long", [False, True])
def test_a_table_of_curves_for_each_person(tmp_path, long):
    for name, arms in [("p1", ["drug", "placebo"]), ("p2", ["placebo", "drug"])]:
        table = pd.DataFrame({"period": [1, 2], "arm": arms, 0: 1.5, 1: 2.5})
        table = table.melt(["period", "arm"], var_name="position") if long else table
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    design = read_trial(tmp_path).design
    assert design[["subject", "treatment"]].to_numpy().tolist() == [
        ["p1", 1],
        ["p1", 0],
        ["p2", 0],
        ["p2", 1],
    ]


@pytest.mark.parametrize("second_start", ["2024-03-14", "2024-04-14"])
def test_an_unrecognised_subject_column_does_not_merge_people(tmp_path, second_start):
    second = timed([3, 4], start=second_start, subject="b").split("\n", 1)[1]
    path = write(tmp_path / "t.csv", timed([1, 2]).replace("subject", "cat") + second)
    with pytest.raises(ValueError, match="no 'subject' column.*'cat'"):
        read_recordings(path)


def test_two_exports_in_one_file_are_two_people(tmp_path):
    parts = [
        actiware(
            ["Line", "Date", "Time", "Activity"],
            [[n, "14/03/2024", f"09:0{n}:00", value] for n in range(3)],
            settings=[["Identity:", name]],
        )
        for name, value in [("p1", 1), ("p2", 50)]
    ]
    path = write(tmp_path / "both.csv", "\n".join(parts))
    assert totals(read_recordings(path)) == {"p1": 3, "p2": 150}


@pytest.mark.parametrize("measure", ["count", "level"])
def test_two_files_must_agree_about_a_minute(tmp_path, measure):
    write(tmp_path / "first.csv", timed([1, 2, 3]))
    write(tmp_path / "second.csv", timed([3, 4], start="2024-03-14 00:02"))
    assert read_curves(tmp_path, measure=measure)[0].sum(axis=1).tolist() == [10]
    write(tmp_path / "second.csv", timed([9, 4], start="2024-03-14 00:02"))
    with pytest.raises(ValueError, match="first.csv and second.csv disagree.*00:02:00 .3 and 9"):
        read_curves(tmp_path, measure=measure)


def test_two_tables_of_days_must_agree(tmp_path):
    for value in (1, 2):
        write(tmp_path / f"{value}.csv", f"id,date,09:00,10:00\na,2024-03-14,5,{value}\n")
    with pytest.raises(ValueError, match="both hold the curve of subject 'a' on 2024-03-14"):
        read_curves(tmp_path)


def test_calories_are_not_steps(tmp_path):
    calories = write(tmp_path / "p1" / "calories-2024-03-14.json", fitbit([1.25] * 5))
    paths = [calories, write(tmp_path / "p1" / STEPS, fitbit([5, 7, 9]))]
    assert totals(read_recordings(paths)) == {"p1": 21}
    assert totals(read_recordings(paths, channel="calories")) == {"p1": 6.25}
    with pytest.raises(ValueError, match="holds calories, not steps"):
        read_recordings(calories)


@pytest.mark.parametrize("kinds", [["json"], ["csv"], ["json", "csv"]])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_whole_takeout(tmp_path, kinds, zipped):
    rows = "".join(f"2024-03-14T09:{minute:02d}:00Z,10\n" for minute in range(30))
    steps = {
        "json": (f"Global Export Data/{STEPS}", fitbit([10] * 30)),
        "csv": ("Physical Activity_GoogleData/steps_2024-03-01.csv", "timestamp,steps\n" + rows),
    }
    others = [
        ("Global Export Data/badge.json", '[{"name": "x"}]'),
        ("Sleep Score/sleep_score.csv", "timestamp,value\n" + rows),
        ("Your Profile/README.txt", ""),
        ("Your Profile/photo.jpg", "x"),
    ]
    for name in ("p1", "p2"):
        for path, content in [*map(steps.get, kinds), *others]:
            write(tmp_path / name / "Takeout" / "Fitbit" / path, content)
        if zipped:
            shutil.make_archive(tmp_path / name, "zip", tmp_path / name)
            shutil.rmtree(tmp_path / name)
    with pytest.warns(DataWarning) as caught:
        assert totals(read_recordings(tmp_path, n_jobs=2)) == {"p1": 300, "p2": 300}
    [note] = [str(item.message) for item in caught if "not read" in str(item.message)]
    assert f"{6 + 2 * len(kinds)} in all" in note


def test_a_file_named_for_another_channel_is_skipped(tmp_path):
    for name, value in [("p1/steps", 5), ("p1/heart_rate", 70), ("p2/steps", 6)]:
        write(tmp_path / f"{name}.csv", timed([value] * 2, subject=None))
    assert totals(read_recordings(tmp_path)) == {"p1": 10, "p2": 12}


def test_a_whole_fitabase_download(tmp_path):
    for name, heading, freq in [
        ("minuteStepsNarrow", "Steps", "min"),
        ("minuteCaloriesNarrow", "Calories", "min"),
        ("minuteSleep", "value", "min"),
        ("hourlySteps", "StepTotal", "h"),
    ]:
        write(tmp_path / f"{name}_merged.csv", timed([len(name)] * 2, freq, heading=heading))
    assert totals(read_recordings(tmp_path)) == {"a": 34}
    assert totals(read_recordings(tmp_path, channel="calories")) == {"a": 40}


def test_other_files_are_skipped_but_damaged_data_is_not(tmp_path):
    write(tmp_path / "p1.csv", actigraph(["1,2,3,4"]))
    write(tmp_path / "p1RAW.csv", actigraph(["0.1,0.2,0.3"], epoch="00:00:00"))
    write(tmp_path / "README.txt", "Worn on the collar.")
    with pytest.warns(DataWarning, match="2 in all: 'README.txt', 'p1RAW.csv'"):
        assert totals(read_recordings(tmp_path)) == {"p1": 1}
    with pytest.raises(ValueError, match="raw acceleration"):
        read_recordings(sorted(tmp_path.glob("*.csv")))
    write(tmp_path / "p2.csv", actigraph(["1,2,3,4", "oops,2,3,4"]))
    with pytest.raises(ValueError, match="p2.csv, line 9, column 'axis1': 'oops'"):
        read_recordings(tmp_path)


def test_threads_change_nothing_but_show_progress(tmp_path, capsys):
    for name in ("p1", "p2"):
        content = actigraph(["1,2,3,4"] * 9, "14/3/2024 09:00:00").replace("SIMULATED", "é")
        write(tmp_path / "in" / f"{name}.csv", content.encode("cp1252"))
    paths = tmp_path / "in", write(tmp_path / "schedule.csv", SCHEDULE)
    serial, parallel = (read_trial(*paths, min_wear=0, n_jobs=n, verbose=n > 1) for n in (1, 2))
    assert serial.curves.equals(parallel.curves) and serial.notes == parallel.notes
    assert [note[:19] for note in serial.notes[:2]] == [
        "p1.csv is not UTF-8",
        "p2.csv is not UTF-8",
    ]
    assert parallel.options == {"min_wear": 0} and "Reading" in capsys.readouterr().err
