"""Numbers, clock times and durations as people write them, in cells and in headings."""

import datetime
import math
import re
from collections.abc import Hashable, Sequence
from functools import lru_cache
from numbers import Real

import numpy as np

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "–", "—"})
# What follows the hour and its colon in a clock time. Timestamps are read with this pattern too,
# so it must be valid for both Python and Arrow.
AFTER_HOUR = (
    r"(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?\s*"
    r"(?:(?P<half>[ap])\.? ?m\.?)?"
)
_CLOCK = re.compile(rf"(?P<hour>\d{{1,2}}):{AFTER_HOUR}", re.I)
_NUMBERED = re.compile(r"(\D+?)(\d+(?:\.\d+)?)")
_NUMBER = r"\d+(?:[.,]\d+)?"
# 36:00, -0:30, and with days as pandas and Python write them: -1 days +23:30:00.
_ELAPSED = re.compile(r"(?:(-?\d+) ?d(?:ays?)?,? ?)?([-+]?)(\d+)(:[\d:.,]+)")
# ISO 8601's durations, in which CDISC's data sets give the time since a dose: -PT1H30M.
_ISO = re.compile(
    r"([-+]?)P(?=.*\d)(?:{0}W)?(?:{0}D)?(?:T(?:{0}H)?(?:{0}M)?(?:{0}S)?)?".format(f"(-?{_NUMBER})")
)
_WITH_UNITS = re.compile(
    r"([-+]?)(?=\d)(?:{0} ?w(?:eeks?)? ?)?(?:{0} ?d(?:ays?)? ?)?(?:{0} ?h(?:(?:ou)?rs?)? ?)?"
    r"(?:{0} ?min(?:ute)?s? ?)?(?:{0} ?s(?:ec(?:ond)?s?)?)?".format(f"({_NUMBER})"),
    re.I,
)
_UNIT_SECONDS = (604_800, 86_400, 3_600, 60, 1)


def _pattern(decimal: str) -> re.Pattern[str]:
    groups = "".join(mark for mark in ".,' \u00a0\u202f’" if mark != decimal)
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


NUMBER_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def parse_number(text: str, decimal: str) -> float | None:
    """The number, NaN for a mark of a missing value, or None if it is neither."""
    if NUMBER_PATTERNS[decimal].fullmatch(text):
        plain = re.sub(rf"[^-+\deE{decimal}]", "", text.replace("−", "-"))
        return float(plain.replace(",", "."))
    return np.nan if text.casefold() in MISSING else None


def clock_hours(label: object) -> float | None:
    """Hours since midnight, or None if the label is no clock time."""
    if isinstance(label, datetime.time):
        return label.hour + label.minute / 60 + (label.second + label.microsecond / 1e6) / 3600
    if isinstance(label, datetime.timedelta):
        return label.total_seconds() / 3600
    return _written_hours(label) if isinstance(label, str) else None


@lru_cache(maxsize=4096)  # every step of a Pipeline reads the same day of labels
def _written_hours(label: str) -> float | None:
    match = _CLOCK.fullmatch(label.strip())
    if match is None:
        return None
    hour, seconds = int(match["hour"]), float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    return hour + int(match["minute"]) / 60 + seconds / 3600


def label_number(label: object) -> float | None:
    """The label as a finite number, or None."""
    if isinstance(label, bool) or not isinstance(label, Real | str):
        return None
    try:
        number = float(label)
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def series_number(label: str) -> float:
    """The number that ends a label such as ``m0001``."""
    return float(_NUMBERED.sub(r"\2", label.strip()))


def label_kind(label: object) -> str | None:
    """``"number"``, ``"clock"``, the stem of a numbered label such as ``m0001``, or None."""
    if clock_hours(label) is not None:
        return "clock"
    if label_number(label) is not None:
        return "number"
    match = _NUMBERED.fullmatch(label.strip()) if isinstance(label, str) else None
    return f"{match[1].casefold()}#" if match else None


def colon_hours(text: str) -> float | None:
    """The hours of a clock time, which may have a sign, days, or any number of hours; or None."""
    if (hours := clock_hours(text)) is not None:
        return hours
    match = _ELAPSED.fullmatch(text.replace("−", "-"))
    if match is None or (past_hour := clock_hours(f"0{match[4]}")) is None:
        return None
    days, sign, whole, _ = match.groups("0")
    hours = int(whole) + past_hour
    return 24 * int(days) + (0.0 - hours if sign == "-" else hours)


def duration_hours(text: str) -> float | None:
    """The hours of a duration such as PT1H30M or 90 min, or None."""
    text = text.replace("−", "-")
    if (match := _ISO.fullmatch(text) or _WITH_UNITS.fullmatch(text)) is None:
        return None
    sign, *parts = match.groups("0")
    hours = sum(float(n.replace(",", ".")) * unit for n, unit in zip(parts, _UNIT_SECONDS)) / 3600
    return 0.0 - hours if sign == "-" else hours


def is_elapsed(hours: np.ndarray) -> bool:
    """Whether these cannot be times of day. An evening may run on, from 20:00 to 26:00."""
    first, last = np.nanmin(hours), np.nanmax(hours)
    seconds = 3600 * hours
    has_fractions = bool((np.abs(seconds - np.round(seconds)) > 1e-4).any())
    return (
        has_fractions or first < 0 or (last > 24 and not (12 <= first < 24 and last - first < 24))
    )


def read_headings(headings: Sequence[Hashable]) -> list[tuple[str | None, float]]:
    """Each heading's kind, which is that of ``label_kind`` or "duration", and its position."""
    texts = (name for name in headings if isinstance(name, str))
    with_comma = (name for name in texts if "," in name and parse_number(name, ".") is None)
    decimal = "," if any(parse_number(name, ",") is not None for name in with_comma) else "."
    return [_read_heading(name, decimal) for name in headings]


def _read_heading(heading: Hashable, decimal: str) -> tuple[str | None, float]:
    if not isinstance(heading, str):
        position = label_number(heading) if clock_hours(heading) is None else clock_hours(heading)
        return label_kind(heading), math.nan if position is None else position
    if ":" in heading and (hours := colon_hours(heading)) is not None:
        return "clock", hours
    number = parse_number(heading, decimal)
    if re.fullmatch(r"[-+\d.]+_[\d_.]+", heading):  # Python would read 0_25 as 25
        return None, math.nan
    number = label_number(heading) if number is None else number
    if number is not None:
        return ("number" if math.isfinite(number) else None), number
    if (hours := duration_hours(heading)) is not None:
        return "duration", hours
    kind = label_kind(heading)
    return kind, (series_number(heading) if kind else math.nan)
