"""Cutting curves to a window, so that their columns keep their positions."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import pandas as pd

from prolific_sk.data.channels import by_channel, join_channels
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.curves import CurveInput, Curves, check_curves, column_labels
from prolific_sk.data.grid import GridInput
from prolific_sk.data.windows import Window, analysed_columns


def on_grid(data: CheckedData, grid: GridInput) -> CheckedData:
    """The same data with ``grid`` as their positions, in place of those read from the labels."""
    if grid is None:
        return data
    channels = {name: replace(c, positions=c.grid(grid)) for name, c in data.channels.items()}
    return replace(data, channels=channels)


def in_window(data: CheckedData, window: Window) -> CheckedData:
    if window is None:
        return data
    return replace(data, channels={name: _cut(c, window) for name, c in data.channels.items()})


def table_in_window(curves: CurveInput, index: pd.Index, window: Window) -> pd.DataFrame:
    """As ``in_window``, for curves that have no design yet, such as a pilot's."""
    parts = by_channel(curves)
    return as_table({name: _cut(check_curves(None, c), window) for name, c in parts.items()}, index)


def as_table(channels: Mapping[Hashable, Curves], index: pd.Index) -> pd.DataFrame:
    """The curves, with their positions as the columns' labels."""
    tables = {
        name: pd.DataFrame(c.values, index, column_labels(c.grid())) for name, c in channels.items()
    }
    return tables[None] if None in tables else join_channels(tables)


def _cut(curves: Curves, window: Window) -> Curves:
    return curves.cut(analysed_columns(curves.grid(), window))
