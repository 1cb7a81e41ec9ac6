"""Exports of ActiGraph, Actical, Actiwatch and Fitbit devices."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from prolific_sk.design.columns import plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.dates import order_evidence, parse_stamps
from prolific_sk.io.options import ReadOptions
from prolific_sk.io.recordings import Recording, find_epoch
from prolific_sk.io.sheet import Sheet, clean
from prolific_sk.io.text import find_delimiter, read_rows
from prolific_sk.smoothing.grid import clock_hours

Rows = list[tuple[int, list[str]]]

_AWD_EPOCHS = {"1": 15, "2": 30, "4": 60, "8": 120, "20": 300, "81": 2, "C1": 5, "C2": 10}
_FITBIT_FOLDERS = ("takeout", "fitbit", "globalexportdata", "physicalactivity", "usersiteexport")
_DATE = ("date", "datum", "fecha", "data")
_TIME = ("time", "tijd", "zeit", "uhrzeit", "heure", "hora", "ora")
_ACTIVITY = ("activity", "activiteit", "aktivität", "activité", "actividad", "attività")


def read_export(content: bytes, path: Path, options: ReadOptions) -> Recording | None:
    """The recording in a vendor's file, or None if the UTF-8 ``content`` is not one."""
    head = content[:2000].decode(errors="ignore").strip()
    if head.startswith(("[", "{")) and (".json" in path.suffixes or '"dateTime"' in head):
        return _fitbit(content, path, options)
    if ".awd" in [suffix.lower() for suffix in path.suffixes]:
        return _awd(content, path, options)
    vendor = re.search(
        r"created by (actigraph)|^\W*(actical).*export|^\W*(actiware).export", head, re.I | re.M
    )
    if vendor is None:
        return None
    rows = [
        (n, [clean(cell) for cell in row])
        for n, row in read_rows(content, find_delimiter(content), path.name)
    ]
    blank = [line for line, row in rows if len(row) > 1 and not any(row)]
    rows = [(line, row) for line, row in rows if any(row)]
    if vendor[1]:
        return _actigraph(rows, blank, path, options)
    return _philips(rows, path, options, "Actical" if vendor[2] else "Actiwatch")


def _recording(
    path: Path, kind: str, identity: str, counts: pd.Series, epoch: pd.Timedelta, clock: str
) -> Recording:
    stem = re.sub(r"(\.(csv|tsv|txt|awd|json|gz))+$", "", path.name, flags=re.I)
    folders = [f.name for f in path.absolute().parents if plain_name(f.name) not in _FITBIT_FOLDERS]
    subject = identity or (folders[0] if re.match(r"steps-\d{4}", stem) else stem)
    names = (stem, re.split(r"[_ (]", stem)[0])
    return Recording(subject, counts, epoch, path.name, kind, clock, names, tuple(folders[:2]))


def _as_sheet(rows: Rows, header: Sequence[str], path: Path, options: ReadOptions) -> Sheet:
    """The first column of each name."""
    if not rows:
        raise ValueError(f"{path.name} has a header but no epochs. Export it again.")
    cells = [(row + [""] * len(header))[: len(header)] for _, row in rows]
    frame = pd.DataFrame(cells, [line for line, _ in rows], list(header), dtype=object)
    return Sheet(
        path.name, frame.loc[:, ~frame.columns.duplicated()], replace(options, columns={}), None
    )


def _channel(sheet: Sheet, usual: Sequence[str]) -> np.ndarray:
    wanted = [sheet.options.channel] if sheet.options.channel else usual
    column = next(filter(None, map(sheet.column, wanted)), None)
    if column is None:
        raise ValueError(
            f"{sheet.name} has no channel {wanted[0]!r}; it has "
            f"{listing(filter(None, sheet.cells.columns), 15)}. Choose one with --channel."
        )
    return sheet.numbers([column])[:, 0]


def _regular(
    start: str, order: str | None, epoch: pd.Timedelta, values: np.ndarray, path: Path
) -> pd.Series:
    first = parse_stamps(
        np.array([start], dtype=object), order, lambda _: f"{path.name}, start date"
    )[0][0]
    return pd.Series(values, first + np.arange(len(values)) * np.timedelta64(epoch.seconds, "s"))


def _refuse_blank_epochs(blank: list[int], sheet: Sheet) -> None:
    """Without timestamps a row's place is its time, so an empty row is ambiguous."""
    inside = [line for line in blank if sheet.cells.index[0] < line < sheet.cells.index[-1]]
    if inside:
        raise ValueError(
            f"{sheet.name}, line {inside[0]}: the empty row is ambiguous, and moves all later "
            "times. Write NA in it if it is a missing epoch, or else delete it."
        )


def _actigraph(rows: Rows, blank: list[int], path: Path, options: ReadOptions) -> Recording:
    rules = [index for index, (_, row) in enumerate(rows[:30]) if re.fullmatch("-{10,}", row[0])]
    top = "\n".join(" ".join(row).strip() for _, row in rows[: rules[0] if rules else 0])

    def field(pattern: str, default: str | None = None) -> str:
        match = re.search(pattern, top, re.I)
        if match is None and default is None:
            raise ValueError(
                f"{path.name}: the ActiGraph header is incomplete. Export the file again."
            )
        return match[1].strip() if match else default or ""

    hours = clock_hours(field(r"Epoch Period \S+ (.+)"))
    if not hours:
        raise ValueError(
            f"{path.name} holds raw acceleration, or no valid epoch. Export counts per epoch."
        )
    epoch, body = pd.Timedelta(seconds=round(3600 * hours)), rows[rules[0] + 1 :]
    if body and any(re.match("axis|activity|steps", cell, re.I) for cell in body[0][1]):
        sheet = _as_sheet(body[1:], body[0][1], path, options)
    else:
        # The mode's bits say which columns were recorded.
        mode = int(field(r"Mode\s*=\s*(\d+)", "0"))
        header = ["axis1"] + [
            name for name, bit in [("axis2", 4), ("axis3", 8), ("steps", 1)] if mode & bit
        ]
        sheet = _as_sheet(body, header, path, options)
    values = _channel(sheet, ["axis1", "activity"])

    dates = [field(r"Start Date (.+)"), field(r"Download Date (.+)", "")]
    declared = {"d": "dmy", "m": "mdy"}.get(field(r"date format (\w)", "").lower())
    shown = set(order_evidence(dates)) - {"?"}
    order = shown.pop() if len(shown) == 1 else declared or options.date_order
    stamps = (
        [sheet.column("timestamp")]
        if sheet.column("timestamp")
        else [sheet.column("date"), sheet.column("time")]
    )
    if all(stamps):
        counts = pd.Series(values, sheet.joined_stamps(list(filter(None, stamps)), order)[0])
        epoch = find_epoch(counts.index.to_numpy(), path.name) if len(counts) > 1 else epoch
    else:
        _refuse_blank_epochs(blank, sheet)
        if declared and order != declared:
            tell(
                f"{path.name} declares {declared} dates, but {listing(dates)} can only be {order}."
            )
        counts = _regular(f"{dates[0]} {field(r'Start Time (.+)')}", order, epoch, values, path)
    return _recording(path, "ActiGraph", "", counts, epoch, "free")


def _philips(rows: Rows, path: Path, options: ReadOptions, kind: str) -> Recording:
    """Actical and Actiware files: blocks of settings, then a table of epochs."""
    names = [
        {plain_name(cell) for cell in row} if not row[0].isdigit() else set() for _, row in rows
    ]
    headers = [
        i for i, found in enumerate(names) if all(found & set(n) for n in (_DATE, _TIME, _ACTIVITY))
    ]
    if not headers:
        raise ValueError(
            f"{path.name} has no table of date, time and activity. Export the epoch-by-epoch data."
        )
    header, body = rows[headers[-1]][1], rows[headers[-1] + 1 :]
    # The units and codes under the headings hold no time of day.
    timed = (index for index, (_, row) in enumerate(body) if any(":" in cell for cell in row))
    first = next(timed, len(body))
    sheet = _as_sheet(body[first:], header, path, options)
    stamps = [next(filter(None, map(sheet.column, usual))) for usual in (_DATE, _TIME)]
    settings = [row for _, row in rows[: headers[-1]]]
    shown = set(order_evidence([cell for row in settings for cell in row])) - {"?"}
    times, _ = sheet.joined_stamps(stamps, shown.pop() if len(shown) == 1 else options.date_order)
    values = _channel(sheet, _ACTIVITY)
    for column in (name for name in header if re.search("off.wrist|niet.om.pols", name, re.I)):
        values[sheet.numbers([column])[:, 0] == 1] = np.nan
    identity = next(
        (row[1] for row in settings if row[0].lower().startswith("identi") and len(row) > 1), ""
    )
    return _recording(
        path, kind, identity, pd.Series(values, times), find_epoch(times, path.name), "local"
    )


def _awd(content: bytes, path: Path, options: ReadOptions) -> Recording:
    """Seven lines of name, date, time, epoch code, age, serial number and sex; then the counts."""
    lines = [clean(line) for line in content.decode().rstrip().split("\n")]
    if len(lines) < 8 or lines[3].upper() not in _AWD_EPOCHS:
        raise ValueError(
            f"{path.name}, line 4: an AWD file has an epoch code there ({listing(_AWD_EPOCHS)}), "
            "and counts from line 8. Export it again."
        )
    rows = [(n, re.split(r"[\s,;M]", line)[:1]) for n, line in enumerate(lines[7:], 8) if line]
    epoch = pd.Timedelta(seconds=_AWD_EPOCHS[lines[3].upper()])
    sheet = _as_sheet(rows, ["activity"], path, options)
    _refuse_blank_epochs([n for n, line in enumerate(lines, 1) if not line], sheet)
    values = _channel(sheet, _ACTIVITY)
    counts = _regular(f"{lines[1]} {lines[2]}", options.date_order, epoch, values, path)
    return _recording(path, "Actiwatch", lines[0], counts, epoch, "free")


def _fitbit(content: bytes, path: Path, options: ReadOptions) -> Recording:
    """Fitbit's account export: minutes in UTC, month first. An unlisted minute is missing."""
    try:
        rows = [
            (n, [str(item["dateTime"]), str(item["value"])])
            for n, item in enumerate(json.loads(content), 1)
        ]
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path.name}, line {error.lineno}: this is not valid JSON ({error.msg})."
        ) from None
    except (KeyError, TypeError, RecursionError):
        raise ValueError(
            f"{path.name} is not a Fitbit list of dateTime and value. Use its steps files."
        ) from None
    counts = pd.Series([], pd.DatetimeIndex([]), float)
    if rows:
        sheet = _as_sheet(rows, ["time", "steps"], path, options)
        counts = pd.Series(_channel(sheet, ["steps"]), sheet.joined_stamps(["time"], "mdy")[0])
    return _recording(path, "Fitbit", "", counts, pd.Timedelta(minutes=1), "utc")
