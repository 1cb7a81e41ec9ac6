"""Delimited text: finding the delimiter and the headings."""

import io
import itertools
import re

from prolific_sk.data.design_columns import plain_name
from prolific_sk.io import read_options as limits
from prolific_sk.io.containers.headings import HEADER_SEARCH, find_header, name_columns
from prolific_sk.io.containers.splitting import count_lines, read_rows, split_cells
from prolific_sk.io.containers.text import Text, after_lines
from prolific_sk.io.read_options import HEADINGS, ReadOptions, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import NoDataError

_SAMPLE_LINES = 200
_QUOTED = re.compile(rb'(?<![^,;|\t ])"[^"]*(?:""[^"]*)*"')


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
