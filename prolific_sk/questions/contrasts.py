"""Planned contrasts as the primary question."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from prolific_sk.endpoints.pointwise.time_sentences import significant_times
from prolific_sk.formatting import joined, p_cell, p_text
from prolific_sk.plotting.forest_display import ForestDisplay, row_labels
from prolific_sk.questions.description import Description
from prolific_sk.questions.primary import PrimarySection
from prolific_sk.questions.times import draw_bins
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.section import Block, Line, Part, Tables
from prolific_sk.report.text_tables import TextTable, as_text, effect_columns, p_columns
from prolific_sk.results import Result


@dataclass(frozen=True)
class ContrastSection(PrimarySection):
    table_names = ("planned_contrasts", "planned_contrasts_by_position")

    def headline(self) -> tuple[str, bool]:
        result, names = self.result, self.result.table["contrast"]
        which, adjusted = f"the planned contrast {names.iloc[0]}", ""
        if len(names) > 1:
            found = names[result.table["adjusted_p_value"] <= result.alpha]
            which = f"{len(found) or 'any'} of the {len(names)} planned contrasts"
            if len(found) == len(names):
                which = f"each of the {len(names)} planned contrasts"
            adjusted = "adjusted " if len(found) == 1 else "smallest adjusted "
        evidence = (
            f"{adjusted}{p_text(result.p_value, result.alpha)} (crossover model; approximate)"
        )
        opening = "There is an effect" if result.reject else "No evidence of an effect"
        return f"{opening} in {which}: {evidence}", not result.reject

    def table(self) -> TextTable:
        rows, estimand, scale = self.result.table, self.estimand, self.result.scale
        heading = self.about.size_heading(scale, self.channel, estimand.keeps_unit)
        sizes = effect_columns(rows, heading, estimand.level, estimand.ratios)
        # A row with several degrees of freedom has a test, but no one estimate.
        single = rows["contrast"].isin(self.result.weights.index)
        columns = {
            "contrast": self._labels().tolist(),
            **{name: pd.Series(cells).where(single, "").tolist() for name, cells in sizes.items()},
            **p_columns(rows, self.result.alpha),
        }
        what = self.summary_words()
        is_geometric = estimand.ratios and self.result.log
        footnote = self.basis(f"ratio of geometric means of {what}" if is_geometric else what)
        significant = bool((rows["p_value"] < self.result.alpha).any())
        return TextTable.of(columns, footnote, finding=significant)

    def _labels(self) -> pd.Series:
        """A main effect says which level is taken from which."""
        rows = self.result.table
        is_main = rows["contrast"].isin(self.result.factors) & (rows["description"] != "")
        return rows["contrast"].mask(is_main, rows["contrast"] + ": " + rows["description"])

    def lines(self) -> list[Line]:
        rows, alpha = self.result.table.set_index("contrast"), self.result.alpha
        p_values = rows["adjusted_curve_p_value"].dropna()
        if p_values.empty:
            return []
        if self.result.smallest_curve_p_value > alpha:
            return [Line("Along curve", "too few subjects for a test")]
        adjusted = "adjusted " if len(rows) > 1 else ""
        clauses = [
            f"{name} {self._when(name)} ({adjusted}{p_text(p_value, alpha)})"
            for name, p_value in p_values[p_values <= alpha].items()
        ]
        if len(rest := p_values[p_values > alpha]):
            which = joined(rest.index, "or") if len(rest) < 3 else "any other" if clauses else "any"
            least = f"{'smallest ' * (len(rest) > 1)}{adjusted}{p_text(rest.min(), alpha)}"
            clauses.append(f"no evidence for {which}{' contrast' * (len(rest) > 2)} ({least})")
        return [Line("Along curve", "; ".join(clauses), finding=len(rest) < len(p_values))]

    def _when(self, name: str) -> str:
        table, grid = self.result.by_position, self.about.extents[self.channel].grid
        if name not in self.result.weights.index:
            return "has an effect at some time"
        rows = table[table["contrast"] == name]
        return f"is {significant_times(rows, grid, self.about.names.axis_word(grid))}"

    def figures(self) -> list[Picture]:
        result = self.result
        table = result.table.assign(contrast=self._labels())
        caption = "The primary question: each contrast that has an estimate, with its interval."
        pictures = draw_forest(self.about, result, table, caption)
        if len(bins := result.by_position):
            labels = dict(zip(result.table["contrast"], self._labels()))
            bins = bins.assign(arm=bins["contrast"].map(labels))
            pictures.append(draw_along(self.about, result, bins, "Each contrast"))
        return pictures

    def parts(self) -> list[Part]:
        table, alpha = self.result.table.set_index("contrast"), self.result.alpha
        columns = {"Contrast": list(table.index), "Compares": table["description"].tolist()}
        if table["curve_p_value"].notna().any():
            for heading, name in [("p", "curve_p_value"), ("Adjusted p", "adjusted_curve_p_value")]:
                columns[f"{heading} along the curve"] = [p_cell(p, alpha) for p in table[name]]
        blocks = [Block(table=TextTable.of(columns, n_labels=2))]
        if len(weights := self.result.weights):
            shown = weights.rename(columns=self.about.names.arm).map("{:+.3g}".format)
            headings = ("Contrast", *shown.columns)
            blocks.append(Block("Weights", table=TextTable(headings, as_text(shown, alpha).rows)))
        return [Part("The planned contrasts", blocks)]

    def tables(self) -> Tables:
        by_position = {f"planned_contrasts_{name}": t for name, t in self.result.tables.items()}
        return {"planned_contrasts": self.result.table, **by_position}

    def values(self) -> dict[str, object]:
        return super().values() | self.tables()


def draw_forest(
    about: Description, result: Result, table: pd.DataFrame, caption: str
) -> list[Picture]:
    """For contrasts or subgroups. There is none if no row has an estimate."""
    assert result.estimand is not None
    table, channel = table.dropna(subset="estimate"), _channel(about, result)
    if table.empty:
        return []
    left = min(0.3 + 0.085 * max(map(len, row_labels(table))), 4.5)
    canvas = Canvas(height=0.25 + 0.3 * len(table), top=0.15, left=max(left, 1.05))
    ForestDisplay(
        table,
        scale=result.scale,
        level=result.estimand.level,
        outcome=about.measured(channel) if result.estimand.same_scale else result.estimand.summary,
        unit=about.names.unit(channel) if result.estimand.keeps_unit else None,
    ).plot(canvas.axes[0])
    return [canvas.picture(caption)]


def draw_along(about: Description, result: Result, bins: pd.DataFrame, what: str) -> Picture:
    """A panel for each ``arm`` of the table by position."""
    channel = _channel(about, result)
    grid = about.extents[channel].grid
    return draw_bins(
        bins,
        f"{what} by {about.names.axis_word(grid)}.",
        result.alpha,
        outcome=about.measured(channel) or "the outcome",
        unit=about.names.unit(channel),
        position_axis=about.names.axis(grid),
    )


def _channel(about: Description, result: Result) -> Hashable:
    assert result.estimand is not None
    named = (channel for channel in about.leading if str(channel) == str(result.estimand.channel))
    return next(named, about.leading[0])
