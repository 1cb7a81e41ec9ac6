"""From a file's clock to the clock on the wall."""

import zoneinfo

import numpy as np
import pandas as pd

from prolific_sk.io.timeline.epochs import as_seconds

# The hours that some time zone repeats at the end of summer time.
NIGHT_HOURS = (23, 0, 1, 2, 3)


def wall_seconds(times: np.ndarray | pd.Index, clock: str, timezone: str | None) -> np.ndarray:
    """Local time in seconds since 1970, for a ``clock`` as ``Recording`` has it."""
    if timezone is None or clock == "local":
        return as_seconds(times)
    zone, stamps = _zone(timezone), pd.DatetimeIndex(times)
    if clock == "free":
        stamps = stamps - zone.utcoffset(stamps.min().to_pydatetime())
    seconds = as_seconds(stamps)
    # Clocks change on a quarter of an hour, so the zone is asked once for each.
    place, quarters = pd.factorize(seconds // 900 * 900)
    local = pd.DatetimeIndex(quarters.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    return seconds + (as_seconds(local.tz_localize(None)) - quarters)[place]


def ignores_summer_time(times: np.ndarray | pd.Index, timezone: str) -> bool:
    """Whether stamps run through an hour that the zone's clocks skipped."""
    quarters = pd.unique(as_seconds(times) // 900 * 900).astype("datetime64[s]")
    local = pd.DatetimeIndex(quarters).tz_localize(
        _zone(timezone), ambiguous=np.ones(len(quarters), dtype=bool), nonexistent="NaT"
    )
    return bool(local.hasnans)


def was_reset(times: np.ndarray, epoch: pd.Timedelta) -> bool:
    """Whether an otherwise unbroken record jumps by an hour, as at a change of the clocks."""
    return bool((np.abs(np.diff(as_seconds(times)) - epoch.total_seconds()) == 3600).any())


def _zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"There is no time zone {name!r}. Name one like Europe/Amsterdam."
        ) from None
