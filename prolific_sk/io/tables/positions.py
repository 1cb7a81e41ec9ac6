"""A long table's positions: numbers, times of day, or times since a dose."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.io.numbers import parse_number
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.timeline.elapsed import colon_hours, duration_hours, is_elapsed
from prolific_sk.notes import tell


@dataclass(frozen=True)
class Positions:
    """``clock`` says that they were written with colons; ``elapsed``, that no clock shows them."""

    values: np.ndarray
    clock: bool = False
    elapsed: bool = False


def read_positions(sheet: Sheet, column: str) -> Positions:
    """Each row's place along its curve. Times become hours."""
    first = sheet.first_text(column)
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
    wraps = np.diff(np.unique(hours)).max(initial=0) > max(12, 24 - np.ptp(hours))
    if wraps and hours.max() < 24 and not sheet.options.start_seconds:
        tell(
            "times-through-midnight",
            f"{sheet.name}: the times seem to run through midnight. If they do, set --day-start.",
        )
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
