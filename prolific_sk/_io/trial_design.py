"""The design of the curves that were read: from their own columns, or from a second file."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from prolific_sk._formatting import listing
from prolific_sk._io.cells import group_codes, varies_within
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
from prolific_sk._trial.checked import split_channels
from prolific_sk._trial.columns import (
    DESIGN_COLUMNS,
    natural_key,
    plain_name,
    read_arms,
    read_labels,
)
from prolific_sk._trial.design import CheckedDesign
from prolific_sk._trial.sequences import UNKNOWN, Recorded, find_sequences

# Finding the unlisted columns that are other outcomes, and so must not be adjusted for.
#
# Adjusting for another outcome removes the treatment's effect with it. Nothing here looks at the
# treatment, so the choice leaves a permutation test valid.

# Words of a heading, which are split at punctuation and before a capital.
_BASELINE = re.compile(
    r"base.*|.*baseline.*|basal|[a-z]{0,3}bl|pre|pre(dos|treat|test|val|meal).*|before|initial|screen.*"
    r"|run-?in|fasting|ausgang.*|[tcy]0"
)
_CHANGE = re.compile(r"p?chg|change.*|cfb|diff.*|delta|ratio|adj.*|corr.*|from|minus|post|over")
_CONDITION = re.compile(
    r"week(end|day)?|dow|(holi|work|school)day|month|season|year|date|day|dose.*|dosis|age|visit"
)
# The usual results of a noncompartmental analysis, also as logarithms.
_KINETICS = re.compile(
    r"(ln|log(10|2|e)?|l)?([it]?au[cm]c?(last|lst|inf|if[op]|all|tau|t|\d.*)?|[ct]max|cmin|cavg?|[ct]last"
    r"|thalf|halflife|lambdaz|lamz|kel|clf|vzf|mrt)"
)
_CLOSE = 0.8
_VERY_CLOSE = 0.95
_SEGMENTS = 12
_LARGEST = 1e100  # the squares of larger numbers may overflow


def other_outcomes(
    fields: pd.DataFrame, columns: Iterable[str], channels: Sequence[pd.DataFrame]
) -> list[str]:
    """Those of the ``columns`` of ``fields`` that are outcomes. ``channels`` have the same rows."""
    if "subject" not in fields:
        return []
    numeric = [
        c for c in columns if fields[c].dtype.kind in "iuf" and fields[c].abs().max() < _LARGEST
    ]
    subject = group_codes([fields["subject"]])
    is_parallel = subject.max() + 1 == len(subject)
    varying = [c for c in numeric if is_parallel or varies_within(subject, fields[c].fillna(0))]
    suspects = [
        column
        for column in varying
        if is_kinetic(column) or (fields[column].nunique() > 2 and not _is_known_beforehand(column))
    ]
    if not suspects:
        return []
    blocks = [np.zeros_like(subject) if is_parallel else subject]
    if occasion := [fields[key] for key in ("period", "day") if key in fields]:
        blocks.append(group_codes(occasion))
    baselines = [fields[c].to_numpy(float) for c in varying if _is_baseline(c)]
    summaries = [_summaries(curves, baselines) for curves in channels]
    least = _VERY_CLOSE if is_parallel else _CLOSE
    return [
        column
        for column in suspects
        if is_kinetic(column)
        or any(
            _follows(fields[column].to_numpy(float), *kinds, blocks, least) for kinds in summaries
        )
    ]


def is_kinetic(heading: str) -> bool:
    return _KINETICS.fullmatch(plain_name(heading)) is not None


def _words(heading: str) -> list[str]:
    return re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def _is_baseline(heading: str) -> bool:
    words = _words(heading)
    return any(map(_BASELINE.fullmatch, words)) and not any(map(_CHANGE.fullmatch, words))


def _is_known_beforehand(heading: str) -> bool:
    """A baseline, a part of the calendar or the dose, going by the heading."""
    words = _words(heading)
    return _is_baseline(heading) or all(_CONDITION.fullmatch(w) or w in ("of", "mg") for w in words)


def _summaries(
    curves: pd.DataFrame, baselines: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Summaries in columns: of the curves' start, of the whole curves, and of their parts."""
    values = curves.to_numpy(float)
    is_numeric = curves.columns.dtype.kind in "iuf"
    positions = curves.columns.to_numpy(float) if is_numeric else np.arange(values.shape[1])
    seen = ~np.isnan(values)
    filled = np.where(seen, values, 0)
    edges = np.unique(np.linspace(0, len(positions), _SEGMENTS, endpoint=False).astype(int))
    steps = np.diff(positions, prepend=positions[0], append=positions[-1])
    trapezoid = steps[1:] + steps[:-1]
    with np.errstate(invalid="ignore", divide="ignore"):
        sums, counts = (np.add.reduceat(x, edges, axis=1, dtype=float) for x in (filled, seen))
        mean, area = sums.sum(axis=1) / counts.sum(axis=1), filled @ trapezoid / (seen @ trapezoid)
        parts = [sums / counts, sums.cumsum(axis=1) / counts.cumsum(axis=1)]
        n_before = max(1, int(np.sum(positions <= 0)))
        start = filled[:, :n_before].sum(axis=1) / seen[:, :n_before].sum(axis=1)
    peak = np.fmax.reduce(values, axis=1)
    whole = [mean, area, peak, np.where(np.isnan(mean), np.nan, sums.sum(axis=1))]
    if n_before == len(positions):
        starts, later = np.empty((len(values), 0)), [values[:, -1]]
    else:
        starts, later = np.column_stack([start, values[:, :n_before]]), [values[:, -1]]
        baselines = [start, *baselines]
    later += [np.fmin.reduce(values, axis=1), *(part[:, edges >= n_before] for part in parts)]
    pairs = list(itertools.product((mean, area, peak), baselines))
    changes = [summary - baseline for summary, baseline in pairs]
    changes += [summary / baseline for summary, baseline in pairs if (baseline > 0).all()]
    return starts[:, :_SEGMENTS], np.column_stack(whole), np.column_stack([*later, *changes])


def _follows(
    column: np.ndarray,
    starts: np.ndarray,
    whole: np.ndarray,
    parts: np.ndarray,
    blocks: list[np.ndarray],
    least: float,
) -> bool:
    """Whether the column follows a summary closely and beyond chance, unless it is the start.

    There are many parts, so that one of them needs stronger evidence.
    """
    (r_start, _), (r_whole, df), (r_part, _) = (
        _strongest(column, summaries, blocks) for summaries in (starts, whole, parts)
    )
    if 1 - r_start**2 < (1 - r_whole**2) / 4 - 1e-9 and r_start >= r_part - 1e-6:
        return False
    return (r_whole >= least and _p_value(r_whole, df) < 2e-3) or (
        r_part >= _VERY_CLOSE and _p_value(r_part, df) < 2e-5
    )


def _p_value(r: float, df: int) -> float:
    """Two-sided, for a partial correlation: the t distribution's tail in its beta form."""
    return float(special.betainc(df / 2, 0.5, max(0, 1 - r**2))) if df else 1.0


def _strongest(
    column: np.ndarray, summaries: np.ndarray, blocks: list[np.ndarray]
) -> tuple[float, int]:
    """The largest correlation within the blocks, as given or in logarithms, with its df."""
    rows = np.isfinite(column) & np.isfinite(summaries).any(axis=1)
    if rows.sum() < 3:
        return 0.0, 0
    ours, theirs = (_with_logarithms(table[rows]) for table in (column[:, None], summaries))
    table, df = _residuals(np.column_stack([ours, theirs]), [block[rows] for block in blocks])
    r = np.abs(table[:, : ours.shape[1]].T @ table[:, ours.shape[1] :])
    return float(r.max(initial=0)), max(df - 1, 0)


def _with_logarithms(table: np.ndarray) -> np.ndarray:
    """The columns, filled with their means, and their logarithms where they have any."""
    frame = pd.DataFrame(table).dropna(axis=1, how="all")
    frame = frame.fillna(frame.mean())
    lowest = frame.min()
    positive = frame.loc[:, lowest >= 0] + (lowest[lowest >= 0] == 0)
    return np.column_stack([frame, np.log(positive)])


def _residuals(table: np.ndarray, blocks: list[np.ndarray]) -> tuple[np.ndarray, int]:
    """The columns without the blocks' effects and scaled to length 1, and the residual df."""
    subject, *others = blocks
    # Demeaning the dummies of the occasion too makes two steps equal to one fit (Frisch-Waugh).
    dummies = pd.get_dummies(others[0]).to_numpy(float) if others else np.empty((len(table), 0))
    both = pd.DataFrame(np.column_stack([table, dummies]))
    centred = (both - both.groupby(subject).transform("mean")).to_numpy()
    residuals, dummies = np.hsplit(centred, [table.shape[1]])
    df = len(table) - len(np.unique(subject))
    if dummies.any():
        fit, _, rank, _ = np.linalg.lstsq(dummies, residuals, rcond=1e-9)
        residuals, df = residuals - dummies @ fit, df - int(rank)
    lengths = np.linalg.norm(residuals, axis=0)
    is_rounding = lengths <= 1e-9 * np.linalg.norm(table, axis=0)
    return residuals / np.where(is_rounding, np.inf, lengths), df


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
        fields = read.fields.join(_unlisted(others, inputs.contents, options))
        others = _with_factors(others, [read.fields], options)
        return *to_design(_without_outcomes(fields, read, options), options, name), others
    plan, of_plan = source.schedule, source.others.values.reindex(source.schedule.index)
    if "start" in plan or set(curve_keys(plan)) - {LEVELS} == {"subject", "period"}:
        plan = plan.assign(**_filled(plan[covariate_names(plan)], plan["subject"], name))
        of_plan = _filled(of_plan, plan["subject"], name)
    plan = plan.assign(**_unlisted(of_plan, [source], options))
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
        _without_outcomes(design, read, options),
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


def _unlisted(others: pd.DataFrame, files: list[Contents], options: ReadOptions) -> pd.DataFrame:
    """The other columns that become covariates because none are listed."""
    if options.covariates is not None:
        return others[[]]
    excluded = {plain_name(name) for item in files for name in item.others.no_covariates}
    return others[[name for name in covariate_names(others) if plain_name(name) not in excluded]]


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


def _without_outcomes(fields: pd.DataFrame, read: ReadCurves, options: ReadOptions) -> pd.DataFrame:
    complete = [name for name in covariate_names(fields) if fields[name].notna().all()]
    if options.covariates is not None or not complete:
        return fields
    curves = select_curves(read.values, fields.index)
    channels = list((split_channels(curves) or {None: curves}).values())
    return fields.drop(columns=other_outcomes(fields, complete, channels))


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
