"""Other outcomes are never adjusted for by accident, and real covariates are not lost."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid

from prolific_sk import read_trial
from tests.exports import by_curve, concentrations, saved

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

TABLE = concentrations((-1, 0, 1, 2, 4, 8, 12, 24))
CURVES = by_curve(TABLE)
AREA = pd.Series(trapezoid(CURVES, CURVES.columns), CURVES.index)
NOISE = np.random.default_rng(1).normal(size=len(CURVES))
WEIGHT = np.repeat(np.arange(60, 84, 2), 2)


def with_columns(table=TABLE, **columns):
    return table.join(pd.DataFrame(columns, CURVES.index), on=["subject", "period"])


@pytest.mark.parametrize(
    "column",
    [
        np.log(AREA),
        AREA * (1.1 + 0.03 * NOISE),
        100 / AREA,
        AREA / WEIGHT,
        CURVES.max(axis=1),
        CURVES[24],
        np.sqrt(AREA).mask(NOISE > 1),
    ],
)
def test_another_outcome_is_left_out_whatever_its_heading(tmp_path, column):
    table = with_columns(x7=column, weight=WEIGHT, room=NOISE)
    data = read_trial(path := saved(table, tmp_path))
    assert data.unlisted_covariates == ("weight", "room") and "x7" not in data.design
    assert data.unused_columns == ("x7", "weight", "room")
    if column.notna().all():
        assert "x7" in read_trial(path, covariates=["x7"]).design


def test_the_choice_does_not_depend_on_the_treatment_labels(tmp_path):
    columns = {f"x{n}z": AREA + n * AREA.std() / 8 * np.roll(NOISE, n) for n in range(1, 12)}
    table = with_columns(**columns)
    flipped = table["arm"].mask(
        table["subject"] < "v06", table["arm"].map({"drug": "placebo", "placebo": "drug"})
    )
    first, second = (
        read_trial(saved(table.assign(arm=a), tmp_path)) for a in (table["arm"], flipped)
    )
    assert first.unlisted_covariates == second.unlisted_covariates
    assert "x11z" in first.unlisted_covariates and "x1z" not in first.unlisted_covariates


def test_an_outcome_in_the_designs_own_file_or_in_a_parallel_trial(tmp_path):
    design = with_columns(TABLE[["subject", "period", "arm"]].drop_duplicates(), y=np.log(AREA))
    paths = saved(TABLE.drop(columns="arm"), tmp_path), saved(design, tmp_path, "d.csv")
    data = read_trial(*paths)
    assert "y" not in data.design and data.design.attrs["arm_names"] == ("placebo", "drug")
    first = with_columns(y=np.log(AREA), weight=WEIGHT).query("period == 1")
    assert read_trial(saved(first, tmp_path)).unlisted_covariates == ("weight",)


@pytest.mark.parametrize("heading", ["baseline", "BASE", "sbp_bl", "preDose", "dose_mg", "x"])
def test_a_baseline_stays_though_the_curves_follow_it(tmp_path, heading):
    level = 100 + 30 * NOISE
    table = with_columns(**{heading: level})
    table["value"] += table[heading]
    assert read_trial(saved(table, tmp_path)).unlisted_covariates == (heading,)


def test_an_outcome_is_no_baseline_for_following_a_flat_curves_start(tmp_path):
    table = with_columns(level=100 + 30 * NOISE).assign(value=lambda t: t["level"])
    assert read_trial(saved(table, tmp_path)).unlisted_covariates == ()


def test_kinetic_results_are_outcomes_by_their_names(tmp_path):
    half_life = np.where(NOISE > 1, "NC", (7 + NOISE).astype(str))
    table = with_columns(Tmax=1 + (NOISE > 0), t_half=half_life, weight=WEIGHT)
    assert read_trial(saved(table, tmp_path)).unlisted_covariates == ("weight",)


def test_a_change_from_baseline_is_no_baseline(tmp_path):
    base = 2 * NOISE
    table = with_columns(base=base, change_from_base=CURVES.mean(axis=1) - base)
    assert read_trial(saved(table, tmp_path)).unlisted_covariates == ("base",)


def test_columns_that_follow_the_calendar_or_the_period_stay(tmp_path):
    table = with_columns(weekend=(NOISE > 0) * 1, weekday=(NOISE > 0) * 4 + (NOISE > 1) + 1)
    table["months"] = 3 * table["period"] + table["subject"].str[1:].astype(int)
    table["value"] += 50 * table["weekend"] + 200 * table["period"]
    assert read_trial(saved(table, tmp_path)).unlisted_covariates == (
        "weekend",
        "weekday",
        "months",
    )


def test_a_column_that_changes_within_a_curve_is_left_out(tmp_path):
    table = with_columns(actual=0.0, weight=WEIGHT, sex="F")
    table.loc[3, ["actual", "weight", "sex"]] = 0.1, np.nan, "f"
    for subject, part in table.groupby("subject"):
        saved(part, tmp_path, f"{subject}.csv")
    data = read_trial(tmp_path)
    assert data.unlisted_covariates == ("weight", "sex")
    assert list(data.other_columns) == ["weight", "sex"] and "actual" in data.unused_columns
    with pytest.raises(ValueError, match="'actual' changes within a curve of subject 'v00'"):
        read_trial(tmp_path, covariates=["actual"])


def test_a_column_that_differs_between_outcomes_is_left_out(tmp_path):
    table = pd.concat(with_columns(test=name, limit=NOISE + len(name)) for name in ("x", "yy"))
    assert read_trial(saved(table, tmp_path), outcome="test").unlisted_covariates == ()


def test_the_reference_sets_of_bioequivalence(public_data, tmp_path):
    table = pd.read_csv(public_data / "trials" / "replicate_be.csv.gz")
    path = saved(table.assign(y=np.log(table["PK"])), tmp_path)
    for number in (1, 11, 29):
        data = read_trial(path, where={"set": number}, columns={"value": "PK"}, control="R")
        assert data.unlisted_covariates == ()
        assert data.curves[0].equals(table.query(f"set == {number}")["PK"].reset_index(drop=True))
