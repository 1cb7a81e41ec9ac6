"""Means by sequence and period, the period effect, and the variation within subjects.

CONSORT's extension to crossover trials asks for these (Dwan and others, 2019, BMJ 366, l4378).
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.crossover.periods import period_means
from prolific_sk.data.design_columns import read_numbers
from prolific_sk.endpoints.period_values import PeriodValues
from prolific_sk.formatting import capital, number, p_text, percent, with_interval
from prolific_sk.notes import collect
from prolific_sk.plotting import style
from prolific_sk.questions.description import Description, by_channel, found
from prolific_sk.questions.estimates import EstimatesSection
from prolific_sk.questions.setup import Setup
from prolific_sk.questions.trial_data import period_name, sequence_names
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.names import Names
from prolific_sk.report.section import Block, Line, Part, Section, Tables
from prolific_sk.report.text_tables import AS_RATIOS, as_text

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
        blocks = [
            Block(aside=f"{what}, without any adjustment.", table=as_text(means, about.alpha))
        ]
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
    canvas = Canvas(height=2.2, top=0.2 + 0.25 * -(-len(names.arms) // 4))
    [ax] = canvas.axes
    style.tidy(ax)
    sequences = means.groupby("sequence", sort=False)
    for _, rows in sequences:
        ax.plot(rows["place"], rows["mean"], color="0.6", linewidth=0.9)
    for index, arm in enumerate(names.arms.values()):
        rows, color = means[means["arm"] == arm], style.COLORS[index % len(style.COLORS)]
        marker, label = "osD^vP*X"[index % 8], style.literal(names.arm(arm))
        ax.plot(rows["place"], rows["mean"], marker, color=color, label=label)
    ax.set_xticks(range(len(periods)), [style.literal(period_name(p)) for p in periods])
    ax.set_xlim(-0.5, len(periods) - 0.5)
    ax.set_ylabel("Mean")
    canvas.figure.legend(loc="upper center", ncols=4, frameon=False)
    return canvas.picture(f"{capital(summary.what)}, by period. A line joins each sequence.")


def ask(setup: Setup, estimates: EstimatesSection) -> PeriodsSection:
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
