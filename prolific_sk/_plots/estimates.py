"""Displays of a primary question: a summary, contrasts, or a margin."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk._formatting import listing, percent
from prolific_sk._plots import style
from prolific_sk._questions.contrasts import ContrastBase
from prolific_sk._questions.equivalence import CurveEquivalenceTest
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._trial.columns import arm_name, as_pandas
from prolific_sk._trial.grid import Grid

# The display of a fitted SummaryTest.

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
                style.ratio_ticks(panel.yaxis)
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
        [self.means_] = ax.plot(from_scale(wide.mean().to_numpy()), " ")
        _mark_arms(ax, self.means_.get_ydata(), first=0)
        _name_arms(ax, wide.columns)
        label = self.name[:1].upper() + self.name[1:]
        if self.outcome:
            label += f" of {self.outcome}"
        ax.set_ylabel(style.literal(style.with_unit(label, self.unit)))
        ax.set_title(f"Subjects, and their {'geometric mean' if self.log else 'mean'}", size=10)
        return arm_name(wide.columns[0])

    def _draw_effects(self, ax: Axes, control: str) -> None:
        table = self.contrasts
        colors = [style.arm_look(code + 1)["color"] for code in range(len(table))]
        ax.vlines(np.arange(len(table)), table["lower"], table["upper"], colors, linewidth=2)
        [self.estimates_] = ax.plot(table["estimate"].to_numpy(), " ")
        _mark_arms(ax, table["estimate"], first=1)
        ax.axhline(int(self.log), color="0.3", linewidth=0.8)
        for end in self.margin or ():
            if np.isfinite(end) and not (self.log and end == 0):
                ax.axhline(end, color=style.NEUTRAL, linewidth=1.2, linestyle="--")
        _name_arms(ax, table.index)
        difference = style.with_unit(f"Difference from {control}", self.unit)
        ax.set_ylabel(style.literal(f"Ratio to {control}" if self.log else difference))
        title = f"Estimate with {percent(self.level)} CI"
        ax.set_title(title if self.margin is None else f"{title}, and the margin", size=10)


def _mark_arms(ax: Axes, heights: Any, first: int) -> None:
    for place, height in enumerate(heights):
        look = style.arm_look(first + place)
        ax.scatter(place, height, color=look["color"], marker=look["marker"], zorder=3)


def _name_arms(ax: Axes, arms: pd.Index) -> None:
    labels = [style.literal(arm_name(arm)) for arm in arms]
    if sum(map(len, labels)) > 24:
        ax.set_xticks(range(len(arms)), labels, rotation=30, ha="right")
    else:
        ax.set_xticks(range(len(arms)), labels)
    ax.set_xlim(-0.5, len(arms) - 0.5)


# The forest plot of planned contrasts or of subgroups.

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class ForestDisplay:
    """Each contrast, or the effect in each subgroup or subject, with its confidence interval.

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
        result = style.fitted(
            estimator, kind, "ContrastTest, SubgroupTest or SubjectEffects"
        ).result_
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
        labels = ["subject", "arm"] if "subject" in table else labels
        if absent := [
            name for name in (*labels, "estimate", "lower", "upper") if name not in table
        ]:
            raise ValueError(f"The table has no column {listing(absent)}. Pass a test's table_.")
        return cls(table, **options).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        table, ratios = as_pandas(self.table).dropna(subset="estimate"), self.scale != "difference"
        self.ax_ = ax = style.one_panel(ax, (6.4, 1.2 + 0.35 * len(table)))
        self.figure_, places, color = ax.figure, np.arange(len(table)), style.NEUTRAL
        style.tidy(ax)
        if ratios:
            ax.set_xscale("log")
            style.ratio_ticks(ax.xaxis)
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
    if "subject" in table:
        rows = table[["subject", "arm"]].to_numpy()
        return [f"{arm_name(arm)}, " * several + str(subject) for subject, arm in rows]
    return [
        f"{f'{arm_name(arm)}, ' if several else ''}{subgroup} {level} (n = {n})"
        for subgroup, arm, level, n in table[["subgroup", "arm", "level", "n_subjects"]].to_numpy()
    ]


# The display of a fitted CurveEquivalenceTest.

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
            self._draw(panel, table, style.arm_look(index + 1)["color"])
            verdict = "within" if table["equivalent"].all() else "not shown within"
            panel.set_title(f"{style.literal(arm_name(arm))}: {verdict} the margin", size=10)
            if index % columns == 0:
                panel.set_ylabel(f"{what} {against},\nwith {percent(self.level)} CI")
        style.use_fallback_fonts(self.figure_)
        return self

    def _draw(self, ax: Axes, table: pd.DataFrame, color: str) -> None:
        position, estimate, lower, upper = (
            table[name].to_numpy() for name in ("position", "estimate", "lower", "upper")
        )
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
                ax.axhline(end, color=style.NEUTRAL, linewidth=1.2, linestyle="--")
                failed = beyond(bound, end)
                ax.plot(position[failed], bound[failed], "x", color=style.NEUTRAL, markersize=4)
        ax.axhline(0, color="0.5", linewidth=0.6)
        style.shade_unknown(ax, position, np.isnan(estimate))
        style.tidy(ax, Grid(position, self.clock), most_ticks=4)
        ax.margins(x=0.02)
        style.name_positions(ax, self.position_axis)
