"""Curves with or without channels as one table of numbers, and back in their first layout."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.data.channels import by_channel, naming_channel
from prolific_sk.data.curves import CurveInput, check_curves
from prolific_sk.data.grid import Grid, GridInput


@dataclass(frozen=True)
class CurveLayout:
    """How to put flattened curves back in the form in which they came.

    ``channels`` has each channel's columns and grid. Curves without channels are under None.
    """

    channels: dict[Hashable, tuple[slice, Grid]]
    columns: pd.Index | None
    shape: tuple[int, ...]

    def restore(self, values: np.ndarray) -> np.ndarray | pd.DataFrame:
        if self.columns is None:
            return values.reshape(len(values), *self.shape)
        return pd.DataFrame(values, columns=self.columns, copy=False)


def flatten(
    curves: CurveInput, design: pd.DataFrame, grid: GridInput = None
) -> tuple[np.ndarray, CurveLayout]:
    """Check the curves, and put their channels side by side."""
    parts = by_channel(curves)
    blocks, channels, start = [], {}, 0
    for name, part in parts.items():
        with naming_channel(name):
            checked = check_curves(None, part, design)
            stop = start + checked.values.shape[1]
            channels[name], start = (slice(start, stop), checked.grid(grid)), stop
        blocks.append(checked.values)
    values = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    columns = curves.columns if isinstance(curves, pd.DataFrame) else None
    if None in parts:
        return values, CurveLayout(channels, columns, (start,))
    if columns is not None:
        columns = columns[np.argsort(pd.factorize(columns.get_level_values(0))[0], kind="stable")]
    return values, CurveLayout(channels, columns, (len(parts), -1))
