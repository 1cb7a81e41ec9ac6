"""The share of a curve's measured time that its values spend in a range."""

from numbers import Real
from typing import TypeAlias

import numpy as np

from prolific_sk.data.grid import Grid
from prolific_sk.endpoints.sampling_times import (
    has_equal_epochs,
    own_time_weights,
    trapezoid_weights,
)
from prolific_sk.formatting import option

# Both ends count. An end that is None or infinite is open.
Between: TypeAlias = tuple[float | None, float | None] | None


def read_range(between: object) -> tuple[float, float]:
    """The lowest and highest value in the range, infinite where it is open."""
    if isinstance(between, tuple | list | np.ndarray) and len(between) == 2:
        lowest = -np.inf if between[0] is None else between[0]
        highest = np.inf if between[1] is None else between[1]
        if isinstance(lowest, Real) and isinstance(highest, Real):
            ends = float(lowest), float(highest)
            if ends[0] <= ends[1] and np.isfinite(ends).any():
                return ends
    raise ValueError(
        f"{option('between', '--between')} must be the lowest and the highest value of the range, "
        f"like {option('(70, 180) or (100, None)', '70 180 or 100 inf')}, not {between!r}."
    )


def share_name(between: Between) -> str:
    lowest, highest = read_range(between)
    if np.isinf(highest):
        return f"share of time at or above {lowest:g}"
    if np.isinf(lowest):
        return f"share of time at or below {highest:g}"
    return f"share of time between {lowest:g} and {highest:g}"


def shares_in_range(
    grid: Grid, values: np.ndarray, between: Between, own_times: bool
) -> np.ndarray:
    """For each curve, from 0 to 1. A gap counts neither as inside the range nor as outside."""
    lowest, highest = read_range(between)
    seen, inside = ~np.isnan(values), (values >= lowest) & (values <= highest)
    if own_times:
        weights = np.zeros(values.shape)
        for row in np.flatnonzero(seen.any(axis=1)):
            weights[row, seen[row]] = own_time_weights(grid.positions[seen[row]])
    elif has_equal_epochs(grid):
        weights = seen
    else:
        weights = seen * trapezoid_weights(grid.positions)
    totals = weights.sum(axis=1)
    return np.sum(weights, axis=1, where=inside) / np.where(totals > 0, totals, np.nan)
