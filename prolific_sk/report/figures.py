"""Which figures a report has, and their captions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.formatting import capital, p_text
from prolific_sk.plotting import band_drawing, style
from prolific_sk.plotting.components import EigenfunctionDisplay
from prolific_sk.plotting.equivalence_display import EquivalenceDisplay
from prolific_sk.plotting.null_and_power import NullDistributionDisplay
from prolific_sk.plotting.summary_display import SummaryDisplay
from prolific_sk.plotting.surface_displays import CovariateDisplay, EffectDisplay, EffectMapDisplay
from prolific_sk.report import primary
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.report.opening import draw_means
from prolific_sk.report.outcomes import Outcome, Surface
from prolific_sk.report.record import Record

_BANDS = "The pale band holds for the whole effect at once, the darker one point by point (95%)."
_KINDS = {"gaussian": "change in", "poisson": "ratio of", "binomial": "odds ratio of"}
_MOST_COVARIATES = 9
_MOST_COLUMNS = 360


def draw_all(analysis: Record) -> dict[str, list[Picture]]:
    """By the report's section."""
    return {
        "data": [draw_means(analysis)],
        "primary": list(_primary(analysis)),
        "effect": [found for own in analysis.outcomes for found in _effects(analysis, own)],
        "covariates": list(_covariates(analysis)),
        "test": [_test(analysis)],
    }


def _primary(analysis: Record) -> Iterator[Picture]:
    test, names = analysis.primary, analysis.names
    if test is None:
        return
    labels = {"outcome": names.outcome(test.channel), "unit": primary.unit_of(test, names)}
    what, n_arms = primary.subject_of(test, names), len(test.contrasts_)
    if isinstance(test, SummaryTest):
        canvas = Canvas(2, height=2.8, bottom=0.9 if n_arms > 1 else 0.4)
        margin = test.result_.margin
        SummaryDisplay(
            test.summaries_.assign(
                arm=test.summaries_["arm"].astype("category").cat.rename_categories(names.arm)
            ),
            test.contrasts_.rename(index=names.arm),
            name=what.removeprefix("the "),
            log=test.log,
            margin=margin and (margin.lower, margin.upper),
            level=test.level_,
            unit=labels["unit"],
        ).plot(canvas.axes)
        yield canvas.picture(f"{capital(what)} of each subject and arm, and the estimated effect.")
        return
    canvas, grid = Canvas(n_arms), test.result_.setting.grid
    EquivalenceDisplay(
        test.bounds_.assign(arm=test.bounds_["arm"].map(names.arm)),
        tuple(test.result_.margin.ends),
        level=test.level_,
        control=names.arm(names.control),
        clock=grid.clock,
        position_axis=names.axis(grid),
        **labels,
    ).plot(canvas.axes)
    yield canvas.picture(f"The unsmoothed effect on {what}. Crosses mark bounds beyond the margin.")


def _effects(analysis: Record, outcome: Outcome) -> Iterator[Picture]:
    if (surface := outcome.leading) is None:
        return
    names, model, labels = analysis.names, surface.model, _labels(analysis, outcome, surface)
    what = f"The {_KINDS[model.family_]} {labels['outcome'] or 'the curve'}"
    for terms, lingering in [(model.arm_terms_, False), (model.carryover_terms_, True)]:
        tables = {arm: _thinned(surface.effects[terms[arm]], len(surface.grid)) for arm in terms}
        clear = [arm for arm, term in terms.items() if len(surface.stretches[term])]
        # Among many channels, a carryover is drawn only if there is something to see.
        if not terms or (lingering and analysis.has_channels and not clear):
            continue
        opening = f"{what} in the period after " if lingering else f"{what} with "
        closing = "" if lingering else f", against {names.the_arm(names.control)}"
        by_day = len(model.term_days(next(iter(terms.values())))) > 1
        for arm in (clear if lingering else terms) if by_day else ():
            said = opening + names.the_arm(arm) + closing
            yield _map(tables[arm], labels).picture(f"{said}, by {names.day}.")
            if not lingering:
                yield _sections(tables[arm], labels).picture(f"{said}. {_BANDS}")
        if lingering or not by_day:
            who = "each arm" if len(terms) > 1 else names.the_arm(next(iter(terms)))
            titled = {"after " * lingering + names.arm(arm): own for arm, own in tables.items()}
            start = f", on its first {names.day}" * by_day
            yield _side_by_side(titled, labels).picture(f"{opening}{who}{closing}{start}. {_BANDS}")


def _map(table: pd.DataFrame, labels: dict[str, Any]) -> Canvas:
    canvas = Canvas(height=2.9)
    display = EffectMapDisplay.from_table(table, ax=canvas.axes[0], **labels)
    display.mesh_.colorbar.set_label(_effect_label(labels))
    return canvas


def _sections(table: pd.DataFrame, labels: dict[str, Any]) -> Canvas:
    canvas = Canvas(min(table["day"].nunique(), 3), sharey=True)
    EffectDisplay.from_table(table, most_days=3, ax=canvas.axes, **labels)
    _name_effect(canvas, labels)
    return canvas


def _side_by_side(tables: dict[str, pd.DataFrame], labels: dict[str, Any]) -> Canvas:
    """A panel for each title, with the first day if there are several."""
    canvas, shown = Canvas(len(tables), sharey=True, height=2.1), []
    for ax, (title, table) in zip(canvas.axes, tables.items()):
        shown.append(EffectDisplay.from_table(table, most_days=1, ax=ax, **labels).table)
        ax.set_title(style.literal(title))
    canvas.axes[0].autoscale(axis="y")  # each panel has set the shared limits to suit itself
    band_drawing.limit_height(canvas.axes[0], pd.concat(shown), True)
    _name_effect(canvas, labels)
    return canvas


def _labels(analysis: Record, outcome: Outcome, surface: Surface) -> dict[str, Any]:
    names = analysis.names
    what, unit = names.outcome(outcome.channel), names.unit(outcome.channel)
    if analysis.profile is not None:
        what, unit = names.counts if surface.gives_ratios else "the profile", None
    return {
        "clock": surface.grid.clock,
        "axis": capital(names.day),
        "position_axis": names.axis(surface.grid),
        "outcome": what,
        "unit": unit,
        "family": surface.model.family_,
    }


def _effect_label(labels: dict[str, Any]) -> str:
    what, unit, family = labels["outcome"], labels["unit"], labels["family"]
    if family == "gaussian":
        return style.literal("Change" + f" in {what}" * bool(what) + f" ({unit})" * bool(unit))
    kind = "Odds ratio" if family == "binomial" else "Ratio"
    return style.literal(kind + f" of {what}" * bool(what))


def _name_effect(canvas: Canvas, labels: dict[str, Any]) -> None:
    for index, ax in enumerate(canvas.axes):
        ax.set_ylabel("" if index % canvas.columns else _effect_label(labels))


def _thinned(table: pd.DataFrame, n_points: int) -> pd.DataFrame:
    """A smooth surface needs no more columns than a picture can show."""
    kept = np.isin(np.arange(n_points), style.spread_evenly(np.arange(n_points), _MOST_COLUMNS))
    return table[np.tile(kept, len(table) // n_points)]


def _covariates(analysis: Record) -> Iterator[Picture]:
    """A table has every covariate's average. The curves are drawn that show something more."""
    outcome = analysis.outcomes[0]
    if (surface := outcome.leading) is None or analysis.has_channels:
        return
    tables = {term: surface.model.effect(term) for term in surface.model.covariate_terms_}
    clear = [term for term, own in tables.items() if (own["lower"] * own["upper"] > 0).any()]
    if shown := clear[:_MOST_COVARIATES]:
        canvas, labels = Canvas(len(shown), height=1.7), _labels(analysis, outcome, surface)
        del labels["axis"]
        tables = {term: _thinned(tables[term], len(surface.grid)) for term in shown}
        CovariateDisplay(tables, **labels).plot(canvas.axes)
        which = "each covariate" if shown == clear else "each of the first nine covariates"
        yield canvas.picture(f"The curve of {which} whose band shows an effect. {_BANDS}")


def _test(analysis: Record) -> Picture:
    test = analysis.test
    if isinstance(test.fpca_, dict):
        canvas = Canvas(height=1.9)
        return canvas.picture(_draw_null(analysis, canvas.axes[0]))
    canvas = Canvas(2, columns=1, height=1.8, right=1.7)
    display = EigenfunctionDisplay.from_estimator(test, ax=canvas.axes[1])
    band_drawing.name_positions(display.ax_, analysis.names.axis(test.fpca_.decomposition_.grid))
    what = "curves" if analysis.profile is None else "profiles"
    caption = _draw_null(analysis, canvas.axes[0])
    return canvas.picture(f"{caption} Below, the leading directions in which the {what} vary.")


def _draw_null(analysis: Record, ax: Any) -> str:
    """Gives the caption. A title has the global p-value, or says that it has not."""
    test, caption = analysis.test, "The observed statistic against what chance alone gives"
    if test.result_.verdict.combined is not None:
        NullDistributionDisplay.from_estimator(test, ax=ax)
        title = f"Test of the whole curves: {p_text(test.global_p_value_)}"
    else:
        arm = test.contrasts_["p_value"].idxmin()
        display = NullDistributionDisplay.from_estimator(test, arm=arm, ax=ax)
        title = f"{analysis.names.arm(arm)} alone, unadjusted" if display.log else display.title
        caption += (
            f", in the {'arm' if display.log else 'direction'} with the strongest evidence; the "
            f"global {p_text(test.global_p_value_)} allows for any others"
        )
    ax.set_title(style.literal(title), size=10, loc="left")
    return f"{caption}."
