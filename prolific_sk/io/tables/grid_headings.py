"""Which columns of a wide table are the points of the curve, and at what positions."""

import re
from typing import TypeAlias

import numpy as np

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.grid import Grid, digits_as_clock
from prolific_sk.data.labels import (
    colon_hours,
    duration_hours,
    is_elapsed,
    read_headings,
)
from prolific_sk.formatting import listing
from prolific_sk.io.conditions import quoted
from prolific_sk.io.containers.headings import NO_HEADING
from prolific_sk.io.file_contents import Positions
from prolific_sk.io.read_options import HEADINGS
from prolific_sk.io.sheet import Sheet

# The position of each heading, by kind: "number", "clock", "duration", or a stem such as "m#".
Families: TypeAlias = dict[str, dict[str, float]]

# Fewer columns that are headed alike may be something other than a curve.
LEAST_POINTS = 8


def find_families(sheet: Sheet) -> Families:
    """The sets of columns that are headed alike and hold numbers, the largest first."""
    taken = {*map(sheet.find, HEADINGS), *map(sheet.column, sheet.options.named_columns)}
    families: Families = {}
    for name, (kind, position) in zip(sheet.columns, read_headings(list(sheet.columns))):
        if kind and name not in taken:
            families.setdefault(kind, {})[name] = position
    kinds = [kind for kind in families if len(families[kind]) > 1]
    kinds.sort(key=lambda kind: (-len(families[kind]), is_stem(kind)))
    numeric = [kind for kind in kinds if _holds_numbers(sheet, list(families[kind]))]
    kinds = numeric or [kind for kind in kinds if len(families[kind]) >= LEAST_POINTS]
    return {kind: families[kind] for kind in kinds}


def is_stem(kind: str) -> bool:
    return kind.endswith("#")


def stem_of(heading: str) -> str:
    """``glucose`` for ``glucose_30``."""
    return re.sub(r"[\W\d_]+$", "", heading)


def named_family(sheet: Sheet, families: Families) -> str | None:
    """The kind whose stem ``--value`` names, if it names no column."""
    if "value" not in sheet.options.columns or sheet.find("value"):
        return None
    named = plain_name(sheet.options.columns["value"])
    return next((kind for kind in families if is_stem(kind) and plain_name(kind) == named), None)


def named_points(sheet: Sheet) -> list[str]:
    """The columns that ``--position-order`` lists, if they are columns and not entries of one."""
    given = sheet.options.position_order or ()
    columns = list(dict.fromkeys(filter(None, map(sheet.column, given))))
    if not columns or (sheet.find("position") and sheet.find("value")):
        return []
    if absent := [name for name in given if sheet.column(name) is None]:
        raise ValueError(
            f"{sheet.name} has no column {listing(absent)}; it has {listing(sheet.columns, 15)}. "
            "Correct --position-order."
        )
    return columns


def choose_grid(sheet: Sheet, families: Families) -> tuple[list[str], Positions]:
    """The curve's columns in their order, and the grid."""
    if columns := named_points(sheet):
        return columns, Positions(np.arange(len(columns), dtype=float), names=tuple(columns))
    named = named_family(sheet, families)
    kind = named or next(iter(families))
    if named is None:
        _refuse_several_series(sheet, families)
    _refuse_strays(sheet, families, kind)
    return _in_order(list(families[kind]), kind, np.array(list(families[kind].values())))


def _holds_numbers(sheet: Sheet, columns: list[str]) -> bool:
    return any(map(sheet.holds_numbers, columns[:: 1 + len(columns) // 20]))


def _refuse_several_series(sheet: Sheet, families: Families) -> None:
    """A few numbered columns beside many more, such as two baselines, are no second series."""
    largest, *smaller = families
    size = len(families[largest])

    def is_series(kind: str) -> bool:
        count = len(families[kind])
        if count >= LEAST_POINTS or not is_stem(largest):
            return count >= LEAST_POINTS
        return count >= min(size, max(3, size / 2)) or (size < LEAST_POINTS and not is_stem(kind))

    kinds = [largest, *filter(is_series, smaller)]
    if len(kinds) > 1:
        spans = [f"{[*families[kind]][0]} to {[*families[kind]][-1]}" for kind in kinds]
        stems = [stem_of([*families[kind]][0]) for kind in kinds if is_stem(kind)]
        choice = (
            f"Choose one by its name, as in --value {quoted(stems[0])}, or delete"
            if stems
            else "Delete"
        )
        raise ValueError(
            f"{sheet.name} has several series of columns: {listing(spans)}. {choice} the columns "
            "of the others."
        )


def _refuse_strays(sheet: Sheet, families: Families, kind: str) -> None:
    """Refuse numbers that may be points of the curve, but are not headed like the others."""
    columns, headings = families[kind], list(sheet.columns)
    first, last = (headings.index([*columns][end]) for end in (0, -1))
    taken = {*map(sheet.find, HEADINGS), *map(sheet.column, sheet.options.named_columns)}
    numbered = {name for family in families.values() for name in family}

    def may_be_point(place: int, name: str) -> bool:
        if sheet.unreadable.get(name) == NO_HEADING:
            return first - 1 <= place <= last + 1
        is_inside = first < place < last and name not in numbered
        return _resembles(name, kind) or (is_inside and len(columns) >= LEAST_POINTS)

    strays = [
        name
        for place, name in enumerate(headings)
        if name not in columns and name not in taken
        if may_be_point(place, name) and sheet.holds_numbers(name)
    ]
    if strays:
        example = f" (such as {kind[:-1]}0.25, or numbers alone)" if is_stem(kind) else ""
        raise ValueError(
            f"{sheet.name}: the columns {listing(strays)} are not headed like the grid points "
            f"{listing(columns, 2)}. If they are points of the curve, head them alike and in the "
            f"same unit{example}. If not, delete them, or give them other headings and "
            "move them to the front."
        )


def _resembles(heading: str, kind: str) -> bool:
    """Whether the heading looks like a position in another spelling or unit: c_0_25 or c_2h."""
    if is_stem(kind):
        stem = re.escape(stem_of(kind))
        start = rf"{stem}([\W_]+(m|minus|neg|t)?|minus|neg)?[\W_]*\d"
        return re.match(start, heading.casefold()) is not None
    is_digits = re.fullmatch(r"\W?\d([\d\W_oOp]*|[\d.,:]*[.,:]\w)", heading) is not None
    return is_digits or duration_hours(heading) is not None or colon_hours(heading) is not None


def _in_order(columns: list[str], kind: str, positions: np.ndarray) -> tuple[list[str], Positions]:
    is_clock = kind == "clock"
    elapsed = is_clock and is_elapsed(positions)
    descents = np.flatnonzero(np.diff(positions) < 0)
    if is_clock and not elapsed and len(descents) == 1 and positions[-1] <= positions[0]:
        positions[descents[0] + 1 :] += 24  # a day that passes midnight
    order = np.argsort(positions, kind="stable")
    columns, grid = [columns[index] for index in order], Grid(positions[order])
    if (alike := np.flatnonzero(np.diff(grid.positions) == 0)).size:
        raise ValueError(
            f"The columns {listing(columns[alike[0] : alike[0] + 2])} are at the same position. "
            "Keep one."
        )
    if (hours := digits_as_clock(grid, columns)) is not None:
        return columns, Positions(hours, True, is_elapsed(hours))
    return columns, Positions(grid.positions, is_clock, elapsed)
