"""The primary question: a summary of each curve, or a margin at every position."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from prolific_sk.formatting import capital, joined, p_text, percent, with_interval
from prolific_sk.notes import code_of
from prolific_sk.permutation.engine import UNREACHABLE
from prolific_sk.plotting import style
from prolific_sk.plotting.equivalence_display import EquivalenceDisplay
from prolific_sk.plotting.summary_display import SummaryDisplay
from prolific_sk.questions.description import (
    FROM_THE_MODEL,
    Description,
    basis_words,
    verdict_words,
)
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.section import Line, Section, Tables, Verdict
from prolific_sk.report.text_tables import Columns, TextTable, effect_columns, p_columns
from prolific_sk.results import Estimand, Result

_VERBS = {"two-sided": "changes", "greater": "raises", "less": "lowers"}


@dataclass(frozen=True)
class PrimarySection(Section):
    """``kind`` names the estimator. ``seeds`` are its own, and that of the other tests."""

    about: Description
    result: Result
    kind: str
    seeds: tuple[int, int]

    table_names: ClassVar[tuple[str, ...]] = (
        "primary",
        "primary_summaries",
        "primary_bounds",
        "primary_comparisons",
    )

    @property
    def estimand(self) -> Estimand:
        assert self.result.estimand is not None
        return self.result.estimand

    @property
    def channel(self) -> Hashable:
        return self.about.leading[0]

    @property
    def size_heading(self) -> str:
        estimand = self.estimand
        scale = "ratio" if estimand.ratios else "difference"
        return self.about.size_heading(scale, self.channel, estimand.keeps_unit)

    def headline(self) -> tuple[str, bool]:
        """With whether it found no evidence. By default it is about the margin."""
        estimand, table, names = self.estimand, self.result.table, self.about.names
        margin = f"{'ratio' if estimand.ratios else 'difference'} {estimand.margin_text}"
        if estimand.summary is None:
            margin += " at every point"
        met = table["equivalent"]
        line = f"The margin ({margin}) is {'met' if met.all() else 'not met'}"
        if met.any() and not met.all():
            line += f" by {joined(map(names.the_arm, met.index[~met]), 'or')}"
        if _verdicts_differ(table):
            line += "; the robust and the ordinary (regulatory) confidence interval disagree"
        return line, False

    def verdict(self) -> Verdict:
        (headline, no_evidence), (own, other) = self.headline(), self.seeds
        closing = f"Seed {own}" if own == other else f"Seed {own} (secondary tests: {other})"
        return Verdict(
            self.about.subject_line(self.result), capital(headline), no_evidence, closing
        )

    def basis(self, what: str) -> str:
        """The footnote that says what was estimated."""
        estimand, about = self.estimand, self.about
        if len(estimand.grid) > 1:
            what += f" {about.names.span(estimand.grid)}"
        if estimand.days is not None:
            what += f", {about.names.day} {estimand.days[0]:g} to {estimand.days[1]:g}"
        return basis_words(what, estimand.adjusted_for)

    def summary_words(self) -> str:
        """``the area per unit of dose``, or for a single position ``pain at week 6``."""
        estimand, words = self.estimand, f"the {self.estimand.summary}"
        if len(estimand.grid) == 1 and estimand.summary in ("mean", "peak", "value"):
            words = self.about.value_words(self.channel, estimand.grid)
        return words if estimand.per is None else f"{words} per {estimand.per}"

    def margin_columns(self) -> Columns:
        """Both verdicts, where the ordinary and the robust interval give different ones."""
        table = self.result.table
        if not _verdicts_differ(table):
            return {"margin met": _yes_or_no(table["equivalent"])} if len(table) > 1 else {}
        result = self.result
        name, other = (
            ("robust", result.robust) if result.ordinary else ("ordinary", result.regulatory)
        )
        bounds = result.rows(other)[["estimate", "lower", "upper"]].to_numpy()
        both = zip(*(_yes_or_no(table[f"{kind}_equivalent"]) for kind in ("ordinary", "robust")))
        return {
            f"{name} CI": [with_interval(*row, ratios=self.estimand.ratios)[1] for row in bounds],
            "margin met": [f"ordinary {ordinary}, robust {robust}" for ordinary, robust in both],
        }

    def notes(self) -> list[str]:
        notes = self.result.notes
        if self.result.enough_assignments:
            return list(notes)
        # The headline then has the model's p-value, which this note is not about.
        return [f"Permutation test: {n}" if code_of(n) == UNREACHABLE else n for n in notes]

    def covers(self, note: str) -> bool:
        if code_of(note) == UNREACHABLE:
            return not self.result.enough_assignments
        said = ("carryover-assumed-absent", "margin-not-robust")
        return code_of(note) in said

    def methods(self) -> str:
        return self.result.methods

    def tables(self) -> Tables:
        others = {f"primary_{name}": table for name, table in self.result.tables.items()}
        return {"primary": self.result.table, **others}

    def values(self) -> dict[str, object]:
        result = self.result
        primary = {
            "test": self.kind,
            "p_value": result.p_value,
            "equivalent": result.equivalent,
            "level": self.estimand.level,
            **result.values,
            "contrasts": result.table,
            "comparisons": result.tables.get("comparisons"),
            "n_subjects": result.n_subjects,
            "conclusion": result.in_words(),
            "seed": self.seeds[0],
        }
        return {"primary": primary}


@dataclass(frozen=True)
class SummarySection(PrimarySection):
    def headline(self) -> tuple[str, bool]:
        about, result, names = self.about, self.result, self.about.names
        if result.equivalent is not None:
            return super().headline()
        who = "at least one arm" if about.several_arms else names.the_arm(names.active_arms[0])
        claim = f"{who} {_VERBS[self.estimand.alternative]} {self.summary_words()}"
        if result.compare == "trend":
            claim = f"{self.summary_words()} follows a trend over the arms"
        p_value, source = result.p_value, about.permutation_test(result)
        if not result.enough_assignments:
            p_value, source = result.model_p_value, FROM_THE_MODEL
        return verdict_words(claim, p_value, result.alpha, source), not p_value <= result.alpha

    def table(self) -> TextTable:
        result, estimand = self.result, self.estimand
        what = self.summary_words()
        footnote = self.basis(f"ratio of geometric means of {what}" if estimand.ratios else what)
        if result.compare == "pairs" and estimand.margin is None:
            return self._pairs(footnote)
        rows = result.rows(result.model)
        columns = self.about.arm_column(rows.index) | self._sizes(rows)
        if estimand.margin is not None:
            return TextTable.of(columns | self.margin_columns(), footnote)
        significant = bool((rows["p_value"] < result.alpha).any())
        if estimand.alternative != "two-sided":
            footnote += " The p-values are one-sided."
        if len(rows) == 1 and result.enough_assignments and significant != result.reject:
            footnote += (
                " This row rests on a model; the permutation test assumes less, and decides."
            )
        columns |= p_columns(rows, result.alpha)
        return TextTable.of(columns, footnote, finding=significant and len(rows) > 1)

    def _sizes(self, rows: pd.DataFrame) -> Columns:
        return effect_columns(rows, self.size_heading, self.estimand.level, self.estimand.ratios)

    def _pairs(self, footnote: str = "") -> TextTable:
        rows, alpha = self.result.tables["comparisons"], self.result.alpha
        columns = {"pair": list(rows.index)} | self._sizes(rows) | p_columns(rows, alpha)
        return TextTable.of(columns, footnote, finding=bool((rows["p_value"] < alpha).any()))

    def lines(self) -> list[Line]:
        result, estimand = self.result, self.estimand
        if result.compare == "pairs" and estimand.margin is not None:
            return [Line("Pairs", "the margin was not applied to these", table=self._pairs())]
        if result.compare != "trend":
            return []
        row = result.tables["comparisons"].iloc[0]
        slope, interval = with_interval(
            *row[["estimate", "lower", "upper"]], ratios=estimand.ratios
        )
        text = (
            f"{'a ratio of ' if estimand.ratios else ''}{slope} for each unit of dose "
            f"({percent(estimand.level)} CI {interval}; {p_text(row['p_value'], result.alpha)})"
        )
        return [Line("Slope", text, finding=row["p_value"] < result.alpha)]

    def figures(self) -> list[Picture]:
        result, estimand, names = self.result, self.estimand, self.about.names
        summaries = result.tables["summaries"].reset_index()
        arms = summaries["arm"].astype("category").cat.rename_categories(names.arm)
        canvas = Canvas(2, bottom=0.8 if len(result.table) > 1 else 0.55)
        SummaryDisplay(
            summaries.assign(arm=arms),
            result.table.rename(index=names.arm),
            name=result.name,
            log=estimand.ratios,
            margin=estimand.margin,
            level=estimand.level,
            outcome=names.outcome(self.channel),
            unit=names.unit(self.channel) if estimand.keeps_unit else None,
        ).plot(canvas.axes)
        caption = "each subject's value in each arm, and the estimated effect."
        return [canvas.picture(f"The primary question: {caption}")]


@dataclass(frozen=True)
class EquivalenceSection(PrimarySection):
    def table(self) -> TextTable:
        estimand, rows = self.estimand, self.result.table
        heading = self.size_heading.removeprefix("mean ")
        columns = self.about.arm_column(rows.index)
        columns |= effect_columns(rows, heading, estimand.level, ratios=False)
        places = rows["position"].map(estimand.grid.label, na_action="ignore")
        columns[f"worst {self.about.names.axis_word(estimand.grid)}"] = places.fillna("").tolist()
        footnote = self.basis("the difference at each point")
        return TextTable.of(columns | self.margin_columns(), footnote)

    def figures(self) -> list[Picture]:
        result, estimand, names = self.result, self.estimand, self.about.names
        assert estimand.margin is not None
        canvas = Canvas(len(result.table), bottom=0.8 if len(result.table) > 1 else 0.55)
        EquivalenceDisplay(
            result.tables["bounds"].rename(index=names.arm).reset_index(),
            estimand.margin,
            level=estimand.level,
            control=names.arm(names.control),
            clock=estimand.grid.clock,
            position_axis=names.axis(estimand.grid),
            outcome=names.outcome(self.channel),
            unit=names.unit(self.channel),
        ).plot(canvas.axes)
        for ax in canvas.axes if estimand.grid.names else ():
            style.name_ticks(
                ax.xaxis, estimand.grid.positions, map(estimand.grid.label, estimand.grid.positions)
            )
        caption = "the effect at each point. Crosses mark bounds beyond the margin."
        return [canvas.picture(f"The primary question: {caption}")]


def _verdicts_differ(table: pd.DataFrame) -> bool:
    if not {"ordinary_equivalent", "robust_equivalent"} <= set(table.columns):
        return False
    return bool((table["ordinary_equivalent"] != table["robust_equivalent"]).any())


def _yes_or_no(verdicts: pd.Series) -> list[str]:
    return ["yes" if verdict else "no" for verdict in verdicts]
