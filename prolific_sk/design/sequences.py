"""The planned sequences, and which subject was randomised to which."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from prolific_sk.design.trial import Trial

UNKNOWN = -1


@dataclass(frozen=True)
class Plan:
    """Sequences-by-periods tables, ``UNKNOWN`` where nobody in a sequence was recorded.

    ``arm`` is the arm given and ``lingering`` the arm that may carry over (0 for none);
    ``sequence`` is each subject's row in them.
    """

    arm: np.ndarray
    lingering: np.ndarray
    sequence: np.ndarray


def read_plan(trial: Trial) -> Plan:
    """Take the sequences from the ``sequence`` column, or infer them from the periods."""
    carryover = 0 if trial.carryover is None else trial.carryover
    observed = trial.by_period(2 * trial.arm + carryover)
    group = _infer(trial, observed) if trial.sequence is None else trial.sequence
    table = np.full((group.max() + 1, len(trial.periods)), UNKNOWN)
    np.maximum.at(table, group, observed)
    _check_agreement(trial, observed, group, table)
    table, merged = np.unique(table, axis=0, return_inverse=True)
    arm = np.where(table == UNKNOWN, UNKNOWN, table // 2)
    lingering = np.where(table == UNKNOWN, UNKNOWN, table % 2)
    sequence = merged.ravel()[group]
    if len(trial.arms) > 2:
        lingering = np.where(lingering == 1, latest_active(arm), lingering)
        unexplained = ((table != UNKNOWN) & (table % 2 == 1) & (lingering <= 0)).any(axis=1)
        if unexplained.any():
            raise ValueError(
                f"Subjects {trial.name_subjects(np.flatnonzero(unexplained[sequence]))} have "
                "carryover after no recorded active arm. With several arms, the design needs the "
                "period before, in order (numbers or an ordered Categorical). Or leave out "
                "'carryover'."
            )
    _check_carryover_follows(trial, arm, sequence)
    return Plan(arm, lingering, sequence)


def latest_active(arm: np.ndarray) -> np.ndarray:
    """For each period, the last active arm before it."""
    latest = np.zeros_like(arm)
    for period in range(1, arm.shape[1]):
        before = arm[:, period - 1]
        latest[:, period] = np.where(before != 0, before, latest[:, period - 1])
    return latest


def _infer(trial: Trial, observed: np.ndarray) -> np.ndarray:
    patterns, pattern = np.unique(observed, axis=0, return_inverse=True)
    pattern = pattern.ravel()
    known = patterns != UNKNOWN
    agree = np.array([((row == patterns) | (row == UNKNOWN) | ~known).all(1) for row in patterns])
    within = agree & ~(known @ ~known.T)
    fullest = np.flatnonzero(within.sum(axis=1) == 1)
    # Incomplete records that overlap and agree are pieces of one sequence.
    linked = (agree & (known @ known.T))[np.ix_(fullest, fullest)]
    n_groups, group_of_fullest = connected_components(linked, directed=False)
    fits = np.column_stack(
        [agree[:, fullest[group_of_fullest == group]].all(axis=1) for group in range(n_groups)]
    )
    unsettled = fits.sum(axis=1) != 1
    if unsettled.any():
        raise ValueError(
            f"The recorded periods of subjects "
            f"{trial.name_subjects(np.flatnonzero(unsettled[pattern]))} do not settle their "
            "sequence. Add a 'sequence' column with each subject's randomised group."
        )
    return fits.argmax(axis=1)[pattern]


def _check_agreement(
    trial: Trial, observed: np.ndarray, group: np.ndarray, table: np.ndarray
) -> None:
    clashes = (observed != UNKNOWN) & (observed != table[group])
    if clashes.any():
        subject, period = np.argwhere(clashes)[0]
        members = np.flatnonzero((group == group[subject]) & (observed[:, period] != UNKNOWN))
        values = observed[members, period]
        odd = members[values != np.bincount(values).argmax()]
        raise ValueError(
            f"Subjects {trial.name_subjects(odd)} differ from the rest of their sequence in "
            f"treatment or carryover in period {trial.periods[period]!r}. Give the treatment as "
            "randomised, or correct 'sequence'."
        )


def _check_carryover_follows(trial: Trial, arm: np.ndarray, sequence: np.ndarray) -> None:
    """Two sequences that differ in carryover alone are a coding slip, not a randomisation."""
    for index, row in enumerate(arm):
        twins = np.flatnonzero((arm == row).all(axis=1))
        if twins[0] == index and len(twins) > 1 and (row != UNKNOWN).all():
            rarest = min(twins, key=lambda twin: np.sum(sequence == twin))
            raise ValueError(
                f"Subjects {trial.name_subjects(np.flatnonzero(sequence == rarest))} differ in "
                "'carryover' from others with the same treatments. It must follow from the "
                "sequence: let make_design derive it."
            )
