"""By how much: each arm's average effect in words, in units that a reader can picture."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prolific_sk.formatting import joined, number, ratio
from prolific_sk.report import agreement
from prolific_sk.report.names import Names
from prolific_sk.report.outcomes import Outcome, Surface
from prolific_sk.report.record import Record


class Size(NamedTuple):
    """An interval that the words give, and the channel or view whose test goes with it."""

    label: str
    channel: Any
    arm: Any
    excludes_zero: bool


def how_much(analysis: Record) -> list[str]:
    paragraphs = []
    for outcome in analysis.outcomes:
        if (surface := outcome.leading) is None:
            continue
        sentences = (_ratios if surface.gives_ratios else _differences)(analysis, outcome, surface)
        paragraphs.append(" ".join(sentences))
    if not paragraphs:
        return []
    sizes = list(_sizes(analysis))
    shown = [agreement.is_shown(analysis, size.channel, size.arm) for size in sizes]
    leads = [size.label for size, known in zip(sizes, shown) if size.excludes_zero and not known]
    closing = [*_basis(analysis), *agreement.unconfirmed(analysis, "interval", leads)]
    hidden = [size.label for size, known in zip(sizes, shown) if known and not size.excludes_zero]
    reason = "a change can be clear in part of the curve while the average stays uncertain"
    closing += agreement.unseen(analysis, "the average does not show", reason, hidden)
    return [*paragraphs, " ".join(closing)]


def _differences(analysis: Record, outcome: Outcome, surface: Surface) -> list[str]:
    names, profile = analysis.names, analysis.profile
    what, unit = names.outcome(outcome.channel) or "the curve", names.unit(outcome.channel)
    if profile is not None:
        what, unit = "log(1 + count)" if profile.log else "the count", None
        what = f"the running mean of {what}" if profile.cumulative else what
    changes = _each_arm(names, surface, surface.sizes, _signed(f" {unit}" if unit else ""))
    return [f"Against {names.the_arm(names.control)}, the average change in {what} was {changes}."]


def _ratios(analysis: Record, outcome: Outcome, surface: Surface) -> list[str]:
    names, odds = analysis.names, surface.model.family_ == "binomial"
    what = names.outcome(outcome.channel)
    kind = ("odds ratio" if odds else "ratio of means") + f" of {what}" * bool(what)
    if analysis.profile is not None:
        kind = f"ratio of mean {names.counts}"

    def times(row: pd.Series) -> list[str]:
        words = [ratio(row[name]) for name in ("ratio", "ratio_lower", "ratio_upper")]
        # An odds ratio put as a percentage would be read as a change in the chance.
        return words if odds else [f"{words[0]} ({row['ratio'] - 1:+.1%})", *words[1:]]

    found = _each_arm(names, surface, surface.sizes, times)
    sentences = [f"Against {names.the_arm(names.control)}, the {kind} was {found}."]
    if analysis.profile is not None:
        for measure, table in outcome.daily_differences().items():
            unit = " " + measure.replace("counts", names.counts)
            sentences.append(_in_units(names, surface, table, unit))
    elif odds:
        sentences.append(
            _in_units(names, surface, 100 * surface.differences, " percentage points", "%")
        )
    else:
        unit = f" {names.unit(outcome.channel) or ''}".rstrip()
        sentences.append(_in_units(names, surface, surface.differences, unit))
    if outcome.active is not None:
        sentences.append(f"Active means a count above {outcome.threshold:g}.")
    return sentences


def _in_units(
    names: Names, surface: Surface, table: pd.DataFrame, unit: str, level_unit: str = ""
) -> str:
    sentence = f"The mean difference was {_each_arm(names, surface, table, _signed(unit))}"
    levels = table.loc[list(surface.model.arm_terms_.values()), "control"].dropna().to_numpy()
    # Arms that were measured at different times have different levels to start from.
    if len(levels) == 0 or np.ptp(levels) > 0.01 * abs(levels.mean()):
        return f"{sentence}."
    control = names.the_arm(names.control)
    return f"{sentence}, starting from {number(levels.mean())}{level_unit} with {control}."


def _signed(unit: str) -> Callable[[pd.Series], list[str]]:
    def words(row: pd.Series) -> list[str]:
        estimate, *ends = (
            number(row[name], signed=True) for name in ("estimate", "lower", "upper")
        )
        return [estimate + unit, *ends]

    return words


def _each_arm(
    names: Names, surface: Surface, table: pd.DataFrame, words: Callable[[pd.Series], list[str]]
) -> str:
    found, opening = [], "95% interval "
    for arm, term in surface.model.arm_terms_.items():
        row = table.loc[[term]].iloc[0]
        if np.isnan(row["estimate"]):
            found.append(f"not estimable with {names.the_arm(arm)}")
            continue
        estimate, lower, upper = words(row)
        found.append(f"{estimate} with {names.the_arm(arm)} ({opening}{lower} to {upper})")
        opening = ""
    return joined(found)


def _sizes(analysis: Record) -> Iterator[Size]:
    names = analysis.names
    for outcome in analysis.outcomes:
        parts = [(outcome.channel, names.outcome(outcome.channel), outcome.leading)]
        if outcome.active is not None:
            parts = [("volume", names.counts, outcome.leading)]
            parts.append(("time active", "time active", outcome.active))
        for channel, what, surface in parts:
            if surface is None:
                continue
            for arm, term in surface.model.arm_terms_.items():
                lower, upper = surface.sizes.loc[term, ["lower", "upper"]]
                label = f"{what} with " * (channel is not None) + names.the_arm(arm)
                yield Size(label, channel, arm, lower > 0 or upper < 0)


def _basis(analysis: Record) -> list[str]:
    """What the averages are over, and what they allow for."""
    surfaces = [outcome.leading for outcome in analysis.outcomes if outcome.leading]
    first, names = surfaces[0], analysis.names
    terms = list(first.model.arm_terms_.values())
    spans = {names.stretches(own.grid, np.ones(len(own.grid), bool)) for own in surfaces}
    span = f"the curve {spans.pop()}" if len(spans) == 1 else "each curve"
    if analysis.profile is not None and first.gives_ratios:
        span = "the whole day"
    if any(np.isnan(own.signs(term)).any() for own in surfaces for term in own.terms):
        span = f"the measured part of {span}"
    if len(first.model.term_days(terms[0])) > 1:
        span += f" and every {names.day}" + " of a period" * analysis.trial.ordered
    allowed = ["the baseline"] * ("baseline" in analysis.options)
    allowed += ["carryover"] * bool(first.model.carryover_terms_)
    sentences = [f"This covers {span}{f', and allows for {joined(allowed)}' if allowed else ''}."]
    if analysis.primary is not None:
        per = getattr(analysis.primary, "per", None) is not None
        sentences.append(
            f"It comes from a smooth model of the curves{', not divided by the dose,' * per} and "
            "so need not match the primary result."
        )
    return sentences
