"""Estimators pickled by a release must load in every later one. Never remake the stored file."""

import gzip
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).with_name("stored").glob("*.pickle.gz")), ids=lambda p: p.name
)
def test_stored_estimators_give_their_stored_results(path):
    """A file holds simulated curves, and a list of (estimator, expression, its value)."""
    if path.name != "0.1.0.pickle.gz" and pd.__version__.startswith("2."):
        pytest.skip("it holds tables that pandas 3 pickled")
    curves, cases = pickle.loads(gzip.decompress(path.read_bytes()))
    assert len(cases) >= 6
    for estimator, expression, expected in cases:
        assert_allclose(eval(expression, {"it": estimator, "curves": curves}), expected, rtol=1e-6)
