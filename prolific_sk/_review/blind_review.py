"""check_trial: what was read and what looks wrong, before the arms are known."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prolific_sk._formatting import capital, counted, number
from prolific_sk._io.read_options import QUESTION
from prolific_sk._io.readers import TrialData
from prolific_sk._io.sources import PathLike
from prolific_sk._notes import code_of
from prolific_sk._output.files import check_report_name, write_whole
from prolific_sk._output.formats import (
    draw_figures,
    json_values,
    overview,
    printed_result,
    render_overview,
    render_page,
    report_bytes,
)
from prolific_sk._output.sections import (
    Block,
    Canvas,
    Headline,
    Line,
    Names,
    Part,
    Picture,
    Section,
    TextTable,
)
from prolific_sk._plots import style
from prolific_sk._plots.style import with_unit
from prolific_sk._questions.period_values import MOST_SAMPLES
from prolific_sk._questions.summaries import Readings, short_areas
from prolific_sk._review.checks import Finding, Records, blind_checks, duration, records_of
from prolific_sk._stored import Stored
from prolific_sk._trial.checked import check_channels
from prolific_sk._trial.columns import pair_as_pandas
from prolific_sk._trial.curves import CurveInput, are_counts
from prolific_sk._trial.grid import Grid

# Every subject's record as a heat map, and the distribution of the values.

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


def distribution_picture(records: Records, findings: Sequence[Finding], what: str) -> Picture:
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


TITLE = "Blind review of the data"
_OF_ARMS = ("treatment", "carryover", "sequence")
_MOST_LISTED = 12


def check_trial(trial: TrialData | CurveInput, design: pd.DataFrame | None = None) -> "BlindReview":
    """Review a trial's data without their arms: what was read, and what looks wrong.

    It looks for a value that recurs far from all others, for subjects or periods on another scale
    or at another sampling rate, and for curves whose area would cover less time than the others'.
    No value is changed.

    Parameters
    ----------
    trial : TrialData, array or DataFrame
        What ``read_trial`` gives, or the curves.
    design : DataFrame, optional
        Needed with curves. Only its ``subject``, ``period``, ``day`` and ``date`` are read, and
        only the first is required.

    Returns
    -------
    BlindReview

    Examples
    --------
    >>> from prolific_sk import check_trial, make_crossover
    >>> curves, design = make_crossover(12, n_days=2, random_state=0)
    >>> curves[3, 10:20] = -999
    >>> check_trial(curves, design).findings["check"].tolist()
    ['recurring-value']
    """
    data = trial if isinstance(trial, TrialData) else TrialData(trial, design)
    curves, design = pair_as_pandas(data.curves, data.design)
    data = replace(data, curves=curves, design=design)
    if not (isinstance(data.design, pd.DataFrame) and "subject" in data.design):
        raise ValueError("The design must be a table with a row for each curve, and its 'subject'.")
    design = data.design.filter(["subject", "period", "day", "date"])
    shared = records_of(check_channels(data.curves, design), design, data.intervals)
    if not shared:
        raise ValueError("The curves hold no values: all are missing.")
    measured = shared
    if data.measured is not None:
        measured = records_of(check_channels(data.measured, design), design, data.intervals)
    findings = [item for one in measured for item in (*blind_checks(one), *_short_curves(one))]
    findings = [*_questions(data, design), *findings]
    return BlindReview(_ReviewSection.of(data, design, shared, measured, findings))


def _questions(data: TrialData, design: pd.DataFrame) -> Iterator[Finding]:
    """What the reader would have asked, had it read the files for a test."""
    for note in data.notes:
        if code_of(note).startswith(QUESTION):
            problem, *remedy = re.split(r" (?=If |Keep |Convert )", note, maxsplit=1)
            named = design["subject"].map(lambda subject, text=problem: repr(subject) in text)
            code = code_of(note).removeprefix(QUESTION)
            yield Finding(code, None, problem, "".join(remedy), named.to_numpy(bool))


def _short_curves(records: Records) -> Iterator[Finding]:
    grid, used = records.curves.grid(), records.n_readings > 1
    if grid.names or records.n_readings.max() > MOST_SAMPLES or not used.any():
        return
    curves = Readings(grid, records.values[used].astype(float), False)
    remedy = "An analysis will compare that subject's periods only where all have samples."
    for short, problem in short_areas(curves):
        marked = used.copy()
        marked[used] = short
        problem = (
            f"In {counted(short.sum(), 'curve')}, an area would be smaller because it {problem} "
            f"({records.name_curves(marked)})."
        )
        yield Finding("area-short", records.channel, problem, remedy, marked)


@dataclass(frozen=True, repr=False)
class BlindReview(Stored):
    """What ``check_trial`` found. Printing it shows what was read, and what looks wrong.

    Attributes
    ----------
    findings : DataFrame
        A row for each: the ``check``, the ``outcome``, the ``problem``, its ``remedy``, and the
        ``subjects``.
    outcomes : DataFrame
        A row for each outcome, with its unit, positions, range and gaps.

    Examples
    --------
    >>> from prolific_sk import check_trial, make_crossover
    >>> check_trial(*make_crossover(12, n_days=2, random_state=0)).to_dict()["n_subjects"]
    12
    """

    _section: "_ReviewSection"

    @property
    def findings(self) -> pd.DataFrame:
        return self._section.findings_table()

    @property
    def outcomes(self) -> pd.DataFrame:
        return self._section.outcomes.copy()

    def to_text(self) -> str:
        """The review as it is printed."""
        return printed_result(overview([self._section], []))

    def to_dict(self) -> dict[str, Any]:
        """The review as plain values for JSON."""
        return json_values([self._section])

    def to_html(self, title: str = TITLE) -> str:
        """The report, with every subject's record as a heat map."""
        return render_page(title, overview([self._section], []), draw_figures([self._section]))

    def write(self, report: PathLike, *, title: str = TITLE) -> None:
        """Write the report: whole or not at all, and never over an input.

        Parameters
        ----------
        report : path
        title : str, optional
        """
        path, sections = check_report_name(Path(report)), [self._section]
        content = report_bytes(path, title, overview(sections, []), draw_figures(sections))
        write_whole({path: content}, self._section.inputs)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return render_overview(overview([self._section], []))


@dataclass(frozen=True)
class _ReviewSection(Section):
    """``shared`` has the curves on their common grid, and ``measured`` the readings themselves."""

    shared: list[Records]
    measured: list[Records]
    findings: list[Finding]
    names: Names
    day: pd.Series | None
    outcomes: pd.DataFrame
    facts: dict[str, Any]
    inputs: list[Path]

    @classmethod
    def of(
        cls,
        data: TrialData,
        design: pd.DataFrame,
        shared: list[Records],
        measured: list[Records],
        findings: list[Finding],
    ) -> "_ReviewSection":
        first, names = shared[0], Names(data.labels, {})
        has_values = np.any([~records.curves.empty for records in shared], axis=0)
        n_subjects = (first.by_period(has_values) > 0).sum(axis=0)
        intervals = [] if data.intervals is None else sorted(set(data.intervals["interval"]))
        facts = {
            "files": [path.name for path in data.files],
            "columns": {role: name for role, name in data.roles.items() if role not in _OF_ARMS},
            "unused_columns": data.unused_columns,
            "n_subjects": len(first.subjects),
            "n_curves": len(design),
            "subjects_by_period": dict(zip(first.periods, n_subjects))
            if "period" in design
            else {},
            "epoch": data.epoch,
            "intervals": intervals,
            # Some notes of a reading with arms name them. They were given as warnings then.
            "notes": []
            if "treatment" in data.design
            else [n for n in data.notes if not code_of(n).startswith(QUESTION)],
        }
        outcomes = pd.DataFrame([_describe(*pair, names) for pair in zip(shared, measured)])
        day = design.get("day", design.get("date"))
        return cls(shared, measured, findings, names, day, outcomes, facts, data.files)

    def verdict(self) -> Headline:
        facts, count = self.facts, len(self.findings)
        what = "curve" if self.outcomes["n_positions"].max() > 1 else "row"
        return Headline(
            f"{counted(facts['n_subjects'], 'subject')}, {counted(facts['n_curves'], what)}",
            f"The checks found {counted(count, 'possible problem') if count else 'no problem'}",
            False,
            "No arm was used.",
        )

    def table(self) -> TextTable:
        rows = self.outcomes.to_dict("records")
        return TextTable.of(
            {
                "outcome": [with_unit(row["outcome"] or "not named", row["unit"]) for row in rows],
                "positions": [row["positions"] for row in rows],
                **{
                    name: [number(row[name]) for row in rows]
                    for name in ("lowest", "median", "highest")
                },
                "gaps": [_share(row["share_missing"]) for row in rows],
                "empty": [f"{row['n_empty']:,}" for row in rows],
            },
            "Gaps are a share of all values. The last column counts the rows without any value.",
            n_labels=2,
        )

    def lines(self) -> list[Line]:
        facts = self.facts
        epochs = f"{duration(facts['epoch'])}" if facts["epoch"] else ""
        if facts["intervals"] and facts["intervals"] != [facts["epoch"]]:
            epochs += f"; the files have {_listed(list(map(duration, facts['intervals'])))}"
        periods = facts["subjects_by_period"].items()
        texts = {
            "Files": _listed(facts["files"], 4),
            "Columns": ", ".join(f"{role} = {name!r}" for role, name in facts["columns"].items()),
            "Not used": _listed(facts["unused_columns"], 40),
            "Epoch": epochs,
            "Subjects": _listed(self.shared[0].subjects),
            "Periods": _listed([f"{name} ({counted(n, 'subject')})" for name, n in periods]),
        }
        lines = [Line(label, text) for label, text in texts.items() if text]
        return lines + [Line("Problem", str(finding)) for finding in self.findings]

    def notes(self) -> list[str]:
        return self.facts["notes"]

    def parts(self) -> list[Part]:
        parts = []
        for shared, measured in zip(self.shared, self.measured):
            channel = shared.channel
            name = self.names.outcome(channel) or "value"
            what = with_unit(capital(name), self.names.unit(channel))
            findings = [finding for finding in self.findings if finding.channel == channel]
            drawn = heat_maps(shared, self.day, findings, what)
            drawn.append(distribution_picture(measured, findings, what))
            parts.append(Part(f"The records of {name}", [Block(pictures=drawn)], folded=False))
        return parts

    def findings_table(self) -> pd.DataFrame:
        subject, subjects = self.shared[0].subject, pd.Index(self.shared[0].subjects)
        rows = [
            (
                item.code,
                item.channel,
                item.problem,
                item.remedy,
                subjects[np.unique(subject[item.curves])].tolist(),
            )
            for item in self.findings
        ]
        return pd.DataFrame(rows, columns=["check", "outcome", "problem", "remedy", "subjects"])

    def values(self) -> dict[str, object]:
        return self.facts | {"outcomes": self.outcomes, "findings": self.findings_table()}


def _describe(shared: Records, measured: Records, names: Names) -> dict[str, object]:
    grid, values = shared.curves.grid(), measured.values
    first, last = map(grid.label, grid.positions[[0, -1]])
    positions = f"{len(grid):,} from {first} to {last}" if len(grid) > 1 else "one"
    if len(own := measured.curves.grid()) != len(grid) and not grid.clock:
        positions = f"own, from {' to '.join(map(own.label, own.positions[[0, -1]]))}"
    return {
        "outcome": names.outcome(shared.channel),
        "unit": names.unit(shared.channel),
        "n_positions": len(grid),
        "positions": positions,
        "lowest": float(np.nanmin(values)),
        "median": float(np.median(values[~np.isnan(values)])),
        "highest": float(np.nanmax(values)),
        "share_missing": shared.curves.n_missing.mean() / len(grid),
        "n_empty": int(shared.curves.empty.sum()),
    }


def _share(share: float) -> str:
    return "none" if share == 0 else "< 0.1%" if share < 0.001 else f"{share:.1%}"


def _listed(items: Sequence[Hashable], most: int = _MOST_LISTED) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
