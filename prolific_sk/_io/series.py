"""What a file holds: its outcomes, their units, and series that must be kept apart."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from prolific_sk._formatting import listing
from prolific_sk._io.cells import first_rows, group_codes, group_rows, varies_within
from prolific_sk._io.epochs import Recording
from prolific_sk._io.read_options import ReadOptions, quoted
from prolific_sk._io.sheet import Sheet
from prolific_sk._notes import tell
from prolific_sk._trial.columns import plain_name
from prolific_sk._trial.grid import MISSING, label_number

# What one file turned out to hold.

# One curve's increasing positions, and its values there.
Points = tuple[np.ndarray, np.ndarray]

Labels: TypeAlias = dict[str, str | Mapping[Hashable, str]]


@dataclass(frozen=True)
class Positions:
    """Places along a curve.

    ``clock`` says that they were written with colons, and are hours. ``elapsed`` says that these
    are times since a dose, and not times of day. For named times, ``values`` are places in
    ``names``, which are in the order of time only if ``is_ordered``.
    """

    values: np.ndarray
    clock: bool = False
    elapsed: bool = False
    names: tuple[str, ...] = ()
    is_ordered: bool = True


@dataclass(frozen=True)
class CurveTable:
    """One outcome's curves: a row of ``values``, ``fields`` and ``others`` for each.

    ``fields`` are the columns that have a role or were named, and ``others`` are the rest.
    ``points`` are the measurements, if the values were interpolated from them. With ``--replace``,
    ``replaced`` has each curve's number of replaced values and of all values.
    """

    name: str
    outcome: str
    grid: Positions
    values: np.ndarray
    fields: pd.DataFrame
    others: pd.DataFrame
    points: list[Points] | None = None
    replaced: np.ndarray | None = None


@dataclass(frozen=True)
class OtherColumns:
    """A file's columns that have no role and were not named as covariates.

    ``values`` has those with one value for each curve, day or row of a design.
    """

    headings: list[str] = field(default_factory=list)
    values: pd.DataFrame = field(default_factory=pd.DataFrame)


@dataclass(frozen=True)
class Contents:
    """Curves, timed values, or a design. Timed values may have a design of their own periods.

    ``roles`` has the heading that served each role, and ``series`` what all rows measure, by
    heading. ``anonymous`` is the error for a table without a subject column, which is raised
    unless there is a file for each person.
    """

    tables: list[CurveTable] = field(default_factory=list)
    recordings: list[Recording] = field(default_factory=list)
    schedule: pd.DataFrame | None = None
    others: OtherColumns = field(default_factory=OtherColumns)
    roles: dict[str, str] = field(default_factory=dict)
    series: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    anonymous: str | None = None
    one_number: bool = False


@dataclass(frozen=True)
class ReadCurves:
    """Curves, what the files say of each, and the values behind interpolated or averaged ones.

    With ``--replace``, ``replaced`` has each curve's number of replaced values and of all values.
    """

    values: pd.DataFrame
    fields: pd.DataFrame
    others: pd.DataFrame
    measured: pd.DataFrame | None = None
    replaced: np.ndarray | None = None


# Which outcome each row of a table holds, and what the table calls it.

# Headings, without case or punctuation. The short prefixes are CDISC's domains, as in EGTESTCD.
OUTCOME_HEADING = re.compile(
    r"(outcome|channel|analyte|(..)?test|param|parameter|variable|measure|endpoint|signal|metric"
    r"|marker|biomarker|muscle|joint|axis|component|dvidn?|metabfl)(cd|code|name|id)?"
)
REPEAT_HEADING = re.compile(
    r"(rep|repl|repeat|replicate|repetition|trial|run|reading|measurement|beat|stride|step|cycle"
    r"|sample|record|weekday|dayofweek|dow|weekend|night|week)(n|no|nr|num|number|id)?"
)
MOST_OUTCOMES = 200


def by_outcome(outcomes: pd.Series) -> dict[str, slice | np.ndarray]:
    """Each outcome's rows, in order of appearance."""
    codes = group_codes([outcomes])
    return dict(zip(outcomes.iloc[first_rows(codes)], group_rows(codes)))


def outcome_names(sheet: Sheet) -> pd.Series:
    """Each row's outcome; empty text unless the options name a column of outcomes."""
    if not sheet.options.outcome:
        return pd.Series(pd.Categorical([""]).repeat(len(sheet)), sheet.lines)
    column = sheet.column(sheet.options.outcome)
    if column is None:
        raise ValueError(
            f"{sheet.name} has no {sheet.options.outcome!r} column; its columns are "
            f"{listing(sheet.columns, 15)}. Name the right one with --outcome."
        )
    names = sheet.labels(column)
    if len(names.cat.categories) > MOST_OUTCOMES:
        raise ValueError(
            f"{sheet.name}: {column!r} has {len(names.cat.categories):,} different entries, over "
            f"the limit of {MOST_OUTCOMES} outcomes. --outcome is the column of the outcomes' "
            "names; --value is that of the measurements."
        )
    return names


def name_outcome(whole: Sheet, kept: Sheet, keys: Sequence[str], heading: str | None) -> str | None:
    """What ``where`` picked from several outcomes at the same ``keys``, or the values' heading."""
    picked = []
    for condition in whole.options.conditions:
        column = whole.column(condition.column)
        if column is None or condition.compares or column in keys or not keys:
            continue
        left = kept.labels(column, required=False).cat.categories
        if len(left) > 1 or not left[0] or REPEAT_HEADING.fullmatch(plain_name(column)):
            continue
        name = f"{column} {left[0]}" if kept.holds_numbers(column) else str(left[0])
        if OUTCOME_HEADING.fullmatch(plain_name(column)) and not (heading and len(left[0]) == 1):
            return name
        if not heading and varies_within(whole.distinct(keys)[1], whole.codes(column)):
            picked.append(name)
    return heading or next(iter(picked), None)


# The unit of each outcome. Values in different units are never pooled.

# Without case or punctuation. CDISC has AVALU, and in each domain names such as PCSTRESU.
UNIT_HEADING = re.compile(r"units?|uom|units?ofmeasure(ment)?|avalu|dvu|concu|..(stres|orres)u")
# A column called "unit" may also hold a hospital's wards, so the entries must look like units.
_UNIT = re.compile(
    r".+(/|per).+|[fpnumcdk]?(g|l|mol|m|s|sec|v|pa|j|cal|hz|iu|u|eq)|[mk]w|mmhg|cmh2o|%|bpm|rpm"
    r"|(°|deg)[cf]?|[cf]|celsius|fahrenheit|rad|(min|minute|h|hr|hour|day|lb|mile|count|step)s?"
    r"|mi|ft|in|mph"
)


def unit_column(sheet: Sheet, spare: Sequence[str], heading: str) -> str | None:
    """The column that gives the unit of ``heading``: one named after it, or else a general one."""
    name = plain_name(heading)
    names = {plain_name(column): column for column in spare if sheet.is_readable(column)}
    general = [plain for plain in names if UNIT_HEADING.fullmatch(plain)]
    own = [f"{name}unit", f"{name}units", *{f"{name}u", f"{name[:-1]}u"}.intersection(general)]
    # The unit in which a laboratory reported a value is not that of the standardised value.
    general = [plain for plain in general if not plain.endswith("orresu")]
    return next((names[plain] for plain in [*own, *general] if plain in names), None)


def read_units(sheet: Sheet, column: str) -> dict[str, list[str]]:
    """The different units that the column gives for each outcome."""
    few, _ = sheet.distinct([*filter(None, [sheet.column(sheet.options.outcome or "")]), column])
    units = few.text(column, required=False)
    pairs = pd.DataFrame({"outcome": outcome_names(few).astype(object), "unit": units})
    pairs = pairs[~units.str.casefold().isin(MISSING)]
    return {
        outcome: distinct_units(part)
        for outcome, part in pairs.groupby("outcome", sort=False)["unit"]
    }


def distinct_units(units: Collection[str]) -> list[str]:
    """The first spelling of each."""
    return list({_plain_unit(unit): unit for unit in list(units)[::-1]}.values())[::-1]


def check_one_unit(units: Sequence[str], opening: str, options: ReadOptions) -> None:
    """``opening`` says where these different units are given."""
    if len(units) < 2:
        return
    if all(map(is_unit, units)):
        return options.ask(
            "units",
            f"{opening} the units {listing(units)}, which cannot be analysed together. Convert "
            "the values to one unit, and write that unit in every row.",
        )
    tell(
        "units-differ",
        f"{opening} {listing(units)}. If those are units of one outcome, convert the values to "
        "one of them.",
    )


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(_plain_unit(text.strip("()[]"))) is not None


def _plain_unit(unit: str) -> str:
    return re.sub(r"^mc|μ", "u", "".join(unit.casefold().split()))


# Refusing to join two series into one curve, as urine with plasma or a phone with a watch.

# Headings and labels, without case or punctuation.
_SPECIMEN = re.compile(
    r"((..)?spec|specimen|(bio|sample)?matrix|(bio|body)?fluid|tissue|compartment|cmt)"
    r"(type|cd|code|name)?"
)
_SPECIMENS = re.compile(
    r"plasma|s[ée]rum|blood|blut|urin|orina|harn|saliva|speichel|csf|liquor|fa?eces|stool|milk"
    r"|sweat|breath|bile\b|dialysate"
)
_DEVICES = re.compile(
    r"phone|watch|fitbit|garmin|oura|polar|dexcom|libre|actigraph|\b(?:wrist|hip|ankle|chest)\b"
)
_DEVICE = re.compile(
    r"(data)?(device|source|sensor|monitor|tracker|instrument|wearable|app|gerät|appareil|serial"
    r"|placement|wearlocation|bodysite)(s|name|id|type|model|number|no)?|seriennummer"
)
_OCCASION = re.compile(r"(a?visit|occ|occasion|session|aperiod|phase)(n|no|nr|num|number|id)?")
# Labels of states that one series passes through. Different values in them are no second series.
_STATE = re.compile(r".*(pre|post|before|after|peak|trough|fast|fed|day|night|rest|exercise).*")
_TIME_PART = re.compile(r"(min|minute|sec|second|hour|hr|quarter|half|ampm|epoch|time).*")
_MOST_SERIES = 6
_LONGEST_OVERLAP = 0.02


def refuse_mixed_series(
    sheet: Sheet,
    spare: Sequence[str],
    curves: np.ndarray,
    points: np.ndarray | None,
    values: np.ndarray,
    times: np.ndarray | None = None,
) -> None:
    """Raise if a ``spare`` column shows that the rows of one curve are of several series.

    Rows with the same number in ``curves`` would be one curve, and those with the same number in
    ``points`` would be averaged or stacked; None says that there are no such rows. ``times`` are
    the positions or timestamps of a table that has a row for each.
    """
    allowed = {
        *map(sheet.column, [*sheet.options.repeat_columns, *(sheet.options.covariates or ())])
    }
    spare = [column for column in spare if column not in allowed and _may_be_labels(sheet, column)]
    if not spare:
        return
    named = [column for column in spare if OUTCOME_HEADING.fullmatch(plain_name(column))]
    mixed = [column for column in named if varies_within(curves, sheet.codes(column))]
    rows = np.flatnonzero(~np.isnan(values).reshape(len(values), -1).all(axis=1))
    if not mixed and len(rows):
        mixed = [column for column in spare if _mixes_specimens(sheet, column, curves, rows)]
        mixed.sort(key=lambda column: not _SPECIMEN.fullmatch(plain_name(column)))
    if not mixed and points is not None and _repeats_differ(points, values):
        mixed = [column for column in spare if _tells_repeats_apart(sheet, column, points, values)]
    if not mixed and times is not None and len(rows):
        few = [column for column in spare if _may_name_series(sheet, column)]
        rows = _in_order(rows, curves, times) if few else rows
        mixed = [c for c in few if _is_interleaved(sheet, c, rows, curves, times, values)]
    if not mixed:
        return
    column = min(mixed, key=lambda name: bool(UNIT_HEADING.fullmatch(plain_name(name))))
    labels = sheet.labels(column, required=False).cat.categories
    choice = f"{column}={next(filter(None, labels))}"
    other_roles = "--period or --day" if sheet.find("subject") else "--subject, --period or --day"
    sheet.options.ask(
        "series",
        f"{sheet.name}: the column {column!r} ({listing(labels, 12)}) shows that a curve's rows "
        f"are of several series. Keep one with --where {quoted(choice)}, or analyse each with "
        f"--outcome {quoted(column)}. If the column is part of the design, name it with "
        f"{other_roles}. If the rows do belong to one curve, give --repeats {quoted(column)}: "
        "timed counts of one epoch are then summed, and other repeats averaged.",
    )


def series_names(sheet: Sheet, spare: Sequence[str]) -> dict[str, str]:
    """By heading, the outcome or the specimen that all of the sheet's rows are of."""
    return {
        column: sheet.first_text(column)
        for column in spare
        if any(kind.fullmatch(plain_name(column)) for kind in (OUTCOME_HEADING, _SPECIMEN, _DEVICE))
        and sheet.is_constant(column)
    }


def names_device(sheet: Sheet, column: str) -> bool:
    """Whether the column tells several devices apart."""
    if _DEVICE.fullmatch(plain_name(column)):
        return not sheet.is_constant(column)
    return _has_several(sheet, column, _DEVICES)


def _may_be_labels(sheet: Sheet, column: str) -> bool:
    """Numbers that seldom recur are measurements, even under a heading such as "signal"."""
    if not sheet.is_readable(column):
        return False
    most = min(MOST_OUTCOMES, max(_MOST_SERIES, len(sheet) // 4))
    return (
        label_number(sheet.first_text(column)) is None
        or sheet.count_distinct(column, most + 1) <= most
    )


def _filled_codes(sheet: Sheet, column: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows that have an entry, and a number for each entry whatever its case."""
    labels = sheet.labels(column, required=False).cat
    folded = labels.categories.str.casefold()
    codes = np.where(folded.isin(MISSING), -1, pd.factorize(folded)[0])[
        labels.codes.to_numpy()[rows]
    ]
    return rows[codes >= 0], codes[codes >= 0]


def _has_few_entries(sheet: Sheet, column: str) -> bool:
    if not sheet.is_readable(column):
        return False
    return 1 < sheet.count_distinct(column, _MOST_SERIES + 1) <= _MOST_SERIES


def _has_several(sheet: Sheet, column: str, words: re.Pattern[str]) -> bool:
    """Whether every entry has one of the words, and not all the same. A remark may have one too."""
    if not _has_few_entries(sheet, column):
        return False
    labels = sheet.labels(column, required=False).cat.categories.str.casefold()
    matches = [words.search(label) for label in labels if label not in MISSING]
    return all(matches) and len({match[0] for match in matches if match}) > 1


def _mixes_specimens(sheet: Sheet, column: str, curves: np.ndarray, rows: np.ndarray) -> bool:
    if not (_SPECIMEN.fullmatch(plain_name(column)) or _has_several(sheet, column, _SPECIMENS)):
        return False
    rows, codes = _filled_codes(sheet, column, rows)
    return bool(len(rows)) and varies_within(pd.factorize(curves[rows])[0], codes)


def _may_name_series(sheet: Sheet, column: str) -> bool:
    name = plain_name(column)
    counts_rows = REPEAT_HEADING.fullmatch(name) or _TIME_PART.fullmatch(name)
    return names_device(sheet, column) or (not counts_rows and _has_few_entries(sheet, column))


def _repeats_differ(points: np.ndarray, values: np.ndarray) -> bool:
    """Whether any point has repeats with different values. Exact copies do no harm."""
    if points.max() + 1 == len(points):
        return False
    if values.ndim > 1 and values.shape[1] > 1:
        return True
    by_point = pd.Series(values.ravel()).groupby(points)
    return bool((by_point.max() > by_point.min()).any())


def _tells_repeats_apart(sheet: Sheet, column: str, points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the column holds a few labels that recur from one set of repeats to the next."""
    if REPEAT_HEADING.fullmatch(plain_name(column)):
        return False
    levels = group_codes([sheet.codes(column)])
    cells = group_codes([points, levels])
    sizes = np.bincount(points)
    kinds = np.bincount(points[first_rows(cells)])
    if np.mean(kinds[sizes > 1] > 1) <= 0.5 or levels.max() >= 2 * kinds.max():
        return False
    labels = sheet.labels(column, required=False).cat.categories
    if all(REPEAT_HEADING.fullmatch(plain_name(label).rstrip("0123456789")) for label in labels):
        return False
    if _OCCASION.fullmatch(plain_name(column)):
        return sheet.find("period") is None
    if cells.max() + 1 == len(cells) and not sheet.holds_numbers(column):
        return True
    # The column may only number true repeats. It marks series if its levels explain most of the
    # variation between the repeats.
    table = pd.DataFrame(values)
    spread = table - table.groupby(points).transform("mean")
    shared = spread.groupby(levels).transform("mean")
    chance = len(labels) / (len(points) - points.max())
    return bool(np.nansum(shared**2) > (0.5 + chance) * np.nansum(spread**2))


def _in_order(rows: np.ndarray, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
    curve, time = curves[rows], times[rows]
    if ((curve[1:] > curve[:-1]) | ((curve[1:] == curve[:-1]) & (time[1:] >= time[:-1]))).all():
        return rows
    return rows[np.lexsort((time, curve))]


def _is_interleaved(
    sheet: Sheet,
    column: str,
    rows: np.ndarray,
    curves: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
) -> bool:
    """Whether the column's entries take turns along the curves, as separate series would."""
    rows, label = _filled_codes(sheet, column, rows)
    curve = curves[rows]
    n_switches = np.sum((curve[1:] == curve[:-1]) & (label[1:] != label[:-1]))
    if not n_switches:
        return False
    n_successors = len(np.unique(curve.astype(np.int64) * (label.max() + 1) + label))
    n_successors -= len(np.unique(curve))
    if UNIT_HEADING.fullmatch(plain_name(column)):
        return True
    if names_device(sheet, column):
        # A replaced device never comes back, but a sensor's readings may overlap the next one's.
        overlap = _LONGEST_OVERLAP * len(rows) if sheet.options.measure == "level" else 0
        is_replaced = n_switches <= n_successors + overlap
        if is_replaced:
            tell(
                "device-changes",
                f"{sheet.name}: {column!r} changes during some records. The values before and "
                "after were taken as one series; check that they are comparable.",
            )
        return not is_replaced
    labels = sheet.labels(column, required=False).cat.categories
    if n_switches == n_successors or any(_STATE.fullmatch(plain_name(text)) for text in labels):
        return False
    is_main = label == np.bincount(label).argmax()
    if times.dtype.kind == "M":
        return _breaks_rhythm(curve, times[rows].astype(np.int64), is_main)
    return _follows_protocol(curve, times[rows], label) and _jumps(
        curve, times[rows], values[rows], is_main
    )


def _main_neighbours(curve: np.ndarray, is_main: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows that have a row of the main series on both sides in their curve, and those two."""
    main, rows = np.flatnonzero(is_main), np.arange(len(curve))
    before, after = np.searchsorted(main, rows) - 1, np.searchsorted(main, rows, side="right")
    inside = (before >= 0) & (after < len(main))
    rows, before, after = rows[inside], main[before[inside]], main[after[inside]]
    inside = curve[before] == curve[after]
    return rows[inside], before[inside], after[inside]


def _breaks_rhythm(curve: np.ndarray, seconds: np.ndarray, is_main: np.ndarray) -> bool:
    """Whether the other rows mostly lie between main rows that follow each other without a gap.

    A state such as sleep takes the place of main rows, and so leaves a gap in them.
    """
    steps = np.diff(seconds[is_main])[np.diff(curve[is_main]) == 0]
    rows, before, after = _main_neighbours(curve, is_main)
    spans = (seconds[after] - seconds[before])[~is_main[rows]]
    if len(spans) < 8:
        return False
    usual, shortest = np.quantile(steps, [0.5, 0.1])
    return bool(usual <= 1.25 * shortest and np.mean(spans <= 1.25 * usual) > 0.8)


def _follows_protocol(curve: np.ndarray, positions: np.ndarray, label: np.ndarray) -> bool:
    """Whether the labels come at the same places in most curves, as planned samples do."""
    rank = pd.Series(curve).groupby(curve).cumcount().to_numpy()
    for place in (rank, positions):
        counts = pd.DataFrame({"place": place, "label": label}).value_counts()
        by_place = counts.groupby(level="place")
        shared = by_place.sum() > 1
        agreeing, total = by_place.max()[shared].sum(), by_place.sum()[shared].sum()
        if total > len(label) / 2 and agreeing >= 0.9 * total:
            return True
    return False


def _jumps(
    curve: np.ndarray, positions: np.ndarray, values: np.ndarray, is_main: np.ndarray
) -> bool:
    """Whether other rows stand alone, and far to one side of the line through the main series."""
    rows, before, after = _main_neighbours(curve, is_main)
    span = positions[after] - positions[before]
    share = (positions[rows] - positions[before]) / np.where(span > 0, span, np.inf)
    distance = values[rows] - (1 - share) * values[before] - share * values[after]
    main, other = distance[is_main[rows]], distance[~is_main[rows]]
    between = ~is_main[rows]
    if not len(main) or len(other) < 8 or np.median((after - before)[between]) > 3:
        return False
    sides = np.array([values[before[between]], values[after[between]]])
    ours = values[rows[between]]
    is_far = (ours > 2 * sides.max(axis=0)) | (ours < sides.min(axis=0) / 2)
    if (sides > 0).all(axis=0).mean() >= 0.9 and is_far.mean() >= 0.9:
        return True
    # One marked row in a curve may be its peak, which also lies to one side.
    is_repeated = len(other) >= 1.5 * len(np.unique(curve[rows[between]]))
    one_side = max(np.mean(other > 0), np.mean(other < 0)) >= 0.9
    return bool(is_repeated and one_side and np.median(np.abs(other)) > 3 * np.median(np.abs(main)))
