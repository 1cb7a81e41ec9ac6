from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from prolific_sk import (
    AssumptionWarning,
    FunctionalCrossoverModel,
    MarginalFPCA,
    crossover_effect,
    make_crossover,
)
from prolific_sk._notes import code_of, collect, with_code
from prolific_sk._trial.design import check_design
from prolific_sk._trial.grid import clock_labels
from tests.reference import surface_case


def published_model():
    return FunctionalCrossoverModel(period_effects=False, subject_levels=False)


@pytest.mark.parametrize(("recipe", "tolerance"), [("same_penalty", 0.001), ("te", 0.03)])
def test_surface_agrees_with_mgcv(recipe, tolerance):
    # The surface peaks at 1. With our penalties, only the optimisers' stopping rules differ;
    # te() penalises differently, and must agree to within the estimate's standard error.
    expected = pd.read_csv(Path(__file__).parents[1] / "reference" / "mgcv.csv")[recipe]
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
    model = FunctionalCrossoverModel(covariates="weight").fit(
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


def with_bump(width, family="gaussian", gaps=0.0, sequences=("AB", "BA")):
    """A bump of height 2 on the link's scale, over a mean curve that has a spike of its own."""
    rng, positions = np.random.default_rng(0), np.linspace(0, 1, 160)
    design = make_crossover(30, sequences=sequences, n_days=2, n_points=2, random_state=0)[1]
    design = design.drop(columns=["day", "carryover"])
    bump = 2 * np.exp(-(((positions - 0.4) / width) ** 2) / 2)
    predictor = np.outer(design["treatment"], bump) + 1.5 * (np.abs(positions - 0.7) < 0.01)
    predictor += rng.normal(0, 0.3, (31, 1))[design["subject"]]
    curves = {
        "gaussian": lambda: rng.normal(predictor, 0.5),
        "poisson": lambda: rng.poisson(4 * np.exp(predictor)),
        "binomial": lambda: rng.binomial(20, 1 / (1 + np.exp(1 - predictor))) / 20,
    }[family]()
    return np.where(rng.random(curves.shape) < gaps, np.nan, curves), design


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "case",
    [
        {"family": "gaussian"},
        {"family": "gaussian", "gaps": 0.2},
        {"family": "gaussian", "sequences": ["A", "B"]},
        {"family": "poisson"},
        {"family": "binomial", "gaps": 0.2},
    ],
    ids=str,
)
def test_the_basis_grows_only_for_an_effect_that_it_cannot_follow(case):
    default = FunctionalCrossoverModel(family=case["family"])
    auto = clone(default).set_params(n_grid_knots="auto")
    wide, narrow = with_bump(0.15, **case), with_bump(0.012, **case)
    assert auto.fit(*wide).n_grid_knots_ == 20 and auto.effect().equals(default.fit(*wide).effect())

    with pytest.warns(AssumptionWarning, match=r"clearly at 0\.[34].*n_grid_knots='auto'"):
        default.fit(*narrow)
    assert with_code(default.notes_, "lack-of-fit")
    assert auto.fit(*narrow).n_grid_knots_ > 20
    lost, still_lost = (2 - model.effect()["estimate"].max() for model in (default, auto))
    assert abs(still_lost) < lost / 2


def test_the_peak_of_a_real_event_related_potential(public_data):
    rdata = pytest.importorskip("rdata")
    signal, table = (
        rdata.read_rda(public_data / "trials" / f"{name}.rda")[name]
        for name in ("attentionshifting_signal", "attentionshifting_design")
    )
    visible = (table["visibility"] == "166ms").to_numpy()
    design = pd.DataFrame({"subject": table["id"].to_numpy(), "treatment": visible.astype(int)})
    with pytest.warns(AssumptionWarning, match="differs from the unsmoothed"):
        default = FunctionalCrossoverModel().fit(signal.to_numpy(), design)
    auto = FunctionalCrossoverModel("auto").fit(signal.to_numpy(), design)
    assert default.effect()["estimate"].min() == pytest.approx(-3.74, abs=0.01)
    assert auto.effect()["estimate"].min() == pytest.approx(-6.12, rel=0.1)
    assert not with_code(auto.notes_, "lack-of-fit")


def test_the_size_is_capped_by_the_positions_and_checked(trial):
    assert FunctionalCrossoverModel("auto").fit(trial[0][:, :7], trial[1]).n_grid_knots_ == 7
    with pytest.raises(ValueError, match="whole number or 'auto'"):
        FunctionalCrossoverModel("large").fit(*trial)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("n_subjects", "sequences", "problem"),
    [
        (3, ["ABC", "BCA", "CAB"], "no-interval"),
        (3, ["A-B-", "B-A-"], "no-interval"),
        (4, ["ABDC", "BCAD", "CDBA", "DACB"], "no-interval"),
        (4, ["AB", "BA"], "band-too-wide"),
        (6, ["AB", "BA"], None),
    ],
)
def test_bands_that_mean_nothing_are_named_or_withheld(n_subjects, sequences, problem, family):
    curves, design = make_crossover(n_subjects, 0, 0, 0, sequences=sequences, n_days=2, n_points=9)
    with collect(silent=True) as notes:
        model = FunctionalCrossoverModel(family=family).fit(np.exp(curves / 4), design)
        term = model.terms_[1]
        parts = model.effect(term), model.effect_size(term), model.difference(term)
    assert model.bands_usable_ == (problem is None)
    assert code_of(model.band_problems_.get(term, "")) == (problem or "")
    withheld = problem == "no-interval"
    assert bool(with_code(model.notes_, "no-interval")) == withheld
    assert bool(with_code(notes, "no-interval")) == withheld
    for part in parts:
        assert np.isfinite(part["estimate"]).all()
        assert (np.isnan(part[["standard_error", "lower", "upper"]].to_numpy()) == withheld).all()


def test_one_subject_who_alone_fixes_an_effect_leaves_it_without_an_interval():
    data = make_crossover(20, random_state=0, sequences=["AB", "BA"], allocation=(1, 19), n_days=2)
    with pytest.warns(AssumptionWarning, match="Leaving out one subject"):
        model = FunctionalCrossoverModel().fit(*data)
    assert not model.bands_usable_ and model.significant_stretches().empty


def test_a_rare_covariate_does_not_cost_the_treatment_its_band(trial):
    curves, design = trial
    model = FunctionalCrossoverModel(covariates="ill").fit(
        curves, design.assign(ill=design["subject"] == 1)
    )
    assert model.bands_usable_ and model.effect_size().notna().all()
    with pytest.warns(AssumptionWarning, match="'ill' has no confidence interval"):
        assert np.isnan(model.effect_size("ill")["lower"])
