"""The same call and seed give the number that release 0.1.0 gave."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.released import CASES

RECORDED = json.loads(
    gzip.decompress((Path(__file__).with_name("released") / "0.1.0.json.gz").read_bytes())
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", RECORDED)
def test_released_numbers_are_repeated(name):
    if name.startswith("surfaces") and np.__version__.startswith("1."):
        pytest.skip("under numpy 1, the bands of 0.1.0 itself differ in the eighth digit")
    found = CASES[name]()
    assert_array_equal(found["exact"], RECORDED[name]["exact"])
    assert_allclose(found["close"], RECORDED[name]["close"], rtol=1e-8, atol=1e-10)
