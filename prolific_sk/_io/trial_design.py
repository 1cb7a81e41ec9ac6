"""The design of the curves that were read: from their own columns, or from a second file."""

from collections import Counter

import numpy as np
import pandas as pd

from prolific_sk._formatting import listing
from prolific_sk._io.design_fields import (
    LEVELS,
    covariate_names,
    curve_keys,
    factor_levels,
    to_design,
)
from prolific_sk._io.read_options import HEADINGS, MAX_DAYS, ReadOptions
from prolific_sk._io.series import Contents, ReadCurves
from prolific_sk._io.stacking import Inputs
from prolific_sk._notes import tell
from prolific_sk._trial.columns import (
    DESIGN_COLUMNS,
    natural_key,
    plain_name,
    read_arms,
    read_labels,
)
from prolific_sk._trial.design import CheckedDesign
from prolific_sk._trial.sequences import UNKNOWN, Recorded, find_sequences


def build_design(
    read: ReadCurves, inputs: Inputs, name: str, options: ReadOptions
) -> tuple[pd.DataFrame, CheckedDesign | None, pd.DataFrame]:
    """The design, its check and the other columns, indexed by curve.

    There is no check if only the schedule was checked.
    """
    others = inputs.other_columns(read)
    source = inputs.plan or Contents(schedule=inputs.embedded_schedule())
    if source.schedule is None:
        if inputs.recordings and not options.is_blind:
            raise ValueError(
                "Timed records need a schedule of subject, period, start, end and arm: give "
                "--design."
            )
        fields = read.fields.join(_unlisted(others, options))
        others = _with_factors(others, [read.fields], options)
        return *to_design(fields, options, name), others
    plan, of_plan = source.schedule, source.others.values.reindex(source.schedule.index)
    if "start" in plan or set(curve_keys(plan)) - {LEVELS} == {"subject", "period"}:
        plan = plan.assign(**_filled(plan[covariate_names(plan)], plan["subject"], name))
        of_plan = _filled(of_plan, plan["subject"], name)
    plan = plan.assign(**_unlisted(of_plan, options))
    if "start" in plan and ("date" in read.fields or "period" not in read.fields):
        (design, rows), checked = _join_by_date(read.fields, plan, options, name), None
    else:
        _check_not_half_dated(read.fields, plan, source.others.headings, name)
        plan = plan.drop(columns=["start", "end"], errors="ignore")
        design, checked, rows = _join_by_key(read.fields, others, plan, options, name)
    of_plan = of_plan.iloc[rows].set_axis(design.index)
    others = of_plan.join(others.drop(columns=of_plan.columns, errors="ignore"))
    of_curves = [plan.iloc[rows].set_axis(design.index), read.fields.loc[design.index]]
    return (
        design,
        checked,
        _with_factors(others, of_curves, options),
    )


def _with_factors(
    others: pd.DataFrame, tables: list[pd.DataFrame], options: ReadOptions
) -> pd.DataFrame:
    """The factors come from the first of the tables that has them."""
    if not options.factors or options.is_blind:
        return others
    fields = next((table for table in tables if LEVELS in table), None)
    if fields is None:
        raise ValueError(
            f"The factors {listing(options.factor_columns)} must all be columns of the table that "
            "gives the design. Add them to it."
        )
    return others.assign(**factor_levels(fields, options))


def _unlisted(others: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """If no covariates are listed, the design has the other columns, to be named later."""
    names = covariate_names(others) if options.covariates is None else []
    chosen_by = {plain_name(condition.column) for condition in options.conditions}
    return others[[name for name in names if plain_name(name) not in chosen_by]]


def _filled(columns: pd.DataFrame, subjects: pd.Series, name: str) -> pd.DataFrame:
    """A schedule may give a subject's characteristics in only one of the subject's rows."""
    columns = columns.copy()
    for heading, column in columns.items():
        by_subject = column.groupby(subjects)
        filled = column.where(
            column.notna() | (by_subject.transform("nunique") > 1), by_subject.transform("first")
        )
        if column.isna().any() and filled.notna().all():
            columns[heading] = filled
            tell(
                "covariate-filled",
                f"{name}: empty cells of {heading!r} took the subject's value in other rows.",
            )
    return columns


def _check_not_half_dated(
    curves: pd.DataFrame, plan: pd.DataFrame, headings: list[str], name: str
) -> None:
    """Dated curves without periods need both the start and the end of each period."""
    if "date" not in curves or "period" in curves or "date" in plan:
        return
    for role, other in [("start", "end"), ("end", "start")]:
        if any(plain_name(heading) in HEADINGS[other] for heading in headings):
            raise ValueError(
                f"{name} has no {role!r} column; it has {listing([*plan, *headings], 15)}. Name "
                f"the right one with --{role}."
            )


def select_curves(curves: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    return curves if rows.equals(curves.index) else curves.loc[rows].reset_index(drop=True)


def check_named_columns(design: pd.DataFrame, options: ReadOptions) -> None:
    """A column that the user named must not go unnoticed."""
    present = {plain_name(name) for name in design.columns}
    absent = [name for name in options.covariates or () if plain_name(name) not in present]
    absent += [
        name
        for role, name in options.columns.items()
        if role in DESIGN_COLUMNS and role not in design and not options.is_blind
    ]
    if absent:
        raise ValueError(
            f"There is no column {listing(absent)}; the design has {listing(design.columns, 15)}."
        )


def _match_subjects(recorded: pd.Series, planned: pd.Series, name: str) -> pd.Series:
    """The curves' ids as the sheet spells them. Ids on only one side are reported."""
    in_plan = set(planned.unique())
    spelled = {subject.casefold(): subject for subject in in_plan}
    matched = recorded.map(
        {subject: spelled.get(subject.casefold(), subject) for subject in recorded.unique()}
    )
    with_curves = set(matched.unique())
    unplanned, unrecorded = sorted(with_curves - in_plan), sorted(in_plan - with_curves)
    hint = ""
    if {s.lstrip("0") for s in unplanned} & {s.lstrip("0") for s in unrecorded}:
        hint = " Leading zeros count: 007 is not 7."
    if not with_curves & in_plan:
        raise ValueError(
            f"No subject is in both the curves ({listing(unplanned)}) and {name} "
            f"({listing(unrecorded)}). Spell the ids alike, or give --subject-pattern if an id is "
            f"only part of a file's name.{hint}"
        )
    if unplanned:
        tell(
            "subjects-unscheduled",
            f"Subjects {listing(unplanned, 50)} have curves but are not in {name}, and were left "
            f"out.{hint}",
        )
    if unrecorded:
        tell(
            "subjects-unrecorded",
            f"Subjects {listing(unrecorded, 50)} are in {name} but have no curves.",
        )
    return matched


def _period_design(fields: pd.DataFrame, options: ReadOptions, name: str) -> pd.DataFrame:
    """The design of a sheet with a row per subject and period, recorded or not."""
    design = to_design(fields, options, name)[0]
    if "period" not in design or options.is_blind:
        return design
    return design.assign(sequence=_number_sequences(design))


def _number_sequences(design: pd.DataFrame) -> np.ndarray:
    """Each row's sequence, from 1. ``make_design`` has checked the design."""
    (subject, subjects), (period, periods) = (read_labels(design[k]) for k in ("subject", "period"))
    arm, arms = read_arms(design["treatment"])
    table = np.full((len(subjects), len(periods)), UNKNOWN)
    table[subject, period] = 2 * arm + np.asarray(design.get("carryover", 0))
    group = None
    if "sequence" in design:
        group = np.empty(len(subjects), dtype=int)
        group[subject] = read_labels(design["sequence"])[0]
    sequences = find_sequences(Recorded(table, subjects, periods), group, len(arms))
    return sequences.sequence[subject] + 1


def _join_by_date(
    curves: pd.DataFrame, schedule: pd.DataFrame, options: ReadOptions, name: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """The design of the curves that fall in a period, and each one's row in the schedule.

    Both dates of a period belong to it.
    """
    if "date" not in curves or "subject" not in curves:
        raise ValueError(
            f"To be matched to {name}, the curves need a subject and a date: see --subject and "
            "--date."
        )
    if schedule["period"].dtype.kind == "O":
        places = schedule.groupby("subject")["start"].rank().groupby(schedule["period"]).mean()
        order = places.sort_values(kind="stable").index
        if (
            order.str.contains(r"\d").all()
            and order.str.replace(r"\d+", "", regex=True).nunique() == 1
        ):
            order = sorted(order, key=natural_key)
        schedule = schedule.assign(period=pd.Categorical(schedule["period"], order, ordered=True))
    plan = _period_design(schedule.drop(columns=["day", "date"], errors="ignore"), options, name)
    plan = plan.assign(start=schedule["start"], end=schedule["end"])
    _check_dates(plan, name)
    curves = curves.assign(subject=_match_subjects(curves["subject"], plan["subject"], name))
    extra = _columns_of_curves(curves, [*plan.columns, "day"], ["subject", "date", LEVELS], name)
    periods = plan[["subject", "start", "end"]].assign(row=np.arange(len(plan)))
    joined = curves[["subject", "date"]].reset_index(names="curve").merge(periods, on="subject")
    inside = joined[joined["date"].between(joined["start"], joined["end"])]
    inside = inside.set_index("curve").sort_index()
    if inside.empty:
        raise ValueError(
            f"No curve ({curves['date'].min():%Y-%m-%d} to {curves['date'].max():%Y-%m-%d}) falls "
            f"in a period of {name} ({plan['start'].min():%Y-%m-%d} to "
            f"{plan['end'].max():%Y-%m-%d}). Check the dates."
        )
    outside = joined["curve"].nunique() - len(inside)
    if outside:
        tell(
            "days-outside-periods",
            f"{outside:,} days fall outside the periods of {name} and were left out.",
        )
    planned = plan[plan["subject"].isin(curves["subject"].unique())]
    unrecorded = ((planned["end"] - planned["start"]).dt.days + 1).sum() - len(
        inside.drop_duplicates(["subject", "date"])
    )
    if unrecorded:
        tell(
            "days-unrecorded",
            f"{unrecorded:,} scheduled days of the recorded subjects have no record at all.",
        )
    rows = inside["row"].to_numpy()
    design = plan.drop(columns=["subject", "start", "end"]).iloc[rows].set_axis(inside.index)
    design = curves.loc[inside.index, ["subject", *extra]].join(design)
    design["day"] = (inside["date"] - inside["start"]).dt.days + 1
    if "weekend" in (options.covariates or ()) and "weekend" not in design:
        design["weekend"] = (inside["date"].dt.day_of_week >= 5).astype(int)
    return _named_like(design, plan), rows


def _join_by_key(
    curves: pd.DataFrame, others: pd.DataFrame, sheet: pd.DataFrame, options: ReadOptions, name: str
) -> tuple[pd.DataFrame, CheckedDesign | None, np.ndarray]:
    """Join on the subject, period and day that both have; failing that, row by row.

    Returns the design, its check, and each curve's row in the sheet.
    """
    keys = curve_keys([key for key in curves if key in sheet])
    without_arms = [key for key in keys if key not in ("treatment", LEVELS)]
    if without_arms and not sheet.duplicated(without_arms).any():
        keys = without_arms
    if "subject" not in keys or sheet.duplicated(keys).any():
        same = len(curves) == len(sheet) and all(np.array_equal(curves[k], sheet[k]) for k in keys)
        unread = _unnamed_keys(curves, others, sheet) if same else list(others)
        if unread or not same:
            hint = f" Name the curves' columns {listing(unread)} with options such as --subject."
            raise ValueError(
                f"{name} ({len(sheet)} rows) cannot be matched to the {len(curves)} curves. Both "
                "need the subject, period and day, or the same rows in the same order."
                + (hint if unread else "")
            )
        tell("matched-by-row", f"The curves were matched to {name} row by row.")
        extra = _columns_of_curves(curves, list(sheet.columns), keys, name)
        joined = sheet.set_axis(curves.index).join(curves[extra])
        return *to_design(joined, options, name), np.arange(len(sheet))

    planned = keys == ["subject", "period"] and ("treatment" in sheet or LEVELS in sheet)
    sheet = _period_design(sheet, options, name) if planned else sheet
    curves = curves.assign(subject=_match_subjects(curves["subject"], sheet["subject"], name))
    extra = _columns_of_curves(curves, list(sheet.columns), keys, name)
    place = pd.MultiIndex.from_frame(sheet[keys]).get_indexer(
        pd.MultiIndex.from_frame(curves[keys])
    )
    if (place < 0).all():
        raise ValueError(
            f"No row of {name} has the {' and '.join(keys)} of a curve. Spell them alike."
        )
    unmatched = np.sum(curves["subject"].isin(sheet["subject"]) & (place < 0))
    if unmatched:
        tell("curves-unmatched", f"{unmatched:,} curves have no row in {name} and were left out.")
    rows = place[place >= 0]
    joined = sheet.iloc[rows].set_axis(curves.index[place >= 0]).join(curves[extra])
    if planned:
        return (
            _named_like(joined.drop(columns=["date", LEVELS], errors="ignore"), sheet),
            None,
            rows,
        )
    return *to_design(joined, options, name), rows


def _unnamed_keys(curves: pd.DataFrame, others: pd.DataFrame, sheet: pd.DataFrame) -> list[str]:
    """The curves' other columns that seem to be the design's subjects, periods or days.

    The rows of the two files may then be in different orders, and must not be paired as they come.
    """

    def entries(column: pd.Series) -> pd.Series:
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        texts = numbers.astype(str).where(numbers.notna(), column.astype(str))
        return texts.str.casefold().reset_index(drop=True)

    def is_key(column: pd.Series, key: str) -> bool:
        ours, theirs = entries(column), entries(sheet[key])
        if key == "subject":
            as_many = column.dtype.kind == "O" and ours.nunique() == theirs.nunique()
            return as_many or len({*ours} & {*theirs}) > 0.7 * len({*ours, *theirs})
        subjects = sheet["subject"].tolist()
        is_reordered = Counter(zip(subjects, ours)) == Counter(zip(subjects, theirs))
        return is_reordered and not ours.equals(theirs)

    keys = [key for key in curve_keys(sheet) if key not in curves] if "subject" in sheet else []
    return [name for name in others if any(is_key(others[name], key) for key in keys)]


def _named_like(design: pd.DataFrame, plan: pd.DataFrame) -> pd.DataFrame:
    """Restore the arms' names, which pandas drops in a join."""
    design.attrs = dict(plan.attrs)
    return design


def _columns_of_curves(
    curves: pd.DataFrame, given: list[str], keys: list[str], name: str
) -> list[str]:
    """The curves' columns that the design does not give; say which it overrules."""
    overruled = [column for column in curves if column in given and column not in keys]
    if overruled:
        tell(
            "design-overrules",
            f"{listing(overruled)} were taken from {name}, not from the curves' file.",
        )
    return [column for column in curves if column not in (*given, *keys)]


def _check_dates(plan: pd.DataFrame, name: str) -> None:
    plan = plan.sort_values(["subject", "start"])
    length = (plan["end"] - plan["start"]).dt.days
    overlaps = plan["start"] <= plan.groupby("subject")["end"].shift()
    number = pd.Series(read_labels(plan["period"])[0], plan.index)
    problems = {
        "ends before it starts": length < 0,
        f"is longer than the limit of {MAX_DAYS:,} days": length > MAX_DAYS,
        "is listed twice": plan.duplicated(["subject", "period"]),
        "overlaps the one before; a period includes both its start and its end date": overlaps,
        "is dated out of order": number.groupby(plan["subject"]).diff() < 0,
    }
    for problem, rows in problems.items():
        if rows.any():
            line, row = next(plan[rows].iterrows())
            raise ValueError(
                f"{name}, line {line}: period {row['period']} of subject {row['subject']!r} "
                f"({row['start']:%Y-%m-%d} to {row['end']:%Y-%m-%d}) {problem}. Correct the dates; "
                "a spreadsheet may have swapped their day and month."
            )
