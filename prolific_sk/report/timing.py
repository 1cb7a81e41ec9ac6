"""When: the stretches in which each arm's simultaneous band excludes zero, in words."""

from typing import Any

import numpy as np

from prolific_sk.formatting import capital, joined, number, ratio
from prolific_sk.report import agreement
from prolific_sk.report.names import Names
from prolific_sk.report.outcomes import Outcome, Surface
from prolific_sk.report.record import Record


def when(analysis: Record) -> list[str]:
    estimated = [(own, own.leading) for own in analysis.outcomes if own.leading is not None]
    if not estimated:
        return []
    names, paragraphs = analysis.names, []
    quiet: list[str] = []
    leads: list[str] = []
    hidden: list[str] = []
    for outcome, surface in estimated:
        what, sentences, still = names.outcome(outcome.channel), [], []
        for arm, term in surface.model.arm_terms_.items():
            shown = agreement.is_shown(analysis, outcome.channel, arm)
            label = f"{what} with " * analysis.has_channels + names.the_arm(arm)
            if len(surface.stretches[term]):
                sentences += _stretches(analysis, outcome, surface, arm, shown)
                leads += [label] * (not shown)
            else:
                still.append(names.the_arm(arm))
                hidden += [label] * shown
        if not sentences:
            quiet.append(str(what))
        elif still:
            sentences.append(f"No one point shows a change with {joined(still, 'or')}.")
        sentences += _unknown(names, outcome, surface, analysis.has_channels)
        paragraphs += [" ".join(sentences)] * bool(sentences)

    ratios = estimated[0][1].gives_ratios
    null = "a ratio of 1" if ratios else "zero"
    closing = [f"No one point shows a change: the simultaneous 95% band never excludes {null}."]
    if len(quiet) < len(estimated):
        closing = [f"No one point shows a change in {joined(quiet, 'or')}."] if quiet else []
        closing.append(f"This is read from where simultaneous 95% bands exclude {null}.")
        if analysis.profile and analysis.profile.cumulative and not ratios:
            closing.append("A running mean delays a change, so it happened earlier in the day.")
    closing += agreement.unconfirmed(analysis, "band", leads)
    closing += agreement.unseen(analysis, "no one point shows", "it pools the whole curve", hidden)
    return [*paragraphs, " ".join(closing)]


def _stretches(
    analysis: Record, outcome: Outcome, surface: Surface, arm: Any, shown: bool
) -> list[str]:
    names, term, grid = analysis.names, surface.model.arm_terms_[arm], surface.grid
    what = names.outcome(outcome.channel) or "the curve"
    what = "activity" if analysis.profile is not None else what
    unit = names.unit(outcome.channel) if analysis.profile is None else None
    sentences, signs = [], surface.signs(term)
    for sign, part in surface.stretches[term].groupby("sign"):
        marked, peak = signs == sign, part.iloc[np.argmax(np.abs(part["peak"]))]
        where, place = (
            names.stretches(grid, marked.any(axis=0)),
            names.at(grid, peak["peak_position"]),
        )
        if len(marked) > 1:
            first, last = (f"{names.day} {day:.3g}" for day in part["day"].agg(["min", "max"]))
            if first == last:
                where += f", on {first}"
            elif (marked == marked[0]).all():
                where += f", from {first} to {last}"
            else:
                where += f" (not all of it every {names.day}: first on {first}, last on {last})"
            place += f" on {names.day} {peak['day']:.3g}"
        size = number(peak["peak"], signed=True) + f" {unit}" * bool(unit)
        if surface.gives_ratios:
            kind = "an odds ratio" if surface.model.family_ == "binomial" else "a ratio"
            size = f"{kind} of {ratio(peak['peak_ratio'])}"
        largest = f" ({size})" if marked.sum() == 1 else f"; most of all {place} ({size})"
        sentences.append(
            f"With {names.the_arm(arm)}, {what} {'was clearly' if shown else 'seemed'} "
            f"{'higher' if sign == 1 else 'lower'} {where}{largest}."
        )
    return sentences


def _unknown(names: Names, outcome: Outcome, surface: Surface, named: bool) -> list[str]:
    arms: dict[str, list[str]] = {}
    for arm, term in surface.model.arm_terms_.items():
        if (unknown := np.isnan(surface.signs(term)).all(axis=0)).any():
            arms.setdefault(names.stretches(surface.grid, unknown), []).append(names.the_arm(arm))
    reason = "too little was measured" + ", or all values were alike" * surface.gives_ratios
    sentences = []
    for where, own in arms.items():
        of = [names.outcome(outcome.channel) or ""] * named
        of += [joined(own, "or")] * (len(own) < len(surface.model.arm_terms_))
        about = f" of {' with '.join(of)}" if of else ""
        sentences.append(capital(f"nothing can be said{about} {where}, where {reason}."))
    return sentences
