"""Stata's ``.dta`` files."""

import re
from functools import partial

import numpy as np
import pandas as pd

from prolific_sk.io.censoring import is_beyond_limit
from prolific_sk.io.containers.variables import (
    Variable,
    as_dates,
    as_times,
    from_variables,
    with_pyreadstat,
)
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source

# Up to Stata 12: the format's number (104 to 115), the byte order, and the file's type.
_MARK = re.compile(rb"<stata_dta>|[hilnoqrs][\x01\x02]\x01")
_ORIGIN = "1960-01-01"
_DAY = 86_400
# The letter after %t is the unit, as in pandas's reader. %d is the old name of %td.
_TIME_FORMAT = re.compile(r"%-?(?:t(.)|(d))")
_MONTHS = {"m": 1, "q": 3, "h": 6}
# Censored missing values get codes from here on, so that their labels can be matched to them.
_FIRST_CODE = 2.0**50
# %tC counts the leap seconds, which came just before these months (IERS Bulletin C).
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)


def claims(head: bytes) -> bool:
    return _MARK.match(head) is not None


def read(source: Source, options: ReadOptions) -> Sheet:
    import pyreadstat

    reader = partial(pyreadstat.read_dta, user_missing=True)
    frame, about = with_pyreadstat(reader, source.read(), source.name, "a Stata data set", options)
    variables = []
    for name, column in frame.items():
        if about.readstat_variable_types[name] == "string":
            variables.append((name, Variable(column)))
        else:
            form, labels = (
                about.original_variable_types[name],
                about.variable_value_labels.get(name),
            )
            variables.append((name, _numeric(column, form or "", labels or {})))
    return from_variables(variables, source.name, options)


def _numeric(column: pd.Series, form: str, labels: dict[float | str, str]) -> Variable:
    """The missing values .a to .z come as letters. Their labels may say that they are censored."""
    numbers = pd.to_numeric(column, errors="coerce")
    if match := _TIME_FORMAT.match(form):
        return _dated(numbers.to_numpy(float), match[1] or match[2], form)
    named, codes = {}, {}
    for code, text in labels.items():
        if not isinstance(code, str):
            named[float(code)] = text
        elif is_beyond_limit(text):
            codes[code] = _FIRST_CODE + ord(code)
            named[codes[code]] = text
    if not codes:
        return Variable(numbers, named)
    return Variable(numbers.fillna(column.map(codes)), named, [(_FIRST_CODE, 2 * _FIRST_CODE)])


def _dated(numbers: np.ndarray, unit: str, form: str) -> Variable:
    if unit == "g":  # a plain count of periods
        return Variable(numbers)
    if unit in "cC":
        seconds = numbers / 1000
        return Variable(as_times(_without_leaps(seconds) if unit == "C" else seconds, _ORIGIN))
    if unit == "d":
        return Variable(as_dates(numbers * _DAY, _ORIGIN))
    if unit == "w":  # every year has 52 weeks
        years, weeks = np.divmod(numbers, 52)
        return Variable(_month_starts(12 * years) + (7 * weeks).astype("timedelta64[D]"))
    if unit == "y":
        return Variable(_month_starts(12 * (numbers - 1960)))
    if unit in _MONTHS:
        return Variable(_month_starts(numbers * _MONTHS[unit]))
    return Variable(numbers, unknown=f"its Stata format {form} is not known. Convert it to %td")


def _month_starts(months: np.ndarray) -> np.ndarray:
    return (np.datetime64("1960-01") + months.astype("timedelta64[M]")).astype("datetime64[s]")


def _without_leaps(seconds: np.ndarray) -> np.ndarray:
    leaps = np.array(_LEAPS.split(), "datetime64[s]") - np.datetime64(_ORIGIN)
    ends = leaps.astype(float) + np.arange(1, len(leaps) + 1)
    return seconds - np.searchsorted(ends, seconds, side="right")
