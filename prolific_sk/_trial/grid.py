"""Positions along the curve: as people write them, as a grid, and in windows."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from prolific_sk._formatting import counted, joined, listing, option
from prolific_sk._notes import tell

# Numbers, clock times and durations as people write them, in cells and in headings.

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "–", "—"})
# What follows the hour and its colon in a clock time. Timestamps are read with this pattern too,
# so it must be valid for both Python and Arrow.
AFTER_HOUR = (
    r"(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?\s*"
    r"(?:(?P<half>[ap])\.? ?m\.?)?"
)
_CLOCK = re.compile(rf"(?P<hour>\d{{1,2}}):{AFTER_HOUR}", re.I)
_NUMBERED = re.compile(r"(\D+?)(\d+(?:\.\d+)?)")
_NUMBER = r"\d+(?:[.,]\d+)?"
# 36:00, -0:30, and with days as pandas and Python write them: -1 days +23:30:00.
_ELAPSED = re.compile(r"(?:(-?\d+) ?d(?:ays?)?,? ?)?([-+]?)(\d+)(:[\d:.,]+)")
# ISO 8601's durations, in which CDISC's data sets give the time since a dose: -PT1H30M.
_ISO = re.compile(
    r"([-+]?)P(?=.*\d)(?:{0}W)?(?:{0}D)?(?:T(?:{0}H)?(?:{0}M)?(?:{0}S)?)?".format(f"(-?{_NUMBER})")
)
_WITH_UNITS = re.compile(
    r"([-+]?)(?=\d)(?:{0} ?w(?:eeks?)? ?)?(?:{0} ?d(?:ays?)? ?)?(?:{0} ?h(?:(?:ou)?rs?)? ?)?"
    r"(?:{0} ?min(?:ute)?s? ?)?(?:{0} ?s(?:ec(?:ond)?s?)?)?".format(f"({_NUMBER})"),
    re.I,
)
_UNIT_SECONDS = (604_800, 86_400, 3_600, 60, 1)


def _pattern(decimal: str) -> re.Pattern[str]:
    groups = "".join(mark for mark in ".,' \u00a0\u202f’" if mark != decimal)
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


NUMBER_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def parse_number(text: str, decimal: str) -> float | None:
    """The number, NaN for a mark of a missing value, or None if it is neither."""
    if NUMBER_PATTERNS[decimal].fullmatch(text):
        plain = re.sub(rf"[^-+\deE{decimal}]", "", text.replace("−", "-"))
        return float(plain.replace(",", "."))
    return np.nan if text.casefold() in MISSING else None


def clock_hours(label: object) -> float | None:
    """Hours since midnight, or None if the label is no clock time."""
    if isinstance(label, datetime.time):
        return label.hour + label.minute / 60 + (label.second + label.microsecond / 1e6) / 3600
    if isinstance(label, datetime.timedelta):
        return label.total_seconds() / 3600
    return _written_hours(label) if isinstance(label, str) else None


@lru_cache(maxsize=4096)  # every step of a Pipeline reads the same day of labels
def _written_hours(label: str) -> float | None:
    match = _CLOCK.fullmatch(label.strip())
    if match is None:
        return None
    hour, seconds = int(match["hour"]), float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    return hour + int(match["minute"]) / 60 + seconds / 3600


def label_number(label: object) -> float | None:
    """The label as a finite number, or None."""
    if isinstance(label, bool) or not isinstance(label, Real | str):
        return None
    try:
        number = float(label)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def series_number(label: str) -> float:
    """The number that ends a label such as ``m0001``."""
    return float(_NUMBERED.sub(r"\2", label.strip()))


def label_kind(label: object) -> str | None:
    """``"number"``, ``"clock"``, the stem of a numbered label such as ``m0001``, or None."""
    if clock_hours(label) is not None:
        return "clock"
    if label_number(label) is not None:
        return "number"
    match = _NUMBERED.fullmatch(label.strip()) if isinstance(label, str) else None
    return f"{match[1].casefold()}#" if match else None


def colon_hours(text: str) -> float | None:
    """The hours of a clock time, which may have a sign, days, or any number of hours; or None."""
    if (hours := clock_hours(text)) is not None:
        return hours
    match = _ELAPSED.fullmatch(text.replace("−", "-"))
    if match is None or (past_hour := clock_hours(f"0{match[4]}")) is None:
        return None
    days, sign, whole, _ = match.groups("0")
    hours = int(whole) + past_hour
    return 24 * int(days) + (0.0 - hours if sign == "-" else hours)


def duration_hours(text: str) -> float | None:
    """The hours of a duration such as PT1H30M or 90 min, or None."""
    text = text.replace("−", "-")
    if (match := _ISO.fullmatch(text) or _WITH_UNITS.fullmatch(text)) is None:
        return None
    sign, *parts = match.groups("0")
    hours = sum(float(n.replace(",", ".")) * unit for n, unit in zip(parts, _UNIT_SECONDS)) / 3600
    return 0.0 - hours if sign == "-" else hours


def is_elapsed(hours: np.ndarray) -> bool:
    """Whether these cannot be times of day. An evening may run on, from 20:00 to 26:00."""
    first, last = np.nanmin(hours), np.nanmax(hours)
    seconds = 3600 * hours
    has_fractions = bool((np.abs(seconds - np.round(seconds)) > 1e-4).any())
    return (
        has_fractions or first < 0 or (last > 24 and not (12 <= first < 24 and last - first < 24))
    )


def read_headings(headings: Sequence[Hashable]) -> list[tuple[str | None, float]]:
    """Each heading's kind, which is that of ``label_kind`` or "duration", and its position."""
    texts = (name for name in headings if isinstance(name, str))
    with_comma = (name for name in texts if "," in name and parse_number(name, ".") is None)
    decimal = "," if any(parse_number(name, ",") is not None for name in with_comma) else "."
    return [_read_heading(name, decimal) for name in headings]


def _read_heading(heading: Hashable, decimal: str) -> tuple[str | None, float]:
    if not isinstance(heading, str):
        position = label_number(heading) if clock_hours(heading) is None else clock_hours(heading)
        return label_kind(heading), math.nan if position is None else position
    if ":" in heading and (hours := colon_hours(heading)) is not None:
        return "clock", hours
    number = parse_number(heading, decimal)
    if re.fullmatch(r"[-+\d.]+_[\d_.]+", heading):  # Python would read 0_25 as 25
        return None, math.nan
    number = label_number(heading) if number is None else number
    if number is not None:
        return ("number" if math.isfinite(number) else None), number
    if (hours := duration_hours(heading)) is not None:
        return "duration", hours
    kind = label_kind(heading)
    return kind, (series_number(heading) if kind else math.nan)


# Where along the curve each column lies, and its quadrature weight.

_MOST_CACHED_LABELS = 10_000
# How scikit-learn and polars begin the headings that they make up.
_STEMS = ("x", "column_")
# A single column with another kind of heading, such as FEV1, is named for its outcome.
_OF_VALUES = ("number", "clock", "duration")


@dataclass(frozen=True)
class Grid:
    """Increasing positions. Clock times are hours, and run past 24 after midnight.

    Times that have ``names`` have an order but no spacing. Their positions count the names from 0.
    Points that are ``assumed`` to be evenly spaced run from 0 to 1. Their columns had no headings,
    or only some that are listed in ``unread`` because they may stand for other positions.
    """

    positions: np.ndarray
    clock: bool = False
    names: tuple[str, ...] | None = None
    assumed: bool = False
    unread: tuple[Hashable, ...] = ()

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def scaled(self) -> np.ndarray:
        """The positions from 0 to 1."""
        return (self.positions - self.positions[0]) / (np.ptp(self.positions) or 1.0)

    @cached_property
    def even(self) -> bool:
        steps = np.diff(self.scaled)
        return len(steps) < 2 or bool(np.ptp(steps) < 1e-6 * steps.mean())

    @cached_property
    def weights(self) -> np.ndarray:
        """Trapezoid weights that sum to 1, with the ends widened so an even grid's are equal."""
        if self.even:
            return np.full(len(self), 1 / len(self))
        steps = np.diff(self.scaled)
        padded = np.concatenate([[steps.min()], steps, [steps.min()]])
        widths = padded[:-1] + padded[1:]
        return widths / widths.sum()

    def check_spacing(self) -> None:
        """For a result that depends on how far apart the points are."""
        self._refuse_unread()
        if self.assumed:
            text = (
                "The curves' columns have no positions, so their points were taken as evenly "
                "spaced from 0 to 1. If they are not, head the columns with their positions."
            )
            tell("even-spacing", text)

    def _refuse_unread(self) -> None:
        if self.unread:
            raise ValueError(
                f"The headings {listing(self.unread, 4)} do not say where the points lie. Head the "
                "columns alike, as in 0, 0.5 or conc_0, conc_0.5, or give grid=. scikit-learn "
                "replaces headings that are not text by x0, x1 and so on; to keep them, use "
                "curves.rename(columns=str)."
            )

    def locate(self, position: "Position") -> float:
        """A position given as a number, a clock time or a name."""
        self._refuse_unread()
        hours = clock_hours(position)
        if self.names is not None and position not in (-np.inf, np.inf):
            if str(position) not in self.names:
                raise ValueError(
                    f"No time is called {position!r}. Choose from {listing(self.names, 20)}."
                )
            return self.names.index(str(position))
        if hours is None:
            if isinstance(position, str) and label_number(position) is None:
                raise ValueError(
                    f"A window cannot end at {position!r}: that is no number or clock time, "
                    "and the curves' times have no names."
                )
            return float(position)  # type: ignore[arg-type]
        if not self.clock:
            raise ValueError(
                f"{position!r} is a clock time, but the curves' columns were not. "
                + option(
                    "Keep their labels with set_output(transform='pandas'), or pass grid=.",
                    "Give a number on the scale of the positions.",
                )
            )
        wraps = hours < self.positions[0] - 1e-9 and self.positions[-1] >= 24
        return hours + 24 if wraps else hours

    def __getitem__(self, columns: slice | np.ndarray) -> "Grid":
        return replace(self, positions=self.positions[columns])

    def label(self, position: float) -> str:
        if self.names is not None:
            return self.names[round(position)]
        return clock_label(position) if self.clock else f"{position:.4g}"


Position: TypeAlias = float | str | datetime.time | datetime.timedelta
GridInput: TypeAlias = Grid | ArrayLike | Sequence[Position] | None


def clock_label(hours: float, seconds: bool = False) -> str:
    """``HH:MM``; the midnight that ends the first day is ``24:00``."""
    total = round(hours * 3600) if seconds else round(hours * 60) * 60
    total = total if total == 86400 else total % 86400
    label = f"{total // 3600:02d}:{total // 60 % 60:02d}"
    return f"{label}:{total % 60:02d}" if seconds else label


def clock_labels(hours: Iterable[float]) -> list[str]:
    """Labels for a grid, with seconds only if it needs them."""
    values = np.array(list(hours))
    seconds = not np.allclose(values * 60, np.round(values * 60), rtol=0, atol=1e-6)
    return [clock_label(value, seconds) for value in values]


def read_grid(labels: Sequence[Hashable] | None, n_points: int, given: GridInput = None) -> Grid:
    """The grid from ``given``, else from column labels that give one, else an even one."""
    if given is not None:
        return _given_grid(given, n_points, labels)
    if labels is None:
        return Grid(np.linspace(0, 1, n_points), assumed=n_points > 1)
    grid = (_cached_grid if n_points <= _MOST_CACHED_LABELS else _grid_of_labels)(tuple(labels))
    return replace(grid, positions=grid.positions.copy())


def digits_as_clock(grid: Grid, headings: Sequence[Hashable]) -> np.ndarray | None:
    """The hours, if the headings end in clock times without a colon: 0000, 0030, 0100."""
    hours, minutes = np.divmod(grid.positions, 100)
    has_digits = all(isinstance(name, str) and name[-4:].isdigit() for name in headings)
    if grid.even or minutes.max() >= 60 or not has_digits:
        return None
    return hours + minutes / 60 if Grid(hours + minutes / 60).even else None


def _grid_of_labels(labels: tuple[Hashable, ...]) -> Grid:
    """Headings are read as those of a file are."""
    kinds, positions = zip(*read_headings(labels))
    common, count = Counter(kinds).most_common(1)[0]
    if common is not None and max(8, 0.8 * len(labels)) <= count < len(labels):
        strays = [label for label, kind in zip(labels, kinds) if kind != common]
        raise ValueError(
            f"Columns {listing(strays)} are not grid points like the others. Leave them out "
            "of the curves; covariates belong in the design."
        )
    even = read_grid(None, len(labels))
    made_up = {stem: labels == tuple(f"{stem}{n}" for n in range(len(labels))) for stem in _STEMS}
    if not any(kinds) or made_up["column_"] or (len(labels) == 1 and common not in _OF_VALUES):
        return even
    if count < len(labels) or made_up["x"]:
        return replace(even, unread=labels if len(labels) > 2 else ())
    grid = _increasing(np.array(positions, float), common == "clock", labels)
    hours = digits_as_clock(grid, labels)
    return grid if hours is None else Grid(hours, clock=True)


# A search or a power study reads the same labels in every fit.
_cached_grid = lru_cache(maxsize=16)(_grid_of_labels)


def _given_grid(given: Any, n_points: int, labels: Sequence[Hashable] | None) -> Grid:
    if isinstance(given, Grid):
        given = clock_labels(given.positions) if given.clock else given.positions
    if np.ndim(given) != 1 or len(given) != n_points:
        raise ValueError(f"grid must list {n_points} positions, one per column of the curves.")
    kinds, positions = zip(*read_headings(list(given)))
    if set(kinds) not in ({"number"}, {"clock"}):
        raise ValueError("grid must be all finite numbers or all clock times.")
    grid, headed = _increasing(np.array(positions), kinds[0] == "clock", list(given)), None
    if labels is not None:
        headed = read_grid(labels, n_points)
    if headed is None or headed.assumed or _counts_columns(headed):
        return grid
    # The grid may give the same times in another unit, or from another origin.
    if not np.allclose(headed.scaled, grid.scaled, rtol=0.02, atol=1e-3):
        raise ValueError(
            f"grid has {listing(given, 5)}, but the curves' columns are headed "
            f"{listing(labels or (), 5)}, which are spaced otherwise. Leave out grid, or correct "
            "the headings."
        )
    return grid


def _counts_columns(grid: Grid) -> bool:
    """Headings such as 0, 1, 2 or V1, V2, V3 may only number the columns."""
    numbers = grid.positions[0] + np.arange(len(grid))
    return not grid.clock and numbers[0] in (0, 1) and np.array_equal(grid.positions, numbers)


def _increasing(positions: np.ndarray, clock: bool, labels: Sequence[Hashable]) -> Grid:
    descents = np.flatnonzero(np.diff(positions) <= 0)
    if clock and len(descents) == 1 and positions[-1] <= positions[0]:
        wraps = positions[descents[0] + 1] < positions[descents[0]]
        positions[descents[0] + 1 :] += 24 * wraps
        descents = np.flatnonzero(np.diff(positions) <= 0)
    if len(descents):
        raise ValueError(
            f"The grid must increase, but {labels[descents[0] + 1]!r} comes after "
            f"{labels[descents[0]]!r}. Sort the columns and remove repeats."
        )
    return Grid(positions, clock)


# A window of positions, as the columns that lie in it.

# Both ends count. An end that is None or infinite is open, and None is the whole curve.
Window: TypeAlias = tuple[Position | None, Position | None] | None
Days: TypeAlias = tuple[float | None, float | None] | None


def check_pair(name: str, pair: object, example: str) -> None:
    """Raise unless this is None or two ends: numbers, clock times, names, or None if open."""
    if pair is None:
        return
    ends = pair if isinstance(pair, tuple | list | np.ndarray) else ()
    if len(ends) != 2 or not (_is_end(ends[0], -np.inf) and _is_end(ends[1], np.inf)):
        like = option(f", like {example}", "")
        raise ValueError(
            f"{option(name, f'The {name}')} must be a first and a last value{like}, not {pair!r}."
        )


def _is_end(end: object, infinity: float) -> bool:
    is_open = end is None or (isinstance(end, float | np.floating) and bool(end == infinity))
    is_name = isinstance(end, str) and any(map(str.isalpha, end))
    return is_open or is_name or label_number(end) is not None or clock_hours(end) is not None


def window_ends(grid: Grid, window: Window) -> tuple[float, float]:
    """As positions. An open end is the grid's own."""
    check_pair("window", window, "(0, 12) or ('08:00', '20:00')")
    ends = []
    for end, outermost in zip((None, None) if window is None else window, grid.positions[[0, -1]]):
        position = outermost if end is None else grid.locate(end)
        ends.append(float(position if np.isfinite(position) else outermost))
    first, last = ends
    # On a day that runs past midnight, a start just before the first column is not tomorrow's.
    return (first - 24 if grid.clock and first > grid.positions[-1] >= 24 else first), last


def window_columns(grid: Grid, window: Window) -> slice:
    """The columns from the window's first position to its last, both included."""
    first, last = window_ends(grid, window)
    positions, slack = grid.positions, 1e-9 * np.abs(grid.positions).max()
    inside = np.flatnonzero((positions >= first - slack) & (positions <= last + slack))
    if len(inside) == 0 and grid.clock and first > last:
        raise ValueError(
            f"The window {window_text(window)} crosses the start of the day. Let the day start "
            f"at another time, with {option('day_start=', '--day-start')} when it is read."
        )
    if len(inside) == 0:
        raise ValueError(
            f"The window {window_text(window)} holds no point of the curves, which run from "
            f"{grid.label(positions[0])} to {grid.label(positions[-1])}. Give its ends in that "
            "order and those units; columns without positions count from 0 to 1."
        )
    return slice(inside[0], inside[-1] + 1)


def overreach(grid: Grid, window: Window) -> str | None:
    """Says so if the window reaches further beyond the curves than their longest step."""
    first, last = window_ends(grid, window)
    start, end = grid.positions[[0, -1]]
    reach = (1 + 1e-9) * np.diff(grid.positions).max(initial=0)
    if first >= start - reach and last <= end + reach:
        return None
    return (
        f"The window {window_text(window)} reaches beyond the curves, which run from "
        f"{grid.label(start)} to {grid.label(end)}."
    )


def analysed_columns(grid: Grid, window: Window) -> slice:
    """``window_columns``, with a note if the window asks for more than the curves have."""
    columns = window_columns(grid, window)
    if beyond := overreach(grid, window):
        tell("window-beyond-curves", f"{beyond} Only that part was analysed.")
    return columns


def window_text(window: Window) -> str:
    first, last = window or (None, None)
    return (
        f"from {'the start' if first is None else first} to {'the end' if last is None else last}"
    )


def check_days(days: Days) -> tuple[float, float]:
    """The first and last day, infinite where open."""
    check_pair("days", days, "(3, 7)")
    first, last = (None, None) if days is None else days
    if any(
        label_number(end) is None and end not in (None, -np.inf, np.inf) for end in (first, last)
    ):
        raise ValueError(f"days must be two numbers, not {days!r}. Times go in window.")
    return -np.inf if first is None else float(first), np.inf if last is None else float(last)


def name_stretches(grid: Grid, marked: np.ndarray, most: int = 6) -> str:
    """The runs of marked positions, in words: ``from 1 to 3 and at 7``."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    labels = [map(grid.label, grid.positions[[start, stop - 1]]) for start, stop in edges[:most]]
    words = [f"at {a}" if a == b else f"from {a} to {b}" for a, b in labels]
    if len(edges) > most:
        words.append(f"in {counted(len(edges) - most, 'more place')}")
    return joined(words)
