"""Recognising the tables that an earlier run wrote into a folder of data."""

import re
from collections.abc import Sequence
from pathlib import Path

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.grid import label_kind
from prolific_sk.io.read_options import HEADINGS, ReadOptions

# A folder holds results if it has one of these tables, with this column.
_MARKERS = {"directions.csv": "pvalue", "contrasts.csv": "pvalue", "power.csv": "nsubjects"}
# These have a row for each subject, and might pass for data.
_BY_SUBJECT = ("influence.csv",)


def result_tables(paths: Sequence[Path], options: ReadOptions) -> set[Path]:
    """In a folder of results, the tables that are headed like ours and not like data."""
    folders = {
        path.parent
        for path in paths
        if path.name in _MARKERS
        and any(_MARKERS[path.name] in plain_name(heading) for heading in _headings(path))
    }
    return {
        path
        for path in paths
        if path.parent in folders
        and path.suffix == ".csv"
        and (path.name in _BY_SUBJECT or _is_result(_headings(path), options))
    }


def _headings(path: Path) -> list[str]:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(2**16).rstrip().split(",")


def _is_result(headings: list[str], options: ReadOptions) -> bool:
    names = set(map(plain_name, headings))

    def has(role: str) -> bool:
        return bool(names & {*HEADINGS[role], plain_name(options.columns.get(role, role))})

    n_points = sum(label_kind(heading) is not None for heading in headings)
    timed = has("timestamp") or (has("date") and has("position"))
    wide = n_points >= 2 and any(map(has, ("period", "treatment", "day", "date")))
    long = has("position") and (has("value") or bool(options.channel))
    curves = has("subject") and (wide or long)
    ours = re.fullmatch("[a-z_]+", headings[0]) is not None
    return ours and not (timed or curves or n_points >= 8)
