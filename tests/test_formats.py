"""Stored objects outlive a change of format, and a move of their class."""

import gzip
import importlib
import pickle
from pathlib import Path

import pytest

import prolific_sk as sk
from prolific_sk import old_paths, stored

TESTS = Path(__file__).parent


def resolve(path):
    module, name = path.split(":")
    return getattr(importlib.import_module(f"prolific_sk.{module}"), name)


@pytest.mark.parametrize("path", sorted(old_paths.MOVED))
def test_a_name_is_found_where_a_release_had_it(path):
    name = path.partition(":")[2]
    assert callable(resolve(path))
    if name in sk.__all__:
        assert resolve(path) is getattr(sk, name)


def test_a_module_that_never_was_is_not_made_up():
    with pytest.raises(ModuleNotFoundError):
        resolve("inference.nothing:PROLIFICTest")
    with pytest.raises(AttributeError):
        resolve("inference.prolific:Nothing")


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


def test_raising_the_format_still_upgrades_the_first_release(monkeypatch):
    monkeypatch.setattr(stored, "FORMAT", stored.FORMAT + 1)
    cases = pickle.loads(gzip.decompress((TESTS / "stored" / "0.1.0.pickle.gz").read_bytes()))[1]
    tests = [case[0] for case in cases if type(case[0]) is sk.PROLIFICTest]
    assert {test.compare for test in tests} == {"control"}


@pytest.mark.parametrize(("written", "steps"), [(None, [1, 3]), (2, [3]), (3, [3]), (4, [])])
def test_only_the_steps_since_a_state_was_written_are_taken(written, steps, monkeypatch):
    def step(version):
        return lambda _, state: {"steps": [*state["steps"], version]}

    monkeypatch.setattr(stored, "FORMAT", 4)
    state = {"steps": []} if written is None else {"steps": [], "_format": written}
    assert stored.current_state(None, state, {3: step(3), 1: step(1)}) == {"steps": steps}


@pytest.mark.parametrize(
    "estimator", [sk.PROLIFICTest(), sk.SummaryTest(), sk.FunctionalCrossoverModel()], ids=repr
)
def test_a_later_format_is_refused(estimator, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(stored, "FORMAT", stored.FORMAT + 1)
        contents = pickle.dumps(estimator)
    with pytest.raises(ValueError, match=f"{type(estimator).__name__} was stored by a later"):
        pickle.loads(contents)
