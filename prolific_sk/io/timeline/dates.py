"""Dates as people write them, with no guess about the order of day, month and year."""

import datetime
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from prolific_sk.io.timeline.epochs import DAY, as_seconds
from prolific_sk.notes import tell

# Finds a date within a text.
DATED = re.compile(r"\d[-/.]\d+[-/.]\d|\d\W?[A-Za-z]{3}\W?\d|^\d{4}-?(\d{3,4}|W\d\d-?\d)T\d")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?) ?(\d{1,2})\2 ?(\d{1,2})\.?", re.ASCII)
_ANY_ORDER = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)\.?", re.ASCII)
# English first, then the German, Dutch and French forms that differ from it.
_MONTHS = [
    "jan", "feb fév fev", "mar mär mrt mrz maa", "apr avr", "may mai mei", "jun juin",
    "jul juil", "aug aoû aou", "sep", "oct okt", "nov", "dec dez déc",
]  # fmt: skip
_ORIGIN = datetime.datetime(1970, 1, 1)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+", re.I)
_WEEK_DATE = re.compile(r"\d{4}-?W\d\d-?[1-7]", re.ASCII)
_ORDINAL_DATE = re.compile(r"(19|20)\d\d-[0-3]\d\d", re.ASCII)
_LONGEST = 60
# Fewer days in a row might be monthly visits, read the wrong way round.
_LEAST_RUN = 5
_LONGEST_STEP = 4 * 3600
_SAMPLE = 50_000
_SWAPPED = (
    "the day and month seem to be swapped in the dates up to the 12th, as happens when a "
    "spreadsheet opens a file from another country."
)
_REMEDY = "Use the original file, or correct these dates. If they are right, set --date-order ymd."


class AmbiguousOrderError(ValueError):
    """The dates fit each of these ``orders``."""

    def __init__(self, message: str, orders: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.orders = orders


def parse_dates(texts: Sequence[str], order: str | None, where: Callable[[str], str]) -> np.ndarray:
    """Days since 1970 of distinct texts; NaN for one that is no date.

    ``order`` applies if the dates leave it open. ``where`` names a text's place.
    """
    return _days(texts, _find_order(texts, order, where))


def shown_order(texts: Iterable[str]) -> str | None:
    """Day-first or month-first, if dates with a full year show one and not the other."""
    full = [text for text in texts if re.search(r"\d{4}", text)]
    shown = set(_evidence(full)) - {"?"}
    return shown.pop() if len(shown) == 1 else None


def _evidence(texts: Iterable[str]) -> dict[str, str]:
    """An example of a date that needs "dmy", of one that needs "mdy", and of one that fits both."""
    examples: dict[str, str] = {}
    for text in texts:
        if match := _ANY_ORDER.fullmatch(_WEEKDAY.sub("", text)):
            first, second = int(match[1]), int(match[2])
            if first != second:
                examples.setdefault("dmy" if first > 12 else "mdy" if second > 12 else "?", text)
    return examples


def _find_order(texts: Sequence[str], given: str | None, where: Callable[[str], str]) -> str:
    short = [text for text in texts if re.fullmatch(r"\d\d[-/.]\d\d?[-/.]\d\d?\.?", text)]
    year_first = bool(short) and not np.isnan(_days(short, "ymd")).any()
    if given == "ymd" and year_first and not _evidence(set(texts) - set(short)):
        return given
    examples = _evidence(texts)
    if "dmy" in examples and "mdy" in examples:
        raise ValueError(
            f"{where(examples['dmy'])}: {examples['dmy']!r} is day-first, but {examples['mdy']!r} "
            f"({where(examples['mdy'])}) is month-first. Write all dates alike."
        )
    if set(examples) == {"?"} and given in (None, "ymd"):
        orders = ["dmy", "mdy", "ymd"] if year_first else ["dmy", "mdy"]
        raise AmbiguousOrderError(
            f"{where(examples['?'])}: the date {examples['?']!r} is ambiguous: it may be "
            f"day-first or month-first. Set --date-order to {' or '.join(orders)}.",
            orders,
        )
    order = next((shown for shown in ("dmy", "mdy") if shown in examples), given or "mdy")
    if given not in (None, order):
        tell(
            "date-order-shown",
            f"{where(examples[order])}: {examples[order]!r} shows that this file's dates are "
            f"{order}.",
        )
    if given is None and year_first:
        _check_year_is_last(short, order, where)
    return order


def _check_year_is_last(texts: list[str], order: str, where: Callable[[str], str]) -> None:
    """Read in the wrong order, neighbouring days such as 24-03-14 and 24-03-15 lie years apart."""
    as_usual, year_first = _days(texts, order), _days(texts, "ymd")
    if np.ptp(year_first) > np.ptp(as_usual) or np.array_equal(as_usual, year_first):
        return
    if len(texts) > 1 or np.isnan(as_usual).any():
        raise ValueError(
            f"{where(texts[0])}: the date {texts[0]!r} is ambiguous: it may begin with the year. "
            f"Set --date-order to ymd or {order}."
        )
    tell(
        "year-last-assumed",
        f"{where(texts[0])}: {texts[0]!r} was read as {np.datetime64(int(as_usual[0]), 'D')}. If "
        "it begins with the year, set --date-order ymd.",
    )


def _days(texts: Sequence[str], order: str) -> np.ndarray:
    return np.array([_parse_date(text, order) for text in texts], dtype=float)


def _by_week_or_ordinal(text: str) -> int | None:
    """ISO 8601's other dates: 2024-W11-4 and 2024-074."""
    form = "%GW%V%u" if "W" in text else "%Y%j"
    try:
        return (datetime.datetime.strptime(text.replace("-", ""), form) - _ORIGIN).days
    except ValueError:
        return None


def _parse_date(text: str, order: str) -> int | None:
    text = _WEEKDAY.sub("", text[:_LONGEST])
    if _WEEK_DATE.fullmatch(text) or _ORDINAL_DATE.fullmatch(text):
        return _by_week_or_ordinal(text)
    if (match := _YEAR_FIRST.fullmatch(text)) and (match[2] or len(text) == 8):
        year, month, day = match[1], match[3], match[4]
    elif order == "ymd" and (match := re.fullmatch(r"(\d\d)\D(\d\d?)\D(\d\d?)\.?", text)):
        year, month, day = match.groups()
    elif match := _ANY_ORDER.fullmatch(text):
        day, month, year = match.groups() if order == "dmy" else (match[2], match[1], match[3])
    else:
        numbers = re.findall(r"[0-9]+", text)
        words = re.findall(r"[^\W\d_]{3,}", text.casefold())
        if len(numbers) != 2 or len(words) != 1:
            return None
        months = [n for n, names in enumerate(_MONTHS, 1) if words[0].startswith((*names.split(),))]
        if len(months) != 1:
            return None
        (day, year), month = numbers[::-1] if len(numbers[0]) == 4 else numbers, str(months[0])
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        date = datetime.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return (date - _ORIGIN.date()).days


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
    """Refuse a workbook in which only the dates that could be swapped are stored as dates."""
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
