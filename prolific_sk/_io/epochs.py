"""Recordings: timed values, their epochs and clocks, and how they add up."""

import re
import zoneinfo
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk._io.cells import first_rows, group_codes, run_starts
from prolific_sk._io.read_options import ReadOptions, check_size
from prolific_sk._notes import tell
from prolific_sk._trial.columns import plain_name

# What every device and timed table is read into.


@dataclass(frozen=True)
class Recording:
    """One subject's counts from one file at one sampling rate, in the device's own epochs.

    Attributes
    ----------
    subject : str
    counts : Series
        Indexed by the start of each epoch, as the file gives it; NaN where missing.
    epoch : Timedelta
    start : Timestamp
    source, kind : str
        The file's name and format.
    clock : {"local", "utc", "free"}
        "free" is a device clock that was set to local time and ignores daylight saving.
    other_names, folders : tuple of str
        Ids under which a schedule might know the subject, from the file's name and place.
    outcome : str
        What was measured, where a table holds several outcomes.
    measure : {"count", "level"} or None
        What the device or the column's heading suggests that the values are.
    unit : str
        For a glucose monitor, "mg/dL" or "mmol/L".
    replaced : ndarray of bool or None
        With ``replace``, which of the values stand for a censored one.
    heading : str
        The column that the values are from.
    absent : {"zero"} or None
        "zero" if the file lists only the bouts of activity, so that other epochs had none.

    Examples
    --------
    >>> import pandas as pd
    >>> counts = pd.Series([3.0, 0.0], pd.date_range("2024-03-01 09:00", periods=2, freq="min"))
    >>> str(Recording("cat1", counts, pd.Timedelta("1min")).start)
    '2024-03-01 09:00:00'
    """

    subject: str
    counts: pd.Series
    epoch: pd.Timedelta
    source: str = ""
    kind: str = "table"
    clock: str = "local"
    other_names: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()
    outcome: str = ""
    measure: str | None = None
    unit: str = ""
    replaced: np.ndarray | None = None
    heading: str = ""
    absent: str | None = None

    @property
    def start(self) -> pd.Timestamp:
        return self.counts.index.min()


# The epoch of a run of stamps, and the epoch that each stamp belongs to.

DAY = 86_400

_ROUND = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_ROUND = np.concatenate([_ROUND, 60 * _ROUND, 3600 * np.array([1, 2, 3, 4, 6, 8, 12, 24])])
_SLACK = 0.25
_STRAYS = 0.05
_LEAST_RUN = 12
_LEAST_RUN_SECONDS = 7_200


def as_seconds(times: np.ndarray | pd.Index) -> np.ndarray:
    return np.asarray(times).astype("datetime64[s]", copy=False).view(np.int64)


def find_epoch(times: np.ndarray, where: str, measure: str | None = None) -> pd.Timedelta:
    """The step between stamps. Counts must be nearly regular; levels need not be."""
    steps = _steps(as_seconds(times))
    if len(steps) == 0:
        raise ValueError(f"{where} has a single timestamp, so its epoch is unknown. Leave it out.")
    if np.mean(steps == steps[0]) > 1 - _STRAYS and DAY % steps[0] == 0:
        return pd.Timedelta(seconds=steps[0])
    sizes, counts = np.unique(steps, return_counts=True)
    commonest = int(sizes[counts.argmax()])
    # Jitter spreads the steps about the epoch, so that their mean shows it better than their mode.
    typical = steps[np.abs(steps - commonest) <= _SLACK * commonest].mean()
    nearest = int(_ROUND[np.abs(_ROUND - typical).argmin()])
    candidates = [nearest, commonest] if abs(nearest - typical) <= 0.03 * nearest else [commonest]
    if not (steps % sizes[0]).any() and sizes[0] >= 60:  # epochs of which only a few are listed
        candidates.append(int(sizes[0]))
    for epoch in candidates:
        if DAY % epoch == 0 and _is_regular(steps, epoch):
            return pd.Timedelta(seconds=epoch)
    if measure == "level":
        return pd.Timedelta(seconds=_ROUND[np.abs(_ROUND - np.median(steps)).argmin()])
    raise ValueError(
        f"{where}: the timestamps are not in equal epochs that divide a day (the commonest step "
        f"is {commonest} s). If each value is a count between a start and an end, name the column "
        "of the ends with --end. If the values are levels, such as glucose, set --measure level."
    )


def split_by_rate(times: np.ndarray) -> list[slice | np.ndarray]:
    """The rows of each sampling rate. A rate shows in a long run of equal steps, unlike a gap."""
    seconds = as_seconds(times)
    steps = np.diff(seconds)
    if np.count_nonzero(steps != steps[:1]) < _LEAST_RUN:
        return [slice(None)]
    stamps = seconds if steps.min() > 0 else np.unique(seconds)
    steps = np.diff(stamps)
    nearest = _ROUND[np.searchsorted((_ROUND[1:] + _ROUND[:-1]) / 2, steps)]
    rate = np.where(np.abs(steps - nearest) <= 0.1 * nearest, nearest, 0)
    starts = run_starts(rate)
    lengths = np.diff(starts, append=len(rate))
    lasts = (lengths * rate[starts] >= _LEAST_RUN_SECONDS) | (lengths >= len(rate) / 10)
    is_long = (rate[starts] > 0) & (lengths >= _LEAST_RUN) & lasts
    starts, ends = starts[is_long], (starts + lengths)[is_long]
    rates, cuts = list(rate[starts[:1]]), []
    for run in np.flatnonzero(np.diff(rate[starts])):
        first, last = ends[run], starts[run + 1]
        old, new = rate[starts[run]], rate[last]
        # Between two long runs, cut where most steps before are old and most after are new.
        votes = np.cumsum(np.append(0, (rate[first:last] == old) * 1 - (rate[first:last] == new)))
        cut = first + int(votes.argmax())
        cuts.append(stamps[cut + (rate[cut] != new)])
        rates.append(new)
    if not cuts:
        return [slice(None)]
    of_row = np.array(rates)[np.searchsorted(cuts, seconds, side="right")]
    return [np.flatnonzero(of_row == each) for each in dict.fromkeys(rates)]


def _steps(seconds: np.ndarray) -> np.ndarray:
    steps = np.diff(seconds)
    if (steps < 0).any():
        steps = np.diff(np.sort(seconds))
    return steps if steps.all() else steps[steps > 0]


def _is_regular(steps: np.ndarray, epoch: int) -> bool:
    ratios = steps / epoch
    return bool(np.mean(np.abs(ratios - np.round(ratios).clip(1)) > _SLACK) <= _STRAYS)


def number_epochs(seconds: np.ndarray, epoch: int) -> np.ndarray:
    """Each stamp's epoch, counted from 1970. A few seconds of jitter do not move one."""
    first = seconds[0]
    elapsed = seconds - first
    steps = elapsed // epoch
    if np.array_equal(steps * epoch, elapsed):
        return steps + first // epoch
    steps = (2 * elapsed + epoch) // (2 * epoch)
    errors = elapsed - steps * epoch
    middle = np.median(errors)
    # Stamps scattered about the start of an epoch belong to it, also if most are a little early.
    jitter = min(2 * np.median(np.abs(errors - middle)), _SLACK * epoch)
    return steps + int((first + middle + jitter) // epoch)


def steady(seconds: np.ndarray, epoch: int) -> np.ndarray:
    """The start of each reading's epoch, though a sensor may restart at any second."""
    steps = np.diff(seconds)
    if steps.any() and not _is_regular(np.abs(steps[steps != 0]), epoch):
        return seconds
    restarts = np.flatnonzero(np.abs(steps / epoch - np.round(steps / epoch)) > _SLACK) + 1
    return epoch * np.concatenate(
        [number_epochs(run, epoch) for run in np.split(seconds, restarts)]
    )


def minute_repeats(times: np.ndarray) -> int:
    """How many neighbouring rows usually share a stamp, if all stamps are whole minutes."""
    seconds = as_seconds(times)
    changes = seconds[1:] != seconds[:-1]
    if changes.all() or (seconds % 60).any():
        return 1
    lengths = np.diff(np.flatnonzero(changes), prepend=-1, append=len(changes))
    return int(np.bincount(lengths, weights=lengths).argmax())


def restore_seconds(times: np.ndarray, epoch: int) -> np.ndarray:
    """Space out the rows that share a minute, as they do once a spreadsheet has cut the seconds."""
    starts = np.flatnonzero(np.concatenate([[True], times[1:] != times[:-1]]))
    lengths = np.diff(starts, append=len(times))
    place = np.arange(len(times)) - np.repeat(starts, lengths)
    if len(starts) > 1:  # a record may begin in the middle of a minute
        place[: lengths[0]] += max(0, 60 // epoch - lengths[0])
    return times + place % (60 // epoch) * np.timedelta64(epoch, "s")


# From a file's clock to the clock on the wall.

# The hours that some time zone repeats at the end of summer time.
NIGHT_HOURS = (23, 0, 1, 2, 3)


def wall_seconds(times: np.ndarray | pd.Index, clock: str, timezone: str | None) -> np.ndarray:
    """Local time in seconds since 1970, for a ``clock`` as ``Recording`` has it."""
    if timezone is None or clock == "local":
        return as_seconds(times)
    zone, stamps = _zone(timezone), pd.DatetimeIndex(times)
    if clock == "free":
        stamps = stamps - zone.utcoffset(stamps.min().to_pydatetime())
    seconds = as_seconds(stamps)
    # Clocks change on a quarter of an hour, so the zone is asked once for each.
    place, quarters = pd.factorize(seconds // 900 * 900)
    local = pd.DatetimeIndex(quarters.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    return seconds + (as_seconds(local.tz_localize(None)) - quarters)[place]


def ignores_summer_time(times: np.ndarray | pd.Index, timezone: str) -> bool:
    """Whether stamps run through an hour that the zone's clocks skipped."""
    quarters = pd.unique(as_seconds(times) // 900 * 900).astype("datetime64[s]")
    local = pd.DatetimeIndex(quarters).tz_localize(
        _zone(timezone), ambiguous=np.ones(len(quarters), dtype=bool), nonexistent="NaT"
    )
    return bool(local.hasnans)


def was_reset(times: np.ndarray, epoch: pd.Timedelta) -> bool:
    """Whether an otherwise unbroken record jumps by an hour, as at a change of the clocks."""
    return bool((np.abs(np.diff(as_seconds(times)) - epoch.total_seconds()) == 3600).any())


def _zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"There is no time zone {name!r}. Name one like Europe/Amsterdam."
        ) from None


# What timed values are: counts to sum, levels to average, or running totals to difference.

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


def increases_of_totals(
    slots: np.ndarray, totals: np.ndarray, epoch: int
) -> tuple[np.ndarray, int]:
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


# Rows that are not one to an epoch: counts between a start and an end, and rows that share one.

_MOST_OVERLAP = 0.01


def one_row_an_epoch(
    rows: Recording,
    options: ReadOptions,
    offsets: np.ndarray | None,
    lengths: np.ndarray | None,
    parts: np.ndarray | None,
) -> Recording:
    """Spread, sum or average the rows, going by what the table says of each.

    That is its offset from UTC, its length in seconds, and which part of its epoch's count it is.
    """
    times = rows.counts.index.to_numpy()
    if (options.measure or rows.measure) in ("level", "total"):
        lengths = parts = None
    if offsets is None and lengths is None and parts is None:
        return rows
    utc = as_seconds(times) - (0 if offsets is None else offsets.astype(int))
    if lengths is not None and not _are_epochs(times, lengths):
        if options.measure is None:
            check_summable([rows], "each has a start and an end")
        return _spread(rows, lengths, utc, options)
    if parts is not None and not pd.Index(utc).is_unique:
        if options.measure is None:
            check_summable([rows], "some share a timestamp")
        # A part that an epoch has twice is a duplicate, and is dealt with like any other.
        copy = pd.Series(parts).groupby([utc, parts]).cumcount().to_numpy()
        groups = group_codes([utc, copy])
        tell(
            "repeats-summed",
            f"{rows.source}: {len(groups):,} rows hold {groups.max() + 1:,} epochs. The counts of "
            "each epoch were summed.",
        )
        rows, utc = _combine(rows, groups, "sum"), utc[first_rows(groups)]
    if offsets is None or options.measure == "total":
        return rows
    return _without_repeated_hours(rows, utc)


def _without_repeated_hours(rows: Recording, utc: np.ndarray) -> Recording:
    """After a journey to the west, some clock times come twice, with different offsets."""
    times = as_seconds(rows.counts.index)
    is_twice = (pd.Series(utc).groupby(times).transform("nunique") > 1).to_numpy()
    # The night hour at the end of summer time is averaged later, whether or not it has offsets.
    at_night = np.isin(times[is_twice] // 3600 % 24, NIGHT_HOURS).all()
    if not is_twice.any() or (at_night and np.ptp(times - utc) == 3600):
        return rows
    tell(
        "repeated-hour",
        f"{rows.source}: the clock was put back, so that {len(np.unique(times[is_twice])):,} times "
        "are there twice. The values at each were averaged.",
    )
    return _combine(
        rows, group_codes([times, np.where(is_twice, -1, np.arange(len(times)))]), "mean"
    )


def _are_epochs(times: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether rows with these lengths in seconds are equal epochs, or only moments."""
    if np.ptp(lengths) > 1:
        return False
    steps = np.diff(np.unique(as_seconds(times)))
    if not lengths.any() or not len(steps):
        return not lengths.any()
    # An epoch's end may be written as its last second or minute.
    return bool(0 <= steps.min() - lengths.min() <= 60 and not (steps % steps.min()).any())


def _spread(
    rows: Recording, lengths: np.ndarray, utc: np.ndarray, options: ReadOptions
) -> Recording:
    """Share each count among the epochs that it covers, in proportion to the time in each.

    ``lengths`` are in seconds, and ``utc`` has the starts on a clock that is never put back.
    """
    table = pd.DataFrame({"utc": utc, "length": lengths, "count": rows.counts.to_numpy()})
    table["start"] = as_seconds(rows.counts.index)
    if not options.repeat_columns:
        table = table.drop_duplicates()
        _refuse_overlaps(table, rows)
    starts, counts = table["start"].to_numpy(), table["count"].to_numpy()
    ends = starts + table["length"].clip(1).to_numpy()
    shared = int(np.gcd.reduce(np.concatenate([[3600], starts, ends])))
    epoch = options.epoch or (60 if shared % 60 else shared)
    first, last = starts // epoch, (ends - 1) // epoch
    sizes = last - first + 1
    check_size(int(sizes.sum()), rows.source)
    row = np.repeat(np.arange(len(sizes)), sizes)
    slots = first[row] + np.arange(len(row)) - (np.cumsum(sizes) - sizes)[row]
    inside = np.minimum(ends[row], (slots + 1) * epoch) - np.maximum(starts[row], slots * epoch)
    slots, place = np.unique(slots, return_inverse=True)
    sums = np.bincount(place, counts[row] * inside / (ends - starts)[row])
    # A device that writes a zero would also have written one for any other time that it measured.
    absent = options.absent or ("missing" if (counts == 0).any() else "zero")
    if absent == "missing":
        sums[np.bincount(place, inside) < epoch - 1] = np.nan
    _tell_spread(rows.source, len(rows.counts) - len(table), absent, options)
    return replace(
        rows,
        counts=pd.Series(sums, pd.DatetimeIndex((slots * epoch).astype("datetime64[s]"))),
        epoch=pd.Timedelta(seconds=epoch),
        measure="count",
        replaced=None,
        absent="zero" if absent == "zero" else None,
    )


def _tell_spread(name: str, n_copies: int, absent: str, options: ReadOptions) -> None:
    text = "Each count was spread evenly from its start to its end."
    if absent == "zero" and not options.absent:
        text += (
            " The files list only bouts of activity, so the time between them has a count of "
            "zero. If it was not measured, give --absent missing."
        )
    tell("counts-spread", text)
    if n_copies:
        tell("duplicates-equal", f"{name}: {n_copies:,} copies of a row were counted once.")


def _refuse_overlaps(table: pd.DataFrame, rows: Recording) -> None:
    table = table.sort_values("utc")
    covered = (table["utc"] + table["length"]).cummax().shift()
    overlap = (covered - table["utc"]).clip(0, table["length"])
    if overlap.sum() > _MOST_OVERLAP * table["length"].sum():
        moment = np.datetime64(int(table["start"][overlap.idxmax()]), "s")
        raise ValueError(
            f"{rows.source}: some counts overlap in time, as at {moment}. If two devices counted "
            "the same steps, keep one with --where. If the counts add up, give --repeats with the "
            "column of their starts."
        )


def _combine(rows: Recording, groups: np.ndarray, how: str) -> Recording:
    """One row for each group from ``group_codes``, with the "sum" or the "mean" of its values."""
    values, first = rows.counts.to_numpy(), first_rows(groups)
    if how == "sum":
        combined = np.bincount(groups, values)
    else:
        combined = pd.Series(values).groupby(groups).mean().to_numpy()
    replaced = None if rows.replaced is None else np.bincount(groups, rows.replaced) > 0
    return replace(rows, counts=pd.Series(combined, rows.counts.index[first]), replaced=replaced)
