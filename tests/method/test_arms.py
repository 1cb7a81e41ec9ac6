"""Several arms, and designs with no recorded order."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import AssumptionWarning, DataWarning, PROLIFICTest, make_crossover, make_design
from prolific_sk._engine.permutation import behind_gate, equal_pairs, from_the_top
from prolific_sk._method.statistics import OverallStatistics
from tests.engine.test_exactness import UNTIDY, assign

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
LATIN = ["ABC", "BCA", "CAB"]
WILLIAMS_4 = ["ABDC", "BCAD", "CDBA", "DACB"]


def assert_no_level_is_exceeded(p_values):
    p_values = np.array(p_values)
    assert all(np.mean(p_values <= alpha) <= alpha + 1e-12 for alpha in p_values)
    assert len(np.unique(p_values)) >= 4


@pytest.mark.parametrize(
    ("compare", "sequences", "observed", "n_days", "lost"),
    [
        ("overall", LATIN, [0, 0, 1, 1, 2], 3, None),
        ("trend", LATIN, [0, 0, 1, 1, 2], 1, None),
        ("overall", WILLIAMS_4, [0, 1, 2, 3], 1, (2, 3)),
        ("trend", ["A", "B", "C"], [0, 0, 1, 1, 2], 2, None),
    ],
)
def test_over_all_assignments_no_level_is_exceeded(compare, sequences, observed, n_days, lost):
    curves, design = make_crossover(
        len(observed), 0, 0, 0, sequences=sequences, n_days=n_days, **UNTIDY
    )
    keep = [row != lost for row in zip(design["subject"], design["period"])]
    tests = []
    for order in set(itertools.permutations(observed)):
        labelled = assign(design, sequences, order).drop(columns="carryover")
        tests.append(PROLIFICTest(compare=compare).fit(curves[keep], labelled[keep]))
    assert tests[0].exact_ and f"all {len(tests)} possible" in tests[0].conclusion()
    assert_no_level_is_exceeded([test.global_p_value_ for test in tests])


@pytest.mark.parametrize(("n_arms", "n_subjects", "n_curves"), [(2, 5, 1), (2, 5, 3), (3, 2, 3)])
def test_with_no_order_no_level_is_exceeded(n_arms, n_subjects, n_curves):
    rng = np.random.default_rng(0)
    subject, cell, _ = np.indices((n_subjects, n_arms, n_curves)).reshape(3, -1)
    keep = (rng.random(len(cell)) > 0.3) | (np.arange(len(cell)) % n_curves == 0)
    curves = rng.normal(size=(len(cell), 6)).cumsum(axis=1) * (1 + subject[:, None]) + cell[:, None]
    p_values = []
    for orders in itertools.product(itertools.permutations(range(n_arms)), repeat=n_subjects):
        arms = pd.Categorical(np.array(orders)[subject, cell], ordered=True)
        design = pd.DataFrame({"subject": subject, "treatment": arms})
        test = PROLIFICTest(compare="trend").fit(curves[keep], design[keep])
        p_values.append(test.global_p_value_)
    assert test.exact_ and "order was random" in test.conclusion()
    assert_no_level_is_exceeded(p_values)


@pytest.mark.parametrize("doses", [None, np.array([0.0, 1, 5, 20])])
def test_the_level_is_judged_by_the_analysis_of_variance(doses):
    curves, design = make_crossover(9, 0.1, 0, 1, sequences=WILLIAMS_4, n_days=1, n_points=7)
    design = design.drop(columns="carryover").assign(baseline=curves[:, 0]).drop(index=[6, 19])
    curves = curves[design.index]
    study = PROLIFICTest(covariates="baseline").fit(curves, design)._study
    found = OverallStatistics(study, study.channels[0], doses)(study.trial.arm[None, None])[-1, 0]

    def rss(columns):
        fit = np.linalg.lstsq(columns, curves.mean(axis=1), rcond=None)
        return np.sum((curves.mean(axis=1) - columns @ fit[0]) ** 2), len(curves) - fit[2]

    base = pd.get_dummies(design[["subject", "period", "baseline"]], columns=["subject", "period"])
    base, arm = base.to_numpy(float), design["treatment"].cat.codes.to_numpy()
    terms = np.eye(4)[arm] if doses is None else doses[arm, None]
    (reduced, freedom), (full, _) = rss(base), rss(np.hstack([base, terms]))
    assert found == pytest.approx(-freedom / 2 * np.log1p(-0.9 * (1 - full / reduced)))


@given(seed=st.integers(0, 99), control=st.sampled_from("ACD"), ordered=st.booleans())
def test_the_overall_test_does_not_depend_on_the_control(seed, control, ordered):
    curves, design = make_crossover(8, 0.02, 0, seed, sequences=WILLIAMS_4, n_days=2, n_points=6)
    table = design.drop(columns=["period"] * (not ordered)).astype({"treatment": str})
    first, second = (
        PROLIFICTest(n_resamples=99, random_state=0).fit(curves, make_design(table, control=name))
        for name in ("B", control)
    )
    assert first.global_p_value_ == second.global_p_value_


@pytest.mark.parametrize("sequences", [LATIN + ["CBA", "ACB", "BAC"], WILLIAMS_4])
def test_pairs_find_the_arm_that_differs_and_say_what_is_exact(sequences):
    data = make_crossover(
        36, {"A": 0.5, "C": 0.5}, 1.0, 0, sequences=sequences, n_days=2, n_points=9
    )
    test = PROLIFICTest(compare="pairs", n_resamples=999, random_state=0).fit(*data)
    table = test.comparisons_
    assert table.loc[["overall", "A vs B", "C vs B", "C vs A"], "reject"].tolist() == [1, 1, 1, 0]
    assert table["exact"].tolist() == [True] + [len(sequences) == 6] * (len(table) - 1)
    assert (table["adjusted_p_value"] >= test.global_p_value_).all()
    released = (
        PROLIFICTest(compare="control", n_resamples=999, random_state=0).fit(*data).contrasts_
    )
    assert test.contrasts_.columns.equals(released.columns)
    assert test.contrasts_["p_value"].equals(released["p_value"])


def test_closed_testing_by_hand():
    assert equal_pairs(3) == {0, 1, 3} and equal_pairs(4) == {0, 1, 2, 3, 6}
    found = behind_gate(np.array([0.04, 0.001, 0.3]), 0.01, equal_pairs(3))
    assert_allclose(found, [0.04, 0.01, 0.3])
    found = behind_gate(np.array([1, 2, 3, 4, 5, 90]) / 100, 0.0, equal_pairs(4))
    assert_allclose(found, [0.03, 0.06, 0.09, 0.12, 0.12, 0.9])
    found = from_the_top(np.array([0.001, 0.2, 0.01]), 0.02, np.array([1, 2, 3]))
    assert_allclose(found, [0.2, 0.2, 0.02])


@pytest.mark.parametrize(
    ("names", "doses", "scores"),
    [
        ([0, 20, 150], None, "doses 0, 20, 150."),
        (["placebo", "5 mg", "40 mg"], None, "0 (placebo), 5 (5 mg), 40 (40 mg)"),
        (["none", "high", "low"], ["none", "low", "high"], "0 (none), 1 (low), 2 (high)"),
        (["none", "high", "low"], None, None),
        (["none", "drug high", "drug low"], None, None),
        (["none", "1 mg", "500 ug"], None, None),
        (["none", "1,000 mg", "250 mg"], None, None),
        (["none", "low", "high"], None, "0 (none), 1 (low), 2 (high)"),
        (["saline 0.9%", "0.1%", "1%"], None, "0 (saline 0.9%), 0.1 (0.1%), 1 (1%)"),
    ],
)
def test_a_trend_says_what_its_doses_are(names, doses, scores):
    curves, design = make_crossover(6, random_state=0, sequences=LATIN, n_days=1, n_points=5)
    design["treatment"] = design["treatment"].cat.rename_categories(names)
    test = PROLIFICTest(compare="trend", doses=doses)
    if scores is None:
        with pytest.raises(ValueError, match="alphabetical order"):
            test.fit(curves, design)
    else:
        assert scores in " ".join(test.fit(curves, design).notes_)


@pytest.mark.parametrize(
    ("arms", "sequences"),
    [
        (["T", "R"], ["TR", "RT"]),
        (["Test", "Reference"], ["TR", "RT"]),
        (["low-dose", "placebo"], ["Low-dose then placebo", "placebo -> low-dose"]),
        ([25.0, 50.0], ["25/50", "50/25"]),
    ],
)
def test_periods_come_from_a_sequence_that_spells_them(arms, sequences):
    table = pd.DataFrame(
        {"subject": [1, 1, 2, 2], "treatment": arms * 2, "group": np.repeat(sequences, 2)}
    )
    with pytest.warns(DataWarning, match="derived"):
        design = make_design(table, control=arms[1], sequence="group")
    assert design["period"].tolist() == [1, 2, 2, 1]
    with pytest.warns(DataWarning, match="do not spell"):
        design = make_design(table.assign(group=[1, 1, 2, 2]), control=arms[1], sequence="group")
    assert "period" not in design


def test_a_sequence_that_repeats_an_arm_cannot_give_periods():
    table = pd.DataFrame({"subject": 1, "treatment": list("ABB"), "sequence": "ABB"})
    with pytest.raises(ValueError, match="more than once"):
        make_design(table, control="B", sequence="sequence")


def test_an_arm_that_nobody_crossed_over_from_is_left_out_with_a_note():
    curves, design = make_crossover(14, 0.3, 0, 0, sequences=["AB", "BA"], n_days=1, n_points=8)
    table = design.assign(
        treatment=np.where(design["subject"] > 12, 37.5, 25 + 25 * design["treatment"])
    )
    keep = (table["subject"] <= 10) | (table["period"] == 1)
    with pytest.warns(DataWarning, match=r"37\.5.*11, 12, 13, 14"):
        test = PROLIFICTest().fit(curves[keep], make_design(table[keep], control=25))
    crossed = design["subject"] <= 10
    assert_array_equal(
        test.p_values_, PROLIFICTest().fit(curves[crossed], design[crossed]).p_values_
    )
    assert (
        test.accounting_["curves_dropped"].sum() == 4
        and "arm 50 against arm 25" in test.conclusion()
    )


@pytest.mark.parametrize(("sequences", "costly"), [(LATIN, True), (WILLIAMS_4, False)])
def test_a_design_that_pays_dearly_for_carryover_is_told_so(sequences, costly):
    data = make_crossover(12, random_state=0, sequences=sequences, n_days=1, n_points=5)
    assert (
        "carryover-costly" in [note.code for note in PROLIFICTest().fit(*data).notes_]
    ) == costly


def test_one_sequence_as_published_says_that_period_is_confounded():
    data = make_crossover(12, random_state=0, sequences=["AB"], n_days=3, n_points=8)
    with pytest.warns(AssumptionWarning, match="cannot be separated from time"):
        PROLIFICTest.as_published(n_resamples=99).fit(*data)


def test_an_unreachable_level_is_said_first():
    test = PROLIFICTest().fit(*make_crossover(4, 1.0, random_state=0, n_days=2, n_points=8))
    assert test.conclusion().startswith("No p-value can reach")
    assert "No clear evidence" not in test.conclusion().capitalize()


def long_trial(path, keys, position, value, after):
    wide = pd.read_csv(path).pivot_table(index=keys, columns=position, values=value)
    return wide.loc[:, wide.columns > after].reset_index(drop=True), wide.index.to_frame(
        index=False
    )


def test_arterial(public_data):
    keys = ["Subject", "Period", "Treatment"]
    curves, table = long_trial(
        public_data / "trials/arterial.csv.gz", keys, "Time", "Pressure", -99
    )
    table.columns = table.columns.str.lower()
    tests = [PROLIFICTest(random_state=1).fit(curves, make_design(table, control=c)) for c in "ABC"]
    assert len({test.global_p_value_ for test in tests}) == 1 and tests[0].global_p_value_ <= 0.01
    assert tests[0].contrasts_.loc["C", "reject"] and tests[0].comparisons_["exact"].all()


@pytest.mark.parametrize("compare", ["overall", "trend"])
def test_dogs(public_data, compare):
    keys = ["test", "subject", "period", "dose"]
    curves, table = long_trial(
        public_data / "trials/dog_telemetry.csv.gz", keys, "hour", "value", 0
    )
    rows = table["test"] == "QTCSAG"
    design = make_design(table[rows], treatment="dose", control=0, carryover=None)
    test = PROLIFICTest(compare=compare, random_state=1).fit(curves[rows], design)
    assert test.global_p_value_ <= 0.02 and test.exact_ and "all 720" in test.conclusion()
