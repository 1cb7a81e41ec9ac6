"""Cutting recordings into days of equal epochs."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from prolific_sk.data.grid import clock_labels
from prolific_sk.formatting import listing
from prolific_sk.io.cells import run_starts
from prolific_sk.io.file_contents import ReadCurves
from prolific_sk.io.read_options import MAX_DAYS, ReadOptions, can_keep_measured, check_size
from prolific_sk.io.recordings import Recording
from prolific_sk.io.timeline import measures
from prolific_sk.io.timeline.clocks import NIGHT_HOURS, ignores_summer_time, wall_seconds
from prolific_sk.io.timeline.epochs import DAY, as_seconds, number_epochs, steady
from prolific_sk.notes import tell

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
            measures.check_zeros_listed(files, options.measure)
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
    is_wrong = measures.cannot_be_totals if measure else measures.look_like_totals
    wrong = [item for item, values in zip(tables, series) if is_wrong([values])]
    if not wrong and not is_wrong(series):
        return
    first = (wrong or tables)[0]
    if measure is None:
        raise ValueError(f"{first.source}, subject {first.subject!r}: {measures.TOTALS_QUESTION}")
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
            measures.check_summable(shorter, f"must be brought to epochs of {epoch} s")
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
            "effect.",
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

    def _seconds(self, recording: Recording) -> np.ndarray:
        return wall_seconds(recording.counts.index, recording.clock, self.options.timezone)

    def _average(self, recordings: list[Recording]) -> tuple[np.ndarray, np.ndarray]:
        stamps = [self._seconds(recording) for recording in recordings]
        readings = [recording.counts.to_numpy(float) for recording in recordings]
        if len(recordings) > 1:
            _check_agreement(list(zip(stamps, readings)), recordings, 1)
            _check_not_interleaved(list(zip(stamps, readings)), recordings)
        orders = [np.argsort(seconds, kind="stable") for seconds in stamps]
        starts = [steady(s[order], _step(r)) for s, order, r in zip(stamps, orders, recordings)]
        seconds = np.concatenate(starts) - self.options.start_seconds
        values = np.concatenate([v[order] for v, order in zip(readings, orders)])
        self.readings.append((seconds, values))
        slots = seconds // self.epoch
        means = pd.Series(values).groupby(slots).mean()
        if all(_step(recording) == self.epoch for recording in recordings):
            self.tally["readings-averaged"][recordings[0].subject] += len(slots) - len(means)
        return means.index.to_numpy(), means.to_numpy()

    def _sum(self, alike: list[Recording], step: int) -> tuple[np.ndarray, np.ndarray]:
        parts = [(number_epochs(self._seconds(r), step), r.counts.to_numpy(float)) for r in alike]
        for recording, (_, values) in zip(alike, parts):
            self._check_signs(recording, values)
        fine, values = self._merge(parts, alike, step)
        if self.options.measure == "total":
            given = values
            values, n_resets = measures.increases(fine, given, step)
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
            _check_agreement(parts, owners, step, slots[conflict])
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
    parts: Sequence[tuple[np.ndarray, np.ndarray]], owners: list[Recording]
) -> None:
    """Refuse two sensors that were worn together, even if their stamps never coincide."""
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
            raise ValueError(
                f"{owners[first].source} and {owners[second].source} both record subject "
                f"{owners[first].subject!r} from {np.datetime64(int(others[between].min()), 's')} "
                "on, with different values. If they are of two devices, leave one out; if of two "
                "subjects, tell them apart with --subject-pattern."
            )


def _check_agreement(
    parts: Sequence[tuple[np.ndarray, np.ndarray]],
    owners: list[Recording],
    step: int,
    suspects: np.ndarray | None = None,
) -> None:
    """Refuse two files that give one subject different values at the same moment."""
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
        raise ValueError(
            f"{names[0]} and {names[1]} disagree about subject {owners[0].subject!r} at "
            f"{np.datetime64(slot[0] * step, 's')} ({values[0]:g} and {values[1]:g}). If they are "
            "of two subjects, tell them apart with --subject-pattern; otherwise leave one out."
        )
