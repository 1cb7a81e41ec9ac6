"""The days and positions that a user asks for, checked, and their weights in an average."""

from typing import Any

import numpy as np

from prolific_sk.data.grid import Grid

MOST_LISTED_DAYS = 60


def shown_days(observed: np.ndarray, days: Any, name: str) -> np.ndarray:
    """The days on which to give a surface that was ``observed`` on these; NaN if it has none."""
    if np.isnan(observed[0]):
        return observed
    if days is None:
        few = len(observed) <= MOST_LISTED_DAYS
        return observed if few else np.linspace(observed[0], observed[-1], 21)
    asked = np.atleast_1d(np.asarray(days, dtype=float))
    # Randomly timed visits stop just short of the period's ends.
    slack = 0.05 * np.ptp(observed) if len(observed) > MOST_LISTED_DAYS else 0.0
    slack += 1e-9 * np.abs(observed).max()
    inside = (asked >= observed[0] - slack) & (asked <= observed[-1] + slack)
    if asked.ndim != 1 or len(asked) == 0 or not inside.all():
        raise ValueError(
            f"days must lie between {observed[0]:g} and {observed[-1]:g}, where {name} was "
            f"observed, not {days!r}."
        )
    return asked


def day_ends(observed: np.ndarray, days: Any, name: str) -> np.ndarray:
    """The first and last day of a span."""
    ends = observed[[0, -1]] if days is None else shown_days(observed, days, name)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"days must be a pair, the first day and the last, not {days!r}.")
    return ends


def day_span(observed: np.ndarray, days: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Days that stand for a span, and their weights."""
    if len(observed) == 1:
        return observed, np.ones(1)
    ends = day_ends(observed, days, name)
    chosen = observed[(observed >= ends[0]) & (observed <= ends[1])]
    if len(observed) > MOST_LISTED_DAYS or len(chosen) == 0:
        chosen = ends[0] + (ends[1] - ends[0]) * (np.arange(100) + 0.5) / 100
    return chosen, Grid(chosen).weights


def window_weights(grid: Grid, window: tuple[Any, Any] | None) -> np.ndarray:
    """Weights that average over a window, both of whose ends count."""
    if window is None:
        return grid.weights
    first, last = map(grid.locate, window)
    positions = grid.positions
    slack = 1e-9 * np.abs(positions).max()
    inside = (positions >= first - slack) & (positions <= last + slack)
    reach = np.diff(positions).max(initial=0) + slack
    if not inside.any() or first < positions[0] - reach or last > positions[-1] + reach:
        raise ValueError(
            f"The window {window!r} must hold a grid point and lie within the curves, which "
            f"run from {grid.label(positions[0])} to {grid.label(positions[-1])}."
        )
    weights = np.zeros(len(grid))
    weights[inside] = Grid(positions[inside]).weights
    return weights


def name_stretches(grid: Grid, marked: np.ndarray, most: int = 6) -> str:
    """The runs of marked positions, in words: ``from 1 to 3 and at 7``."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    labels = [map(grid.label, grid.positions[[start, stop - 1]]) for start, stop in edges[:most]]
    words = [f"at {a}" if a == b else f"from {a} to {b}" for a, b in labels]
    if len(edges) > most:
        words.append(f"in {len(edges) - most:,} more places")
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
