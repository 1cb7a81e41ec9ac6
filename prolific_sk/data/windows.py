"""A window of positions, as the columns that lie in it."""

from typing import Any

import numpy as np

from prolific_sk.data.grid import Grid, clock_hours, label_number


def check_pair(name: str, pair: Any, example: str) -> None:
    """Raise unless this is None or two ends: numbers, clock times, or None for an open end."""
    if pair is None:
        return
    is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
    if not is_pair or not all(map(_is_end, pair)):
        raise ValueError(f"{name} must be a first and a last value, like {example}, not {pair!r}.")


def _is_end(end: Any) -> bool:
    is_open = end is None or (isinstance(end, float) and np.isinf(end))
    return is_open or label_number(end) is not None or clock_hours(end) is not None


def window_ends(grid: Grid, window: Any) -> tuple[float, float]:
    """As positions. An open end is the grid's own."""
    check_pair("window", window, "(0, 12) or ('08:00', '20:00')")
    ends = []
    for end, own in zip((None, None) if window is None else window, grid.positions[[0, -1]]):
        position = own if end is None else grid.locate(end)
        ends.append(float(position if np.isfinite(position) else own))
    first, last = ends
    # On a day that runs past midnight, a start just before the first column is not tomorrow's.
    return (first - 24 if grid.clock and first > grid.positions[-1] >= 24 else first), last


def window_columns(grid: Grid, window: Any) -> slice:
    """The columns from the window's first position to its last, both included."""
    first, last = window_ends(grid, window)
    positions, slack = grid.positions, 1e-9 * np.abs(grid.positions).max()
    inside = np.flatnonzero((positions >= first - slack) & (positions <= last + slack))
    if len(inside) == 0:
        raise ValueError(
            f"The window {tuple(window)!r} holds no point of the curves, which run from "
            f"{grid.label(positions[0])} to {grid.label(positions[-1])}. Give its ends in that "
            "order and those units; columns without positions count from 0 to 1."
        )
    return slice(inside[0], inside[-1] + 1)


def overreach(grid: Grid, window: Any) -> str | None:
    """Says so if the window reaches further beyond the curves than their longest step."""
    first, last = window_ends(grid, window)
    start, end = grid.positions[[0, -1]]
    reach = (1 + 1e-9) * np.diff(grid.positions).max(initial=0)
    if first >= start - reach and last <= end + reach:
        return None
    return (
        f"The window {tuple(window)!r} reaches beyond the curves, which run from "
        f"{grid.label(start)} to {grid.label(end)}."
    )
