"""Tables with a row for each curve and position."""

import re

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid, clock_hours
from prolific_sk.formatting import listing
from prolific_sk.io.cells import first_rows, group_codes, group_rows
from prolific_sk.io.contents import Contents, CurveTable, Points
from prolific_sk.io.notes import NoDataError, tell
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables.fields import curve_keys, read_distinct_fields, unread_columns
from prolific_sk.io.tables.outcomes import by_outcome, outcome_names, refuse_mixed_outcomes
from prolific_sk.io.tables.regrid import common_grid

# ISO 8601's durations, in which CDISC's data sets give the time since a dose: -PT1H30M.
_DURATION = re.compile(
    r"(-?)P(?=.*\d)(?:{0}D)?(?:T(?:{0}H)?(?:{0}M)?(?:{0}S)?)?".format(r"(\d+(?:\.\d+)?)")
)


def read_long(
    sheet: Sheet, position: str | None, value: str, used: list[str], covariates: bool
) -> Contents:
    """Repeats at one position are averaged. Without ``position``, a curve is one number, at 0."""
    fields, place = read_distinct_fields(sheet, used, covariates=covariates)
    positions, clock = _positions(sheet, position) if position else (np.zeros(len(sheet)), False)
    values, outcomes, keys = (
        sheet.measurements([value])[:, 0],
        outcome_names(sheet),
        curve_keys(fields),
    )
    group = group_codes([np.zeros(len(fields)), *(fields[key] for key in keys)])
    curve = group_codes([outcomes, group[place]])
    in_order = (curve[1:] > curve[:-1]) | (
        (curve[1:] == curve[:-1]) & (positions[1:] > positions[:-1])
    )
    order, point = (None, None) if in_order.all() else _sort_points(curve, positions)
    repeats = point is not None and point.max() + 1 < len(point)
    anonymous = None if "subject" in fields else sheet.lacks("subject")
    if anonymous and repeats and not sheet.options.subject_pattern:
        raise ValueError(anonymous)
    if repeats and position is None and not sheet.options.repeat_columns:
        raise NoDataError(
            f"{sheet.name} has several rows of {value!r} for one {' and '.join(keys)}; its columns "
            f"are {listing(sheet.columns, 15)}. If the rows are points of a curve, name the "
            "column of their times with --position or --timestamp. Otherwise keep one row with "
            "--where, or name the column that tells them apart with --day, --outcome or --repeats."
        )
    refuse_mixed_outcomes(sheet, unread_columns(sheet, used), curve, point, values)
    pairs = first_rows(group_codes([curve, place]))
    own = _curve_fields(fields.iloc[place[pairs]], curve[pairs], sheet.name)
    outcomes = outcomes.iloc[first_rows(curve)]
    if order is not None and point is not None:
        if repeats:
            tell(
                f"{sheet.name}: {len(point):,} rows hold {point.max() + 1:,} distinct points; "
                "repeats were averaged."
            )
        rows = order[first_rows(point[order])]
        values = pd.Series(values).groupby(point).mean().to_numpy() if repeats else values[rows]
        curve, positions = curve[rows], positions[rows]
    curves: list[Points] = [(positions[rows], values[rows]) for rows in group_rows(curve)]
    tables = []
    for outcome, chosen in by_outcome(outcomes).items():
        points = [curves[number] for number in np.arange(len(curves))[chosen]]
        grid, table, interpolated = common_grid(points)
        kept = points if interpolated else None
        tables.append(
            CurveTable(sheet.name, outcome, Grid(grid, clock), table, own.iloc[chosen], kept)
        )
    return Contents(tables, unread=unread_columns(sheet, used, fields.columns), anonymous=anonymous)


def _sort_points(curve: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows by curve and position, and each row's point, numbered in that order."""
    place, distinct = pd.factorize(positions, sort=True)
    key = curve.astype(np.int64) * len(distinct) + place
    order = np.argsort(key, kind="stable")
    point = np.empty(len(key), dtype=np.int32)
    point[order] = np.cumsum(np.diff(key[order], prepend=-1) > 0) - 1
    return order, point


def _curve_fields(fields: pd.DataFrame, curve: np.ndarray, name: str) -> pd.DataFrame:
    """A row for each curve. A cell that is filled in only one of its rows counts for all."""
    for column, changes in (fields.groupby(curve).nunique() > 1).items():
        if changes.any():
            whose = fields.get("subject", pd.Series(name, fields.index))[curve == changes.idxmax()]
            raise ValueError(
                f"{name}: {column!r} changes within a curve of subject {whose.iloc[0]!r}. A curve "
                f"is the rows with one {' and '.join(curve_keys(fields))}. Correct it, or list the "
                "covariates to use with --covariates."
            )
    return fields.groupby(curve).first()


def _positions(sheet: Sheet, position: str) -> tuple[np.ndarray, bool]:
    """Each row's place along its curve, and whether those are clock times."""
    first = sheet.first_text(position)
    clock = clock_hours(first) is not None
    if not clock and not _DURATION.fullmatch(first):
        positions = sheet.numbers([position])[:, 0]
        problem = "is missing"
    else:
        labels = sheet.labels(position).cat
        hours = np.array([*map(clock_hours if clock else _hours, labels.categories)], dtype=float)
        positions = (_past_day_start(hours, sheet) if clock else hours)[labels.codes]
        problem = f"is not written like {first!r}"
    if np.isnan(positions).any():
        where = sheet.where(int(np.isnan(positions).argmax()), position)
        raise ValueError(f"{where}: {position!r} {problem}. Correct it, or delete the row.")
    return positions, clock


def _hours(duration: str) -> float | None:
    if (match := _DURATION.fullmatch(duration)) is None:
        return None
    sign, days, hours, minutes, seconds = match.groups("0")
    total = 24 * float(days) + float(hours) + float(minutes) / 60 + float(seconds) / 3600
    return 0.0 - total if sign else total


def _past_day_start(hours: np.ndarray, sheet: Sheet) -> np.ndarray:
    hours = hours + 24 * (hours < sheet.options.start_seconds / 3600)
    if np.diff(np.unique(hours)).max(initial=0) > max(12, 24 - np.ptp(hours)):
        tell(f"{sheet.name}: the times seem to run through midnight. If they do, set --day-start.")
    return hours
