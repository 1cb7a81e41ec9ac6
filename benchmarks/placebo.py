"""The placebo trial: real step counts of untreated people, randomised after the fact.

The data are from Furberg, Brinton, Keating and Ortiz, doi:10.5281/zenodo.53894, CC BY 4.0.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.effects import Effect

MINUTES = np.arange(1440)


def data_folder() -> Path:
    folder = os.environ.get("PROLIFIC_DATA")
    if not folder:
        raise SystemExit(
            "Skipped: set PROLIFIC_DATA to the folder of public data (docs/validation/data.md)."
        )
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
def weekly_steps() -> np.ndarray:
    """Untreated people by weeks, in units of the SD within subjects."""
    counts, design = step_counts()
    weeks = design.assign(steps=counts.sum(axis=1)).pivot_table("steps", "subject", "period")
    weeks = weeks.dropna().to_numpy()
    return weeks / np.sqrt(weeks.var(axis=1, ddof=1).mean())
