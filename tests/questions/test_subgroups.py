"""The effect in subgroups, and the test of treatment by subgroup."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from prolific_sk import ForestDisplay, SubgroupTest, SummaryTest, analyze, make_crossover
from tests.reference import subgroup_case

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def by_sex():
    curves, design = make_crossover(
        20, sequences=["AB", "BA"], n_days=1, n_points=8, random_state=0
    )
    design = design[["subject", "period", "treatment"]]
    return curves, design.assign(sex=np.where(design["subject"] % 4 < 2, "F", "M"))


def fit(column, curves, design, **settings):
    return SubgroupTest(column, n_resamples=199, random_state=0, **settings).fit(curves, design)


def test_against_clubsandwich():
    from_r = pd.read_csv(Path(__file__).parents[1] / "reference" / "contrasts.csv")
    expected = from_r.query("case == 'sites' and robust")
    values, design = subgroup_case()
    test, sizes = fit("site", values[:, None], design), ["estimate", "lower", "upper"]
    assert_allclose(test.table_[sizes], expected[sizes][:3], rtol=1e-7)
    assert test.p_value_ == pytest.approx(expected["p_value"].iloc[-1], rel=1e-7)
    assert list(test.table_["n_subjects"]) == [6, 8, 10] and "p_value" not in test.table_


def test_an_effect_that_all_levels_share_changes_no_test(by_sex):
    curves, design = by_sex
    shared = curves + design[["treatment"]].to_numpy() * np.arange(8)
    before, after = fit("sex", curves, design), fit("sex", shared, design)
    assert after.p_value_ == pytest.approx(before.p_value_)
    assert after.curve_p_value_ == before.curve_p_value_
    assert_allclose(after.table_["estimate"] - before.table_["estimate"], 3.5)


def test_effects_of_another_shape_differ_only_along_the_curve(by_sex):
    curves, design = by_sex
    treated = (design["treatment"] == 1) & (design["sex"] == "F")
    curves[treated.to_numpy()] += [0, 9, 0, 0, 0, -9, 0, 0]
    test = fit("sex", curves, design)
    assert test.curve_p_value_ < 0.05 < test.p_value_


def test_counts_compare_ratios(by_sex):
    design = by_sex[1]
    usual = np.where(design["sex"] == "F", 20, 2000)
    counts = np.random.default_rng(0).poisson(usual * 1.5 ** design["treatment"], (8, 40)).T
    ratios = fit("sex", counts, design, family="poisson")
    assert_allclose(ratios.table_["estimate"], 1.5, atol=0.15)
    assert fit("sex", counts, design).p_value_ < 0.001 < ratios.p_value_


def test_a_small_level_has_an_estimate_and_a_reason(by_sex):
    curves, design = by_sex
    design["sex"] = np.where(design["subject"].isin([1, 2, 11, 12]), "F", "M")
    analysis = analyze(curves, design, subgroups=["sex"], random_state=0)
    table = analysis.tables["subgroups"]
    assert table["estimate"].notna().all() and table["interaction_p_value"].isna().all()
    assert "the level 'F' has 4 subjects" in " ".join(analysis.to_text().split())


@pytest.mark.parametrize("primary", [None, SummaryTest("area", margin=(-2, 2))], ids=["", "margin"])
def test_subgroups_are_secondary(by_sex, primary):
    curves, design = by_sex
    plain = analyze(curves, design.drop(columns="sex"), primary=primary, random_state=0)
    analysis = analyze(curves, design, primary=primary, subgroups=["sex"], random_state=0)
    assert analysis.to_text().splitlines()[:6] == plain.to_text().splitlines()[:6]
    assert "secondary and approximate" in " ".join(analysis.to_text().split())
    assert [row["level"] for row in analysis.to_dict()["subgroups"]] == ["F", "M"]


def test_the_forest_plot(by_sex):
    labels = ForestDisplay.from_estimator(fit("sex", *by_sex)).ax_.get_yticklabels()
    assert ["F" in label.get_text() for label in labels] == [True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d["sex"].mask(d.index == 0, "X"), "changes within subjects 1"),
        (lambda d: d["sex"].mask(d["subject"] == 3), "missing for subjects 3"),
        (lambda d: "F", "must have 2 to 12 levels"),
        (lambda d: d["subject"] * 1.5, "Group its values"),
    ],
)
def test_bad_subgroups(by_sex, change, message):
    curves, design = by_sex
    with pytest.raises(ValueError, match=message):
        fit("sex", curves, design.assign(sex=change))
