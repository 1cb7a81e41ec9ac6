"""An analysis as tables. With channels, those of estimates start with a column for them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import pandas as pd

from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.endpoints.ordinary_estimates import EffectEstimates
from prolific_sk.report.findings import Findings, OutcomeFindings
from prolific_sk.report.smooth_effects import Outcome
from prolific_sk.results import Result

ALWAYS_WRITTEN = (
    "directions",
    "contrasts",
    "effect_sizes",
    "stretches",
    "effects",
    "accounting",
    "diagnostics",
    "influence",
)
WRITTEN_IF_FOUND = (
    "estimates",
    "carryover_estimates",
    "by_position",
    "by_day",
    "comparisons",
    "channels",
    "ratios",
    "differences",
    "ratio_stretches",
    "ratio_effects",
    "sequence_counts",
    "primary",
    "primary_summaries",
    "primary_bounds",
)

Tables = dict[str, pd.DataFrame]
OfChannel = TypeVar("OfChannel", Outcome, OutcomeFindings)


def answer_tables(findings: Findings) -> Tables:
    """Of the estimates, and of the tests that the printed result draws on."""
    tables = _by_channel(
        findings.outcomes,
        estimates=lambda o: o.estimates and _with_scale(o.estimates.table, o.estimates),
        carryover_estimates=lambda o: (
            o.estimates and _with_scale(o.estimates.carryover, o.estimates)
        ),
        by_position=lambda o: _bins(o.by_position),
        by_day=lambda o: _bins(o.by_day),
    )
    tables |= {"contrasts": findings.test.table, "sequence_counts": findings.sequence_counts}
    tables["comparisons"] = findings.test.tables["comparisons"]
    if len(channels := findings.test.tables["channels"]) > 1:
        tables["channels"] = channels
    if (primary := findings.primary) is not None:
        tables["primary"] = primary.table
        tables |= {f"primary_{name}": table for name, table in primary.tables.items()}
    return tables


def direction_tables(test: PROLIFICTest) -> Tables:
    """How the test of the whole curves came to its p-value."""
    return {
        "directions": test.summary(),
        "diagnostics": test.diagnostics(),
        "influence": test.influence(),
    }


def smooth_tables(outcomes: Sequence[Outcome], daily: bool) -> Tables:
    """Of the smooth fit. ``daily`` says that its curves are days of activity."""
    return _by_channel(
        outcomes,
        effect_sizes=lambda o: o.plain and o.plain.sizes,
        ratios=lambda o: o.ratios and o.ratios.sizes.filter(like="ratio"),
        differences=lambda o: _differences(o, daily),
        stretches=lambda o: o.plain and _by_term(o.plain.stretches),
        effects=lambda o: o.plain and _by_term(o.plain.effects),
        ratio_stretches=lambda o: o.ratios and _by_term(o.ratios.stretches),
        ratio_effects=lambda o: o.ratios and _by_term(o.ratios.effects),
    )


def _by_channel(
    outcomes: Sequence[OfChannel], **makers: Callable[[OfChannel], pd.DataFrame | None]
) -> Tables:
    tables = {}
    for name, make in makers.items():
        parts = {o.channel: table for o in outcomes if (table := make(o)) is not None}
        if parts and None not in parts:
            table = pd.concat(parts, names=["channel"])
            tables[name] = table if table.index.names[-1] else table.droplevel(-1)
        elif parts:
            tables[name] = parts[None]
    return tables


def _with_scale(table: pd.DataFrame, estimates: EffectEstimates) -> pd.DataFrame | None:
    if table.empty:
        return None
    return table.assign(scale=estimates.scale, summary=estimates.summary, level=estimates.level)


def _bins(result: Result | None) -> pd.DataFrame | None:
    return None if result is None else result.table


def _by_term(tables: Tables) -> pd.DataFrame:
    return pd.concat(tables, names=["term", None]).droplevel(1)


def _differences(outcome: Outcome, daily: bool) -> pd.DataFrame | None:
    if outcome.ratios is None:
        return None
    parts = outcome.daily_differences() if daily else {"mean": outcome.ratios.differences}
    return pd.concat(parts, names=["measure"]).swaplevel()
