"""Drawing assignments of the arms, as the trial's randomisation allows."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from prolific_sk._formatting import option
from prolific_sk._notes import Note
from prolific_sk._trial.columns import natural_key
from prolific_sk._trial.design import Trial
from prolific_sk._trial.sequences import UNKNOWN, Sequences

# Drawing assignments: shuffles within blocks, and those that move whole sequences or arms.

_COMPLETED = Note(
    "sequence-completed",
    "A sequence that lacks one period was assumed to have its one unused arm in that period.",
)
_RESTRICTED = Note(
    "permutation-restricted",
    "Sequences were permuted only among subjects with the same recorded periods, because the "
    "arms of the missed periods cannot always be known.",
)


@dataclass(frozen=True, kw_only=True)
class Shuffle:
    """A set of assignments. ``observed`` has the option that each unit, usually a subject, got.

    An assignment shuffles the options among the units of each block. With ``coins``, each block is
    a single unit, and a coin toss gives it the first or the second option.
    """

    observed: np.ndarray
    blocks: list[np.ndarray]
    coins: bool = False
    notes: tuple[Note, ...] = ()

    @property
    def n_assignments(self) -> int:
        if self.coins:
            return 2 ** len(self.blocks)
        total = 1
        for block in self.blocks:
            total *= math.factorial(len(block))
            for count in np.bincount(self.observed[block]):
                total //= math.factorial(count)
        return total

    def draw(self, n_resamples: int, rng: np.random.Generator) -> np.ndarray:
        """Shape (n_assignments, n_units), the observed first. If there are few, all of them."""
        if self.n_assignments <= n_resamples:
            return self._enumerate()
        assignments = np.tile(self.observed, (n_resamples + 1, 1))
        for block in self.blocks:
            if self.coins:
                assignments[1:, block] = rng.integers(2, size=(n_resamples, 1))
                continue
            # Each option is put into the last bits of a random number, and each row is sorted.
            # numpy does that several times faster than it shuffles.
            options = np.sort(self.observed[block]).astype(np.uint64)
            last_bits = np.uint64(2 ** int(options[-1]).bit_length() - 1)
            for rows in np.array_split(assignments[1:], 1 + n_resamples * len(block) // 2**16):
                keys = rng.bit_generator.random_raw((len(rows), len(block)))
                keys &= ~last_bits
                keys |= options
                keys.sort(axis=1)
                rows[:, block] = keys & last_bits
        return assignments

    def smallest_p_value(self, n_resamples: int, two_sided: bool = True) -> float:
        """The smallest p-value that the design allows.

        If exchanging the two options everywhere gives another valid assignment, a two-sided
        statistic is the same for both. The smallest p-value is then twice as large.
        """
        if self.n_assignments > n_resamples:
            return 1 / (n_resamples + 1)
        counts = [np.unique(self.observed[block], return_counts=True)[1] for block in self.blocks]
        mirrored = all(len(n) == 1 or (len(n) == 2 and np.ptp(n) == 0) for n in counts)
        return min((2 if mirrored and two_sided else 1) / self.n_assignments, 1.0)

    def encode(self, assignments: np.ndarray) -> np.ndarray:
        """A batch of assignments in the form that the statistics take."""
        return assignments

    def _enumerate(self) -> np.ndarray:
        assignments = self.observed[None]
        for block in self.blocks:
            choices = np.array([[0], [1]]) if self.coins else _arrangements(self.observed[block])
            repeated = np.repeat(assignments, len(choices), axis=0)
            repeated[:, block] = np.tile(choices, (len(assignments), 1))
            assignments = repeated
        is_observed = (assignments == self.observed).all(axis=1)
        return np.concatenate([assignments[is_observed], assignments[~is_observed]])


@dataclass(frozen=True, kw_only=True)
class ArmShuffle(Shuffle):
    """Assignments that move every arm. A cell is a subject's period, in ``Trial.cell``'s order.

    Cell ``i`` follows the option of unit ``units[i]``, and then has the arm ``arms[option, i]``.
    ``carryover_arms`` has the arm that may carry over into it, if that was asked for.
    """

    units: np.ndarray
    arms: np.ndarray
    carryover_arms: np.ndarray | None = None

    def encode(self, assignments: np.ndarray) -> np.ndarray:
        """The codes of the arms and of any carryover, of shape (1 or 2, n_assignments, n_cells)."""
        cells = assignments[:, self.units], np.arange(len(self.units))
        return np.array([t[cells] for t in (self.arms, self.carryover_arms) if t is not None])

    def smallest_overall(
        self, n_resamples: int, doses: np.ndarray | None = None, two_sided: bool = True
    ) -> float:
        """The least p-value that the design allows for a test of all arms, or of a trend.

        The observed assignment ties with those that only give its arms other names. For a trend,
        the new names must keep the doses or reverse them. One-sided, they must keep the control.
        """
        if self.n_assignments > n_resamples:
            return 1 / (n_resamples + 1)
        arms = self.encode(self._enumerate())[0]
        codes, first, place = np.unique(arms[0], return_index=True, return_inverse=True)
        names = arms[(arms[:, first][:, place] == arms).all(axis=1)][:, first]
        if doses is not None:
            tied = np.isclose(np.ptp(doses[names] - doses[codes], axis=1), 0)
            tied |= two_sided & np.isclose(np.ptp(doses[names] + doses[codes], axis=1), 0)
        else:
            tied = two_sided | (names[:, 0] == 0)
        return float(tied.sum() / len(arms))


def shuffle_arms(trial: Trial, sequences: Sequences, carryover: bool = False) -> ArmShuffle:
    """Whole sequences among subjects; with no recorded order, each subject's arms."""
    first = trial.cell_starts
    subject, period = trial.subject[first], trial.period[first]
    # Options are numbered by the arms' names, so that a seed's draws do not depend on the control.
    by_name = np.array(sorted(range(len(trial.arms)), key=lambda c: natural_key(trial.arms[c])))
    place = np.append(np.argsort(by_name), UNKNOWN)
    if not trial.ordered:
        return ArmShuffle(
            observed=place[trial.arm[first]].astype(np.min_scalar_type(len(place))),
            blocks=np.split(np.arange(len(first)), np.flatnonzero(np.diff(subject)) + 1),
            units=np.arange(len(first)),
            arms=np.broadcast_to(by_name[:, None], (len(by_name), len(first))),
        )
    table, recorded = sequences.arm, trial.by_period(trial.arm) != UNKNOWN
    completed = _complete(table, len(trial.arms))
    if completed is not None:
        table, recorded = completed, recorded | (np.sum(~recorded, axis=1) == 1)[:, None]
    sequence = row_codes(place[table])[sequences.sequence]
    blocks, notes = sequence_blocks(trial.stratum, sequence, recorded, sequences.restricted)
    if not any(np.ptp(sequence[block]) for block in blocks):
        raise ValueError(
            "A permutation test is not possible: each stratum has a single sequence among "
            "subjects with the same recorded periods. Check the columns 'stratum' and 'sequence'. "
            f"{option('PROLIFICTest.as_published()', '--published')} will run, at the risk of "
            "false positives."
        )
    if not np.array_equal(table, sequences.arm):
        notes = (_COMPLETED, *notes)
    options = sequences.sequence[np.unique(sequence, return_index=True)[1]]
    before = np.pad(table, ((0, 0), (1, 0)))[:, :-1]
    carried = np.maximum(np.where(sequences.arm == UNKNOWN, before, sequences.carryover_arm), 0)
    return ArmShuffle(
        observed=sequence.astype(np.min_scalar_type(len(options))),
        blocks=blocks,
        notes=notes,
        units=subject,
        arms=table[options][:, period],
        carryover_arms=carried[options][:, period] if carryover else None,
    )


def sequence_blocks(
    group: np.ndarray, sequence: np.ndarray, recorded: np.ndarray, restricted: bool
) -> tuple[list[np.ndarray], tuple[Note, ...]]:
    """The blocks of subjects who can exchange sequences, and a note if a group had to be split."""
    notes: tuple[Note, ...] = ()
    # If nobody in a sequence was recorded in some period, we do not know its arm in that period.
    # When any assignment could lead to this, subjects exchange sequences only with those who have
    # the same recorded periods. The rule must not depend on the observed assignment, or the test
    # would not be exact.
    most_missing = np.sum(~recorded, axis=0).max()
    if (restricted and most_missing > 0) or most_missing >= np.bincount(sequence).min():
        group = row_codes(np.column_stack([group, recorded]))
        notes = (_RESTRICTED,)
    return [np.flatnonzero(group == value) for value in np.unique(group)], notes


def row_codes(table: np.ndarray) -> np.ndarray:
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _complete(table: np.ndarray, n_arms: int) -> np.ndarray | None:
    """Fill in an unknown period, if every sequence gives each arm once; otherwise return None.

    A sequence with one unknown period must have had its one remaining arm there.
    """
    counts = np.sum(table[..., None] == np.arange(n_arms), axis=1)
    if n_arms < 3 or table.shape[1] != n_arms or counts.max() > 1:
        return None
    single = (table == UNKNOWN) & (counts.sum(axis=1) == n_arms - 1)[:, None]
    return np.where(single, counts.argmin(axis=1)[:, None], table)


def _arrangements(options: np.ndarray) -> np.ndarray:
    """Every distinct ordering of a multiset."""
    values, counts = np.unique(options, return_counts=True)
    if len(values) == 1:
        return options[None]
    rest = _arrangements(options[options != values[0]])
    orderings = []
    for places in itertools.combinations(range(len(options)), len(options) - counts[0]):
        rows = np.full((len(rest), len(options)), values[0])
        rows[:, places] = rest
        orderings.append(rows)
    return np.concatenate(orderings)


# The permutations that compare one arm with another, as the trial's randomisation allows.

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
        for place, choice in enumerate(options):
            chosen[:, place : -1 : len(options)] = assignments == choice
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
