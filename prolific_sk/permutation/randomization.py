"""The permutations that compare one arm with another, as the trial's randomisation allows."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.data.sequences import UNKNOWN, Sequences
from prolific_sk.data.trial import Trial
from prolific_sk.notes import Note
from prolific_sk.permutation.shuffles import Shuffle, row_codes, sequence_blocks, shuffle_arms

SIGN_FLIPS = Note(
    "sign-flips",
    "The p-values that compare two arms are approximate. No permutation of these sequences "
    "exchanges only two arms, so the sign of each subject's difference was flipped instead.",
)


@dataclass(frozen=True, kw_only=True)
class Randomization(Shuffle):
    """The assignments that compare one arm with another.

    An option is a sequence that a subject could have been given. ``treatment`` and ``carryover``
    have the shape (n_subjects, n_options, n_periods). They mark the periods in which, under that
    option, the tested arm is given or may carry over.

    With ``flips``, a subject's second option reverses the sign of its contrast instead. The test is
    then not exact.
    """

    treatment: np.ndarray
    carryover: np.ndarray
    flips: bool = False

    def encode(self, assignments: np.ndarray) -> np.ndarray:
        """Code each assignment as a row of zeros and ones.

        There is a column for each subject and each option after the first, which is 1 if the
        subject has that option. A last column is always 1. A sum over subjects is then one matrix
        product with ``summands``.
        """
        options = np.arange(1, self.treatment.shape[1], dtype=assignments.dtype)
        chosen = np.ones((len(assignments), assignments.shape[1] * len(options) + 1))
        for place, option in enumerate(options):
            chosen[:, place : -1 : len(options)] = assignments == option
        return chosen

    @staticmethod
    def summands(values: np.ndarray) -> np.ndarray:
        """Arrange values of shape (n_subjects, n_options, n) to match the columns of ``encode``.

        Each row is the difference between one of a subject's later options and its first. The last
        row is the sum of all subjects' first options.
        """
        changes = (values[:, 1:] - values[:, :1]).reshape(-1, values.shape[2])
        return np.vstack([changes, values[:, 0].sum(axis=0)])

    @property
    def chances(self) -> np.ndarray:
        """Subjects by options: the chance that a random assignment gives the subject the option."""
        chances = np.full((len(self.observed), self.treatment.shape[1]), 0.5)
        if not self.coins:
            for block in self.blocks:
                counts = np.bincount(self.observed[block], minlength=chances.shape[1])
                chances[block] = counts / len(block)
        return chances

    def centre(self, scores: np.ndarray) -> np.ndarray:
        """Shift the subjects' scores, so that their sum has mean 0 over all assignments.

        ``scores`` has the shape (n_subjects, n_options, n_features).
        """
        centred = scores.copy()
        if not self.coins:
            for block in self.blocks:
                centred[block] -= centred[block].mean(axis=0)
        return centred - self.chances[:, None] @ centred

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each feature, the covariance over all assignments of two sums of centred scores.

        A block of n subjects adds n / (n - 1) Σ_i Σ_o chance_io first_io second_io (Hoeffding,
        1951, Annals of Mathematical Statistics 22, 558).
        """
        weights = self.chances
        for block in self.blocks:
            weights[block] *= len(block) / max(len(block) - 1, 1)
        return np.tensordot(weights, first * second)

    def standardise(self, scores: np.ndarray) -> np.ndarray:
        """``centre``, and scale so that the sum has variance 1. A sum that cannot vary gets 0."""
        centred = self.centre(scores)
        variance = self.covariance(centred, centred)
        varies = variance > 1e-18 * np.sum(scores**2, axis=(0, 1)) + 1e-20 * variance.max()
        return centred / np.sqrt(np.where(varies, variance, np.inf))


def find_randomization(
    trial: Trial, sequences: Sequences, code: int, reference: int = 0
) -> Randomization:
    """The assignments that move arm ``code`` and the ``reference``, and no other arm."""
    if not trial.ordered:
        return _exchanges(trial, code, reference)
    tables = np.hstack([sequences.arm, sequences.carryover_arm])
    group = trial.stratum
    if len(trial.arms) > 2:
        others = row_codes(np.where(tables == code, reference, tables))
        alone = np.bincount(others)[others] == 1
        complete = (sequences.arm != UNKNOWN).all(axis=1)
        if (alone & (sequences.arm == code).any(axis=1) & (complete | ~complete.any())).any():
            return _sign_flips(trial, sequences, code)
        group = row_codes(np.column_stack([group, others[sequences.sequence]]))
    blocks, notes = sequence_blocks(
        group, sequences.sequence, trial.by_period(trial.arm) != UNKNOWN, sequences.restricted
    )
    n_options = max(len(np.unique(sequences.sequence[block])) for block in blocks)
    options = np.zeros((trial.n_subjects, n_options), dtype=np.intp)
    observed = np.zeros(trial.n_subjects, dtype=np.min_scalar_type(n_options))
    for block in blocks:
        present, observed[block] = np.unique(sequences.sequence[block], return_inverse=True)
        options[block, : len(present)] = present
    if n_options == 1:
        shuffle_arms(trial, sequences)  # raises if no sequence can move at all
        return _sign_flips(trial, sequences, code)
    return Randomization(
        observed=observed,
        blocks=blocks,
        notes=notes,
        treatment=sequences.arm[options] == code,
        carryover=sequences.carryover_arm[options] == code,
    )


def _exchanges(trial: Trial, code: int, reference: int) -> Randomization:
    """Without a recorded order, the two arms are exchanged within each subject who had both."""
    arm = trial.by_period(trial.arm)
    both = (arm == code).any(axis=1) & (arm == reference).any(axis=1)
    if not both.any():
        names = trial.given_names
        raise ValueError(
            f"No subject had both {names[code]!r} and {names[reference]!r}, "
            "so without a 'period' they cannot be compared. Leave out one of the arms."
        )
    treatment = np.stack([arm == code, np.where(both[:, None], arm == reference, arm == code)], 1)
    return Randomization(
        observed=np.zeros(trial.n_subjects, dtype=np.uint8),
        blocks=list(np.flatnonzero(both)[:, None]),
        coins=True,
        treatment=treatment,
        carryover=np.zeros_like(treatment),
    )


def _sign_flips(trial: Trial, sequences: Sequences, code: int) -> Randomization:
    """Reverse each subject's contrast at random, much as if the two arms were exchanged."""
    options = np.column_stack([sequences.sequence] * 2)
    return Randomization(
        observed=np.zeros(trial.n_subjects, dtype=np.uint8),
        blocks=list(np.arange(trial.n_subjects)[:, None]),
        coins=True,
        treatment=sequences.arm[options] == code,
        carryover=sequences.carryover_arm[options] == code,
        flips=True,
        notes=(SIGN_FLIPS,),
    )
