"""The studies run, resume, and give the same results on a cluster."""

import os
import re
import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from joblib import parallel_config

from benchmarks.study import ROOT, VALIDATION, Study
from prolific_sk import PROLIFICTest, make_crossover

STUDIES = {
    path.stem: path.read_text()
    for path in (ROOT / "benchmarks").glob("*.py")
    if path.stem != "study"
}


@pytest.mark.parametrize("name", sorted(n for n, text in STUDIES.items() if "open_study(" in text))
def test_quick_mode(name, request, monkeypatch, capsys):
    if "data_folder" in STUDIES[name]:
        request.getfixturevalue("public_data")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--jobs", "1"])
    runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    assert "| --- |" in capsys.readouterr().out


def test_each_table_has_one_place_in_validation():
    marks = re.findall(r"<!-- (?!end)(.+) -->", "".join(map(read, VALIDATION.glob("*.md"))))
    reported = re.findall(r'study\.report\(\s*"(.+?)"', "".join(STUDIES.values()))
    assert sorted(marks) == sorted(reported)


@pytest.mark.parametrize("old", ["", "old\n"])
def test_write_replaces_only_its_own_table(old, tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.study.VALIDATION", tmp_path)
    page, other = tmp_path / "page.md", "<!-- power -->\nkept\n<!-- end -->\n"
    page.write_text(f"<!-- size -->\n{old}<!-- end -->\n{other}")
    study = Study("study", None, write=True)
    study.report("size", [{"n": 5}])
    assert read(page) == f"<!-- size -->\n| n |\n| --- |\n| 5 |\n<!-- end -->\n{other}"
    with pytest.raises(ValueError, match="No page"):
        study.report("absent", [{"n": 5}])


def read(page):
    return page.read_text(encoding="utf-8")


def trial(rng, crash_marker=None):
    if crash_marker and rng.spawn(1)[0].random() < 0.2 and not Path(crash_marker).exists():
        Path(crash_marker).touch()
        os._exit(1)
    data = make_crossover(10, random_state=rng, n_days=2, n_points=8)
    test = PROLIFICTest(n_resamples=99, random_state=rng).fit(*data)
    return {"p_value": test.global_p_value_, "statistic": test.summary()["statistic"].sum()}


def test_a_study_resumes_where_it_stopped(tmp_path):
    Study("study", tmp_path).run("cell", trial, 4)
    calls = []
    resumed = Study("study", tmp_path).run("cell", lambda rng: calls.append(1) or trial(rng), 7)
    assert len(calls) == 3 and resumed.equals(Study("study", None).run("cell", trial, 7))


def test_a_cluster_gives_the_serial_result_also_when_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    serial, marker = Study("study", None).run("cell", trial, 30), tmp_path / "crashed"
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        parallel_config(backend="dask"),
    ):
        for work in (trial, partial(trial, crash_marker=str(marker))):
            assert Study("study", None, n_jobs=-1).run("cell", work, 30).equals(serial)
    assert marker.exists()


def test_a_study_with_cached_data_runs_on_several_workers(public_data):
    command = [sys.executable, "-m", "benchmarks.arms", "--quick", "--jobs", "2"]
    assert "| --- |" in subprocess.check_output(command, cwd=ROOT, encoding="utf-8")
