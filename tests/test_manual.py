"""Every block of code in the manual is run, and what it is said to print is checked."""

import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from prolific_sk import make_activity_trial, make_crossover
from prolific_sk.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The wheel's test installs the package and runs the demo; CI runs the rest.
RUN_ELSEWHERE = ["make demo", "make test", "make docs", "pip install ."]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def write_timed(folder, design, values, heading):
    """A file for each subject, with a row for each quarter of an hour."""
    folder.mkdir()
    for subject, rows in design.groupby("subject").indices.items():
        times = design["date"].to_numpy()[rows, None] + np.arange(96) * np.timedelta64(15, "m")
        table = pd.DataFrame({"timestamp": times.ravel(), heading: values[rows].ravel()})
        table.to_csv(folder / f"{subject}.csv", index=False)


@pytest.fixture
def reader_files(tmp_path, monkeypatch):
    """Simulated files under the names that the manual gives to the reader's own."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    counts, design = make_activity_trial(10, random_state=0, n_days=2, lost_days=0, dropout=0)
    counts = counts.reshape(len(counts), 96, 15).sum(axis=2)
    design = design[["subject", "period", "day", "treatment"]]
    for name in ("trial.csv", "pilot.csv"):
        design.join(pd.DataFrame(counts)).to_csv(name, index=False)
    elapsed = pd.to_timedelta(2 * design["period"] + design["day"], unit="D")
    design = design.assign(date=pd.Timestamp("2024-03-10") + elapsed)
    write_timed(tmp_path / "exports", design, counts, "steps")
    write_timed(tmp_path / "glucose", design, rng.normal(100, 9, counts.shape).round(), "glucose")
    arm = np.where(design["treatment"], "drug", "placebo")
    periods = design.assign(arm=arm).groupby(["subject", "period", "arm"])["date"]
    periods.agg(start="min", end="max").reset_index().to_excel("schedule.xlsx", index=False)

    curves, design = make_crossover(10, 0, 0, 0, sequences=["AB", "BA"], n_days=1, n_points=6)
    arm = np.where(design["treatment"], "test", "reference")
    levels = pd.DataFrame(20 + curves, columns=[-1, 0, 1, 2, 4, 8])
    design[["subject", "period"]].assign(arm=arm).join(levels).to_csv("levels.csv", index=False)


def run_command(words, monkeypatch):
    if words[0] == "prolific":
        assert main(words[1:] + ["--trials", "2"] * (words[1] == "power")) == 0
    elif words[0] == "python":
        monkeypatch.setattr(sys, "argv", words[1:])
        runpy.run_path(str(ROOT / words[1]))
    else:
        assert " ".join(words) in RUN_ELSEWHERE


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_every_block_runs(page, reader_files, monkeypatch, capsys):
    names, printed, skipped = {}, "", False
    for language, text in blocks(page):
        assert language in ("python", "sh", "toml", "text"), f"nothing runs {language!r} blocks"
        if language != "text":
            skipped = "PROLIFIC_DATA" in text and not os.environ.get("PROLIFIC_DATA")
        if skipped:
            continue
        if language == "text":
            assert all(line in printed for line in text.splitlines()), printed
            continue
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path("plan.toml").write_text(text, encoding="utf-8")
            assert main(["test", "--plan", "plan.toml"]) == 0
        else:
            for line in text.replace("\\\n", " ").splitlines():
                words = [os.path.expandvars(word) for word in shlex.split(line, comments=True)]
                run_command(words, monkeypatch)
        printed = " ".join(capsys.readouterr().out.split())
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_no_table_is_empty(page):
    text = page.read_text(encoding="utf-8")
    assert not re.search(r"<!-- .+ -->\n<!-- end -->", text)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
