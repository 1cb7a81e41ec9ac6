"""The display of a fitted SummaryTest."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.data.design_columns import arm_name
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.formatting import percent
from prolific_sk.plotting import band_drawing, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class SummaryDisplay:
    """Every subject's summary on each arm, joined by a line; beside it the estimated effects.

    Parameters
    ----------
    summaries, contrasts : DataFrame
        A ``SummaryTest``'s ``summaries_`` and ``contrasts_``.
    name : str, default="summary"
        What the values are.
    log : bool, default=False
        Whether the effects are ratios. Means are then geometric, and the axes logarithmic.
    margin : pair of numbers, optional
    level : float, default=0.95
        The confidence level.
    outcome, unit : str, optional
        What was measured, and the summary's unit.

    Attributes
    ----------
    figure_, axes_
    subjects_ : LineCollection
    means_, estimates_ : Line2D

    Examples
    --------
    >>> from prolific_sk import SummaryDisplay, SummaryTest, make_crossover
    >>> test = SummaryTest("peak").fit(*make_crossover(12, effect=0.2, random_state=0))
    >>> len(SummaryDisplay.from_estimator(test).subjects_.get_segments())
    12
    """

    summaries: pd.DataFrame
    contrasts: pd.DataFrame
    _: KW_ONLY
    name: str = "summary"
    log: bool = False
    margin: tuple[float, float] | None = None
    level: float = 0.95
    outcome: str | None = None
    unit: str | None = None

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, ax: style.Panels = None, **names: Any
    ) -> Self:
        """Draw a fitted test.

        Parameters
        ----------
        estimator : SummaryTest, or a Pipeline that ends in one
        ax : axes or pair of axes, optional
        **names
            ``name``, ``outcome`` and ``unit``, as the class takes them.

        Returns
        -------
        SummaryDisplay
        """
        test = style.fitted(estimator, SummaryTest)
        result = test.result_
        margin = result.margin and (result.margin.lower, result.margin.upper)
        known: dict[str, Any] = {
            "name": result.name,
            "log": result.log,
            "margin": margin,
            "level": test.level_,
        }
        return cls(test.summaries_, test.contrasts_, **(known | names)).plot(ax)

    def plot(self, ax: style.Panels = None) -> Self:
        """Draw on ``ax``, one axes or two, or on a new figure."""
        self.axes_ = style.panels(ax, 2, 2, sharey=False)
        self.figure_ = self.axes_[0].figure
        for panel in self.axes_:
            style.tidy(panel)
            if self.log:
                panel.set_yscale("log")
                band_drawing.ratio_ticks(panel.yaxis)
        control = self._draw_subjects(self.axes_[0])
        self._draw_effects(self.axes_[1], control)
        style.use_fallback_fonts(self.figure_)
        return self

    def _draw_subjects(self, ax: Axes) -> str:
        from matplotlib.collections import LineCollection

        to_scale, from_scale = (np.log, np.exp) if self.log else (np.asarray, np.asarray)
        table = self.summaries.assign(value=to_scale(self.summaries["value"]))
        wide = table.pivot_table("value", "subject", "arm", observed=True)
        values = from_scale(wide.to_numpy())
        # A small offset for each subject keeps equal values apart.
        places = np.arange(wide.shape[1]) + np.linspace(-0.08, 0.08, len(wide))[:, None]
        lines = [np.column_stack(pair)[~np.isnan(pair[1])] for pair in zip(places, values)]
        self.subjects_ = ax.add_collection(LineCollection(lines, color="0.6", linewidth=0.6))
        ax.plot(places.ravel(), values.ravel(), ".", color="0.4", markersize=4)
        [self.means_] = ax.plot(from_scale(wide.mean().to_numpy()), "D", color=style.COLORS[0])
        _name_arms(ax, wide.columns)
        label = self.name[:1].upper() + self.name[1:]
        if self.outcome:
            label += f" of {self.outcome}"
        ax.set_ylabel(style.literal(style.with_unit(label, self.unit)))
        ax.set_title(f"Subjects, and their {'geometric mean' if self.log else 'mean'}", size=10)
        return arm_name(wide.columns[0])

    def _draw_effects(self, ax: Axes, control: str) -> None:
        table, color = self.contrasts, style.COLORS[0]
        ax.vlines(np.arange(len(table)), table["lower"], table["upper"], color=color, linewidth=2)
        [self.estimates_] = ax.plot(table["estimate"].to_numpy(), "o", color=color)
        ax.axhline(int(self.log), color="0.3", linewidth=0.8)
        for end in self.margin or ():
            if np.isfinite(end) and not (self.log and end == 0):
                ax.axhline(end, color=style.COLORS[1], linewidth=1.2, linestyle="--")
        _name_arms(ax, table.index)
        difference = style.with_unit(f"Difference from {control}", self.unit)
        ax.set_ylabel(style.literal(f"Ratio to {control}" if self.log else difference))
        title = f"Estimate with {percent(self.level)} CI"
        ax.set_title(title if self.margin is None else f"{title}, and the margin", size=10)


def _name_arms(ax: Axes, arms: pd.Index) -> None:
    labels = [style.literal(arm_name(arm)) for arm in arms]
    if sum(map(len, labels)) > 24:
        ax.set_xticks(range(len(arms)), labels, rotation=30, ha="right")
    else:
        ax.set_xticks(range(len(arms)), labels)
    ax.set_xlim(-0.5, len(arms) - 0.5)
