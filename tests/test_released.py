"""The same call and seed give the numbers that each release gave."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from tests.released import CASES, SENSITIVITY, distance, is_exact, kind_of, recorded

RECORDED = recorded()
CHANGES = json.loads(SENSITIVITY.read_text())
# Older versions of SciPy find a t quantile to about eight digits, and every interval inherits that.
DF = np.arange(2, 60)
QUANTILE_ERROR = np.abs(stats.t.cdf(stats.t.ppf(0.95, DF), DF) - 0.95).max()


def tolerance(kind):
    """The measured change with a margin, as a few trials do not find the worst of rounding.

    The bands' margin is small because all of their input was moved in single precision, where
    another processor changes only one sum. Nothing is held to more than eight digits.
    """
    margin = 2 if kind == "bands" else 1000
    return max(margin * CHANGES[kind], 1e-8, 100 * QUANTILE_ERROR)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", RECORDED)
def test_released_numbers_are_repeated(case):
    numbers = CASES[case]()
    for name, expected in RECORDED[case].items():
        if is_exact(name):
            assert_array_equal(numbers[name], expected, err_msg=name)
        elif expected:
            assert distance(numbers[name], expected) <= tolerance(kind_of(case, name)), name


def test_no_tolerance_is_wide_enough_to_hide_a_printed_digit():
    assert max(map(tolerance, CHANGES)) < 1e-4
