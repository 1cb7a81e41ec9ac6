"""Drawing assignments: shuffles within blocks, and those that move whole sequences or arms."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from prolific_sk.data.design_columns import natural_key
from prolific_sk.data.sequences import UNKNOWN, Sequences
from prolific_sk.data.trial import Trial
from prolific_sk.formatting import option
from prolific_sk.notes import Note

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
