"""One rule for windows and for missing values, and designs that are changed without a new check."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import prolific_sk as sk
from prolific_sk._trial.design import Trial, check_design
from prolific_sk._trial.sequences import with_periods

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRAWS = {"n_resamples": 39, "random_state": 0}
HOURS = np.arange(1.0, 25)


@pytest.fixture(scope="module")
def hourly():
    """Positive curves at the hours 1 to 24."""
    curves, design = sk.make_crossover(12, 0.1, random_state=0, n_days=2, n_points=24)
    return pd.DataFrame(20 + curves, columns=HOURS), design


@pytest.fixture(scope="module")
def windowed(hourly):
    model = sk.FunctionalCrossoverModel().fit(*hourly)
    return {
        "summary": lambda w: sk.SummaryTest(window=w, **DRAWS).fit(*hourly).estimate_,
        "equivalence": lambda w: (
            sk.CurveEquivalenceTest(1, window=w).fit(*hourly).bounds_["estimate"]
        ),
        "effect_size": lambda w: model.effect_size(window=w),
        "difference": lambda w: model.difference(window=w),
        "profile": lambda w: np.asarray(sk.ActivityProfile(window=w).fit_transform(hourly[0])),
        "baseline": lambda w: sk.adjust_for_baseline(*hourly, w)[1]["baseline"],
    }


USERS = ["summary", "equivalence", "effect_size", "difference", "profile", "baseline"]


@pytest.mark.parametrize("name", USERS)
def test_a_window_may_be_open_at_its_start(windowed, name):
    closed = windowed[name]((1, 12))
    for window in [(None, 12), (-np.inf, 12), [None, 12.0], np.array([-np.inf, 12], "float32")]:
        assert_allclose(windowed[name](window), closed, err_msg=str(window))
    assert not np.array_equal(windowed[name]((2, 12)), closed)
    assert not np.array_equal(windowed[name]((1, 11)), closed)


@pytest.mark.parametrize("name", USERS[:-1])
def test_a_window_may_be_open_at_its_end(windowed, name):
    for window in [(12, None), (12, np.inf)]:
        assert_allclose(windowed[name](window), windowed[name]((12, 24)))
    for window in [(None, None), (-np.inf, np.inf)]:
        assert_allclose(windowed[name](window), windowed[name](None))


@pytest.mark.parametrize("name", USERS)
@pytest.mark.parametrize(
    "window",
    [12, (1, 2, 3), (12, 3), ("noon", 3), (np.nan, 3), (np.inf, 12), (3, -np.inf)],
    ids=str,
)
def test_a_bad_window_is_refused_everywhere(windowed, name, window):
    with pytest.raises(ValueError, match="window"):
        windowed[name](window)


def test_a_baseline_cannot_be_open_at_its_end(windowed):
    with pytest.raises(ValueError, match="leaves nothing"):
        windowed["baseline"]((3, None))


def analysed(X, y):
    return sk.analyze(X, y, test=sk.PROLIFICTest(**DRAWS)).tables["effect_sizes"]["estimate"]


def channel_of(X):
    return 1 if np.ndim(X[0]) == 2 else None


WITH_CHANNELS = {
    "curve test": lambda X, y: sk.PROLIFICTest(**DRAWS).fit(X, y).summary()["statistic"],
    "score": lambda X, y: sk.PROLIFICTest(**DRAWS).fit(X, y).score(X, y),
    "competitor": lambda X, y: sk.AdaptedZCTest(**DRAWS).fit(X, y).summary()["statistic"],
    "summary": lambda X, y: sk.SummaryTest(channel=channel_of(X), **DRAWS).fit(X, y).estimate_,
    "equivalence": lambda X, y: (
        sk.CurveEquivalenceTest(1, channel=channel_of(X)).fit(X, y).bounds_["estimate"]
    ),
    "baseline": lambda X, y: sk.adjust_for_baseline(X, y, (0, 0.2))[0],
    "pointwise": lambda X, y: (
        sk.PointwiseTest(channel=channel_of(X), **DRAWS).fit(X, y).table_["estimate"]
    ),
    "carryover": lambda X, y: sk.CarryoverTest(sk.PROLIFICTest(**DRAWS)).fit(X, y).p_value_,
    "analyze": analysed,
}
ONE_OUTCOME = {
    "fpca": lambda X, y: sk.MarginalFPCA().fit_transform(X, y),
    "surfaces": lambda X, y: sk.FunctionalCrossoverModel().fit(X, y).effect_size(),
    "mixed": lambda X, y: sk.SmoothMixedModel().fit(y, X[:, 9]).fixed_effects_,
    "profile": lambda X, y: sk.ActivityProfile().fit_transform(X),
    "views": lambda X, y: sk.ActivityViews().fit_transform(X),
    "arm means": lambda X, y: sk.ArmMeansDisplay.from_data(X, y).means,
}


def check_masked_is_missing(run, values, design, wrap=lambda X: X):
    mask = np.zeros(values.shape, bool)
    mask[3, ..., 8:11] = mask[10] = True
    masked = np.ma.masked_array(np.where(mask, 9999, values), mask)
    assert_allclose(run(wrap(masked), design), run(np.where(mask, np.nan, values), design))


@pytest.mark.parametrize("name", WITH_CHANNELS | ONE_OUTCOME)
def test_masked_values_are_missing(hourly, name):
    whole_numbers = (10 * hourly[0].to_numpy()).astype(int)
    check_masked_is_missing((WITH_CHANNELS | ONE_OUTCOME)[name], whole_numbers, hourly[1])


@pytest.mark.parametrize("name", WITH_CHANNELS)
def test_masked_values_are_missing_in_channels(hourly, name):
    values = hourly[0].to_numpy()
    check_masked_is_missing(WITH_CHANNELS[name], np.stack([values, np.sin(values)], 1), hourly[1])


@pytest.mark.parametrize("channels", [False, True])
def test_masked_values_are_missing_in_a_list_of_curves(hourly, channels):
    values = hourly[0].to_numpy()
    values = np.stack([values, np.sin(values)], 1) if channels else values
    check_masked_is_missing(WITH_CHANNELS["summary"], values, hourly[1], wrap=list)


def test_masked_counts_are_missing_in_a_pilot(hourly):
    def power(X, y):
        options = {"n_trials": 20, "sequences": ["AB", "BA"], "random_state": 0}
        test = sk.SummaryTest(**DRAWS)
        return sk.estimate_power(test, X, y[["subject"]], 0.2, 12, **options)["power"]

    check_masked_is_missing(power, hourly[0].to_numpy(), hourly[1])


@st.composite
def designs(draw):
    """A table in any row order, with or without each optional column."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    sequences = draw(st.sampled_from([["AB", "BA"], ["A-B-", "B-A-"], ["ABC", "BCA", "CAB"]]))
    design = sk.make_crossover(6, sequences=sequences, n_days=2, n_points=1, random_state=0)[1]
    first_arm = design.groupby("subject")["treatment"].transform("first")
    design = design.assign(
        sequence=pd.factorize(first_arm)[0],
        stratum=design["subject"] % 3,
        mean_axis=rng.random(len(design)),
        age=rng.random(len(design)),
        subject=design["subject"].map("s{}".format),
    )
    optional = ["period", "day", "carryover", "sequence", "stratum", "mean_axis"]
    absent = draw(st.sets(st.sampled_from(optional)))
    if "period" in absent:
        absent |= {"carryover"}
    return design.drop(columns=list(absent)).sample(frac=1, random_state=rng)


def assert_same_trial(actual, expected, but=()):
    for name in (field.name for field in fields(Trial) if field.name not in but):
        one, other = getattr(actual, name), getattr(expected, name)
        if name == "covariates":
            assert list(one) == list(other)
            assert all(one[column].equals(other[column]) for column in one)
        else:
            assert_array_equal(one, other, err_msg=name)


@settings(max_examples=100)
@given(designs(), st.integers(0, 999), st.sampled_from([0.1, 0.3, 0.9]))
def test_selecting_rows_gives_what_checking_them_gives(design, seed, share):
    rows = np.random.default_rng(seed).random(len(design)) < share
    assume(rows.any())
    # Among a few rows, the days can happen to order the arms, and then give periods.
    assume(("period" in with_periods(design[rows])) == ("period" in design))
    whole, expected = check_design(design), check_design(design[rows])
    # If rows without an order become parallel groups, the arms alone give the sequences.
    ignored = ["sequence"] if expected.ordered and not whole.ordered else []
    assert_same_trial(whole.select(rows), expected, but=ignored)


@settings(max_examples=50)
@given(designs())
def test_a_trial_without_its_order_is_that_of_a_table_without_periods(design):
    trial = check_design(design).without_order()
    bare = design.drop(columns=["period", "carryover", "sequence"], errors="ignore")
    assert not trial.randomised
    assert sorted(trial.order) == list(range(len(design)))
    # Curves of one arm and day may come in either order, so compare them row by row.
    assert_same_trial(trial, check_design(bare), ["order", "mean_axis", "covariates", "randomised"])
    assert_array_equal(trial.unsort(np.array(trial.arms)[trial.arm]), design["treatment"])
    assert_array_equal(trial.unsort(np.array(trial.subjects)[trial.subject]), design["subject"])
    assert_array_equal(trial.unsort(trial.covariates["age"].to_numpy()), design["age"])
    for name in {"day", "mean_axis"} & set(design):
        assert_array_equal(trial.unsort(getattr(trial, name)), design[name])


def test_a_masked_count_is_not_taken_for_stillness():
    counts = np.ma.masked_equal(np.zeros(200), 0)
    assert_array_equal(sk.find_non_wear(counts), sk.find_non_wear(np.full(200, np.nan)))
    assert not np.array_equal(sk.find_non_wear(counts), sk.find_non_wear(counts.data))
