"""The display of each arm's mean curve."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from prolific_sk.data.curves import CurveInput, check_curves
from prolific_sk.data.frames import pair_as_pandas
from prolific_sk.data.grid import Grid, GridInput
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.plotting import band_drawing, style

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
            self.lines_ += ax.plot(
                positions,
                values.to_numpy(),
                linestyle=style.DASHES[index % len(style.DASHES)],
                color=style.COLORS[(index - 1) % len(style.COLORS)],
                marker="." if marked else "",
                label=style.literal(arm),
            )
        if legend:
            ax.legend(self.lines_, [str(line.get_label()) for line in self.lines_], frameon=False)
        ax.set_ylabel(band_drawing.Quantity(self.outcome, self.unit).label("mean"))
        ax.update_datalim([(positions[0], 0), (positions[-1], 0)], updatey=False)
        style.tidy(ax, Grid(positions, self.clock))
        band_drawing.name_positions(ax, self.position_axis)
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
