"""The named summaries of a curve, such as its area, and the times that they rest on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from prolific_sk._formatting import counted, joined, option
from prolific_sk._notes import tell
from prolific_sk._trial.checked import Observations
from prolific_sk._trial.columns import read_numbers
from prolific_sk._trial.curves import row_chunks
from prolific_sk._trial.grid import Grid, Window, window_columns, window_ends

# Curves that were sampled at uneven times, or each at times of its own.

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


# The named summaries of a curve. To add one, write its function and enter it in the table.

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


# The values at the ends of a summary's window, and the baseline that an area may start from.

# A part of the window that would hold less than this share of a curve's area can be ignored.
_NEGLIGIBLE = 0.01


def with_area_ends(data: Observations, window: Window, own_times: bool) -> Observations:
    """The curves with a value at each end of the window that their samples give."""
    ends = window_ends(data.grid, window)
    # A record at a fixed rate has no step across time 0 that is worth a correction.
    if ends[1] > 0 and (own_times or (ends[0] < 0 and not has_equal_epochs(data.grid))):
        data = _with_value_at_dose(data, ends[0], own_times)
    return _interpolated(data, ends) if own_times else data


def above_baseline(data: Observations) -> Observations | None:
    """The curves less the baseline that was cut off them, from time 0; None if none was."""
    ends = {n: end for n, end in data.trial.baseline_ends if n in data.trial.covariates}
    if len(ends) != 1:
        return None
    [(name, end)] = ends.items()
    changes = data.values - data.trial.unsort(read_numbers(data.trial.covariates[name]))[:, None]
    start = max(end, 0.0)
    grid, values, column = with_column(data.grid, changes, start)
    values[np.isnan(values[:, column]), column] = 0
    return replace(data, grid=grid[column:], values=values[:, column:])


def _with_value_at_dose(data: Observations, start: float, own_times: bool) -> Observations:
    """Nothing changes until the dose, so the last sample before it is the value at time 0."""
    positions = data.grid.positions
    if positions[0] >= 0:
        return data
    sides = (data.values[:, np.sign(positions) == sign] for sign in (-1, 0, 1))
    before, at, after = (~np.isnan(side).all(axis=1) for side in sides)
    lacking = before & after & ~at
    if start > 0:  # only an interpolation before the first later sample needs that value
        early = data.values[:, (positions > 0) & (positions <= start)]
        lacking &= own_times & np.isnan(early).all(axis=1)
    if not lacking.any():
        return data
    grid, values, column = with_column(data.grid, data.values, 0.0)
    last = column - 1 - np.argmax(~np.isnan(values[lacking, column - 1 :: -1]), axis=1)
    values[lacking, column] = values[np.flatnonzero(lacking), last]
    tell(
        "value-at-dose",
        f"In {_some_curves(lacking)}, the last sample before time 0 was taken as the value at 0.",
    )
    return replace(data, grid=grid, values=values)


def _interpolated(data: Observations, ends: tuple[float, float]) -> Observations:
    grid, values, changed, labels = data.grid, data.values, np.zeros(len(data.values), bool), []
    for end in ends:
        if data.grid.positions[0] < end < data.grid.positions[-1]:
            grid, values, filled = interpolate_at(grid, values, end)
            changed |= filled
            if filled.any():
                labels.append(grid.label(end))
    if not labels:
        return data
    tell(
        "area-interpolated",
        f"In {_some_curves(changed)}, the value at {joined(labels, 'or')} was interpolated "
        "between the samples on both sides, so that the area covers the whole window.",
    )
    return replace(data, grid=grid, values=values)


def with_start_value(data: Observations, window: Window, value: float) -> Observations:
    """Give ``value`` at the window's start to each curve that has only later values in it."""
    start = window_ends(data.grid, window)[0]
    if (window is None or window[0] is None) and start != 0:
        raise ValueError(
            f"{option('start_value', '--start-value')} needs the time that it is for, because the "
            f"curves begin at {data.grid.label(start)}. Give the window, like "
            f"{option('window=(0, 12)', '--summary-window 0 12')}."
        )
    grid, values, column = with_column(data.grid, data.values, start)
    lacking = np.isnan(values[:, column])
    lacking &= ~np.isnan(values[:, window_columns(grid, window)]).all(axis=1)
    if not lacking.any():
        return data
    values[lacking, column] = value
    tell(
        "start-value",
        f"In {_some_curves(lacking)}, the value at {grid.label(start)} was taken to be {value:g}.",
    )
    return replace(data, grid=grid, values=values)


def short_areas(curves: Readings) -> Iterator[tuple[np.ndarray, str]]:
    """For each end: the curves whose area lacks a part that most have, and what it lacks.

    Every curve must have an area.
    """
    positions, label = curves.grid.positions, curves.grid.label
    first, last = _first_and_last(curves)
    # One curve that goes on for longer shortens no other.
    start = np.quantile(positions[first], 0.1, method="lower")
    end = np.quantile(positions[last], 0.9, method="higher")
    if (late := _loses_area(curves, first, positions[first] - start)).any():
        yield late, f"begins after {label(start)}"
    if (early := _loses_area(curves, last, end - positions[last])).any():
        yield early, f"ends before {label(end)}"


def check_start(curves: Readings, stated: Window, whole: Grid) -> None:
    """Say so if every area begins later than the window."""
    curves = replace(curves, values=curves.values[curves.seen.sum(axis=1) > 1])
    asked, start = window_ends(whole, stated)[0], curves.grid.positions[0]
    if (
        stated is not None
        and _loses_area(curves, _first_and_last(curves)[0], start - asked).mean() > 0.5
    ):
        tell(
            "area-starts-late",
            f"No curve has a value at {whole.label(asked)}, so every area begins at "
            f"{whole.label(start)} or later. {_use_start_value()}",
        )


def _first_and_last(curves: Readings) -> tuple[np.ndarray, np.ndarray]:
    seen = curves.seen
    return seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)


def _loses_area(curves: Readings, edge: np.ndarray, lacking: np.ndarray | float) -> np.ndarray:
    """Whether the ``lacking`` time would matter, at the height of the curve's ``edge`` column."""
    if not np.any(lacking):
        return np.zeros(len(edge), bool)
    sizes = replace(curves, values=np.abs(curves.values, dtype=float))
    lost = lacking * sizes.values[np.arange(len(edge)), edge]
    return lost > _NEGLIGIBLE * SUMMARIES["area"].compute(sizes)


def _use_start_value() -> str:
    setting = option("start_value=0", "--start-value 0")
    return f"If the value there is 0, as before a single dose, use {setting}."


def _some_curves(marked: np.ndarray) -> str:
    return f"{marked.sum():,} of {counted(len(marked), 'curve')}"
