"""P-values for a summary, from re-drawing the trial's randomisation."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.design.randomization import find_randomization
from prolific_sk.design.sequences import UNKNOWN, Plan
from prolific_sk.design.shuffles import Shuffle, shuffle_arms
from prolific_sk.design.trial import Trial
from prolific_sk.inference.decision import behind_gate
from prolific_sk.inference.engine import Statistic, redraw, share_as_large
from prolific_sk.inference.evidence.summary import ArmSummary, OverallSummary
from prolific_sk.inference.questions.cells import Cells

_FLIPS = (
    "The re-drawn p-value for all arms is exact. Those for one arm are approximate: no re-drawing "
    "of these sequences exchanges just two, so the sign of each subject's contrast was re-drawn."
)


@dataclass(frozen=True)
class Redrawn:
    """The test of all arms, the ``smallest`` p-value that it could have given, and each arm's."""

    p_value: float
    smallest: float
    n_assignments: int
    complete: bool
    p_values: np.ndarray
    adjusted_p_values: np.ndarray
    smallest_adjusted: float
    exact: np.ndarray
    notes: tuple[str, ...]


def redraw_summary(
    trial: Trial,
    plan: Plan,
    cells: Cells,
    values: np.ndarray,
    alternative: str,
    n_resamples: int,
    seed: int,
    progress: str | None,
) -> Redrawn:
    """With several arms, the overall test is a gate, behind which they are tested in turn."""

    def shares(statistic: Statistic, shuffle: Shuffle, stream: int) -> np.ndarray:
        assignments = shuffle.draw(n_resamples, np.random.default_rng([seed, stream]))
        return share_as_large(redraw([statistic], shuffle, assignments, progress)[0])

    codes = range(1, len(trial.arms))
    pairs = [find_randomization(trial, plan, code) for code in codes]
    by_arm = [
        shares(ArmSummary(cells, values, code, pair, alternative), pair, code)
        for code, pair in zip(codes, pairs)
    ]
    p_values = np.array([found[0] for found in by_arm])
    whole: Shuffle = pairs[0]
    overall, adjusted, best = by_arm[0], p_values, np.array([found.min() for found in by_arm])
    if len(pairs) > 1:
        whole, recorded = shuffle_arms(trial, plan), trial.by_period(trial.arm) != UNKNOWN
        overall = shares(OverallSummary(cells, values, recorded, alternative), whole, 0)
        possible = set(range(len(pairs) + 1))
        adjusted, best = behind_gate(p_values, overall[0], possible), behind_gate(best, 0, possible)
    exact = np.array([not pair.flips for pair in pairs])
    notes = [whole.note] if whole.note else []
    notes += [pair.note for pair in pairs if pair.note and pair.note not in (whole.note or "")]
    return Redrawn(
        p_value=float(overall[0]),
        smallest=float(overall.min()),
        n_assignments=len(overall),
        complete=whole.n_assignments <= n_resamples,
        p_values=p_values,
        adjusted_p_values=adjusted,
        smallest_adjusted=float(best.min()),
        exact=exact,
        notes=(*dict.fromkeys(notes), *[_FLIPS] * (not exact.all())),
    )
