"""What a release stored must open in every later one. Never remake a stored file."""

import gzip
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk import FunctionalCrossoverModel
from prolific_sk.cli import main
from prolific_sk.stored import with_ordered_arms
from tests.store_release import evaluate, store

STORED = Path(__file__).with_name("stored")
# Simultaneous bands are worked out when they are read, partly in single precision.
TOLERANCE = {"rtol": 1e-6, "atol": 1e-6}


def check_pickles(path):
    """A file holds simulated curves, and a list of (estimator, expression, its value)."""
    curves, cases = pickle.loads(gzip.decompress(path.read_bytes()))
    assert len(cases) >= 6
    for estimator, expression, expected in cases:
        if ".fit(" in expression:  # a new fit, which needs the changelog's step for its design
            estimator = estimator[0], with_ordered_arms(estimator[1])
        values = evaluate(expression, estimator, curves)
        if ".score(" in expression or re.search(r"fit\(.*global_p_value_", expression):
            assert np.isfinite(values)  # nothing stored: it comes from this release's method
        else:
            assert_allclose(values, expected, **TOLERANCE, err_msg=expression)


def check_plan(folder, capsys):
    assert main(["test", "--plan", str(folder / "plan.toml"), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    expected = json.loads((folder / "expected.json").read_text())
    assert result["effect_sizes"][0]["estimate"] == pytest.approx(expected.pop("estimate"))
    # A plan fixes the question and the seed. The statistic may improve from release to release.
    assert result["seed"] == expected["seed"]
    assert len(result["p_values"]) == len(expected["p_values"])


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pickle.gz")), ids=lambda p: p.name)
def test_stored_estimators_give_their_stored_results(path):
    if path.name != "0.1.0.pickle.gz" and pd.__version__.startswith("2."):
        pytest.skip("it holds tables that pandas 3 pickled")
    check_pickles(path)


@pytest.mark.parametrize("folder", sorted(STORED.glob("*-plan")), ids=lambda p: p.name)
def test_stored_plans_ask_their_stored_question(folder, capsys):
    check_plan(folder, capsys)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_this_release_can_be_stored_but_only_once(tmp_path, capsys, monkeypatch):
    # Drawing the reports is slow, and the stored releases do it already.
    monkeypatch.setattr("tests.store_release.ANALYSIS", "it.tables['effect_sizes']['estimate']")
    pickles, plan = store(tmp_path)
    check_pickles(pickles)
    check_plan(plan, capsys)
    with pytest.raises(SystemExit, match="stored already"):
        store(tmp_path)


def test_stored_surfaces_have_the_attributes_of_this_release():
    cases = pickle.loads(gzip.decompress((STORED / "0.1.0.pickle.gz").read_bytes()))[1]
    model = next(case[0] for case in cases if isinstance(case[0], FunctionalCrossoverModel))
    assert model.n_grid_knots_ == min(model.n_grid_knots, len(model.grid_))
    assert model.bands_usable_ and model.band_problems_ == {}
