"""The answers to a question fixed in advance, in plain words."""

import numpy as np

from prolific_sk.data.design_columns import arm_name
from prolific_sk.data.terms import Terms, order_notes
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import name_stretches
from prolific_sk.endpoints.endpoint_records import EquivalenceResult, Setting, SummaryResult
from prolific_sk.endpoints.margins import Margin
from prolific_sk.endpoints.period_means import PeriodColumns
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.formatting import listing, option, p_text
from prolific_sk.notes import Note, with_code
from prolific_sk.permutation.engine import UNREACHABLE, unreachable_note

_CHANGES = {"two-sided": "changed", "greater": "raised", "less": "lowered"}


def design_notes(trial: Trial, terms: Terms, cells: PeriodColumns, carryover: bool) -> list[Note]:
    """What the model assumes of this design."""
    notes = order_notes(trial)
    single = np.flatnonzero(np.sum(trial.by_period(trial.arm) >= 0, axis=1) == 1)
    if cells.within and len(single):
        text = (
            f"Only {trial.n_subjects - len(single):,} subjects inform the estimate: the others "
            f"have a single {'period' if trial.ordered else 'arm'} ({trial.name_subjects(single)})."
        )
        notes.append(Note("single-period-subjects", text))
    if carryover and not cells.carried:
        text = "This design cannot estimate carryover, so the model has no term for it."
        notes.append(Note("no-carryover-term", text))
    elif not carryover and any(item.carryover for item in terms.contrasts):
        text = (
            "The model assumes that there is no carryover. "
            f"{option('carryover=True', '--primary-carryover')} adds a term for it."
        )
        notes.append(Note("carryover-assumed-absent", text))
    return notes


def summary_cautions(result: SummaryResult) -> list[Note]:
    """Reasons to doubt the answer that decides."""
    alpha, permutation = result.setting.alpha, result.permutation
    if result.margin is not None:
        shown = result.margin_p_values(result.model) < alpha
        doubted = result.setting.index[shown & (result.margin_p_values(result.robust) >= alpha)]
        text = (
            f"For {listing(doubted)}, the margin is met by the ordinary confidence interval, which "
            "is the one that regulators use, but not by the robust one, which allows unequal "
            "variances."
        )
        return [Note("margin-not-robust", text, AssumptionWarning)] if len(doubted) else []
    if permutation.smallest <= alpha:
        return []
    count = permutation.n_assignments if permutation.complete else None
    return [unreachable_note(alpha, permutation.smallest, count)]


def summary_conclusion(result: SummaryResult, notes: list[Note]) -> str:
    setting, table = result.setting, result.contrasts()
    unreachable = with_code(notes, UNREACHABLE)
    what = f"the {result.name} {_extent(setting)}"
    sentences = [*unreachable]
    if result.margin is None and not unreachable:
        sentences.append(_evidence(result, what))
        what = f"the {result.name}"
    for arm, row in zip(table.index, table.to_dict("records")):
        numbers = _numbers([row["estimate"], row["lower"], row["upper"]], signed=not result.log)
        sentence = (
            f"{_comparison(setting, arm, result.log)} in {what} is {numbers[0]} "
            f"({100 * result.level:g}% interval {numbers[1]} to {numbers[2]}"
        )
        if result.margin is not None:
            sentence += f"). It is {_verdict(result.margin, row['equivalent'])} "
            sentence += f"({p_text(row['margin_p_value'])} against the margin"
        elif len(table) > 1:
            sentence += f"; re-drawn and adjusted, {p_text(row['adjusted_p_value'])}"
        sentences.append(sentence + ").")
        what = f"the {result.name}"
    if result.margin is None and len(table) > 1:
        sentences.append("The intervals are not adjusted for the number of arms.")
        if result.permutation.p_value <= setting.alpha < result.permutation.smallest_adjusted:
            sentences.append(
                "The trial is too small to say which arms differ: no adjusted "
                f"p-value could be below {result.permutation.smallest_adjusted:.2g}."
            )
    sentences.append(_two_p_values(result))
    return " ".join([*sentences, _size(setting)])


def _evidence(result: SummaryResult, what: str) -> str:
    alpha, p_value = result.setting.alpha, result.permutation.p_value
    who = "the treatment" if len(result.setting.arms) == 2 else "at least one arm"
    claim = f"{who} {_CHANGES[result.alternative]} {what}"
    evidence = f"(re-drawn {p_text(p_value)}, at the {100 * alpha:g}% level)"
    if p_value <= alpha:
        return f"There is evidence that {claim} {evidence}."
    return f"There is no clear evidence that {claim} {evidence}; that does not rule it out."


def _two_p_values(result: SummaryResult) -> str:
    permutation, model, alpha = (
        result.permutation.p_value,
        result.model_p_value,
        result.setting.alpha,
    )
    if result.margin is not None:
        return (
            f"For any effect at all, the permutation test gives {p_text(permutation)} "
            f"and the linear model {p_text(model)}."
        )
    sentence = f"The linear model, which gives the interval, has {p_text(model)}."
    if (permutation <= alpha) != (model <= alpha) and result.permutation.smallest <= alpha:
        sentence += " The two disagree; the re-drawn p-value decides, as it assumes less."
    return sentence


def summary_methods(result: SummaryResult) -> str:
    setting, permutation = result.setting, result.permutation
    extent = f"{permutation.n_assignments - 1:,} re-drawn assignments"
    if permutation.complete:
        extent = f"all {permutation.n_assignments:,} possible assignments"
    sentences = [
        f"The {'logarithm of the ' * result.log}{result.name} {_extent(setting)} was taken from "
        "each curve's own points"
        + ", and averaged within each period" * bool(result.summaries["n_curves"].max() > 1)
        + f". It was analysed by {_model(setting)}"
        + " and standard errors clustered by subject" * (not result.ordinary)
        + f". The {'two' if result.alternative == 'two-sided' else 'one'}-sided p-value for no "
        f"effect compares that model's statistic with its values in {extent}."
    ]
    if len(setting.arms) > 2:
        sentences.append("Each arm was then compared with the control by closed testing.")
    if result.margin is not None:
        sentences.append(
            f"The margin was met if the model's {100 * result.level:g}% interval lay "
            f"{result.margin.describe()}"
            + ", and so did one with standard errors clustered by subject (CR2)"
            * (result.guarded and result.ordinary)
            + "."
        )
    return " ".join(sentences)


def unmeasured_notes(result: EquivalenceResult) -> list[str]:
    places: dict[str, list[object]] = {}
    for arm, unknown in zip(result.setting.index, np.isnan(result.effects.estimate)):
        if unknown.any():
            places.setdefault(name_stretches(result.setting.grid, unknown), []).append(arm)
    return [
        f"Too few subjects were measured {where} to bound the effect of {listing(arms)}, so it "
        "cannot be shown to stay within the margin. Choose a window without those positions."
        for where, arms in places.items()
    ]


def equivalence_conclusion(result: EquivalenceResult) -> str:
    setting, table, sentences = result.setting, result.contrasts(), []
    for arm, row in zip(table.index, table.to_dict("records")):
        sentence = (
            f"{_comparison(setting, arm, False)} is {'' if row['equivalent'] else 'not '}shown to "
            f"stay {result.margin.describe()} at every position {_extent(setting)} "
            f"({p_text(row['p_value'])})."
        )
        if not np.isnan(row["estimate"]):
            numbers = _numbers([row["estimate"], row["lower"], row["upper"]], signed=True)
            how = "reaches furthest beyond" if row["n_outside"] else "comes nearest to"
            sentence += (
                f" Its {100 * result.level:g}% interval {how} the margin at "
                f"{setting.grid.label(row['position'])}: {numbers[0]} ({numbers[1]} to "
                f"{numbers[2]})."
            )
        sentences.append(sentence)
    return " ".join([*sentences, _size(setting)])


def equivalence_methods(result: EquivalenceResult) -> str:
    return (
        f"At each position {_extent(result.setting)}, the unsmoothed values of each subject's "
        f"periods were analysed by {_model(result.setting)}, with standard errors clustered by "
        "subject (CR2) and Satterthwaite's degrees of freedom. The margin was met if every "
        f"{100 * result.level:g}% interval lay {result.margin.describe()}: an intersection-union "
        "test, which needs no adjustment for the number of positions."
    )


def _verdict(margin: Margin, met: bool) -> str:
    kind = "equivalence" if np.isfinite(margin.ends).all() else "the one-sided margin"
    if met:
        return f"shown to lie {margin.describe()}, so {kind} holds"
    return f"not shown to lie {margin.describe()}, so {kind} is not established"


def _comparison(setting: Setting, arm: object, log: bool) -> str:
    arm, control = arm_name(arm), arm_name(setting.arms[0])
    return f"The ratio of {arm} to {control}" if log else f"The difference of {arm} from {control}"


def _extent(setting: Setting) -> str:
    where = name_stretches(setting.grid, np.ones(len(setting.grid), bool))
    if setting.days is None:
        return where
    first, last = setting.days
    return (
        f"{where} on day {first:g}" if first == last else f"{where} on days {first:g} to {last:g}"
    )


def _model(setting: Setting) -> str:
    *first, last = [*setting.adjusted_for, "treatment"]
    return f"a linear model with fixed effects of {', '.join(first)}{' and ' * bool(first)}{last}"


def _size(setting: Setting) -> str:
    return f"This rests on {setting.n_curves:,} curves from {setting.n_subjects:,} subjects."


def _numbers(values: list[float], signed: bool) -> list[str]:
    """An estimate and its bounds, to the third digit of the interval's width."""
    width = abs(values[2] - values[1]) or abs(values[0]) or 1.0
    digits = max(2 - int(np.floor(np.log10(width))), 0) if np.isfinite(width) else 2
    return [f"{value:{'+' * signed},.{digits}f}" for value in values]
