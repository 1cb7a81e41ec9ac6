"""The days and positions that a user asks for, checked, and their weights in an average."""

import numpy as np
from numpy.typing import ArrayLike

from prolific_sk.data.grid import Grid
from prolific_sk.data.windows import Days, Window, analysed_columns, check_days

MOST_LISTED_DAYS = 60


def shown_days(observed: np.ndarray, days: ArrayLike | None, name: str) -> np.ndarray:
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


def day_ends(observed: np.ndarray, days: Days, name: str) -> np.ndarray:
    """The first and last day of a span."""
    asked = np.array(check_days(days))
    ends = shown_days(observed, np.where(np.isinf(asked), observed[[0, -1]], asked).tolist(), name)
    if ends[0] > ends[1]:
        raise ValueError(f"days must be a pair, the first day and the last, not {days!r}.")
    return ends


def day_span(observed: np.ndarray, days: Days, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Days that stand for a span, and their weights."""
    if len(observed) == 1:
        return observed, np.ones(1)
    ends = day_ends(observed, days, name)
    chosen = observed[(observed >= ends[0]) & (observed <= ends[1])]
    if len(observed) > MOST_LISTED_DAYS or len(chosen) == 0:
        chosen = ends[0] + (ends[1] - ends[0]) * (np.arange(100) + 0.5) / 100
    return chosen, Grid(chosen).weights


def window_weights(grid: Grid, window: Window) -> np.ndarray:
    """Weights that average over a window."""
    columns, weights = analysed_columns(grid, window), np.zeros(len(grid))
    weights[columns] = grid[columns].weights
    return weights
