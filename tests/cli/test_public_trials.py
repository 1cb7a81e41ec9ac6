"""Each public trial runs from its file by one command, and agrees with its plain analysis."""

import json
import shlex

import pandas as pd
import pytest

from prolific_sk._cli import main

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
    # R's values for areas over each subject's shared span; see tests/reference/lm.R.
    assert [row["estimate"], row["lower"], row["upper"]] == pytest.approx(
        [0.965, 0.944, 0.987], abs=0.001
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


PAIN = "amitriptyline.csv --subject ID --control P --baseline 1 1"
RABBITS = "rabbit_insulin.rda --position hours --value 'blood sugar' --control A --baseline 0 0"
MILK = "milk_two_squares.rda --value 'milk yield' --control A"
SPRINT = "sprint.rda --treatment Treat --value Time --control 1"
SIZES = ("estimate", "lower", "upper")


@pytest.mark.parametrize(
    ("arguments", "expected", "digits"),
    [
        (PAIN, (-0.32, -0.77, 0.12), 2),
        (f"{RABBITS} --ordinary", (1.36, -3.16, 5.88), 2),
        ("copd.rda --value pefr --control A", (-10.40, -17.25, -3.55), 2),
        (f"{MILK} --ordinary", (27.5, 14.0, 41.0), 1),
        (f"{MILK} --ordinary --allow-for-carryover", (34.2, 24.9, 43.6), 1),
        (f"{SPRINT} --ordinary", (0.188, 0.029, 0.346), 3),
        (f"{SPRINT} --ordinary --allow-for-carryover", (0.265, 0.112, 0.419), 3),
    ],
)
def test_textbook_trials_from_their_files_as_they_are(run, arguments, expected, digits):
    found = run(f"trials/{arguments}")
    model = "with carryover" if "--allow" in arguments else "ordinary"
    last = [row for row in found["estimates"] if row["model"] == model][-1]
    assert [last[name] for name in SIZES] == pytest.approx(expected, abs=0.51 * 10**-digits)
    assert found["exact"]


def test_a_subgroup_of_the_pain_trial(run):
    found = run(f"trials/{PAIN} --subgroup ARV")
    assert [round(row["estimate"], 2) for row in found["subgroups"]] == [-0.32, -0.33]
    assert round(found["subgroups"][0]["interaction_p_value"], 2) == 0.97
    assert round(found["period_effects"][0]["estimate"], 2) == -2.25


def test_contrasts_in_incomplete_blocks(run):
    rows = run(
        "trials/formoterol_blocks.csv.gz --value 'log AUC' --covariates baseline --ordinary "
        "--contrast 'I12 - M12' --contrast '(I6 + I12 + I24) / 3 - (M6 + M12 + M24) / 3'"
    )["planned_contrasts"]
    found = [[round(row[name], 3) for name in SIZES] for row in rows]
    assert found == [[0.059, 0.038, 0.080], [0.067, 0.054, 0.079]]


def test_a_factorial_trial_of_one_number(run):
    display, speed, both = run(
        "trials/perceived_speed.rda --value 'perceived speed' --factors display speed --ordinary"
    )["planned_contrasts"]
    assert [round(speed[name], 2) for name in SIZES] == [2.87, 2.46, 3.28]
    assert display["p_value"] < 1e-4 and round(both["p_value"], 3) == 0.014


def test_two_factors_that_are_the_letters_of_the_diets(run):
    rows = run(
        "trials/omnicarb.csv.gz --treatment diet --position minute --control CG --ordinary "
        "--where analyte=glucose --where diet!=base --contrast '(CG + Cg - cG - cg) / 2' "
        "--contrast '(CG - Cg + cG - cg) / 2' --contrast 'CG - Cg - cG + cg'"
    )["planned_contrasts"]
    means = [[round(row[name], 2) for name in SIZES] for row in rows[:2]]
    assert means == [[0.02, -4.75, 4.78], [2.31, -2.33, 6.95]]
    assert round(rows[2]["p_value"], 2) == 0.79


def test_weeks_are_cut_from_the_study_days(run):
    found = run("trials/breathing.csv --day study_day --period-length 7 --value stress")
    assert [round(found["estimates"][0][name], 2) for name in SIZES] == [-0.10, -0.53, 0.33]


def test_dropouts_among_many_sequences(run):
    asked = "trials/microdose.csv --period week --control PL --value panas"
    default, ordinary = run(asked), run(f"{asked} --ordinary")
    assert [round(ordinary["estimates"][0][name], 2) for name in SIZES] == [2.99, 1.34, 4.64]
    assert round(default["estimates"][0]["estimate"], 2) == 2.99 and default["exact"]
