"""Curves that were sampled at uneven times, or each at times of its own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.grid import Grid

# Fewer readings than this in a row are single samples, and not a stretch of a device's record.
_LEAST_RUN = 10


def has_equal_epochs(grid: Grid) -> bool:
    """Whether the grid is even, but for a stretch cut out of a long one, such as the night."""
    return grid.even or _is_fixed_rate(grid.positions, slack=1e-3, irregular=0.01, sampled=0.01)


def time_weights(grid: Grid) -> np.ndarray:
    """The share of the measured time that each column stands for."""
    if has_equal_epochs(grid):
        return np.full(len(grid), 1 / len(grid))
    return trapezoid_weights(grid.positions)


def _is_fixed_rate(positions: np.ndarray, slack: float, irregular: float, sampled: float) -> bool:
    """Whether these are a device's readings, so that a longer step is a gap in its record.

    At most the share ``irregular`` of the steps may differ from the usual one by more than
    ``slack``. A long step to a single sample is no gap, but time that the sample stands for. Such
    steps may take at most the share ``sampled`` of the time.
    """
    steps = np.diff(positions)
    unusual = np.flatnonzero(~np.isclose(steps, np.median(steps), rtol=slack, atol=0))
    is_short = np.diff(unusual, prepend=-1, append=len(steps)) < _LEAST_RUN
    to_samples = unusual[is_short[:-1] | is_short[1:]]
    few = len(unusual) <= irregular * len(steps) * (1 + 1e-9)
    return bool(few and steps[to_samples].sum() <= sampled * steps.sum())


def has_own_times(grid: Grid, values: np.ndarray) -> bool:
    """Whether the columns are a union of actual times, and not a schedule with some gaps.

    The sign is two neighbouring columns that no curve has both of, such as 12.0 and 12.05. With
    equal epochs most neighbours must be so, as with readings every five minutes on a grid of
    minutes.
    """
    measured = ~np.isnan(np.fmax.reduce(values, axis=0))
    together = np.zeros(max(measured.sum() - 1, 0), bool)
    for rows in row_chunks(values):
        seen = ~np.isnan(values[rows])[:, measured]
        together |= np.any(seen[:, 1:] & seen[:, :-1], axis=0)
    if together.all():
        return False
    return bool(together.mean() < 0.5) or not has_equal_epochs(grid)


def trapezoid_weights(positions: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, and give the area by trapezoids divided by its duration."""
    if len(positions) == 1:
        return np.ones(1)
    steps = np.diff(positions, prepend=positions[0], append=positions[-1])
    return (steps[:-1] + steps[1:]) / (2 * np.ptp(positions))


def own_time_weights(positions: np.ndarray) -> np.ndarray:
    """The share of one curve's measured time that each of its samples stands for.

    Where nine steps in ten are about equal, a device is sampling at a fixed rate and the longer
    steps are gaps. Each sample then counts alike.
    """
    if len(positions) == 1 or _is_fixed_rate(positions, slack=0.25, irregular=0.1, sampled=0.25):
        return np.full(len(positions), 1 / len(positions))
    return trapezoid_weights(positions)


def with_changes_of_rate(weights: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Where a device's rate changes within a curve, weight each reading by its interval.

    ``weights`` is 0 where a curve has no reading. The other curves keep theirs.
    """
    rows, columns, rates, steps = _slower_readings(weights > 0, positions)
    by_curve = pd.Series(rates).groupby(rows)
    changed = (by_curve.transform("max") > 1.5 * by_curve.transform("min")).to_numpy()
    weights = weights.astype(float)
    weights[rows[changed], columns[changed]] = np.fmin(rates, steps)[changed]
    return weights


def with_held_readings(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Let each reading of a slower device stand for all the columns of its interval."""
    rows, columns, rates, steps = _slower_readings(~np.isnan(values), positions)
    until = np.where(steps < 1.25 * rates, steps, np.nan_to_num(rates)) * (1 - 1e-6)
    counts = np.maximum(np.searchsorted(positions, positions[columns] + until) - columns, 1)
    rows, columns = np.repeat(rows, counts), np.repeat(columns, counts)
    later = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    held = values.astype(float)
    held[rows, columns + later] = values[rows, columns]
    return held


def _slower_readings(seen: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """The readings of the curves that are, at least in part, slower than the grid.

    Each has its row, its column, the interval of its steady stretch, and the step to the next.
    """
    alone = seen[:, 1:-1] & ~seen[:, :-2] & ~seen[:, 2:]
    slower = np.flatnonzero(alone.sum(axis=1) >= _LEAST_RUN - 2)
    rows, columns = np.nonzero(seen[slower])
    steps = np.diff(positions[columns], append=np.nan)
    steps[np.diff(rows, append=-1) != 0] = np.nan
    run = np.cumsum(~np.isclose(steps, np.roll(steps, 1), rtol=0.25, atol=0)) - 1
    lengths = np.bincount(run)
    steady = np.where(lengths >= _LEAST_RUN, np.bincount(run, steps) / lengths, np.nan)
    rates = pd.Series(steady[run]).groupby(rows).ffill().groupby(rows).bfill()
    return slower[rows], columns, rates.to_numpy(), steps


def interpolate_gaps(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Join each curve's samples by straight lines. Before the first and after the last is NaN."""
    seen, columns = ~np.isnan(values), np.arange(len(positions))
    before = np.maximum.accumulate(np.where(seen, columns, 0), axis=1)
    after = np.minimum.accumulate(np.where(seen, columns, columns[-1])[:, ::-1], axis=1)[:, ::-1]
    left, right = (np.take_along_axis(values, side, axis=1) for side in (before, after))
    width = positions[after] - positions[before]
    return left + (right - left) * (positions - positions[before]) / np.where(width > 0, width, 1)


def with_column(grid: Grid, values: np.ndarray, position: float) -> tuple[Grid, np.ndarray, int]:
    """A copy of the curves that has a column at ``position``, and the number of that column."""
    positions, slack = grid.positions, 1e-9 * np.abs(grid.positions).max()
    column = int(np.searchsorted(positions, position - slack))
    if column < len(positions) and positions[column] <= position + slack:
        return grid, values.astype(float), column
    grid = replace(grid, positions=np.insert(positions, column, position))
    return grid, np.insert(values.astype(float), column, np.nan, axis=1), column


def interpolate_at(
    grid: Grid, values: np.ndarray, position: float
) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Give a value at ``position`` to each curve that has samples on both sides, but none there.

    Returns the grid, the values, and which curves got one.
    """
    grid, values, column = with_column(grid, values, position)
    lacking = np.isnan(values[:, column])
    for rows in row_chunks(values):
        values[rows, column] = interpolate_gaps(grid.positions, values[rows])[:, column]
    return grid, values, lacking & ~np.isnan(values[:, column])
