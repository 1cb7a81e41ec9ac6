"""Which outcome each row of a table holds, and what the table calls it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import plain_name
from prolific_sk.formatting import listing
from prolific_sk.io.cells import first_rows, group_codes, group_rows, varies_within
from prolific_sk.io.notes import tell
from prolific_sk.io.sheet import Sheet

# Headings, without case or punctuation. The short prefixes are CDISC's domains, as in EGTESTCD.
_OUTCOME = re.compile(
    r"(outcome|channel|analyte|(..)?test|param|parameter|variable|measure|endpoint|signal|metric"
    r"|marker|biomarker|muscle|joint|axis|component|dvid)(cd|code|name|id)?"
)
_REPEAT = re.compile(
    r"(rep|repl|repeat|replicate|repetition|trial|run|reading|measurement|beat|stride|step|cycle"
    r"|sample|record|weekday|dayofweek|dow|weekend|night|week)(n|no|nr|num|number|id)?"
)
_OCCASION = re.compile(r"(a?visit|occ|occasion|session|aperiod|phase)(n|no|nr|num|number|id)?")
_UNIT = re.compile(r"units?|avalu|..(stres|orres)u")
_MOST_OUTCOMES = 200


def describe_outcomes(sheet: Sheet, spare: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The ``spare`` columns that only describe the outcome, and each outcome's unit."""
    outcomes = group_codes([outcome_names(sheet)]) if sheet.options.outcome else None
    describing: list[str] = []
    units: dict[str, str] = {}
    for column in spare:
        if _UNIT.fullmatch(plain_name(column)):
            named = filter(None, [sheet.column(sheet.options.outcome or ""), column])
            few, _ = sheet.distinct(list(named))
            pairs = pd.DataFrame(
                {"outcome": outcome_names(few), "unit": few.text(column, required=False)}
            )
            pairs = pairs[pairs["unit"] != ""].drop_duplicates()
            if pairs["outcome"].is_unique:
                describing.append(column)
                units |= dict(zip(pairs["outcome"], pairs["unit"]))
            else:
                mixed = pairs["unit"][pairs["outcome"].duplicated(keep=False)].unique()
                tell(
                    f"{sheet.name}: {column!r} has {listing(mixed)}. If those are units of one "
                    "outcome, convert the values to one of them."
                )
        elif outcomes is not None and not varies_within(outcomes, sheet.codes(column)):
            describing.append(column)
    return describing, units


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
    if len(names.cat.categories) > _MOST_OUTCOMES:
        raise ValueError(
            f"{sheet.name}: {column!r} has {len(names.cat.categories):,} different entries, over "
            f"the limit of {_MOST_OUTCOMES} outcomes. --outcome is the column of the outcomes' "
            "names; --value is that of the measurements."
        )
    return names


def kept_outcome(whole: Sheet, kept: Sheet, keys: Sequence[str]) -> str | None:
    """The outcome that ``where`` picked from several at the same ``keys``, if it did."""
    for condition in whole.options.conditions:
        column = whole.column(condition.column)
        if (
            column is None
            or condition.compares
            or column in keys
            or _REPEAT.fullmatch(plain_name(column))
        ):
            continue
        left = kept.labels(column, required=False).cat.categories
        if len(left) > 1 or not keys:
            continue
        is_named = _OUTCOME.fullmatch(plain_name(column))
        if is_named or varies_within(whole.distinct(keys)[1], whole.codes(column)):
            return f"{column} {left[0]}" if kept.holds_numbers(column) else str(left[0])
    return None


def refuse_mixed_outcomes(
    sheet: Sheet,
    spare: Sequence[str],
    curves: np.ndarray,
    points: np.ndarray | None,
    values: np.ndarray,
) -> None:
    """Raise if a ``spare`` column shows that rows taken for repeats are of different outcomes.

    Rows with the same number in ``curves`` would be one curve, and those with the same number in
    ``points`` would be averaged or stacked; None says that there are no such rows.
    """
    allowed = [*sheet.options.repeat_columns, *(sheet.options.covariates or ())]
    spare = [column for column in spare if column not in set(map(sheet.column, allowed))]
    named = [column for column in spare if _OUTCOME.fullmatch(plain_name(column))]
    mixed = [column for column in named if varies_within(curves, sheet.codes(column))]
    if not mixed and points is not None and points.max() + 1 < len(points):
        mixed = [column for column in spare if _tells_apart(sheet, column, points, values)]
    if not mixed:
        return
    column = min(mixed, key=lambda name: bool(_UNIT.fullmatch(plain_name(name))))
    labels = sheet.labels(column, required=False).cat.categories
    raise ValueError(
        f"{sheet.name}: the column {column!r} ({listing(labels, 12)}) tells apart rows that would "
        f"otherwise be taken as repeats. If these are outcomes, give --outcome {column}, or keep "
        f"one with --where {column}={labels[0]}. If they are periods or days, name the column "
        f"with --period or --day; if true repeats, with --repeats."
    )


def _tells_apart(sheet: Sheet, column: str, points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the column holds a few labels that recur from one set of repeats to the next."""
    if _REPEAT.fullmatch(plain_name(column)):
        return False
    levels = group_codes([sheet.codes(column)])
    cells = group_codes([points, levels])
    sizes = np.bincount(points)
    kinds = np.bincount(points[first_rows(cells)])
    if np.mean(kinds[sizes > 1] > 1) <= 0.5 or levels.max() >= 2 * kinds.max():
        return False
    labels = sheet.labels(column, required=False).cat.categories
    if all(_REPEAT.fullmatch(plain_name(label).rstrip("0123456789")) for label in labels):
        return False
    if _OCCASION.fullmatch(plain_name(column)):
        return sheet.find("period") is None
    if cells.max() + 1 == len(cells) and not sheet.holds_numbers(column):
        return True
    # Numbers may count true repeats, but those do not differ the same way every time.
    table = pd.DataFrame(values)
    spread = table - table.groupby(points).transform("mean")
    shared = spread.groupby(levels).transform("mean")
    chance = len(labels) / (len(points) - points.max())
    return bool(np.nansum(shared**2) > (0.5 + chance) * np.nansum(spread**2))
