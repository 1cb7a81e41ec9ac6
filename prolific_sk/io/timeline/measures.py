"""What timed values are: counts to sum, levels to average, or running totals to difference."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from prolific_sk.data.design_columns import plain_name
from prolific_sk.io.recordings import Recording
from prolific_sk.io.timeline.epochs import DAY, as_seconds

_COUNTS = re.compile(
    r".*counts?|steps?(total|\d\d)?|activity|axis\d|vm|vectormagnitude|calories(\d\d)?"
)
_LEVELS = re.compile(
    r"gl|sgv|hr|bpm|[sd]bp|map|lux|spo2|.*(glucose|heart|pulse|pressure|temp|light|licht|lumi).*"
)
_SAMPLE = 2_000
# Among fewer counts, it says little that none is zero.
_LEAST_COUNTS = 10
_LEAST_RISES = 12
_STRETCH = 4_000

ABSENT_QUESTION = (
    "some epochs are not listed, and no count is zero. If the device leaves out the epochs without "
    "activity, give --absent zero. If those epochs were not measured, give --absent missing."
)
TOTALS_QUESTION = (
    "the values only rise, apart from resets, so they seem to be running totals. Set --measure "
    "total to analyse their increases. If they are not totals, set --measure count or "
    "--measure level."
)


def measure_of(heading: str) -> str | None:
    """What a column's heading says of its values, if anything."""
    name = plain_name(heading)
    return "count" if _COUNTS.fullmatch(name) else "level" if _LEVELS.fullmatch(name) else None


def check_summable(recordings: Sequence[Recording], reason: str) -> None:
    """Ask before summing values that do not look like counts. ``reason`` says why they would be."""
    doubtful = [item for item in recordings if item.measure == "level"]
    unknown = [item for item in recordings if item.measure is None]
    if not doubtful and unknown:
        doubtful = [] if _look_like_counts(_sample(unknown)) else unknown
    if doubtful:
        raise ValueError(
            f"{doubtful[0].source}: the values do not look like counts, and {reason}. Set "
            "--measure count if they are counts, to be summed, or --measure level if they are "
            "levels, to be averaged."
        )


def _sample(recordings: Sequence[Recording]) -> np.ndarray:
    parts = [item.counts.to_numpy()[:: 1 + len(item.counts) // _SAMPLE] for item in recordings]
    return np.concatenate(parts)


def check_zeros_listed(recordings: Sequence[Recording], measure: str | None) -> None:
    """Ask what the unlisted epochs mean, if one subject's counts have some, but have no zero."""
    recordings = [r for r in recordings if (measure or r.measure) != "level" and not r.absent]
    if not recordings or any((item.counts.to_numpy() == 0).any() for item in recordings):
        return
    values = np.concatenate([item.counts.dropna() for item in recordings])
    if len(values) < _LEAST_COUNTS or not _has_unlisted_epochs(recordings):
        return
    first = recordings[0]
    if (measure or first.measure) == "count":
        raise ValueError(f"{first.source}, subject {first.subject!r}: {ABSENT_QUESTION}")
    if not (values % 1).any() and 0 < values.min() <= np.median(values) / 5:
        raise ValueError(
            f"{first.source}, subject {first.subject!r}: {ABSENT_QUESTION} If the values are not "
            "counts, give --measure level."
        )


def _has_unlisted_epochs(recordings: Sequence[Recording]) -> bool:
    """Whole days do not count, nor the time before and after the record, nor a change of clocks."""
    starts = np.concatenate([as_seconds(item.counts.index) for item in recordings])
    steps = np.concatenate([np.full(len(r.counts), r.epoch.total_seconds()) for r in recordings])
    order = np.argsort(starts, kind="stable")
    ends, following = (starts + steps)[order][:-1], starts[order][1:]
    gaps = following - ends
    gaps = np.where(gaps >= DAY, -ends % DAY + following % DAY, gaps)
    is_summer_time = (gaps == 3600) & (ends % DAY <= 3 * 3600)
    return bool(
        np.any((gaps > 0.75 * steps[order][:-1]) & ~is_summer_time) or is_summer_time.sum() > 1
    )


def _look_like_counts(values: np.ndarray) -> bool:
    """Whether a tenth of the values are near zero, which is usual for counts and not for levels."""
    values = values[~np.isnan(values)]
    if not len(values):
        return True
    low, middle = np.quantile(values, [0.1, 0.5])
    if (values % 1).any():
        return bool(low == 0)
    return bool(low < max(20, middle / 5))


def look_like_totals(series: Iterable[np.ndarray]) -> bool:
    """Whether the series, each in order of time, rise unevenly and fall only by resets."""
    before, after = _neighbours(series)
    changes = after - before
    rises, falls = np.sum(changes > 0), changes < 0
    resets = falls & (after <= before / 2)
    if rises < _LEAST_RISES or falls.sum() > rises / 3 or (before < 0).any():
        return False
    # Values that rise by the same step every time are row numbers, and not a total of events.
    sizes = np.unique(changes[~falls].round(9), return_counts=True)[1]
    is_even = sizes.max() > 0.9 * rises and np.sum(changes == 0) < 0.1 * rises
    return bool(np.sum(falls & ~resets) <= 0.02 * rises and not is_even)


def cannot_be_totals(series: Iterable[np.ndarray]) -> bool:
    """Whether the values fall about as often as they rise."""
    before, after = _neighbours(series)
    rises = np.sum(after > before)
    return bool(rises >= _LEAST_RISES and np.sum(after < before) > 0.7 * rises)


def _neighbours(series: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Successive values, from a stretch of each series that begins where something happens."""
    stretches = []
    for values in series:
        start = max(0, int(np.argmax(values > 0)) - 1)
        stretch = values[start : start + _STRETCH]
        stretches.append(stretch[~np.isnan(stretch)])
    return np.concatenate([s[:-1] for s in stretches]), np.concatenate([s[1:] for s in stretches])


def increases(slots: np.ndarray, totals: np.ndarray, epoch: int) -> tuple[np.ndarray, int]:
    """Each epoch's count, and the number of resets. ``slots`` number the epochs from 1970 on.

    A count is missing where the total before it is, unless the total has not changed since.
    """
    counts, known = np.full(len(totals), np.nan), ~np.isnan(totals)
    slots, totals, per_day = slots[known], totals[known], DAY // epoch
    if not len(totals):
        return counts, 0
    before, change = totals[:-1], np.diff(totals)
    adjacent, fell = np.diff(slots) == 1, change < 0
    reset_slot = _daily_reset(slots, totals, per_day)
    daily = starts_anew = np.zeros(len(change), dtype=bool)
    if reset_slot is not None:
        daily = np.diff((slots - reset_slot) // per_day) > 0
        starts_anew = slots[1:] % per_day == reset_slot
    # A small fall is a correction, and one that is undone at once is a lost reading.
    largest = change[adjacent & ~np.append(False, fell[:-1])].max(initial=0)
    undone = np.append(totals[2:] >= before[:-1], False)[: len(change)] & (before > largest)
    reset = daily | (fell & (totals[1:] <= before / 2) & ~undone)
    doubtful = fell & ~reset
    step = np.where(reset, totals[1:], change)
    is_sure = (adjacent | starts_anew | (step == 0)) & ~doubtful
    is_sure[1:] &= ~doubtful[:-1] | reset[1:]
    opens_day = slots[0] % per_day == (reset_slot or 0)
    from_zero = totals[0] == 0 or (opens_day and (reset_slot is not None or totals[0] <= largest))
    counts[known] = np.append(totals[0] if from_zero else np.nan, np.where(is_sure, step, np.nan))
    return counts, int(np.sum(reset & fell))


def curve_increases(totals: np.ndarray) -> np.ndarray:
    """``increases`` for curves that each start from zero."""
    before = np.pad(totals[:, :-1], ((0, 0), (1, 0)))
    counts = np.where(totals >= before, totals - before, np.nan)
    return np.where(totals <= before / 2, totals, counts)


def _daily_reset(slots: np.ndarray, totals: np.ndarray, per_day: int) -> int | None:
    """The epoch of the day in which the total usually starts again, if it does."""
    fell = np.diff(totals) < 0
    seen = slots[1:][fell & (np.diff(slots) == 1)] % per_day
    commonest = int(np.bincount(seen, minlength=1).argmax())
    passed = (np.diff((slots - commonest) // per_day) > 0) & (totals[:-1] > 0)
    # One fall at midnight shows a daily reset. At any other time of day, two are needed.
    enough = np.sum(fell & passed) >= (1 if commonest == 0 else 2)
    return commonest if enough and fell[passed].mean() > 0.6 else None
