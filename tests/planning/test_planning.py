from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from prolific_sk import (
    ActivityProfile,
    AssumptionWarning,
    CurveEquivalenceTest,
    PROLIFICTest,
    SummaryTest,
    detectable_effect,
    estimate_power,
    make_crossover,
    make_power_scorer,
    required_subjects,
)
from prolific_sk._cli import main
from prolific_sk._planning.power import _find_crossing
from prolific_sk._planning.simulation import prepare_simulation

SIMULATE = partial(make_crossover, sequences=["AB", "BA"], n_days=1, n_points=1)
ONE_NUMBER = PROLIFICTest("passthrough", n_resamples=399)


def levels(n_subjects, random_state):
    curves, design = SIMULATE(n_subjects, random_state=random_state)
    return np.exp(curves), design


def t_test_power(effect, n_subjects):
    # At position 0 a curve's daily variance is 2 * 0.1 + 0.25.
    shift = effect / np.sqrt(2 * 0.45 / n_subjects)
    return stats.nct.sf(stats.t.ppf(0.975, n_subjects - 2), n_subjects - 2, shift)


def test_one_number_per_period_has_the_power_of_the_t_test():
    table = estimate_power(ONE_NUMBER, SIMULATE, None, 0.4, 30, n_trials=200, random_state=0)
    assert abs(table["power"][0] - t_test_power(0.4, 30)) < 3 * table["standard_error"][0]


def test_copies_of_a_subject_are_not_new_information():
    pilot = SIMULATE(6, random_state=0)
    with pytest.warns(AssumptionWarning, match="pilot of 6 subjects"):
        table = estimate_power(ONE_NUMBER, *pilot, 0.0, 60, n_trials=200, random_state=0)
    assert table["power"][0] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)


def test_workers_and_real_labels_do_not_matter(trial):
    curves, design = trial
    run = partial(
        estimate_power, PROLIFICTest(), effect=0.06, n_subjects=[10, 14], n_trials=6, random_state=0
    )
    assert run(curves, design).equals(run(curves, design.assign(treatment="?"), n_jobs=2))
    scorer = make_power_scorer(0.06, 12, n_trials=4)
    assert scorer(PROLIFICTest(), curves, design) == scorer(
        PROLIFICTest(), curves, design[["subject", "period", "day"]]
    )


def test_a_record_is_cut_into_the_planned_periods():
    design = pd.DataFrame(
        [(s, d) for s in range(12) for d in range(1, 15) if d != 2], columns=["subject", "day"]
    )
    curves = pd.DataFrame({"06:00": design["day"], "18:00": design["day"]})
    options = {
        "sequences": ["AB", "BA"],
        "days_per_period": 3,
        "dropout": 0.5,
        "carryover_effect": 0.5,
        "effect_spread": 0,
    }
    study = prepare_simulation(
        PROLIFICTest(), curves, design, lambda hour, day: hour * day, **options
    )
    drawn, planned, _ = study.scenario.draw(30, 1.0, np.random.default_rng(0))
    expected = planned["day"] + 3 * planned["period"] + 18 * planned["day"] * planned["treatment"]
    assert_allclose(drawn["18:00"], expected + 0.5 * planned["carryover"])
    assert set(planned.groupby("subject").size()) == {2, 5}
    with pytest.raises(ValueError, match="Repeating days would overstate power"):
        prepare_simulation(PROLIFICTest(), curves, design, 1.0, days_per_period=5)


def test_an_effect_on_log_counts(trial):
    pipeline = make_pipeline(ActivityProfile(), PROLIFICTest())
    study = prepare_simulation(
        pipeline, np.full((240, 24), 9), trial[1], np.log(2), effect_scale="log", effect_spread=0
    )
    counts, design, _ = study.scenario.draw(12, 1.0, np.random.default_rng(0))
    assert_allclose(counts[:, 0], 9 + 10 * design["treatment"])


def test_the_interval_for_a_crossing_holds_the_true_one():
    rng, true = (
        np.random.default_rng(0),
        next(n for n in range(6, 200) if t_test_power(0.4, n) >= 0.8),
    )
    found = [
        _find_crossing(
            lambda n, trials: rng.binomial(len(trials), t_test_power(0.4, n)),
            "n",
            24,
            (6, 500),
            0.8,
            200,
        )
        for _ in range(12)
    ]
    assert np.mean([item.estimate for item in found]) == pytest.approx(true, rel=0.05)
    assert sum(item.lower <= true <= item.upper + 1 for item in found) >= 10


def test_required_subjects_and_detectable_effect_agree_with_the_t_test():
    # The t-test's formula is for subjects who all respond alike.
    options = {"n_trials": 50, "effect_spread": 0, "random_state": 0}
    size = required_subjects(ONE_NUMBER, SIMULATE, None, 0.5, **options)
    effect = detectable_effect(ONE_NUMBER, SIMULATE, None, 1.0, 30, **options)
    assert (
        abs(t_test_power(0.5, size.estimate) - 0.8)
        < 0.1
        > abs(t_test_power(effect.estimate, 30) - 0.8)
    )
    with pytest.raises(ValueError, match="Power is only"):
        required_subjects(
            ONE_NUMBER, SIMULATE, None, 0.01, max_subjects=30, n_trials=10, random_state=0
        )


def test_weekly_visits_small_levels_and_named_arms(trial):
    curves, design = trial
    weekly = design.assign(day=(7 + 28 * design["day"]).round())
    study = prepare_simulation(
        PROLIFICTest(alpha=0.005), curves, weekly, {"A": 1}, days_per_period=4
    )
    assert set(study.scenario.draw(12, 1.0, np.random.default_rng(0))[1]["day"]) == {7, 14, 21, 28}
    assert study.test.n_resamples == 8000
    with pytest.raises(ValueError, match="no 'day' column"):
        estimate_power(PROLIFICTest(), curves, design.drop(columns="day"), lambda _, day: day, 12)


def test_the_detectable_ratio_is_the_t_tests():
    test = make_pipeline(FunctionTransformer(np.log), ONE_NUMBER)
    options = {"effect_scale": "ratio", "n_trials": 40, "random_state": 0}
    found = detectable_effect(test, levels, None, 0.7, 30, **options)
    assert (
        found.ratio == 0.7**found.estimate and found.ratio_lower < found.ratio < found.ratio_upper
    )
    assert t_test_power(-np.log(found.ratio), 30) == pytest.approx(0.8, abs=0.1)
    assert "ratio=0." in repr(found) and found.curve["ratio"].is_monotonic_decreasing
    with pytest.raises(ValueError, match="no effect, at any multiple"):
        detectable_effect(test, levels, None, 1, 30, **options)


def test_power_is_for_the_question_that_is_asked():
    # Only the middle dose acts, so the arms differ but show no trend.
    plan = {"sequences": ["BLH", "LHB", "HBL"], "n_trials": 10, "random_state": 0}
    pilot = make_crossover(18, sequences=["ABB", "BAA"], n_days=1, n_points=1, random_state=0)
    power = {
        compare: estimate_power(
            PROLIFICTest("passthrough", compare=compare, doses=doses), *pilot, {"L": 2}, 18, **plan
        )["power"][0]
        for compare, doses in [("overall", None), ("control", None), ("trend", ["B", "L", "H"])]
    }
    assert min(power["overall"], power["control"]) >= 0.8 and power["trend"] <= 0.3


@pytest.mark.parametrize(
    ("test", "options"),
    [
        (SummaryTest(log=True, margin=(0.65, 1 / 0.65)), {"effect": 1, "effect_scale": "ratio"}),
        (make_pipeline(FunctionTransformer(np.log), CurveEquivalenceTest(0.431)), {"effect": 0}),
    ],
)
def test_equivalence_has_the_power_of_two_one_sided_t_tests(test, options):
    error = np.sqrt(2 * 0.45 / 36)
    estimated = np.sqrt(stats.chi2.ppf(np.arange(0.5, 500) / 500, 34) / 34)
    room = np.maximum(0.431 / error - stats.t.ppf(0.95, 34) * estimated, 0)
    plan = {"n_subjects": 36, "random_state": 0} | options
    table = estimate_power(test, levels, None, n_trials=120, **plan)
    assert table["power"][0] == pytest.approx(np.mean(2 * stats.norm.cdf(room) - 1), abs=0.12)
    with pytest.raises(ValueError, match="margin has no smallest detectable effect"):
        detectable_effect(test, levels, None, **plan)


@pytest.mark.parametrize(("flags", "n_jobs"), [("", -1), ("--jobs 1", 1), ("--trials 5", 1)])
def test_the_command_uses_all_cores_unless_there_is_one_batch(flags, n_jobs, monkeypatch):
    asked = []

    def run_here(function, items, *, n_jobs, **_):
        asked.append(n_jobs)
        return [function(items[-1])]

    monkeypatch.setattr("prolific_sk._planning.simulation.run_each", run_here)
    command = f"power --effect 1 --subjects 8 --days-per-period 2 --trials 6 {flags}"
    assert main(command.split()) == 0 and asked == [n_jobs]
