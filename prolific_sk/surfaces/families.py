"""Counts and 0/1 curves: their links, and their sums over bins of neighbouring columns."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from prolific_sk.data.checked import Observations
from prolific_sk.data.chunks import row_chunks

# Quarter hours of a day of minutes: five to a spline, so the surfaces hardly feel the bins.
_LEAST_BINS = 96
_BINS_PER_SPLINE = 4


class Poisson:
    """The log link."""

    name = "poisson"
    highest = np.inf

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(predictor, 200))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def cumulant(self, predictor: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean


class Binomial:
    """The logit link."""

    name = "binomial"
    highest = 1.0

    def link(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-np.clip(predictor, -200, 30)))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def cumulant(self, predictor: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.maximum(predictor, -np.log1p(-mean))


Family = Poisson | Binomial
FAMILIES: dict[str, Family] = {"poisson": Poisson(), "binomial": Binomial()}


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


def check_range(family: Family, data: Observations) -> None:
    """Raise if a value is impossible in the family."""
    values, grid = data.values, data.grid
    lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if lowest >= 0 and highest <= family.highest:
        return
    row, column = np.argwhere((values < 0) | (values > family.highest))[0]
    remedy = (
        "Set a missing-value code to NaN."
        if values[row, column] < 0
        else "For time spent active, pass (counts > 0), with NaN kept where nothing was measured."
    )
    allowed = "counts, which cannot be negative" if family.highest > 1 else "values from 0 to 1"
    subject = data.trial.subjects[data.trial.unsort(data.trial.subject)[row]]
    raise ValueError(
        f"The {family.name} family needs {allowed}, but row {np.flatnonzero(data.used)[row]} "
        f"(subject {subject}) has {values[row, column]:g} at "
        f"{grid.label(grid.positions[column])}. {remedy}"
    )
