"""Measures of a day of counts: how much, how long, how vigorously and when."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from prolific_sk.data.channels import LOG_TOTAL, SPREAD, WHOLE_DAY
from prolific_sk.data.grid import clock_label

_BIN_HOURS = 0.5
_WINDOW_HOURS = (1, 2, 4, 8)
_PEAK_SHARES = (0.05, 0.2, 0.5)
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_HARMONICS = 3

Measures = dict[str, np.ndarray]


@dataclass(frozen=True)
class DayBins:
    """A day of ``n_epochs`` from the hour ``start``, cut into bins of about half an hour."""

    n_epochs: int
    start: float

    @property
    def edges(self) -> np.ndarray:
        count = min(self.n_epochs, round(24 / _BIN_HOURS))
        return np.arange(count + 1) * self.n_epochs // count

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.edges[:-1], axis=1, dtype=float)

    def windows(self, hours: tuple[int, ...]) -> tuple[list[str], np.ndarray]:
        """Names, and bins by windows as 0/1: the whole day, then half-overlapping windows."""
        edges, count = self.start + 24 * self.edges / self.n_epochs, len(self.edges) - 1
        names, members = [WHOLE_DAY], [np.ones(count, dtype=bool)]
        for width in sorted({max(round(length * count / 24), 1) for length in hours} - {count}):
            for first in range(0, count, max(width // 2, 1)):
                last = edges[(first + width - 1) % count + 1]
                names.append(f"{clock_label(edges[first] % 24)}-{clock_label(last)}")
                members.append((np.arange(count) - first) % count < width)
        return names, np.array(members, dtype=float).T


@dataclass(frozen=True)
class Tallies:
    """Days by bins; and by day, the number of bouts and the means of the highest active counts."""

    measured: np.ndarray
    counts: np.ndarray
    active: np.ndarray
    active_logs: np.ndarray
    bouts: np.ndarray
    peaks: np.ndarray


def tally(values: np.ndarray, bins: DayBins, threshold: float) -> tuple[np.ndarray, ...]:
    """The fields of ``Tallies`` for some days. An epoch is active if it is above ``threshold``."""
    missing = np.isnan(values)
    measured = np.tile(np.diff(bins.edges).astype(float), (len(values), 1))
    if missing.any():
        values, measured = np.where(missing, 0, values), measured - bins.sums(missing)
    active = values > threshold
    logs = np.log(np.where(active, values, 1), dtype=float)
    # A bout that resumes after a gap may be the same one.
    bouts = np.count_nonzero(active[:, 1:] & ~(active | missing)[:, :-1], axis=1) + active[:, 0]
    # Shares of the active epochs: the best half hour would rise with the time active alone.
    sizes = np.ceil(np.outer(active.sum(axis=1), _PEAK_SHARES)).astype(int).clip(1)
    highest = np.sort(values, axis=1)[:, ::-1][:, : sizes.max()]
    peaks = np.take_along_axis(np.cumsum(highest, axis=1, dtype=float), sizes - 1, axis=1) / sizes
    peaks[~active.any(axis=1)] = np.nan
    return measured, bins.sums(values), bins.sums(active), bins.sums(logs), bouts, peaks


def volume(found: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    """The total, its logarithm, and each window's square root, which has a steadier variance."""
    names, members = bins.windows(_WINDOW_HOURS)
    sums = _made_whole(found.counts, found, bins, usual, members)
    tenth = np.diff(bins.edges) @ usual / 10 or 1.0
    whole = {WHOLE_DAY: sums[:, 0], LOG_TOTAL: np.log(sums[:, 0] + tenth)}
    return dict(zip(names, np.sqrt(sums.T))) | whole


def time_active(found: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    names, members = bins.windows(_WINDOW_HOURS)
    epochs = _made_whole(found.active, found, bins, usual, members)
    minutes = np.minimum(epochs, np.diff(bins.edges) @ members) * 1440 / bins.n_epochs
    # Half hours with any activity vary little from day to day, so a long stillness stands out.
    spans, within = bins.windows(_WINDOW_HOURS[1:])
    stirred = _made_whole(found.active > 0, found, bins, usual, within)
    spread = {f"{SPREAD}, {span}": own for span, own in zip(spans, stirred.T)}
    length = _ratio(found.active.sum(axis=1), found.bouts)
    bouts = {"bouts": np.sqrt(_ratio(minutes[:, 0], length)), "log bout length": np.log(length)}
    return dict(zip(names, np.sqrt(minutes.T))) | {WHOLE_DAY: minutes[:, 0]} | bouts | spread


def intensity(found: Tallies, bins: DayBins) -> Measures:
    """Logarithms, in which scaling every count is the same step for every subject."""
    names, members = bins.windows(_WINDOW_HOURS[-1:])
    typical = _ratio(found.active_logs @ members, found.active @ members)
    highest = {
        f"highest {share:.0%}": peak for share, peak in zip(_PEAK_SHARES, np.log(found.peaks.T))
    }
    return dict(zip(names, typical.T)) | highest


def timing(found: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    """Where in the day the active time lies, however much of it there is."""
    sizes = np.diff(bins.edges)
    weights = np.sqrt(found.active + (sizes - found.measured) * usual)
    shares = _ratio(weights, weights.sum(axis=1, keepdims=True))
    # The day is taken to turn at its quietest hour, so that a late evening counts as late.
    calm = np.argmin(uniform_filter1d(usual, max(len(sizes) // 6, 1), mode="wrap"))
    shares = np.roll(shares, -calm, axis=1)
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
    found: Tallies, bins: DayBins, usual: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Days by windows: how much of a window's usual activity falls in its measured epochs."""
    expected = usual + 1e-3 * usual.mean() if usual.any() else np.ones(len(usual))
    return found.measured * expected @ members / (np.diff(bins.edges) * expected @ members)


def _made_whole(
    sums: np.ndarray, found: Tallies, bins: DayBins, usual: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Sums over windows, scaled up for what was not measured; NaN for under half of a window."""
    share = measured_share(found, bins, usual, members)
    share[:, 1:] *= share[:, 1:] >= 0.5  # the first is the whole day
    return _ratio(sums @ members, share)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)
