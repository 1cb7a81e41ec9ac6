"""Displays of the method: eigenfunctions, null distributions, power and searches."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk._formatting import p_text
from prolific_sk._method.fpca import MarginalFPCA
from prolific_sk._method.results import TwoStageTest
from prolific_sk._method.search import PermutationSearch
from prolific_sk._method.two_stage import STAGES
from prolific_sk._planning.power import PowerTarget
from prolific_sk._plots import style
from prolific_sk._trial.columns import as_pandas
from prolific_sk._trial.grid import Grid

# Displays of a fitted MarginalFPCA.

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PIXELS = 400


@dataclass(eq=False, repr=False)
class EigenfunctionDisplay:
    """The leading eigenfunctions, with the share of variance of each.

    Parameters
    ----------
    positions : ndarray of shape (n_points,)
    components : ndarray of shape (n_components, n_points)
    shares : ndarray of shape (n_components,)
    clock : bool, default=False
        Whether positions are hours of the day.

    Attributes
    ----------
    figure_, ax_, lines_

    Examples
    --------
    >>> from prolific_sk import EigenfunctionDisplay, MarginalFPCA, make_crossover
    >>> fpca = MarginalFPCA(pve=0.9).fit(*make_crossover(20, random_state=0))
    >>> len(EigenfunctionDisplay.from_estimator(fpca).lines_)
    2
    """

    positions: np.ndarray
    components: np.ndarray
    shares: np.ndarray
    _: KW_ONLY
    clock: bool = False

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, n_components: int = 5, ax: Axes | None = None
    ) -> Self:
        """Draw at most ``n_components`` from a fitted MarginalFPCA, test or Pipeline."""
        fpca = style.fitted(estimator, MarginalFPCA)
        shown = fpca.components_[:n_components], fpca.explained_variance_ratio_[:n_components]
        return cls(fpca.grid_, *shown, clock=fpca.decomposition_.grid.clock).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.ax_ = ax = style.one_panel(ax)
        self.figure_, self.lines_ = ax.figure, []
        ax.axhline(0, color="0.7", linewidth=0.8)
        for index, (component, share) in enumerate(zip(self.components, self.shares)):
            self.lines_ += ax.plot(
                self.positions,
                component,
                style.DASHES[index % len(style.DASHES)],
                color=style.COLORS[index % len(style.COLORS)],
                label=f"{index + 1}: {share:.1%}",
            )
        ax.legend(title="Share of variance", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        ax.set_ylabel("Eigenfunction")
        style.tidy(ax, Grid(self.positions, self.clock))
        style.use_fallback_fonts(self.figure_)
        return self


@dataclass(eq=False, repr=False)
class CorrelationDisplay:
    """The smoothed marginal correlation between every two positions.

    Parameters
    ----------
    positions : ndarray of shape (n_points,)
    correlation : ndarray of shape (n_points, n_points)
    clock : bool, default=False
        Whether positions are hours of the day.

    Attributes
    ----------
    figure_, ax_, mesh_

    Examples
    --------
    >>> from prolific_sk import CorrelationDisplay, MarginalFPCA, make_crossover
    >>> fpca = MarginalFPCA().fit(*make_crossover(20, random_state=0))
    >>> CorrelationDisplay.from_estimator(fpca).correlation.shape
    (101, 101)
    """

    positions: np.ndarray
    correlation: np.ndarray
    _: KW_ONLY
    clock: bool = False

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> Self:
        """Draw from a fitted MarginalFPCA, test or Pipeline, at up to 400 positions."""
        decomposition = style.fitted(estimator, MarginalFPCA).decomposition_
        shown = style.spread_evenly(np.arange(len(decomposition.grid)), _MOST_PIXELS)
        factors = decomposition.eigenfunctions[:, shown].T * np.sqrt(decomposition.eigenvalues)
        factors /= np.maximum(np.linalg.norm(factors, axis=1, keepdims=True), 1e-300)
        grid = decomposition.grid
        return cls(grid.positions[shown], factors @ factors.T, clock=grid.clock).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.ax_ = ax = style.one_panel(ax, (5.6, 4.5))
        self.figure_ = ax.figure
        signed = {"cmap": style.DIVERGING, "vmin": -1, "vmax": 1}
        colors: dict[str, Any] = (
            signed if self.correlation.min() < 0 else {"cmap": "viridis", "vmax": 1}
        )
        corners = (self.positions, self.positions, self.correlation)
        self.mesh_ = ax.pcolormesh(*corners, rasterized=True, **colors)
        ax.figure.colorbar(self.mesh_, ax=ax, label="Correlation")
        ax.set_aspect("equal")
        for axis in (ax.xaxis, ax.yaxis):
            style.position_axis(axis, Grid(self.positions, self.clock))
        style.use_fallback_fonts(self.figure_)
        return self


# Displays of a test's null distribution and of its power.

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class NullDistributionDisplay:
    """The observed statistic on its null distribution.

    Parameters
    ----------
    null : ndarray
        Draws from the null.
    observed : float
    title, label : str
        The title and the name of the statistic.
    log : bool, default=False
        Use a logarithmic axis.

    Attributes
    ----------
    figure_, ax_, bars_, line_

    Examples
    --------
    >>> from prolific_sk import NullDistributionDisplay, PROLIFICTest, make_crossover
    >>> test = PROLIFICTest(n_resamples=199).fit(*make_crossover(20, random_state=0))
    >>> len(NullDistributionDisplay.from_estimator(test).null)
    199
    """

    null: np.ndarray
    observed: float
    _: KW_ONLY
    title: str = ""
    label: str = "Statistic"
    log: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        direction: int | None = None,
        *,
        arm: Hashable = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw from a fitted test.

        Parameters
        ----------
        estimator : PROLIFICTest, AdaptedZCTest, or a Pipeline that ends in one
        direction : int, optional
            A row of ``summary()``, from 0. By default the permutation test's global statistic,
            or for other nulls the direction with the smallest p-value.
        arm : label, optional
            With several active arms, the one to show against the control. It is needed with
            ``compare="control"``, which has no one global statistic.
        ax : axes, optional

        Returns
        -------
        NullDistributionDisplay
        """
        test = style.fitted(estimator, TwoStageTest)
        whole = arm is None and direction is None and test.result_.verdict.combined is not None
        verdict = test.result_.verdict if whole else test.arm_result(arm).verdict
        if direction is None and verdict.combined is not None:
            one_of_several = not whole and len(test.contrasts_) > 1
            title = f"{arm} against the control, unadjusted" if one_of_several else "Global test"
            title, label = f"{title}: {p_text(verdict.p_value)}", "Combined statistic, Σ 1/p"
            combined = verdict.combined
            return cls(combined[1:], combined[0], title=title, label=label, log=True).plot(ax)
        rows = [
            (channel, row)
            for channel in test.arm_result(arm).channels
            for row in range(len(channel.stage))
        ]
        if direction is None:
            direction = int(np.argmin([channel.p_values[row] for channel, row in rows]))
        result, row = rows[direction]
        stage = result.stage[row]
        p_value = result.stage_p_values[row, stage]
        title = f"{test.direction_names_[direction]}, unadjusted: {p_text(p_value)}"
        label = f"Stage {STAGES[stage]} statistic"
        display = cls(result.null[row], result.statistics[row, stage], title=title, label=label)
        return display.plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.ax_ = ax = style.one_panel(ax, (6.4, 3.4))
        self.figure_ = ax.figure
        spacing = np.geomspace if self.log else np.linspace
        bins = spacing(self.null.min(), self.null.max() * 1.001 + 1e-12, 50)
        self.bars_ = ax.hist(
            self.null, list(bins), color=style.COLORS[5], label="With no effect of treatment"
        )[2]
        self.line_ = ax.axvline(self.observed, color=style.COLORS[1], linewidth=2, label="Observed")
        ax.set(xlabel=self.label, ylabel="Resamples", xscale="log" if self.log else "linear")
        if self.log and max(bins[-1], self.observed) > 30 * bins[0]:
            if self.observed < 1e6:  # larger numbers are left as powers of ten
                ax.xaxis.set_major_formatter("{x:,.10g}")
            ax.minorticks_off()
        ax.set_title(style.literal(self.title), size=10, loc="left")
        ax.legend(frameon=False, loc="upper center")
        style.tidy(ax)
        style.use_fallback_fonts(self.figure_)
        return self


@dataclass(eq=False, repr=False)
class PowerCurveDisplay:
    """Power against the number of subjects or the effect, with 95% simulation intervals.

    Parameters
    ----------
    table : DataFrame
        From ``estimate_power``. Its first column is the horizontal axis.
    target : float, optional
        A power to mark.

    Attributes
    ----------
    figure_, ax_, line_

    Examples
    --------
    >>> import pandas as pd
    >>> from prolific_sk import PowerCurveDisplay
    >>> table = pd.DataFrame({"n_subjects": [20, 40], "power": [0.5, 0.8], "n_trials": 200})
    >>> PowerCurveDisplay.from_results(table).ax_.get_xlabel()
    'Subjects'
    """

    table: pd.DataFrame
    _: KW_ONLY
    target: float | None = None

    def __post_init__(self) -> None:
        self.table = as_pandas(self.table)

    @classmethod
    def from_results(
        cls, results: pd.DataFrame | PowerTarget, *, target: float | None = None, **options: Any
    ) -> Self:
        """Draw what ``estimate_power``, ``required_subjects`` or ``detectable_effect`` gave."""
        if isinstance(results, PowerTarget):
            results, target = results.curve, results.power
        return cls(results, target=target).plot(**options)

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Self:
        """Draw on ``ax``, or on a new figure. Curves on one axes get a legend of ``label``."""
        from scipy.stats import binomtest

        self.ax_ = ax = style.one_panel(ax)
        self.figure_ = ax.figure
        name = self.table.columns[0]
        table = self.table.sort_values(name)
        runs = zip(table["power"], table["n_trials"])
        ends = np.array(
            [binomtest(round(p * n), n).proportion_ci(method="wilson") for p, n in runs]
        )
        index = len(ax.containers)
        self.line_ = ax.errorbar(
            table[name],
            table["power"],
            np.abs(ends.T - table["power"].to_numpy()),
            color=style.COLORS[index % len(style.COLORS)],
            linestyle=style.DASHES[index % len(style.DASHES)],
            marker="o",
            markersize=4,
            capsize=2,
            label=label and style.literal(label),
        )[0]
        if self.target is not None:
            ax.axhline(self.target, color="0.4", linewidth=0.8, linestyle="--")
        names = {"n_subjects": "Subjects", "effect_multiple": "Multiple of the effect"}
        ax.set(xlabel=names.get(name, style.literal(name)), ylabel="Power", ylim=(0, 1.02))
        if label:
            ax.legend(frameon=False)
        style.tidy(ax)
        style.use_fallback_fonts(self.figure_)
        return self


# The display of a search: how the p-value depends on the settings.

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
