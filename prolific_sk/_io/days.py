"""Cutting recordings into days of equal epochs, without the time when they were not worn."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from prolific_sk._formatting import counted, listing
from prolific_sk._io.cells import run_starts
from prolific_sk._io.epochs import (
    DAY,
    NIGHT_HOURS,
    TOTALS_QUESTION,
    Recording,
    as_seconds,
    cannot_be_totals,
    check_summable,
    check_zeros_listed,
    ignores_summer_time,
    increases_of_totals,
    look_like_totals,
    number_epochs,
    steady,
    wall_seconds,
)
from prolific_sk._io.read_options import MAX_DAYS, ReadOptions, can_keep_measured, check_size
from prolific_sk._io.repeats import ask_about_readings, beyond_a_change_of_clock, doubled_readings
from prolific_sk._io.series import ReadCurves
from prolific_sk._notes import tell
from prolific_sk._trial.checked import by_channel, join_channels, split_channels
from prolific_sk._trial.columns import as_pandas
from prolific_sk._trial.grid import clock_labels, read_grid

# Finding when a device was not worn, and days with too little wear.

USUAL_WEAR_HOURS = 10.0

_WINDOW_MINUTES = 90
_SPIKE_MINUTES = 2
_CALM_MINUTES = 30


def find_non_wear(counts: ArrayLike, epoch: float = 60) -> np.ndarray:
    """Mark non-wear by the rule of Choi, Liu, Matthews and Buchowski (2011).

    Non-wear is 90 minutes or more of zero counts. Up to 2 minutes of movement do not end it if
    there are 30 minutes of zeros on both sides. As in the authors' R package PhysicalActivity,
    fewer zeros suffice at the ends of a record: wear starts with its first movement, and ends with
    its last. The rule was made for accelerometers on people's hips; in step counts it also marks
    sleep.

    Parameters
    ----------
    counts : array of shape (n_epochs,) or (n_records, n_epochs)
        Each row is one unbroken record. NaN ends a run of zeros.
    epoch : float, default=60
        Seconds per count. Shorter epochs are first summed to minutes, which the rule is made for.

    Returns
    -------
    ndarray of bool, shaped as ``counts``

    Examples
    --------
    >>> from prolific_sk import find_non_wear
    >>> int(find_non_wear([9] * 10 + [0] * 50 + [4] + [0] * 50 + [9] * 10).sum())
    101
    """
    values: np.ndarray = np.ma.filled(np.ma.asarray(as_pandas(counts), dtype=float), np.nan)
    if values.ndim == 2:
        return np.array([find_non_wear(row, epoch) for row in values])
    if epoch < 60 and 60 % epoch == 0:
        per_minute = round(60 / epoch)
        whole = np.pad(np.abs(values), (0, -len(values) % per_minute)).reshape(-1, per_minute)
        return np.repeat(find_non_wear(whole.sum(axis=1)), per_minute)[: len(values)]
    unworn, recorded = np.zeros(len(values), dtype=bool), np.flatnonzero(~np.isnan(values))
    if not len(recorded):
        return unworn
    record = slice(recorded[0], recorded[-1] + 1)
    still, lengths = _runs(values[record] == 0)
    # The windows around a spike stop at the ends of the record.
    calm = np.pad(still & ((lengths * epoch / 60 >= _CALM_MINUTES) | _is_end(still)), 1)
    calm[-1] = True
    spike = ~still & (lengths * epoch / 60 <= _SPIKE_MINUTES) & calm[:-2] & calm[2:]
    still, lengths = _runs(np.repeat(still | spike, lengths) & ~np.isnan(values[record]))
    is_long = (lengths * epoch / 60 >= _WINDOW_MINUTES) | _is_end(still)
    unworn[record] = np.repeat(still & is_long, lengths)
    return unworn


def _is_end(runs: np.ndarray) -> np.ndarray:
    return np.isin(np.arange(len(runs)), [0, len(runs) - 1])


def _runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.flatnonzero(np.diff(flags.astype(int), prepend=-1))
    return flags[starts], np.diff(starts, append=len(flags))


def apply_wear_rules(
    curves: pd.DataFrame, fields: pd.DataFrame, options: ReadOptions, timed: bool
) -> pd.DataFrame:
    if not timed and options.non_wear is None and options.min_wear is None:
        return curves
    if "subject" not in fields:
        raise ValueError("Rules on wear need a subject column. Name it with --subject.")
    hours = USUAL_WEAR_HOURS if options.min_wear is None else options.min_wear
    screen = partial(
        _screen_days,
        keys=fields,
        rule=options.non_wear,
        min_wear=hours,
        levels=options.measure == "level",
    )
    channels = split_channels(curves)
    screened = (
        join_channels({name: screen(part) for name, part in channels.items()})
        if channels
        else screen(curves)
    )
    if hours and screened is not curves and screened.isna().all(axis=None):
        raise ValueError(
            f"No day has the {hours:g} hours of wear that are needed. If the records are meant to "
            "be shorter, lower that with --min-wear. If the values are not counts, set "
            "--measure level."
        )
    return screened


def without_dropped_days(measured: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """The values as measured, missing on the days for which the curves have no value left."""
    kept = {
        name: part.mask(by_channel(curves)[name].isna().all(axis=1), axis=0)
        for name, part in by_channel(measured).items()
    }
    return kept[None] if None in kept else join_channels(kept)


def _screen_days(
    counts: pd.DataFrame, keys: pd.DataFrame, rule: str | None, min_wear: float, *, levels: bool
) -> pd.DataFrame:
    """Set non-wear to NaN, and all of a day that has under ``min_wear`` hours left.

    A day of counts without any movement has none.
    """
    values = counts.to_numpy(dtype=float)
    grid = read_grid(list(counts.columns), values.shape[1])
    if not grid.even:
        raise ValueError("Rules on wear need columns that are equal epochs.")
    by_clock = grid.clock and len(grid) > 1
    epoch = (
        round(3600 * (grid.positions[1] - grid.positions[0])) if by_clock else 86_400 / len(grid)
    )
    if rule is not None:
        runs = np.arange(len(keys))
        if "date" in keys and np.isclose(
            epoch * len(grid), 86_400
        ):  # non-wear can run through midnight
            ordered = keys.reset_index(drop=True).sort_values(["subject", "date"])
            breaks = ordered.groupby("subject")["date"].diff() != pd.Timedelta(days=1)
            groups = np.split(ordered.index.to_numpy(), np.flatnonzero(breaks)[1:])
        else:
            groups = list(runs[:, None])
        unworn = np.zeros(values.shape, dtype=bool)
        for rows in groups:
            unworn[rows] = find_non_wear(values[rows].ravel(), epoch).reshape(len(rows), -1)
        values = np.where(unworn, np.nan, values)
        tell(
            "non-wear",
            f"{unworn.sum():,} epochs ({unworn.mean():.1%}) were non-wear by Choi's rule, and were "
            "set to missing.",
        )
    hours = np.isfinite(values).sum(axis=1) * epoch / 3600
    short = (hours < min_wear) | ((min_wear > 0 and not levels) & ~(values > 0).any(axis=1))
    if short.any():
        values = np.where(short[:, None], np.nan, values)
        reason = "" if levels else ", or no movement at all,"
        tell(
            "too-little-wear",
            f"{counted(short.sum(), 'day')} had under {min_wear:g} hours of wear{reason} and "
            f"{'was' if short.sum() == 1 else 'were'} set to missing "
            f"(subjects {listing(keys['subject'][short].unique())}).",
        )
    if rule is None and not short.any():
        return counts
    return pd.DataFrame(values, counts.index, counts.columns, copy=False)


# Cutting recordings into days of equal epochs.

_EVENTS = {
    "readings-averaged": "readings shared an epoch with another, and were averaged with it",
    "negative-values": "values are negative; if they are codes, name them with --missing",
    "repeated-hour": "days of 25 hours had their repeated hour averaged",
    "duplicates-equal": "duplicate timestamps with equal counts were counted once",
    "duplicates-differ": "duplicate timestamps with different counts were set to missing; if they "
    "are parts of one count, name the column of the timestamps with --repeats",
    "absent-as-zero": "epochs that are not listed were taken as zero, on days that have any count",
    "totals-reset": "falls of a running total were taken as resets to zero",
    "increases-unknown": "epochs are missing, because a running total's increase is not known",
}
_LEAST_INTERLEAVED = 12
_FIRST_STAMPS = 5_000


def cut_days(recordings: list[Recording], options: ReadOptions) -> ReadCurves:
    """A row of epochs for each subject and day that has any stamp, and its subject and date."""
    _check_totals(recordings, options.measure)
    epoch = _common_epoch(recordings, options)
    by_subject = defaultdict(list)
    for recording in _check_clocks(recordings, options.timezone):
        by_subject[recording.subject].append(recording)
    width = DAY // epoch
    n_days = sum(_count_days(files, options) for files in by_subject.values())
    check_size(width * n_days, "The days")
    if options.absent is None and options.measure != "total":
        for files in by_subject.values():
            check_zeros_listed(files, options.measure)
    cutter, table, dates, row = _Cutter(epoch, options), np.empty((n_days, width)), [], 0
    for files in by_subject.values():
        slots, values = cutter.epochs(files)
        day = slots // width
        starts = run_starts(day)
        if row + len(starts) > len(table):  # the time zone moved stamps into another day
            table = np.concatenate([table[:row], np.empty((n_days + len(starts), width))])
        unrecorded = day[starts] - np.arange(len(starts))
        block, row = table[row : row + len(starts)].reshape(-1), row + len(starts)
        block[:] = 0 if cutter.lists_no_zeros(files) else np.nan
        if cutter.lists_no_zeros(files):
            cutter.tally["absent-as-zero"][files[0].subject] += len(block) - len(slots)
        block[slots - np.repeat(unrecorded * width, np.diff(starts, append=len(day)))] = values
        dates.append(day[starts].astype("datetime64[D]"))
    ask_about_readings(cutter.conflicts, options)
    for code, counts in cutter.tally.items():
        if counts.total():
            tell(code, f"{counts.total():,} {_EVENTS[code]} (subjects {listing(+counts)}).")
    subjects = np.repeat(np.array(list(by_subject), dtype=object), list(map(len, dates)))
    fields = pd.DataFrame({"subject": subjects.tolist(), "date": np.concatenate(dates)})
    replaced = None
    if options.replacements:
        replaced = np.vstack(list(map(cutter.count_replaced, by_subject.values(), dates)))
    measured = cutter.as_measured(dates, min(map(_step, recordings)))
    others = pd.DataFrame(index=fields.index)
    return ReadCurves(_as_days(table[:row], options), fields, others, measured, replaced)


def _as_days(table: np.ndarray, options: ReadOptions) -> pd.DataFrame:
    seconds = options.start_seconds + np.arange(0, DAY, DAY // table.shape[1])
    return pd.DataFrame(table, columns=clock_labels(seconds % DAY / 3600), copy=False)


def sampling_intervals(
    recordings: list[Recording], days: pd.DataFrame, options: ReadOptions
) -> pd.DataFrame:
    """The files' own intervals, and on how many of the ``days`` each was used.

    ``days`` has a subject and a date, and perhaps a period. So has the result, without the date.
    """
    own = pd.DataFrame(
        [(item.subject.casefold(), item.outcome, _step(item)) for item in recordings],
        columns=["id", "outcome", "interval"],
    )
    has_several = own.groupby(["id", "outcome"])["interval"].transform("nunique") > 1
    days = days.filter(["subject", "period", "date"]).assign(id=days["subject"].str.casefold())
    parts = [days.merge(own[~has_several].drop_duplicates(), on="id")]
    for place in np.flatnonzero(has_several):
        item = recordings[place]
        seconds = wall_seconds(item.counts.index, item.clock, options.timezone)
        dates = np.unique((seconds - options.start_seconds) // DAY).astype("datetime64[D]")
        parts.append(days[days["date"].isin(dates)].merge(own.iloc[[place]], on="id"))
    keys = [key for key in ("subject", "period") if key in days]
    keys += ["outcome", "interval"] if own["outcome"].nunique() > 1 else ["interval"]
    groups = pd.concat(parts).groupby(keys, observed=True, as_index=False)
    return groups.agg(n_days=("date", "nunique"))


def _check_totals(recordings: list[Recording], measure: str | None) -> None:
    """Ask about values that look like running totals, and check those that are said to be."""
    tables = [item for item in recordings if item.kind == "table" or measure == "total"]
    if not tables or measure not in (None, "total"):
        return
    series = list(map(_in_time_order, tables))
    is_wrong = cannot_be_totals if measure else look_like_totals
    wrong = [item for item, values in zip(tables, series) if is_wrong([values])]
    if not wrong and not is_wrong(series):
        return
    first = (wrong or tables)[0]
    if measure is None:
        raise ValueError(f"{first.source}, subject {first.subject!r}: {TOTALS_QUESTION}")
    raise ValueError(
        f"{first.source}, subject {first.subject!r}: the values fall about as often as they rise, "
        "so they are no running total. Leave out --measure total, or make the files alike."
    )


def _in_time_order(recording: Recording) -> np.ndarray:
    """The values. A long record is taken to be sorted if its beginning is."""
    counts = recording.counts
    is_sorted = counts.index[:_FIRST_STAMPS].is_monotonic_increasing
    return (counts if is_sorted else counts.sort_index(kind="stable")).to_numpy()


def _step(recording: Recording) -> int:
    return round(recording.epoch.total_seconds())


def _count_days(recordings: list[Recording], options: ReadOptions) -> int:
    """How many days have a stamp, by the files' own clocks."""
    days = [(as_seconds(item.counts.index) - options.start_seconds) // DAY for item in recordings]
    days = [part[run_starts(part)] for part in days]
    first, last = min(part.min() for part in days), max(part.max() for part in days)
    if last - first > MAX_DAYS:
        dates = np.array([first, last]).astype("datetime64[D]")
        raise ValueError(
            f"{recordings[0].source}: the records of subject {recordings[0].subject!r} run from "
            f"{dates[0]} to {dates[1]}, over the limit of {MAX_DAYS:,} days. Correct the stray "
            "date."
        )
    return int(np.count_nonzero(np.bincount(np.concatenate(days) - first)))


def _common_epoch(recordings: list[Recording], options: ReadOptions) -> int:
    steps, levels = sorted(set(map(_step, recordings))), options.measure == "level"
    epoch = options.epoch or math.lcm(60, *steps)
    uneven = not levels and any(epoch % step for step in steps)
    if DAY % epoch or options.start_seconds % epoch or uneven:
        raise ValueError(
            f"An epoch of {epoch} s must divide the day and its start, and be a multiple of the "
            f"files' epochs ({listing(steps)} s). Set --epoch or --day-start."
        )
    if options.measure == "total":
        tell("totals-differenced", "The running totals were replaced by their increases.")
    if steps != [epoch] and levels:
        tell(
            "epochs-averaged",
            f"Readings about {listing(steps)} s apart were averaged in epochs of {epoch} s.",
        )
    elif steps != [epoch]:
        if options.measure is None:
            shorter = [item for item in recordings if _step(item) < epoch]
            check_summable(shorter, f"must be brought to epochs of {epoch} s")
        partly = "" if options.absent == "zero" else "; a partly recorded one is missing"
        tell("epochs-summed", f"Epochs of {listing(steps)} s were summed to {epoch} s{partly}.")
    kinds = {recording.kind for recording in recordings}
    if len(kinds) > 1:
        tell(
            "devices-differ",
            f"The files are of different kinds ({listing(sorted(kinds))}). Check that their values "
            "are comparable.",
        )
    return epoch


def _check_clocks(recordings: list[Recording], timezone: str | None) -> list[Recording]:
    if timezone is None:
        if any(recording.clock == "utc" for recording in recordings):
            tell(
                "left-in-utc",
                "Some timestamps are in UTC and were left so. Set --timezone to cut days by local "
                "time.",
            )
        return recordings
    free = [
        r.clock == "local" and ignores_summer_time(r.counts.index, timezone) for r in recordings
    ]
    if any(free):
        subjects = dict.fromkeys(r.subject for r, is_free in zip(recordings, free) if is_free)
        tell(
            "clock-ignores-summer-time",
            f"The timestamps of subjects {listing(subjects)} run through an hour that {timezone} "
            "skipped. Their clocks were taken to ignore daylight saving.",
        )
    elif all(recording.clock == "local" for recording in recordings):
        tell(
            "timezone-unused",
            "The timestamps have no time zone and were taken as local already; --timezone had no "
            "effect. If they are in UTC, add --utc.",
        )
    return [replace(r, clock="free") if is_free else r for r, is_free in zip(recordings, free)]


@dataclass(frozen=True)
class _Cutter:
    """Brings one subject at a time to the common epoch, and tallies what that took."""

    epoch: int
    options: ReadOptions
    tally: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    # For levels, each subject's readings, and their seconds since the start of a day in 1970.
    readings: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    # By subject, the seconds of conflicting values, if they are too many to explain.
    conflicts: dict[str, np.ndarray] = field(default_factory=dict)

    def lists_no_zeros(self, recordings: list[Recording]) -> bool:
        return self.options.absent == "zero" or all(item.absent for item in recordings)

    def as_measured(self, dates: list[np.ndarray], shortest: int) -> pd.DataFrame | None:
        """The readings at their own times, if the common epoch averaged any."""
        shared = math.gcd(DAY, *(int(np.gcd.reduce(seconds)) for seconds, _ in self.readings))
        # Irregular readings are placed by the minute, unless they usually come more often.
        step = max(shared, math.gcd(60, shortest))

        def is_averaged(seconds: np.ndarray) -> bool:
            seconds = np.sort(seconds, kind="stable")
            return len(run_starts(seconds // step)) > len(run_starts(seconds // self.epoch))

        if step >= self.epoch or not any(is_averaged(seconds) for seconds, _ in self.readings):
            return None
        width = DAY // step
        if not can_keep_measured(sum(map(len, dates)), width):
            return None
        blocks = []
        for (seconds, values), days in zip(self.readings, dates):
            place = (
                np.searchsorted(days.astype(int), seconds // DAY) * width + seconds % DAY // step
            )
            means = pd.Series(values).groupby(place).mean()
            blocks.append(means.reindex(range(len(days) * width)).to_numpy().reshape(-1, width))
        return _as_days(np.vstack(blocks), self.options)

    def epochs(self, recordings: list[Recording]) -> tuple[np.ndarray, np.ndarray]:
        """Increasing epochs, numbered from the start of a day in 1970, and their values."""
        if self.options.measure == "level":
            return self._average(recordings)
        steps = sorted(set(map(_step, recordings)))
        groups = [
            [recording for recording in recordings if _step(recording) == step] for step in steps
        ]
        sums = [self._sum(alike, step) for alike, step in zip(groups, steps)]
        if (
            len(sums) > 1
            and self.lists_no_zeros(recordings)
            and len({r.source for r in recordings}) == 1
        ):
            # The epoch in which the file's rate changes has a part at each rate.
            slots, counts = map(np.concatenate, zip(*sums))
            slots, place = np.unique(slots, return_inverse=True)
            return slots, np.bincount(place, counts)
        return self._merge(sums, [alike[0] for alike in groups], self.epoch)

    def count_replaced(self, recordings: list[Recording], dates: np.ndarray) -> np.ndarray:
        """For each of one subject's dates, the number of replaced values and of all values."""
        counts = np.zeros((len(dates), 2), dtype=int)
        for recording in recordings:
            days = (self._seconds(recording) - self.options.start_seconds) // DAY
            place = np.searchsorted(dates.astype(int), days).clip(max=len(dates) - 1)
            for column, is_counted in enumerate([recording.replaced, recording.counts.notna()]):
                if is_counted is not None:
                    counts[:, column] += np.bincount(place[is_counted], minlength=len(dates))
        return counts

    def _note_conflicts(self, subject: str, conflicts: np.ndarray, n_seconds: float) -> None:
        if not self.options.repeat_columns and beyond_a_change_of_clock(
            conflicts, n_seconds / 3600
        ):
            self.conflicts[subject] = conflicts

    def _seconds(self, recording: Recording) -> np.ndarray:
        return wall_seconds(recording.counts.index, recording.clock, self.options.timezone)

    def _average(self, recordings: list[Recording]) -> tuple[np.ndarray, np.ndarray]:
        stamps = [self._seconds(recording) for recording in recordings]
        readings = [recording.counts.to_numpy(float) for recording in recordings]
        if len(recordings) > 1:
            _check_agreement(list(zip(stamps, readings)), recordings, 1, self.options)
            _check_not_interleaved(list(zip(stamps, readings)), recordings, self.options)
        orders = [np.argsort(seconds, kind="stable") for seconds in stamps]
        self._check_doubled(recordings, np.concatenate(stamps), np.concatenate(readings))
        starts = [steady(s[order], _step(r)) for s, order, r in zip(stamps, orders, recordings)]
        seconds = np.concatenate(starts) - self.options.start_seconds
        values = np.concatenate([v[order] for v, order in zip(readings, orders)])
        self.readings.append((seconds, values))
        slots = seconds // self.epoch
        means = pd.Series(values).groupby(slots).mean()
        if all(_step(recording) == self.epoch for recording in recordings):
            self.tally["readings-averaged"][recordings[0].subject] += len(slots) - len(means)
        return means.index.to_numpy(), means.to_numpy()

    def _check_doubled(
        self, recordings: list[Recording], seconds: np.ndarray, values: np.ndarray
    ) -> None:
        order, step = np.argsort(seconds, kind="stable"), max(map(_step, recordings))
        conflicts = seconds[order][doubled_readings(seconds[order], values[order], step)]
        self._note_conflicts(recordings[0].subject, conflicts, np.ptp(seconds))

    def _sum(self, alike: list[Recording], step: int) -> tuple[np.ndarray, np.ndarray]:
        parts = [(number_epochs(self._seconds(r), step), r.counts.to_numpy(float)) for r in alike]
        for recording, (_, values) in zip(alike, parts):
            self._check_signs(recording, values)
        fine, values = self._merge(parts, alike, step)
        if self.options.measure == "total":
            given = values
            values, n_resets = increases_of_totals(fine, given, step)
            self.tally["totals-reset"][alike[0].subject] += n_resets
            self.tally["increases-unknown"][alike[0].subject] += int(
                np.sum(np.isnan(values) & ~np.isnan(given))
            )
        if step == self.epoch:
            return fine - self.options.start_seconds // step, values
        coarse = (fine * step - self.options.start_seconds) // self.epoch
        starts = run_starts(coarse)
        whole = np.diff(starts, append=len(coarse)) == self.epoch // step
        whole |= self.lists_no_zeros(alike)
        return coarse[starts], np.where(whole, np.add.reduceat(values, starts), np.nan)

    def _check_signs(self, recording: Recording, values: np.ndarray) -> None:
        negative = values[values < 0]
        if len(negative) and _step(recording) < self.epoch:
            raise ValueError(
                f"{recording.source}: subject {recording.subject!r} has negative counts, which "
                f"cannot be summed into longer epochs. If {negative[0]:g} is a code for a missing "
                "value, name it with --missing; if the values are levels, set --measure level."
            )
        self.tally["negative-values"][recording.subject] += len(negative)

    def _merge(
        self, parts: Sequence[tuple[np.ndarray, np.ndarray]], owners: list[Recording], step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """One value for each stamp. The night hour that a 25-hour day has twice is averaged."""
        in_time = sorted(parts, key=lambda part: part[0][0])
        slots, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*in_time))
        if np.all(slots[1:] > slots[:-1]):
            return slots, values
        order = np.argsort(slots, kind="stable")
        slots, values = slots[order], values[order]
        starts = run_starts(slots)
        slots, repeated = slots[starts], np.diff(starts, append=len(slots)) > 1
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        turned_back, n_days = _turned_back(slots, repeated, step)
        conflict = (low < high) & ~turned_back
        if conflict.any() and len(parts) > 1:
            _check_agreement(parts, owners, step, self.options, slots[conflict])
        self._note_conflicts(owners[0].subject, slots[conflict] * step, len(slots) * step)
        for event, count in {
            "repeated-hour": n_days,
            "duplicates-equal": np.sum(repeated & ~conflict & ~turned_back),
            "duplicates-differ": conflict.sum(),
        }.items():
            self.tally[event][owners[0].subject] += int(count)
        return slots, np.where(conflict, np.nan, (low + high) / 2)


def _turned_back(slots: np.ndarray, repeated: np.ndarray, step: int) -> tuple[np.ndarray, int]:
    """The epochs in night hours that are there twice and whole, and the number of such hours."""
    hour = slots * step // 3600
    hours, counts = np.unique(hour[repeated], return_counts=True)
    alone = ~np.isin(hours - 1, hours) & ~np.isin(hours + 1, hours)
    twice = hours[(counts * step == 3600) & np.isin(hours % 24, NIGHT_HOURS) & alone]
    return np.isin(hour, twice), len(twice)


def _check_not_interleaved(
    parts: Sequence[tuple[np.ndarray, np.ndarray]], owners: list[Recording], options: ReadOptions
) -> None:
    """Ask about two sensors that were worn together, even if their stamps never coincide."""
    spans = [(seconds.min(), seconds.max()) for seconds, _ in parts]
    for first, second in itertools.permutations(range(len(parts)), 2):
        if spans[first][0] >= spans[second][1] or spans[second][0] >= spans[first][1]:
            continue
        order = np.argsort(parts[first][0])
        (seconds, values), (others, readings) = (
            (part[order] for part in parts[first]),
            parts[second],
        )
        after = np.searchsorted(seconds, others).clip(1, len(seconds) - 1)
        between = (seconds[after - 1] < others) & (others < seconds[after])
        between &= seconds[after] - seconds[after - 1] <= 1.5 * _step(owners[first])
        # An export whose seconds were cut off repeats the values of a fuller one.
        between &= (readings != values[after - 1]) & (readings != values[after])
        if between.sum() >= max(_LEAST_INTERLEAVED, len(others) / 4):
            return options.ask(
                "files-disagree",
                f"{owners[first].source} and {owners[second].source} both record subject "
                f"{owners[first].subject!r} from {np.datetime64(int(others[between].min()), 's')} "
                "on, with different values. If they are of two devices, leave one out; if of two "
                "subjects, tell them apart with --subject-pattern.",
            )


def _check_agreement(
    parts: Sequence[tuple[np.ndarray, np.ndarray]],
    owners: list[Recording],
    step: int,
    options: ReadOptions,
    suspects: np.ndarray | None = None,
) -> None:
    """Ask about two files that give one subject different values at the same moment."""
    table = pd.concat(
        pd.DataFrame({"slot": slots, "value": values, "file": index})
        for index, (slots, values) in enumerate(parts)
    ).dropna()
    if suspects is not None:
        table = table[table["slot"].isin(suspects)]
    # A file that contradicts itself is dealt with elsewhere.
    table = table.drop_duplicates().drop_duplicates(["slot", "file"], keep=False)
    table = table.drop_duplicates(["slot", "value"])
    clashes = table[table.duplicated("slot", keep=False)].sort_values("slot", kind="stable")
    if len(clashes):
        slot, values, files = (clashes[name].iloc[:2].tolist() for name in clashes)
        names = ["/".join([*owners[n].folders[:1], owners[n].source]) for n in files]
        options.ask(
            "files-disagree",
            f"{names[0]} and {names[1]} disagree about subject {owners[0].subject!r} at "
            f"{np.datetime64(slot[0] * step, 's')} ({values[0]:g} and {values[1]:g}). If they are "
            "of two subjects, tell them apart with --subject-pattern; otherwise leave one out.",
        )
