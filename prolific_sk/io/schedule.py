"""Joining curves to the sheet of who took what when."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk.design.sequences import read_plan
from prolific_sk.design.trial import check_design
from prolific_sk.exceptions import listing, tell
from prolific_sk.io.fields import covariate_names, to_design
from prolific_sk.io.options import MAX_DAYS, ReadOptions
from prolific_sk.io.recordings import Recording


def name_recording(recording: Recording, subjects: Iterable[str]) -> Recording:
    """Give a device's file the schedule's id that its identity, name or folder spells."""
    spelled = {subject.casefold(): subject for subject in subjects}
    names = [recording.subject, *recording.other_names]
    found = list(
        dict.fromkeys(spelled[name.casefold()] for name in names if name.casefold() in spelled)
    )
    if len(found) > 1:
        raise ValueError(
            f"{recording.source} could belong to subjects {listing(found)}, going by the id in it, "
            "its name and its folder. Rename the file or folder, or correct the id."
        )
    return replace(recording, subject=found[0]) if found else recording


def match_subjects(recorded: pd.Series, planned: pd.Series, name: str) -> pd.Series:
    """The curves' ids as the sheet spells them. Ids on only one side are reported."""
    spelled = {subject.casefold(): subject for subject in planned}
    matched = recorded.map(
        {subject: spelled.get(subject.casefold(), subject) for subject in set(recorded)}
    )
    unplanned, unrecorded = sorted(set(matched) - set(planned)), sorted(set(planned) - set(matched))
    hint = " Leading zeros count: 007 is not 7." * bool(
        {s.lstrip("0") for s in unplanned} & {s.lstrip("0") for s in unrecorded}
    )
    if not set(matched) & set(planned):
        raise ValueError(
            f"No subject is in both the curves ({listing(unplanned)}) and {name} "
            f"({listing(unrecorded)}). Spell the ids alike.{hint}"
        )
    if unplanned:
        tell(
            f"Subjects {listing(unplanned, 50)} have curves but are not in {name}, and were left "
            f"out.{hint}"
        )
    if unrecorded:
        tell(f"Subjects {listing(unrecorded, 50)} are in {name} but have no curves.")
    return matched


def plan_periods(fields: pd.DataFrame, options: ReadOptions, name: str) -> pd.DataFrame:
    """The design of a sheet with a row per subject and period, recorded or not."""
    fields = fields.copy()
    for column in covariate_names(fields) if "subject" in fields else ():
        by_subject = fields.groupby("subject")[column]
        filled = fields[column].where(
            fields[column].notna() | (by_subject.transform("nunique") > 1),
            by_subject.transform("first"),
        )
        if filled.isna().sum() < fields[column].isna().sum():
            tell(
                f"{name}: empty cells of {column!r} took the subject's one value in its other rows."
            )
        fields[column] = filled
    design = to_design(fields, options, name)
    trial = check_design(design)
    return design.assign(sequence=trial.unsort(read_plan(trial).sequence[trial.subject]) + 1)


def join_by_date(
    curves: pd.DataFrame, schedule: pd.DataFrame, options: ReadOptions, name: str
) -> pd.DataFrame:
    """The design of the curves that fall in a period. Both its dates are included."""
    if "date" not in curves or "subject" not in curves:
        raise ValueError(
            f"To be matched to {name}, the curves need a subject and a date: see --subject and "
            "--date."
        )
    plan = plan_periods(schedule.drop(columns=["day", "date"], errors="ignore"), options, name)
    plan = plan.assign(start=schedule["start"], end=schedule["end"])
    _check_dates(plan, name)
    curves = curves.assign(subject=match_subjects(curves["subject"], plan["subject"], name))
    own = [column for column in covariate_names(curves) if column not in plan]
    joined = curves[["subject", "date", *own]].reset_index(names="curve").merge(plan, on="subject")
    inside = joined[joined["date"].between(joined["start"], joined["end"])].set_index("curve")
    if inside.empty:
        raise ValueError(
            f"No curve ({curves['date'].min():%Y-%m-%d} to {curves['date'].max():%Y-%m-%d}) falls "
            f"in a period of {name} ({plan['start'].min():%Y-%m-%d} to "
            f"{plan['end'].max():%Y-%m-%d}). Check the dates."
        )
    outside = joined["curve"].nunique() - len(inside)
    if outside:
        tell(f"{outside:,} days fall outside the periods of {name} and were left out.")
    inside["day"] = (inside["date"] - inside["start"]).dt.days + 1
    if "weekend" in (options.covariates or ()) and "weekend" not in inside:
        inside["weekend"] = (inside["date"].dt.dayofweek >= 5).astype(int)
    return inside.drop(columns=["date", "start", "end"]).sort_index()


def join_by_key(
    curves: pd.DataFrame, sheet: pd.DataFrame, options: ReadOptions, name: str
) -> pd.DataFrame:
    """Join on the subject, period and day that both have; with none, row by row."""
    keys = [key for key in ("subject", "period", "day", "date") if key in curves and key in sheet]
    if len(curves) == len(sheet) and all(np.array_equal(curves[key], sheet[key]) for key in keys):
        joined = sheet.set_axis(curves.index)
    elif "subject" not in keys or sheet.duplicated(keys).any():
        raise ValueError(
            f"{name} ({len(sheet)} rows) cannot be matched to the {len(curves)} curves. It needs "
            "one row per curve, or per subject and period as in the curves' file, or start and end "
            "dates."
        )
    else:
        if keys == ["subject", "period"] and "treatment" in sheet:
            sheet, planned = plan_periods(sheet, options, name), True
        else:
            planned = False
        curves = curves.assign(subject=match_subjects(curves["subject"], sheet["subject"], name))
        joined = (
            curves[keys]
            .reset_index(names="curve")
            .merge(sheet.astype({k: object for k in keys}), on=keys)
        )
        joined = joined.set_index("curve").infer_objects()
        unmatched = curves["subject"].isin(sheet["subject"]).sum() - len(joined)
        if joined.empty:
            raise ValueError(
                f"No row of {name} has the {' and '.join(keys)} of a curve. Spell them alike."
            )
        if unmatched:
            tell(f"{unmatched:,} curves have no row in {name} and were left out.")
        if planned:
            return joined.join(
                curves[
                    [
                        c
                        for c in ("day", "mean_axis", *covariate_names(curves))
                        if c in curves and c not in joined
                    ]
                ]
            )
    return to_design(
        joined.join(curves.drop(columns=joined.columns, errors="ignore")), options, name
    )


def _check_dates(plan: pd.DataFrame, name: str) -> None:
    ordered = plan.sort_values(["subject", "start"])
    length = (ordered["end"] - ordered["start"]).dt.days
    previous_end = ordered.groupby("subject")["end"].shift()
    period = check_design(ordered)
    problems = {
        "ends before it starts": length < 0,
        f"is longer than the limit of {MAX_DAYS:,} days": length > MAX_DAYS,
        "is listed twice": ordered.duplicated(["subject", "period"]),
        "overlaps the one before; both the start and the end date belong to a period": ordered[
            "start"
        ]
        <= previous_end,
        "is dated out of order": pd.Series(period.unsort(period.period), ordered.index)
        .groupby(ordered["subject"])
        .diff()
        .lt(0)
        & (ordered["period"].dtype.kind in "iuf"),
    }
    for problem, rows in problems.items():
        if rows.any():
            line, row = next(ordered[rows].iterrows())
            raise ValueError(
                f"{name}, line {line}: period {row['period']} of subject {row['subject']!r} "
                f"({row['start']:%Y-%m-%d} to {row['end']:%Y-%m-%d}) {problem}. Correct the dates."
            )
