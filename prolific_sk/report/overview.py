"""The answer, as both the printed result and the top of the page give it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from prolific_sk.report.section import Line, Section, Verdict
from prolific_sk.report.text_tables import TextTable

_EXPLORATORY = "The headline found no evidence, so a significant row is exploratory."


@dataclass(frozen=True)
class Overview:
    verdict: Verdict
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
