"""Values beyond a limit are replaced by a number that the user gives, and counted by arm."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from prolific_sk import read_trial
from tests.exports import by_curve, codes, concentrations, saved

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

TABLE = concentrations((0, 1, 4, 24), 4)
CENSORED = (TABLE["time"] == 24) & (TABLE["arm"] == "drug") | (TABLE.index == 4)


def with_code(code):
    return TABLE.assign(value=TABLE["value"].astype(object).mask(CENSORED, code))


def expected(number):
    return by_curve(with_code(number)).astype(float)


@pytest.mark.parametrize(
    "code", ["BLQ", "bql", "<0.5", "< 0,5", "<LLOQ", ">ULOQ", "Low", "Hoch", "n.d."]
)
def test_the_error_recommends_replacing(tmp_path, code):
    path = saved(with_code(code), tmp_path)
    with pytest.raises(ValueError, match="line 5, column 'value'.*missing would bias.*--replace"):
        read_trial(path)
    assert_array_equal(read_trial(path, replace={code.upper(): 0.25}).curves, expected(0.25))
    assert "censored-as-missing" in codes(read_trial(path, missing=code))


@pytest.mark.parametrize("form", ["long", "wide", "xlsx", "parquet", "outcomes"])
@pytest.mark.parametrize("code", ["<=0.5", -1])
def test_replaced_values_are_counted_by_arm(tmp_path, form, code):
    table, options, path = with_code(code), {}, tmp_path / f"t.{form}"
    if form == "wide":
        table = table.pivot(index=["subject", "period", "arm"], columns="time", values="value")
        path = saved(table.reset_index(), tmp_path)
    elif form == "xlsx":
        table.to_excel(path, index=False)
    elif form == "parquet":
        table.astype({"value": str}).to_parquet(path)
    elif form == "outcomes":
        halves = table.assign(test=np.where(table["time"] < 2, "x", "y"))
        path, options = saved(halves, tmp_path), {"outcome": "test"}
    else:
        path = saved(table.sample(frac=1, random_state=0), tmp_path)
    data = read_trial(path, replace=[f"{code}=0"], **options)
    order = data.design.sort_values(["subject", "period"]).index
    assert_array_equal(data.curves.loc[order], expected(0))
    [note] = [note for note in data.notes if note.code == "values-replaced"]
    assert note.startswith("5 of 32") and "1 of 16 with placebo, 4 of 16 with drug" in note


def test_an_empty_value_whose_remark_says_that_it_is_censored(tmp_path):
    table = with_code(np.nan).assign(remark=np.where(CENSORED, "<LLOQ", ""), age="<65")
    data = read_trial(path := saved(table, tmp_path))
    assert codes(data).count("censored-as-missing") == 1
    assert_array_equal(read_trial(path, replace={"<LLOQ": 0}).curves, expected(0))


def test_an_empty_value_with_a_flag(tmp_path):
    path = saved(with_code(np.nan).assign(BLQ=CENSORED * 1), tmp_path)
    assert "censored-as-missing" in codes(read_trial(path))
    assert_array_equal(read_trial(path, replace="BLQ=0").curves, expected(0))


def test_bad_and_unused_replacements(tmp_path):
    path = saved(TABLE, tmp_path)
    for replace in ("BLQ", "BLQ=zero", "=0", {"BLQ": np.inf}):
        with pytest.raises(ValueError, match="takes CODE=NUMBER"):
            read_trial(path, replace=replace)
    with pytest.raises(ValueError, match="in --missing and in --replace"):
        read_trial(path, replace="BLQ=0", missing="blq")
    assert "No value was replaced" in read_trial(path, replace="BLQ=0").notes[-1]
    with pytest.raises(ValueError, match="'oops' is not a number.*--missing.*--replace"):
        read_trial(saved(with_code("oops"), tmp_path))
