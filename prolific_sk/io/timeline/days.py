"""Cutting recordings into days of equal epochs."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from prolific_sk.data.grid import clock_labels
from prolific_sk.formatting import listing
from prolific_sk.io.cells import run_starts
from prolific_sk.io.notes import tell
from prolific_sk.io.options import MAX_DAYS, ReadOptions, check_size
from prolific_sk.io.recordings import Recording
from prolific_sk.io.timeline.clocks import ignores_summer_time, wall_seconds
from prolific_sk.io.timeline.epochs import DAY, as_seconds, number_epochs, steady
from prolific_sk.io.timeline.measures import check_summable


def cut_days(
    recordings: list[Recording], options: ReadOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row of epochs for each subject and day that has any stamp, and its subject and date."""
    epoch = _common_epoch(recordings, options)
    by_subject = defaultdict(list)
    for recording in _check_clocks(recordings, options.timezone):
        by_subject[recording.subject].append(recording)
    width = DAY // epoch
    n_days = sum(_count_days(own, options) for own in by_subject.values())
    check_size(width * n_days, "The days")
    cutter, table, dates, row = _Cutter(epoch, options), np.empty((n_days, width)), [], 0
    for own in by_subject.values():
        slots, values = cutter.epochs(own)
        day = slots // width
        starts = run_starts(day)
        if row + len(starts) > len(table):  # the time zone moved stamps into another day
            table = np.concatenate([table[:row], np.empty((n_days + len(starts), width))])
        unrecorded = day[starts] - np.arange(len(starts))
        block, row = table[row : row + len(starts)].reshape(-1), row + len(starts)
        block[:] = np.nan
        block[slots - np.repeat(unrecorded * width, np.diff(starts, append=len(day)))] = values
        dates.append(day[starts].astype("datetime64[D]"))
    for event, counts in cutter.tally.items():
        if counts.total():
            tell(f"{counts.total():,} {event} (subjects {listing(+counts)}).")
    hours = (options.start_seconds + np.arange(0, DAY, epoch)) % DAY / 3600
    subjects = np.repeat(np.array(list(by_subject), dtype=object), [len(own) for own in dates])
    return (
        pd.DataFrame(table[:row], columns=clock_labels(hours), copy=False),
        pd.DataFrame({"subject": subjects.tolist(), "date": np.concatenate(dates)}),
    )


def _step(recording: Recording) -> int:
    return round(recording.epoch.total_seconds())


def _count_days(own: list[Recording], options: ReadOptions) -> int:
    """How many days have a stamp, by the files' own clocks."""
    days = [(as_seconds(item.counts.index) - options.start_seconds) // DAY for item in own]
    days = [part[run_starts(part)] for part in days]
    first, last = min(part.min() for part in days), max(part.max() for part in days)
    if last - first > MAX_DAYS:
        dates = np.array([first, last]).astype("datetime64[D]")
        raise ValueError(
            f"{own[0].source}: the records of subject {own[0].subject!r} run from {dates[0]} to "
            f"{dates[1]}, over the limit of {MAX_DAYS:,} days. Correct the stray date."
        )
    return int(np.count_nonzero(np.bincount(np.concatenate(days) - first)))


def _common_epoch(recordings: list[Recording], options: ReadOptions) -> int:
    found, levels = sorted(set(map(_step, recordings))), options.measure == "level"
    epoch = options.epoch or math.lcm(60, *found)
    uneven = not levels and any(epoch % own for own in found)
    if DAY % epoch or options.start_seconds % epoch or uneven:
        raise ValueError(
            f"An epoch of {epoch} s must divide the day and its start, and be a multiple of the "
            f"files' epochs ({listing(found)} s). Set --epoch or --day-start."
        )
    if found != [epoch] and levels:
        tell(f"Readings about {listing(found)} s apart were averaged in epochs of {epoch} s.")
    elif found != [epoch]:
        if options.measure is None:
            check_summable([item for item in recordings if _step(item) < epoch], epoch)
        tell(
            f"Epochs of {listing(found)} s were summed to {epoch} s; a partly recorded one is "
            "missing."
        )
    kinds = {recording.kind for recording in recordings}
    if len(kinds) > 1:
        tell(
            f"The files are of different kinds ({listing(sorted(kinds))}). Check that their counts "
            "are comparable."
        )
    return epoch


def _check_clocks(recordings: list[Recording], timezone: str | None) -> list[Recording]:
    if timezone is None:
        if any(recording.clock == "utc" for recording in recordings):
            tell(
                "Some timestamps are in UTC and were left so. Set --timezone to cut days by local "
                "time."
            )
        return recordings
    free = [
        r.clock == "local" and ignores_summer_time(r.counts.index, timezone) for r in recordings
    ]
    if any(free):
        subjects = dict.fromkeys(r.subject for r, is_free in zip(recordings, free) if is_free)
        tell(
            f"The timestamps of subjects {listing(subjects)} run through an hour that {timezone} "
            "skipped. Their clocks were taken to ignore daylight saving."
        )
    elif all(recording.clock == "local" for recording in recordings):
        tell(
            "The timestamps have no time zone and were taken as local already; --timezone had no "
            "effect."
        )
    return [replace(r, clock="free") if is_free else r for r, is_free in zip(recordings, free)]


@dataclass(frozen=True)
class _Cutter:
    """Brings one subject at a time to the common epoch, and tallies what that took."""

    epoch: int
    options: ReadOptions
    tally: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    def epochs(self, own: list[Recording]) -> tuple[np.ndarray, np.ndarray]:
        """Increasing epochs, numbered from the start of a day in 1970, and their values."""
        if self.options.measure == "level":
            return self._average(own)
        steps = sorted(set(map(_step, own)))
        groups = [[recording for recording in own if _step(recording) == step] for step in steps]
        sums = [self._sum(alike, step) for alike, step in zip(groups, steps)]
        return self._merge(sums, [alike[0] for alike in groups], self.epoch)

    def _seconds(self, recording: Recording) -> np.ndarray:
        return wall_seconds(recording.counts.index, recording.clock, self.options.timezone)

    def _average(self, own: list[Recording]) -> tuple[np.ndarray, np.ndarray]:
        stamps = [self._seconds(recording) for recording in own]
        readings = [recording.counts.to_numpy(float) for recording in own]
        if len(own) > 1:
            _check_agreement(list(zip(stamps, readings)), own, 1)
        orders = [np.argsort(seconds, kind="stable") for seconds in stamps]
        starts = [steady(s[order], _step(r)) for s, order, r in zip(stamps, orders, own)]
        slots = (np.concatenate(starts) - self.options.start_seconds) // self.epoch
        values = np.concatenate([v[order] for v, order in zip(readings, orders)])
        means = pd.Series(values).groupby(slots).mean()
        if all(_step(recording) == self.epoch for recording in own):
            event = "readings shared an epoch with another, and were averaged with it"
            self.tally[event][own[0].subject] += len(slots) - len(means)
        return means.index.to_numpy(), means.to_numpy()

    def _sum(self, alike: list[Recording], step: int) -> tuple[np.ndarray, np.ndarray]:
        parts = [(number_epochs(self._seconds(r), step), r.counts.to_numpy(float)) for r in alike]
        for recording, (_, values) in zip(alike, parts):
            self._check_signs(recording, values)
        fine, values = self._merge(parts, alike, step)
        if step == self.epoch:
            return fine - self.options.start_seconds // step, values
        coarse = (fine * step - self.options.start_seconds) // self.epoch
        starts = run_starts(coarse)
        whole = np.diff(starts, append=len(coarse)) == self.epoch // step
        return coarse[starts], np.where(whole, np.add.reduceat(values, starts), np.nan)

    def _check_signs(self, recording: Recording, values: np.ndarray) -> None:
        negative = values[values < 0]
        if len(negative) and _step(recording) < self.epoch:
            raise ValueError(
                f"{recording.source}: subject {recording.subject!r} has negative counts, which "
                f"cannot be summed into longer epochs. If {negative[0]:g} is a code for a missing "
                "value, name it with --missing; if the values are levels, set --measure level."
            )
        event = "values are negative; if they are codes for missing, name them with --missing"
        self.tally[event][recording.subject] += len(negative)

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
            "days of 25 hours had their repeated hour averaged": n_days,
            "duplicate timestamps with equal counts were counted once": np.sum(
                repeated & ~conflict & ~turned_back
            ),
            "duplicate timestamps with different counts were set to missing": conflict.sum(),
        }.items():
            self.tally[event][owners[0].subject] += int(count)
        return slots, np.where(conflict, np.nan, (low + high) / 2)


def _turned_back(slots: np.ndarray, repeated: np.ndarray, step: int) -> tuple[np.ndarray, int]:
    """The epochs in night hours that are there twice and whole, and the number of such hours."""
    hour = slots * step // 3600
    hours, counts = np.unique(hour[repeated], return_counts=True)
    alone = ~np.isin(hours - 1, hours) & ~np.isin(hours + 1, hours)
    twice = hours[(counts * step == 3600) & np.isin(hours % 24, (23, 0, 1, 2, 3)) & alone]
    return np.isin(hour, twice), len(twice)


def _check_agreement(
    parts: Sequence[tuple[np.ndarray, np.ndarray]],
    owners: list[Recording],
    step: int,
    suspects: np.ndarray | None = None,
) -> None:
    """Two files that differ about one moment are two people, or two channels."""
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
