"""What makes the default exact: nothing but the last step knows the observed assignment."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import AssumptionWarning, PROLIFICTest, make_crossover
from prolific_sk._engine.permutation import redraw
from prolific_sk._trial.columns import with_covariates
from prolific_sk._trial.sequences import parse_sequences
from tests.assignments import observed_statistics, pair_parts

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
UNTIDY = {"period_drift": 0.5, "serial_correlation": 0.5, "scale_spread": 0.5, "n_points": 15}


def assign(design, sequences, sequence):
    """The same records, had the subjects been given these sequences."""
    own = np.asarray(sequence)[design["subject"] - 1]
    return design.assign(
        sequence=own, **parse_sequences(sequences).columns(own, design["period"] - 1)
    )


@pytest.mark.parametrize("sequences", [["A-B-", "B-A-"], ["AB", "BA"], ["AB", "BA", "AA", "BB"]])
def test_a_redrawn_assignment_has_the_statistics_of_a_fresh_fit(sequences):
    curves, design = make_crossover(16, 0.1, 1.0, 0, sequences=sequences, dropout=0.15, **UNTIDY)
    design = with_covariates(design.assign(age=np.sqrt(design["subject"])), ["age"])
    evidence, randomization = pair_parts(PROLIFICTest().fit(curves, design))
    assignments = randomization.draw(5, np.random.default_rng(0))
    statistics, scan = redraw(evidence, randomization, assignments)
    in_order = sorted(sequences, key=lambda letters: [letter == "A" for letter in letters])
    for index, assignment in enumerate(assignments):
        fresh = PROLIFICTest().fit(curves, assign(design, in_order, assignment))
        own, own_scan = observed_statistics(fresh)
        assert_allclose(own, statistics[..., index], rtol=1e-5, atol=1e-5)
        assert_allclose(own_scan, scan[index], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("sequences", "observed", "strata"),
    [
        (["A-B-", "B-A-"], [0, 0, 0, 1, 1, 1, 1], [0] * 7),
        (["AB", "BA"], [0, 0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 0, 1, 1, 1, 1]),
        (["AB", "BA", "AA", "BB"], [0, 1, 2, 3], [0] * 4),
    ],
)
def test_over_all_assignments_no_level_is_exceeded(sequences, observed, strata):
    curves, design = make_crossover(
        len(observed), random_state=0, sequences=sequences, n_days=4, **UNTIDY
    )
    design["stratum"] = np.array(strata)[design["subject"] - 1]
    every = {
        order
        for order in itertools.permutations(observed)
        if sorted(zip(strata, order)) == sorted(zip(strata, observed))
    }
    tests = [PROLIFICTest().fit(curves, assign(design, sequences, order)) for order in every]
    assert f"all {len(every)} possible assignments" in tests[0].conclusion()
    found = np.array([[t.global_p_value_, t.adjusted_p_values_.min(), *t.p_values_] for t in tests])
    for p_values in found.T:
        for alpha in np.unique(p_values):
            assert np.mean(p_values <= alpha) <= alpha + 1e-12
    assert len(np.unique(found[:, 0])) > len(every) / 3


def test_exact_also_when_a_sequence_can_lose_everyone():
    curves, design = make_crossover(7, random_state=0, sequences=["AB", "BA"], n_days=3, **UNTIDY)
    keep = (design["period"] == 1) | (design["subject"] <= 2)
    orders = set(itertools.permutations([0, 0, 0, 1, 1, 1, 1]))
    trials = [assign(design[keep], ["AB", "BA"], order) for order in orders]
    p_values = np.array([PROLIFICTest().fit(curves[keep], t).global_p_value_ for t in trials])
    assert all(np.mean(p_values <= alpha) <= alpha + 1e-12 for alpha in p_values)


def test_sign_flips_are_not_misled_by_unequal_responses_to_another_arm():
    rng, flagged = np.random.default_rng(0), []
    for _ in range(60):
        curves, design = make_crossover(
            18, random_state=rng, sequences=["ABC", "BCA", "CAB"], n_days=2, n_points=6
        )
        curves += (
            rng.normal(3, 3, 19)[design["subject"]] * (design["treatment"] == "A")
        ).to_numpy()[:, None]
        test = PROLIFICTest(n_extra=1, compare="control", n_resamples=99, random_state=rng)
        flagged.append(test.fit(curves, design).contrasts_.loc["C", "p_value"] <= 0.05)
    assert not test.exact_ and np.mean(flagged) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 60)


def test_an_inert_arm_is_exact_beside_one_that_works():
    sequences = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
    curves, design = make_crossover(12, {"A": 1.0}, 1.0, 0, sequences=sequences, n_days=3, **UNTIDY)
    test = PROLIFICTest(compare="control", n_resamples=216).fit(curves, design)
    evidence, randomization = pair_parts(test, 1)
    assert test.exact_ and randomization.n_assignments == 6**3
    assignments = randomization.draw(216, np.random.default_rng(0))[::50]
    statistics, _ = redraw(evidence, randomization, assignments)
    for index, assignment in enumerate(assignments):
        subject, period = design["subject"] - 1, design["period"] - 1
        inert = randomization.treatment[subject, assignment[subject], period]
        arm = np.where(design["treatment"] == "A", "A", np.where(inert, "C", "B"))
        before = (
            pd.Series(arm).groupby([subject, period]).first().groupby(level=0).shift(fill_value="B")
        )
        relabelled = design.assign(
            treatment=pd.Categorical(arm, ["B", "A", "C"], ordered=True),
            carryover=before.loc[list(zip(subject, period))].to_numpy() != "B",
        )
        own, _ = observed_statistics(PROLIFICTest().fit(curves, relabelled), 1)
        assert_allclose(own, statistics[..., index], rtol=1e-5, atol=1e-5)


def test_scan_scores_are_standardised_over_the_assignments():
    curves, design = make_crossover(9, random_state=0, n_days=3, allocation=(1, 2), **UNTIDY)
    (_, scan), randomization = pair_parts(PROLIFICTest().fit(curves, design))
    scores, prior = scan.scores, scan.prior
    sums = scores[np.arange(9), randomization.draw(100, np.random.default_rng(0))].sum(axis=1)
    assert_allclose(sums.mean(axis=0), 0, atol=1e-9)
    assert_allclose(sums.var(axis=0), 1)
    assert prior.sum() == pytest.approx(1)


def test_the_scan_finds_a_brief_effect_where_subjects_are_quiet():
    rng = np.random.default_rng(0)
    _, design = make_crossover(20, n_days=4, random_state=0)
    curves = rng.normal(size=(len(design), 200)) * np.where(np.arange(200) < 20, 0.05, 1)
    curves[design["treatment"] == 1, 5:12] += 0.03
    assert PROLIFICTest(n_resamples=999, random_state=0).fit(curves, design).scan_p_value_ <= 0.002
    assert np.isnan(PROLIFICTest(n_extra=0, n_resamples=99).fit(curves, design).scan_p_value_)


def results(make, curves, design, **params):
    test = make(n_resamples=199, random_state=5, **params).fit(curves, design)
    return np.hstack(
        [test.global_p_value_, test.p_values_, test.adjusted_p_values_, test.carryover_p_values_]
    )


@pytest.mark.parametrize("make", [PROLIFICTest, PROLIFICTest.as_published])
@given(
    seed=st.integers(0, 1000),
    unit=st.sampled_from([1e-8, -3.0, 1e7]),
    origin=st.floats(-1e4, 1e4),
    day_unit=st.floats(0.01, 1e4),
    day_origin=st.floats(-100, 100),
)
def test_row_order_units_and_origins_do_not_matter(make, seed, unit, origin, day_unit, day_origin):
    curves, design = make_crossover(12, 0.01, 1.0, seed, n_points=15, n_days=[None, 5][seed % 2])
    order = np.random.default_rng(seed).permutation(len(design))
    changed = design.assign(
        day=design["day"] * day_unit + day_origin, subject="s" + design["subject"].astype(str)
    )
    found = results(make, (curves[order] + origin) * unit, changed.iloc[order])
    assert_array_equal(found, results(make, curves, design))


@pytest.mark.parametrize("make", [PROLIFICTest, PROLIFICTest.as_published])
def test_workers_do_not_matter(make, trial):
    assert_array_equal(results(make, *trial, n_jobs=2), results(make, *trial, n_jobs=1))


def test_an_unseeded_result_can_be_repeated(trial):
    test = PROLIFICTest(n_resamples=199).fit(*trial)
    assert_array_equal(
        PROLIFICTest(n_resamples=199, random_state=test.seed_).fit(*trial).p_values_, test.p_values_
    )


@pytest.mark.parametrize(
    ("options", "n_resamples", "remedy"),
    [
        ({"n_subjects": 4}, 9999, "only 6 possible"),
        (
            {"n_subjects": 6, "sequences": ["AB", "BA"], "n_days": 1},
            9999,
            "smallest possible is 0.1",
        ),
        ({"n_subjects": 12}, 9, "Raise n_resamples"),
    ],
)
def test_an_unreachable_alpha_is_announced(options, n_resamples, remedy):
    with pytest.warns(AssumptionWarning, match=remedy):
        PROLIFICTest(n_resamples=n_resamples).fit(*make_crossover(random_state=0, **options))
