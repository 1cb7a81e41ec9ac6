"""SPSS's ``.sav`` files."""

import re
from functools import partial

import pandas as pd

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

_ORIGIN = "1582-10-14"
# All the formats that ReadStat, the reader under pyreadstat, knows. Dates and times are seconds.
_DATES = ("DATE", "ADATE", "EDATE", "JDATE", "SDATE", "MOYR", "QYR", "WKYR")
_TIMES = ("DATETIME", "YMDHMS", "TIME", "DTIME", "MTIME")
_PLAIN = (
    "", "A", "AHEX", "F", "N", "E", "Z", "P", "PK", "IB", "PIB", "PIBHEX", "RB", "RBHEX", "COMMA",
    "DOT", "DOLLAR", "PCT", "CCA", "CCB", "CCC", "CCD", "CCE", "WKDAY", "MONTH",
)  # fmt: skip


def claims(head: bytes) -> bool:
    return head.startswith((b"$FL2", b"$FL3"))


def read(source: Source, options: ReadOptions) -> Sheet:
    import pyreadstat

    reader = partial(pyreadstat.read_sav, user_missing=True)
    frame, about = with_pyreadstat(reader, source.read(), source.name, "an SPSS data set", options)
    ranges = about.missing_ranges
    variables = {
        name: _variable(
            frame[name],
            about.original_variable_types.get(name) or "",
            about.variable_value_labels.get(name, {}),
            [(codes["lo"], codes["hi"]) for codes in ranges.get(name, ())],
        )
        for name in frame
    }
    return from_variables(list(variables.items()), source.name, options)


def _variable(
    values: pd.Series, form: str, labels: dict[float, str], missing: list[tuple[float, float]]
) -> Variable:
    kind = re.sub(r"[\d.]+$", "", form.upper())
    if kind in _PLAIN:
        return Variable(values, labels, missing)
    if kind not in _DATES + _TIMES:
        return Variable(values, unknown=f"its SPSS format {form} is not known. Set it to F or A")
    for first, last in missing:
        values = values.mask(values.between(first, last))
    convert = as_dates if kind in _DATES else as_times
    return Variable(convert(values.to_numpy(float), _ORIGIN))
