"""Passes over the curves in pieces that fit in cache, so a memmap is never loaded whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from prolific_sk.parallel import in_threads

_CHUNK_VALUES = 2**18
_LEAST_ROWS = 64
_STRETCH = 128
_MOST_STRETCHES = 6


def row_chunks(values: np.ndarray) -> Iterator[slice]:
    step = max(_LEAST_ROWS, _CHUNK_VALUES // max(values.shape[1], 1))
    return (slice(start, start + step) for start in range(0, len(values), step))


def each_value(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """``function(values)``. For counts, it is worked out once for each number that they reach."""
    if (
        values.dtype.kind in "iu"
        and values.min() >= 0
        and (most := int(values.max())) < values.size
    ):
        return function(np.arange(most + 1)).take(values)
    return function(values)


@dataclass(frozen=True)
class Projection:
    """Inner products and weighted sums of squares of the curves minus ``origin``."""

    coefficients: np.ndarray
    squares: np.ndarray
    origin: float


def project(
    values: np.ndarray, functions: np.ndarray, weights: np.ndarray, order: np.ndarray | None = None
) -> Projection:
    """Project the curves on ``functions``, and sum their weighted squares, in one pass.

    ``functions`` and ``weights`` have a row for each grid point, and ``order`` sorts the curves.
    The mean of the first curve is subtracted from all values beforehand. That keeps the sums of
    squares accurate for curves that lie far from zero.
    """
    origin = float(np.mean(values[0 if order is None else order[0]], dtype=float))
    places = _places(len(values), order)
    coefficients, times = np.empty((len(values), functions.shape[1])), _multiplier(functions)
    squares = np.empty((len(values), weights.shape[1]))

    def work(rows: slice) -> None:
        chunk = np.subtract(values[rows], origin, dtype=float)
        coefficients[places[rows]] = times(chunk)
        squares[places[rows]] = np.square(chunk, out=chunk) @ weights

    in_threads(work, row_chunks(values))
    return Projection(coefficients, squares, origin)


def inner_products(
    values: np.ndarray, functions: np.ndarray, order: np.ndarray | None = None
) -> np.ndarray:
    """``values[order] @ functions``, without copying or converting all the values at once."""
    places = _places(len(values), order)
    products, times = np.empty((len(values), functions.shape[1])), _multiplier(functions)

    def work(rows: slice) -> None:
        products[places[rows]] = times(values[rows])

    in_threads(work, row_chunks(values))
    return products


def _multiplier(functions: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that multiplies curves by ``functions``.

    B-splines and windows are zero on most of a long grid. The grid is then cut into stretches, and
    each stretch is multiplied only by the functions that are not zero on it.
    """
    count = min(len(functions) // _STRETCH, _MOST_STRETCHES)
    if count < 2 or np.count_nonzero(functions) > functions.size / 2:
        return lambda chunk: chunk @ functions
    edges = np.arange(count + 1) * len(functions) // count
    stretches = [slice(start, stop) for start, stop in zip(edges, edges[1:])]
    present = [np.flatnonzero(functions[stretch].any(axis=0)) for stretch in stretches]
    blocks = [functions[stretch, columns] for stretch, columns in zip(stretches, present)]
    collect = np.eye(functions.shape[1])[np.concatenate(present)]
    return lambda chunk: np.hstack([chunk[:, s] @ b for s, b in zip(stretches, blocks)]) @ collect


def _places(n_curves: int, order: np.ndarray | None) -> np.ndarray:
    return np.arange(n_curves) if order is None else np.argsort(order)
