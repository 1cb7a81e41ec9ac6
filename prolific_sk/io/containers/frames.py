"""From another library's table to a Sheet, with every cell's type kept."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa

from prolific_sk.io.cells import clean
from prolific_sk.io.containers.headings import name_columns
from prolific_sk.io.notes import NoDataError
from prolific_sk.io.options import ReadOptions
from prolific_sk.io.sheet import Sheet


@contextmanager
def damage_named(name: str, kind: str) -> Iterator[None]:
    """None of the libraries has one error for a file that it cannot read."""
    try:
        yield
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise ValueError(
            f"{name} cannot be read as {kind} ({reason}). Save it again, or as CSV."
        ) from None


def from_frame(
    frame: pd.DataFrame,
    name: str,
    options: ReadOptions,
    labels: Mapping[str, Sequence[str | None]] | None = None,
) -> Sheet:
    """``labels`` are, for some columns of numbers, the text that each cell stands for."""
    columns = []
    for heading, series in frame.items():
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = series.astype(object)
        if series.dtype == object:
            column = from_values(series.where(series.notna(), None).tolist())
        else:
            column = pa.Table.from_pandas(series.to_frame("cells"), nthreads=1)["cells"]
        if labels and heading in labels and pa.types.is_primitive(column.type):
            texts = pa.array(labels[heading], pa.string(), from_pandas=True)
            column = _mixed([column.combine_chunks(), texts])
        columns.append(column)
    return from_columns(columns, list(map(str, frame.columns)), name, options)


def from_columns(
    columns: Sequence[pa.ChunkedArray], header: Sequence[str], name: str, options: ReadOptions
) -> Sheet:
    if not columns or not len(columns[0]):
        raise NoDataError(f"{name} has no rows.")
    plain = [_plain(column) for column in columns]
    fault = {1: "this column holds lists or bytes. Leave it out with --covariates"}
    faults = {clean(heading): fault for heading, own in zip(header, plain) if own is None}
    empty = pa.chunked_array([pa.nulls(len(columns[0]), pa.string())])
    named = name_columns([empty if own is None else own for own in plain], header, name)
    return Sheet(name, named, pd.RangeIndex(1, len(empty) + 1), options, faults=faults)


def from_values(values: Sequence[Any]) -> pa.ChunkedArray:
    """A column of Python objects, which may be of several types."""
    kinds = {kind: _arrow_type(kind) for kind in set(map(type, values)) - {type(None)}}
    parts = []
    for target in sorted(set(kinds.values()) or {pa.string()}, key=str):
        own = {kind for kind in kinds if kinds[kind] == target}
        cells = values if own == set(kinds) else [v if type(v) in own else None for v in values]
        if own - _NATIVE:
            cells = [None if value is None else _CONVERSIONS[target](value) for value in cells]
        parts.append(pa.array(cells, target))
    return _mixed(parts) if len(parts) > 1 else pa.chunked_array(parts)


_NATIVE = {float, str, datetime.datetime, datetime.timedelta}
_CONVERSIONS: dict[pa.DataType, Any] = {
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


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The column in one of the types that a Sheet reads; None if it has no such form."""
    kind, types = column.type, pa.types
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
    if types.is_decimal(kind):
        return column.cast(pa.string()).cast(pa.float64())
    if types.is_float16(kind):
        return column.cast(pa.float32())
    if types.is_integer(kind) or types.is_floating(kind) or types.is_temporal(kind):
        return None if types.is_interval(kind) else column
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        return None
