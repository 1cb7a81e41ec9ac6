"""The values at the ends of a summary's window, and the baseline that an area may start from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prolific_sk.data.checked import Observations
from prolific_sk.data.design_columns import read_numbers
from prolific_sk.data.grid import Grid
from prolific_sk.data.windows import Window, window_columns, window_ends
from prolific_sk.endpoints.sampling_times import has_equal_epochs, interpolate_at, with_column
from prolific_sk.endpoints.summaries import SUMMARIES, Readings
from prolific_sk.formatting import counted, joined, option
from prolific_sk.notes import tell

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
