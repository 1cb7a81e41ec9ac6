"""The sections of a primary question, of planned contrasts and of subgroups."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from prolific_sk._base import Estimand, Result
from prolific_sk._engine.permutation import UNREACHABLE
from prolific_sk._formatting import capital, joined, p_cell, p_text, percent, with_interval
from prolific_sk._notes import code_of, collect, naming
from prolific_sk._output.sections import (
    Block,
    Canvas,
    Columns,
    Headline,
    Line,
    Part,
    Picture,
    Section,
    Tables,
    TextTable,
    as_text,
    effect_columns,
    p_columns,
)
from prolific_sk._plots import style
from prolific_sk._plots.estimates import (
    EquivalenceDisplay,
    ForestDisplay,
    SummaryDisplay,
    row_labels,
)
from prolific_sk._questions.pointwise import significant_times
from prolific_sk._questions.subgroups import SubgroupTest, interaction_words
from prolific_sk._questions.subject_effects import SubjectEffects
from prolific_sk._report.setup import (
    FROM_THE_MODEL,
    Description,
    Setup,
    basis_words,
    by_channel,
    found,
    verdict_words,
)
from prolific_sk._report.times import draw_bins

# The primary question: a summary of each curve, or a margin at every position.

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

    def verdict(self) -> Headline:
        (headline, no_evidence), (own, other) = self.headline(), self.seeds
        closing = f"Seed {own}" if own == other else f"Seed {own} (secondary tests: {other})"
        return Headline(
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


# Planned contrasts as the primary question.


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
        color=style.NEUTRAL,
    )


def _channel(about: Description, result: Result) -> Hashable:
    assert result.estimand is not None
    named = (channel for channel in about.leading if str(channel) == str(result.estimand.channel))
    return next(named, about.leading[0])


# Does the effect differ between subgroups? This question is always secondary.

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


def subgroups_section(setup: Setup) -> list[Section]:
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


# Do the subjects respond differently? This question is always secondary, too.


@dataclass(frozen=True)
class SubjectSection(Section):
    """``results`` has ``SubjectEffects``'s, by leading channel."""

    about: Description
    results: Mapping[Hashable, Result]

    table_names = ("subject_effects",)

    def lines(self) -> list[Line]:
        lines = []
        for channel, result in self.results.items():
            of = f"for {self.about.names.outcome(channel)}, " * (len(self.results) > 1)
            text = f"{of}{result.details.variation()}; secondary and approximate"
            lines.append(Line("By subject", text, finding=result.reject))
        return lines

    def figures(self) -> list[Picture]:
        """The subjects have no labels, because an id may be a patient's name."""
        pictures, names = [], self.about.names
        for channel, result in self.results.items():
            assert result.estimand is not None
            arms = result.table.groupby("arm", sort=False)
            canvas = Canvas(len(arms), sharey=True)
            for index, (ax, (arm, rows)) in enumerate(zip(canvas.axes, arms), 1):
                rows, color = rows.sort_values("estimate"), style.arm_look(index)["color"]
                places = style.ranked_subjects(ax, len(rows), result.estimand.ratios)
                ax.vlines(places, rows["lower"], rows["upper"], color=color, alpha=0.5)
                ax.plot(places, rows["estimate"], "o", color=color, markersize=3.5)
                ax.plot(places, rows["raw"], "x", color="0.45", markersize=3.5)
                ax.set_title(style.literal(names.arm(arm)))
                heading = self.about.size_heading(result.scale, channel, result.estimand.keeps_unit)
                ax.set_ylabel(style.literal(capital(heading.removeprefix("mean "))))
            what = self.about.measured(channel)
            pictures.append(
                canvas.picture(
                    f"Each subject's own effect{f' on {what}' if what else ''}, against "
                    f"{names.the_arm(names.control)}. Dots are the shrunk estimates, with "
                    f"{percent(1 - result.alpha)} intervals. Crosses are from that subject alone."
                )
            )
        return pictures

    def parts(self) -> list[Part]:
        blocks = []
        for channel, result in self.results.items():
            table = result.table.assign(arm=result.table["arm"].map(self.about.names.arm))
            shown = as_text(table.set_index(["subject", "arm"]), result.alpha)
            blocks.append(Block(self.about.names.outcome(channel) or "", table=shown))
        return [Part("Each subject's own effect", blocks)]

    def methods(self) -> str:
        return next(iter(self.results.values())).methods

    def tables(self) -> Tables:
        return found(subject_effects=by_channel({c: r.table for c, r in self.results.items()}))

    def values(self) -> dict[str, object]:
        tests = [
            {"channel": channel, **result.values, "p_value": result.p_value}
            for channel, result in self.results.items()
        ]
        return {**self.tables(), "subject_effect_tests": tests}


def subjects_section(setup: Setup) -> list[Section]:
    if not setup.options.by_subject:
        return []
    scope, results = setup.estimated if setup.summary is None else setup.of_primary, {}
    for channel in setup.about.leading:
        effects = SubjectEffects(
            summary=setup.summary,
            alpha=setup.test.alpha,
            family=setup.family,
            carryover=setup.allows_carryover,
            channel=channel,
        )
        with collect(silent=True):  # other sections have given the notes
            results[channel] = effects.fit(scope.measured).result_
    return [SubjectSection(setup.about, results)]
