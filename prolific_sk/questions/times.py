"""When? The unsmoothed effect at each position and on each day."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from prolific_sk.data.checked import CheckedData
from prolific_sk.endpoints.pointwise.bins import Edges
from prolific_sk.endpoints.pointwise.pointwise_estimator import PointwiseTest
from prolific_sk.endpoints.pointwise.time_claims import find_claims
from prolific_sk.endpoints.pointwise.time_sentences import time_course
from prolific_sk.formatting import capital, joined, percent
from prolific_sk.notes import collect, tell
from prolific_sk.plotting.pointwise_display import PointwiseDisplay
from prolific_sk.questions.description import Description, by_channel, found
from prolific_sk.questions.setup import Setup, each_channel
from prolific_sk.questions.smooth import SmoothSection
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.section import Block, Line, Part, Section, Tables
from prolific_sk.report.text_tables import TextTable, as_text
from prolific_sk.results import Result

# With more outcomes than this, only those that changed have figures.
_MOST_OUTCOMES = 3
# Longer tables are only in the CSV files.
_MOST_BINS = 120


@dataclass(frozen=True)
class TimesSection(Section):
    """``results`` has each channel's tests, by position and then by day.

    With ``name_outcome``, the headline is about something else than the curves' own scale. A share
    of time can rise where the curve falls, so each line must then say what it is about. ``said``
    has the notes that stand elsewhere.
    """

    about: Description
    results: Mapping[Hashable, tuple[Result, ...]]
    smooth: SmoothSection
    name_outcome: bool
    said: tuple[str, ...]

    table_names = ("by_position", "by_day")

    def _each(self, channels: tuple[Hashable, ...]) -> Iterator[tuple[Hashable, Result]]:
        return ((channel, result) for channel in channels for result in self.results[channel])

    def _axis(self, channel: Hashable, result: Result) -> str:
        names = self.about.names
        by_day = result.question == "day"
        return names.day if by_day else names.axis_word(self.about.extents[channel].grid)

    def lines(self) -> list[Line]:
        about, names, lines = self.about, self.about.names, []
        for channel, result in self._each(about.changed):
            axis, claims = self._axis(channel, result), find_claims(result.details)
            text, brief = time_course(result, arm_name=names.the_arm, axis=axis), None
            if self.name_outcome or len(about.leading) > 1:
                text = f"for {names.outcome(channel) or 'the curves themselves'}, {text}"
            elif varying := [names.the_arm(claim.arm) for claim in claims if claim.varies]:
                who = f" of {joined(varying)}" if about.several_arms else ""
                brief = f"the effect{who} varies; see the report"
            label = capital(f"by {names.day}") if result.question == "day" else "Over time"
            finding = any(claim.varies or claim.stretches or claim.washout for claim in claims)
            lines.append(Line(label, text, brief, finding and result.can_reject))
        return lines

    def figures(self) -> list[Picture]:
        shown = self.about.leading
        if len(shown) > _MOST_OUTCOMES:
            shown = self.about.changed or shown[:1]
        return [self._figure(channel, result) for channel, result in self._each(shown)]

    def _figure(self, channel: Hashable, result: Result) -> Picture:
        about, names, by_day = self.about, self.about.names, result.question == "day"
        what, table = about.measured(channel), result.table
        caption = f"The effect{f' on {what}' if what else ''} by {self._axis(channel, result)}"
        if (table["term"] == "carryover").any():
            caption += ", through treatment and washout"
        elif not by_day and len(self.results[channel]) > 1:
            caption += f", averaged over every {names.day}"
        return draw_bins(
            table.assign(arm=table["arm"].map(names.arm)),
            f"{caption}, against {names.the_arm(names.control)}.",
            result.alpha,
            smooth=self.smooth.curves(channel, by_day),
            outcome=what,
            unit=names.unit(channel),
            position_axis=capital(names.day) if by_day else names.axis(about.extents[channel].grid),
        )

    def parts(self) -> list[Part]:
        leading = self.about.leading if len(self.about.leading) == 1 else ()
        blocks = [
            Block(table=self._as_text(channel, result))
            for channel, result in self._each(leading)
            if len(result.table) <= _MOST_BINS
        ]
        if blocks:
            aside = "The confidence intervals of a table hold for all its rows together."
            blocks.insert(0, Block(aside=aside))
        notes = (note for _, result in self._each(tuple(self.results)) for note in result.notes)
        if own := [note for note in dict.fromkeys(notes) if note not in self.said]:
            blocks.append(Block(items=own))
        return [Part("The effect at each time", blocks)]

    def _as_text(self, channel: Hashable, result: Result) -> TextTable:
        table, grid = result.table, self.about.extents[channel].grid
        label = "{:.4g}".format if result.question == "day" else grid.label
        start, end = table["start"].map(label), table["end"].map(label)
        index = [
            table["arm"].map(self.about.names.arm),
            start.where(start == end, start + " to " + end).rename(self._axis(channel, result)),
        ]
        if (table["term"] == "carryover").any():
            index.insert(1, table["term"].replace("carryover", "washout").rename("period"))
        ratios, differences = (
            ["ratio", "ratio_lower", "ratio_upper"],
            ["estimate", "lower", "upper"],
        )
        columns = [*(ratios if "ratio" in table else differences), "adjusted_p_value"]
        return as_text(table[columns].set_index(index), result.alpha)

    def methods(self) -> str:
        results = self.results[self.about.leading[0]]
        alike = f" The effect on each {self.about.names.day} was estimated and tested alike."
        return results[0].methods + alike * (len(results) > 1) if results else ""

    def tables(self) -> Tables:
        def along(question: str) -> pd.DataFrame | None:
            each = self._each(tuple(self.results))
            return by_channel(
                {c: result.table for c, result in each if result.question == question}
            )

        return found(by_position=along("position"), by_day=along("day"))

    def values(self) -> dict[str, object]:
        constant = [
            {"channel": channel, "along": result.question, "p_value": result.constant_p_value}
            for channel, result in self._each(tuple(self.results))
        ]
        return {"constant_effect_tests": constant, **self.tables()}


def draw_bins(table: pd.DataFrame, caption: str, alpha: float, **options: object) -> Picture:
    """A panel for each of the table's arms. ``options`` are those of ``PointwiseDisplay``."""
    count = table["arm"].nunique()
    canvas = Canvas(count, sharey=True, top=0.55 if count > 1 else 0.3)
    display = PointwiseDisplay.from_table(table, ax=canvas.axes, legend=False, **options)
    handles = display.legend_entries_
    canvas.figure.legend(
        handles.values(), handles, loc="upper center", ncols=5, fontsize=8.5, frameon=False
    )
    if table["lower"].isna().all():
        caption += " There are too few subjects for simultaneous confidence intervals."
    else:
        level = percent(1 - alpha)
        caption += f" Simultaneous {level} confidence intervals hold for all points together."
        if table.dropna(subset="estimate")["lower"].isna().any():
            caption += " Some are missing, as too few subjects inform them."
    return canvas.picture(caption)


def ask(setup: Setup, smooth: SmoothSection) -> TimesSection:
    test, options = setup.test, setup.options

    def along(data: CheckedData, axis: str, bins: str | Edges) -> Result | None:
        """Its notes stay in its result, and are shown with its table."""
        pointwise = PointwiseTest(
            axis,
            bins=bins,
            family=setup.family,
            alpha=test.alpha,
            n_resamples=test.n_resamples,
            carryover=setup.allows_carryover,
            n_jobs=test.n_jobs,
            random_state=test.seed_,
        )
        try:
            with collect(silent=True):
                return pointwise.fit(data).result_
        except ValueError as error:
            if not isinstance(bins, str):  # the user's own bins must be corrected, not passed over
                raise
            tell("no-time-test", f"The effect by {axis} was not tested. {error}")
            return None

    def of_channel(channel: Hashable) -> tuple[Result, ...]:
        if setup.has_contrasts and setup.about.several_arms:
            return ()  # the contrasts take the place of each arm against the control
        data = setup.with_carryover(setup.estimated.shared.channel(channel))
        has_curves = len(setup.about.extents[channel].grid) > 1
        results = [
            along(data, "position", options.bins) if has_curves else None,
            along(data, "day", "auto") if setup.trial.varies_with_day else None,
        ]
        return tuple(filter(None, results))

    summary = setup.summary
    name_outcome = bool(
        summary and not (summary.log or (summary.named().keeps_unit and not summary.per))
    )
    results = each_channel(setup.about.extents, of_channel)
    return TimesSection(setup.about, results, smooth, name_outcome, tuple(test.notes_))
