"""Files whose columns have types: Parquet, SAS, SPSS and Stata."""

import codecs
import datetime
import io
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from prolific_sk._formatting import listing
from prolific_sk._io.cells import clean
from prolific_sk._io.delimited import name_columns
from prolific_sk._io.read_options import ReadOptions, check_bytes, check_size, is_beyond_limit
from prolific_sk._io.sheet import Sheet
from prolific_sk._io.sources import NoDataError, Source
from prolific_sk._notes import tell

# From another library's columns to a Sheet, with every cell's type and label kept.

_DAY = 86_400
_LONGEST_DURATION = 366 * _DAY
_FARTHEST_DATE = 3e11
# The dates that spreadsheets and strptime give to a time that has none.
_NO_DATES = np.array(["1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01"], "datetime64[D]")


@dataclass(frozen=True)
class Variable:
    """A column of a statistics package, with what the file declares about it.

    ``missing`` are the codes for a missing value, each a range from its first to its last.
    ``unknown`` says why the values cannot be interpreted, and what to do. ``levels`` are a factor's
    categories, if somebody put them in an order.
    """

    values: np.ndarray | pd.Series | pa.ChunkedArray
    labels: Mapping[float, str] | Mapping[str, str] = field(default_factory=dict)
    missing: Sequence[tuple[float, float] | tuple[str, str]] = ()
    unknown: str | None = None
    levels: Sequence[str] = ()


@contextmanager
def damage_named(name: str, kind: str) -> Iterator[None]:
    """Turn any error into one that names the file. Each library raises many kinds."""
    try:
        yield
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise ValueError(
            f"{name} cannot be read as {kind} ({reason}). Save it again, or as CSV."
        ) from None


def with_pyreadstat(
    reader: Callable[..., Any], content: bytes, name: str, kind: str, options: ReadOptions
) -> tuple[pd.DataFrame, Any]:
    """The table and its metadata. Dates stay numbers, because pyreadstat knows few formats."""
    from pyreadstat import ReadstatError

    def read(**settings: bool) -> tuple[pd.DataFrame, Any]:
        attempt = partial(reader, disable_datetime_conversion=True, **settings)
        with damage_named(name, kind):
            try:
                return attempt(io.BytesIO(content), encoding=_iconv_name(options.encoding))
            except (ReadstatError, UnicodeError):
                if options.encoding:
                    raise
            result = attempt(io.BytesIO(content), encoding="WINDOWS-1252")
        tell(
            "encoding-assumed",
            f"{name} was read as Windows-1252. If names look wrong, set --encoding.",
        )
        return result

    about = read(metadataonly=True)[1]
    check_size((about.number_rows or 0) * (about.number_columns or 0), name)
    return read()


def _iconv_name(encoding: str | None) -> str | None:
    """pyreadstat knows encodings by iconv's names, and all other readers by Python's."""
    if encoding is None:
        return None
    name = codecs.lookup(encoding).name.replace("_", "-").replace("iso8859", "iso-8859")
    return {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}.get(name, name).upper()


def from_variables(
    variables: Sequence[tuple[str, Variable]], name: str, options: ReadOptions
) -> Sheet:
    columns, unreadable, n_declared = [], {}, {}
    for heading, variable in variables:
        column = _as_arrow(variable.values)
        if variable.labels or variable.missing:
            column, n_declared[heading] = _with_labels(column, variable)
        plain = _plain(column)
        if plain is None or variable.unknown:
            unreadable[clean(heading)] = variable.unknown or _unknown_type(column.type)
        columns.append(_as_arrow(np.full(len(column), np.nan)) if plain is None else plain)
    if not columns or not len(columns[0]):
        raise NoDataError(f"{name} has no rows.")
    if total := sum(n_declared.values()):
        headings = [heading for heading, count in n_declared.items() if count]
        tell(
            "declared-missing",
            f"{name}: {total:,} values of {listing(headings)} are declared missing by the file.",
        )
    named, badly_headed = name_columns(columns, [heading for heading, _ in variables], name)
    unreadable |= badly_headed
    levels = {clean(h): list(map(clean, v.levels)) for h, v in variables if len(v.levels)}
    lines = pd.RangeIndex(1, len(columns[0]) + 1)
    return Sheet(name, named, lines, options, unreadable=unreadable, levels=levels)


def as_dates(seconds: np.ndarray, origin: str) -> np.ndarray:
    """Timestamps from the seconds since ``origin``."""
    return np.datetime64(origin, "us") + as_durations(seconds)


def as_durations(seconds: np.ndarray) -> np.ndarray:
    seconds = np.where(np.abs(seconds) < _FARTHEST_DATE, seconds, np.nan)
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def as_times(seconds: np.ndarray, origin: str) -> np.ndarray:
    """Timestamps or durations. The packages store both alike, and show either with any format."""
    if (np.abs(seconds) > _LONGEST_DURATION).any():
        return as_dates(seconds, origin)
    return as_durations(seconds)


def from_values(values: Sequence[object]) -> pa.ChunkedArray:
    """A column of Python objects, which may be of several types."""
    kinds = {kind: _arrow_type(kind) for kind in set(map(type, values)) - {type(None)}}
    parts = []
    for target in sorted(set(kinds.values()) or {pa.string()}, key=str):
        alike = {kind for kind in kinds if kinds[kind] == target}
        cells = values if alike == set(kinds) else [v if type(v) in alike else None for v in values]
        if alike - _NATIVE:
            cells = [None if value is None else _CONVERSIONS[target](value) for value in cells]
        parts.append(pa.array(cells, target))
    return _mixed(parts) if len(parts) > 1 else pa.chunked_array(parts)


_NATIVE = {float, str, datetime.datetime, datetime.timedelta}
_CONVERSIONS: dict[pa.DataType, Callable[..., object]] = {
    pa.float64(): float,
    pa.string(): str,
    pa.timestamp("us"): lambda date: pd.Timestamp(date).to_pydatetime(),
    pa.duration("us"): lambda time: pd.Timedelta(str(time)).to_pytimedelta(),
}


def _arrow_type(kind: type) -> pa.DataType:
    if issubclass(kind, int | float) and kind is not bool:
        return pa.float64()
    if issubclass(kind, datetime.date):
        return pa.timestamp("us")
    return (
        pa.duration("us") if issubclass(kind, datetime.time | datetime.timedelta) else pa.string()
    )


def _mixed(parts: Sequence[pa.Array]) -> pa.ChunkedArray:
    names = [str(part.type) for part in parts]
    return pa.chunked_array([pa.StructArray.from_arrays(parts, names)])


def _as_arrow(values: np.ndarray | pd.Series | pa.ChunkedArray) -> pa.ChunkedArray:
    if not isinstance(values, pa.ChunkedArray):
        values = pa.array(values, from_pandas=True)
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def _with_labels(column: pa.ChunkedArray, variable: Variable) -> tuple[pa.ChunkedArray, int]:
    """Each cell's code and label, and how many cells were declared missing."""
    if pa.types.is_temporal(column.type) or pa.types.is_null(column.type):
        return column, 0
    coded = column.combine_chunks().dictionary_encode()
    codes = coded.dictionary.to_pandas()
    labels = codes.astype(object).map(dict(variable.labels)).astype(object)
    declared = np.zeros(len(codes), dtype=bool)
    for first, last in variable.missing:
        declared |= codes.between(first, last).to_numpy(bool)
    # A censored value is not missing, whatever the file declares. Its label stays, to be replaced.
    censored = labels.map(is_beyond_limit, na_action="ignore").eq(True).to_numpy()
    absent = declared & ~censored
    if codes.dtype.kind in "biuf":
        numbers = pa.array(codes.to_numpy(), mask=declared)
    else:
        labels = labels.where(labels.notna(), codes.astype(object))
        numbers = pa.array(pd.to_numeric(codes.mask(declared), errors="coerce"), pa.float64())
    texts = pa.array(labels.mask(absent), pa.string(), from_pandas=True)
    parts = [part.take(coded.indices) for part in (numbers, texts) if part.null_count < len(part)]
    parts = parts or [numbers.take(coded.indices)]
    count = pa.array(absent).take(coded.indices).true_count
    return _mixed(parts) if len(parts) > 1 else pa.chunked_array(parts), count


def _unknown_type(kind: pa.DataType) -> str:
    what = "lists" if pa.types.is_nested(kind) else "values"
    return f"it holds {what} of the type {kind}, which cannot be read. Save it as numbers or text"


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The column in one of the types that a Sheet reads; None if it has no such form."""
    kind, types = column.type, pa.types
    if isinstance(kind, pa.BaseExtensionType) or types.is_interval(kind):
        return None
    if types.is_dictionary(kind):
        if types.is_string(kind.value_type) or types.is_large_string(kind.value_type):
            return column.cast(pa.dictionary(pa.int32(), pa.string()))
        return _plain(column.cast(kind.value_type))
    if types.is_struct(kind):
        return column if all(part.name == str(part.type) for part in kind) else None
    if types.is_date(kind):
        return column.cast(pa.timestamp("s"))
    if types.is_time(kind):
        return column.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    if types.is_timestamp(kind):
        return _without_false_date(column)
    if types.is_decimal(kind):
        fits_integer = kind.scale == 0 and kind.precision <= 18
        written = column.cast(pa.string())
        if kind.scale == 0:
            return written.cast(pa.int64()) if fits_integer else written
        return written.cast(pa.float64())
    if types.is_float16(kind):
        return column.cast(pa.float32())
    if types.is_integer(kind) or types.is_floating(kind) or types.is_temporal(kind):
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        return None


def _without_false_date(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Times that came from a spreadsheet lie on its day 0, or soon after it."""
    stamps = column.to_numpy()
    stamps = stamps[~np.isnat(stamps)]
    if not len(stamps):
        return column
    first = stamps.min().astype("datetime64[D]")
    if first not in _NO_DATES or stamps.max() - first > np.timedelta64(60, "D"):
        return column
    return _as_arrow(column.to_numpy() - first)


# Parquet files, also as the parts of a folder that is partitioned by ``column=value``.

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def is_parquet(head: bytes) -> bool:
    return head.startswith(b"PAR1")


def read_parquet(source: Source, options: ReadOptions) -> Sheet:
    import pyarrow.parquet

    content = pa.py_buffer(source.read())
    with damage_named(source.name, "Parquet"):
        file = pyarrow.parquet.ParquetFile(content)
        about, schema = file.metadata, file.schema_arrow
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
    check_size(about.num_rows * about.num_columns, source.name)
    check_bytes(sum(group.total_byte_size for group in groups), source.name)
    with damage_named(source.name, "Parquet"):
        texts = [f.name for f in schema if f.type in (pa.string(), pa.large_string())]
        table = pyarrow.parquet.ParquetFile(content, read_dictionary=texts).read(use_threads=False)
        table.validate(full=True)
        table = _with_index(table)
    for key, value in _partitions(source).items():
        if key not in table.column_names:
            table = table.append_column(key, pa.repeat(value, len(table)))
    variables = list(zip(table.schema.names, map(_parquet_variable, table.schema, table.columns)))
    return from_variables(variables, source.name, options)


def _parquet_variable(field: pa.Field, column: pa.ChunkedArray) -> Variable:
    """Another library's own type, such as a period of pandas, is stored as bare numbers."""
    kind = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    if kind and not pa.types.is_string(column.type):
        return Variable(column, unknown=f"its type {kind} is not known. Save it as numbers or text")
    if pa.types.is_dictionary(field.type) and field.type.ordered and column.num_chunks:
        return Variable(column, levels=column.unify_dictionaries().chunk(0).dictionary.to_pylist())
    return Variable(column)


def _partitions(source: Source) -> dict[str, str]:
    folders = itertools.takewhile(lambda folder: "=" in folder, source.place.parent.parts[::-1])
    chosen = [folder.split("=", 1) for folder in folders][::-1]
    return {unquote(key): unquote(value).replace(_NULL_PARTITION, "") for key, value in chosen}


def _with_index(table: pa.Table) -> pa.Table:
    """The index that pandas saved is a column if it has a name."""
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, str) and index.startswith("__index_level_"):
            table = table.drop_columns(index)
        elif isinstance(index, dict) and index.get("name"):
            numbers = index["start"] + index["step"] * np.arange(len(table))
            table = table.add_column(0, str(index["name"]), pa.array(numbers))
    return table


# SAS transport files and ``.sas7bdat`` data sets, and what their formats mean.
#
# The formats of dates and times are those that pandas and pyreadstat list, with their families for
# other languages. Both lists misplace a few: DTDATE is for a datetime, and TOD for either.

_TRANSPORT = b"HEADER RECORD*******LIB"
_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
_MEMBER = b"HEADER RECORD*******MEMB"
_SAS_ORIGIN = "1960-01-01"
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


def is_sas(head: bytes) -> bool:
    return head.startswith((_TRANSPORT, _DATA_SET))


def read_sas(source: Source, options: ReadOptions) -> Sheet:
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
        (name, _sas_variable(column, formats.get(name) or "")) for name, column in frame.items()
    ]
    return from_variables(variables, source.name, options)


def _sas_variable(column: pd.Series, form: str) -> Variable:
    if column.dtype.kind == "f":
        return with_sas_format(column.to_numpy(), form)
    # Text is read as it is, except digits under a user's own format, whose meaning is unknown.
    is_known = _TEXT.fullmatch(_format_name(form)) or not column.str.fullmatch(r"\s*\d*\s*").all()
    return Variable(column, unknown=None if is_known else _unknown_format(form))


def _format_name(form: str) -> str:
    """The format without its width: DATE for date9."""
    return re.sub(r"[\d.]+$", "", form.strip().upper())


def is_sas_time(form: str) -> bool:
    return any(kind.fullmatch(_format_name(form)) for kind in (_DATE, _TIME))


def _unknown_format(form: str) -> str:
    return (
        f"its SAS format {_format_name(form)} is not known, so the meaning of its codes is not "
        "either. In SAS, write the labels as text with put(), or remove the format"
    )


def with_sas_format(numbers: np.ndarray, form: str) -> Variable:
    name = _format_name(form)
    if _DATE.fullmatch(name):
        return Variable(as_dates(numbers * 86_400, _SAS_ORIGIN))
    if _TIME.fullmatch(name):
        return Variable(as_times(numbers, _SAS_ORIGIN))
    return Variable(numbers, unknown=None if _NUMBER.fullmatch(name) else _unknown_format(form))


# SPSS's ``.sav`` files.

_SPSS_ORIGIN = "1582-10-14"
# All the formats that ReadStat, the reader under pyreadstat, knows. Dates and times are seconds.
_DATES = ("DATE", "ADATE", "EDATE", "JDATE", "SDATE", "MOYR", "QYR", "WKYR")
_TIMES = ("DATETIME", "YMDHMS", "TIME", "DTIME", "MTIME")
_PLAIN = (
    "", "A", "AHEX", "F", "N", "E", "Z", "P", "PK", "IB", "PIB", "PIBHEX", "RB", "RBHEX", "COMMA",
    "DOT", "DOLLAR", "PCT", "CCA", "CCB", "CCC", "CCD", "CCE", "WKDAY", "MONTH",
)  # fmt: skip


def is_spss(head: bytes) -> bool:
    return head.startswith((b"$FL2", b"$FL3"))


def read_spss(source: Source, options: ReadOptions) -> Sheet:
    import pyreadstat

    reader = partial(pyreadstat.read_sav, user_missing=True)
    frame, about = with_pyreadstat(reader, source.read(), source.name, "an SPSS data set", options)
    ranges = about.missing_ranges
    variables = {
        name: _spss_variable(
            frame[name],
            about.original_variable_types.get(name) or "",
            about.variable_value_labels.get(name, {}),
            [(codes["lo"], codes["hi"]) for codes in ranges.get(name, ())],
        )
        for name in frame
    }
    return from_variables(list(variables.items()), source.name, options)


def _spss_variable(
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
    return Variable(convert(values.to_numpy(float), _SPSS_ORIGIN))


# Stata's ``.dta`` files.

# Up to Stata 12: the format's number (104 to 115), the byte order, and the file's type.
_MARK = re.compile(rb"<stata_dta>|[hilnoqrs][\x01\x02]\x01")
_STATA_ORIGIN = "1960-01-01"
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


def is_stata(head: bytes) -> bool:
    return _MARK.match(head) is not None


def read_stata(source: Source, options: ReadOptions) -> Sheet:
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
        return Variable(
            as_times(_without_leaps(seconds) if unit == "C" else seconds, _STATA_ORIGIN)
        )
    if unit == "d":
        return Variable(as_dates(numbers * _DAY, _STATA_ORIGIN))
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
    leaps = np.array(_LEAPS.split(), "datetime64[s]") - np.datetime64(_STATA_ORIGIN)
    ends = leaps.astype(float) + np.arange(1, len(leaps) + 1)
    return seconds - np.searchsorted(ends, seconds, side="right")
