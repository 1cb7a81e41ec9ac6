from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from prolific_sk import DataWarning, SmoothMixedModel, make_crossover
from prolific_sk._method.covariance import fit_covariances, inverse_factors
from prolific_sk._trial.design import check_design
from tests import dense
from tests.reference import mixed_case, whitened_case


@pytest.mark.parametrize("covariance", ["independent", "smooth", "nested"])
def test_reml_agrees_with_nlme(covariance):
    expected = pd.read_csv(Path(__file__).parents[1] / "reference" / "nlme.csv")[covariance]
    model, _ = whitened_case(covariance)
    assert_allclose(
        [*model.variance_ratios_, *model.fixed_effects_, model.rss_], expected, rtol=5e-5
    )


@pytest.mark.parametrize("seed", range(6))
def test_reml_finds_the_highest_peak_also_at_zero(seed):
    curves, design = make_crossover(8, 0.1 * (seed % 3), 1.0, seed, n_days=5, n_points=9)
    response = curves.mean(axis=1)
    model = SmoothMixedModel(6, covariance="independent", period_effects=False).fit(
        design, response
    )
    fixed, random = dense.spline_terms(design, 6)

    def deviance(log_ratios):
        return dense.deviance(response, fixed, random, np.exp(log_ratios))

    best = min(
        minimize(deviance, np.full(3, start), bounds=[(-20, 12)] * 3).fun for start in (-6, 0, 6)
    )
    assert model.converged_
    assert dense.deviance(response, fixed, random, model.variance_ratios_) <= best + 1e-5


def test_predictions_and_errors_are_hendersons():
    design, response = mixed_case()
    model = SmoothMixedModel(8, covariance="independent", period_effects=False).fit(
        design, response
    )
    fixed, random = dense.spline_terms(design, 8)
    columns = np.hstack(fixed + random)
    penalty = np.concatenate([np.zeros(6), np.repeat(1 / model.variance_ratios_, 8)])
    inverse = np.linalg.inv(columns.T @ columns + np.diag(penalty))
    assert_allclose(model.predict(design), columns @ inverse @ columns.T @ response, atol=1e-8)
    treated = design["treatment"] == 1
    weights = columns[treated] * np.isin(np.arange(30), [2, 3, *range(14, 22)])
    effect = model.effect("treatment", design["day"][treated])
    assert_allclose(effect["estimate"], weights @ inverse @ columns.T @ response, atol=1e-8)
    scores = np.eye(14)[design["subject"]].T @ (
        columns * (response - model.predict(design))[:, None]
    )
    meat = 14 / 13 * scores.T @ scores + model.residual_variance_ * np.diag(penalty)

    def standard_errors(rows):
        modelled = np.diag(rows @ inverse @ rows.T) * model.residual_variance_
        return np.sqrt(np.maximum(modelled, np.diag(rows @ inverse @ meat @ inverse @ rows.T)))

    assert_allclose(effect["standard_error"], standard_errors(weights), rtol=1e-6)
    table = model.coefficients_
    assert_allclose(table["estimate"], (inverse @ columns.T @ response)[:6], atol=1e-8)
    assert_allclose(table["standard_error"], standard_errors(np.eye(30)[:6]), rtol=1e-6)
    assert_allclose(table["upper"] - table["estimate"], 2.1788 * table["standard_error"], rtol=1e-4)


def test_nested_covariance_recovers_its_weights():
    _, design = make_crossover(1500, n_days=8, n_points=1, random_state=0)
    weights = np.array([2.0, 1.0, 0.5, 0.0, 0.7, 1.0])
    root = np.linalg.cholesky(dense.nested_covariance(design[design["subject"] == 1], weights))
    residuals = (np.random.default_rng(0).normal(size=(1500, 32)) @ root.T).reshape(-1, 1)
    trial = check_design(design)
    [fitted] = fit_covariances("nested", trial, residuals)
    assert_allclose(fitted.matrices(trial, np.arange(32)[None])[0], root @ root.T, atol=0.2)


def test_smooth_covariance_recovers_a_level_and_a_slope():
    _, design = make_crossover(1500, n_points=1, random_state=0)
    rng, day = np.random.default_rng(0), design["day"].to_numpy()
    shapes = np.column_stack([np.ones(len(day)), 3 * (day - 0.5)])
    residuals = np.sum(shapes * rng.normal(size=(1501, 2))[design["subject"]], axis=1)
    trial = check_design(design)
    [fitted] = fit_covariances("smooth", trial, (residuals + rng.normal(0, 0.5, len(day)))[:, None])
    expected = shapes[:30] @ shapes[:30].T + 0.25 * np.eye(30)
    assert_allclose(fitted.matrices(trial, np.arange(30)[None])[0], expected, atol=0.3)
    rows, factors = next(inverse_factors(fitted, trial))
    assert_allclose(
        factors, np.linalg.inv(np.linalg.cholesky(fitted.matrices(trial, rows))), atol=1e-8
    )


def test_covariates_and_a_mean_in_another_axis_are_recovered():
    _, design = make_crossover(60, n_points=1, random_state=0)
    rng = np.random.default_rng(0)
    design["mean_axis"] = rng.uniform(6, 20, 61)[design["subject"]]
    design["dose"], design["site"] = (
        rng.normal(50, 10, len(design)),
        rng.choice(["x", "y"], len(design)),
    )
    truth = np.sin(design["mean_axis"] / 3) + 0.02 * design["dose"] + 0.5 * (design["site"] == "y")
    model = SmoothMixedModel(degree=2).fit(design, truth + rng.normal(0, 0.05, len(design)))
    assert_allclose(model.fixed_effects_[["dose", "site[y]"]], [0.02, 0.5], rtol=0.03)
    assert model.score(design, truth) > 0.999
    assert_allclose(model.predict(design.iloc[::-7]), model.predict(design)[::-7])


def test_missing_projections_are_left_out_aloud():
    design, response = mixed_case()
    expected = SmoothMixedModel().fit(design[1:], response[1:]).rss_
    response = np.append(np.nan, response[1:])
    with pytest.warns(DataWarning, match="missing in rows 0"):
        assert SmoothMixedModel().fit(design, response).rss_ == pytest.approx(expected)


def test_days_outside_the_period_are_refused():
    with pytest.raises(ValueError, match="days must lie between"):
        SmoothMixedModel().fit(*mixed_case()).effect("treatment", [7])
