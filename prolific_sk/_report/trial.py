"""The sections on what was analysed, on the checks of the data, and on repeating it all."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prolific_sk._crossover.model import CrossoverModel, period_sums
from prolific_sk._formatting import joined, p_text
from prolific_sk._notes import Note, caution, code_of, collect
from prolific_sk._output.sections import (
    Block,
    Canvas,
    Line,
    Names,
    Part,
    Picture,
    Section,
    Tables,
    TextTable,
    as_text,
    legend_height,
)
from prolific_sk._plots import style
from prolific_sk._plots.curves import ArmMeansDisplay, arm_means
from prolific_sk._questions.period_values import PeriodValues
from prolific_sk._report.setup import Description, Setup
from prolific_sk._review.checks import Finding, Records, blind_checks, records_of
from prolific_sk._trial.columns import how_to_adjust
from prolific_sk._trial.design import Trial
from prolific_sk._trial.sequences import UNKNOWN
from prolific_sk._version import __version__

# The plan that an analysis was run from.


@dataclass(frozen=True)
class Override:
    """An option that the command line set otherwise. ``planned`` is None if the plan left it."""

    option: str
    planned: Any
    used: Any

    def __str__(self) -> str:
        planned = "not set" if self.planned is None else _shown(self.planned)
        return f"{self.option} was {planned} in the plan, and {_shown(self.used)} in this run"


@dataclass(frozen=True)
class Protocol:
    """A plan file's name, its text, the SHA-256 of its bytes, and the departures from it.

    ``release`` wrote the plan, if that is known. Its ``retired`` settings no longer exist.
    """

    file: str
    text: str
    sha256: str
    overrides: tuple[Override, ...] = ()
    release: str | None = None
    retired: tuple[str, ...] = ()

    def notes(self) -> list[Note]:
        """What may make this run differ from the one that was planned."""
        notes = []
        if self.release != __version__:
            author = f"release {self.release}" if self.release else "hand or an earlier release"
            text = (
                f"The plan was written by {author}. It was run with the methods and defaults of "
                f"release {__version__}; the changelog lists the differences."
            )
            notes.append(Note("plan-of-another-release", text))
        if self.retired:
            text = f"The plan's {joined(self.retired)} had no effect: there is no such setting now."
            notes.append(Note("plan-setting-retired", text))
        return notes


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return " ".join(map(str, value)) or "none" if isinstance(value, list) else str(value)


# What was analysed: the mean curves, the sequences, and what was left out.

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_A_DAY = 48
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
        table = table if about.ordered else table.droplevel("period")
        heading = f"{unit} by arm{' and period' * about.ordered}"
        accounting = [Block(heading, table=as_text(table, about.alpha))]
        return [Part("Data accounting", accounting)]

    def figures(self) -> list[Picture]:
        return [self._means()] if self.about.has_curves else []

    def _means(self) -> Picture:
        """Each arm's mean curve, as the data are."""
        names, count = self.about.names, len(self.means)
        arms = list(map(names.arm, names.arms))
        canvas = Canvas(count, height=2.5 if count == 1 else 1.9, top=legend_height(arms))
        remarks = ["The mean curve of each arm, over its subjects, without any adjustment."]
        if self.about.interpolated:
            remarks.append("Curves were interpolated to shared points.")
        for ax, channel in zip(canvas.axes, self.means):
            remarks += self._draw_means(ax, channel)
        canvas.arm_legend(canvas.axes[0].get_lines(), arms)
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
        style.name_positions(ax, names.axis(grid))
        if len(tested) < len(grid):
            first, last = tested.positions[[0, -1]]
            outside = (grid.positions < first - 1e-9) | (grid.positions > last + 1e-9)
            style.shade_unknown(ax, grid.positions, outside)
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


def data_section(setup: Setup, accounting: pd.DataFrame, unused: tuple[str, ...]) -> DataSection:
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


# Is anything wrong with the values? The checks of the blind review, and gaps by arm.

# Gaps must differ between the arms systematically, and by this share of a full period's values.
_GAPS_ALPHA = 0.01
_LEAST_GAPS = 0.02


@dataclass(frozen=True)
class ChecksSection(Section):
    """``rows`` has each finding's ``check``, its ``text``, and whether it is a ``warning``."""

    rows: tuple[dict[str, object], ...]

    def warnings(self) -> list[str]:
        return [str(row["text"]) for row in self.rows if row["warning"]]

    def covers(self, note: str) -> bool:
        return note in self.warnings()

    def values(self) -> dict[str, object]:
        return {"data_checks": self.rows}


def checks_section(setup: Setup) -> ChecksSection:
    whole, given, about = setup.whole, setup.given, setup.about
    measured = records_of(whole.measured.channels, whole.shared.design, given.intervals)
    findings = [finding for records in measured for finding in blind_checks(records)]
    # A device with a lower rate has fewer readings, but no more gaps in the common epochs.
    counted = (
        records_of(whole.shared.channels, whole.shared.design, None) if given.epoch else measured
    )
    for records in counted:
        findings += gaps_by_arm(records, whole.shared.trial, setup.trial.subjects, about.names)
    rows = []
    for finding in findings:
        caution(finding.code, str(finding))
        is_warning = finding.serious and finding.channel in about.leading
        rows.append({"check": finding.code, "text": str(finding), "warning": is_warning})
    return ChecksSection(tuple(rows))


def gaps_by_arm(
    records: Records, trial: Trial, analysed: Sequence[Hashable], names: Names
) -> Iterator[Finding]:
    """Compare the ``analysed`` subjects' numbers of readings between the arms."""
    rows = trial.unsort(pd.Index(trial.subjects).isin(analysed)[trial.subject])
    trial = trial.select(rows)
    arms, arm = np.unique(trial.arm, return_inverse=True)
    trial = replace(trial, arm=arm, arms=[trial.arms[code] for code in arms])
    sums, n_curves = period_sums(trial, records.n_readings[rows, None].astype(float))
    counts = np.where(n_curves > 0, sums, np.nan)[:, :, 0]
    if np.nanmin(counts) == np.nanmax(counts):
        return
    # Periods may be planned with different lengths, so each is measured against its own fullest.
    shares = counts / np.maximum(np.fmax.reduce(counts, axis=0), 1)
    outcome = PeriodValues(trial, np.ones(trial.n_curves, bool), shares, "readings")
    try:
        with collect(silent=True):  # the analysis has given the notes on this design
            model = CrossoverModel.of(replace(trial, covariates={}))
    except ValueError:  # the design of rows that were not analysed may be incomplete
        return
    fit, errors = outcome.fit(model), outcome.errors(model)
    effects = np.r_[0, fit.contrast(model.arm_weights, errors).estimate[:, 0]]
    p_value = fit.joint_p_value(model.arm_weights, errors)
    if p_value < _GAPS_ALPHA and np.ptp(effects) >= _LEAST_GAPS:
        most, least = (names.the_arm(trial.arms[pick(effects)]) for pick in (np.argmin, np.argmax))
        yield Finding(
            "gaps-by-arm",
            records.channel,
            f"More values are missing with {most} than with {least}: {np.ptp(effects):.0%} of a "
            f"full period ({p_text(p_value)}).",
            "If the treatment causes the gaps, the estimate may be biased. Find their cause.",
            np.zeros(len(records.values), bool),
        )


# What repeats an analysis: its plan, settings, software and input files.


@dataclass(frozen=True)
class RepeatSection(Section):
    plan: Protocol | None
    settings: Mapping[str, object]
    versions: Mapping[str, str]
    inputs: Sequence[Mapping[str, str]]

    def warnings(self) -> list[str]:
        overrides = () if self.plan is None else self.plan.overrides
        return [f"The command line overrode the plan: {override}." for override in overrides]

    def lines(self) -> list[Line]:
        plan = self.plan
        return [] if plan is None else [Line("Plan", f"{plan.file} (SHA-256 {plan.sha256})")]

    def parts(self) -> list[Part]:
        versions = "; ".join(f"{name} {number}" for name, number in self.versions.items())
        repeat = [
            Block(
                text=f"The seed was {self.settings['random_state']}. Versions: {versions}.",
                settings=[f"{name} = {value}" for name, value in self.settings.items()],
            )
        ]
        if self.inputs:
            rows = tuple((item["file"], item["sha256"]) for item in self.inputs)
            repeat.append(Block(table=TextTable(("Input", "SHA-256"), rows, n_labels=2)))
        plan = []
        if self.plan is not None:
            kept = "" if self.plan.overrides else "The command line overrode nothing in it."
            plan.append(Block(text=kept, verbatim=self.plan.text))
        return [Part("The plan", plan), Part("To repeat this analysis", repeat)]

    def values(self) -> dict[str, object]:
        return {
            "plan": self.plan and asdict(self.plan),
            "settings": dict(self.settings),
            "versions": dict(self.versions),
        }
