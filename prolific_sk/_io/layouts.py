"""The layouts of a table, which are wide, long and timed, and telling them apart."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk._formatting import listing
from prolific_sk._io.cells import first_rows, group_codes, group_rows, run_starts, varies_within
from prolific_sk._io.design_fields import (
    check_case,
    covariate_columns,
    curve_keys,
    find_roles,
    read_distinct_fields,
    read_fields,
    read_other_columns,
    unnamed_columns,
    unread_columns,
)
from prolific_sk._io.epochs import (
    ABSENT_QUESTION,
    DAY,
    Recording,
    as_seconds,
    find_epoch,
    measure_of,
    minute_repeats,
    one_row_an_epoch,
    split_by_rate,
    wall_seconds,
)
from prolific_sk._io.positions import (
    LEAST_POINTS,
    Families,
    choose_grid,
    find_families,
    holds_elapsed_times,
    is_stem,
    is_time_of_day,
    named_family,
    named_points,
    read_positions,
    refuse_repeated_times,
    replicate_codes,
    settle_positions,
    stem_of,
)
from prolific_sk._io.read_options import HEADINGS, quoted
from prolific_sk._io.repeats import ask_about_rows, unplanned_repeats
from prolific_sk._io.series import (
    REPEAT_HEADING,
    Contents,
    CurveTable,
    OtherColumns,
    Points,
    Positions,
    by_outcome,
    check_one_unit,
    name_outcome,
    names_device,
    outcome_names,
    read_units,
    refuse_mixed_series,
    series_names,
    unit_column,
)
from prolific_sk._io.sheet import Sheet, read_measurements, select_rows, with_remarks
from prolific_sk._io.sources import NoDataError
from prolific_sk._io.stacking import common_grid, even_grid
from prolific_sk._io.stamps import DATED, is_unix_time
from prolific_sk._io.standards import (
    check_adam_roles,
    check_analysis_flags,
    check_covariate_units,
    derivation_column,
    is_adam,
    nonmem_columns,
    nonmem_observations,
    time_in_period,
    with_design_filled,
    with_one_unit_of_time,
    without_derived_rows,
    without_excluded_rows,
    without_totals_and_units,
)
from prolific_sk._notes import tell
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import clock_hours, colon_hours, duration_hours, label_kind

# Tables with a row for each curve and a column for each grid point.


def read_wide(sheet: Sheet, columns: list[str], positions: Positions, used: list[str]) -> Contents:
    if short := [line for line in sheet.short_lines if line in sheet.lines]:
        raise ValueError(
            f"{sheet.name}, line {short[0]}: the row has fewer cells than there are headings. "
            "Complete it (a missing value is an empty cell), or delete it."
        )
    fields = read_fields(sheet, find_roles(sheet, set(used)), covariate_columns(sheet))
    measurements, outcomes = read_measurements(sheet, columns), outcome_names(sheet)
    values, tally = measurements.values, measurements.tally(np.arange(len(sheet)))
    if "subject" in fields:
        curve = group_codes([outcomes, *(fields[key] for key in curve_keys(fields))])
        spare = unread_columns(sheet, used)
        refuse_mixed_series(sheet, spare, curve, curve, values)
        if curve.max() + 1 < len(curve) and not sheet.options.repeat_columns:
            kept = _without_copied_rows(sheet, spare, curve, values)
            if kept is not sheet:
                return read_wide(kept, columns, positions, used)
    others = read_other_columns(sheet, unnamed_columns(sheet, used), np.arange(len(sheet)))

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
                others.values.iloc[rows],
                replaced=None if tally is None else tally[rows],
            )
        )
    return Contents(tables, others=others)


def _without_copied_rows(
    sheet: Sheet, spare: list[str], curve: np.ndarray, values: np.ndarray
) -> Sheet:
    """For curves with more rows than were planned: keep a copy once, and ask about the others."""
    numbered = [sheet.codes(name) for name in spare if REPEAT_HEADING.fullmatch(plain_name(name))]
    curve = group_codes([curve, *numbered])
    counts = np.bincount(curve)
    is_extra = unplanned_repeats(counts, np.zeros(len(counts)))[curve]
    record = group_codes([curve, np.array([hash(row.tobytes()) for row in values])])
    # If every curve is one record several times, the whole table was pasted twice.
    is_extra |= record.max() == curve.max()
    if (is_copy := is_extra & pd.Series(record).duplicated().to_numpy()).any():
        lines = listing(sheet.lines[is_copy])
        tell("duplicates-equal", f"{sheet.name}: copies of a row were left out (lines {lines}).")
        return sheet.take(np.flatnonzero(~is_copy))
    is_extra &= np.bincount(curve, ~np.isnan(values).all(axis=1))[curve] > 1
    if is_extra.any():
        ask_about_rows(sheet, np.flatnonzero(is_extra), curve, spare, sheet.require("subject"))
    return sheet


# Tables with a row for each curve and position, or with one number for each curve.

_LEAST_EPOCHS = 24
_STRAY_SHARE = 0.002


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
    elif repeats and position and point is not None and not sheet.options.repeat_columns:
        _check_repeated_points(sheet, position, spare, curve, point, times, values)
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


def _check_repeated_points(
    sheet: Sheet,
    position: str,
    spare: list[str],
    curve: np.ndarray,
    point: np.ndarray,
    times: Positions,
    values: np.ndarray,
) -> None:
    """Ask about repeats that were not planned. A stray one in a large table only gets a note."""
    point = group_codes([point, *replicate_codes(sheet, times, curve)])
    first = first_rows(point)
    differs = (pd.Series(values).groupby(point).nunique() > 1).to_numpy()
    wrong = differs & unplanned_repeats(np.bincount(point), times.values[first])
    if wrong.sum() > _STRAY_SHARE * len(first) or np.bincount(curve[first], wrong).max() > 1:
        ask_about_rows(sheet, np.flatnonzero(wrong[point]), point, spare, position)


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


# Tables with a value for each subject and timestamp; or, as Fitabase writes, sixty an hour.

_NAMING = re.compile(r".*(id|name|code|number|no|nr)")
_IN_UTC = re.compile(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[-+−] ?\d)")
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
        is_utc = sheet.options.utc or _IN_UTC.search(stamps[-1])
        return times, None, "utc" if is_utc else "local"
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
    if (
        "source" in plain_name(column)
        or len(sizes) == 1
        or sizes.min() == 1
        or (np.diff(codes) < 0).any()
    ):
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


# Telling a table's layout from its headings, and reading it as that.

_GENERIC = ("value", "values", "y", "dv", "aval", "result", "response", "measurement", "outcome")
_POSITION_WORD = re.compile(
    r"(^|[\W_]+)([a-z]|time\W?_?(point)?|tp|sec(ond)?|min(ute)?|hour|day|week|wk|month|visit|epoch"
    r"|point|pos(ition)?|frame|sample|bin|col(umn)?|var|node|pct|obs|period|hr)s?$",
    re.I,
)


def read_table(whole: Sheet) -> Contents:
    """Read the rows that are asked for."""
    whole = without_totals_and_units(whole)
    families = find_families(whole)
    channel = whole.options.channel
    if channel and "value" not in whole.options.columns:
        hourly = whole.column("steptotal") if plain_name(channel) == "steps" else None
        named = {**whole.options.columns, "value": hourly or channel}
        whole = replace(whole, options=replace(whole.options, columns=named))
    whole = with_design_filled(whole, list(next(iter(families.values()), ())))
    events = nonmem_columns(whole)
    observed = nonmem_observations(whole, events) if events else whole
    sheet = select_rows(observed)
    if not len(sheet):
        return Contents()
    sheet, flags = without_excluded_rows(sheet)
    layout, axes, values = _find_layout(sheet, families)
    if not values:
        values, positions = choose_grid(sheet, families)
    if layout in ("long", "one number"):
        sheet, axes = _as_adam(sheet, axes, values[0])
    if layout == "long":
        sheet, of_time = with_one_unit_of_time(sheet, axes[0])
        flags += of_time
    check_covariate_units(sheet)
    roles = find_roles(sheet, ()).values()
    repeats = [name for name in sheet.options.repeat_columns if sheet.column(name) not in roles]
    named_too = [sheet.options.outcome or "", *repeats, *flags]
    named_too += filter(None, [derivation_column(sheet)])
    used = [*axes, *values, *events, *filter(None, map(sheet.column, named_too))]
    spare = unread_columns(sheet, used)
    of_unit = unit_column(sheet, spare, values[0] if len(values) == 1 else stem_of(values[0]))
    units = read_units(sheet, of_unit) if of_unit else {}
    # Mixed units may be the sign of two series, for which there is better advice.
    if of_unit and all(len(given) == 1 for given in units.values()):
        used.append(of_unit)
    if layout == "timed":
        contents = read_timed(sheet, axes, values, used)
    elif layout == "wide":
        contents = read_wide(sheet, values, positions, used)
    else:
        contents = read_long(sheet, axes[0] if axes else None, values[0], used)
    for given in units.values():
        check_one_unit(given, f"{sheet.name}: {of_unit!r} has", sheet.options)
    return replace(
        contents,
        roles=_roles(sheet, contents, used, axes, values)
        | ({"unit": of_unit} if of_unit in used else {}),
        labels=_labels(observed, sheet, layout, axes, values),
        units={outcome: given[0] for outcome, given in units.items() if len(given) == 1},
        series=series_names(sheet, spare) if contents.tables else {},
        one_number=layout == "one number",
    )


def _as_adam(sheet: Sheet, axes: list[str], value: str) -> tuple[Sheet, list[str]]:
    """The rows and the position column to use, which differ only in an ADaM table."""
    if is_adam(sheet):
        axes = [time_in_period(sheet, position) for position in axes]
        check_adam_roles(sheet, axes)
    keys = [*_key_columns(sheet), *filter(None, [sheet.column(sheet.options.outcome or "")])]
    sheet = without_derived_rows(sheet, keys, axes[0] if axes else None, value)
    check_analysis_flags(sheet, value)
    return sheet, axes


def _key_columns(sheet: Sheet) -> list[str]:
    """The columns that tell one curve from another."""
    roles = {role: column for role in HEADINGS if (column := sheet.find(role))}
    return [*(roles[key] for key in curve_keys(roles)), *sheet.factors]


def _find_layout(sheet: Sheet, families: Families) -> tuple[str, list[str], list[str]]:
    """The layout, the columns that place a value in time, and the values' column if it is one."""
    columns = list(next(iter(families.values()), ()))
    stamp, position, value = map(sheet.find, ("timestamp", "position", "value"))
    if stamp and plain_name(stamp) == "activityhour" and len(columns) == 60:
        return "timed", _stamp_columns(sheet), []
    if named_family(sheet, families) or named_points(sheet):
        return "wide", [], []
    is_named = "value" in sheet.options.columns
    if is_named and value is None:
        raise NoDataError(sheet.lacks("value"))
    is_sure = is_named or is_adam(sheet)
    if len(columns) < LEAST_POINTS or is_sure or _has_row_per_point(sheet, families):
        stamps = _stamp_columns(sheet)
        # ActiLife's tables have steps too, but a device's own file is read for its counts.
        from_device = sheet.column("axis1") and not sheet.find("subject")
        if (
            stamps
            and (not value or (from_device and not is_named))
            and _are_channels(sheet, columns)
        ):
            value = _first_axis(sheet, columns)
        if value and stamps:
            return "timed", stamps, [value]
        if value and position:
            return "long", [position], [value]
        # Beside numbered columns, a heading such as "steps" is their total, but "value" is not.
        is_sure = is_sure or (plain_name(value) == "value" and all(map(is_stem, families)))
        if value and (is_sure or not columns) and _has_occasions(sheet):
            return "one number", [], [value]
    if not columns:
        raise NoDataError(
            f"{sheet.name} has the columns {listing(sheet.columns, 15)}, among which there are no "
            "curves. A wide table has a column per grid point, headed by numbers, clock times or "
            "a series such as m0000; list other headings with --position-order. For a long table, "
            "name its --value column and its --timestamp or --position. For one number a period, "
            "name its --value column."
        )
    return "wide", [], []


def _has_row_per_point(sheet: Sheet, families: Families) -> bool:
    """Whether a table is long, although it has many numbered columns such as q1 to q10."""
    time = sheet.find("timestamp") or sheet.find("position")
    if not (time and sheet.find("value") and all(map(is_stem, families))):
        return False
    if plain_name(time) == "timestamp" and plain_name(sheet.find("value")) == "value":
        return True
    curves = sheet.distinct(_key_columns(sheet))[1]
    n_times = sheet.count_distinct(time)
    return len(sheet) >= 2 * max(curves.max() + 1, n_times) and varies_within(
        curves, sheet.codes(time)
    )


def _has_occasions(sheet: Sheet) -> bool:
    """Whether the rows say whose they are and when, and no named position column is absent."""
    if {"position", "timestamp"} & set(sheet.options.columns):
        return False
    return bool(
        sheet.find("subject") and (sheet.find("period") or sheet.find("date") or sheet.arm_columns)
    )


def _stamp_columns(sheet: Sheet) -> list[str]:
    """The column of timestamps, or those of the date and the time; or none."""
    stamp, date, time = (sheet.find(role) for role in ("timestamp", "date", "position"))
    named = sheet.options.columns
    if stamp and not (time and "position" in named and "timestamp" not in named):
        only_time = date and clock_hours(sheet.first_text(stamp)) is not None
        return [str(date), stamp] if only_time else [stamp]
    if time is None:
        return _start_columns(sheet, date)
    first = sheet.first_text(time)
    if colon_hours(first) is None and duration_hours(first) is None and DATED.search(first):
        on_one_day = date and sheet.has_false_date(time)
        return [str(date), time] if on_one_day else [time]
    if is_unix_time(first) and "position" not in sheet.options.columns:
        return [time]
    if (
        not date
        or sheet.holds_numbers(time)
        or holds_elapsed_times(sheet, time)
        or first[:1].isalpha()
    ):
        return []
    return [date, time]


def _start_columns(sheet: Sheet, date: str | None) -> list[str]:
    """The start of each count, unless the rows are whole periods with their start and end."""
    start = sheet.find("start") or sheet.any_column(["starttime", "startdatetime"])
    if start is None or ":" not in (first := sheet.first_text(start)):
        return []
    if _has_occasions(sheet) and len(sheet) < 2 * len(sheet.distinct(_key_columns(sheet))[0]):
        return []
    if clock_hours(first) is None:
        return [start]
    return [date, start] if date else []


def _are_channels(sheet: Sheet, columns: list[str]) -> bool:
    """Whether a few numbered columns are the channels of timed rows, and not short curves."""
    if not columns:
        return sheet.column("axis1") is not None
    if label_kind(columns[0]) in ("number", "clock"):
        return False
    keys = _key_columns(sheet)
    return len(sheet) > 2 * len(sheet.distinct(keys)[0]) or sheet.column("axis1") is not None


def _first_axis(sheet: Sheet, columns: list[str]) -> str:
    axis = sheet.column("axis1")
    if axis is None:
        raise ValueError(
            f"{sheet.name} has timed rows of {listing(columns)}. Choose one with --channel."
        )
    tell(
        "channel-assumed",
        f"{sheet.name}: the counts are those of {axis!r}. Choose another with --channel.",
    )
    return axis


def _roles(
    sheet: Sheet, contents: Contents, used: list[str], axes: list[str], values: list[str]
) -> dict[str, str]:
    """The heading that served each role."""
    roles = contents.roles if contents.recordings else find_roles(sheet, used)
    if axes and contents.tables:
        roles["position"] = axes[0]
    roles["value"] = values[0] if len(values) == 1 else f"{values[0]} to {values[-1]}"
    if outcome := sheet.column(sheet.options.outcome or ""):
        roles["outcome"] = outcome
    return roles


def _labels(
    whole: Sheet, kept: Sheet, layout: str, axes: list[str], values: list[str]
) -> dict[str, str]:
    """What the file calls its outcome and its axes."""
    keys = [*_key_columns(whole), *axes]
    heading = values[0] if len(values) == 1 else _series_name(values[0])
    named = heading and plain_name(heading) not in _GENERIC
    labels = {
        "outcome": name_outcome(whole, kept, keys, heading if named else None),
        "position": axes[0] if layout == "long" else None,
        "day": whole.find("day"),
    }
    return {name: label for name, label in labels.items() if label}


def _series_name(heading: str) -> str:
    """What a heading such as ``glucose_t30`` says was measured, if anything."""
    is_series = is_stem(label_kind(heading) or "")
    name = _POSITION_WORD.sub("", stem_of(heading)) if is_series else ""
    return name if len(name) > 1 else ""
