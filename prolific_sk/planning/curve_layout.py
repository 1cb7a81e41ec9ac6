"""Curves of any form as one table of numbers, and back in the form in which they came."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.data.channels import split_channels
from prolific_sk.data.curves import check_curves
from prolific_sk.data.grid import Grid
from prolific_sk.exceptions import naming


@dataclass(frozen=True)
class Form:
    """``channels`` has each one's columns and grid; curves without channels have one, None."""

    channels: dict[Any, tuple[slice, Grid]]
    columns: pd.Index | None
    shape: tuple[int, ...]

    def restore(self, values: np.ndarray) -> Any:
        if self.columns is None:
            return values.reshape(len(values), *self.shape)
        return pd.DataFrame(values, columns=self.columns, copy=False)


def flatten(curves: Any, design: pd.DataFrame, grid: Any = None) -> tuple[np.ndarray, Form]:
    """Check the curves, and put their channels side by side."""
    parts = split_channels(curves) or {None: curves}
    blocks, channels, start = [], {}, 0
    for name, part in parts.items():
        with naming(None if name is None else f"Channel {name!r}"):
            checked = check_curves(None, part, design)
            stop = start + checked.values.shape[1]
            channels[name], start = (slice(start, stop), checked.grid(grid)), stop
        blocks.append(checked.values)
    values = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    columns = curves.columns if isinstance(curves, pd.DataFrame) else None
    if None in parts:
        return values, Form(channels, columns, (start,))
    if columns is not None:
        columns = columns[np.argsort(pd.factorize(columns.get_level_values(0))[0], kind="stable")]
    return values, Form(channels, columns, (len(parts), -1))
