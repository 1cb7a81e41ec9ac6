"""Times along a curve as people write them: times of day, and times since a dose."""

import re

import numpy as np

from prolific_sk.data.grid import clock_hours

_NUMBER = r"\d+(?:[.,]\d+)?"
# 36:00, -0:30, and with days as pandas and Python write them: -1 days +23:30:00.
_COLONS = re.compile(
    rf"(?:(?P<days>-?\d+) ?d(?:ays?)?,? ?)?(?P<sign>[-+]?)(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    rf"(?::(?P<seconds>(?=[0-5]\d(?!\d)){_NUMBER}))?"
)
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


def colon_hours(text: str) -> float | None:
    """The hours of a time that is written with colons, or None."""
    if (hours := clock_hours(text)) is not None:
        return hours
    if (match := _COLONS.fullmatch(text.replace("−", "-"))) is None:
        return None
    days, sign, whole, minutes, seconds = match.groups("0")
    hours = int(whole) + int(minutes) / 60 + float(seconds.replace(",", ".")) / 3600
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
