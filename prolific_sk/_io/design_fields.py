"""A sheet's design columns, and the columns that have no role."""

import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk._formatting import listing
from prolific_sk._io.cells import ANSWERS, first_rows, group_codes
from prolific_sk._io.read_options import Label, ReadOptions, as_list, match_label, means_missing
from prolific_sk._io.series import OtherColumns
from prolific_sk._io.sheet import Sheet
from prolific_sk._io.standards import contradicts_sequence
from prolific_sk._notes import collect, tell
from prolific_sk._trial.columns import (
    CONTROLS,
    DESIGN_COLUMNS,
    RESTING,
    check_names,
    natural_key,
    plain_name,
)
from prolific_sk._trial.design import CheckedDesign
from prolific_sk._trial.grid import MISSING, label_number
from prolific_sk._trial.make_design import design_from_roles

# Which labels are one arm, and which arm is the control.

_WORD_LETTERS = 4
_SLIP_SHARE = 0.1


def _tidy(label: str) -> str:
    return unicodedata.normalize("NFKC", label).rstrip(".,;:")


def _folded(label: str) -> str:
    return _tidy(label).casefold()


def one_spelling(labels: pd.Series, key: Callable[[str], Hashable] = _folded) -> pd.Series:
    """Labels that differ only in case, width or a closing stop take the commonest spelling."""
    by_rarity = labels.value_counts().index[::-1]
    spellings = {key(label): label for label in by_rarity}
    return labels.map({label: spellings[key(label)] for label in by_rarity}).astype(object)


def settle_arms(fields: pd.DataFrame) -> pd.DataFrame:
    """Give each arm and sequence one spelling. Case matters unless the design shows not."""
    if "treatment" in fields and fields["treatment"].dtype.kind == "O":
        fields = fields.assign(treatment=_one_word_an_answer(fields["treatment"].astype(str)))
    named = "treatment" in fields and fields["treatment"].dtype.kind == "O"
    if named:
        written = fields["treatment"].astype(str)
        arms = one_spelling(written, lambda a: _tidy(a) if label_number(a) is None else float(a))
        families = _families(arms.unique())
        for family in families:
            if len(family) > 1 and _is_one_arm(fields.assign(treatment=arms), family, families):
                arms = arms.mask(arms.isin(family), arms[arms.isin(family)].value_counts().idxmax())
        for arm, spellings in written.groupby(arms).unique().items():
            if len(spellings) > 1:
                tell(
                    "arm-spellings-merged",
                    f"The labels {listing(sorted(spellings))} were taken as one arm, {arm!r}.",
                )
        fields = fields.assign(treatment=arms)
    if "sequence" in fields:
        case_counts = named and len(_families(arms.unique())) < arms.nunique()
        sequences = fields["sequence"].astype(str)
        fields = fields.assign(sequence=one_spelling(sequences, _tidy if case_counts else _folded))
    return fields


def _one_word_an_answer(arms: pd.Series) -> pd.Series:
    """Arms such as Yes and No keep their names, in one spelling each. 0 and 1 become numbers."""
    answers = _indicator_or_labels(arms)
    if answers is arms or arms.str.match(r"\d").any():
        return answers.astype(object) if answers is arms else answers
    return one_spelling(arms, lambda arm: ANSWERS[arm.casefold()])


def _families(labels: Iterable[str]) -> list[list[str]]:
    families: dict[str, list[str]] = {}
    for label in sorted(labels):
        families.setdefault(_folded(label), []).append(label)
    return list(families.values())


def _is_one_arm(fields: pd.DataFrame, family: list[str], families: list[list[str]]) -> bool:
    if plain_name(family[0]) in (*CONTROLS, *RESTING):
        return True
    keys = [key for key in ("subject", "sequence", "period", "treatment") if key in fields]
    rows = fields.loc[fields["treatment"].isin(family), keys].drop_duplicates()
    if "period" in rows:
        # A subject, or a sequence, has one arm in a period.
        for owner in {"subject", "sequence"} & set(rows):
            spellings = rows.groupby([owner, "period"], observed=True)["treatment"].nunique()
            if spellings.max() > 1 and (len(family) == 2 or len(families) > 1):
                return True
    if "subject" not in rows or len(families) == 1:
        return False
    is_word = sum(map(str.isalpha, family[0])) >= _WORD_LETTERS
    had_several = rows.groupby("subject", observed=True)["treatment"].nunique() > 1
    if had_several.any():
        return is_word and had_several.mean() < 0.5
    slips = rows["treatment"].value_counts(normalize=True).max() >= 1 - _SLIP_SHARE
    return is_word or slips or all(len(other) > 1 for other in families)


def find_controls(
    arms: pd.Series, control: Label | Sequence[Label] | None, any_control: bool
) -> list[Label] | None:
    """The labels that ``control`` names, or else the one that is called a control.

    With ``any_control``, the first arm in natural order serves if neither settles it.
    """
    given = as_list(control)
    if arms.dtype.kind in "biuf":
        return [ANSWERS.get(str(label).casefold(), label) for label in given] or None
    labels = sorted(set(arms), key=natural_key)
    by_answer = {ANSWERS.get(str(label).casefold()): label for label in labels}
    if set(by_answer) == {0, 1} and len(labels) == 2:
        answers = [ANSWERS.get(str(label).casefold()) for label in given or [0]]
        if None not in answers:
            return [by_answer[answer] for answer in answers]
    for family in _families(labels):
        if len(family) > 1:
            tell(
                "arms-differ-in-case",
                f"{listing(family)} differ only in letter case, and were kept as {len(family)} "
                "arms. If they are one, spell them alike.",
            )
    controls: list[Label] = [c for name in given for c in match_label(name, labels) or [str(name)]]
    if not controls:
        controls = [label for label in labels if plain_name(label) in CONTROLS]
        if any_control:
            arms_given = [label for label in labels if plain_name(label) not in RESTING]
            controls = [*(controls or arms_given or labels)[:1]]
        if len(controls) != 1:
            raise ValueError(
                f"The arms are {listing(labels)}. Name the control arm with --control."
            )
    resting = [label for label in labels if plain_name(label) in RESTING and label not in controls]
    if resting or not given:
        tell("control-found", f"The control is {' and '.join(map(repr, controls + resting))}.")
    return [*controls, *resting]


# A sheet's design columns: typed values under the design's names.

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
        elif role == "carryover":
            fields[role] = _indicator_or_labels(_complete_labels(sheet, column))
        elif role in ("treatment", "sequence"):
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
    if contradicts_sequence(sheet, fields):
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


# The columns that have no role and were not named. Reading them never raises an error.

_FIRST_ROWS = 2_000


def unnamed_columns(sheet: Sheet, used: Collection[str | None]) -> list[str]:
    named = covariate_columns(sheet)
    return [column for column in unread_columns(sheet, used) if column not in named]


def read_other_columns(sheet: Sheet, columns: list[str], curve: np.ndarray) -> OtherColumns:
    """``curve`` numbers the rows that belong together, in order of appearance."""
    values = {}
    for column in filter(sheet.is_readable, columns):
        rows = _distinct_rows(sheet, column, curve)
        if rows is None:
            continue
        few = sheet.take(rows, [column])
        try:
            with collect(silent=True):
                entries = read_covariate(few, column)
        except ValueError:  # numbers, with some words among them
            entries = read_words(few, column)
        values[column] = pd.Series(entries, dtype=entries.dtype).groupby(curve[rows]).first()
    return OtherColumns(columns, pd.DataFrame(values, range(curve.max() + 1)))


def _distinct_rows(sheet: Sheet, column: str, curve: np.ndarray) -> np.ndarray | None:
    """The first row of each curve's entries; None if the column changes within a curve.

    Spelling is no change. Nor is an empty cell, unless the column is a remark: a text that some
    curves lack altogether.
    """
    if len(sheet) > 10 * _FIRST_ROWS and _changes_early(sheet, column, curve[:_FIRST_ROWS]):
        return None
    rows = first_rows(group_codes([curve, sheet.codes(column)]))
    if len(rows) == curve.max() + 1:
        return rows
    few = sheet.take(rows, [column])
    counts = few.comparable(column).groupby(curve[rows]).nunique()
    is_remark = counts.min() == 0 and not few.holds_numbers(column)
    return None if counts.max() > 1 or is_remark else rows


def _changes_early(sheet: Sheet, column: str, curve: np.ndarray) -> bool:
    """Most changing columns show it in their first rows, which spares reading the others."""
    top = replace(sheet, columns={column: sheet.columns[column].slice(0, len(curve))})
    return bool(top.comparable(column).groupby(curve).nunique().max() > 1)


def stack_others(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Several files' other columns, spelled as if they had been one file."""
    if len(tables) == 1:
        return tables[0]
    spellings = {plain_name(name): name for table in tables[::-1] for name in table}

    def respelled(table: pd.DataFrame) -> pd.DataFrame:
        names = pd.Index([spellings[plain_name(name)] for name in table], dtype=object)
        return table.set_axis(names.where(~names.duplicated(keep=False), table.columns), axis=1)

    stacked = pd.concat(map(respelled, tables))
    for name, column in stacked.items():
        if column.dtype.kind == "O":
            words = column.dropna().astype(str)
            spelled = dict(zip(column.dropna(), one_spelling(words)))
            stacked[name] = column.map(spelled).astype(object)
    return stacked


def one_per_curve(others: pd.DataFrame, curve: np.ndarray) -> pd.DataFrame:
    """A row for each curve, of the columns on which all of its rows agree."""
    groups = others.groupby(curve)
    agreeing = [name for name in others if groups[name].nunique().max() <= 1]
    return groups.first()[agreeing].reset_index(drop=True)
