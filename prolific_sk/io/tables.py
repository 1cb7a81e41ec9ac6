"""Wide and long tables of curves."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.design.columns import plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.fields import read_fields, read_subjects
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


@dataclass(frozen=True)
class TimedTable:
    """Timed counts, and the periods that the table itself gives, if any."""

    recordings: list[Recording]
    schedule: pd.DataFrame | None = None


def read_table(sheet: Sheet, covariates: bool) -> CurveTable | TimedTable:
    """Tell the layout from the headings, and read it."""
    columns, grid = _grid_columns(sheet)
    stamp = sheet.find("timestamp")
    if stamp and plain_name(stamp) == "activityhour" and len(columns) == 60:
        return _read_timed(sheet, [stamp], columns)
    value, position = sheet.find("value"), sheet.find("position")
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
    return CurveTable(
        sheet.name,
        grid,
        sheet.numbers(columns),
        read_fields(sheet, set(columns), covariates=covariates),
    )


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
    return [columns[index] for index in order], read_grid(positions[order].tolist(), len(columns))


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
    return CurveTable(sheet.name, Grid(grid, clock), values, fields.groupby(curve).first())


def _read_timed(sheet: Sheet, stamps: list[str], columns: list[str]) -> TimedTable:
    """A count for each stamp; or, as Fitabase writes, sixty for each hour."""
    subjects = read_subjects(sheet, sheet.require("subject"))
    texts = (
        sheet.text(stamps[0])
        if len(stamps) == 1
        else sheet.text(stamps[0]) + " " + sheet.text(stamps[1])
    )
    times, offsets = (
        part[:, 0] for part in replace(sheet, cells=texts.to_frame("stamp")).stamps("stamp")
    )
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
    if not (sheet.find("period") and sheet.find("treatment")):
        return TimedTable(recordings)
    fields = read_fields(sheet, {*stamps, *columns, sheet.find("day")}, covariates=False)
    fields["date"] = (times - np.timedelta64(sheet.options.start_seconds, "s")).astype(
        "datetime64[D]"
    )
    groups = fields.reset_index(names="first line").groupby(
        [name for name in fields if name != "date"], dropna=False
    )
    schedule = groups.agg(start=("date", "min"), end=("date", "max"), line=("first line", "min"))
    return TimedTable(recordings, schedule.reset_index().set_index("line"))
