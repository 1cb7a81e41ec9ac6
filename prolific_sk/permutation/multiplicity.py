"""Adjusting p-values for the number of arms or channels, under any dependence."""

from collections.abc import Sequence
from functools import cache

import numpy as np


def bonferroni(p_values: Sequence[float | np.ndarray] | np.ndarray) -> np.ndarray:
    """The smallest p-value times their number, over the first axis. NaN where all are NaN."""
    return np.minimum(len(p_values) * np.fmin.reduce(np.asarray(p_values)), 1)


def holm(p_values: np.ndarray, most_true: Sequence[int] | None = None) -> np.ndarray:
    """Holm's (1979) adjustment, which holds under any dependence.

    ``most_true`` has, for each step, the largest number of hypotheses that can still be true.
    Logical relations between the hypotheses can make that smaller than the number that remain.
    """
    order = np.argsort(p_values, kind="stable")
    factors = np.arange(len(order), 0, -1) if most_true is None else np.array(most_true)
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * factors)
    return np.minimum(adjusted, 1)


def behind_gate(p_values: np.ndarray, gate: float, possible: set[int]) -> np.ndarray:
    """Adjust the p-values of pairs by closed testing, with Shaffer's (1986) shortcut.

    ``gate`` is the p-value of the overall test, which must reject before any pair can. ``possible``
    says how many of the hypotheses can be true at the same time.
    """
    count = len(p_values)
    most_true = [max(n for n in possible if n <= count - max(step, 1)) for step in range(count)]
    return np.maximum(holm(p_values, most_true), gate)


@cache
def equal_pairs(n_arms: int) -> set[int]:
    """The possible numbers of equal pairs, over all ways to split the arms into equal groups."""
    groups = range(1, n_arms + 1)
    return {n * (n - 1) // 2 + rest for n in groups for rest in equal_pairs(n_arms - n)} or {0}


def from_the_top(p_values: np.ndarray, gate: float, doses: np.ndarray) -> np.ndarray:
    """Test the doses in a fixed sequence, from the highest down, after the trend test ``gate``.

    Each dose is tested at the full level, but only if all higher doses were significant.
    """
    order = np.argsort(-doses, kind="stable")
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order])
    return np.maximum(adjusted, gate)
