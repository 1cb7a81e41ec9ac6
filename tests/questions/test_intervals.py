"""The surfaces' bands and intervals, against textbook formulas with dense matrices."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from prolific_sk import FunctionalCrossoverModel

N = 12


def two_period_design():
    subject, period = np.divmod(np.arange(2 * N), 2)
    treatment = (subject + period) % 2
    columns = {"subject": subject, "period": period + 1, "treatment": treatment, "carryover": 0}
    return pd.DataFrame(columns | {"day": 1})


def crossover_matrix(design):
    """Columns for the treatment, the second period and each subject."""
    return np.column_stack(
        [design["treatment"], design["period"] - 1, np.eye(N)[design["subject"]]]
    )


def jackknife_deviations(left_out):
    """Scaled so that their squares sum to the jackknife variance."""
    left_out = np.asarray(left_out)
    return (left_out.mean(axis=0) - left_out) * np.sqrt((N - 1) / N)


def rough_trial():
    """Every term is so rough and so large that REML smooths nothing: the fit is least squares."""
    rng, design = np.random.default_rng(0), two_period_design()
    terms = np.column_stack([np.ones(2 * N), crossover_matrix(design)[:, :2]])
    curves = terms @ rng.normal(0, 300, (3, 6)) + rng.normal(size=(2 * N, 6)) * np.arange(1, 7)
    return curves, design, terms


def least_squares_jackknife(curves, design, terms):
    def effect(rows):
        return np.linalg.lstsq(terms[rows], curves[rows], rcond=None)[0][1]

    subject = design["subject"].to_numpy()
    return effect(subject >= 0), jackknife_deviations([effect(subject != i) for i in range(N)])


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_simultaneous_band_is_the_max_t_band_over_all_sign_flips(level):
    curves, design, terms = rough_trial()
    estimate, deviations = least_squares_jackknife(curves, design, terms)
    flipped = np.array(list(itertools.product([-1, 1], repeat=N)))[:, :, None] * deviations
    largest_t = np.abs(stats.ttest_1samp(flipped, 0, axis=1).statistic).max(axis=1)
    half_width = np.quantile(largest_t, level) * np.linalg.norm(deviations, axis=0)

    # One band draws 2,000 flips, which leaves an error of about 2%. The mean of 20 has 0.4%.
    models = [FunctionalCrossoverModel(subject_levels=False, random_state=i) for i in range(20)]
    band = sum(model.fit(curves, design).effect(level=level) for model in models) / 20
    assert_allclose(band["estimate"], estimate, atol=0.05)  # a standard error is about 1
    assert_allclose(band["upper"] - band["estimate"], half_width, rtol=0.015)
    assert_allclose(band["estimate"] - band["lower"], half_width, rtol=0.015)


def test_a_difference_has_the_jackknife_t_interval():
    curves, design, terms = rough_trial()
    estimate, deviations = least_squares_jackknife(curves, design, terms)
    standard_error = np.linalg.norm(deviations.sum(axis=1))
    half_width = stats.t.ppf(0.95, N - 2) * standard_error

    model = FunctionalCrossoverModel(subject_levels=False).fit(curves, design)
    total = model.difference(total=True, level=0.9)
    assert total["estimate"] == pytest.approx(estimate.sum(), rel=1e-3)
    assert total["standard_error"] == pytest.approx(standard_error, rel=2e-3)
    assert total["upper"] - total["estimate"] == pytest.approx(half_width, rel=2e-3)
    assert total["estimate"] - total["lower"] == pytest.approx(half_width, rel=2e-3)


def poisson_step(matrix, totals, coefficients):
    """One step of Newton's method for a Poisson regression."""
    mean = np.exp(matrix @ coefficients)
    information = matrix.T @ (mean[:, None] * matrix)
    return coefficients + np.linalg.pinv(information) @ matrix.T @ (totals - mean)


def test_a_difference_of_counts_combines_the_errors_of_the_ratio_and_the_level():
    rng, design = np.random.default_rng(1), two_period_design()
    subject, treated = design["subject"].to_numpy(), design["treatment"].to_numpy()
    rates = rng.gamma(4, 5, N)[subject] * 1.5**treated * rng.gamma(20, 1 / 20, 2 * N)
    counts = rng.poisson(rates[:, None], (2 * N, 8))
    matrix, totals = crossover_matrix(design), counts.sum(axis=1)
    fit = np.linalg.lstsq(matrix, np.log(totals), rcond=None)[0]
    for _ in range(10):
        fit = poisson_step(matrix, totals, fit)
    log_ratio, mean = fit[0], np.exp(matrix @ fit)
    left_out = [poisson_step(matrix[subject != i], totals[subject != i], fit)[0] for i in range(N)]
    ratio_error = np.linalg.norm(jackknife_deviations(left_out))
    # Satterthwaite's count of subjects, from their shares in the variance of the log ratio.
    weights = np.linalg.solve(matrix.T @ (mean[:, None] * matrix), matrix.T)[0]
    shares = np.bincount(subject, mean * weights**2)
    t = stats.t.ppf(0.975, shares.sum() ** 2 / np.sum(shares**2) - 2)

    untreated = np.bincount(subject, mean / np.exp(log_ratio * treated)) / 2
    level_error = stats.sem(untreated) / untreated.mean()

    def difference(change):
        """With another log ratio, and the level that keeps the fitted total."""
        control = untreated.mean() * np.exp(-change * np.average(treated, weights=mean))
        return control * np.expm1(log_ratio + change)

    low, estimate, high = (difference(sign * t * ratio_error) for sign in (-1, 0, 1))
    expected = {
        "control": untreated.mean(),
        "estimate": estimate,
        "lower": estimate - np.hypot(estimate - low, t * level_error * low),
        "upper": estimate + np.hypot(high - estimate, t * level_error * high),
    }
    total = FunctionalCrossoverModel(family="poisson").fit(counts, design).difference(total=True)
    assert_allclose(total[list(expected)], list(expected.values()), rtol=1e-5)
