"""Positions along a curve, from a column, from headings, or from the order of the rows."""

import graphlib
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from prolific_sk._formatting import listing
from prolific_sk._io.cells import clean, first_rows, group_codes, is_sorted, run_starts
from prolific_sk._io.delimited import NO_HEADING
from prolific_sk._io.read_options import HEADINGS, match_label, quoted
from prolific_sk._io.series import REPEAT_HEADING, Positions
from prolific_sk._io.sheet import Sheet
from prolific_sk._notes import tell
from prolific_sk._trial.columns import natural_key, plain_name
from prolific_sk._trial.grid import (
    MISSING,
    Grid,
    clock_label,
    colon_hours,
    digits_as_clock,
    duration_hours,
    is_elapsed,
    parse_number,
    read_headings,
)

# Positions along a curve: numbers, times of day, times since a dose, or names.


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


# Which columns of a wide table are the points of the curve, and at what positions.

# The position of each heading, by kind: "number", "clock", "duration", or a stem such as "m#".
Families: TypeAlias = dict[str, dict[str, float]]

# Fewer columns that are headed alike may be something other than a curve.
LEAST_POINTS = 8
# Words in the heading of a column that is beside the curve's own.
_TIME_WORD = re.compile(
    r"fast(ing|ed)?|base(line)?|bl|basal|(pre|post)(dose|meal|prandial|test|exercise)?|before|after"
    r"|rest(ing)?|initial|final|last|recovery|trough|waking|bedtime|noon|midnight|nüchtern"
)
_SUMMARY_WORD = re.compile(
    r"mean|average|median|total|sum|sd|peak|[ct]?(max|min)|i?auc.*|area|change|weight|bmi|age|n"
)


def find_families(sheet: Sheet) -> Families:
    """The sets of columns that are headed alike and hold numbers, the largest first."""
    taken = {*map(sheet.find, HEADINGS), *map(sheet.column, sheet.options.named_columns)}
    families: Families = {}
    for name, (kind, position) in zip(sheet.columns, read_headings(list(sheet.columns))):
        if kind and name not in taken:
            families.setdefault(kind, {})[name] = position
    kinds = [kind for kind in families if len(families[kind]) > 1]
    kinds.sort(key=lambda kind: (-len(families[kind]), is_stem(kind)))
    numeric = [kind for kind in kinds if _holds_numbers(sheet, list(families[kind]))]
    kinds = numeric or [kind for kind in kinds if len(families[kind]) >= LEAST_POINTS]
    return {kind: families[kind] for kind in kinds}


def is_stem(kind: str) -> bool:
    return kind.endswith("#")


def stem_of(heading: str) -> str:
    """``glucose`` for ``glucose_30``."""
    return re.sub(r"[\W\d_]+$", "", heading)


def named_family(sheet: Sheet, families: Families) -> str | None:
    """The kind whose stem ``--value`` names, if it names no column."""
    if "value" not in sheet.options.columns or sheet.find("value"):
        return None
    named = plain_name(sheet.options.columns["value"])
    return next((kind for kind in families if is_stem(kind) and plain_name(kind) == named), None)


def named_points(sheet: Sheet) -> list[str]:
    """The columns that ``--position-order`` lists, if they are columns and not entries of one."""
    given = sheet.options.position_order or ()
    columns = list(dict.fromkeys(filter(None, map(sheet.column, given))))
    if not columns or (sheet.find("position") and sheet.find("value")):
        return []
    if absent := [name for name in given if sheet.column(name) is None]:
        raise ValueError(
            f"{sheet.name} has no column {listing(absent)}; it has {listing(sheet.columns, 15)}. "
            "Correct --position-order."
        )
    return columns


def choose_grid(sheet: Sheet, families: Families) -> tuple[list[str], Positions]:
    """The curve's columns in their order, and the grid."""
    if columns := named_points(sheet):
        return columns, Positions(np.arange(len(columns), dtype=float), names=tuple(columns))
    named = named_family(sheet, families)
    kind = named or next(iter(families))
    if named is None:
        _refuse_several_series(sheet, families)
    _refuse_strays(sheet, families, kind)
    return _in_order(list(families[kind]), kind, np.array(list(families[kind].values())))


def _holds_numbers(sheet: Sheet, columns: list[str]) -> bool:
    return any(map(sheet.holds_numbers, columns[:: 1 + len(columns) // 20]))


def _refuse_several_series(sheet: Sheet, families: Families) -> None:
    """A few numbered columns beside many more, such as two baselines, are no second series."""
    largest, *smaller = families
    size = len(families[largest])

    def is_series(kind: str) -> bool:
        count = len(families[kind])
        if count >= LEAST_POINTS or not is_stem(largest):
            return count >= LEAST_POINTS
        return count >= min(size, max(3, size / 2)) or (size < LEAST_POINTS and not is_stem(kind))

    kinds = [largest, *filter(is_series, smaller)]
    if len(kinds) > 1:
        spans = [f"{[*families[kind]][0]} to {[*families[kind]][-1]}" for kind in kinds]
        stems = [stem_of([*families[kind]][0]) for kind in kinds if is_stem(kind)]
        choice = (
            f"Choose one by its name, as in --value {quoted(stems[0])}, or delete"
            if stems
            else "Delete"
        )
        raise ValueError(
            f"{sheet.name} has several series of columns: {listing(spans)}. {choice} the columns "
            "of the others."
        )


def _refuse_strays(sheet: Sheet, families: Families, kind: str) -> None:
    """Refuse numbers that may be points of the curve, but are not headed like the others."""
    columns, headings = families[kind], list(sheet.columns)
    first, last = (headings.index([*columns][end]) for end in (0, -1))
    taken = {*map(sheet.find, HEADINGS), *map(sheet.column, sheet.options.named_columns)}
    numbered = {name for family in families.values() for name in family}

    other_stems = tuple(plain_name(other) for other in families if is_stem(other) and other != kind)
    # The curve's columns, and those around them up to the nearest that has a role.
    of_design = [place for place, name in enumerate(headings) if name in taken]
    start = max((place for place in of_design if place < first), default=-1)
    end = min((place for place in of_design if place > last), default=len(headings))

    def may_be_point(place: int, name: str) -> bool:
        if sheet.unreadable.get(name) == NO_HEADING:
            return first - 1 <= place <= last + 1
        if _resembles(name, kind):
            return True
        if name in numbered or plain_name(name).startswith(other_stems):
            return False
        if first < place < last and len(columns) >= LEAST_POINTS:
            return True
        return _is_like_a_point(sheet, name, list(columns), is_beside=start < place < end)

    strays = [
        name
        for place, name in enumerate(headings)
        if name not in columns and name not in taken
        if sheet.holds_numbers(name) and may_be_point(place, name)
    ]
    if strays:
        example = f" (such as {kind[:-1]}0.25, or numbers alone)" if is_stem(kind) else ""
        sheet.options.ask(
            "stray-columns",
            f"{sheet.name}: the columns {listing(strays)} are not headed like the grid points "
            f"{listing(columns, 2)}. If they are points of the curve, head them by their "
            f"positions, alike and in the same unit{example}. If they are covariates, name "
            "them with --covariates. Otherwise give --ignore-columns "
            f"{' '.join(map(quoted, strays))}",
        )


def _is_like_a_point(sheet: Sheet, name: str, columns: list[str], is_beside: bool) -> bool:
    """Whether the heading names a time, or the numbers beside the curve are like those in it."""
    words = re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    is_time = any(map(_TIME_WORD.fullmatch, words))
    is_other = any(map(_SUMMARY_WORD.fullmatch, words)) or REPEAT_HEADING.fullmatch(words[0])
    if is_other or not (is_time or is_beside):
        return False
    own, *ends = (
        pd.to_numeric(sheet.comparable(column), errors="coerce")
        for column in (name, columns[0], columns[-1])
    )
    near = pd.concat(ends)
    if own.nunique() <= 2 < near.nunique():  # a flag; but a concentration starts at zero
        return is_time and own.nunique() == 1
    if is_time:
        return True
    # A characteristic, such as age, is the same in all of a subject's rows.
    subject = sheet.find("subject")
    if subject is None or own.groupby(sheet.codes(subject)).nunique().max() < 2:
        return False
    # Codes, such as those of outcomes or repeats, take fewer values than measurements do.
    if own.nunique() < max(end.nunique() for end in ends) / 2:
        return False
    low, high = near.quantile([0.05, 0.95])
    return bool(low - (high - low) / 2 <= own.median() <= high + (high - low) / 2)


def _resembles(heading: str, kind: str) -> bool:
    """Whether the heading looks like a position in another spelling or unit: c_0_25 or c_2h."""
    if is_stem(kind):
        stem = re.escape(stem_of(kind))
        start = rf"{stem}([\W_]+(m|minus|neg|t)?|minus|neg)?[\W_]*\d"
        return re.match(start, heading.casefold()) is not None
    is_digits = re.fullmatch(r"\W?\d([\d\W_oOp]*|[\d.,:]*[.,:]\w)", heading) is not None
    return is_digits or duration_hours(heading) is not None or colon_hours(heading) is not None


def _in_order(columns: list[str], kind: str, positions: np.ndarray) -> tuple[list[str], Positions]:
    is_clock = kind == "clock"
    elapsed = is_clock and is_elapsed(positions)
    descents = np.flatnonzero(np.diff(positions) < 0)
    if is_clock and not elapsed and len(descents) == 1 and positions[-1] <= positions[0]:
        positions[descents[0] + 1 :] += 24  # a day that passes midnight
    order = np.argsort(positions, kind="stable")
    columns, grid = [columns[index] for index in order], Grid(positions[order])
    if (alike := np.flatnonzero(np.diff(grid.positions) == 0)).size:
        raise ValueError(
            f"The columns {listing(columns[alike[0] : alike[0] + 2])} are at the same position. "
            "Keep one."
        )
    if (hours := digits_as_clock(grid, columns)) is not None:
        return columns, Positions(hours, True, is_elapsed(hours))
    return columns, Positions(grid.positions, is_clock, elapsed)


# What the order of a curve's rows says about named times, and about clock times at midnight.
#
# The order counts only if sorting could not have produced it. Otherwise the user is asked.

Item = TypeVar("Item")

# Hours by which the first samples of curves that follow one protocol may differ.
_START_SLACK = 1.5


def settle_positions(sheet: Sheet, column: str, times: Positions, curve: np.ndarray) -> Positions:
    """Put named times in their order, and clock times after midnight on the next day."""
    if not times.is_ordered:
        return _order_names(sheet, column, times, curve)
    if not is_time_of_day(times):
        return times
    series = group_codes([curve, *replicate_codes(sheet, times, curve)])
    unwrapped = _through_midnight(sheet, column, times.values, series)
    if unwrapped is None:
        if sheet.options.day_start is None:
            _refuse_night(sheet, column, times.values, curve)
        return times
    first, last = unwrapped.min(), unwrapped.max()
    is_longer = bool(last - first >= 24)
    scale = f" The positions are hours, from {first:g} to {last:g}." if is_longer else ""
    tell(
        "times-through-midnight",
        f"{sheet.name}: going by the order of the rows, the curves begin at {clock_label(first)} "
        f"and run through midnight.{scale}",
    )
    return replace(times, values=unwrapped, elapsed=is_longer)


def is_time_of_day(times: Positions) -> bool:
    """Times that end at 24:00 already say which midnight they mean."""
    return bool(times.clock and not times.elapsed and times.values.max() != 24)


def refuse_repeated_times(
    sheet: Sheet, column: str, times: Positions, curve: np.ndarray, values: np.ndarray
) -> None:
    """A clock time that a curve has twice may be a repeat, or a sample of another day."""
    if sheet.options.repeat_columns:
        return
    point = group_codes([curve, times.values, *replicate_codes(sheet, times, curve)])
    differs = (pd.Series(values).groupby(point).transform("nunique") > 1).to_numpy()
    if differs.any():
        row = int(differs.argmax())
        sheet.options.ask(
            "rows-disagree",
            f"{sheet.where(row, column)}: one curve has several values at "
            f"{sheet.text_at(column, row)}, and the order of the rows does not show why. If they "
            "are from different days, write the positions as hours since the dose, such as 0 and "
            f"24. If they are repeats, give --repeats {quoted(column)} to average them.",
        )


def replicate_codes(sheet: Sheet, times: Positions, curve: np.ndarray) -> list[np.ndarray]:
    """The columns that number repeated measurements: named so, or headed like "replicate"."""
    columns = list(filter(None, map(sheet.column, sheet.options.repeat_columns)))
    if headed := [name for name in sheet.columns if REPEAT_HEADING.fullmatch(plain_name(name))]:
        most = np.bincount(group_codes([curve, times.values])).max()
        columns += [name for name in headed if sheet.count_distinct(name) <= most]
    return list(map(sheet.codes, columns))


def _through_midnight(
    sheet: Sheet, column: str, hours: np.ndarray, series: np.ndarray
) -> np.ndarray | None:
    """Hours since the first midnight, if the rows are in the order of time and pass a midnight."""
    rows = np.argsort(series, kind="stable")
    hours, series = hours[rows], series[rows]
    steps = np.where(np.diff(series, prepend=-1) == 0, np.diff(hours, prepend=0), np.nan)
    falls = steps < 0
    n_falls = np.bincount(series, falls).astype(int)
    usual = np.bincount(n_falls).argmax()
    # Shuffled or reversed rows fall often, and by different amounts in different curves.
    if not usual or n_falls.max() > usual or falls.sum() > np.sum(steps > 0):
        return None
    starts = run_starts(series)
    start = np.median(hours[starts][n_falls > 0])
    repeated = 1 - (group_codes([series, hours]).max() + 1) / len(hours)
    texts = sheet.labels(column).to_numpy(object)[rows]
    after = np.flatnonzero(falls)
    if (
        np.mean(np.abs(hours[starts] - start) <= _START_SLACK) < 0.75
        or repeated > 0.4  # the whole curve was repeated
        or (texts[after - 1] < texts[after]).all()  # sorted as text: 10:00 before 8:00
        or (sheet.options.day_start is not None and not repeated)
    ):
        return None
    days = pd.Series(falls).groupby(series).cumsum().to_numpy()
    only_after_midnight = np.maximum.reduceat(hours, starts) < start - _START_SLACK
    unwrapped = np.empty(len(hours))
    unwrapped[rows] = hours + 24 * (days + only_after_midnight[series])
    return unwrapped


def _refuse_night(sheet: Sheet, column: str, hours: np.ndarray, curve: np.ndarray) -> None:
    """Times with a long gap in the daytime, and none at night, may begin in the evening."""
    distinct = np.sort(pd.unique(hours))
    gaps = np.diff(distinct, append=distinct[0] + 24)
    place = int(gaps.argmax())
    others = np.delete(gaps, place).max(initial=0)
    if place == len(gaps) - 1 or not (gaps[place] > 12 or gaps[place] >= max(6, 2.5 * others)):
        return
    is_late = hours > distinct[place]
    if np.intersect1d(curve[is_late], curve[~is_late]).size:
        evening = clock_label(np.floor(60 * distinct[place + 1] + 1e-6) / 60)
        raise ValueError(
            f"{sheet.name}: {column!r} has no time between {clock_label(distinct[place])} and "
            f"{evening}, so the curves may run through midnight, and the order of the rows does "
            f"not show it. If they begin at {evening}, give --day-start {evening}. If each lies "
            "within one date, give --day-start 00:00."
        )


def _order_names(sheet: Sheet, column: str, times: Positions, curve: np.ndarray) -> Positions:
    names, places = times.names, times.values.astype(int)
    order = [names[place] for place in _shared_order(places, curve)]
    if not order or (is_sorted(order) and len(names) > 1):
        if len({re.sub(r"\d+", "#", name, count=1) for name in names}) > 1:
            raise ValueError(
                f"{sheet.name}: {column!r} has the named times {listing(names, 12)}, but the file "
                "does not show their order. List them from first to last with --position-order, "
                "or name a column of numbers with --position."
            )
        order = sorted(names, key=natural_key)  # one wording around a number: Week 2, Week 10
    tell(
        "named-times",
        f"{sheet.name}: the times were taken in the order {listing(order, 12)}. If that is wrong, "
        "list them with --position-order.",
    )
    ranks = np.array([order.index(name) for name in names], dtype=float)
    return Positions(ranks[places], names=tuple(order))


def _shared_order(places: np.ndarray, curve: np.ndarray) -> list[int]:
    """The one order in which all curves list their times; empty if there is no single such."""
    rows = first_rows(group_codes([curve, places]))
    rows = rows[np.argsort(curve[rows], kind="stable")]
    pairs = np.column_stack([places[rows][:-1], places[rows][1:]])[np.diff(curve[rows]) == 0]
    return only_order(range(places.max() + 1), np.unique(pairs, axis=0).tolist())


def only_order(items: Iterable[Item], pairs: Iterable[Sequence[Item]]) -> list[Item]:
    """The order that has the first of each pair before the second; empty unless just one does."""
    sorter = graphlib.TopologicalSorter[Item]({item: () for item in items})
    steps = {(before, after) for before, after in pairs}
    for before, after in steps:
        sorter.add(after, before)
    try:
        order = list(sorter.static_order())
    except graphlib.CycleError:
        return []
    return order if steps.issuperset(itertools.pairwise(order)) else []
