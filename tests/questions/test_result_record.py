"""Every test gives the same kind of result, which is true about itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone

import prolific_sk as sk
from prolific_sk._base import Result
from prolific_sk._notes import code_of
from prolific_sk._trial.design import check_design, read_doses
from tests.trials import named

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRAWS = {"n_resamples": 39, "random_state": 0}
SMALL = {"n_days": 2, "n_points": 8, "random_state": 0}
DESIGNS = {"two arms": ["AB", "BA"], "three arms": ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]}
TESTS = {
    "curves": sk.PROLIFICTest(**DRAWS),
    "pairs": sk.PROLIFICTest(compare="pairs", **DRAWS),
    "control": sk.PROLIFICTest(compare="control", **DRAWS),
    "published": sk.PROLIFICTest.as_published(**DRAWS),
    "competitor": sk.AdaptedZCTest(**DRAWS),
    "summary": sk.SummaryTest(margin=2, **DRAWS),
    "equivalence": sk.CurveEquivalenceTest(2),
    "pointwise": sk.PointwiseTest(**DRAWS),
    "carryover": sk.CarryoverTest(sk.PROLIFICTest(**DRAWS)),
}


def simulate(design):
    return sk.make_crossover(18, 0.1, sequences=DESIGNS[design], **SMALL)


@pytest.mark.parametrize("name", TESTS)
def test_a_result_is_one_short_record(name):
    test = clone(TESTS[name]).fit(*simulate("three arms"))
    result = test.result_
    assert type(result) is Result
    assert len(repr(result)) < 120 and "18 subjects" in repr(result)
    if hasattr(test, "contrasts_"):
        assert_frame_equal(result.table, test.contrasts_)
    assert list(result.notes) == test.notes_
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    with pytest.raises(AttributeError):
        result.p_value = 0.0
    assert not hasattr(result, "no_such_field")


def with_group(design, name):
    """A covariate that says who began with arm A, as a column for the randomised group would."""
    first = design.groupby("subject")["treatment"].transform("first")
    return design.assign(**{name: first.isin([1, "A"]).astype(int)})


def exact_flags(test):
    tables = [test.result_.table, getattr(test, "comparisons_", pd.DataFrame())]
    cells = [flag for table in tables for flag in table.get("exact", [])]
    return [test.exact_, test.result_.exact, *cells]


@pytest.mark.parametrize("covariate", ["group", "dose [mg]"])
@pytest.mark.parametrize("channels", [False, True], ids=["one outcome", "channels"])
@pytest.mark.parametrize("arms", DESIGNS)
@pytest.mark.parametrize("name", ["curves", "pairs", "control", "summary", "pointwise"])
def test_nothing_is_exact_with_a_covariate_that_follows_the_sequence(
    name, arms, channels, covariate
):
    curves, design = simulate(arms)
    test = clone(TESTS[name])
    if channels:
        curves = np.stack([curves, np.sin(curves)], axis=1)
        test.set_params(**({"channel": 1} if "channel" in test.get_params() else {}))
    test.fit(curves, named(with_group(design, covariate)))
    assert not any(exact_flags(test))
    assert "covariate-follows-sequence" in map(code_of, test.notes_)


@pytest.mark.parametrize("name", ["curves", "summary"])
def test_another_covariate_leaves_the_test_exact(name):
    curves, design = simulate("two arms")
    test = clone(TESTS[name]).fit(curves, design.assign(**{"age [y]": design["subject"] % 5}))
    assert all(exact_flags(test))


def test_a_test_of_carryover_is_not_exact_with_such_a_covariate():
    curves, design = sk.make_crossover(18, **SMALL)
    assert clone(TESTS["carryover"]).fit(curves, design).exact_
    test = clone(TESTS["carryover"]).fit(curves, named(with_group(design, "dose [mg]")))
    assert not test.exact_ and not test.result_.exact


def test_an_analysis_is_not_called_exact_with_such_a_covariate():
    curves, design = simulate("two arms")
    analysis = sk.analyze(
        curves, named(with_group(design, "dose [mg]")), test=clone(TESTS["curves"])
    )
    assert analysis.to_dict()["exact"] is False
    assert "follows the randomised sequence" in analysis.to_text()


def doses_of(*arms):
    treatment = pd.Categorical(arms, categories=arms, ordered=True)
    design = pd.DataFrame({"subject": range(len(arms)), "treatment": treatment})
    return read_doses(check_design(design), None).tolist()


@pytest.mark.parametrize(
    ("arms", "doses"),
    [
        (("5mg", "10 mg", "20 mg"), [5, 10, 20]),
        (("0 mg", "2.5mg", "10 MG"), [0, 2.5, 10]),
        (("placebo", "5mg", "20 mg"), [0, 5, 20]),
        (("saline 0.9%", "drug 5 mg", "drug 20 mg"), [0, 5, 20]),
        (("dose 5", "Dose 10", "dose20"), [5, 10, 20]),
    ],
)
def test_doses_are_read_from_the_arms_names(arms, doses):
    assert doses_of(*arms) == doses


@pytest.mark.parametrize(
    "arms",
    [("placebo", "1 mg", "500 ug"), ("500 ug", "1 mg", "2 mg"), ("placebo", "1 g", "500 mg")],
)
def test_doses_in_mixed_units_are_not_guessed(arms):
    with pytest.raises(ValueError, match="one scale"):
        doses_of(*arms)


def test_arms_in_mixed_units_that_the_user_has_ordered_are_scored_by_that_order():
    assert doses_of("placebo", "500 ug", "1 mg") == [0, 1, 2]
