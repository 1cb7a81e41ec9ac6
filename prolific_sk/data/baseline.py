"""Values from before the dose, moved out of the curves and into the design."""

from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.data.channels import join_channels, split_channels
from prolific_sk.data.curves import check_curves
from prolific_sk.data.grid import Grid, clock_labels, label_kind
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.data.windows import window_columns
from prolific_sk.exceptions import naming
from prolific_sk.notes import tell

# With more distinct days than this, subjects were seen on days of their own.
_MOST_SHARED_DAYS = 60


def adjust_for_baseline(
    curves: Any, design: pd.DataFrame, window: tuple[Any, Any], *, grid: Any = None
) -> tuple[Any, pd.DataFrame]:
    """Cut the baseline off the curves, and add it to the design as covariates.

    ``baseline`` is the mean of a period's values in the window, and ``mean_baseline`` the
    subject's mean of these. With the first alone, the relation between subjects would bias the
    one within them. Nothing is subtracted from the curves.

    With several days a period, the first day's window is the baseline: later ones follow a dose.
    A period without one gets the subject's mean baseline, with a warning.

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
    trial, channels = check_design(design), split_channels(curves)
    after: dict[Any, Any] = {}
    added: dict[str, np.ndarray] = {}
    for name, part in (channels or {None: curves}).items():
        with naming(None if channels is None else f"Channel {name!r}"):
            checked = check_curves(None, part, design)
            points = checked.grid(grid)
            before = _baseline_columns(points, window, name)
            after[name] = _after(part, checked.values, points, before.stop, grid, design)
            found = _covariates(checked.values[:, before], ~checked.empty, trial, name)
        added |= {key if channels is None else f"{key}[{name}]": v for key, v in found.items()}
    taken = [name for name in added if name in design]
    if taken:
        raise ValueError(
            f"The design already has a column {taken[0]!r}. Rename it or leave it out; curves "
            "need to be adjusted only once."
        )
    if trial.varies_with_day:
        tell(
            "baseline-first-day",
            "Each period's baseline is from its first day, as later days follow a dose.",
        )
    return _joined(after, curves, channels is not None), design.assign(**added)


def _baseline_columns(grid: Grid, window: Any, channel: Any) -> slice:
    before = window_columns(grid, window)
    if before.stop == len(grid):
        raise ValueError(
            f"The baseline {tuple(window)!r} leaves nothing of the curves, which end at "
            f"{grid.label(grid.positions[-1])}. End it at the dose."
        )
    if before.start:
        tell(
            "before-baseline",
            f"Values{_of(channel)} before {grid.label(grid.positions[before.start])} precede the "
            "baseline, and were left out.",
        )
    return before


def _after(
    curves: Any, values: np.ndarray, grid: Grid, start: int, given: Any, design: pd.DataFrame
) -> Any:
    # Columns that do not say where they lie would be stretched back over the whole curve.
    labelled = isinstance(curves, pd.DataFrame) and label_kind(curves.columns[0])
    if given is None and labelled in ("number", "clock"):
        return curves.iloc[:, start:]
    positions = grid.positions[start:]
    labels = clock_labels(positions) if grid.clock else positions
    return pd.DataFrame(values[:, start:], design.index, pd.Index(labels))


def _joined(after: dict[Any, Any], curves: Any, has_channels: bool) -> Any:
    first = next(iter(after.values()))
    if not has_channels:
        return first
    joined = join_channels(after)
    if isinstance(curves, pd.DataFrame):
        joined.columns.names = curves.columns.names
    return joined


def _covariates(
    before: np.ndarray, has_values: np.ndarray, trial: Trial, channel: Any
) -> dict[str, np.ndarray]:
    """Each curve's covariates, in the user's order."""
    own = pd.DataFrame(before[trial.order], dtype=float).mean(axis=1).where(_on_first_day(trial))
    period = own.groupby(trial.cell).mean()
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
    found = {"baseline": period.fillna(level)}
    if len(period) > trial.n_subjects:  # with one period each, the two are the same
        found["mean_baseline"] = level
    return {name: trial.unsort(values.to_numpy()[trial.cell]) for name, values in found.items()}


def _on_first_day(trial: Trial) -> np.ndarray:
    if trial.day is None or not trial.varies_with_day:
        return np.ones(trial.n_curves, bool)
    days = pd.Series(trial.day)
    shared = days.nunique() <= min(_MOST_SHARED_DAYS, trial.n_curves // 2)
    first = days.groupby(trial.cell).transform("min")
    # On a shared calendar, a subject who joins later than most has had a dose by then.
    usual = first.groupby(trial.period).transform("median") if shared else first
    return ((days == first) & (first <= usual)).to_numpy()


def _of(channel: Any) -> str:
    return "" if channel is None else f" of channel {channel!r}"
