"""The answers to a question fixed in advance, in plain words."""

from collections.abc import Hashable

import numpy as np

from prolific_sk.crossover.fits import Effects
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.data.design_columns import arm_name
from prolific_sk.data.terms import order_notes
from prolific_sk.data.windows import name_stretches
from prolific_sk.endpoints.endpoint_records import EquivalenceResult, Setting, SummaryResult
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.formatting import (
    counted,
    joined,
    listing,
    option,
    p_text,
    percent,
    with_interval,
)
from prolific_sk.notes import Note, with_code
from prolific_sk.permutation.engine import UNREACHABLE, ties_note, unreachable_note

_CHANGES = {"two-sided": "changed", "greater": "raised", "less": "lowered"}


def design_notes(model: CrossoverModel, carryover: bool) -> list[Note]:
    """What the model assumes of this design."""
    trial, notes = model.trial, order_notes(model.trial)
    single = np.flatnonzero(np.sum(trial.by_period(trial.arm) >= 0, axis=1) == 1)
    if model.within and len(single):
        text = (
            f"Only {trial.n_subjects - len(single):,} subjects inform the estimate: the others "
            f"have a single {'period' if trial.ordered else 'arm'} "
            f"(subjects {trial.name_subjects(single)})."
        )
        notes.append(Note("single-period-subjects", text))
    if carryover and not model.carried:
        text = "This design cannot estimate carryover, so the model has no term for it."
        notes.append(Note("no-carryover-term", text))
    elif not carryover and any(item.carryover for item in model.terms.contrasts):
        text = (
            "The model assumes that there is no carryover. "
            f"{option('carryover=True', '--allow-for-carryover')} adds a term for it."
        )
        notes.append(Note("carryover-assumed-absent", text))
    return notes


def summary_cautions(result: SummaryResult, robust: bool | str) -> list[Note]:
    """Reasons to doubt the answer that decides."""
    alpha, permutation = result.setting.alpha, result.permutation
    if result.margin is not None:
        met = result.margin.p_values(result.model) < alpha
        doubted = result.setting.index[
            (met & (result.margin.p_values(result.robust) >= alpha))[:, 0]
        ]
        text = (
            f"For {listing(doubted)}, the margin is met by the ordinary confidence interval, which "
            "gives the regulatory verdict, but not by the robust one, which allows unequal "
            "variances."
        )
        is_doubted = len(doubted) > 0 and not robust
        return [Note("margin-not-robust", text, AssumptionWarning)] if is_doubted else []
    if permutation.least <= alpha:
        return [ties_note(alpha, permutation.smallest)] if permutation.smallest > alpha else []
    count = permutation.n_assignments if permutation.complete else None
    return [unreachable_note(alpha, permutation.smallest, count)]


def summary_conclusion(result: SummaryResult, notes: list[Note]) -> str:
    if result.margin is not None:
        sentences = _margin_sentences(result, notes)
    else:
        sentences = [*with_code(notes, UNREACHABLE), *_difference_sentences(result)]
    return " ".join([*sentences, _size(result.setting)])


def _difference_sentences(result: SummaryResult) -> list[str]:
    permutation, alpha = result.permutation, result.setting.alpha
    reachable, arms = permutation.least <= alpha, result.setting.arms[1:]
    sentences = [_evidence(result)] if reachable else []
    adjusted = result.rows(result.model)["adjusted_p_value"]
    for index, arm in enumerate(arms):
        estimate, interval = _effect(result, result.model, index)
        details = f"{percent(result.level)} confidence interval {interval}"
        if len(arms) > 1:
            details += f"; adjusted {p_text(adjusted.iloc[index], alpha)}"
        sentences.append(
            f"{_effect_name(result, arm, first=not sentences)} is {estimate} ({details})."
        )
    if len(arms) > 1:
        sentences.append(
            "These p-values are the model's, with Holm's adjustment. The confidence intervals are "
            "not adjusted for the number of arms."
        )
    model = f"The linear model gives {p_text(result.model_p_value, alpha)}"
    if not reachable:
        return [*sentences, f"{model}, which rests on the model's assumptions."]
    if (permutation.p_value <= alpha) != (result.model_p_value <= alpha):
        return [*sentences, f"{model}, but the permutation test decides because it assumes less."]
    return [*sentences, f"{model}."]


def _evidence(result: SummaryResult) -> str:
    alpha, p_value = result.setting.alpha, result.permutation.p_value
    who = "the treatment" if len(result.setting.arms) == 2 else "at least one arm"
    claim = f"{who} {_CHANGES[result.alternative]} {_what(result)}"
    if result.compare == "trend":
        claim = f"{_what(result)} follows a trend over the arms"
    test = f"permutation test at the {percent(alpha)} level, {p_text(p_value, alpha)}"
    if p_value <= alpha:
        return f"There is evidence that {claim} ({test})."
    return f"There is no clear evidence that {claim} ({test})."


def _margin_sentences(result: SummaryResult, notes: list[Note]) -> list[str]:
    assert result.margin is not None and result.margin_p_values is not None
    setting, alpha, limits = result.setting, result.setting.alpha, result.margin.describe()
    question = "equivalence" if np.isfinite(result.margin.ends).all() else "the one-sided margin"
    sentences: list[str] = []
    for index, (arm, p_value) in enumerate(zip(setting.arms[1:], result.margin_p_values)):
        estimate, _ = _effect(result, result.model, index)
        verdict = f"shown to lie {limits}, so {question} holds"
        if not p_value < alpha:
            verdict = f"not shown to lie {limits}, so {question} is not established"
        sentences += [
            f"{_effect_name(result, arm, first=not sentences)} is {estimate}.",
            f"It is {verdict} ({p_text(p_value, alpha)}).",
            *_both_verdicts(result, index),
        ]
    sentences += with_code(notes, "margin-not-robust") or [
        "The ordinary interval gives the regulatory verdict, and the robust one allows unequal "
        "variances."
    ]
    sentences.append(
        f"This analysis reports the {'ordinary' if result.ordinary else 'robust'} one."
    )
    sentences.append(
        "For any difference from the control, the permutation test gives "
        f"{p_text(result.permutation.p_value, alpha)}."
    )
    return sentences


def _both_verdicts(result: SummaryResult, index: int) -> list[str]:
    name = f"{percent(result.level)} confidence interval"
    robust = _interval_verdict(result, result.robust, index)
    if result.ordinary_effects is None:
        return [f"The robust {name} {robust}."]
    ordinary = _interval_verdict(result, result.ordinary_effects, index)
    if ordinary == robust:
        return [f"The ordinary {name} {ordinary}.", "The robust one is the same."]
    return [f"The ordinary {name} {ordinary}.", f"The robust one {robust}."]


def _interval_verdict(result: SummaryResult, effects: Effects, index: int) -> str:
    _, interval = _effect(result, effects, index)
    if not interval:
        return "cannot be computed from so few subjects"
    assert result.margin is not None
    inside = result.margin.p_values(effects)[index, 0] < result.setting.alpha
    return f"({interval}) is {'inside' if inside else 'not inside'} the margin"


def _effect_name(result: SummaryResult, arm: Hashable, first: bool) -> str:
    """Only the ``first`` sentence names the window and the days."""
    comparison = _comparison(result.setting, arm, result.log)
    if result.setting.one_number and result.setting.days is None and result.name == "value":
        return comparison
    return f"{comparison} in {_what(result) if first else f'the {result.name}'}"


def _effect(result: SummaryResult, effects: Effects, index: int) -> tuple[str, str]:
    row = result.rows(effects).iloc[index]
    return with_interval(row["estimate"], row["lower"], row["upper"], ratios=result.log)


def summary_methods(result: SummaryResult) -> str:
    setting, permutation = result.setting, result.permutation
    sentences = [f"The outcome was {_what(result)}{', as recorded' * setting.one_number}."]
    sentences += result.filled
    if result.interpolated:
        sentences.append("Values at the window's ends were interpolated linearly.")
    if result.log:
        sentences.append("The outcome was analysed on the log scale.")
    if result.summaries["n_curves"].max() > 1:
        sentences.append("The days of each subject's period were averaged.")
    sentences.append(f"The effect was estimated by {_model(setting)}.{result.errors}")
    sides = "two-sided" if result.alternative == "two-sided" else "one-sided"
    assignments = f"{permutation.n_assignments - 1:,} random assignments"
    if permutation.complete:
        assignments = f"all {permutation.n_assignments:,} possible assignments"
    sentences.append(
        f"The {sides} p-value for no effect comes from a permutation test of that model's "
        f"statistic, with {assignments}."
    )
    if len(setting.arms) > 2:
        if result.compare == "trend":
            sentences.append("That statistic was the slope of a straight line in the dose.")
        family = "all pairs of arms" if result.compare == "pairs" else "each arm and the control"
        sentences.append(f"The model's t tests compared {family}, with Holm's adjustment.")
    if result.margin is not None:
        sentences.append(
            f"The margin was met if the model's {percent(result.level)} confidence interval lay "
            f"{result.margin.describe()}."
        )
    return " ".join(sentences)


def unmeasured_notes(result: EquivalenceResult) -> list[str]:
    places: dict[str, list[Hashable]] = {}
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
        verdict = "shown" if row["equivalent"] else "not shown"
        sentences.append(
            f"{_comparison(setting, arm, log=False)} is {verdict} to stay "
            f"{result.margin.describe()} at {_with_extent('every position', setting)} "
            f"({p_text(row['p_value'], setting.alpha)})."
        )
        if not np.isnan(row["estimate"]):
            estimate, interval = with_interval(row["estimate"], row["lower"], row["upper"])
            how = "reaches furthest beyond" if row["n_outside"] else "comes nearest to"
            sentences.append(
                f"Its {percent(result.level)} confidence interval {how} the margin at "
                f"{setting.grid.label(row['position'])}, where it is {estimate} ({interval})."
            )
    return " ".join([*sentences, _size(setting)])


def equivalence_methods(result: EquivalenceResult) -> str:
    return (
        f"At {_with_extent('each position', result.setting)}, the unsmoothed values of each "
        f"subject's periods were analysed by {_model(result.setting)}, with standard errors "
        "clustered by subject (CR2) and Satterthwaite's degrees of freedom. The margin was met if "
        f"every {percent(result.level)} confidence interval lay {result.margin.describe()}. This "
        "is an intersection-union test, which needs no adjustment for the number of positions."
    )


def _comparison(setting: Setting, arm: Hashable, log: bool) -> str:
    name, control = arm_name(arm), arm_name(setting.arms[0])
    if log:
        return f"The ratio of {name} to {control}"
    return f"The difference of {name} from {control}"


def _what(result: SummaryResult) -> str:
    return _with_extent(f"the {result.name}", result.setting)


def _with_extent(what: str, setting: Setting) -> str:
    """``the area from 0 to 12 on days 3 to 7``."""
    words = [what]
    if not setting.one_number:
        words.append(name_stretches(setting.grid, np.ones(len(setting.grid), bool)))
    if setting.days is not None:
        first, last = setting.days
        words.append(f"on day {first:g}" if first == last else f"on days {first:g} to {last:g}")
    return " ".join(words)


def _model(setting: Setting) -> str:
    return f"a linear model with fixed effects of {joined([*setting.adjusted_for, 'treatment'])}"


def _size(setting: Setting) -> str:
    rows = counted(setting.n_curves, "value" if setting.one_number else "curve")
    return f"The analysis used {rows} from {counted(setting.n_subjects, 'subject')}."
