"""Curves that were sampled at uneven times, or each at times of its own."""

import numpy as np

from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.grid import Grid


def has_own_times(grid: Grid, values: np.ndarray) -> bool:
    """Whether the columns are a union of actual times, and not a schedule with some gaps.

    On a schedule, most curves have each time. An even grid is taken for equal epochs, whose gaps
    are not to be bridged, unless it is mostly empty.
    """
    counts = np.sum([np.sum(~np.isnan(values[rows]), axis=0) for rows in row_chunks(values)], 0)
    rare = counts[counts > 0] <= len(values) / 2
    return bool(rare.mean() > 0.5 if grid.even else rare.any())


def trapezoid_weights(positions: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, and give the area by trapezoids divided by its duration."""
    if len(positions) == 1:
        return np.ones(1)
    steps = np.diff(positions, prepend=positions[0], append=positions[-1])
    return (steps[:-1] + steps[1:]) / (2 * np.ptp(positions))


def interpolate_gaps(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Join each curve's samples by straight lines. Before the first and after the last is NaN."""
    seen, columns = ~np.isnan(values), np.arange(len(positions))
    before = np.maximum.accumulate(np.where(seen, columns, 0), axis=1)
    after = np.minimum.accumulate(np.where(seen, columns, columns[-1])[:, ::-1], axis=1)[:, ::-1]
    left, right = (np.take_along_axis(values, side, axis=1) for side in (before, after))
    width = positions[after] - positions[before]
    return left + (right - left) * (positions - positions[before]) / np.where(width > 0, width, 1)
