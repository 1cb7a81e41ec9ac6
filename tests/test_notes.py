"""Notes are strings with a code, and belong to the fit that made them."""

import copy
import json
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import prolific_sk as sk
from prolific_sk._notes import Note, caution, code_of, collect, tell


def test_a_note_is_a_string_that_keeps_its_code():
    note = Note("few-subjects", "There are few subjects.", sk.AssumptionWarning)
    assert json.dumps([note]) == '["There are few subjects."]'
    for twin in (pickle.loads(pickle.dumps(note)), copy.deepcopy(note), note.after("")):
        assert (twin, twin.code, twin.category) == (note, "few-subjects", sk.AssumptionWarning)
    assert code_of("A note that an earlier release stored.") == ""


def test_a_note_is_a_warning_once_and_names_the_users_line():
    with pytest.warns(sk.AssumptionWarning) as raised, collect() as notes:
        caution("doubt", "Doubt it.")
        caution("doubt", "Doubt it.")
    assert notes == ["Doubt it."]
    assert [warning.filename for warning in raised] == [__file__]


def test_silent_notes_reach_neither_an_outer_collector_nor_the_warnings():
    with warnings.catch_warnings(action="error"), collect() as outer, collect(silent=True) as inner:
        tell("dropped", "A row was dropped.")
    assert (inner, outer) == (["A row was dropped."], [])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "test",
    [sk.PROLIFICTest(n_resamples=9), sk.SummaryTest(n_resamples=9), sk.CurveEquivalenceTest(1)],
    ids=lambda test: type(test).__name__,
)
def test_a_fitted_tests_notes_have_codes_also_after_pickling(test):
    curves, design = sk.make_crossover(8, sequences=["AB", "BA"], n_days=2, random_state=0)
    test.fit(curves, design.drop(columns=["period", "carryover"]))
    notes = pickle.loads(pickle.dumps(test)).notes_
    assert isinstance(notes, list)
    assert all(isinstance(note, str) and code_of(note) for note in notes)
    assert "no-order" in map(code_of, notes)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_two_fits_at_once_keep_their_own_notes(trial):
    curves, design = trial
    both_inside = threading.Barrier(2, timeout=60)

    def fit(empty_row):
        met = []

        def mean(values, *positions):  # holds each fit, in its middle, until the other is there
            if not met:
                met.append(both_inside.wait())
                tell("from-summary", f"Row {empty_row} is mine.")
                both_inside.wait()
            return np.mean(values, axis=-1)

        values = curves.copy()
        values[empty_row] = np.nan
        return sk.SummaryTest(mean, n_resamples=99, random_state=0).fit(values, design).notes_

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(fit, [3, 7]))
    for row, notes in zip([3, 7], results):
        assert [note for note in notes if note.code in ("empty-curves", "from-summary")] == [
            f"Left out 1 curve with no values: rows {row}.",
            f"Row {row} is mine.",
        ]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_concurrent_analyses_have_the_notes_that_each_has_alone(trial):
    curves, design = trial

    def notes_of(empty_row):
        values = curves.copy()
        values[empty_row] = np.nan
        test = sk.PROLIFICTest(n_resamples=19, random_state=0)
        return sk.analyze(values, design, test=test).to_dict()["notes"]

    alone = [notes_of(row) for row in (3, 7)]
    assert alone[0] != alone[1]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(notes_of, [3, 7])) == alone
