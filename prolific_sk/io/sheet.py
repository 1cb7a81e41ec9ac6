"""A table's typed cells, read as text, numbers or times, with messages that name the line."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from prolific_sk.data.design_columns import plain_name
from prolific_sk.formatting import listing
from prolific_sk.io import cells
from prolific_sk.io.notes import tell
from prolific_sk.io.numbers import NumberReader, parse_number, parse_numbers
from prolific_sk.io.options import HEADINGS, ReadOptions
from prolific_sk.io.timeline import stamps

# The curves and the schedule may head these differently, so a named one need be in only one.
_IN_TWO_FILES = ("subject", "period", "day", "date")
_NOT_NUMBERS = ("subject", "sequence", "stratum", "date", "timestamp", "start", "end")
_BATCH_CELLS = 500_000


@dataclass(frozen=True)
class Sheet:
    """Arrow columns by heading, and the line of the file that each row is on.

    ``usual_decimal`` is the mark to assume where the numbers leave it open; None if the file's
    kind gives no reason to assume one. ``letters`` are a workbook's names for the columns.
    ``faults`` say, by column and line, why a cell has no value; they matter only once that cell
    is read. ``unreadable`` says the same of whole columns. ``whole`` is the sheet that these rows
    were taken from.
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
    serial_origin: str = stamps.SERIAL_ORIGIN
    whole: "Sheet | None" = None

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, role: str) -> str | None:
        """The column that the options name for the role, or else one with a usual heading."""
        named = self.options.columns.get(role)
        taken = {plain_name(name) for name in self.options.columns.values()}
        usual = [heading for heading in HEADINGS[role] if heading not in taken]
        if named and role not in _IN_TWO_FILES:
            usual = []
        return self.any_column(([named] if named else []) + usual)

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
        taken = {name: own.filter(mask) for name, own in self.columns.items() if name in names}
        whole = self if self.whole is None else self.whole
        return replace(self, columns=taken, lines=self.lines[rows], whole=whole)

    def distinct(self, columns: Collection[str]) -> tuple["Sheet", np.ndarray]:
        """The distinct rows of these columns, and each row's place among them."""
        places = np.zeros(len(self), dtype=np.int32)
        for column in columns:
            places = cells.group_codes([places, self.codes(column)])
        return self.take(cells.first_rows(places), columns), places

    def codes(self, column: str) -> np.ndarray:
        """A number for each different entry."""
        return cells.encode(self.columns[column])[0]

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
        return str(cells.categorize(self.columns[column].slice(0, 1))[0])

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

    def measurements(self, columns: list[str], marks: Collection[str] = ()) -> np.ndarray:
        """``numbers``, where the options' codes and a vendor's ``marks`` are missing too."""
        codes = self.options.missing_codes
        values = self.numbers(columns, [*codes, *marks])
        if numbers := [n for code in codes if (n := parse_number(code, ".")) is not None]:
            coded = np.isin(values, numbers)
            values[coded] = np.nan
            if coded.any():
                tell(f"{self.name}: {coded.sum():,} values were codes for a missing value.")
        return values

    def numbers(self, columns: list[str], missing: Collection[str] = ()) -> np.ndarray:
        """Rows by columns, NaN where a value is missing."""
        self._check_faults(columns)
        values = np.empty((len(columns), len(self)))
        flat, start = values.reshape(-1), 0

        def locate(place: int) -> tuple[str, str]:
            column = columns[(start + place) // len(self)]
            return self.where((start + place) % len(self), column), column

        for batch in _batches([self.columns[column] for column in columns]):
            numbers, wrong = self.number_reader.read(batch, missing)
            if wrong is not None:
                where, column = locate(wrong[0])
                raise ValueError(f"{where}, column {column!r}: {wrong[1]}.")
            if np.isinf(numbers).any():
                where, column = locate(int(np.isinf(numbers).argmax()))
                raise ValueError(f"{where}: {column!r} is infinite. Correct it.")
            flat[start : start + len(batch)] = numbers
            start += len(batch)
        return values.T

    def dates(self, columns: Sequence[str]) -> np.ndarray:
        """Rows by columns of days. All share one order of day and month."""
        times, _ = self._stamps(columns, self.options.date_order)
        return times.astype("datetime64[D]").reshape(len(columns), -1).T

    def times(self, columns: Sequence[str], order: str | None) -> stamps.Stamps:
        """Each row's clock time and offset, from one column or from a date and a time."""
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
        return stamps.read_stamps(
            [self.columns[column] for column in columns],
            order,
            self.serial_origin,
            lambda row: self.where(row % len(self), columns[row // len(self)]),
        )

    def _check_faults(self, columns: Iterable[str]) -> None:
        for column in columns:
            if column in self.unreadable:
                raise ValueError(
                    f"{self.name}, column {column!r}: {self.unreadable[column]}. If the column is "
                    "not needed, list the covariates to use with --covariates."
                )
            for line, fault in self.faults.get(column, {}).items():
                if line in self.lines:
                    where = self.where(self.lines.get_loc(line), column)
                    raise ValueError(f"{where}, column {column!r}: {fault}.")

    @cached_property
    def number_reader(self) -> NumberReader:
        """The whole sheet's numbers settle the decimal mark, whichever rows are read."""
        if self.whole is not None:
            return self.whole.number_reader
        labels = {self.find(role) for role in _NOT_NUMBERS}
        others = [column for name, column in self.columns.items() if name not in labels]
        return NumberReader(others, self.options.decimal, self.usual_decimal)

    @cached_property
    def _by_plain_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for column in self.columns:
            found.setdefault(plain_name(column), []).append(column)
        return found


def _batches(columns: Sequence[pa.ChunkedArray]) -> Iterator[pa.Array]:
    """All cells, column after column, in arrays large enough to hide the cost of a call."""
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
