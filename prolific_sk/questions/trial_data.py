"""What was analysed: the mean curves, the sequences, and what was left out."""

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from prolific_sk.data.named_columns import how_to_adjust
from prolific_sk.data.sequences import UNKNOWN
from prolific_sk.data.trial import Trial
from prolific_sk.notes import code_of
from prolific_sk.plotting import band_drawing, style
from prolific_sk.plotting.arm_means import ArmMeansDisplay, arm_means
from prolific_sk.questions.description import Description
from prolific_sk.questions.setup import Setup
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.names import Names
from prolific_sk.report.section import Block, Line, Part, Section, Tables
from prolific_sk.report.text_tables import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_A_DAY = 48
_ARMS_A_LINE = 4
_MOST_NAMED = 12


@dataclass(frozen=True)
class DataSection(Section):
    """``means`` has each channel's mean curve by arm, with ``pooled`` columns in each point.

    ``unused`` are the file's columns that were not named, and so were not used.
    """

    about: Description
    means: Mapping[Hashable, pd.DataFrame]
    pooled: int
    sequence_counts: pd.DataFrame
    accounting: pd.DataFrame
    covariates: tuple[str, ...]
    unused: tuple[str, ...]
    randomised: bool

    table_names = ("sequence_counts", "accounting")

    def warnings(self) -> list[str]:
        if self.randomised:
            return []
        return ["The order was not randomised, so treatment cannot be separated from time."]

    def lines(self) -> list[Line]:
        if not self.unused:
            return []
        names, n_more = ", ".join(self.unused[:_MOST_NAMED]), len(self.unused) - _MOST_NAMED
        names += f" and {n_more} more" if n_more > 0 else ""
        return [Line("Not used", f"{names}. {how_to_adjust()}")]

    def covers(self, note: str) -> bool:
        said = ("control-found", "no-order", "fixed-order", "unused-columns")
        return code_of(note) in said

    def parts(self) -> list[Part]:
        about, names = self.about, self.about.names
        # The accounting has words for a 0/1 treatment.
        codes = {"control": 0, "treatment": 1} if list(names.arms) == [0, 1] else {}
        table = self.accounting.rename(index=lambda a: names.arm(codes.get(a, a)), level="arm")
        unit = "Curves" if about.has_curves else "Values"
        if not about.has_curves:
            table = table.iloc[:, :3].set_axis(["subjects", "used", "dropped"], axis=1)
        headings = "Subjects by sequence and period", f"{unit} by arm and period"
        if not about.ordered:
            headings = "Subjects by the arms that they had", f"{unit} by arm"
            table = table.droplevel("period")
        accounting = [
            Block(heading, table=as_text(counts, about.alpha))
            for heading, counts in zip(headings, (self.sequence_counts, table))
        ]
        means = [Block(pictures=[self._means()])] if about.has_curves else []
        return [Part("The mean curves", means, folded=False), Part("Data accounting", accounting)]

    def _means(self) -> Picture:
        """Each arm's mean curve, as the data are."""
        names, count = self.about.names, len(self.means)
        arms = [style.literal(names.arm(arm)) for arm in names.arms]
        top = 0.2 + 0.25 * -(-len(arms) // _ARMS_A_LINE)
        canvas = Canvas(count, height=2.5 if count == 1 else 1.9, top=top)
        remarks = ["The mean curve of each arm, over its subjects, without any adjustment."]
        if self.about.interpolated:
            remarks.append("Curves were interpolated to shared points.")
        for ax, channel in zip(canvas.axes, self.means):
            remarks += self._draw_means(ax, channel)
        lines = canvas.axes[0].get_lines()
        canvas.figure.legend(lines, arms, loc="upper center", ncols=_ARMS_A_LINE, frameon=False)
        return canvas.picture(" ".join(dict.fromkeys(remarks)))

    def _draw_means(self, ax: "Axes", channel: Hashable) -> list[str]:
        """Gives what the caption must say of it."""
        about, names, remarks = self.about, self.about.names, []
        grid, tested = about.extents[channel].whole, about.extents[channel].grid
        what, unit = names.outcome(channel), names.unit(channel)
        if about.days is not None:
            minutes = 1440 / len(grid)
            epoch = "a minute" if minutes == 1 else f"in {minutes:.3g} minutes"
            what, unit = f"{names.counts} {epoch}", None
            tested = grid if about.days.has_views else about.days.profile
            if self.pooled > 1:
                remarks.append(f"Each point pools {self.pooled * minutes:.3g} minutes.")
        display = ArmMeansDisplay(self.means[channel], clock=grid.clock, outcome=what, unit=unit)
        display.plot(ax, legend=False)
        style.position_axis(ax.xaxis, grid, 4 if about.has_channels else 9)
        band_drawing.name_positions(ax, names.axis(grid))
        if len(tested) < len(grid):
            first, last = tested.positions[[0, -1]]
            outside = (grid.positions < first - 1e-9) | (grid.positions > last + 1e-9)
            band_drawing.shade_unknown(ax, grid.positions, outside)
            remarks.append("The grey part is outside the window that was tested.")
        return remarks

    def tables(self) -> Tables:
        return {"sequence_counts": self.sequence_counts, "accounting": self.accounting}

    def values(self) -> dict[str, object]:
        return {
            "arms": list(self.about.names.arms.values()),
            "covariates": self.covariates,
            "unused_columns": self.unused,
            **self.tables(),
        }


def ask(setup: Setup, accounting: pd.DataFrame, unused: tuple[str, ...]) -> DataSection:
    about, (used, trial) = setup.about, setup.curves.shared.analysed
    shown = setup.whole if about.days is None else setup.estimated
    pooled = 1 if about.days is None else max(len(about.extents[None].grid) // _POINTS_A_DAY, 1)
    means = {
        channel: arm_means(curves.take(used), trial, curves.grid(), pooled)
        for channel, curves in shown.shared.channels.items()
    }
    counts = _sequence_counts(trial, about.names)
    covariates = tuple(map(str, trial.covariates))
    return DataSection(
        about, means, pooled, counts, accounting, covariates, unused, trial.randomised
    )


def sequence_names(trial: Trial, names: Names) -> tuple[list[str], np.ndarray]:
    """Each sequence in words, and each subject's sequence. Without an order, the arms it had."""
    arms, sequence = np.unique(trial.by_period(trial.arm), axis=0, return_inverse=True)
    words = np.array([*map(names.arm, trial.arms), "not recorded"])
    if not trial.ordered:
        return [", ".join(words[row[row != UNKNOWN]]) for row in arms], sequence.ravel()
    # Only a permutation test needs the sequences settled. Otherwise show them as recorded.
    with contextlib.suppress(ValueError):
        arms, sequence = trial.sequences.arm, trial.sequences.sequence
    return [" → ".join(words[row]) for row in arms], sequence.ravel()


def period_name(period: Hashable) -> str:
    return f"period {period}" if str(period)[0].isdigit() else str(period)


def _sequence_counts(trial: Trial, names: Names) -> pd.DataFrame:
    """The subjects of each sequence, and how many of them were analysed in each period."""
    labels, sequence = sequence_names(trial, names)
    counts = pd.DataFrame({"subjects": np.ones(trial.n_subjects, dtype=int)})
    if trial.ordered:
        seen = trial.by_period(trial.arm) != UNKNOWN
        periods = pd.DataFrame(seen, columns=list(map(period_name, trial.periods)))
        counts = pd.concat([counts, periods], axis=1)
    index = pd.Index(labels, name="sequence" if trial.ordered else "arms")
    return counts.groupby(sequence).sum().set_axis(index)
