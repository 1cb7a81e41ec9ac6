"""From the sections to each output: printed text, JSON, tables and the page."""

import math
import re
import textwrap
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from tabulate import simple_separated_format, tabulate

from prolific_sk._formatting import listing
from prolific_sk._io.readers import TrialData
from prolific_sk._notes import tell
from prolific_sk._output.files import table_files
from prolific_sk._output.sections import (
    Block,
    Headline,
    Line,
    Part,
    Picture,
    Section,
    TextTable,
    garbage_collector_paused,
)
from prolific_sk._trial.columns import natural_key

# The answer, as both the printed result and the top of the page give it.

_EXPLORATORY = "The headline found no evidence, so a significant row is exploratory."


@dataclass(frozen=True)
class Overview:
    verdict: Headline
    warnings: list[str]
    table: TextTable | None
    lines: list[Line]
    notes: list[str]


def overview(sections: Sequence[Section], data_notes: Sequence[str]) -> Overview:
    verdict = next(filter(None, (section.verdict() for section in sections)))
    table = next(filter(None, (section.table() for section in sections)), None)
    lines = [line for section in sections for line in section.lines()]
    if verdict.no_evidence:
        lines = [_exploratory(line) if line.finding else line for line in lines]
        if table is not None and table.finding:
            table = replace(table, footnote=f"{table.footnote} {_EXPLORATORY}")
    notes = dict.fromkeys(
        [*(note for section in sections for note in section.notes()), *data_notes]
    )
    return Overview(
        verdict,
        [warning for section in sections for warning in section.warnings()],
        table,
        lines,
        [note for note in notes if not any(section.covers(note) for section in sections)],
    )


def _exploratory(line: Line) -> Line:
    return line._replace(
        text=f"(exploratory) {line.text}", brief=line.brief and f"(exploratory) {line.brief}"
    )


# The result as it is printed in a terminal.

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
    rows, plain = [table.headings, *table.rows], simple_separated_format("   ")
    text = tabulate(rows, tablefmt=plain, disable_numparse=True)
    lines = [f"  {line}" for line in text.splitlines()]
    return [*lines, _wrapped(table.footnote, "  ", "  ")] if table.footnote else lines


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


# The sections as data for programs: the values of the JSON, and the tables of the CSV files.

FORMAT_VERSION = 1


def json_values(sections: Sequence[Section]) -> dict[str, object]:
    """Where two sections have a key, the first gives its value."""
    values: dict[str, object] = {"format_version": FORMAT_VERSION}
    for section in sections:
        values |= {
            key: plain_value(item) for key, item in section.values().items() if key not in values
        }
    return values


def csv_files(
    sections: Sequence[Section], folder: Path, inputs: Collection[Path]
) -> dict[Path, bytes]:
    tables = {name: table for section in sections for name, table in section.files().items()}
    return table_files(folder, tables, inputs, Section.all_table_names)


def plain_value(value: object) -> object:
    """Nested results as the types that JSON has, with None for NaN."""
    if isinstance(value, pd.DataFrame):
        value = value.reset_index(drop=not any(value.index.names)).to_dict("records")
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {str(key): plain_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_value(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


# The HTML report. Every piece of text goes through the template's escaping.

if TYPE_CHECKING:
    import jinja2


class PageContents(NamedTuple):
    """What a report has beside the overview. Drawing it takes most of a report's time."""

    figures: list[Picture]
    parts: list[Part]
    appendix: list[Part]

    def pictures(self) -> list[Picture]:
        blocks = [block for part in (*self.parts, *self.appendix) for block in part.blocks]
        return [*self.figures, *(picture for block in blocks for picture in block.pictures)]


def draw_figures(sections: Sequence[Section]) -> PageContents:
    with garbage_collector_paused():
        figures = [figure for section in sections for figure in section.figures()]
        parts = [part for section in sections for part in section.parts()]
    paragraphs = [Block(text=text) for section in sections if (text := section.methods())]
    parts = [part for part in (*parts, Part("Methods", paragraphs, folded=False)) if part.blocks]
    return PageContents(
        figures,
        [part for part in parts if not part.folded],
        [part for part in parts if part.folded],
    )


def report_bytes(path: Path, title: str, overview: Overview, contents: PageContents) -> bytes:
    """The report in the format that the file's name asks for."""
    if path.suffix.lower() == ".html":
        return render_page(title, overview, contents).encode()
    from prolific_sk._output.word import word_document

    return word_document(title, overview, contents)


def figure_files(sections: Sequence[Section], folder: Path) -> dict[Path, bytes]:
    pictures = draw_figures(sections).pictures()  # afresh, because a PDF changes its figure
    files = {folder / f"figure_{n}.pdf": item.into_pdf() for n, item in enumerate(pictures, 1)}
    if others := sorted(path.name for path in folder.glob("figure_*.pdf") if path not in files):
        tell("other-figures", f"{folder} also has {listing(others)}, which this run did not write.")
    return files


def render_page(title: str, overview: Overview, contents: PageContents) -> str:
    with garbage_collector_paused():
        numbers = {id(item): n for n, item in enumerate(contents.pictures(), 1)}
        return _template("report.html").render(
            title=title, overview=overview, contents=contents, number=lambda item: numbers[id(item)]
        )


def render_overview(overview: Overview) -> str:
    """The same answer for a notebook, without figures."""
    return str(vars(_template("parts.html").module)["notebook"](overview))


@cache
def _template(name: str) -> "jinja2.Template":
    import jinja2

    loader = jinja2.FunctionLoader(
        lambda name: files(__package__).joinpath(name).read_text("utf-8")
    )
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(name)


# A report is made to be shared, so it numbers the subjects: an id may be a patient's name.
#
# Ids are replaced in the finished text, because notes are stored as text, from the files on.

# One id as ``listing`` writes it: in quotes, or a number.
_ID = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+(?:\.\d+)?(?![\w%])"""
_LIST = re.compile(rf"(?<=\b)((?:[Ss]ubjects?|ids) )((?:{_ID})(?:(?:, | and )(?:{_ID})(?! more))*)")
# Shorter ids could be an arm, a word or a number, so they are replaced only after "subject".
_DISTINCTIVE = re.compile(r"(?=.*[^\W\d_]).{3,}|\d{5,}")
_NOTE = "Subjects are numbered (#1, #2, ...) in the order of their ids."


def without_ids(
    answer: Overview, contents: PageContents, data: TrialData, arms: Iterable[Hashable]
) -> tuple[Overview, PageContents]:
    numbering = _Numbering(data, arms)
    answer, contents = numbering.apply((answer, contents))
    return replace(answer, notes=answer.notes + [_NOTE] * numbering.was_used), contents


class _Numbering:
    """Gives each subject a number, also those who were left out in reading."""

    def __init__(self, data: TrialData, arms: Iterable[Hashable]) -> None:
        ids = list(map(str, sorted(data.design["subject"].unique(), key=natural_key)))
        for note in data.notes:
            for _, listed in _LIST.findall(note):
                ids += [token[1:-1] for token in re.findall(_ID, listed) if token[0] in "'\""]
        self._numbers = {name: f"#{n}" for n, name in enumerate(dict.fromkeys(ids), start=1)}
        taken = set(map(str, [*arms, *data.design.columns]))
        names = {
            name: number
            for name, number in self._numbers.items()
            if _DISTINCTIVE.fullmatch(name) and name not in taken
        }
        # A file of one subject may have more than the id in its name.
        if len(data.files) > 2:
            names |= {path.name: f"file {n}" for n, path in enumerate(data.files, start=1)}
        self._names, self.was_used = names, False
        choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        self._anywhere = (
            re.compile(rf"(?<![^\W_])(?<!\d\.)({choices})(?![^\W_])") if names else None
        )

    def apply(self, item: Any) -> Any:
        """A copy of any part of the page, with numbers in place of the ids."""
        if isinstance(item, str):
            return self._in_text(item)
        if isinstance(item, Picture):
            return item
        if isinstance(item, TextTable) and "Subject" in item.headings:
            place = item.headings.index("Subject")
            rows = [(*r[:place], self._number(r[place]), *r[place + 1 :]) for r in item.rows]
            return replace(item, rows=tuple(rows))
        if is_dataclass(item) and not isinstance(item, type):
            return replace(
                item, **{f.name: self.apply(getattr(item, f.name)) for f in fields(item)}
            )
        if isinstance(item, list | tuple):
            return getattr(item, "_make", type(item))(map(self.apply, item))
        return item

    def _in_text(self, text: str) -> str:
        def in_list(match: re.Match[str]) -> str:
            return match[1] + re.sub(_ID, lambda token: self._number(token[0]), match[2])

        text = _LIST.sub(in_list, text)
        return text if self._anywhere is None else self._anywhere.sub(self._name, text)

    def _name(self, match: re.Match[str]) -> str:
        self.was_used |= match[0] in self._numbers
        return self._names[match[0]]

    def _number(self, token: str) -> str:
        number = self._numbers.get(token) or self._numbers.get(token[1:-1] * (token[0] in "'\""))
        self.was_used |= number is not None
        return number or token
