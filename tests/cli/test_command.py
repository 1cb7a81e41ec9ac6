"""The command line and the report."""

import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

from prolific_sk import PROLIFICTest, make_crossover
from prolific_sk._cli import main
from prolific_sk._output.files import write_whole

NAMES = {number: f"<b>x{number}</b>" for number in range(2, 13)} | {1: "=1+1"}


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curves, design = make_crossover(12, 0.1, random_state=0, n_days=3, n_points=24)
    design["subject"] = design["subject"].map(NAMES)
    design.join(pd.DataFrame(curves)).to_csv("trial.csv", index=False)
    return curves, design


@pytest.mark.parametrize(
    ("flags", "make"), [([], PROLIFICTest), (["--published"], PROLIFICTest.as_published)]
)
@pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
def test_json_is_the_librarys_result(table, capsys, flags, make):
    assert main(["test", "trial.csv", "--seed", "3", "--json", *flags]) == 0
    found, test = json.loads(capsys.readouterr().out), make(random_state=3).fit(*table)
    assert (found["global_p_value"], found["p_values"]) == (
        test.global_p_value_,
        test.p_values_.tolist(),
    )
    assert (found["n_subjects"], found["n_curves"], found["format_version"]) == (12, 144, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("test absent.csv", "no such file"),
        ("test trial.csv --report trial.csv", "is a web page"),
        ("test trial.csv --report trial.csv/report.html", "cannot be written"),
        ("test trial.csv --alpha 5", "alpha must be"),
        ("test trial.csv --activity", "Negative values"),
        ("test trial.csv --subject cat", "no 'cat' column"),
        ("power trial.csv --effect 1", "Give --subjects"),
    ],
)
def test_bad_input_is_one_message_and_status_2(table, capsys, arguments, message):
    before = Path("trial.csv").read_bytes()
    assert main(arguments.split()) == 2
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("\n") == 1 and message in output.err
    assert os.listdir() == ["trial.csv"] and Path("trial.csv").read_bytes() == before


def test_a_failed_write_leaves_the_old_files(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(TypeError):
        write_whole({tmp_path / "a": b"new", tmp_path / "b": None})
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_power(table, capsys):
    arguments = "power trial.csv --effect 3 --effect-window 5 9 --subjects 4 12 --trials 3"
    arguments += " --json --tables . --plot p.png"
    assert main(arguments.split()) == 0
    assert [row["power"] for row in json.loads(capsys.readouterr().out)["power"]] == [0, 1]
    assert (
        pd.read_csv("power.csv")["n_subjects"].tolist() == [4, 12] and Path("p.png").stat().st_size
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.texts, self.links = [], []
        self.feed(html)

    def handle_data(self, data):
        self.texts.append(data)

    def handle_starttag(self, tag, attrs):
        self.links += [value for name, value in attrs if name in ("src", "href")]


def test_names_stay_text_and_the_report_stands_alone(table):
    outputs = ["--report", "report.html", "--tables", "out", "--show-ids"]
    assert main(["test", "trial.csv", *outputs, "--title", "<i>"]) == 0
    page = Page(Path("report.html").read_text(encoding="utf-8"))
    assert {"<i>", "Data accounting", "Diagnostics", "Methods"} <= set(page.texts)
    assert len(set(NAMES.values()) & set(page.texts)) == 5  # the most influential
    assert len(page.links) == 7 and all(link.startswith("data:image/png") for link in page.links)
    assert {"<b>x2</b>", "'=1+1"} <= set(pd.read_csv("out/influence.csv")["subject"])


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_demo_report_shows_and_prints_in_a_browser(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0 and "The curves differ" in capsys.readouterr().out
    probe = """<script>onload = () => document.title = JSON.stringify([
        [...document.images].filter(image => image.naturalWidth > 300).length,
        document.documentElement.scrollWidth <= innerWidth])</script>"""
    Path("probed.html").write_text(Path("prolific-demo.html").read_text("utf-8") + probe, "utf-8")
    browser = [
        "chromium",
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]
    browser += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path}/profile",
    ]
    browser += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def run(action, name):
        command = [*browser, action, (tmp_path / name).as_uri()]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=120, check=True
        ).stdout

    assert "<title>[7,true]</title>" in run("--dump-dom", "probed.html")
    # Folded, the page would fit on three.
    run("--print-to-pdf=report.pdf", "prolific-demo.html")
    assert 5 <= len(re.findall(rb"/Type /Page\b", Path("report.pdf").read_bytes())) <= 12


def test_fitabase_and_a_schedule_become_a_report(public_data, tmp_path, capsys):
    export = public_data / "devices" / "fitabase_minuteStepsWide.csv.gz"
    starts = pd.date_range("2016-04-13", periods=4, freq="7D")
    rows = [
        (
            subject,
            period + 1,
            start,
            start + pd.Timedelta(days=6),
            "drug" if period == 2 * (index % 2) else "placebo",
        )
        for index, subject in enumerate(pd.read_csv(export)["Id"].unique())
        for period, start in enumerate(starts)
    ]
    pd.DataFrame(rows, columns=["subject", "period", "start", "end", "arm"]).to_excel(
        tmp_path / "plan.xlsx", index=False
    )
    outputs = ["--report", str(tmp_path / "report.html"), "--json"]
    assert (
        main(["test", str(export), "--design", str(tmp_path / "plan.xlsx"), "--activity", *outputs])
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    counts = pd.DataFrame(result["accounting"]).sum()
    days = pd.read_csv(public_data / "fitbit_steps.csv.gz").query("day <= 28")
    worn = days.query("n_missing <= 840 and total_steps > 0")
    assert (result["n_subjects"], counts["curves_used"]) == (33, len(worn))
    assert (counts["curves_dropped"], counts["values_filled"]) == (
        len(days) - len(worn),
        worn["n_missing"].sum(),
    )
    assert "Data accounting" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_h_shows_the_usual_options_and_help_shows_all(capsys):
    shown = []
    for flag in ("-h", "--help"):
        with pytest.raises(SystemExit):
            main(["test", flag])
        shown.append(set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.M)))
    assert len(shown[0]) == 14 and shown[0] < shown[1] and len(shown[1]) > 70


def test_one_order_for_everybody_needs_a_flag_that_the_refusal_names(tmp_path, capsys):
    curves, design = make_crossover(8, 0.1, sequences=["BA"], n_days=1, n_points=6, random_state=0)
    design.join(pd.DataFrame(curves)).to_csv(path := tmp_path / "fixed.csv", index=False)
    assert main(["test", str(path)]) == 2 and "use --ignore-order" in capsys.readouterr().err
    assert (
        main(
            ["test", str(path), "--ignore-order", "--knots", "4", "--bins", "0", "2", "5", "--json"]
        )
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert not result["exact"] and len(result["by_position"]) == 2
    assert result["settings"]["surfaces__n_grid_knots"] == 4
