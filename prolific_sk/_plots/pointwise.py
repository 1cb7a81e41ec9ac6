"""The display of a fitted PointwiseTest."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from prolific_sk._formatting import listing, percent
from prolific_sk._plots import style
from prolific_sk._questions.bin_inference import TABLE_ATTRS
from prolific_sk._questions.bins import CARRYOVER, TREATMENT
from prolific_sk._questions.pointwise import PointwiseTest
from prolific_sk._trial.columns import arm_name, as_pandas
from prolific_sk._trial.grid import Grid

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Curve = tuple[ArrayLike, ArrayLike]

_MOST_BARS = 60
_BOUNDS = ["lower", "upper", "pointwise_lower", "pointwise_upper"]


class PointwiseDisplay:
    """Each arm's unsmoothed effect by position or by day, with its confidence intervals.

    The thin bar or pale band is the simultaneous interval, and the thick bar or darker band the
    pointwise one. Filled points, or a strip below the bands, mark the bins that are significant
    after adjustment. Days run through the treatment and then through the washout.

    Parameters
    ----------
    table : DataFrame
        A ``PointwiseTest``'s ``table_``.
    smooth : pair of arrays, or dict of pairs, optional
        A smooth fit to draw over the estimates: positions or days, and values on the scale of
        ``estimate``, which for ratios is the logarithm. A dict's keys are arms, terms, or pairs
        of an arm and a term.
    along : {"position", "day"}, default="position"
    clock : bool, default=False
        Whether positions are hours of the day.
    family : {"gaussian", "poisson", "binomial"}, optional
    alpha : float, default=0.05
    legend : bool, default=True
    color : str, optional
        For all panels. By default each arm has its own.
    position_axis, outcome, unit
        As for ``EffectDisplay``. ``position_axis`` also names the days.

    Attributes
    ----------
    figure_, axes_
    lines_ : list
        The estimates, for each arm and term.
    smooth_lines_ : list
    legend_entries_ : dict
        An artist for each label of the legend.

    Examples
    --------
    >>> from prolific_sk import PointwiseDisplay, PointwiseTest, make_activity_trial
    >>> counts, design = make_activity_trial(16, n_days=5, random_state=0)
    >>> test = PointwiseTest("day", family="poisson", random_state=0).fit(counts, design)
    >>> PointwiseDisplay.from_estimator(test).axes_[0].get_yscale()
    'log'
    """

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        smooth: Curve | Mapping[Hashable, Curve] | None = None,
        along: str = "position",
        clock: bool = False,
        family: str | None = None,
        alpha: float = 0.05,
        legend: bool = True,
        color: str | None = None,
        position_axis: str | None = None,
        outcome: str | None = None,
        unit: str | None = None,
    ) -> None:
        self.table = as_pandas(table)
        self.smooth = smooth
        self.along = along
        self.clock = clock
        self.family = family
        self.alpha = alpha
        self.legend = legend
        self.color = color
        self.position_axis = position_axis
        self.outcome = outcome
        self.unit = unit

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        arm: Hashable | None = None,
        ax: "Axes | ArrayLike | None" = None,
        **options: Any,
    ) -> Self:
        """Draw a fitted test.

        Parameters
        ----------
        estimator : PointwiseTest, or a Pipeline that ends in one
        arm : name, optional
            By default every active arm, each in a panel.
        ax : axes or array of axes, optional
        **options
            ``smooth``, ``legend``, ``outcome``, ``unit`` and ``position_axis``, as the class
            takes them.

        Returns
        -------
        PointwiseDisplay
        """
        table = style.fitted(estimator, PointwiseTest).table_
        return cls.from_table(table, arm=arm, ax=ax, **options)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        *,
        arm: Hashable | None = None,
        ax: "Axes | ArrayLike | None" = None,
        **options: Any,
    ) -> Self:
        """Draw a ``PointwiseTest``'s ``table_``, or the ``by_position_`` of contrasts or subgroups.

        Parameters
        ----------
        table : DataFrame
        arm, ax
            As for ``from_estimator``.
        **options
            As the class takes them. A table from a fitted test knows its ``along``, ``clock``,
            ``family`` and ``alpha``; for one that was read from a file, give them here.

        Returns
        -------
        PointwiseDisplay
        """
        table = as_pandas(table)
        if "arm" not in table:
            table = table.rename(columns={"contrast": "arm"})
        elif "level" in table and table.duplicated(["arm", "start"]).any():
            table = table.assign(arm=table["arm"].map(arm_name).astype(str) + ", " + table["level"])
        needed = ["arm", "term", "start", "end", "estimate", *_BOUNDS]
        if absent := [name for name in needed if name not in table]:
            raise ValueError(f"The table has no column {listing(absent)}. Pass a test's table_.")
        known: dict[str, Any] = {"along": "day"} if (table["term"] == CARRYOVER).any() else {}
        known |= {name: table.attrs[name] for name in TABLE_ATTRS if name in table.attrs}
        if arm is not None:
            if not (table["arm"] == arm).any():
                arms = listing(table["arm"].unique().tolist())
                raise ValueError(f"There is no arm {arm!r}. Choose from {arms}.")
            known["color"] = style.arm_look(list(table["arm"].unique()).index(arm) + 1)["color"]
            table = table[table["arm"] == arm]
        return cls(table, **(known | options)).plot(ax)

    def plot(self, ax: "Axes | ArrayLike | None" = None) -> Self:
        """Draw on ``ax``, one axes or one for each arm, or on a new figure."""
        arms = list(self.table.groupby("arm", sort=False))
        n_columns = 2 if len(arms) == 4 else 3
        self.axes_ = style.panels(ax, len(arms), n_columns)
        self.figure_ = self.axes_[0].figure
        self.lines_: list[Artist] = []
        self.smooth_lines_: list[Artist] = []
        self.legend_entries_: dict[str, Artist] = {}
        limits = self._limits()
        for index, (panel, (arm, rows)) in enumerate(zip(self.axes_, arms)):
            color = self.color or style.arm_look(index + 1)["color"]
            self._draw_arm(panel, arm, rows, limits, color, most_ticks=7 if len(arms) == 1 else 4)
            if len(arms) > 1:
                panel.set_title(style.literal(arm_name(arm)), size=10)
            if index % n_columns == 0:
                panel.set_ylabel(self._quantity())
        if self.legend:
            self.axes_[0].legend(
                self.legend_entries_.values(),
                self.legend_entries_,
                loc="upper left",
                ncols=2 if len(arms) == 1 else 1,
                fontsize=8,
                edgecolor="none",
                framealpha=0.85,
            )
        style.use_fallback_fonts(self.figure_)
        return self

    @property
    def _ratios(self) -> bool:
        return "ratio" in self.table

    def _shown(self, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        return np.exp(values) if self._ratios else values

    def _quantity(self) -> str:
        outcome = style.literal(self.outcome or "")
        if self._ratios:
            kind = "Odds ratio" if self.family == "binomial" else "Ratio"
            return f"{kind} of {outcome}" if outcome else f"{kind} to control"
        unit = f" ({style.literal(self.unit)})" if self.unit else ""
        return f"Difference in {outcome}{unit}" if outcome else f"Difference from control{unit}"

    def _limits(self) -> np.ndarray:
        """On the model's scale. Intervals that flare are cut off, so that the rest can be read."""
        rows = self.table[np.isfinite(self.table["estimate"])]
        estimate, ends = rows["estimate"].to_numpy(), [0.0]
        for side, bounds in zip((-1, 1), _bounds(rows).swapaxes(0, 1)):
            reach = np.fmax.reduce(side * (bounds - estimate), axis=0)
            finite = reach[np.isfinite(reach)]
            most = 2.5 * np.median(finite) if len(finite) else 0.0
            ends += list(estimate + side * np.minimum(np.nan_to_num(reach), most))
        low, high = min(ends), max(ends)
        room = np.array([-0.06, 0.22 if self.legend else 0.06])
        return np.array([low, high]) + (high - low or 1.0) * room

    def _draw_arm(
        self,
        ax: "Axes",
        arm: Hashable,
        rows: pd.DataFrame,
        limits: np.ndarray,
        color: str,
        most_ticks: int,
    ) -> None:
        if self._ratios:
            ax.set_yscale("log")
            style.ratio_ticks(ax.yaxis)
        ax.set_ylim(*self._shown(limits))
        ax.axhline(int(self._ratios), color="0.3", linewidth=0.8, linestyle="--")
        treated, after = (rows[rows["term"] == term] for term in (TREATMENT, CARRYOVER))
        step = np.diff(np.unique(rows[["start", "end"]])).min(initial=np.inf)
        step = step if np.isfinite(step) else 1.0
        shift = 0.0
        if len(treated) and len(after):
            shift = treated["end"].max() + step - after["start"].min()
        for term, part, offset in [(TREATMENT, treated, 0.0), (CARRYOVER, after, shift)]:
            if len(part):
                self._draw_bins(ax, part, offset, limits, color)
                self._draw_smooth(ax, arm, term, offset)
        style.tidy(ax)
        if self.along == "day":
            self._day_axis(ax, treated, after, shift, step, most_ticks)
        else:
            style.position_axis(
                ax.xaxis, Grid(np.unique(rows[["start", "end"]]), self.clock), most_ticks
            )
            if "time" in rows:
                style.name_ticks(ax.xaxis, rows["start"], rows["time"])
            ax.margins(x=0.02)
            if self.clock and (rows["end"] > rows["start"]).all():
                ax.set_xlim(rows["start"].min(), rows["end"].max())
        style.name_positions(ax, self.position_axis)

    def _draw_bins(
        self, ax: "Axes", rows: pd.DataFrame, offset: float, limits: np.ndarray, color: str
    ) -> None:
        place = offset + (rows["start"] + rows["end"]).to_numpy() / 2
        beyond = limits + np.ptp(limits) * np.array([-1, 1])
        estimate = self._shown(rows["estimate"].clip(*beyond))
        simultaneous, pointwise = self._shown(_bounds(rows).clip(*beyond))
        significant = rows.reindex(columns=["adjusted_p_value"]).to_numpy()[:, 0] <= self.alpha
        handles, level = {}, percent(1 - self.alpha)
        if len(rows) <= _MOST_BARS:
            # One line with breaks draws much faster than a collection of bars.
            def bars(ends: np.ndarray, **look: Any) -> "Artist":
                heights = np.vstack([ends, np.full(len(place), np.nan)]).T.ravel()
                return ax.plot(np.repeat(place, 3), heights, solid_capstyle="butt", **look)[0]

            wide = bars(simultaneous, color=color, linewidth=1)
            narrow = bars(pointwise, color=color, linewidth=4, alpha=0.35)
            dots: dict[str, Any] = {"color": color, "markersize": 4.5, "zorder": 3}
            self.lines_ += ax.plot(place, estimate, "o", markerfacecolor="white", **dots)
            [marks] = ax.plot(place[significant], estimate[significant], "o", **dots)
        else:
            shade: dict[str, Any] = {"color": color, "linewidth": 0}
            wide = ax.fill_between(place, *simultaneous, alpha=0.15, **shade)
            narrow = ax.fill_between(place, *pointwise, alpha=0.3, **shade)
            self.lines_ += ax.plot(place, estimate, color=color, linewidth=1.2)
            [marks] = ax.plot(
                place[significant],
                np.full(significant.sum(), 0.015),
                "s",
                color=color,
                markersize=3,
                transform=ax.get_xaxis_transform(),
            )
        if not np.isnan(simultaneous).all():
            handles[f"Simultaneous {level} CI"] = wide
        if not np.isnan(pointwise).all():
            handles[f"Pointwise {level} CI"] = narrow
        if significant.any():
            handles["Significant after adjustment"] = marks
        self.legend_entries_ = handles | self.legend_entries_
        if np.isnan(estimate).any():
            style.shade_unknown(ax, place, np.isnan(estimate))

    def _draw_smooth(self, ax: "Axes", arm: Hashable, term: str, offset: float) -> None:
        curves: Mapping[Hashable, Curve | None]
        curves = self.smooth if isinstance(self.smooth, Mapping) else {TREATMENT: self.smooth}
        keys = [(arm, term), arm, term] if term == TREATMENT else [(arm, term), term]
        curve = next((curves[key] for key in keys if key in curves), None)
        if curve is not None:
            place = offset + np.asarray(curve[0], dtype=float)
            [line] = ax.plot(place, self._shown(curve[1]), color="0.45", linewidth=1.5)
            self.smooth_lines_.append(line)
            self.legend_entries_["Smooth fit"] = line

    def _day_axis(
        self,
        ax: "Axes",
        treated: pd.DataFrame,
        after: pd.DataFrame,
        shift: float,
        step: float,
        most_ticks: int,
    ) -> None:
        """The count of days starts again in the washout."""
        from matplotlib.ticker import MaxNLocator

        parts = [(part, offset) for part, offset in [(treated, 0.0), (after, shift)] if len(part)]
        places, labels = [], []
        for part, offset in parts:
            first, last = part["start"].min(), part["end"].max()
            ticks = MaxNLocator(most_ticks, integer=step >= 1).tick_values(first, last)
            ticks = ticks[(ticks >= first) & (ticks <= last)]
            places += list(ticks + offset)
            labels += [f"{tick:g}" for tick in ticks]
        ax.set_xticks(places, labels)
        margin = max(step / 2, 0.02 * (last + offset))
        ax.set_xlim(parts[0][0]["start"].min() - margin, last + offset + margin)
        ax.set_xlabel("Day")
        if len(after):
            border = after["start"].min() + shift - step / 2
            ax.axvspan(border, ax.get_xlim()[1], color="0.95", linewidth=0, zorder=0)
            corner: dict[str, Any] = {
                "size": 8,
                "color": "0.3",
                "va": "bottom",
                "transform": ax.transAxes,
            }
            ax.text(0.99, 0.03, "After treatment", ha="right", **corner)
            if len(treated):
                ax.text(0.01, 0.03, "On treatment", ha="left", **corner)


def _bounds(rows: pd.DataFrame) -> np.ndarray:
    """Simultaneous and pointwise, by lower and upper, by bins. One without any limit is NaN."""
    bounds = rows[_BOUNDS].to_numpy(dtype=float).T.reshape(2, 2, -1)
    return np.where(np.isinf(bounds).all(axis=1, keepdims=True), np.nan, bounds)
