"""R's ``.rda`` and ``.rds`` files. Only data is read from them; nothing in them is run."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.formatting import listing
from prolific_sk.io.containers.frames import damage_named, from_frame
from prolific_sk.io.notes import NoDataError, tell
from prolific_sk.io.options import ReadOptions, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source

_MARK = re.compile(rb"RDX[23]\n|X\n\0\0\0[\x02\x03]")
_FRAMES = ("data.frame", "tbl_df", "tbl", "spec_tbl_df", "grouped_df", "data.table", "groupedData")


def claims(head: bytes) -> bool:
    return _MARK.match(head) is not None


def read(source: Source, options: ReadOptions) -> Sheet:
    """``sheet`` chooses among several data frames."""
    from rdata import conversion, parser

    name, content = source.name, source.read()
    several = content.startswith(b"RDX")
    classes: dict[Any, Any] = {**conversion.DEFAULT_CLASS_MAP, **dict.fromkeys(_FRAMES, _frame)}
    classes["AsIs"] = lambda column, _: column
    classes |= {"Date": _dates, "POSIXct": _times, "difftime": _numbers, "hms": _durations}
    with damage_named(name, "R data"):
        parsed = parser.parse_data(content, extension=".rda" if several else ".rds")
        found = conversion.convert(parsed, classes, default_encoding=options.encoding or "utf-8")
    objects = found if isinstance(found, dict) else {name: found}
    frames = {str(title): own for title, own in objects.items() if isinstance(own, pd.DataFrame)}
    chosen = [t for t in frames if options.sheet in (None, t) or not isinstance(found, dict)]
    if not frames:
        raise NoDataError(f"{name} holds no data frame. Save one, with as.data.frame.")
    if len(chosen) != 1:
        raise ValueError(
            f"{name} has the data frames {listing(frames)}. Choose one with --sheet or "
            "--design-sheet."
        )
    if len(objects) > 1 and options.sheet is None:
        tell(f"{name}: only the data frame {chosen[0]!r} was read.")
    check_size(frames[chosen[0]].size, name)
    return from_frame(frames[chosen[0]], name, options)


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    """A matrix in a data frame, the usual way to keep curves in R, becomes several columns."""
    flat: dict[str, Any] = {}
    for heading, column in columns.items():
        if getattr(column, "ndim", 1) == 2:
            flat |= dict(zip(_matrix_headings(heading, column), _filled(column).T))
        else:
            flat[heading] = _filled(column) if np.ma.isMaskedArray(column) else column
    return pd.DataFrame(flat)


def _matrix_headings(heading: str, matrix: Any) -> list[str]:
    """The matrix's own names for its columns, which may be the positions; or else numbers."""
    if hasattr(matrix, "coords") and matrix.dims[1] in matrix.coords:
        return [str(name) for name in matrix.coords[matrix.dims[1]].values]
    return [f"{heading}{number}" for number in range(1, matrix.shape[1] + 1)]


def _filled(numbers: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asanyarray(getattr(numbers, "values", numbers)).astype(float), np.nan)


def _dates(days: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return pd.to_datetime(_filled(days), unit="D")


def _times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """Without a zone of their own, R shows times in its computer's; here they are in UTC."""
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_filled(seconds), unit="s", utc=True).tz_convert(zone)


def _numbers(lengths: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return _filled(lengths)


def _durations(seconds: Any, attributes: Mapping[str, Any]) -> pd.TimedeltaIndex:
    return pd.to_timedelta(_filled(seconds), unit="s")
