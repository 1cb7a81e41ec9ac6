"""Curves and design together, with their gaps left as they are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.curves.checks import check_curves
from prolific_sk.design.trial import Trial, check_design
from prolific_sk.exceptions import listing, tell
from prolific_sk.smoothing.grid import Grid


@dataclass(frozen=True)
class Measured:
    """The curves that have any value, in the user's order, and their rows of the design."""

    values: np.ndarray
    grid: Grid
    design: pd.DataFrame
    trial: Trial
    complete: bool

    def describe(self, row: int, column: int) -> str:
        """Name a value for a message."""
        return (
            f"the value at {self.grid.label(self.grid.positions[column])} in row "
            f"{self.design.index[row]} (subject {self.design['subject'].iloc[row]})"
        )


def read_measured(estimator: BaseEstimator | None, X: Any, design: Any, grid: Any) -> Measured:
    """Check the input, and drop empty curves with a warning."""
    curves = check_curves(estimator, X, design)
    values, used = curves.values, ~curves.empty
    if not used.any():
        raise ValueError("The curves hold no values: all are missing.")
    if not used.all() and isinstance(design, pd.DataFrame):
        rows, design, values = design.index[~used], design[used], values[used]
        tell(f"{len(rows)} curves have no values and were left out: rows {listing(rows)}.")
    grid = grid if isinstance(grid, Grid) else curves.grid(grid)
    return Measured(values, grid, design, check_design(design), not curves.n_missing[used].any())
