"""Simulated trials: untreated curves from a pilot or a simulator, with the effect put in."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk._formatting import option
from prolific_sk._notes import caution, tell
from prolific_sk._parameters import check_count, check_share, draw_seed
from prolific_sk._planning.effects import CurveLayout, Effect, flatten
from prolific_sk._trial.checked import VIEW
from prolific_sk._trial.columns import COVARIATES, as_arms, only_named, pair_as_pandas
from prolific_sk._trial.curves import CurveInput
from prolific_sk._trial.design import Trial, check_design
from prolific_sk._trial.grid import GridInput
from prolific_sk._trial.sequences import PAPER_SEQUENCES, PlannedSequences, parse_sequences

# Untreated records, cut into the planned periods and randomised to the planned sequences.

_USUAL_SEQUENCES = {2: ("AB", "BA"), 3: ("ABB", "BAA")}
_FEW_SUBJECTS = 10
_MOST_COPIES = 3


@dataclass(frozen=True)
class Pilot:
    """Untreated records cut into the planned periods; ``rows[i]`` are subject i's."""

    values: np.ndarray
    layout: CurveLayout
    design: pd.DataFrame
    rows: list[np.ndarray]
    sequences: PlannedSequences
    allocation: Sequence[float] | None
    dropout: float

    @property
    def has_gaps(self) -> bool:
        """Whether some curve is measured in part."""
        missing = np.isnan(self.values)
        return bool(np.any(missing.any(axis=1) & ~missing.all(axis=1)))

    def randomise(self, n_subjects: int, seed: int) -> tuple[np.ndarray, pd.DataFrame]:
        """Draw subjects and randomise them. Returns the pilot's rows, and their design.

        Each copy of a subject is randomised on its own, so copies add to the contrast's noise as
        new subjects would. Subjects are used equally often, as far as the numbers allow.
        """
        rng = np.random.default_rng(seed)
        rounds = [rng.permutation(len(self.rows)) for _ in range(n_subjects // len(self.rows) + 1)]
        drawn = [self.rows[index] for index in np.concatenate(rounds)[:n_subjects]]
        sequence = self.sequences.allocate(n_subjects, self.allocation, rng)
        completed = self.sequences.periods_completed(n_subjects, self.dropout, rng)
        rows = np.concatenate(drawn)
        subject = np.repeat(np.arange(n_subjects), [len(record) for record in drawn])
        period = self.design["period"].to_numpy()[rows]
        stays = period < completed[subject]
        rows, subject, period = rows[stays], subject[stays], period[stays]
        columns = {name: column.array[rows] for name, column in self.design.items()}
        columns |= {"subject": subject, "sequence": sequence[subject]}
        columns |= self.sequences.columns(sequence[subject], period)
        design = pd.DataFrame(columns, copy=False)
        design.attrs = self.design.attrs
        return rows, design

    def all_on(self, arm: int, carryover: int) -> pd.DataFrame:
        """The pilot's design, as if every period had this arm and carryover."""
        treatment = as_arms(np.full(len(self.design), arm), self.sequences.arms)
        return self.design.reset_index(drop=True).assign(treatment=treatment, carryover=carryover)

    def warn_if_small(self, n_subjects: int) -> None:
        if len(self.rows) < _FEW_SUBJECTS or n_subjects > _MOST_COPIES * len(self.rows):
            caution(
                "small-pilot",
                f"A pilot of {len(self.rows)} subjects is only a rough guide to a trial of "
                f"{n_subjects}. The standard error is that of the simulation, and does not "
                "include the pilot's sampling error.",
            )


def read_pilot(
    curves: CurveInput,
    design: pd.DataFrame | None,
    *,
    test: BaseEstimator,
    grid: GridInput,
    sequences: Sequence[Sequence[Hashable]] | None,
    control: Hashable,
    allocation: Sequence[float] | None,
    days_per_period: int | None,
    dropout: float,
) -> Pilot:
    """Lay the planned periods over the pilot. No treatment label of the pilot's is read."""
    check_share(option("dropout", "--dropout"), dropout, zero=True)
    if days_per_period is not None:
        check_count(option("days_per_period", "--days-per-period"), days_per_period)
    curves, design = pair_as_pandas(curves, design)
    if not isinstance(design, pd.DataFrame):
        raise ValueError("pilot_design must be a DataFrame with at least a 'subject' column.")
    if isinstance(curves, pd.DataFrame) and curves.columns.names[0] == VIEW:
        raise ValueError(
            "The pilot holds views, but a treatment acts on counts. Pass the counts, and "
            "make_pipeline(ActivityViews(), PROLIFICTest()) as the test."
        )
    values, layout = flatten(curves, design, grid)
    if "period" not in design:
        design = design.assign(period=_unrecorded_periods(design))
    design = design.drop(columns=["treatment", "carryover", "sequence", "stratum"], errors="ignore")
    design = only_named(design, test)
    design.attrs = {COVARIATES: design.attrs.get(COVARIATES, ())}
    trial = check_design(design, blind=True)
    n_periods = len(trial.periods) if len(trial.periods) > 1 else _record_length(trial)
    usual = _USUAL_SEQUENCES.get(n_periods, PAPER_SEQUENCES)
    planned = parse_sequences(usual) if sequences is None else parse_sequences(sequences, control)
    design = design.iloc[trial.order]
    design = design if trial.day is None else design.assign(day=trial.day)
    if len(trial.periods) >= planned.n_periods:
        period, keep = trial.period, trial.period < planned.n_periods
        if days_per_period is not None:
            keep &= _first_days(trial, days_per_period)
    else:
        period, day = _cut_records(trial, planned.n_periods, days_per_period)
        design, keep = design.assign(day=day), period < planned.n_periods
    subject = trial.subject[keep]
    if len(np.unique(subject)) < trial.n_subjects:
        tell(
            "pilot-cut",
            f"Pilot subjects {trial.name_subjects(np.setdiff1d(trial.subject, subject))} have no "
            "curve in the planned periods and were left out.",
        )
    return Pilot(
        values[trial.order[keep]],
        layout,
        design.assign(period=period)[keep],
        np.split(np.arange(len(subject)), np.flatnonzero(np.diff(subject)) + 1),
        planned,
        allocation,
        dropout,
    )


def _unrecorded_periods(design: pd.DataFrame) -> np.ndarray | int:
    """Periods for a pilot that has no such column.

    If it comes from a trial whose days start again with each arm, a subject's second curve on a day
    is in period 2, and so on. Any other pilot has one period.
    """
    if not {"subject", "day", "treatment"} <= set(design.columns):
        return 1
    return 1 + design.groupby(["subject", "day"], observed=True, dropna=False).cumcount().to_numpy()


def _elapsed_days(trial: Trial) -> np.ndarray:
    """Days from 0, with each subject's record as one run."""
    if len(trial.periods) == 1:
        return _day_numbers(trial, trial.subject)
    return np.arange(trial.n_curves) - trial.starts[trial.subject]


def _record_length(trial: Trial) -> int:
    """The typical subject's number of days."""
    return int(np.median(np.maximum.reduceat(_elapsed_days(trial), trial.starts))) + 1


def _day_numbers(trial: Trial, group: np.ndarray) -> np.ndarray:
    """Number the days from 0 within each group.

    If the days are whole numbers, they are counted by the calendar, so a missing day leaves a gap.
    """
    first = np.flatnonzero(np.diff(group, prepend=-1))[group]
    if trial.day is not None and np.all(trial.day == np.round(trial.day)):
        elapsed = (trial.day - trial.day[first]).astype(int)
        return elapsed // max(np.gcd.reduce(elapsed), 1)  # weekly visits count as days too
    return np.arange(trial.n_curves) - first


def _first_days(trial: Trial, days_per_period: int) -> np.ndarray:
    numbers = _day_numbers(trial, trial.cell)
    if numbers.max() + 1 < days_per_period:
        raise ValueError(
            f"The pilot's periods have at most {numbers.max() + 1} days, fewer than "
            f"{option('days_per_period=', '--days-per-period ')}{days_per_period}. Repeating days "
            "would overstate power. Choose shorter periods, or use a longer pilot."
        )
    return numbers < days_per_period


def _cut_records(
    trial: Trial, n_periods: int, days_per_period: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Treat each subject's record as one run of days, and cut it into periods."""
    elapsed, length = _elapsed_days(trial), _record_length(trial)
    days = days_per_period or max(length // n_periods, 1)
    if days * n_periods > length:
        raise ValueError(
            f"{n_periods} periods of {days} days need records of {days * n_periods} days, but the "
            f"typical pilot subject has {length}. Repeating days would overstate power. Choose "
            "fewer or shorter periods, or use a longer pilot."
        )
    return elapsed // days, elapsed % days + 1


# Called as simulator(n_subjects=, random_state=), it returns curves and a design.
Simulator: TypeAlias = Callable[..., tuple[np.ndarray | pd.DataFrame, pd.DataFrame]]
PilotCurves: TypeAlias = CurveInput | Simulator


class SimulatedTrial(NamedTuple):
    """``pilot_rows`` says which of a pilot's curves each row was; a simulator's have none."""

    curves: np.ndarray | pd.DataFrame
    design: pd.DataFrame
    pilot_rows: np.ndarray | None = None


class UntreatedTrial(NamedTuple):
    """``values`` is a copy, into which the effect can be put."""

    values: np.ndarray
    layout: CurveLayout
    design: pd.DataFrame
    pilot_rows: np.ndarray | None = None


@dataclass(frozen=True)
class Scenario:
    """A source of trials, and the effect to give them. ``grid`` is the test's, if it has one."""

    source: Pilot | Simulator
    effect: Effect
    grid: GridInput

    def draw(self, n_subjects: int, multiple: float, rng: np.random.Generator) -> SimulatedTrial:
        if self.effect.is_absent and not isinstance(self.source, Pilot):
            simulated = self.source(n_subjects=n_subjects, random_state=draw_seed(rng))
            return SimulatedTrial(*pair_as_pandas(*simulated))
        values, layout, design, rows = self.untreated(n_subjects, draw_seed(rng))
        curves = layout.restore(self.effect.apply(values, layout, design, multiple, rng))
        if isinstance(curves, pd.DataFrame):
            curves.index = design.index
        return SimulatedTrial(curves, design, rows)

    def untreated(self, n_subjects: int, seed: int) -> UntreatedTrial:
        if isinstance(self.source, Pilot):
            rows, design = self.source.randomise(n_subjects, seed)
            values = self.source.values[rows].astype(float, copy=False)
            return UntreatedTrial(values, self.source.layout, design, rows)
        curves, design = pair_as_pandas(*self.source(n_subjects=n_subjects, random_state=seed))
        values, layout = flatten(curves, design, self.grid)
        return UntreatedTrial(values.astype(float), layout, design)

    def check_effect(self, n_subjects: int, multiple: float = 1.0) -> None:
        """Simulate one trial to raise the effect's errors and notes. Later trials are silent."""
        if not self.effect.is_absent:
            values, layout, design, _ = self.untreated(n_subjects, 0)
            self.effect.check(values, layout, design)
            self.effect.apply(values, layout, design, multiple, np.random.default_rng(0))
