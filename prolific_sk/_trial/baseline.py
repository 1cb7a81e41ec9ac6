"""Cutting the curves: to a window, and into a baseline and the rest."""

from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk._notes import collect, tell
from prolific_sk._trial.checked import (
    CheckedData,
    by_channel,
    check_data,
    join_channels,
    naming_channel,
)
from prolific_sk._trial.columns import BASELINE_ENDS, COVARIATES, pair_as_pandas, with_covariates
from prolific_sk._trial.curves import CurveInput, Curves, check_curves, column_labels
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import (
    Grid,
    GridInput,
    Window,
    analysed_columns,
    label_kind,
    window_columns,
    window_text,
)

# Cutting curves to a window, so that their columns keep their positions.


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


# Values from before the dose, moved out of the curves and into the design.

# If the trial has more distinct days than this, the subjects do not share a calendar.
_MOST_SHARED_DAYS = 60


def adjust_for_baseline(
    curves: CurveInput, design: pd.DataFrame, window: Window, *, grid: GridInput = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Cut the baseline off the curves, and add it to the design as covariates.

    ``baseline`` is the mean of a period's values in the window, and ``mean_baseline`` the
    subject's mean of these. With the first alone, the relation between subjects would bias the
    one within them. Nothing is subtracted from the curves.

    With several days a period, the first day's window is the baseline: later ones follow a dose.
    A period without one gets the subject's mean baseline, with a warning.

    The results are pandas DataFrames, also for input from polars or pyarrow.

    Parameters
    ----------
    curves : array or DataFrame
        One row per curve, with or without channels.
    design : DataFrame
    window : pair of positions or clock times
        The first and last position of the baseline. None stands for the curves' start.
    grid : array, optional
        The columns' positions, if their labels do not give them.

    Returns
    -------
    curves : DataFrame
        The columns after the window, labelled with their positions.
    design : DataFrame
        A copy with the covariates. Channels have their own, named like ``baseline[knee]``.

    Examples
    --------
    >>> from prolific_sk import adjust_for_baseline, make_crossover
    >>> curves, design = make_crossover(8, n_days=1, n_points=5, random_state=0)
    >>> after, adjusted = adjust_for_baseline(curves, design, (-1, 0), grid=[-1, 0, 1, 2, 4])
    >>> after.columns.tolist(), adjusted.columns[-2:].tolist()
    ([1.0, 2.0, 4.0], ['baseline', 'mean_baseline'])
    """
    if window is None:
        raise ValueError("window must give the baseline's first and last position, like (-1, 0).")
    curves, design = pair_as_pandas(curves, design)
    with collect(silent=True):  # the test will give the notes on this design
        data = on_grid(check_data(curves, design), grid)
    after = split_baseline(data, window)
    added = {
        str(name): pd.Series(column.to_numpy(), data.trial.order)
        .reindex(range(len(design)))
        .to_numpy()
        for name, column in after.trial.covariates.items()
        if name not in data.trial.covariates
    }
    _refuse_taken(added, design.columns)
    table = as_table(after.channels, design.index)
    if isinstance(curves, pd.DataFrame):
        table = _with_given_labels(table, curves, after) if grid is None else table
        table.columns.names = curves.columns.names if data.has_channels else table.columns.names
    adjusted = with_covariates(design.assign(**added), [*design.attrs.get(COVARIATES, ()), *added])
    adjusted.attrs[BASELINE_ENDS] = after.trial.baseline_ends
    return table, adjusted


def split_baseline(data: CheckedData, window: Window) -> CheckedData:
    """The curves after the window, with the baseline among the covariates."""
    trial, channels, ends = data.trial, {}, []
    added: dict[Hashable, pd.Series] = {}
    for name, curves in data.channels.items():
        with naming_channel(name):
            before = _baseline_columns(curves.grid(), window, name)
            channels[name] = curves.cut(slice(before.stop, None))
            covariates = _covariates(curves.values[:, before], ~curves.empty, trial, name)
        ending = "" if name is None else f"[{name}]"
        ends.append((f"baseline{ending}", float(curves.grid().positions[before.stop - 1])))
        for kind, values in covariates.items():
            label = kind + ending
            added[label] = pd.Series(values, data.design.index[trial.order], name=label)
    _refuse_taken(added, trial.covariates)
    if trial.varies_with_day:
        text = "Each period's baseline is from its first day, as later days follow a dose."
        tell("baseline-first-day", text)
    trial = replace(trial, covariates={**trial.covariates, **added}, baseline_ends=tuple(ends))
    return replace(data, trial=trial, channels=channels)


def _refuse_taken(added: Iterable[Hashable], columns: Container[Hashable]) -> None:
    if taken := [name for name in added if name in columns]:
        raise ValueError(
            f"The design already has a column {taken[0]!r}. Rename it or leave it out; curves "
            "need to be adjusted only once."
        )


def _with_given_labels(
    table: pd.DataFrame, given: pd.DataFrame, after: CheckedData
) -> pd.DataFrame:
    """Keep the user's own column labels if they are numbers or clock times.

    Other labels give no positions, so the first column after the baseline would later be read as
    the start of the curve. For those, ``table`` is returned, whose labels are the positions.
    """
    parts = by_channel(given)
    if any(label_kind(part.columns[0]) not in ("number", "clock") for part in parts.values()):
        return table
    cut = {name: part.iloc[:, -len(after.channels[name].grid()) :] for name, part in parts.items()}
    return cut[None] if None in cut else join_channels(cut)


def _baseline_columns(grid: Grid, window: Window, channel: Hashable) -> slice:
    before = window_columns(grid, window)
    if before.stop == len(grid):
        raise ValueError(
            f"The baseline {window_text(window)} leaves nothing of the curves, which end at "
            f"{grid.label(grid.positions[-1])}. End it at the dose."
        )
    if before.start:
        tell(
            "before-baseline",
            f"Values{_of(channel)} before {grid.label(grid.positions[before.start])} precede the "
            "baseline, and were left out.",
        )
    return before


def _covariates(
    before: np.ndarray, has_values: np.ndarray, trial: Trial, channel: Hashable
) -> dict[str, np.ndarray]:
    """Each curve's covariates, in the trial's order."""
    by_curve = pd.DataFrame(before[trial.order], dtype=float).mean(axis=1)
    period = by_curve.where(_on_first_day(trial)).groupby(trial.cell).mean()
    if period.isna().all():
        raise ValueError("No curve has a value in the baseline's window. Check the window.")
    subject = trial.subject[trial.cell_starts]
    level = period.groupby(subject).transform("mean").fillna(period.mean())
    lacking = period.isna().to_numpy() & (np.bincount(trial.cell, has_values[trial.order]) > 0)
    if lacking.any():
        tell(
            "baseline-missing",
            f"{lacking.sum():,} of {len(period):,} periods have no baseline{_of(channel)} "
            f"(subjects {trial.name_subjects(subject[lacking])}). They were given the subject's "
            "mean baseline, or everyone's if the subject has none.",
        )
    by_period = {"baseline": period.fillna(level)}
    # With one period for each subject, the two covariates would be the same.
    if len(period) > trial.n_subjects:
        by_period["mean_baseline"] = level
    return {name: values.to_numpy()[trial.cell] for name, values in by_period.items()}


def _on_first_day(trial: Trial) -> np.ndarray:
    if trial.day is None or not trial.varies_with_day:
        return np.ones(trial.n_curves, bool)
    days = pd.Series(trial.day)
    shared = days.nunique() <= min(_MOST_SHARED_DAYS, trial.n_curves // 2)
    first = days.groupby(trial.cell).transform("min")
    # If subjects share a calendar, one whose first curve is later than most has already had a dose
    # by then. That curve gives no baseline.
    usual = first.groupby(trial.period).transform("median") if shared else first
    return ((days == first) & (first <= usual)).to_numpy()


def _of(channel: Hashable) -> str:
    return "" if channel is None else f" of channel {channel!r}"
