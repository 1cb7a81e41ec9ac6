"""The permutation statistics that have their own arithmetic, against the general fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from prolific_sk import PROLIFICTest, make_crossover
from prolific_sk._crossover.model import CrossoverModel, period_means
from prolific_sk._engine.assignments import shuffle_arms
from prolific_sk._engine.permutation import redraw
from prolific_sk._method.covariance import period_precisions
from prolific_sk._method.statistics import OverallStatistics
from prolific_sk._trial.design import check_design
from tests.assignments import pair_parts
from tests.trials import WILLIAMS_3


def test_a_periods_precision_follows_its_formula():
    curves, design = make_crossover(6, random_state=0, n_points=2, scale_spread=0.5)
    curves[::7] = np.nan
    table = design.assign(value=curves[:, 0])
    by_period = table.groupby(["subject", "period"])["value"]
    sizes = by_period.count()
    squares = (by_period.var() * (sizes - 1)).groupby("subject").sum()
    df = (sizes - 1).groupby("subject").sum()
    variances = (squares / (squares.sum() / df.sum()) + 6) / (df + 6)
    expected = (sizes / (sizes + 2)).div(variances, level="subject")
    with_constant = np.column_stack([curves[:, 0], 0 * curves[:, 0] + 0.1])
    assert_allclose(period_precisions(check_design(design), with_constant, 1e-20), expected)


@pytest.mark.parametrize("doses", [None, np.array([0.0, 1, 5])])
def test_the_overall_statistic_is_the_weighted_crossover_fit_for_every_assignment(doses):
    unequal = {"n_days": [2, 5, 3], "scale_spread": 0.5, "dropout": 0.3}
    curves, design = make_crossover(18, 0.1, 0, 1, sequences=WILLIAMS_3, n_points=7, **unequal)
    design = design.drop(columns=["carryover", "day"])
    design["baseline"] = np.sin(design["subject"] * design["period"])
    study = PROLIFICTest(covariates="baseline").fit(curves, design)._study
    trial, statistic = study.trial, OverallStatistics(study, study.channels[0], doses)
    shuffle = shuffle_arms(trial, study.sequences)
    assignments = shuffle.draw(5, np.random.default_rng(0))
    found = redraw([statistic], shuffle, assignments)[0][-1]

    level = curves.mean(axis=1, keepdims=True)
    model, means = CrossoverModel.of(trial), period_means(trial, level)
    weights = np.zeros(means.shape[:2])
    weights[trial.subject, trial.period] = statistic._precision[trial.cell]
    assert np.ptp(statistic._precision) > 0.2
    reduced, expected = model.regression([], weights), []
    for arms in shuffle.encode(assignments)[0]:
        arm = trial.by_period(arms[trial.cell])
        terms = np.eye(3)[arm, 1:] if doses is None else doses[arm, None]
        full = model.regression([terms], weights)
        r_squared = 1 - np.sum(full.residuals(means) ** 2) / np.sum(reduced.residuals(means) ** 2)
        expected.append(-reduced.df / 2 * np.log(1 - 0.9 * r_squared))
    assert_allclose(found, expected)


def test_the_scan_is_the_standardised_generalised_least_squares_score():
    curves, design = make_crossover(
        7, 0.1, 0, 1, sequences=["ABB", "BAA"], n_days=[2, 3, 2], n_points=6, scale_spread=0.5
    )
    design = design.drop(columns=["carryover", "day"])
    test = PROLIFICTest().fit(curves, design)
    (_, scan), randomization = pair_parts(test)
    assignments = randomization.draw(99, np.random.default_rng(0))
    assert len(assignments) == 35

    # Every subject has the same periods, so the nuisance fit is the mean of each period.
    features = test._study.channels[0].projected.features
    values = features.values @ features.dictionary
    period = design["period"].to_numpy() - 1
    residuals = values - np.array([values[period == p].mean(axis=0) for p in range(3)])[period]
    residuals = residuals.reshape(7, 7, -1)
    between, own = np.mean(residuals.mean(axis=1) ** 2, axis=0), residuals.var(axis=1, ddof=1)
    within = (own + own.mean(axis=0)) / 2  # six degrees of freedom, and a prior worth six
    sums = np.zeros((len(assignments), values.shape[1]))
    for subject, feature in np.ndindex(within.shape):
        covariance = within[subject, feature] * np.eye(7) + between[feature]
        treated = randomization.treatment[subject, assignments[:, subject]][:, period[:7]]
        sums[:, feature] += treated @ np.linalg.solve(covariance, residuals[subject, :, feature])
    z = (sums - sums.mean(axis=0)) / sums.std(axis=0)
    expected = np.log(np.exp(0.45 * z**2).mean(axis=1))
    assert_allclose(
        redraw([scan], randomization, assignments)[0], expected, rtol=1e-5
    )  # single precision
