"""What ``PointwiseTest`` assumed, and what it could not compute."""

from collections.abc import Sequence

import numpy as np

from prolific_sk.data.terms import Terms, order_notes
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.pointwise.bin_models import TermDesign
from prolific_sk.endpoints.pointwise.pointwise_record import PointwiseDetails
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.formatting import option
from prolific_sk.notes import Note
from prolific_sk.permutation.engine import unreachable_note
from prolific_sk.permutation.randomization import Randomization

_FLIPS = Note(
    "pointwise-sign-flips",
    "The p-values by position or day are approximate. This design has too few permutations that "
    "change one effect alone, so the sign of each subject's contrast was flipped instead.",
)


def cautions(details: PointwiseDetails) -> list[Note]:
    if details.reachable:
        return []
    count = details.n_assignments if details.complete else None
    text = (
        "There are no simultaneous confidence intervals, as no adjusted p-value can reach "
        f"{details.alpha:g}. The pointwise intervals assume normal errors."
    )
    return [
        unreachable_note(details.alpha, details.smallest_p_value, count),
        Note("no-simultaneous-intervals", text, AssumptionWarning),
    ]


def assumptions(
    trial: Trial,
    terms: Terms,
    designs: Sequence[TermDesign],
    shuffles: Sequence[Randomization],
    carryover: bool,
) -> list[Note]:
    notes = order_notes(trial)
    if shuffles[0].flips:
        notes.append(_FLIPS)
    notes += dict.fromkeys(note for shuffle in shuffles for note in shuffle.notes)
    treatment = designs[0]
    ignored = (
        trial.sequences.carryover_arm[:, treatment.periods] > 0
    ).any() and not treatment.joint
    if ignored and carryover:
        text = "This design cannot estimate carryover, so the model has no term for it."
        notes.append(Note("no-carryover-term", text))
    elif ignored and any(item.carryover for item in terms.contrasts):
        text = (
            "The effects by position or day assume that nothing carries over into a treated "
            f"period.{option(' carryover=True adds a term for it.', '')}"
        )
        notes.append(Note("pointwise-carryover-assumed-absent", text))
    return notes


def missing_intervals(details: PointwiseDetails) -> list[Note]:
    table, notes = details.table, []
    if unknown := int(table["estimate"].isna().sum()):
        reason = "too few subjects were measured there"
        if details.family != "gaussian":
            reason += ", or all values were alike"
        text = f"There is no estimate for {unknown:,} of {len(table):,} bins: {reason}."
        notes.append(Note("bins-without-estimate", text))
    bounded = np.isfinite(table["lower"].to_numpy()) & np.isfinite(table["upper"].to_numpy())
    if details.reachable and (count := int(np.sum(~bounded)) - unknown):
        text = (
            f"The simultaneous confidence interval lacks a bound in {count:,} of {len(table):,} "
            "bins, where too few subjects inform it. Wider bins would help."
        )
        notes.append(Note("bins-without-bound", text))
    return notes
