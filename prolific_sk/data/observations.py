"""Curves and design together: checked, without gaps, and counted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.data.curves import Curves, check_curves
from prolific_sk.data.gaps import GapFiller, fit_gap_filler, warn_of_gaps
from prolific_sk.data.grid import Grid
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.data.uncrossed_arms import keep_informative
from prolific_sk.formatting import listing
from prolific_sk.notes import tell


@dataclass(frozen=True)
class Observations:
    """``values`` has the curves that are used, in the user's order, with their gaps filled.

    ``curves`` is the input as it came, ``used`` marks its rows that are in ``values``, and
    ``design`` has those rows. ``checked`` is that design, if it has been read already.
    """

    curves: Curves
    values: np.ndarray
    grid: Grid
    design: Any
    filler: GapFiller | None
    used: np.ndarray
    checked: Trial | None = None

    def trial(self, *, blind: bool = False) -> Trial:
        return self.checked or check_design(self.design, blind=blind)


def read_observations(
    estimator: BaseEstimator | None,
    X: Any,
    design: Any,
    *,
    grid: Any = None,
    filler: GapFiller | None = None,
    reset: bool = True,
    blind: bool = False,
    fill: bool = True,
) -> Observations:
    """Check the input, drop empty curves and fill gaps, with a warning for each.

    Unless ``blind``, subjects who can inform no comparison of arms are dropped too.
    """
    curves = check_curves(estimator, X, design, reset=reset)
    grid = grid if isinstance(grid, Grid) else curves.grid(grid)
    used, design = usable_rows(curves.empty, design, blind=blind)
    values = curves.values if used.all() else curves.values[used]
    data = Observations(curves, values, grid, design, filler, used)
    return fill_gaps(data) if fill else data


def fill_gaps(data: Observations, name: Any = None) -> Observations:
    """With the filler that they have, or else one fitted to them. ``name`` is their channel's."""
    if not data.curves.n_missing[data.used].any():
        return data
    warn_of_gaps(data.curves.n_missing[data.used | data.curves.empty], len(data.grid), name)
    filler = data.filler or fit_gap_filler(data.values, data.grid)
    return replace(data, values=filler.fill(data.values), filler=filler)


def usable_rows(empty: np.ndarray, design: Any, *, blind: bool = False) -> tuple[np.ndarray, Any]:
    """Which curves to analyse, and their design."""
    if empty.all():
        raise ValueError("The curves hold no values: all are missing.")
    used, has_design = ~empty, isinstance(design, pd.DataFrame)
    if empty.any():
        rows = design.index[empty] if has_design else np.flatnonzero(empty)
        tell(
            "empty-curves",
            f"{len(rows)} curves have no values and were left out: rows {listing(rows)}.",
        )
        design = design[used] if has_design else design
    if has_design and not blind:
        used[~empty], design = keep_informative(design)
    return used, design
