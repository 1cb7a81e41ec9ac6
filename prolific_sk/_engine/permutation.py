"""From statistics over assignments to p-values, and adjusting those for their number."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy import special

from prolific_sk._engine.assignments import Shuffle
from prolific_sk._formatting import option
from prolific_sk._notes import AssumptionWarning, Note
from prolific_sk._parallel import in_threads

# The permutation engine: assignments go to any statistics, which are ranked and pooled.
#
# The observed assignment is the first, and is treated like every other. That makes a test exact.

# From a batch of encoded assignments to an array whose last axis runs over them.
Statistic: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Two statistics that differ by less than this are equal apart from rounding, and count as tied.
TIED = 1e-9
_TIED_IN_SINGLE_PRECISION = 1e-5
# The code of the note that a test cannot reject, whatever the data.
UNREACHABLE = "alpha-unreachable"
# Assignments are evaluated in batches that fit in the processor's cache. The size is not a power of
# two, because the rows of such arrays would compete for the same places in the cache.
_BATCH = 504
_FIRST_LOOK = 300
_DOUBT = 1e-4
_LEEWAY = 1.5
# Zellner's g / (1 + g), for effects whose prior SD is three standard errors.
_SHRINKAGE = 0.9
# Up to this exponent, sums of exponentials are finite in single precision.
_LARGEST_EXPONENT = 80


def unreachable_note(alpha: float, smallest: float, n_assignments: float | None) -> Note:
    """The warning that no p-value can reach ``alpha``.

    ``n_assignments`` is None if the cause is too few resamples, and not too small a design.
    """
    remedy = f"Raise {option('n_resamples', '--resamples')}."
    if n_assignments is not None:
        remedy = f"There are only {n_assignments} possible assignments: more subjects are needed."
    text = f"No p-value can reach {alpha:g}; the smallest possible is {min(smallest, 1):.3g}."
    return Note(UNREACHABLE, f"{text} {remedy}", AssumptionWarning)


def ties_note(alpha: float, smallest: float) -> Note:
    """The same warning, when the design has enough assignments but too many values are tied."""
    text = (
        f"So many values are tied that no assignment could have given a p-value below "
        f"{smallest:.3g}. The trial thus has no power at the level {alpha:g}."
    )
    return Note(UNREACHABLE, text, AssumptionWarning)


def redraw(
    statistics: Sequence[Statistic],
    shuffle: Shuffle,
    assignments: np.ndarray,
    progress: str | None = None,
) -> list[np.ndarray]:
    """Evaluate each statistic for the assignments. ``progress`` labels a bar."""

    def evaluate(start: int) -> list[np.ndarray]:
        batch = shuffle.encode(assignments[start : start + _BATCH])
        return [statistic(batch) for statistic in statistics]

    batches = in_threads(evaluate, range(0, len(assignments), _BATCH), progress)
    return [np.concatenate(parts, axis=-1) for parts in zip(*batches)]


def settle(
    statistics: Sequence[Statistic],
    shuffle: Shuffle,
    assignments: np.ndarray,
    p_value: Callable[[list[np.ndarray]], float],
    alpha: float,
) -> bool:
    """Whether ``p_value`` is at most ``alpha``. It stops early once the answer is clear.

    After each doubling of the assignments, we count those that are as extreme as the observed one.
    We reject if so low a count has a chance under 1 in 10,000 for a true p-value of alpha / 1.5. We
    accept if so high a count is as unlikely for a true p-value of 1.5 alpha. The factor 1.5 is a
    safety margin, because ranks among few assignments are coarse.
    """
    # A complete list of assignments is sorted, so its first part is not a random sample.
    count = len(assignments) if shuffle.n_assignments <= len(assignments) else _FIRST_LOOK
    values = redraw(statistics, shuffle, assignments[:count])
    while count < len(assignments):
        as_large = round(p_value(values) * count) - 1
        if special.bdtr(as_large, count - 1, alpha / _LEEWAY) < _DOUBT:
            return True
        if special.bdtrc(as_large - 1, count - 1, min(alpha * _LEEWAY, 1)) < _DOUBT:
            return False
        more = redraw(statistics, shuffle, assignments[count : 2 * count])
        values, count = [np.concatenate(parts, axis=-1) for parts in zip(values, more)], 2 * count
    return bool(p_value(values) <= alpha)


def among_the_top(
    statistic: Statistic, shuffle: Shuffle, assignments: np.ndarray, count: int
) -> bool:
    """Whether at most ``count`` assignments have a statistic as large as the observed one's.

    The observed assignment is counted too.
    """
    parts = []
    for batch in np.split(assignments, [_FIRST_LOOK] if len(assignments) > _FIRST_LOOK else []):
        parts.append(redraw([statistic], shuffle, batch)[0])
        if np.count_nonzero(np.concatenate(parts) >= _floor(parts[0][:1])) > count:
            return False
    return True


def share_as_large(values: np.ndarray) -> np.ndarray:
    """Along the last axis, the share of all values, itself included, that are at least as large.

    That is each assignment's p-value. A row that is all NaN stays so.
    """
    rows = values.reshape(-1, values.shape[-1])
    return np.reshape(in_threads(_rank, rows), values.shape)


def _rank(values: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    ascending = values[order]
    if np.isnan(ascending[0]):
        return values
    if not np.isfinite(ascending[0] + ascending[-1]):
        raise FloatingPointError(
            "A test statistic is not finite. Please report this with the data."
        )
    floors, smaller = _floor(ascending), np.arange(len(values))
    tied = 1 + np.flatnonzero(ascending[:-1] >= floors[1:])
    smaller[tied] = np.searchsorted(ascending, floors[tied])
    shares = np.empty(len(values))
    shares[order] = (len(values) - smaller) / len(values)
    return shares


def _floor(values: np.ndarray) -> np.ndarray:
    """The least value that is tied with each."""
    tied = _TIED_IN_SINGLE_PRECISION if values.dtype == np.float32 else TIED
    return values - tied * (1 + np.abs(values))


def pool(p_values: np.ndarray, weights: Sequence[float]) -> np.ndarray:
    """The weighted sum of 1/p for each assignment, from shape (n_tests, n_assignments)."""
    return np.asarray(weights) @ (1 / p_values)


def log_bayes_factors(r_squared: np.ndarray, df: int) -> np.ndarray:
    """The evidence for terms that have this partial R², under Zellner's g-prior.

    It is -df / 2 * log(1 - R² g / (1 + g)), up to a constant that is the same for all assignments
    (Liang et al., 2008, JASA 103, 410). ``df`` is that of the residuals without the terms.
    """
    return -df / 2 * np.log1p(-_SHRINKAGE * r_squared)


def log_mean_exp(log_factors: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """log Σ prior * exp(row), for each row. It overwrites the non-negative ``log_factors``."""
    peak = np.zeros(1, log_factors.dtype)
    if log_factors.max() > _LARGEST_EXPONENT:
        peak = log_factors.max(axis=1)
        log_factors -= peak[:, None]
    return peak + np.log(np.exp(log_factors, out=log_factors) @ prior)


def step_down(p_values: np.ndarray) -> np.ndarray:
    """Adjusted p-values of the observed assignment, from shape (n_tests, n_assignments).

    This is the step-down minimum-p method of Westfall and Young (1993, Algorithm 2.8).
    """
    order = np.argsort(p_values[:, 0], kind="stable")
    minima = np.minimum.accumulate(p_values[order[::-1]])[::-1]
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.mean(minima <= p_values[order, :1], axis=1))
    return adjusted


# Adjusting p-values for the number of arms or channels, under any dependence.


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
