"""Reading for contrasts: arms from factors, any control, and arms that ``where`` removes."""

import itertools
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk import read_curves, read_trial
from prolific_sk._cli import main
from tests.exports import codes, saved

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

CELLS = list(itertools.product("Cc", [5, 10]))
WILLIAMS = [[0, 1, 3, 2], [1, 2, 0, 3], [2, 3, 1, 0], [3, 0, 2, 1]]
DESIGN = pd.DataFrame(
    [
        (f"s{n}", period, *CELLS[cell])
        for n in range(8)
        for period, cell in enumerate(WILLIAMS[n % 4], 1)
    ],
    columns=["subject", "period", "diet", "dose"],
)
ARMS = DESIGN["diet"] + ", " + DESIGN["dose"].astype(str)
VALUES = np.random.default_rng(0).normal(size=(len(DESIGN), 3)).round(3)
LONG = DESIGN.loc[DESIGN.index.repeat(3)].assign(time=[0, 1, 2] * len(DESIGN), value=VALUES.ravel())
FACTORS = ["diet", "dose"]


@pytest.mark.parametrize("has_periods", [True, False])
@pytest.mark.parametrize("has_design", [True, False])
def test_the_arms_are_the_combinations(tmp_path, has_periods, has_design):
    absent = [] if has_periods else ["period"]
    curves = LONG.drop(columns=absent or FACTORS * has_design)
    design = saved(DESIGN.drop(columns=absent)[::-1], tmp_path, "d.csv") if has_design else None
    data = read_trial(saved(curves, tmp_path), design, factors=FACTORS)
    assert_allclose(data.curves, VALUES)
    assert data.design["treatment"].tolist() == ARMS.tolist()
    assert data.design["treatment"].cat.categories[0] == "C, 5"
    assert data.other_columns.to_numpy().tolist() == DESIGN[FACTORS].astype(str).to_numpy().tolist()
    assert data.unused_columns == data.unlisted_covariates == ()
    assert set(data.design) <= {"subject", "period", "treatment", "carryover", "sequence"}


def test_factors_beside_a_treatment_column_tell_rows_apart(tmp_path):
    table = LONG.drop(columns="period").assign(treatment=LONG["dose"].map({5: "low", 10: "high"}))
    data = read_trial(saved(table, tmp_path), factors=FACTORS)
    assert_allclose(data.curves, VALUES)
    assert data.design.attrs["arm_names"] == ("high", "low") and list(data.other_columns) == FACTORS


def test_factors_in_a_schedule(tmp_path):
    dates = pd.Timestamp("2024-03-13") + pd.to_timedelta(DESIGN["period"], "D")
    curves = pd.DataFrame(VALUES).assign(subject=DESIGN["subject"], date=dates)
    schedule = saved(DESIGN.assign(start=dates, end=dates)[::-1], tmp_path, "d.csv")
    data = read_trial(saved(curves, tmp_path), schedule, factors=FACTORS)
    assert data.design["treatment"].tolist() == ARMS.tolist()
    assert data.other_columns["diet"].tolist() == DESIGN["diet"].tolist()


def test_a_pilot_with_factors(tmp_path):
    table = read_curves(saved(LONG, tmp_path), factors=FACTORS)[1]
    assert list(table) == ["subject", "period", "treatment"]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LONG, {"factors": ["diet", "dos"]}, "no 'dos' column"),
        (LONG, {"factors": ["diet", "Diet"]}, "has a column twice"),
        (LONG, {"factors": FACTORS, "covariates": ["dose"]}, "'dose' is in --factors and in --cov"),
        (LONG.replace({"diet": {"c": ""}}), {"factors": FACTORS}, "line 8: 'diet' is empty"),
    ],
)
def test_bad_factors(tmp_path, table, options, message):
    with pytest.raises(ValueError, match=message):
        read_trial(saved(table, tmp_path), **options)


@pytest.mark.parametrize(
    ("names", "control"),
    [
        (["T10", "T2", "U", "V"], "T2"),
        (["A", "B", "placebo", "C"], "placebo"),
        (["baseline", "x", "y", "z"], "x"),
    ],
)
def test_any_control(tmp_path, names, control):
    arms = (LONG["diet"] + LONG["dose"].astype(str)).map(
        dict(zip(["C5", "C10", "c5", "c10"], names))
    )
    path = saved(LONG.assign(arm=arms.to_numpy()), tmp_path)
    assert read_trial(path, any_control=True).design["treatment"].cat.categories[0] == control


@pytest.mark.parametrize("carryover", [True, False])
def test_where_that_removes_arms_points_to_a_contrast(tmp_path, carryover):
    arms = (LONG["diet"] + LONG["dose"].astype(str)).map(
        dict(zip(["C5", "C10", "c5", "c10"], "ABCD"))
    )
    table = LONG.drop(columns=FACTORS).assign(arm=arms.to_numpy())
    data = read_trial(saved(table, tmp_path), where="arm=A,B", control="A", carryover=carryover)
    assert '--contrast "B - A"' in data.notes[codes(data).index("arms-left-out")]
    unordered = read_trial(
        saved(table.drop(columns="period"), tmp_path), where="arm=A,B", control="A"
    )
    assert "--contrast" in unordered.notes[codes(unordered).index("arms-left-out")]
    first = read_trial(saved(table, tmp_path), where=["period=1", "arm=A,B"], control="A")
    assert len(first.curves) == 4
    assert "arms-left-out" not in codes(
        read_trial(saved(table, tmp_path), where="time>0", control="A")
    )


def test_a_plan_has_the_factors_and_no_any_control(tmp_path):
    plan = tmp_path / "plan.toml"
    assert main(["test", "--factors", *FACTORS, "--save-plan", str(plan)]) == 0
    written = tomllib.loads(plan.read_text())
    assert written["factors"] == FACTORS and "any-control" not in written


def test_the_public_factorial_trials(public_data):
    folder = public_data / "trials"
    speed = read_trial(
        folder / "perceived_speed.rda",
        columns={"value": "perceived speed"},
        factors=["display", "speed"],
    )
    levels = speed.other_columns.groupby(["display", "speed"]).ngroup()
    assert (
        len(speed.curves) == 256
        and pd.crosstab(levels, speed.design["treatment"]).eq(32).sum().sum() == 8
    )
    erp = read_trial(
        folder / "attentionshifting_signal.rda",
        folder / "attentionshifting_design.rda",
        columns={"subject": "id"},
        factors=["visibility", "emotion", "direction"],
    )
    assert erp.design["treatment"].value_counts()["166ms, angry, left"] == 15
