"""Tables with a value for each subject and timestamp; or, as Fitabase writes, sixty an hour."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.labels import clock_hours
from prolific_sk.io.cells import first_rows, group_codes, group_rows, run_starts
from prolific_sk.io.conditions import quoted
from prolific_sk.io.file_contents import Contents, OtherColumns
from prolific_sk.io.measurements import read_measurements, with_remarks
from prolific_sk.io.recordings import Recording
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables.design_fields import (
    check_case,
    covariate_columns,
    find_roles,
    read_distinct_fields,
    unread_columns,
)
from prolific_sk.io.tables.other_columns import read_other_columns, unnamed_columns
from prolific_sk.io.tables.outcome_columns import outcome_names
from prolific_sk.io.tables.series import names_device, refuse_mixed_series
from prolific_sk.io.timeline.clocks import wall_seconds
from prolific_sk.io.timeline.dates import DATED
from prolific_sk.io.timeline.epochs import (
    DAY,
    as_seconds,
    find_epoch,
    minute_repeats,
    split_by_rate,
)
from prolific_sk.io.timeline.measures import measure_of
from prolific_sk.io.timeline.parts_of_epochs import one_row_an_epoch
from prolific_sk.notes import tell

_NAMING = re.compile(r".*(id|name|code|number|no|nr)")
_ENDS = ("endtime", "enddatetime", "stop", "stoptime")
_LEAST_RUN = 30


def read_timed(
    sheet: Sheet,
    stamps: list[str],
    columns: list[str],
    used: list[str],
    is_device: bool = False,
    limits: tuple[float, float] | None = None,
) -> Contents:
    """A device's export is one person's, and ``limits`` are the range of its sensor."""
    times, offsets, clock = _times(sheet, stamps)
    end, lengths = (None, None) if is_device else _lengths(sheet, stamps)
    used = [*used, *filter(None, [end])]
    subjects = _subjects(sheet, times, used, is_one_person=is_device)
    outcomes, spare = outcome_names(sheet), unread_columns(sheet, used)
    measurements = read_measurements(sheet, columns, limits=limits)
    if len(columns) == 1:
        measurements = with_remarks(sheet, spare, measurements)
    values, series = measurements.values, group_codes([outcomes, subjects])
    groups = group_rows(series)
    if spare:
        repeats = not all(pd.Index(times[rows]).is_unique for rows in groups)
        points = group_codes([series, times]) if repeats else None
        refuse_mixed_series(sheet, spare, series, points, values, times)
    parts, recordings = _parts(sheet, stamps), []
    for first, rows in zip(first_rows(series), groups):
        outcome, starts = outcomes.iloc[first], times[rows]
        if len(columns) > 1:
            starts = (starts[:, None] + np.arange(len(columns)) * np.timedelta64(60, "s")).ravel()
        recording = Recording(
            subjects.iloc[first],
            pd.Series(values[rows].ravel(), pd.DatetimeIndex(starts, copy=False), copy=False),
            pd.Timedelta(0),  # not known until the rows are one to an epoch
            sheet.name,
            "table" if len(columns) == 1 else "Fitabase",
            clock,
            outcome=outcome,
            measure=measure_of(outcome or columns[0]) or _measure_of_unit(sheet, first),
            replaced=measurements.marks(rows),
            heading=columns[0],
        )
        if len(columns) == 1:
            of_rows = (
                None if given is None else given[rows] for given in (offsets, lengths, parts)
            )
            recording = one_row_an_epoch(recording, sheet.options, *of_rows)
        recordings += [recording] if recording.epoch else _by_rate(recording, sheet, stamps[-1])
    schedule = None
    if sheet.find("period") and (sheet.arm_columns or sheet.options.is_blind):
        fields, place = read_distinct_fields(sheet, used, covariate_columns(sheet))
        spans = pd.Series(times).groupby(place).agg(["min", "max"])
        schedule = _embedded_schedule(fields, spans, clock, sheet)
        unnamed = unnamed_columns(sheet, used)
    else:
        unnamed = [name for name in sheet.columns if name not in (*used, subjects.name)]
    others = OtherColumns()
    if unnamed and not is_device:
        others = _others_by_day(sheet, unnamed, subjects, _days(times, clock, sheet))
    roles = {"timestamp": stamps[-1], "date": stamps[0] if stamps[1:] else None, "end": end}
    roles |= {"subject": sheet.find("subject")} if schedule is None else find_roles(sheet, used)
    found = {role: column for role, column in roles.items() if column}
    return Contents([], recordings, schedule, others, found)


def _days(times: np.ndarray | pd.Series, clock: str, sheet: Sheet) -> np.ndarray:
    seconds = wall_seconds(times, clock, sheet.options.timezone)
    return ((seconds - sheet.options.start_seconds) // DAY).astype("datetime64[D]")


def _others_by_day(
    sheet: Sheet, columns: list[str], subjects: pd.Series, days: np.ndarray
) -> OtherColumns:
    """The values are indexed by subject and date."""
    curve = group_codes([subjects, days])
    others, first = read_other_columns(sheet, columns, curve), first_rows(curve)
    index = pd.MultiIndex.from_arrays([subjects.iloc[first].astype(object), days[first]])
    return replace(others, values=others.values.set_axis(index))


def _times(sheet: Sheet, stamps: list[str]) -> tuple[np.ndarray, np.ndarray | None, str]:
    """The times, their offsets from UTC if those change, and the kind of clock.

    Without ``timezone``, local stamps stay as written.
    """
    times, offsets = sheet.times(stamps, sheet.options.date_order)
    if offsets is None:
        return times, None, "local"
    known = ~np.isnan(offsets)
    if not known.all():
        raise ValueError(
            f"{sheet.where(int(np.argmax(known != known[0])), stamps[-1])}: some timestamps have a "
            "time zone and some do not. Write them alike."
        )
    if not offsets.any():
        return times, None, "utc"
    if sheet.options.timezone is None:
        return times, offsets if np.ptp(offsets) else None, "local"
    return times - offsets.astype(np.int64).view("timedelta64[s]"), None, "utc"


def _lengths(sheet: Sheet, stamps: list[str]) -> tuple[str | None, np.ndarray | None]:
    """The column that says when each row ends, if there is one, and the rows' seconds."""
    end = sheet.find("end") or sheet.any_column(_ENDS)
    if end is None or end in stamps:
        return None, None
    is_named = plain_name(end) == plain_name(sheet.options.columns.get("end"))
    # The end of a period is the same in many rows.
    if not is_named and sheet.count_distinct(end) < sheet.count_distinct(stamps[-1]) / 2:
        return None, None
    is_clock = len(stamps) == 2 and clock_hours(sheet.first_text(end)) is not None
    seconds = []
    try:
        for columns in (stamps, [stamps[0], end] if is_clock else [end]):
            times, offsets = sheet.times(columns, sheet.options.date_order)
            seconds.append(
                as_seconds(times) - (0 if offsets is None else np.nan_to_num(offsets).astype(int))
            )
    except ValueError:
        if is_named or DATED.search(sheet.first_text(end)):
            raise
        return None, None
    lengths = (seconds[1] - seconds[0]) % DAY if is_clock else seconds[1] - seconds[0]
    if (lengths < 0).any():
        where = sheet.where(int(np.argmax(lengths < 0)), end)
        raise ValueError(f"{where}: {end!r} is before {stamps[-1]!r}. Correct it.")
    return end, lengths


def _parts(sheet: Sheet, stamps: list[str]) -> np.ndarray | None:
    """Which part of an epoch each row is, by ``repeats``. If it names the stamps, every row is."""
    columns = list(filter(None, map(sheet.column, sheet.options.repeat_columns)))
    if set(columns) & set(stamps):
        return np.arange(len(sheet))
    return group_codes(list(map(sheet.codes, columns))) if columns else None


def _measure_of_unit(sheet: Sheet, row: int) -> str | None:
    column = sheet.any_column(["unit", "units"])
    return "count" if column and measure_of(sheet.text_at(column, row)) == "count" else None


def _by_rate(recording: Recording, sheet: Sheet, stamp: str) -> list[Recording]:
    """A recording for each sampling rate, with its epoch."""
    where = f"{sheet.name}, subject {recording.subject!r}" if recording.subject else sheet.name
    _check_seconds(recording.counts, where, sheet.options.measure, stamp)
    parts = []
    for rows in split_by_rate(recording.counts.index.to_numpy()):
        counts = recording.counts.iloc[rows]
        epoch = find_epoch(counts.index.to_numpy(), where, sheet.options.measure)
        replaced = None if recording.replaced is None else recording.replaced[rows]
        parts.append(replace(recording, counts=counts, epoch=epoch, replaced=replaced))
    if len(parts) > 1:
        steps = " and ".join(f"{part.epoch.total_seconds():g} s" for part in parts)
        tell("rate-changes", f"{where}: the sampling interval changes between {steps}.")
    return parts


def _subjects(
    sheet: Sheet, times: np.ndarray, used: list[str], *, is_one_person: bool
) -> pd.Series:
    """Each row's subject; empty text in a file that is all one person's."""
    if column := sheet.find("subject"):
        subjects = sheet.labels(column)
        check_case(
            subjects.iloc[run_starts(subjects.cat.codes.to_numpy())].astype(object),
            f"{sheet.name}, lines",
        )
        return subjects
    if not (sheet.options.subject_pattern or is_one_person):
        spare = unread_columns(sheet, used)
        explained = sheet.options.outcome or any(names_device(sheet, column) for column in spare)
        crowded = not explained and len(pd.unique(times)) < 0.75 * len(times)
        if crowded or any(_may_name_subjects(sheet, column) for column in spare):
            raise ValueError(
                f"{sheet.lacks('subject')} If the file is all one subject's, say how its name "
                "gives the id with --subject-pattern."
            )
    return pd.Series(pd.Categorical([""]).repeat(len(sheet)), sheet.lines)


def _may_name_subjects(sheet: Sheet, column: str) -> bool:
    """Whether the column has several entries, each for one unbroken stretch of rows."""
    codes = group_codes([sheet.codes(column)])
    sizes = np.bincount(codes)
    if len(sizes) == 1 or sizes.min() == 1 or (np.diff(codes) < 0).any():
        return False
    is_named = _NAMING.fullmatch(plain_name(column)) is not None
    return is_named or sizes.min() >= _LEAST_RUN or not sheet.holds_numbers(column)


def _check_seconds(counts: pd.Series, where: str, measure: str | None, stamp: str) -> None:
    """Refuse short epochs whose seconds were cut off, which would look like duplicates."""
    repeats = minute_repeats(counts.index.to_numpy())
    if repeats > 1 and measure != "level" and counts.groupby(level=0).nunique().max() > 1:
        raise ValueError(
            f"{where}: most timestamps are there {repeats} times, with different values. If a "
            "spreadsheet cut off the seconds, export the file again. If the rows are parts of one "
            f"count, give --repeats {quoted(stamp)} to sum them. If the values are levels, set "
            "--measure level to average them."
        )


def _embedded_schedule(
    fields: pd.DataFrame, spans: pd.DataFrame, clock: str, sheet: Sheet
) -> pd.DataFrame:
    """A row per subject and period. A ``day`` column shows when a period began, recorded or not."""
    first, last = (_days(spans[end], clock, sheet) for end in ("min", "max"))
    fields = fields.drop(columns="date", errors="ignore")
    if "day" in fields:
        elapsed = fields.pop("day").to_numpy()
        first = first - ((elapsed - elapsed.min()) // 1).astype(np.int64)
    dated = fields.assign(first=first, last=last)
    groups = dated.reset_index(names="first line").groupby(list(fields), dropna=False)
    schedule = groups.agg(start=("first", "min"), end=("last", "max"), line=("first line", "min"))
    return schedule.reset_index().set_index("line")
