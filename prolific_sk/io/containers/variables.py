"""From another library's columns to a Sheet, with every cell's type and label kept."""

import datetime
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from prolific_sk.formatting import listing
from prolific_sk.io.cells import clean
from prolific_sk.io.censoring import is_beyond_limit
from prolific_sk.io.containers.headings import name_columns
from prolific_sk.io.read_options import ReadOptions, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import NoDataError
from prolific_sk.notes import tell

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
                return attempt(io.BytesIO(content), encoding=options.encoding)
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
