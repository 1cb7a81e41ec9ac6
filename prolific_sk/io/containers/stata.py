"""Stata's ``.dta`` files."""

import io
import re
from string import ascii_lowercase

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue, StataReader

from prolific_sk.io.censoring import is_beyond_limit
from prolific_sk.io.containers.variables import (
    Variable,
    as_dates,
    as_times,
    damage_named,
    from_variables,
)
from prolific_sk.io.read_options import ReadOptions, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source

# Up to Stata 12: the format's number (113 to 115), the byte order, and the file's type.
_MARK = re.compile(rb"<stata_dta>|[qrs][\x01\x02]\x01")
_KIND = "a Stata data set"
_ORIGIN = "1960-01-01"
_DAY = 86_400
# The letter after %t is the unit, as in pandas's reader. %d is the old name of %td.
_TIME_FORMAT = re.compile(r"%-?(?:t(.)|(d))")
_MONTHS = {"m": 1, "q": 3, "h": 6}
# In a table of labels, the missing value "." has this code, and .a to .z the next ones.
_FIRST_MISSING = 2_147_483_621
# %tC counts the leap seconds, which came just before these months (IERS Bulletin C).
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)


def claims(head: bytes) -> bool:
    return _MARK.match(head) is not None


def read(source: Source, options: ReadOptions) -> Sheet:
    content = source.read()
    with damage_named(source.name, _KIND), StataReader(io.BytesIO(content)) as reader:
        frame = reader.read(convert_dates=False, convert_categoricals=False)
        # pandas has no public way to a variable's format, or to the name of its labels.
        formats, label_names = reader._fmtlist, reader._lbllist  # noqa: SLF001
        label_sets = reader.value_labels()
    check_size(frame.size, source.name)
    variables = {}
    for (heading, values), form, label_name in zip(frame.items(), formats, label_names):
        labels = {float(code): text for code, text in label_sets.get(label_name, {}).items()}
        if values.dtype.kind not in "iuf":
            variables[heading] = Variable(values)
        elif match := _TIME_FORMAT.match(form):
            variables[heading] = _dated(values.to_numpy(float), match[1] or match[2], form)
        elif any(code > _FIRST_MISSING and is_beyond_limit(labels[code]) for code in labels):
            missing = [(_FIRST_MISSING, _FIRST_MISSING + 26)]
            variables[heading] = Variable(_with_missing_codes(content, heading), labels, missing)
        else:
            variables[heading] = Variable(values, labels)
    return from_variables(list(variables.items()), source.name, options)


def _with_missing_codes(content: bytes, heading: str) -> pd.Series:
    """The column, with .a to .z as the codes that their labels have."""
    column = pd.read_stata(
        io.BytesIO(content), columns=[heading], convert_categoricals=False, convert_missing=True
    )[heading]
    is_missing = column.map(type) == StataMissingValue
    codes = {f".{letter}": _FIRST_MISSING + n for n, letter in enumerate(ascii_lowercase, 1)}
    return column.mask(is_missing, column[is_missing].astype(str).map(codes)).astype(float)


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
