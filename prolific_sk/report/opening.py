"""The picture that opens a report: each arm's mean curve, as the data are."""

from typing import Any

from prolific_sk.data.curves import check_curves
from prolific_sk.plotting import band_drawing, style
from prolific_sk.plotting.arm_means import ArmMeansDisplay, arm_means
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.estimation import day_grid
from prolific_sk.report.outcomes import Outcome
from prolific_sk.report.record import Record
from prolific_sk.report.scope import by_channel

_POINTS_A_DAY = 48
_ARMS_A_LINE = 4


def draw_means(analysis: Record) -> Picture:
    channels = by_channel(analysis.data.curves)
    arms = [style.literal(analysis.names.arm(arm)) for arm in analysis.trial.arms]
    top = 0.2 + 0.25 * -(-len(arms) // _ARMS_A_LINE)
    canvas = Canvas(len(channels), height=2.7 if len(channels) == 1 else 1.9, top=top)
    remarks = ["The mean curve of each arm, over its subjects, without any adjustment."]
    if analysis.data.measured is not None:
        remarks.append("Curves were interpolated to shared points.")
    for ax, outcome in zip(canvas.axes, analysis.outcomes):
        remarks += _draw_channel(ax, analysis, outcome, channels[outcome.channel])
    lines = canvas.axes[0].get_lines()
    canvas.figure.legend(lines, arms, loc="upper center", ncols=_ARMS_A_LINE, frameon=False)
    return canvas.picture(" ".join(dict.fromkeys(remarks)))


def _draw_channel(ax: Any, analysis: Record, outcome: Outcome, curves: Any) -> list[str]:
    """Gives what the caption must say of it."""
    names, checked, remarks, pooled = analysis.names, check_curves(None, curves), [], 1
    what, unit = names.outcome(outcome.channel), names.unit(outcome.channel)
    if analysis.profile is None:
        grid = checked.grid(getattr(analysis.test.fpca, "grid", None))
    else:
        grid = day_grid(checked)
        pooled, minutes = max(len(grid) // _POINTS_A_DAY, 1), 1440 / len(grid)
        epoch = "a minute" if minutes == 1 else f"in {minutes:.3g} minutes"
        what, unit = f"{names.counts} {epoch}", None
        remarks += [f"Each point pools {pooled * minutes:.3g} minutes."] * (pooled > 1)
    whole = len(analysis.design) == len(checked.values)
    values = checked.values if whole else checked.values[analysis.used]
    means = arm_means(values, analysis.trial, grid, pooled)
    ArmMeansDisplay(means, clock=grid.clock, outcome=what, unit=unit).plot(ax, legend=False)
    style.position_axis(ax.xaxis, grid, 4 if analysis.has_channels else 9)
    band_drawing.name_positions(ax, names.axis(grid))
    if outcome.grid is not None and len(outcome.grid) < len(grid):
        first, last = outcome.grid.positions[[0, -1]]
        outside = (grid.positions < first - 1e-9) | (grid.positions > last + 1e-9)
        band_drawing.shade_unknown(ax, grid.positions, outside)
        remarks.append("The grey part is not in the test of the whole curves.")
    return remarks
