"""What a question adds to a result: a section, with its tables and figures."""

import base64
import gc
import io
import textwrap
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from prolific_sk._formatting import (
    capital,
    interval_decimals,
    number,
    p_cell,
    percent,
    ratio,
    with_interval,
)
from prolific_sk._plots.style import literal, use_fallback_fonts
from prolific_sk._trial.grid import Grid, label_number

# What a report calls the outcome, the axes and the arms.

_NOUNS = ("time", "second", "minute", "hour", "day", "week", "point", "position")
LABELS = ("outcome", "unit", "position", "day", "treatment")
# A unit can be given for each channel.
Label: TypeAlias = str | Mapping[Hashable, str]


@dataclass(frozen=True)
class Names:
    """``labels`` has some of ``LABELS``, and ``arms`` each arm's own name, the control first."""

    labels: Mapping[str, Any]
    arms: Mapping[Hashable, Hashable]

    def outcome(self, channel: Hashable = None) -> str | None:
        if channel is None:
            return self.labels.get("outcome")
        if label_number(channel) is None:
            return str(channel)
        return f"{self.labels.get('outcome', 'channel')} {channel}"

    def unit(self, channel: Hashable = None) -> str | None:
        unit = self.labels.get("unit")
        return unit.get(channel) if isinstance(unit, Mapping) else unit

    @property
    def counts(self) -> str:
        """What a device counts: "steps" reads as a noun, but "axis1" does not."""
        outcome, unit = (self.outcome() or "").lower(), self.unit()
        if unit and unit != "count":  # a phone gives the unit "count" for steps
            return unit
        return outcome if outcome.endswith("s") else "counts"

    def arm(self, arm: Hashable) -> str:
        """A bare number would be taken for a result, so it gets its column's name."""
        name = arm if arm in self.arms.values() else self.arms.get(arm, arm)
        if (dose := label_number(name)) is None:
            return str(name)
        return f"{self.labels.get('treatment', 'arm')} {dose:.12g}"

    def the_arm(self, arm: Hashable) -> str:
        name = self.arm(arm)
        return f"the {name}" if name in ("control", "treatment") else name

    @property
    def control(self) -> Hashable:
        return next(iter(self.arms))

    @property
    def active_arms(self) -> list[Hashable]:
        """By their own names."""
        return list(self.arms.values())[1:]

    @property
    def day(self) -> str:
        name = self.labels.get("day", "day")
        return "day" if name.casefold() == "day" else name

    def axis(self, grid: Grid) -> str:
        name = self.labels.get("position")
        if grid.clock and (name or "time").casefold() in ("time", "position"):
            return "Time of day"
        name = name or ("time" if grid.names else None)
        return "Point along the curve" if name is None else capital(name)

    def axis_word(self, grid: Grid) -> str:
        """The axis's name within a sentence."""
        if self.axis(grid) == "Time of day":
            return "time of day"
        if grid.names is not None:
            return "time"
        name = self.labels.get("position", "position" if np.any(grid.positions % 1) else "point")
        # A column's name such as TPT or "actual" would not read as a noun.
        return name if name.casefold().split(" ")[0].removesuffix("s") in _NOUNS else f"'{name}'"

    def span(self, grid: Grid) -> str:
        """``from hour 1 to 3``, ``for 'TPT' from 1 to 3``, or ``at week 6``."""
        first, last = (_position(grid, position) for position in grid.positions[[0, -1]])
        name = self.axis_word(grid)
        is_plain = grid.clock or grid.names is not None
        if len(grid) == 1:
            return f"at {first}" if is_plain else f"at {name} {first}"
        if is_plain:
            return f"from {first} to {last}"
        if name.startswith("'") or " " in name:
            return f"for {name} from {first} to {last}"
        return f"from {name} {first} to {last}"


def _position(grid: Grid, position: float) -> str:
    if grid.clock or grid.names is not None:
        return grid.label(position)
    # Enough decimals to tell any two neighbours apart.
    step = np.diff(grid.positions).min(initial=1)
    return np.format_float_positional(position, max(3, 1 - int(np.log10(step))), trim="-")


# Tables as the text that a reader sees.

Row = tuple[str, ...]
Columns = dict[str, list[str]]

_HEADINGS = {
    "explained_variance_ratio": "Share of variance",
    "p_value": "p",
    "carryover_p_value": "Stage 1 p",
    "adjusted_p_value": "Adjusted p",
    "df": "Degrees of freedom",
    "n": "n",
    "n_curves": "Curves",
    "reject": "Significant",
    "ratio_lower": "Lower",
    "ratio_upper": "Upper",
    "sd": "SD",
    "subject_period_share": "Subject-by-period share",
}
# For ``rename``, so that a table's estimates are shown as ratios.
AS_RATIOS = {"estimate": "ratio", "lower": "ratio_lower", "upper": "ratio_upper"}


@dataclass(frozen=True)
class TextTable:
    """The first ``n_labels`` columns hold names. ``finding`` says that some row is significant."""

    headings: Row
    rows: tuple[Row, ...]
    footnote: str = ""
    n_labels: int = 1
    finding: bool = False

    @classmethod
    def of(
        cls,
        columns: Mapping[str, Sequence[str]],
        footnote: str = "",
        n_labels: int = 1,
        finding: bool = False,
    ) -> "TextTable":
        if "adjusted p" in columns:
            footnote = f"{footnote} The intervals are unadjusted.".lstrip()
        return cls(tuple(columns), tuple(zip(*columns.values())), footnote, n_labels, finding)


def effect_columns(table: pd.DataFrame, heading: str, level: float, ratios: bool) -> Columns:
    """The ``estimate`` and its interval, with the same decimals in every row."""
    sizes = table[["estimate", "lower", "upper"]].to_numpy(float)
    known = sizes[~np.isnan(sizes).any(axis=1)]
    decimals = max((interval_decimals(*row) for row in known), default=0)
    if 1 <= (largest := np.abs(known).max(initial=0)) < 100:  # three digits, as papers give them
        decimals = max(decimals, 2 if largest < 10 else 1)
    cells = [
        ("not estimable", "")
        if np.isnan(row[0])
        else with_interval(*row, ratios=ratios, decimals=decimals)
        for row in sizes
    ]
    return {
        heading: [estimate for estimate, _ in cells],
        f"{percent(level)} CI": [interval or "none" for _, interval in cells],
    }


def p_columns(table: pd.DataFrame, alpha: float) -> Columns:
    """The ``p_value`` of each row's own interval, and with several rows the adjusted one."""
    names = (
        {"p": "p_value", "adjusted p": "adjusted_p_value"} if len(table) > 1 else {"p": "p_value"}
    )
    return {heading: [p_cell(p, alpha) for p in table[name]] for heading, name in names.items()}


def as_text(table: pd.DataFrame, alpha: float) -> TextTable:
    """Any table of results, with its index as the labels of the rows."""

    def shown(name: str, value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        if name.endswith("p_value"):
            return p_cell(value, alpha)
        if np.isnan(value):
            return ""
        return ratio(value) if name.startswith("ratio") else number(value)

    labels = table.index.to_frame(index=False).astype(str)
    names = map(str, [*labels.columns, *table.columns])
    headings = tuple(_HEADINGS.get(name, capital(name.replace("_", " "))) for name in names)
    rows = tuple(
        (*row, *map(shown, table.columns, values))
        for row, values in zip(labels.to_numpy(), table.astype(object).to_numpy())
    )
    return TextTable(headings, rows, n_labels=labels.shape[1])


# A report's figures as pictures: laid out by fixed margins, and drawn in one pass.

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DPI = 120
_WIDTH = 8.6
_JOURNAL_WIDTH = 180 / 25.4  # two columns
_LETTERS_A_LINE = 100


@dataclass(frozen=True)
class Picture:
    """A figure and its caption. Each format is drawn when it is first asked for."""

    caption: str
    figure: "Figure"

    @cached_property
    def png(self) -> bytes:
        content = io.BytesIO()
        self.figure.savefig(content, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
        return content.getvalue()

    @property
    def base64(self) -> str:
        return base64.b64encode(self.png).decode()

    def into_pdf(self) -> bytes:
        """Shrink the figure to a journal's text width, for good, and give it as a PDF file."""
        from matplotlib import rc_context
        from matplotlib.text import Text

        scale, content = _JOURNAL_WIDTH / _WIDTH, io.BytesIO()
        self.figure.set_size_inches(scale * self.figure.get_size_inches())
        for text in self.figure.findobj(Text):
            text.set_fontsize(scale * float(text.get_fontsize()))
        with rc_context({"pdf.fonttype": 42}):  # journals refuse the default fonts, of Type 3
            about = {"Title": self.caption, "CreationDate": None}
            self.figure.savefig(content, format="pdf", metadata=about)
        return content.getvalue()


@contextmanager
def garbage_collector_paused() -> Iterator[None]:
    """Pause the garbage collector: figures create many small objects."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _legend_labels(arms: Sequence[str]) -> tuple[list[str], int]:
    """The labels, and as many columns as fit. A line's sample is as wide as eight letters."""
    labels = [literal(textwrap.fill(arm, _LETTERS_A_LINE - 20)) for arm in arms]
    return labels, max(min(_LETTERS_A_LINE // (max(map(len, arms)) + 8), 5), 1)


def legend_height(arms: Sequence[str]) -> float:
    labels, n_columns = _legend_labels(arms)
    return 0.2 + 0.25 * (-(-len(arms) // n_columns) + sum(text.count("\n") for text in labels))


class Canvas:
    """A figure of ``count`` panels that pyplot knows nothing of. Lengths are in inches.

    A layout engine would measure every label twice before the one drawing that counts.
    """

    def __init__(
        self,
        count: int = 1,
        *,
        height: float = 2.3,
        columns: int = 3,
        sharey: bool = False,
        top: float = 0.35,
        left: float = 1.05,
        right: float = 0.25,
        bottom: float = 0.55,
    ) -> None:
        from matplotlib.figure import Figure

        self.columns = 2 if count == 4 else min(columns, count)
        rows, gaps = -(-count // self.columns), (0.4 if sharey else 1.1, 0.9)
        total = top + rows * height + (rows - 1) * gaps[1] + bottom
        width = (_WIDTH - left - right - (self.columns - 1) * gaps[0]) / self.columns
        self.figure = Figure((_WIDTH, total), dpi=_DPI)
        self.figure.set_layout_engine("none")
        grid = self.figure.add_gridspec(
            rows,
            self.columns,
            left=left / _WIDTH,
            right=1 - right / _WIDTH,
            top=1 - top / total,
            bottom=bottom / total,
            wspace=gaps[0] / width,
            hspace=gaps[1] / height,
        )
        self.axes = np.empty(count, object)
        for index in range(count):
            shared = self.axes[0] if sharey else None
            self.axes[index] = ax = self.figure.add_subplot(grid[index], sharey=shared)
            ax.locator_params("y", nbins=5)
            if sharey and index % self.columns:
                ax.yaxis.set_visible(False)

    def picture(self, caption: str) -> Picture:
        for ax in self.axes:
            self._pin_labels(ax)
        use_fallback_fonts(self.figure)
        return Picture(caption, self.figure)

    def arm_legend(self, handles: Sequence["Artist"], arms: Sequence[str]) -> None:
        """Above the panels, in the room that ``legend_height`` gives."""
        labels, n_columns = _legend_labels(arms)
        self.figure.legend(handles, labels, loc="upper center", ncols=n_columns, frameon=False)

    def _pin_labels(self, ax: "Axes") -> None:
        """To place a title or an axis's name by itself, matplotlib measures every tick again."""
        width, height = ax.get_position().size * self.figure.get_size_inches()
        ax.set_title(ax.get_title(), y=1.0, size=10)
        ax.xaxis.set_label_coords(0.5, -0.3 / height)
        ax.yaxis.set_label_coords(-0.6 / width, 0.5)


# What one question adds to the printed result, the JSON, the tables and the page.

Tables: TypeAlias = dict[str, pd.DataFrame]


class Headline(NamedTuple):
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
    """A titled part of the page, below the answers. One without blocks is left out.

    The ``folded`` ones make up the appendix.
    """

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

    def verdict(self) -> Headline | None:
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
