"""Two ways in which a treatment can change the mean count by a given ratio."""

import numpy as np

from prolific_sk.data.grid import Grid
from prolific_sk.formatting import option
from prolific_sk.notes import caution

# Longer bouts are dropped or repeated in pieces of this length, so that the day's change does not
# depend on one long walk.
_PIECE_MINUTES = 15
# A repeated bout is placed within so many minutes of the original. So many random places are tried.
_REACH_MINUTES = 60
_TRIES = 12
# If none of them is free, it goes elsewhere in the same quarter of the day. This stops a busy day
# from adding activity to the night.
_BLOCK_MINUTES = 360
_MOST_COPIES = 20
_NEARLY_ALL = 0.95


def scale_counts(counts: np.ndarray, ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Multiply by ``ratio``. If all values are whole, round at random, which keeps the mean."""
    scaled = counts * ratio
    if not np.any(counts > np.floor(counts)):
        moving = counts != 0
        scaled[moving] = np.floor(scaled[moving] + rng.random(np.count_nonzero(moving)))
    return scaled


def change_bouts(
    counts: np.ndarray, ratio: np.ndarray, grid: Grid, rng: np.random.Generator
) -> np.ndarray:
    """Drop or repeat bouts at random, so that a day's expected count changes by ``ratio``.

    A dropped bout becomes rest. A repeated one replaces rest nearby, and if there is room it does
    not touch another bout. Otherwise the bouts would get longer, which would be a second sign of
    the treatment and would overstate the power. Active epochs keep their intensity, and gaps remain
    gaps.
    """
    minutes = _epoch_minutes(grid)
    if minutes > _PIECE_MINUTES:
        caution(
            "epochs-too-long-for-bouts",
            f"Epochs of {minutes:.3g} minutes are too long to show bouts, so a change in the time "
            "spent active was simulated by scaling every count.",
        )
        return scale_counts(counts, ratio, rng)
    change = np.broadcast_to(ratio - 1, counts.shape)
    threshold, rest = _resting_levels(counts)
    row, column = np.divmod(np.flatnonzero(counts > threshold[:, None]), counts.shape[1])
    excess, epoch_change = counts[row, column] - rest[row], change[row, column]

    # A day should change by sum(count * |ratio - 1|), but only the excess over rest can move. So
    # an epoch is dropped or copied |ratio - 1| * wanted / offered times, on average.
    wanted = np.nansum(counts * np.abs(change), axis=1)
    offered = np.bincount(row, excess * np.abs(epoch_change), len(counts))
    chance = np.abs(epoch_change) * wanted[row] / np.where(offered > 0, offered, 1)[row]
    chance = np.minimum(chance, np.where(epoch_change < 0, 1, _MOST_COPIES))
    bout = _number_bouts(row, column, round(_PIECE_MINUTES / minutes))
    times = np.floor(chance + rng.random(len(bout))[bout]).astype(int)

    changed, dropped = counts.copy(), (epoch_change < 0) & (times > 0)
    changed[row[dropped], column[dropped]] = rest[row[dropped]]
    times[epoch_change <= 0] = 0
    copies = np.repeat(np.arange(len(row)), times)
    repeat = np.arange(len(copies)) - (np.cumsum(times) - times)[copies]
    new_bout = np.unique(bout[copies] * _MOST_COPIES + repeat, return_inverse=True)[1]
    free = (counts <= threshold[:, None]) & (change > 0)
    place = _find_room(free, row[copies], column[copies], new_bout, minutes, rng)
    fits = place >= 0
    free[row[copies[fits]], place[fits]] = False
    place[~fits] = _squeeze_in(free, row[copies[~fits]], column[copies[~fits]], minutes)
    fits = place >= 0
    changed[row[copies[fits]], place[fits]] += excess[copies[fits]]

    reached = excess @ chance - excess[copies[~fits]].sum()
    if reached < _NEARLY_ALL * wanted.sum():
        share = max(reached / wanted.sum(), 0)
        caution(
            "bouts-fall-short",
            f"Changing the time spent active reaches only about {share:.0%} of the planned change "
            "in counts: the records have too little rest near their bouts, or too little activity "
            "above rest. The power is for this smaller change. Choose a smaller effect, or use "
            + option("effect_scale='ratio'.", "the power for scaled counts."),
        )
    return changed


def _epoch_minutes(grid: Grid) -> float:
    """Columns without clock times are taken to span a day."""
    if grid.clock and len(grid) > 1:
        return round(60 * float(np.median(np.diff(grid.positions))), 6)
    return 1440 / len(grid)


def _resting_levels(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's median and lower quartile.

    An epoch above the median is active, and the quartile is the count at rest. For steps both are
    zero, but counts at the wrist are seldom zero.
    """
    ordered, last = np.sort(counts, axis=1), np.maximum(np.isfinite(counts).sum(axis=1) - 1, 0)
    rows = np.arange(len(counts))
    return ordered[rows, last // 2], ordered[rows, last // 4]


def _number_bouts(row: np.ndarray, column: np.ndarray, piece: int) -> np.ndarray:
    """A running number for each run of active epochs within one piece of the day."""
    follows = (np.diff(row, prepend=-1) == 0) & (np.diff(column, prepend=-2) == 1)
    return np.cumsum(~follows | (column % piece == 0)) - 1


def _find_room(
    free: np.ndarray,
    row: np.ndarray,
    column: np.ndarray,
    bout: np.ndarray,
    minutes: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """A new column for each epoch of the repeated bouts, or -1 if no room was found.

    Each bout is moved as a whole, to a random place where it touches no other.
    """
    room, owner = np.zeros_like(free), np.empty(free.shape, dtype=np.int32)
    room[:, 1:-1] = free[:, :-2] & free[:, 1:-1] & free[:, 2:]
    place, reach = np.full(len(row), -1), round(_REACH_MINUTES / minutes)
    n_bouts = bout.max(initial=-1) + 1
    for _ in range(_TRIES):
        waiting = np.flatnonzero(place < 0)
        rows, bouts = row[waiting], bout[waiting]
        moved = column[waiting] + rng.integers(-reach, reach + 1, n_bouts)[bouts]
        moved = np.clip(moved, 0, free.shape[1] - 1)  # neither end has room
        # If two bouts want the same epoch, the later one gets it.
        owner[rows, moved] = bouts
        clashes = ~room[rows, moved] | (owner[rows, moved] != bouts)
        fits = np.bincount(bouts, clashes, n_bouts)[bouts] == 0
        place[waiting[fits]] = moved[fits]
        room[rows[fits, None], moved[fits, None] + [-1, 0, 1]] = False
    return place


def _squeeze_in(
    free: np.ndarray, row: np.ndarray, column: np.ndarray, minutes: float
) -> np.ndarray:
    """Place single epochs in the nearest free columns of their block; -1 if the block is full."""
    width = round(_BLOCK_MINUTES / minutes)
    free = np.pad(free, ((0, 0), (0, -free.shape[1] % width)))
    block, within = np.divmod(row * free.shape[1] + column, width)
    place = _nearest_free(free.reshape(-1, width), block, within)
    return np.where(place < 0, -1, place + column - within)


def _nearest_free(free: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Give each entry a different free column in its row, or -1 if the row is full.

    The entries are sorted by row and column. They are given free columns in order, once from the
    left and once from the right, and each takes the middle of its two places.
    """
    counted = np.cumsum(free, axis=1)
    n_free, n_entries = counted[:, -1], np.bincount(row, minlength=len(free))
    rank = np.arange(len(row)) - (np.cumsum(n_entries) - n_entries)[row]
    # Along a row, an entry's slot minus its rank must never decrease. The offset lets one running
    # maximum serve all the rows, without carrying over from one row to the next.
    offset = row * (free.shape[1] + len(row) + 1)
    wish = counted[row, column] - rank + offset
    forwards = np.maximum.accumulate(wish) - offset
    backwards = np.minimum.accumulate(wish[::-1])[::-1] - offset
    slot = rank + np.minimum(np.maximum((forwards + backwards) // 2, 0), (n_free - n_entries)[row])
    place, has_room = np.full(len(row), -1), slot >= 0
    place[has_room] = np.nonzero(free)[1][((np.cumsum(n_free) - n_free)[row] + slot)[has_room]]
    return place
