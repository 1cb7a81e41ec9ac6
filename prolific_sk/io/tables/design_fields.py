"""A sheet's design columns: typed values under the design's names."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from prolific_sk.data.design_builder import design_from_roles
from prolific_sk.data.design_columns import DESIGN_COLUMNS, check_names, natural_key, plain_name
from prolific_sk.data.labels import MISSING
from prolific_sk.data.trial import CheckedDesign
from prolific_sk.formatting import listing
from prolific_sk.io.censoring import means_missing
from prolific_sk.io.numbers import ANSWERS
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables import adam
from prolific_sk.io.tables.arm_labels import find_controls, one_spelling, settle_arms
from prolific_sk.notes import tell

ARM_ROLES = ("treatment", "sequence", "carryover")
DATES = ("date", "start", "end")
# The field that holds each row's levels of all factors, joined by a mark that no clean cell has.
LEVELS, _JOINT = "factor levels", "\t"
_REDCAP_ARM = re.compile(r"_arm_\d+$| \(Arm \d+: .*\)$")
_COVARIATE_REMEDY = "Correct it, or leave the column out of --covariates"


def find_roles(sheet: Sheet, used: Collection[str | None]) -> dict[str, str]:
    """The column of each of the design's roles, among those that are not ``used`` otherwise."""
    columns = {role: sheet.find(role) for role in (*DESIGN_COLUMNS, "date")}
    if columns["date"] and columns["day"] and not sheet.holds_numbers(columns["day"]):
        del columns["day"]  # the date's weekday
    return {role: column for role, column in columns.items() if column and column not in used}


def unread_columns(sheet: Sheet, used: Collection[str | None]) -> list[str]:
    """The columns that have no role and are not ``used``."""
    taken = {*used, *find_roles(sheet, used).values(), *sheet.factors}
    return [column for column in sheet.columns if column not in taken]


def covariate_columns(sheet: Sheet) -> list[str]:
    return list(filter(None, map(sheet.column, sheet.options.covariates or ())))


def read_distinct_fields(
    sheet: Sheet, used: Collection[str | None], covariates: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """``read_fields`` for the few distinct rows of a long table, and each row's place in those."""
    roles = find_roles(sheet, used)
    few, places = sheet.distinct([*roles.values(), *sheet.factors, *covariates])
    return read_fields(few, roles, covariates), places


def read_fields(sheet: Sheet, roles: dict[str, str], covariates: list[str]) -> pd.DataFrame:
    """The columns of these roles, then the covariates, indexed by line."""
    fields = pd.DataFrame(index=sheet.lines)
    if sheet.options.is_blind:
        roles = _blind_roles(sheet, roles)
    dated = [role for role in DATES if role in roles]
    if dated:
        fields[dated] = sheet.dates([roles[role] for role in dated])
    for role, column in roles.items():
        if role == "subject":
            fields[role] = _read_subjects(sheet, column)
        elif role in ("day", "mean_axis") or (role == "period" and _is_numbered(sheet, column)):
            fields[role] = _complete_numbers(sheet, column)
        elif role in ("treatment", "carryover"):
            fields[role] = _indicator_or_labels(_complete_labels(sheet, column))
        elif role == "sequence":
            fields[role] = _complete_labels(sheet, column)
        elif role == "period":
            fields[role] = _without_redcap_arm(one_spelling(_complete_labels(sheet, column)))
        elif role not in DATES:
            fields[role] = one_spelling(_complete_labels(sheet, column))
    if "carryover" in fields and fields["carryover"].dtype == object:
        odd = fields["carryover"][~fields["carryover"].str.casefold().isin(ANSWERS)]
        raise ValueError(
            f"{sheet.name}, line {odd.index[0]}: carryover must be 0/1 or yes/no, not "
            f"{odd.iloc[0]!r}."
        )
    if sheet.factors:
        first, *rest = (_complete_labels(sheet, column) for column in sheet.factors)
        fields[LEVELS] = first.str.cat(rest, sep=_JOINT) if rest else first
    for column in covariates:
        if column in fields:
            raise ValueError(f"{sheet.name}: {column!r} cannot be a covariate. Rename the column.")
        fields[column] = read_covariate(sheet, column)
    if adam.contradicts_sequence(sheet, fields):
        del fields["sequence"]
    return settle_arms(fields)


def _blind_roles(sheet: Sheet, roles: dict[str, str]) -> dict[str, str]:
    """The treatment may be needed to tell curves apart. It is read unless it was blanked out."""
    arm = roles.get("treatment")
    has_arms = arm and sheet.is_readable(arm) and sheet.comparable(arm).notna().all()
    unread = ["sequence", "carryover"] if has_arms else ARM_ROLES
    return {role: column for role, column in roles.items() if role not in unread}


def curve_keys(fields: Collection[str]) -> list[str]:
    """The fields that tell one curve from another. Without periods, the arm does."""
    occasion = "period" if "period" in fields else "treatment"
    return [key for key in ("subject", occasion, LEVELS, "day", "date") if key in fields]


def _read_subjects(sheet: Sheet, column: str) -> pd.Series:
    """Ids are text: 007 is not 7, and NA is somebody."""
    subjects = sheet.text(column)
    check_case(subjects, f"{sheet.name}, lines")
    return subjects


def check_case(subjects: pd.Series, where: str) -> None:
    distinct = subjects.drop_duplicates()
    alike = distinct[distinct.str.casefold().duplicated(keep=False)]
    if len(alike):
        pair = alike[alike.str.casefold() == alike.iloc[0].casefold()]
        raise ValueError(
            f"{where} {listing(pair.index)}: the ids {listing(pair)} differ only in letter case. "
            "Spell them alike if they are one subject, or rename one."
        )


def _is_numbered(sheet: Sheet, column: str) -> bool:
    return sheet.is_coded(column) or sheet.holds_numbers(column)


def _without_redcap_arm(periods: pd.Series) -> pd.Series:
    """REDCap ends each event's name with its own "arm", which is a group and not a time."""
    if not periods.str.contains(_REDCAP_ARM).all():
        return periods
    return periods.str.replace(_REDCAP_ARM, "", regex=True).astype(object)


def _in_numbered_order(periods: pd.Series) -> pd.Series:
    """Order labels such as "Period 2, day 1", if only one of their numbers changes."""
    if periods.dtype != object:
        return periods
    labels = sorted(periods.unique(), key=natural_key)
    parts = pd.DataFrame([re.split(r"(\d+)", label) for label in labels])
    changing = parts.columns[parts.nunique(dropna=False) > 1]
    if parts.shape[1] > 3 and len(changing) == 1 and changing[0] % 2:
        return periods.astype(pd.CategoricalDtype(labels, ordered=True))
    return periods


def _complete_numbers(sheet: Sheet, column: str) -> np.ndarray:
    values = sheet.numbers([column])[:, 0]
    if np.isnan(values).any():
        where = sheet.where(int(np.isnan(values).argmax()), column)
        raise ValueError(f"{where}: {column!r} is missing. Fill it in, or delete the row.")
    return values.astype(int) if np.all((values % 1 == 0) & (np.abs(values) < 2**53)) else values


def _complete_labels(sheet: Sheet, column: str) -> pd.Series:
    labels = sheet.text(column)
    missing = labels[labels.isin(["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "."])]
    if len(missing):
        raise ValueError(
            f"{sheet.name}, line {missing.index[0]}: {column!r} is {missing.iloc[0]!r}, a missing "
            "value. Fill it in, or delete the row."
        )
    return labels


def combine_fields(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Several files' fields as one table, spelled as if they had been one file."""
    if len(tables) == 1:
        return tables[0]
    names = {plain_name(name): name for table in tables[::-1] for name in table}
    fields = pd.concat(
        [t.rename(columns=lambda name: names[plain_name(name)]) for t in tables], ignore_index=True
    )
    for name, column in fields.items():
        if name == "subject":
            check_case(column, "In the files, rows")
        elif column.dtype.kind == "O" and name not in ("treatment", "sequence", LEVELS):
            fields[name] = one_spelling(column.dropna().astype(str))
    return settle_arms(fields)


def _indicator_or_labels(labels: pd.Series) -> pd.Series:
    answers = labels.str.casefold().map(ANSWERS)
    return answers.astype(int) if answers.notna().all() else labels


def read_covariate(sheet: Sheet, column: str) -> np.ndarray:
    """Numbers if most entries are, and otherwise text. NaN where a value is missing."""
    if not sheet.holds_numbers(column):
        return read_words(sheet, column)
    values = sheet.numbers([column], remedy=_COVARIATE_REMEDY)[:, 0]
    unknown = [code for code, text in sheet.value_labels(column).items() if means_missing(text)]
    return np.where(np.isin(values, unknown), np.nan, values)


def read_words(sheet: Sheet, column: str) -> np.ndarray:
    labels = sheet.text(column, required=False)
    return one_spelling(labels).mask(labels.str.casefold().isin(MISSING - {"none"})).to_numpy()


def covariate_names(fields: pd.DataFrame) -> list[str]:
    return [name for name in fields.columns if name not in (*DESIGN_COLUMNS, *DATES, LEVELS)]


def factor_levels(fields: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """A column for each factor, under the name that the options give it."""
    if LEVELS not in fields:
        return fields[[]]
    levels = fields[LEVELS].str.split(_JOINT, expand=True).astype(object)
    return levels.set_axis(options.factor_columns, axis=1)


def with_arms_of_factors(fields: pd.DataFrame) -> pd.DataFrame:
    """Without a treatment column, each combination of the factors' levels is an arm."""
    if LEVELS in fields and "treatment" not in fields:
        fields = fields.assign(treatment=fields[LEVELS].str.replace(_JOINT, ", ").astype(object))
    return fields.drop(columns=LEVELS, errors="ignore")


def to_design(
    fields: pd.DataFrame, options: ReadOptions, name: str
) -> tuple[pd.DataFrame, CheckedDesign | None]:
    """The design, with arms coded and carryover derived if the table does not give it."""
    fields = with_arms_of_factors(fields)
    for role in ["subject"] if options.is_blind else ["subject", "treatment"]:
        if role not in fields:
            raise ValueError(
                f"{name} has no {options.columns.get(role, role)!r} column; it has "
                f"{listing(fields.columns, 15)}. Name the right one with --{role}, or give a "
                "schedule with --design."
            )
    if options.is_blind:
        return fields.drop(columns=[*ARM_ROLES, *DATES], errors="ignore"), None
    if options.covariates is None:
        fields = fields.drop(columns=_unusable(fields, options))
    if "period" in fields:
        fields = fields.assign(period=_in_numbered_order(fields["period"]))
    covariates = covariate_names(fields)
    check_names(fields.columns)
    for column in covariates:
        if fields[column].isna().any():
            row = fields.index[fields[column].isna()][0]
            raise ValueError(
                f"{name}: the covariate {column!r} is missing for subject "
                f"{fields['subject'][row]!r}. Fill it in, or leave it out of --covariates."
            )
    optional = {
        role: role if role in fields else None
        for role in ("day", "sequence", "stratum", "mean_axis")
    }
    if "date" in fields and "day" not in fields and "period" in fields:
        tell(
            "no-day-column",
            f"{name} has dates but no day column, so the effect is one curve for all days.",
        )
    carryover = "carryover" if "carryover" in fields else "auto"
    roles = {
        "subject": "subject",
        "period": "period",
        "day": optional.pop("day"),
        "treatment": "treatment",
        "carryover": carryover if options.carryover else None,
        **optional,
    }
    any_control = options.any_control or bool(options.factors)
    control = find_controls(fields["treatment"], options.control, any_control)
    design, checked = design_from_roles(fields, roles, control, covariates, options.period_length)
    if "period" not in design:
        tell(
            "no-period-column",
            f"{name} has no period column, so the order of the arms is taken as not recorded. If "
            "a column gives it, name that with --period.",
        )
    return design, checked


def _unusable(fields: pd.DataFrame, options: ReadOptions) -> list[str]:
    """The unlisted covariates that a design cannot have, for their gaps or their names."""
    roles = {role for role in DESIGN_COLUMNS if role in fields}
    if not options.carryover:
        roles.discard("carryover")
    if "period" not in roles:
        roles.discard("sequence")

    def resembles_role(name: str) -> bool:
        try:
            check_names([*roles, name])
        except ValueError:
            return True
        return False

    return [n for n in covariate_names(fields) if fields[n].isna().any() or resembles_role(n)]
