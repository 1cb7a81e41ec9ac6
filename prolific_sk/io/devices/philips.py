"""The CSV exports of Actiware and Actical: blocks of settings, then a table of epochs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from prolific_sk.data.design_columns import plain_name
from prolific_sk.io.cells import clean
from prolific_sk.io.containers.delimited import find_delimiter
from prolific_sk.io.containers.splitting import read_rows
from prolific_sk.io.containers.text import Text, in_blocks
from prolific_sk.io.devices import epoch_tables
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.timeline.clocks import was_reset
from prolific_sk.io.timeline.dates import shown_order
from prolific_sk.notes import tell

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


def claims(text: Text, options: ReadOptions) -> bool:
    """By the title, or by the headings if Actiware's table of epochs was saved alone."""
    if any(dialect.title.search(text.opening[:2000]) for dialect in (_ACTICAL, _ACTIWARE)):
        return True
    names = epoch_tables.bare_headings(text, options)
    return _ACTIWARE.heads_epochs(names) and names[0] in ("line", "lijn", "ligne", "zeile")


def read(text: Text, options: ReadOptions) -> list[Recording]:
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
        sheet = epoch_tables.split_epochs(blocks, header, delimiter, line, name, options)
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
    times, epoch = epoch_tables.from_stamps(sheet, stamps, order, seconds)
    wanted = plain_name(sheet.options.channel or "")
    aliases = {"activity": dialect.activity, "light": dialect.light}.get(wanted, ())
    channel = epoch_tables.find_channel(sheet, dialect.activity, aliases)
    subject = _setting(settings, dialect.identity)
    recording = epoch_tables.as_recording(
        sheet, channel, times, epoch, dialect.kind, subject, dialect.missing
    )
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
