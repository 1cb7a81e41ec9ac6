"""SAS transport files (version 5) and ``.sas7bdat`` data sets."""

import io

import pandas as pd

from prolific_sk.io.containers import sas_formats
from prolific_sk.io.containers.variables import Variable, damage_named, from_variables
from prolific_sk.io.read_options import ReadOptions, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source

_TRANSPORT = b"HEADER RECORD*******LIB"
_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
_MEMBER = b"HEADER RECORD*******MEMBER"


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
    return from_variables(variables, source.name, options)


def _variable(column: pd.Series, form: str, encoding: str | None) -> Variable:
    if column.dtype.kind == "f":
        # pandas reads the transport format's zero as its smallest number, 5.4e-79.
        return sas_formats.formatted(column.mask(column.abs() < 1e-78, 0.0).to_numpy(), form)
    texts = {text: _decode(text, encoding) for text in column.dropna().unique()}
    # Words speak for themselves, but a format of the user's own may give 0 and 1 any meaning.
    is_coded = all(text.strip().isdigit() for text in texts if text.strip())
    unknown = is_coded and not sas_formats.is_plain_text(form)
    return Variable(
        column.map(texts), unknown=sas_formats.unknown_format(form) if unknown else None
    )


def _decode(latin: str, encoding: str | None) -> str:
    content = latin.encode("latin-1")
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeError:
        return content.decode("cp1252", "replace")
