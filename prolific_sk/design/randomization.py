"""Re-drawing the trial's randomisation for one active arm against the control."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from prolific_sk.design.sequences import UNKNOWN, Plan
from prolific_sk.design.trial import Trial


@dataclass(frozen=True)
class Randomization:
    """What each subject could have been given.

    ``treatment`` and ``carryover`` are subjects by options by periods, and ``observed`` is each
    subject's actual option. Options are shuffled among the subjects of each of ``blocks``;
    with ``flips``, each block is one subject, whose second option reverses its contrast's sign.
    """

    treatment: np.ndarray
    carryover: np.ndarray
    observed: np.ndarray
    blocks: list[np.ndarray]
    flips: bool = False
    note: str | None = None

    @property
    def n_assignments(self) -> int:
        if self.flips:
            return 2 ** len(self.blocks)
        total = 1
        for block in self.blocks:
            total *= math.factorial(len(block))
            for count in np.bincount(self.observed[block]):
                total //= math.factorial(count)
        return total

    def draw(self, n_resamples: int, rng: np.random.Generator) -> np.ndarray:
        """Assignments by subjects, the observed one first; all of them if there are few."""
        if self.n_assignments <= n_resamples:
            return self._enumerate()
        assignments = np.tile(self.observed, (n_resamples + 1, 1))
        for block in self.blocks:
            if self.flips:
                assignments[1:, block] = rng.integers(2, size=(n_resamples, 1))
            else:
                options = np.tile(np.sort(self.observed[block]), (n_resamples, 1))
                assignments[1:, block] = rng.permuted(options, axis=1, out=options)
        return assignments

    def indicators(self, assignments: np.ndarray) -> np.ndarray:
        """Assignments by subjects and options after the first, as 0/1.

        A sum over subjects is then the first options' total plus one matrix product.
        """
        options = np.arange(1, self.treatment.shape[1])
        return (assignments[:, :, None] == options).reshape(len(assignments), -1).astype(float)

    def standardise(self, scores: np.ndarray) -> np.ndarray:
        """Shift and scale subjects-by-options-by-features scores, so that an assignment's sum
        has mean 0 and variance 1 over all assignments (Hoeffding's formula)."""
        centred, variance = np.zeros(scores.shape), np.zeros(scores.shape[2])
        for block in self.blocks:
            part, shares = scores[block], np.full(2, 0.5)
            if not self.flips:
                shares = np.bincount(self.observed[block], minlength=scores.shape[1]) / len(block)
                part = part - part.mean(axis=0)
            centred[block] = part = part - (shares @ part)[:, None]
            variance += np.sum(shares @ part**2, axis=0) * len(block) / max(len(block) - 1, 1)
        moves = variance > 1e-18 * np.sum(scores**2, axis=(0, 1)) + 1e-20 * variance.max()
        return centred / np.sqrt(np.where(moves, variance, np.inf))

    def _enumerate(self) -> np.ndarray:
        assignments = self.observed[None]
        for block in self.blocks:
            choices = np.array([[0], [1]]) if self.flips else _arrangements(self.observed[block])
            repeated = np.repeat(assignments, len(choices), axis=0)
            repeated[:, block] = np.tile(choices, (len(assignments), 1))
            assignments = repeated
        is_observed = (assignments == self.observed).all(axis=1)
        return np.concatenate([assignments[is_observed], assignments[~is_observed]])


def find_randomization(trial: Trial, plan: Plan, code: int) -> Randomization:
    """The assignments that move arm ``code`` and the control, and no other arm."""
    tables = np.hstack([plan.arm, plan.lingering])
    group = trial.stratum
    note = None
    if len(trial.arms) > 2:
        others = _row_codes(np.where(tables == code, 0, tables))
        alone = np.bincount(others)[others] == 1
        complete = (plan.arm != UNKNOWN).all(axis=1)
        if (alone & (plan.arm == code).any(axis=1) & (complete | ~complete.any())).any():
            return _sign_flips(trial, plan, code)
        group = _row_codes(np.column_stack([group, others[plan.sequence]]))
    # Nothing says what a sequence gives in a period where nobody in it was recorded. This asks
    # whether any assignment could leave such a hole: asking it of the observed one is not blind.
    recorded = trial.by_period(trial.arm) != UNKNOWN
    if np.sum(~recorded, axis=0).max() >= np.bincount(plan.sequence).min():
        group = _row_codes(np.column_stack([group, recorded]))
        note = (
            "As many subjects missed a period as the smallest sequence has, so sequences were "
            "re-drawn only among subjects with the same recorded periods."
        )
    blocks = [np.flatnonzero(group == value) for value in np.unique(group)]
    n_options = max(len(np.unique(plan.sequence[block])) for block in blocks)
    options = np.zeros((trial.n_subjects, n_options), dtype=np.intp)
    observed = np.zeros(trial.n_subjects, dtype=np.min_scalar_type(n_options))
    for block in blocks:
        sequences, observed[block] = np.unique(plan.sequence[block], return_inverse=True)
        options[block, : len(sequences)] = sequences
    if n_options == 1:
        raise ValueError(
            "There is no randomisation to re-draw: each stratum has a single sequence among "
            "subjects with the same recorded periods. Check 'stratum' and 'sequence'. "
            "null='spectral' will run, at the risk of false positives."
        )
    return Randomization(
        plan.arm[options] == code, plan.lingering[options] == code, observed, blocks, note=note
    )


def _sign_flips(trial: Trial, plan: Plan, code: int) -> Randomization:
    """Reverse each subject's contrast at random, much as if the arm and control were exchanged."""
    options = np.column_stack([plan.sequence] * 2)
    return Randomization(
        plan.arm[options] == code,
        plan.lingering[options] == code,
        np.zeros(trial.n_subjects, dtype=np.uint8),
        list(np.arange(trial.n_subjects)[:, None]),
        flips=True,
        note=(
            "No re-drawing of these sequences exchanges just one arm with the control, so the sign "
            "of each subject's contrast was re-drawn instead. That test is approximate, not exact."
        ),
    )


def _row_codes(table: np.ndarray) -> np.ndarray:
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _arrangements(options: np.ndarray) -> np.ndarray:
    """Every distinct ordering of a multiset."""
    values, counts = np.unique(options, return_counts=True)
    if len(values) == 1:
        return options[None]
    rest = _arrangements(options[options != values[0]])
    found = []
    for places in itertools.combinations(range(len(options)), len(options) - counts[0]):
        rows = np.full((len(rest), len(options)), values[0])
        rows[:, places] = rest
        found.append(rows)
    return np.concatenate(found)
