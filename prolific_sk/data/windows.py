"""A window of positions, as the columns that lie in it."""

from typing import TypeAlias

import numpy as np

from prolific_sk.data.grid import Grid, Position
from prolific_sk.data.labels import clock_hours, label_number
from prolific_sk.formatting import counted, joined, option
from prolific_sk.notes import tell

# Both ends count. An end that is None or infinite is open, and None is the whole curve.
Window: TypeAlias = tuple[Position | None, Position | None] | None
Days: TypeAlias = tuple[float | None, float | None] | None


def check_pair(name: str, pair: object, example: str) -> None:
    """Raise unless this is None or two ends: numbers, clock times, names, or None if open."""
    if pair is None:
        return
    ends = pair if isinstance(pair, tuple | list | np.ndarray) else ()
    if len(ends) != 2 or not (_is_end(ends[0], -np.inf) and _is_end(ends[1], np.inf)):
        like = option(f", like {example}", "")
        raise ValueError(
            f"{option(name, f'The {name}')} must be a first and a last value{like}, not {pair!r}."
        )


def _is_end(end: object, infinity: float) -> bool:
    is_open = end is None or (isinstance(end, float | np.floating) and bool(end == infinity))
    is_name = isinstance(end, str) and any(map(str.isalpha, end))
    return is_open or is_name or label_number(end) is not None or clock_hours(end) is not None


def window_ends(grid: Grid, window: Window) -> tuple[float, float]:
    """As positions. An open end is the grid's own."""
    check_pair("window", window, "(0, 12) or ('08:00', '20:00')")
    ends = []
    for end, outermost in zip((None, None) if window is None else window, grid.positions[[0, -1]]):
        position = outermost if end is None else grid.locate(end)
        ends.append(float(position if np.isfinite(position) else outermost))
    first, last = ends
    # On a day that runs past midnight, a start just before the first column is not tomorrow's.
    return (first - 24 if grid.clock and first > grid.positions[-1] >= 24 else first), last


def window_columns(grid: Grid, window: Window) -> slice:
    """The columns from the window's first position to its last, both included."""
    first, last = window_ends(grid, window)
    positions, slack = grid.positions, 1e-9 * np.abs(grid.positions).max()
    inside = np.flatnonzero((positions >= first - slack) & (positions <= last + slack))
    if len(inside) == 0 and grid.clock and first > last:
        raise ValueError(
            f"The window {window_text(window)} crosses the start of the day. Let the day start "
            f"at another time, with {option('day_start=', '--day-start')} when it is read."
        )
    if len(inside) == 0:
        raise ValueError(
            f"The window {window_text(window)} holds no point of the curves, which run from "
            f"{grid.label(positions[0])} to {grid.label(positions[-1])}. Give its ends in that "
            "order and those units; columns without positions count from 0 to 1."
        )
    return slice(inside[0], inside[-1] + 1)


def overreach(grid: Grid, window: Window) -> str | None:
    """Says so if the window reaches further beyond the curves than their longest step."""
    first, last = window_ends(grid, window)
    start, end = grid.positions[[0, -1]]
    reach = (1 + 1e-9) * np.diff(grid.positions).max(initial=0)
    if first >= start - reach and last <= end + reach:
        return None
    return (
        f"The window {window_text(window)} reaches beyond the curves, which run from "
        f"{grid.label(start)} to {grid.label(end)}."
    )


def analysed_columns(grid: Grid, window: Window) -> slice:
    """``window_columns``, with a note if the window asks for more than the curves have."""
    columns = window_columns(grid, window)
    if beyond := overreach(grid, window):
        tell("window-beyond-curves", f"{beyond} Only that part was analysed.")
    return columns


def window_text(window: Window) -> str:
    first, last = window or (None, None)
    return (
        f"from {'the start' if first is None else first} to {'the end' if last is None else last}"
    )


def check_days(days: Days) -> tuple[float, float]:
    """The first and last day, infinite where open."""
    check_pair("days", days, "(3, 7)")
    first, last = (None, None) if days is None else days
    if any(
        label_number(end) is None and end not in (None, -np.inf, np.inf) for end in (first, last)
    ):
        raise ValueError(f"days must be two numbers, not {days!r}. Times go in window.")
    return -np.inf if first is None else float(first), np.inf if last is None else float(last)


def name_stretches(grid: Grid, marked: np.ndarray, most: int = 6) -> str:
    """The runs of marked positions, in words: ``from 1 to 3 and at 7``."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    labels = [map(grid.label, grid.positions[[start, stop - 1]]) for start, stop in edges[:most]]
    words = [f"at {a}" if a == b else f"from {a} to {b}" for a, b in labels]
    if len(edges) > most:
        words.append(f"in {counted(len(edges) - most, 'more place')}")
    return joined(words)
