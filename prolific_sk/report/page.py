"""The HTML report. Every piece of text goes through the template's escaping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

import pandas as pd

from prolific_sk.data.windows import Window
from prolific_sk.formatting import percent
from prolific_sk.notes import with_code
from prolific_sk.report import detail_tables
from prolific_sk.report.canvas import Picture
from prolific_sk.report.findings import Findings
from prolific_sk.report.methods import methods
from prolific_sk.report.overview import ON_METHOD, Overview, overview
from prolific_sk.report.plan_record import Protocol
from prolific_sk.report.smooth_effects import Outcome

if TYPE_CHECKING:
    import jinja2


@dataclass(frozen=True)
class Appendix:
    """What the folded sections hold, beyond the findings."""

    tables: Mapping[str, pd.DataFrame]
    smooth_fits: Sequence[Outcome]
    baseline: Window
    plan: Protocol | None
    settings: Mapping[str, object]
    versions: Mapping[str, str]
    inputs: Sequence[Mapping[str, str]]


def render(
    title: str,
    findings: Findings,
    notes: Sequence[str],
    pictures: Mapping[str, Sequence[Picture]],
    appendix: Appendix,
) -> str:
    parts = overview(findings, notes)
    gaps_filled = bool(appendix.tables["accounting"]["values_filled"].any())
    on_time = [
        note
        for outcome in findings.outcomes
        for result in filter(None, [outcome.by_position, outcome.by_day])
        for note in result.notes
        if note not in findings.test.notes and note not in notes
    ]
    return _template("report.html").render(
        title=title,
        overview=parts,
        findings=findings,
        level=percent(
            next((o.estimates.level for o in findings.leading_outcomes if o.estimates), 1)
        ),
        pictures=pictures,
        tables=detail_tables.detail_tables(findings, appendix.tables, appendix.smooth_fits),
        time_notes=list(dict.fromkeys(on_time)),
        test_notes=with_code(findings.test.notes, *ON_METHOD),
        methods=methods(findings, appendix.smooth_fits, appendix.baseline, gaps_filled),
        appendix=appendix,
    )


def render_overview(parts: Overview) -> str:
    """The same answer for a notebook, without figures."""
    return _template("notebook.html").render(overview=parts)


@cache
def _template(name: str) -> "jinja2.Template":
    import jinja2

    loader = jinja2.FunctionLoader(
        lambda name: files(__package__).joinpath(name).read_text("utf-8")
    )
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(name)
