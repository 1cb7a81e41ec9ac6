"""The rows of a sheet that ``where`` keeps."""

import numpy as np

from prolific_sk.io.measurements import read_measurements
from prolific_sk.io.sheet import Sheet
from prolific_sk.notes import tell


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
        tell(
            "rows-selected",
            f"{sheet.name}: {len(sheet) - len(kept):,} of {len(sheet):,} rows were left out, to "
            f"keep those with {' and '.join(map(str, applied))}.",
        )
    return kept


def named_entries(sheet: Sheet) -> dict[str, list[str]]:
    """What the columns that the conditions name hold, so that a slip in one can be shown."""
    by_column: dict[str, list[str]] = {}
    for condition in sheet.options.conditions:
        if column := sheet.column(condition.column):
            entries = by_column.setdefault(condition.column, [])
            if not condition.compares:
                entries += list(sheet.labels(column, required=False).cat.categories)
    return by_column
