"""A table's cells, read as text, numbers or dates, with messages that name the line."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from prolific_sk.design.columns import plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.dates import parse_stamps
from prolific_sk.io.numbers import decimal_evidence, parse_number
from prolific_sk.io.options import HEADINGS, ReadOptions

# The curves and the schedule may head these differently, so a named one need be in only one.
_IN_TWO_FILES = ("subject", "period", "day", "date")
_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])


def clean(cell: object) -> str:
    """A cell's text without padding, invisible marks or runs of spaces."""
    return " ".join(unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).split())


@dataclass(frozen=True)
class Sheet:
    """``cells`` is indexed by line. A column holds text, or numbers that needed no guess.

    ``usual_decimal`` is the mark to assume where the numbers leave it open; None if the file's
    kind gives no reason to assume one.
    """

    name: str
    cells: pd.DataFrame
    options: ReadOptions
    usual_decimal: str | None = "."
    short_lines: list[int] = field(default_factory=list)

    def find(self, role: str) -> str | None:
        """The column that the options name for the role, or else one with a usual heading."""
        named = self.options.columns.get(role)
        taken = {plain_name(name) for name in self.options.columns.values()}
        usual = [heading for heading in HEADINGS[role] if heading not in taken]
        if named and role not in _IN_TWO_FILES:
            usual = []
        return next(filter(None, map(self.column, ([named] if named else []) + usual)), None)

    def column(self, heading: str) -> str | None:
        """The column with this heading, whatever its case and punctuation."""
        if heading in self.cells:
            return heading
        matches = self._by_plain_name.get(plain_name(heading), [])
        if len(matches) > 1:
            raise ValueError(f"{self.name} has the columns {listing(matches)}. Keep one of them.")
        return matches[0] if matches else None

    def require(self, role: str) -> str:
        column = self.find(role)
        if column is None:
            raise ValueError(
                f"{self.name} has no {self.options.columns.get(role, role)!r} column; its columns "
                f"are {listing(self.cells.columns, 15)}. Name the right one with "
                f"--{role.replace('_', '-')}."
            )
        return column

    def selected(self) -> "Sheet":
        """The rows that meet those conditions of ``where`` whose columns the sheet has."""
        keep, applied = np.ones(len(self.cells), dtype=bool), []
        for condition in self.options.conditions:
            column = self.column(condition.column)
            if column is None:
                continue
            applied.append(str(condition))
            if condition.compares:
                keep &= condition.compare(self.numbers([column])[:, 0])
                continue
            labels = self.text(column, required=False)
            named = labels.isin(condition.look_up(labels.unique())[0]).to_numpy()
            keep &= named if condition.relation == "=" else ~named
        if keep.all():
            return self
        tell(
            f"{self.name}: {np.sum(~keep):,} of {len(keep):,} rows were left out, to keep those "
            f"with {' and '.join(applied)}."
        )
        short = [line for line in self.short_lines if line in self.cells.index[keep]]
        return replace(self, cells=self.cells[keep], short_lines=short)

    def text(self, column: str, *, required: bool = True) -> pd.Series:
        codes, distinct = pd.factorize(self.cells[column])
        whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct)
        labels = np.array([*map(clean, whole), ""], dtype=object)
        values = pd.Series(labels[codes], self.cells.index, dtype=object, name=column)
        if required and (values == "").any():
            line = values.index[values == ""][0]
            raise ValueError(
                f"{self.name}, line {line}: {column!r} is empty. Fill it in, or delete the row."
            )
        return values

    def numbers(self, columns: list[str]) -> np.ndarray:
        """Rows by columns, NaN where a value is missing."""
        values = np.empty((len(self.cells), len(columns)))
        for place, column in enumerate(columns):
            cells = self.cells[column]
            if cells.dtype.kind in "iuf":
                values[:, place] = cells.to_numpy(dtype=float, na_value=np.nan)
            else:
                codes, distinct = pd.factorize(cells)
                parsed = [self._number(column, clean(text)) for text in distinct]
                values[:, place] = np.array([*parsed, np.nan])[codes]
            infinite = self.cells.index[np.isinf(values[:, place])]
            if len(infinite):
                raise ValueError(
                    f"{self.name}, line {infinite[0]}: {column!r} is infinite. Correct it."
                )
        return values

    def holds_numbers(self, column: str) -> bool:
        """Whether most of the column's distinct entries are numbers."""
        readings = [
            [parse_number(text, mark) for mark in ".,"]
            for text in set(self.text(column, required=False))
        ]
        known = [pair for pair in readings if pair[0] is None or not np.isnan(pair[0])]
        return sum(pair != [None, None] for pair in known) > len(known) / 2

    def stamps(self, *columns: str) -> tuple[np.ndarray, np.ndarray]:
        """Rows by columns of clock times, and of offsets from UTC. All share one date order."""
        texts = np.column_stack([self.text(column) for column in columns])
        where = partial(self.where, texts)
        times, offsets = parse_stamps(texts.ravel(), self.options.date_order, where)
        return times.reshape(texts.shape), offsets.reshape(texts.shape)

    def joined_stamps(
        self, columns: Sequence[str], order: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A clock time and offset for each row, from one column or from a date and a time."""
        texts = self.text(columns[0]).to_numpy()
        for column in columns[1:]:
            texts = texts + " " + self.text(column).to_numpy()
        return parse_stamps(texts, order, partial(self.where, texts))

    def where(self, texts: np.ndarray, text: str) -> str:
        """The first line whose row of ``texts`` holds ``text``."""
        return f"{self.name}, line {self.cells.index[np.argwhere(texts == text)[0, 0]]}"

    @cached_property
    def _by_plain_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for column in self.cells.columns:
            found.setdefault(plain_name(column), []).append(column)
        return found

    @cached_property
    def _evidence(self) -> dict[str, str]:
        labels = {
            self.find(role)
            for role in ("subject", "sequence", "stratum", "date", "timestamp", "start", "end")
        }
        written = [
            c for name, c in self.cells.items() if c.dtype.kind not in "iuf" and name not in labels
        ]
        found = decimal_evidence(str(text).strip() for cells in written for text in cells.unique())
        if any((cells % 1 > 0).any() for _, cells in self.cells.items() if cells.dtype.kind == "f"):
            found.setdefault(".", "numbers with a point")
        return found

    def _number(self, column: str, text: str) -> float:
        point, comma = parse_number(text, "."), parse_number(text, ",")
        marks = [self.options.decimal] if self.options.decimal else []
        if not marks and ("." in text or "," in text) and text != ".":
            marks = [mark for mark in ".," if mark in self._evidence]
            if not marks and self.usual_decimal and "," not in text:
                marks = [self.usual_decimal]
        if point is None and comma is None:
            problem = "is not a number. Correct it, or leave the cell empty"
        elif (
            len(marks) == 1 or point == comma or text.casefold() == "." or not set(text) & set(".,")
        ):
            number = comma if marks == [","] else point
            if number is not None:
                return number
            problem = f"does not fit the decimal mark {marks[0]!r}. Write all numbers alike"
        elif point is None or comma is None:
            return point if comma is None else comma  # type: ignore[return-value]
        else:
            problem = (
                "is ambiguous: its mark may be a decimal or a thousands separator. Set --decimal"
            )
        where = self.where(self.text(column, required=False).to_numpy(), text)
        raise ValueError(f"{where}, column {column!r}: {text!r} {problem}.")
