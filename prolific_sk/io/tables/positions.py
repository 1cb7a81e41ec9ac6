"""Positions along a curve: numbers, times of day, times since a dose, or names."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from prolific_sk.data.labels import (
    MISSING,
    colon_hours,
    duration_hours,
    is_elapsed,
    parse_number,
)
from prolific_sk.formatting import listing
from prolific_sk.io.cells import clean, is_sorted
from prolific_sk.io.conditions import match_label
from prolific_sk.io.file_contents import Positions
from prolific_sk.io.sheet import Sheet
from prolific_sk.notes import tell


def read_positions(sheet: Sheet, column: str) -> Positions:
    """Each row's place along its curve. Times become hours."""
    first = sheet.first_text(column)
    if _has_names(sheet, column):
        return _of_names(sheet, column, sheet.levels.get(column, ()))
    if sheet.is_coded(column):
        positions, problem = _of_codes(sheet, column), "is missing"
    elif sheet.has_plain_numbers(column) or not _has_times(sheet, column):
        positions, problem = Positions(sheet.numbers([column])[:, 0]), "is missing"
    else:
        positions, problem = _of_times(sheet, column), f"is not written like {first!r}"
    if np.isnan(positions.values).any():
        where = sheet.where(int(np.isnan(positions.values).argmax()), column)
        raise ValueError(f"{where}: {column!r} {problem}. Correct it, or delete the row.")
    return positions


def holds_elapsed_times(sheet: Sheet, column: str) -> bool:
    """Whether some of the column's times are durations, negative, or past 24:00."""
    texts = sheet.labels(column, required=False).cat.categories
    if duration_hours(texts[0]) is not None:
        return True
    unusual = texts[texts.str.match(r"[-−]|2[4-9]|[3-9]\d|\d{3}|\d+ ?d")]
    return any(hours is not None and not 0 <= hours <= 24 for hours in map(colon_hours, unusual))


def _has_names(sheet: Sheet, column: str) -> bool:
    """A few words among numbers or times are slips, unless the file or the user orders them."""
    if sheet.options.position_order:
        return True
    if column in sheet.levels:
        entries = sheet.labels(column, required=False).cat.categories
        return any(text and _hours(text) is None and _number(text) is None for text in entries)
    if sheet.is_coded(column) or _number(sheet.first_text(column)) is not None:
        return False
    return not (sheet.holds_numbers(column) or _has_times(sheet, column))


def _number(text: str) -> float | None:
    number = parse_number(text, ".")
    return parse_number(text, ",") if number is None else number


def _of_names(sheet: Sheet, column: str, levels: Sequence[str]) -> Positions:
    """The names in the order that the user or ``levels`` give, or else as they first appear."""
    labels = sheet.labels(column)
    names = list(labels.unique())
    if absent := [name for name in names if name.casefold() in MISSING]:
        where = sheet.where(int(labels.isin(absent).argmax()), column)
        raise ValueError(f"{where}: {column!r} is missing. Correct it, or delete the row.")
    if given := sheet.options.position_order:
        levels = [label for name in given for label in match_label(name, names)]
        if unlisted := [name for name in names if name not in levels]:
            raise ValueError(
                f"{sheet.name}: {column!r} has {listing(unlisted)}, which --position-order does "
                "not list. Add each in its place, or leave its rows out with --where."
            )
    ordered = [name for name in dict.fromkeys(levels) if name in names]
    places = labels.cat.reorder_categories(ordered or names).cat.codes.to_numpy(float)
    return Positions(places, names=tuple(ordered or names), is_ordered=bool(ordered))


def _has_times(sheet: Sheet, column: str) -> bool:
    """Judged by the first entry other than a bare 0."""
    texts = (sheet.text_at(column, row) for row in range(min(len(sheet), 20)))
    text = next((text for text in texts if text != "0"), "")
    return colon_hours(text) is not None or duration_hours(text) is not None


def _hours(text: str) -> float | None:
    hours = 0.0 if text == "0" else colon_hours(text)
    return duration_hours(text) if hours is None else hours


def _of_times(sheet: Sheet, column: str) -> Positions:
    labels = sheet.labels(column).cat
    hours = np.array(list(map(_hours, labels.categories)), dtype=float)
    if not labels.categories.str.contains(":").any():
        return Positions(hours[labels.codes])
    if is_elapsed(hours):
        return Positions(hours[labels.codes], clock=True, elapsed=True)
    hours += 24 * (hours < sheet.options.start_seconds / 3600)
    return Positions(hours[labels.codes], clock=True)


def _of_codes(sheet: Sheet, column: str) -> Positions:
    """Numbers; but where they merely number the times that their labels give, those times."""
    codes = sheet.numbers([column])[:, 0]
    labels = sheet.value_labels(column)
    if len(labels) < 2 or len(labels) < len(pd.unique(codes)):
        return Positions(codes)
    numbers = pd.Series(
        {code: parse_number(text, ".") for code, text in labels.items()}, dtype=float
    )
    times = pd.Series({code: _hours(text) for code, text in labels.items()}, dtype=float)
    if times.notna().all() and all(":" in text for text in labels.values()):
        return _of_times(sheet, column)
    meant = numbers if numbers.notna().all() else times
    if meant.isna().any():
        if (np.diff(sorted(labels)) == 1).all():
            names = [clean(labels[code]) for code in sorted(labels)]
            if not any(f"{code:g}" in re.findall(r"\d+", text) for code, text in labels.items()):
                return _of_names(sheet, column, () if is_sorted(names) else names)
            tell(
                "position-codes",
                f"{sheet.name}: the positions are the codes of {column!r}, and not their labels. "
                "If the times are not evenly spaced, give them in a column of numbers.",
            )
        return Positions(codes)
    if np.allclose(meant * meant.index.max(), meant.index * meant.max()):  # another unit
        return Positions(codes)
    tell("position-labels", f"{sheet.name}: the positions are the labels of {column!r}.")
    return Positions(pd.Series(codes).map(meant).to_numpy())
