"""Dates and timestamps as people write them, with no guess between day-first and month-first."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from prolific_sk.exceptions import tell
from prolific_sk.smoothing.grid import clock_hours

_STAMP = re.compile(
    r"(.+?)(?:(?:T|,?\s+)(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s*[ap]\.?m\.?)?)\s*(Z|UTC|[-+]\d\d:?(?:\d\d)?)?)?",
    re.I,
)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d{1,2})\2(\d{1,2})")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)")
# English first, then the German, Dutch and French forms that differ from it.
_MONTHS = [
    "jan", "feb fév fev", "mar mär mrt mrz maa", "apr avr", "may mai mei", "jun juin",
    "jul juil", "aug aoû aou", "sep", "oct okt", "nov", "dec dez déc",
]  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+", re.I)


def parse_stamps(
    texts: np.ndarray, order: str | None, where: Callable[[str], str]
) -> tuple[np.ndarray, np.ndarray]:
    """Clock times as written, and their offsets from UTC in seconds (NaN if none is given).

    ``order``, "dmy" or "mdy", applies if the dates leave it open. ``where`` names a text's place.
    """
    codes, distinct = pd.factorize(texts)
    matches = [_STAMP.fullmatch(text) for text in distinct]
    parts = [match.groups("") if match else ("", "", "") for match in matches]
    example = {part[0]: text for part, text in zip(parts[::-1], distinct[::-1])}
    order = _find_order(list(example)[::-1], order, lambda date: where(example[date]))
    dates = {text: _parse_date(text, order) for text in example}
    times = {text: clock_hours(text) if text else 0.0 for text in {part[1] for part in parts}}
    seconds = np.empty(len(distinct), dtype=np.int64)
    for index, (date, time, _) in enumerate(parts):
        day, hours = dates[date], times[time]
        if day is None or hours is None or hours > 24:
            text = distinct[index]
            raise ValueError(
                f"{where(text)}: {text!r} is not a date. Write it like 2024-03-31 14:05."
            )
        seconds[index] = round(86_400 * day + 3600 * hours)
    offsets = np.array([_offset(part[2]) for part in parts])
    return seconds.astype("datetime64[s]")[codes], offsets[codes]


def order_evidence(dates: list[str]) -> dict[str, str]:
    """An example of a date that needs "dmy", of one that needs "mdy", and of one that fits both."""
    found: dict[str, str] = {}
    for text in dates:
        if match := _YEAR_LAST.fullmatch(_WEEKDAY.sub("", text)):
            first, second = int(match[1]), int(match[2])
            if first != second:
                found.setdefault("dmy" if first > 12 else "mdy" if second > 12 else "?", text)
    return found


def _find_order(dates: list[str], given: str | None, where: Callable[[str], str]) -> str:
    found = order_evidence(dates)
    if "dmy" in found and "mdy" in found:
        raise ValueError(
            f"{where(found['dmy'])}: {found['dmy']!r} is day-first, but {found['mdy']!r} "
            f"({where(found['mdy'])}) is month-first. Write all dates alike."
        )
    if set(found) == {"?"} and given is None:
        raise ValueError(
            f"{where(found['?'])}: the date {found['?']!r} is ambiguous: it may be day-first or "
            "month-first. Set --date-order to dmy or mdy."
        )
    order = next((shown for shown in ("dmy", "mdy") if shown in found), given or "mdy")
    if given not in (None, order):
        tell(f"{where(found[order])}: {found[order]!r} shows that this file's dates are {order}.")
    return order


def _parse_date(text: str, order: str) -> float | None:
    """Days since 1970."""
    text = _WEEKDAY.sub("", text)
    if re.fullmatch(r"[2-7]\d{4}(\.\d+)?", text):  # a spreadsheet's serial number
        return float(text) - 25_569
    if (match := _YEAR_FIRST.fullmatch(text)) and (match[2] or len(text) == 8):
        year, month, day = match[1], int(match[3]), match[4]
    elif match := _YEAR_LAST.fullmatch(text):
        year = match[3]
        day, month = (match[1], int(match[2])) if order == "dmy" else (match[2], int(match[1]))
    else:
        numbers = re.findall(r"\d+", text)
        words = re.findall(r"[^\W\d_]{3,}", text.casefold())
        months = [
            n + 1
            for n, names in enumerate(_MONTHS)
            for w in words
            if w.startswith(tuple(names.split()))
        ]
        if len(numbers) != 2 or len(months) != 1 or len(words) != 1:
            return None
        (day, year), month = numbers[::-1] if len(numbers[0]) == 4 else numbers, months[0]
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return (
            datetime.date(century + int(year), month, int(day)) - datetime.date(1970, 1, 1)
        ).days
    except (ValueError, OverflowError):
        return None


def _offset(text: str) -> float:
    if text[:1] not in ("+", "-"):
        return 0.0 if text else np.nan
    digits = text[1:].replace(":", "").ljust(4, "0")
    return (1 if text[0] == "+" else -1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
