"""By how much? Each arm against the control, in the ordinary crossover model."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.data.windows import Window, name_stretches, window_text
from prolific_sk.endpoints.ordinary_estimates import (
    EffectEstimates,
    baseline_imbalance,
    estimate_effects,
)
from prolific_sk.endpoints.period_values import PeriodValues
from prolific_sk.formatting import capital, percent, with_interval
from prolific_sk.notes import code_of, collect, emit, tell, with_code
from prolific_sk.permutation.multiplicity import bonferroni, holm
from prolific_sk.questions.description import (
    FROM_THE_MODEL,
    Description,
    basis_words,
    by_channel,
    found,
    verdict_words,
)
from prolific_sk.questions.scope import active_epochs
from prolific_sk.questions.setup import Setup, each_channel
from prolific_sk.report.section import Block, Line, Part, Section, Tables, Verdict
from prolific_sk.report.text_tables import (
    AS_RATIOS,
    Columns,
    TextTable,
    as_text,
    effect_columns,
    p_columns,
)


@dataclass(frozen=True)
class EstimatesSection(Section):
    """``estimates`` lacks a channel that is too small for any. ``active`` is for days of activity.

    The model with a term for carryover leads only if that was asked for, in ``allow_carryover``.
    ``fallback`` has the first and last line of the result if there are too few assignments for a
    permutation test, so that the model must give the headline. ``in_primary`` says that the
    primary question describes these estimates itself.
    """

    about: Description
    estimates: Mapping[Hashable, EffectEstimates]
    active: EffectEstimates | None
    allow_carryover: bool
    baseline: Window
    imbalances: tuple[str, ...]
    fallback: tuple[str, str] | None
    in_primary: bool

    table_names = ("estimates", "carryover_estimates")

    def allows_for_carryover(self, channel: Hashable) -> bool:
        return self.allow_carryover and len(self.estimates[channel].of_model(True)) > 0

    def rows(self, channel: Hashable) -> pd.DataFrame:
        """Of the model that leads."""
        return self.estimates[channel].of_model(self.allows_for_carryover(channel))

    def verdict(self) -> Verdict | None:
        if self.fallback is None:
            return None
        (subject, closing), alpha = self.fallback, self.about.alpha
        p_values = [
            float(bonferroni(self.rows(channel)["p_value"].to_numpy()))
            if self.allows_for_carryover(channel)
            else estimates.p_value
            for channel, estimates in self.estimates.items()
        ]
        if not (p_values := [p_value for p_value in p_values if p_value >= 0]):
            return Verdict(subject, "The trial is too small for any test", True, closing)
        p_value = min(len(self.about.leading) * min(p_values), 1.0)  # Bonferroni's rule
        headline = verdict_words("the arms' means differ", p_value, alpha, FROM_THE_MODEL)
        return Verdict(subject, capital(headline), p_value > alpha, closing)

    def warnings(self) -> list[str]:
        return list(self.imbalances)

    def table(self) -> TextTable | None:
        if not self.estimates:
            return None
        about, columns = self.about, Columns()
        for channel in self.estimates:
            for heading, cells in self._columns(channel).items():
                columns.setdefault(heading, []).extend(cells)
        rows = pd.concat(map(self.rows, self.estimates))
        rows["adjusted_p_value"] = holm(rows["p_value"].to_numpy())
        words = {about.mean_words(c, estimates.summary) for c, estimates in self.estimates.items()}
        adjusted_for = list(self.estimates[channel].adjusted_for)
        if about.has_channels:
            adjusted_for = [name.partition("[")[0] for name in adjusted_for]
        if self.allows_for_carryover(channel):
            adjusted_for.append("carryover")
        each = "mean of each curve" if about.has_curves else "each outcome"
        return TextTable.of(
            columns | p_columns(rows, about.alpha),
            basis_words(words.pop() if len(words) == 1 else each, adjusted_for),
            n_labels=1 + about.has_channels,
            finding=bool((rows["p_value"] < about.alpha).any()),
        )

    def _columns(self, channel: Hashable) -> Columns:
        about, estimates, rows = self.about, self.estimates[channel], self.rows(channel)
        ratios = estimates.scale != "difference"
        heading = about.size_heading(estimates.scale, channel, not about.has_channels)
        columns = about.arm_column(rows.index)
        columns |= effect_columns(rows, heading, estimates.level, ratios)
        if not about.has_channels:
            return columns
        label, unit = str(about.names.outcome(channel)), about.names.unit(channel)
        label = f"{label} ({unit})" if unit and not ratios else label
        return {"outcome": [label, *[""] * (len(rows) - 1)]} | columns

    def lines(self) -> list[Line]:
        """What a ratio comes to in the curves' own units."""
        about, estimates = self.about, self.estimates.get(None)
        if estimates is None or about.several_arms:
            return []
        if about.days is None:
            odds = estimates.scale == "odds ratio"
            unit = "percentage points" if odds else about.names.unit() or "in the mean"
            label, sizes = "Difference", [_size(estimates, 100 if odds else 1, unit)]
        else:
            extent = about.extents[None]
            n_epochs, minutes = int(np.sum(~extent.unmeasured)), 1440 / len(extent.grid)
            # An hour with one step in it is not sixty active minutes.
            active = "active minutes" if minutes <= 1 else f"active {minutes:g}-minute epochs"
            label, sizes = "Per day", [_size(estimates, n_epochs, about.names.counts)]
            sizes.append(_size(self.active, n_epochs * min(minutes, 1), active))
        return [Line(label, "; ".join(filter(None, sizes)))] if any(sizes) else []

    def notes(self) -> list[str]:
        about, notes = self.about, []
        for channel in about.leading:
            if (extent := about.extents[channel]).unmeasured.any():
                what = f" of {about.names.outcome(channel)}" if about.has_channels else ""
                where = name_stretches(extent.grid, extent.unmeasured)
                notes.append(f"Nothing{what} was measured {where}, so the estimate is of the rest.")
        return notes

    def covers(self, note: str) -> bool:
        return code_of(note) == "baseline-imbalance"

    def parts(self) -> list[Part]:
        tables, names = self.tables(), self.about.names
        if not tables:
            return []
        level = percent(next(iter(self.estimates.values())).level)
        aside = (
            f"From the crossover model. The {level} confidence intervals are not adjusted for the "
            "number of comparisons."
        )
        headings = f"Each arm against {names.the_arm(names.control)}", "The carryover of each arm"
        blocks = [
            Block(heading, table=self._as_text(tables[name]))
            for name, heading in zip(self.table_names, headings)
            if name in tables
        ]
        return [Part("All estimates", [Block(aside=aside), *blocks])]

    def _as_text(self, table: pd.DataFrame) -> TextTable:
        names = self.about.names
        index = [table["arm"].map(names.arm), table["model"]]
        if self.about.has_channels:
            index.insert(0, table.index.map(names.outcome).rename("outcome"))
        values = table[["estimate", "lower", "upper", "p_value", "df"]].set_index(index)
        ratios = (table["scale"] != "difference").all()
        return as_text(values.rename(columns=AS_RATIOS) if ratios else values, self.about.alpha)

    def methods(self) -> str:
        sentences, channel = [], self.about.leading[0]
        if self.baseline is not None:
            beside = ", beside the subject's mean baseline" if self.about.n_periods > 1 else ""
            start, end = self.baseline
            what = f"value at {end}" if start == end else f"mean {window_text(self.baseline)}"
            sentences.append(
                f"Each period's {what} was its baseline and a covariate{beside}. Only later "
                "points were analysed."
            )
        if channel in self.estimates and not self.in_primary:
            sentences.append(self.estimates[channel].methods)
            if self.allows_for_carryover(channel):
                sentences.append("As planned, the model also had a term for carryover.")
            if self.about.several_arms or self.about.has_channels:
                sentences.append("The p-values of the estimates were adjusted by Holm's method.")
        return " ".join(sentences)

    def tables(self) -> Tables:
        effects, carryover = {}, {}
        for channel, item in self.estimates.items():
            what = {"scale": item.scale, "summary": item.summary, "level": item.level}
            adjusted = item.adjusted()["adjusted_p_value"]
            effects[channel] = item.table.assign(**what, adjusted_p_value=adjusted)
            carryover[channel] = item.carryover.assign(**what) if len(item.carryover) else None
        return found(estimates=by_channel(effects), carryover_estimates=by_channel(carryover))


def _size(estimates: EffectEstimates | None, factor: float, unit: str) -> str:
    if estimates is None or estimates.differences is None:
        return ""
    row = factor * estimates.differences[["estimate", "lower", "upper"]].iloc[0]
    if row.isna().any():
        return ""
    estimate, interval = with_interval(*row)
    return f"{estimate} {unit} ({interval})"


def ask(setup: Setup, fallback: tuple[str, str] | None) -> EstimatesSection:
    about, options, summary = setup.about, setup.options, setup.summary
    allow_carryover = setup.allows_carryover

    def estimate(values: Callable[[], PeriodValues], channel: Hashable) -> EffectEstimates | None:
        is_primary = summary is not None and channel in about.leading
        level = summary.confidence_level() if summary and is_primary else 1 - about.alpha
        try:
            return estimate_effects(values(), level, setup.robust(channel), allow_carryover)
        except ValueError as error:
            tell("no-estimate", f"The size of the effect was not estimated. {error}")
            return None

    def of_channel(channel: Hashable) -> EffectEstimates | None:
        if options.baseline is not None:
            name = "baseline" if channel is None else f"baseline[{channel}]"
            measured = setup.estimated.measured.channel(channel)
            emit(*filter(None, [baseline_imbalance(measured, name)]))
        return estimate(lambda: setup.period_values(channel), channel)

    with collect() as notes:
        estimates = each_channel(setup.about.extents, of_channel)
    active = None
    if about.days is not None and summary is None:
        epochs = active_epochs(setup.with_carryover(setup.estimated.shared), about.days.threshold)
        active = estimate(
            lambda: PeriodValues.of_whole_curves(epochs.observations(), "binomial"), None
        )
    return EstimatesSection(
        about,
        {channel: item for channel, item in estimates.items() if item is not None},
        active,
        allow_carryover,
        options.baseline,
        tuple(with_code(notes, "baseline-imbalance")),
        fallback,
        in_primary=summary is not None or setup.has_contrasts,
    )
