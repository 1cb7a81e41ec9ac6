"""Time and memory, as ratios within one run. Use an idle machine; R needs mgcv and nlme.

BASELINE_R names another script of the paper's recipe to time in place of baseline.R.
OTHER_CHECKOUT names a built checkout of another version, to time beside this one.
"""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from benchmarks.study import ROOT, Study, open_study
from prolific_sk import (
    ActivityProfile,
    ActivityViews,
    PermutationSearch,
    PROLIFICTest,
    make_activity_trial,
    make_crossover,
)

TESTS = {"as published": PROLIFICTest.as_published, "default": PROLIFICTest}
# Each test meets the trial once, as R does. Another trial has loaded what is imported late.
TIMING = """
import json, pickle, sys, time
import prolific_sk as sk

warm_up, trial = pickle.load(sys.stdin.buffer)
times = {}
for name, make in [("as published", sk.PROLIFICTest.as_published), ("default", sk.PROLIFICTest)]:
    for data in (warm_up, trial):
        start = time.perf_counter()
        make(random_state=0).fit(*data).global_p_value_
        times[name] = time.perf_counter() - start
if "--search" in sys.argv:  # the README's, at the cat study's size
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import Pipeline

    data = sk.make_activity_trial(58, effect=0.4, n_days=20, random_state=0)
    pipeline = Pipeline([("views", sk.ActivityViews()), ("test", sk.PROLIFICTest(random_state=0))])
    grid = {"test__fpca__pve": [0.9, 0.99], "test__model__n_knots": [2, 5]}
    start = time.perf_counter()
    GridSearchCV(pipeline, grid, cv=sk.SubjectKFold(3)).fit(*data)
    times["GridSearchCV"] = time.perf_counter() - start
print(json.dumps(times))
"""
KNOTS_AND_PVES = {"fpca__pve": [0.8, 0.9, 0.99], "model__n_knots": [5, 20]}


def analyse(name: str, curves: np.ndarray, design: pd.DataFrame, n_jobs: int = 1) -> float:
    """Reading the p-value is what runs the resampling."""
    return TESTS[name](random_state=0, n_jobs=n_jobs).fit(curves, design).global_p_value_


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def spread(ratios: Any, digits: int) -> str:
    low, middle, high = (f"{value:.{digits}f}" for value in np.percentile(ratios, [0, 50, 100]))
    return f"{middle} ({low} to {high})"


def cat_sized(study: Study, subjects: int = 1, grid: int = 1) -> tuple[np.ndarray, pd.DataFrame]:
    n_subjects, n_days, n_points = (6, 2, 20) if study.quick else (58, 20, 1021)
    return make_crossover(
        n_subjects * subjects, random_state=0, n_days=n_days, n_points=n_points * grid
    )


def timed(checkout: Path | str, trials: list[Any], *options: str) -> dict[str, float]:
    command = [sys.executable, "-W", "ignore::UserWarning", "-c", TIMING, *options]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    task = pickle.dumps(trials)
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment, input=task))


def against_other(checkout: str, rng: np.random.Generator) -> dict[str, float]:
    trials = [make_crossover(50, random_state=rng) for _ in range(2)]
    ours, theirs = (timed(path, trials, "--search") for path in (ROOT, checkout))
    return {name: theirs[name] / ours[name] for name in ours}


def cost_of_search(study: Study, rng: np.random.Generator) -> dict[str, float]:
    data = make_crossover(6 if study.quick else 50, random_state=rng)
    search = PermutationSearch(PROLIFICTest(), KNOTS_AND_PVES, random_state=0)
    return {
        "ratio": seconds(partial(search.fit, *data)) / seconds(partial(analyse, "default", *data))
    }


def against_r(study: Study, folder: Path, rng: np.random.Generator) -> dict[str, float]:
    """One trial through each, back to back, so that they meet the same load."""
    trials = [make_crossover(6 if study.quick else 50, random_state=rng) for _ in range(2)]
    times = timed(ROOT, trials)
    if study.quick or not shutil.which("Rscript"):
        return times | {"R": np.nan}
    curves, design = trials[1]
    design.join(pd.DataFrame(curves)).to_csv(folder / "trial.csv", index=False)
    script = os.environ.get("BASELINE_R", Path(__file__).with_name("baseline.R"))
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output(["Rscript", script, folder / "trial.csv"], env=one_thread)
    return times | {"R": float(output)}


def cost_of_views(study: Study, rng: np.random.Generator) -> dict[str, float]:
    data = make_activity_trial(
        *[6] * study.quick, random_state=rng, n_days=2 if study.quick else 20
    )

    def analysis(first: Any) -> float:
        return make_pipeline(first, PROLIFICTest(random_state=0)).fit(*data)[-1].global_p_value_

    views, profile = (
        seconds(partial(analysis, step())) for step in (ActivityViews, ActivityProfile)
    )
    return {"ratio": views / profile}


def scaling(study: Study, name: str, rng: np.random.Generator) -> dict[str, float]:
    small, times = cat_sized(study), {}
    for label, data in [
        ("subjects", cat_sized(study, subjects=10)),
        ("grid", cat_sized(study, grid=10)),
    ]:
        large = seconds(partial(analyse, name, *data), 1)
        times[label] = large / seconds(partial(analyse, name, *small))
    pairs = [
        [seconds(partial(analyse, name, *small, jobs), 1) for jobs in (1, 2)] for _ in range(9)
    ]
    return times | {"gain": np.median([one / two for one, two in pairs])}


def memory(study: Study, name: str, folder: Path, rng: np.random.Generator) -> dict[str, float]:
    peaks = {}
    for label in ("subjects", "grid"):
        curves, design = cat_sized(study, **{label: 10})
        np.save(folder / "curves.npy", curves)
        for kind, values in [
            ("array", curves),
            ("memmap", np.load(folder / "curves.npy", mmap_mode="r")),
        ]:
            tracemalloc.start()
            analyse(name, values, design)
            peaks[f"{label} {kind}"] = tracemalloc.get_traced_memory()[1] / curves.nbytes
            tracemalloc.stop()
    return peaks


if __name__ == "__main__":
    with open_study("speed", __doc__) as shared, tempfile.TemporaryDirectory() as scratch:
        study = Study(shared.name, shared.folder, 1, shared.quick, shared.write)
        paired = study.run("against R", partial(against_r, study, Path(scratch)), 9)
        views = study.run("views", partial(cost_of_views, study), 5)
        columns = {}
        for name in TESTS:
            times = study.run(f"scaling, {name}", partial(scaling, study, name), 5)
            peaks = study.run(f"memory, {name}", partial(memory, study, name, Path(scratch)), 1)
            columns[name] = {
                "times faster than R": spread(paired["R"] / paired[name], 0),
                "time for ten times the subjects": spread(times["subjects"], 1),
                "time for ten times the grid": spread(times["grid"], 1),
                "speed-up from `n_jobs=2`": spread(times["gain"], 2),
            }
            highest = (peaks.filter(like=label).max(axis=None) for label in ("subjects", "grid"))
            columns[name]["peak memory over the input's size: subjects and grid"] = " and ".join(
                f"{peak:.2f}" for peak in highest
            )
        columns["default"]["time with the views over that with the profile"] = spread(
            views["ratio"], 1
        )
        search = study.run("search", partial(cost_of_search, study), 5)
        columns["default"]["time of a `PermutationSearch` over six settings, in fits"] = spread(
            search["ratio"], 1
        )
        if other := os.environ.get("OTHER_CHECKOUT"):
            gains = study.run("against another version", partial(against_other, other), 7)
            study.show(
                "times faster than the other checkout", [{n: spread(gains[n], 2) for n in gains}]
            )
        study.report(
            "speed", pd.DataFrame(columns).fillna("").reset_index(names="ratio").to_dict("records")
        )
        print(f"\nMedian seconds at n = 50:\n{paired.median().round(3).to_string()}")
