"""R's ``.rda`` and ``.rds`` files. Only data frames are read from them; nothing in them is run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from prolific_sk._formatting import listing
from prolific_sk._io.cells import is_sorted
from prolific_sk._io.read_options import ReadOptions, check_size
from prolific_sk._io.sheet import Sheet
from prolific_sk._io.sources import NoDataError, Source
from prolific_sk._io.typed_files import (
    Variable,
    as_dates,
    as_durations,
    damage_named,
    from_variables,
    is_sas_time,
    with_sas_format,
)
from prolific_sk._notes import tell

if TYPE_CHECKING:
    from rdata.parser import RObject

_MARK = re.compile(rb"RDX[23]\n|X\n\0\0\0[\x02\x03]")
_ORIGIN = "1970-01-01"
_DAY = 86_400
# Classes whose numbers mean what they say. A difftime stays in its own units.
_PLAIN = {
    "AsIs", "numeric", "double", "integer", "logical", "matrix", "array", "ts", "units", "difftime",
    "labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss", "vctrs_vctr", "avector",
}  # fmt: skip
# Seconds for each unit of the classes of hms, data.table, lubridate and chron.
_DURATIONS = {"hms": 1, "ITime": 1, "Duration": 1, "times": _DAY}
# haven's tagged NAs get codes from here on, so that a label can be matched to them.
_FIRST_TAG = 2.0**60


def is_r_file(head: bytes) -> bool:
    return _MARK.match(head) is not None


def read_r_file(source: Source, options: ReadOptions) -> Sheet:
    """``sheet`` chooses among several data frames."""
    from rdata import parser

    name, content = source.name, source.read()
    with damage_named(name, "R data"):
        parsed = parser.parse_data(content, extension=".rda" if content[:3] == b"RDX" else ".rds")
        top = _Object(parsed.object, options.encoding or "utf-8")
        is_frame = "data.frame" in top.classes
        objects = {name: top} if is_frame else dict(top.members())
        frames = {title: item for title, item in objects.items() if "data.frame" in item.classes}
    chosen = [title for title in frames if is_frame or options.sheet in (None, title)]
    if not frames:
        raise NoDataError(f"{name} holds no data frame. Save one, with as.data.frame.")
    if len(chosen) != 1:
        raise ValueError(
            f"{name} has the data frames {listing(frames)}. Choose one with --sheet or "
            "--design-sheet."
        )
    if len(objects) > 1 and options.sheet is None:
        tell("one-data-frame-read", f"{name}: only the data frame {chosen[0]!r} was read.")
    with damage_named(name, "R data"):
        variables = list(_variables(frames[chosen[0]]))
    check_size(sum(len(variable.values) for _, variable in variables), name)
    return from_variables(variables, name, options)


@dataclass
class _Object:
    """A node of the parsed file. rdata's own conversion drops what it does not know."""

    node: "RObject"
    encoding: str

    def __post_init__(self) -> None:
        self.node = self.node.referenced_object or self.node

    @property
    def kind(self) -> str:
        return self.node.info.type.name

    @cached_property
    def attributes(self) -> dict[str, "_Object"]:
        return dict(self._child(self.node.attributes).members()) if self.node.attributes else {}

    @property
    def classes(self) -> list[str]:
        return self.words("class")

    def words(self, attribute: str) -> list[str]:
        item = self.attributes.get(attribute)
        return [] if item is None else list(map(str, item.values()))

    def members(self) -> Iterator[tuple[str, "_Object"]]:
        """The named parts of a list, or of a workspace."""
        if self.kind == "VEC":
            yield from zip(self.words("names"), map(self._child, self.node.value))
        pair = self
        while pair.kind == "LIST":
            if pair.node.tag is not None:
                tag = self._text(self._child(pair.node.tag).node.value)
                yield str(tag), self._child(pair.node.value[0])
            pair = self._child(pair.node.value[1])

    def values(self) -> np.ndarray:
        """Text with None, or numbers with NaN, where R has NA."""
        if self.kind == "STR":
            cells = {cell.value: cell for cell in self.node.value}
            texts = {content: self._text(cell) for content, cell in cells.items()}
            return np.array([texts[cell.value] for cell in self.node.value], dtype=object)
        if self.kind not in ("LGL", "INT", "REAL"):
            return np.array([])
        numbers = np.ma.filled(np.ma.asanyarray(self.node.value).astype(float), np.nan)
        return np.where(np.isnan(numbers), np.nan, numbers)  # arithmetic on R's own NA warns

    def column_names(self) -> list[str]:
        names = self.attributes.get("dimnames")
        return [] if names is None else list(map(str, self._child(names.node.value[1]).values()))

    def _child(self, node: "RObject") -> "_Object":
        return _Object(node, self.encoding)

    def _text(self, cell: "RObject") -> str | None:
        from rdata.conversion import convert_char

        text = convert_char(cell, default_encoding=self.encoding)
        return text.decode("cp1252", "replace") if isinstance(text, bytes) else text


def _variables(frame: _Object) -> Iterator[tuple[str, Variable]]:
    """A matrix in a data frame, the usual way to keep curves in R, becomes several columns."""
    rows = frame.attributes["row.names"].values()
    # R writes the row names 1 to n as NA and -n.
    n_rows = int(abs(rows[1])) if len(rows) == 2 and pd.isna(rows[0]) else len(rows)
    for heading, column in frame.members():
        values = column.values()
        if "dim" in column.attributes and n_rows and len(values) and set(column.classes) <= _PLAIN:
            matrix = values.reshape(-1, n_rows)
            names = column.column_names() or [f"{heading}{n + 1}" for n in range(len(matrix))]
            yield from zip([heading] if len(matrix) == 1 else names, map(Variable, matrix))
        elif len(values) == n_rows:
            yield heading, _variable(column, values)
        else:
            what = f"the class {column.classes[0]}" if column.classes else "lists"
            unknown = f"it holds {what}, which cannot be read. In R, convert it to numbers or text"
            yield heading, Variable(np.full(n_rows, np.nan), unknown=unknown)


def _variable(column: _Object, values: np.ndarray) -> Variable:
    classes = column.classes
    if "factor" in classes:
        codes = pa.array(values - 1, from_pandas=True).cast(pa.int32())
        levels = pa.array(column.attributes["levels"].values(), pa.string())
        names = levels.drop_null().to_pylist()
        is_arranged = "ordered" in classes or not is_sorted(names)
        return Variable(pa.chunked_array([levels.take(codes)]), levels=names if is_arranged else ())
    if "integer64" in classes:  # the bits of a whole number, kept in a double
        whole = np.asarray(column.node.value, np.float64).view(np.int64)
        return Variable(pa.chunked_array([pa.array(whole, mask=whole == np.iinfo(np.int64).min)]))
    if column.kind == "STR":
        return _labelled(column, values)
    if "Date" in classes:
        return Variable(as_dates(values * _DAY, _ORIGIN))
    if "POSIXct" in classes:
        # Without a zone of their own, R shows times in its computer's; here they are in UTC.
        zone = next(iter(column.words("tzone")), "") or "UTC"
        stamps = pd.Series(as_dates(values, _ORIGIN))
        return Variable(stamps.dt.tz_localize("UTC").dt.tz_convert(zone))
    if classes and classes[0] in _DURATIONS:
        return Variable(as_durations(values * _DURATIONS[classes[0]]))
    if unknown := [name for name in classes if name not in _PLAIN]:
        remedy = "In R, convert it with as.numeric, as.character or as.POSIXct"
        return Variable(values, unknown=f"its R class {unknown[0]} is not known. {remedy}")
    form = next(iter(column.words("format.sas")), "")
    if is_sas_time(form) and "difftime" not in classes:  # one that haven left alone
        return with_sas_format(values, form)
    if column.kind == "LGL":
        return Variable(values, {0.0: "false", 1.0: "true"})
    return _labelled(column, values)


def _labelled(column: _Object, values: np.ndarray) -> Variable:
    """With the labels and declared missing values of the packages haven and foreign."""
    attributes = column.attributes
    missing = []
    if "na_values" in attributes:
        missing += [(code, code) for code in attributes["na_values"].values()]
    if "na_range" in attributes:
        missing.append(tuple(attributes["na_range"].values()))
    table = attributes.get("labels") or attributes.get("value.labels")
    if table is None:
        return Variable(values, missing=missing)
    codes = table.values()
    if values.dtype != object:
        codes = codes.astype(float)
        if np.isnan(codes).any() and table.kind == column.kind == "REAL":
            codes, values = _with_tags(table), _with_tags(column)
            missing.append((_FIRST_TAG, 2 * _FIRST_TAG))
    return Variable(values, dict(zip(codes, table.words("names"))), missing)


def _with_tags(vector: _Object) -> np.ndarray:
    """haven keeps a missing value's letter, such as Stata's .a, in the fifth byte of the NaN."""
    numbers = np.asarray(vector.node.value, np.float64)
    letters = (numbers.view(np.int64) >> 32) & 0xFF
    return np.where(np.isnan(numbers) & (letters > 0), _FIRST_TAG * (1 + letters / 256), numbers)
