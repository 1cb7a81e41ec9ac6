"""What CONSORT's extension to crossover trials asks for (Dwan and others, 2019, BMJ 366, l4378).

The means by period and the period effect have their own section, in ``estimates``.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk._crossover.least_squares import clustered_variances
from prolific_sk._crossover.model import CrossoverModel
from prolific_sk._formatting import capital, counted, interval_decimals, joined, number, p_cell
from prolific_sk._notes import collect
from prolific_sk._output.sections import (
    Block,
    Canvas,
    Columns,
    Part,
    Picture,
    Section,
    Tables,
    TextTable,
    as_text,
    effect_columns,
)
from prolific_sk._plots import style
from prolific_sk._questions.period_values import PeriodValues
from prolific_sk._report.estimates import EstimatesSection
from prolific_sk._report.primary import PrimarySection
from prolific_sk._report.setup import Description, Setup, by_channel, found
from prolific_sk._report.trial import period_name, sequence_names
from prolific_sk._trial.design import Trial

_MOST_SEQUENCES = 8
_MOST_LEVELS = 12
# A column with more of its variance within subjects' periods is no characteristic, as a weekend.
_MOST_VARIATION = 0.05
_TO_SUPPLY = (
    "The data do not show these items, so the trial must supply them: why a crossover design and "
    "this washout suit the question; the calculation of the sample size; any interim analyses; how "
    "the sequences were generated and concealed, and who was blinded; how many subjects were "
    "screened and randomised, beyond those in the data; the reasons for losses; the dates; which "
    "analyses were planned in advance; and harms."
)


@dataclass(frozen=True)
class ConsortSection(Section):
    """``by_subject`` has, for each leading channel, each subject's mean on each arm.

    ``leading`` is the section whose table stands under the headline. ``flow`` and ``baseline`` have
    the subjects and their characteristics by sequence. ``covariates`` has their coefficients.
    """

    about: Description
    leading: PrimarySection | EstimatesSection
    estimates: EstimatesSection
    by_subject: Mapping[Hashable, pd.DataFrame]
    what: str
    log: bool
    flow: pd.DataFrame
    baseline: pd.DataFrame
    covariates: pd.DataFrame | None
    randomisation: str

    table_names = ("flow", "characteristics", "arm_means", "covariate_effects")

    def summary(self) -> TextTable:
        """Each arm's n, mean and SD, beside the rows of the table under the headline."""
        effects, names = self.leading.table(), self.about.names
        labels = ["outcome"] * (len(self.about.leading) > 1) + ["arm"]
        table = pd.concat(
            [pd.DataFrame(columns=labels), *map(self._arms_as_text, self.by_subject)]
        ).filter([*labels, "n", "mean", "SD", "geometric mean"])
        if effects is not None:
            rows = pd.DataFrame(effects.rows, columns=list(effects.headings))
            if effects.headings[effects.n_labels - 1].startswith("against "):
                rows = rows.rename(columns={effects.headings[effects.n_labels - 1]: "arm"})
                if "outcome" in rows:  # it is named on its first row, and may have a unit
                    blocks = (rows["outcome"] != "").cumsum() - 1
                    rows["outcome"] = np.array(
                        [names.outcome(c) for c in self.estimates.estimates]
                    )[blocks]
                rows = self._with_margin_p_values(rows)
                table = table.merge(rows, how="left", on=labels)
            else:
                table = pd.concat([table, rows.rename(columns={effects.headings[0]: "arm"})])
                table = table.rename(columns={"arm": f"arm or {effects.headings[0]}"})
        footnote = (
            f"n counts subjects. The means and SDs are of each subject's {self.what}, without any "
            "adjustment. The first arm is the control."
        )
        if effects is not None:
            footnote += f" Effects: {effects.footnote}"
        columns = {_heading(name): list(cells) for name, cells in table.fillna("").items()}
        return TextTable.of(columns, footnote, n_labels=len(labels))

    def _with_margin_p_values(self, rows: pd.DataFrame) -> pd.DataFrame:
        if not isinstance(self.leading, PrimarySection) or self.leading.estimand.margin is None:
            return rows
        result = self.leading.result
        p_values = result.table.get("margin_p_value", result.table["p_value"])
        return rows.assign(**{"p for the margin": [p_cell(p, result.alpha) for p in p_values]})

    def _arms(self, channel: Hashable) -> pd.DataFrame:
        """The correlation and the SD of the differences are on the scale that is analysed."""
        values = self.by_subject[channel]
        shown, control = np.exp(values) if self.log else values, values.iloc[:, 0]
        table = pd.DataFrame({"n": shown.count(), "mean": shown.mean(), "sd": shown.std()})
        if self.log:
            table["geometric_mean"] = np.exp(values.mean())
        others = values.iloc[:, 1:]
        differences = others.sub(control, axis=0)
        with np.errstate(all="ignore"):
            correlations = {arm: values[arm].corr(control, min_periods=3) for arm in others}
        table["n_pairs"], table["difference_sd"] = differences.count(), differences.std()
        return table.assign(correlation=pd.Series(correlations)).rename_axis("arm")

    def _arms_as_text(self, channel: Hashable) -> pd.DataFrame:
        rows, names = self._arms(channel), self.about.names
        # Enough decimals for two digits of the smallest SD, and three of the largest mean.
        spread, size = rows["sd"].min(), rows["mean"].abs().max()
        decimals = interval_decimals(size, size, size + 2 * (spread if spread > 0 else size))
        decimals = max(decimals, 2 if size < 10 else 1 if size < 1000 else 0)
        headings = {"mean": "mean", "sd": "SD", "geometric_mean": "geometric mean"}
        text = rows.filter(list(headings)).map(f"{{:z,.{decimals}f}}".format, na_action="ignore")
        return text.rename(columns=headings).assign(
            outcome=names.outcome(channel), arm=rows.index.map(names.arm), n=rows["n"].map(str)
        )

    def parts(self) -> list[Part]:
        about = self.about
        heading = "Subjects by sequence and period" if about.ordered else "Subjects by their arms"
        flow = replace(
            as_text(self.flow, about.alpha),
            footnote="A subject counts in a period if a value was analysed in it." * about.ordered,
        )
        subjects = [Block(heading, table=flow)]
        if len(self.baseline):
            table = replace(
                as_text(self.baseline, about.alpha),
                headings=("Characteristic", *self.baseline.columns),
                footnote="Mean (SD) or n (%), at each analysed subject's first record."
                + " There are too many sequences to show each."
                * (len(self.flow) > _MOST_SEQUENCES + 1),
            )
            subjects.append(Block("Characteristics at baseline", table=table))
        else:
            text = "No characteristic at baseline was named, so the trial must supply their table."
            subjects.append(Block(text=text))
        results = [Block("Results by arm", table=self.summary())] if self.by_subject else []
        if len(self.by_subject) == 1:
            results += self._within_subjects(*self.by_subject)
        if self.covariates is not None:
            results.append(Block("The named covariates", table=self._covariates(self.covariates)))
        subjects.append(Block(aside=_TO_SUPPLY))
        return [Part("Subjects", subjects, folded=False), Part("Results", results, folded=False)]

    def _within_subjects(self, channel: Hashable) -> Iterator[Block]:
        rows, names = self._arms(channel).query("n_pairs > 0"), self.about.names
        if rows.empty:
            return
        columns = self.about.arm_column(rows.index) | {
            "subjects with both": [f"{n:.0f}" for n in rows["n_pairs"]],
            "SD of the differences": [
                number(sd) if sd >= 0 else "" for sd in rows["difference_sd"]
            ],
            "correlation": [f"{r:z.2f}" if abs(r) <= 1 else "" for r in rows["correlation"]],
        }
        table = TextTable.of(
            {_heading(name): cells for name, cells in columns.items()},
            f"Pearson's correlation of a subject's values on the arm and on "
            f"{names.the_arm(names.control)}{', on the log scale' * self.log}. Neither it nor the "
            "SD is adjusted for the periods.",
        )
        yield Block("Variation within subjects", table=table, pictures=[self._draw(channel, rows)])

    def _draw(self, channel: Hashable, rows: pd.DataFrame) -> Picture:
        values, names = self.by_subject[channel], self.about.names
        canvas = Canvas(len(rows), sharey=True, height=2.0)
        for ax, arm in zip(canvas.axes, rows.index):
            changes = np.sort((values[arm] - values.iloc[:, 0]).dropna())
            look = style.arm_look(list(values).index(arm)) | {"linestyle": "", "markersize": 3.5}
            places = style.ranked_subjects(ax, len(changes), self.log)
            ax.plot(places, np.exp(changes) if self.log else changes, **look)
            ax.set_title(style.literal(names.arm(arm)))
            ax.set_ylabel("Ratio" if self.log else "Difference")
        return canvas.picture(
            f"Each subject's {self.what}, against {names.the_arm(names.control)}. The spread "
            "includes the luck of the periods, so it does not show who responds."
        )

    def _covariates(self, table: pd.DataFrame) -> TextTable:
        about, columns = self.about, Columns()
        if len(about.leading) > 1:
            columns["outcome"] = [str(about.names.outcome(channel)) for channel in table.index]
        columns |= {"covariate": list(table["covariate"]), "compared": list(table["compared"])}
        n_labels, (scale, level) = len(columns), table[["scale", "level"]].iloc[0]
        for row in range(len(table)):  # each covariate has its own unit, and so its own decimals
            sizes = effect_columns(table.iloc[[row]], scale, level, scale != "difference")
            for heading, cells in sizes.items():
                columns.setdefault(heading, []).extend(cells)
        columns["p"] = [p_cell(p_value, about.alpha) for p_value in table["p_value"]]
        return TextTable.of(
            {_heading(name): cells for name, cells in columns.items()},
            "For one unit more in a period's mean, or against the first level. Covariates were not "
            "randomised, so these are associations.",
            n_labels,
        )

    def methods(self) -> str:
        return self.randomisation

    def tables(self) -> Tables:
        return found(
            flow=self.flow,
            characteristics=self.baseline if len(self.baseline) else None,
            arm_means=by_channel({channel: self._arms(channel) for channel in self.by_subject}),
            covariate_effects=self.covariates,
        )


def _heading(name: Hashable) -> str:
    return str(name) if name in ("n", "p") or str(name).startswith("p ") else capital(str(name))


def consort_section(
    setup: Setup, leading: PrimarySection | EstimatesSection, estimates: EstimatesSection
) -> ConsortSection:
    about = setup.about
    channels = [channel for channel in about.leading if channel in estimates.estimates]
    with collect(silent=True):  # the estimates have given the notes on these values
        outcomes = {channel: setup.period_values(channel) for channel in channels}
        covariates = {
            channel: covariate_effects(
                outcome,
                outcome.model(estimates.allows_for_carryover(channel)),
                setup.robust(channel),
                estimates.estimates[channel].level,
            )
            for channel, outcome in outcomes.items()
            if outcome.trial.covariates
        }
    what, log = "value", False
    for channel, outcome in list(outcomes.items())[:1]:
        what, log = outcome.name, outcome.log
        if len(outcomes) == 1 and about.has_curves and setup.summary is None:
            what = about.mean_words(channel, outcome.name)
        elif not about.has_curves and about.varies_with_day:
            what = f"mean over the {about.names.day}s"
        if about.days is not None and setup.summary is None:
            minutes = 1440 / len(about.extents[channel].grid)
            what += " (per minute)" if minutes == 1 else f" (per {minutes:g} minutes)"
    return ConsortSection(
        about,
        leading,
        estimates,
        {channel: _by_subject(outcome) for channel, outcome in outcomes.items()},
        what,
        log,
        _flow(setup),
        _characteristics(setup),
        by_channel(covariates),
        _randomisation(setup),
    )


def _by_subject(outcome: PeriodValues) -> pd.DataFrame:
    values, arm = pd.DataFrame(outcome.values), outcome.trial.by_period(outcome.trial.arm)
    names = enumerate(outcome.trial.given_names)
    return pd.DataFrame({name: values.where(arm == code).mean(axis=1) for code, name in names})


def _flow(setup: Setup) -> pd.DataFrame:
    """Everybody in the data, also those who have no value or were left out."""
    whole, trial = setup.whole.shared.trial, setup.trial
    labels, sequence = sequence_names(whole, setup.about.names)
    seen = pd.DataFrame(trial.by_period(trial.arm) >= 0, pd.Index(trial.subjects))
    seen = seen.reindex(pd.Index(whole.subjects), fill_value=False)
    counts = pd.DataFrame({"in the data": 1}, seen.index)
    if trial.ordered and len(trial.periods) > 1:
        counts[list(map(period_name, trial.periods))] = seen
        counts["all periods"] = seen.all(axis=1)
    table = counts.assign(analysed=seen.any(axis=1)).groupby(sequence).sum()
    table.index = pd.Index(labels)[table.index]
    table.loc["all"] = table.sum()
    return table.rename_axis("sequence" if trial.ordered else "arms")


def _characteristics(setup: Setup) -> pd.DataFrame:
    """The named covariates and subgroups, by sequence and in all."""
    trial = setup.with_columns(setup.curves.shared, setup.options.subgroups).analysed[1]
    labels, sequence = sequence_names(trial, setup.about.names)
    groups = {label: sequence == code for code, label in enumerate(labels)}
    groups = (groups if len(groups) <= _MOST_SEQUENCES else {}) | {"All": sequence >= 0}
    rows = {}
    for name, column in trial.covariates.items():
        if str(name).startswith("mean_baseline") or not _is_characteristic(column, trial):
            continue
        first = column.iloc[trial.starts]
        if first.dtype.kind in "iuf" and first.nunique() > 2:
            parts = (first[members] for members in groups.values())
            rows[str(name)] = [
                number(part.mean()) + (f" ({number(part.std())})" if len(part) > 1 else "")
                for part in parts
            ]
            continue
        for level in first.drop_duplicates().sort_values()[:_MOST_LEVELS]:
            parts = (first[members] == level for members in groups.values())
            rows[f"{name}: {level}"] = [f"{part.sum()} ({part.mean():.0%})" for part in parts]
    headings = [f"{label} (n = {members.sum()})" for label, members in groups.items()]
    return pd.DataFrame.from_dict(rows, "index", columns=headings).rename_axis("characteristic")


def _is_characteristic(column: pd.Series, trial: Trial) -> bool:
    if column.dtype.kind not in "iuf":
        return bool(column.groupby(trial.subject).nunique().max() == 1)
    within = column - column.groupby(trial.cell).transform("mean")
    return bool(within.var() <= _MOST_VARIATION * column.var())


def covariate_effects(
    outcome: PeriodValues, model: CrossoverModel, robust: bool | str, level: float
) -> pd.DataFrame | None:
    """A covariate that the subjects' levels absorb is fitted without those levels."""
    matrix, rows = model.matrix, []
    between = replace(model, within=False)
    fits = {}
    for place, item in enumerate(model.adjustments, matrix.shape[2] - len(model.adjustments)):
        if item.source == "period" or str(item.source).startswith("mean_baseline"):
            continue
        # Age changes a little within subjects, but only together with the period.
        column = pd.DataFrame(matrix[:, :, place]).where(outcome.present)
        varies = column.var(axis=1, ddof=0).mean() > _MOST_VARIATION * column.stack().var(ddof=0)
        is_within = model.within and (varies or str(item.source).startswith("baseline"))
        if is_within not in fits:
            fits[is_within] = outcome.fit(model if is_within else between)
        is_own = is_within or not model.within
        errors = outcome.errors(model, robust) if is_own else clustered_variances
        weights = np.eye(matrix.shape[2])[[place]] / item.scale
        sizes = (
            fits[is_within].contrast(weights, errors).table(level, outcome.scale != "difference")
        )
        name = (
            item.source if item.level is None else f"{item.source}: {item.level} vs {item.known[0]}"
        )
        labels = {
            "covariate": str(name),
            "compared": f"{'within' if is_within else 'between'} subjects",
        }
        rows.append(labels | dict(sizes.iloc[0].drop("adjusted_p_value")))
    return pd.DataFrame(rows).assign(scale=outcome.scale, level=level) if rows else None


def _randomisation(setup: Setup) -> str:
    trial, names = setup.trial, setup.about.names
    labels = sequence_names(trial, names)[0]
    if not trial.randomised:
        return "The order of the arms was not randomised, so no p-value rests on a randomisation."
    if not trial.ordered:
        return (
            "The order of the arms was not recorded. The permutation tests assume that it was "
            "chosen at random for each subject."
        )
    n_strata = len(np.unique(trial.stratum))
    strata = f"within each of {n_strata} strata" if n_strata > 1 else "without strata or blocks"
    kind = f"{len(trial.periods)}-period crossover" if len(trial.periods) > 1 else "parallel"
    shown = f" ({joined(labels)})" if len(labels) <= 2 else ""
    return (
        f"This was a {kind} trial with {counted(len(labels), 'sequence')}{shown}. The permutation "
        f"tests assume that whole sequences were given to the subjects at random, {strata}, in the "
        "numbers that occurred."
    )
