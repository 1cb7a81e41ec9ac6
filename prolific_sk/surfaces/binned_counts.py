"""Counts and 0/1 curves, summed over bins of neighbouring columns."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.crossover.families import Family
from prolific_sk.data.chunks import row_chunks

# For a day of minutes, 96 bins are quarter hours. That is about five bins for each spline, so
# binning hardly changes the surfaces.
_LEAST_BINS = 96
_BINS_PER_SPLINE = 4


@dataclass(frozen=True)
class Counts:
    """Curves by bins: the ``sums`` of the measured values, and their number, the ``exposure``.

    ``columns`` are the grid's columns that anyone measured, and ``starts`` each bin's first.
    """

    family: Family
    sums: np.ndarray
    exposure: np.ndarray
    columns: np.ndarray
    starts: np.ndarray

    def bin_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum something that has a last axis over the whole grid."""
        return np.add.reduceat(values[..., self.columns], self.starts, axis=-1, dtype=float)

    def bin_means(self, values: np.ndarray) -> np.ndarray:
        return self.bin_sums(values) / np.diff(self.starts, append=len(self.columns))


def bin_starts(columns: np.ndarray, n_splines: int) -> np.ndarray:
    """Each bin's first place among the ``columns`` that anyone measured."""
    size = -(-len(columns) // max(_LEAST_BINS, _BINS_PER_SPLINE * n_splines))
    # No bin reaches across a stretch that nobody measured.
    runs = np.split(np.arange(len(columns)), np.flatnonzero(np.diff(columns) > size) + 1)
    return np.concatenate([run[::size] for run in runs])


def sum_bins(
    values: np.ndarray, order: np.ndarray, columns: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Curves by bins, sorted by ``order``: the sums of the measured values, and their number."""
    sums, exposure = np.empty((2, len(values), len(starts)))
    for rows in row_chunks(values):
        chunk = values[rows] if len(columns) == values.shape[1] else values[rows][:, columns]
        missing = np.isnan(chunk)
        exposure[rows] = np.diff(starts, append=len(columns))
        if missing.any():
            exposure[rows] -= np.add.reduceat(missing, starts, axis=1, dtype=float)
            chunk = np.where(missing, 0, chunk)
        sums[rows] = np.add.reduceat(chunk, starts, axis=1, dtype=float)
    return sums[order], exposure[order]


def sum_counts(
    family: Family, values: np.ndarray, order: np.ndarray, columns: np.ndarray, n_splines: int
) -> Counts:
    starts = bin_starts(columns, n_splines)
    return Counts(family, *sum_bins(values, order, columns, starts), columns, starts)
