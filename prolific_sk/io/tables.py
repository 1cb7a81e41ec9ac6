"""Wide and long tables of curves."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from prolific_sk.design.columns import plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.fields import curve_keys, read_fields, read_subjects, unread_columns
from prolific_sk.io.numbers import decimal_evidence, parse_number
from prolific_sk.io.options import HEADINGS
from prolific_sk.io.outcomes import (
    describe_outcomes,
    group_codes,
    kept_outcome,
    outcome_names,
    refuse_mixed_outcomes,
)
from prolific_sk.io.recordings import Recording, find_epoch
from prolific_sk.io.regrid import Points, common_grid
from prolific_sk.io.sheet import Sheet
from prolific_sk.smoothing.grid import Grid, clock_hours, label_kind, read_grid, series_number

_GENERIC = ("value", "values", "y", "dv", "aval", "result", "response", "measurement", "outcome")


@dataclass(frozen=True)
class CurveTable:
    """One outcome's curves: a row of ``values`` and of ``fields`` for each.

    ``points`` are the measurements, if the values were interpolated from them.
    """

    name: str
    outcome: str
    grid: Grid
    values: np.ndarray
    fields: pd.DataFrame
    points: list[Points] | None = None


@dataclass(frozen=True)
class Contents:
    """What a file holds: curves, or timed values and perhaps the periods that they fall in."""

    tables: list[CurveTable] = field(default_factory=list)
    recordings: list[Recording] = field(default_factory=list)
    schedule: pd.DataFrame | None = None
    unread: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)


def read_table(whole: Sheet, covariates: bool) -> Contents:
    """Tell the layout from the headings, and read the rows that are asked for."""
    columns, grid = _grid_columns(whole)
    if whole.options.channel and "value" not in whole.options.columns:
        named = {**whole.options.columns, "value": whole.options.channel}
        whole = replace(whole, options=replace(whole.options, columns=named))
    sheet = whole.selected()
    if sheet.cells.empty:
        return Contents()
    layout, axes, values = _find_layout(sheet, columns)
    used = [*axes, *values, *filter(None, [sheet.column(sheet.options.outcome or "")])]
    spare = unread_columns(sheet, used)
    describing, units = describe_outcomes(sheet, spare)
    used += [*describing, *filter(None, map(sheet.column, sheet.options.repeat_columns))]
    if sheet is not whole:
        used += [c for c in spare if sheet.cells[c].nunique() <= 1 < whole.cells[c].nunique()]
    labels = _labels(whole, sheet, layout, axes, values)
    if layout == "timed":
        contents = _read_timed(sheet, axes, values, used)
    elif layout == "long":
        contents = _read_long(sheet, axes[0], values[0], used, covariates)
    else:
        assert grid is not None
        contents = _read_wide(sheet, values, grid, used, covariates)
    return replace(contents, labels=labels, units=units)


def _find_layout(sheet: Sheet, columns: list[str]) -> tuple[str, list[str], list[str]]:
    """The layout, the columns that place a value in time, and those of the values."""
    stamp = sheet.find("timestamp")
    if stamp and plain_name(stamp) == "activityhour" and len(columns) == 60:
        return "timed", [stamp], columns
    value = sheet.require("value") if "value" in sheet.options.columns else sheet.find("value")
    position = sheet.find("position")
    if value and len(columns) < 8:
        date = sheet.find("date")
        if stamp or (date and position and not sheet.holds_numbers(position)):
            return "timed", [stamp] if stamp else [str(date), str(position)], [value]
        if position and sheet.text(position).str.contains(r"\d[-/.]\d+[-/.]\d").all():
            return "timed", [position], [value]
        if position:
            return "long", [position], [value]
    if not columns:
        raise ValueError(
            f"{sheet.name} has the columns {listing(sheet.cells.columns, 15)}, among which there "
            "are no curves. A wide table has a column per grid point, headed by numbers, clock "
            "times or a series such as m0000. For a long table, name its --value column and its "
            "--timestamp or --position."
        )
    return "wide", [], columns


def _labels(
    whole: Sheet, kept: Sheet, layout: str, axes: list[str], values: list[str]
) -> dict[str, str]:
    """What the file calls its outcome and its axes."""
    roles = {role: found for role in HEADINGS if (found := whole.find(role))}
    keys = [roles[key] for key in curve_keys(roles)]
    named = len(values) == 1 and plain_name(values[0]) not in _GENERIC
    labels = {
        "outcome": kept_outcome(whole, kept, [*keys, *axes]) or (values[0] if named else None),
        "position": axes[0] if layout == "long" else None,
        "day": roles.get("day"),
    }
    return {name: label for name, label in labels.items() if label}


def _by_outcome(outcomes: pd.Series) -> dict[str, np.ndarray]:
    codes, names = pd.factorize(outcomes)
    return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}


def _read_wide(
    sheet: Sheet, columns: list[str], grid: Grid, used: list[str], covariates: bool
) -> Contents:
    if sheet.short_lines:
        raise ValueError(
            f"{sheet.name}, line {sheet.short_lines[0]}: the row has fewer cells than there are "
            "headings. Complete it (a missing value is an empty cell), or delete it."
        )
    fields = read_fields(sheet, set(used), covariates=covariates)
    values, outcomes = sheet.numbers(columns), outcome_names(sheet)
    if "subject" in fields:
        curve = group_codes([outcomes, *(fields[key] for key in curve_keys(fields))])
        refuse_mixed_outcomes(sheet, unread_columns(sheet, used), curve, curve, values)
    tables, parts = [], _by_outcome(outcomes)
    for outcome, rows in parts.items():
        own, own_grid = values[rows], grid
        seen = ~np.isnan(own).all(axis=0)
        if len(parts) > 1 and seen.any():  # outcomes may have different positions
            own, own_grid = own[:, seen], Grid(grid.positions[seen], grid.clock)
        tables.append(CurveTable(sheet.name, outcome, own_grid, own, fields.iloc[rows]))
    return Contents(tables, unread=unread_columns(sheet, used, fields.columns))


def _grid_columns(sheet: Sheet) -> tuple[list[str], Grid | None]:
    taken = {sheet.find(role) for role in HEADINGS} | set(
        map(sheet.column, sheet.options.covariates or ())
    )
    headings = list(sheet.cells.columns)
    decimal = "," if "," in decimal_evidence(headings) else "."
    labels = {name: parse_number(name, decimal) for name in headings if name not in taken}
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
        if len(common) > 1 and common[1][1] >= 8 and kinds[name] == common[1][0]
    ]
    if strays and len(columns) >= 8:
        raise ValueError(
            f"{sheet.name}: the columns {listing(dict.fromkeys(strays))} are not headed like the "
            f"grid points {listing(columns, 2)}. Correct or delete them, or name them with "
            "--covariates."
        )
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


def _read_long(
    sheet: Sheet, position: str, value: str, used: list[str], covariates: bool
) -> Contents:
    sheet.require("subject")
    fields = read_fields(sheet, used, covariates=covariates)
    positions, clock = _positions(sheet, position)
    values, outcomes, keys = sheet.numbers([value])[:, 0], outcome_names(sheet), curve_keys(fields)
    curve = group_codes([outcomes, *(fields[key] for key in keys)])
    point = group_codes([curve, positions])
    refuse_mixed_outcomes(sheet, unread_columns(sheet, used), curve, point, values)
    for column, changes in (fields.groupby(curve).nunique() > 1).items():
        if changes.any():
            raise ValueError(
                f"{sheet.name}: {column!r} changes within a curve of subject "
                f"{fields['subject'][curve == changes.idxmax()].iloc[0]!r}. A curve is the rows "
                f"with one {' and '.join(keys)}. Correct it, or list the covariates to use with "
                "--covariates."
            )
    if point.max() + 1 < len(point):
        tell(
            f"{sheet.name}: {len(point):,} rows hold {point.max() + 1:,} distinct points; repeats "
            "were averaged."
        )
    tables = []
    for outcome, rows in _by_outcome(outcomes).items():
        means = pd.Series(values[rows]).groupby([curve[rows], positions[rows]]).mean()
        cuts = np.flatnonzero(np.diff(means.index.get_level_values(0))) + 1
        places = means.index.get_level_values(1).to_numpy()
        points = list(zip(np.split(places, cuts), np.split(means.to_numpy(), cuts)))
        grid, table, interpolated = common_grid(points)
        own = fields.iloc[rows].groupby(curve[rows]).first()
        kept = points if interpolated else None
        tables.append(CurveTable(sheet.name, outcome, Grid(grid, clock), table, own, kept))
    return Contents(tables, unread=unread_columns(sheet, used, fields.columns))


def _positions(sheet: Sheet, position: str) -> tuple[np.ndarray, bool]:
    """Each row's place along its curve, and whether those are clock times."""
    hours = sheet.text(position).map(clock_hours)
    clock = bool(hours.notna().all())
    positions = hours.to_numpy(float) if clock else sheet.numbers([position])[:, 0]
    if np.isnan(positions).any():
        line = sheet.cells.index[np.isnan(positions)][0]
        raise ValueError(f"{sheet.name}, line {line}: {position!r} is missing.")
    if clock:
        positions = positions + 24 * (positions < sheet.options.start_seconds / 3600)
        if np.diff(np.unique(positions)).max(initial=0) > max(12, 24 - np.ptp(positions)):
            tell(
                f"{sheet.name}: the times seem to run through midnight. If they do, set "
                "--day-start."
            )
    return positions, clock


def _read_timed(sheet: Sheet, stamps: list[str], columns: list[str], used: list[str]) -> Contents:
    """A count for each stamp; or, as Fitabase writes, sixty for each hour."""
    subjects = read_subjects(sheet, sheet.require("subject"))
    times, offsets = sheet.joined_stamps(stamps, sheet.options.date_order)
    values, known = sheet.numbers(columns), ~np.isnan(offsets)
    if known.any() and not known.all():
        raise ValueError(
            f"{sheet.name}, line {sheet.cells.index[known != known[0]][0]}: some timestamps have a "
            "time zone and some do not. Write them alike."
        )
    in_utc = bool(known.all() and (sheet.options.timezone or not offsets.any()))
    if in_utc:
        times = times - offsets.astype("timedelta64[s]")
    recordings, outcomes = [], outcome_names(sheet)
    series = group_codes([outcomes, subjects])
    if spare := unread_columns(sheet, used):
        refuse_mixed_outcomes(sheet, spare, series, group_codes([series, times]), values)
    for rows in subjects.groupby(series).indices.values():
        subject, outcome = subjects.iloc[rows[0]], outcomes.iloc[rows[0]]
        own = (times[rows, None] + np.arange(len(columns)) * np.timedelta64(60, "s")).ravel()
        epoch = find_epoch(own, f"{sheet.name}, subject {subject!r}")
        counts = pd.Series(values[rows].ravel(), own)
        kind = "table" if len(columns) == 1 else "Fitabase"
        clock = "utc" if in_utc else "local"
        recordings.append(
            Recording(subject, counts, epoch, sheet.name, kind, clock, outcome=outcome)
        )
    if not (sheet.find("period") and sheet.find("treatment")):
        others = [name for name in sheet.cells.columns if name not in (*used, subjects.name)]
        return Contents(recordings=recordings, unread=others)
    fields = read_fields(sheet, used, covariates=False)
    dates = (times - np.timedelta64(sheet.options.start_seconds, "s")).astype("datetime64[D]")
    unread = unread_columns(sheet, used, fields.columns)
    return Contents([], recordings, _own_schedule(fields.assign(date=dates)), unread)


def _own_schedule(fields: pd.DataFrame) -> pd.DataFrame:
    """A row per subject and period. A ``day`` column shows when a period began, recorded or not."""
    elapsed = fields.pop("day") if "day" in fields else pd.Series(0, fields.index)
    dated = fields.assign(
        began=fields["date"] - pd.to_timedelta((elapsed - elapsed.min()) // 1, unit="D")
    )
    keys = [name for name in fields if name != "date"]
    groups = dated.reset_index(names="first line").groupby(keys, dropna=False)
    schedule = groups.agg(start=("began", "min"), end=("date", "max"), line=("first line", "min"))
    return schedule.reset_index().set_index("line")
