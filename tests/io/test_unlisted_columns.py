"""Other outcomes are never adjusted for by accident, and real covariates are not lost."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid

from prolific_sk import SummaryTest, read_trial
from tests.exports import by_curve, concentrations, saved

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

TABLE = concentrations((-1, 0, 1, 2, 4, 8, 12, 24))
CURVES = by_curve(TABLE)
AREA = pd.Series(trapezoid(CURVES, CURVES.columns), CURVES.index)
NOISE = np.random.default_rng(1).normal(size=len(CURVES))
WEIGHT = np.repeat(np.arange(60, 84, 2), 2)


def with_columns(table=TABLE, **columns):
    return table.join(pd.DataFrame(columns, CURVES.index), on=["subject", "period"])


def test_another_outcome_is_in_the_design_but_is_not_adjusted_for(tmp_path):
    plain = read_trial(saved(TABLE, tmp_path, "plain.csv"))
    data = read_trial(saved(with_columns(x7=np.log(AREA), weight=WEIGHT), tmp_path))
    assert data.unlisted_covariates == data.unused_columns == ("x7", "weight")
    first, second = (SummaryTest(random_state=0).fit(d.curves, d.design) for d in (plain, data))
    assert first.estimate_ == second.estimate_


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
