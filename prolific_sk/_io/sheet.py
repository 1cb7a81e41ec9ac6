"""A sheet: the typed cells of a table, with messages that name the line."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk._formatting import listing
from prolific_sk._io import cells
from prolific_sk._io.cells import ANSWERS, NumberReader, parse_numbers, restore_decimals
from prolific_sk._io.epochs import wall_seconds
from prolific_sk._io.read_options import (
    HEADINGS,
    ReadOptions,
    Replace,
    as_pairs,
    is_beyond_limit,
    is_censored,
    means_missing,
    plain_code,
    replace_advice,
)
from prolific_sk._io.stamps import (
    SERIAL_ORIGIN,
    AmbiguousOrderError,
    Stamps,
    check_not_swapped,
    choose_order,
    is_unix_time,
    read_clocks,
    read_stamps,
    read_unix_times,
)
from prolific_sk._notes import tell
from prolific_sk._trial.columns import ARM_NAMES, RESTING, arm_name, plain_name
from prolific_sk._trial.grid import MISSING, parse_number

# A table's typed cells, read as text, numbers or times, with messages that name the line.

# The curves' file and the schedule may have different headings for these roles. A file that lacks
# the heading that the user named may therefore have the usual one.
_IN_TWO_FILES = ("subject", "period", "day", "date", "start", "end")
_NOT_NUMBERS = ("subject", "sequence", "stratum", "date", "timestamp", "start", "end")
_FIRST_ROWS = 1_000


@dataclass(frozen=True)
class Sheet:
    """Arrow columns by heading, and the line of the file that each row is on.

    ``usual_decimal`` is the mark to assume where the numbers leave it open; None if the file's
    kind gives no reason to assume one. ``letters`` are a workbook's names for the columns.
    ``faults`` say, by column and line, why a cell has no value; they matter only once that cell
    is read. ``unreadable`` says the same of whole columns. ``levels`` are the categories of
    a factor, if the file puts them in an order. ``whole`` is the sheet that these rows were taken
    from.
    """

    name: str
    columns: Mapping[str, pa.ChunkedArray]
    lines: pd.Index
    options: ReadOptions
    usual_decimal: str | None = "."
    short_lines: Sequence[int] = ()
    letters: Mapping[str, str] = field(default_factory=dict)
    faults: Mapping[str, Mapping[int, str]] = field(default_factory=dict)
    unreadable: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    serial_origin: str = SERIAL_ORIGIN
    whole: "Sheet | None" = None

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, role: str) -> str | None:
        """The column that the options name for the role, or else one with a usual heading."""
        named = self.options.columns.get(role)
        taken = set(map(plain_name, [*self.options.columns.values(), *self.options.factor_columns]))
        usual = [heading for heading in HEADINGS[role] if heading not in taken]
        if named and role not in _IN_TWO_FILES:
            usual = []
        return self.any_column(([named] if named else []) + usual)

    @property
    def factors(self) -> list[str]:
        """The columns of the factors; none unless the sheet has them all."""
        columns = list(filter(None, map(self.column, self.options.factor_columns)))
        return columns if len(columns) == len(self.options.factor_columns) else []

    @property
    def arm_columns(self) -> list[str]:
        """The treatment's column, or else those of the factors."""
        treatment = self.find("treatment")
        return [treatment] if treatment else self.factors

    def any_column(self, headings: Iterable[str]) -> str | None:
        return next(filter(None, map(self.column, headings)), None)

    def column(self, heading: str) -> str | None:
        """The column with this heading, whatever its case and punctuation."""
        if heading in self.columns:
            return heading
        matches = self._by_plain_name.get(plain_name(heading), []) if heading else []
        if len(matches) > 1:
            raise ValueError(f"{self.name} has the columns {listing(matches)}. Keep one of them.")
        return matches[0] if matches else None

    def matching(self, pattern: re.Pattern[str]) -> list[str]:
        """The columns whose headings, without case or punctuation, match the pattern."""
        names = filter(pattern.fullmatch, self._by_plain_name)
        return [column for name in names for column in self._by_plain_name[name]]

    def require(self, role: str) -> str:
        column = self.find(role)
        if column is None:
            raise ValueError(self.lacks(role))
        return column

    def lacks(self, role: str) -> str:
        return (
            f"{self.name} has no {self.options.columns.get(role, role)!r} column; its columns "
            f"are {listing(self.columns, 15)}. Name the right one with --{role.replace('_', '-')}."
        )

    def where(self, row: int, column: str) -> str:
        line = self.lines[row]
        cell = f" (cell {self.letters[column]}{line})" if column in self.letters else ""
        return f"{self.name}, line {line}{cell}"

    def take(self, rows: np.ndarray, columns: Collection[str] | None = None) -> "Sheet":
        """Some rows, in increasing order, of all the columns or only of those given."""
        keep = np.zeros(len(self), dtype=bool)
        keep[rows] = True
        mask, names = pa.array(keep), set(self.columns if columns is None else columns)
        taken = {
            name: column.filter(mask) for name, column in self.columns.items() if name in names
        }
        whole = self if self.whole is None else self.whole
        return replace(self, columns=taken, lines=self.lines[rows], whole=whole)

    def without(self, columns: Collection[str | None]) -> "Sheet":
        kept = {name: column for name, column in self.columns.items() if name not in columns}
        return self if len(kept) == len(self.columns) else replace(self, columns=kept)

    def is_filled(self, column: str) -> np.ndarray:
        """Which of the column's cells are not empty."""
        entries = self.columns[column]
        if pa.types.is_string(entries.type):
            filled = pc.not_equal(pc.utf8_trim_whitespace(entries), "").fill_null(False)
        elif cells.is_text(entries) or pa.types.is_struct(entries.type):
            return np.asarray(cells.categorize(entries) != "")
        else:
            filled = pc.invert(pc.is_null(entries, nan_is_null=True))
        return filled.to_numpy(zero_copy_only=False)

    def distinct(self, columns: Collection[str]) -> tuple["Sheet", np.ndarray]:
        """The distinct rows of these columns, and each row's place among them."""
        places = np.zeros(len(self), dtype=np.int32)
        for column in columns:
            places = cells.group_codes([places, self.codes(column)])
        return self.take(cells.first_rows(places), columns), places

    def codes(self, column: str) -> np.ndarray:
        """A number for each different entry. Padding makes no difference."""
        codes, entries = cells.encode(self.columns[column])
        if not pa.types.is_string(entries.type):
            return codes
        tidy = cells.clean_all(entries).dictionary_encode()
        return codes if len(tidy.dictionary) == len(entries) else tidy.indices.to_numpy()[codes]

    def count_distinct(self, column: str, enough: int | None = None) -> int:
        """The number of different entries, or any number from ``enough`` on if there are more."""
        if enough and len(self) > _FIRST_ROWS:
            count = len(np.unique(cells.encode(self.columns[column].slice(0, _FIRST_ROWS))[0]))
            if count >= enough:
                return count
        return len(pd.unique(self.codes(column)))

    def is_readable(self, column: str) -> bool:
        """Whether the cells of these rows can be read without an error."""
        faulty = any(line in self.lines for line in self.faults.get(column, ()))
        return not (faulty or column in self.unreadable)

    def is_constant(self, column: str) -> bool:
        return not np.ptp(self.codes(column))

    def labels(self, column: str, *, required: bool = True) -> pd.Series:
        """The column's text as categories, indexed by line."""
        self._check_faults([column])
        labels = pd.Series(cells.categorize(self.columns[column]), self.lines, name=column)
        if required and "" in labels.cat.categories:
            raise ValueError(
                f"{self.where(int(np.argmax(labels == '')), column)}: {column!r} is empty. Fill "
                "it in, or delete the row."
            )
        return labels

    def text(self, column: str, *, required: bool = True) -> pd.Series:
        return self.labels(column, required=required).astype(object)

    def first_text(self, column: str) -> str:
        return self.text_at(column, 0)

    def text_at(self, column: str, row: int) -> str:
        cell = self.columns[column].slice(row, 1)
        if cells.is_text(cell):
            return cells.clean(cell[0].as_py() or "")
        return str(cells.categorize(cell)[0])

    def comparable(self, column: str) -> pd.Series:
        """The entries without differences in spelling, and NaN where they are missing."""
        labels = cells.categorize(self.columns[column])
        texts = pd.Series(labels.categories).str.normalize("NFKC").str.casefold().str.rstrip(".,;:")
        numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        entries = texts.where(numbers.isna(), numbers.astype(str)).mask(
            texts.isin(MISSING - {"none"})
        )
        return pd.Series(entries.to_numpy()[labels.codes])

    def holds_numbers(self, column: str) -> bool:
        """Whether most of the column's distinct entries are numbers."""
        if cells.is_number(self.columns[column]):
            return True
        texts = pa.array(cells.categorize(self.columns[column]).categories, pa.string())
        (point, not_point), (comma, not_comma) = (parse_numbers(texts, mark) for mark in ".,")
        return np.sum(~np.isnan(point) | ~np.isnan(comma)) > np.sum(not_point & not_comma)

    def is_coded(self, column: str) -> bool:
        """Whether every cell is a number, whatever label it may carry."""
        parts = cells.typed_parts(self.columns[column])
        return any(cells.is_number(part) and not part.null_count for part in parts)

    def has_plain_numbers(self, column: str) -> bool:
        return cells.is_number(self.columns[column])

    def has_false_date(self, column: str) -> bool:
        """Whether the column has typed times that all lie on 1 January 1970."""
        if not pa.types.is_timestamp(self.columns[column].type):
            return False
        return bool(
            self.labels(column, required=False).cat.categories.str.startswith("1970-01-01").all()
        )

    def value_labels(self, column: str) -> dict[float, str]:
        """The labels of those numbers in the column that have one."""
        parts = cells.typed_parts(self.columns[column])
        if [*map(cells.is_number, parts)] != [True, False] or not cells.is_text(parts[1]):
            return {}
        pairs = pd.DataFrame({"code": parts[0].to_numpy(), "label": parts[1].to_numpy()})
        return dict(pairs.dropna().drop_duplicates().itertuples(index=False))

    def numbers(
        self, columns: list[str], missing: Collection[str] = (), remedy: str = "Correct it"
    ) -> np.ndarray:
        """Rows by columns, NaN where a value is missing. ``remedy`` is for a cell of text."""
        self._check_faults(columns)
        values = np.empty((len(columns), len(self)))
        flat, start, reader = values.reshape(-1), 0, self._number_reader(columns)

        def locate(place: int) -> tuple[str, str]:
            column = columns[(start + place) // len(self)]
            return self.where((start + place) % len(self), column), column

        for batch in cells.batches([self.columns[column] for column in columns]):
            numbers, wrong = reader.read(batch, missing, remedy)
            if wrong is not None:
                where, column = locate(wrong[0])
                raise ValueError(f"{where}, column {column!r}: {wrong[1]}.")
            if np.isinf(numbers).any():
                where, column = locate(int(np.isinf(numbers).argmax()))
                raise ValueError(f"{where}: {column!r} is infinite. Correct it.")
            flat[start : start + len(batch)] = numbers
            start += len(batch)
        restore_decimals(flat)
        return values.T

    def dates(self, columns: Sequence[str]) -> np.ndarray:
        """Rows by columns of days. All share one order of day and month."""
        order, zone = self.options.date_order, self.options.timezone
        times, offsets = (
            self.times(columns, order) if len(columns) == 1 else self._stamps(columns, order)
        )
        is_utc = self.options.utc if offsets is None else not offsets.any()
        if zone and is_utc and (times != times.astype("datetime64[D]")).any():
            times = wall_seconds(times, "utc", zone).astype("datetime64[s]")
        return times.astype("datetime64[D]").reshape(len(columns), -1).T

    def times(self, columns: Sequence[str], order: str | None) -> Stamps:
        """Each row's clock time and offset, from one column or from a date and a time."""
        try:
            times, offsets = self._times(columns, order)
        except AmbiguousOrderError as error:
            readings = {}
            for possible in error.orders:
                with suppress(ValueError):
                    readings[possible] = self._times(columns, possible)
            chosen = choose_order({o: times for o, (times, _) in readings.items()}, self.name)
            if chosen is None:
                raise
            times, offsets = readings[chosen]
        if self.options.date_order != "ymd":
            check_not_swapped(times, self.name)
        return times, offsets

    def _times(self, columns: Sequence[str], order: str | None) -> Stamps:
        times, offsets = self._stamps(columns[:1], order)
        if len(columns) == 1:
            return times, offsets
        self._check_faults(columns)
        seconds, offsets = read_clocks(
            self.columns[columns[1]], lambda row: self.where(row, columns[1])
        )
        return times.astype("datetime64[D]") + seconds, offsets

    def _stamps(self, columns: Sequence[str], order: str | None) -> Stamps:
        self._check_faults(columns)
        if all(is_unix_time(self.first_text(column)) for column in columns):
            numbers = self.numbers(list(columns)).T.ravel()
            return read_unix_times(numbers, self.name, partial(self._locate, columns))
        written = [self.columns[column] for column in columns]
        return read_stamps(written, order, self.serial_origin, partial(self._locate, columns))

    def _locate(self, columns: Sequence[str], place: int) -> str:
        """Where a cell is, counted through the columns one after another."""
        return self.where(place % len(self), columns[place // len(self)])

    def _check_faults(self, columns: Iterable[str]) -> None:
        for column in columns:
            if column in self.unreadable:
                raise ValueError(f"{self.name}, column {column!r}: {self.unreadable[column]}.")
            for line, fault in self.faults.get(column, {}).items():
                if line in self.lines:
                    where = self.where(self.lines.get_loc(line), column)
                    raise ValueError(f"{where}, column {column!r}: {fault}.")

    def _number_reader(self, columns: list[str]) -> NumberReader:
        """All rows of the file show the decimal mark, whichever of them are read."""
        whole = self if self.whole is None else self.whole
        own = list(columns)
        if len(columns) == 1:  # a long table's positions and values are written alike
            own += filter(None, map(whole.find, ("position", "value")))
        labels = set(map(whole.find, _NOT_NUMBERS))
        return NumberReader(
            self.name,
            [whole.columns[name] for name in dict.fromkeys(own)],
            [column for name, column in whole.columns.items() if name not in labels],
            self.options.decimal,
            self.usual_decimal,
        )

    @cached_property
    def _by_plain_name(self) -> dict[str, list[str]]:
        by_name: dict[str, list[str]] = {}
        for column in self.columns:
            by_name.setdefault(plain_name(column), []).append(column)
        return by_name


# A sheet's measurements: numbers, codes for missing ones, and codes for censored ones.

_FLAG = re.compile(r"(is)?(blq|bql|bloq|alq|cens|censored)(fl|fn|flag)?")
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
    if replacements or has_labels or any(map(is_censored, missing)):
        words = _find_words(sheet, columns)
    coded = [text for text in words.texts if plain_code(text) in replacements]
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
            values[words.cells_of([text])] = replacements[plain_code(text)]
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
            number = sheet.options.replacements.get(plain_code(code))
            if number is not None and replaced is not None:
                values = np.where(has_code & is_empty, number, values)
                replaced = replaced | (has_code & is_empty)
            else:
                tell(
                    "censored-as-missing",
                    f"{sheet.name}: {np.sum(has_code & is_empty):,} values are empty where "
                    f"{column!r} marks them as {code}. {replace_advice([code])}.",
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
        for code in filter(is_beyond_limit, beside[:100]):
            yield code, (sheet.labels(column, required=False) == code).to_numpy()


def tell_replaced(
    tally: np.ndarray | None, replace: Replace | None, design: pd.DataFrame | None = None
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
    given = ", ".join(f"{code}={number}" for code, number in as_pairs(replace))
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
        for text in filter(is_censored, words.texts)
        if text.casefold() not in missing and plain_code(text) not in sheet.options.replacements
    ]
    if censored:
        raise ValueError(
            f"{_locate(sheet, columns, words.cells_of(censored[:1]))}: {censored[0]!r} is not a "
            "number, but marks a value beyond the range of the measurement. "
            f"{replace_advice(censored, limits)}."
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
    if censored := list(filter(is_censored, named)):
        tell(
            "censored-as-missing",
            f"{sheet.name}: {words.cells_of(censored).sum():,} censored values were set to missing "
            f"by --missing. {replace_advice(censored)}.",
        )


def _check_labels(sheet: Sheet, columns: list[str], words: _Words, read: Measurements) -> None:
    """A number whose label says that it is no measurement must not be analysed as one."""
    as_written = np.isfinite(read.values)
    if read.replaced is not None:
        as_written &= ~read.replaced
    is_scale = (words.places >= 0)[as_written].all()
    labelled = [words.texts[place] for place in pd.unique(words.places[as_written]) if place >= 0]
    for label in labelled:
        is_missing = means_missing(label)
        if is_missing or (is_beyond_limit(label) and not is_scale):
            has_label = words.cells_of([label]) & as_written
            code = f"{read.values[has_label][0]:g}"
            advice = f"Give --missing {code}, or the number to use with --replace {code}=NUMBER"
            raise ValueError(
                f"{_locate(sheet, columns, has_label)}: {code} has the label {label!r}, so it is "
                f"no measurement. {advice if is_missing else replace_advice([label])}."
            )
    if labelled and not is_scale:
        tell(
            "labelled-measurements",
            f"{sheet.name}: some measurements have the labels {listing(labelled)}, and were read "
            "as their numbers. If those are codes, name them with --missing or --replace.",
        )


# The rows of a sheet that ``where`` keeps.

ARMS_LEFT_OUT = "arms-left-out"


def select_rows(sheet: Sheet) -> Sheet:
    """The rows that meet those conditions whose columns the sheet has."""
    applied = {c: column for c in sheet.options.conditions if (column := sheet.column(c.column))}
    kept = sheet
    # Bounds come last, so that rows of other outcomes need not hold numbers.
    for condition, column in applied.items():
        if not len(kept):
            break
        if condition.compares:
            keep = condition.compare(read_measurements(kept, [column]).values[:, 0])
        else:
            labels = kept.labels(column, required=False)
            named = labels.isin(condition.look_up(labels.cat.categories)[0]).to_numpy()
            keep = named if condition.relation == "=" else ~named
        kept = kept if keep.all() else kept.take(np.flatnonzero(keep))
    if kept is not sheet:
        hidden = [*sheet.arm_columns, sheet.find("sequence")] if sheet.options.is_blind else []
        shown = [f"the chosen {name}" if name in hidden else str(c) for c, name in applied.items()]
        tell(
            "rows-selected",
            f"{sheet.name}: {len(sheet) - len(kept):,} of {len(sheet):,} rows were left out, to "
            f"keep those with {' and '.join(shown)}.",
        )
        if not sheet.options.is_blind and _lost_crossed_arms(sheet, kept):
            tell(
                ARMS_LEFT_OUT,
                "--where leaves out arms of a crossover, and with them some of each subject's "
                'periods. To compare two arms, keep all rows and give --contrast "B - A" with '
                "their names. That uses every period.",
            )
    return kept


def _lost_crossed_arms(whole: Sheet, kept: Sheet) -> bool:
    """Whether an arm is gone that some of the remaining subjects had. A baseline is no arm."""
    subject, arms = whole.find("subject"), whole.arm_columns
    columns = [*filter(None, [subject]), *arms]
    if not arms or not len(kept) or not all(map(whole.is_readable, columns)):
        return False

    def pairs(sheet: Sheet) -> pd.DataFrame:
        few = sheet.distinct(columns)[0]
        texts = pd.DataFrame({column: few.text(column, required=False) for column in columns})
        who = texts[subject] if subject else ""
        return pd.DataFrame({"subject": who, "arm": texts[arms].add(" ").sum(axis=1)})

    before, after = pairs(whole), pairs(kept)
    lost = before[before["subject"].isin(after["subject"]) & ~before["arm"].isin(after["arm"])]
    return any(plain_name(arm) not in ("", "base", *RESTING) for arm in lost["arm"].unique())


def named_entries(sheet: Sheet) -> dict[str, list[str]]:
    """What the columns that the conditions name hold, so that a slip in one can be shown."""
    by_column: dict[str, list[str]] = {}
    for condition in sheet.options.conditions:
        if column := sheet.column(condition.column):
            entries = by_column.setdefault(condition.column, [])
            if not condition.compares:
                entries += list(sheet.labels(column, required=False).cat.categories)
    return by_column
