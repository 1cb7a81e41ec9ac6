"""Files past the limits, and tables that are written beside the data."""

import gzip
import os
import signal
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from prolific_sk import make_crossover, read_curves, read_trial
from prolific_sk._cli import main
from prolific_sk._output.files import write_whole
from tests.exports import timed, write

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and signals")

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)
from prolific_sk import read_curves
for path in sys.argv[1:]:
    try:
        print(read_curves(path, epoch=1 if "days" in path else None)[0].shape)
    except ValueError as error:
        print(error)
"""
STOPPED = """
import os, pathlib, signal, sys
from prolific_sk._output.files import write_whole
step = getattr(pathlib.Path, sys.argv[1])
def stop_after(*arguments):
    step(*arguments)
    os.kill(os.getpid(), signal.SIGTERM)
setattr(pathlib.Path, sys.argv[1], stop_after)
write_whole({pathlib.Path(name): b"new" for name in sys.argv[2:]})
"""


@on_linux
def test_refusals_need_little_memory(tmp_path):
    write(tmp_path / "bytes.gz", gzip.compress(b"0,0\n" * 2**22) * 320)
    rows = gzip.compress((b"0," * 999 + b"0\n") * 5_000)
    write(
        tmp_path / "values.gz",
        gzip.compress(",".join(map(str, range(1000))).encode() + b"\n") + rows * 81,
    )
    days = pd.date_range("2020-01-01", periods=2_000)
    pd.concat(
        pd.DataFrame({"id": name, "timestamp": days.append(days + pd.Timedelta("1s")), "steps": 1})
        for name in "abc"
    ).to_csv(tmp_path / "days.csv", index=False)
    book = openpyxl.Workbook()
    for row in (["id", 0, 1], ["a", 5, 6]):
        book.active.append(row)
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "far.xlsx")
    paths = [tmp_path / name for name in ("bytes.gz", "values.gz", "days.csv", "far.xlsx")]
    said = subprocess.check_output([sys.executable, "-c", CAPPED, *paths], text=True).splitlines()
    assert "bytes.gz is over the limit of 4 GiB" in said[0]
    assert all("over the limit of 400,000,000" in line for line in said[1:3])
    assert said[3] == "(1, 2)"


def test_a_workbook_and_an_archive_have_limits(tmp_path, monkeypatch):
    table = pd.DataFrame({"id": range(200), 0: 1, 1: 2})
    table.to_excel(tmp_path / "t.xlsx", index=False)
    table.to_csv(tmp_path / "t.csv.zip", index=False)
    monkeypatch.setattr("prolific_sk._io.read_options.MAX_SHEET_CELLS", 500)
    with pytest.raises(ValueError, match="over the limit of 500 cells"):
        read_curves(tmp_path / "t.xlsx")
    monkeypatch.setattr("prolific_sk._io.read_options.MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="t.csv is over the limit"):
        read_curves(tmp_path / "t.csv.zip")


@on_linux
@pytest.mark.parametrize("step", ["write_bytes", "replace"])
def test_a_signal_to_stop_leaves_no_mixture(tmp_path, step):
    paths = [write(tmp_path / name, "old") for name in "abc"]
    assert subprocess.call([sys.executable, "-c", STOPPED, step, *paths]) == -signal.SIGTERM
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(
        "abc", "new"
    )


def test_a_file_that_cannot_be_replaced_leaves_all_old(tmp_path, monkeypatch):
    def replace(draft, path):
        if path.name == "c":
            raise PermissionError("open in a spreadsheet")
        os.replace(draft, path)

    for name in "ac":
        write(tmp_path / name, "old")
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(PermissionError):
        write_whole({tmp_path / name: b"new" for name in "abc"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "c": "old"}


@pytest.mark.parametrize("place", ["results", "."])
def test_tables_written_among_the_data_are_not_read(tmp_path, capsys, place):
    curves, design = make_crossover(6, random_state=0, n_days=2, n_points=8)
    design.join(pd.DataFrame(curves)).to_csv(tmp_path / "trial.csv", index=False)
    command = ["test", str(tmp_path), "--seed", "1", "--resamples", "99"]
    before = read_trial(tmp_path)
    for _ in range(2):
        assert main([*command, "--tables", str(tmp_path / place)]) == 0, capsys.readouterr().err
        write(tmp_path / place / "of_a_later_release.csv", "arm,position,value\ndrug,0,1.5\n")
        write(tmp_path / place / "by_dose.csv", "subject,0,20\na,1,2\n")
    after = read_trial(tmp_path)
    assert after.curves.equals(before.curves) and after.files == before.files


def test_data_beside_results_is_still_read(tmp_path):
    write(tmp_path / "contrasts.csv", "arm,p_value\ndrug,0.5\n")
    write(tmp_path / "a.csv", timed([1, 2], subject=None))
    write(tmp_path / "b.csv", timed([3, 4], subject="b"))
    assert read_curves(tmp_path)[1]["subject"].tolist() == ["a", "b"]
