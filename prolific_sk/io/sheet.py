"""A table's typed cells, read as text, numbers or times, with messages that name the line."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.labels import MISSING
from prolific_sk.formatting import listing
from prolific_sk.io import cells
from prolific_sk.io.numbers import NumberReader, parse_numbers, restore_decimals
from prolific_sk.io.read_options import HEADINGS, ReadOptions
from prolific_sk.io.timeline import dates, stamps
from prolific_sk.io.timeline.clocks import wall_seconds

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
    serial_origin: str = stamps.SERIAL_ORIGIN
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
        is_utc = offsets is not None and not offsets.any()
        if zone and is_utc and (times != times.astype("datetime64[D]")).any():
            times = wall_seconds(times, "utc", zone).astype("datetime64[s]")
        return times.astype("datetime64[D]").reshape(len(columns), -1).T

    def times(self, columns: Sequence[str], order: str | None) -> stamps.Stamps:
        """Each row's clock time and offset, from one column or from a date and a time."""
        try:
            times, offsets = self._times(columns, order)
        except dates.AmbiguousOrderError as error:
            readings = {}
            for possible in error.orders:
                with suppress(ValueError):
                    readings[possible] = self._times(columns, possible)
            chosen = dates.choose_order({o: times for o, (times, _) in readings.items()}, self.name)
            if chosen is None:
                raise
            times, offsets = readings[chosen]
        if self.options.date_order != "ymd":
            dates.check_not_swapped(times, self.name)
        return times, offsets

    def _times(self, columns: Sequence[str], order: str | None) -> stamps.Stamps:
        times, offsets = self._stamps(columns[:1], order)
        if len(columns) == 1:
            return times, offsets
        self._check_faults(columns)
        seconds, offsets = stamps.read_clocks(
            self.columns[columns[1]], lambda row: self.where(row, columns[1])
        )
        return times.astype("datetime64[D]") + seconds, offsets

    def _stamps(self, columns: Sequence[str], order: str | None) -> stamps.Stamps:
        self._check_faults(columns)
        if all(stamps.is_unix_time(self.first_text(column)) for column in columns):
            numbers = self.numbers(list(columns)).T.ravel()
            return stamps.read_unix_times(numbers, self.name, partial(self._locate, columns))
        written = [self.columns[column] for column in columns]
        return stamps.read_stamps(
            written, order, self.serial_origin, partial(self._locate, columns)
        )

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
