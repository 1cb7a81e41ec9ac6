"""Tables with a row for each curve and position, or with one number for each curve."""

from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk.formatting import listing
from prolific_sk.io.cells import first_rows, group_codes, group_rows
from prolific_sk.io.file_contents import Contents, CurveTable, Points, Positions
from prolific_sk.io.measurements import read_measurements, with_remarks
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import NoDataError
from prolific_sk.io.tables.design_fields import (
    covariate_columns,
    curve_keys,
    read_distinct_fields,
    unread_columns,
)
from prolific_sk.io.tables.other_columns import read_other_columns, unnamed_columns
from prolific_sk.io.tables.outcome_columns import by_outcome, outcome_names
from prolific_sk.io.tables.positions import read_positions
from prolific_sk.io.tables.row_order import is_time_of_day, refuse_repeated_times, settle_positions
from prolific_sk.io.tables.series import refuse_mixed_series
from prolific_sk.io.tables.stacking import common_grid, even_grid
from prolific_sk.io.timeline.measures import ABSENT_QUESTION, measure_of
from prolific_sk.notes import tell

_LEAST_EPOCHS = 24


def read_long(sheet: Sheet, position: str | None, value: str, used: list[str]) -> Contents:
    """Repeats at one position are averaged. Without ``position``, a curve is one number, at 0."""
    fields, place = read_distinct_fields(sheet, used, [])
    times = read_positions(sheet, position) if position else Positions(np.zeros(len(sheet)))
    spare, outcomes = unread_columns(sheet, used), outcome_names(sheet)
    measurements = with_remarks(sheet, spare, read_measurements(sheet, [value]))
    positions, values = times.values, measurements.values[:, 0]
    if days := _days_within_curves(sheet, fields, place, positions):
        used, fields = [*used, *days.values()], fields.drop(columns=list(days))
    keys = curve_keys(fields)
    group = group_codes([np.zeros(len(fields)), *(fields[key] for key in keys)])
    curve = group_codes([outcomes, group[place]])
    if position:
        times = settle_positions(sheet, position, times, curve)
        positions = times.values
    in_order = (curve[1:] > curve[:-1]) | (
        (curve[1:] == curve[:-1]) & (positions[1:] > positions[:-1])
    )
    order, point = (None, None) if in_order.all() else _sort_points(curve, positions)
    repeats = point is not None and point.max() + 1 < len(point)
    anonymous = None if "subject" in fields else sheet.lacks("subject")
    if anonymous and repeats and not sheet.options.subject_pattern:
        raise ValueError(anonymous)
    if repeats and position is None and not sheet.options.repeat_columns:
        refuse_mixed_series(sheet, spare, curve, None, values)
        raise NoDataError(
            f"{sheet.name} has several rows of {value!r} for one {' and '.join(keys)}; its columns "
            f"are {listing(sheet.columns, 15)}. If the rows are points of a curve, name the "
            "column of their times with --position or --timestamp. Otherwise keep one row with "
            "--where, or name the column that tells them apart with --day, --outcome or --repeats."
        )
    refuse_mixed_series(sheet, spare, curve, point, values, positions)
    if repeats and position and is_time_of_day(times):
        refuse_repeated_times(sheet, position, times, curve, values)
    others = read_other_columns(sheet, unnamed_columns(sheet, used), curve)
    if covariates := covariate_columns(sheet):
        fields, place = read_distinct_fields(sheet, used, covariates)
    pairs = first_rows(group_codes([curve, place]))
    fields = _curve_fields(fields.iloc[place[pairs]], curve[pairs], sheet.name)
    outcomes, tally = outcomes.iloc[first_rows(curve)], measurements.tally(curve)
    if order is not None and point is not None:
        rows = order[first_rows(point[order])]
        values = _combine_repeats(sheet, values, point) if repeats else values[rows]
        curve, positions = curve[rows], positions[rows]
    curves: list[Points] = [(positions[rows], values[rows]) for rows in group_rows(curve)]
    tables = []
    for outcome, chosen in by_outcome(outcomes).items():
        points = [curves[number] for number in np.arange(len(curves))[chosen]]
        absent = "missing" if times.names else _absent(sheet, outcome or value, points)
        grid, table, interpolated = common_grid(points, absent)
        tables.append(
            CurveTable(
                sheet.name,
                outcome,
                replace(times, values=grid),
                table,
                fields.iloc[chosen],
                others.values.iloc[chosen],
                points=points if interpolated else None,
                replaced=None if tally is None else tally[chosen],
            )
        )
    return Contents(tables, others=others, anonymous=anonymous)


def _combine_repeats(sheet: Sheet, values: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The mean at each point; or the sum, for counts whose rows the user says belong together."""
    is_sum = sheet.options.measure == "count" and bool(sheet.options.repeat_columns)
    tell(
        "repeats-summed" if is_sum else "repeats-averaged",
        f"{sheet.name}: {len(point):,} rows hold {point.max() + 1:,} distinct points. The repeats "
        f"were {'summed' if is_sum else 'averaged'}.",
    )
    return (
        np.bincount(point, values) if is_sum else pd.Series(values).groupby(point).mean().to_numpy()
    )


def _absent(sheet: Sheet, heading: str, curves: list[Points]) -> str | None:
    """What a position means that a curve does not list. For epochs of counts, the user must say."""
    options = sheet.options
    are_counts = (options.measure or measure_of(heading)) == "count"
    if options.absent or not are_counts or any((values == 0).any() for _, values in curves):
        return options.absent
    positions, values = (np.concatenate(part) for part in zip(*curves))
    epochs = even_grid(np.unique(positions))
    is_sparse = len(epochs) >= _LEAST_EPOCHS and len(values) < len(epochs) * len(curves)
    if is_sparse and not (values % 1 > 0).any():
        raise ValueError(f"{sheet.name}: {ABSENT_QUESTION}")
    return None


def _days_within_curves(
    sheet: Sheet, roles: pd.DataFrame, place: np.ndarray, positions: np.ndarray
) -> dict[str, str]:
    """The columns of the day or date, if they only say on which day a curve's sample was taken."""
    days = [role for role in ("day", "date") if role in roles]
    occasion = [key for key in curve_keys(roles) if key not in days]
    if not days or len(occasion) < 2 or "day" in sheet.options.columns:
        return {}
    if not roles.duplicated(occasion).any() or positions[place == 0].max() >= positions.max():
        return {}
    spans = roles.reset_index(drop=True).join(
        pd.Series(positions).groupby(place).agg(["min", "max"])
    )
    spans = spans.groupby([*occasion, *days], as_index=False).agg({"min": "min", "max": "max"})
    day_before = spans.groupby(occasion)["max"].shift()
    if day_before.isna().all() or (spans["min"] <= day_before).any():
        return {}
    columns = {role: str(sheet.find(role)) for role in days}
    tell(
        "curves-span-days",
        f"{sheet.name}: the positions run on from one day to the next, so each period is one "
        f"curve, and {listing(columns.values())} was not used.",
    )
    return columns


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
                f"is the rows with one {' and '.join(curve_keys(fields))}. Correct it; if it is a "
                "covariate, leave it out of --covariates."
            )
    return fields.groupby(curve).first()
