"""Drawing an estimate with its bands, as a difference or as a ratio, and naming it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import Collection
    from matplotlib.lines import Line2D

UNKNOWN_COLOR = "0.9"
_BOUNDS = ["estimate", "lower", "upper", "pointwise_lower", "pointwise_upper"]


@dataclass(frozen=True)
class Quantity:
    """What an axis shows, in the user's words."""

    outcome: str | None = None
    unit: str | None = None
    family: str = "gaussian"

    def label(self, term: str, *, per_unit: bool = False) -> str:
        outcome = style.literal(self.outcome or "")
        unit = f" ({style.literal(self.unit)})" if self.unit else ""
        if term == "mean":
            odds = f"Odds of {outcome}" if outcome else "Odds"
            return odds if self.family == "binomial" else f"Mean {outcome}".strip() + unit
        if self.family == "gaussian":
            if per_unit:
                return (
                    f"Change in {outcome}{unit}\nper unit" if outcome else f"Change per unit{unit}"
                )
            effect = f"Effect of {style.literal(term)}"
            return f"{effect}\non {outcome}{unit}" if outcome else effect + unit
        kind = "Odds ratio" if self.family == "binomial" else "Ratio"
        which = "per unit" if per_unit else f"for {style.literal(term)}"
        return f"{kind} of {outcome}\n{which}" if outcome else f"{kind} {which}"


def table_family(table: pd.DataFrame, family: str | None) -> str:
    return family or ("poisson" if "ratio" in table else "gaussian")


def draw_band(ax: Axes, table: pd.DataFrame, grid: Grid, null: bool) -> tuple[Line2D, Collection]:
    """The estimate's line and the simultaneous band; ``null`` adds the line of no effect."""
    position, color, ratios = table["position"].to_numpy(), style.COLORS[0], "ratio" in table
    estimate, lower, upper, *pointwise = _shown(table[_BOUNDS].to_numpy().T, ratios)
    shade: dict[str, Any] = {"color": color, "alpha": 0.18, "linewidth": 0}
    if ratios:
        ax.set_yscale("log")
        ratio_ticks(ax.yaxis)
    band = ax.fill_between(position, lower, upper, **shade)
    ax.fill_between(position, *pointwise, **shade)
    [line] = ax.plot(position, estimate, color=color)
    known = np.pad(~np.isnan(estimate), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if alone.any():  # a line through one point draws nothing
        ax.plot(position[alone], estimate[alone], ".", color=color)
        ax.vlines(position[alone], lower[alone], upper[alone], color=color, alpha=0.4)
    shade_unknown(ax, position, np.isnan(estimate))
    if null:
        ax.axhline(int(ratios), color="0.3", linewidth=0.8, linestyle="--")
    style.tidy(ax, grid, most_ticks=4)
    return line, band


def shade_unknown(ax: Axes, positions: np.ndarray, unknown: np.ndarray) -> None:
    """Grey out the positions that have no estimate, and keep them on the axis."""
    borders = np.clip(edges(positions), positions[0], positions[-1])
    for start, stop in np.flatnonzero(np.diff(unknown, prepend=False, append=False)).reshape(-1, 2):
        ax.axvspan(borders[start], borders[stop], color=UNKNOWN_COLOR, linewidth=0, zorder=0)


def limit_height(ax: Axes, table: pd.DataFrame, null: bool) -> None:
    """Limit the y axis if the band is very wide in places, so that the rest can still be read."""
    known = table.dropna(subset="estimate")
    width = (known["upper"] - known["estimate"]).to_numpy()
    if len(known) == 0 or not width.max() > 3 * np.median(width) > 0:
        return
    cut = np.minimum(width, 2 * np.median(width))
    ends = [*(known["estimate"] - cut), *(known["estimate"] + cut)]
    if null:
        ends.append(0.0)
    limits = np.array([min(ends), max(ends)]) + np.ptp(ends) * np.array([-0.05, 0.05])
    ax.set_ylim(*_shown(limits, "ratio" in table))


def ratio_ticks(axis: Axis) -> None:
    """Plain numbers on a log axis, whether it spans a few percent or several powers of ten."""
    from matplotlib import ticker

    class RatioLocator(ticker.Locator):
        def __call__(self) -> Sequence[float]:
            low, high = sorted(axis.get_view_interval())
            if high < 8 * low:
                return ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
            subs = (1, 2, 5) if high < 300 * low else (1,)
            return ticker.LogLocator(subs=subs, numticks=7).tick_values(low, high)

    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def name_positions(ax: Axes, name: str | None) -> None:
    if name:
        ax.set_xlabel(style.literal(name))


def _shown(values: np.ndarray, ratios: bool) -> np.ndarray:
    return np.exp(np.clip(values, -50, 50)) if ratios else values
