"""The result as it is printed in a terminal."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from prolific_sk.formatting import p_digits
from prolific_sk.report.answers import Answer
from prolific_sk.report.estimate_table import TextTable
from prolific_sk.report.findings import Findings
from prolific_sk.report.overview import overview
from prolific_sk.report.plan_record import Protocol

_WIDTH = 100
# With a title and the closing lines, the result then has about 150 words beside its notes.
_MOST_WORDS = 140
_UNBROKEN = "\N{NO-BREAK SPACE}"


def printed_result(findings: Findings, notes: Sequence[str], plan: Protocol | None) -> str:
    parts = overview(findings, notes)
    verdict = [parts.headline, *(f"Warning: {warning}" for warning in parts.warnings)]
    blocks = [
        [parts.subject],
        [_wrapped(line, "", "  ") for line in verdict],
        [] if parts.table is None else _table(parts.table),
    ]
    answers = _within(parts.answers, _room(findings, blocks))
    if parts.table is not None and _n_words(answers) > _room(findings, blocks):
        blocks[2] = _table(parts.table.leading_part())
    blocks += [_answers(answers), _listed("Notes", parts.notes)]
    if plan is not None:
        departures = _listed("The command line overrode the plan", plan.overrides)
        blocks.append([f"Plan: {plan.file} (SHA-256 {plan.sha256})", *departures])
    test = findings.test
    closing = f"Global p = {p_digits(test.p_value, test.alpha)} (seed {findings.seed})"
    blocks.append([closing if findings.primary is None else f"Seed {findings.seed}"])
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _table(table: TextTable) -> list[str]:
    rows = [table.headings, *table.rows]
    full = [row for row in rows if len(row) > 1]
    widths = [max(map(_display_width, column)) for column in zip(*full)]
    lines = []
    for row in rows:
        cells = [cell + " " * (width - _display_width(cell)) for cell, width in zip(row, widths)]
        lines.append(f"  {'   '.join(cells)}".rstrip() if len(row) > 1 else f"  {row[0]}:")
    return [*lines, _wrapped(table.footnote, "  ", "  ")]


def _display_width(text: str) -> int:
    """Chinese and Japanese characters take two columns."""
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def _room(findings: Findings, blocks: list[list[str]]) -> float:
    """The words left for the answers. With many rows, no cut would make the result short."""
    if len(findings.names.arms) > 3 or len(findings.leading_outcomes) > 1:
        return math.inf
    return _MOST_WORDS - sum(len(line.split()) for block in blocks for line in block)


def _n_words(answers: Sequence[Answer]) -> int:
    return sum(len(f"{answer.question} {answer.text}".split()) for answer in answers)


def _within(answers: Sequence[Answer], room: float) -> list[Answer]:
    """From the last on, answers take their brief form until all fit in so many words."""
    shown = list(answers)
    for index, (question, _, brief) in reversed(list(enumerate(answers))):
        if brief and _n_words(shown) > room:
            shown[index] = Answer(question, brief)
    return shown


def _answers(answers: Sequence[Answer]) -> list[str]:
    width = max((len(answer.question) for answer in answers), default=0) + 3
    return [
        _wrapped(text, f"{question}:".ljust(width), " " * width) for question, text, _ in answers
    ]


def _listed(heading: str, items: Iterable[object]) -> list[str]:
    lines = [_wrapped(str(item), "  - ", "    ") for item in items]
    return [heading, *lines] if lines else []


def _wrapped(text: str, opening: str, indent: str) -> str:
    """A p-value is never split over two lines."""
    text = re.sub(r"\bp ([=<]) ", rf"p{_UNBROKEN}\1{_UNBROKEN}", text)
    lines = textwrap.fill(
        text, _WIDTH, initial_indent=opening, subsequent_indent=indent, break_on_hyphens=False
    )
    return lines.replace(_UNBROKEN, " ")
