"""The sections of the crossover model: effects, periods and carryover."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from prolific_sk._base import Result
from prolific_sk._crossover.model import period_means
from prolific_sk._engine.permutation import bonferroni, holm
from prolific_sk._formatting import capital, joined, number, p_text, percent, with_interval
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._notes import code_of, collect, emit, tell, with_code
from prolific_sk._output.sections import (
    AS_RATIOS,
    Block,
    Canvas,
    Columns,
    Headline,
    Line,
    Names,
    Part,
    Picture,
    Section,
    Tables,
    TextTable,
    as_text,
    effect_columns,
    legend_height,
    p_columns,
)
from prolific_sk._plots import style
from prolific_sk._questions.carryover import CarryoverTest
from prolific_sk._questions.estimates import EffectEstimates, baseline_imbalance, estimate_effects
from prolific_sk._questions.period_values import PeriodValues
from prolific_sk._report.setup import (
    FROM_THE_MODEL,
    Description,
    Setup,
    active_epochs,
    basis_words,
    by_channel,
    each_channel,
    found,
    verdict_words,
)
from prolific_sk._report.trial import period_name, sequence_names
from prolific_sk._trial.columns import read_numbers
from prolific_sk._trial.grid import Window, name_stretches, window_text

# By how much? Each arm against the control, in the ordinary crossover model.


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

    def verdict(self) -> Headline | None:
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
            return Headline(subject, "The trial is too small for any test", True, closing)
        p_value = min(len(self.about.leading) * min(p_values), 1.0)  # Bonferroni's rule
        headline = verdict_words("the arms' means differ", p_value, alpha, FROM_THE_MODEL)
        return Headline(subject, capital(headline), p_value > alpha, closing)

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


def estimates_section(setup: Setup, fallback: tuple[str, str] | None) -> EstimatesSection:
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


# Means by sequence and period, the period effect, and the variation within subjects.
#
# CONSORT's extension to crossover trials asks for these (Dwan and others, 2019, BMJ 366, l4378).

# With more sequences, the lines in the figure are not named and the table on the page is folded.
_MOST_SEQUENCES = 6


@dataclass(frozen=True)
class PeriodSummary:
    """Of one channel. ``means`` and ``within_sd`` are on the scale that the model analyses.

    ``effects`` compares each later period with the first, and ``p_value`` tests them together.
    """

    what: str
    means: pd.DataFrame
    effects: pd.DataFrame
    p_value: float
    level: float
    ratios: bool
    log: bool
    within_sd: float


@dataclass(frozen=True)
class PeriodsSection(Section):
    about: Description
    summaries: Mapping[Hashable, PeriodSummary]

    table_names = ("period_means", "period_effects")

    def _leading(self) -> PeriodSummary | None:
        """With several leading outcomes, only the tables have all this."""
        return self.summaries.get(self.about.leading[0]) if len(self.about.leading) == 1 else None

    def lines(self) -> list[Line]:
        if (summary := self._leading()) is None:
            return []
        lines, effects = [], summary.effects
        if not np.isnan(summary.p_value):
            evidence = p_text(summary.p_value, self.about.alpha)
            differ = "they differ" if summary.p_value < self.about.alpha else None
            text = f"{differ or 'no evidence that they differ'} ({evidence})"
            if len(effects) == 1:
                sizes = effects.iloc[0][["estimate", "lower", "upper"]]
                estimate, interval = with_interval(*sizes, ratios=summary.ratios)
                level = "" if summary.level == 0.95 else f"{percent(summary.level)} CI "
                text = f"the second against the first: {estimate} ({level}{interval}; {evidence})"
            lines.append(Line("Periods", text, brief=""))
        if not np.isnan(summary.within_sd):
            text = f"{number(summary.within_sd)} within subjects"
            if summary.log:
                variation = np.sqrt(np.expm1(summary.within_sd**2))
                text += f" on the log scale (coefficient of variation {variation:.1%})"
            lines.append(Line("SD", text, brief=""))
        return lines

    def parts(self) -> list[Part]:
        if not self.summaries:
            return []
        about, tables, summary = self.about, self.tables(), self._leading()
        means = tables["period_means"] if summary is None else summary.means
        means = means.assign(arm=means["arm"].map(about.names.arm))
        labels = ["sequence", "period", "arm"] if about.ordered else ["arm"]
        means = means.drop(columns=["sequence", "period"]) if not about.ordered else means
        means = means.set_index(labels, append=summary is None and about.has_channels)
        what = "The number that the model analyses" if summary is None else capital(summary.what)
        blocks = [Block(f"{what}, without any adjustment", table=as_text(means, about.alpha))]
        if summary is not None and about.ordered and about.n_periods > 1:
            blocks.insert(0, Block(pictures=[_draw(summary, about.names)]))
            effects = summary.effects.set_index("period").drop(columns="level")
            effects = effects.rename(columns=AS_RATIOS) if summary.ratios else effects
            heading = f"Each period against the first, with its {percent(summary.level)} CI"
            aside = (
                "Adjusted for the subjects, the arms and any baseline, but for no other covariate."
            )
            blocks.append(Block(heading, aside, table=as_text(effects, about.alpha)))
        title = "Means by sequence and period" if about.ordered else "Means by arm"
        return [Part(title, blocks, folded=len(means) > 3 * _MOST_SEQUENCES)]

    def tables(self) -> Tables:
        return found(
            period_means=by_channel({c: item.means for c, item in self.summaries.items()}),
            period_effects=by_channel(
                {c: item.effects for c, item in self.summaries.items() if len(item.effects)}
            ),
        )

    def values(self) -> dict[str, object]:
        variation = [
            {"channel": channel, "sd": item.within_sd, "log": item.log}
            for channel, item in self.summaries.items()
        ]
        return {**self.tables(), "within_subject_sd": variation}


def _draw(summary: PeriodSummary, names: Names) -> Picture:
    """A line for each sequence, with a marker in the colour of each period's arm."""
    means, periods = summary.means, summary.means["period"].cat.categories
    means = means.assign(place=means["period"].cat.codes)
    arms, handles = list(map(names.arm, names.arms)), []
    canvas = Canvas(height=2.2, top=legend_height(arms))
    [ax] = canvas.axes
    style.tidy(ax)
    sequences = means.groupby("sequence", sort=False)
    for _, rows in sequences:
        ax.plot(rows["place"], rows["mean"], color="0.6", linewidth=0.9)
    for index, arm in enumerate(names.arms.values()):
        rows, look = means[means["arm"] == arm], style.arm_look(index) | {"linestyle": ""}
        handles += ax.plot(rows["place"], rows["mean"], **look)
    ax.set_xticks(range(len(periods)), [style.literal(period_name(p)) for p in periods])
    ax.set_xlim(-0.5, len(periods) - 0.5)
    ax.set_ylabel("Mean")
    canvas.arm_legend(handles, arms)
    return canvas.picture(f"{capital(summary.what)}, by period. A line joins each sequence.")


def periods_section(setup: Setup, estimates: EstimatesSection) -> PeriodsSection:
    summaries = {}
    for channel in estimates.estimates:
        with collect(silent=True):  # the estimates have given the notes on this model
            summaries[channel] = _summarise(setup, estimates, channel)
    return PeriodsSection(setup.about, summaries)


def _summarise(setup: Setup, estimates: EstimatesSection, channel: Hashable) -> PeriodSummary:
    outcome, level = setup.period_values(channel), estimates.estimates[channel].level
    model = outcome.model(estimates.allows_for_carryover(channel))
    has_sd = model.within and outcome.family is None
    within_sd = outcome.fit(model).residual_sd if has_sd else np.nan
    # A covariate that moves with time, such as age, would take over the periods' effects.
    cut_off = dict(outcome.trial.baseline_ends)
    baselines = {name: c for name, c in outcome.trial.covariates.items() if name in cut_off}
    unadjusted = replace(outcome, trial=replace(outcome.trial, covariates=baselines))
    model = unadjusted.model(estimates.allows_for_carryover(channel))
    fit, errors = outcome.fit(model), outcome.errors(model, setup.robust(channel))
    (periods, weights), ratios = model.period_weights(), outcome.scale != "difference"
    effects, p_value = pd.DataFrame(), np.nan
    if periods:
        effects = (
            fit.contrast(weights, errors).table(level, ratios).drop(columns="adjusted_p_value")
        )
        effects = effects.assign(level=level)
        effects.insert(0, "period", periods)
        p_value = fit.joint_p_value(weights, errors)
    what = setup.about.mean_words(channel, outcome.name)
    if setup.summary and channel in setup.about.leading and setup.about.has_curves:
        what = f"the {outcome.name}"
    return PeriodSummary(
        what=f"the logarithm of {what}" if outcome.log else what,
        means=_means(outcome, setup.about.names, channel),
        effects=effects,
        p_value=p_value,
        level=level,
        ratios=ratios,
        log=outcome.log,
        within_sd=within_sd,
    )


def _means(outcome: PeriodValues, names: Names, channel: Hashable) -> pd.DataFrame:
    trial = outcome.trial
    (labels, sequence), (subject, period) = sequence_names(trial, names), outcome.present.nonzero()
    rows = pd.DataFrame(
        {
            "sequence": sequence[subject] if trial.ordered else 0,
            "period": period,
            "arm": trial.by_period(trial.arm)[subject, period],
            "value": outcome.values[subject, period],
        }
    )
    columns = {"n": ("value", "size"), "mean": ("value", "mean"), "sd": ("value", "std")}
    for name in {"baseline", f"baseline[{channel}]"} & set(trial.covariates):
        if trial.covariates[name].dtype.kind in "iuf":
            by_curve = trial.unsort(read_numbers(trial.covariates[name]))[:, None]
            rows["baseline"] = period_means(trial, by_curve, outcome.used)[subject, period, 0]
            columns["baseline"] = ("baseline", "mean")
    table = rows.groupby(["sequence", "period", "arm"]).agg(**columns).reset_index()
    table["arm"] = pd.Index(trial.given_names)[table["arm"]]
    if not trial.ordered:
        return table.assign(sequence="not recorded", period="not recorded")
    return table.assign(
        sequence=np.array(labels)[table["sequence"]],
        period=pd.Categorical.from_codes(table["period"], trial.periods),
    )


# Did the effect carry over, and does that matter? The answer never chooses a model.

# A change is material if it is more than this share of the estimate's interval. That is about half
# a standard error: a bias of this size lowers the coverage of a 95% interval to 92%.
_MATERIAL = 1 / 8


@dataclass(frozen=True)
class CarryoverSection(Section):
    """``result`` is None if carryover was not tested, for the reason ``why_not``.

    If planned ``contrasts`` lead, the sensitivity analysis is of these and not of the arms.
    """

    leading: EstimatesSection
    result: Result | None
    why_not: str
    same_test: bool
    contrasts: Result | None = None

    def _other_model(self, channel: Hashable) -> pd.DataFrame:
        """The sensitivity analysis: by arm or contrast, the model that does not lead."""
        if self.contrasts is not None:
            other = self.contrasts.other_model
            return other.reindex(columns=["estimate", "lower", "upper"]).dropna(subset="lower")
        allowed = self.leading.allows_for_carryover(channel)
        return self.leading.estimates[channel].of_model(not allowed).dropna(subset="lower")

    def _leading_rows(self, channel: Hashable) -> pd.DataFrame:
        if self.contrasts is None:
            return self.leading.rows(channel)
        return self.contrasts.table.set_index("contrast").dropna(subset="estimate")

    def _changes_materially(self, channel: Hashable) -> bool:
        sizes = ["estimate", "lower", "upper"]
        first, other = self._leading_rows(channel)[sizes], self._other_model(channel)[sizes]
        if self.leading.estimates[channel].scale != "difference":
            with np.errstate(divide="ignore"):
                first, other = np.log(first), np.log(other)
        change = (other["estimate"] - first["estimate"]).abs()
        return bool((change / (first["upper"] - first["lower"]) > _MATERIAL).any())

    def _sizes(self, channel: Hashable, rows: pd.DataFrame, word: str, intervals: bool) -> str:
        """``+13.6 (+4.3 to +22.9) for B and ...``, with the level if it is not the usual one."""
        about, estimates = self.leading.about, self.leading.estimates[channel]
        columns = effect_columns(rows, "", estimates.level, estimates.scale != "difference")
        level = "" if estimates.level == 0.95 else f"{percent(estimates.level)} CI "
        name = str if rows.index.name == "contrast" else about.names.the_arm
        return joined(
            estimate
            + (f" ({level}{interval})" if intervals else "")
            + (f" {word} {name(arm)}" if word and about.several_arms else "")
            for arm, estimate, interval in zip(rows.index, *columns.values())
        )

    def _altered(self) -> list[Hashable]:
        """The leading channels in which carryover was found, and matters."""
        if self.result is None or not self.result.reject:
            return []
        channels = [c for c in self.leading.about.leading if c in self.leading.estimates]
        unallowed = [c for c in channels if not self.leading.allows_for_carryover(c)]
        return [channel for channel in unallowed if self._changes_materially(channel)]

    def warnings(self) -> list[str]:
        if not (channels := self._altered()):
            return []
        about = self.leading.about
        if len(about.leading) > 1:
            change = (
                f"changes the estimates of {joined(str(about.names.outcome(c)) for c in channels)}"
            )
        else:
            sizes = self._sizes(channels[0], self._other_model(channels[0]), "for", intervals=True)
            change = f"gives {sizes}"
        return [f"There is evidence of carryover, and allowing for it {change}."]

    def lines(self) -> list[Line]:
        result, about = self.result, self.leading.about
        if result is None:
            return [Line("Carryover", f"not tested, as {self.why_not}")] * (about.n_periods > 1)
        kind = "exact" if result.exact else "approximate"
        evidence = f"({p_text(result.p_value, result.alpha)}, {kind})"
        if not result.can_reject:
            verdict = "too few subjects for a test"
        elif result.reject:
            verdict = f"evidence at the {percent(result.alpha)} level {evidence}"
        else:
            verdict = f"no evidence {evidence}"
        channel = about.leading[0]
        if len(about.leading) > 1 or channel not in self.leading.estimates:
            return [Line("Carryover", verdict)]
        size, sensitivity = self._size(channel, result), self._sensitivity(channel)
        full = "; ".join(filter(None, [verdict, size, sensitivity]))
        return [Line("Carryover", full, brief="; ".join(filter(None, [verdict, sensitivity])))]

    def _size(self, channel: Hashable, result: Result) -> str:
        """Its interval says how much carryover a lack of evidence still leaves possible."""
        estimates = self.leading.estimates[channel]
        rows = estimates.carryover.dropna(subset=["estimate", "lower"]).set_index("arm")
        if rows.empty or (self.leading.about.several_arms and not result.reject):
            return ""
        of = f" in the {estimates.summary}" if self.leading.in_primary else ""
        of = of if self.leading.about.has_curves else ""
        return f"a {estimates.scale}{of} of {self._sizes(channel, rows, 'after', intervals=True)}"

    def _sensitivity(self, channel: Hashable) -> str:
        rows = self._other_model(channel)
        if rows.empty or self._altered():
            return ""
        # If every row has an estimate, they are in the order of the table.
        word = "" if len(rows) == len(self._leading_rows(channel)) else "for"
        sizes = self._sizes(channel, rows, word, intervals=len(rows) == 1)
        allowed = self.leading.allows_for_carryover(channel)
        return f"{'not ' if allowed else ''}allowing for it gives {sizes}"

    def notes(self) -> list[str]:
        notes = [] if self.result is None else self.result.notes
        return with_code(notes, "carryover-between-subjects")

    def methods(self) -> str:
        if (result := self.result) is None:
            return ""
        text = result.methods
        if self.same_test and result.washouts:  # such a test was just described
            periods = "period" if len(result.washouts) == 1 else "periods"
            text = (
                f"Carryover was tested at the {percent(result.alpha)} level by a "
                f"permutation test, fitted to {periods} {joined(map(str, result.washouts))} alone. "
                "There every sequence had the same treatment, and the arm of the period before "
                "took its place."
            )
        return f"{text} This test did not choose any model."

    def values(self) -> dict[str, object]:
        if (result := self.result) is None:
            return {"carryover_test": None}
        names = ("p_value", "exact", "reject", "alpha", "smallest_p_value")
        values = {name: getattr(result, name) for name in names}
        values |= {"conclusion": result.in_words(), "changes_estimate": bool(self._altered())}
        return {"carryover_test": values}


def carryover_section(setup: Setup, leading: EstimatesSection) -> CarryoverSection:
    result, why_not = _test(setup)
    same_test = setup.test.null == "randomization"
    contrasts = setup.primary.result_ if setup.primary and setup.has_contrasts else None
    return CarryoverSection(leading, result, why_not, same_test, contrasts)


def _test(setup: Setup) -> tuple[Result | None, str]:
    """The result, or the reason that there is none."""
    data, main = setup.curves.shared, setup.test
    if setup.no_carryover_test:
        return None, setup.no_carryover_test
    test = clone(main).set_params(verbose=0) if main.null == "randomization" else PROLIFICTest()
    if len(data.trial.arms) > 2:
        test.set_params(compare="overall", doses=None, carryover=False)
    step, alpha, steps = setup.views or setup.profile, main.alpha_carryover, [test]
    if setup.composite and main.null == "randomization":
        steps = [*map(clone, setup.composite.earlier_steps()), test]
    if step is not None:
        steps.insert(0, clone(step))
    if not 0 < alpha < 0.5:
        alpha = CarryoverTest().alpha
        tell(
            "carryover-level",
            f"alpha_carryover={main.alpha_carryover:g} applies only to Stage 1. It cannot be the "
            f"level of the test of carryover, so that test used {alpha:g}.",
        )
    carryover = CarryoverTest(
        make_pipeline(*steps) if len(steps) > 1 else test,
        alpha=alpha,
        n_resamples=main.n_resamples,
        n_jobs=main.n_jobs,
        random_state=main.seed_,
    )
    try:
        with collect(silent=True):
            return carryover.fit(data).result_, ""
    except ValueError as error:
        tell("no-carryover-test", f"The test of carryover could not be run. {error}")
        return None, "the test could not be run (see the notes)"
