"""Where along the curve each column lies, and its quadrature weight."""

import datetime
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from prolific_sk.formatting import listing, option

# What follows the hour and its colon in a clock time. Timestamps are read with this pattern too,
# so it must be valid for both Python and Arrow.
AFTER_HOUR = (
    r"(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?\s*"
    r"(?:(?P<half>[ap])\.? ?m\.?)?"
)
_CLOCK = re.compile(rf"(?P<hour>\d{{1,2}}):{AFTER_HOUR}", re.I)
_MOST_CACHED_LABELS = 10_000
_NUMBERED = re.compile(r"(\D+?)(\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class Grid:
    """Increasing positions. Clock times are hours, and run past 24 after midnight.

    Times that have ``names`` have an order but no spacing. Their positions count the names from 0.
    """

    positions: np.ndarray
    clock: bool = False
    names: tuple[str, ...] | None = None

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

    def locate(self, position: "Position") -> float:
        """A position given as a number, a clock time or a name."""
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
        return Grid(self.positions[columns], self.clock, self.names)

    def label(self, position: float) -> str:
        if self.names is not None:
            return self.names[round(position)]
        return clock_label(position) if self.clock else f"{position:.4g}"


Position: TypeAlias = float | str | datetime.time | datetime.timedelta
GridInput: TypeAlias = Grid | ArrayLike | Sequence[Position] | None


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


def read_grid(labels: Sequence[Hashable] | None, n_points: int, given: GridInput = None) -> Grid:
    """The grid from ``given``, else from column labels that give one, else an even one."""
    if given is not None or labels is None or n_points > _MOST_CACHED_LABELS:
        return _read_grid(labels, n_points, given)
    grid = _grid_of_labels(tuple(labels))
    return Grid(grid.positions.copy(), grid.clock)


# A search or a power study reads the same labels in every fit.
@lru_cache(maxsize=16)
def _grid_of_labels(labels: tuple[Hashable, ...]) -> Grid:
    return _read_grid(labels, len(labels), None)


def _read_grid(labels: Sequence[Any] | None, n_points: int, given: Any) -> Grid:
    kinds = None if labels is None else [label_kind(label) for label in labels]
    if labels is not None and kinds is not None:
        common, count = Counter(kinds).most_common(1)[0]
        if common is not None and max(8, 0.8 * n_points) <= count < n_points:
            strays = [label for label, kind in zip(labels, kinds) if kind != common]
            raise ValueError(
                f"Columns {listing(strays)} are not grid points like the others. Leave them out "
                "of the curves; covariates belong in the design."
            )
    if isinstance(given, Grid):
        given = clock_labels(given.positions) if given.clock else given.positions
    if given is not None:
        if np.ndim(given) != 1 or len(given) != n_points:
            raise ValueError(f"grid must list {n_points} positions, one per column of the curves.")
        labels, kinds = list(given), [label_kind(label) for label in given]
        if set(kinds) not in ({"number"}, {"clock"}):
            raise ValueError("grid must be all finite numbers or all clock times.")
    if labels is None or kinds is None or set(kinds) not in ({"number"}, {"clock"}):
        return Grid(np.linspace(0, 1, n_points))
    clock = kinds[0] == "clock"
    positions = np.array([(clock_hours if clock else label_number)(label) for label in labels])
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
