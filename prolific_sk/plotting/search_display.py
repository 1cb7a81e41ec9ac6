"""The display of a search: how the p-value depends on the settings."""

from __future__ import annotations

import textwrap
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.formatting import p_text
from prolific_sk.plotting import style
from prolific_sk.search import PermutationSearch

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class SearchDisplay:
    """Each setting's p-value, alone and adjusted for the search.

    Parameters
    ----------
    table : DataFrame
        With ``p_value`` and ``adjusted_p_value``. Its index names the settings.
    global_p_value : float
    alpha : float, default=0.05
    label : str, default="Setting"

    Attributes
    ----------
    figure_, ax_, points_

    Examples
    --------
    >>> from prolific_sk import PermutationSearch, PROLIFICTest, SearchDisplay, make_crossover
    >>> search = PermutationSearch(PROLIFICTest(), {"model__n_knots": [2, 15]}, n_resamples=199)
    >>> search = search.fit(*make_crossover(20, random_state=0))
    >>> SearchDisplay.from_estimator(search).table.index.tolist()
    ['2', '15']
    """

    table: pd.DataFrame
    global_p_value: float
    _: KW_ONLY
    alpha: float = 0.05
    label: str = "Setting"

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> Self:
        """Draw from a fitted search.

        Parameters
        ----------
        estimator : PermutationSearch
        ax : axes, optional

        Returns
        -------
        SearchDisplay
        """
        search = style.fitted(estimator, PermutationSearch)
        settings = search.parameters_
        table = search.results_.set_axis([", ".join(row) for row in settings.to_numpy()])
        short = [name.rpartition("__")[2] for name in settings]
        label = ", ".join(short if len(set(short)) == len(short) else settings.columns)
        return cls(table, search.global_p_value_, alpha=search.result_.alpha, label=label).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        rows = np.arange(len(self.table))
        self.ax_ = ax = style.one_panel(ax, (6.4, 1.9 + 0.26 * len(rows)))
        self.figure_ = ax.figure
        alone, adjusted = self.table["p_value"], self.table["adjusted_p_value"]
        ax.hlines(rows, alone, adjusted, color="0.8")
        ax.axvline(self.alpha, color="0.4", linestyle="--", label=f"Level {self.alpha:g}")
        self.points_ = [
            *ax.plot(alone, rows, "o", color=style.COLORS[0], mfc="white", ms=8, label="Alone"),
            *ax.plot(adjusted, rows, "o", color=style.COLORS[1], ms=5, label="Adjusted"),
        ]
        ax.set(xscale="log", xlim=(min(alone.min(), self.alpha, 0.01) / 1.5, 1.15))
        ax.xaxis.set_major_formatter("{x:.10g}")
        ax.set(xlabel="p-value", ylim=(len(rows) - 0.5, -0.5))
        ax.set_yticks(rows, list(map(style.literal, self.table.index)))
        title = f"The whole search: {p_text(self.global_p_value, self.alpha)}"
        ax.set_title(
            f"{title}\n{textwrap.fill(f'Rows: {style.literal(self.label)}', 50)}",
            size=10,
            loc="left",
        )
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        style.tidy(ax)
        style.use_fallback_fonts(self.figure_)
        return self
