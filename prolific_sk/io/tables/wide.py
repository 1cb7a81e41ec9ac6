"""Tables with a row for each curve and a column for each grid point."""

from dataclasses import replace

import numpy as np

from prolific_sk.data.labels import label_kind
from prolific_sk.io.cells import group_codes
from prolific_sk.io.file_contents import Contents, CurveTable, Positions
from prolific_sk.io.measurements import read_measurements
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables.design_fields import (
    covariate_columns,
    curve_keys,
    find_roles,
    read_fields,
    unread_columns,
)
from prolific_sk.io.tables.other_columns import read_other_columns, unnamed_columns
from prolific_sk.io.tables.outcome_columns import by_outcome, outcome_names
from prolific_sk.io.tables.series import refuse_mixed_series


def read_wide(sheet: Sheet, columns: list[str], positions: Positions, used: list[str]) -> Contents:
    if short := [line for line in sheet.short_lines if line in sheet.lines]:
        raise ValueError(
            f"{sheet.name}, line {short[0]}: the row has fewer cells than there are headings. "
            "Complete it (a missing value is an empty cell), or delete it."
        )
    fields = read_fields(sheet, find_roles(sheet, set(used)), covariate_columns(sheet))
    measurements, outcomes = read_measurements(sheet, columns), outcome_names(sheet)
    values, tally = measurements.values, measurements.tally(np.arange(len(sheet)))
    if "subject" in fields:
        curve = group_codes([outcomes, *(fields[key] for key in curve_keys(fields))])
        refuse_mixed_series(sheet, unread_columns(sheet, used), curve, curve, values)
    others = read_other_columns(sheet, unnamed_columns(sheet, used), np.arange(len(sheet)))
    if "value" in sheet.options.columns:  # the series that were not chosen are other outcomes
        numbered = list(filter(label_kind, others.headings))
        others = replace(others, no_covariates=others.no_covariates + numbered)
    tables, parts = [], by_outcome(outcomes)
    for outcome, rows in parts.items():
        curves, points = values[rows], positions.values
        if len(parts) > 1 and (seen := ~np.isnan(curves).all(axis=0)).any():
            curves, points = curves[:, seen], points[seen]
        tables.append(
            CurveTable(
                sheet.name,
                outcome,
                replace(positions, values=points),
                curves,
                fields.iloc[rows],
                others.values.iloc[rows],
                replaced=None if tally is None else tally[rows],
            )
        )
    return Contents(tables, others=others)
