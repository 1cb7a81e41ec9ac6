"""Does the effect differ between subgroups? This question is always secondary."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import pandas as pd

from prolific_sk.contrasts.subgroups import SubgroupTest, interaction_words
from prolific_sk.exceptions import naming
from prolific_sk.notes import collect
from prolific_sk.questions.contrasts import draw_along, draw_forest
from prolific_sk.questions.description import Description, by_channel, found
from prolific_sk.questions.setup import Setup
from prolific_sk.report.canvas import Picture
from prolific_sk.report.section import Line, Section, Tables
from prolific_sk.report.text_tables import TextTable, effect_columns
from prolific_sk.results import Result

# A figure with more panels than this could not be read.
_MOST_PANELS = 12


@dataclass(frozen=True)
class SubgroupSection(Section):
    """``results`` has a test for each column, by leading channel."""

    about: Description
    results: Mapping[Hashable, tuple[Result, ...]]

    table_names = ("subgroups", "subgroups_by_position")

    def _each(self) -> list[tuple[Hashable, Result]]:
        return [(c, result) for c, results in self.results.items() for result in results]

    def lines(self) -> list[Line]:
        lines = []
        for channel, result in self._each():
            text = interaction_words(result.details)
            if len(self.results) > 1:
                text = f"for {self.about.names.outcome(channel)}, {text}"
            text += "" if result.why_not else "; secondary and approximate"
            if not result.why_not and len(self._each()) > 1:
                text += f", and not adjusted for the {len(self._each())} subgroup analyses"
            finding = result.reject or result.curve_p_value <= result.alpha
            lines.append(
                Line("Subgroups", text, finding=finding, table=self._table(channel, result))
            )
        return lines

    def _table(self, channel: Hashable, result: Result) -> TextTable:
        about, rows, estimand = self.about, result.table, result.estimand
        assert estimand is not None
        columns = about.arm_column(rows["arm"]) if about.several_arms else {}
        columns |= {
            result.column: rows["level"].tolist(),
            "n": rows["n_subjects"].map(str).tolist(),
        }
        heading = about.size_heading(result.scale, channel, estimand.keeps_unit)
        columns |= effect_columns(rows, heading, estimand.level, estimand.ratios)
        return TextTable.of(columns, n_labels=1 + about.several_arms)

    def figures(self) -> list[Picture]:
        about, names, pictures = self.about, self.about.names, []
        for _, result in self._each():
            table = result.table.assign(arm=result.table["arm"].map(names.arm))
            caption = (
                f"The effect in each level of {result.column}. Compare the levels by the test of "
                "interaction, and not by whether each interval excludes no effect."
            )
            pictures += draw_forest(about, result, table, caption)
            if len(bins := result.by_position) and len(table) <= _MOST_PANELS:
                panels = f"{result.column} " + bins["level"]
                if about.several_arms:
                    panels = bins["arm"].map(names.arm).astype(str) + ", " + panels
                what = f"The effect in each level of {result.column},"
                pictures.append(draw_along(about, result, bins.assign(arm=panels), what))
        return pictures

    def methods(self) -> str:
        return " ".join(dict.fromkeys(result.methods for _, result in self._each()))

    def tables(self) -> Tables:
        levels, bins = {}, {}
        for channel, results in self.results.items():
            levels[channel] = pd.concat([result.table for result in results], ignore_index=True)
            along = {result.column: result.by_position for result in results if result.tables}
            if along:
                bins[channel] = pd.concat(along, names=["subgroup"]).reset_index(0)
        return found(subgroups=by_channel(levels), subgroups_by_position=by_channel(bins))

    def values(self) -> dict[str, object]:
        tests = [
            {
                "channel": channel,
                "subgroup": result.column,
                "p_value": result.p_value,
                "curve_p_value": result.curve_p_value,
                "exact": False,
                "conclusion": result.conclusion,
            }
            for channel, result in self._each()
        ]
        return {"subgroups": self.tables()["subgroups"], "subgroup_tests": tests}


def ask(setup: Setup) -> list[Section]:
    """The subgroups are compared in the number that the leading estimate is of."""
    test, options, summary = setup.test, setup.options, setup.summary
    scope = setup.estimated if summary is None else setup.of_primary

    def of_column(channel: Hashable, column: Hashable) -> Result:
        subgroups = SubgroupTest(
            column,
            summary=summary,
            family=setup.family,
            bins=options.bins,
            alpha=test.alpha,
            n_resamples=test.n_resamples,
            carryover=setup.allows_carryover,
            channel=channel,
            n_jobs=test.n_jobs,
            random_state=test.seed_,
        )
        with collect(silent=True), naming("Subgroups"):  # other sections have given the notes
            return subgroups.fit(setup.with_columns(scope.measured, [column])).result_

    results = {
        channel: tuple(of_column(channel, column) for column in options.subgroups)
        for channel in setup.about.leading
    }
    return [SubgroupSection(setup.about, results)] if options.subgroups else []
