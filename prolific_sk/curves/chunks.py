"""Passes over the curves in pieces that fit in cache, so a memmap is never loaded whole."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from prolific_sk.parallel import in_threads

_CHUNK_VALUES = 2**16
_LEAST_ROWS = 64


def row_chunks(values: np.ndarray) -> Iterator[slice]:
    step = max(_LEAST_ROWS, _CHUNK_VALUES // max(values.shape[1], 1))
    return (slice(start, start + step) for start in range(0, len(values), step))


@dataclass(frozen=True)
class Projection:
    """Inner products and weighted sums of squares of the curves less ``origin``."""

    coefficients: np.ndarray
    squares: np.ndarray
    origin: float


def project(
    values: np.ndarray, functions: np.ndarray, weights: np.ndarray, order: np.ndarray | None = None
) -> Projection:
    """One pass. ``functions`` and ``weights`` have a row per grid point; ``order`` sorts curves.

    Taking out a rough level first keeps sums of squares accurate for curves far from zero.
    """
    origin = float(np.mean(values[0 if order is None else order[0]], dtype=float))
    places = _places(len(values), order)
    coefficients = np.empty((len(values), functions.shape[1]))
    squares = np.empty((len(values), weights.shape[1]))

    def work(rows: slice) -> None:
        chunk = np.subtract(values[rows], origin, dtype=float)
        coefficients[places[rows]] = chunk @ functions
        squares[places[rows]] = np.square(chunk, out=chunk) @ weights

    in_threads(work, row_chunks(values))
    return Projection(coefficients, squares, origin)


def inner_products(
    values: np.ndarray, functions: np.ndarray, order: np.ndarray | None = None
) -> np.ndarray:
    """``values[order] @ functions``, without copying or converting all the values at once."""
    places = _places(len(values), order)
    products = np.empty((len(values), functions.shape[1]))

    def work(rows: slice) -> None:
        products[places[rows]] = values[rows] @ functions

    in_threads(work, row_chunks(values))
    return products


def _places(n_curves: int, order: np.ndarray | None) -> np.ndarray:
    return np.arange(n_curves) if order is None else np.argsort(order)
