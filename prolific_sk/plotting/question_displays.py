"""Which display draws the result of a primary question. A new question adds its entry here."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from prolific_sk.plotting.equivalence_display import EquivalenceDisplay
from prolific_sk.plotting.summary_display import SummaryDisplay
from prolific_sk.results import Estimand, Result


@dataclass(frozen=True)
class Labels:
    """The user's words for what a display shows."""

    arm: Callable[[Hashable], str]
    control: str
    outcome: str | None
    unit: str | None
    position_axis: str


@dataclass(frozen=True)
class QuestionDisplay:
    n_panels: Callable[[Result], int]
    draw: Callable[[Result, Estimand, Labels, np.ndarray], object]
    caption: str


def _draw_summary(result: Result, estimand: Estimand, labels: Labels, axes: np.ndarray) -> object:
    summaries = result.tables["summaries"].reset_index()
    name = (
        str(estimand.summary) if estimand.per is None else f"{estimand.summary} per {estimand.per}"
    )
    return SummaryDisplay(
        summaries.assign(arm=summaries["arm"].astype("category").cat.rename_categories(labels.arm)),
        result.table.rename(index=labels.arm),
        name=name,
        log=estimand.ratios,
        margin=estimand.margin,
        level=estimand.level,
        outcome=labels.outcome,
        unit=labels.unit if estimand.keeps_unit else None,
    ).plot(axes)


def _draw_bounds(result: Result, estimand: Estimand, labels: Labels, axes: np.ndarray) -> object:
    assert estimand.margin is not None
    return EquivalenceDisplay(
        result.tables["bounds"].rename(index=labels.arm).reset_index(),
        estimand.margin,
        level=estimand.level,
        control=labels.control,
        clock=estimand.grid.clock,
        position_axis=labels.position_axis,
        outcome=labels.outcome,
        unit=labels.unit,
    ).plot(axes)


DISPLAYS = {
    "summary": QuestionDisplay(
        lambda result: 2,
        _draw_summary,
        "The primary question: each subject's value in each arm, and the estimated effect.",
    ),
    "equivalence": QuestionDisplay(
        lambda result: len(result.table),
        _draw_bounds,
        "The primary question: the effect at each point. Crosses mark bounds beyond the margin.",
    ),
}
