"""What a SAS format says that a number is.

The dates and times are those that the readers of pandas and pyreadstat list, with their families
for other languages. Both lists misplace a few: DTDATE is for a datetime, and TOD for either.
"""

import re

import numpy as np

from prolific_sk.io.containers.variables import Variable, as_dates, as_times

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


def format_name(form: str) -> str:
    """The format without its width: DATE for date9."""
    return re.sub(r"[\d.]+$", "", form.strip().upper())


def is_date_or_time(form: str) -> bool:
    return any(kind.fullmatch(format_name(form)) for kind in (_DATE, _TIME))


def is_plain_text(form: str) -> bool:
    return _TEXT.fullmatch(format_name(form)) is not None


def unknown_format(form: str) -> str:
    return (
        f"its SAS format {format_name(form)} is not known, so the meaning of its codes is not "
        "either. In SAS, write the labels as text with put(), or remove the format"
    )


def formatted(numbers: np.ndarray, form: str) -> Variable:
    name = format_name(form)
    if _DATE.fullmatch(name):
        return Variable(as_dates(numbers * 86_400, _ORIGIN))
    if _TIME.fullmatch(name):
        return Variable(as_times(numbers, _ORIGIN))
    return Variable(numbers, unknown=None if _NUMBER.fullmatch(name) else unknown_format(form))
