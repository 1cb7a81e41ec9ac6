"""One line for each further question: what changed, when, and did it carry over?"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from prolific_sk.data.channels import VIEWS
from prolific_sk.data.windows import window_text
from prolific_sk.endpoints.ordinary_estimates import EffectEstimates
from prolific_sk.endpoints.pointwise.time_sentences import time_course
from prolific_sk.formatting import capital, counted, joined, p_text, percent, ratio, with_interval
from prolific_sk.report.findings import Findings, OutcomeFindings
from prolific_sk.report.headline import verdict
from prolific_sk.results import Result


class Answer(NamedTuple):
    """``brief`` leaves the details to the report, for a printed result that would be too long."""

    question: str
    text: str
    brief: str | None = None


def answers(findings: Findings) -> list[Answer]:
    parts = (_tested, _secondary, _in_units, _what_changed, _arms, _times, _carryover)
    return [answer for part in parts for answer in part(findings)]


def _tested(findings: Findings) -> Iterator[Answer]:
    """What the test of the curves covers, if that is not all that was measured."""
    names, days, outcome = findings.names, findings.days, findings.outcomes[0]
    question = "Tested" if findings.primary is None else "Secondary tests"
    if days is not None and not days.has_views:
        profile = "log counts" if days.log else "counts"
        profile = f"the running mean of {profile}" if days.cumulative else profile
        text = f"only {profile}"
        if len(days.profile) < len(outcome.grid):
            text += f" {names.span(days.profile)}; an effect at other times can be missed"
        yield Answer(question, text)
    elif findings.window is not None and any(len(o.grid) < len(o.whole) for o in findings.outcomes):
        text = f"only {window_text(findings.window)}"
        if not findings.has_channels:
            text = f"only {names.span(outcome.grid)}; the curves run {names.span(outcome.whole)}"
        yield Answer(question, text)


def _secondary(findings: Findings) -> Iterator[Answer]:
    primary, test = findings.primary, findings.test
    if primary is None or len(findings.outcomes[0].grid) == 1:
        return
    text = verdict(findings, test) if test.can_reject else "too few subjects for a permutation test"
    if primary.estimand is not None and primary.estimand.per is not None:
        text += "; from here on, values are not divided by the dose"
    yield Answer("Whole curve", text)


def _in_units(findings: Findings) -> Iterator[Answer]:
    """What a ratio comes to in the curves' own units."""
    outcome, names = findings.outcomes[0], findings.names
    estimates = outcome.estimates
    if findings.has_channels or len(names.arms) > 2:
        return
    if estimates is None or estimates.differences is None:
        return
    # The differences are the ordinary model's, and must not stand beside another ratio.
    if findings.found_carryover and len(set(map(ratio, estimates.table["estimate"]))) > 1:
        return
    if findings.days is None:
        odds = estimates.scale == "odds ratio"
        unit = "percentage points" if odds else names.unit() or "in the mean"
        yield from _sizes("Difference", [(estimates, 100 if odds else 1, unit)])
        return
    n_epochs, minutes = int(np.sum(~outcome.unmeasured)), 1440 / len(outcome.grid)
    # An hour with one step in it is not sixty active minutes.
    active = "active minutes" if minutes <= 1 else f"active {minutes:g}-minute epochs"
    sizes = [
        (estimates, n_epochs, names.counts),
        (outcome.active, n_epochs * min(minutes, 1), active),
    ]
    yield from _sizes("Per day", sizes)


def _sizes(
    question: str, sizes: list[tuple[EffectEstimates | None, float, str]]
) -> Iterator[Answer]:
    parts = []
    for estimates, factor, unit in sizes:
        if estimates is not None and estimates.differences is not None:
            row = factor * estimates.differences[["estimate", "lower", "upper"]].iloc[0]
            if row.notna().all():
                estimate, interval = with_interval(*row)
                parts.append(f"{estimate} {unit} ({interval})")
    if parts:
        yield Answer(question, "; ".join(parts))


def _what_changed(findings: Findings) -> Iterator[Answer]:
    test = findings.test
    if findings.days is None or not findings.days.has_views or not test.reject:
        return
    views = test.tables["channels"]
    changed = [VIEWS[view].removeprefix("the ") for view in views.index[views["reject"]]]
    text = f"{joined(changed)}, in all or part of the day" if changed else "no single measure"
    yield Answer("Changed", text, "; ".join(views.index[views["reject"]]) or None)


def _arms(findings: Findings) -> Iterator[Answer]:
    """Comparisons of two arms that the table has no column for."""
    test, names = findings.test, findings.names
    if len(names.arms) == 2 or not test.reject or findings.primary is not None:
        return
    if test.question != "pairs" and not findings.has_channels:
        return
    pairs = test.tables["comparisons"].query("arm != '' and reject")
    differing = [
        f"{names.arm(arm)} from {names.arm(other)} (adjusted {p_text(p_value, test.alpha)})"
        for arm, other, p_value in pairs[["arm", "reference", "adjusted_p_value"]].to_numpy()
    ]
    if differing:
        yield Answer(
            "Differing", joined(differing), f"{counted(len(pairs), 'pair')}; see the report"
        )
    else:
        yield Answer("Differing", "no two arms after adjustment")


def _times(findings: Findings) -> Iterator[Answer]:
    names = findings.names
    # A share of time can rise where the curve falls, so the line must say which it is about.
    estimand = findings.leading.estimand
    of_other_scale = estimand is not None and not (estimand.keeps_unit or estimand.ratios)
    named = len(findings.leading_outcomes) > 1 or of_other_scale
    for outcome in findings.changed_outcomes:
        axes = [
            ("Over time", outcome.by_position, names.axis_word(outcome.grid)),
            (capital(f"by {names.day}"), outcome.by_day, names.day),
        ]
        for question, result, axis in axes:
            if result is not None:
                text = time_course(result.details, arm_name=names.the_arm, axis=axis)
                if named:
                    yield Answer(question, f"{names.outcome(outcome.channel) or 'curve'}: {text}")
                else:
                    yield Answer(question, text, _whether_it_varies(findings, result, axis))


def _whether_it_varies(findings: Findings, result: Result, axis: str) -> str | None:
    p_values = result.constant_p_values
    varying = p_values.index[p_values <= result.alpha]
    if len(varying) == 0:
        return None
    who = f" of {joined(map(findings.names.the_arm, varying))}" if len(p_values) > 1 else ""
    return f"the effect{who} varies with {axis}; see the report"


def _carryover(findings: Findings) -> Iterator[Answer]:
    result = findings.carryover
    if result is None:
        if findings.n_periods > 1:
            yield Answer("Carryover", f"not tested, as {findings.no_carryover_test}")
        return
    evidence = (
        f"{p_text(result.p_value, result.alpha)}, {'exact' if result.exact else 'approximate'}"
    )
    if not result.can_reject:
        text = "too few subjects for a test"
    elif result.reject:
        text = f"evidence at the {percent(result.alpha)} level ({evidence})"
    else:
        text = f"no evidence ({evidence})"
    size = ""
    if len(findings.leading_outcomes) == 1:
        size = _carryover_size(findings, findings.leading_outcomes[0], result)
    yield Answer("Carryover", text + size, text if len(findings.names.arms) > 2 else None)


def _carryover_size(findings: Findings, outcome: OutcomeFindings, result: Result) -> str:
    """Its interval says how much carryover a lack of evidence still leaves possible."""
    if (estimates := outcome.estimates) is None:
        return ""
    table: pd.DataFrame = estimates.carryover.dropna(subset=["estimate", "lower"])
    several = len(findings.names.arms) > 2
    if table.empty or (several and not result.reject):
        return ""
    # Under a table of another level, the interval must name its own.
    estimand, sizes = findings.leading.estimand, []
    level = (
        f"{percent(estimates.level)} CI " if estimand and estimand.level != estimates.level else ""
    )
    for arm, *row in table[["arm", "estimate", "lower", "upper"]].itertuples(index=False):
        estimate, interval = with_interval(*row, ratios=estimates.scale != "difference")
        after = f" after {findings.names.the_arm(arm)}" if several else ""
        sizes.append(f"{estimate} ({level}{interval}){after}")
    if estimand is None or estimand.summary is None or len(outcome.grid) == 1:
        return f"; overall {estimates.scale} {joined(sizes)}"
    return f" in the whole curves; {estimates.scale} in the {estimand.summary} {joined(sizes)}"
