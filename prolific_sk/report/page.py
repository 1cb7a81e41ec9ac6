"""The HTML report. Every piece of text goes through the template's escaping."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

from prolific_sk.report.canvas import Picture, garbage_collector_paused
from prolific_sk.report.overview import Overview
from prolific_sk.report.section import Block, Part, Section

if TYPE_CHECKING:
    import jinja2


class Contents(NamedTuple):
    """What the page has beside the overview. Drawing it takes most of a report's time."""

    figures: list[Picture]
    parts: list[Part]


def draw(sections: Sequence[Section]) -> Contents:
    with garbage_collector_paused():
        figures = [figure for section in sections for figure in section.figures()]
        parts = [part for section in sections for part in section.parts()]
    paragraphs = [Block(text=text) for section in sections if (text := section.methods())]
    parts.append(Part("Methods", paragraphs))
    return Contents(figures, [part for part in parts if part.blocks])


def render(title: str, overview: Overview, contents: Contents) -> str:
    return _template("report.html").render(title=title, overview=overview, contents=contents)


def render_overview(overview: Overview) -> str:
    """The same answer for a notebook, without figures."""
    return _template("notebook.html").render(overview=overview)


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
