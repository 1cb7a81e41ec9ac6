"""Adjusting p-values for the number of arms or channels, under any dependence."""

from collections.abc import Sequence
from functools import cache

import numpy as np


def bonferroni(p_values: Sequence[float | np.ndarray] | np.ndarray) -> np.ndarray:
    """The smallest p-value times their number, over the first axis. NaN where all are NaN."""
    return np.minimum(len(p_values) * np.fmin.reduce(np.asarray(p_values)), 1)


def holm(p_values: np.ndarray, most_true: Sequence[int] | None = None) -> np.ndarray:
    """Holm's (1979) adjustment, which holds under any dependence.

    ``most_true`` is how many hypotheses can still be true at each step, if logic limits that.
    """
    order = np.argsort(p_values, kind="stable")
    factors = np.arange(len(order), 0, -1) if most_true is None else np.array(most_true)
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * factors)
    return np.minimum(adjusted, 1)


def behind_gate(p_values: np.ndarray, gate: float, possible: set[int]) -> np.ndarray:
    """Closed testing once "no arm differs" is rejected, by Shaffer's (1986) shortcut.

    ``possible`` has the numbers of the hypotheses that can be true together.
    """
    count = len(p_values)
    most_true = [max(n for n in possible if n <= count - max(step, 1)) for step in range(count)]
    return np.maximum(holm(p_values, most_true), gate)


@cache
def equal_pairs(n_arms: int) -> set[int]:
    """How many pairs can be equal at once, over the ways to split the arms into equal groups."""
    groups = range(1, n_arms + 1)
    return {n * (n - 1) // 2 + rest for n in groups for rest in equal_pairs(n_arms - n)} or {0}


def from_the_top(p_values: np.ndarray, gate: float, doses: np.ndarray) -> np.ndarray:
    """A fixed sequence: each dose is tested at the full level if all higher ones differed."""
    order = np.argsort(-doses, kind="stable")
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order])
    return np.maximum(adjusted, gate)
