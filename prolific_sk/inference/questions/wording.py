"""The answers to a question fixed in advance, in plain words."""

import numpy as np

from prolific_sk.design.columns import arm_name
from prolific_sk.design.terms import NO_ORDER, Terms
from prolific_sk.design.trial import Trial
from prolific_sk.exceptions import listing
from prolific_sk.inference.questions.cells import Cells
from prolific_sk.inference.questions.margins import Margin
from prolific_sk.inference.questions.results import EquivalenceResult, Setting, SummaryResult
from prolific_sk.inference.wording import UNREACHABLE, p_text
from prolific_sk.surfaces.spans import name_stretches

_CHANGES = {"two-sided": "changed", "greater": "raised", "less": "lowered"}


def design_notes(trial: Trial, terms: Terms, cells: Cells, carryover: bool) -> list[str]:
    """What the model assumes of this design."""
    notes = [] if trial.ordered else [NO_ORDER]
    single = np.flatnonzero(np.sum(trial.by_period(trial.arm) >= 0, axis=1) == 1)
    if cells.within and len(single):
        notes.append(
            f"Only {trial.n_subjects - len(single):,} subjects inform the estimate: the others "
            f"have a single {'period' if trial.ordered else 'arm'} ({trial.name_subjects(single)})."
        )
    if carryover and not cells.carried:
        notes.append("This design cannot estimate carryover, so the model has no term for it.")
    elif not carryover and any(item.carryover for item in terms.contrasts):
        notes.append(
            "The model assumes no carryover: a period after an active one counts as any other. "
            "carryover=True (--primary-carryover) adds a term for it."
        )
    return notes


def summary_cautions(result: SummaryResult) -> list[str]:
    """Reasons to doubt the answer that decides."""
    alpha, redrawn = result.setting.alpha, result.redrawn
    if result.margin is not None:
        shown = result.margin_p_values(result.model) < alpha
        doubted = result.setting.index[shown & (result.margin_p_values(result.robust) >= alpha)]
        caution = (
            f"For {listing(doubted)}, the margin is met only by the ordinary model, which gives "
            "all arms and subjects one variance. The interval that does not is not inside it"
            + (", so the margin does not count as met." if result.guarded else ".")
        )
        return [caution] * (len(doubted) > 0)
    if redrawn.smallest <= alpha:
        return []
    remedy = "Raise n_resamples."
    if redrawn.complete:
        remedy = f"There are only {redrawn.n_assignments} possible assignments."
    return [
        f"{UNREACHABLE} alpha={alpha:g} by re-drawing; the smallest possible is "
        f"{redrawn.smallest:.3g}. {remedy}"
    ]


def summary_conclusion(result: SummaryResult, notes: list[str]) -> str:
    setting, table = result.setting, result.contrasts()
    unreachable = [note for note in notes if note.startswith(UNREACHABLE)]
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
            sentence += f"({_p(row['margin_p_value'])} against the margin"
        elif len(table) > 1:
            sentence += f"; re-drawn and adjusted, {_p(row['adjusted_p_value'])}"
        sentences.append(sentence + ").")
        what = f"the {result.name}"
    if result.margin is None and len(table) > 1:
        sentences.append("The intervals are not adjusted for the number of arms.")
        if result.redrawn.p_value <= setting.alpha < result.redrawn.smallest_adjusted:
            sentences.append(
                "The trial is too small for re-drawing to say which arms differ: no adjusted "
                f"p-value could be below {result.redrawn.smallest_adjusted:.2g}."
            )
    sentences.append(_two_p_values(result))
    return " ".join([*sentences, _size(setting), *(n for n in notes if n not in unreachable)])


def _evidence(result: SummaryResult, what: str) -> str:
    alpha, p_value = result.setting.alpha, result.redrawn.p_value
    who = "the treatment" if len(result.setting.arms) == 2 else "at least one arm"
    claim = f"{who} {_CHANGES[result.alternative]} {what}"
    evidence = f"(re-drawn {_p(p_value)}, at the {100 * alpha:g}% level)"
    if p_value <= alpha:
        return f"There is evidence that {claim} {evidence}."
    return f"There is no clear evidence that {claim} {evidence}; that does not rule it out."


def _two_p_values(result: SummaryResult) -> str:
    redrawn, model, alpha = result.redrawn.p_value, result.model_p_value, result.setting.alpha
    if result.margin is not None:
        return (
            f"Whether there is any effect is another question: re-drawing gives {_p(redrawn)} "
            f"and the linear model {_p(model)}."
        )
    sentence = f"The linear model, which gives the interval, has {_p(model)}."
    if (redrawn <= alpha) != (model <= alpha) and result.redrawn.smallest <= alpha:
        sentence += " The two disagree; the re-drawn p-value decides, as it assumes less."
    return sentence


def summary_methods(result: SummaryResult) -> str:
    setting, redrawn = result.setting, result.redrawn
    extent = f"{redrawn.n_assignments - 1:,} re-drawn assignments"
    if redrawn.complete:
        extent = f"all {redrawn.n_assignments:,} possible assignments"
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


def equivalence_conclusion(result: EquivalenceResult, notes: list[str]) -> str:
    setting, table, sentences = result.setting, result.contrasts(), []
    for arm, row in zip(table.index, table.to_dict("records")):
        sentence = (
            f"{_comparison(setting, arm, False)} is {'' if row['equivalent'] else 'not '}shown to "
            f"stay {result.margin.describe()} at every position {_extent(setting)} "
            f"({_p(row['p_value'])})."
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
    return " ".join([*sentences, _size(setting), *notes])


def equivalence_methods(result: EquivalenceResult) -> str:
    return (
        f"At each position {_extent(result.setting)}, the unsmoothed values of each subject's "
        f"periods were analysed by {_model(result.setting)}, with standard errors clustered by "
        "subject (CR2) and Satterthwaite's degrees of freedom. The margin was met if every "
        f"{100 * result.level:g}% interval lay {result.margin.describe()}: an intersection-union "
        "test, which needs no adjustment for the number of positions."
    )


def _p(p_value: float) -> str:
    return "p < 0.0001" if p_value < 0.99e-4 else p_text(p_value)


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
