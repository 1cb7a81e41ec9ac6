"""Finding when a device was not worn, and days with too little wear."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from prolific_sk.data.channels import by_channel, join_channels, split_channels
from prolific_sk.data.frames import as_pandas
from prolific_sk.data.grid import read_grid
from prolific_sk.formatting import counted, listing
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.notes import tell

USUAL_WEAR_HOURS = 10.0

_WINDOW_MINUTES = 90
_SPIKE_MINUTES = 2
_CALM_MINUTES = 30


def find_non_wear(counts: ArrayLike, epoch: float = 60) -> np.ndarray:
    """Mark non-wear by the rule of Choi, Liu, Matthews and Buchowski (2011).

    Non-wear is 90 minutes or more of zero counts. Up to 2 minutes of movement do not end it if
    there are 30 minutes of zeros on both sides. The rule was made for accelerometers on people's
    hips; in step counts it also marks sleep.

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
    still, lengths = _runs(values == 0)
    minutes = lengths * epoch / 60
    calm = np.pad(still & (minutes >= _CALM_MINUTES), 1)
    spike = ~still & (minutes <= _SPIKE_MINUTES) & calm[:-2] & calm[2:]
    still, lengths = _runs(np.repeat(still | spike, lengths) & ~np.isnan(values))
    return np.repeat(still & (lengths * epoch / 60 >= _WINDOW_MINUTES), lengths)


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
