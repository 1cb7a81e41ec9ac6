"""NONMEM's data sets, in which doses and lost samples have rows that look like observations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk.io.cells import as_written
from prolific_sk.io.measurements import censoring_flags
from prolific_sk.io.sheet import Sheet
from prolific_sk.notes import tell

# An observation has 0 in both. NONMEM reads an empty cell or a dot as 0.
_CODES = {"evid": (0, 1, 2, 3, 4), "mdv": (0, 1, 100, 101)}


def event_columns(sheet: Sheet) -> list[str]:
    """EVID and MDV, in a long table, if they hold NONMEM's codes."""
    columns = {name: column for name in _CODES if (column := sheet.column(name))}
    if not columns or not (sheet.find("value") and sheet.find("position")):
        return []
    return [
        column
        for name, column in columns.items()
        if sheet.is_readable(column) and np.isin(_numbers(sheet, column), _CODES[name]).all()
    ]


def observations(sheet: Sheet, events: list[str]) -> Sheet:
    """A sample below the limit of the assay keeps its row, without its value, to be replaced."""
    is_other = np.any([_numbers(sheet, column) != 0 for column in events], axis=0)
    if not is_other.any():
        return sheet
    is_censored = is_other & np.any([is_set for _, is_set in censoring_flags(sheet)], axis=0)
    if is_censored.any():
        value = str(sheet.find("value"))
        written = as_written(sheet.columns[value]).cast(pa.string())
        blanked = pc.if_else(pa.array(is_censored), "", written)
        sheet = replace(sheet, columns={**sheet.columns, value: blanked})
    left_out = is_other & ~is_censored
    tell(
        "events-left-out",
        f"{sheet.name}: {left_out.sum():,} rows are doses, other events or missing samples "
        f"({' or '.join(events)} is not 0), and were left out.",
    )
    return sheet.take(np.flatnonzero(~left_out))


def _numbers(sheet: Sheet, column: str) -> np.ndarray:
    """NaN for a cell that holds a word."""
    return pd.to_numeric(sheet.comparable(column).fillna("0"), errors="coerce").to_numpy(float)
