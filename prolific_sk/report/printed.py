"""The result as it is printed in a terminal."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence

from prolific_sk.report.overview import Overview
from prolific_sk.report.section import Line
from prolific_sk.report.text_tables import TextTable

_WIDTH = 100
# With a title and the closing lines, the result then has about 150 words beside its notes.
_MOST_WORDS = 140
_UNBROKEN = "\N{NO-BREAK SPACE}"


def printed_result(overview: Overview) -> str:
    verdict, table = overview.verdict, overview.table
    opening = [verdict.headline, *(f"Warning: {warning}" for warning in overview.warnings)]
    blocks = [
        [verdict.subject],
        [_wrapped(line, "", "  ") for line in opening],
        [] if table is None else _table(table),
    ]
    room: float = _MOST_WORDS - sum(len(line.split()) for block in blocks for line in block)
    if table is not None and len(table.rows) > 2:  # no cut would make such a result short
        room = math.inf
    blocks += [_lines(_within(overview.lines, room)), _notes(overview.notes), [verdict.closing]]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _table(table: TextTable) -> list[str]:
    rows = [table.headings, *table.rows]
    widths = [max(map(_display_width, column)) for column in zip(*rows)]
    lines = []
    for row in rows:
        cells = [cell + " " * (width - _display_width(cell)) for cell, width in zip(row, widths)]
        lines.append(f"  {'   '.join(cells)}".rstrip())
    return [*lines, _wrapped(table.footnote, "  ", "  ")] if table.footnote else lines


def _display_width(text: str) -> int:
    """Chinese and Japanese characters take two columns."""
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def _within(lines: Sequence[Line], room: float) -> list[Line]:
    """Lines take their brief form until all fit in so many words. Findings are cut last."""
    shown = list(lines)
    for index, line in sorted(enumerate(lines), key=_order_of_cuts):
        n_words = sum(len(f"{item.label} {item.text}".split()) for item in shown if item.text)
        if line.brief is not None and n_words > room:
            shown[index] = line._replace(text=line.brief)
    return [line for line in shown if line.text]


def _order_of_cuts(item: tuple[int, Line]) -> int:
    index, line = item
    return index if line.finding else -index - 1


def _lines(lines: Sequence[Line]) -> list[str]:
    width, text = max((len(line.label) for line in lines), default=0) + 3, []
    for line in lines:
        text.append(_wrapped(line.text, f"{line.label}:".ljust(width), " " * width))
        text += [] if line.table is None else _table(line.table)
    return text


def _notes(notes: Sequence[str]) -> list[str]:
    return ["Notes", *(_wrapped(note, "  - ", "    ") for note in notes)] if notes else []


def _wrapped(text: str, opening: str, indent: str) -> str:
    """A p-value is never split over two lines."""
    text = re.sub(r"\bp ([=<]) ", rf"p{_UNBROKEN}\1{_UNBROKEN}", text)
    lines = textwrap.fill(
        text, _WIDTH, initial_indent=opening, subsequent_indent=indent, break_on_hyphens=False
    )
    return lines.replace(_UNBROKEN, " ")
