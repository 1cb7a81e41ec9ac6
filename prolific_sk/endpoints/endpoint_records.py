"""The numbers that ``SummaryTest`` and ``CurveEquivalenceTest`` keep from a fit."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.crossover.fits import Effects
from prolific_sk.data.grid import Grid
from prolific_sk.endpoints.margins import Margin
from prolific_sk.endpoints.summary_permutation import SummaryPermutation
from prolific_sk.stored import State


@dataclass(frozen=True)
class Setting:
    """What was analysed. ``arms`` has the control first, and ``grid`` the window's positions.

    With ``one_number``, the data have a single value where other trials have a curve.
    """

    arms: tuple[Hashable, ...]
    grid: Grid
    days: tuple[float, float] | None
    adjusted_for: tuple[str, ...]
    n_subjects: int
    n_curves: int
    alpha: float
    one_number: bool = False

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.arms[1:], name="arm")


def confidence_level(alpha: float, has_margin: bool, alternative: str) -> float:
    """With a margin or one side to test, each end of the interval is a test at ``alpha``."""
    return 1 - 2 * alpha if has_margin or alternative != "two-sided" else 1 - alpha


@dataclass(frozen=True)
class SummaryResult:
    """``model`` is the ordinary one if ``ordinary``, else ``robust``; both are before any exp.

    ``regulatory`` is what ``robust=False`` would report; a stored result may lack it.
    ``margin_p_values`` has each arm's test against the margin. ``comparisons`` has all pairs of
    arms, or the slope of a trend, if ``compare`` asks for that. ``errors`` describes the standard
    errors, for the methods.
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
    margin_p_values: np.ndarray | None
    errors: str
    regulatory: Effects | None = None
    interpolated: bool = False
    compare: str = "overall"
    comparisons: pd.DataFrame | None = None
    filled: tuple[str, ...] = ()

    def __setstate__(self, state: State) -> None:
        vars(self).update(_stored_summary(state) if "guarded" in state else state)

    @property
    def level(self) -> float:
        return confidence_level(self.setting.alpha, self.margin is not None, self.alternative)

    @property
    def ordinary_effects(self) -> Effects | None:
        return self.model if self.ordinary else self.regulatory

    def rows(self, effects: Effects) -> pd.DataFrame:
        """By arm, with ratios if ``log``."""
        return effects.table(self.level, self.log, self.alternative).set_axis(self.setting.index)

    def verdicts(self) -> dict[str, np.ndarray]:
        """Whether each arm's ordinary and robust intervals lie inside the margin, if any."""
        intervals = {"ordinary_equivalent": self.ordinary_effects, "robust_equivalent": self.robust}
        return {
            name: self.margin.p_values(effects)[:, 0] < self.setting.alpha
            for name, effects in intervals.items()
            if self.margin is not None and effects is not None
        }

    def contrasts(self) -> pd.DataFrame:
        alpha, model, robust = self.setting.alpha, self.rows(self.model), self.rows(self.robust)
        columns = {
            **model[["estimate", "lower", "upper"]],
            "p_value": self.permutation.p_values,
            "adjusted_p_value": self.permutation.adjusted_p_values,
            "reject": self.permutation.adjusted_p_values <= alpha,
            "exact": self.permutation.exact,
            "model_p_value": model["p_value"],
            "standard_error": self.model.standard_error[:, 0],
            "degrees_of_freedom": self.model.df[:, 0],
            "robust_lower": robust["lower"],
            "robust_upper": robust["upper"],
        }
        if (p_values := self.margin_p_values) is not None:
            columns |= {"margin_p_value": p_values, "equivalent": p_values < alpha}
            columns |= self.verdicts()
        columns["adjusted_model_p_value"] = model["adjusted_p_value"]
        return pd.DataFrame(columns, index=self.setting.index)


def _stored_summary(state: State) -> State:
    """Before format 5, a ``guarded`` margin had to be met by both intervals. Its verdict stays."""
    state = {"permutation" if name == "redrawn" else name: value for name, value in state.items()}
    margin, p_values = state["margin"], None
    deciding = [state["model"], state["robust"]] if state.pop("guarded") else [state["model"]]
    if margin is not None:
        p_values = np.fmax.reduce([margin.p_values(effects)[:, 0] for effects in deciding])
    errors = "" if state["ordinary"] else " Standard errors were clustered by subject (CR2)."
    if margin is not None and state["ordinary"] and len(deciding) > 1:
        errors = " The interval with errors clustered by subject (CR2) had to meet the margin too."
    return state | {"margin_p_values": p_values, "errors": errors}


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
        return self.margin.p_values(self.effects)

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
        # At a position without measurements, the effect could be beyond the margin.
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
