"""A table's cells as text, numbers and yes/no answers."""

import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk._notes import tell
from prolific_sk._trial.columns import natural_key, plain_name
from prolific_sk._trial.grid import MISSING, NUMBER_PATTERNS

# Arrow columns as codes and as text.
#
# A column has one type, or is a struct with a field for each: a spreadsheet mixes numbers and text
# in a column, and a statistics package gives a number a label.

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


# Numbers and yes/no answers as people write them.

_SAMPLE = 2_000
_USUALLY_MISSING = pa.array(["", "NA", "."])
ANSWERS = dict.fromkeys(
    ["1", "1.0", "1,0", "true", "t", "yes", "y", "ja", "oui", "wahr", "vrai", "waar"], 1
)
ANSWERS |= dict.fromkeys(
    ["0", "0.0", "0,0", "false", "f", "no", "n", "nee", "nein", "non", "falsch", "faux", "onwaar"],
    0,
)


def parse_numbers(
    texts: pa.Array, decimal: str, missing: Collection[str] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """``parse_number`` for clean texts: the numbers, and which texts are neither kind."""
    fits = _fits(texts, decimal)
    plain = pc.replace_substring(pc.if_else(fits, texts, None), "−", "-")
    plain = pc.replace_substring_regex(plain, rf"[^-+\deE{decimal}]", "")
    numbers = pc.replace_substring(plain, ",", ".").cast(pa.float64())
    empty = pc.is_in(pc.utf8_lower(texts), pa.array([*MISSING, *missing]))
    wrong = pc.invert(pc.or_(fits, empty))
    return numbers.to_numpy(zero_copy_only=False), wrong.to_numpy(zero_copy_only=False)


def _parse_plainly(texts: pa.Array, decimal: str | None) -> np.ndarray | None:
    """The numbers, far faster, if all are written as a program would; else None.

    Without ``decimal``, only whole numbers are.
    """
    if decimal != "." and _has_mark(texts, "."):
        return None
    if decimal == ",":
        texts = pc.replace_substring(texts, ",", ".")
    # A cast that fails is slow, so the usual marks of a missing value go first.
    empty = pc.is_in(texts, _USUALLY_MISSING)
    try:
        numbers = (pc.if_else(empty, None, texts) if empty.true_count else texts).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy(zero_copy_only=False)


def _has_mark(texts: pa.Array, mark: str) -> bool:
    """Whether the mark may be in any text, judged from the bytes of all of them at once."""
    content = texts.buffers()[2]
    return content is not None and bool((np.frombuffer(content, np.uint8) == ord(mark)).any())


def _fits(texts: pa.Array, decimal: str) -> pa.Array:
    return pc.match_substring_regex(texts, f"^{NUMBER_PATTERNS[decimal].pattern}$")


def restore_decimals(values: np.ndarray) -> None:
    """Change 3.9000001 back to 3.9, in place, if the values were stored as 32-bit floats.

    Otherwise a value on the edge of a range would fall outside it. The sign is that all values
    round to six digits, which is what such a float keeps, and that some are slightly off.
    """
    sample = values[:: 1 + len(values) // _SAMPLE]
    sample = sample[np.isfinite(sample)]
    meant = _six_digits(sample)
    if np.isnan(meant).any() or np.allclose(sample, meant, rtol=1e-11, atol=0):
        return
    meant = _six_digits(values)
    np.copyto(values, meant, where=~np.isnan(meant))


def _six_digits(values: np.ndarray) -> np.ndarray:
    """The decimal of six digits that is the same 32-bit float as each value; NaN if none is."""
    with np.errstate(all="ignore"):
        digits = 5 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.clip(digits, 0, 22)
        rounded = np.round(values * scale) / scale
        is_same = (rounded.astype(np.float32) == values.astype(np.float32)) & (digits >= 0)
    return np.where(is_same, rounded, np.where(rounded == values, values, np.nan))


@dataclass(frozen=True)
class NumberReader:
    """Reads cells as numbers, with the decimal mark that is ``given`` or that ``columns`` show.

    ``usual`` is assumed where they leave it open. The file's ``other_columns`` are consulted only
    for numbers that would otherwise be refused as ambiguous.
    """

    name: str
    columns: Sequence[pa.ChunkedArray]
    other_columns: Sequence[pa.ChunkedArray]
    given: str | None
    usual: str | None

    def read(
        self, batch: pa.Array, missing: Collection[str], remedy: str
    ) -> tuple[np.ndarray, tuple[int, str] | None]:
        """The numbers; and the place of a cell that holds none, with the reason, if one does."""
        if is_number(batch):
            return batch.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), None
        if pa.types.is_struct(batch.type):
            typed = next(filter(is_number, batch.flatten()), pa.nulls(len(batch), pa.int8()))
            numbers = self.read(typed, missing, remedy)[0].copy()
            rest = np.flatnonzero(np.isnan(numbers))
            texts = as_written(pa.chunked_array([batch.take(rest)])).combine_chunks()
            numbers[rest], wrong = self.read(texts, missing, remedy)
            return numbers, wrong and (int(rest[wrong[0]]), wrong[1])
        if pa.types.is_string(batch.type):
            plain = _parse_plainly(batch, self._mark(batch))
            if plain is not None:
                return plain, None
        codes, entries = encode(pa.chunked_array([batch]))
        texts = clean_all(spell(entries))
        numbers, problems = self._parse(texts, missing, remedy)
        for problem, has_it in problems.items():
            if has_it.any() and has_it[codes].any():
                row = int(has_it[codes].argmax())
                return numbers[codes], (row, f"{texts[codes[row]].as_py()!r} {problem}")
        return numbers[codes], None

    def _parse(
        self, texts: pa.Array, missing: Collection[str], remedy: str
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each text's number, and by problem the texts that have it."""
        (point, not_point), (comma, not_comma) = (parse_numbers(texts, m, missing) for m in ".,")
        problems = {f"is not a number. {remedy}": not_point & not_comma}
        mark, is_ambiguous = self._mark(texts), (point < comma) | (point > comma)
        if mark is None and is_ambiguous.any():
            mark = self._mark_of_other_columns
        if mark is not None:
            problem = f"does not fit the decimal mark {mark!r}. Write all numbers alike"
            problems[problem] = not_point if mark == "." else not_comma
            return (point if mark == "." else comma), problems
        problem = "is ambiguous: its mark may be a decimal or a thousands separator. Set --decimal"
        problems[problem] = is_ambiguous
        return np.where(not_point, comma, point), problems

    def _mark(self, texts: pa.Array) -> str | None:
        has_comma = _has_mark(texts, ",")
        if self.given or not (has_comma or _has_mark(texts, ".")):
            return self.given
        if self.usual and not has_comma and not self._needs_comma:
            return self.usual
        if self._needs_comma == self._needs_point:
            return None
        return "," if self._needs_comma else "."

    @cached_property
    def _needs_point(self) -> bool:
        return _needs(self.columns, ".")

    @cached_property
    def _needs_comma(self) -> bool:
        return _needs(self.columns, ",")

    @cached_property
    def _mark_of_other_columns(self) -> str | None:
        shown = [mark for mark in ".," if _needs(self.other_columns, mark)]
        if len(shown) != 1:
            return None
        tell(
            "decimal-from-other-columns",
            f"{self.name}: some numbers fit either decimal mark. They were read with {shown[0]!r}, "
            "which other columns have. If that is wrong, set --decimal.",
        )
        return shown[0]


def _needs(columns: Sequence[pa.ChunkedArray], decimal: str) -> bool:
    """Whether any text is a number with this decimal mark, and none with the other."""
    other = "," if decimal == "." else "."
    parts = (part for column in columns for part in typed_parts(column))
    for chunk in (chunk for part in filter(is_text, parts) for chunk in part.chunks):
        texts = getattr(chunk, "dictionary", chunk)
        if _has_mark(texts, decimal):
            texts = clean_all(texts.unique())
            if pc.and_not(_fits(texts, decimal), _fits(texts, other)).true_count:
                return True
    return False
