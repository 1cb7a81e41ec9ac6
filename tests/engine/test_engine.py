"""The permutation engine, and what fit must know at once."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from prolific_sk import MarginalFPCA, PROLIFICTest, SmoothMixedModel, make_crossover
from prolific_sk._engine.assignments import Shuffle
from prolific_sk._engine.permutation import redraw, settle, share_as_large
from prolific_sk._method.covariance import Precision, fit_covariances
from prolific_sk._method.two_stage import decide_by_ranks, decisive_scan_rank
from prolific_sk._parallel import in_threads, threads
from prolific_sk._trial.curves import inner_products
from prolific_sk._trial.design import check_design

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")


@pytest.mark.parametrize("kind", ["nested", "smooth", "independent"])
@pytest.mark.parametrize("n_days", [None, 1, 5])
def test_the_precision_is_the_inverse_of_the_covariance(kind, n_days):
    curves, design = make_crossover(
        9, random_state=0, n_days=n_days, n_points=4, dropout=0.2, serial_correlation=0.6
    )
    trial = check_design(design)
    columns = curves[trial.order]
    [covariance] = fit_covariances(kind, trial, columns[:, 1:2] - columns[:, 1].mean())
    inverse = np.zeros((trial.n_curves,) * 2)
    for rows in trial.batches:
        for own, matrix in zip(rows, covariance.matrices(trial, rows)):
            inverse[np.ix_(own, own)] = np.linalg.inv(matrix)
    precision = Precision.of(covariance, trial)
    density = multivariate_normal(cov=2 * np.linalg.inv(inverse)).logpdf(columns[:, 0])
    assert precision.log_density(columns[:, 0], 2) == pytest.approx(density)
    if kind == "nested":
        weights = np.linspace(0.5, 2, 9)
        precision, inverse = precision.weighted(weights), inverse * weights[trial.subject]
    assert_allclose(precision.gram(columns), columns.T @ inverse @ columns)
    assert_allclose(precision.times(columns[:, 0]), inverse @ columns[:, 0], atol=1e-9)


def test_skipping_zeros_leaves_the_product_as_it_is():
    rng = np.random.default_rng(0)
    values = rng.poisson(3, (70, 700))
    functions = rng.normal(size=(700, 20)) * (np.arange(700)[:, None] // 40 == np.arange(20))
    assert_allclose(inner_products(values, functions), values @ functions, atol=1e-12)


def difference_of_groups(shift, seed):
    shuffle = Shuffle(observed=np.arange(40) % 2, blocks=[np.arange(40)])
    values = np.random.default_rng(seed).normal(size=40) + shift * shuffle.observed
    return shuffle, lambda batch: np.abs((2 * batch - 1) @ values)


def test_any_statistics_share_one_set_of_assignments():
    shuffle, statistic = difference_of_groups(0, 0)
    assignments = shuffle.draw(1200, np.random.default_rng(0))
    with threads(2):
        first, second = redraw([statistic, lambda batch: batch.T[:3]], shuffle, assignments)
    assert_allclose(first, statistic(assignments))
    assert_array_equal(second, assignments.T[:3])


def test_stopping_early_gives_the_decision_of_all_draws_from_fewer():
    seen = []
    for seed in range(60):
        shuffle, statistic = difference_of_groups(0.6, seed)
        assignments = shuffle.draw(4999, np.random.default_rng(seed))

        def counted(batch, statistic=statistic):
            seen.append(len(batch))
            return statistic(batch)

        found = settle([counted], shuffle, assignments, lambda v: share_as_large(v[0])[0], 0.05)
        assert found == (share_as_large(statistic(assignments))[0] <= 0.05)
    assert sum(seen) < 60 * 5000 / 2


@pytest.mark.parametrize("sequences", [["A-B-", "B-A-"], ["ABC", "BCA", "CAB"]])
@pytest.mark.parametrize("compare", ["overall", "control"])
def test_decide_is_reject(sequences, compare):
    for seed, effect in enumerate([0, 0.005, 0.01, 0.1]):
        data = make_crossover(15, effect, 0, seed, sequences=sequences, n_days=3, n_points=30)
        test = PROLIFICTest(compare=compare, n_resamples=999, random_state=seed).fit(*data)
        assert test.decide() == test.reject_


@given(seed=st.integers(0, 999), n_directions=st.integers(1, 8), alpha=st.floats(0.02, 0.3))
def test_no_directions_can_undo_a_decisive_scan(seed, n_directions, alpha):
    """They all favour the scan's next best, in turns that give each of those a top rank."""
    rng, rank = np.random.default_rng(seed), decisive_scan_rank(1000, alpha)
    scan = np.append(1000.5 - rank, np.arange(999, 0, -1))
    stages = np.tile(np.append(0.0, scan[1:]), (n_directions, 3, 1))
    stages[..., 1 : int(1000 * alpha) + 2] = rng.permuted(
        stages[..., 1 : int(1000 * alpha) + 2], axis=2
    )
    assert share_as_large(scan)[0] == rank / 1000
    assert decide_by_ranks(stages, 0.5, scan).global_p_value <= alpha


def test_an_error_in_a_thread_reaches_the_caller():
    with threads(2), pytest.raises(ZeroDivisionError):
        in_threads(lambda number: 1 / (number - 5), range(20))


def test_results_are_frozen_and_a_pickle_holds_no_working_class(trial):
    test = PROLIFICTest(n_resamples=99).fit(*trial)
    stored = pickle.dumps(test)
    assert not any(name in stored for name in (b".nulls", b".evidence", b".comparison"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.result_.verdict.p_value = 0


def test_fit_raises_what_the_resampling_would():
    design = pd.DataFrame(
        {"subject": [1, 1, 2, 2], "period": [1, 2] * 2, "treatment": [0, 1, 1, 0]}
    )
    curves = np.random.default_rng(0).normal(size=(4, 1))
    with pytest.raises(ValueError, match="too few"):
        test = PROLIFICTest("passthrough", SmoothMixedModel(degree=3))
        test.fit(curves, design.assign(mean_axis=[1, 2, 4, 8]))
    with pytest.raises(ValueError, match="constant"):
        PROLIFICTest("passthrough").fit(1e16 + 2 * np.arange(4.0)[:, None], design)
    with pytest.raises(ValueError, match="n_jobs"):
        PROLIFICTest("passthrough", n_jobs=0).fit(curves, design)


def test_fit_uses_its_parts_through_their_public_methods(trial):
    calls = []

    class Directions(MarginalFPCA):
        def fit(self, X, y=None):
            calls.append("fit")
            return super().fit(X, y)

    class Model(SmoothMixedModel):
        def layout(self, trial, terms):
            calls.append("layout")
            return super().layout(trial, terms)

    assert isinstance(PROLIFICTest(Directions(), Model()).fit(*trial).fpca_, Directions)
    assert calls == ["fit", "layout"]
