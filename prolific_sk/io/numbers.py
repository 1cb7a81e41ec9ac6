"""Numbers and yes/no answers as people write them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk.data.labels import MISSING, NUMBER_PATTERNS
from prolific_sk.io import cells
from prolific_sk.notes import tell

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
        if cells.is_number(batch):
            return batch.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), None
        if pa.types.is_struct(batch.type):
            typed = next(filter(cells.is_number, batch.flatten()), pa.nulls(len(batch), pa.int8()))
            numbers = self.read(typed, missing, remedy)[0].copy()
            rest = np.flatnonzero(np.isnan(numbers))
            texts = cells.as_written(pa.chunked_array([batch.take(rest)])).combine_chunks()
            numbers[rest], wrong = self.read(texts, missing, remedy)
            return numbers, wrong and (int(rest[wrong[0]]), wrong[1])
        if pa.types.is_string(batch.type):
            plain = _parse_plainly(batch, self._mark(batch))
            if plain is not None:
                return plain, None
        codes, entries = cells.encode(pa.chunked_array([batch]))
        texts = cells.clean_all(cells.spell(entries))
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
    parts = (part for column in columns for part in cells.typed_parts(column))
    for chunk in (chunk for part in filter(cells.is_text, parts) for chunk in part.chunks):
        texts = getattr(chunk, "dictionary", chunk)
        if _has_mark(texts, decimal):
            texts = cells.clean_all(texts.unique())
            if pc.and_not(_fits(texts, decimal), _fits(texts, other)).true_count:
                return True
    return False
