"""Rows that are not one to an epoch: counts between a start and an end, and rows that share one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk.io.cells import first_rows, group_codes
from prolific_sk.io.read_options import ReadOptions, check_size
from prolific_sk.io.recordings import Recording
from prolific_sk.io.timeline.clocks import NIGHT_HOURS
from prolific_sk.io.timeline.epochs import as_seconds
from prolific_sk.io.timeline.measures import check_summable
from prolific_sk.notes import tell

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
