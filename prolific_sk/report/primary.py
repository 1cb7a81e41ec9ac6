"""The primary question's part of a report."""

from typing import Any

from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.report.names import Names
from prolific_sk.report.record import Primary, Record


def subject_of(primary: Primary, names: Names) -> str:
    """What the question is about: ``the peak of QT``."""
    outcome = names.outcome(primary.channel)
    if not isinstance(primary, SummaryTest):
        return outcome or "the curve"
    kind, per, divisor = primary.result_.details.name.partition(" per ")
    return f"the {kind} of {outcome or 'the curve'}{per}{divisor}"


def unit_of(primary: Primary, names: Names) -> str | None:
    """The outcome's unit is that of a mean or a peak, but not of an area or a share of the dose."""
    if isinstance(primary, SummaryTest) and (
        primary.per or primary.summary not in ("mean", "peak")
    ):
        return None
    return names.unit(primary.channel)


def answer(analysis: Record) -> tuple[str, list[str]] | None:
    """A heading and the paragraphs under it, less the notes that are on the whole trial."""
    primary, names = analysis.primary, analysis.names
    if primary is None:
        return None
    conclusion = primary.conclusion()
    closing = [note for note in primary.notes_ if not conclusion.startswith(note)]
    conclusion = conclusion.removesuffix(" ".join(closing)).strip()
    notes: list[str] = [
        note for note in closing if note not in analysis.notes and note not in conclusion
    ]
    if analysis.data.measured is not None and not isinstance(primary, SummaryTest):
        notes.append("The curves were interpolated, as this question needs shared positions.")
    unit = None if getattr(primary, "log", False) else unit_of(primary, names)
    heading = f"The primary question: {subject_of(primary, names)}" + f" ({unit})" * bool(unit)
    if primary.margin is not None:
        heading += " against a margin" + ", at every point" * (not isinstance(primary, SummaryTest))
    return heading, [conclusion, *[" ".join(notes)] * bool(notes)]


def to_dict(primary: Primary) -> dict[str, Any]:
    found = {
        "test": type(primary).__name__,
        "p_value": primary.p_value_,
        "equivalent": primary.equivalent_,
        "level": primary.level_,
    }
    if isinstance(primary, SummaryTest):
        found |= {
            "reject": primary.reject_,
            "exact": primary.exact_,
            "model_p_value": primary.model_p_value_,
            "margin_p_value": primary.margin_p_value_,
        }
    return found | {
        "contrasts": primary.contrasts_.reset_index().to_dict("records"),
        "n_subjects": primary.n_subjects_,
        "conclusion": primary.conclusion(),
    }
