"""Bringing curves that were measured at differing positions to one grid."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from prolific_sk.io.file_contents import Points
from prolific_sk.io.read_options import check_size
from prolific_sk.notes import tell

_SHARED = 0.7


def common_grid(curves: Sequence[Points]) -> tuple[np.ndarray, np.ndarray, bool]:
    """The grid, a row for each (increasing positions, values), and whether they were interpolated.

    If the curves mostly share their positions, a curve is NaN at those it lacks. Otherwise they
    are interpolated, but left NaN far from any of a curve's own measurements.
    """
    pooled = np.concatenate([positions for positions, _ in curves])
    grid = np.sort(pd.unique(pooled))
    shared = len(pooled) >= _SHARED * len(grid) * len(curves)
    if not shared:
        count = max(2, int(np.median([len(positions) for positions, _ in curves])))
        ends = np.median([positions[[0, -1]] for positions, _ in curves], axis=0)
        typical = [positions for positions, _ in curves if len(positions) == count]
        grid = np.unique(
            np.median(typical, axis=0) if typical else np.linspace(ends[0], ends[1], count)
        )
        tell(
            "interpolated",
            "The curves are on differing grids and were interpolated to a common one of "
            f"{len(grid)} points.",
        )
    check_size(len(curves) * len(grid), "The curves")
    table = np.full((len(curves), len(grid)), np.nan)
    reach = np.gradient(grid) if len(grid) > 1 else np.zeros(1)
    for row, (positions, values) in zip(table, curves):
        if shared:
            row[np.searchsorted(grid, positions)] = values
            continue
        seen = ~np.isnan(values)
        if seen.any():
            positions = positions[seen]
            after = np.searchsorted(positions, grid).clip(0, len(positions) - 1)
            nearest = np.minimum(
                np.abs(positions[after] - grid), np.abs(positions[(after - 1).clip(0)] - grid)
            )
            outside = (grid < positions[0]) | (grid > positions[-1])
            near = nearest <= np.where(
                outside,
                reach / 2,
                np.maximum(reach, np.median(np.diff(positions, prepend=positions[0]))),
            )
            row[near] = np.interp(grid[near], positions, values[seen])
    return grid, table, not shared
