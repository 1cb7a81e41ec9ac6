"""The blind review, and the same checks in every analysis."""

import re

import numpy as np
import pandas as pd
import pytest

from prolific_sk import SummaryTest, analyze, check_trial, make_crossover, read_curves

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HOURS = np.array([0, 0.5, 1, 2, 4, 8, 12, 24])
SUBJECT, PERIOD = np.divmod(np.arange(24), 2)
ACTIVE = (SUBJECT + PERIOD) % 2 == 1
DESIGN = pd.DataFrame(
    {
        "subject": [f"P{number:02}" for number in SUBJECT],
        "period": PERIOD + 1,
        "treatment": pd.Categorical.from_codes(ACTIVE * 1, ["placebo", "drug"]),
    }
)


def pulse():
    """Heart rates at 72 times, without an effect."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(70 + rng.normal(0, 5, (12, 1))[SUBJECT], 6, (24, 72)).round())


def concentrations():
    errors = np.random.default_rng(0).lognormal(0, 0.15, (24, len(HOURS)))
    return pd.DataFrame(50 * (np.exp(-HOURS / 10) - np.exp(-2 * HOURS)) * errors, columns=HOURS)


def with_values(curves, rows, columns, values):
    curves.iloc[rows, columns] = values
    return curves


def no_signal():
    """The device writes 0 when it has lost contact, and does so only with the drug."""
    return with_values(pulse(), ACTIVE, slice(30, 40), 0)


def write(curves, design=DESIGN, path="trial.csv"):
    design.join(curves).to_csv(path, index=False)
    return path


def checks(curves, design=DESIGN):
    return check_trial(curves, design).findings["check"].tolist()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_review_is_the_same_whatever_the_arms(command, tmp_path):
    exchanged = DESIGN.assign(treatment=np.where(ACTIVE, "placebo", "drug"))
    outputs = []
    for design in (DESIGN, exchanged, DESIGN.drop(columns="treatment")):
        write(no_signal(), design)
        text = command("check trial.csv --report review.html")
        outputs.append(
            (text, command("check trial.csv --json"), (tmp_path / "review.html").read_text())
        )
    assert outputs[0] == outputs[1] == outputs[2]
    assert "The value 0 occurs 120 times" in text and not re.search("drug|placebo", text)


def test_it_says_what_was_read(command):
    long = DESIGN.join(concentrations()).melt(list(DESIGN), var_name="hour", value_name="conc")
    long.assign(unit="ng/mL", site="A")[:-1].to_csv("levels.csv", index=False)
    review = command("check levels.csv --position hour --value conc --jobs 1 --json")
    assert review["columns"]["value"] == "conc" and review["unused_columns"] == ["site"]
    assert review["subjects_by_period"] == {"1": 12, "2": 12}
    [outcome] = review["outcomes"]
    assert (outcome["unit"], outcome["positions"]) == ("ng/mL", "8 from 0 to 24")
    assert outcome["share_missing"] == pytest.approx(1 / 192)


def test_a_plan_gives_the_reading_options_but_not_the_report(command, tmp_path):
    write(no_signal())
    (tmp_path / "plan.toml").write_text(
        'files = ["trial.csv"]\nmissing = [0]\nsummary = "mean"\nreport = "result.html"\n'
    )
    assert command("check --plan plan.toml") == command("check trial.csv --missing 0")
    assert not (tmp_path / "result.html").exists()


def test_the_report_never_replaces_an_input(refusal):
    assert "trial.csv" in refusal(f"check {write(pulse())} --report trial.csv")
    assert pd.read_csv("trial.csv").shape == (24, 75)


FAULTS = {
    "recurring-value": (no_signal, "value 0 occurs 120 times"),
    "other-scale": (lambda: pulse().mul(np.where(SUBJECT == 2, 2.2, 1), axis=0), "subject 'P02'"),
    "other-rate": (
        lambda: with_values(pulse(), [5], np.arange(72) % 3 > 0, np.nan),
        "subject 'P02' in period 2 are 3 apart",
    ),
    "gaps-by-arm": (lambda: no_signal().replace(0, np.nan), "with drug than with placebo: 14%"),
    "area-short": (lambda: with_values(concentrations(), [5], -1, np.nan), "ends before 24"),
}


@pytest.mark.parametrize("check", [name for name in FAULTS if name != "area-short"])
def test_a_fault_is_a_warning_beside_the_headline_and_changes_no_value(check):
    make, words = FAULTS[check]
    curves = make()
    assert checks(curves) == ([] if check == "gaps-by-arm" else [check])
    primary = SummaryTest("peak", n_resamples=99)
    analysis = analyze(curves, DESIGN, primary=primary, random_state=0)
    above_the_table = " ".join(analysis.to_text().split("against placebo")[0].split())
    assert words in above_the_table.partition("Warning:")[2]
    assert curves.equals(make())
    assert analysis.primary.contrasts_.equals(
        primary.set_params(random_state=0).fit(make(), DESIGN).contrasts_
    )


def test_the_review_names_short_curves():
    assert checks(FAULTS["area-short"][0]()) == ["area-short"]


def test_the_advice_on_a_code_leads_to_the_right_value(command):
    test = f"test {write(no_signal())} --summary mean --seed 1"
    advice = re.search(r"use (--missing \S+)\.", " ".join(command(test).split()))[1]
    [row] = command(f"{test} {advice} --json")["primary"]["contrasts"]
    with_gaps = SummaryTest(n_resamples=19).fit(no_signal().replace(0, np.nan), DESIGN)
    assert row["estimate"] == pytest.approx(with_gaps.estimate_)


def steps():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.integers(1, 120, (24, 96)) * (rng.random((24, 96)) < 0.6))


@pytest.mark.parametrize("code", [-1, -999, 9999])
@pytest.mark.parametrize("make", [steps, concentrations])
def test_real_zeros_are_no_code_but_other_values_are(make, code):
    curves = with_values(make(), slice(0, 24, 3), [0, 1, -1], 0)
    assert checks(curves) == []
    findings = check_trial(with_values(curves, slice(1, 24, 4), 3, code), DESIGN).findings
    assert f"missing=[{code}]" in findings["remedy"][0]


def test_a_scale_of_scores_has_no_code():
    assert checks(pd.DataFrame(np.random.default_rng(0).integers(-1, 6, (24, 8)))) == []


def test_a_strong_treatment_is_no_other_scale():
    assert checks(pulse().mul(np.where(ACTIVE, 3, 1), axis=0)) == []


@pytest.mark.parametrize(("lowest", "expected"), [(1, []), (0.05, ["other-scale"])])
def test_one_number_may_be_near_zero_by_chance(lowest, expected):
    assert checks(pd.DataFrame(np.r_[lowest, np.linspace(20, 100, 23)])) == expected


def test_gaps_of_subjects_who_are_not_analysed_raise_no_warning():
    others = pd.DataFrame({"subject": list("abcdef"), "period": 1, "treatment": "other dose"})
    curves = pd.concat([pulse(), with_values(pulse()[:6], slice(6), slice(40, 72), np.nan)])
    design = pd.concat([DESIGN, others], ignore_index=True)
    design["treatment"] = pd.Categorical(design["treatment"], ["placebo", "drug", "other dose"])
    analysis = analyze(curves.reset_index(drop=True), design, random_state=0)
    assert not analysis.to_dict()["data_checks"]


def test_users_text_stays_text(command, tmp_path):
    name = "<i>$x^{$"
    design = DESIGN.replace("P02", name).assign(**{"<u>site": 1})
    write(pulse().mul(np.where(SUBJECT == 2, 18, 1), axis=0), design)
    command("check trial.csv --report review.html --title '<s>A & B'")
    page = (tmp_path / "review.html").read_text()
    assert all(f"&lt;{tag}&gt;" in page and f"<{tag}>" not in page for tag in "ius")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fitbit_steps.csv.gz", {}),
        ("trials/milk_two_squares.rda", {"columns": {"value": "milk yield"}}),
        ("trials/mavoglurant.csv.gz", {"columns": {"period": "OCC", "value": "DV"}}),
    ],
)
def test_real_zeros_and_small_values_raise_nothing(public_data, name, options):
    assert set(checks(*read_curves(public_data / name, **options))) <= {"area-short"}


def test_a_code_is_not_also_taken_for_another_scale():
    curves, design = make_crossover(12, n_days=1, n_points=30, random_state=0)
    curves[3, 10:20] = 9999
    assert check_trial(curves + 50, design).findings["check"].tolist() == ["recurring-value"]
