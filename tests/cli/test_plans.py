"""Plan files, the command's options, and its start."""

import hashlib
import html
import json
import shutil
import string
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline

import prolific_sk as sk
from prolific_sk._cli import main, read_arguments
from prolific_sk._cli.plan import plan_text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WILLIAMS = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
PLANNED = "--control B --baseline -2 -1 --summary area --margin -inf 3 --resamples 199"


@pytest.fixture
def study(tmp_path, monkeypatch):
    (tmp_path / "study" / "data").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "study")
    curves, design = sk.make_crossover(12, sequences=WILLIAMS, n_days=1, n_points=8, random_state=0)
    curves = pd.DataFrame(curves, columns=np.arange(-2.0, 6))
    design = design[["subject", "period", "treatment"]]
    design[["subject", "period"]].join(curves).to_csv("data/curves.csv", index=False)
    design.to_csv("data/design.csv", index=False)
    design.join(curves).to_csv("trial.csv", index=False)


@pytest.fixture
def run(capsys):
    def run(arguments):
        status, output = main(arguments.split()), capsys.readouterr()
        assert status == 0, output.err
        return json.loads(output.out) if "--json" in arguments else output.out + output.err

    return run


def test_backslashes_in_a_plan(study, capsys):
    for line in [r'files = ["data\curves.csv"]', r'report = "out\report.html"']:
        Path("plan.toml").write_text(line)
        assert main(["test", "trial.csv", "--plan", "plan.toml"]) == 2
        assert "with /, or put the text in single quotes" in capsys.readouterr().err
    Path("plan.toml").write_text(r"files = ['data\curves.csv']")
    assert read_arguments(["test", "--plan", "plan.toml"]).files[0].is_file()


def test_a_saved_plan_repeats_every_number_from_another_folder(study, run, tmp_path, monkeypatch):
    files = "data/curves.csv --design data/design.csv"
    run(f"test {files} {PLANNED} --seed 5 --tables out --save-plan plans/plan.toml")
    first = run(f"test {files} {PLANNED} --seed 5 --json --tables out")
    tables = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("study/out")
    Path("study").rename("moved")
    again = run("test --plan moved/plans/plan.toml --json")
    checksum = hashlib.sha256(Path("moved/plans/plan.toml").read_bytes()).hexdigest()
    assert (again["plan"]["sha256"], again["plan"]["overrides"]) == (checksum, [])
    assert again | {"plan": None} == first and first["primary"]["contrasts"]
    assert {path.name: path.read_bytes() for path in Path("moved/out").iterdir()} == tables


def test_a_plan_is_saved_before_the_data_exist(study, run):
    assert "Nothing was analysed" in run(f"test later.csv {PLANNED} --save-plan plan.toml")
    plan = tomllib.loads(Path("plan.toml").read_text())
    assert (plan["files"], plan["margin"], plan["alpha"]) == (["later.csv"], [-np.inf, 3], 0.05)
    Path("trial.csv").rename("later.csv")
    assert run("test --plan plan.toml --json")["seed"] == plan["seed"]


def test_the_report_shows_the_plan_and_what_overrode_it(study, run, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    plan = (
        '# <b>\ncontrol = "B"\nalpha = 0.01\nseed = 4\nsummary_window = [1, 5]\nsummary = "mean"\n'
    )
    Path("plan.toml").write_text(plan)
    text = run(
        "test trial.csv --plan plan.toml --alpha 0.05 --seed 4 --no-carryover --report r.html"
    )
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<b>\n" not in page and plan in html.unescape(page) and "primary question" in page
    for words in (" ".join(text.split()), page):
        assert hashlib.sha256(plan.encode()).hexdigest() in words
        assert "alpha was 0.01 in the plan, and 0.05 in this run" in words
        assert "no-carryover was not set in the plan, and on in this run" in words
        assert words.count("in this run") == 2
    Path("plan.toml").write_text('files = "trial.csv"\ncontrol = "B"\nresamples = 99')
    assert "The plan has no seed" in run("test --plan plan.toml")


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ("sead = 1", "unknown key 'sead'. Did you mean 'seed'?"),
        ("effect = 1", "belongs to 'prolific power'"),
        ("[primary]\nsummary = 'area'", "'primary' is a table"),
        ("alpha = '0.05'", "alpha must be a number, without quotes"),
        ("seed = 1.5", "seed must be a whole number"),
        ("seed = true", "seed must be a whole number"),
        ("activity = 'no'", "activity must be true or false"),
        ("summary = 'aera'", "Did you mean 'area'?"),
        ("window = 5", "window must be a list of 2"),
        ("per_dose = true\nper-dose = true", "given twice"),
        ("summary = area", "is not TOML"),
    ],
)
def test_a_faulty_plan_is_refused_with_a_remedy(tmp_path, capsys, plan, message):
    (tmp_path / "plan.toml").write_text(plan)
    assert main(["test", "trial.csv", "--plan", str(tmp_path / "plan.toml")]) == 2
    assert message in capsys.readouterr().err


@given(st.text(string.printable + "\x7f\x00é日😀", min_size=1), st.floats(allow_nan=False))
def test_any_text_and_number_survive_a_plan(text, number):
    args = read_arguments(["test", f"--title={text}", f"--min-wear={number}", "--save-plan", "p"])
    plan = tomllib.loads(plan_text(args))
    assert (plan["title"], plan["min-wear"]) == (text, number)


def test_every_option_survives_a_plan(tmp_path):
    for command, required in [("test", "a.csv"), ("power", "--effect -20%")]:
        options = read_arguments([command, *required.split()]).options
        typed = [command, str(tmp_path / "a.csv"), "--save-plan", str(tmp_path / "plan.toml")]
        for name, action in options.items():
            if name not in ("files", "plan", "save-plan", "json", "jobs", "robust"):
                value = str(tmp_path / name) if action.type is Path else (action.choices or "7")[-1]
                count = {None: 1, "+": 2, "*": 0}.get(action.nargs, action.nargs)
                typed += [f"--{name}", *[value] * count]
        args = read_arguments(typed)
        (tmp_path / "plan.toml").write_text(plan_text(args))
        again = read_arguments([command, "--plan", str(tmp_path / "plan.toml")])
        own = dict.fromkeys(["plan", "save_plan", "protocol", "options"])
        assert vars(again) | own == vars(args) | own


@pytest.mark.parametrize(
    ("flags", "params"),
    [
        ("--compare pairs", {"compare": "pairs"}),
        ("--doses B C A", {"compare": "trend", "doses": ["B", "C", "A"]}),
        ("--doses B=0 C=1 A=9", {"compare": "trend", "doses": {"B": 0, "C": 1, "A": 9}}),
    ],
)
def test_the_arms_are_compared_as_asked(study, run, flags, params):
    found = run(f"test trial.csv --control B --seed 1 --resamples 199 --json {flags}")
    data = sk.read_trial("trial.csv", control="B")
    test = sk.PROLIFICTest(n_resamples=199, random_state=1, **params).fit(data.curves, data.design)
    assert found["comparisons"] == test.comparisons_.reset_index().to_dict("records")


def test_negative_clock_times_and_percentages_are_values():
    typed = "power --effect -20% --baseline -00:30 -1e-3 --margin -inf -.5"
    args = read_arguments(typed.split())
    assert (args.effect, args.baseline, args.margin) == (
        "-20%",
        ["-00:30", "-1e-3"],
        [-np.inf, -0.5],
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("test trial.csv --margin 1", "--margin needs --summary or --curve-equivalence"),
        ("test trial.csv --curve-equivalence", "needs --margin"),
        ("test trial.csv --curve-equivalence --margin 1 --log", "--log needs --summary"),
        ("test trial.csv --no-views", "--no-views needs --activity"),
        ("test trial.csv --control B --baseline a b", "no number or clock time"),
        ("test trial.csv --doses A=1 B", "--doses needs each arm once"),
        ("test trial.csv --save-plan trial.csv", "will not be replaced"),
        ("test later.csv --save-plan plan.toml --alpha 2", "alpha must be"),
        ("power trial.csv --subjects 9 --effect -100%", "above -100%"),
        ("power --subjects 9 --effect 20%", "needs pilot records"),
    ],
)
def test_options_that_cannot_be_met_are_refused(study, capsys, arguments, message):
    assert main(arguments.split()) == 2 and message in capsys.readouterr().err
    assert not Path("plan.toml").exists()


@pytest.fixture
def pilot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts, design = sk.make_activity_trial(12, 0, random_state=0, n_days=2, lost_days=0, dropout=0)
    counts = pd.DataFrame(counts.reshape(-1, 24, 60).sum(axis=2)).rename(columns="{:02d}:00".format)
    design = design[["subject", "period", "day"]]
    design.join(counts).to_csv("pilot.csv", index=False)
    return counts, design


def test_a_percentage_is_planned_both_ways(pilot, run):
    flags = "--subjects 12 --trials 6 --seed 1 --effect-spread 0.5 --effect-window 06:00 20:00"
    found = run(f"power pilot.csv --activity --effect -25% {flags} --json")
    [row] = found["power"]
    test = make_pipeline(sk.ActivityViews(), sk.PROLIFICTest(n_resamples=999))
    for scale in ("ratio", "bouts"):
        expected = sk.estimate_power(
            *(test, *pilot, lambda hour, day: np.where((hour >= 6) & (hour <= 20), 0.75, 1), 12),
            **{"effect_scale": scale, "effect_spread": 0.5, "n_trials": 6, "random_state": 1},
        )
        assert row[f"power_{scale}"] == expected["power"].item()
    assert row["power"] == min(row["power_ratio"], row["power_bouts"])
    assert "No treatment does that" in run(
        "power pilot.csv --activity --effect 1 --subjects 8 --trials 1"
    )


def test_a_trial_is_sized_on_the_weaker_way_for_its_primary_question(pilot, run):
    flags = "--summary mean --log --effect 20% --target 0.8 --trials 10 --seed 1 --resamples 99"
    found = run(f"power pilot.csv {flags} --json")
    test, sizes = sk.SummaryTest(log=True, n_resamples=99), {}
    for scale in ("ratio", "bouts"):
        options = {"effect_scale": scale, "n_trials": 10, "random_state": 1}
        sizes[scale] = sk.required_subjects(test, *pilot, 1.2, **options).estimate
    assert {way: own["estimate"] for way, own in found["by_effect_scale"].items()} == sizes
    assert found["required_subjects"]["estimate"] == max(sizes.values()) == sizes[found["weaker"]]


def test_help_the_version_and_a_typo_import_nothing_heavy():
    script = """if True:
        import contextlib, sys
        from prolific_sk._cli import main
        for arguments in ("--help", "--version", "test --help", "power --help", "test a --sead 1"):
            with contextlib.suppress(SystemExit):
                main(arguments.split())
        print({"numpy", "pandas", "scipy", "sklearn", "matplotlib"} & set(sys.modules))"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.endswith("set()\n")
    assert "did you mean --seed?" in done.stderr
