"""How often the reader notices half-swapped dates, and how often it refuses correct ones."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.study import open_study, rate
from prolific_sk import read_curves

N_TRIALS = 1000


def dates_refused(rng: np.random.Generator) -> dict[str, bool]:
    """Up to 12 subjects who start within a quarter, with two periods of 1 to 14 days."""
    length, washout = rng.integers(1, 15), rng.choice([0, 7, 14])
    days = np.concatenate([np.arange(length), np.arange(length) + length + washout])
    starts = rng.integers(365) + rng.integers(0, 90, rng.integers(1, 13))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta((starts[:, None] + days).ravel(), "D")
    swapped = [d.replace(day=d.month, month=d.day) if d.day <= 12 else d for d in dates]
    subjects, refused = np.repeat(np.arange(len(starts)), len(days)), {}
    for name, written in {"right": dates, "swapped": swapped}.items():
        with tempfile.TemporaryDirectory() as folder:
            table = pd.DataFrame({"subject": subjects, "date": written, 0: 1.5, 1: 2.5})
            table.to_csv(Path(folder, "days.csv"), index=False)
            try:
                read_curves(Path(folder, "days.csv"))
                refused[name] = False
            except ValueError:
                refused[name] = True
    return refused | {"changed": list(dates) != swapped}


def main() -> None:
    with open_study("reading_checks", __doc__) as study:
        dates = study.run("dates", dates_refused, N_TRIALS)
        row = {
            "refused, with the dates right": rate(dates["right"]),
            "refused, with the dates half swapped": rate(dates["swapped"][dates["changed"] > 0]),
        }
        study.show("reading dates", [row])


if __name__ == "__main__":
    main()
