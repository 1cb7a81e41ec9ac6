"""The planned sequences, and which subject was randomised to which."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from prolific_sk.formatting import listing, option
from prolific_sk.stored import formerly

UNKNOWN = -1


@formerly(lingering="carryover_arm")
@dataclass(frozen=True)
class Sequences:
    """Sequences-by-periods tables, ``UNKNOWN`` where nobody in a sequence was recorded.

    ``arm`` is the arm given and ``carryover_arm`` the arm that may carry over (0 for none);
    ``sequence`` is each subject's row in them. If some subject's recorded periods could not have
    told all sequences apart, permutations are ``restricted`` to subjects with the same periods.
    """

    arm: np.ndarray
    carryover_arm: np.ndarray
    sequence: np.ndarray
    restricted: bool = False


@dataclass(frozen=True)
class Recorded:
    """What each subject was given in each period, with the labels of the subjects and periods.

    An entry of ``table`` is twice the arm's code, plus 1 if the period has carryover. It is
    ``UNKNOWN`` if the period was not recorded.
    """

    table: np.ndarray
    subjects: list[Hashable]
    periods: list[Hashable]

    def name_subjects(self, codes: np.ndarray) -> str:
        return listing(self.subjects[code] for code in np.unique(codes))


def find_sequences(recorded: Recorded, group: np.ndarray | None, n_arms: int) -> Sequences:
    """Find the sequences from each subject's randomised ``group``.

    If there is no such column, infer the groups from the periods that were recorded.
    """
    is_inferred = group is None
    group = _infer(recorded) if group is None else group
    table = np.full((group.max() + 1, len(recorded.periods)), UNKNOWN)
    np.maximum.at(table, group, recorded.table)
    _check_agreement(recorded, group, table)
    table, merged = np.unique(table, axis=0, return_inverse=True)
    arm = np.where(table == UNKNOWN, UNKNOWN, table // 2)
    carryover_arm = np.where(table == UNKNOWN, UNKNOWN, table % 2)
    sequence = merged.ravel()[group]
    if n_arms > 2:
        carryover_arm = np.where(carryover_arm == 1, latest_active(arm), carryover_arm)
        unexplained = ((table != UNKNOWN) & (table % 2 == 1) & (carryover_arm <= 0)).any(axis=1)
        if unexplained.any():
            ordered = option("numbers or an ordered Categorical", "as numbers")
            leave_out = option("leave out 'carryover'", "use --no-carryover")
            raise ValueError(
                f"Subjects {recorded.name_subjects(np.flatnonzero(unexplained[sequence]))} have "
                "carryover after no recorded active arm. With several arms, the design needs the "
                f"period before, and periods in order ({ordered}). Or {leave_out}."
            )
    _check_carryover_follows(recorded, arm, sequence)
    return Sequences(arm, carryover_arm, sequence, is_inferred and _may_be_unsettled(recorded, arm))


def latest_active(arm: np.ndarray) -> np.ndarray:
    """For each period, the last active arm before it."""
    latest = np.zeros_like(arm)
    for period in range(1, arm.shape[1]):
        before = arm[:, period - 1]
        latest[:, period] = np.where(before != 0, before, latest[:, period - 1])
    return latest


def _infer(recorded: Recorded) -> np.ndarray:
    """Each subject's group. Incomplete records that fit several sequences form their own."""
    patterns, pattern = np.unique(recorded.table, axis=0, return_inverse=True)
    pattern = pattern.ravel()
    known = patterns != UNKNOWN
    agree = np.array([((row == patterns) | (row == UNKNOWN) | ~known).all(1) for row in patterns])
    within = agree & ~(known @ ~known.T)
    fullest = np.flatnonzero(within.sum(axis=1) == 1)
    # Two incomplete records belong to the same sequence if they share some periods and agree in all
    # of those.
    linked = (agree & (known @ known.T))[np.ix_(fullest, fullest)]
    n_groups, group_of_fullest = connected_components(linked, directed=False)
    fits = np.column_stack(
        [agree[:, fullest[group_of_fullest == group]].all(axis=1) for group in range(n_groups)]
    )
    groups = np.where(fits.sum(axis=1) == 1, fits.argmax(axis=1), n_groups + np.arange(len(fits)))
    return np.unique(groups, return_inverse=True)[1][pattern]


def _may_be_unsettled(recorded: Recorded, arm: np.ndarray) -> bool:
    """This does not ask which sequence a subject had, or the test would not be exact."""
    known = recorded.table != UNKNOWN
    for periods in np.unique(known[~known.all(axis=1)], axis=0):
        rows = arm[:, periods][(arm[:, periods] != UNKNOWN).all(axis=1)]
        if len(np.unique(rows, axis=0)) < len(rows):
            return True
    return False


def _check_agreement(recorded: Recorded, group: np.ndarray, table: np.ndarray) -> None:
    observed = recorded.table
    clashes = (observed != UNKNOWN) & (observed != table[group])
    if clashes.any():
        subject, period = np.argwhere(clashes)[0]
        members = np.flatnonzero((group == group[subject]) & (observed[:, period] != UNKNOWN))
        values = observed[members, period]
        odd = members[values != np.bincount(values).argmax()]
        raise ValueError(
            f"Subjects {recorded.name_subjects(odd)} differ from the rest of their sequence in "
            f"treatment or carryover in period {recorded.periods[period]!r}. Give the treatment as "
            "randomised, or correct 'sequence'."
        )


def _check_carryover_follows(recorded: Recorded, arm: np.ndarray, sequence: np.ndarray) -> None:
    """Raise if two sequences have the same arms but differ in carryover: that is a coding error."""
    for index, row in enumerate(arm):
        twins = np.flatnonzero((arm == row).all(axis=1))
        if twins[0] == index and len(twins) > 1 and (row != UNKNOWN).all():
            rarest = min(twins, key=lambda twin: np.sum(sequence == twin))
            raise ValueError(
                f"Subjects {recorded.name_subjects(np.flatnonzero(sequence == rarest))} differ in "
                "'carryover' from others with the same treatments. It must follow from the "
                f"sequence: {option('let make_design derive it', 'correct or remove that column')}."
            )
