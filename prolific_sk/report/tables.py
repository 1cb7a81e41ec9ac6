"""An analysis as tables. With channels, those of estimates start with a column for them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.data.sequences import UNKNOWN
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.report.outcomes import Outcome
from prolific_sk.report.record import Record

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


def surface_tables(analysis: Record) -> dict[str, pd.DataFrame]:
    """The long tables, which a report shows as figures."""
    estimates: dict[str, Callable[[Outcome], Any]] = {
        "stretches": lambda own: own.plain and _by_term(own.plain.stretches),
        "effects": lambda own: own.plain and _by_term(own.plain.effects),
        "ratio_stretches": lambda own: own.ratios and _by_term(own.ratios.stretches),
        "ratio_effects": lambda own: own.ratios and _by_term(own.ratios.effects),
    }
    tables = {name: _by_channel(analysis, table) for name, table in estimates.items()}
    return {name: table for name, table in tables.items() if table is not None}


def result_tables(analysis: Record) -> dict[str, pd.DataFrame]:
    test = analysis.test
    estimates: dict[str, Callable[[Outcome], Any]] = {
        "effect_sizes": lambda own: own.plain and own.plain.sizes,
        "ratios": lambda own: own.ratios and own.ratios.sizes.filter(like="ratio"),
        "differences": lambda own: _differences(own, analysis.profile is not None),
    }
    tables = {name: _by_channel(analysis, table) for name, table in estimates.items()} | {
        "directions": test.summary(),
        "contrasts": test.contrasts_,
        "accounting": analysis.accounting,
        "diagnostics": test.diagnostics(),
        "influence": test.influence(),
        "comparisons": test.comparisons_,
        "channels": test.channels_ if len(test.channels_) > 1 else None,
        "sequence_counts": sequence_counts(analysis),
    }
    if (primary := analysis.primary) is not None:
        tables["primary"] = primary.contrasts_
        if isinstance(primary, SummaryTest):
            tables["primary_summaries"] = primary.summaries_.set_index("subject")
        else:
            tables["primary_bounds"] = primary.bounds_.set_index("arm")
    return {name: table for name, table in tables.items() if table is not None}


def sequence_counts(analysis: Record) -> pd.DataFrame:
    """The subjects of each sequence, and how many of them were analysed in each period."""
    trial = analysis.trial
    seen = trial.by_period(trial.arm)
    arms, sequence = np.unique(seen, axis=0, return_inverse=True)
    if trial.ordered:
        try:
            plan = trial.sequences
            arms, sequence = plan.arm, plan.sequence
        except ValueError:
            pass  # only a re-drawn test needs the sequences settled; show them as recorded
    names = np.array([*map(analysis.names.arm, trial.arms), "not recorded"])
    rows = [row if trial.ordered else row[row != UNKNOWN] for row in arms]
    labels = [(" → " if trial.ordered else ", ").join(names[row]) for row in rows]
    periods = [f"period {p}" if str(p)[0].isdigit() else str(p) for p in trial.periods]
    counts = pd.DataFrame(seen != UNKNOWN, columns=periods).iloc[:, : len(periods) * trial.ordered]
    counts.insert(0, "subjects", 1, allow_duplicates=True)
    table = counts.groupby(sequence.ravel()).sum()
    return table.set_axis(pd.Index(labels, name="sequence" if trial.ordered else "arms"))


def _by_term(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["term", None]).droplevel(1)


def _by_channel(analysis: Record, make: Callable[[Outcome], Any]) -> pd.DataFrame | None:
    found = {own.channel: table for own in analysis.outcomes if (table := make(own)) is not None}
    if found and analysis.has_channels:
        return pd.concat(found, names=["channel"])
    return found.get(None)


def _differences(outcome: Outcome, daily: bool) -> pd.DataFrame | None:
    if outcome.ratios is None:
        return None
    found = outcome.daily_differences() if daily else {"mean": outcome.ratios.differences}
    return pd.concat(found, names=["measure"]).swaplevel()
