"""The exports of ActiGraph's and Philips's devices."""

import itertools
import re
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk._formatting import listing
from prolific_sk._io.cells import clean
from prolific_sk._io.delimited import find_delimiter, names_subject, read_rows, split_cells
from prolific_sk._io.epochs import (
    Recording,
    as_seconds,
    find_epoch,
    measure_of,
    minute_repeats,
    restore_seconds,
    was_reset,
)
from prolific_sk._io.read_options import HEADINGS, ReadOptions
from prolific_sk._io.sheet import Sheet, read_measurements
from prolific_sk._io.sources import NoDataError, Text, after_lines, in_blocks
from prolific_sk._io.stamps import shown_order
from prolific_sk._io.typed_files import damage_named, from_values
from prolific_sk._notes import tell
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import clock_hours

# What the vendors' readers share: a table of epochs, its channel, and its times.


def bare_headings(text: Text, options: ReadOptions) -> list[str]:
    """The plain names in the first line, unless it begins a table of the user's own making."""
    row = re.split(r"[,;\t]", text.opening.partition("\n")[0])
    names = [name for name in map(plain_name, row) if name]
    of_tables = {
        *HEADINGS["period"],
        *HEADINGS["treatment"],
        *map(plain_name, options.columns.values()),
    }
    return [] if names_subject(row, options) or of_tables & set(names) or options.outcome else names


def split_epochs(
    blocks: Iterable[bytes],
    header: Sequence[str],
    delimiter: str,
    first_line: int,
    name: str,
    options: ReadOptions,
) -> Sheet:
    cells = split_cells(blocks, header, delimiter, name, first_line)
    return as_sheet(header, cells.columns, cells.lines, name, options)


def as_sheet(
    header: Sequence[str],
    columns: Sequence[pa.ChunkedArray],
    lines: pd.Index,
    name: str,
    options: ReadOptions,
) -> Sheet:
    """The first column of each name."""
    if not len(lines):
        raise ValueError(f"{name} has a header but no epochs. Export it again.")
    named: dict[str, pa.ChunkedArray] = {}
    for heading, column in zip(map(clean, header), columns):
        named.setdefault(heading, column)
    named.pop("", None)
    return Sheet(name, named, lines, replace(options, columns={}), None)


def find_channel(sheet: Sheet, usual: Sequence[str], aliases: Sequence[str] = ()) -> str:
    """The column that ``--channel`` or one of its ``aliases`` names, or else the usual one."""
    wanted = [sheet.options.channel, *aliases] if sheet.options.channel else usual
    column = sheet.any_column(wanted)
    if column is None:
        raise ValueError(
            f"{sheet.name} has no channel {wanted[0]!r}; it has {listing(sheet.columns, 15)}. "
            "Choose one with --channel."
        )
    return column


def as_recording(
    sheet: Sheet,
    column: str,
    times: np.ndarray,
    epoch: pd.Timedelta,
    kind: str,
    subject: str = "",
    missing: Collection[str] = (),
) -> Recording:
    """A channel of a device whose clock ignores daylight saving."""
    read = read_measurements(sheet, [column], missing)
    counts = pd.Series(read.values[:, 0], pd.DatetimeIndex(times, copy=False), copy=False)
    measure = measure_of(column) if sheet.options.channel else "count"
    return Recording(
        subject,
        counts,
        epoch,
        sheet.name,
        kind,
        "free",
        measure=measure,
        replaced=read.marks(),
        heading=column,
    )


def from_start(start: str, order: str | None, epoch: int, count: int, sheet: Sheet) -> np.ndarray:
    """The times of epochs that have no stamps."""
    header = replace(
        sheet, columns={"start": pa.chunked_array([[start]])}, lines=pd.Index(["of the start date"])
    )
    return header.times(["start"], order)[0][0] + np.arange(count) * np.timedelta64(epoch, "s")


def from_stamps(
    sheet: Sheet, columns: Sequence[str], order: str | None, declared: int | None
) -> tuple[np.ndarray, pd.Timedelta]:
    """The times of stamped epochs, and their length. The header may have ``declared`` that."""
    times, _ = sheet.times(columns, order)
    if declared is None and (repeats := minute_repeats(times)) > 1 and 60 % repeats == 0:
        raise ValueError(
            f"{sheet.name}: each minute is there {repeats} times, and no header gives the epoch. "
            "If a spreadsheet cut off the seconds, export the file again."
        )
    if declared and declared < 60 and 60 % declared == 0 and minute_repeats(times) > 1:
        times = restore_seconds(times, declared)
        tell(
            "seconds-restored",
            f"{sheet.name}: the times have no seconds, so epochs of {declared} s were counted off.",
        )
    if declared and (len(times) == 1 or declared in np.diff(as_seconds(times))):
        return times, pd.Timedelta(seconds=declared)
    return times, find_epoch(times, sheet.name, sheet.options.measure)


def refuse_blank_epochs(blank: Iterable[int], sheet: Sheet) -> None:
    """Without timestamps a row's place is its time, so an empty row is ambiguous."""
    line = next((line for line in blank if sheet.lines[0] < line < sheet.lines[-1]), None)
    if line is not None:
        raise ValueError(
            f"{sheet.name}, line {line}: the empty row is ambiguous, and moves all later times. "
            "Write NA in it if it is a missing epoch, or else delete it."
        )


def skipped_lines(sheet: Sheet) -> np.ndarray:
    """The first line of each stretch between the rows; none if the whole file is double-spaced."""
    lines = sheet.lines.to_numpy()
    steps = np.diff(lines)
    spacing = 2 if len(steps) > 1 and steps.min() > 1 else 1
    return lines[:-1][steps > spacing] + spacing


# ActiLife's epoch exports as text: ``.csv``, and the older ``.dat``.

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


def is_actigraph(text: Text, options: ReadOptions) -> bool:
    if _TITLE.search(text.opening[:2000]):
        return True
    names = bare_headings(text, options)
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


def read_actigraph(text: Text, options: ReadOptions) -> list[Recording]:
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
    channel = find_channel(sheet, COUNTS)
    columns = _stamps(sheet)
    if columns or epoch is None:
        columns = columns or [sheet.require("timestamp")]
        open_order = not re.match(r"\d{4}", sheet.first_text(columns[0]))
        order = _date_order(header, options) if open_order else options.date_order
        times, length = from_stamps(sheet, columns, order, epoch)
    else:
        _refuse_blank_epochs(content, sheet)
        began = f"{header.require('Start Date (.+)')} {header.require('Start Time (.+)')}"
        times = from_start(began, _date_order(header, options), epoch, len(sheet), sheet)
        length = pd.Timedelta(seconds=epoch)
    return [as_recording(sheet, channel, times, length, "ActiGraph")]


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
    return split_epochs(blocks, headings, delimiter, first_line + n_above, name, options)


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
    return as_sheet(_mode_columns(mode, width), columns, pd.Index(line[::width]), name, options)


def _refuse_blank_epochs(content: bytes, sheet: Sheet) -> None:
    """Among rows of several cells, a line without even a delimiter is no epoch."""
    if sheet.lines[-1] - sheet.lines[0] < len(sheet) or not sheet.lines.is_unique:
        return
    blank = skipped_lines(sheet)
    if len(sheet.columns) > 1:
        lines = content.split(b"\n")
        skipped = np.setdiff1d(np.arange(sheet.lines[0], sheet.lines[-1]), sheet.lines)
        blank = np.array([line for line in skipped if lines[line - 1].strip(b" ")])
    refuse_blank_epochs(blank, sheet)


# ActiGraph's ``.agd`` files, which are SQLite databases of epochs.

# Times are .NET ticks: tenths of a microsecond since the year 1, on the device's clock.
_TICKS = 10_000_000
_YEAR_1 = np.datetime64("0001-01-01", "s")
_KIND = "an ActiGraph .agd file"


def is_agd(text: Text, options: ReadOptions) -> bool:
    return text.source.head.startswith(b"SQLite format 3\0")


def read_agd(text: Text, options: ReadOptions) -> list[Recording]:
    name, content = text.source.name, bytearray(text.source.read())
    content[18:20] = b"\1\1"  # a database in memory cannot have a write-ahead log
    with closing(sqlite3.connect(":memory:")) as database:
        with damage_named(name, _KIND):
            database.deserialize(content)
            tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            if not {("settings",), ("data",)} <= set(tables):
                raise ValueError("it has no tables of settings and data")
            settings = dict(database.execute("SELECT settingName, settingValue FROM settings"))
            epoch = int(settings["epochlength"])
            if not 0 < epoch <= 86_400:
                raise ValueError(f"its epoch is {epoch} s")
            channels = [row[1] for row in database.execute("PRAGMA table_info(data)")][1:]
        wanted = plain_name(options.channel or "axis1")
        column = next((channel for channel in channels if plain_name(channel) == wanted), None)
        if column is None or not column.isidentifier():
            raise ValueError(
                f"{name} has no channel {options.channel or 'axis1'!r}; it has "
                f"{listing(channels, 15)}. Choose one with --channel."
            )
        with damage_named(name, _KIND):
            rows = database.execute(f"SELECT dataTimestamp, [{column}] FROM data").fetchall()
            ticks = np.array([row[0] for row in rows], dtype=np.int64)
            cells = from_values([row[1] for row in rows])
    sheet = as_sheet([column], [cells], pd.RangeIndex(1, len(rows) + 1), name, options)
    times = _YEAR_1 + (ticks + _TICKS // 2) // _TICKS
    subject, length = clean(settings.get("subjectname") or ""), pd.Timedelta(seconds=epoch)
    return [as_recording(sheet, column, times, length, "ActiGraph", subject)]


# Actiwatch ``.AWD`` files: seven lines of header, then an epoch on each line.

_HEADER = ("name", "date", "time", "epoch", "age", "serial number", "sex")
_EPOCHS = {"1": 15, "2": 30, "4": 60, "8": 120, "20": 300, "81": 2, "C1": 5, "C2": 10}
# The count, perhaps the light, and an M if the marker button was pressed.
_LINE = r"^\s*(?P<activity>[^\s,;M]*)\s*[,;]?\s*(?P<light>[^\sM]*)"


def is_awd(text: Text, options: ReadOptions) -> bool:
    return ".awd" in [suffix.lower() for suffix in text.source.place.suffixes]


def read_awd(text: Text, options: ReadOptions) -> list[Recording]:
    name = text.source.name
    *top, body = text.read().decode().rstrip().split("\n", len(_HEADER))
    header = dict(zip(_HEADER, map(clean, top)))
    if len(top) < len(_HEADER) or header["epoch"].upper() not in _EPOCHS:
        raise ValueError(
            f"{name}, line 4: an AWD file has an epoch code there ({listing(_EPOCHS)}), and counts "
            "from line 8. Export it again."
        )
    lines = pc.utf8_trim_whitespace(pc.split_pattern(pa.array([body]), "\n").flatten())
    filled = pc.not_equal(lines, "").to_numpy(zero_copy_only=False)
    numbers = pd.RangeIndex(len(_HEADER) + 1, len(_HEADER) + 1 + len(lines))
    activity, light = pc.extract_regex(lines.filter(filled), _LINE).flatten()
    columns = {"activity": activity} | (
        {"light": light} if pc.not_equal(light, "").true_count else {}
    )
    cells = [pa.chunked_array([column]) for column in columns.values()]
    sheet = as_sheet(list(columns), cells, numbers[filled], name, options)
    refuse_blank_epochs(numbers[~filled], sheet)
    channel = find_channel(sheet, ["activity"])
    epoch, began = _EPOCHS[header["epoch"].upper()], f"{header['date']} {header['time']}"
    times = from_start(began, options.date_order, epoch, len(sheet), sheet)
    length = pd.Timedelta(seconds=epoch)
    return [as_recording(sheet, channel, times, length, "Actiwatch", header["name"])]


# The CSV exports of Actiware and Actical: blocks of settings, then a table of epochs.

# Rows of epochs begin with a digit. Only the few other lines can be settings or headings.
_WORDED_LINE = re.compile(rb'\n[ "]*+([^\d\n][^\n]*)')
_TIMED_LINE = re.compile(rb"^[^\n]*\d:\d\d", re.M)


@dataclass(frozen=True)
class _Dialect:
    """A program's words, in all its languages, without case or punctuation."""

    kind: str
    title: re.Pattern[str]
    date: tuple[str, ...] = ("date", "datum", "fecha", "data")
    time: tuple[str, ...] = ("time", "tijd", "zeit", "uhrzeit", "heure", "hora", "ora")
    activity: tuple[str, ...] = (
        "activity",
        "activiteit",
        "aktivität",
        "activité",
        "actividad",
        "attività",
    )
    identity: tuple[str, ...] = ("identi",)
    epoch: tuple[str, ...] = ()
    light: tuple[str, ...] = ()
    off_wrist: tuple[str, ...] = ()
    status: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()

    def heads_epochs(self, names: list[str]) -> bool:
        return all(set(names) & set(words) for words in (self.date, self.time, self.activity))


@dataclass(frozen=True)
class _Export:
    """One subject's settings and headings, and where in the file the epochs are."""

    settings: list[list[str]]
    header: list[str]
    start: int
    end: int


_ACTICAL = _Dialect(kind="Actical", title=re.compile(r"^\W*actical.*export", re.I | re.M))
_ACTIWARE = _Dialect(
    kind="Actiwatch",
    title=re.compile(r"^\W*(actiware.export|fichier d.exportation actiware)", re.I | re.M),
    epoch=("epochlength", "periodelengte", "longueurdelapériode", "epochenlänge"),
    light=("whitelight", "witlicht", "lumièreblanche", "weisseslicht"),
    off_wrist=("offwrist", "nietompols", "poignet", "nichtamhandgelenk"),
    status=("intervalstatus", "statutdelintervalle", "intervallstatus"),
    excluded=("exclu", "uitgezonderd", "ausgeschlossen"),
    missing=("kz",),
)


def is_philips(text: Text, options: ReadOptions) -> bool:
    """By the title, or by the headings if Actiware's table of epochs was saved alone."""
    if any(dialect.title.search(text.opening[:2000]) for dialect in (_ACTICAL, _ACTIWARE)):
        return True
    names = bare_headings(text, options)
    return _ACTIWARE.heads_epochs(names) and names[0] in ("line", "lijn", "ligne", "zeile")


def read_philips(text: Text, options: ReadOptions) -> list[Recording]:
    """A recording for each table of epochs: exports are sometimes pasted into one file."""
    dialect = _ACTICAL if _ACTICAL.title.search(text.opening[:2000]) else _ACTIWARE
    name, content = text.source.name, text.read()
    last_lines = content[content.rfind(b"\n", 0, max(0, len(content) - 4_000)) + 1 :]
    delimiter = find_delimiter(b"\n".join(re.findall(rb"[^\n]*\d:\d\d[^\n]*", last_lines[-8_000:])))
    tables = list(_find_exports(content, delimiter, dialect, name))
    if not tables:
        raise ValueError(
            f"{name} has no table of date, time and activity. Export the epoch-by-epoch data."
        )
    recordings = []
    for export in tables:
        # The units and codes under the headings hold no time of day.
        timed = _TIMED_LINE.search(content, export.start, export.end)
        start = timed.start() if timed else export.end
        blocks, line = in_blocks(content, start, export.end), content.count(b"\n", 0, start) + 1
        below = next(read_rows(content[export.start : start], delimiter, name), (0, []))[1]
        header = _told_apart(export.header, below)
        sheet = split_epochs(blocks, header, delimiter, line, name, options)
        recordings.append(_recording(sheet, export.settings, dialect))
    return recordings


def _find_exports(
    content: bytes, delimiter: str, dialect: _Dialect, name: str
) -> Iterator[_Export]:
    settings: list[list[str]] = []
    header, start = None, 0
    # With a line feed in front, a match starts where its line does in the content.
    for match in _WORDED_LINE.finditer(b"\n" + content):
        _, cells = next(read_rows(match[0][1:], delimiter, name))
        row = [clean(cell) for cell in cells] or [""]
        names = list(map(plain_name, row))
        is_header = dialect.heads_epochs(names)
        begins = dialect.title.search(row[0]) or names[0].startswith(dialect.identity)
        if header and (begins or is_header):
            yield _Export(settings, header, start, match.start())
            header, settings = None, [] if begins else settings
        if is_header:
            header, start = row, match.end()
        elif header is None:
            settings.append(row)
    if header:
        yield _Export(settings, header, start, len(content))


def _told_apart(header: list[str], below: list[str]) -> list[str]:
    """Actical has Activity twice, over Counts and over Intensity."""
    units = [*map(plain_name, below), *[""] * len(header)]
    return [
        f"{heading} {unit}"
        if heading and header.count(heading) > 1 and unit not in ("", "counts")
        else heading
        for heading, unit in zip(header, units)
    ]


def _setting(settings: list[list[str]], words: tuple[str, ...]) -> str:
    rows = (row for row in settings if len(row) > 1 and plain_name(row[0]).startswith(words))
    return next(rows, ["", ""])[1]


def _recording(sheet: Sheet, settings: list[list[str]], dialect: _Dialect) -> Recording:
    order = shown_order(cell for row in settings for cell in row) or sheet.options.date_order
    stamps = [str(sheet.any_column(words)) for words in (dialect.date, dialect.time)]
    declared = _setting(settings, dialect.epoch)
    seconds = int(declared) if re.fullmatch("[1-9][0-9]{0,3}", declared) else None
    times, epoch = from_stamps(sheet, stamps, order, seconds)
    wanted = plain_name(sheet.options.channel or "")
    aliases = {"activity": dialect.activity, "light": dialect.light}.get(wanted, ())
    channel = find_channel(sheet, dialect.activity, aliases)
    subject = _setting(settings, dialect.identity)
    recording = as_recording(sheet, channel, times, epoch, dialect.kind, subject, dialect.missing)
    flagged = _flagged(sheet, dialect) & recording.counts.notna().to_numpy()
    if flagged.any():
        tell("off-wrist", f"{sheet.name}: epochs marked off-wrist or excluded were set to missing.")
    clock = "local" if was_reset(times, epoch) else "free"
    return replace(recording, counts=recording.counts.mask(flagged), clock=clock)


def _flagged(sheet: Sheet, dialect: _Dialect) -> np.ndarray:
    flagged = np.zeros(len(sheet), dtype=bool)
    for column in sheet.columns:
        if any(word in plain_name(column) for word in dialect.off_wrist):
            flagged |= sheet.numbers([column], dialect.missing)[:, 0] == 1
        elif plain_name(column) in dialect.status:
            labels = sheet.labels(column, required=False)
            words = [w for w in labels.cat.categories if plain_name(w).startswith(dialect.excluded)]
            flagged |= labels.isin(words).to_numpy()
    return flagged
