"""Telling a table's layout from its headings, and reading it as that."""

import re
from dataclasses import replace

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.grid import clock_hours, label_kind
from prolific_sk.formatting import listing
from prolific_sk.io.contents import Contents
from prolific_sk.io.notes import NoDataError, tell
from prolific_sk.io.options import HEADINGS
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables.fields import curve_keys, unread_columns
from prolific_sk.io.tables.long import read_long
from prolific_sk.io.tables.outcomes import describe_outcomes, kept_outcome
from prolific_sk.io.tables.rows import narrowed_columns, select_rows
from prolific_sk.io.tables.timed import read_timed
from prolific_sk.io.tables.wide import LEAST_POINTS, grid_columns, read_wide

_GENERIC = ("value", "values", "y", "dv", "aval", "result", "response", "measurement", "outcome")
_DATED = re.compile(r"\d[-/.]\d+[-/.]\d|\d\W?[A-Za-z]{3}\W?\d")


def read_table(whole: Sheet, covariates: bool) -> Contents:
    """Read the rows that are asked for; with ``covariates``, spare columns are taken as such."""
    columns, grid = grid_columns(whole)
    channel = whole.options.channel
    if channel and "value" not in whole.options.columns:
        hourly = whole.column("steptotal") if plain_name(channel) == "steps" else None
        named = {**whole.options.columns, "value": hourly or channel}
        whole = replace(whole, options=replace(whole.options, columns=named))
    sheet = select_rows(whole)
    if not len(sheet):
        return Contents()
    layout, axes, values = _find_layout(sheet, columns)
    named_too = [sheet.options.outcome or "", *sheet.options.repeat_columns]
    used = [*axes, *values, *filter(None, map(sheet.column, named_too))]
    spare = unread_columns(sheet, used)
    describing, units = describe_outcomes(sheet, spare)
    used += [*describing, *narrowed_columns(whole, sheet, spare)]
    if layout == "timed":
        contents = read_timed(sheet, axes, values, used)
    elif layout == "long":
        contents = read_long(sheet, axes[0], values[0], used, covariates)
    elif layout == "one number":
        contents = replace(read_long(sheet, None, values[0], used, covariates), one_number=True)
    else:
        assert grid is not None
        contents = read_wide(sheet, values, grid, used, covariates)
    return replace(contents, labels=_labels(whole, sheet, layout, axes, values), units=units)


def _find_layout(sheet: Sheet, columns: list[str]) -> tuple[str, list[str], list[str]]:
    """The layout, the columns that place a value in time, and those of the values."""
    stamp, position = sheet.find("timestamp"), sheet.find("position")
    if stamp and plain_name(stamp) == "activityhour" and len(columns) == 60:
        return "timed", _stamp_columns(sheet), columns
    value = sheet.find("value")
    if "value" in sheet.options.columns and value is None:
        raise NoDataError(sheet.lacks("value"))
    if len(columns) < LEAST_POINTS:
        stamps = _stamp_columns(sheet)
        # ActiLife's tables have steps too, but a device's own file is read for its counts.
        from_device = sheet.column("axis1") and not sheet.find("subject")
        unsettled = not value or (from_device and "value" not in sheet.options.columns)
        if stamps and unsettled and _are_channels(sheet, columns):
            value = _first_axis(sheet, columns)
        if value and stamps:
            return "timed", stamps, [value]
        if value and position:
            return "long", [position], [value]
        if value and (not columns or "value" in sheet.options.columns) and _has_occasions(sheet):
            return "one number", [], [value]
    if not columns:
        raise NoDataError(
            f"{sheet.name} has the columns {listing(sheet.columns, 15)}, among which there are no "
            "curves. A wide table has a column per grid point, headed by numbers, clock times or "
            "a series such as m0000. For a long table, name its --value column and its "
            "--timestamp or --position. For one number a period, name its --value column."
        )
    return "wide", [], columns


def _has_occasions(sheet: Sheet) -> bool:
    """Whether the rows say whose they are and when, and no named position column is absent."""
    if {"position", "timestamp"} & set(sheet.options.columns):
        return False
    return bool(sheet.find("subject") and any(map(sheet.find, ("period", "treatment", "date"))))


def _stamp_columns(sheet: Sheet) -> list[str]:
    """The column of timestamps, or those of the date and the time; or none."""
    stamp, date, time = (sheet.find(role) for role in ("timestamp", "date", "position"))
    if stamp:
        only_time = date and clock_hours(sheet.first_text(stamp)) is not None
        return [str(date), stamp] if only_time else [stamp]
    if time is None:
        return []
    first = sheet.first_text(time)
    if _DATED.search(first):
        return [time]
    is_duration = first.lstrip("-").startswith("P")
    return [date, time] if date and not is_duration and not sheet.holds_numbers(time) else []


def _are_channels(sheet: Sheet, columns: list[str]) -> bool:
    """Whether a few numbered columns are the channels of timed rows, and not short curves."""
    if not columns:
        return sheet.column("axis1") is not None
    if label_kind(columns[0]) in ("number", "clock"):
        return False
    roles = {role: found for role in HEADINGS if (found := sheet.find(role))}
    keys = [roles[key] for key in curve_keys(roles)]
    return len(sheet) > 2 * len(sheet.distinct(keys)[0]) or sheet.column("axis1") is not None


def _first_axis(sheet: Sheet, columns: list[str]) -> str:
    axis = sheet.column("axis1")
    if axis is None:
        raise ValueError(
            f"{sheet.name} has timed rows of {listing(columns)}. Choose one with --channel."
        )
    tell(f"{sheet.name}: the counts are those of {axis!r}. Choose another with --channel.")
    return axis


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
