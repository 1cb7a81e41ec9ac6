"""Displays of a test's null distribution and of its power."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.curve_test.attributes import TwoStageTest
from prolific_sk.curve_test.p_values import STAGES
from prolific_sk.data.frames import as_pandas
from prolific_sk.formatting import p_text
from prolific_sk.planning.targets import PowerTarget
from prolific_sk.plotting import style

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
