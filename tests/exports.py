"""Simulated files in the vendors' layouts, for the readers' tests."""

import json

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
