"""Clock times that repeat or pass midnight, and named times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk import read_trial
from tests.exports import by_curve, codes, concentrations, saved
from tests.typed_files import r_frame, write_labelled, write_r

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

KEYS = ["subject", "period", "arm"]


def on_the_clock(table, form="{:02.0f}:00"):
    return table.assign(time=(table["time"] % 24).map(form.format))


def test_the_rows_show_that_a_sample_is_of_the_next_day(tmp_path):
    table = concentrations((8, 9, 10, 14, 20, 32), 4).drop(index=[5, 6])
    data = read_trial(saved(on_the_clock(table), tmp_path))
    assert list(data.curves) == [8, 9, 10, 14, 20, 32] and "times-through-midnight" in codes(data)
    assert_allclose(data.curves, by_curve(table))


def test_replicates_on_both_days(tmp_path):
    parts = [concentrations((8, 10, 14, 32), 4, seed).assign(replicate=seed) for seed in (1, 2)]
    table = pd.concat(parts).sort_values([*KEYS, "time"], kind="stable")
    data = read_trial(saved(on_the_clock(table), tmp_path))
    assert_allclose(data.curves, sum(map(by_curve, parts)) / 2)


def test_a_repeated_clock_time_in_sorted_rows_gets_a_question(tmp_path):
    table = concentrations((8, 9, 10, 14, 20, 32), 4)
    path = saved(on_the_clock(table).sort_values([*KEYS, "time"]), tmp_path)
    with pytest.raises(ValueError, match="several values at 08:00.*since the dose.*--repeats time"):
        read_trial(path)
    averaged = read_trial(path, repeats="time").curves
    assert_allclose(averaged["08:00"], by_curve(table)[[8, 32]].mean(axis=1))
    in_hours = saved(table.assign(time=table["time"] - 8), tmp_path)
    assert_allclose(read_trial(in_hours).curves, by_curve(table))


def test_a_whole_curve_that_is_repeated_gets_a_question(tmp_path):
    table = concentrations((8, 12, 16, 32, 36, 40), 4)
    with pytest.raises(ValueError, match="several values at 08:00"):
        read_trial(saved(on_the_clock(table), tmp_path))


@pytest.mark.parametrize("hours", [(22, 23, 24, 26, 30), range(18, 35)])
def test_a_night(tmp_path, hours):
    table = concentrations(hours, 4)
    first = f"{hours[0]}:00"
    data = read_trial(saved(on_the_clock(table), tmp_path))
    assert data.curves.columns[0] == first
    assert_allclose(data.curves, by_curve(table))
    path = saved(on_the_clock(table).sort_values([*KEYS, "time"]), tmp_path)
    with pytest.raises(ValueError, match=f"--day-start {first}.*--day-start 00:00"):
        read_trial(path)
    assert_allclose(read_trial(path, day_start=first).curves, by_curve(table))
    assert read_trial(path, day_start="00:00").curves.columns[0] == "00:00"


@pytest.mark.parametrize("order", ["as text", "reversed", "shuffled"])
def test_other_orders_of_rows_are_no_midnight(tmp_path, order):
    table = concentrations((8, 9, 10, 12, 16), 4)
    written = on_the_clock(table, "{:.0f}:00")
    rows = {
        "as text": written.sort_values([*KEYS, "time"]),
        "reversed": written[::-1],
        "shuffled": written.sample(frac=1, random_state=0),
    }
    data = read_trial(saved(rows[order], tmp_path))
    assert list(data.curves) == ["08:00", "09:00", "10:00", "12:00", "16:00"]


NAMES = ["Rest", "Before", "Peak", "After"]
NUMBERED = concentrations(range(4), 4)
VALUES = by_curve(NUMBERED)


def named(names=NAMES, table=NUMBERED):
    return table.assign(time=table["time"].map(dict(enumerate(names))))


def assert_has_names(curves, names=NAMES):
    assert isinstance(curves.columns, pd.CategoricalIndex) and curves.columns.ordered
    assert list(curves.columns) == list(curves.columns.categories) == names
    assert_allclose(curves, VALUES)


@pytest.mark.parametrize("suffix", ["rds", "parquet", "sav", "dta"])
def test_a_factor_gives_the_order_of_named_times(tmp_path, suffix):
    table = NUMBERED.iloc[named().sort_values([*KEYS, "time"]).index]
    table, path = table.assign(time=table["time"] + 1), tmp_path / f"t.{suffix}"
    if suffix == "rds":
        write_r(path, r_frame(table, {"time": {"levels": NAMES, "class": ["ordered", "factor"]}}))
    elif suffix == "parquet":
        times = pd.Categorical.from_codes(table["time"].astype(int) - 1, NAMES, ordered=True)
        table.assign(time=times).to_parquet(path, index=False)
    else:
        write_labelled(path, table, {"time": dict(enumerate(NAMES, 1))})
    assert_has_names(read_trial(path).curves)


def test_the_rows_give_the_order_of_named_times(tmp_path):
    data = read_trial(saved(named(), tmp_path))
    assert_has_names(data.curves)
    assert "'Rest', 'Before', 'Peak', 'After'" in data.notes[codes(data).index("named-times")]
    gapped = read_trial(saved(named().drop(index=[0, 1, *range(10, 32, 2)]), tmp_path)).curves
    assert list(gapped) == NAMES and gapped.isna().sum().sum() == 13


@pytest.mark.parametrize("is_sorted", [True, False])
def test_named_times_in_no_order_get_a_question(tmp_path, is_sorted):
    rows = (
        named().sort_values([*KEYS, "time"])
        if is_sorted
        else named().sample(frac=1, random_state=0).sort_values(KEYS)
    )
    path = saved(rows, tmp_path)
    with pytest.raises(ValueError, match="does not show their order.*--position-order"):
        read_trial(path)
    assert_has_names(read_trial(path, position_order=["rest", *NAMES[1:]]).curves)
    with pytest.raises(ValueError, match="'After', which --position-order does not list"):
        read_trial(path, position_order=NAMES[:3])


def test_one_wording_around_a_number_is_in_order(tmp_path):
    weeks = ["Week 0", "Week 2", "Week 10", "Week 12"]
    path = saved(named(weeks).sort_values([*KEYS, "time"]), tmp_path)
    assert_has_names(read_trial(path).curves, weeks)


def test_named_times_in_a_wide_table(tmp_path):
    path = saved(named().pivot(index=KEYS, columns="time", values="value").reset_index(), tmp_path)
    with pytest.raises(ValueError, match="--position-order"):
        read_trial(path)
    assert_has_names(read_trial(path, position_order=NAMES).curves)


def test_named_times_of_several_outcomes_and_files(tmp_path):
    saved(named().assign(test="x"), tmp_path, "a.csv")
    saved(named().query("time != 'Before'").assign(test="y"), tmp_path, "b.csv")
    curves = read_trial(tmp_path, outcome="test").curves
    assert_has_names(curves["x"])
    times = curves.columns.get_level_values(1)
    assert times.ordered and list(times.categories) == NAMES
    assert_allclose(curves["y"], np.delete(VALUES.to_numpy(), 1, axis=1))


def test_the_public_trial_with_named_times(public_data):
    columns = dict(subject="ID", treatment="condition", position="timepoint")
    path = public_data / "trials" / "glycolysis.rds"
    data = read_trial(path, columns=columns | {"value": "glycolysis_flux"})
    means = data.curves["Pre-arm"].groupby(data.design["treatment"]).mean()
    assert list(data.curves)[:2] == ["Baseline", "Pre-arm"] and round(means[1] - means[0], 1) == 8.2
