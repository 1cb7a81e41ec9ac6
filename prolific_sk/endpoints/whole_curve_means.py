"""The mean of the whole curve in each subject's period, allowing for where its gaps are."""

import numpy as np

from prolific_sk.crossover.periods import period_means, period_sums
from prolific_sk.data.checked import Observations
from prolific_sk.data.grid import Grid
from prolific_sk.endpoints.sampling_times import (
    has_equal_epochs,
    has_own_times,
    interpolate_gaps,
    trapezoid_weights,
)

_MOST_STEPS = 500
_TOLERANCE = 1e-10


def mean_by_period(data: Observations) -> np.ndarray:
    """Subjects by periods. A gap counts as the mean curve there, plus the period's own level."""
    means = period_means(data.trial, data.values)
    present, measured = ~np.isnan(means).all(axis=2), ~np.isnan(means).all(axis=(0, 1))
    curves, positions = means[present][:, measured], data.grid.positions[measured]
    weights = _weights(data.grid, positions)
    # Periods that share no column would tell nothing of each other's level.
    if has_own_times(data.grid, means[present]):
        curves = interpolate_gaps(positions, curves)
    result = np.full(present.shape, np.nan)
    result[present] = _additive_means(curves, weights)
    return result


def _weights(grid: Grid, measured: np.ndarray) -> np.ndarray:
    """The share of the time that each ``measured`` position stands for."""
    if has_equal_epochs(grid):
        return np.full(len(measured), 1 / len(measured))
    return trapezoid_weights(measured)


def _additive_means(curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares for ``curves[i, j] = level[i] + shape[j]``, by alternating."""
    seen = ~np.isnan(curves)
    if seen.all():
        return curves @ weights
    origin = np.nanmean(curves)
    values, seen = np.where(seen, curves - origin, 0.0), seen.astype(float)
    row_sums, row_weights = values @ weights, seen @ weights
    column_sums, column_counts = values.sum(axis=0), seen.sum(axis=0)
    levels, tolerance = np.zeros(len(curves)), _TOLERANCE * np.abs(values).max()
    for _ in range(_MOST_STEPS):
        shape = (column_sums - levels @ seen) / column_counts
        previous, levels = levels, (row_sums - seen @ (weights * shape)) / row_weights
        if np.abs(levels - previous).max() <= tolerance:
            break
    return origin + levels + weights @ shape


def rate_by_period(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """For counts: the time-weighted mean and the exposure, each as subjects by periods.

    The exposure is in whole curves. A gap takes from it the share of a curve's counts that is
    usual there, so a missing night costs less than a missing afternoon. This is the Poisson fit of
    ``sums[i, j] = counts[i, j] * rates[i] * shape[j]``, by iterative proportional fitting.
    """
    sums, counts = period_sums(data.trial, data.values)
    measured = counts.any(axis=(0, 1))
    own_times = has_own_times(data.grid, np.where(counts > 0, sums, np.nan)[counts.any(axis=2)])
    sums, counts, shape = sums[:, :, measured], counts[:, :, measured], np.ones(measured.sum())
    # With their own times, subjects share no columns whose spacing could weight them.
    if not own_times:
        weights = len(shape) * _weights(data.grid, data.grid.positions[measured])
        sums, counts = sums * weights, counts * weights
    totals, column_sums = sums.sum(axis=2), sums.sum(axis=(0, 1))
    for _ in range(_MOST_STEPS):
        exposure = counts @ shape / shape.sum()
        rates = np.divide(totals, exposure, out=np.zeros_like(totals), where=exposure > 0)
        if own_times or not totals.any():
            break
        expected = np.tensordot(rates, counts, axes=2)
        previous, shape = shape, column_sums / np.where(expected > 0, expected, 1)
        if np.abs(shape - previous).max() <= _TOLERANCE:
            break
    return np.where(exposure > 0, rates / len(shape), np.nan), exposure
