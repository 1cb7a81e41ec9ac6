"""Delimited text. Arrow splits each block; one with ragged rows is split by the csv module."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from prolific_sk.io import options as limits
from prolific_sk.io.cells import clean
from prolific_sk.io.containers.headings import HEADER_SEARCH, find_header, name_columns
from prolific_sk.io.containers.text import Text, after_lines
from prolific_sk.io.notes import NoDataError
from prolific_sk.io.options import ReadOptions, check_size
from prolific_sk.io.sheet import Sheet

_SAMPLE_LINES = 200
_PACK_ROWS = 10_000
_END = "\0end"
_PADDING = " \t\u00a0\u202f\u3000"


def read(text: Text, options: ReadOptions) -> Sheet:
    name, blocks = text.source.name, text.blocks()
    first = next(blocks, b"")
    if not first.strip():
        raise ValueError(f"{name} is empty.")
    delimiter = find_delimiter(first)
    top = list(itertools.islice(read_rows(first, delimiter, name), HEADER_SEARCH))
    place = find_header([row for _, row in top], name, options)
    line, header = top[place]
    if text.source.size_bound > limits.MAX_VALUES:
        _count_values(text, len(header))
    n_above = line + sum(cell.count("\n") for cell in header)
    body = after_lines(itertools.chain([first], blocks), n_above)
    del first
    cells = split_cells(body, header, delimiter, name, n_above + 1)
    if not len(cells.lines):
        raise NoDataError(f"{name} has headings but no rows.")
    columns = name_columns(cells.columns, header, name)
    usual_decimal = "." if delimiter == "," else None
    return Sheet(name, columns, cells.lines, options, usual_decimal, cells.short_lines)


def _count_values(text: Text, width: int) -> None:
    """Refuse a table that is too large before any of it is kept."""
    n_lines = sum(
        np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")) for block in text.blocks()
    )
    check_size(width * int(n_lines), text.source.name)


def find_delimiter(content: bytes) -> str:
    """A tab, semicolon or bar that splits most lines alike; else the comma.

    Commas come last because decimal commas also split lines alike.
    """
    sample = itertools.islice(io.BytesIO(content), _SAMPLE_LINES)
    lines = [line[:10_000].decode(errors="ignore") for line in sample if line.strip()]
    hint = lines[0].strip('"\n') if lines else ""
    if hint.lower().startswith("sep=") and len(hint) == 5 and hint.isascii():
        return hint[4]
    for delimiter in (mark for mark in "\t;|" if any(mark in line for line in lines)):
        widths = Counter(len(next(csv.reader([line], delimiter=delimiter))) for line in lines)
        if widths.total() - widths[1] > 0.6 * widths.total():
            return delimiter
    return ","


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


@dataclass(frozen=True)
class Cells:
    """Columns of text, each row's line, and the lines that had too few cells."""

    columns: list[pa.ChunkedArray]
    lines: pd.Index
    short_lines: list[int]


def split_cells(
    blocks: Iterable[bytes], header: Sequence[str], delimiter: str, name: str, first_line: int
) -> Cells:
    """The rows under ``header``, without empty ones and repeats of the header."""
    splitter = _Splitter(header, delimiter, name, first_line)
    chunks: list[list[pa.Array]] = [[] for _ in header]
    lines: list[pd.Index] = []
    packed: set[int] | None = None
    for block in blocks:
        columns, own_lines = _without_filler(*splitter.split(block), header)
        if packed is None and lines:
            packed = _pack(chunks)
        for place, column in enumerate(columns):
            chunks[place].append(column.dictionary_encode() if place in (packed or ()) else column)
        lines.append(own_lines)
    if splitter.unfinished:
        raise ValueError(f"{name}, line {splitter.line}: a quotation mark is not closed. Close it.")
    columns = [pa.chunked_array(own, own[0].type if own else pa.string()) for own in chunks]
    return Cells(columns, lines[0].append(lines[1:]) if lines else pd.RangeIndex(0), splitter.short)


def _pack(chunks: list[list[pa.Array]]) -> set[int]:
    """In a file of several blocks, the columns with few different entries are kept as codes."""
    packed = set()
    for place, (chunk,) in enumerate(chunks):
        if len(chunk) >= _PACK_ROWS and len(chunk.unique()) < len(chunk) / 20:
            chunks[place] = [chunk.dictionary_encode()]
            packed.add(place)
    return packed


@dataclass
class _Splitter:
    """Splits block after block. A quoted cell may run on from one into the next."""

    header: Sequence[str]
    delimiter: str
    name: str
    line: int
    unfinished: bytes = b""
    short: list[int] = field(default_factory=list)

    def split(self, block: bytes) -> tuple[list[pa.Array], pd.Index]:
        block, self.unfinished = self.unfinished + block, b""
        lines = pd.RangeIndex(self.line, self.line + block.count(b"\n"))
        columns = self._split_evenly(block)
        if columns is None or len(columns[0]) != len(lines):
            return self._split_by_row(block)
        self.line = lines.stop
        return columns, lines

    def _split_evenly(self, block: bytes) -> list[pa.Array] | None:
        """None unless the rows are equally long, and quoted in the standard way."""
        if b'"' in block:
            last = block[block.rfind(b"\n", 0, -1) + 1 :]
            if last.count(b'"') % 2 or (
                b' "' in block and self._padded_quote.search(b"\n" + block)
            ):
                return None
        # The rows may lack the header's empty cells at the end, or have more.
        width = block[: block.find(b"\n")].count(self.delimiter.encode()) + 1
        for count in dict.fromkeys([len(self.header), max(width, self._n_named)]):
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
                continue
            columns = [
                c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns
            ]
            if any(_differs(extra, "").any() for extra in columns[len(self.header) :]):
                return None
            columns += [pa.repeat("", len(table)) for _ in self.header[count:]]
            return columns[: len(self.header)]
        return None

    def _split_by_row(self, block: bytes) -> tuple[list[pa.Array], pd.Index]:
        width, first_line = len(self.header), self.line
        # A last row of our own shows whether the block ended inside quotation marks.
        *rows, (self.line, last) = read_rows(
            block + _END.encode(), self.delimiter, self.name, first_line
        )
        if last != [_END]:
            self.unfinished = block.split(b"\n", self.line - first_line)[-1]
        for line, row in (item for item in rows if len(item[1]) != width):
            if any(map(str.strip, row[width:])):
                raise ValueError(
                    f"{self.name}, line {line}: {len(row)} cells under {width} headings. Put "
                    f"quotation marks round any cell that holds {self.delimiter!r}."
                )
            if len(row) < self._n_named and any(map(str.strip, row)):
                self.short.append(line)
            row[:] = [*row, *[""] * width][:width]
        columns = list(zip(*(row for _, row in rows))) or [()] * width
        lines = pd.Index([line for line, _ in rows], dtype=np.int64)
        return [pa.array(column, pa.string()) for column in columns], lines

    @cached_property
    def _padded_quote(self) -> re.Pattern[bytes]:
        return re.compile(f'[\n{re.escape(self.delimiter)}] +"'.encode())

    @cached_property
    def _n_named(self) -> int:
        return max((place + 1 for place, cell in enumerate(self.header) if clean(cell)), default=0)


def _differs(column: pa.Array, text: str) -> np.ndarray:
    return pc.not_equal(pc.utf8_trim(column, _PADDING), text).to_numpy(zero_copy_only=False)


def _without_filler(
    columns: list[pa.Array], lines: pd.Index, header: Sequence[str]
) -> tuple[list[pa.Array], pd.Index]:
    keep = np.ones(len(lines), dtype=bool)
    first = pc.utf8_trim(columns[0], _PADDING)
    for filler in ([""] * len(header), [cell.strip(_PADDING) for cell in header]):
        rows = np.flatnonzero(pc.equal(first, filler[0]).to_numpy(zero_copy_only=False))
        for column, cell in zip(columns[1:], filler[1:]):
            if not len(rows):
                break
            rows = rows[~_differs(column.take(rows), cell)]
        keep[rows] = False
    if keep.all():
        return columns, lines
    mask = pa.array(keep)
    return [column.filter(mask) for column in columns], lines[keep]
