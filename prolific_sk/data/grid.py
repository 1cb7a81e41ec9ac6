"""Where along the curve each column lies, and its quadrature weight."""

import datetime
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from prolific_sk.data.labels import clock_hours, label_number, read_headings
from prolific_sk.formatting import listing, option
from prolific_sk.notes import tell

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
