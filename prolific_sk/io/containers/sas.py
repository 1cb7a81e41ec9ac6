"""SAS transport files (version 5) and ``.sas7bdat`` data sets, and what their formats mean.

The formats of dates and times are those that pandas and pyreadstat list, with their families for
other languages. Both lists misplace a few: DTDATE is for a datetime, and TOD for either.
"""

import io
import re

import numpy as np
import pandas as pd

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

_TRANSPORT = b"HEADER RECORD*******LIB"
_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
_MEMBER = b"HEADER RECORD*******MEMBER"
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
    content = source.read()
    transport = content.startswith(_TRANSPORT)
    if transport and (not content.startswith(_TRANSPORT + b"RARY") or content.count(_MEMBER) > 1):
        raise ValueError(
            f"{source.name} is a SAS transport file of version 8, or has several data sets. Save "
            "one data set in version 5, or as .sas7bdat."
        )
    if transport and len(content) % 80:
        raise ValueError(
            f"{source.name} is a SAS transport file that was cut short. Copy it again."
        )
    with damage_named(source.name, "a SAS data set"):
        kind = "xport" if transport else "sas7bdat"
        reader = pd.read_sas(io.BytesIO(content), format=kind, iterator=True, encoding="latin-1")
        if transport:
            # pandas takes blank cells near the end of the file for padding, and loses rows.
            reader.nobs = -(-len(content[reader.record_start :].rstrip()) // reader.record_length)
        else:
            reader.convert_dates = False
        n_rows = reader.nobs if transport else reader.row_count
    check_size(n_rows * len(reader.columns), source.name)
    with damage_named(source.name, "a SAS data set"), reader:
        frame = reader.read() if n_rows else pd.DataFrame()
        if transport:
            formats = [field["nform"].decode("latin-1") for field in reader.fields]
        else:
            formats = [str(column.format) for column in reader.columns]
    variables = {
        heading: _variable(column, form, options.encoding)
        for (heading, column), form in zip(frame.items(), formats)
    }
    return from_variables(list(variables.items()), source.name, options)


def _variable(column: pd.Series, form: str, encoding: str | None) -> Variable:
    if column.dtype.kind == "f":
        # pandas reads the transport format's zero as its smallest number, 5.4e-79.
        return formatted(column.mask(column.abs() < 1e-78, 0.0).to_numpy(), form)
    texts = {text: _decode(text, encoding) for text in column.dropna().unique()}
    # Text is read as it is, except digits under a user's own format, whose meaning is unknown.
    is_coded = all(text.strip().isdigit() for text in texts if text.strip())
    unknown = is_coded and not _is_plain_text(form)
    return Variable(column.map(texts), unknown=_unknown_format(form) if unknown else None)


def _decode(latin: str, encoding: str | None) -> str:
    content = latin.encode("latin-1")
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeError:
        return content.decode("cp1252", "replace")


def _format_name(form: str) -> str:
    """The format without its width: DATE for date9."""
    return re.sub(r"[\d.]+$", "", form.strip().upper())


def is_date_or_time(form: str) -> bool:
    return any(kind.fullmatch(_format_name(form)) for kind in (_DATE, _TIME))


def _is_plain_text(form: str) -> bool:
    return _TEXT.fullmatch(_format_name(form)) is not None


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
