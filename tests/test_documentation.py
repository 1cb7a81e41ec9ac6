"""The notebook, the examples and the installed package."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import nbclient
import nbformat
import pytest

import prolific_sk

ROOT = Path(__file__).parent.parent


def test_the_api_page_names_everything():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in prolific_sk.__all__ if f"`{name}`" not in text] == ["__version__"]


def test_the_tutorial_runs_and_draws():
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    nbclient.NotebookClient(notebook, timeout=300).execute(env=environment)
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert sum("image/png" in data for data in shown) == 12
    assert any("There is evidence" in data.get("text/html", "") for data in shown)


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / name))


def test_step_counts_example(public_data, monkeypatch, capsys):
    found = run_example("step_counts.py", monkeypatch, public_data / "fitbit_steps.csv.gz")
    assert capsys.readouterr().out == (ROOT / "tests/released/step_counts.txt").read_text()
    assert found["pipeline"][-1].reject_ and found["pipeline"][-1].n_curves_ == 781
    with pytest.warns(prolific_sk.AssumptionWarning, match="spectral null"):
        found["pipeline"].set_params(prolifictest=prolific_sk.PROLIFICTest.as_published())
        found["pipeline"].fit(found["counts"], found["design"])


def test_qt_example(public_data, monkeypatch, tmp_path, capsys):
    arguments = (public_data / "qt_crossover.csv.gz", tmp_path / "bands.png")
    results = run_example("qt_crossover.py", monkeypatch, *arguments)["results"]
    assert capsys.readouterr().out == (ROOT / "tests/released/qt_crossover.txt").read_text()
    assert (results["adjusted_p_value"].iloc[:3] < 0.05).all()
    assert results["peak_ms"].iloc[:2].tolist() == pytest.approx([79.1, 78.4], rel=0.1)


def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "prolific_sk", source / "prolific_sk", ignore=shutil.ignore_patterns("*.so")
    )
    for name in ("pyproject.toml", "README.md", "setup.py"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", tmp_path / "site", source], check=True)
    # -S skips the checkout's editable install; the libraries come from the path instead.
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", "-m", "prolific_sk", "demo"]
    output = subprocess.check_output(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}, text=True
    )
    assert "The arms differ" in output and (tmp_path / "prolific-demo.html").exists()
