"""The command's speed, as ratios within one run. Use an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed import seconds, spread
from benchmarks.study import ROOT, Study, open_study
from prolific_sk import make_activity_trial

HEADER = """\
------------ Data File Created By ActiGraph GT3X+ ActiLife v6.13.3 Firmware v1.9.2 \
date format M/d/yyyy Filter Normal -----------
Serial Number: SIMULATED
Start Time 00:00:00
Start Date 1/1/2024
Epoch Period (hh:mm:ss) 00:01:00
Download Time 00:00:00
Download Date 6/1/2024
Current Memory Address: 0
Current Battery Voltage: 4.00     Mode = 13
--------------------------------------------------
"""


def python(*arguments: object) -> str:
    """A new process that imports the package from this clone."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    options = {"cwd": ROOT, "env": environment, "capture_output": True, "text": True}
    return subprocess.run(command, check=True, **options).stdout


def write_exports(folder: Path, n_subjects: int, n_days: int) -> None:
    """Simulated counts as ActiLife writes them, with three axes and steps, and their schedule."""
    options = {"n_days": n_days, "lost_days": 0, "dropout": 0, "random_state": 0}
    counts, design = make_activity_trial(n_subjects, **options)
    (folder / "exports").mkdir()
    for subject, rows in design.groupby("subject").indices.items():
        axis = counts[rows].ravel()
        table = pd.DataFrame({1: axis, 2: axis // 2, 3: axis // 3, 4: axis // 40})
        text = HEADER + table.to_csv(header=False, index=False)
        (folder / "exports" / f"{subject}.csv").write_text(text)
    periods = design[["subject", "period", "treatment"]].drop_duplicates()
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta((periods["period"] - 1) * n_days, "D")
    periods.assign(start=start, end=start + pd.Timedelta(days=n_days - 1)).to_csv(
        folder / "schedule.csv", index=False
    )


def starting(rng: np.random.Generator) -> dict[str, float]:
    return {
        "help": seconds(partial(python, "-m", "prolific_sk", "--help")),
        "numpy": seconds(partial(python, "-c", "import numpy")),
    }


def from_files(folder: Path, rng: np.random.Generator) -> dict[str, float]:
    start = time.perf_counter()
    for path in (folder / "exports").iterdir():
        pd.read_csv(path, skiprows=10, header=None)
    reading = time.perf_counter() - start
    command = ["-m", "prolific_sk", "test", folder / "exports", "--design", folder / "schedule.csv"]
    command += ["--activity", "--seed", 1, "--report", folder / "report.html"]
    return {"read_csv": reading, "command": seconds(partial(python, *command), 1)}


if __name__ == "__main__":
    with open_study("command", __doc__) as shared, tempfile.TemporaryDirectory() as scratch:
        # Timings are never resumed: each ratio must come from one run.
        study = Study(shared.name, None, 1, shared.quick, shared.write)
        size, repeats = ((6, 1), 1) if study.quick else ((58, 20), 5)
        folder = Path(scratch)
        write_exports(folder, *size)
        start = study.run("starting", starting, repeats)
        whole = study.run("from files", partial(from_files, folder), repeats)
        ratios = {
            "`prolific --help` over `import numpy`": start["help"] / start["numpy"],
            "from the files to the report, over `read_csv`": whole["command"] / whole["read_csv"],
        }
        rows = [{"time": name, "median (range)": spread(runs, 2)} for name, runs in ratios.items()]
        study.report("command", rows)
        medians = pd.concat([start, whole]).median()
        print(f"\nMedian seconds:\n{medians.round(2).to_string()}")
