"""The placebo trial: real step counts of untreated people, randomised after the fact.

The data are from Furberg, Brinton, Keating and Ortiz, doi:10.5281/zenodo.53894, CC BY 4.0.
"""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.effects import Effect

MINUTES = np.arange(1440)


def _bump(centre: float, width: float) -> np.ndarray:
    return np.exp(-(((MINUTES - centre) / width) ** 2) / 2)


# Added to log(1 + steps), as functions of the day scaled to 0..1.
EFFECTS: dict[str, Callable[[np.ndarray], np.ndarray | float]] = {
    "none": lambda day: 0.0,
    "flat": lambda day: 0.04,
    "evening": lambda day: 0.4 * _bump(1140, 60),
    "ramp": lambda day: 0.2 * (day - 0.5),
    "shift": lambda day: 0.25 * (_bump(1080, 90) - _bump(540, 90)),
}


def data_folder() -> Path:
    folder = os.environ.get("PROLIFIC_DATA")
    if not folder:
        raise SystemExit("Skipped: set PROLIFIC_DATA to the folder of public data (docs/data.md).")
    return Path(folder)


@cache
def step_counts() -> tuple[np.ndarray, pd.DataFrame]:
    """Steps a minute on the usable days of four weeks, and their subject, period and day."""
    table = pd.read_csv(data_folder() / "fitbit_steps.csv.gz")
    table = table[(table["usable"] == 1) & (table["day"] <= 28)].reset_index(drop=True)
    period, day = np.divmod(table["day"] - 1, 7)
    design = pd.DataFrame({"subject": table["subject"], "period": period + 1, "day": day + 1})
    return np.ascontiguousarray(table.filter(regex=r"^m\d{4}$").to_numpy(float)), design


def count_trial(
    rng: np.random.Generator,
    effect: Effect | None = None,
    size: float = 0.0,
    records: tuple[np.ndarray, pd.DataFrame] | None = None,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Counts with the effect in the active period, and the design.

    Each subject's size is multiplied by a gamma variable of mean 1 and shape 4.
    """
    counts, design = records or step_counts()
    subject, labels = pd.factorize(design["subject"])
    sequence = (rng.permutation(len(labels)) % 2)[subject]
    active = design["period"].to_numpy() == 1 + 2 * sequence
    design = design.assign(
        treatment=active.astype(int),
        carryover=(design["period"] == 2 + 2 * sequence).astype(int),
        sequence=sequence,
    )
    counts = counts.astype(float)
    if effect is not None:
        sizes = size * rng.gamma(4, 1 / 4, len(labels))[subject[active], None]
        day = (design["day"].to_numpy()[active, None] - 1) / (design["day"].max() - 1)
        counts[active] = effect(counts[active], sizes, day, rng)
    return counts, design


@cache
def step_records() -> tuple[np.ndarray, pd.DataFrame]:
    counts, design = step_counts()
    return np.log1p(counts), design


def placebo_trial(
    rng: np.random.Generator, effect: str | Callable[[np.ndarray], np.ndarray] = "none"
) -> tuple[np.ndarray, pd.DataFrame]:
    """Log counts with the effect added in the active period, and the design."""
    logs, design = step_records()
    subject, labels = pd.factorize(design["subject"])
    sequence = (rng.permutation(len(labels)) % 2)[subject]
    active = design["period"].to_numpy() == 1 + 2 * sequence
    design = design.assign(
        treatment=active.astype(int),
        carryover=(design["period"] == 2 + 2 * sequence).astype(int),
        sequence=sequence,
    )
    logs = logs.copy()
    added = EFFECTS[effect] if isinstance(effect, str) else effect
    logs[active] += added((design["day"].to_numpy()[active, None] - 1) / 6)
    return logs, design


def random_effect(rng: np.random.Generator, kind: str) -> Callable[[np.ndarray], np.ndarray]:
    """A bump of any place and width, or a smooth curve; steady, growing, settling or fading."""
    if kind == "random bump":
        width = np.exp(rng.uniform(np.log(20), np.log(200)))
        shape = 0.3 * (60 / width) ** 0.35 * _bump(rng.uniform(360, 1260), width)
    else:
        orders = np.arange(8)
        shape = rng.normal(0, (1.0 + orders) ** -0.7) @ np.cos(
            np.outer(orders, np.pi * MINUTES / 1440)
        )
        shape *= 0.08 / np.sqrt(np.mean(shape**2))
    course = rng.integers(4)
    return lambda day: (
        shape * [1, 1.6 * day, 1.3 - 1.3 * np.exp(-4 * day), 1.9 * np.exp(-2 * day)][course]
    )
