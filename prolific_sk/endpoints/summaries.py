"""The named summaries of a curve. To add one, write its function and enter it in the table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from prolific_sk.data.checked import Observations
from prolific_sk.data.grid import Grid
from prolific_sk.endpoints.sampling_times import (
    has_equal_epochs,
    has_own_times,
    own_time_weights,
    time_weights,
    with_changes_of_rate,
)

SummaryFunction: TypeAlias = Callable[[np.ndarray, np.ndarray], float]


@dataclass(frozen=True)
class Readings:
    """Curves in the window, with NaN where nothing was measured.

    ``own_times`` says that each curve was sampled at times of its own. ``between`` has the lowest
    and the highest value that a share counts. Curves that are ``above_baseline`` have had it
    subtracted.
    """

    grid: Grid
    values: np.ndarray
    own_times: bool
    between: tuple[float, float] = (-np.inf, np.inf)
    above_baseline: bool = False

    @classmethod
    def of(cls, data: Observations) -> "Readings":
        return cls(data.grid, data.values, data.has_gaps and has_own_times(data.grid, data.values))

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)


@dataclass(frozen=True)
class Summary:
    """``compute`` gives a number or NaN for each curve.

    ``keeps_unit`` says that the number has the outcome's own unit. An area needs two readings, and
    depends on how far apart they are. Lost samples are allowed for only if it ``needs_same_times``.
    """

    name: str
    compute: Callable[[Readings], np.ndarray]
    keeps_unit: bool = False
    is_area: bool = False
    needs_range: bool = False
    is_mean: bool = False
    needs_same_times: bool = True

    @property
    def is_integral(self) -> bool:
        """Whether it is that of a line through the readings."""
        return self.is_area or self.is_mean


def _mean(curves: Readings) -> np.ndarray:
    """Weighted by time: equal epochs count alike, and otherwise it is the area over its span."""
    seen, positions = curves.seen, curves.grid.positions
    if has_equal_epochs(curves.grid):
        return curves.values.mean(axis=1) if seen.all() else _weighted_mean(curves.values, seen)
    spans = positions[::-1][seen[:, ::-1].argmax(axis=1)] - positions[seen.argmax(axis=1)]
    return np.where(spans > 0, _area(curves) / np.where(spans > 0, spans, 1), _peak(curves))


def _peak(curves: Readings) -> np.ndarray:
    return np.fmax.reduce(curves.values, axis=1)


def _area(curves: Readings) -> np.ndarray:
    return _sum_over_steps(curves, curves.values, lambda left, right: (left + right) / 2)


def _incremental_area(curves: Readings) -> np.ndarray:
    """The area above the baseline or first value. Where the curve crosses, a triangle counts."""

    def mean_height(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        above, whole = np.maximum(left, 0) + np.maximum(right, 0), np.abs(left) + np.abs(right)
        return above**2 / (2 * np.where(whole > 0, whole, 1))

    first = np.take_along_axis(curves.values, curves.seen.argmax(axis=1)[:, None], axis=1)
    return _sum_over_steps(
        curves, curves.values - (0 if curves.above_baseline else first), mean_height
    )


def _share(curves: Readings) -> np.ndarray:
    """A gap counts neither as inside the range nor as outside."""
    (lowest, highest), seen = curves.between, curves.seen
    if curves.own_times:
        weights = np.zeros(seen.shape)
        for row in np.flatnonzero(seen.any(axis=1)):
            weights[row, seen[row]] = own_time_weights(curves.grid.positions[seen[row]])
    else:
        weights = seen * time_weights(curves.grid)
    weights = with_changes_of_rate(weights, curves.grid.positions)
    # A reading on an edge stays inside, although a 32-bit float holds it only to seven digits.
    lowest, highest = lowest - 1e-6 * abs(lowest), highest + 1e-6 * abs(highest)
    return _weighted_mean((curves.values >= lowest) & (curves.values <= highest), weights)


SUMMARIES = {
    "mean": Summary("mean", _mean, keeps_unit=True, is_mean=True),
    "area": Summary("area", _area, is_area=True),
    "incremental-area": Summary("incremental area", _incremental_area, is_area=True),
    "peak": Summary("peak", _peak, keeps_unit=True),
    "share": Summary("share of time", _share, needs_range=True),
}


def users_summary(function: SummaryFunction) -> Summary:
    """For a function of one curve's measured positions and values."""

    def of_curve(positions: np.ndarray, values: np.ndarray) -> float:
        result = function(positions, values) if len(values) else np.nan
        if np.ndim(result) != 0 or np.asarray(result).dtype.kind not in "biuf":
            raise ValueError(f"summary must return one number for a curve, not {result!r:.60}.")
        return float(result)

    def compute(curves: Readings) -> np.ndarray:
        rows = zip(curves.values, curves.seen)
        return np.array([of_curve(curves.grid.positions[seen], row[seen]) for row, seen in rows])

    name = getattr(function, "__name__", "")
    return Summary(name if name.isidentifier() else "summary", compute, needs_same_times=False)


def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    totals = weights.sum(axis=1)
    sums = np.sum(values * weights, axis=1, where=weights > 0)
    return sums / np.where(totals > 0, totals, np.nan)


def _sum_over_steps(
    curves: Readings,
    heights: np.ndarray,
    mean_height: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Add up the areas from each measured point to the next."""
    seen = curves.seen
    (rows, columns), heights = np.nonzero(seen), heights[seen]
    areas = np.diff(curves.grid.positions[columns]) * mean_height(heights[:-1], heights[1:])
    same_curve = np.diff(rows) == 0
    total = np.bincount(rows[1:][same_curve], areas[same_curve], len(seen))
    return np.where(seen.sum(axis=1) > 1, total, np.nan)
