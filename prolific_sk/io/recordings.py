"""Runs of timed counts, and cutting them into days of equal epochs."""

import math
import zoneinfo
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.exceptions import listing, tell
from prolific_sk.io.options import MAX_DAYS, ReadOptions, check_size
from prolific_sk.smoothing.grid import clock_labels

_DAY = 86_400


@dataclass(frozen=True)
class Recording:
    """One subject's counts from one file, in the device's own epochs.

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

    @property
    def start(self) -> pd.Timestamp:
        return self.counts.index.min()


def find_epoch(times: np.ndarray, where: str) -> pd.Timedelta:
    """The commonest step between stamps, which must be nearly regular."""
    steps = np.diff(np.unique(times.astype("datetime64[s]").astype(np.int64)))
    if len(steps) == 0:
        raise ValueError(f"{where} has a single timestamp, so its epoch is unknown. Leave it out.")
    epoch = Counter(steps.tolist()).most_common(1)[0][0]
    if (
        _DAY % epoch
        or np.mean(np.abs(steps / epoch - np.round(steps / epoch).clip(1)) > 0.25) > 0.05
    ):
        raise ValueError(
            f"{where}: the timestamps are not in equal epochs that divide a day (the commonest "
            f"step is {epoch} s). Give irregular measurements with a position column instead."
        )
    return pd.Timedelta(seconds=epoch)


def cut_days(
    recordings: list[Recording], options: ReadOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row of sums for each subject and day that has any stamp, and its subject and date."""
    epoch = _common_epoch(recordings, options)
    by_subject = defaultdict(list)
    for recording in recordings:
        by_subject[recording.subject].append(recording)
    tally: dict[str, Counter[str]] = defaultdict(Counter)
    blocks, keys, n_values = [], [], 0
    for subject, own in by_subject.items():
        slots, sums = _sum_epochs(own, epoch, options, tally)
        days, row = np.unique(slots // (_DAY // epoch), return_inverse=True)
        dates = days.astype("datetime64[D]")
        if days[-1] - days[0] > MAX_DAYS:
            raise ValueError(
                f"{own[0].source}: the records of subject {subject!r} run from {dates[0]} to "
                f"{dates[-1]}, over the limit of {MAX_DAYS:,} days. Correct the stray date."
            )
        n_values += len(days) * (_DAY // epoch)
        check_size(n_values, "The days")
        blocks.append(np.full((len(days), _DAY // epoch), np.nan))
        blocks[-1][row, slots % (_DAY // epoch)] = sums
        keys.append(pd.DataFrame({"subject": subject, "date": dates}))
    for event, counts in tally.items():
        if counts.total():
            tell(f"{counts.total():,} {event} (subjects {listing(+counts)}).")
    if options.timezone is None and any(recording.clock == "utc" for recording in recordings):
        tell(
            "Some timestamps are in UTC and were left so. Set --timezone to cut days by local time."
        )
    if options.timezone and all(recording.clock == "local" for recording in recordings):
        tell(
            "The timestamps have no time zone and were taken as local already; --timezone had no "
            "effect."
        )
    hours = (options.start_seconds + np.arange(0, _DAY, epoch)) % _DAY / 3600
    return pd.DataFrame(np.vstack(blocks), columns=clock_labels(hours)), pd.concat(
        keys, ignore_index=True
    )


def _common_epoch(recordings: list[Recording], options: ReadOptions) -> int:
    found = sorted({round(recording.epoch.total_seconds()) for recording in recordings})
    epoch = options.epoch or math.lcm(60, *found)
    if _DAY % epoch or options.start_seconds % epoch or any(epoch % own for own in found):
        raise ValueError(
            f"An epoch of {epoch} s must divide the day and its start, and be a multiple of the "
            f"files' epochs ({listing(found)} s). Set --epoch or --day-start."
        )
    if found != [epoch]:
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


def _local_seconds(recording: Recording, timezone: str | None) -> np.ndarray:
    times = pd.DatetimeIndex(recording.counts.index)
    if timezone is not None and recording.clock != "local":
        try:
            zone = zoneinfo.ZoneInfo(timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"There is no time zone {timezone!r}. Name one like Europe/Amsterdam."
            ) from None
        if recording.clock == "free":
            times = times - zone.utcoffset(recording.start.to_pydatetime())
        times = times.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return times.to_numpy().astype("datetime64[s]").astype(np.int64)


def _sum_epochs(
    own: list[Recording], epoch: int, options: ReadOptions, tally: dict[str, Counter[str]]
) -> tuple[np.ndarray, np.ndarray]:
    """One subject's epochs, numbered from the start of a day, and their sums."""
    subject, slots, sums = own[0].subject, [], []
    for step in {round(recording.epoch.total_seconds()) for recording in own}:
        alike = [recording for recording in own if recording.epoch.total_seconds() == step]
        seconds = [_local_seconds(recording, options.timezone) for recording in alike]
        # Counting from the first stamp keeps a second of jitter from moving an epoch.
        fine = np.concatenate(
            [s[0] // step + np.round((s - s[0]) / step).astype(np.int64) for s in seconds]
        )
        values = np.concatenate([recording.counts.to_numpy(float) for recording in alike])
        if step < epoch and (values < 0).any():
            raise ValueError(
                f"{alike[0].source}: subject {subject!r} has negative counts, which cannot be "
                "summed into longer epochs. Leave the cells of a missing-value code empty."
            )
        fine, values = _merge_repeats(fine, values, step, subject, tally)
        coarse, place = np.unique(
            (fine * step - options.start_seconds) // epoch, return_inverse=True
        )
        slots.append(coarse)
        sums.append(
            np.where(np.bincount(place) == epoch // step, np.bincount(place, values), np.nan)
        )
    return _merge_repeats(np.concatenate(slots), np.concatenate(sums), epoch, subject, tally)


def _merge_repeats(
    slots: np.ndarray, values: np.ndarray, step: int, subject: str, tally: dict[str, Counter[str]]
) -> tuple[np.ndarray, np.ndarray]:
    """One value for each stamp. The night hour that a 25-hour day has twice is averaged."""
    if np.all(np.diff(slots) > 0):
        return slots, values
    groups = pd.Series(values).groupby(slots).agg(["size", "min", "max", "mean"])
    slots, repeated = groups.index.to_numpy(), groups["size"].to_numpy() > 1
    hour = slots * step // 3600
    turned_back = np.zeros(len(slots), dtype=bool)
    for candidate, count in Counter(hour[repeated].tolist()).items():
        whole_hour = count * step == 3600 and candidate % 24 in (23, 0, 1, 2, 3)
        if whole_hour and not repeated[np.abs(hour - candidate) == 1].any():
            turned_back |= hour == candidate
            tally["days of 25 hours had their repeated hour averaged"][subject] += 1
    conflict = (groups["min"] < groups["max"]).to_numpy() & ~turned_back
    tally["duplicate timestamps with equal counts were counted once"][subject] += int(
        np.sum(repeated & ~conflict & ~turned_back)
    )
    tally["duplicate timestamps with different counts were set to missing"][subject] += int(
        conflict.sum()
    )
    return slots, np.where(conflict, np.nan, groups["mean"])
