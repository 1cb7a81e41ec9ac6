"""The columns that have no role and were not named. Reading them never raises an error."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import plain_name
from prolific_sk.io.cells import first_rows, group_codes, varies_within
from prolific_sk.io.file_contents import OtherColumns
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables import adam
from prolific_sk.io.tables.arm_labels import one_spelling
from prolific_sk.io.tables.design_fields import (
    covariate_columns,
    read_covariate,
    read_words,
    unread_columns,
)
from prolific_sk.io.tables.outcome_columns import outcome_names
from prolific_sk.io.tables.units import UNIT_HEADING
from prolific_sk.notes import collect

_FIRST_ROWS = 2_000


def unnamed_columns(sheet: Sheet, used: Collection[str | None]) -> list[str]:
    named = covariate_columns(sheet)
    return [column for column in unread_columns(sheet, used) if column not in named]


def read_other_columns(sheet: Sheet, columns: list[str], curve: np.ndarray) -> OtherColumns:
    """``curve`` numbers the rows that belong together, in order of appearance."""
    values, no_covariates = {}, []
    for column in filter(sheet.is_readable, columns):
        rows = _distinct_rows(sheet, column, curve)
        if rows is None:
            continue
        few = sheet.take(rows, [column])
        try:
            with collect(silent=True):
                entries = read_covariate(few, column)
        except ValueError:  # numbers, with some words among them
            entries = read_words(few, column)
            no_covariates.append(column)
        values[column] = pd.Series(entries, dtype=entries.dtype).groupby(curve[rows]).first()
    return OtherColumns(columns, pd.DataFrame(values, range(curve.max() + 1)), no_covariates)


def _distinct_rows(sheet: Sheet, column: str, curve: np.ndarray) -> np.ndarray | None:
    """The first row of each curve's entries; None if the column changes within a curve.

    Spelling is no change. Nor is an empty cell, unless the column is a remark: a text that some
    curves lack altogether.
    """
    if len(sheet) > 10 * _FIRST_ROWS and _changes_early(sheet, column, curve[:_FIRST_ROWS]):
        return None
    rows = first_rows(group_codes([curve, sheet.codes(column)]))
    if len(rows) == curve.max() + 1:
        return rows
    few = sheet.take(rows, [column])
    counts = few.comparable(column).groupby(curve[rows]).nunique()
    is_remark = counts.min() == 0 and not few.holds_numbers(column)
    return None if counts.max() > 1 or is_remark else rows


def _changes_early(sheet: Sheet, column: str, curve: np.ndarray) -> bool:
    """Most changing columns show it in their first rows, which spares reading the others."""
    top = replace(sheet, columns={column: sheet.columns[column].slice(0, len(curve))})
    return bool(top.comparable(column).groupby(curve).nunique().max() > 1)


def stack_others(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Several files' other columns, spelled as if they had been one file."""
    if len(tables) == 1:
        return tables[0]
    spellings = {plain_name(name): name for table in tables[::-1] for name in table}

    def respelled(table: pd.DataFrame) -> pd.DataFrame:
        names = pd.Index([spellings[plain_name(name)] for name in table], dtype=object)
        return table.set_axis(names.where(~names.duplicated(keep=False), table.columns), axis=1)

    stacked = pd.concat(map(respelled, tables))
    for name, column in stacked.items():
        if column.dtype.kind == "O":
            words = column.dropna().astype(str)
            spelled = dict(zip(column.dropna(), one_spelling(words)))
            stacked[name] = column.map(spelled).astype(object)
    return stacked


def one_per_curve(others: pd.DataFrame, curve: np.ndarray) -> pd.DataFrame:
    """A row for each curve, of the columns on which all of its rows agree."""
    groups = others.groupby(curve)
    agreeing = [name for name in others if groups[name].nunique().max() <= 1]
    return groups.first()[agreeing].reset_index(drop=True)


def with_exclusions(others: OtherColumns, whole: Sheet, kept: Sheet) -> OtherColumns:
    """Mark the columns that ``where`` or the outcome settles, and ADaM's standard variables."""
    outcomes = (
        group_codes([outcome_names(kept)]) if kept.column(kept.options.outcome or "") else None
    )

    def is_settled(column: str) -> bool:
        if UNIT_HEADING.fullmatch(plain_name(column)) and kept.is_constant(column):
            return True
        if len(kept) < len(whole) and kept.is_constant(column) and not whole.is_constant(column):
            return True
        return outcomes is not None and not varies_within(outcomes, kept.codes(column))

    excluded = list(filter(is_settled, others.headings))
    if adam.is_adam(kept):
        excluded += adam.standard_variables([n for n in others.headings if n not in excluded])
    return replace(others, no_covariates=others.no_covariates + excluded)
