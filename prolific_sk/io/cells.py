"""Arrow columns as codes and as text.

A column has one type, or is a struct with a field for each: a spreadsheet mixes numbers and text
in a column, and a statistics package gives a number a label.
"""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk.data.design_columns import natural_key, plain_name

Column: TypeAlias = np.ndarray | pd.Series | pd.Categorical

_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_UNTIDY = r"[^ -~]|  "
_BATCH_CELLS = 500_000


def clean(cell: object) -> str:
    """A cell's text without padding, invisible marks or runs of spaces."""
    return " ".join(unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).split())


def clean_all(texts: pa.Array) -> pa.Array:
    """``clean`` for an array. Only the few entries that need more than trimming leave Arrow."""
    texts = pc.ascii_trim_whitespace(texts.fill_null(""))
    untidy = pc.match_substring_regex(texts, _UNTIDY)
    if not untidy.true_count:
        return texts
    tidied = [clean(text) for text in texts.filter(untidy).to_pylist()]
    return pc.replace_with_mask(texts, untidy, pa.array(tidied, texts.type))


def is_sorted(names: Sequence[str]) -> bool:
    """Whether some program's sorting gives this order, which then says nothing about the names."""
    keys: list[Callable[[str], Any]] = [str, str.casefold, plain_name, natural_key]
    return any(list(names) == sorted(names, key=key) for key in keys)


def typed_parts(column: pa.ChunkedArray) -> list[pa.ChunkedArray]:
    """The column's cells of each type, null where a cell has another."""
    return column.flatten() if pa.types.is_struct(column.type) else [column]


def is_text(column: pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_dictionary(column.type)


def is_number(column: pa.ChunkedArray | pa.Array) -> bool:
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def encode(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """The distinct entries, some of which may be unused, and each cell's place among them."""
    if pa.types.is_struct(column.type):
        column = as_written(column)
    coded = column.dictionary_encode().combine_chunks()
    codes, entries = coded.indices, coded.dictionary
    if codes.null_count:
        codes = codes.cast(pa.int32()).fill_null(len(entries))
        entries = pa.concat_arrays([entries, pa.nulls(1, entries.type)])
    return codes.to_numpy(), entries


def as_written(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column as text, to show or compare. A label wins over the number that it stands for."""
    if is_text(column):
        return column
    parts = sorted(typed_parts(column), key=is_text, reverse=True)
    return pc.coalesce(*(pa.chunked_array(map(spell, p.chunks), pa.string()) for p in parts))


def spell(entries: pa.Array) -> pa.Array:
    """Typed entries as a person would write them: 7 for 7.0, and a date without 00:00:00."""
    kind = entries.type
    if pa.types.is_floating(kind):
        numbers = entries.to_numpy(zero_copy_only=False)
        whole = (np.abs(numbers) < 2**53) & (np.floor(numbers) == numbers)
        integers = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
        written = pc.if_else(whole, integers, entries.cast(pa.string()))
        return pc.if_else(np.isnan(numbers), None, written)
    if pa.types.is_duration(kind):
        return _spell_durations(entries.to_numpy(zero_copy_only=False))
    if pa.types.is_timestamp(kind):
        return pc.replace_substring_regex(entries.cast(pa.string()), r"( 00:00:00)?(\.0+)?$", "")
    return entries.cast(pa.string())


def _spell_durations(durations: np.ndarray) -> pa.Array:
    """Such as 36:00:00, -00:30:00 or 00:00:01.25."""
    seconds = np.round(durations / np.timedelta64(1, "s"), 6)
    whole, fraction = np.divmod(np.round(np.abs(np.nan_to_num(seconds)) * 1e6).astype(int), 10**6)

    def padded(numbers: np.ndarray, width: int) -> pa.Array:
        return pc.utf8_lpad(pa.array(numbers).cast(pa.string()), width, "0")

    fields = [padded(part, 2) for part in (whole // 3600, whole // 60 % 60, whole % 60)]
    clock = pc.binary_join_element_wise(*fields, ":")
    decimals = pc.utf8_rtrim(pc.binary_join_element_wise("", padded(fraction, 6), "."), "0.")
    written = pc.binary_join_element_wise(pc.if_else(seconds < 0, "-", ""), clock, decimals, "")
    return pc.if_else(np.isnan(seconds), None, written)


def categorize(column: pa.ChunkedArray) -> pd.Categorical:
    """Each cell's clean text; empty for an empty cell."""
    codes, entries = encode(column)
    used = np.zeros(len(entries), dtype=bool)
    used[codes] = True
    labels = clean_all(spell(entries.filter(used))).dictionary_encode()
    places = np.zeros(len(entries), dtype=np.min_scalar_type(-len(entries) - 1))
    places[used] = labels.indices.to_numpy()
    names = pd.Index(labels.dictionary.to_numpy(zero_copy_only=False), dtype=object)
    return pd.Categorical.from_codes(places[codes], names, validate=False)


def batches(columns: Sequence[pa.ChunkedArray]) -> Iterator[pa.Array]:
    """All cells, column after column, joined into large arrays so that few calls are needed."""
    waiting: list[pa.Array] = []
    size = 0
    for chunk in (chunk for column in columns for chunk in column.chunks):
        if waiting and (size >= _BATCH_CELLS or chunk.type != waiting[0].type):
            yield pa.concat_arrays(waiting)
            waiting, size = [], 0
        waiting.append(chunk)
        size += len(chunk)
    if waiting:
        yield pa.concat_arrays(waiting)


def group_codes(columns: Sequence[Column]) -> np.ndarray:
    """A number for each combination of the columns' values, in order of appearance."""
    arrays = [_comparable(column) for column in columns]
    # Long tables repeat a combination for many rows, so only the changes need to be looked up.
    changes = np.zeros(len(arrays[0]), dtype=bool)
    changes[:1] = True
    for array in arrays:
        changes[1:] |= array[1:] != array[:-1]
    starts = np.flatnonzero(changes)
    codes = np.zeros(len(starts), dtype=np.int64)
    for array in arrays:
        places, distinct = pd.factorize(array[starts], use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + places)[0]
    return np.repeat(codes.astype(np.int32), np.diff(starts, append=len(changes)))


def _comparable(column: Column) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column).codes
    return np.asarray(column) if column.dtype.kind in "biufM" else pd.factorize(column)[0]


def run_starts(codes: np.ndarray) -> np.ndarray:
    """The first row, and each that differs from the one before."""
    return np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each of ``group_codes``'s numbers first appears."""
    starts = run_starts(codes)
    seen = np.maximum.accumulate(codes[starts])
    return starts[np.searchsorted(seen, np.arange(seen[-1] + 1))]


def group_rows(codes: np.ndarray) -> list[slice | np.ndarray]:
    """The rows of each group from ``group_codes``. If groups are contiguous, these are slices."""
    starts = run_starts(codes)
    if len(starts) == codes[starts].max() + 1:
        edges = [*starts.tolist(), len(codes)]
        return [slice(first, last) for first, last in zip(edges, edges[1:])]
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(codes))[:-1]))


def varies_within(groups: np.ndarray, column: Column) -> bool:
    """Whether the column has several values in any of the groups from ``group_codes``."""
    return bool(group_codes([groups, column]).max() > groups.max())
