"""Planned contrasts and factorial trials."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import f as f_distribution

from prolific_sk import (
    ContrastTest,
    ForestDisplay,
    PointwiseTest,
    SummaryTest,
    analyze,
    estimate_power,
    make_crossover,
)
from prolific_sk._questions.contrasts import read_weights
from tests.reference import factorial_case, small_count_case

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WILLIAMS = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
NUMBERS = ["estimate", "lower", "upper", "p_value"]
FROM_R = pd.read_csv(Path(__file__).parents[1] / "reference" / "contrasts.csv")


@pytest.fixture
def square():
    """Only C is active."""
    curves, design = make_crossover(
        18, {"C": 0.6}, sequences=WILLIAMS, control="A", n_days=1, n_points=8, random_state=0
    )
    return curves, design[["subject", "period", "treatment"]]


def fit(contrasts, curves, design, **settings):
    return ContrastTest(contrasts, n_resamples=199, random_state=0, **settings).fit(curves, design)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("case", ["factors", "arms"])
def test_against_lm_and_clubsandwich(case, robust):
    values, design = factorial_case()
    expected = FROM_R.query("case == @case and robust == @robust")
    design = design.drop(columns=["site"] if case == "factors" else ["site", "dose", "diet"])
    asked = {"factors": ["dose", "diet"]} if case == "factors" else {}
    contrasts = None if asked else list(expected["contrast"])
    table = fit(contrasts, values[:, None], design, robust=robust, **asked).table_
    assert list(table["contrast"]) == list(expected["contrast"])
    assert_allclose(table[NUMBERS], expected[NUMBERS], rtol=1e-7)


def test_a_repeated_arm_makes_the_default_robust():
    values, design = factorial_case()
    design = design[["subject", "period", "treatment"]]
    default, robust = (fit("F - C", values[:, None], design, robust=r) for r in ("auto", True))
    pd.testing.assert_frame_equal(default.table_, robust.table_)


@pytest.mark.parametrize(
    "summary",
    [SummaryTest("area", window=(0, 0.6)), SummaryTest("share", between=(0, None))],
    ids=["area", "share"],
)
def test_against_the_control_it_is_the_summary_test(square, summary):
    curves, design = square
    curves[::5, 2] = np.nan
    expected = summary.fit(curves, design).contrasts_
    table = fit(["B - A", "C - A"], curves, design, summary=summary).table_
    assert_allclose(table[NUMBERS[:3]], expected[NUMBERS[:3]])
    assert_allclose(table["adjusted_p_value"], expected["adjusted_model_p_value"])


def test_along_the_curve_it_estimates_what_the_pointwise_test_does(square):
    expected = PointwiseTest(n_resamples=199, random_state=0).fit(*square).table_
    found = fit(["B - A", "C - A"], *square).by_position_
    assert_allclose(found["estimate"], expected["estimate"])
    assert set(expected) - {"arm"} <= set(found)


def test_a_true_null_stays_null_whatever_a_third_arm_does(square):
    curves, design = square
    stronger = curves + 50 * (design[["treatment"]] == "C").to_numpy()
    before, after = (fit("B - A", values, design) for values in (curves, stronger))
    pd.testing.assert_frame_equal(before.table_, after.table_)
    pd.testing.assert_frame_equal(before.by_position_, after.by_position_)


def test_the_control_and_the_order_of_rows_do_not_matter(square):
    curves, design = square
    order = np.random.default_rng(0).permutation(len(design))
    other = design.assign(treatment=design["treatment"].cat.reorder_categories(["C", "B", "A"]))
    first, second = fit("C - B", curves, design), fit("C - B", curves[order], other.iloc[order])
    assert_allclose(first.table_[NUMBERS], second.table_[NUMBERS])
    assert_allclose(first.by_position_["estimate"], second.by_position_["estimate"])


def test_a_brief_effect_is_found_along_the_curve_and_placed(square):
    curves, design = square
    on_b = (design["treatment"] == "B").to_numpy()
    curves[on_b, 3] += 6
    curves[on_b, 6] -= 6
    test = fit("B - A", curves, design)
    assert test.p_value_ > 0.05 > test.table_["curve_p_value"].item()
    assert list(np.flatnonzero(test.by_position_["adjusted_p_value"] < 0.05)) == [3, 6]
    assert not test.exact_ and "No p-value is exact" in test.methods()


def test_counts_give_ratios():
    curves, design = small_count_case()
    ratios = analyze(curves, design, family="poisson", random_state=0).tables["estimates"]
    b, c = ratios.query("model == 'ordinary' and scale == 'ratio'")["estimate"]
    table = fit(["C - B", "(B + C) / 2 - A"], curves, design, family="poisson").table_
    assert_allclose(table["estimate"], [c / b, np.sqrt(b * c)])


def test_parallel_groups_give_the_t_test():
    values = np.random.default_rng(0).normal(size=(3, 10))
    arms = pd.Categorical(np.repeat(list("ABC"), 10), ordered=True)
    design = pd.DataFrame({"subject": range(30), "period": 1, "treatment": arms})
    row = fit("C - B", values.reshape(-1, 1), design, robust=False).table_.iloc[0]
    difference, variance = values[2].mean() - values[1].mean(), values.var(axis=1, ddof=1).mean()
    assert row["estimate"] == pytest.approx(difference)
    assert row["p_value"] == pytest.approx(f_distribution.sf(5 * difference**2 / variance, 1, 27))


def test_the_report_of_a_planned_contrast(square):
    primary = ContrastTest({"high against the rest": {"C": 1, "A": -0.5, "B": -0.5}})
    analysis = pickle.loads(pickle.dumps(analyze(*square, primary=primary, random_state=0)))
    assert "high against the rest" in analysis.to_text().splitlines()[2]
    assert analysis.to_dict()["planned_contrasts"][0]["p_value"] == pytest.approx(
        analysis.tables["planned_contrasts"]["p_value"].item()
    )
    assert "high against the rest" in analysis.to_html()
    labels = ForestDisplay.from_estimator(analysis.primary).ax_.get_yticklabels()
    assert "high against the rest" in labels[0].get_text()


def test_a_contrast_is_saved_in_a_plan(square, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curves, design = square
    design.join(pd.DataFrame(curves)).to_csv("trial.csv", index=False)
    asked = "--control A --contrast 'C - B' --contrast '(B + C) / 2 - A' --resamples 199"
    command(f"test trial.csv {asked} --seed 1 --save-plan plan.toml")
    first = command(f"test trial.csv {asked} --seed 1 --json")
    again = command("test --plan plan.toml --json")
    assert again["planned_contrasts"] == first["planned_contrasts"]
    assert len(first["planned_contrasts"]) == 2


def test_the_power_of_a_contrast(square):
    def power(contrast):
        curves, design = square
        test, effect = ContrastTest(contrast, n_resamples=19), {"B": 0.0, "C": 1.0}
        planned = {"sequences": WILLIAMS, "control": "A", "n_trials": 20, "random_state": 0}
        return estimate_power(test, curves, design, effect, 12, **planned)["power"].item()

    assert power("C - B") > 0.8 and power("B - A") < 0.3


@pytest.mark.parametrize("compare", ["pairs", "trend"])
def test_pairs_and_a_trend_of_a_summary(square, compare):
    test = SummaryTest("area", compare=compare, n_resamples=199, random_state=0)
    found = test.fit(*square).comparisons_
    contrasts = ["B - A", "C - A", "C - B"] if compare == "pairs" else "(C - A) / 2"
    assert_allclose(found[NUMBERS], fit(contrasts, *square, summary=test).table_[NUMBERS])
    assert found.index[-1] in analyze(*square, primary=test).to_text()


NAMES = st.lists(
    st.from_regex(r"[A-Za-z][A-Za-z0-9]{0,3}([ -][A-Za-z0-9]{1,3})?|[0-9]{1,3} mg", fullmatch=True),
    min_size=2,
    max_size=5,
    unique=True,
)


@given(NAMES, st.data())
def test_an_expression_gives_its_weights(names, data):
    some = data.draw(st.lists(st.integers(-5, 5), min_size=len(names) - 1, max_size=len(names) - 1))
    weights = np.array([-sum(some), *some])
    assume(weights.any())
    text = " + ".join(f"({weight}) * {name}" for weight, name in zip(weights, names))
    assert_allclose(read_weights(text, names), weights)
    assert_allclose(read_weights(f"-({text}) / 4", names), -weights / 4)


@given(st.text("AB12 .+-*/()'_[]", max_size=12))
def test_any_text_gives_weights_that_sum_to_zero_or_a_message(text):
    try:
        weights = read_weights(text, ["A", "B", "1"])
    except ValueError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert weights.any() and weights.sum() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "arms", "expected"),
    [
        ("low-fat - low", ["low", "fat", "low-fat"], [-1, 0, 1]),
        ("(50 + 150) / 2 - 0", [0, 50, 150], [-1, 0.5, 0.5]),
        ("2 * 2 - 1 - 3", [1, 2, 3], [-1, 2, -1]),
        ("CG − cg", ["CG", "Cg", "cG", "cg"], [1, 0, 0, -1]),
        ("'A+B' - A", ["A", "B", "A+B"], [-1, 0, 1]),
    ],
)
def test_names_that_look_like_arithmetic(text, arms, expected):
    assert_allclose(read_weights(text, arms), expected)


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ("D - A", "no arm 'D'. The arms are"),
        ("25 - A", "no arm '25'"),
        ("c - A", "Did you mean 'C'"),
        ("B + C - A", "sum to 1, but they must sum to zero"),
        ("A - A", "compares nothing"),
        ("B * C - A", "Write sums and differences"),
        ("(B - A) / 0", "Write sums and differences"),
        ("print('B') - A", "no arm 'print'"),
        ({"x": {"B": "1", "A": -1}}, "must be a number"),
        (None, "Give contrasts"),
    ],
)
def test_bad_contrasts(square, contrast, message):
    with pytest.raises(ValueError, match=message):
        fit(contrast, *square)


def test_a_contrast_that_the_design_cannot_estimate(square):
    curves, design = square
    design = design.assign(fasting=(design["treatment"] == "C").astype(float))
    with pytest.raises(ValueError, match="fasting"):
        fit("C - B", curves, design, covariates="fasting")


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        (["dose"], "all have dose 0"),
        (["dose", "site"], "has the levels"),
        (["dose", "food"], "no column 'food'"),
    ],
)
def test_factors_that_do_not_match_the_arms(factors, message):
    values, design = factorial_case()
    design = design.assign(site=design["subject"] % 4 < 2)
    with pytest.raises(ValueError, match=message):
        fit(None, values[:, None], design, factors=factors)


def test_by_default_no_verdict_rests_on_equal_variances():
    square = ["ABDC", "BCAD", "CDBA", "DACB"]
    curves, design = make_crossover(12, sequences=square, n_days=1, n_points=4, random_state=0)
    response = 5.0 + 10 * (-1.0) ** (design["subject"].to_numpy() // 2)
    curves += (response * (design["treatment"] == "C").to_numpy())[:, None]
    default, ordinary = (
        analyze(curves, design, primary=ContrastTest("C - A", robust=robust, n_resamples=19))
        for robust in ("auto", False)
    )
    assert ordinary.primary.reject_ and not default.primary.reject_
