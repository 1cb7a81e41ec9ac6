"""Curves and design together: checked, without gaps, and counted."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.curves.checks import Curves, check_curves
from prolific_sk.curves.gaps import GapFiller, fit_gap_filler, warn_of_gaps
from prolific_sk.design.trial import Trial, check_design
from prolific_sk.exceptions import DataWarning, listing
from prolific_sk.smoothing.grid import Grid


@dataclass(frozen=True)
class Observations:
    """``values`` has the curves that are used, in the user's order, with their gaps filled.

    ``curves`` is the input as it came, and ``design`` the rows of it that go with ``values``.
    """

    curves: Curves
    values: np.ndarray
    grid: Grid
    design: Any
    filler: GapFiller | None

    def trial(self, *, blind: bool = False) -> Trial:
        return check_design(self.design, blind=blind)


def read_observations(
    estimator: BaseEstimator,
    X: Any,
    design: Any,
    *,
    grid: Any = None,
    filler: GapFiller | None = None,
    reset: bool = True,
) -> Observations:
    """Check the input, drop empty curves and fill gaps, with a warning for each."""
    curves = check_curves(estimator, X, design, reset=reset)
    grid = grid if isinstance(grid, Grid) else curves.grid(grid)
    values = curves.values
    if curves.empty.all():
        raise ValueError("The curves hold no values: all are missing.")
    if curves.empty.any():
        rows = np.flatnonzero(curves.empty)
        if isinstance(design, pd.DataFrame):
            rows, design = design.index[rows], design[~curves.empty]
        warnings.warn(
            f"{len(rows)} curves have no values and were left out: rows {listing(rows)}.",
            DataWarning,
            stacklevel=3,
        )
        values = values[~curves.empty]
    if curves.n_missing[~curves.empty].any():
        warn_of_gaps(curves.n_missing, len(grid))
        filler = filler or fit_gap_filler(values, grid)
        values = filler.fill(values)
    return Observations(curves, values, grid, design, filler)


def count_curves(design: pd.DataFrame, n_missing: np.ndarray, used: np.ndarray) -> pd.DataFrame:
    """What was used, filled and dropped, by arm and period."""
    trial = check_design(design)
    used, filled = used[trial.order], (n_missing * used)[trial.order]
    n_periods = len(trial.periods)
    groups, group = np.unique(trial.arm * n_periods + trial.period, return_inverse=True)
    first_used = np.flatnonzero(used)[np.unique(trial.cell[used], return_index=True)[1]]
    counts = {
        "subjects": np.bincount(group[first_used], minlength=len(groups)),
        "curves_used": np.bincount(group, used),
        "curves_dropped": np.bincount(group, ~used),
        "curves_filled": np.bincount(group, filled > 0),
        "values_filled": np.bincount(group, filled),
    }
    index = pd.MultiIndex.from_tuples(
        [(trial.arm_names[code // n_periods], trial.periods[code % n_periods]) for code in groups],
        names=["arm", "period"],
    )
    return pd.DataFrame(counts, index=index).astype(int)
