"""The forest plot of planned contrasts or of subgroups."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.contrasts.contrast_base import ContrastBase
from prolific_sk.data.design_columns import arm_name
from prolific_sk.data.frames import as_pandas
from prolific_sk.formatting import listing, percent
from prolific_sk.plotting import band_drawing, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class ForestDisplay:
    """Each contrast, or the effect in each subgroup, with its confidence interval.

    Parameters
    ----------
    table : DataFrame
        A ``ContrastTest``'s or ``SubgroupTest``'s ``table_``. Rows without an estimate are not
        drawn.
    scale : {"difference", "ratio", "odds ratio"}, default="difference"
        Ratios have a logarithmic axis.
    level : float, default=0.95
        The confidence level.
    outcome, unit : str, optional
        What was measured, and its unit.

    Attributes
    ----------
    figure_, ax_
    estimates_ : Line2D
    intervals_ : LineCollection

    Examples
    --------
    >>> from prolific_sk import ContrastTest, ForestDisplay, make_crossover
    >>> trial = make_crossover(9, sequences=["ABC", "BCA", "CAB"], n_points=6, random_state=0)
    >>> test = ContrastTest(["C - A", "A - B"], n_resamples=99).fit(*trial)
    >>> len(ForestDisplay.from_estimator(test).intervals_.get_segments())
    2
    """

    table: pd.DataFrame
    _: KW_ONLY
    scale: str = "difference"
    level: float = 0.95
    outcome: str | None = None
    unit: str | None = None

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, ax: Axes | None = None, **names: Any
    ) -> Self:
        """Draw a fitted test.

        Parameters
        ----------
        estimator : ContrastTest or SubgroupTest, or a Pipeline that ends in one
        ax : axes, optional
        **names
            ``outcome`` and ``unit``, as the class takes them.

        Returns
        -------
        ForestDisplay
        """
        kind: Any = ContrastBase
        result = style.fitted(estimator, kind, "ContrastTest or SubgroupTest").result_
        return cls(result.table, scale=result.scale, level=1 - result.alpha, **names).plot(ax)

    @classmethod
    def from_table(cls, table: pd.DataFrame, *, ax: Axes | None = None, **options: Any) -> Self:
        """Draw a test's ``table_``, also one that was read from a file.

        Parameters
        ----------
        table : DataFrame
        ax : axes, optional
        **options
            As the class takes them. Give ``scale`` for ratios.

        Returns
        -------
        ForestDisplay
        """
        table = as_pandas(table)
        labels = ["contrast"] if "contrast" in table else ["subgroup", "arm", "level", "n_subjects"]
        if absent := [
            name for name in (*labels, "estimate", "lower", "upper") if name not in table
        ]:
            raise ValueError(f"The table has no column {listing(absent)}. Pass a test's table_.")
        return cls(table, **options).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        table, ratios = as_pandas(self.table).dropna(subset="estimate"), self.scale != "difference"
        self.ax_ = ax = style.one_panel(ax, (6.4, 1.2 + 0.35 * len(table)))
        self.figure_, places, color = ax.figure, np.arange(len(table)), style.COLORS[0]
        style.tidy(ax)
        if ratios:
            ax.set_xscale("log")
            band_drawing.ratio_ticks(ax.xaxis)
        ax.axvline(int(ratios), color="0.3", linewidth=0.8, linestyle="--")
        self.intervals_ = ax.hlines(places, table["lower"], table["upper"], color, linewidth=2)
        [self.estimates_] = ax.plot(table["estimate"].to_numpy(), places, "s", color=color)
        ax.set_yticks(places, [style.literal(label) for label in row_labels(table)])
        ax.set_ylim(len(table) - 0.4, -0.6)
        what = self.scale.capitalize()
        what += f" {'of' if ratios else 'in'} {self.outcome}" if self.outcome else ""
        what = what if ratios else style.with_unit(what, self.unit)
        ax.set_xlabel(style.literal(f"{what}, with {percent(self.level)} CI"))
        style.use_fallback_fonts(self.figure_)
        return self


def row_labels(table: pd.DataFrame) -> list[str]:
    """A contrast's name, or a level with its number of subjects and any one of several arms."""
    if "contrast" in table:
        return table["contrast"].astype(str).tolist()
    several = table["arm"].nunique() > 1
    return [
        f"{f'{arm_name(arm)}, ' if several else ''}{subgroup} {level} (n = {n})"
        for subgroup, arm, level, n in table[["subgroup", "arm", "level", "n_subjects"]].to_numpy()
    ]
