"""Planned sequences, written as letters, and dealing subjects out to them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import as_arms
from prolific_sk.formatting import listing, option

PAPER_SEQUENCES = ("A-B-", "B-A-")


@dataclass(frozen=True)
class PlannedSequences:
    """A sequences-by-periods table of arm codes, and the arms with the control first."""

    arm: np.ndarray
    arms: list[Hashable]

    @property
    def n_periods(self) -> int:
        return self.arm.shape[1]

    @property
    def carryover_arm(self) -> np.ndarray:
        """The arm of the period before."""
        return np.pad(self.arm, ((0, 0), (1, 0)))[:, :-1]

    def allocate(
        self, n_subjects: int, ratios: Sequence[float] | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Each subject's sequence, at random, in groups as near to ``ratios`` as can be."""
        n_sequences = len(self.arm)
        shares = np.ones(n_sequences) if ratios is None else np.asarray(ratios, dtype=float)
        if shares.shape != (n_sequences,) or not (shares > 0).all():
            raise ValueError(f"allocation needs {n_sequences} positive numbers, one per sequence.")
        if n_subjects < n_sequences:
            raise ValueError(f"{n_sequences} sequences need at least {n_sequences} subjects.")
        target = n_subjects * shares / shares.sum()
        counts = np.ones(n_sequences, dtype=int)
        for _ in range(n_subjects - n_sequences):
            counts[np.argmax(target - counts)] += 1
        return rng.permutation(np.repeat(np.arange(n_sequences), counts))

    def columns(
        self, sequence: np.ndarray, period: np.ndarray
    ) -> dict[str, np.ndarray | pd.Categorical]:
        """The design's ``treatment`` and ``carryover`` for curves with these codes."""
        arm = self.arm[sequence, period]
        return {
            "treatment": arm if len(self.arms) == 2 else as_arms(arm, self.arms),
            "carryover": (self.carryover_arm[sequence, period] > 0).astype(int),
        }

    def periods_completed(
        self, n_subjects: int, dropout: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Periods per subject, when a share ``dropout`` leaves after a random period."""
        leaves = rng.random(n_subjects) < dropout
        last = rng.integers(1, max(2, self.n_periods), n_subjects)
        return np.where(leaves, last, self.n_periods)


def parse_sequences(
    sequences: Sequence[Sequence[Hashable]], control: Hashable = "B"
) -> PlannedSequences:
    """Read sequences such as ``["A-B-", "B-A-"]``; ``-`` and 0 are untreated, like the control."""
    rows = [] if isinstance(sequences, str) else [list(sequence) for sequence in sequences]
    if len({len(row) for row in rows}) != 1:
        raise ValueError(
            f"{option('sequences', '--sequences')} must be a list of equally long sequences, "
            f"such as {option(str(['AB', 'BA']), 'AB BA')}, not {sequences!r}."
        )
    labels = sorted({label for row in rows for label in row}, key=str)
    active = [label for label in labels if label not in (control, "-", 0)]
    if not active or len(active) == len(labels):
        raise ValueError(
            f"The sequences need an active arm and the control {control!r}, but they hold "
            f"{listing(labels)}. {option('Set control=...', 'Write the control as B.')}"
        )
    arm = [[1 + active.index(label) if label in active else 0 for label in row] for row in rows]
    return PlannedSequences(np.array(arm), [control, *active])
