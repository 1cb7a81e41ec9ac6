"""What ``PointwiseTest`` found, as numbers."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

# What a table carries in its ``attrs``, so that it can be drawn by itself.
TABLE_ATTRS = ("along", "clock", "family", "alpha")
_RATIOS = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}


@dataclass(frozen=True)
class PointwiseDetails:
    """``arms`` has the control first. With ``clock``, the table's positions are hours.
    With ``names``, they count these.

    ``constant_p_values`` are adjusted for the arms, and NaN where constancy cannot be tested.
    ``overall_p_values`` test each arm's effect on all bins together.
    """

    along: str
    family: str
    alpha: float
    clock: bool
    arms: tuple[Hashable, ...]
    table: pd.DataFrame = field(repr=False)
    constant_p_values: pd.Series = field(repr=False)
    overall_p_values: pd.Series = field(repr=False)
    smallest_p_value: float
    exact: bool
    flips: bool
    n_assignments: int
    complete: bool
    adjusted_for: tuple[str, ...]
    n_subjects: int
    n_curves: int
    names: tuple[str, ...] | None = None

    @property
    def reachable(self) -> bool:
        """Whether any adjusted p-value could have been at most ``alpha``."""
        return self.smallest_p_value <= self.alpha

    @property
    def p_value(self) -> float:
        return float(self.table["adjusted_p_value"].min())

    @property
    def constant_p_value(self) -> float:
        return float(self.constant_p_values.min())


def with_ratios(table: pd.DataFrame, family: str) -> pd.DataFrame:
    """For counts and 0/1 curves, the ratios that go with the logarithms."""
    ratios = {
        name: np.exp(table[column].to_numpy())
        for name, column in _RATIOS.items()
        if family != "gaussian"
    }
    return table.assign(**ratios)


def with_names(table: pd.DataFrame, names: tuple[str, ...] | None) -> pd.DataFrame:
    """A copy, with a column ``time`` if the times have names."""
    if names is None:
        return table.copy()
    first, last = (
        np.array(names, object)[table[end].round().astype(int)] for end in ("start", "end")
    )
    return table.assign(time=np.where(first == last, first, first + " to " + last))
