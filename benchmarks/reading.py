"""Reading a simulated trial of the paper's size, against pandas.read_csv on the same files.

Each reading runs in a process of its own, with the default options of both readers. Time and
memory leave out the imports. Memory is read from /proc, so this needs Linux, and an idle machine.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.study import ROOT, Study, open_study

LAYOUTS = {
    "timed": "one CSV, a row for each minute",
    "american": "the same, with stamps like 3/14/2024 09:05 AM",
    "long": "one CSV, a row for each position",
    "wide": "one CSV, a row for each day",
    "actigraph": "ActiGraph files",
    "stamped": "ActiGraph files with dates and times",
}
HEADER = """\
------------ Data File Created By ActiGraph GT3X+ date format M/d/yyyy Filter Normal -----------
Serial Number: SIMULATED
Start Time 00:00:00
Start Date {0.month}/{0.day}/{0.year}
Epoch Period (hh:mm:ss) 00:01:00
Download Time 12:00:00
Download Date 12/31/2030
Current Memory Address: 0
Current Battery Voltage: 4.10     Mode = 13
--------------------------------------------------
"""
MEASURE = """
import json, pathlib, re, sys, time, warnings
import pandas
reader, layout, folder = sys.argv[1:]
folder = pathlib.Path(folder)
if reader == "prolific":
    from prolific_sk import read_trial
warnings.simplefilter("ignore")

def kilobytes(name):
    status = pathlib.Path("/proc/self/status")
    return int(re.search(name + r":\\s*(\\d+)", status.read_text())[1]) if status.exists() else 0

before, start, used = kilobytes("VmRSS"), time.perf_counter(), time.process_time()
if reader == "prolific":
    schedule = None if layout in ("long", "wide") else folder / "schedule.csv"
    size = read_trial(folder / layout, schedule).curves.size
else:
    above = 10 if layout in ("actigraph", "stamped") else 0
    tables = [pandas.read_csv(path, skiprows=above) for path in (folder / layout).iterdir()]
    size = sum(map(len, tables))
times = {"seconds": time.perf_counter() - start, "processor": time.process_time() - used}
print(json.dumps(times | {"memory": kilobytes("VmHWM") - before, "size": size}))
"""


def append(path: Path, columns: dict, headings: bool) -> None:
    with path.open("ab") as file:
        file.write((",".join(columns) + "\n").encode() * headings)
        plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), file, plain)


def write_trial(folder: Path, n_subjects: int, n_days: int, layouts: list[str]) -> None:
    """Counts that are zero in half the minutes; subjects start on different days."""
    rng, schedule, length = np.random.default_rng(0), [], n_days // 4
    for layout in layouts:
        (folder / layout).mkdir(parents=True)
    for number in range(n_subjects):
        subject, first = f"cat{number:02d}", pd.Timestamp("2024-01-15") + pd.Timedelta(days=number)
        arms = np.roll(["drug", "washout", "placebo", "washout"], 2 * (number % 2))
        dates = pd.date_range(first, periods=n_days)
        schedule += [
            (subject, n + 1, dates[n * length], dates[(n + 1) * length - 1], arms[n])
            for n in range(4)
        ]
        shape = (4, 1440 * n_days)
        counts = rng.geometric(0.005, shape) * (rng.random(shape[1]) < 0.5)
        axes = dict(zip(["Axis1", "Axis2", "Axis3", "Steps"], counts))
        minutes = np.datetime64(first, "s") + 60 * np.arange(shape[1])
        stamps, day = pa.array(minutes).cast(pa.string()), np.arange(n_days)
        design = {"subject": np.repeat(subject, n_days), "period": day // length + 1}
        design |= {"day": day % length + 1, "arm": arms[day // length]}
        by_minute = {name: np.repeat(column, 1440) for name, column in design.items()}
        written = np.repeat([f"{d.month}/{d.day}/{d.year}" for d in dates], 1440)
        clocks = np.tile(pd.DatetimeIndex(minutes[:1440]).strftime("%I:%M %p"), n_days)
        timed = {"subject": by_minute["subject"], "timestamp": stamps, "value": counts[0]}
        tables = {
            "timed": timed,
            "american": timed | {"timestamp": pc.binary_join_element_wise(written, clocks, " ")},
            "long": by_minute | {"position": np.tile(np.arange(1440), n_days), "value": counts[0]},
            "wide": design | {f"m{n:04d}": c for n, c in enumerate(counts[0].reshape(-1, 1440).T)},
            "actigraph": axes,
            "stamped": {"Date": written, "Time": pc.utf8_slice_codeunits(stamps, 11), **axes},
        }
        for layout in layouts:
            if layout in ("actigraph", "stamped"):
                path = folder / layout / f"{subject}.csv"
                path.write_text(HEADER.format(first))
                append(path, tables[layout], layout == "stamped")
            else:
                append(folder / layout / "trial.csv", tables[layout], number == 0)
    table = pd.DataFrame(schedule, columns=["subject", "period", "start", "end", "arm"])
    table.to_csv(folder / "schedule.csv", index=False)


def measure(reader: str, layout: str, folder: Path) -> dict[str, float]:
    command = [sys.executable, "-c", MEASURE, reader, layout, str(folder)]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def spread(ratios: pd.Series) -> str:
    return f"{ratios.median():.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


def compare(study: Study, layout: str, full: Path, tenth: Path, size: int) -> dict[str, str]:
    """The three readings of a round follow each other, so that they meet the same load."""
    jobs = {"ours": ("prolific", full), "pandas": ("pandas", full), "tenth": ("prolific", tenth)}
    rounds = [
        {name: measure(reader, layout, folder) for name, (reader, folder) in jobs.items()}
        for _ in range(1 if study.quick else 3)
    ]
    ours, theirs, small = (pd.DataFrame([turn[name] for turn in rounds]) for name in jobs)
    assert (ours["size"] == size).all()
    return {
        "files": LAYOUTS[layout],
        "seconds": f"{ours['seconds'].median():.1f}",
        "time / pandas": spread(ours["seconds"] / theirs["seconds"]),
        "peak memory / pandas": spread(ours["memory"] / theirs["memory"]),
        "time / time for a tenth of the rows": spread(ours["seconds"] / small["seconds"]),
    }


def write_seconds(folder: Path, n_columns: int, n_subjects: int) -> None:
    """A wide table of two days for each subject, headed by clock times."""
    rng, seconds = np.random.default_rng(0), np.arange(n_columns) * (86_400 // n_columns)
    clocks = pd.to_datetime(seconds, unit="s").strftime("%H:%M:%S")
    lines = [["subject", "period", "treatment", *clocks]]
    for subject, period in np.ndindex(n_subjects, 2):
        counts = rng.geometric(0.05, n_columns) * (rng.random(n_columns) < 0.5)
        lines.append([subject, period + 1, (subject + period) % 2, *counts.tolist()])
    (folder / "wide").mkdir(parents=True)
    (folder / "wide" / "trial.csv").write_text("\n".join(",".join(map(str, x)) for x in lines))


def compare_widths(study: Study, folder: Path, n_subjects: int) -> dict[str, str]:
    widths = (864, 8_640) if study.quick else (8_640, 86_400)
    folders = [folder / f"{n_subjects} by {width}" for width in widths]
    for place, width in zip(folders, widths):
        write_seconds(place, width, n_subjects)
    rounds = [
        [measure("prolific", "wide", place) for place in folders]
        for _ in range(1 if study.quick else 3)
    ]
    narrow, wide = map(pd.DataFrame, zip(*rounds))
    return {
        "rows of 86,400 columns": str(2 * n_subjects),
        "peak memory, MB": f"{wide['memory'].median() / 1024:.0f}",
        "processor time / that for 8,640": spread(wide["processor"] / narrow["processor"]),
        "peak memory / that for 8,640": spread(wide["memory"] / narrow["memory"]),
    }


def main() -> None:
    with open_study("reading", __doc__) as study, tempfile.TemporaryDirectory() as name:
        n_subjects, n_days = (2, 8) if study.quick else (58, 80)
        layouts = ["actigraph"] if study.quick else list(LAYOUTS)
        full, tenth = Path(name, "full"), Path(name, "tenth")
        write_trial(full, n_subjects, n_days, layouts)
        write_trial(tenth, n_subjects, max(4, n_days // 10), layouts)
        size = n_subjects * n_days * 1440
        study.report("reading", [compare(study, layout, full, tenth, size) for layout in layouts])
        sizes = [2] if study.quick else [8, 58]
        study.show("reading wide", [compare_widths(study, Path(name), size) for size in sizes])


if __name__ == "__main__":
    main()
