"""The fitted surfaces of each outcome. Each band is computed once, for all that show it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.surfaces.effect_tables import stretches
from prolific_sk.surfaces.surface_model import FunctionalCrossoverModel


@dataclass(frozen=True)
class Surface:
    """A fitted model, and the tables of its treatment and carryover terms."""

    model: FunctionalCrossoverModel

    @property
    def grid(self) -> Grid:
        return Grid(self.model.grid_, self.model.clock_)

    @property
    def gives_ratios(self) -> bool:
        return self.model.family_ != "gaussian"

    @cached_property
    def terms(self) -> list[str]:
        tested = {*self.model.arm_terms_.values(), *self.model.carryover_terms_.values()}
        return [name for name in self.model.terms_ if name in tested]

    @cached_property
    def effects(self) -> dict[str, pd.DataFrame]:
        return {name: self.model.effect(name).astype(float) for name in self.terms}

    @cached_property
    def stretches(self) -> dict[str, pd.DataFrame]:
        return {name: stretches(table).astype(float) for name, table in self.effects.items()}

    @cached_property
    def sizes(self) -> pd.DataFrame:
        sizes = [self.model.effect_size(name) for name in self.terms]
        return pd.DataFrame(sizes).rename_axis("term")

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Of the means of one column, and the number of columns that they cover."""
        tables = [self.model.difference(name) for name in self.terms]
        return pd.DataFrame(tables).rename_axis("term")

    def estimates(self, term: str) -> tuple[np.ndarray, np.ndarray]:
        """The days, and the surface as days by positions."""
        table = self.effects[term]
        days = table["day"].to_numpy()[:: len(self.grid)]
        return days, table["estimate"].to_numpy().reshape(len(days), -1)

    def mean_over_days(self, estimates: np.ndarray) -> np.ndarray:
        return pd.DataFrame(estimates).mean().to_numpy()

    def mean_over_curve(self, estimates: np.ndarray, control: pd.Series) -> np.ndarray:
        """A ratio of totals weights each position by the ``control``'s mean curve there."""
        weights, known = self.grid.weights, control.dropna()
        if self.gives_ratios:
            weights = weights * np.interp(self.grid.positions, known.index, known)
            estimates = np.exp(estimates)
        totals = pd.Series(~np.isnan(estimates) @ weights)
        means = (np.nan_to_num(estimates) @ weights / totals.where(totals > 0)).to_numpy()
        return np.log(means) if self.gives_ratios else means


@dataclass(frozen=True)
class Outcome:
    """One channel's estimates, of which any is None if the trial is too small for it.

    ``plain`` is on the scale that was tested, and ``ratios`` is for counts or 0/1 curves. Days of
    activity also have the chance that an epoch is ``active``: that its count is above
    ``threshold``. ``grid`` has the positions that were analysed, if some were cut off.
    """

    channel: Hashable
    plain: Surface | None
    ratios: Surface | None = None
    active: Surface | None = None
    threshold: float = 0.0
    grid: Grid | None = None

    def daily_differences(self) -> dict[str, pd.DataFrame]:
        """For days of activity: in counts a day, and in time spent active."""
        tables = {}
        if self.ratios is not None:
            tables["counts a day"] = _total(self.ratios, 1.0)
        if self.active is not None:
            minutes = 1440 / len(self.active.grid)
            # An hour with one step in it is not sixty active minutes.
            what = "minutes" if minutes <= 1 else f"{minutes:g}-minute epochs"
            tables[f"active {what} a day"] = _total(self.active, min(minutes, 1.0))
        return tables


def _total(surface: Surface, unit: float) -> pd.DataFrame:
    table = surface.differences
    sums = table.drop(columns="n_points").mul(unit * table["n_points"], axis=0)
    return sums.assign(n_points=table["n_points"])
