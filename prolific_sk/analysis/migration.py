"""Bringing an ``Analysis`` that an earlier release stored up to date."""

from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import Any

from prolific_sk.analysis.asking import primary_sections
from prolific_sk.formatting import listing, p_text
from prolific_sk.notes import with_code
from prolific_sk.questions import smooth
from prolific_sk.questions.carryover import CarryoverSection
from prolific_sk.questions.description import Description, Extent
from prolific_sk.questions.estimates import EstimatesSection
from prolific_sk.questions.times import TimesSection
from prolific_sk.questions.trial_data import DataSection
from prolific_sk.questions.whole_curves import CurvesSection
from prolific_sk.report.section import Section
from prolific_sk.results import Result
from prolific_sk.stored import State


class Findings(SimpleNamespace):
    """The records in which release 0.3.0 kept its results."""


@dataclass(frozen=True)
class UnlistedSection(Section):
    """Release 0.3.0 kept the leading test without unlisted covariates, if its verdict differed."""

    unlisted: tuple[str, ...]
    result: Result

    def warnings(self) -> list[str]:
        outcome = p_text(self.result.p_value, self.result.alpha)
        if self.result.equivalent is not None:
            outcome = f"the margin is {'met' if self.result.equivalent else 'not met'}"
        columns = listing(self.unlisted)
        return [f"Without the unlisted covariates ({columns}), the verdict changes: {outcome}."]

    def values(self) -> dict[str, object]:
        names = ["p_value", "exact", "reject", "alpha", "smallest_p_value", "equivalent"]
        values = {name: getattr(self.result, name) for name in names}
        return {"without_unlisted_covariates": values | {"conclusion": self.result.in_words()}}


def from_format_1(analysis: Any, state: State) -> State:
    return state | {"outcomes": (), "options": {}, "software": {"prolific_sk": "0.1.0"}}


def from_format_2(analysis: Any, state: State) -> State:
    """What was derived from the tests and the data is derived again, with the new tables."""
    return {"software": {"prolific_sk": "0.2.0"}} | _without_caches(analysis, state)


def from_format_3(analysis: Any, state: State) -> State:
    """The stored results become sections. No number is computed again."""
    state = _without_caches(analysis, state)
    if (findings := state.get("results")) is None:
        return state
    return state | {"results": _sections(findings, state)}


def _without_caches(analysis: Any, state: State) -> State:
    return {field.name: state[field.name] for field in fields(analysis) if field.name in state}


def _sections(old: Findings, state: State) -> tuple[Section, ...]:
    outcomes, about = {o.channel: o for o in old.outcomes}, _description(old)
    estimand = old.primary and old.primary.estimand
    is_summary = bool(estimand and estimand.summary)
    per_dose, secondary = bool(estimand and estimand.per), old.primary is not None
    curves = CurvesSection(
        about, state["test"], old.window, secondary, per_dose, False, state["accounting"]
    )
    sizes = EstimatesSection(
        about,
        {channel: o.estimates for channel, o in outcomes.items() if o.estimates},
        old.outcomes[0].active,
        allow_carryover=is_summary and "carryover" in estimand.adjusted_for,
        baseline=state["options"].get("baseline"),
        imbalances=tuple(with_code(state["notes"], "baseline-imbalance")),
        fallback=None if secondary else curves.fallback(),
        in_primary=is_summary,
    )
    means = {channel: o.means for channel, o in outcomes.items()}
    shape = smooth.of_outcomes(about, state["outcomes"], means, old.smooth_notes)
    times = {c: tuple(filter(None, [o.by_position, o.by_day])) for c, o in outcomes.items()}
    counts = old.sequence_counts, state["accounting"]
    return (
        *primary_sections(about, state["primary"], old.seed),
        sizes,
        curves,
        TimesSection(about, times, shape, is_summary and not estimand.same_scale, old.test.notes),
        CarryoverSection(sizes, old.carryover, old.no_carryover_test, old.permuted),
        DataSection(
            about, means, old.outcomes[0].pooled, *counts, old.covariates, (), old.randomised
        ),
        shape,
        *([UnlistedSection(old.unlisted, old.unadjusted)] if old.unadjusted else []),
    )


def _description(old: Findings) -> Description:
    leading = changed = tuple(outcome.channel for outcome in old.outcomes)
    if len(leading) > 1 and old.primary is not None:
        leading = changed = tuple(c for c in leading if str(c) == str(old.primary.estimand.channel))
    elif len(leading) > 1:
        changed = tuple(
            c for c, shown in zip(leading, old.test.tables["channels"]["reject"]) if shown
        )
    return Description(
        names=old.names,
        extents={o.channel: Extent(o.whole, o.grid, o.unmeasured) for o in old.outcomes},
        leading=leading,
        changed=changed,
        days=old.days,
        alpha=old.test.alpha,
        ordered=old.ordered,
        n_periods=old.n_periods,
        varies_with_day=any(outcome.by_day for outcome in old.outcomes),
        interpolated=old.interpolated,
    )
