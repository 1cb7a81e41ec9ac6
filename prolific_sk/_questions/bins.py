"""The bins of positions or days, and the model that a term has in each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from prolific_sk._formatting import counted, option
from prolific_sk._notes import tell
from prolific_sk._trial.curves import row_chunks
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Grid, clock_hours, label_number
from prolific_sk._trial.sequences import UNKNOWN
from prolific_sk._trial.terms import Terms, separate_arms

# The bins of positions or days, and each curve's mean in them.

Edges = Sequence[float | str] | np.ndarray

OUTSIDE = -1
# The epochs in a day that devices record, from half an hour down to a second.
_EPOCHS_IN_A_DAY = (48, 96, 144, 288, 720, 1440, 2880, 5760, 8640, 17_280, 86_400)
_SLACK = 1e-9


@dataclass(frozen=True)
class Bins:
    """``member`` is the bin of each column or curve, or ``OUTSIDE``. Clock times are hours."""

    start: np.ndarray
    end: np.ndarray
    member: np.ndarray
    clock: bool = False

    def __len__(self) -> int:
        return len(self.start)

    @property
    def ends(self) -> dict[str, np.ndarray]:
        return {"start": self.start, "end": self.end}


@dataclass(frozen=True)
class BinMeans:
    """Curves by bins: the ``mean``, NaN if there is none, and the share that was measured.

    ``n_columns`` is each bin's number of columns.
    """

    mean: np.ndarray
    exposure: np.ndarray
    n_columns: np.ndarray


def check_bins(bins: object) -> None:
    """Raise unless this is ``"auto"`` or a list of edges."""
    if isinstance(bins, str) and bins == "auto":
        return
    edges = list(bins) if isinstance(bins, list | tuple | range | np.ndarray) else []
    numbers = all(label_number(edge) is not None for edge in edges)
    if len(edges) < 2 or not (numbers or _are_clock_times(edges)):
        raise ValueError(
            f"{option('bins', '--bins')} must be 'auto' or at least two edges, all numbers or all "
            f"clock times, like [0, 2, 8] or ['06:00', '22:00', '06:00'], not {bins!r}."
        )
    if numbers and (np.diff(np.array(edges, dtype=float)) <= 0).any():
        raise ValueError(f"The edges of the bins must increase, but they are {bins!r}.")


def position_bins(
    grid: Grid, bins: str | Edges, n_measured: np.ndarray, n_curves: int, counts: bool
) -> Bins:
    """``n_measured`` is the number of curves that have each column."""
    if grid.names is not None and not isinstance(bins, str):
        raise ValueError(f"Named times have no edges. Leave out {option('bins', '--bins')}.")
    if not grid.clock and _is_unlabelled_day(grid, bins, counts):
        tell(
            "columns-taken-as-day",
            f"The {len(grid):,} columns have no clock times, and were taken as one day from "
            "midnight to midnight.",
        )
        grid = Grid(np.arange(len(grid)) * 24 / len(grid), clock=True)
    positions = grid.positions
    step = float(np.median(np.diff(positions))) if len(grid) > 1 else np.inf
    epochs = grid.clock and step <= 0.5 + _SLACK and np.ptp(positions) >= 6
    if epochs and _on_the_hour(positions[-1]) and _on_the_hour(positions[0] - step):
        positions = positions - step  # the labels name the ends of the epochs
    if not isinstance(bins, str):
        return _between_edges(positions, _read_edges(bins, grid.clock), grid.clock, "column")
    if epochs:
        return _hours(positions, step)
    return _spanning(positions, pool_sparse(n_measured, n_curves), grid.clock)


def day_bins(day: np.ndarray, bins: str | Edges, n_periods: int) -> Bins:
    """For curves on these days, from ``n_periods`` periods of all subjects together."""
    if not isinstance(bins, str):
        member = _between_edges(day, _read_edges(bins, False), False, "curve", allow_empty=True)
        return _spanning(day, member.member, False)
    _, code, n_curves = np.unique(day, return_inverse=True, return_counts=True)
    return _spanning(day, pool_sparse(n_curves, n_periods)[code], False)


def pool_sparse(n_measured: np.ndarray, n_units: int) -> np.ndarray:
    """A group for each position. Each is alone, unless units were measured at times of their own.

    Then neighbours are pooled until a group has about one value for each unit.
    """
    total = n_measured.sum()
    if n_measured[n_measured < max(n_units / 4, 2)].sum() <= total / 3:
        return np.arange(len(n_measured))
    middle = (np.cumsum(n_measured) - n_measured / 2) / total
    n_groups = max(round(total / n_units), 1)
    group = np.minimum(np.floor(middle * n_groups), n_groups - 1)
    return np.unique(group, return_inverse=True)[1]


def count_measured(values: np.ndarray) -> np.ndarray:
    """The number of curves that have each column."""
    missing = sum(np.isnan(values[rows]).sum(axis=0) for rows in row_chunks(values))
    return len(values) - np.asarray(missing)


def bin_means(values: np.ndarray, rows: np.ndarray, member: np.ndarray, family: str) -> BinMeans:
    """The means of these ``rows`` in the bins that ``member`` gives for the columns.

    Where a curve has only part of a bin, the mean curve of all the rows says what that part is
    worth. Otherwise a day that lacks its night would seem more active.
    """
    columns = np.argsort(member, kind="stable")[np.sum(member == OUTSIDE) :]
    starts = np.flatnonzero(np.diff(member[columns], prepend=OUTSIDE))
    in_order = np.array_equal(columns, np.arange(values.shape[1]))
    parts = [rows[part] for part in row_chunks(values) if part.start < len(rows)]

    def read(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chunk = values[part] if in_order else values[part][:, columns]
        missing = np.isnan(chunk)
        return (np.where(missing, 0, chunk) if missing.any() else chunk), ~missing

    def by_bin(array: np.ndarray) -> np.ndarray:
        array = np.asarray(array, dtype=float)
        return array if len(starts) == len(columns) else np.add.reduceat(array, starts, axis=-1)

    sizes = np.diff(starts, append=len(columns))
    sums, n_seen = np.empty((2, len(rows), len(starts)))
    for place, (chunk, seen) in zip(row_chunks(values), map(read, parts)):
        sums[place], n_seen[place] = by_bin(chunk), sizes if seen.all() else by_bin(seen)
    if ((n_seen == 0) | (n_seen == sizes)).all():
        return BinMeans(divide(sums, n_seen), n_seen / sizes, sizes)

    totals, n_measured = np.zeros((2, len(columns)))
    for chunk, seen in map(read, parts):
        totals += chunk.sum(axis=0, dtype=float)
        n_measured += seen.sum(axis=0)
    pooled = np.diff(pool_sparse(n_measured, len(rows)), prepend=0) > 0
    pooled[starts] = True
    group = np.cumsum(pooled) - 1
    profile = divide(np.bincount(group, totals), np.bincount(group, n_measured), 0.0)[group]
    expected = np.vstack([by_bin(read(part)[1] * profile) for part in parts])
    n_columns = by_bin(n_measured > 0)
    whole = by_bin(profile * (n_measured > 0))
    exposure = divide(n_seen, n_columns, 0.0)
    if family == "poisson":
        exposure = np.where(whole > 0, divide(expected, whole), exposure)
        return BinMeans(divide(sums, exposure * n_columns), exposure, n_columns)
    mean = divide(sums - expected, n_seen) + divide(whole, n_columns)
    return BinMeans(mean.clip(0, 1) if family == "binomial" else mean, exposure, n_columns)


def divide(
    top: np.ndarray | float, bottom: np.ndarray | float, otherwise: float = np.nan
) -> np.ndarray:
    """The quotient where ``bottom`` is positive."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise)
    return np.divide(top, bottom, out=out, where=bottom > 0)


def _are_clock_times(edges: Edges) -> bool:
    return all(clock_hours(edge) is not None for edge in edges)


def _on_the_hour(hours: float) -> bool:
    return abs(hours - round(hours)) < 1e-6


def _is_unlabelled_day(grid: Grid, bins: str | Edges, counts: bool) -> bool:
    """Whether columns without clock times can only be meant as the epochs of a day."""
    if len(grid) not in _EPOCHS_IN_A_DAY or not grid.even:
        return False
    first, last = grid.positions[[0, -1]]
    unlabelled = (first, last) == (0, 1)
    minutes = len(grid) == 1440 and first in (0, 1) and last - first == 1439
    if isinstance(bins, str):
        return counts and (unlabelled or minutes)
    if _are_clock_times(bins):
        return unlabelled or minutes
    return unlabelled and float(bins[-1]) > 1


def _read_edges(bins: Edges, clock: bool) -> np.ndarray:
    if not _are_clock_times(bins):
        return np.array(bins, dtype=float)
    if not clock:
        raise ValueError(
            f"The bins {list(bins)!r} are clock times, but the positions or days are not. Give "
            "the edges as numbers."
        )
    hours = np.array([clock_hours(edge) for edge in bins], dtype=float)
    hours += 24 * np.cumsum(np.diff(hours, prepend=-1) <= 0)
    if np.ptp(hours) > 24 + _SLACK:
        raise ValueError(f"The bins {list(bins)!r} cover more than a day. Put the edges in order.")
    return hours


def _between_edges(
    positions: np.ndarray, edges: np.ndarray, clock: bool, noun: str, allow_empty: bool = False
) -> Bins:
    """A bin includes its start. The last also includes its end."""
    slack = _SLACK * np.abs(positions).max()
    positions = positions + slack
    if clock and np.ptp(positions) <= 24:
        positions = edges[0] + (positions - edges[0]) % 24
    member = np.searchsorted(edges[:-1], positions, side="right") - 1
    member[positions > edges[-1] + 2 * slack] = OUTSIDE
    empty = np.setdiff1d(np.arange(len(edges) - 1), member)
    if len(empty) and not allow_empty:
        label = Grid(edges, clock).label
        raise ValueError(
            f"The bin from {label(edges[empty[0]])} to {label(edges[empty[0] + 1])} holds no "
            f"{noun}. Give the edges in the units of the curves' positions; columns without "
            "positions count from 0 to 1."
        )
    if n_outside := int(np.sum(member == OUTSIDE)):
        tell(
            "outside-bins", f"{counted(n_outside, noun)} outside the bins had no part in the test."
        )
    return Bins(edges[:-1], edges[1:], member, clock)


def _hours(positions: np.ndarray, step: float) -> Bins:
    hour = np.floor(positions + 1e-6)
    last = positions[-1] + step
    if _on_the_hour(positions[-1]):  # a lone closing point joins the hour that it closes
        hour[-1], last = hour[-1] - 1, positions[-1]
    starts, member = np.unique(hour, return_inverse=True)
    ends = np.minimum(starts + 1, last)
    return Bins(np.maximum(starts, positions[0]).round(9), ends.round(9), member, clock=True)


def _spanning(positions: np.ndarray, member: np.ndarray, clock: bool) -> Bins:
    """Bins that run from their first position to their last. Empty ones are left out."""
    inside = member != OUTSIDE
    kept, code = np.unique(member[inside], return_inverse=True)
    start, end = np.full(len(kept), np.inf), np.full(len(kept), -np.inf)
    np.minimum.at(start, code, positions[inside])
    np.maximum.at(end, code, positions[inside])
    member = np.full(len(positions), OUTSIDE)
    member[inside] = code
    return Bins(start, end, member, clock)


# Which periods each term is estimated from, and the model that it has in every bin.

TREATMENT, CARRYOVER = "treatment", "carryover"


@dataclass(frozen=True)
class TermDesign:
    """The ``periods`` that a term is estimated from, and the ``codes`` of the arms that have it.

    With ``within``, every subject has a level. With ``joint``, both terms are in one model.
    """

    term: str
    periods: np.ndarray
    codes: tuple[int, ...]
    within: bool
    joint: bool = False


@dataclass(frozen=True)
class PeriodBins:
    """Subjects by periods by bins, with zeros where nothing was measured.

    ``exposure`` is the number of whole curves that ``mean`` and ``mean_square`` are averages of.
    Each of these has ``n_columns`` values in a bin.
    """

    mean: np.ndarray
    mean_square: np.ndarray
    exposure: np.ndarray
    n_columns: np.ndarray


def term_designs(trial: Trial, terms: Terms, carryover: bool) -> list[TermDesign]:
    """The treatment's design, then the carryover's if the trial has one.

    Washout periods inform the carryover alone, and treated periods the treatment alone, so that
    neither effect can pass for the other.
    """
    arm, after = trial.sequences.arm, trial.sequences.carryover_arm
    codes = tuple(range(1, len(trial.arms)))
    untreated = arm.max(axis=0) <= 0
    follows = (after > 0).any(axis=0) & trial.ordered
    carried = tuple(item.code for item in terms.contrasts if item.carryover)
    if carryover and carried and (follows & ~untreated).any():
        every = np.ones(len(untreated), dtype=bool)
        return [
            TermDesign(TREATMENT, every, codes, within=True, joint=True),
            TermDesign(CARRYOVER, every, carried, within=True, joint=True),
        ]
    washout = untreated & follows
    within = _separate(arm[:, ~washout], trial.ordered, within=True)
    designs = [TermDesign(TREATMENT, ~washout, codes, within == codes)]
    if washout.any() and (carried := _separate(after[:, untreated], True, within=False)):
        within = _separate(after[:, untreated], True, within=True)
        designs.append(TermDesign(CARRYOVER, untreated, carried, within == carried))
    return designs


def _separate(table: np.ndarray, period_effects: bool, within: bool) -> tuple[int, ...]:
    """The codes whose effect a sequences-by-periods table can estimate."""
    table = table[(table != UNKNOWN).any(axis=1)]
    return tuple(
        int(code) for code in 1 + np.flatnonzero(separate_arms(table, period_effects, within))
    )


class PeriodAverager:
    """Averages some curves within each subject's period, and by day within each bin of days."""

    def __init__(self, trial: Trial, periods: np.ndarray, day_bin: np.ndarray | None) -> None:
        used = periods[trial.period]
        period = (np.cumsum(periods) - 1)[trial.period[used]]
        self.shape = trial.n_subjects, int(periods.sum())
        self.cell = trial.subject[used] * self.shape[1] + period
        day_bin = np.zeros(len(period), dtype=int) if day_bin is None else day_bin
        inside, n_bins = np.flatnonzero(day_bin != OUTSIDE), day_bin.max() + 1
        self._members = sparse.csr_array(
            (np.ones(len(inside)), ((self.cell * n_bins + day_bin)[inside], inside)),
            shape=(np.prod(self.shape) * n_bins, len(period)),
        )

    def average(self, curves: BinMeans) -> PeriodBins:
        mean, exposure = curves.mean, curves.exposure
        if (missing := np.isnan(mean)).any():
            mean, exposure = np.where(missing, 0.0, mean), np.where(missing, 0.0, exposure)
        weighted = exposure * mean
        weights, sums, squares = (
            (self._members @ part).reshape(*self.shape, -1)
            for part in (exposure, weighted, weighted * mean)
        )
        moments = divide(sums, weights, 0.0), divide(squares, weights, 0.0)
        return PeriodBins(*moments, weights, curves.n_columns)

    def average_columns(self, columns: np.ndarray) -> np.ndarray:
        """From curves by columns to subjects by periods by columns by bins of days (or one)."""
        means = divide(self._members @ columns, self._members.sum(axis=1)[:, None], 0.0)
        return means.reshape(*self.shape, -1, columns.shape[1]).swapaxes(2, 3)
