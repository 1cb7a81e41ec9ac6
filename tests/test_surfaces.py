from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk import (
    AssumptionWarning,
    FunctionalCrossoverModel,
    MarginalFPCA,
    crossover_effect,
    make_crossover,
)
from prolific_sk.data.grid import clock_labels
from prolific_sk.data.trial import check_design
from tests.reference import surface_case


def published_model():
    return FunctionalCrossoverModel(period_effects=False, subject_levels=False)


@pytest.mark.parametrize(("recipe", "tolerance"), [("same_penalty", 0.001), ("te", 0.03)])
def test_surface_agrees_with_mgcv(recipe, tolerance):
    # The surface peaks at 1. With our penalties, only the optimisers' stopping rules differ;
    # te() penalises differently, and must agree to within the estimate's standard error.
    expected = pd.read_csv(Path(__file__).parent / "reference" / "mgcv.csv")[recipe]
    found = published_model().fit(*surface_case()).effect()["estimate"][::4]
    assert_allclose(found, expected, atol=tolerance)


def test_the_fit_is_shared_with_the_fpca(trial):
    surfaces = MarginalFPCA(blind=False).fit(*trial)._decomposition.surfaces
    expected = surfaces.predict(check_design(trial[1])) @ surfaces.functions.T + surfaces.origin
    assert_allclose(published_model().fit(*trial).predict(trial[1]), expected, atol=1e-8)


def test_subjects_levels_stay_out_of_the_contrast():
    curves, design = make_crossover(30, 0.1, random_state=0, dropout=0.4)
    levels = np.random.default_rng(0).normal(0, 30, (31, 1))[design["subject"]]
    plain, shifted = (
        FunctionalCrossoverModel().fit(X, design).effect_size() for X in (curves, curves + levels)
    )
    assert abs(shifted["estimate"] - plain["estimate"]) < 0.3 * plain["standard_error"]
    assert shifted["standard_error"] == pytest.approx(plain["standard_error"], rel=0.1)


def test_copies_of_curves_do_not_narrow_the_interval(trial):
    curves, design = trial
    once = FunctionalCrossoverModel().fit(curves, design).effect_size()
    copied = (
        FunctionalCrossoverModel()
        .fit(np.tile(curves, (5, 1)), pd.concat([design] * 5))
        .effect_size()
    )
    assert copied["standard_error"] == pytest.approx(once["standard_error"], rel=0.02)


def test_the_average_is_the_classical_crossover_estimate():
    curves, design = make_crossover(40, 0.1, random_state=0, sequences=["AB", "BA"], n_days=1)
    change = np.diff(curves.mean(axis=1).reshape(40, 2))[:, 0] / 2
    groups = [change[design["treatment"][1::2].to_numpy() == arm] for arm in (1, 0)]
    found = FunctionalCrossoverModel().fit(curves, design).effect_size()
    assert found["estimate"] == pytest.approx(groups[0].mean() - groups[1].mean(), rel=1e-3)
    assert found["standard_error"] == pytest.approx(
        np.sqrt(sum(g.var(ddof=1) / 20 for g in groups)), rel=0.03
    )


def test_windows_stretches_and_covariates():
    curves, design = make_crossover(80, random_state=0, n_days=7, n_points=48)
    hours = np.arange(48) / 2
    design = design.assign(
        day=1 + 6 * design["day"].round(9), weight=70.0 + 10 * np.sin(design.index)
    )
    design["day"] = design["day"].round()
    bump = 2 * np.exp(-(((hours - 19) / 1.5) ** 2) / 2)
    curves += np.outer(design["treatment"], bump) + 0.05 * design[["weight"]].to_numpy()
    model = FunctionalCrossoverModel().fit(
        pd.DataFrame(curves, columns=clock_labels(hours)), design
    )
    evening = model.effect_size(window=("18:00", "20:00"), days=(2, 5))
    table = model.effect().query("18 <= position <= 20 and 2 <= day <= 5")
    assert evening["estimate"] == pytest.approx(table["estimate"].mean())
    assert abs(evening["estimate"] - bump[36:41].mean()) < 4 * evening["standard_error"]
    assert (table["lower"] < table["pointwise_lower"]).all()
    stretches = model.significant_stretches().query("sign > 0 and start <= 19 <= end")
    assert stretches["day"].tolist() == list(range(1, 8)) and (stretches["start"] > 13).all()
    assert_allclose(model.effect("weight")["estimate"], 0.05, atol=0.01)
    assert_allclose(model.effect(days=[3])["lower"], model.effect().query("day == 3")["lower"])
    for options in ({"window": ("23:00", "02:00")}, {"days": (0, 30)}, {"term": "dose"}):
        with pytest.raises(ValueError, match="window|days must lie|no term"):
            model.effect_size(**options)


def test_the_surfaces_of_a_large_trial_are_the_true_ones():
    model = FunctionalCrossoverModel().fit(*make_crossover(1000, 0.3, 1.0, 0, n_points=21))
    for term in ("treatment", "carryover"):
        table = model.effect(term)
        assert_allclose(
            table["estimate"],
            0.3 * crossover_effect(table["position"], table["day"], term),
            atol=0.15,
        )
    mean = model.effect("mean")
    assert_allclose(
        mean["estimate"], 2 * mean["day"] * np.cos(np.pi * mean["position"] / 2), atol=0.2
    )


def test_a_small_group_sets_the_degrees_of_freedom():
    data = make_crossover(30, random_state=0, sequences=["A", "B"], allocation=(1, 9), n_days=3)
    with pytest.warns(AssumptionWarning, match="about 4 subjects"):
        size = FunctionalCrossoverModel().fit(*data).effect_size()
    # Welch's test would have about 2.5 degrees of freedom, and a multiplier of 3.6.
    assert size["upper"] - size["estimate"] > 3.6 * size["standard_error"]


def test_predict_refuses_a_period_it_has_not_seen(trial):
    with pytest.raises(ValueError, match="'period' has 5, but"):
        FunctionalCrossoverModel().fit(*trial).predict(
            trial[1].assign(period=trial[1]["period"] + 1)
        )
