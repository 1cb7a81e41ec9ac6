"""Displays of the curves themselves."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from prolific_sk._formatting import listing
from prolific_sk._plots import style
from prolific_sk._trial.columns import as_pandas, pair_as_pandas
from prolific_sk._trial.curves import CurveInput, check_curves
from prolific_sk._trial.design import Trial, check_design
from prolific_sk._trial.grid import Grid, GridInput

# The display of each arm's mean curve.

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKED = 30


@dataclass(eq=False, repr=False)
class ArmMeansDisplay:
    """Each arm's mean curve in its own units, with equal weight for every subject.

    Nothing is smoothed, filled or adjusted.

    Parameters
    ----------
    means : DataFrame
        A column for each arm, the control first, and a row for each position.
    clock : bool, default=False
        Whether positions are hours of the day.
    position_axis, outcome, unit
        As for ``EffectDisplay``.

    Attributes
    ----------
    figure_, ax_, lines_

    Examples
    --------
    >>> from prolific_sk import ArmMeansDisplay, make_crossover
    >>> ArmMeansDisplay.from_data(*make_crossover(6, random_state=0)).means.columns.tolist()
    ['control', 'treatment']
    """

    means: pd.DataFrame
    _: KW_ONLY
    clock: bool = False
    position_axis: str | None = None
    outcome: str | None = None
    unit: str | None = None

    @classmethod
    def from_data(
        cls,
        curves: CurveInput,
        design: pd.DataFrame,
        *,
        grid: GridInput = None,
        pooled: int = 1,
        ax: Axes | None = None,
        **names: Any,
    ) -> Self:
        """Make the display and draw it.

        Parameters
        ----------
        curves, design
            Of one outcome, as for ``FunctionalCrossoverModel.fit``.
        grid : array, optional
            The columns' positions, if their labels do not give them.
        pooled : int, default=1
            How many neighbouring columns make one point, such as 30 for minutes.
        ax : axes, optional
        **names
            ``outcome``, ``unit`` and ``position_axis``, as the class takes them.

        Returns
        -------
        ArmMeansDisplay
        """
        curves, design = pair_as_pandas(curves, design)
        checked = check_curves(None, curves, design)
        points = checked.grid(grid)
        means = arm_means(checked.values, check_design(design), points, pooled)
        return cls(means, clock=points.clock, **names).plot(ax)

    def plot(self, ax: Axes | None = None, *, legend: bool = True) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.ax_ = ax = style.one_panel(ax)
        self.figure_, self.lines_ = ax.figure, []
        positions = self.means.index.to_numpy()
        marked = len(positions) <= _MOST_MARKED or self.means.isna().to_numpy().any()
        for index, (arm, values) in enumerate(self.means.items()):
            # Beyond a few arms, dashes recur, so markers must tell the lines apart.
            look = style.arm_look(index)
            look["marker"] *= bool(marked or index > 3)
            self.lines_ += ax.plot(
                positions,
                values.to_numpy(),
                markersize=3.5,
                markevery=None if marked else 0.1,
                label=style.literal(arm),
                **look,
            )
        if legend:
            ax.legend(self.lines_, [str(line.get_label()) for line in self.lines_], frameon=False)
        ax.set_ylabel(style.Quantity(self.outcome, self.unit).label("mean"))
        ax.update_datalim([(positions[0], 0), (positions[-1], 0)], updatey=False)
        style.tidy(ax, Grid(positions, self.clock))
        style.name_positions(ax, self.position_axis)
        style.use_fallback_fonts(self.figure_)
        return self


def arm_means(values: np.ndarray, trial: Trial, grid: Grid, pooled: int = 1) -> pd.DataFrame:
    """A row for each position and a column for each arm: the mean of the subjects' means."""
    n_arms, starts = len(trial.arms), np.arange(0, len(grid), pooled)
    groups, group = np.unique(trial.subject * n_arms + trial.arm, return_inverse=True)
    member = sparse.csr_array((np.ones(trial.n_curves), (group, trial.order)))
    missing = np.isnan(values)
    gaps = missing.any()
    sums = member @ (np.where(missing, 0, values) if gaps else values)
    counts = np.bincount(group)[:, None] - (member @ missing if gaps else np.zeros_like(sums))
    sums, counts = (
        pd.DataFrame(np.add.reduceat(table, starts, axis=1)) for table in (sums, counts)
    )
    means = (sums / counts.where(counts > 0)).groupby(groups % n_arms).mean().T
    positions = np.add.reduceat(grid.positions, starts) / np.diff(starts, append=len(grid))
    return means.rename(columns=dict(enumerate(trial.given_names))).set_axis(pd.Index(positions))


class _CurvesDisplay:
    def __init__(self, curves: CurveInput, design: pd.DataFrame, grid: GridInput = None) -> None:
        self.curves, self.design = pair_as_pandas(curves, design)
        self.grid = grid

    def _read(self) -> tuple[np.ndarray, Trial, Grid]:
        checked = check_curves(None, self.curves, self.design)
        return checked.values, check_design(self.design), checked.grid(self.grid)


class SubjectCurvesDisplay(_CurvesDisplay):
    """A few subjects' curves: a row for each subject, a column for each period.

    Parameters
    ----------
    curves, design
        As for ``PROLIFICTest.fit``.
    grid : array, optional
        The columns' positions, if their labels do not give them.

    Attributes
    ----------
    figure_, axes_, lines_

    Examples
    --------
    >>> from prolific_sk import SubjectCurvesDisplay, make_crossover
    >>> curves, design = make_crossover(n_subjects=4, n_days=5, random_state=0)
    >>> SubjectCurvesDisplay.from_data(curves, design, subjects=[1, 2]).axes_.shape
    (2, 4)
    """

    @classmethod
    def from_data(
        cls, curves: CurveInput, design: pd.DataFrame, *, grid: GridInput = None, **options: Any
    ) -> Self:
        """Make the display and draw it; ``options`` go to ``plot``."""
        return cls(curves, design, grid).plot(**options)

    def plot(
        self,
        ax: style.Panels = None,
        *,
        subjects: Sequence[Hashable] | None = None,
        days: ArrayLike | None = None,
    ) -> Self:
        """Draw.

        Parameters
        ----------
        ax : axes or array of axes, optional
        subjects : list, optional
            By default the first two.
        days : list, optional
            By default five from each period. Later days are lighter.

        Returns
        -------
        self
        """
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        values, trial, grid = self._read()
        chosen = trial.subjects[:2] if subjects is None else np.ravel(np.array(subjects, object))
        absent = [label for label in chosen if label not in trial.subjects]
        if absent:
            raise ValueError(f"No subject {listing(absent)}; there are {listing(trial.subjects)}.")
        day = np.zeros(trial.n_curves) if trial.day is None else trial.day
        shades = ScalarMappable(Normalize(day.min(), day.max()), "viridis")
        n_periods = len(trial.periods)
        self.axes_ = style.panels(ax, len(chosen) * n_periods, n_periods).reshape(-1, n_periods)
        self.figure_, self.lines_ = self.axes_[0, 0].figure, []
        for label, row in zip(chosen, self.axes_):
            for period, panel in enumerate(row):
                in_cell = (trial.subject == trial.subjects.index(label)) & (trial.period == period)
                rows = np.flatnonzero(in_cell if days is None else in_cell & np.isin(day, days))
                for index in style.spread_evenly(rows, 5) if days is None and len(rows) else rows:
                    curve, shade = values[trial.order[index]], shades.to_rgba(day[index])
                    self.lines_ += panel.plot(grid.positions, curve, color=shade, linewidth=1)
                arm = (
                    style.literal(trial.arm_names[trial.arm[in_cell][0]])
                    if in_cell.any()
                    else "no record"
                )
                panel.set_title(f"Period {style.literal(trial.periods[period])}: {arm}", size=10)
                style.tidy(panel, grid, most_ticks=4)
                panel.set_xlim(grid.positions[[0, -1]])
                if label != chosen[-1]:
                    panel.set_xlabel("")
            row[0].set_ylabel(f"Subject {style.literal(label)}")
        if np.ptp(day):
            bar = self.figure_.colorbar(shades, ax=self.axes_, label="Day", shrink=0.8, pad=0.01)
            bar.locator.set_params(integer=bool(np.all(day % 1 == 0)))
        style.use_fallback_fonts(self.figure_)
        return self


class PeriodCurvesDisplay(_CurvesDisplay):
    """A column for each period: every subject's mean curve, and each arm's mean of those.

    Parameters
    ----------
    curves, design
        As for ``PROLIFICTest.fit``.
    grid : array, optional
        The columns' positions, if their labels do not give them.

    Attributes
    ----------
    figure_, axes_, lines_

    Examples
    --------
    >>> from prolific_sk import PeriodCurvesDisplay, make_crossover
    >>> curves, design = make_crossover(n_subjects=6, random_state=0)
    >>> len(PeriodCurvesDisplay.from_data(curves, design).axes_)
    4
    """

    @classmethod
    def from_data(
        cls,
        curves: CurveInput,
        design: pd.DataFrame,
        *,
        grid: GridInput = None,
        ax: style.Panels = None,
    ) -> Self:
        """Make the display and draw it."""
        return cls(curves, design, grid).plot(ax)

    def plot(self, ax: style.Panels = None) -> Self:
        """Draw on ``ax``, one axes or one for each period, or on a new figure."""
        values, trial, grid = self._read()
        means = pd.DataFrame(values).groupby(trial.unsort(trial.cell)).mean()
        first = trial.cell_starts
        self.axes_ = style.panels(ax, len(trial.periods), 5)
        self.figure_, self.lines_ = self.axes_[0].figure, []
        handles = {}
        for period, panel in enumerate(self.axes_):
            for code in np.unique(trial.arm[trial.period == period]):
                on_arm = means[(trial.period[first] == period) & (trial.arm[first] == code)]
                color, dashes, _ = style.arm_look(code).values()
                panel.plot(grid.positions, on_arm.T, color=color, alpha=0.15, linewidth=0.6)
                self.lines_ += panel.plot(
                    grid.positions, on_arm.mean(), dashes, color=color, lw=2, zorder=3
                )
                handles[style.literal(trial.arm_names[code])] = self.lines_[-1]
            panel.set_title(f"Period {style.literal(trial.periods[period])}", size=10)
            style.tidy(panel, grid, most_ticks=4)
        self.axes_[0].set_ylabel("Mean curve")
        self.axes_[0].legend(handles.values(), handles.keys(), frameon=False, fontsize=9)
        style.use_fallback_fonts(self.figure_)
        return self


class CurveCountDisplay:
    """How many curves subjects have in each period.

    Parameters
    ----------
    design : DataFrame

    Attributes
    ----------
    figure_, axes_, bars_

    Examples
    --------
    >>> from prolific_sk import CurveCountDisplay, make_crossover
    >>> len(CurveCountDisplay.from_data(make_crossover(random_state=0)[1]).bars_)
    4
    """

    def __init__(self, design: pd.DataFrame) -> None:
        self.design = as_pandas(design)

    @classmethod
    def from_data(cls, design: pd.DataFrame, *, ax: style.Panels = None) -> Self:
        """Make the display and draw it."""
        return cls(design).plot(ax)

    def plot(self, ax: style.Panels = None) -> Self:
        """Draw on ``ax``, one axes or one for each period, or on a new figure."""
        trial = check_design(self.design, blind=True)
        counts = trial.by_period(np.bincount(trial.cell)[trial.cell]).clip(0)
        self.axes_ = style.panels(ax, len(trial.periods), 5)
        self.figure_, self.bars_ = self.axes_[0].figure, []
        for panel, label, column in zip(self.axes_, trial.periods, counts.T):
            heights = np.bincount(column, minlength=counts.max() + 1)
            self.bars_.append(panel.bar(range(len(heights)), heights, color=style.COLORS[0]))
            panel.set_title(f"Period {style.literal(label)}", size=10)
            panel.set_xlabel("Curves recorded")
            panel.locator_params(integer=True)
            style.tidy(panel)
        self.axes_[0].set_ylabel("Subjects")
        style.use_fallback_fonts(self.figure_)
        return self
