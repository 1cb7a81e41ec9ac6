"""Making trials of a planned design, from pilot records or from a simulator."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.curves.checks import check_curves
from prolific_sk.design.columns import read_arms, read_indicator, read_numbers
from prolific_sk.design.layouts import PAPER_SEQUENCES, Layout, read_layout
from prolific_sk.design.trial import Trial, check_design
from prolific_sk.exceptions import AssumptionWarning, DataWarning, listing
from prolific_sk.parameters import check_choice, check_count, check_share, draw_seed

_USUAL_SEQUENCES = {2: ("AB", "BA"), 3: ("ABB", "BAA")}
_FEW_SUBJECTS = 10
_MOST_COPIES = 3


@dataclass(frozen=True)
class Pilot:
    """Untreated records cut into the planned periods; ``rows[i]`` are subject i's."""

    values: np.ndarray
    labels: list[Any] | None
    design: pd.DataFrame
    rows: list[np.ndarray]
    layout: Layout
    allocation: Sequence[float] | None
    dropout: float

    def __call__(self, n_subjects: int, random_state: int) -> tuple[Any, pd.DataFrame]:
        """Draw subjects and randomise them.

        Each copy of a subject is randomised on its own, so copies add to the contrast's noise as
        new subjects would. Subjects are used equally often, as far as the numbers allow.
        """
        rng = np.random.default_rng(random_state)
        rounds = [rng.permutation(len(self.rows)) for _ in range(n_subjects // len(self.rows) + 1)]
        drawn = [self.rows[index] for index in np.concatenate(rounds)[:n_subjects]]
        sequence = self.layout.allocate(n_subjects, self.allocation, rng)
        completed = self.layout.periods_completed(n_subjects, self.dropout, rng)
        rows = np.concatenate(drawn)
        subject = np.repeat(np.arange(n_subjects), [len(own) for own in drawn])
        period = self.design["period"].to_numpy()[rows]
        stays = period < completed[subject]
        rows, subject, period = rows[stays], subject[stays], period[stays]
        design = self.design.iloc[rows].reset_index(drop=True)
        design = design.assign(
            subject=subject,
            sequence=sequence[subject],
            **self.layout.columns(sequence[subject], period),
        )
        values = self.values[rows]
        return (
            values if self.labels is None else pd.DataFrame(values, columns=self.labels)
        ), design

    def warn_if_small(self, n_subjects: int) -> None:
        if len(self.rows) < _FEW_SUBJECTS or n_subjects > _MOST_COPIES * len(self.rows):
            warnings.warn(
                f"A pilot of {len(self.rows)} subjects is a rough guide to a trial of "
                f"{n_subjects}: copies of a subject add no information, and the standard error "
                "leaves out the pilot's own sampling error.",
                AssumptionWarning,
                stacklevel=3,
            )


def read_pilot(
    curves: Any,
    design: Any,
    sequences: Sequence[Sequence[Any]] | None,
    control: Any,
    allocation: Sequence[float] | None,
    days_per_period: int | None,
    dropout: float,
) -> Pilot:
    """Lay the planned periods over the pilot. No treatment label of the pilot's is read."""
    check_share("dropout", dropout, zero=True)
    if days_per_period is not None:
        check_count("days_per_period", days_per_period)
    if not isinstance(design, pd.DataFrame):
        raise ValueError("pilot_design must be a DataFrame with at least a 'subject' column.")
    checked = check_curves(None, curves, design)
    design = design.drop(columns=["treatment", "carryover", "sequence", "stratum"], errors="ignore")
    if "period" not in design:
        design = design.assign(period=1)
    trial = check_design(design, blind=True)
    usual = _USUAL_SEQUENCES.get(len(trial.periods), PAPER_SEQUENCES)
    layout = read_layout(usual) if sequences is None else read_layout(sequences, control)
    design = design.iloc[trial.order]
    if len(trial.periods) >= layout.n_periods:
        period, keep = trial.period, trial.period < layout.n_periods
        if days_per_period is not None:
            keep &= _first_days(trial, days_per_period)
    else:
        period, day = _cut_records(trial, layout.n_periods, days_per_period)
        design, keep = design.assign(day=day), period < layout.n_periods
    subject = trial.subject[keep]
    if len(np.unique(subject)) < trial.n_subjects:
        warnings.warn(
            f"Pilot subjects {trial.name_subjects(np.setdiff1d(trial.subject, subject))} have no "
            "curve in the planned periods and were left out.",
            DataWarning,
            stacklevel=3,
        )
    return Pilot(
        checked.values[trial.order[keep]],
        checked.labels,
        design.assign(period=period)[keep],
        np.split(np.arange(len(subject)), np.flatnonzero(np.diff(subject)) + 1),
        layout,
        allocation,
        dropout,
    )


def _day_numbers(trial: Trial, group: np.ndarray) -> np.ndarray:
    """Days from 0 within each group: by the calendar if days are whole, so lost days stay lost."""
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
            f"days_per_period={days_per_period}. Repeating days would overstate power: plan "
            "shorter periods, or use a simulator."
        )
    return numbers < days_per_period


def _cut_records(
    trial: Trial, n_periods: int, days_per_period: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Treat each subject's record as one run of days, and cut it into periods."""
    if len(trial.periods) == 1:
        elapsed = _day_numbers(trial, trial.subject)
    else:
        elapsed = np.arange(trial.n_curves) - trial.starts[trial.subject]
    length = int(np.median(np.maximum.reduceat(elapsed, trial.starts))) + 1
    days = days_per_period or max(length // n_periods, 1)
    if days * n_periods > length:
        raise ValueError(
            f"{n_periods} periods of {days} days need records of {days * n_periods} days, but the "
            f"typical pilot subject has {length}. Repeating days would overstate power: plan "
            "fewer or shorter periods, or use a simulator."
        )
    return elapsed // days, elapsed % days + 1


@dataclass(frozen=True)
class Scenario:
    """A source of trials, and the effects to add to them."""

    source: Callable[..., tuple[Any, pd.DataFrame]]
    effect: Any
    carryover_effect: Any
    effect_scale: str
    grid: Any

    def __post_init__(self) -> None:
        check_choice("effect_scale", self.effect_scale, ("additive", "log"))

    def draw(
        self, n_subjects: int, multiple: float, rng: np.random.Generator
    ) -> tuple[Any, pd.DataFrame]:
        curves, design = self.source(n_subjects=n_subjects, random_state=draw_seed(rng))
        if self.effect is None and self.carryover_effect is None:
            return curves, design
        checked = check_curves(None, curves, design)
        position = checked.grid(self.grid).positions
        day = read_numbers(design["day"]) if "day" in design else np.zeros(len(design))
        arm, arms = read_arms(design["treatment"])
        if isinstance(self.effect, Mapping):
            arms = self.source.layout.arms if isinstance(self.source, Pilot) else arms
            if not set(self.effect) <= set(arms[1:]):
                raise ValueError(f"effect must be keyed by the active arms {listing(arms[1:])}.")
            parts = [(arm == arms.index(name), value) for name, value in self.effect.items()]
        else:
            parts = [] if self.effect is None else [(arm > 0, self.effect)]
        if self.carryover_effect is not None:
            parts.append((read_indicator(design["carryover"]), self.carryover_effect))
        values = checked.values.astype(float)
        for rows, effect in parts:
            added = multiple * _surface(effect, position, day[rows])
            if "day" not in design and np.any(
                added != multiple * _surface(effect, position, day[rows] + 1)
            ):
                raise ValueError(
                    "The effect changes with the day, but the design has no 'day' column."
                )
            if self.effect_scale == "log":
                values[rows] = np.maximum((1 + values[rows]) * np.exp(added) - 1, 0)
            else:
                values[rows] += added
        if checked.labels is None:
            return values, design
        return pd.DataFrame(values, index=design.index, columns=checked.labels), design


def _surface(effect: Any, position: np.ndarray, day: np.ndarray) -> np.ndarray:
    position, day = np.broadcast_arrays(position, day[:, None])
    values = np.asarray(effect(position, day) if callable(effect) else effect, dtype=float)
    if values.shape not in ((), position.shape) or not np.isfinite(values).all():
        raise ValueError(
            "effect must be a number, or a function of (position, day) that returns finite values "
            "in the shape of its two arrays."
        )
    return values
