"""Things that a treatment could do to days of minute counts. Each turns counts into counts.

An effect takes the treated days, a size for each, their day of the period from 0 to 1, and a
generator.
"""

from collections.abc import Callable

import numpy as np

Effect = Callable[[np.ndarray, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]

HOURS = np.arange(1440) / 60


def _round(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.floor(values + rng.random(values.shape))


def _rest(counts: np.ndarray, chance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each quarter of an hour is spent still with this chance."""
    return counts * np.repeat(rng.random((len(counts), 96)) >= chance, 15, axis=1)


def _add_bouts(counts, number, minutes, hours, rate, rng):
    """A Poisson number of bouts that start within these hours, each at about this rate."""
    day = np.repeat(np.arange(len(counts)), rng.poisson(number[:, 0]))
    start = rng.integers(60 * hours[0], 60 * hours[1], len(day))
    places = day[:, None], (start[:, None] + np.arange(minutes)) % 1440
    changed = counts.copy()
    changed[places] = np.maximum(counts[places], rng.poisson(rate, (len(day), minutes)))
    return changed


def brisker(counts, size, day, rng):
    """Every count is multiplied by exp(size)."""
    return _round(counts * np.exp(size), rng)


def sedated(counts, size, day, rng):
    """Each quarter of an hour is still with the chance ``size``."""
    return _rest(counts, size, rng)


def later(counts, size, day, rng):
    """The day's record moves round the clock by ``size`` minutes."""
    return np.take_along_axis(counts, (np.arange(1440) - size.round().astype(int)) % 1440, axis=1)


def drowsy_mornings(counts, size, day, rng):
    """Sedation from 08:00 to 12:00 only."""
    return _rest(counts, size * ((HOURS >= 8) & (HOURS < 12))[::15], rng)


def longer_bouts(counts, size, day, rng):
    """With the chance ``size``, a bout goes on for two minutes at the mean of its last three."""
    before = sum(np.roll(counts, lag, axis=1) for lag in (1, 2, 3)) / 3
    ends = (counts == 0) & (np.roll(counts, 1, axis=1) > 0) & (rng.random(counts.shape) < size)
    added = np.ceil(before) * ends
    return np.where(counts > 0, counts, np.maximum(added, np.roll(added, 1, axis=1)))


def more_bouts(counts, size, day, rng):
    """On average ``size`` more bouts a day, of 5 minutes at 50 steps, from 07:00 to 22:00."""
    return _add_bouts(counts, size, 5, (7, 22), 50, rng)


def evening_walks(counts, size, day, rng):
    """On average ``size`` walks a day, of 15 minutes at 90 steps, starting from 18:00 to 21:00."""
    return _add_bouts(counts, size, 15, (18, 21), 90, rng)


def restless_nights(counts, size, day, rng):
    """On average ``size`` wakings a night, of 3 minutes at 12 steps, from 00:00 to 05:00."""
    return _add_bouts(counts, size, 3, (0, 5), 12, rng)


def fatigue(counts, size, day, rng):
    """From noon, the part of a count above 30 shrinks by the factor exp(-size)."""
    excess = np.maximum(counts - 30, 0) * (HOURS >= 12)
    return counts - excess + _round(excess * np.exp(-size), rng)


def sick_days(counts, size, day, rng):
    """With the chance ``size``, a day is spent still for four fifths of its quarter hours."""
    return _rest(counts, 0.8 * (rng.random(size.shape) < size), rng)


def building_up(counts, size, day, rng):
    """Sedation that grows from nothing on the first day to ``size`` on the last."""
    return _rest(counts, size * day, rng)


def early_to_bed(counts, size, day, rng):
    """With the chance ``size``, nothing moves after 20:00."""
    return counts * ((HOURS < 20) | (rng.random(size.shape) >= size))


def naps(counts, size, day, rng):
    """With the chance ``size``, two hours that start from 12:00 to 15:00 are slept away."""
    since = HOURS - rng.uniform(12, 15, size.shape)
    return counts * ((since < 0) | (since >= 2) | (rng.random(size.shape) >= size))


def early_rising(counts, size, day, rng):
    """From 04:00 to 12:00, everything happens ``size`` minutes earlier."""
    changed = counts.copy()
    places = np.arange(240, 720) + size.round().astype(int)
    changed[:, 240:720] = np.take_along_axis(counts, places, axis=1)
    return changed


def pottering(counts, size, day, rng):
    """On average ``size`` more minutes a day with about 8 steps, from 07:00 to 22:00."""
    return _add_bouts(counts, size, 1, (7, 22), 8, rng)


def outings(counts, size, day, rng):
    """On average ``size`` outings a day, of 90 minutes at 70 steps, from 09:00 to 17:00."""
    return _add_bouts(counts, size, 90, (9, 17), 70, rng)


# Sizes at which the best rival has middling power, found from the rivals alone.
DESIGNED_ON: dict[Effect, float] = {
    brisker: 0.17,
    sedated: 0.16,
    later: 33,
    drowsy_mornings: 0.29,
    longer_bouts: 0.6,
    more_bouts: 5.5,
    sick_days: 0.2,
    early_to_bed: 0.3,
}
HELD_OUT: dict[Effect, float] = {
    evening_walks: 1.05,
    restless_nights: 0.95,
    fatigue: 0.95,
    building_up: 0.33,
    naps: 0.4,
    early_rising: 35,
    pottering: 18,
    outings: 0.25,
}
