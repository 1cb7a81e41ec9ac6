"""A wide table with several series, or with stray headings, gets a question."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk import read_trial
from tests.exports import by_curve, concentrations, saved

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

LONG = concentrations((0, 15, 30, 60, 120), 4)
VALUES = by_curve(LONG)
DESIGN = LONG[["subject", "period", "arm"]].drop_duplicates().reset_index(drop=True)


def wide(values, headings):
    return pd.DataFrame(values.to_numpy()[:, : len(headings)], columns=headings)


@pytest.mark.parametrize("is_interleaved", [False, True])
@pytest.mark.parametrize("n_insulin", [3, 5])
def test_two_series_are_chosen_by_name(tmp_path, is_interleaved, n_insulin):
    glucose = wide(VALUES, [f"glucose_{time:g}" for time in VALUES])
    insulin = wide(VALUES * 9, [f"Insulin {time:g}" for time in VALUES][:n_insulin])
    both = glucose.join(insulin)
    if is_interleaved:
        both = both[sorted(both, key=lambda name: float(name[8:]))]
    path = saved(DESIGN.join(both), tmp_path)
    with pytest.raises(ValueError, match="several series.*Insulin 0 to.*--value glucose"):
        read_trial(path)
    for name, expected, other in [("glucose", glucose, insulin), ("insulin", insulin, glucose)]:
        data = read_trial(path, columns={"value": name})
        assert_allclose(data.curves, expected)
        assert data.labels["outcome"].casefold() == name and data.unused_columns == tuple(other)


@pytest.mark.parametrize(
    ("headings", "stray", "corrected"),
    [
        (["c_0", "c_0_25", "c_1", "c_2", "c_4"], "c_0_25", "c_0.25"),
        (["g_0", "g_15", "g_30", "g_60", "g_2h"], "g_2h", "g_120"),
        (["g_m15", "g_0", "g_30", "g_60", "g_90"], "g_m15", "-15"),
        (["g_0", "g15", "g_30", "g_60", "g_90"], "g15", "g_15"),
        (["0", "0_25", "1", "2", "4"], "0_25", "0.25"),
        (["0", "15", "30", "60", "2 h"], "2 h", "120"),
        (["0", "15", "30", "60", ""], "(column 8)", "120"),
    ],
)
def test_a_stray_heading_is_named(tmp_path, headings, stray, corrected):
    with pytest.raises(ValueError, match="not headed like") as error:
        read_trial(saved(DESIGN.join(wide(VALUES, headings)), tmp_path))
    assert repr(stray) in str(error.value)
    headings = [corrected if name in (stray, "") else name for name in headings]
    if corrected.startswith("-"):
        headings = [name.removeprefix("g_") for name in headings]
    assert_allclose(read_trial(saved(DESIGN.join(wide(VALUES, headings)), tmp_path)).curves, VALUES)


def test_summaries_and_baselines_beside_a_series_are_no_strays(tmp_path):
    table = DESIGN.join(wide(VALUES, [f"t{time:g}" for time in VALUES]))
    data = read_trial(saved(table.assign(t_auc=1, trt2=0, base1=2, base2=3), tmp_path))
    assert_allclose(data.curves, VALUES)
