"""The display of a fitted CurveEquivalenceTest."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.data.design_columns import arm_name
from prolific_sk.data.frames import as_pandas
from prolific_sk.data.grid import Grid
from prolific_sk.endpoints.equivalence import CurveEquivalenceTest
from prolific_sk.formatting import percent
from prolific_sk.plotting import band_drawing, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.lines import Line2D

_MOST_MARKED = 40


@dataclass(eq=False, repr=False)
class EquivalenceDisplay:
    """Each arm's unsmoothed effect and its pointwise confidence intervals, against the margin.

    A cross marks a confidence limit outside the margin. Positions without an estimate are grey.

    Parameters
    ----------
    bounds : DataFrame
        A ``CurveEquivalenceTest``'s ``bounds_``.
    margin : pair of numbers
    level : float, default=0.9
        The confidence level.
    control : str, default="control"
    clock : bool, default=False
        Whether positions are hours of the day.
    position_axis, outcome, unit
        As for ``EffectDisplay``.

    Attributes
    ----------
    figure_, axes_, lines_, bands_

    Examples
    --------
    >>> from prolific_sk import CurveEquivalenceTest, EquivalenceDisplay, make_crossover
    >>> test = CurveEquivalenceTest(margin=1).fit(*make_crossover(30, random_state=0))
    >>> EquivalenceDisplay.from_estimator(test).axes_[0].get_title()
    'treatment: within the margin'
    """

    bounds: pd.DataFrame
    margin: tuple[float, float]
    _: KW_ONLY
    level: float = 0.9
    control: Hashable = "control"
    clock: bool = False
    position_axis: str | None = None
    outcome: str | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        self.bounds = as_pandas(self.bounds)

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        arm: Hashable = None,
        ax: style.Panels = None,
        **names: Any,
    ) -> Self:
        """Draw a fitted test.

        Parameters
        ----------
        estimator : CurveEquivalenceTest, or a Pipeline that ends in one
        arm : name, optional
            By default every active arm, each in a panel.
        ax : axes or array of axes, optional
        **names
            ``outcome``, ``unit`` and ``position_axis``, as the class takes them.

        Returns
        -------
        EquivalenceDisplay
        """
        test = style.fitted(estimator, CurveEquivalenceTest)
        bounds, result = test.bounds_, test.result_
        if arm is not None:
            if arm not in result.setting.index:
                raise ValueError(f"There is no arm {arm!r}. Choose from {result.setting.arms[1:]}.")
            bounds = bounds[bounds["arm"] == arm]
        known: dict[str, Any] = {
            "level": test.level_,
            "control": test.control_,
            "clock": result.setting.grid.clock,
        }
        return cls(bounds, tuple(result.margin.ends), **(known | names)).plot(ax)

    def plot(self, ax: style.Panels = None) -> Self:
        """Draw on ``ax``, one axes or one for each arm, or on a new figure."""
        arms = list(self.bounds.groupby("arm", sort=False))
        columns = 2 if len(arms) == 4 else 3
        # Each arm has its own scale: beside a large effect, a narrow miss could not be seen.
        self.axes_ = style.panels(ax, len(arms), columns, sharey=False)
        self.figure_ = self.axes_[0].figure
        self.lines_: list[Line2D] = []
        self.bands_: list[Collection] = []
        what = style.literal(style.with_unit(self.outcome or "Difference", self.unit))
        against = f"{'minus' if self.outcome else 'from'} {style.literal(arm_name(self.control))}"
        for index, (panel, (arm, table)) in enumerate(zip(self.axes_, arms)):
            self._draw(panel, table)
            verdict = "within" if table["equivalent"].all() else "not shown within"
            panel.set_title(f"{style.literal(arm_name(arm))}: {verdict} the margin", size=10)
            if index % columns == 0:
                panel.set_ylabel(f"{what} {against},\nwith {percent(self.level)} CI")
        style.use_fallback_fonts(self.figure_)
        return self

    def _draw(self, ax: Axes, table: pd.DataFrame) -> None:
        position, estimate, lower, upper = (
            table[name].to_numpy() for name in ("position", "estimate", "lower", "upper")
        )
        color, alarm = style.COLORS[:2]
        few = len(table) <= _MOST_MARKED or np.isnan(estimate).any()
        self.bands_.append(
            ax.fill_between(position, lower, upper, color=color, alpha=0.2, linewidth=0)
        )
        if few:
            ax.vlines(position, lower, upper, color=color, alpha=0.5, linewidth=1)
        self.lines_ += ax.plot(position, estimate, color=color, marker="." if few else "")
        for bound, end, beyond in zip(
            (lower, upper), self.margin, (np.less_equal, np.greater_equal)
        ):
            if np.isfinite(end):
                ax.axhline(end, color=alarm, linewidth=1.2, linestyle="--")
                failed = beyond(bound, end)
                ax.plot(position[failed], bound[failed], "x", color=alarm, markersize=4)
        ax.axhline(0, color="0.5", linewidth=0.6)
        band_drawing.shade_unknown(ax, position, np.isnan(estimate))
        style.tidy(ax, Grid(position, self.clock), most_ticks=4)
        ax.margins(x=0.02)
        band_drawing.name_positions(ax, self.position_axis)
