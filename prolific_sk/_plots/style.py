"""What the displays share: fonts, colours, axes and bands."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from prolific_sk._notes import tell
from prolific_sk._trial.grid import Grid, clock_label

# Fonts for labels that matplotlib's default cannot draw, such as Chinese and Japanese ones.

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axis import Axis
    from matplotlib.font_manager import FontEntry
    from matplotlib.text import Text

# The usual sans-serif fonts of Linux, macOS and Windows. Any other font is tried after these.
_CHINESE = ("Noto Sans CJK SC", "PingFang SC", "Hiragino Sans GB", "Microsoft YaHei")
_JAPANESE = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Meiryo")
_KANA = frozenset(map(chr, range(0x3041, 0x3100)))
_BOX = "\N{WHITE SQUARE}"


def use_fallback_fonts(figure: Artist) -> None:
    """Give each label of the figure the installed fonts that its characters need.

    Call it after the last label is set. It does not change ``rcParams``. A character that no
    font has is replaced by a box, with one note in place of matplotlib's warning for each.
    """
    lacking = {
        text: characters
        for text, _ in _labels(figure)
        if not text.get_text().isascii() and (characters := _lacking(text))
    }
    if not lacking:
        return
    families, undrawable = _find_fonts(frozenset().union(*lacking.values()))
    for text in lacking:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if undrawable:
        _replace_by_boxes(figure, undrawable)
        tell(
            "font-missing",
            "Some characters in a figure are shown as boxes, because no installed font has them. "
            "For Chinese, Japanese or Korean, install a font such as Noto Sans CJK.",
        )


def _labels(artist: Artist) -> Iterator[tuple[Text, Axis | None]]:
    """Every text of a figure, with its axis if it is a tick label.

    matplotlib's ``findobj`` would do this too, but it is slow because it lays out every tick.
    """
    from matplotlib.axis import Axis
    from matplotlib.category import StrCategoryLocator
    from matplotlib.text import Text
    from matplotlib.ticker import FixedLocator

    if isinstance(artist, Text):
        yield artist, None
    elif isinstance(artist, Axis):
        yield artist.label, None
        if isinstance(artist.get_major_locator(), FixedLocator | StrCategoryLocator):
            yield from ((text, artist) for text in artist.get_ticklabels())
    else:
        for child in artist.get_children():
            yield from _labels(child)


def _lacking(text: Text) -> frozenset[str]:
    """The characters that none of the text's own fonts has."""
    from matplotlib.font_manager import findfont

    characters = frozenset(filter(str.isprintable, text.get_text()))
    properties = text.get_fontproperties().copy()
    for family in text.get_fontfamily():
        properties.set_family(family)
        characters -= _covered(findfont(properties), characters)
    return characters


def _covered(path: str, characters: frozenset[str]) -> frozenset[str]:
    from matplotlib.font_manager import get_font

    font = get_font(path)
    return frozenset(character for character in characters if font.get_char_index(ord(character)))


@cache
def _find_fonts(characters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Font families that have these characters, and the characters that none has."""
    # Chinese and Japanese fonts draw some of the same characters differently.
    preferred = _JAPANESE + _CHINESE if characters & _KANA else _CHINESE + _JAPANESE

    def rank(font: FontEntry) -> tuple[int, bool, str]:
        place = preferred.index(font.name) if font.name in preferred else len(preferred)
        return place, "Sans" not in font.name, font.name

    families = []
    for font in sorted(_installed_fonts(), key=rank):
        if not characters:
            break
        with suppress(OSError, RuntimeError):  # the file was removed, or cannot be read
            if covered := _covered(font.fname, characters):
                families.append(font.name)
                characters -= covered
    return families, characters


@cache
def _installed_fonts() -> list[FontEntry]:
    """The upright fonts, also those that were installed after matplotlib cached its list."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    for path in set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(OSError, RuntimeError):  # such as a bitmap font
            fontManager.addfont(path)
    # A "last resort" font claims every character, and draws a placeholder for it.
    return [
        font
        for font in fontManager.ttflist
        if font.style == "normal" and "lastresort" not in font.name.replace(" ", "").lower()
    ]


def _replace_by_boxes(figure: Artist, characters: frozenset[str]) -> None:
    boxes = dict.fromkeys(map(ord, characters), _BOX)
    tick_labels: dict[Axis, list[str]] = {}
    for text, axis in list(_labels(figure)):
        if axis is None:
            text.set_text(text.get_text().translate(boxes))
        else:
            tick_labels.setdefault(axis, []).append(text.get_text())
    for axis, labels in tick_labels.items():
        if characters.intersection("".join(labels)):
            shown = [label.translate(boxes) for label in labels]
            axis.set_ticks(axis.get_ticklocs(), shown[: len(axis.get_ticklocs())])


# What the displays share: colours, axes, and text that stays text.

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's palette, which readers with any common colour-vision deficiency can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vP*X"
# For what belongs to no arm.
NEUTRAL = "0.25"
DIVERGING = "RdBu_r"

# Where a display of several panels draws: on these axes, in the place of one, or on a new figure.
Panels: TypeAlias = "Axes | Sequence[Axes] | ArrayLike | None"
Estimator = TypeVar("Estimator", bound=BaseEstimator)


def fitted(estimator: BaseEstimator, kind: type[Estimator], name: str = "") -> Estimator:
    """The estimator of this kind inside a search or at the end of a Pipeline."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    estimator = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    for part in ("pooled_", "fpca_"):
        if not isinstance(estimator, kind):
            estimator = getattr(estimator, part, estimator)
    if isinstance(estimator, dict):
        raise ValueError("Each channel has directions of its own. Pass test.fpca_[channel].")
    if not isinstance(estimator, kind):
        name = name or ("test" if kind.__name__ == "TwoStageTest" else kind.__name__)
        raise ValueError(f"This display needs a fitted {name}, not {type(estimator).__name__}.")
    check_is_fitted(estimator)
    return estimator


def literal(text: object) -> str:
    """A user's label, with nothing in it read as mathematics, or left out of a legend."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def arm_look(code: int) -> dict[str, Any]:
    """The same in every figure, and distinct in grey. The control has the code 0, and is black."""
    return {
        "color": COLORS[(code - 1) % len(COLORS)],
        "linestyle": DASHES[code % len(DASHES)],
        "marker": MARKERS[code % len(MARKERS)],
    }


def ranked_subjects(ax: Axes, count: int, ratios: bool) -> np.ndarray:
    """Prepare axes for an effect of each subject, from the lowest up. Gives their places."""
    tidy(ax)
    if ratios:
        ax.set_yscale("log")
        ratio_ticks(ax.yaxis)
    ax.axhline(int(ratios), color="0.3", linewidth=0.8, linestyle="--")
    ax.set_xticks([])
    ax.set_xlabel("Subjects, from the lowest to the highest")
    return np.arange(count)


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label


def one_panel(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def panels(ax: Panels, count: int, columns: int, *, sharey: bool = True) -> np.ndarray:
    """``count`` axes: those given, a grid in the place of one given, or a new figure's."""
    columns = min(columns, count)
    rows = -(-count // columns)
    if ax is None:
        import matplotlib.pyplot as plt

        size = (max(6.4, 2.7 * columns + 0.6), max(3.4, 2.2 * rows + 0.8))
        figure = plt.figure(figsize=size, layout="constrained")
        axes = figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel()
    elif len(given := np.array(ax, dtype=object).ravel()) >= count:
        return given[:count]
    elif len(given) == 1:
        [outer] = given
        outer.set_axis_off()
        axes = np.ravel(outer.get_subplotspec().subgridspec(rows, columns).subplots(sharey=sharey))
    else:
        raise ValueError(f"This display needs one axes or {count}, not {len(given)}.")
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def position_axis(axis: Axis, grid: Grid, most_ticks: int = 7) -> None:
    """Label an x or y axis with the grid's positions, as clock times or names if they are."""
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    axis.set_label_text("Time of day" if grid.clock else "Position")
    if grid.names is not None:
        name_ticks(axis, grid.positions, map(grid.label, grid.positions))
    elif grid.clock:
        span = np.ptp(grid.positions)
        steps = (1 / 60, 5 / 60, 0.25, 0.5, 1, 2, 3, 4, 6, 12)
        axis.set_major_locator(
            MultipleLocator(next((s for s in steps if span / s < most_ticks), 24))
        )
        axis.set_major_formatter(FuncFormatter(lambda hours, _: clock_label(hours)))


def name_ticks(axis: Axis, places: ArrayLike, names: Iterable[str]) -> None:
    """Many or long names are set at an angle."""
    labels = list(map(literal, names))
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 48 else {}
    axis.set_ticks(places, labels, **slanted)


def tidy(ax: Axes, grid: Grid | None = None, most_ticks: int = 7) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    if grid is not None:
        position_axis(ax.xaxis, grid, most_ticks)
        ax.margins(x=0)


def spread_evenly(values: np.ndarray, count: int) -> np.ndarray:
    """At most ``count`` of the values, from the first to the last."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]


# Drawing an estimate with its bands, as a difference or as a ratio, and naming it.

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import Collection
    from matplotlib.lines import Line2D

UNKNOWN_COLOR = "0.9"
_BOUNDS = ["estimate", "lower", "upper", "pointwise_lower", "pointwise_upper"]


@dataclass(frozen=True)
class Quantity:
    """What an axis shows, in the user's words."""

    outcome: str | None = None
    unit: str | None = None
    family: str = "gaussian"

    def label(self, term: str, *, per_unit: bool = False) -> str:
        outcome = literal(self.outcome or "")
        unit = f" ({literal(self.unit)})" if self.unit else ""
        if term == "mean":
            odds = f"Odds of {outcome}" if outcome else "Odds"
            return odds if self.family == "binomial" else f"Mean {outcome}".strip() + unit
        if self.family == "gaussian":
            if per_unit:
                return (
                    f"Change in {outcome}{unit}\nper unit" if outcome else f"Change per unit{unit}"
                )
            effect = f"Effect of {literal(term)}"
            return f"{effect}\non {outcome}{unit}" if outcome else effect + unit
        kind = "Odds ratio" if self.family == "binomial" else "Ratio"
        which = "per unit" if per_unit else f"for {literal(term)}"
        return f"{kind} of {outcome}\n{which}" if outcome else f"{kind} {which}"


def table_family(table: pd.DataFrame, family: str | None) -> str:
    return family or ("poisson" if "ratio" in table else "gaussian")


def draw_band(ax: Axes, table: pd.DataFrame, grid: Grid, null: bool) -> tuple[Line2D, Collection]:
    """The estimate's line and the simultaneous band; ``null`` adds the line of no effect."""
    position, color, ratios = table["position"].to_numpy(), COLORS[0], "ratio" in table
    estimate, lower, upper, *pointwise = _shown(table[_BOUNDS].to_numpy().T, ratios)
    shade: dict[str, Any] = {"color": color, "alpha": 0.18, "linewidth": 0}
    if ratios:
        ax.set_yscale("log")
        ratio_ticks(ax.yaxis)
    band = ax.fill_between(position, lower, upper, **shade)
    ax.fill_between(position, *pointwise, **shade)
    [line] = ax.plot(position, estimate, color=color)
    known = np.pad(~np.isnan(estimate), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if alone.any():  # a line through one point draws nothing
        ax.plot(position[alone], estimate[alone], ".", color=color)
        ax.vlines(position[alone], lower[alone], upper[alone], color=color, alpha=0.4)
    shade_unknown(ax, position, np.isnan(estimate))
    if null:
        ax.axhline(int(ratios), color="0.3", linewidth=0.8, linestyle="--")
    tidy(ax, grid, most_ticks=4)
    return line, band


def shade_unknown(ax: Axes, positions: np.ndarray, unknown: np.ndarray) -> None:
    """Grey out the positions that have no estimate, and keep them on the axis."""
    borders = np.clip(band_edges(positions), positions[0], positions[-1])
    for start, stop in np.flatnonzero(np.diff(unknown, prepend=False, append=False)).reshape(-1, 2):
        ax.axvspan(borders[start], borders[stop], color=UNKNOWN_COLOR, linewidth=0, zorder=0)


def limit_height(ax: Axes, table: pd.DataFrame, null: bool) -> None:
    """Limit the y axis if the band is very wide in places, so that the rest can still be read."""
    known = table.dropna(subset="estimate")
    width = (known["upper"] - known["estimate"]).to_numpy()
    if len(known) == 0 or not width.max() > 3 * np.median(width) > 0:
        return
    cut = np.minimum(width, 2 * np.median(width))
    ends = [*(known["estimate"] - cut), *(known["estimate"] + cut)]
    if null:
        ends.append(0.0)
    limits = np.array([min(ends), max(ends)]) + np.ptp(ends) * np.array([-0.05, 0.05])
    ax.set_ylim(*_shown(limits, "ratio" in table))


def ratio_ticks(axis: Axis) -> None:
    """Plain numbers on a log axis, whether it spans a few percent or several powers of ten."""
    from matplotlib import ticker

    class RatioLocator(ticker.Locator):
        def __call__(self) -> Sequence[float]:
            low, high = sorted(axis.get_view_interval())
            if high < 8 * low:
                return ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
            subs = (1, 2, 5) if high < 300 * low else (1,)
            return ticker.LogLocator(subs=subs, numticks=7).tick_values(low, high)

    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def band_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def name_positions(ax: Axes, name: str | None) -> None:
    if name:
        ax.set_xlabel(literal(name))


def _shown(values: np.ndarray, ratios: bool) -> np.ndarray:
    return np.exp(np.clip(values, -50, 50)) if ratios else values
