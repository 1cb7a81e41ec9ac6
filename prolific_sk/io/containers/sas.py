"""SAS transport files and ``.sas7bdat`` data sets, and what their formats mean.

The formats of dates and times are those that pandas and pyreadstat list, with their families for
other languages. Both lists misplace a few: DTDATE is for a datetime, and TOD for either.
"""

import re

import numpy as np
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

_TRANSPORT = b"HEADER RECORD*******LIB"
_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
_MEMBER = b"HEADER RECORD*******MEMB"
_ORIGIN = "1960-01-01"
# Days since 1960, whichever part of the date the format shows.
_DATE = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]"
    r"|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|WEEKDAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|WORDDAT[EX]|NENGO"
    r"|MINGUO|HDATE|HEBDATE|(E|B|IS)8601DA|NLDATE\w*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
# Seconds: since 1960, since midnight, or elapsed.
_TIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|L[XZ]|T[MXZ])"
    r"|NLDATM\w*|[A-Z]{3}DFDT|TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM\w+"
)
_NUMBER = re.compile(
    r"|BEST[DX]?|[DEFZ]|COMMAX?|DOLLARX?|EUROX?|YEN|PERCENTN?|NUMX|NEGPAREN|PVALUE|ODDSR|FRACT"
    r"|FLOAT|BINARY|OCTAL|HEX|ROMAN|SSN|WORD[FS]|NL(NUMI?|PCT[INP]?|MNYI?|MN[IL]\w+|BEST|PVALUE)"
)
_TEXT = re.compile(r"\$?(|CHAR|F|ASCII|UPCASE|QUOTE|VARYING)")


def claims(head: bytes) -> bool:
    return head.startswith((_TRANSPORT, _DATA_SET))


def read(source: Source, options: ReadOptions) -> Sheet:
    import pyreadstat

    content = source.read()
    transport = content.startswith(_TRANSPORT)
    if transport and content.count(_MEMBER) > 1:
        raise ValueError(f"{source.name} holds several SAS data sets. Save each in its own file.")
    if transport and len(content) % 80:
        raise ValueError(
            f"{source.name} is a SAS transport file that was cut short. Copy it again."
        )
    reader = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    frame, about = with_pyreadstat(reader, content, source.name, "a SAS data set", options)
    formats = about.original_variable_types
    variables = [
        (name, _variable(column, formats.get(name) or "")) for name, column in frame.items()
    ]
    return from_variables(variables, source.name, options)


def _variable(column: pd.Series, form: str) -> Variable:
    if column.dtype.kind == "f":
        return formatted(column.to_numpy(), form)
    # Text is read as it is, except digits under a user's own format, whose meaning is unknown.
    is_known = _TEXT.fullmatch(_format_name(form)) or not column.str.fullmatch(r"\s*\d*\s*").all()
    return Variable(column, unknown=None if is_known else _unknown_format(form))


def _format_name(form: str) -> str:
    """The format without its width: DATE for date9."""
    return re.sub(r"[\d.]+$", "", form.strip().upper())


def is_date_or_time(form: str) -> bool:
    return any(kind.fullmatch(_format_name(form)) for kind in (_DATE, _TIME))


def _unknown_format(form: str) -> str:
    return (
        f"its SAS format {_format_name(form)} is not known, so the meaning of its codes is not "
        "either. In SAS, write the labels as text with put(), or remove the format"
    )


def formatted(numbers: np.ndarray, form: str) -> Variable:
    name = _format_name(form)
    if _DATE.fullmatch(name):
        return Variable(as_dates(numbers * 86_400, _ORIGIN))
    if _TIME.fullmatch(name):
        return Variable(as_times(numbers, _ORIGIN))
    return Variable(numbers, unknown=None if _NUMBER.fullmatch(name) else _unknown_format(form))
