"""How often the reader's checks catch a fault in a simulated file, and how often they are wrong."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.study import open_study, rate
from prolific_sk import read_curves, read_trial

HOURS = np.array([0, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
COLUMNS = {
    "a": "the area's logarithm",
    "b": "the area, with an error of 5%",
    "c": "the peak, with an error of 5%",
    "d": "a covariate that explains nothing",
    "e": "a covariate that explains a quarter of the variance within subjects",
}
N_TRIALS = 200


def columns_left_out(n_subjects: int, rng: np.random.Generator) -> dict[str, bool]:
    """Two periods of concentrations, with no effect and a within-subject variation of 20%."""
    subject, period = np.divmod(np.arange(2 * n_subjects), 2)
    noise = rng.normal(size=(5, len(subject)))
    level = rng.normal(0, 0.3, n_subjects)[subject] + 0.2 * (noise[0] / 2 + noise[1] * 0.75**0.5)
    shape = np.exp(-HOURS / 10) - np.exp(-HOURS)
    curves = shape * np.exp(level[:, None] + rng.normal(0, 0.1, (len(subject), len(HOURS))))
    area = (curves[:, 1:] + curves[:, :-1]) @ np.diff(HOURS) / 2
    errors = np.exp(0.05 * noise[2:4])
    columns = [np.log(area), area * errors[0], curves.max(axis=1) * errors[1], noise[4], noise[0]]
    design = {"subject": subject, "period": period + 1, "treatment": (subject + period) % 2}
    table = pd.DataFrame(design | dict(zip(COLUMNS, columns)) | dict(zip(HOURS, curves.T)))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "trial.csv"), index=False)
        kept = read_trial(Path(folder, "trial.csv")).unlisted_covariates
    return {name: name not in kept for name in COLUMNS}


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
        runs = {
            n: study.run(f"{n} subjects", partial(columns_left_out, n), N_TRIALS)
            for n in (6, 12, 24)
        }
        rows = [
            {"share left out": meaning} | {f"{n} subjects": rate(runs[n][name]) for n in runs}
            for name, meaning in COLUMNS.items()
        ]
        study.show("reading columns", rows)
        dates = study.run("dates", dates_refused, 5 * N_TRIALS)
        row = {
            "refused, with the dates right": rate(dates["right"]),
            "refused, with the dates half swapped": rate(dates["swapped"][dates["changed"] > 0]),
        }
        study.show("reading dates", [row])


if __name__ == "__main__":
    main()
