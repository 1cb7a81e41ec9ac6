"""P-values for a summary, from a permutation test of the trial's randomisation."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.data.terms import covariates_of_sequence, sequence_cautions
from prolific_sk.endpoints.summary_statistics import ArmSummary, OverallSummary
from prolific_sk.notes import Note, emit
from prolific_sk.permutation.engine import Statistic, redraw, share_as_large
from prolific_sk.permutation.multiplicity import behind_gate, from_the_top
from prolific_sk.permutation.randomization import find_randomization
from prolific_sk.permutation.shuffles import Shuffle, shuffle_arms


@dataclass(frozen=True)
class SummaryPermutation:
    """The test of all arms, the ``smallest`` p-value that it could have given, and each arm's."""

    p_value: float
    smallest: float
    n_assignments: int
    complete: bool
    p_values: np.ndarray
    adjusted_p_values: np.ndarray
    smallest_adjusted: float
    exact: np.ndarray
    notes: tuple[Note, ...]
    randomised: bool = True
    design_p_value: float | None = None

    @property
    def least(self) -> float:
        """The least p-value that the design allows, if no values are tied."""
        return self.smallest if self.design_p_value is None else self.design_p_value


def permute_summary(
    model: CrossoverModel,
    values: np.ndarray,
    *,
    alternative: str,
    doses: np.ndarray | None,
    adjusted_for_day: bool,
    n_resamples: int,
    seed: int,
    progress: str | None,
) -> SummaryPermutation:
    """With several arms, each is compared with the control by closed testing.

    With ``doses``, the test is of a trend, and the arms follow it from the highest dose down.
    """

    def shares(statistic: Statistic, shuffle: Shuffle, stream: int) -> np.ndarray:
        """Each assignment's p-value, with the observed one first."""
        assignments = shuffle.draw(n_resamples, np.random.default_rng([seed, stream]))
        return share_as_large(redraw([statistic], shuffle, assignments, progress)[0])

    trial = model.trial
    sequences, codes = trial.sequences, range(1, len(trial.arms))
    pairs = [find_randomization(trial, sequences, code) for code in codes]
    by_arm = [
        shares(ArmSummary(model, values, code, pair, alternative), pair, code)
        for code, pair in zip(codes, pairs)
    ]
    p_values = np.array([arm_shares[0] for arm_shares in by_arm])
    whole: Shuffle = pairs[0]
    overall, adjusted, two_sided = by_arm[0], p_values, alternative == "two-sided"
    best = np.array([arm_shares.min() for arm_shares in by_arm])
    design_p_value = whole.smallest_p_value(n_resamples, two_sided)
    if len(pairs) > 1:
        whole = shuffle_arms(trial, sequences, bool(model.carried))
        overall = shares(OverallSummary(model, values, alternative, doses), whole, 0)
        design_p_value = whole.smallest_overall(n_resamples, doses, two_sided)
        adjusted, best = _adjust(p_values, overall[0], doses), _adjust(best, 0, doses)
    revealing = covariates_of_sequence(trial, sequences.sequence, model.adjustments)
    emit(*sequence_cautions(revealing))
    randomised = trial.randomised and not (revealing or adjusted_for_day)
    exact = np.array([randomised and not pair.flips for pair in pairs])
    notes = [note for shuffle in (whole, *pairs) for note in shuffle.notes]
    return SummaryPermutation(
        p_value=float(overall[0]),
        smallest=float(overall.min()),
        n_assignments=len(overall),
        complete=whole.n_assignments <= n_resamples,
        p_values=p_values,
        adjusted_p_values=adjusted,
        smallest_adjusted=float(best.min()),
        exact=exact,
        randomised=randomised,
        design_p_value=design_p_value,
        notes=tuple(dict.fromkeys(notes)),
    )


def _adjust(p_values: np.ndarray, gate: float, doses: np.ndarray | None) -> np.ndarray:
    if doses is None:
        return behind_gate(p_values, gate, set(range(len(p_values) + 1)))
    return from_the_top(p_values, gate, np.abs(doses[1:] - doses[0]))
