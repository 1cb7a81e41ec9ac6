"""A sheet's design columns: typed values under the design's names."""

import unicodedata
from collections.abc import Collection

import numpy as np
import pandas as pd

from prolific_sk.design.builder import make_design
from prolific_sk.design.columns import DESIGN_COLUMNS, check_names, plain_name
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.numbers import ANSWERS, MISSING
from prolific_sk.io.options import ReadOptions
from prolific_sk.io.sheet import Sheet

_CONTROLS = ("placebo", "control", "sham", "vehicle")
_RESTING = ("washout", "baseline", "runin")
_DATES = ("date", "start", "end")


def read_fields(
    sheet: Sheet, used: Collection[str | None] = (), *, covariates: bool = True
) -> pd.DataFrame:
    """Every role that the sheet has, then its covariates, indexed by line.

    The covariates are those that the options name; failing that, with ``covariates``, all
    columns not ``used`` otherwise.
    """
    roles = {role: column for role in (*DESIGN_COLUMNS, *_DATES) if (column := sheet.find(role))}
    roles = {role: column for role, column in roles.items() if column not in used}
    fields = pd.DataFrame(index=sheet.cells.index)
    dated = [role for role in _DATES if role in roles]
    if dated:
        fields[dated] = sheet.stamps(*(roles[role] for role in dated))[0].astype("datetime64[D]")
    for role, column in roles.items():
        if role == "subject":
            fields[role] = read_subjects(sheet, column)
        elif role in ("day", "mean_axis") or (role == "period" and sheet.holds_numbers(column)):
            fields[role] = _complete_numbers(sheet, column)
        elif role in ("treatment", "carryover"):
            fields[role] = _indicator_or_labels(sheet.text(column))
        elif role not in _DATES:
            fields[role] = _one_spelling(sheet.text(column))
    if "carryover" in fields and fields["carryover"].dtype == object:
        odd = fields["carryover"][~fields["carryover"].str.casefold().isin(ANSWERS)]
        raise ValueError(
            f"{sheet.name}, line {odd.index[0]}: carryover must be 0/1 or yes/no, not "
            f"{odd.iloc[0]!r}."
        )
    others = [column for column in sheet.cells.columns if column not in {*used, *roles.values()}]
    if sheet.options.covariates is not None:
        others = list(filter(None, map(sheet.column, sheet.options.covariates)))
    elif not covariates:
        others = []
    for column in others:
        if column in fields:
            raise ValueError(
                f"{sheet.name}: {column!r} cannot be a covariate. Rename it, or set --covariates."
            )
        fields[column] = _covariate(sheet, column)
    return fields


def read_subjects(sheet: Sheet, column: str) -> pd.Series:
    """Ids are text: 007 is not 7, and NA is somebody."""
    subjects = sheet.text(column)
    distinct = subjects.drop_duplicates()
    alike = distinct[distinct.str.casefold().duplicated(keep=False)]
    if len(alike):
        pair = alike[alike.str.casefold() == alike.iloc[0].casefold()]
        raise ValueError(
            f"{sheet.name}, lines {listing(pair.index)}: the ids {listing(pair)} differ only in "
            "letter case. Spell them alike if they are one subject, or rename one."
        )
    return subjects


def _complete_numbers(sheet: Sheet, column: str) -> np.ndarray:
    values = sheet.numbers([column])[:, 0]
    if np.isnan(values).any():
        line = sheet.cells.index[np.isnan(values)][0]
        raise ValueError(
            f"{sheet.name}, line {line}: {column!r} is missing. Fill it in, or delete the row."
        )
    return values.astype(int) if np.all((values % 1 == 0) & (np.abs(values) < 2**53)) else values


def _one_spelling(labels: pd.Series) -> pd.Series:
    """Labels that differ only in case, width or a closing stop take the commonest spelling."""
    by_rarity = labels.value_counts().index[::-1]
    keys = {
        label: unicodedata.normalize("NFKC", label).casefold().rstrip(".,;:") for label in by_rarity
    }
    spellings = {key: label for label, key in keys.items()}
    return labels.map({label: spellings[key] for label, key in keys.items()}).astype(object)


def _indicator_or_labels(labels: pd.Series) -> pd.Series:
    answers = labels.str.casefold().map(ANSWERS)
    return answers.astype(int) if answers.notna().all() else _one_spelling(labels)


def _covariate(sheet: Sheet, column: str) -> pd.Series | np.ndarray:
    if sheet.holds_numbers(column):
        return sheet.numbers([column])[:, 0]
    labels = sheet.text(column, required=False)
    return _one_spelling(labels).mask(labels.str.casefold().isin(MISSING - {"none"}))


def covariate_names(fields: pd.DataFrame) -> list[str]:
    return [name for name in fields.columns if name not in (*DESIGN_COLUMNS, *_DATES)]


def to_design(fields: pd.DataFrame, options: ReadOptions, name: str) -> pd.DataFrame:
    """The design, with arms coded and carryover derived if the table does not give it."""
    for role in ("subject", "period", "treatment"):
        if role not in fields:
            raise ValueError(
                f"{name} has no {options.columns.get(role, role)!r} column; it has "
                f"{listing(fields.columns, 15)}. Name the right one with --{role}, or give a "
                "schedule with --design."
            )
    covariates = covariate_names(fields)
    check_names(fields.columns)
    for column in covariates:
        if fields[column].isna().any():
            row = fields.index[fields[column].isna()][0]
            raise ValueError(
                f"{name}: the covariate {column!r} is missing for subject "
                f"{fields['subject'][row]!r}. Fill it in, or list the covariates to use with "
                "--covariates."
            )
    optional = {
        role: role if role in fields else None
        for role in ("day", "sequence", "stratum", "mean_axis")
    }
    carryover = "carryover" if "carryover" in fields else "auto"
    return make_design(
        fields,
        control=_controls(fields["treatment"], options),
        carryover=carryover if options.carryover else None,
        covariates=covariates,
        **optional,
    )


def _controls(arms: pd.Series, options: ReadOptions) -> list[str | int] | None:
    given = (
        [options.control] if isinstance(options.control, str | int) else list(options.control or [])
    )
    if arms.dtype != object:
        return [ANSWERS.get(str(label).casefold(), label) for label in given] or None
    labels = sorted(set(arms))
    spelled = {label.casefold(): label for label in labels}
    controls = [spelled.get(str(label).strip().casefold(), label) for label in given]
    if not controls:
        controls = [label for label in labels if plain_name(label) in _CONTROLS]
        if len(controls) != 1:
            raise ValueError(
                f"The arms are {listing(labels)}. Name the control arm with --control."
            )
    resting = [label for label in labels if plain_name(label) in _RESTING and label not in controls]
    if resting or not given:
        tell(f"The control is {' and '.join(map(repr, controls + resting))}.")
    return [*controls, *resting]
