"""Tables with a row for each curve and a column for each grid point."""

from collections import Counter

import numpy as np

from prolific_sk.data.grid import (
    Grid,
    clock_hours,
    label_kind,
    label_number,
    read_grid,
    series_number,
)
from prolific_sk.formatting import listing
from prolific_sk.io.cells import group_codes
from prolific_sk.io.contents import Contents, CurveTable
from prolific_sk.io.numbers import parse_number
from prolific_sk.io.options import HEADINGS
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables.fields import curve_keys, read_fields, unread_columns
from prolific_sk.io.tables.outcomes import by_outcome, outcome_names, refuse_mixed_outcomes

# Fewer columns that are headed alike may be something other than a curve.
LEAST_POINTS = 8


def read_wide(
    sheet: Sheet, columns: list[str], grid: Grid, used: list[str], covariates: bool
) -> Contents:
    if short := [line for line in sheet.short_lines if line in sheet.lines]:
        raise ValueError(
            f"{sheet.name}, line {short[0]}: the row has fewer cells than there are headings. "
            "Complete it (a missing value is an empty cell), or delete it."
        )
    fields = read_fields(sheet, set(used), covariates=covariates)
    values, outcomes = sheet.measurements(columns), outcome_names(sheet)
    if "subject" in fields:
        curve = group_codes([outcomes, *(fields[key] for key in curve_keys(fields))])
        refuse_mixed_outcomes(sheet, unread_columns(sheet, used), curve, curve, values)
    tables, parts = [], by_outcome(outcomes)
    for outcome, rows in parts.items():
        own, own_grid = values[rows], grid
        if len(parts) > 1 and (seen := ~np.isnan(own).all(axis=0)).any():
            own, own_grid = own[:, seen], Grid(grid.positions[seen], grid.clock)
        tables.append(CurveTable(sheet.name, outcome, own_grid, own, fields.iloc[rows]))
    return Contents(tables, unread=unread_columns(sheet, used, fields.columns))


def grid_columns(sheet: Sheet) -> tuple[list[str], Grid | None]:
    """The columns that are headed like grid points, in their order, and the grid."""
    taken = {sheet.find(role) for role in HEADINGS} | set(
        map(sheet.column, sheet.options.covariates or ())
    )
    headings = list(sheet.columns)
    with_comma = (name for name in headings if "," in name and parse_number(name, ".") is None)
    decimal = "," if any(parse_number(name, ",") is not None for name in with_comma) else "."
    labels = {name: parse_number(name, decimal) for name in headings if name not in taken}
    labels |= {name: label_number(name) for name, number in labels.items() if number is None}
    kinds = {
        name: label_kind(name if number is None else number) for name, number in labels.items()
    }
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
    return _in_order(columns, kind, labels)


def _in_order(
    columns: list[str], kind: str, labels: dict[str, float | None]
) -> tuple[list[str], Grid]:
    if kind == "clock":
        hours = np.array([clock_hours(name) for name in columns])
        if np.sum(np.diff(hours) < 0) > 1:  # shuffled, not a day that passes midnight
            columns = [columns[index] for index in np.argsort(hours)]
        return columns, read_grid(columns, len(columns))
    positions = np.array(
        [labels[name] if kind == "number" else series_number(name) for name in columns]
    )
    order = np.argsort(positions)
    grid = read_grid(positions[order].tolist(), len(columns))
    hours, minutes = np.divmod(grid.positions, 100)
    if not grid.even and minutes.max() < 60 and all(name[-4:].isdigit() for name in columns):
        as_clock = Grid(hours + minutes / 60, clock=True)  # 0000, 0030, 0100
        grid = as_clock if as_clock.even else grid
    return [columns[index] for index in order], grid
