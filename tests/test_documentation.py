"""The notebook, the examples and the installed package."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig

import nbclient
import nbformat
import pytest

import prolific_sk
from tests.manual import DOCS, ROOT, assert_quoted, blocks, first_python


def test_the_api_page_names_everything():
    text = (DOCS / "api.md").read_text(encoding="utf-8")
    assert [name for name in prolific_sk.__all__ if f"`{name}`" not in text] == ["__version__"]


def test_the_tutorial_runs_and_draws():
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    nbclient.NotebookClient(notebook, timeout=300).execute(env=environment)
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert sum("image/png" in data for data in shown) == 10
    assert any("There is evidence" in data.get("text/html", "") for data in shown)


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / name))


def test_step_counts_example(public_data, monkeypatch, capsys):
    found = run_example("step_counts.py", monkeypatch, public_data / "fitbit_steps.csv.gz")
    untreated, treated = capsys.readouterr().out.split("Evening effect")
    assert "no clear evidence" in untreated and "There is evidence" in treated
    assert found["pipeline"][-1].reject_ and found["pipeline"][-1].n_curves_ == 781
    with pytest.warns(prolific_sk.AssumptionWarning, match="spectral null"):
        found["pipeline"].set_params(prolifictest=prolific_sk.PROLIFICTest.as_published())
        found["pipeline"].fit(found["counts"], found["design"])


def test_qt_example(public_data, monkeypatch, tmp_path, capsys):
    arguments = (public_data / "qt_crossover.csv.gz", tmp_path / "bands.png")
    results = run_example("qt_crossover.py", monkeypatch, *arguments)["results"]
    assert "Not shown to differ from Placebo: Verapamil" in capsys.readouterr().out
    assert (results["adjusted_p_value"].iloc[:3] < 0.05).all()
    assert results["peak_ms"].iloc[:2].tolist() == pytest.approx([79.1, 78.4], rel=0.1)


@pytest.fixture(scope="module")
def run_installed(tmp_path_factory):
    """Runs Python in a folder, with the package as a wheel installs it, and gives the output."""
    folder = tmp_path_factory.mktemp("wheel")
    source = folder / "source"
    shutil.copytree(ROOT / "prolific_sk", source / "prolific_sk")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", folder / "site", source], check=True)
    # -S skips the checkout's editable install; the libraries come from the path instead.
    path = os.pathsep.join([str(folder / "site"), sysconfig.get_path("purelib")])

    def run(cwd, *arguments):
        environment = os.environ | {"PYTHONPATH": path, "PYTHONUTF8": "1"}
        command = [sys.executable, "-S", *arguments]
        return subprocess.check_output(command, cwd=cwd, env=environment, encoding="utf-8")

    return run


def first_quotation(page):
    return next(text for language, text in blocks(page) if language == "text")


def test_the_wheel_runs_the_readme_and_the_demo_outside_the_checkout(run_installed, tmp_path):
    readme = ROOT / "README.md"
    assert_quoted(first_quotation(readme), run_installed(tmp_path, "-c", first_python(readme)))
    assert "The curves differ" in run_installed(tmp_path, "-m", "prolific_sk", "demo")
    assert (tmp_path / "prolific-demo.html").exists()


def test_the_wheel_runs_the_first_analysis(public_data, trial_cache, run_installed, tmp_path):
    page = DOCS / "first_analysis.md"
    assert_quoted(first_quotation(page), run_installed(tmp_path, "-c", first_python(page)))
    assert (tmp_path / "report.html").exists()
