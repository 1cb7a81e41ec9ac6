"""Telling a table's layout from its headings, and reading it as that."""

import re
from dataclasses import replace

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.labels import clock_hours, colon_hours, duration_hours, label_kind
from prolific_sk.formatting import listing
from prolific_sk.io.cells import varies_within
from prolific_sk.io.file_contents import Contents
from prolific_sk.io.read_options import HEADINGS
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import NoDataError
from prolific_sk.io.tables import adam, nonmem
from prolific_sk.io.tables.design_fields import curve_keys, find_roles, unread_columns
from prolific_sk.io.tables.grid_headings import (
    LEAST_POINTS,
    Families,
    choose_grid,
    find_families,
    is_stem,
    named_family,
    named_points,
    stem_of,
)
from prolific_sk.io.tables.long import read_long
from prolific_sk.io.tables.other_columns import with_exclusions
from prolific_sk.io.tables.outcome_columns import name_outcome
from prolific_sk.io.tables.positions import holds_elapsed_times
from prolific_sk.io.tables.row_selection import select_rows
from prolific_sk.io.tables.series import series_names
from prolific_sk.io.tables.timed import read_timed
from prolific_sk.io.tables.units import check_one_unit, read_units, unit_column
from prolific_sk.io.tables.wide import read_wide
from prolific_sk.io.timeline.dates import DATED
from prolific_sk.io.timeline.stamps import is_unix_time
from prolific_sk.notes import tell

_GENERIC = ("value", "values", "y", "dv", "aval", "result", "response", "measurement", "outcome")
_POSITION_WORD = re.compile(
    r"(^|[\W_]+)([a-z]|time\W?_?(point)?|tp|sec(ond)?|min(ute)?|hour|day|week|wk|month|visit|epoch"
    r"|point|pos(ition)?|frame|sample|bin|col(umn)?|var|node|pct|obs|period|hr)s?$",
    re.I,
)


def read_table(whole: Sheet) -> Contents:
    """Read the rows that are asked for."""
    families = find_families(whole)
    channel = whole.options.channel
    if channel and "value" not in whole.options.columns:
        hourly = whole.column("steptotal") if plain_name(channel) == "steps" else None
        named = {**whole.options.columns, "value": hourly or channel}
        whole = replace(whole, options=replace(whole.options, columns=named))
    events = nonmem.event_columns(whole)
    observed = nonmem.observations(whole, events) if events else whole
    sheet = select_rows(observed)
    if not len(sheet):
        return Contents()
    layout, axes, values = _find_layout(sheet, families)
    if not values:
        values, positions = choose_grid(sheet, families)
    if layout in ("long", "one number"):
        sheet, axes = _as_adam(sheet, axes, values[0])
    named_too = [sheet.options.outcome or "", *sheet.options.repeat_columns]
    named_too += filter(None, [adam.derivation_column(sheet)])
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
        check_one_unit(given, f"{sheet.name}: {of_unit!r} has")
    if layout == "long":
        _check_unit_of_positions(sheet, spare, axes[0])
    return replace(
        contents,
        others=with_exclusions(contents.others, whole, sheet),
        roles=_roles(sheet, contents, used, axes, values)
        | ({"unit": of_unit} if of_unit in used else {}),
        labels=_labels(observed, sheet, layout, axes, values),
        units={outcome: given[0] for outcome, given in units.items() if len(given) == 1},
        series=series_names(sheet, spare) if contents.tables else {},
        one_number=layout == "one number",
    )


def _check_unit_of_positions(sheet: Sheet, spare: list[str], position: str) -> None:
    column = sheet.any_column([f"{position} unit", f"{position} units"])
    if column in spare and sheet.is_readable(column):
        for given in read_units(sheet, column).values():
            check_one_unit(given, f"{sheet.name}: {column!r} has")


def _as_adam(sheet: Sheet, axes: list[str], value: str) -> tuple[Sheet, list[str]]:
    """The rows and the position column to use, which differ only in an ADaM table."""
    if adam.is_adam(sheet):
        axes = [adam.time_in_period(sheet, position) for position in axes]
        adam.check_roles(sheet, axes)
    keys = [*_key_columns(sheet), *filter(None, [sheet.column(sheet.options.outcome or "")])]
    sheet = adam.without_derived_rows(sheet, keys, axes[0] if axes else None, value)
    adam.tell_analysis_flags(sheet, value)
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
    is_sure = is_named or adam.is_adam(sheet)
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
