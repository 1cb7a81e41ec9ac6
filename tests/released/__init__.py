"""Calls whose numbers were released, and must never change.

A case is a function that returns lists of numbers by name. ``VERSION.json.gz`` has what that
release gave for the cases that were new in it. Resampled p-values, decisions and counts must be
repeated digit for digit. Other numbers have a tolerance, which ``sensitivity.py`` measures.
"""

import gzip
import json
import re
from pathlib import Path

import numpy as np

from tests.released import calls_0_1, calls_0_2, calls_0_3, calls_0_4
from tests.released.trials import DESIGNS, WILLIAMS_3, untidy_trial

__all__ = ["CASES", "DESIGNS", "WILLIAMS_3", "untidy_trial"]

FOLDER = Path(__file__).parent
SENSITIVITY = FOLDER / "sensitivity.json"
CASES = calls_0_1.CASES | calls_0_2.CASES | calls_0_3.CASES | calls_0_4.CASES
# Below this size, a difference is absolute: an estimate near zero has no relative precision.
SMALL = 0.01
_BAND = re.compile(r"effects?, (ratio_)?(lower|upper)$")


def recorded():
    """The numbers of every release, by case."""
    releases = [json.loads(gzip.decompress(p.read_bytes())) for p in FOLDER.glob("*.json.gz")]
    return dict(sorted(case for release in releases for case in release.items()))


def kind_of(case, name):
    """Numbers of one kind share their arithmetic, and so their tolerance.

    The kind is the start of the case's name, but simultaneous bands are a kind of their own.
    """
    kind = case.partition(":")[0]
    # 0.1.0 recorded a surface's bands in one list with its other numbers.
    if _BAND.search(name) or (kind, name) == ("surfaces", "close"):
        return "bands"
    return kind


def is_exact(name):
    return name.startswith("exact")


def distance(values, expected):
    """The largest relative difference. It is infinite if only one of a pair is finite."""
    values, expected = np.asarray(values, float), np.asarray(expected, float)
    finite = np.isfinite(expected)
    if values.shape != expected.shape or not np.isfinite(values[finite]).all():
        return np.inf
    if not np.array_equal(values[~finite], expected[~finite], equal_nan=True):
        return np.inf
    values, expected = values[finite], expected[finite]
    return float(np.max(np.abs(values - expected) / np.maximum(np.abs(expected), SMALL), initial=0))
