"""The part of a trial's curves that is analysed: after the baseline, and within a window."""

from dataclasses import replace
from typing import Any

import pandas as pd

from prolific_sk.data.baseline import adjust_for_baseline
from prolific_sk.data.channels import join_channels, split_channels
from prolific_sk.data.curves import check_curves
from prolific_sk.data.grid import Grid, clock_labels
from prolific_sk.data.windows import overreach, window_columns
from prolific_sk.io.reading import TrialData
from prolific_sk.notes import tell


def by_channel(curves: Any) -> dict[Any, Any]:
    """Each channel's curves; those without channels are under None."""
    return split_channels(curves) or {None: curves}


def with_positions(data: TrialData, grid: Any) -> TrialData:
    """Label the columns with their positions, which then survive any cut."""
    parts = {}
    for name, part in by_channel(data.curves).items():
        checked = check_curves(None, part, data.design)
        points = checked.grid(grid)
        labels = clock_labels(points.positions) if points.clock else points.positions
        parts[name] = pd.DataFrame(checked.values, data.design.index, pd.Index(labels), copy=False)
    return replace(data, curves=_joined(parts))


def after_baseline(data: TrialData, window: Any) -> TrialData:
    """The covariates come from the measured values, where the curves were interpolated."""
    if data.measured is None:
        curves, design = adjust_for_baseline(data.curves, data.design, window)
        return replace(data, curves=curves, design=design)
    measured, design = adjust_for_baseline(data.measured, data.design, window)
    parts = by_channel(data.curves)
    for name, own in by_channel(measured).items():
        after = (grid_of(own).positions[0], None)
        parts[name] = parts[name].iloc[:, window_columns(grid_of(parts[name]), after)]
    return replace(data, curves=_joined(parts), measured=measured, design=design)


def in_window(data: TrialData, window: Any) -> TrialData:
    def cut(curves: pd.DataFrame) -> pd.DataFrame:
        parts = by_channel(curves).items()
        return _joined({n: own.iloc[:, window_columns(grid_of(own), window)] for n, own in parts})

    curves, measured = cut(data.curves), None if data.measured is None else cut(data.measured)
    for own in by_channel(data.curves).values():
        if beyond := overreach(grid_of(own), window):
            tell("window-beyond-curves", f"{beyond} Only that part was analysed.")
    return replace(data, curves=curves, measured=measured)


def grid_of(curves: pd.DataFrame) -> Grid:
    return check_curves(None, curves.iloc[:1]).grid()


def _joined(parts: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    return parts[None] if None in parts else join_channels(parts)
