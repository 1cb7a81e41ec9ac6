"""Each null's statistics against the dense formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.polynomial.polynomial import polyval
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import sqrtm
from scipy.optimize import minimize_scalar
from scipy.stats import rankdata

from prolific_sk import AdaptedZCTest, PROLIFICTest, SmoothMixedModel, make_crossover
from prolific_sk._engine.permutation import holm, share_as_large
from prolific_sk._method import competitor as stacks
from prolific_sk._method.nulls import draw_squares, simulate_null, stage_statistics
from prolific_sk._method.projection import mid_ranks
from prolific_sk._method.statistics import RATIOS, ROUGH_RATIOS
from prolific_sk._method.two_stage import decide_by_ranks
from tests import dense
from tests.assignments import observed_statistics
from tests.reference import mixed_case, whitened_case


@pytest.mark.parametrize("covariance", ["independent", "smooth", "nested"])
def test_published_statistics_and_eigenvalues(covariance):
    model, whitened = whitened_case(covariance)
    response, fixed, random = (
        whitened[:, -1],
        np.hsplit(whitened[:, :6], 3),
        np.hsplit(whitened[:, 6:-1], 3),
    )
    fit, ratios = model._fit, list(model.variance_ratios_)
    nugget = fit.covariance.nugget
    simple = np.array(list(fit.problem.without("carryover").solve()[0].values())) / nugget
    for change in np.vstack([np.eye(2), -np.eye(2)]):
        moved = dense.deviance(response, fixed[:2], random[:2], simple * (1 + 0.01 * change))
        assert dense.deviance(response, fixed[:2], random[:2], simple) < moved
    expected = [
        dense.statistic(response, fixed, random, ratios, 2),
        dense.statistic(response, fixed, random, ratios, 1),
        dense.statistic(response, fixed[:2], random[:2], simple, 1),
    ]
    squares, [contrast] = draw_squares(8, 5, np.random.default_rng(0)), fit.layout.terms.contrasts
    found = [stage_statistics(fit, contrast, stage, squares, [0])[0] for stage in range(3)]
    assert_allclose(found, expected, rtol=1e-6)
    maker = dense.residual_maker(
        np.hstack(fixed), dense.marginal(random[:2], ratios, len(response))
    )
    eigenvalues = np.linalg.eigvalsh(random[2].T @ maker @ random[2])[::-1]
    assert_allclose(
        fit.problem.spectrum("carryover", fit.ratios).eigenvalues * nugget, eigenvalues, rtol=1e-6
    )


def test_default_statistics():
    design, values = mixed_case()
    test = PROLIFICTest("passthrough", SmoothMixedModel(8)).fit(values[:, None], design)
    found = observed_statistics(test)[0][0]

    [prepared] = test._study.channels[0].null_responses(test._outcome.null.pairs[0])
    covariance = dense.nested_covariance(design, prepared.covariance.weights)
    squares = (dense.inverse_root(covariance) @ prepared.residual) ** 2
    scales = (np.bincount(design["subject"], squares) + 6) / (24 + 6)
    whitener = dense.inverse_root(covariance * scales[design["subject"]])
    (line, *_), (hinges, *_) = dense.spline_terms(design, 8)
    response, fixed = whitener @ prepared.values, np.hstack([line, np.eye(4)[design["period"], 1:]])
    fixed, random = whitener @ fixed, whitener @ hinges
    best = minimize_scalar(
        lambda log: dense.deviance(response, [fixed], [random], [np.exp(log)]), bounds=(-9, 9)
    )
    maker = dense.residual_maker(fixed, dense.marginal([random], [np.exp(best.x)], len(design)))

    # Both sequences are equally likely. So the terms are their mean, plus or minus a rest.
    basis, washout = np.hstack([line, hinges]), design[["period"]].to_numpy() % 2
    terms = np.hstack([basis * design[[name]].to_numpy() for name in ("treatment", "carryover")])
    mean = whitener @ np.hstack([basis * (1 - washout), basis * washout]) / 2
    rest, shared = whitener @ terms - mean, mean.T @ maker @ response
    information = mean.T @ maker @ mean
    chi_square = shared @ np.linalg.pinv(information, 1e-11) @ shared
    usual = 2 * np.linalg.matrix_rank(information, 1e-8) + 10
    trust = min(usual / chi_square, 1) ** 2
    scores, gram = rest.T @ maker @ response + trust * shared, rest.T @ rest + trust * information

    def stage(tested, other):
        """The largest log-likelihood ratio of the scores, whose covariance is G + λ G Z Z'G."""
        used, known = np.r_[other, tested], np.r_[other, tested[:2]].astype(int)
        root = np.linalg.cholesky(gram[np.ix_(used, used)]).T
        y, columns = np.linalg.solve(root.T, scores[used]), np.split(root, [len(known)], axis=1)
        before = y @ y - np.sum(y[: len(other)] ** 2)
        spline = columns[1][len(known) :]
        largest, y = np.linalg.norm(spline, 2) ** 2, y[len(known) :]
        smooth = spline @ spline.T / largest
        marginals = [np.eye(8) + ratio * smooth for ratio in RATIOS]
        marginals += [np.eye(8) + ratio * sqrtm(sqrtm(smooth)) for ratio in ROUGH_RATIOS]
        return before - min(y @ np.linalg.solve(v, y) + np.linalg.slogdet(v)[1] for v in marginals)

    treatment, carryover = np.arange(10), np.arange(10, 20)
    pairs = [(carryover, treatment), (treatment, carryover), (treatment, carryover[:0])]
    assert_allclose(found, [stage(*pair) for pair in pairs], rtol=1e-4)


@pytest.mark.parametrize("sequences", [["A-B-", "B-A-"], ["ABC", "BCA", "CAB"]])
def test_the_knots_decide_whether_a_weekly_rhythm_is_found(sequences):
    curves, design = make_crossover(18, random_state=0, sequences=sequences, n_days=21, n_points=12)
    day = design.groupby(["subject", "period"]).cumcount()
    treated = design["treatment"].isin([1, "A"])
    rhythm = treated * np.cos(2 * np.pi * (day - 10) / 7)
    curves += np.outer(0.7 * rhythm, np.sin(np.linspace(0, 2 * np.pi, 12)))
    few, many = (
        PROLIFICTest(model=SmoothMixedModel(n_knots), n_resamples=999, random_state=0)
        .fit(curves, design)
        .global_p_value_
        for n_knots in (1, 15)
    )
    assert many < 0.02 < few


def test_stacked_profile_is_the_dense_one():
    matrices = np.random.default_rng(0).normal(size=(7, 30, 5)) * [30, 5, 1, 0.2, 1]
    matrices[0, :, 1] = matrices[0, :, 0]
    grams = matrices.transpose(0, 2, 1) @ matrices
    profile = stacks.profile_stack(grams[:, *stacks.stack_triangle(5)].T, 1e-9, 1e-9)
    for ratio in (0.0, 0.3, 1e3):
        inverse = np.linalg.inv(
            np.eye(30) + ratio * matrices[..., :4] @ matrices[..., :4].transpose(0, 2, 1)
        )
        expected = np.einsum("bi,bij,bj->b", matrices[..., 4], inverse, matrices[..., 4])
        rss = polyval(ratio, profile.weighted_rss) / polyval(ratio, profile.determinant)
        assert_allclose(rss, expected, rtol=1e-6)


def test_spectral_null_is_the_distribution_of_the_statistic():
    rng = np.random.default_rng(0)
    _, design = make_crossover(4, n_days=4, n_points=1, random_state=0)
    design["day"] = rng.random(len(design))
    (mean, treatment, _), (_, hinges, _) = dense.spline_terms(design, 5)
    fixed, responses = np.hstack([mean, treatment]), rng.normal(size=(64, 20_000))

    def rss(columns, ratio):
        maker = dense.residual_maker(columns, dense.marginal([hinges], [ratio], 64))
        return np.sum(responses * (maker @ responses), axis=0)

    eigenvalues = np.linalg.eigvalsh(hinges.T @ dense.residual_maker(fixed, np.eye(64)) @ hinges)[
        ::-1
    ]
    ratios = np.append(0, np.geomspace(1e-2, 1e6, 80))
    sums = np.array([rss(fixed, ratio) for ratio in ratios])
    deviances = 60 * np.log(sums) + np.log1p(np.outer(ratios, eigenvalues)).sum(axis=1)[:, None]
    full = sums[deviances.argmin(axis=0), np.arange(20_000)]
    null = simulate_null(eigenvalues, 2, 60, 64, draw_squares(5, 20_000, rng), rng)
    assert stats.ks_2samp(null, 64 * (rss(mean, 0) - full) / full).pvalue > 0.001


def test_squares_are_independent_chi_squares():
    squares = draw_squares(5, 50_000, np.random.default_rng(0))
    assert stats.kstest(squares.ravel(), stats.chi2(1).cdf).pvalue > 0.001
    assert_allclose(np.corrcoef(squares.T), np.eye(5), atol=0.02)


def test_squared_norm_is_that_of_the_fitted_effect():
    design, response = mixed_case()
    model = SmoothMixedModel(8, covariance="smooth")
    summary = (
        AdaptedZCTest("passthrough", model, n_resamples=99).fit(response[:, None], design).summary()
    )
    model.fit(design, response)
    for column, term in [("statistic", "treatment"), ("carryover_statistic", "carryover")]:
        # The test cuts the spline to four components and takes its ratios from a grid.
        expected = np.mean(model.effect(term, design["day"])["estimate"] ** 2)
        assert summary[column].item() == pytest.approx(expected, rel=0.1)
    assert summary["p_value"].item() == 0.01


def test_ranks_and_step_down_follow_their_definitions():
    statistics = np.random.default_rng(3).integers(0, 25, (3, 3, 60)).astype(float)
    statistics[:, :, 0] += [[20], [8], [0]]
    result = decide_by_ranks(statistics, 0.3)

    def rank(values):
        return np.array([np.mean(values >= value - 1e-9) for value in values])

    p = np.apply_along_axis(rank, -1, statistics)
    chosen = np.where(p[:, 0] <= 0.3 / 3, p[:, 1], p[:, 2])
    ranked = np.apply_along_axis(rank, -1, -chosen)
    assert result.global_p_value == rank(np.sum(1 / chosen, axis=0))[0]
    assert_allclose(result.p_values, ranked[:, 0])
    order, floor = np.argsort(ranked[:, 0]), 0
    for step, direction in enumerate(order):
        floor = max(floor, np.mean(ranked[order[step:]].min(axis=0) <= ranked[direction, 0]))
        assert result.adjusted_p_values[direction] == floor


def test_ties_count_against_rejection():
    assert_allclose(share_as_large(np.array([3 + 1e-13, 3.0, 1.0, 0.0])), [0.5, 0.5, 0.75, 1])


def test_holm():
    assert_allclose(holm(np.array([0.03, 0.01, 0.02, 0.6])), [0.06, 0.04, 0.06, 0.6])


def test_published_rule_is_bonferroni(trial):
    test = PROLIFICTest.as_published(0.9, random_state=0).fit(*trial)
    assert test.global_p_value_ == min(1, 2 * test.p_values_.min())
    assert list(test.summary()["stage"] == "2a") == list(test.carryover_p_values_ <= 0.1 / 2)


@given(arrays(np.float32, (2, 3, 6), elements=st.sampled_from([-1.0, 0.0, 0.5, 2.0, np.inf])))
def test_mid_ranks_are_scipys(values):
    assert np.array_equal(mid_ranks(values), rankdata(values, axis=-1))
