"""What a release stored must open in every later one. Never remake a stored file."""

import gzip
import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk.cli import main

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pickle.gz")), ids=lambda p: p.name)
def test_stored_estimators_give_their_stored_results(path):
    """A file holds simulated curves, and a list of (estimator, expression, its value)."""
    if path.name != "0.1.0.pickle.gz" and pd.__version__.startswith("2."):
        pytest.skip("it holds tables that pandas 3 pickled")
    curves, cases = pickle.loads(gzip.decompress(path.read_bytes()))
    assert len(cases) >= 6
    for estimator, expression, expected in cases:
        assert_allclose(eval(expression, {"it": estimator, "curves": curves}), expected, rtol=1e-6)


@pytest.mark.parametrize("folder", sorted(STORED.glob("*-plan")), ids=lambda p: p.name)
def test_stored_plans_give_their_stored_results(folder, capsys):
    assert main(["test", "--plan", str(folder / "plan.toml"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = json.loads((folder / "expected.json").read_text())
    assert found["effect_sizes"][0]["estimate"] == pytest.approx(expected.pop("estimate"))
    assert {key: found[key] for key in expected} == expected
