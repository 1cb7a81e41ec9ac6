"""What the two tests found, as numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.endpoints.linear_model import Effects
from prolific_sk.endpoints.margins import Margin
from prolific_sk.endpoints.summary_permutation import SummaryPermutation
from prolific_sk.stored import formerly


@dataclass(frozen=True)
class Setting:
    """What was analysed. ``arms`` has the control first, and ``grid`` the window's positions."""

    arms: tuple[Any, ...]
    grid: Grid
    days: tuple[Any, Any] | None
    adjusted_for: tuple[str, ...]
    n_subjects: int
    n_curves: int
    alpha: float

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.arms[1:], name="arm")


@formerly(redrawn="permutation")
@dataclass(frozen=True)
class SummaryResult:
    """``model`` is the ordinary one if ``ordinary``, else ``robust``; both are before any exp.

    If ``guarded``, a margin must be met by the robust interval too.
    """

    setting: Setting
    name: str
    log: bool
    alternative: str
    margin: Margin | None
    model: Effects
    robust: Effects
    ordinary: bool
    model_p_value: float
    permutation: SummaryPermutation
    summaries: pd.DataFrame
    guarded: bool

    @property
    def level(self) -> float:
        """Of the interval. Each of its ends is a one-sided test, unless no side was chosen."""
        two_sided = self.margin is None and self.alternative == "two-sided"
        return 1 - self.setting.alpha * (1 if two_sided else 2)

    def contrasts(self) -> pd.DataFrame:
        shown, alpha = np.exp if self.log else np.asarray, self.setting.alpha
        bounds = [*self.model.interval(self.level), *self.robust.interval(self.level)]
        with np.errstate(over="ignore"):
            lower, upper, robust_lower, robust_upper = (shown(end[:, 0]) for end in bounds)
        columns = {
            "estimate": shown(self.model.estimate[:, 0]),
            "lower": lower,
            "upper": upper,
            "p_value": self.permutation.p_values,
            "adjusted_p_value": self.permutation.adjusted_p_values,
            "reject": self.permutation.adjusted_p_values <= alpha,
            "exact": self.permutation.exact,
            "model_p_value": self.model.p_values(self.alternative)[:, 0],
            "standard_error": self.model.standard_error[:, 0],
            "degrees_of_freedom": self.model.df[:, 0],
            "robust_lower": robust_lower,
            "robust_upper": robust_upper,
        }
        if self.margin is not None:
            p_values = self.deciding_p_values()
            columns |= {"margin_p_value": p_values, "equivalent": p_values < alpha}
        return pd.DataFrame(columns, index=self.setting.index)

    def deciding_p_values(self) -> np.ndarray:
        own = self.margin_p_values(self.model)
        return np.fmax(own, self.margin_p_values(self.robust)) if self.guarded else own

    def margin_p_values(self, effects: Effects) -> np.ndarray:
        assert self.margin is not None
        return self.margin.p_values(effects.estimate, effects.standard_error, effects.df)[:, 0]


@dataclass(frozen=True)
class EquivalenceResult:
    """``effects`` and ``n_measured``, the subjects with a value, are active arms by positions."""

    setting: Setting
    margin: Margin
    effects: Effects
    n_measured: np.ndarray

    @property
    def level(self) -> float:
        return 1 - 2 * self.setting.alpha

    @property
    def p_values(self) -> np.ndarray:
        return self.margin.p_values(
            self.effects.estimate, self.effects.standard_error, self.effects.df
        )

    def bounds(self) -> pd.DataFrame:
        index, positions, p_values = self.setting.index, self.setting.grid.positions, self.p_values
        lower, upper = self.effects.interval(self.level)
        columns = {
            "position": np.tile(positions, len(index)),
            "estimate": self.effects.estimate,
            "lower": lower,
            "upper": upper,
            "standard_error": self.effects.standard_error,
            "degrees_of_freedom": self.effects.df,
            "n_subjects": self.n_measured,
            "p_value": p_values,
            "equivalent": p_values < self.setting.alpha,
        }
        flat = {name: np.ravel(values) for name, values in columns.items()}
        return pd.DataFrame({"arm": index.repeat(len(positions)), **flat})

    def contrasts(self) -> pd.DataFrame:
        lower, upper = self.effects.interval(self.level)
        ends, unknown = self.margin.ends, np.isnan(lower)
        room = np.where(unknown, np.inf, np.minimum(lower - ends[0], ends[1] - upper))
        worst = np.arange(len(room)), room.argmin(axis=1)
        # Nothing speaks against an effect beyond the margin where nobody looked.
        p_values = np.where(unknown, 1.0, self.p_values).max(axis=1)
        columns = {
            "equivalent": p_values < self.setting.alpha,
            "p_value": p_values,
            "position": np.where(unknown[worst], np.nan, self.setting.grid.positions[worst[1]]),
            "estimate": self.effects.estimate[worst],
            "lower": lower[worst],
            "upper": upper[worst],
            "n_outside": np.sum(room <= 0, axis=1),
            "n_unmeasured": unknown.sum(axis=1),
        }
        return pd.DataFrame(columns, index=self.setting.index)
