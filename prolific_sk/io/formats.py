"""Opening delimited text, Excel and Parquet as a Sheet."""

import datetime
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from prolific_sk.design.columns import plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.numbers import decimal_evidence
from prolific_sk.io.options import HEADINGS, ReadOptions, check_size
from prolific_sk.io.sheet import Sheet, clean
from prolific_sk.io.text import check_bytes, find_delimiter, read_rows
from prolific_sk.smoothing.grid import label_kind

_HEADER_SEARCH = 60


def open_binary(content: bytes, name: str, options: ReadOptions) -> Sheet | None:
    """The sheet in an Excel or Parquet file; None for any other content."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or protected Excel file. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _open_excel(content, name, options)
    return _open_parquet(content, name, options) if content.startswith(b"PAR1") else None


def open_text(content: bytes, name: str, options: ReadOptions) -> Sheet:
    """``content`` is UTF-8."""
    delimiter = find_delimiter(content)
    rows = read_rows(content, delimiter, name)
    top = list(itertools.islice(rows, _HEADER_SEARCH))
    place = _find_header([row for _, row in top], name, options)
    header = [clean(cell) for cell in top[place][1]]
    width = max(index for index, cell in enumerate(header) if cell) + 1
    check_size(width * content.count(b"\n"), name)
    lines, keep, short, widest = [], [], [], len(header)
    for line, row in itertools.chain(top[place + 1 :], rows):
        if any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(
                f"{name}, line {line}: {len(row)} cells under {len(header)} headings. Put "
                f"quotation marks round any cell that holds {delimiter!r}."
            )
        lines.append(line)
        keep.append(any(cell.strip() for cell in row) and row != top[place][1])
        short += [line] * (keep[-1] and len(row) < width)
        widest = max(widest, len(row))
    if not any(keep):
        raise ValueError(f"{name} has headings but no rows.")
    named = {plain_name(column) for column in options.columns.values()}
    numeric = {
        i for i, cell in enumerate(header) if label_kind(cell) and plain_name(cell) not in named
    }
    # pandas reads the grid columns far faster, but may only do so once the decimal mark is known.
    sample = (row[i].strip() for _, row in top[place + 1 :] for i in numeric if i < len(row))
    marks = set(decimal_evidence(sample)) - {"?"}
    if options.decimal is None and len(marks) == 1:
        options = replace(options, decimal=marks.pop())
    if options.decimal == delimiter or not (options.decimal or delimiter == ","):
        numeric = set()
    stream = io.BytesIO(content)
    for _ in range(lines[0] - 1):
        stream.readline()
    try:
        cells = pd.read_csv(
            stream,
            sep=delimiter,
            decimal=(options.decimal or ".") if numeric else ".",
            header=None,
            names=range(widest),
            dtype={index: object for index in range(widest) if index not in numeric},
            keep_default_na=False,
            na_values={index: ["", "NA", "NaN"] for index in numeric},
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
        cells.index = pd.Index(lines)
    except ValueError as error:
        raise ValueError(
            f"{name} cannot be split into cells ({error}). Check its quotation marks."
        ) from None
    cells = _name_columns(cells.loc[keep].iloc[:, : len(header)], header, name)
    return Sheet(name, cells, options, "." if delimiter == "," else None, short)


def _find_header(rows: Sequence[Sequence[Any]], name: str, options: ReadOptions) -> int:
    """The first full row that names the subject, or else the first full row: not a title."""
    counts = [sum(bool(clean(cell)) for cell in row) for row in rows]
    full = [index for index, count in enumerate(counts) if count >= max(2, 0.6 * max(counts))]
    if not full:
        raise ValueError(
            f"{name} has no row of column headings. Separate cells by commas, semicolons or tabs."
        )
    return next((index for index in full if _names_subject(rows[index], options)), full[0])


def _names_subject(row: Sequence[Any], options: ReadOptions) -> bool:
    wanted = {*HEADINGS["subject"], plain_name(options.columns.get("subject", "subject"))}
    return any(plain_name(cell) in wanted for cell in row)


def _name_columns(cells: pd.DataFrame, header: list[str], name: str) -> pd.DataFrame:
    named = [bool(cell) and not re.fullmatch(r"Unnamed: \d+", cell) for cell in header]
    for place in (place for place, has_name in enumerate(named) if not has_name):
        if cells.iloc[:, place].dropna().astype(str).str.strip().any():
            if place > 0 and any(named[:place]):
                raise ValueError(
                    f"{name}: column {place + 1} has values but no heading. Name it, or delete it."
                )
            tell(f"{name}: the first column has no heading and was ignored.")
    header = list(itertools.compress(header, named))
    repeated = [cell for cell, count in Counter(header).items() if count > 1]
    if repeated:
        raise ValueError(f"{name} has more than one column {listing(repeated)}. Keep one.")
    return cells.loc[:, named].set_axis(header, axis=1)


def _cell_text(cell: Any) -> str:
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, float):
        # A fourth decimal keeps 1.234 from looking like a thousand.
        return str(int(cell)) if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, datetime.timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
    return clean(cell)


def _open_excel(content: bytes, name: str, options: ReadOptions) -> Sheet:
    try:
        size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except zipfile.BadZipFile:
        raise ValueError(f"{name} is a damaged Excel file. Save it again.") from None
    check_bytes(size, name)
    try:
        book = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except Exception as error:  # openpyxl has no one error for a file that it cannot read
        raise ValueError(
            f"{name} cannot be read as an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    chosen = [t for t in book if book[t].size and options.sheet in (None, t)]
    if len(chosen) > 1 and options.sheet is None:
        tops = {title: book[title].to_numpy()[:_HEADER_SEARCH] for title in chosen}
        chosen = [
            title for title, top in tops.items() if any(_names_subject(row, options) for row in top)
        ]
        if len(chosen) == 1:
            tell(f"{name}: only the sheet {chosen[0]!r} was read.")
    if len(chosen) != 1:
        raise ValueError(
            f"{name} has the sheets {listing(book)}. Choose one with --sheet or --design-sheet."
        )
    cells = book[chosen[0]].map(_cell_text)
    cells.index += 1
    place = _find_header(cells.iloc[:_HEADER_SEARCH].to_numpy().tolist(), name, options)
    body = cells.iloc[place + 1 :]
    body = body[(body != "").any(axis=1)]
    if body.empty:
        raise ValueError(f"{name} has headings but no rows.")
    return Sheet(name, _name_columns(body, cells.iloc[place].tolist(), name), options)


def _open_parquet(content: bytes, name: str, options: ReadOptions) -> Sheet:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(file.metadata.num_rows * file.metadata.num_columns, name)
        cells = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{name} is a damaged Parquet file ({error}). Save it again.") from None
    if cells.empty:
        raise ValueError(f"{name} has no rows.")
    cells = cells.reset_index(drop=not any(cells.index.names))
    cells.index += 1
    for column in [column for column, dtype in cells.dtypes.items() if dtype.kind not in "iuf"]:
        codes, distinct = pd.factorize(cells[column])
        cells[column] = pd.Series([*map(_cell_text, distinct), ""], dtype=object).to_numpy()[codes]
    return Sheet(
        name, _name_columns(cells, [_cell_text(column) for column in cells.columns], name), options
    )
