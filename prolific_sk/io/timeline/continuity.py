"""What unbroken records say about the order of day and month."""

from collections.abc import Callable, Mapping

import numpy as np

from prolific_sk.io.timeline.epochs import DAY, as_seconds
from prolific_sk.notes import tell

# Fewer days in a row might be monthly visits, read the wrong way round.
_LEAST_RUN = 5
_LONGEST_STEP = 4 * 3600
_SAMPLE = 50_000
_SWAPPED = (
    "the day and month seem to be swapped in the dates up to the 12th, as happens when a "
    "spreadsheet opens a file from another country."
)
_REMEDY = "Use the original file, or correct these dates. If they are right, set --date-order ymd."


def choose_order(readings: Mapping[str, np.ndarray], name: str) -> str | None:
    """The one order of day and month in which the stamps are continuous, if there is one."""
    orders = [order for order, times in readings.items() if _is_continuous(times)]
    if len(orders) != 1:
        return None
    tell(
        "date-order-from-continuity",
        f"{name}: the dates were read as {orders[0]}, because only then do the days follow each "
        f"other. The first is {readings[orders[0]].min().astype('datetime64[D]')}.",
    )
    return orders[0]


def check_not_swapped(times: np.ndarray, name: str) -> None:
    if (swapped := _find_swapped(times)) is None:
        return
    written, meant, is_sure = swapped
    message = (
        f"{name}: {_SWAPPED} For example, {written} fits the other days only as {meant}. {_REMEDY}"
    )
    if is_sure:
        raise ValueError(message)
    tell("dates-may-be-swapped", message)


def check_not_half_typed(
    times: np.ndarray, is_text: np.ndarray, where: Callable[[int], str]
) -> None:
    """Such a spreadsheet makes dates of those that it can swap, and leaves the rest as text."""
    day, month = _day_and_month(times.astype("datetime64[D]"))
    moved = ~is_text & (day != month)
    if moved.any() and np.array_equal(is_text, day >= 12):
        raise ValueError(
            f"{where(int(moved.argmax()))}: {_SWAPPED} Only those are stored as dates, and the "
            f"others as text. {_REMEDY}"
        )


def _day_and_month(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both counted from 0."""
    months = dates.astype("datetime64[M]")
    return (dates - months).astype(int), months.astype(int) % 12


def _is_continuous(times: np.ndarray) -> bool:
    """Whether the stamps run through a midnight, or through several days in a row."""
    seconds = np.unique(as_seconds(times))
    days, steps = seconds // DAY, np.diff(seconds)
    within_day = steps[np.diff(days) == 0]
    if len(within_day):
        usual_step = min(np.median(within_day), _LONGEST_STEP)
        if (steps[np.diff(days) == 1] <= 2 * usual_step).any():
            return True
    return _longest_run(np.unique(days)) >= _LEAST_RUN


def _find_swapped(times: np.ndarray) -> tuple[np.datetime64, np.datetime64, bool] | None:
    """A date that seems to have its day and month swapped, the date meant, and whether it is sure.

    A spreadsheet with the other order swaps the dates up to the 12th, and cannot swap the rest.
    Swapping those back then closes the gaps, and joins them to the 13th or to the month before.
    """
    dates = np.unique(times[:: 1 + len(times) // _SAMPLE].astype("datetime64[D]"))
    day, month = _day_and_month(dates)
    early, moved = day < 12, (day < 12) & (day != month)
    swapped = (dates.astype("datetime64[Y]") + day.astype("timedelta64[M]")).astype("datetime64[D]")
    meant = np.where(early, swapped + month, dates)
    gaps_closed = _n_links(meant, meant) - _n_links(dates, dates)
    if not moved.any() or gaps_closed <= 0 or _has_neighbour(meant)[moved].mean() < 0.9:
        return None
    example = dates[moved][0], meant[moved][0]
    if early.all():
        return (*example, False) if _longest_run(np.sort(meant).astype(int)) >= 3 else None
    joins = [_n_links(d[early], d[~early]) + _n_links(d[~early], d[early]) for d in (dates, meant)]
    if joins[1] <= joins[0] or _has_neighbour(meant)[~early].mean() < 0.9:
        return None
    return *example, bool(gaps_closed >= 2 and np.ptp(meant) < np.ptp(dates))


def _n_links(first: np.ndarray, second: np.ndarray) -> int:
    """How many of the ``first`` dates are followed directly by one of the ``second``."""
    return int(np.isin(first + 1, second).sum())


def _has_neighbour(dates: np.ndarray) -> np.ndarray:
    return np.isin(dates + 1, dates) | np.isin(dates - 1, dates)


def _longest_run(days: np.ndarray) -> int:
    breaks = np.flatnonzero(np.diff(days) != 1)
    return int(np.diff(breaks, prepend=-1, append=len(days) - 1).max())
