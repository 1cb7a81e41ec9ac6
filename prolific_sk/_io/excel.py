"""Excel workbooks. A cell keeps its type, and one without a value says why."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING

import numpy as np
import pandas as pd

from prolific_sk._formatting import counted, joined, listing
from prolific_sk._io import read_options as limits
from prolific_sk._io.cells import as_written, categorize, clean
from prolific_sk._io.delimited import HEADER_SEARCH, find_header, name_columns, names_subject
from prolific_sk._io.read_options import ReadOptions, check_bytes
from prolific_sk._io.sheet import Sheet
from prolific_sk._io.sources import NoDataError, Source
from prolific_sk._io.typed_files import damage_named, from_values
from prolific_sk._notes import tell

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_OLD = b"\xd0\xcf\x11\xe0"
_KIND = "an Excel workbook"
_EARLY_DAYS = 59
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')
_HIDDEN = re.compile(rb'<(?:\w+:)?(row|col) ([^>]*hidden="(?:1|true)"[^>]*)>')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NO_RESULT = "the formula has no saved result. Open the workbook in a spreadsheet, and save it"


def is_workbook(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", _OLD))


@dataclass
class _Grid:
    """The rows that hold anything, by line, without their empty ends. Columns count from 0."""

    rows: dict[int, list[object]] = field(default_factory=dict)
    faults: dict[tuple[int, int], str] = field(default_factory=dict)
    hidden_lines: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    too_large: bool = False


def read_workbook(source: Source, options: ReadOptions) -> Sheet:
    from openpyxl.utils import get_column_letter

    name, content = source.name, source.read()
    if content.startswith(_OLD):
        raise ValueError(f"{name} is an old or protected Excel file. Save it as .xlsx or CSV.")
    with damage_named(name, _KIND):
        archive = zipfile.ZipFile(io.BytesIO(content))
    check_bytes(sum(item.file_size for item in archive.infolist()), name)
    with damage_named(name, _KIND):
        too_large = _too_large_to_open(archive)
    if too_large:
        raise _over_the_limit(name, "a sheet")
    with damage_named(name, _KIND):
        reader = _open(content, data_only=True)
        tops = {s.title: _as_text(_read_grid(s, HEADER_SEARCH)) for s in reader.wb.worksheets}
    title = _choose_sheet(tops, name, options)
    with damage_named(name, _KIND):
        grid = _read_sheet(reader, title, content, name)
    if grid.too_large:
        raise _over_the_limit(name, f"the sheet {title!r}")
    place = find_header(tops[title], name, options)
    header_line, *lines = list(grid.rows)[place:]
    if not lines:
        raise NoDataError(f"{name} has headings but no rows.")
    cells = itertools.zip_longest(tops[title][place], *(grid.rows[line] for line in lines))
    header, columns = zip(*((column[0] or "", from_values(column[1:])) for column in cells))
    faults: dict[str, dict[int, str]] = {}
    for (line, column), fault in grid.faults.items():
        if line == header_line:
            raise ValueError(f"{name}, cell {get_column_letter(column + 1)}{line}: {fault}.")
        if line >= lines[0]:
            faults.setdefault(header[column], {})[line] = fault
    named, unreadable = name_columns(columns, header, name)
    sheet = Sheet(
        name,
        named,
        pd.Index(lines),
        options,
        letters={heading: get_column_letter(n) for n, heading in enumerate(header, 1)},
        faults=faults,
        unreadable=unreadable,
        serial_origin=f"{reader.wb.epoch:%Y-%m-%d}",
    )
    hidden = [
        header[place] or f"(column {place + 1})"
        for place in grid.hidden_columns
        if place < len(header)
    ]
    return _without_hidden(sheet, grid.hidden_lines, [name for name in named if name in hidden])


def _without_hidden(sheet: Sheet, lines: set[int], columns: list[str]) -> Sheet:
    """A filter may hide rows to exclude them, or only to look at the others."""
    rows, choice = sheet.lines.isin(lines), sheet.options.hidden
    parts = [f"the columns {listing(columns)}"] if columns else []
    if rows.any():
        whose = ""
        if subject := sheet.find("subject"):
            ids = categorize(sheet.columns[subject])[rows].unique()
            whose = f" of subjects {listing(ids, 20)}"
        parts.append(f"{counted(rows.sum(), 'row')}{whose} (lines {listing(sheet.lines[rows])})")
    if not parts:
        return sheet
    opening = f"{sheet.name} hides {joined(parts)}."
    if choice is None:
        sheet.options.ask(
            "hidden-cells",
            f"{opening} If these are excluded from the analysis, give --hidden skip. If they "
            "belong to it, give --hidden read.",
        )
        return sheet
    tell("hidden-cells", f"{opening} These were {'read' if choice == 'read' else 'left out'}.")
    if choice == "skip" and rows.all():
        raise ValueError(f"{opening} No row is left. Remove the filter, or give --hidden read.")
    return sheet if choice == "read" else sheet.without(columns).take(np.flatnonzero(~rows))


def _open(content: bytes, data_only: bool) -> "ExcelReader":
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)
    reader.read()
    return reader


def _choose_sheet(tops: dict[str, list[list[str]]], name: str, options: ReadOptions) -> str:
    chosen = [title for title, top in tops.items() if top and options.sheet in (None, title)]
    if len(chosen) > 1:
        chosen = [t for t in chosen if any(names_subject(row, options) for row in tops[t])]
        if len(chosen) == 1:
            tell("one-sheet-read", f"{name}: only the sheet {chosen[0]!r} was read.")
    if len(chosen) != 1:
        raise (ValueError if chosen or options.sheet else NoDataError)(
            f"{name} has the sheets {listing(tops)}. Choose one with --sheet or --design-sheet."
        )
    return chosen[0]


def _read_sheet(reader: "ExcelReader", title: str, content: bytes, name: str) -> _Grid:
    path = next(link.target for sheet, link in reader.parser.find_sheets() if sheet.name == title)
    with reader.archive.open(path) as stream:
        if _has_too_many_cells(stream):
            return _Grid(too_large=True)
        stream.seek(0)
        merges, has_formulas, hidden = _survey(stream)
    formulas = set()
    if has_formulas:
        rows = _rows(_open(content, data_only=False).wb[title])
        formulas = {
            (line, column)
            for line, row in rows
            for column, cell in enumerate(row or ())
            if cell.data_type == "f"
        }
    grid = _read_grid(reader.wb[title], formulas=formulas)
    for tag, attributes in hidden:
        numbers = {
            key: int(value) for key, value in re.findall(rb'\b(r|min|max)="(\d+)"', attributes)
        }
        if tag == b"row":
            grid.hidden_lines.add(numbers.get(b"r", 0))
        else:
            grid.hidden_columns.update(range(numbers[b"min"] - 1, numbers[b"max"]))
    filled = 0
    for column, first, last in merges:
        top = grid.rows.get(first, [])[column : column + 1]
        for row in filter(None, map(grid.rows.get, range(first + 1, last + 1))) if top else ():
            row += [None] * (column + 1 - len(row))
            row[column], filled = top[0], filled + 1
    if filled:
        tell(
            "merged-cells",
            f"{name}: {filled:,} cells are merged with the one above, and took its value.",
        )
    if unavailable := sum(row.count("#N/A") for row in grid.rows.values()):
        cells = (cell for _, row in _rows(reader.wb[title]) for cell in row or ())
        first_cell = next(cell.coordinate for cell in cells if cell.value == "#N/A")
        tell(
            "unavailable-cells",
            f"{name}: {unavailable:,} cells, from {first_cell} on, are #N/A and so missing.",
        )
    return grid


def _over_the_limit(name: str, sheet: str) -> ValueError:
    return ValueError(
        f"{name}: {sheet} is over the limit of {limits.MAX_SHEET_CELLS:,} cells. "
        "Delete stray cells far from the table, or save it as CSV."
    )


def _too_large_to_open(archive: zipfile.ZipFile) -> bool:
    """On opening a workbook, openpyxl parses all of any sheet that does not state its size."""
    for path in (path for path in archive.namelist() if "worksheets/" in path):
        with archive.open(path) as stream:
            if b"dimension" not in stream.read(2**12) and _has_too_many_cells(stream):
                return True
    return False


def _has_too_many_cells(stream: IO[bytes]) -> bool:
    """Counting the cells' closing tags is a hundred times as fast as reading them."""
    pieces = iter(lambda: stream.read(2**20), b"")
    counts = itertools.accumulate(piece.count(b"c>") for piece in pieces)
    return any(count > limits.MAX_SHEET_CELLS for count in counts)


def _survey(stream: IO[bytes]) -> tuple[list[tuple[int, int, int]], bool, set[tuple[bytes, bytes]]]:
    """What streaming does not give: cells merged downwards, any formula, and hidden tags."""
    from openpyxl.utils import column_index_from_string

    merges, hidden, has_formulas, piece = set(), set(), False, b""
    while more := stream.read(2**22):
        piece = piece[-400:] + more
        hidden |= set(_HIDDEN.findall(piece) if b"hidden=" in piece else ())
        merges |= set(_MERGE.findall(piece))
        has_formulas = has_formulas or _FORMULA.search(piece) is not None
    ranges = [(column_index_from_string(c.decode()) - 1, int(a), int(b)) for c, a, b in merges]
    return sorted(ranges), has_formulas, hidden


def _rows(
    worksheet: "ReadOnlyWorksheet",
) -> Iterator[tuple[int, tuple["ReadOnlyCell", ...] | None]]:
    """Each line that has cells. Past the limit, the last row is None."""
    worksheet.reset_dimensions()  # a stray cell would stretch every row
    n_cells = 0
    for line, row in enumerate(worksheet.iter_rows(), 1):
        n_cells += len(row) + 1
        if n_cells > limits.MAX_SHEET_CELLS:
            yield line, None
            return
        if row:
            yield line, row


def _read_grid(
    worksheet: "ReadOnlyWorksheet",
    n_rows: int | None = None,
    formulas: Collection[tuple[int, int]] = (),
) -> _Grid:
    grid, width = _Grid(), 0
    for line, row in _rows(worksheet):
        if row is None or width * len(grid.rows) > limits.MAX_SHEET_CELLS:
            return _Grid(grid.rows, too_large=True)
        values = [cell.value for cell in row]
        if datetime.datetime in set(map(type, values)):
            values = [_past_midnight(value, worksheet.parent.epoch) for value in values]
        for column in [n for n, cell in enumerate(row) if cell.data_type == "e"]:
            if values[column] != "#N/A":
                grid.faults[line, column] = f"the cell holds the error {values[column]}. Correct it"
        for column in [n for n, v in enumerate(values) if v is None] if formulas else ():
            if (line, column) in formulas and row[column].data_type == "n":
                grid.faults[line, column], values[column] = _NO_RESULT, "="
        while values and (values[-1] is None or not str(values[-1]).strip()):
            values.pop()
        if values:
            grid.rows[line], width = values, max(width, len(values))
        if len(grid.rows) == n_rows:
            break
    return grid


def _as_text(grid: _Grid) -> list[list[str]]:
    """Rows as headings would be written."""
    rows = (as_written(from_values(row)).to_pylist() for row in grid.rows.values())
    return [[clean(text or "") for text in row] for row in rows]


def _past_midnight(value: object, origin: datetime.datetime) -> object:
    """A time from 24:00 on, or a negative one, looks like a date near the workbook's day 0."""
    # The calendar of 1900 has a 29 February too many, which moves its first weeks by a day.
    start = origin + datetime.timedelta(days=origin.year < 1900)
    if not isinstance(value, datetime.datetime) or abs((value - start).days) >= _EARLY_DAYS:
        return value
    return value - (origin if value < origin else start)
