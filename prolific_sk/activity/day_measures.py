"""Measures of a day of counts: how much, how long, how vigorously and when."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self, TypeAlias

import numpy as np
from scipy.ndimage import uniform_filter1d

from prolific_sk.data.channels import LOG_TOTAL, SPREAD, WHOLE_DAY
from prolific_sk.data.chunks import each_value, row_chunks
from prolific_sk.data.grid import Grid, clock_label
from prolific_sk.formatting import counted
from prolific_sk.notes import tell

_BIN_HOURS = 0.5
_WINDOW_HOURS = (1, 2, 4, 8)
_PEAK_SHARES = (0.05, 0.2, 0.5)
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_HARMONICS = 3
_LEAST_MEASURED = 0.25

Measures: TypeAlias = dict[str, np.ndarray]
# In each bin, the mean count of an epoch and the share of epochs that are active.
UsualDay: TypeAlias = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class DayBins:
    """A day of ``n_epochs`` from the hour ``start``, cut into bins of about half an hour."""

    n_epochs: int
    start: float

    @classmethod
    def ending_at(cls, epoch_ends: Grid) -> Self:
        return cls(len(epoch_ends), epoch_ends.positions[-1] - 24)

    @property
    def edges(self) -> np.ndarray:
        count = min(self.n_epochs, round(24 / _BIN_HOURS))
        return np.arange(count + 1) * self.n_epochs // count

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.edges[:-1], axis=1, dtype=float)


@lru_cache(maxsize=16)
def _windows(bins: DayBins, hours: tuple[int, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    """Names, and bins by windows as 0/1: the whole day, then half-overlapping windows."""
    edges, count = bins.start + 24 * bins.edges / bins.n_epochs, len(bins.edges) - 1
    names, members = [WHOLE_DAY], [np.ones(count, dtype=bool)]
    for width in sorted({max(round(length * count / 24), 1) for length in hours} - {count}):
        for first in range(0, count, max(width // 2, 1)):
            last = edges[(first + width - 1) % count + 1]
            names.append(f"{clock_label(edges[first] % 24)}-{clock_label(last)}")
            members.append((np.arange(count) - first) % count < width)
    return tuple(names), np.array(members, dtype=float).T


@dataclass(frozen=True)
class Tallies:
    """The sums from which all measures are made.

    The first four are days by bins. ``bouts`` is each day's number of bouts, and ``peaks`` has each
    day's mean of its highest active counts, for each of ``_PEAK_SHARES``.
    """

    measured: np.ndarray
    counts: np.ndarray
    active: np.ndarray
    active_logs: np.ndarray
    bouts: np.ndarray
    peaks: np.ndarray


def tally(values: np.ndarray, bins: DayBins, threshold: float) -> Tallies:
    """An epoch is active if it is above ``threshold``. A day's tallies depend on no other day."""
    chunks = [_tally_chunk(values[rows], bins, threshold) for rows in row_chunks(values)]
    return Tallies(*map(np.concatenate, zip(*chunks)))


def _tally_chunk(values: np.ndarray, bins: DayBins, threshold: float) -> tuple[np.ndarray, ...]:
    missing = np.isnan(values)
    measured = np.tile(np.diff(bins.edges).astype(float), (len(values), 1))
    if missing.any():
        values, measured = np.where(missing, 0, values), measured - bins.sums(missing)
    active = values > threshold
    logs = each_value(lambda x: np.log(np.where(x > threshold, x, 1), dtype=float), values)
    # Activity just after a gap is not counted as a new bout, as it may continue the last one.
    bouts = np.count_nonzero(active[:, 1:] & ~(active | missing)[:, :-1], axis=1) + active[:, 0]
    # A peak is the mean of the highest share of the active epochs. A fixed length, such as the best
    # half hour, would also rise if only the time spent active did.
    sizes = np.ceil(np.outer(active.sum(axis=1), _PEAK_SHARES)).astype(int).clip(1)
    highest = np.sort(values, axis=1)[:, ::-1][:, : sizes.max()]
    peaks = np.take_along_axis(np.cumsum(highest, axis=1, dtype=float), sizes - 1, axis=1) / sizes
    peaks[~active.any(axis=1)] = np.nan
    return measured, bins.sums(values), bins.sums(active), bins.sums(logs), bouts, peaks


def usual_day(tallies: Tallies) -> UsualDay:
    measured = np.maximum(tallies.measured.sum(axis=0), 1)
    return tallies.counts.sum(axis=0) / measured, tallies.active.sum(axis=0) / measured


def measures_by_view(tallies: Tallies, bins: DayBins, usual: UsualDay) -> dict[str, Measures]:
    usual_counts, usual_active = usual
    return {
        "volume": volume(tallies, bins, usual_counts),
        "time active": time_active(tallies, bins, usual_active),
        "intensity": intensity(tallies, bins),
        "timing": timing(tallies, bins, usual_active),
    }


@lru_cache(maxsize=16)
def measure_names(bins: DayBins) -> tuple[tuple[str, str], ...]:
    """The view and the name of each column of ``measure_table``."""
    blank = tally(np.zeros((1, bins.n_epochs)), bins, 0)
    views = measures_by_view(blank, bins, usual_day(blank))
    return tuple((view, name) for view, measures in views.items() for name in measures)


def measure_table(tallies: Tallies, bins: DayBins, usual: UsualDay) -> np.ndarray:
    """Days by the measures of all views; NaN for a day of which too little was measured."""
    views = measures_by_view(tallies, bins, usual).values()
    table = np.column_stack([column for measures in views for column in measures.values()])
    whole_day = np.ones((tallies.measured.shape[1], 1))
    share = measured_share(tallies, bins, usual[0], whole_day)[:, 0]
    table[share < _LEAST_MEASURED] = np.nan
    if n_sparse := np.count_nonzero((share > 0) & (share < _LEAST_MEASURED)):
        tell(
            "thin-days",
            f"On {counted(int(n_sparse), 'day')}, the measured times cover under a quarter of the "
            "usual day's activity. These days are used only in the profile.",
        )
    return table


def volume(tallies: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    """The day's total, its logarithm, and the square root of each window's total.

    The square root makes the variance depend less on the mean.
    """
    names, members = _windows(bins, _WINDOW_HOURS)
    sums = _scale_for_gaps(tallies.counts, tallies, bins, usual, members)
    tenth = np.diff(bins.edges) @ usual / 10 or 1.0
    whole = {WHOLE_DAY: sums[:, 0], LOG_TOTAL: np.log(sums[:, 0] + tenth)}
    return dict(zip(names, np.sqrt(sums.T))) | whole


def time_active(tallies: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    names, members = _windows(bins, _WINDOW_HOURS)
    epochs = _scale_for_gaps(tallies.active, tallies, bins, usual, members)
    minutes = np.minimum(epochs, np.diff(bins.edges) @ members) * 1440 / bins.n_epochs
    # Half hours with any activity vary little from day to day, so a long stillness stands out.
    spans, within = _windows(bins, _WINDOW_HOURS[1:])
    any_activity = _scale_for_gaps(tallies.active > 0, tallies, bins, usual, within)
    spread = {f"{SPREAD}, {span}": column for span, column in zip(spans, any_activity.T)}
    length = _ratio(tallies.active.sum(axis=1), tallies.bouts)
    bouts = {"bouts": np.sqrt(_ratio(minutes[:, 0], length)), "log bout length": np.log(length)}
    return dict(zip(names, np.sqrt(minutes.T))) | {WHOLE_DAY: minutes[:, 0]} | bouts | spread


def intensity(tallies: Tallies, bins: DayBins) -> Measures:
    """Logarithms of the active counts.

    On this scale, multiplying all counts by a factor has the same effect in every subject.
    """
    names, members = _windows(bins, _WINDOW_HOURS[-1:])
    typical = _ratio(tallies.active_logs @ members, tallies.active @ members)
    highest = {
        f"highest {share:.0%}": peak for share, peak in zip(_PEAK_SHARES, np.log(tallies.peaks.T))
    }
    return dict(zip(names, typical.T)) | highest


def timing(tallies: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    """Where in the day the active time lies, however much of it there is."""
    sizes = np.diff(bins.edges)
    weights = np.sqrt(tallies.active + (sizes - tallies.measured) * usual)
    shares = _ratio(weights, weights.sum(axis=1, keepdims=True))
    # The day is taken to start at its quietest hour. Activity just after midnight then counts as
    # late, and not as early.
    quietest = np.argmin(uniform_filter1d(usual, max(len(sizes) // 6, 1), mode="wrap"))
    shares = np.roll(shares, -quietest, axis=1)
    # The hour by which a share q is reached, linear within a bin: 24 times the mean over the bins
    # of clip((q - share before the bin) / share in the bin, 0, 1).
    passed, measures = np.cumsum(shares, axis=1), {}
    for quantile in _QUANTILES:
        part = np.clip((quantile - passed + shares) / np.maximum(shares, 1e-12), 0, 1)
        measures[f"{quantile:.0%} done"] = 24 * part.mean(axis=1)
    angle = 2 * np.pi * (np.arange(len(sizes)) + 0.5) / len(sizes)
    for order in range(1, _HARMONICS + 1):
        measures[f"cosine {order}"] = shares @ np.cos(order * angle)
        measures[f"sine {order}"] = shares @ np.sin(order * angle)
    return measures


def measured_share(
    tallies: Tallies, bins: DayBins, usual: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Days by windows: how much of a window's usual activity falls in its measured epochs."""
    # sum(measured epochs * usual) / sum(all epochs * usual), over the window's bins. The small
    # addition gives some weight to bins in which nobody moves.
    expected = usual + 1e-3 * usual.mean() if usual.any() else np.ones(len(usual))
    return tallies.measured * expected @ members / (np.diff(bins.edges) * expected @ members)


def _scale_for_gaps(
    sums: np.ndarray, tallies: Tallies, bins: DayBins, usual: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Sums over windows, scaled up for what was not measured; NaN for under half of a window."""
    share = measured_share(tallies, bins, usual, members)
    windows = share[:, 1:]  # the first is the whole day
    windows[windows < 0.5] = 0
    return _ratio(sums @ members, share)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)
