"""Every subject's record as a heat map, and the distribution of the values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from prolific_sk.data.curves import are_counts
from prolific_sk.data.grid import Grid
from prolific_sk.plotting import style
from prolific_sk.report.canvas import Canvas, Picture
from prolific_sk.review.checks import Finding
from prolific_sk.review.records import Records

if TYPE_CHECKING:
    from matplotlib.colors import Colormap, Normalize

_MOST_COLUMNS = 144
_MOST_ROWS = 400
_TILES_A_ROW = 6
_TILES_A_PICTURE = 60
_GAP, _SUSPECT = "#d9d9d9", "#e8231a"
# In inches: the width of the picture's drawing area, and the room for a subject's name.
_WIDTH, _NAME = 7.6, 0.24


def heat_maps(
    records: Records, day: pd.Series | None, findings: Sequence[Finding], what: str
) -> list[Picture]:
    """A tile for each subject, with a row for each curve. All tiles share one colour scale."""
    from matplotlib.colors import PowerNorm

    grid, (row, period_starts) = records.curves.grid(), _rows(records, day)
    means, suspect = _binned(records, [value for item in findings for value in item.values])
    lowest, middle, highest = np.nanquantile(means, [0.005, 0.5, 0.995])
    is_skewed = highest - middle > 4 * (middle - lowest)
    norm = PowerNorm(0.5 if is_skewed else 1, lowest, highest if highest > lowest else lowest + 1)
    colours = _colour_map()(norm(np.ma.masked_invalid(means.clip(lowest, None))), bytes=True)
    colours[suspect] = _as_bytes(_SUSPECT)
    tiles = np.empty((len(records.subjects), row.max() + 1, means.shape[1], 4), np.uint8)
    tiles[:] = _as_bytes(_GAP)
    has_values = ~records.curves.empty
    tiles[records.subject[has_values], row[has_values]] = colours[has_values]
    flagged = np.zeros(tiles.shape[:2], bool)
    for item in findings:
        if not item.values:
            flagged[records.subject[item.curves], row[item.curves]] = True
    caption = (
        "Each subject's record, with a row for each curve from the first at the top. Grey is a gap"
        f"{', and a white line begins a period' * bool(len(period_starts))}."
        f"{' Red is a suspect value.' * bool(suspect.any())}"
        f"{' A red bar marks the curves of a finding.' * bool(flagged.any())}"
    )
    pictures = []
    for start in range(0, len(tiles), _TILES_A_PICTURE):
        part = slice(start, start + _TILES_A_PICTURE)
        canvas = _draw_tiles(
            tiles[part], flagged[part], records.subjects[part], period_starts, grid
        )
        _add_colour_bar(canvas, norm, what)
        pictures.append(canvas.picture(caption))
    return pictures


def _rows(records: Records, day: pd.Series | None) -> tuple[np.ndarray, np.ndarray]:
    """Each curve's row in its tile, and the first rows of the later periods.

    Where days are shared, a day that was not recorded keeps its row, and so shows as a gap.
    """
    keys = [records.subject, records.period]
    days = pd.Series(range(len(records.subject))) if day is None else day.reset_index(drop=True)
    rank = days.groupby(keys).rank(method="first", na_option="bottom").to_numpy(int) - 1
    if day is not None and days.notna().all():
        days = days - days.groupby(keys).transform("min") if days.dtype.kind == "M" else days
        shared = days.groupby(records.period).rank(method="dense").to_numpy(int) - 1
        is_unique = not pd.MultiIndex.from_arrays([*keys, shared]).has_duplicates
        if is_unique and shared.max() < min(3 * (rank.max() + 1), _MOST_ROWS):
            rank = shared
    sizes = pd.Series(rank + 1).groupby(records.period).max().reindex(range(len(records.periods)))
    starts = np.cumsum([0, *sizes.fillna(0).astype(int)])
    return starts[records.period] + rank, starts[1:-1]


def _binned(records: Records, suspects: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The means of neighbouring columns without the suspect values, and where those were."""
    values = records.values
    starts = np.arange(0, values.shape[1], -(-values.shape[1] // _MOST_COLUMNS))
    suspect = np.isin(values, suspects)
    usable = ~(np.isnan(values) | suspect)
    sums = np.add.reduceat(np.where(usable, values, 0), starts, axis=1, dtype=float)
    counts = np.add.reduceat(usable, starts, axis=1, dtype=np.int32)
    means = np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
    return means, np.logical_or.reduceat(suspect, starts, axis=1)


def _draw_tiles(
    tiles: np.ndarray, flagged: np.ndarray, names: Sequence[object], lines: np.ndarray, grid: Grid
) -> Canvas:
    """On one pair of axes, in inches: axes for each subject would take seconds to draw."""
    n_rows, per_row = tiles.shape[1], min(_TILES_A_ROW, len(tiles))
    pitch = _WIDTH / per_row
    width, height = pitch - 0.16, float(np.clip(0.035 * n_rows, min(0.12 * n_rows, 0.5), 1.4))
    total = -(-len(tiles) // per_row) * (height + _NAME)
    canvas = Canvas(height=total, top=0.05, left=0.5, right=0.5, bottom=1.0)
    [ax] = canvas.axes
    lefts = pitch * (np.arange(len(tiles)) % per_row) + 0.08
    tops = (height + _NAME) * (np.arange(len(tiles)) // per_row) + _NAME
    for tile, name, left, top in zip(tiles, names, lefts, tops):
        extent = left, left + width, top + height, top
        ax.imshow(tile, extent=extent, aspect="auto", interpolation="nearest")
        ax.text(left, top - 0.04, style.literal(str(name)[:18]), size=7.5)
    step = height / n_rows
    ends = np.repeat(lefts, len(lines)), np.repeat(lefts + width, len(lines))
    ax.hlines((tops[:, None] + step * lines).ravel(), *ends, color="white", linewidth=1)
    tile, row = np.nonzero(flagged)
    starts = tops[tile] + step * row
    ax.vlines(lefts[tile] - 0.04, starts, starts + step, color=_SUSPECT, linewidth=3.5)
    columns = style.spread_evenly(np.arange(len(grid)), 3 if grid.names is None else 2)
    places = lefts[:per_row, None] + width * (columns + 0.5) / len(grid)
    labels = [style.literal(_label(grid, column)) for column in columns] * per_row
    ax.set_xticks(places.ravel() if len(grid) > 1 else [], labels * (len(grid) > 1), size=6.5)
    for index, label in enumerate(ax.get_xticklabels()):
        place = index % len(columns)
        label.set_horizontalalignment(
            "left" if place == 0 else "right" if place == len(columns) - 1 else "center"
        )
    ax.set(xlim=(0, _WIDTH), ylim=(total, 0), yticks=[])
    ax.spines[:].set_visible(False)
    return canvas


def _label(grid: Grid, column: int) -> str:
    position = grid.positions[column]
    return grid.label(position)[:10] if grid.clock or grid.names else f"{position:.3g}"


def _add_colour_bar(canvas: Canvas, norm: "Normalize", what: str) -> None:
    from matplotlib.cm import ScalarMappable

    inches = canvas.figure.get_figheight()
    place = canvas.figure.add_axes((0.3, 0.48 / inches, 0.4, 0.1 / inches))
    scale = ScalarMappable(norm, _colour_map())
    canvas.figure.colorbar(scale, place, orientation="horizontal").set_label(style.literal(what))


def _colour_map() -> "Colormap":
    from matplotlib import colormaps

    return colormaps["viridis"].with_extremes(bad=_GAP)


def _as_bytes(colour: str) -> list[int]:
    return [*bytes.fromhex(colour[1:]), 255]


def distribution(records: Records, findings: Sequence[Finding], what: str) -> Picture:
    values = records.values[~np.isnan(records.values)].astype(float, copy=False)
    ends, n_bins = (values.min(), values.max()), int(np.clip(2 * np.sqrt(len(values)), 10, 100))
    if are_counts(records.sample[:, None]):  # each bar must hold equally many whole numbers
        width = np.ceil((ends[1] - ends[0] + 1) / n_bins)
        n_bins = int((ends[1] - ends[0]) // width) + 1
        ends = ends[0] - 0.5, ends[0] - 0.5 + n_bins * width
    counts, edges = np.histogram(values, n_bins, ends)
    canvas = Canvas(height=1.7, top=0.15)
    [ax] = canvas.axes
    style.tidy(ax)
    ax.stairs(counts, edges, fill=True, color=style.COLORS[0])
    caption = "The distribution of the values."
    if counts.max() > 200:
        ax.set_yscale("log")
        ax.set_ylim(bottom=0.7)
        caption += " The counts are on a logarithmic scale, so that rare values can be seen."
    if suspects := [value for item in findings for value in item.values]:
        heights = [np.sum(values == value) for value in suspects]
        ax.vlines(suspects, 0, heights, color=_SUSPECT, linewidth=3)
        caption += " Red is a suspect value."
    ax.set(xlabel=style.literal(what), ylabel="Readings")
    return canvas.picture(caption)
