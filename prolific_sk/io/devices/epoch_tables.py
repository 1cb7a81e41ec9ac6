"""What the vendors' readers share: a table of epochs, its channel, and its times."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from prolific_sk.data.design_columns import plain_name
from prolific_sk.formatting import listing
from prolific_sk.io.cells import clean
from prolific_sk.io.containers.headings import names_subject
from prolific_sk.io.containers.splitting import split_cells
from prolific_sk.io.containers.text import Text
from prolific_sk.io.measurements import read_measurements
from prolific_sk.io.read_options import HEADINGS, ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.timeline import epochs
from prolific_sk.io.timeline.measures import measure_of
from prolific_sk.notes import tell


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
    if declared is None and (repeats := epochs.minute_repeats(times)) > 1 and 60 % repeats == 0:
        raise ValueError(
            f"{sheet.name}: each minute is there {repeats} times, and no header gives the epoch. "
            "If a spreadsheet cut off the seconds, export the file again."
        )
    if declared and declared < 60 and 60 % declared == 0 and epochs.minute_repeats(times) > 1:
        times = epochs.restore_seconds(times, declared)
        tell(
            "seconds-restored",
            f"{sheet.name}: the times have no seconds, so epochs of {declared} s were counted off.",
        )
    if declared and (len(times) == 1 or declared in np.diff(epochs.as_seconds(times))):
        return times, pd.Timedelta(seconds=declared)
    return times, epochs.find_epoch(times, sheet.name, sheet.options.measure)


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
