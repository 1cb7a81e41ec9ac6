"""What a release stored must open in every later one. Never remake a stored file."""

import gzip
import importlib
import io
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import prolific_sk as sk
from prolific_sk import FunctionalCrossoverModel
from prolific_sk import _stored as stored
from prolific_sk._cli import main
from prolific_sk._old_formats import with_ordered_arms
from tests.store_release import evaluate, fitted_estimators, store

STORED = Path(__file__).with_name("stored")
# Simultaneous bands are worked out when they are read, partly in single precision.
TOLERANCE = {"rtol": 1e-6, "atol": 1e-6}


def check_pickles(path):
    """A file holds simulated curves, and a list of (estimator, expression, its value)."""
    check_cases(*pickle.loads(gzip.decompress(path.read_bytes())))


def check_cases(curves, cases):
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


def names_in(contents):
    """The package's own classes and functions that a pickle names."""
    names = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("prolific_sk"):
                names.add(name)
            return super().find_class(module, name)

    Spy(io.BytesIO(contents)).load()
    return names


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_new_pickle_names_only_public_classes():
    cases = fitted_estimators()[1]
    results = [it.result_ for it, _ in cases if hasattr(it, "result_")]
    assert names_in(pickle.dumps([cases, results])) - set(sk.__all__) == set()


@pytest.mark.skipif(pd.__version__.startswith("2."), reason="pandas 3 pickled the tables")
@pytest.mark.parametrize("path", sorted(STORED.glob("*.pickle.gz")), ids=lambda p: p.name)
def test_what_was_opened_is_stored_again_in_todays_format(path):
    contents = pickle.dumps(pickle.loads(gzip.decompress(path.read_bytes())))
    assert names_in(contents) - set(sk.__all__) == set()
    check_cases(*pickle.loads(contents))


def test_every_record_is_where_the_table_says():
    for module, names in stored.RECORDS.items():
        for name in names.split():
            assert stored.record_class(name).__module__ == f"prolific_sk.{module}"


def test_old_modules_serve_pickles_and_not_programs():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("prolific_sk.nothing")
    with pytest.raises(AttributeError, match="Import read_trial from prolific_sk"):
        _ = importlib.import_module("prolific_sk.io.reading").read_trial


@pytest.fixture(scope="module")
def pairs():
    trial = sk.make_crossover(9, sequences=["ABC", "BCA", "CAB"], n_days=1, random_state=0)
    return sk.PROLIFICTest(compare="pairs", n_resamples=39, random_state=0).fit(*trial)


def test_raising_the_format_keeps_a_stored_tests_question(pairs, monkeypatch):
    contents = pickle.dumps(pairs)
    monkeypatch.setattr(stored, "FORMAT", stored.FORMAT + 1)
    loaded = pickle.loads(contents)
    assert loaded.compare == loaded.result_.question == "pairs"
    assert loaded.comparisons_.equals(pairs.comparisons_)


@pytest.mark.parametrize(
    "estimator", [sk.PROLIFICTest(), sk.SummaryTest(), sk.FunctionalCrossoverModel()], ids=repr
)
def test_a_later_format_is_refused(estimator, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(stored, "FORMAT", stored.FORMAT + 1)
        contents = pickle.dumps(estimator)
    with pytest.raises(ValueError, match=f"{type(estimator).__name__} was stored by a later"):
        pickle.loads(contents)
