"""For the page: how the test of the whole curves came to its p-value, and how its models fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.formatting import p_text
from prolific_sk.plotting import band_drawing, style
from prolific_sk.plotting.components import EigenfunctionDisplay
from prolific_sk.plotting.null_and_power import NullDistributionDisplay
from prolific_sk.questions.description import Description
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.section import Block, Part, Tables
from prolific_sk.report.text_tables import TextTable, as_text
from prolific_sk.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STAGES = (
    "Stage 1 only chooses the model: stage 2a has a term for carryover, and stage 2b has none. A "
    "large Stage 1 p-value is no evidence against carryover."
)


def parts(
    about: Description, test: PROLIFICTest, result: Result, tables: Tables, notes: Sequence[str]
) -> list[Part]:
    def shown(table: pd.DataFrame) -> TextTable:
        if not result.can_reject:  # a column of "no" would read as a verdict
            table = table.drop(columns="reject", errors="ignore")
        return as_text(table, result.alpha)

    directions, remarks = tables["directions"].dropna(axis=1, how="all"), []
    if about.days and about.days.has_views:
        remarks.append("Of the views, only the profile has directions.")
    if "arm" in directions:
        directions = directions.assign(arm=directions["arm"].map(about.names.arm))
        remarks.append("Each row has the arm that differs most from the control.")
    if "carryover_p_value" in directions:
        remarks.append(_STAGES)
    else:
        directions = directions.drop(columns="stage")
    remarks.append("The global p-value combines several parts, so it can differ from all of these.")
    of_test = [
        *(Block(table=shown(table)) for table in _hypotheses(about, tables)),
        Block(items=notes),
        Block(
            "Direction by direction",
            " ".join(remarks),
            table=shown(directions),
            pictures=[_null_distribution(about, test, result)],
        ),
    ]

    diagnostics = tables["diagnostics"].dropna(axis=1, how="all")
    if not diagnostics["flags"].any():
        diagnostics = diagnostics.drop(columns="flags")
    reliance = "The global p-value depends on this fit, so a flag is a reason to doubt it."
    if test.null == "randomization":
        # With a term for each period, no period has a share of what is left.
        diagnostics = diagnostics.drop(columns="period_share", errors="ignore")
        reliance = "A permutation test does not depend on this fit."
    meaning = "What the mixed model leaves unexplained. Each measure is near 0 if the model fits."
    of_fit = [
        Block(aside=f"{meaning} {reliance}", table=shown(diagnostics)),
        Block(
            "The most influential subjects",
            "How far a treatment curve moves when the subject is left out, in standard errors.",
            table=shown(tables["influence"].head(5)),
        ),
    ]
    return [Part("The test of the whole curves", of_test), Part("Diagnostics", of_fit)]


def _hypotheses(about: Description, tables: Tables) -> list[pd.DataFrame]:
    names, shown = about.names, []
    if len(comparisons := tables["comparisons"]) > 1:
        labels = [
            f"{names.arm(arm)} against {names.arm(other)}" if arm != "" else label
            for label, arm, other in comparisons[["arm", "reference"]].itertuples()
        ]
        comparisons = comparisons.drop(columns=["arm", "reference"])
        shown.append(comparisons.set_axis(pd.Index(labels, name="comparison")))
    if "channels" in tables:
        channels = tables["channels"].rename(index=names.outcome)
        shown.append(channels.rename_axis("outcome" if about.days is None else "view"))
    return shown


def _null_distribution(about: Description, test: PROLIFICTest, result: Result) -> Picture:
    if isinstance(test.fpca_, dict | str) or not about.has_curves:
        canvas = Canvas(height=1.9)
        return canvas.picture(_draw_null(about, test, result, canvas.axes[0]))
    canvas = Canvas(2, columns=1, height=1.8, right=1.7)
    display = EigenfunctionDisplay.from_estimator(test, ax=canvas.axes[1])
    band_drawing.name_positions(display.ax_, about.names.axis(test.fpca_.decomposition_.grid))
    what = "curves" if about.days is None else "profiles"
    caption = _draw_null(about, test, result, canvas.axes[0])
    return canvas.picture(f"{caption} Below, the leading directions in which the {what} vary.")


def _draw_null(about: Description, test: PROLIFICTest, result: Result, ax: "Axes") -> str:
    """Gives the caption. The title has the global p-value only if the figure shows that test."""
    caption = "The observed statistic and its null distribution"
    p_value = p_text(result.p_value, result.alpha)
    if result.verdict.combined is not None:
        NullDistributionDisplay.from_estimator(test, ax=ax)
        title = f"Test of the whole curves: {p_value}"
    else:
        arm = result.table["p_value"].idxmin()
        display = NullDistributionDisplay.from_estimator(test, arm=arm, ax=ax)
        title = f"{about.names.arm(arm)} alone, unadjusted" if display.log else display.title
        caption += (
            f", in the {'arm' if display.log else 'direction'} with the strongest evidence. The "
            f"global {p_value} is adjusted for the others"
        )
    ax.set_title(style.literal(title), size=10, loc="left")
    return f"{caption}."
