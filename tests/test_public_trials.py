"""Each public trial runs from its file by one command, and agrees with its plain analysis."""

import json
import shlex

import pandas as pd
import pytest

from prolific_sk.cli import main

DOGS = "trials/dog_telemetry.csv.gz --treatment dose --position hour --control 0 --baseline -1 0"
QT = (
    "--subject RANDID --period VISIT --sequence ARMCD --treatment EXTRT --position TPT "
    "--covariates --no-carryover --baseline -0.5 -0.5 --curve-equivalence --margin -inf 10"
)


@pytest.fixture
def run(public_data, monkeypatch, capsys):
    def run(arguments):
        assert main(["test", *shlex.split(arguments), "--seed", "1", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(public_data)
    return run


def column(rows, key, name):
    return {row[key]: row[name] for row in rows}


def test_blood_pressure(run):
    command = "trials/arterial.csv.gz --value Pressure --baseline -30 -15 --control"
    found = run(f"{command} A")
    assert found["exact"] and found["global_p_value"] <= 0.01
    assert found["global_p_value"] == run(f"{command} C")["global_p_value"]
    assert column(found["contrasts"], "arm", "reject")["C"]


@pytest.mark.parametrize("compare", ["overall", "trend"])
def test_the_dogs_qtc(run, tmp_path, compare):
    found = run(f"{DOGS} --where test=QTCSAG --compare {compare} --tables {tmp_path}")
    assert found["exact"] and found["global_p_value"] <= 0.02
    assert column(found["effect_sizes"], "term", "estimate")["150"] == pytest.approx(27.5, abs=2)
    assert pd.read_csv(tmp_path / "effects.csv")["position"].min() == 1


def test_all_outcomes_of_the_dogs(run):
    moved = column(run(f"{DOGS} --outcome test")["channels"], "channel", "reject")
    assert len(moved) == 9 and moved["QTCSAG"] and not moved["HR"]


def test_the_arch_of_the_foot(run, tmp_path):
    found = run(f"trials/plantar_arch.csv.gz --control A --tables {tmp_path}")
    [(start, end)] = pd.read_csv(tmp_path / "stretches.csv")[["start", "end"]].to_numpy()
    assert found["reject"] and found["arms"] == ["A", "B"] and 90 <= start <= 96 < end == 100


def test_three_knee_angles(run):
    found = run("trials/neptune_knee.csv.gz --control A --outcome channel")
    assert column(found["channels"], "channel", "reject") == {"0": True, "1": False, "2": True}


def test_mavoglurant_is_equivalent_per_mg(run):
    found = run(
        "trials/mavoglurant.csv.gz --period OCC --treatment DOSE --value DV --control 25 "
        "--where 'DV>0' --summary area --per-dose --log --margin 0.8 1.25"
    )
    [row] = found["primary"]["contrasts"]
    assert found["primary"]["equivalent"] and found["n_subjects"] == 78
    assert [row["estimate"], row["lower"], row["upper"]] == pytest.approx(
        [0.963, 0.939, 0.987], abs=0.001
    )
    assert sum(row["curves_dropped"] for row in found["accounting"]) == 42
    assert any("37.5" in note for note in found["notes"])


def test_four_diets_that_differ_in_case(run):
    found = run(
        "trials/omnicarb.csv.gz --treatment diet --position minute --control CG --outcome analyte "
        "--where diet!=base"
    )
    assert found["arms"] == ["CG", "Cg", "cG", "cg"] and not found["reject"]


def test_the_qt_trial(run, public_data, tmp_path):
    ecgs = pd.read_csv(public_data / "qt_crossover.csv.gz")
    ecgs.assign(QTcF=ecgs["QT"] / (ecgs["RR"] / 1000) ** (1 / 3)).to_csv(
        tmp_path / "c.csv", index=False
    )
    for table, peak in [
        ("qt_crossover.csv.gz --value QT", 80),
        (f"{tmp_path}/c.csv --value QTcF", 79),
    ]:
        rows = run(f"{table} {QT}")["primary"]["contrasts"]
        passed = column(rows, "arm", "equivalent")
        assert not (passed["Dofetilide"] or passed["Quinidine Sulph"] or passed["Ranolazine"])
        assert column(rows, "arm", "estimate")["Dofetilide"] == pytest.approx(peak, abs=2)
