"""SAS transport files (version 5) and ``.sas7bdat`` data sets."""

import io
import re

import numpy as np
import pandas as pd

from prolific_sk.io.containers.frames import damage_named, from_frame
from prolific_sk.io.options import ReadOptions, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source

_TRANSPORT = b"HEADER RECORD*******LIB"
_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
_MEMBER = b"HEADER RECORD*******MEMBER"
_ORIGIN = np.datetime64("1960-01-01", "s")
_DATE = re.compile(r"DATE|YYMMDD.?|DDMMYY.?|MMDDYY.?|[EB]8601DA|IS8601DA")
_DATETIME = re.compile(r"DATETIME|DATEAMPM|[EB]8601DT|IS8601DT")
_TIME = re.compile(r"TIME|TOD|HHMM|TIMEAMPM|[EB]8601TM|IS8601TM")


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
        n_rows = reader.nobs if transport else reader.row_count
    check_size(n_rows * len(reader.columns), source.name)
    with damage_named(source.name, "a SAS data set"), reader:
        frame = reader.read() if n_rows else pd.DataFrame()
        if transport:
            formats = [field["nform"].decode("latin-1").upper() for field in reader.fields]
        else:
            formats = [str(column.format).upper() for column in reader.columns]
        for (heading, column), form in zip(list(frame.items()), formats):
            frame[heading] = _typed(column, form, options.encoding)
    return from_frame(frame, source.name, options)


def _typed(column: pd.Series, form: str, encoding: str | None) -> pd.Series | np.ndarray:
    if column.dtype.kind == "O":
        return column.map({text: _decode(text, encoding) for text in column.dropna().unique()})
    if column.dtype.kind != "f":
        return column
    # pandas reads the transport format's zero as its smallest number, 5.4e-79.
    numbers = column.mask(column.abs() < 1e-78, 0.0).to_numpy()
    if not any(kind.fullmatch(form) for kind in (_DATE, _DATETIME, _TIME)):
        return numbers
    seconds = np.round(numbers * (86_400 if _DATE.fullmatch(form) else 1)).astype("timedelta64[s]")
    return seconds if _TIME.fullmatch(form) else _ORIGIN + seconds


def _decode(latin: str, encoding: str | None) -> str:
    content = latin.encode("latin-1")
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeError:
        return content.decode("cp1252", "replace")
