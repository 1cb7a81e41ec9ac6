"""From a user's own table to the design."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prolific_sk._formatting import listing
from prolific_sk._notes import tell
from prolific_sk._trial.columns import (
    ARM_NAMES,
    DESIGN_COLUMNS,
    RESTING,
    as_arms,
    as_names,
    as_pandas,
    check_names,
    derive_period,
    find_control,
    has_own_order,
    natural_key,
    plain_name,
    read_labels,
    with_covariates,
)
from prolific_sk._trial.design import CheckedDesign, Trial, check_design
from prolific_sk._trial.sequences import UNKNOWN, with_periods

Control: TypeAlias = Hashable | Collection[Hashable]


def make_design(
    table: pd.DataFrame,
    *,
    subject: Hashable = "subject",
    period: Hashable | None = "period",
    day: Hashable | None = "day",
    treatment: Hashable = "treatment",
    control: Control = None,
    carryover: Hashable | None = "auto",
    sequence: Hashable | None = None,
    stratum: Hashable | None = None,
    mean_axis: Hashable | None = None,
    covariates: Iterable[Hashable] = (),
    period_length: int | None = None,
) -> pd.DataFrame:
    """Pick and rename a table's columns to make the design, one row per curve.

    Parameters
    ----------
    table : DataFrame
        One row per curve, from pandas, polars or pyarrow. It is not changed.
    subject, treatment : column names
    period : column name or None, default="period"
        Numbers, dates, numbered labels (``"Visit 2"``) or an ordered Categorical. Without it,
        periods are derived from a ``sequence`` that spells the order of the arms, from study days,
        or from a column ``date``; failing that, the order is taken as not recorded.
    day : column name or None, default="day"
        Time since the period began. Days that run on through the trial restart in each period, and
        without periods it may hold dates. Left out if None, or if it is left at its default and
        the table has no such column.
    control : label or list of labels, optional
        The control arm, unless it is called placebo, control, sham or vehicle, or is the first
        level of an ordered Categorical. A list makes several labels the control, such as
        ``["placebo", "washout"]``.
    carryover : "auto", column name or None, default="auto"
        ``"auto"`` marks each period that follows an active one in the subject's planned
        sequence, whether or not that one was recorded. None leaves carryover out.
    sequence, stratum, mean_axis : column names, optional
        The randomised group, the randomisation stratum, and what the mean is smooth in.
    covariates : column names, default=()
        Columns to adjust for.
    period_length : int, optional
        Cut each subject's dates or study days into periods of this many days. By default a derived
        period is a run of one arm.

    Returns
    -------
    DataFrame
        The design, always in pandas, with the table's index. With one active arm ``treatment``
        is 0/1, and ``attrs["arm_names"]`` keeps the two names; with several it is an ordered
        Categorical whose first level is the control. ``attrs["covariates"]`` names the covariates.

    Examples
    --------
    >>> import pandas as pd
    >>> from prolific_sk import make_design
    >>> table = pd.DataFrame({"cat": ["a", "a", "b", "b"], "visit": [1, 2, 1, 2],
    ...                       "arm": ["drug", "placebo", "placebo", "drug"]})
    >>> make_design(table, subject="cat", period="visit", treatment="arm", control="placebo")
      subject  period  treatment  carryover
    0       a       1          1          0
    1       a       2          0          1
    2       b       1          0          0
    3       b       2          1          0
    """
    table = as_pandas(table)
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"table must be a DataFrame, not {type(table).__name__}.")
    roles = {
        "subject": subject,
        "period": period,
        "day": day,
        "treatment": treatment,
        "carryover": carryover,
        "sequence": sequence,
        "stratum": stratum,
        "mean_axis": mean_axis,
    }
    return design_from_roles(table, roles, control, covariates, period_length)[0]


def design_from_roles(
    table: pd.DataFrame,
    roles: Mapping[str, Hashable | None],
    control: Control,
    covariates: Iterable[Hashable],
    period_length: int | None = None,
) -> tuple[pd.DataFrame, CheckedDesign]:
    """``make_design``, with the column for each role in ``roles``.

    It also returns its check of the design, so that the caller need not repeat it.
    """
    absent = [role for role in ("day", "period") if roles[role] == role and role not in table]
    derived = ["carryover"] if roles["carryover"] == "auto" else []
    sources: dict[Hashable, Hashable] = {
        role: name
        for role, name in roles.items()
        if name is not None and role not in absent + derived
    }
    if "period" not in sources and "date" in table and "date" not in sources.values():
        sources["date"] = "date"
    for name in (covariates := as_names(covariates)):
        if name in DESIGN_COLUMNS:
            raise ValueError(f"A covariate cannot be called {name!r}. Rename the column.")
        sources[name] = name
    for name in sources.values():
        if list(table.columns).count(name) != 1:
            raise ValueError(
                f"The table needs exactly one column {name!r}; it has "
                f"{listing(table.columns, 20)}. Name the right one."
            )
    for role in absent:
        check_names(name for name in table if plain_name(name) in (role, f"{role}s"))
    design = pd.DataFrame({role: table[name].array for role, name in sources.items()}, table.index)
    design = with_periods(design, period_length)
    if "period" not in design and "sequence" in design:
        _add_period(design)
    if "date" not in covariates:
        design = design.drop(columns="date", errors="ignore")
    design["treatment"], names = _code_arms(table[roles["treatment"]], control)
    if len(names) == 2:
        design.attrs[ARM_NAMES] = tuple(names)
    trial = check_design(design)
    if trial.day is not None and design["day"].dtype.kind in "iuf":
        design["day"] = trial.unsort(trial.day).astype(design["day"].to_numpy().dtype)
    if derived and "period" in design:
        trial = derive_carryover(trial, design["period"])
        follows = trial.unsort(np.asarray(trial.carryover, dtype=int))
        design.insert(list(design).index("treatment") + 1, "carryover", follows)
        if trial.sequence is not None and "sequence" not in design:
            design["sequence"] = trial.unsort(trial.sequence[trial.subject] + 1)
    design = with_covariates(design, covariates)
    return design, CheckedDesign.of(design, trial)


def _add_period(design: pd.DataFrame) -> None:
    period = derive_period(design["sequence"], design["treatment"])
    sequences = listing(design["sequence"].unique(), 4)
    if period is None:
        del design["sequence"]
        tell(
            "sequences-unused",
            f"The sequences {sequences} do not spell the order of the arms, and were not used.",
        )
    else:
        design.insert(1, "period", period)
        tell("periods-derived", f"Periods were derived from the sequences {sequences}.")


def _code_arms(column: pd.Series, control: Control) -> tuple[Any, list[Any]]:
    """The design's ``treatment`` column, and the arms' names with the control first.

    The list of names is empty if the column was already coded 0 and 1.
    """
    codes, labels = read_labels(column)
    if control is not None:
        controls = list(control) if isinstance(control, list | tuple | set) else [control]
    elif has_own_order(column):
        controls = [column.cat.categories[0]]
    elif set(labels) <= {0, 1}:
        return np.array(labels, dtype=int)[codes], []
    else:
        remedy = "Name the control arm with control=..."
        controls = [find_control(column.name, labels, remedy)]
    absent = [label for label in controls if label not in labels]
    if absent or not controls:
        raise ValueError(
            f"The control {listing(absent)} is not in column {column.name!r}, which holds "
            f"{listing(labels)}. Name one of those."
        )
    active = [label for label in labels if label not in controls]
    resting = [a for a in active if plain_name(a) in RESTING]
    if resting:
        raise ValueError(
            f"{listing(resting)} in column {column.name!r} would be tested as an active arm. "
            f"List it with the control: control={[*controls, *resting]!r}."
        )
    arm = np.array([0 if label in controls else 1 + active.index(label) for label in labels])[codes]
    names: list[Any] = [controls[0], *active]
    return (arm if len(active) <= 1 else as_arms(arm, names)), names


def derive_carryover(trial: Trial, period: pd.Series) -> Trial:
    """The trial with a ``carryover`` that marks the curves that follow an active period."""
    _check_period_order(period, trial.periods)
    sequences = trial.sequences
    before = np.zeros_like(sequences.arm)
    before[:, 1:] = sequences.arm[:, :-1]
    keys = [natural_key(label) for label in trial.periods]
    if len(keys) > 2 and all(key[0] == 0 for key in keys):
        steps = np.diff([key[1] for key in keys])
        skipped = 1 + np.flatnonzero(steps > steps.min())
        if len(skipped) and steps.min() == 1:
            before[:, skipped] = 0
            tell(
                "period-skipped",
                f"Nobody was recorded in the period before "
                f"{listing(trial.periods[index] for index in skipped)}. It is taken as a "
                "washout, with no carryover after it; pass a carryover column to say otherwise.",
            )
    previous = before[sequences.sequence[trial.subject], trial.period]
    if not (previous == UNKNOWN).any():
        return replace(trial, carryover=previous > 0)
    tell(
        "carryover-unknown",
        f"For subjects {trial.name_subjects(trial.subject[previous == UNKNOWN])}, the arm of a "
        "period that was not recorded is unknown. No carryover was assumed after it.",
    )
    # The sequences are kept, as that assumption must not settle them.
    return replace(trial, carryover=previous > 0, sequence=sequences.sequence)


def _check_period_order(column: pd.Series, labels: list[Any]) -> None:
    if (
        has_own_order(column)
        or len(labels) == 1
        or all(isinstance(label, Real) for label in labels)
    ):
        return
    if all(hasattr(label, "isoformat") for label in labels):
        return
    keys = [natural_key(label) for label in labels]
    if all(key[0] == 0 for key in keys):
        return
    # Text labels have an evident order only if they differ in nothing but one number, as "Visit 1"
    # and "Visit 2" do.
    wordings = {tuple(key[1][::2]) if key[0] == 1 else () for key in keys}
    if len(wordings) > 1 or len(next(iter(wordings))) != 2:
        raise ValueError(
            f"The periods {listing(labels)} have no evident order, which carryover needs. Number "
            "them, or make the column an ordered Categorical."
        )
