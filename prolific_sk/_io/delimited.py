"""Delimited text: its delimiter, its columns and its headings."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from prolific_sk._formatting import listing
from prolific_sk._io import read_options as limits
from prolific_sk._io.cells import categorize, clean
from prolific_sk._io.read_options import HEADINGS, ReadOptions, check_size
from prolific_sk._io.sheet import Sheet
from prolific_sk._io.sources import NoDataError, Text, after_lines, map_ahead
from prolific_sk._io.stamps import DATED
from prolific_sk._notes import tell
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import label_number

# Finding a table's row of headings, and giving the columns their names.

HEADER_SEARCH = 60
NO_HEADING = "it has values but no heading. Name it, or delete it"


def find_header(rows: Sequence[Sequence[str]], name: str, options: ReadOptions) -> int:
    """The first full row that has the usual headings, or else the first full row: not a title."""
    counts = [sum(map(bool, map(str.strip, row))) for row in rows]
    least = max(2, 0.6 * max(counts, default=0))
    full = [index for index, count in enumerate(counts) if count >= least]
    if not full:
        raise NoDataError(
            f"{name} has no row of column headings. Separate cells by commas, semicolons or tabs."
        )
    place = next((index for index in full if _has_headings(rows[index], options)), full[0])
    if _is_data(rows[place]):
        raise NoDataError(
            f"{name} has no headings: its first row holds values, such as "
            f"{listing(rows[place][:3])}. Add a first row that names the columns."
        )
    return place


def _is_data(row: Sequence[str]) -> bool:
    """Whether the row is all numbers and times, as no row of headings is.

    Grid points are headed by numbers too, but they include no date and do not repeat.
    """
    cells = list(filter(None, map(clean, row)))
    words = {plain_name(cell) for cell in cells if not re.search(r"\d", cell)}
    numbers = [cell for cell in cells if label_number(cell) is not None]
    if len(words) > 1 or any(words & {*usual} for usual in HEADINGS.values()):
        return False
    has_date = any(DATED.search(cell) and cell[0].isdigit() for cell in cells)
    return bool(numbers) and (has_date or len(set(numbers)) < 0.8 * len(numbers))


def _has_headings(row: Sequence[str], options: ReadOptions) -> bool:
    """Whether the row names the subject or, in one person's file, a time and a value."""
    names = set(map(plain_name, row))

    def has(*roles: str) -> bool:
        named = [plain_name(options.columns[role]) for role in roles if role in options.columns]
        return bool(names.intersection(named) or any(names & {*HEADINGS[role]} for role in roles))

    return has("subject") or (has("value") and has("timestamp", "position"))


def names_subject(row: Sequence[str], options: ReadOptions) -> bool:
    wanted = {*HEADINGS["subject"], plain_name(options.columns.get("subject", "subject"))}
    return any(plain_name(cell) in wanted for cell in row)


def name_columns(
    columns: Sequence[pa.ChunkedArray], header: Sequence[str], name: str
) -> tuple[dict[str, pa.ChunkedArray], dict[str, str]]:
    """The columns by heading, and why some cannot be read: their heading is repeated or absent."""
    named: dict[str, pa.ChunkedArray] = {}
    unreadable = {}
    for place, (heading, column) in enumerate(zip(map(clean, header), columns), 1):
        if heading in named:
            unreadable[heading] = f"there is more than one column {heading!r}. Keep one"
        elif heading and not re.fullmatch(r"Unnamed: \d+", heading):
            named[heading] = column
        elif not any(categorize(column).categories):
            continue
        elif named:
            heading = f"(column {place})"
            named[heading], unreadable[heading] = column, NO_HEADING
            tell("no-heading", f"{name}: column {place} has no heading and was ignored.")
        else:
            tell("row-names-ignored", f"{name}: the first column has no heading and was ignored.")
    return named, unreadable


# Splitting text into columns: with Arrow, or with the csv module where rows are ragged.

_PACK_ROWS = 10_000
_BATCH_CELLS = 200_000
# Arrow's reader spends kilobytes on each column of each block, so wider tables go without it.
_MOST_COLUMNS = 4_000
_WIDE_BLOCKS = 32
_END = "\0end"
_PADDING = " \t\u00a0\u202f\u3000"
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?")
_CODES = pa.dictionary(pa.int32(), pa.string())

# A block's columns, and the lines of its rows.
_Rows = tuple[list[pa.Array], pd.Index]


@dataclass(frozen=True)
class Cells:
    """The columns, each row's line, and the lines that had too few cells."""

    columns: list[pa.ChunkedArray]
    lines: pd.Index
    short_lines: list[int]


def split_cells(
    blocks: Iterable[bytes],
    header: Sequence[str],
    delimiter: str,
    name: str,
    first_line: int,
    measured: Collection[int] = (),
) -> Cells:
    """The rows under ``header``, without empty ones and repeats of the header.

    The columns at the places ``measured`` hold no labels, so that 007 in them is 7.
    """
    splitter, blocks = _Splitter(header, delimiter, name, first_line), iter(blocks)
    if len(header) > _MOST_COLUMNS:
        blocks = _joined(blocks, _WIDE_BLOCKS)
    first = next(blocks, b"\n")
    parts = [splitter.place(first, splitter.split_evenly(first))]
    if (second := next(blocks, None)) is not None:
        splitter.packing = _choose_packing(parts[0][0], measured)
        parts[0] = splitter.pack(parts[0][0]), parts[0][1]
        rest = itertools.chain([second], blocks)
        split = map_ahead(lambda block: (block, splitter.split_evenly(block)), rest)
        parts += itertools.starmap(splitter.place, split)
    if splitter.unfinished:
        raise ValueError(f"{name}, line {splitter.line}: a quotation mark is not closed. Close it.")
    chunks, lines = zip(*parts)
    columns = [_join(pieces) for pieces in zip(*chunks)]
    return Cells(columns, lines[0].append(list(lines[1:])), splitter.short)


def _joined(blocks: Iterator[bytes], count: int) -> Iterator[bytes]:
    while block := b"".join(itertools.islice(blocks, count)):
        yield block


def count_lines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def read_rows(
    content: bytes, delimiter: str, name: str, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of the line on which it starts."""
    stream = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    reader, line = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), first_line
    try:
        for row in reader:
            yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {line}: {error}. Look for an unclosed quotation mark."
        ) from None


def _choose_packing(columns: list[pa.Array], measured: Collection[int]) -> dict[int, pa.DataType]:
    """To save memory in a long file, keep ISO stamps and counts typed, and repeats as codes."""
    packing = {}
    for place, column in enumerate(columns if len(columns[0]) >= _PACK_ROWS else ()):
        if _STAMP.fullmatch(column[0].as_py()):
            packing[place] = pa.timestamp("s")
        elif place in measured and pc.all(pc.ascii_is_decimal(column)).as_py():
            packing[place] = pa.int32()
        elif len(column[:_PACK_ROWS].unique()) < _PACK_ROWS / 4:
            packing[place] = _CODES
    return packing


def _join(chunks: Sequence[pa.Array]) -> pa.ChunkedArray:
    if len({chunk.type for chunk in chunks}) > 1:  # some cells did not fit the type after all
        chunks = [chunk.cast(pa.string()) for chunk in chunks]
    return pa.chunked_array(chunks)


@dataclass
class _Splitter:
    """Splits block after block. A quoted cell may run on from one into the next."""

    header: Sequence[str]
    delimiter: str
    name: str
    line: int
    packing: dict[int, pa.DataType] = field(default_factory=dict)
    unfinished: bytes = b""
    short: list[int] = field(default_factory=list)

    def split_evenly(self, block: bytes) -> tuple[_Rows, int] | None:
        """The rows with lines from 0, and the number of lines. Blocks may come in any order.

        None unless the rows are equally long, each on a line, and quoted in the standard way.
        """
        if len(self.header) > _MOST_COLUMNS:
            return None
        if b'"' in block:
            last = block[block.rfind(b"\n", 0, -1) + 1 :]
            padded = b' "' in block and self._padded_quote.search(b"\n" + block)
            if padded or last.count(b'"') % 2:
                return None
        # The rows may lack the header's empty cells at the end, or have more.
        width = block[: block.find(b"\n")].count(self.delimiter.encode()) + 1
        counts = dict.fromkeys([len(self.header), max(width, self._n_named)])
        columns = next(filter(None, (self._with_arrow(block, count) for count in counts)), None)
        if columns is None or len(columns[0]) != (n_lines := count_lines(block)):
            return None
        if not all(_equals(extra, "").all() for extra in columns[len(self.header) :]):
            return None
        columns += [pa.repeat("", n_lines) for _ in self.header[len(columns) :]]
        return self._finish(columns[: len(self.header)], pd.RangeIndex(n_lines)), n_lines

    def place(self, block: bytes, split: tuple[_Rows, int] | None) -> _Rows:
        """The next block's rows, given what ``split_evenly`` made of it."""
        if split is None or self.unfinished:
            return self._finish(*self._split_by_row(self.unfinished + block))
        (columns, lines), first = split[0], self.line
        self.line += split[1]
        return columns, lines + first

    def pack(self, columns: list[pa.Array]) -> list[pa.Array]:
        for place, kind in self.packing.items():
            with suppress(pa.ArrowInvalid):
                column = columns[place]
                columns[place] = column.dictionary_encode() if kind == _CODES else column.cast(kind)
        return columns

    def _with_arrow(self, block: bytes, count: int) -> list[pa.Array] | None:
        names = [str(place) for place in range(count)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False, column_types=dict.fromkeys(names, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]

    def _split_by_row(self, block: bytes) -> _Rows:
        width, first = len(self.header), self.line
        lines: list[int] = []
        parts: list[pa.Array] = []
        waiting: list[str] = []
        # A last row of our own shows whether the block ended inside quotation marks.
        rows = read_rows(block + _END.encode(), self.delimiter, self.name, first)
        line, row = next(rows)
        for following in rows:
            waiting += row if len(row) == width else self._fitted(row, line)
            lines.append(line)
            if len(waiting) >= _BATCH_CELLS:
                check_size(width * len(lines), self.name)
                parts.append(pa.array(waiting, pa.string()))
                waiting = []
            line, row = following
        self.line = line
        self.unfinished = b"" if row == [_END] else block.split(b"\n", line - first)[-1]
        cells = pa.concat_arrays([*parts, pa.array(waiting, pa.string())])
        del parts
        return _transposed(cells, width), pd.Index(lines, dtype=np.int64)

    def _fitted(self, row: list[str], line: int) -> list[str]:
        """A row of another length than the header's, padded or without its empty end."""
        width = len(self.header)
        if any(map(str.strip, row[width:])):
            raise ValueError(
                f"{self.name}, line {line}: {len(row)} cells under {width} headings. Put "
                f"quotation marks round any cell that holds {self.delimiter!r}."
            )
        if len(row) < self._n_named and any(map(str.strip, row)):
            self.short.append(line)
        return [*row, *[""] * width][:width]

    def _finish(self, columns: list[pa.Array], lines: pd.Index) -> _Rows:
        """Pack the columns, without empty rows and repeats of the header."""
        if self.packing.get(0) == _CODES:
            columns[0] = columns[0].dictionary_encode()
        keep = np.ones(len(lines), dtype=bool)
        fillers = [[""] * len(self.header), self.header]
        for filler, is_first in zip(fillers, _compare(columns[0], ["", self.header[0]])):
            rows = np.flatnonzero(is_first)
            for column, cell in zip(columns[1:], filler[1:]):
                if not len(rows):
                    break
                rows = rows[_equals(column.take(rows), cell)]
            keep[rows] = False
        if not keep.all():
            mask = pa.array(keep)
            columns, lines = [column.filter(mask) for column in columns], lines[keep]
        return self.pack(columns), lines

    @cached_property
    def _padded_quote(self) -> re.Pattern[bytes]:
        return re.compile(f'[\n{re.escape(self.delimiter)}] +"'.encode())

    @cached_property
    def _n_named(self) -> int:
        return max((place + 1 for place, cell in enumerate(self.header) if clean(cell)), default=0)


def _transposed(cells: pa.Array, width: int) -> list[pa.Array]:
    """The columns of cells that come row after row. Neighbouring columns share their memory."""
    n_rows = len(cells) // width
    columns, step = [], 1 + _BATCH_CELLS // max(n_rows, 1)
    for first in range(0, width, step):
        places = np.arange(first, min(first + step, width))
        part = cells.take((places[:, None] + width * np.arange(n_rows)).ravel())
        columns += [part.slice(index * n_rows, n_rows) for index in range(len(places))]
    return columns


def _equals(column: pa.Array, text: str) -> np.ndarray:
    return _compare(column, [text])[0]


def _compare(column: pa.Array, texts: Sequence[str]) -> list[np.ndarray]:
    """For each text, whether each cell is that text, but for padding."""
    if pa.types.is_dictionary(column.type):
        return [
            entries[column.indices.to_numpy()] if entries.any() else np.zeros(len(column), bool)
            for entries in _compare(column.dictionary, texts)
        ]
    texts = [text.strip(_PADDING) for text in texts]
    if not any(map(str.isdecimal, texts)) and pc.all(pc.ascii_is_decimal(column)).as_py():
        return [np.zeros(len(column), bool) for _ in texts]  # counts, which is quick to see
    trimmed = pc.utf8_trim(column, _PADDING)
    return [pc.equal(trimmed, text).to_numpy(zero_copy_only=False) for text in texts]


# Delimited text: finding the delimiter and the headings.

_SAMPLE_LINES = 200
_QUOTED = re.compile(rb'(?<![^,;|\t ])"[^"]*(?:""[^"]*)*"')


def read_delimited(text: Text, options: ReadOptions) -> Sheet:
    name, blocks = text.source.name, text.blocks()
    first = next(blocks, b"")
    if not first.strip():
        raise ValueError(f"{name} is empty.")
    delimiter = find_delimiter(first)
    top = list(itertools.islice(read_rows(first, delimiter, name), HEADER_SEARCH))
    if (width := max(len(row) for _, row in top)) > limits.MAX_COLUMNS:
        raise ValueError(
            f"{name} has {width:,} columns, over the limit of {limits.MAX_COLUMNS:,}. Use longer "
            "epochs, or a long table."
        )
    place = find_header([row for _, row in top], name, options)
    line, header = top[place]
    if text.source.size_bound > limits.MAX_VALUES:
        _count_values(text, len(header))
    n_above = line + sum(cell.count("\n") for cell in header)
    body = after_lines(itertools.chain([first], blocks), n_above)
    del first
    named = options.columns.get("value", options.channel)
    wanted = [plain_name(named)] if named else HEADINGS["value"]
    measured = [place for place, cell in enumerate(header) if plain_name(cell) in wanted]
    cells = split_cells(body, header, delimiter, name, n_above + 1, measured)
    if not len(cells.lines):
        raise NoDataError(f"{name} has headings but no rows.")
    columns, unreadable = name_columns(cells.columns, header, name)
    usual_decimal = "." if delimiter == "," else None
    return Sheet(
        name, columns, cells.lines, options, usual_decimal, cells.short_lines, unreadable=unreadable
    )


def _count_values(text: Text, width: int) -> None:
    """Refuse a table that is too large before any of it is kept."""
    check_size(width * sum(map(count_lines, text.blocks())), text.source.name)


def find_delimiter(content: bytes) -> str:
    """A tab, semicolon or bar that splits most lines alike; else the comma.

    Commas come last because decimal commas also split lines alike.
    """
    sample = itertools.islice(io.BytesIO(content), _SAMPLE_LINES)
    lines = [line for line in sample if line.strip()]
    hint = lines[0][:10].decode(errors="ignore").strip('"\n') if lines else ""
    if hint.lower().startswith("sep=") and len(hint) == 5 and hint.isascii():
        return hint[4]
    # What is quoted is one cell, whatever it holds.
    lines = [_QUOTED.sub(b"", line) if b'"' in line else line for line in lines]
    for mark in "\t;|":
        marked = [mark.encode() in line for line in lines]
        if sum(marked) > 0.6 * len(lines) and not _is_within_cells(lines, marked):
            return mark
    return ","


def _is_within_cells(lines: list[bytes], marked: list[bool]) -> bool:
    """Whether commas split all marked lines alike, and the unmarked line above them too."""
    first = marked.index(True)
    counts = {line.count(b",") for line in itertools.compress(lines, marked)}
    return first > 0 and counts == {lines[first - 1].count(b",")} and min(counts) >= 2
