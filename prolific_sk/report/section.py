"""What one question adds to the printed result, the JSON, the tables and the page."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import pandas as pd

from prolific_sk.report.canvas import Picture
from prolific_sk.report.text_tables import TextTable

Tables: TypeAlias = dict[str, pd.DataFrame]


class Verdict(NamedTuple):
    """The first lines of a result, and its last."""

    subject: str
    headline: str
    no_evidence: bool
    closing: str


class Line(NamedTuple):
    """A labelled answer, with any table of its own.

    ``brief`` leaves the details to the page, for a printed result that would be too long; if it is
    empty, the line is then left out. A ``finding`` is marked as exploratory after a headline of no
    evidence.
    """

    label: str
    text: str
    brief: str | None = None
    finding: bool = False
    table: TextTable | None = None


@dataclass(frozen=True)
class Block:
    """A piece of the page. What is given is shown in the order of these fields."""

    heading: str = ""
    aside: str = ""
    text: str = ""
    table: TextTable | None = None
    pictures: Sequence[Picture] = ()
    items: Sequence[str] = ()
    settings: Sequence[str] = ()
    verbatim: str = ""


class Part(NamedTuple):
    """A titled part of the page, below the answers. One without blocks is left out."""

    title: str
    blocks: Sequence[Block]
    folded: bool = True


class Section:
    """One question's share of every output. A subclass overrides what it has to say.

    ``table_names`` has every name that ``tables`` can give. A CSV file of such a name that an
    earlier run left behind is emptied, so that it cannot pass for a result of this one.
    """

    table_names: ClassVar[tuple[str, ...]] = ()
    all_table_names: ClassVar[set[str]] = set()

    def __init_subclass__(cls) -> None:
        Section.all_table_names.update(cls.table_names)

    def verdict(self) -> Verdict | None:
        """The first section that has one gives the headline."""
        return None

    def warnings(self) -> list[str]:
        """What must stand beside the headline."""
        return []

    def table(self) -> TextTable | None:
        """The first section that has one gives the table under the headline."""
        return None

    def lines(self) -> list[Line]:
        return []

    def notes(self) -> list[str]:
        return []

    def covers(self, note: str) -> bool:
        """Whether this section says the note in its own place, so that the list leaves it out."""
        return False

    def figures(self) -> list[Picture]:
        """Beside the answers on the page. The first of all is on the first screen."""
        return []

    def parts(self) -> list[Part]:
        return []

    def methods(self) -> str:
        """A paragraph for a paper's methods section."""
        return ""

    def tables(self) -> Tables:
        """For ``Analysis.tables``."""
        return {}

    def files(self) -> Tables:
        """The tables that are written as CSV."""
        return self.tables()

    def values(self) -> dict[str, object]:
        """For the JSON, in which a table is a list of its rows. Keys are only ever added."""
        return dict(self.tables())
