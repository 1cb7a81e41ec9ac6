"""Reading without the arms, and the facts that are recorded about any reading."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from prolific_sk import read_trial
from prolific_sk._io.readers import read_blind
from tests.exports import actigraph, concentrations, saved, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

TABLE = concentrations((0, 1, 2), 4).rename(columns={"subject": "ID", "value": "conc"})
TABLE["sequence"] = TABLE.groupby("ID")["arm"].transform("first") + " first"
OPTIONS = {"columns": {"value": "conc"}}


def assert_same(first, second):
    assert_frame_equal(first.curves, second.curves)
    assert_frame_equal(first.design, second.design)
    assert (first.notes, first.labels) == (second.notes, second.labels)


@pytest.mark.parametrize("absent", [[], ["period"]])
def test_a_blind_reading_is_the_same_when_the_arms_are_exchanged(tmp_path, absent):
    table = TABLE.drop(columns=absent).assign(code=TABLE["arm"].str[0]).astype({"conc": object})
    table.loc[0, ["arm", "conc"]] = "Drug", "BLQ"
    options = OPTIONS | {"replace": {"BLQ": 0}}
    data = read_blind(saved(table, tmp_path), **options)
    assert_frame_equal(data.curves, read_trial(saved(table, tmp_path), **options).curves)
    exchanged = table.replace({"arm": {"drug": "placebo", "Drug": "placebo", "placebo": "drug"}})
    assert_same(data, read_blind(saved(exchanged, tmp_path), **options))
    assert list(data.design) == [key for key in ("subject", "period") if key not in absent]
    assert data.unused_columns == ("code",) and data.other_columns is None
    assert not any(arm in note.casefold() for note in data.notes for arm in ("drug", "placebo"))


def test_a_table_without_arms(tmp_path):
    whole = read_blind(saved(TABLE, tmp_path), **OPTIONS)
    for table in (TABLE.drop(columns=["arm", "sequence"]), TABLE.assign(arm="", sequence="")):
        assert_same(read_blind(saved(table, tmp_path), **OPTIONS), whole)
    chosen = read_blind(saved(TABLE, tmp_path), **OPTIONS, where="arm=drug")
    assert len(chosen.curves) == 4 and "drug" not in " ".join(chosen.notes)


def test_the_headings_that_served_each_role(tmp_path):
    data = read_trial(saved(TABLE.assign(unit="mg/L"), tmp_path), **OPTIONS)
    assert data.roles == {
        **{"subject": "ID", "period": "period", "treatment": "arm", "sequence": "sequence"},
        **{"position": "time", "value": "conc", "unit": "unit"},
    }
    assert data.epoch is None and data.intervals is None


def test_device_exports_with_and_without_a_schedule(tmp_path):
    for subject, epoch, n_rows in [("a", "00:01:00", 2880), ("b", "00:00:30", 5760)]:
        export = actigraph(["3,0,0,0"] * n_rows, "3/14/2024 00:00:00", epoch=epoch)
        write(tmp_path / "in" / f"{subject}.csv", export)
    alone = read_blind(tmp_path / "in")
    assert list(alone.design) == ["subject", "date"] and alone.curves.shape == (4, 1440)
    assert alone.intervals.to_numpy().tolist() == [["a", 60, 2], ["b", 30, 2]]
    assert (alone.epoch, alone.roles, alone.labels) == (
        60,
        {"value": "axis1"},
        {"outcome": "axis1"},
    )
    dates = ["2024-03-14", "2024-03-15"] * 2
    schedule = pd.DataFrame({"id": [*"AABB"], "period": [1, 2] * 2, "start": dates, "end": dates})
    data = read_blind(tmp_path / "in", saved(schedule, tmp_path))
    assert list(data.design) == ["subject", "period", "day", "date"]
    with_arms = saved(schedule.assign(arm=["drug", "placebo", "placebo", "drug"]), tmp_path)
    assert_same(read_blind(tmp_path / "in", with_arms), data)
    trial = read_trial(tmp_path / "in", with_arms)
    assert_frame_equal(trial.intervals, data.intervals)
    assert trial.intervals.to_numpy().tolist()[1:3] == [["A", 2, 60, 1], ["B", 1, 30, 1]]
