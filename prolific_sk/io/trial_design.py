"""The design of the curves that were read: from their own columns, or from a second file."""

import pandas as pd

from prolific_sk.data.channels import split_channels
from prolific_sk.data.design_columns import DESIGN_COLUMNS, plain_name
from prolific_sk.data.trial import CheckedDesign
from prolific_sk.formatting import listing
from prolific_sk.io.design_joins import join_by_date, join_by_key
from prolific_sk.io.file_contents import ReadCurves
from prolific_sk.io.file_set import Inputs
from prolific_sk.io.other_outcomes import other_outcomes
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.tables.design_fields import covariate_names, to_design
from prolific_sk.notes import tell


def build_design(
    read: ReadCurves, inputs: Inputs, name: str, options: ReadOptions
) -> tuple[pd.DataFrame, CheckedDesign | None]:
    """With its check, unless only a schedule was checked, which is another table."""
    plan = inputs.embedded_schedule() if inputs.plan is None else inputs.plan
    if plan is None and inputs.recordings:
        raise ValueError(
            "Timed records need a schedule of subject, period, start, end and arm: give --design."
        )
    if plan is None:
        return to_design(_without_outcomes(read.fields, read, options), options, name)
    if "start" in plan:
        design, checked = join_by_date(read.fields, plan, options, name), None
    else:
        design, checked = join_by_key(read.fields, plan, options, name, inputs.unread)
    return _without_outcomes(design, read, options), checked


def _without_outcomes(fields: pd.DataFrame, read: ReadCurves, options: ReadOptions) -> pd.DataFrame:
    if options.covariates is not None or not covariate_names(fields):
        return fields
    if empty := [name for name in covariate_names(fields) if fields[name].isna().all()]:
        tell("empty-columns", f"These columns are empty, and were not used: {listing(empty, 20)}.")
    curves = select_curves(read.values, fields.index)
    channels = list((split_channels(curves) or {None: curves}).values())
    outcomes = other_outcomes(fields, covariate_names(fields), channels)
    if outcomes:
        tell(
            "outcomes-left-out",
            f"These columns seem to be other outcomes, so they are not covariates: "
            f"{listing(outcomes, 20)}. Adjusting for an outcome would hide the treatment's effect. "
            "If one was measured before the treatment, list it with --covariates.",
        )
    return fields.drop(columns=[*empty, *outcomes])


def select_curves(curves: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    return curves if rows.equals(curves.index) else curves.loc[rows].reset_index(drop=True)


def check_named_columns(design: pd.DataFrame, options: ReadOptions) -> None:
    """A column that the user named must not go unnoticed, nor one adjusted for unasked."""
    present = {plain_name(name) for name in design.columns}
    absent = [name for name in options.covariates or () if plain_name(name) not in present]
    absent += [
        name
        for role, name in options.columns.items()
        if role in DESIGN_COLUMNS and role not in design
    ]
    if absent:
        raise ValueError(
            f"There is no column {listing(absent)}; the design has {listing(design.columns, 15)}."
        )
    if options.covariates is None and covariate_names(design):
        tell(
            "unlisted-covariates",
            f"These columns are used as covariates: {listing(covariate_names(design), 30)}.",
        )
