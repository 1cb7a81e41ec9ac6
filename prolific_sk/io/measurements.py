"""A sheet's measurements: numbers, codes for missing ones, and codes for censored ones."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from prolific_sk.data.design_columns import ARM_NAMES, arm_name
from prolific_sk.data.labels import parse_number
from prolific_sk.formatting import listing
from prolific_sk.io import cells, censoring
from prolific_sk.io.numbers import ANSWERS, parse_numbers
from prolific_sk.io.sheet import Sheet
from prolific_sk.notes import tell

_FLAG = re.compile(r"(is)?(blq|bql|bloq|cens|censored)(fl|flag)?")
_REMEDY = (
    "Correct it. If it stands for a value that was not measured, name it with --missing; if for "
    "one beyond a limit, give a number for it with --replace"
)


@dataclass(frozen=True)
class Measurements:
    """Rows by columns. With ``--replace``, ``replaced`` marks the values that it gave."""

    values: np.ndarray
    replaced: np.ndarray | None = None

    def marks(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray | None:
        """``replaced`` for these rows, one after another."""
        return None if self.replaced is None else self.replaced[rows].ravel()

    def tally(self, curve: np.ndarray) -> np.ndarray | None:
        """For each curve, the number of its replaced values and of all its values."""
        if self.replaced is None:
            return None
        by_row = [self.replaced.sum(axis=1), np.isfinite(self.values).sum(axis=1)]
        return np.column_stack([np.bincount(curve, counts) for counts in by_row]).astype(int)


@dataclass(frozen=True)
class _Words:
    """The distinct texts that are no numbers, and each cell's place among them, or -1."""

    texts: list[str]
    places: np.ndarray

    def cells_of(self, texts: Collection[str]) -> np.ndarray:
        return np.array([*(text in texts for text in self.texts), False])[self.places]


def read_measurements(
    sheet: Sheet,
    columns: list[str],
    marks: Collection[str] = (),
    limits: tuple[float, float] | None = None,
) -> Measurements:
    """``marks`` are a vendor's codes for a missing value, and ``limits`` those of its sensor."""
    missing, replacements = sheet.options.missing_codes, sheet.options.replacements
    has_labels = any(pa.types.is_struct(sheet.columns[column].type) for column in columns)
    words = _Words([], np.array(-1))
    if replacements or has_labels or any(map(censoring.is_censored, missing)):
        words = _find_words(sheet, columns)
    coded = [text for text in words.texts if censoring.plain_code(text) in replacements]
    try:
        values = sheet.numbers(columns, [*missing, *marks, *map(str.lower, coded)], _REMEDY)
    except ValueError:
        _refuse_censored(sheet, columns, [*missing, *marks], limits)
        raise
    replaced = None
    if replacements:
        given, values = values, values.copy()
        replaced = words.cells_of(coded)
        for text in coded:
            values[words.cells_of([text])] = replacements[censoring.plain_code(text)]
        for code, number in replacements.items():
            matches = given == _as_number(code)
            values[matches], replaced[matches] = number, True
    _set_missing(sheet, values, words, replaced)
    if has_labels:
        _check_labels(sheet, columns, words, Measurements(values, replaced))
    return Measurements(values, replaced)


def with_remarks(sheet: Sheet, spare: Iterable[str], measurements: Measurements) -> Measurements:
    """Deal with empty values of which another column says that they are censored."""
    values, replaced = measurements.values[:, 0], measurements.marks()
    for column in spare:
        is_empty = np.isnan(values)
        if not is_empty.any():
            break
        for code, has_code in _remarks(sheet, column, is_empty):
            if is_empty[has_code].mean() < 0.4:  # the entry is a category, such as an age of <65
                continue
            number = sheet.options.replacements.get(censoring.plain_code(code))
            if number is not None and replaced is not None:
                values = np.where(has_code & is_empty, number, values)
                replaced = replaced | (has_code & is_empty)
            else:
                tell(
                    "censored-as-missing",
                    f"{sheet.name}: {np.sum(has_code & is_empty):,} values are empty where "
                    f"{column!r} marks them as {code}. {censoring.replace_advice([code])}.",
                )
    return Measurements(values[:, None], None if replaced is None else replaced[:, None])


def censoring_flags(sheet: Sheet) -> Iterator[tuple[str, np.ndarray]]:
    """Each column with a heading such as BLQ, and the rows in which it is set."""
    for column in filter(sheet.is_readable, sheet.matching(_FLAG)):
        yield column, sheet.comparable(column).map(ANSWERS).eq(1).to_numpy()


def _remarks(sheet: Sheet, column: str, is_empty: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The column's codes of censoring, each with its rows. A flag's code is its heading."""
    is_set = dict(censoring_flags(sheet)).get(column)
    if is_set is not None and (is_set & is_empty).any():
        yield column, is_set
    elif sheet.is_readable(column) and cells.is_text(sheet.columns[column]):
        beside = cells.categorize(sheet.columns[column].filter(is_empty)).categories
        for code in filter(censoring.is_beyond_limit, beside[:100]):
            yield code, (sheet.labels(column, required=False) == code).to_numpy()


def tell_replaced(
    tally: np.ndarray | None, replace: censoring.Replace | None, design: pd.DataFrame | None = None
) -> None:
    """Count the replaced values, by arm if there is a design. Its index gives the tally's rows."""
    if tally is None:
        return
    counts, by_arm = pd.DataFrame(tally), ""
    if design is not None:
        counts = counts.loc[design.index].groupby(design["treatment"], observed=True).sum()
        if design["treatment"].dtype.kind in "iu":
            names = design.attrs.get(ARM_NAMES, ("control", "treatment"))
            counts = counts.rename(dict(enumerate(names)))
        by_arm = ": " + ", ".join(
            f"{n:,} of {total:,} with {arm_name(arm)}" for arm, n, total in counts.itertuples()
        )
    n_replaced, total = counts.sum()
    given = ", ".join(f"{code}={number}" for code, number in censoring.as_pairs(replace))
    text = f"{n_replaced:,} of {total:,} values are censored, and were replaced ({given}){by_arm}."
    if not n_replaced:
        text = f"No value was replaced, because the data have none of these codes: {given}."
    tell("values-replaced", text)


def _as_number(code: str) -> float:
    number = parse_number(code, ".")
    number = parse_number(code, ",") if number is None else number
    return np.nan if number is None else number


def _find_words(sheet: Sheet, columns: list[str]) -> _Words:
    numbered: dict[str, int] = {}
    places = []
    for batch in cells.batches([sheet.columns[column] for column in columns]):
        if cells.is_number(batch):
            places.append(np.full(len(batch), -1, np.int32))
            continue
        codes, entries = cells.encode(pa.chunked_array([batch]))
        texts = cells.clean_all(cells.spell(entries))
        is_word = parse_numbers(texts, ".")[1] & parse_numbers(texts, ",")[1]
        is_word &= np.bincount(codes, minlength=len(texts)) > 0
        place = np.full(len(texts), -1, np.int32)
        words = texts.filter(is_word).to_pylist()
        place[is_word] = [numbered.setdefault(word, len(numbered)) for word in words]
        places.append(place[codes])
    return _Words(list(numbered), np.concatenate(places).reshape(len(columns), -1).T)


def _locate(sheet: Sheet, columns: list[str], is_chosen: np.ndarray) -> str:
    row, column = np.unravel_index(is_chosen.argmax(), is_chosen.shape)
    return f"{sheet.where(int(row), columns[column])}, column {columns[column]!r}"


def _refuse_censored(
    sheet: Sheet, columns: list[str], missing: Collection[str], limits: tuple[float, float] | None
) -> None:
    words = _find_words(sheet, columns)
    censored = [
        text
        for text in filter(censoring.is_censored, words.texts)
        if text.casefold() not in missing
        and censoring.plain_code(text) not in sheet.options.replacements
    ]
    if censored:
        raise ValueError(
            f"{_locate(sheet, columns, words.cells_of(censored[:1]))}: {censored[0]!r} is not a "
            "number, but marks a value beyond the range of the measurement. "
            f"{censoring.replace_advice(censored, limits)}."
        ) from None


def _set_missing(
    sheet: Sheet, values: np.ndarray, words: _Words, replaced: np.ndarray | None
) -> None:
    codes = sheet.options.missing_codes
    if not codes:
        return
    is_coded = np.isin(values, list(map(_as_number, codes)))
    if replaced is not None:
        is_coded &= ~replaced
    named = [text for text in words.texts if text.casefold() in codes]
    values[is_coded | words.cells_of(named)] = np.nan
    if is_coded.any():
        tell(
            "missing-codes",
            f"{sheet.name}: {is_coded.sum():,} values were codes for a missing value.",
        )
    if censored := list(filter(censoring.is_censored, named)):
        tell(
            "censored-as-missing",
            f"{sheet.name}: {words.cells_of(censored).sum():,} censored values were set to missing "
            f"by --missing. {censoring.replace_advice(censored)}.",
        )


def _check_labels(sheet: Sheet, columns: list[str], words: _Words, read: Measurements) -> None:
    """A number whose label says that it is no measurement must not be analysed as one."""
    as_written = np.isfinite(read.values)
    if read.replaced is not None:
        as_written &= ~read.replaced
    is_scale = (words.places >= 0)[as_written].all()
    labelled = [words.texts[place] for place in pd.unique(words.places[as_written]) if place >= 0]
    for label in labelled:
        is_missing = censoring.means_missing(label)
        if is_missing or (censoring.is_beyond_limit(label) and not is_scale):
            has_label = words.cells_of([label]) & as_written
            code = f"{read.values[has_label][0]:g}"
            advice = f"Give --missing {code}, or the number to use with --replace {code}=NUMBER"
            raise ValueError(
                f"{_locate(sheet, columns, has_label)}: {code} has the label {label!r}, so it is "
                f"no measurement. {advice if is_missing else censoring.replace_advice([label])}."
            )
    if labelled and not is_scale:
        tell(
            "labelled-measurements",
            f"{sheet.name}: some measurements have the labels {listing(labelled)}, and were read "
            "as their numbers. If those are codes, name them with --missing or --replace.",
        )
