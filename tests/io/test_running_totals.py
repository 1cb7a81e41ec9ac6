"""Running totals are recognised, and differenced on request."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from prolific_sk import read_curves
from tests.exports import saved, timed, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

COUNTS = np.random.default_rng(0).integers(1, 900, (4, 24)) * (np.arange(24) % 7 != 3)


def read(tmp_path, totals, **options):
    return read_curves(write(tmp_path / "t.csv", timed(np.ravel(totals), "h")), **options)[0]


def restarted(at):
    return np.concatenate([part.cumsum() for part in np.split(COUNTS.ravel(), at)])


@pytest.mark.parametrize("resets", [[], [24, 48, 72], [4, 28, 52, 76], [37]])
def test_totals_are_asked_about_and_differenced(tmp_path, resets):
    with pytest.raises(ValueError, match="running totals.*--measure total"):
        read(tmp_path, restarted(resets))
    counts = read(tmp_path, restarted(resets), measure="total").to_numpy()
    assert_array_equal(counts.ravel()[1:], COUNTS.ravel()[1:])
    assert_array_equal(
        read(tmp_path, restarted(resets), measure="count"), restarted(resets).reshape(4, 24)
    )


def test_a_day_that_starts_above_the_last_ones_total(tmp_path):
    counts = COUNTS * np.array([[1], [0], [1], [1]])
    counts[1, 5] = 2
    assert_array_equal(read(tmp_path, counts.cumsum(axis=1), measure="total"), counts)


@pytest.mark.parametrize("reading", [np.nan, 0, "corrected"])
def test_a_lost_reading_makes_no_spike(tmp_path, reading):
    totals = COUNTS.cumsum(axis=1).astype(float)
    totals[1, 14] = totals[1, 13] - 5 if reading == "corrected" else reading
    expected = COUNTS.astype(float)
    expected[1, 14:16] = np.nan
    assert_array_equal(read(tmp_path, totals, measure="total"), expected)


def test_an_odometer_does_not_start_with_a_spike(tmp_path):
    counts = read(tmp_path, 10**6 + COUNTS.cumsum(), measure="total", epoch=7200).to_numpy()
    assert np.isnan(counts[0, 0])
    assert_array_equal(counts.ravel()[1:], COUNTS.reshape(-1, 2).sum(axis=1)[1:])


def test_ordinary_counts_are_no_totals(tmp_path):
    for counts in (COUNTS, np.arange(96), COUNTS * (COUNTS > 800)):
        assert read(tmp_path, counts).to_numpy().sum() == counts.sum()
    with pytest.raises(ValueError, match="no running total"):
        read(tmp_path, COUNTS, measure="total")


def test_totals_in_a_wide_table(tmp_path):
    table = pd.DataFrame(COUNTS.cumsum(axis=1), columns=[f"{hour}:00" for hour in range(24)])
    path = saved(table.assign(id=list("abcd")), tmp_path)
    with pytest.raises(ValueError, match="--measure total"):
        read_curves(path)
    assert_array_equal(read_curves(path, measure="total")[0], COUNTS)
    growth = table.set_axis(range(24), axis=1)
    assert_array_equal(read_curves(saved(growth, tmp_path))[0], growth)
