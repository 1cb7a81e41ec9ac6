"""SubjectEffects against lme4 and dense formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from prolific_sk import ForestDisplay, SubjectEffects, analyze, make_crossover, read_trial

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")


def trial(sequences=("ABAB", "BABA"), n=12, seed=0):
    values, design = make_crossover(
        n, sequences=list(sequences), n_days=1, n_points=1, random_state=seed
    )
    own = np.random.default_rng(seed).normal(1, 2, n + 1)[design["subject"]]
    return values + (own * design["treatment"].isin([1, "A"])).to_numpy()[:, None], design


def test_the_breathing_trial_agrees_with_lme4(public_data):
    """lmer(stress ~ subject + period + treatment + (0 + treatment | subject)), on weeks' means."""
    columns = {"day": "study_day", "value": "stress"}
    data = read_trial(public_data / "trials/breathing.csv", columns=columns, period_length=7)
    fit = SubjectEffects().fit(data.curves, data.design)
    assert fit.sd_ == pytest.approx(0.82491, abs=2e-4)
    estimates = fit.table_.set_index("subject")["estimate"]
    assert_allclose(estimates[["P_16", "P_8"]], [-1.202863, 0.813009], atol=2e-4)


def test_the_estimates_are_those_of_dense_reml():
    values, design = trial(["ABB", "BAA"])
    fit, y = SubjectEffects().fit(values, design), values[:, 0]
    subjects, arm = pd.get_dummies(design["subject"]).to_numpy(float), design[["treatment"]]
    x = np.column_stack([subjects, pd.get_dummies(design["period"], drop_first=True), arm]) * 1.0
    z = subjects * arm.to_numpy()

    def solve(ratio):
        inverse = np.linalg.inv(np.eye(len(y)) + ratio * z @ z.T)
        beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
        variance = (y - x @ beta) @ inverse @ (y - x @ beta) / (len(y) - x.shape[1])
        deviance = (len(y) - x.shape[1]) * np.log(variance) - np.linalg.slogdet(inverse)[1]
        deviance += np.linalg.slogdet(x.T @ inverse @ x)[1]
        return (
            deviance,
            np.sqrt(ratio * variance),
            beta[-1] + ratio * z.T @ inverse @ (y - x @ beta),
        )

    _, sd, effects = min(map(solve, np.geomspace(0.1, 100, 1500)), key=lambda found: found[0])
    assert fit.sd_ == pytest.approx(sd, rel=5e-3)
    assert_allclose(fit.table_["estimate"], effects, atol=0.01)
    assert fit.sd_interval_[0] < fit.sd_ < fit.sd_interval_[1]
    means = pd.Series(y).groupby([design["subject"], design["treatment"]]).mean().unstack()
    assert_allclose(fit.table_["raw"], means[1] - means[0])


@given(st.integers(0, 99), st.floats(0.01, 1000), st.floats(-100, 100))
def test_the_unit_and_the_subjects_levels_do_not_matter(seed, factor, shift):
    values, design = trial(seed=seed)
    moved = factor * (values + shift * design[["subject"]].to_numpy())
    first, second = (SubjectEffects().fit(v, design) for v in (values, moved))
    assert second.p_value_ == pytest.approx(first.p_value_, rel=1e-5)
    sizes = ["raw", "estimate", "lower", "upper"]
    assert_allclose(second.table_[sizes] / factor, first.table_[sizes], atol=1e-3)
    assert (first.table_["lower"] < first.table_["estimate"]).all()


@pytest.mark.parametrize("sequences", [["AB", "BA"], ["A", "B"], ["ABC", "BCA", "CAB"]])
def test_a_design_without_a_repeat_is_refused_however_many_days_it_has(sequences):
    data = make_crossover(12, sequences=sequences, n_days=6, n_points=3, random_state=0)
    with pytest.raises(ValueError, match="luck of the periods"):
        SubjectEffects().fit(*data)


def test_several_arms_have_a_row_each_and_a_forest():
    fit = SubjectEffects().fit(*trial(["ABCABC", "BCABCA", "CABCAB"]))
    spread = fit.table_.groupby("arm")["estimate"].std()
    assert len(fit.table_) == 24 and fit.reject_ and spread["A"] > 3 * spread["C"]
    assert len(ForestDisplay.from_estimator(fit).estimates_.get_xdata()) == 24


def test_counts_give_ratios_in_an_analysis():
    values, design = trial()
    counts = np.random.default_rng(0).poisson(50 * np.exp(values / 5), (len(values), 4))
    names = design.assign(subject="Patient " + design["subject"].astype(str))
    analysis = analyze(counts, names, family="poisson", by_subject=True, random_state=0)
    logs = SubjectEffects().fit(np.log(counts.mean(axis=1, keepdims=True)), names)
    table = analysis.tables["subject_effects"]
    assert_allclose(np.log(table["estimate"]), logs.table_["estimate"], atol=1e-6)
    assert len(analysis.to_dict()["subject_effects"]) == 12
    assert "Patient" not in analysis.to_html()
