"""Tables with a row for each curve and a column for each grid point."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from prolific_sk.data.grid import (
    Grid,
    label_kind,
    label_number,
    series_number,
)
from prolific_sk.formatting import listing
from prolific_sk.io.cells import group_codes
from prolific_sk.io.file_contents import Contents, CurveTable, Positions
from prolific_sk.io.measurements import read_measurements
from prolific_sk.io.numbers import parse_number
from prolific_sk.io.read_options import HEADINGS
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables.design_fields import curve_keys, read_fields, unread_columns
from prolific_sk.io.tables.outcome_columns import by_outcome, outcome_names
from prolific_sk.io.tables.positions import colon_hours, duration_hours, is_elapsed
from prolific_sk.io.tables.series import refuse_mixed_series

# Fewer columns that are headed alike may be something other than a curve.
LEAST_POINTS = 8


def read_wide(
    sheet: Sheet, columns: list[str], positions: Positions, used: list[str], covariates: bool
) -> Contents:
    if short := [line for line in sheet.short_lines if line in sheet.lines]:
        raise ValueError(
            f"{sheet.name}, line {short[0]}: the row has fewer cells than there are headings. "
            "Complete it (a missing value is an empty cell), or delete it."
        )
    fields = read_fields(sheet, set(used), covariates=covariates)
    measurements, outcomes = read_measurements(sheet, columns), outcome_names(sheet)
    values, tally = measurements.values, measurements.tally(np.arange(len(sheet)))
    if "subject" in fields:
        curve = group_codes([outcomes, *(fields[key] for key in curve_keys(fields))])
        refuse_mixed_series(sheet, unread_columns(sheet, used), curve, curve, values)
    tables, parts = [], by_outcome(outcomes)
    for outcome, rows in parts.items():
        curves, points = values[rows], positions.values
        if len(parts) > 1 and (seen := ~np.isnan(curves).all(axis=0)).any():
            curves, points = curves[:, seen], points[seen]
        tables.append(
            CurveTable(
                sheet.name,
                outcome,
                replace(positions, values=points),
                curves,
                fields.iloc[rows],
                replaced=None if tally is None else tally[rows],
            )
        )
    return Contents(tables, unread=unread_columns(sheet, used, fields.columns))


def grid_columns(sheet: Sheet) -> tuple[list[str], Positions | None]:
    """The columns that are headed like grid points, in their order, and the grid."""
    taken = {sheet.find(role) for role in HEADINGS} | set(
        map(sheet.column, sheet.options.covariates or ())
    )
    headings = list(sheet.columns)
    with_comma = (name for name in headings if "," in name and parse_number(name, ".") is None)
    decimal = "," if any(parse_number(name, ",") is not None for name in with_comma) else "."
    read = {name: _read_heading(name, decimal) for name in headings if name not in taken}
    kinds = {name: kind for name, (kind, _) in read.items()}
    common = Counter(filter(None, kinds.values())).most_common(2)
    if not common or common[0][1] < 2:
        return [], None
    kind = common[0][0]
    columns = [name for name in kinds if kinds[name] == kind]
    between = headings[headings.index(columns[0]) : headings.index(columns[-1])]
    strays = [name for name in between if kinds.get(name, kind) != kind]
    strays += [
        name
        for name in kinds
        if len(common) > 1 and common[1][1] >= LEAST_POINTS and kinds[name] == common[1][0]
    ]
    if strays and len(columns) >= LEAST_POINTS:
        raise ValueError(
            f"{sheet.name}: the columns {listing(dict.fromkeys(strays))} are not headed like the "
            f"grid points {listing(columns, 2)}. Correct or delete them, or name them with "
            "--covariates."
        )
    return _in_order(columns, kind, np.array([read[name][1] for name in columns]))


def _read_heading(heading: str, decimal: str) -> tuple[str | None, float]:
    """Its kind, which is that of ``label_kind`` or "duration", and its position."""
    if ":" in heading and (hours := colon_hours(heading)) is not None:
        return "clock", hours
    number = parse_number(heading, decimal)
    number = label_number(heading) if number is None else number
    if number is not None:
        return ("number" if math.isfinite(number) else None), number
    if (hours := duration_hours(heading)) is not None:
        return "duration", hours
    kind = label_kind(heading)
    return kind, (series_number(heading) if kind else math.nan)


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
    hours, minutes = np.divmod(grid.positions, 100)
    if not grid.even and minutes.max() < 60 and all(name[-4:].isdigit() for name in columns):
        as_clock = Grid(hours + minutes / 60, clock=True)  # 0000, 0030, 0100
        if as_clock.even:
            return columns, Positions(as_clock.positions, True, is_elapsed(as_clock.positions))
    return columns, Positions(grid.positions, is_clock, elapsed)
