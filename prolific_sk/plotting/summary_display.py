"""The display of a fitted SummaryTest."""

from typing import Any, Self

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import arm_name
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.plotting import band_drawing, style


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
        Of the intervals.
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

    def __init__(
        self,
        summaries: pd.DataFrame,
        contrasts: pd.DataFrame,
        *,
        name: str = "summary",
        log: bool = False,
        margin: tuple[float, float] | None = None,
        level: float = 0.95,
        outcome: str | None = None,
        unit: str | None = None,
    ) -> None:
        self.summaries = summaries
        self.contrasts = contrasts
        self.name = name
        self.log = log
        self.margin = margin
        self.level = level
        self.outcome = outcome
        self.unit = unit

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **names: Any) -> Self:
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
        known = {"name": result.name, "log": result.log, "margin": margin, "level": test.level_}
        return cls(test.summaries_, test.contrasts_, **(known | names)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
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

    def _draw_subjects(self, ax: Any) -> Any:
        from matplotlib.collections import LineCollection

        forth, back = (np.log, np.exp) if self.log else (np.asarray, np.asarray)
        table = self.summaries.assign(value=forth(self.summaries["value"]))
        wide = table.pivot_table("value", "subject", "arm", observed=True)
        values = back(wide.to_numpy())
        # A small offset for each subject keeps equal values apart.
        places = np.arange(wide.shape[1]) + np.linspace(-0.08, 0.08, len(wide))[:, None]
        lines = [np.column_stack(pair)[~np.isnan(pair[1])] for pair in zip(places, values)]
        self.subjects_ = ax.add_collection(LineCollection(lines, color="0.6", linewidth=0.6))
        ax.plot(places.ravel(), values.ravel(), ".", color="0.4", markersize=4)
        [self.means_] = ax.plot(back(wide.mean().to_numpy()), "D", color=style.COLORS[0])
        _name_arms(ax, wide.columns)
        label = self.name[:1].upper() + self.name[1:] + f" of {self.outcome}" * bool(self.outcome)
        ax.set_ylabel(style.literal(label + f" ({self.unit})" * bool(self.unit)))
        ax.set_title(f"Subjects, and their {'geometric ' * self.log}mean", size=10)
        return arm_name(wide.columns[0])

    def _draw_effects(self, ax: Any, control: Any) -> None:
        table, color = self.contrasts, style.COLORS[0]
        ax.vlines(np.arange(len(table)), table["lower"], table["upper"], color=color, linewidth=2)
        [self.estimates_] = ax.plot(table["estimate"].to_numpy(), "o", color=color)
        ax.axhline(int(self.log), color="0.3", linewidth=0.8)
        for end in self.margin or ():
            if np.isfinite(end) and not (self.log and end == 0):
                ax.axhline(end, color=style.COLORS[1], linewidth=1.2, linestyle="--")
        _name_arms(ax, table.index)
        unit = f" ({self.unit})" * bool(self.unit and not self.log)
        ax.set_ylabel(
            style.literal(f"{'Ratio to' if self.log else 'Difference from'} {control}{unit}")
        )
        margin = ", and the margin" * (self.margin is not None)
        ax.set_title(f"{100 * self.level:g}% interval{'s' * (len(table) > 1)}{margin}", size=10)


def _name_arms(ax: Any, arms: pd.Index) -> None:
    labels = [style.literal(arm_name(arm)) for arm in arms]
    crowded = sum(map(len, labels)) > 24
    ax.set_xticks(range(len(arms)), labels, **({"rotation": 30, "ha": "right"} if crowded else {}))
    ax.set_xlim(-0.5, len(arms) - 0.5)
