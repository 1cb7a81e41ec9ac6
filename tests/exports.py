"""Simulated files in the vendors' layouts, for the readers' tests."""

import json

import numpy as np
import pandas as pd


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def actigraph(rows, start="3/4/2024 09:00:00", form="M/d/yyyy", epoch="00:01:00", mode=13):
    date, time = start.split()
    header = [
        f"------------ Data File Created By ActiGraph {f'date format {form}' * bool(form)} ------",
        "Serial Number: SIMULATED",
        f"Start Time {time}",
        f"Start Date {date}",
        f"Epoch Period (hh:mm:ss) {epoch}",
        f"Current Battery Voltage: 4.10     Mode = {mode}",
        "-" * 50,
    ]
    return "\n".join([*header, *rows, ""])


def actiware(header, rows, title="Actiware Export File", settings=(("Identity:", "s1"),)):
    lines = [[f"{title} (Version 05.00)"], *settings, [], header, [], *rows, []]
    return "\n".join("".join(f'"{cell}",' for cell in line) for line in lines)


def awd(lines, start="14-Mar-2024 09:00", code=4, name="p1"):
    return "\n".join(map(str, [name, *start.split(), f" {code} ", 30, "L100", "F", *lines, ""]))


def fitbit(values, start="2024-03-14 09:00"):
    times = pd.date_range(start, periods=len(values), freq="min").strftime("%m/%d/%y %H:%M:%S")
    return json.dumps([{"dateTime": t, "value": str(value)} for t, value in zip(times, values)])


def timed(values, freq="min", start="2024-03-14", subject="a", heading="value"):
    times = pd.date_range(start, periods=len(values), freq=freq)
    table = pd.DataFrame({"subject": subject, "timestamp": times, heading: values})
    return table.dropna(axis=1, how="all").to_csv(index=False)


def for_r(table):
    """rdata writes neither times nor pandas's own text."""
    words = table.select_dtypes(exclude="number")
    return table.assign(**words.astype(str).astype(object))


def totals(recordings):
    found = {}
    for item in recordings:
        found[item.subject] = found.get(item.subject, 0) + item.counts.sum()
    return found


def concentrations(times=(0, 0.5, 1, 2, 3, 4, 6, 8, 12, 24), n_subjects=12, seed=0):
    """A simulated two-period trial of a drug's concentrations, with a row for each sample."""
    rng = np.random.default_rng(seed)
    rows = [
        (f"v{subject:02d}", period, arm, float(time))
        for subject in range(n_subjects)
        for period, arm in enumerate(["drug", "placebo"][:: 1 - 2 * (subject % 2)], 1)
        for time in times
    ]
    table = pd.DataFrame(rows, columns=["subject", "period", "arm", "time"])
    level = rng.lognormal(0, 0.3, (n_subjects, 1)) * rng.lognormal(0, 0.15, (n_subjects, 2))
    hours = table["time"].clip(0)
    value = 12 * (np.exp(-hours / 10) - np.exp(-hours)) * np.repeat(level, len(times))
    value *= np.where(table["arm"] == "drug", 0.8, 1) * rng.lognormal(0, 0.05, len(table))
    return table.assign(value=(value + 0.01).round(3))


def saved(table, folder, name="t.csv"):
    return write(folder / name, table.to_csv(index=False))


def by_curve(table):
    return table.pivot(index=["subject", "period"], columns="time", values="value")


def codes(data):
    return [note.code for note in data.notes]


def treatment_effect(values, design):
    """By least squares on subject, period and treatment."""
    blocks = pd.get_dummies(design[["subject", "period"]].astype(str))
    columns = np.column_stack([design["treatment"], blocks]).astype(float)
    return np.linalg.lstsq(columns, values, rcond=None)[0][0]
