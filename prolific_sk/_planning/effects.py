"""What the treatment does to the curves of a simulated trial."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from prolific_sk._formatting import listing, option
from prolific_sk._notes import caution
from prolific_sk._parameters import check_choice
from prolific_sk._trial.checked import by_channel, naming_channel
from prolific_sk._trial.columns import read_arms, read_indicator, read_numbers
from prolific_sk._trial.curves import CurveInput, are_counts, check_curves
from prolific_sk._trial.grid import Grid, GridInput

# Curves with or without channels as one table of numbers, and back in their first layout.


@dataclass(frozen=True)
class CurveLayout:
    """How to put flattened curves back in the form in which they came.

    ``channels`` has each channel's columns and grid. Curves without channels are under None.
    """

    channels: dict[Hashable, tuple[slice, Grid]]
    columns: pd.Index | None
    shape: tuple[int, ...]

    def restore(self, values: np.ndarray) -> np.ndarray | pd.DataFrame:
        if self.columns is None:
            return values.reshape(len(values), *self.shape)
        return pd.DataFrame(values, columns=self.columns, copy=False)


def flatten(
    curves: CurveInput, design: pd.DataFrame, grid: GridInput = None
) -> tuple[np.ndarray, CurveLayout]:
    """Check the curves, and put their channels side by side."""
    parts = by_channel(curves)
    blocks, channels, start = [], {}, 0
    for name, part in parts.items():
        with naming_channel(name):
            checked = check_curves(None, part, design)
            stop = start + checked.values.shape[1]
            channels[name], start = (slice(start, stop), checked.grid(grid)), stop
        blocks.append(checked.values)
    values = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    columns = curves.columns if isinstance(curves, pd.DataFrame) else None
    if None in parts:
        return values, CurveLayout(channels, columns, (start,))
    if columns is not None:
        columns = columns[np.argsort(pd.factorize(columns.get_level_values(0))[0], kind="stable")]
    return values, CurveLayout(channels, columns, (len(parts), -1))


# Two ways in which a treatment can change the mean count by a given ratio.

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


RATIO_SCALES = ("ratio", "bouts")
_USUAL_RATIOS = (0.5, 5.0)
_LARGEST_SPREAD = 3
_MANY_ZEROS = 0.2

# An effect is a number, or a function of arrays of positions and days. A planned effect may also be
# a dict with one of these for each arm.
EffectShape: TypeAlias = float | Callable[[np.ndarray, np.ndarray], ArrayLike]
PlannedEffect: TypeAlias = EffectShape | Mapping[Hashable, EffectShape]


@dataclass(frozen=True)
class Effect:
    """The options of ``estimate_power`` that describe the effect.

    ``arms`` are the planned arms if there is a pilot, and None for a simulator.
    """

    treatment: PlannedEffect | None
    carryover: EffectShape | None
    scale: str
    spread: float
    channels: Sequence[Hashable] | None
    arms: list[Hashable] | None

    def __post_init__(self) -> None:
        check_choice("effect_scale", self.scale, ("additive", "log", *RATIO_SCALES))
        if not (isinstance(self.spread, Real) and 0 <= self.spread <= _LARGEST_SPREAD):
            raise ValueError(
                f"{option('effect_spread', '--effect-spread')} is a coefficient of variation from "
                f"0 to {_LARGEST_SPREAD}, such as 0.5 for 50%, not {self.spread!r}."
            )
        if self.is_absent and (self.spread or self.channels is not None):
            raise ValueError("effect_spread and effect_channels need an effect. Give one.")

    @property
    def is_absent(self) -> bool:
        return self.treatment is None and self.carryover is None

    @property
    def is_ratio(self) -> bool:
        return self.scale in RATIO_SCALES

    def apply(
        self,
        values: np.ndarray,
        layout: CurveLayout,
        design: pd.DataFrame,
        multiple: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Treat the float ``values`` in place. ``multiple`` scales the effect or its logarithm."""
        response = self._responses(design, rng)
        for rows, columns, grid, size in self._sizes(layout, design):
            old = values[rows, columns]
            size = (
                self._before_spread(multiple * np.log(size)) if self.is_ratio else multiple * size
            )
            if self.spread:
                size = size * response[rows, None]
            if self.scale == "additive":
                values[rows, columns] = old + size
            elif self.scale == "log":
                values[rows, columns] = np.maximum((1 + old) * np.exp(size) - 1, 0)
            elif self.scale == "ratio":
                values[rows, columns] = scale_counts(old, np.exp(size), rng)
            else:
                values[rows, columns] = change_bouts(old, np.exp(size), grid, rng)
        return values

    def affected(self, design: pd.DataFrame) -> np.ndarray:
        """Which curves the treatment or its carryover acts on."""
        marked = np.zeros(len(design), dtype=bool)
        for rows, _ in self._parts(design):
            marked |= rows
        return marked

    def is_fixed(self, layout: CurveLayout, design: pd.DataFrame) -> bool:
        """Whether the effect on a curve is the same in every simulated trial.

        A user's function may draw random numbers, so it is called twice and the results are
        compared.
        """
        if self.is_ratio or self.spread:
            return False
        twice = zip(self._sizes(layout, design), self._sizes(layout, design))
        return all(np.array_equal(first[-1], second[-1]) for first, second in twice)

    def peak(self, layout: CurveLayout, design: pd.DataFrame) -> float:
        """The size that is furthest from no effect."""
        sizes = [size.ravel() for *_, size in self._sizes(layout, design)]
        every = np.concatenate([[float(self.is_ratio)], *sizes])
        return float(every[np.argmax(np.abs(np.log(every) if self.is_ratio else every))])

    def check(self, values: np.ndarray, layout: CurveLayout, design: pd.DataFrame) -> None:
        """Refuse or warn of an effect that does not suit these untreated curves."""
        for rows, columns, _, size in self._sizes(layout, design):
            if self.is_ratio:
                _check_ratio(values[rows, columns], size, self.scale)
            else:
                _check_added(values[rows, columns], size, self.scale)

    def _responses(self, design: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """For each curve, the factor by which its subject responds. The factors have mean 1."""
        if not self.spread:
            return np.ones(len(design))
        subject, labels = pd.factorize(design["subject"])
        return rng.gamma(self.spread**-2, self.spread**2, len(labels))[subject]

    def _before_spread(self, log_ratio: np.ndarray) -> np.ndarray:
        """The log ratio that gives the planned mean ratio after subjects' factors are applied."""
        # For G gamma with mean 1 and variance v, E exp(bG) = (1 - bv)^(-1/v). Solve that for b.
        variance = self.spread**2
        return -np.expm1(-log_ratio * variance) / variance if variance else log_ratio

    def _sizes(
        self, layout: CurveLayout, design: pd.DataFrame
    ) -> Iterator[tuple[np.ndarray, slice, Grid, np.ndarray]]:
        """The rows, columns, grid and size of each part of the effect."""
        day = read_numbers(design["day"]) if "day" in design else np.zeros(len(design))
        for rows, effect in self._parts(design):
            for columns, grid in self._moved(layout) if rows.any() else ():
                size = _surface(effect, grid.positions, day[rows])
                if "day" not in design and np.any(
                    size != _surface(effect, grid.positions, day[rows] + 1)
                ):
                    raise ValueError(
                        "The effect changes with the day, but the design has no 'day' column."
                    )
                if self.is_ratio and size.min() <= 0:
                    raise ValueError(
                        f"With effect_scale={self.scale!r} an effect is a ratio above 0, not "
                        f"{size.min():g}: 1.2 is a rise of 20%, 0.8 a fall of 20%, and 1 no change."
                    )
                yield rows, columns, grid, size

    def _parts(self, design: pd.DataFrame) -> list[tuple[np.ndarray, EffectShape]]:
        arm, arms = read_arms(design["treatment"])
        if isinstance(self.treatment, Mapping):
            arms = self.arms or arms
            if not set(self.treatment) <= set(arms[1:]):
                raise ValueError(f"effect must be keyed by the active arms {listing(arms[1:])}.")
            parts = [(arm == arms.index(name), value) for name, value in self.treatment.items()]
        else:
            parts = [] if self.treatment is None else [(arm > 0, self.treatment)]
        if self.carryover is not None:
            if "carryover" not in design:
                raise ValueError("carryover_effect needs a 'carryover' column from the simulator.")
            parts.append((read_indicator(design["carryover"]), self.carryover))
        return parts

    def _moved(self, layout: CurveLayout) -> list[tuple[slice, Grid]]:
        if self.channels is None:
            return list(layout.channels.values())
        if None in layout.channels:
            raise ValueError("effect_channels was given, but the curves have no channels.")
        names = set([self.channels] if np.isscalar(self.channels) else self.channels)
        if not names or not names <= set(layout.channels):
            raise ValueError(
                f"effect_channels must list some of the channels {listing(layout.channels, 20)}, "
                f"not {self.channels!r}."
            )
        return [part for name, part in layout.channels.items() if name in names]


def _surface(effect: EffectShape, position: np.ndarray, day: np.ndarray) -> np.ndarray:
    position, day = np.broadcast_arrays(position, day[:, None])
    given = effect(position, day) if callable(effect) else effect
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), position.shape) or not np.isfinite(values).all():
        raise ValueError(
            "effect must be a number, or a function of (position, day) that returns finite values "
            "in the shape of its two arrays. For '20%', write 1.2 with effect_scale='ratio' or "
            "'bouts'."
        )
    return values


def _check_ratio(values: np.ndarray, ratio: np.ndarray, scale: str) -> None:
    if np.any(values < 0):
        if scale == "bouts":
            raise ValueError(
                "effect_scale='bouts' is for counts, but some values are negative. Set a "
                "missing-value code to NaN, or use another scale."
            )
        caution(
            "ratio-of-negative-values",
            "Some values are negative, and a ratio above 1 lowers them. Check whether the effect "
            "should be added instead.",
        )
    if ratio.min() < _USUAL_RATIOS[0] or ratio.max() >= _USUAL_RATIOS[1]:
        odd = ratio.min() if ratio.min() < _USUAL_RATIOS[0] else ratio.max()
        in_python = (
            f"With effect_scale={scale!r} an effect is a ratio, so {odd:.3g} was taken as a change "
            f"of {odd - 1:+.0%}. A rise of 20% is 1.2, and a fall of 20% is 0.8."
        )
        unusual = f"A change of {odd - 1:+.0%} is unusually large. Check --effect."
        caution("unusual-ratio", option(in_python, unusual))


def _check_added(values: np.ndarray, size: np.ndarray, scale: str) -> None:
    measured = np.isfinite(values) & (size != 0)
    zeros = np.sum(measured & (values == 0)) / max(measured.sum(), 1)
    if zeros >= _MANY_ZEROS and (scale == "log" or are_counts(values)):
        remedy = option(
            "Use effect_scale='ratio' and 'bouts' with an effect such as 1.2, and rely on the "
            "lower power.",
            "Give a percentage, such as --effect 20%.",
        )
        caution(
            "effect-on-zeros",
            f"{zeros:.0%} of the counts are zero, and this effect changes them too. No treatment "
            f"does that, so the power may be far too high. {remedy}",
        )
