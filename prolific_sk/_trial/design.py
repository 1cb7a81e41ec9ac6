"""The checked design: integer codes and arrays, with the rows in one fixed order."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from prolific_sk._formatting import listing, option
from prolific_sk._notes import Note
from prolific_sk._trial.columns import (
    ARM_NAMES,
    BASELINE_ENDS,
    DESIGN_COLUMNS,
    arm_name,
    as_pandas,
    check_names,
    derive_period,
    natural_key,
    plain_name,
    read_arms,
    read_indicator,
    read_labels,
    read_numbers,
)
from prolific_sk._trial.sequences import (
    Recorded,
    Sequences,
    days_in_periods,
    find_sequences,
    with_periods,
)

# A subject's covariance matrix is dense, so its cost grows with the cube of this number.
MAX_CURVES_PER_SUBJECT = 2_000
_BATCH_ELEMENTS = 100_000
# From this size on, a sparse product sums a matrix's rows faster than numpy does.
_FEW_VALUES = 20_000


@dataclass(frozen=True)
class Trial:
    """One entry per curve, sorted by subject, period and day.

    Entry ``i`` is row ``order[i]`` of the user's table. ``sequence`` and ``stratum`` have one entry
    per subject. In a trial that was read blind, every ``arm`` is 0, and there is no ``carryover``
    or ``sequence``.

    If the order of the arms is unknown, the trial is not ``ordered``. All of a subject's curves on
    one arm then count as a period, and the models have no period effects. If the order was not
    ``randomised``, no p-value is exact.

    ``carryover_arm`` is the arm that may carry over into each curve. It is set only for a part of a
    larger trial, as the part alone may lack the period before. ``baseline_ends`` has each covariate
    that is a baseline cut off the curves, with its last position.
    """

    order: np.ndarray
    subject: np.ndarray
    subjects: list[Hashable]
    period: np.ndarray
    periods: list[Hashable]
    day: np.ndarray | None
    mean_axis: np.ndarray | None
    covariates: dict[Hashable, pd.Series]
    arm: np.ndarray
    arms: list[Hashable]
    carryover: np.ndarray | None
    sequence: np.ndarray | None
    stratum: np.ndarray
    ordered: bool = True
    arm_labels: tuple[Hashable, ...] | None = None
    carryover_arm: np.ndarray | None = None
    randomised: bool = True
    baseline_ends: tuple[tuple[Hashable, float], ...] = ()

    @property
    def n_curves(self) -> int:
        return len(self.subject)

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)

    @property
    def arm_names(self) -> list[Hashable]:
        """The arms' labels for display, with words for a 0/1 treatment."""
        return ["control", "treatment"] if self.arms == [0, 1] else self.arms

    @property
    def given_names(self) -> list[Hashable]:
        """``arm_names``, or the names that a 0/1 treatment had before ``make_design`` coded it."""
        return list(self.arm_labels) if self.arm_labels and self.arms == [0, 1] else self.arm_names

    @cached_property
    def sizes(self) -> np.ndarray:
        """Curves per subject."""
        return np.bincount(self.subject)

    @cached_property
    def starts(self) -> np.ndarray:
        """Each subject's first entry."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def cell(self) -> np.ndarray:
        """For each curve, the number of its cell. A cell is one period of one subject."""
        key = self.subject * len(self.periods) + self.period
        return np.concatenate([[0], np.cumsum(np.diff(key) != 0)])

    @cached_property
    def cell_starts(self) -> np.ndarray:
        """Each cell's first entry."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    @cached_property
    def varies_with_day(self) -> bool:
        """Whether effects can change with the day. That needs a period with several days."""
        if self.day is None:
            return False
        return bool(np.any((np.diff(self.cell) == 0) & (np.diff(self.day) != 0)))

    @cached_property
    def batches(self) -> list[np.ndarray]:
        """The entries, in batches of subjects who have the same number of curves.

        Each batch is an array of shape (n_subjects, n_curves).
        """
        return _batches(self.starts, self.sizes)

    @cached_property
    def cell_batches(self) -> list[np.ndarray]:
        """The same for cells with the same number of curves."""
        return _batches(self.cell_starts, np.bincount(self.cell))

    @cached_property
    def sequences(self) -> Sequences:
        """The planned sequences. They are derived on first use, as some models do without."""
        carryover = 0 if self.carryover is None else self.carryover
        recorded = Recorded(self.by_period(2 * self.arm + carryover), self.subjects, self.periods)
        return find_sequences(recorded, self.sequence, len(self.arms))

    def axis(self, mean_axis: bool = False) -> np.ndarray:
        """The day or the mean's axis, for a model that is smooth in it."""
        name, values = ("mean_axis", self.mean_axis) if mean_axis else ("day", self.day)
        if values is None:
            raise ValueError(f"The model was fitted with {name!r}. Add it to the design.")
        return values

    def subject_sums(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Over each subject's entries. A matrix's rows may have ``weights``."""
        if weights is None and (values.ndim != 2 or values.size < _FEW_VALUES):
            return np.add.reduceat(values, self.starts, axis=0)
        weights = np.ones(self.n_curves, int) if weights is None else weights
        ends = np.append(self.starts, self.n_curves)
        return sparse.csr_array((weights, np.arange(self.n_curves), ends)) @ values

    def subject_means(self, values: np.ndarray) -> np.ndarray:
        """For each entry, the mean of ``values`` over all entries of its subject."""
        return (self.subject_sums(values) / self.sizes[:, None])[self.subject]

    def mostly_centred(self, values: np.ndarray) -> np.ndarray:
        """Subtract nine tenths of each subject's mean.

        A regression on such values is almost within subjects. So in an unbalanced trial, the
        subjects' levels hardly bias the effects of day and period. The remaining tenth lets it
        still estimate terms that differ only between subjects.
        """
        return values - 0.9 * self.subject_means(values)

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """A subjects-by-periods table of a value that is fixed in a period; -1 if unrecorded."""
        table = np.full((self.n_subjects, len(self.periods)), -1)
        table[self.subject, self.period] = values
        return table

    def name_subjects(self, codes: np.ndarray, most: int = 8) -> str:
        return listing((self.subjects[code] for code in np.unique(codes)), most)

    def select(self, rows: np.ndarray) -> "Trial":
        """What ``check_design(table[rows])`` would give, for a mask over the user's table."""
        if rows.all():
            return self
        kept = rows[self.order]
        subjects, subject = np.unique(self.subject[kept], return_inverse=True)
        periods, period = np.unique(self.period[kept], return_inverse=True)

        def of_curves(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[kept]

        def of_subjects(codes: np.ndarray) -> np.ndarray:
            return np.unique(codes[subjects], return_inverse=True)[1]

        trial = replace(
            self,
            order=(np.cumsum(rows) - 1)[self.order[kept]],
            subject=subject,
            subjects=[self.subjects[code] for code in subjects],
            period=period,
            periods=[self.periods[code] for code in periods],
            day=of_curves(self.day),
            mean_axis=of_curves(self.mean_axis),
            covariates={name: column[kept] for name, column in self.covariates.items()},
            arm=self.arm[kept],
            carryover=of_curves(self.carryover),
            sequence=None if self.sequence is None else of_subjects(self.sequence),
            stratum=of_subjects(self.stratum),
            carryover_arm=of_curves(self.carryover_arm),
        )
        if not trial.ordered and len(trial.cell_starts) == trial.n_subjects:  # parallel groups
            return replace(trial, period=np.zeros_like(period), periods=[1], ordered=True)
        return trial

    def without_order(self) -> "Trial":
        """Ignore the order of the arms, in a trial where it was the same for everybody.

        A subject's periods on the same arm become one period.
        """
        day = np.zeros(self.n_curves) if self.day is None else self.day
        by_name = read_labels(pd.Series(self.arms, dtype=object))[0][self.arm]
        place = np.lexsort((day, by_name, self.subject))
        arms, period = np.unique(by_name[place], return_inverse=True)
        return replace(
            self,
            order=self.order[place],
            period=period,
            periods=["not recorded"] * len(arms),
            day=None if self.day is None else self.day[place],
            mean_axis=None if self.mean_axis is None else self.mean_axis[place],
            covariates={name: column.iloc[place] for name, column in self.covariates.items()},
            arm=self.arm[place],
            carryover=None,
            sequence=None,
            carryover_arm=None,
            ordered=False,
            randomised=False,
        )

    def unsort(self, values: np.ndarray) -> np.ndarray:
        """Put per-curve values back in the user's row order."""
        return values[np.argsort(self.order)]


def _batches(starts: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    batches = []
    for size in np.unique(sizes):
        rows = starts[sizes == size, None] + np.arange(size)
        step = max(1, _BATCH_ELEMENTS // size**2)
        batches += [rows[start : start + step] for start in range(0, len(rows), step)]
    return batches


@dataclass(frozen=True)
class CheckedDesign:
    """A check that was made while a design was built, so that an analysis need not repeat it."""

    columns: pd.DataFrame
    trial: Trial

    @classmethod
    def of(cls, design: pd.DataFrame, trial: Trial) -> "CheckedDesign":
        return cls(_design_part(design).copy(), replace(trial, covariates={}))

    def trial_of(self, design: pd.DataFrame) -> Trial | None:
        """The checked trial, with the covariates that ``design`` has now.

        Returns None if any other column has changed since the check.
        """
        same_arms = design.attrs.get(ARM_NAMES) == self.trial.arm_labels
        if not (same_arms and _design_part(design).equals(self.columns)):
            return None
        check_names(design.columns)
        return replace(
            self.trial,
            covariates=_covariates(design, self.trial.order),
            baseline_ends=design.attrs.get(BASELINE_ENDS, ()),
        )


def _design_part(design: pd.DataFrame) -> pd.DataFrame:
    return design.loc[:, design.columns.isin(DESIGN_COLUMNS)].reset_index(drop=True)


def _covariates(design: pd.DataFrame, order: np.ndarray) -> dict[Hashable, pd.Series]:
    names = [name for name in design.columns if name not in DESIGN_COLUMNS]
    return {name: design[name].iloc[order] for name in names}


def check_design(table: object, *, blind: bool = False) -> Trial:
    """Check the design table. With ``blind``, no treatment, carryover or sequence is read."""
    design = _check_table(as_pandas(table), ("subject",) if blind else ("subject", "treatment"))
    design = with_periods(design)
    subject, subjects = read_labels(design["subject"])
    period, periods, ordered = _read_periods(design, subject)
    day = read_numbers(design["day"]) if "day" in design else None
    order = np.lexsort((period, subject) if day is None else (day, period, subject))
    subject, period = subject[order], period[order]
    if day is not None:
        day = days_in_periods(subject, period, day[order]) if ordered else day[order]

    def per_subject(name: str) -> np.ndarray:
        codes = read_labels(design[name])[0][order]
        changes = (np.diff(subject) == 0) & (np.diff(codes) != 0)
        if changes.any():
            named = listing(subjects[code] for code in np.unique(subject[1:][changes]))
            raise ValueError(f"Column {name!r} changes within subjects {named}. Give each one.")
        return codes[np.unique(subject, return_index=True)[1]]

    arm = np.zeros(len(order), dtype=np.intp)
    arms: list[Hashable] = [0]
    carryover = sequence = None
    if not blind:
        arm, arms = read_arms(design["treatment"])
        if "carryover" in design:
            carryover = read_indicator(design["carryover"])[order]
        if "sequence" in design and ordered:
            sequence = per_subject("sequence")
    has_axis = "mean_axis" in design
    trial = Trial(
        order=order,
        subject=subject,
        subjects=subjects,
        period=period,
        periods=periods,
        day=day,
        mean_axis=read_numbers(design["mean_axis"])[order] if has_axis else None,
        covariates=_covariates(design, order),
        arm=arm[order],
        arms=arms,
        carryover=carryover,
        sequence=sequence,
        stratum=per_subject("stratum") if "stratum" in design else np.zeros(len(subjects), int),
        ordered=ordered,
        arm_labels=design.attrs.get(ARM_NAMES),
        baseline_ends=design.attrs.get(BASELINE_ENDS, ()),
    )
    if trial.sizes.max() > MAX_CURVES_PER_SUBJECT:
        crowded = np.flatnonzero(trial.sizes > MAX_CURVES_PER_SUBJECT)
        raise ValueError(
            f"Subjects {trial.name_subjects(crowded)} have more than the limit of "
            f"{MAX_CURVES_PER_SUBJECT:,} curves. Check 'subject', or average neighbouring days."
        )
    _check_fixed_in_period(trial, "treatment", trial.arm)
    if carryover is not None:
        _check_fixed_in_period(trial, "carryover", carryover)
    return trial


def _read_periods(
    design: pd.DataFrame, subject: np.ndarray
) -> tuple[np.ndarray, list[Hashable], bool]:
    """Period codes, their labels, and whether they are an order in time."""
    if "period" in design:
        return *read_labels(design["period"]), True
    if "treatment" not in design:
        return np.zeros_like(subject), [1], True
    if "sequence" in design:
        period = derive_period(design["sequence"], design["treatment"])
        if period is not None:
            return *read_labels(pd.Series(period)), True
    if "carryover" in design:
        raise ValueError(
            "The design has 'carryover' but no column 'period'. Add the periods, or leave out "
            "'carryover' if their order was not recorded."
        )
    # The arms go by their names, so that a seed's draws do not depend on the control.
    arm, arms = read_labels(design["treatment"].astype(object))
    if len(np.unique(subject * len(arms) + arm)) == subject.max() + 1:  # parallel groups
        return np.zeros_like(subject), [1], True
    return arm, ["not recorded"] * len(arms), False


def _check_table(design: object, required: tuple[str, ...]) -> pd.DataFrame:
    if design is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Pass the design: "
            "a DataFrame with one row per curve."
        )
    if not isinstance(design, pd.DataFrame):
        raise ValueError(
            f"The design must be a DataFrame with the columns {listing(required)}, "
            f"not {type(design).__name__}. See make_design."
        )
    check_names(design.columns)
    absent = [name for name in required if name not in design]
    if absent:
        raise ValueError(
            f"The design has no column {listing(absent)}; it has {listing(design.columns)}. "
            "make_design picks and renames columns."
        )
    if len(design) == 0:
        raise ValueError("The design has no rows. Give it one row per curve.")
    return design


def _check_fixed_in_period(trial: Trial, name: str, values: np.ndarray) -> None:
    changes = np.flatnonzero((np.diff(trial.cell) == 0) & (values[1:] != values[:-1]))
    if len(changes):
        first = changes[0]
        raise ValueError(
            f"Column {name!r} changes within a period for subjects "
            f"{trial.name_subjects(trial.subject[changes])}, first in period "
            f"{trial.periods[trial.period[first]]!r}. Correct it, or split the period in two."
        )


# The dose of each arm: as the user gives it, or as the arms' names state it.

Doses: TypeAlias = Mapping[Hashable, float] | Sequence[Hashable] | None

_DOSE = re.compile(r"(\D*?)((?<!\w)-)?(\d+(?:\.\d+)?|\.\d+)(\D*)")


def read_doses(trial: Trial, given: Doses) -> np.ndarray:
    """A score for each arm: as given, else the number in its name, else its place among them."""
    if given is not None:
        return _given_doses(trial.arms, given)
    names = list(map(arm_name, trial.arms))
    doses = doses_in_names(names)
    if doses is not None and len(set(doses)) == len(names):
        return doses
    # Levels in alphabetical order were not arranged by anyone, unless they are just letters.
    if names[1:] == sorted(names[1:], key=natural_key) and max(map(len, names[1:])) > 1:
        raise ValueError(
            f"The arms {listing(names, 20)} do not give their doses on one scale, and are in "
            f"alphabetical order. List them in order, or with their doses, in {_option()}."
        )
    return np.arange(len(names), dtype=float)


def check_doses(doses: Doses, compare: str) -> None:
    if doses is not None and compare != "trend":
        trend = option("compare='trend'", "--compare trend")
        raise ValueError(f"Only the trend test uses doses. Set {trend}, or leave out {_option()}.")


def trend_note(trial: Trial, doses: np.ndarray) -> Note:
    scores = ", ".join(
        f"{dose:g}" if arm_name(arm) == f"{dose:g}" else f"{dose:g} ({arm})"
        for dose, arm in sorted(zip(doses, trial.arms), key=lambda item: item[0])
    )
    return Note("doses", f"The trend is a straight line in the doses {scores}.")


def doses_in_names(names: list[str]) -> np.ndarray | None:
    """None unless the words around the numbers agree: "500 ug" and "1 mg" are on two scales.

    The control comes first. It has the dose 0 if its name has no other number, or starts with a
    word of its own, as "saline 0.9%" does.
    """
    parts = [_split(name) for name in names]
    control = parts[0]
    other_substance = control and parts[1] and control[1][0] not in ("", parts[1][1][0])
    if other_substance or not re.search("[1-9]", names[0]):
        control = (0.0, parts[1][1]) if parts[1] else None
    known = [part for part in (control, *parts[1:]) if part is not None]
    if len(known) < len(names) or len({words for _, words in known}) > 1:
        return None
    return np.array([dose for dose, _ in known])


def _split(name: str) -> tuple[float, tuple[str, str]] | None:
    """The one number in a name, and the words before and after it."""
    match = _DOSE.fullmatch(name)
    if match is None:
        return None
    return float((match[2] or "") + match[3]), (plain_name(match[1]), plain_name(match[4]))


def _given_doses(
    arms: list[Hashable], given: Mapping[Hashable, float] | Sequence[Hashable]
) -> np.ndarray:
    scores = given if isinstance(given, Mapping) else dict(zip(given, itertools.count()))
    by_name = {arm_name(arm): score for arm, score in scores.items()}
    doses = [by_name.get(arm_name(arm)) for arm in arms]
    if not all(isinstance(dose, Real) and np.isfinite(float(dose)) for dose in doses):
        raise ValueError(
            f"{_option()} must list the arms {listing(arms, 20)} in order, or give a number for "
            f"each, not {given!r}."
        )
    if len(set(doses)) == 1:
        raise ValueError("The doses are all equal, so there is no trend to test. Correct them.")
    return np.array(doses, dtype=float)


def _option() -> str:
    return option("doses", "--doses")
