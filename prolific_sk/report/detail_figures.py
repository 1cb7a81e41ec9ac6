"""The figures in the report's folded sections: the smooth fit, and the test's null distribution."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.formatting import capital, p_text
from prolific_sk.plotting import band_drawing, style
from prolific_sk.plotting.components import EigenfunctionDisplay
from prolific_sk.plotting.null_and_power import NullDistributionDisplay
from prolific_sk.plotting.surface_displays import EffectMapDisplay
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.findings import Findings
from prolific_sk.report.smooth_effects import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 360


def smooth_fit(findings: Findings, smooth_fits: Sequence[Outcome]) -> Iterator[Picture]:
    """A heat map for each arm. It has no band, since only unsmoothed tests can name a time."""
    names, shown = findings.names, {outcome.channel for outcome in findings.changed_outcomes}
    for fit in smooth_fits:
        surface = fit.leading
        if surface is None or fit.channel not in shown or len(surface.grid) == 1:
            continue
        what = names.outcome(fit.channel) if findings.days is None else names.counts
        for arm, term in surface.model.arm_terms_.items():
            if len(surface.model.term_days(term)) == 1:
                continue
            table = _thinned(surface.effects[term], len(surface.grid))
            canvas = Canvas(height=2.6)
            display = EffectMapDisplay.from_table(
                table.assign(lower=np.nan, upper=np.nan),
                ax=canvas.axes[0],
                clock=surface.grid.clock,
                axis=capital(names.day),
                position_axis=names.axis(surface.grid),
                outcome=what,
                unit=names.unit(fit.channel) if findings.days is None else None,
                family=surface.model.family_,
                term=names.arm(arm),
            )
            display.ax_.set_title("", loc="left")
            yield canvas.picture(
                f"The smooth estimate of the effect of {names.the_arm(arm)}, by "
                f"{names.axis_word(surface.grid)} and {names.day}. Smoothing spreads a brief "
                "effect and can turn noise into patterns, so do not read times from this figure."
            )


def null_distribution(findings: Findings, test: PROLIFICTest) -> Picture:
    if isinstance(test.fpca_, dict) or len(findings.outcomes[0].grid) == 1:
        canvas = Canvas(height=1.9)
        return canvas.picture(_draw_null(findings, test, canvas.axes[0]))
    canvas = Canvas(2, columns=1, height=1.8, right=1.7)
    display = EigenfunctionDisplay.from_estimator(test, ax=canvas.axes[1])
    band_drawing.name_positions(display.ax_, findings.names.axis(test.fpca_.decomposition_.grid))
    what = "curves" if findings.days is None else "profiles"
    caption = _draw_null(findings, test, canvas.axes[0])
    return canvas.picture(f"{caption} Below, the leading directions in which the {what} vary.")


def _draw_null(findings: Findings, test: PROLIFICTest, ax: "Axes") -> str:
    """Gives the caption. A title has the global p-value, or says that it has not."""
    result, caption = findings.test, "The observed statistic and its null distribution"
    p_value = p_text(result.p_value, result.alpha)
    if result.verdict.combined is not None:
        NullDistributionDisplay.from_estimator(test, ax=ax)
        title = f"Test of the whole curves: {p_value}"
    else:
        arm = result.table["p_value"].idxmin()
        display = NullDistributionDisplay.from_estimator(test, arm=arm, ax=ax)
        title = f"{findings.names.arm(arm)} alone, unadjusted" if display.log else display.title
        caption += (
            f", in the {'arm' if display.log else 'direction'} with the strongest evidence. The "
            f"global {p_value} is adjusted for the others"
        )
    ax.set_title(style.literal(title), size=10, loc="left")
    return f"{caption}."


def _thinned(table: pd.DataFrame, n_points: int) -> pd.DataFrame:
    """A smooth surface needs no more columns than a picture can show."""
    kept = np.isin(np.arange(n_points), style.spread_evenly(np.arange(n_points), _MOST_COLUMNS))
    return table[np.tile(kept, len(table) // n_points)]
