"""The rows of a sheet that ``where`` keeps."""

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import RESTING, plain_name
from prolific_sk.io.measurements import read_measurements
from prolific_sk.io.sheet import Sheet
from prolific_sk.notes import tell

ARMS_LEFT_OUT = "arms-left-out"


def select_rows(sheet: Sheet) -> Sheet:
    """The rows that meet those conditions whose columns the sheet has."""
    applied = {c: column for c in sheet.options.conditions if (column := sheet.column(c.column))}
    kept = sheet
    # Bounds come last, so that rows of other outcomes need not hold numbers.
    for condition, column in applied.items():
        if not len(kept):
            break
        if condition.compares:
            keep = condition.compare(read_measurements(kept, [column]).values[:, 0])
        else:
            labels = kept.labels(column, required=False)
            named = labels.isin(condition.look_up(labels.cat.categories)[0]).to_numpy()
            keep = named if condition.relation == "=" else ~named
        kept = kept if keep.all() else kept.take(np.flatnonzero(keep))
    if kept is not sheet:
        hidden = [*sheet.arm_columns, sheet.find("sequence")] if sheet.options.is_blind else []
        shown = [f"the chosen {name}" if name in hidden else str(c) for c, name in applied.items()]
        tell(
            "rows-selected",
            f"{sheet.name}: {len(sheet) - len(kept):,} of {len(sheet):,} rows were left out, to "
            f"keep those with {' and '.join(shown)}.",
        )
        if not sheet.options.is_blind and _lost_crossed_arms(sheet, kept):
            tell(
                ARMS_LEFT_OUT,
                "--where leaves out arms of a crossover, and with them some of each subject's "
                'periods. To compare two arms, keep all rows and give --contrast "B - A" with '
                "their names. That uses every period.",
            )
    return kept


def _lost_crossed_arms(whole: Sheet, kept: Sheet) -> bool:
    """Whether an arm is gone that some of the remaining subjects had. A baseline is no arm."""
    subject, arms = whole.find("subject"), whole.arm_columns
    columns = [*filter(None, [subject]), *arms]
    if not arms or not len(kept) or not all(map(whole.is_readable, columns)):
        return False

    def pairs(sheet: Sheet) -> pd.DataFrame:
        few = sheet.distinct(columns)[0]
        texts = pd.DataFrame({column: few.text(column, required=False) for column in columns})
        who = texts[subject] if subject else ""
        return pd.DataFrame({"subject": who, "arm": texts[arms].add(" ").sum(axis=1)})

    before, after = pairs(whole), pairs(kept)
    lost = before[before["subject"].isin(after["subject"]) & ~before["arm"].isin(after["arm"])]
    return any(plain_name(arm) not in ("", "base", *RESTING) for arm in lost["arm"].unique())


def named_entries(sheet: Sheet) -> dict[str, list[str]]:
    """What the columns that the conditions name hold, so that a slip in one can be shown."""
    by_column: dict[str, list[str]] = {}
    for condition in sheet.options.conditions:
        if column := sheet.column(condition.column):
            entries = by_column.setdefault(condition.column, [])
            if not condition.compares:
                entries += list(sheet.labels(column, required=False).cat.categories)
    return by_column
