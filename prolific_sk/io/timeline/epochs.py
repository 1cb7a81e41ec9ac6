"""The epoch of a run of stamps, and the epoch that each stamp belongs to."""

import numpy as np
import pandas as pd

from prolific_sk.io.cells import run_starts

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
