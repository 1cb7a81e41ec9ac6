import numpy as np
import pytest
from scipy import stats

from prolific_sk import AdaptedZCTest, AssumptionWarning, SmoothMixedModel, make_crossover
from prolific_sk._method.competitor import matched_chi_square


def test_the_matched_chi_square_has_the_mixtures_tail():
    rng, weights = np.random.default_rng(0), np.array([5, 2, 1, 1, 0.5])
    mixture = rng.standard_normal((100_000, 5)) ** 2 @ weights
    beyond = matched_chi_square(weights, 100_000, rng) > np.quantile(mixture, 0.95)
    assert beyond.mean() == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("sequences", [["AB", "BA"], ["A-B-", "B-A-"]])
def test_with_independent_errors_the_eigenvalues_are_all_the_variance(sequences):
    curves, design = make_crossover(60, sequences=sequences, n_days=3, n_points=1, random_state=0)
    model = SmoothMixedModel(covariance="independent", period_effects=False)
    test = AdaptedZCTest(
        "passthrough", model, null="eigenvalues", alpha_carryover=0, random_state=0
    )
    with pytest.warns(AssumptionWarning, match="does not hold its level"):
        test.fit(3 * curves, design)
    [null] = test.arm_result().channels[0].null
    entry = np.sum(1 / design["treatment"].value_counts())
    errors = 3 * (curves[:, 0] - 2 * design["day"])  # the simulation's mean is 2 × day
    assert null.mean() == pytest.approx(entry * np.var(errors), rel=0.05)
    shape = stats.chi2(len(design), scale=null.mean() / len(design))
    assert stats.kstest(null, shape.cdf).pvalue > 0.001
