"""Data frames of other libraries, such as polars and pyarrow, converted to pandas.

Every public function converts its tables as it receives them. All other code knows only pandas.
"""

import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import DESIGN_COLUMNS

# How polars writes a heading that had two levels in pandas, such as ('knee', 0.5).
_TWO_LEVELS = re.compile(r"\('.*', .+\)")


def as_pandas(table: Any) -> Any:
    """Another library's frame or series as pandas. Anything else is returned as it is.

    Nulls become missing values. An Enum becomes an ordered Categorical.
    """
    if table is None or isinstance(table, np.ndarray | pd.DataFrame | pd.Series):
        return table
    frame = nw.from_native(table, pass_through=True, allow_series=True)
    if isinstance(frame, nw.Series):
        return frame.to_pandas()
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif not isinstance(frame, nw.DataFrame):
        if not hasattr(table, "__arrow_c_stream__"):
            return table
        frame = nw.from_arrow(table, backend="pyarrow")  # such as a RecordBatch

    converted = frame.to_pandas()
    # A table that pyarrow made from pandas shows the old index as columns, and converting it
    # hides them again. A design would then lose its periods without any error.
    if hidden := [name for name in converted.index.names if name in DESIGN_COLUMNS]:
        converted = converted.reset_index(hidden)
    _refuse_lost_channels(converted.columns)
    for name, dtype in frame.schema.items():
        if dtype == nw.Date and name in converted:
            converted[name] = pd.to_datetime(converted[name])
        elif dtype == nw.Enum and frame.implementation.is_polars() and name in converted:
            converted[name] = converted[name].cat.as_ordered()
    return converted


def pair_as_pandas(first: Any, second: Any) -> tuple[Any, Any]:
    """``as_pandas`` for two tables with the same rows, such as the curves and their design.

    Most other libraries have no row labels, so their rows are matched by position. Such a table is
    given the index of the other one, as the indexes of two pandas tables must agree.
    """
    given = (first, second)
    tables = (as_pandas(first), as_pandas(second))
    labelled = all(isinstance(table, pd.DataFrame | pd.Series) for table in tables)
    if labelled and len(tables[0]) == len(tables[1]):
        for original, table, other in zip(given, tables, tables[::-1]):
            if table is not original and isinstance(table.index, pd.RangeIndex):
                table.index = other.index
    return tables


def _refuse_lost_channels(headings: pd.Index) -> None:
    """Channels whose headings were flattened would be read as one long curve."""
    if len(headings) and all(isinstance(h, str) and _TWO_LEVELS.fullmatch(h) for h in headings):
        raise ValueError(
            f"Headings such as {headings[0]} were a channel and a position, but this kind of table "
            "has only one level of headings. Pass one channel, with its positions as the "
            "headings, or pass the pandas DataFrame."
        )
