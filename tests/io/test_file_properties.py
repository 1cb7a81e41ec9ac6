"""Any trial comes back from any file, and any damage is met with a ValueError."""

import gzip
import io
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import read_curves, read_trial
from tests.exports import actigraph, actiware, awd, fitbit, for_r, timed, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")

LOCALES = st.sampled_from(
    [
        (",", ".", "%Y-%m-%d", "%H:%M:%S", "utf-8"),
        (",", ".", "%m/%d/%Y", "%I:%M %p", "utf-8-sig"),
        (";", ",", "%d.%m.%Y", "%H:%M", "cp1252"),
        ("\t", ",", "%d-%b-%y", "%H:%M:%S", "utf-16"),
        (",", ",", "%d/%m/%y", "%H:%M:%S.000", "utf-8"),
    ]
)
CONTAINERS = ["csv", "csv.gz", "zip", "xlsx", "parquet", "dta", "sav", "xpt"]
CONTAINERS += ["rds"] * hasattr(rdata, "write_rds")
ZONE = "Asia/Kolkata"


def few(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def random_trial(seed, n_points=8):
    """Two days in each of two periods, from 13 March on."""
    rng = np.random.default_rng(seed)
    rows = [
        (subject, 1 + day // 2, 1 + day % 2, arms[day // 2], pd.Timestamp(2024, 3, 13 + day))
        for subject, arms in {"007": ["drug", "placebo"], "Zoe": ["placebo", "drug"]}.items()
        for day in range(4)
    ]
    curves = rng.integers(0, 4000, (len(rows), n_points)) / 4
    curves[rng.integers(len(rows)), rng.integers(n_points)] = np.nan
    return curves, pd.DataFrame(rows, columns=["subject", "period", "day", "arm", "date"])


def save(table, folder, container, locale):
    delimiter, decimal, date, time, encoding = locale
    path = Path(folder, f"t.{container}")
    if container in ("csv", "csv.gz", "zip"):
        style = {"sep": delimiter, "decimal": decimal, "date_format": f"{date} {time}"}
        packing = {"method": "zip", "archive_name": "t.csv"} if container == "zip" else "infer"
        table.to_csv(path, index=False, encoding=encoding, compression=packing, **style)
    elif container == "xlsx":
        table.to_excel(path, index=False)
    elif container == "parquet":
        table.to_parquet(path)
    elif container == "dta":
        table.to_stata(path, write_index=False)
    elif container == "sav":
        pyreadstat.write_sav(table, str(path))
    elif container == "xpt":
        pyreadstat.write_xport(table, str(path), file_format_version=5)
    else:
        rdata.write_rds(path, for_r(table))
    return path


def assert_reads_back(data, curves, design):
    order = data.design.sort_values(["subject", "period", "day"]).index
    assert_allclose(data.curves.loc[order], curves, rtol=1e-14)
    found = data.design.loc[order, ["subject", "period", "day", "treatment"]]
    expected = design[["subject", "period", "day"]].assign(treatment=design["arm"] == "drug")
    assert_array_equal(found, expected)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("layout", ["wide", "long", "timed"])
@few(4)
@given(st.integers(0, 999), LOCALES, st.sampled_from(["local", "utc", "offset"]))
def test_tables_read_back(container, layout, seed, locale, clock):
    curves, design = random_trial(seed)
    options = {}
    table = design.drop(columns="date").join(pd.DataFrame(curves).add_prefix("t"))
    if layout != "wide":
        table = design.join(pd.DataFrame(curves)).melt(list(design), var_name="time")
        dates, table["time"] = table.pop("date"), table["time"].astype(int) * 3
    if layout == "timed":
        times = table["time"] = dates + pd.to_timedelta(table["time"], unit="h")
        if clock != "local":
            options["timezone"] = ZONE
            times = times.dt.tz_localize(ZONE).dt.tz_convert("UTC" if clock == "utc" else ZONE)
            table["time"] = times if container == "parquet" else times.map(pd.Timestamp.isoformat)
    with tempfile.TemporaryDirectory() as folder:
        path = save(table.sample(frac=1, random_state=seed), folder, container, locale)
        assert_reads_back(read_trial(path, **options), curves, design)


@pytest.mark.parametrize("vendor", ["actigraph", "stamped", "actiware", "awd", "fitbit"])
@few(2)
@given(st.integers(0, 999), st.sampled_from([("d.M.yyyy", "%d.%m.%Y"), ("M/d/yyyy", "%m/%d/%Y")]))
def test_exports_read_back(vendor, seed, style):
    curves, design = random_trial(seed, 1440)
    curves = np.nan_to_num(curves).astype(int)
    times = pd.date_range("2024-03-13", periods=4 * 1440, freq="min")
    dates, clocks = times.strftime(style[1]), times.strftime("%H:%M:%S")
    schedule = design.groupby(["subject", "period", "arm"])["date"].agg(start="min", end="max")
    with tempfile.TemporaryDirectory() as folder:
        for subject, counts in zip(["007", "Zoe"], curves.reshape(2, -1)):
            rows, start = list(zip(dates, clocks, map(str, counts))), f"{dates[0]} 00:00:00"
            name, content = {
                "actigraph": ("export.csv", actigraph(map(str, counts), start, style[0], mode=0)),
                "stamped": ("export.csv", actigraph(map(",".join, rows), start, style[0], mode=0)),
                "actiware": ("a.csv", actiware(["Date", "Time", "Activity"], rows, settings=())),
                "awd": ("a.awd", awd(counts, "13-Mar-2024 00:00", name=subject)),
                "fitbit": ("steps-2024-03-12.json", fitbit(counts, "2024-03-12 18:30")),
            }[vendor]
            write(Path(folder, "in", subject, name), content)
        schedule.to_csv(Path(folder, "schedule.csv"))
        data = read_trial(Path(folder, "in"), Path(folder, "schedule.csv"), timezone=ZONE)
    assert_reads_back(data, curves, design)


@few(15)
@given(st.integers(20, 400), st.integers(2, 60), st.sampled_from(["\n", "\r\n", "\r"]))
def test_where_blocks_end_does_not_matter(size, row, ending):
    lines = timed(range(60)).splitlines()
    lines = [lines[0] + ",note", *(line + ",x" for line in lines[1:])]
    lines[row] = lines[row].replace(",x", ',"two\nlines"')
    lines[-row] = lines[-row].replace(",x", "").replace("03-14", "3-14")
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("prolific_sk._io.sources.BLOCK_BYTES", size + 40),
        mock.patch("prolific_sk._io.delimited._PACK_ROWS", 1 + size % 8),
    ):
        path = write(Path(folder, "t.csv"), ending.join(lines))
        assert_array_equal(read_curves(path)[0].iloc[0, :60], range(60))
        write(path, ending.join([*lines, "", "a,2024-03-14 01:00:00,oops,x"]))
        with pytest.raises(ValueError, match="line 64, column 'value': 'oops'"):
            read_curves(path)


def zipped(name, content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


ROWS = [[n, "14/03/2024", f"09:0{n}:00", 0, n] for n in range(4)]
SAMPLES = {
    "wide.csv": "id,period,arm,0,1.5,3\na,1,drug,1,2.5,3\na,2,placebo,4,5,6\n",
    "long.csv": "id;period;time;value\na;1;09:00;1,5\na;1;10:00;2\na;2;09:00;3\n",
    "timed.csv": timed(range(4), "30s"),
    "zoned.csv": "id,date,time,steps\na,3/14/24,9:00 AM+01:00,1\na,3/14/24,9:01 AM+01:00,1\n",
    "actigraph.csv": actigraph(["1,2,3,4"] * 3),
    "stamped.csv": actigraph(["Date,Time,Axis1", *["3/14/2024,9:00,1"] * 2], epoch="00:00:30"),
    "old.dat": actigraph(["  1  2  3  4"] * 2, mode=1),
    "actiware.csv": actiware(["Line", "Date", "Time", "Off-Wrist", "Activity"], ROWS),
    "watch.awd": awd(["5 , 1.5", "7 , 2.0 M"]),
    "steps.json": fitbit([5, 7]),
    "timed.csv.gz": gzip.compress(timed(range(4)).encode(), mtime=0),
    "timed.zip": zipped("t.csv", timed(range(4))),
}
SCRAPS = st.sampled_from([bytes([b]) for b in b'\n\r\t ,;":-/.09ex{[\0\xff'] + [b"", b"9" * 25])
DAMAGE = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), SCRAPS | st.binary(max_size=3)),
    min_size=1,
    max_size=3,
)


def damaged(content, damage):
    for share, length, scrap in damage:
        place = int(share * len(content))
        content = content[:place] + scrap + content[place + length :]
    return content


@pytest.mark.parametrize("name", SAMPLES)
@few(12)
@given(DAMAGE)
def test_damage_raises_only_value_errors(name, damage):
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, name), SAMPLES[name])
        assert read_curves(path)[0].notna().any(axis=None)
        write(path, damaged(path.read_bytes(), damage))
        with suppress(ValueError):
            curves, table = read_curves(path)
            assert len(curves) == len(table)
