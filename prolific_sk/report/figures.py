"""Which figures a report has, and their captions."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.formatting import capital, percent
from prolific_sk.plotting import band_drawing, style
from prolific_sk.plotting.arm_means import ArmMeansDisplay
from prolific_sk.plotting.pointwise_display import PointwiseDisplay
from prolific_sk.plotting.question_displays import DISPLAYS, Labels
from prolific_sk.report import detail_figures
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.findings import Findings, OutcomeFindings
from prolific_sk.report.smooth_effects import Outcome, Surface
from prolific_sk.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARMS_A_LINE = 4
# With more outcomes than this, only those that changed have figures of their effect.
_MOST_OUTCOMES = 3

Smooth = dict[Hashable, tuple[np.ndarray, np.ndarray]]


def draw_all(
    findings: Findings, smooth_fits: Sequence[Outcome], test: PROLIFICTest
) -> dict[str, list[Picture]]:
    """By the report's section. The first of the effect's is on the first screen."""
    shown = findings.leading_outcomes
    if len(shown) > _MOST_OUTCOMES:
        shown = findings.changed_outcomes or shown[:1]
    surfaces = {fit.channel: fit.leading for fit in smooth_fits}
    effects = list(_primary(findings))
    for outcome in shown:
        effects += _effect(findings, outcome, surfaces[outcome.channel])
    has_curves = any(len(outcome.whole) > 1 for outcome in findings.outcomes)
    return {
        "effect": effects,
        "data": [_means(findings)] if has_curves else [],
        "smooth": list(detail_figures.smooth_fit(findings, smooth_fits)),
        "test": [detail_figures.null_distribution(findings, test)],
    }


def _primary(findings: Findings) -> Iterator[Picture]:
    result, names = findings.primary, findings.names
    if result is None or result.estimand is None:
        return
    display, estimand = DISPLAYS[result.question], result.estimand
    channel = findings.leading_outcomes[0].channel
    labels = Labels(
        names.arm,
        names.arm(names.control),
        names.outcome(channel),
        names.unit(channel),
        names.axis(estimand.grid),
    )
    canvas = Canvas(display.n_panels(result), bottom=0.8 if len(result.table) > 1 else 0.55)
    display.draw(result, estimand, labels, canvas.axes)
    yield canvas.picture(display.caption)


def _effect(
    findings: Findings, outcome: OutcomeFindings, surface: Surface | None
) -> Iterator[Picture]:
    names, is_activity = findings.names, findings.days is not None
    what = names.counts if is_activity else names.outcome(outcome.channel)
    for result in filter(None, [outcome.by_position, outcome.by_day]):
        by_day = result.question == "day"
        table = result.table.assign(arm=result.table["arm"].map(names.arm))
        canvas = Canvas(
            len(names.active_arms), sharey=True, top=0.55 if len(names.arms) > 2 else 0.3
        )
        display = PointwiseDisplay.from_table(
            table,
            ax=canvas.axes,
            smooth=None if surface is None else _smooth(findings, outcome, surface, by_day),
            legend=False,
            outcome=what,
            unit=names.unit(outcome.channel),
            position_axis=capital(names.day) if by_day else names.axis(outcome.grid),
        )
        handles = display.legend_entries_
        canvas.figure.legend(
            handles.values(), handles, loc="upper center", ncols=5, fontsize=8.5, frameon=False
        )
        yield canvas.picture(_caption(findings, outcome, result, what))


def _caption(findings: Findings, outcome: OutcomeFindings, result: Result, what: str | None) -> str:
    names = findings.names
    caption = f"The effect{f' on {what}' if what else ''} by "
    if result.question == "day":
        washout = (result.table["term"] == "carryover").any()
        caption += names.day + (", through treatment and washout" if washout else "")
    else:
        caption += names.axis_word(outcome.grid)
        caption += f", averaged over every {names.day}" if outcome.by_day else ""
    caption += f", against {names.the_arm(names.control)}."
    if result.table["lower"].isna().all():
        return f"{caption} There are too few subjects for simultaneous confidence intervals."
    level = percent(1 - result.alpha)
    caption += f" Simultaneous {level} confidence intervals hold for all points together."
    if result.table.dropna(subset="estimate")["lower"].isna().any():
        caption += " Some are missing, as too few subjects inform them."
    return caption


def _smooth(findings: Findings, outcome: OutcomeFindings, surface: Surface, by_day: bool) -> Smooth:
    """The surface's average over the days, or over the curve, by arm and term."""
    model = surface.model
    curves: Smooth = {}
    terms = {"treatment": model.arm_terms_, "carryover": model.carryover_terms_ if by_day else {}}
    for kind, by_arm in terms.items():
        for arm, term in by_arm.items():
            days, values = surface.estimates(term)
            if by_day:
                curve = days, surface.mean_over_curve(values, outcome.means.iloc[:, 0])
            else:
                curve = surface.grid.positions, surface.mean_over_days(values)
            curves[findings.names.arm(arm), kind] = curve
    return curves


def _means(findings: Findings) -> Picture:
    """Each arm's mean curve, as the data are."""
    names, outcomes = findings.names, findings.outcomes
    arms = [style.literal(names.arm(arm)) for arm in names.arms]
    top = 0.2 + 0.25 * -(-len(arms) // _ARMS_A_LINE)
    canvas = Canvas(len(outcomes), height=2.5 if len(outcomes) == 1 else 1.9, top=top)
    remarks = ["The mean curve of each arm, over its subjects, without any adjustment."]
    if findings.interpolated:
        remarks.append("Curves were interpolated to shared points.")
    for ax, outcome in zip(canvas.axes, outcomes):
        remarks += _draw_means(ax, findings, outcome)
    lines = canvas.axes[0].get_lines()
    canvas.figure.legend(lines, arms, loc="upper center", ncols=_ARMS_A_LINE, frameon=False)
    return canvas.picture(" ".join(dict.fromkeys(remarks)))


def _draw_means(ax: "Axes", findings: Findings, outcome: OutcomeFindings) -> list[str]:
    """Gives what the caption must say of it."""
    names, grid, tested, remarks = findings.names, outcome.whole, outcome.grid, []
    what, unit = names.outcome(outcome.channel), names.unit(outcome.channel)
    if findings.days is not None:
        minutes = 1440 / len(grid)
        epoch = "a minute" if minutes == 1 else f"in {minutes:.3g} minutes"
        what, unit = f"{names.counts} {epoch}", None
        tested = grid if findings.days.has_views else findings.days.profile
        if outcome.pooled > 1:
            remarks.append(f"Each point pools {outcome.pooled * minutes:.3g} minutes.")
    ArmMeansDisplay(outcome.means, clock=grid.clock, outcome=what, unit=unit).plot(ax, legend=False)
    style.position_axis(ax.xaxis, grid, 4 if findings.has_channels else 9)
    band_drawing.name_positions(ax, names.axis(grid))
    if len(tested) < len(grid):
        first, last = tested.positions[[0, -1]]
        outside = (grid.positions < first - 1e-9) | (grid.positions > last + 1e-9)
        band_drawing.shade_unknown(ax, grid.positions, outside)
        remarks.append("The grey part is outside the window that was tested.")
    return remarks
