"""What the order of a curve's rows says about named times, and about clock times at midnight.

The order counts only if sorting could not have produced it. Otherwise the user is asked.
"""

import graphlib
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import natural_key, plain_name
from prolific_sk.data.grid import clock_label
from prolific_sk.formatting import listing
from prolific_sk.io.cells import first_rows, group_codes, is_sorted, run_starts
from prolific_sk.io.conditions import quoted
from prolific_sk.io.file_contents import Positions
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables.outcome_columns import REPEAT_HEADING
from prolific_sk.notes import tell

Item = TypeVar("Item")

# Hours by which the first samples of curves that follow one protocol may differ.
_START_SLACK = 1.5


def settle_positions(sheet: Sheet, column: str, times: Positions, curve: np.ndarray) -> Positions:
    """Put named times in their order, and clock times after midnight on the next day."""
    if not times.is_ordered:
        return _order_names(sheet, column, times, curve)
    if not is_time_of_day(times):
        return times
    series = group_codes([curve, *_replicates(sheet, times, curve)])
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
    point = group_codes([curve, times.values, *_replicates(sheet, times, curve)])
    differs = (pd.Series(values).groupby(point).transform("nunique") > 1).to_numpy()
    if differs.any():
        row = int(differs.argmax())
        raise ValueError(
            f"{sheet.where(row, column)}: one curve has several values at "
            f"{sheet.text_at(column, row)}, and the order of the rows does not show why. If they "
            "are from different days, write the positions as hours since the dose, such as 0 and "
            f"24. If they are repeats, give --repeats {quoted(column)} to average them."
        )


def _replicates(sheet: Sheet, times: Positions, curve: np.ndarray) -> list[np.ndarray]:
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
