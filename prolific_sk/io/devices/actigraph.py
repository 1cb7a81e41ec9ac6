"""ActiLife's epoch exports as text: ``.csv``, and the older ``.dat``."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk.data.labels import clock_hours
from prolific_sk.formatting import listing
from prolific_sk.io.cells import clean
from prolific_sk.io.containers.delimited import find_delimiter
from prolific_sk.io.containers.splitting import read_rows
from prolific_sk.io.containers.text import Text, after_lines, in_blocks
from prolific_sk.io.devices import epoch_tables
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import NoDataError
from prolific_sk.io.timeline.dates import shown_order
from prolific_sk.notes import tell

COUNTS = ("axis1", "activity")
# After axis 1 come the columns whose bit is set in the header's mode, in this order.
_MODE_BITS = {"axis2": 4, "axis3": 8, "steps": 1, "hr": 2, "lux": 16}
_INCLINE_BIT = 32
_POSTURES = ["incline off", "incline standing", "incline sitting", "incline lying"]
_TITLE = re.compile(r"created\sby\sactigraph", re.I)
_RAW = re.compile(r"Epoch Period \S+ +0?0:00:00", re.I)
_RULE = re.compile(rb'^[ "]*-{10,}+[^\w\n]*\n', re.M)
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+")
_SAMPLE_ROWS = 50
_SAMPLE_BYTES = 8_000


def claims(text: Text, options: ReadOptions) -> bool:
    if _TITLE.search(text.opening[:2000]):
        return True
    names = epoch_tables.bare_headings(text, options)
    return "axis1" in names and names[0] in ("date", "timestamp")


@dataclass(frozen=True)
class _Header:
    """The lines above the rule."""

    text: str
    name: str

    def find(self, pattern: str) -> str:
        match = re.search(pattern, self.text, re.I)
        return match[1].strip() if match else ""

    def require(self, pattern: str) -> str:
        if not (text := self.find(pattern)):
            raise ValueError(
                f"{self.name}: the ActiGraph header is incomplete. Export the file again."
            )
        return text


def read(text: Text, options: ReadOptions) -> list[Recording]:
    name, titled = text.source.name, _TITLE.search(text.opening[:2000])
    if titled and _RAW.search(text.opening):
        raise NoDataError(f"{name} holds raw acceleration. Export counts per epoch.")
    content = text.read()
    rule = _RULE.search(content, 0, _SAMPLE_BYTES) if titled else None
    end = rule.end() if rule else 0
    lines = content[:end].decode().split("\n")
    header = _Header("\n".join(clean(re.sub('[,;|"]', " ", line)) for line in lines), name)
    epoch = _epoch(header) if titled else None
    sheet = _table(content[end:], len(lines), header, options)
    channel = epoch_tables.find_channel(sheet, COUNTS)
    columns = _stamps(sheet)
    if columns or epoch is None:
        columns = columns or [sheet.require("timestamp")]
        open_order = not re.match(r"\d{4}", sheet.first_text(columns[0]))
        order = _date_order(header, options) if open_order else options.date_order
        times, length = epoch_tables.from_stamps(sheet, columns, order, epoch)
    else:
        _refuse_blank_epochs(content, sheet)
        began = f"{header.require('Start Date (.+)')} {header.require('Start Time (.+)')}"
        times = epoch_tables.from_start(
            began, _date_order(header, options), epoch, len(sheet), sheet
        )
        length = pd.Timedelta(seconds=epoch)
    return [epoch_tables.as_recording(sheet, channel, times, length, "ActiGraph")]


def _stamps(sheet: Sheet) -> list[str]:
    """The columns that give each epoch's time, known by their cells: their headings vary."""
    firsts = {column: sheet.first_text(column) for column in sheet.columns}
    date = next((column for column, text in firsts.items() if _DATE.match(text)), None)
    time = next((column for column, text in firsts.items() if ":" in text), None)
    date = sheet.column("timestamp") or sheet.column("date") or date
    time = sheet.column("timestamp") or sheet.column("time") or time
    return list(dict.fromkeys([date, time])) if date and time else []


def _epoch(header: _Header) -> int:
    seconds = round(3600 * (clock_hours(header.require(r"(?:Epoch|Cycle) Period \S+ (.+)")) or 0))
    if not seconds:
        raise ValueError(f"{header.name} has no valid epoch. Export counts per epoch.")
    return seconds


def _date_order(header: _Header, options: ReadOptions) -> str | None:
    """The dates' own evidence comes first; then the declared format, if they are written in it."""
    dates = [header.find("Start Date (.+)"), header.find("Download Date (.+)")]
    form, given = header.find(r"date format (\S+)"), options.date_order
    declared = {"d": "dmy", "m": "mdy", "y": "ymd"}.get(form[:1].lower())
    shown = shown_order(dates)
    if shown or not declared or not re.fullmatch(r"\d\d?\D+\d\d?\D+\d+\.?", dates[0]):
        if declared and shown and shown != declared:
            tell(
                "date-format-contradicted",
                f"{header.name} declares {declared} dates, but {listing(dates)} can only be "
                f"{shown}.",
            )
        return shown or given
    as_declared = re.findall(r"[-/.]", form)[:1] == re.findall(r"[-/.]", dates[0])[:1]
    order = declared if as_declared else given or declared
    if not as_declared:
        tell(
            "date-format-unused",
            f"{header.name} declares the date format {form}, but is not written in it. It was "
            f"read as {order}.",
        )
    elif given not in (None, declared):
        tell(
            "date-order-unused",
            f"{header.name} declares {declared} dates, so --date-order was not applied to it.",
        )
    return order


def _table(body: bytes, first_line: int, header: _Header, options: ReadOptions) -> Sheet:
    name, sample = header.name, body[: body.rfind(b"\n", 0, _SAMPLE_BYTES) + 1] or body
    mode = int(header.find(r"Mode\s*=\s*(\d{1,3})") or 0)
    if re.fullmatch(rb"[\d \n]+", sample) and re.search(rb"\d +\d", sample):
        return _run_on(body, first_line, mode, name, options)
    delimiter = find_delimiter(sample)
    top = itertools.islice(read_rows(sample, delimiter, name), _SAMPLE_ROWS)
    rows = [(n, row) for n, row in top if any(map(clean, row))]
    n_above, first = rows[0] if rows else (0, [""])
    if any(re.match("axis|activity|steps", clean(cell), re.I) for cell in first):
        headings = first
    else:
        filled = max((n + 1 for _, row in rows for n, cell in enumerate(row) if cell), default=1)
        headings, n_above = _stamp_columns(first), 0
        headings += _mode_columns(mode, filled - len(headings))
    blocks = after_lines(in_blocks(body), n_above)
    return epoch_tables.split_epochs(
        blocks, headings, delimiter, first_line + n_above, name, options
    )


def _stamp_columns(row: list[str]) -> list[str]:
    if not _DATE.match(clean(row[0])):
        return []
    return ["timestamp"] if ":" in row[0] else ["date", "time"]


def _mode_columns(mode: int, width: int) -> list[str]:
    """If there are fewer columns than the mode promises, only the first is known."""
    names = ["axis1", *(name for name, bit in _MODE_BITS.items() if mode & bit)]
    if len(names) > width:
        names = names[:1]
    elif mode & _INCLINE_BIT:
        names += _POSTURES if width - len(names) >= len(_POSTURES) else ["incline"]
    return [*names, *(f"column {place + 1}" for place in range(len(names), width))][: max(width, 1)]


def _run_on(body: bytes, first_line: int, mode: int, name: str, options: ReadOptions) -> Sheet:
    """A ``.dat`` file has epoch after epoch on each line, with spaces between the numbers."""
    lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([body.decode()]), "\n").flatten())
    words = pc.ascii_split_whitespace(pc.if_else(pc.equal(lines, ""), None, lines))
    numbers, line = words.flatten(), words.value_parent_indices().to_numpy() + first_line
    width = 1 + sum(bool(mode & bit) for bit in _MODE_BITS.values())
    if mode & _INCLINE_BIT or len(numbers) % width:
        raise ValueError(
            f"{name}: its {len(numbers):,} numbers cannot be cut into epochs of mode {mode}. "
            "Export it as CSV."
        )
    columns = [pa.chunked_array([numbers[place::width]]) for place in range(width)]
    return epoch_tables.as_sheet(
        _mode_columns(mode, width), columns, pd.Index(line[::width]), name, options
    )


def _refuse_blank_epochs(content: bytes, sheet: Sheet) -> None:
    """Among rows of several cells, a line without even a delimiter is no epoch."""
    if sheet.lines[-1] - sheet.lines[0] < len(sheet) or not sheet.lines.is_unique:
        return
    blank = epoch_tables.skipped_lines(sheet)
    if len(sheet.columns) > 1:
        lines = content.split(b"\n")
        skipped = np.setdiff1d(np.arange(sheet.lines[0], sheet.lines[-1]), sheet.lines)
        blank = np.array([line for line in skipped if lines[line - 1].strip(b" ")])
    epoch_tables.refuse_blank_epochs(blank, sheet)
