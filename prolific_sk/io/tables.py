"""Wide and long tables of curves."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from prolific_sk.design.columns import plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.fields import read_fields, read_subjects, unread_columns
from prolific_sk.io.numbers import decimal_evidence, parse_number
from prolific_sk.io.options import HEADINGS
from prolific_sk.io.recordings import Recording, find_epoch
from prolific_sk.io.regrid import common_grid
from prolific_sk.io.sheet import Sheet
from prolific_sk.smoothing.grid import Grid, clock_hours, label_kind, read_grid, series_number

_CURVE_KEYS = ("subject", "period", "day", "date")


@dataclass(frozen=True)
class CurveTable:
    """One row of ``values`` and of ``fields`` per curve."""

    name: str
    grid: Grid
    values: np.ndarray
    fields: pd.DataFrame
    unread: list[str]


@dataclass(frozen=True)
class TimedTable:
    """Timed counts, and the periods that the table itself gives, if any."""

    recordings: list[Recording]
    schedule: pd.DataFrame | None = None
    unread: list[str] = field(default_factory=list)


def read_table(sheet: Sheet, covariates: bool) -> CurveTable | TimedTable:
    """Tell the layout from the headings, and read it."""
    columns, grid = _grid_columns(sheet)
    stamp = sheet.find("timestamp")
    if stamp and plain_name(stamp) == "activityhour" and len(columns) == 60:
        return _read_timed(sheet, [stamp], columns)
    if sheet.options.channel and "value" not in sheet.options.columns:
        named = {**sheet.options.columns, "value": sheet.options.channel}
        sheet = replace(sheet, options=replace(sheet.options, columns=named))
    value = sheet.require("value") if "value" in sheet.options.columns else sheet.find("value")
    position = sheet.find("position")
    if value and len(columns) < 8:
        date = sheet.find("date")
        if stamp or (date and position and not sheet.holds_numbers(position)):
            return _read_timed(sheet, [stamp] if stamp else [str(date), str(position)], [value])
        if position and sheet.text(position).str.contains(r"\d[-/.]\d+[-/.]\d").all():
            return _read_timed(sheet, [position], [value])
        if position:
            return _read_long(sheet, position, value, covariates)
    if grid is None:
        raise ValueError(
            f"{sheet.name} has the columns {listing(sheet.cells.columns, 15)}, among which there "
            "are no curves. A wide table has a column per grid point, headed by numbers, clock "
            "times or a series such as m0000. For a long table, name its --value column and its "
            "--timestamp or --position."
        )
    if sheet.short_lines:
        raise ValueError(
            f"{sheet.name}, line {sheet.short_lines[0]}: the row has fewer cells than there are "
            "headings. Complete it (a missing value is an empty cell), or delete it."
        )
    fields = read_fields(sheet, set(columns), covariates=covariates)
    unread = unread_columns(sheet, columns, fields.columns)
    return CurveTable(sheet.name, grid, sheet.numbers(columns), fields, unread)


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


def _read_long(sheet: Sheet, position: str, value: str, covariates: bool) -> CurveTable:
    sheet.require("subject")
    fields = read_fields(sheet, {position, value}, covariates=covariates)
    hours = sheet.text(position).map(clock_hours)
    clock = bool(hours.notna().all())
    positions = hours.to_numpy(float) if clock else sheet.numbers([position])[:, 0]
    if np.isnan(positions).any():
        raise ValueError(
            f"{sheet.name}, line {fields.index[np.isnan(positions)][0]}: {position!r} is missing."
        )
    if clock:
        positions = positions + 24 * (positions < sheet.options.start_seconds / 3600)
        if np.diff(np.unique(positions)).max(initial=0) > max(12, 24 - np.ptp(positions)):
            tell(
                f"{sheet.name}: the times seem to run through midnight. If they do, set "
                "--day-start."
            )
    keys = [key for key in _CURVE_KEYS if key in fields]
    curve = fields.groupby(keys, sort=False).ngroup().to_numpy()
    for column, changes in (fields.groupby(curve).nunique() > 1).items():
        if changes.any():
            raise ValueError(
                f"{sheet.name}: {column!r} changes within a curve of subject "
                f"{fields['subject'][curve == changes.idxmax()].iloc[0]!r}. A curve is the rows "
                f"with one {' and '.join(keys)}. Correct it, or list the covariates to use with "
                "--covariates."
            )
    means = pd.Series(sheet.numbers([value])[:, 0]).groupby([curve, positions]).mean()
    if len(means) < len(curve):
        tell(
            f"{sheet.name}: {len(curve):,} rows hold {len(means):,} distinct points; repeats were "
            "averaged."
        )
    cuts = np.flatnonzero(np.diff(means.index.get_level_values(0))) + 1
    pieces = zip(
        np.split(means.index.get_level_values(1).to_numpy(), cuts), np.split(means.to_numpy(), cuts)
    )
    grid, values = common_grid(list(pieces))
    unread = unread_columns(sheet, [position, value], fields.columns)
    return CurveTable(sheet.name, Grid(grid, clock), values, fields.groupby(curve).first(), unread)


def _read_timed(sheet: Sheet, stamps: list[str], columns: list[str]) -> TimedTable:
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
    recordings = []
    for subject, rows in subjects.groupby(subjects, sort=False).indices.items():
        own = (times[rows, None] + np.arange(len(columns)) * np.timedelta64(60, "s")).ravel()
        epoch = find_epoch(own, f"{sheet.name}, subject {subject!r}")
        counts = pd.Series(values[rows].ravel(), own)
        kind = "table" if len(columns) == 1 else "Fitabase"
        recordings.append(
            Recording(subject, counts, epoch, sheet.name, kind, "utc" if in_utc else "local")
        )
    used = [*stamps, *columns]
    if not (sheet.find("period") and sheet.find("treatment")):
        others = [name for name in sheet.cells.columns if name not in (*used, subjects.name)]
        return TimedTable(recordings, None, others)
    fields = read_fields(sheet, used, covariates=False)
    dates = (times - np.timedelta64(sheet.options.start_seconds, "s")).astype("datetime64[D]")
    unread = unread_columns(sheet, used, fields.columns)
    return TimedTable(recordings, _own_schedule(fields.assign(date=dates)), unread)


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
