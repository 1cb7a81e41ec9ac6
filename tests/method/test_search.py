"""Searches over settings: blind ones by their score, and exact ones by their p-value."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, ParameterGrid
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import prolific_sk as sk
from prolific_sk import MarginalFPCA, PermutationSearch, PROLIFICTest, SmoothMixedModel
from prolific_sk._cli import main
from tests.engine.test_exactness import UNTIDY, assign

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
DRAWS = {"n_resamples": 199, "random_state": 3}
GRID = {"fpca__pve": [0.5, 0.99], "model__n_knots": [1, 6]}
WILLIAMS = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]


@pytest.fixture(scope="module")
def small():
    return sk.make_crossover(14, 0.03, random_state=1, n_days=6, n_points=12)


@pytest.fixture(scope="module")
def hours():
    minutes, design = sk.make_activity_trial(12, effect=0.5, n_days=4, random_state=0)
    return minutes.reshape(len(minutes), 24, 60).sum(axis=2), design


def alone(estimator, grid, *data):
    tests = [clone(estimator).set_params(**params).fit(*data) for params in ParameterGrid(grid)]
    return [test[-1] if isinstance(test, Pipeline) else test for test in tests]


@pytest.mark.parametrize(
    ("sequences", "observed", "strata", "dropouts"),
    [
        (["A-B-", "B-A-"], [0, 0, 0, 1, 1, 1], [0] * 6, []),
        (["A-B-", "B-A-"], [0, 0, 1, 1, 0, 1, 1], [0, 0, 0, 0, 1, 1, 1], [2, 6]),
        (["ABC", "BCA", "CAB"], [0, 1, 2, 2], [0] * 4, []),
    ],
)
def test_over_all_assignments_no_level_is_exceeded(sequences, observed, strata, dropouts):
    curves, design = sk.make_crossover(
        len(observed), random_state=0, sequences=sequences, n_days=5, **UNTIDY
    )
    design["stratum"] = np.array(strata)[design["subject"] - 1]
    kept = ~(design["subject"].isin(dropouts) & (design["period"] > 2))
    curves, design = curves[kept], design[kept]
    every = {
        order
        for order in itertools.permutations(observed)
        if sorted(zip(strata, order)) == sorted(zip(strata, observed))
    }
    grid = [{"fpca__pve": [0.5], "model__n_knots": [1]}, {"n_extra": [0]}]
    search, found = PermutationSearch(PROLIFICTest(), grid), []
    for order in every:
        search.fit(curves, assign(design, sequences, order))
        found.append([search.global_p_value_, search.results_["adjusted_p_value"].min()])
    assert search.exact_ and f"all {len(every)} possible assignments" in search.conclusion()
    for p_values in np.transpose(found):
        assert all(np.mean(p_values <= alpha) <= alpha + 1e-12 for alpha in p_values)
    assert len(np.unique(np.array(found)[:, 0])) > len(every) / 4


def test_the_p_values_follow_their_definitions(small):
    search = PermutationSearch(PROLIFICTest(), GRID, **DRAWS).fit(*small)
    tests = alone(PROLIFICTest(**DRAWS), GRID, *small)
    assert_array_equal(search.results_["p_value"], [test.global_p_value_ for test in tests])
    combined = np.array([test.result_.verdict.combined for test in tests])
    p_values = stats.rankdata(-combined.round(7), "max", axis=1) / 200
    pooled = np.sum(1 / p_values, axis=0)
    assert search.global_p_value_ == np.mean(pooled >= pooled[0] - 1e-9)
    least = max(np.mean(p_values.min(axis=0) <= p_values[:, 0].min()), search.global_p_value_)
    assert search.results_["adjusted_p_value"].min() == least
    assert search.best_params_ == ParameterGrid(GRID)[int(p_values[:, 0].argmin())]
    assert not hasattr(search, "best_estimator_")
    assert "4 settings" in search.conclusion() and "fpca__pve (0.5, 0.99)" in search.methods()
    assert pickle.loads(pickle.dumps(search)).results_.equals(search.results_)


@pytest.mark.parametrize("compare", ["overall", "control", "pairs", "trend"])
def test_one_setting_is_the_test_itself_with_arms_and_channels(compare):
    curves, design = sk.make_crossover(12, 0.1, random_state=0, sequences=WILLIAMS, n_days=3)
    data = np.stack([curves[:, ::9], np.sin(9 * curves[:, ::9])], axis=1), design
    test = PROLIFICTest(compare=compare, **DRAWS).fit(*data)
    search = PermutationSearch(test, {"n_extra": [3, 3]}, **DRAWS).fit(*data)
    assert search.global_p_value_ == test.global_p_value_
    pd.testing.assert_frame_equal(search.comparisons_, test.comparisons_)
    assert_allclose(search.channels_["p_value"], test.channels_["p_value"], atol=0.02)
    assert search.channels_["reject"].equals(test.channels_["reject"])


def test_settings_of_earlier_steps_share_nothing_that_differs(hours):
    pipeline = Pipeline([("profile", sk.ActivityProfile()), ("test", PROLIFICTest(**DRAWS))])
    grid = {
        "profile__window": [("01:00", "07:00"), ("14:00", "20:00")],
        "profile__cumulative": [True, False],
        "test__model__period_effects": [True, False],
    }
    search = PermutationSearch(pipeline, grid, n_jobs=2, **DRAWS).fit(*hours)
    expected = [test.global_p_value_ for test in alone(pipeline, grid, *hours)]
    assert_array_equal(search.results_["p_value"], expected)
    assert len(set(expected)) > 2
    assert len(sk.SearchDisplay.from_estimator(search).ax_.get_yticks()) == 8


def test_earlier_steps_cannot_see_the_arms(small):
    class Spy(StandardScaler):
        def fit(self, X, y=None):
            assert {"subject", "day"} <= set(y) and not {"treatment", "carryover"} & set(y)
            return super().fit(X)

    search = PermutationSearch(
        make_pipeline(Spy(), PROLIFICTest()), {"spy__with_std": [True]}, **DRAWS
    )
    assert search.fit(*small).exact_
    unblind = make_pipeline(MarginalFPCA(), PROLIFICTest("passthrough"))
    with pytest.raises(ValueError, match="blind=True"):
        PermutationSearch(unblind, {"marginalfpca__blind": [True, False]}).fit(*small)


@pytest.mark.parametrize(
    ("estimator", "grid", "message"),
    [
        (PROLIFICTest(), {"alpha": [0.05, 0.1]}, "changes the question"),
        (make_pipeline(PROLIFICTest()), {"prolifictest__compare": ["trend"]}, "the question"),
        (PROLIFICTest(), {"random_state": [0, 1]}, "PermutationSearch itself"),
        (make_pipeline(PROLIFICTest()), {"prolifictest": [PROLIFICTest()]}, "cannot replace"),
        (PROLIFICTest.as_published(), {"n_extra": [0]}, "needs the permutation test"),
        (sk.SummaryTest(), {"log": [True]}, "must be a PROLIFICTest"),
        (PROLIFICTest(), {"fpca__pve": [0.9, 2]}, "between 0 and 1"),
        (PROLIFICTest(), {}, "is empty"),
    ],
)
def test_what_a_search_refuses(estimator, grid, message, small):
    with pytest.raises(ValueError, match=message):
        PermutationSearch(estimator, grid).fit(*small)


@pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")
def test_settings_must_keep_the_same_subjects(small):
    curves, design = small[0].copy(), small[1]
    curves[design["subject"] == 1, :6] = np.nan
    step = FunctionTransformer(lambda X, last: X[:, :last])
    grid = {"functiontransformer__kw_args": [{"last": 6}, {"last": 12}]}
    with pytest.raises(ValueError, match="different subjects"):
        PermutationSearch(make_pipeline(step, PROLIFICTest()), grid, **DRAWS).fit(curves, design)


@pytest.mark.parametrize("last", ["passthrough", None])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_pipeline_does_not_prefer_fewer_directions(last, unit, small):
    curves, design = small
    third = np.random.default_rng(0).normal(size=15)[design["subject"], None]
    pipeline = make_pipeline(MarginalFPCA(), PROLIFICTest(last))
    grid = {"marginalfpca__n_components": [1, 2, 3]}
    search = GridSearchCV(pipeline, grid, cv=sk.SubjectKFold(3), error_score="raise")
    search.fit(unit * (curves + third), design)
    assert search.best_params_ == {"marginalfpca__n_components": 3}


def test_the_fpca_score_is_the_density_of_probabilistic_pca():
    curves, design = sk.make_crossover(30, random_state=0, n_days=6, n_points=30)
    fpca = MarginalFPCA(n_components=2).fit(curves[:400])
    total, variances = fpca.decomposition_.residual_variance, fpca.explained_variance_
    noise = (total - variances.sum()) / 28
    covariance = fpca.components_.T * (variances - noise) @ fpca.components_
    density = stats.multivariate_normal(fpca.mean_, covariance + np.diag(noise / fpca.weights_))
    assert fpca.score(curves[400:]) == pytest.approx(density.logpdf(curves[400:]).mean())
    assert fpca.score(curves) == pytest.approx(PCA(2).fit(curves[:400]).score(curves), rel=0.05)
    search = GridSearchCV(MarginalFPCA(), {"n_components": [1, 2]}, cv=sk.SubjectKFold(3))
    assert search.fit(curves, design).best_params_ == {"n_components": 2}


def test_each_projection_gets_the_model_that_it_would_get_alone(small):
    curves, design = small
    scores = MarginalFPCA(n_components=2).set_output(transform="pandas").fit_transform(*small)
    model = SmoothMixedModel(4).fit(design, scores)
    second = SmoothMixedModel(4).fit(design, scores.iloc[:, 1])
    assert_allclose(model.predict(design)[:, 1], second.predict(design))
    assert_allclose(model.coefficients_.loc["marginalfpca1"], second.coefficients_)
    assert_allclose(model.effect().loc["marginalfpca1"], second.effect())
    assert_allclose(model.fixed_effects_["marginalfpca1"], second.coefficients_["estimate"])
    assert model.fit(design, scores.iloc[:, 1]).coefficients_.index.nlevels == 1
    with pytest.raises(ValueError, match=r"PROLIFICTest\(fpca=MarginalFPCA\(\)"):
        make_pipeline(MarginalFPCA(), SmoothMixedModel()).fit(curves, design)


def test_the_report_of_a_search_has_its_p_value(hours):
    pipeline = Pipeline([("views", sk.ActivityViews()), ("test", PROLIFICTest())])
    grid = {"views__profile__cumulative": [False, True], "test__model__n_knots": [1, 3]}
    search = PermutationSearch(pipeline, grid, **DRAWS)
    analysis = sk.analyze(*hours, test=search)
    values = analysis.to_dict()
    assert values["global_p_value"] == search.fit(*hours).global_p_value_
    assert [row["p_value"] for row in values["search"]] == list(search.results_["p_value"])
    assert analysis.profile.cumulative is False and analysis.carryover_test is not None
    assert "4 settings" in analysis.to_text()
    assert "The search over settings" in pickle.loads(pickle.dumps(analysis)).to_html()


def test_a_search_over_profiles_is_not_said_to_test_only_one(hours):
    pipeline = make_pipeline(sk.ActivityProfile(), PROLIFICTest())
    for name, said in [("activityprofile__log", False), ("prolifictest__scan", True)]:
        search = PermutationSearch(pipeline, {name: [True, False]}, **DRAWS)
        assert ("only the running mean" in sk.analyze(*hours, test=search).to_text()) == said


def test_analyze_takes_a_pipeline_and_a_blind_search(small):
    pipeline = make_pipeline(MarginalFPCA(), PROLIFICTest("passthrough", **DRAWS))
    analysis = sk.analyze(*small, test=pipeline)
    assert analysis.test.global_p_value_ == pipeline.fit(*small)[-1].global_p_value_
    assert "MarginalFPCA()" in analysis.to_html() and analysis.carryover_test is not None
    search = GridSearchCV(PROLIFICTest(**DRAWS), GRID, cv=sk.SubjectKFold(2))
    analysis = sk.analyze(*small, test=search)
    assert analysis.test.global_p_value_ == search.fit(*small).best_estimator_.global_p_value_
    assert analysis.search.best_params_ == search.best_params_
    assert "chosen blind among 4" in analysis.to_text()
    with pytest.raises(ValueError, match="use PermutationSearch"):
        sk.analyze(*small, test=search.set_params(scoring=lambda t, X, y: -t.global_p_value_))


def test_the_command_searches_over_several_values(small, tmp_path, capsys):
    curves, design = small
    design.join(pd.DataFrame(curves)).to_csv(path := tmp_path / "trial.csv", index=False)
    options = ["--seed", "3", "--resamples", "199", "--pve", "0.5", "0.99", "--day-knots", "1", "6"]
    assert main(["test", str(path), *options, "--save-plan", str(tmp_path / "plan.toml")]) == 0
    capsys.readouterr()
    assert main(["test", "--plan", str(tmp_path / "plan.toml"), "--json"]) == 0
    search = PermutationSearch(PROLIFICTest(), GRID, **DRAWS).fit(*small)
    assert json.loads(capsys.readouterr().out)["global_p_value"] == search.global_p_value_
    assert main(["test", str(path), *options, "--published"]) != 0
    assert "needs the permutation test" in capsys.readouterr().err


def test_a_search_can_be_planned_for(small):
    search = PermutationSearch(PROLIFICTest(), {"model__n_knots": [1, 4]}, n_resamples=99)
    table = sk.estimate_power(search, *small, 3.0, n_subjects=12, n_trials=3, random_state=0)
    assert table["power"].item() == 1
