"""scikit-learn's checks, Pipelines, searches and notebooks."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_array_equal
from scipy.stats import multivariate_normal, norm
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

import prolific_sk
from prolific_sk import (
    ActivityProfile,
    AdaptedZCTest,
    AssumptionWarning,
    FunctionalCrossoverModel,
    MarginalFPCA,
    PROLIFICTest,
    SmoothMixedModel,
    SubjectKFold,
    make_activity_trial,
    make_crossover,
)
from prolific_sk._method.nulls import PermutationNull
from prolific_sk._trial.design import check_design
from prolific_sk._trial.terms import Terms
from tests import dense

TRANSFORMERS = [ActivityProfile(), MarginalFPCA()]
WITH_DESIGN = [PROLIFICTest(), AdaptedZCTest(), FunctionalCrossoverModel(), SmoothMixedModel()]
WITH_DESIGN += [prolific_sk.ContrastTest("B - A"), prolific_sk.SubgroupTest("site")]


@estimator_checks.parametrize_with_checks(TRANSFORMERS)
def test_transformers_pass_every_check(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", TRANSFORMERS, ids=str)
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
    ],
)
def test_transformers_name_their_features(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def made_up_design(n_curves):
    row = np.arange(n_curves)
    return pd.DataFrame({"subject": row // 2, "period": row % 2, "treatment": (row // 2 + row) % 2})


class MadeUpDesign:
    """Lets checks that pass a plain target run, by putting a design in its place."""

    def _design(self, X, y):
        return (
            y
            if y is None
            else made_up_design(X.shape[0] if hasattr(X, "shape") else len(np.asarray(X)))
        )

    def fit(self, X, y):
        return super().fit(X, self._design(X, y))


class MadeUpScore(MadeUpDesign):
    def score(self, X, y):
        return super().score(X, self._design(X, y))


class CheckedTest(MadeUpScore, PROLIFICTest):
    pass


class CheckedCompetitor(MadeUpScore, AdaptedZCTest):
    pass


class CheckedSurfaces(MadeUpDesign, FunctionalCrossoverModel):
    # predict takes a design, not the curves that the checks pass; test_surfaces.py covers it.
    predict = property()


def exemptions(estimator):
    return {
        "check_fit2d_1sample": "one curve is refused for having no treated curve, not as '1 sample'"
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks(
    [CheckedTest(n_resamples=19), CheckedCompetitor(n_resamples=19), CheckedSurfaces()],
    expected_failed_checks=exemptions,
)
def test_estimators_with_a_design_pass_the_checks(estimator, check):
    check(estimator)


# Every other check fits on a numeric matrix, but SmoothMixedModel's X is the design table.
@pytest.mark.parametrize("estimator", WITH_DESIGN, ids=str)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_estimators_unfitted",
        "check_get_params_invariance",
        "check_set_params",
        "check_valid_tag_types",
        "check_parameters_default_constructible",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_mixin_order",
    ],
)
def test_checks_that_need_no_data(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def test_fitted_estimators_pickle_and_clone(trial, monkeypatch):
    curves, design = trial
    test = PROLIFICTest(n_resamples=99).fit(curves, design)
    stored = pickle.dumps(
        [test, SmoothMixedModel().fit(design, curves[:, 0]), FunctionalCrossoverModel().fit(*trial)]
    )
    monkeypatch.setattr(PermutationNull, "test", None)
    loaded, mixed, surfaces = pickle.loads(stored)
    assert loaded.summary().equals(test.summary())
    assert_array_equal(
        mixed.predict(design), clone(mixed).fit(design, curves[:, 0]).predict(design)
    )
    assert surfaces.effect().equals(clone(surfaces).fit(*trial).effect())
    with pytest.raises(NotFittedError):
        clone(test).summary()


def test_results_belong_to_the_data_and_settings_at_fit(trial):
    curves, design = trial
    expected = PROLIFICTest(random_state=0).fit(curves, design).summary()
    test = PROLIFICTest(random_state=0).fit(curves, design)
    test.set_params(n_resamples=5, random_state=1, model__covariance="independent")
    curves[:], design["treatment"], design["day"] = 0, 0, 0
    assert test.summary().equals(expected) and len(test.accounting_) == 6


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("output", [None, "default", "pandas"])
def test_a_search_works_as_typed_and_never_resamples(routing, output, monkeypatch, tmp_path):
    counts, design = make_activity_trial(15, random_state=0, n_days=4)
    counts = counts.reshape(len(counts), 48, 30).sum(axis=2)
    estimator, grid = PROLIFICTest(), {"fpca__pve": [0.5, 0.9], "model__n_knots": [2, 5]}
    if output:
        estimator = make_pipeline(ActivityProfile(), estimator, memory=str(tmp_path)).set_output(
            transform=output
        )
        grid = {f"prolifictest__{name}": values for name, values in grid.items()}
    with sklearn.config_context(enable_metadata_routing=routing), monkeypatch.context() as patch:
        patch.setattr(PermutationNull, "test", None)
        search = GridSearchCV(estimator, grid, cv=SubjectKFold(), error_score="raise").fit(
            counts, design
        )
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert (
        0 < (search.best_estimator_[-1] if output else search.best_estimator_).global_p_value_ <= 1
    )


def test_neither_the_split_nor_the_score_reads_a_label(trial):
    curves, design = trial
    unlabelled = design.drop(columns=["treatment", "carryover"])
    exchanged = design.assign(
        treatment=np.roll(design["treatment"], 20), carryover=np.roll(design["carryover"], 20)
    )
    for train, held in SubjectKFold(3).split(curves, unlabelled):
        assert not set(design["subject"][train]) & set(design["subject"][held])
    scores = [
        PROLIFICTest().fit(curves, labels).score(curves, unlabelled)
        for labels in (design, exchanged)
    ]
    assert scores[0] == scores[1]


def test_score_is_the_density_of_whole_curves_over_that_of_white_noise():
    curves, design = make_crossover(10, n_days=3, n_points=8, random_state=0)
    grid, new = [0, 1, 2, 4, 5, 7, 8, 9], design["subject"] == 10
    test = PROLIFICTest(MarginalFPCA(n_components=2, grid=grid), n_extra=1).fit(
        curves[~new], design[~new]
    )
    weighted, surfaces = test.directions_ * test.fpca_.weights_, test.fpca_.decomposition_.surfaces
    outside = np.eye(8) - weighted.T @ test.directions_

    def surface(rows):
        return surfaces.predict(check_design(design[rows])) @ surfaces.functions.T + surfaces.origin

    variance = np.mean(((curves[~new] - surface(~new)) @ outside) ** 2 @ test.fpca_.weights_) / 5
    mean = surface(new) @ outside
    covariance = np.kron(np.eye(12), outside.T @ np.diag(variance / test.fpca_.weights_) @ outside)
    channel = test._study.channels[0]
    blind = replace(channel, layout=replace(channel.layout, terms=Terms()))
    for fit, direction in zip(blind.fits, test.directions_):
        mean += np.outer(fit.predict(check_design(design[new])), direction)
        within = (
            dense.nested_covariance(design[new], fit.covariance.weights)
            * fit.scale**2
            * fit.variance
        )
        covariance += np.kron(within, np.outer(direction, direction))
    expected = multivariate_normal(mean.ravel(), covariance).logpdf(curves[new].ravel())
    noise = np.mean((curves[~new] - surface(~new)) ** 2 @ test.fpca_.weights_) / 8
    expected -= norm.logpdf(curves[new], surface(new), np.sqrt(noise / test.fpca_.weights_)).sum()
    assert test.score(curves[new], design[new]) == pytest.approx(expected / 12)


def test_passthrough_tests_what_an_earlier_step_projected(trial):
    pipeline = make_pipeline(MarginalFPCA(), PROLIFICTest("passthrough", random_state=0)).fit(
        *trial
    )
    assert_array_equal(
        pipeline[-1].p_values_, PROLIFICTest(n_extra=0, random_state=0).fit(*trial).p_values_
    )


def test_notebook_view_and_progress(capsys):
    curves, design = make_crossover(
        12, sequences=[["<b>x</b>"], ["B"], ["C"]], n_days=3, random_state=0
    )
    test = PROLIFICTest(n_resamples=99, verbose=1)
    assert "PROLIFICTest" in test._repr_html_()
    test.fit(curves, design)
    assert "100%" in capsys.readouterr().err
    page = test._repr_mimebundle_()["text/html"]
    assert "&lt;b&gt;x" in page and "<b>x" not in page and "eigenfunction 1" in page


@pytest.mark.parametrize(
    ("departure", "named"),
    [
        ({"period_shift": 0.5}, "shifts of a subject"),
        ({"serial_correlation": 0.5}, "day to day"),
        ({"period_drift": 0.3}, "drift"),
        ({"scale_spread": 0.6}, "variances"),
        ({"tail_freedom": 3}, "heavy tails"),
    ],
)
def test_the_spectral_null_warns_of_what_misleads_it(departure, named):
    data = make_crossover(random_state=0, n_points=20, **departure)
    with pytest.warns(AssumptionWarning, match=named):
        assert named in PROLIFICTest.as_published(0.9).fit(*data).conclusion()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        PROLIFICTest().fit(*data)
        PROLIFICTest.as_published(0.9).fit(*make_crossover(50, 0.1, 1.0, 0))


def test_an_outlying_subject_is_the_most_influential():
    curves, design = make_crossover(20, random_state=0, n_days=5)
    curves[(design["subject"] == 7) & (design["treatment"] == 1)] += 3 * np.sin(
        np.linspace(0, 2 * np.pi, 101)
    )
    test = PROLIFICTest().fit(curves, design)
    assert test.influence().index[0] == 7 and test.diagnostics()["converged"].all()


def test_public_names_have_examples():
    for name in prolific_sk.__all__:
        assert name == "__version__" or "Examples\n" in getattr(prolific_sk, name).__doc__, name


PUBLIC = {name: getattr(prolific_sk, name) for name in prolific_sk.__all__}
REQUIRED = {
    "PermutationSearch": {"estimator": PROLIFICTest(), "param_grid": {"n_extra": [0, 3]}},
    "ContrastTest": {"contrasts": "treatment - control"},
    "SubgroupTest": {"column": "site"},
    "CurveEquivalenceTest": {"margin": 1e3},
}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:One or more of the test scores")
@pytest.mark.parametrize(
    "name",
    [name for name, it in PUBLIC.items() if isinstance(it, type) and issubclass(it, BaseEstimator)],
)
def test_every_estimator_displays_in_a_notebook(name):
    X, y = make_activity_trial(12, n_days=3, random_state=0)
    y["site"] = pd.factorize(y["subject"])[0] % 2
    estimator = PUBLIC[name](**REQUIRED.get(name, {}))
    if "n_resamples" in estimator.get_params():
        estimator.set_params(n_resamples=19)
    if name == "SmoothMixedModel":
        X, y, before = y, np.asarray(X).mean(axis=1), []
    elif name.startswith("Activity"):
        before = []
    else:
        X, before = np.asarray(X)[:, ::120], [FunctionTransformer(np.log1p)]
    after = [PROLIFICTest(n_resamples=19)] if name.startswith("Activity") else []
    everything = [(np.arange(len(y)), np.arange(len(y)))]
    search = GridSearchCV(estimator, {}, scoring=lambda *_: 0.0, cv=everything)
    for shown in estimator, make_pipeline(*before, clone(estimator), *after), search:
        assert name in shown._repr_mimebundle_()["text/html"]
        assert shown.fit(X, y)._repr_mimebundle_()["text/html"]
