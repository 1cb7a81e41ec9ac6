"""The competitor's bootstrap refits its model thousands of times, side by side.

A stack has one row for each entry of the upper triangle, read row by row, and one column per
matrix. The response is the last variable, so the last row ends up as the residual sum of
squares. numpy's batched solvers spend far longer on each tiny matrix than this does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from prolific_sk.surfaces.equations import triangle_places

# Variance ratios, for components scaled so that the first has a sum of squares near 1.
_RATIOS = np.concatenate([[0], np.geomspace(0.1, 1e5, 23)])
_FLOOR = 1e-9
_LEAST_RSS = 1e-10


def size_of(stack: np.ndarray) -> int:
    return (math.isqrt(8 * len(stack) + 1) - 1) // 2


@cache
def triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(size)
    return rows, columns


def select(stack: np.ndarray, variables: Sequence[int]) -> np.ndarray:
    """A new stack of these variables, in this order."""
    chosen = np.asarray(variables)
    rows, columns = triangle(len(chosen))
    return stack[triangle_places(size_of(stack))[chosen[rows], chosen[columns]]]


def _subtract_outer(rest: np.ndarray, row: np.ndarray, weight: np.ndarray) -> None:
    scaled, start = row * weight, 0
    for index in range(len(row)):
        stop = start + len(row) - index
        rest[start:stop] -= scaled[index] * row[index:]
        start = stop


def absorb_fixed(stack: np.ndarray, count: int, floor: float) -> np.ndarray:
    """Regress out the first variables, in place; skip any whose variance is below ``floor``.

    Each step is the sweep M - m m' / d, for the variable's row m and diagonal entry d.
    """
    for _ in range(count):
        size = size_of(stack)
        weight = (stack[0] > floor) / np.maximum(stack[0], floor)
        _subtract_outer(stack[size:], stack[1:size], weight)
        stack = stack[size:]
    return stack


def absorb_random(stack: np.ndarray, count: int, ratio: np.ndarray | float) -> np.ndarray:
    """Take out the first variables as random effects with this variance ratio, in place.

    Each step is M - m m' / (d + 1 / ratio), by the Sherman-Morrison formula.
    """
    for _ in range(count):
        size = size_of(stack)
        _subtract_outer(stack[size:], stack[1:size], ratio / (1 + ratio * stack[0]))
        stack = stack[size:]
    return stack


@dataclass(frozen=True)
class Profile:
    """What REML needs for one random term, as two polynomials in its variance ratio.

    ``determinant`` has the coefficients of det(I + ratio * M). ``weighted_rss`` has those of this
    determinant times the residual sum of squares.
    """

    determinant: np.ndarray
    weighted_rss: np.ndarray

    def best_ratio(self, ratios: np.ndarray, df: int) -> np.ndarray:
        """The one of ``ratios`` that minimises REML's df * log(rss) + log(determinant)."""
        powers = ratios ** np.arange(len(self.determinant))[:, None]
        deviance = np.log(self.weighted_rss.T @ powers)
        deviance -= (1 - 1 / df) * np.log(self.determinant.T @ powers)
        return ratios[deviance.argmin(axis=1)]


def profile(stack: np.ndarray, floor: float, least_rss: float) -> Profile:
    """The ``Profile`` when all variables before the response form one random term.

    det(I + ratio * M) is a sum over all subsets of the variables. A subset of size k adds its
    principal minor times ratio^k. If each of these terms is multiplied by the residual sum of
    squares after a regression on that subset, the sum is ``weighted_rss``. All terms are positive,
    so no accuracy is lost by cancellation.
    """
    states, minors, orders = stack[:, None], np.ones((1, stack.shape[1])), np.zeros(1, dtype=int)
    for size in range(size_of(stack), 1, -1):
        pivot, row, count = states[0], states[1:size], len(orders)
        usable = pivot > floor
        states = np.concatenate([states[size:], states[size:]], axis=1)
        _subtract_outer(states[:, count:], row, usable / np.maximum(pivot, floor))
        minors = np.concatenate([minors, minors * pivot * usable])
        orders = np.concatenate([orders, orders + 1])
    collect = (orders == np.arange(orders.max() + 1)[:, None]).astype(float)
    return Profile(collect @ minors, collect @ (minors * np.maximum(states[0], least_rss)))


def stage_ratios(stack: np.ndarray, n_fixed: int, width: int, df: int) -> list[np.ndarray]:
    """REML's ratios, by one sweep over a grid: of treatment alone, then of it and of carryover.

    The variables are the treatment's ``width`` columns, the carryover's if there is any, and
    the response, all with the mean taken out. Each term has ``n_fixed`` fixed columns first.
    """
    size, n_random = size_of(stack), width - n_fixed
    treatment, carryover, response = list(range(width)), list(range(width, size - 1)), [size - 1]

    def best_ratio(part: np.ndarray, n_terms: int) -> np.ndarray:
        left = max(df - n_terms * n_fixed, 1)
        return profile(part, _FLOOR, _LEAST_RSS * df).best_ratio(_RATIOS, left)

    alone = best_ratio(absorb_fixed(select(stack, treatment + response), n_fixed, _FLOOR), 1)
    if not carryover:
        return [alone]
    order = treatment[:n_fixed] + carryover[:n_fixed] + treatment[n_fixed:] + carryover[n_fixed:]
    both = absorb_fixed(select(stack, order + response), 2 * n_fixed, _FLOOR)
    exchanged = select(both, [*range(n_random, 2 * n_random), *range(n_random), -1])
    of_carryover = best_ratio(absorb_random(both, n_random, alone), 2)
    return [alone, best_ratio(absorb_random(exchanged, n_random, of_carryover), 2), of_carryover]


def term_scales(squares: np.ndarray, n_fixed: int) -> np.ndarray:
    """Divisors for a term's columns, from their sums of squares.

    They bring the columns to a size for which the grid ``_RATIOS`` covers the useful range.
    """
    scales = np.sqrt(squares / 4)  # a term applies to about a quarter of the curves
    scales[n_fixed:] = scales[n_fixed : n_fixed + 1]
    return scales
