"""The answer, as both the printed result and the top of the report give it."""

from collections.abc import Sequence
from dataclasses import dataclass

from prolific_sk.data.windows import name_stretches
from prolific_sk.formatting import capital, counted
from prolific_sk.notes import code_of, with_code, without_code
from prolific_sk.permutation.engine import UNREACHABLE
from prolific_sk.report import headline
from prolific_sk.report.answers import Answer, answers
from prolific_sk.report.estimate_table import TextTable, estimate_table
from prolific_sk.report.findings import Findings

# The overview says these in its own lines.
_SAID_ABOVE = (
    "carryover-assumed-absent",
    "control-found",
    "margin-not-robust",
    "no-order",
    "one-day",
    "unlisted-covariates",
)
_BESIDE_THE_VERDICT = "baseline-imbalance"
# These concern only how a test was computed. The report has them beside that test.
ON_METHOD = ("carryover-costly", "sign-flips")


@dataclass(frozen=True)
class Overview:
    subject: str
    headline: str
    warnings: list[str]
    table: TextTable | None
    answers: list[Answer]
    notes: list[str]


def overview(findings: Findings, data_notes: Sequence[str]) -> Overview:
    return Overview(
        _subject(findings),
        headline.headline(findings),
        [*headline.warnings(findings), *with_code(data_notes, _BESIDE_THE_VERDICT)],
        estimate_table(findings),
        answers(findings),
        _notes(findings, data_notes),
    )


def _subject(findings: Findings) -> str:
    names, result, outcomes = findings.names, findings.leading, findings.leading_outcomes
    unit = "value" if len(outcomes[0].whole) == 1 else "curve"
    size = (
        f"{counted(result.n_subjects, 'subject')}, {len(names.arms)} arms, "
        f"{counted(result.n_curves, unit)}"
    )
    what = names.outcome(outcomes[0].channel) if len(outcomes) == 1 else f"{len(outcomes)} outcomes"
    return size if what is None else f"{capital(what)}: {size}"


def _notes(findings: Findings, data_notes: Sequence[str]) -> list[str]:
    """Those that matter to the answer, with those on the tests first."""
    # The line on carryover says what the test of the curves notes of it.
    notes = without_code(findings.test.notes, "no-carryover-term")
    if findings.primary is not None:
        notes = [*findings.primary.notes, *without_code(notes, UNREACHABLE)]
    if findings.carryover is not None:
        notes += with_code(findings.carryover.notes, "carryover-between-subjects")
    notes += _unmeasured(findings)
    notes += [note for note in data_notes if note not in findings.smooth_notes]
    said_above: tuple[str, ...] = (
        _SAID_ABOVE if findings.randomised else (*_SAID_ABOVE, "fixed-order")
    )
    if with_code(notes, "channel-lacks-curves"):  # it says the same, and names the subjects
        said_above += ("outcome-absent",)
    shown = without_code(dict.fromkeys(notes), *said_above, _BESIDE_THE_VERDICT, *ON_METHOD)
    # The headline then has a model's p-value, which this note is not about.
    return [f"Permutation test: {n}" if code_of(n) == UNREACHABLE else n for n in shown]


def _unmeasured(findings: Findings) -> list[str]:
    notes = []
    for outcome in findings.leading_outcomes:
        if outcome.unmeasured.any():
            what = f" of {findings.names.outcome(outcome.channel)}" if findings.has_channels else ""
            where = name_stretches(outcome.grid, outcome.unmeasured)
            notes.append(f"Nothing{what} was measured {where}, so the estimate is of the rest.")
    return notes
