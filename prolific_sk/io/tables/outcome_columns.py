"""Which outcome each row of a table holds, and what the table calls it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import plain_name
from prolific_sk.formatting import listing
from prolific_sk.io.cells import first_rows, group_codes, group_rows, varies_within
from prolific_sk.io.sheet import Sheet

# Headings, without case or punctuation. The short prefixes are CDISC's domains, as in EGTESTCD.
OUTCOME_HEADING = re.compile(
    r"(outcome|channel|analyte|(..)?test|param|parameter|variable|measure|endpoint|signal|metric"
    r"|marker|biomarker|muscle|joint|axis|component|dvid)(cd|code|name|id)?"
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
