"""What the planner's effects do to curves, and that sharing work changes no decision."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from prolific_sk import (
    ActivityProfile,
    ActivityViews,
    AssumptionWarning,
    PROLIFICTest,
    estimate_power,
    make_activity_trial,
    make_crossover,
)
from prolific_sk._planning.effects import change_bouts
from prolific_sk._planning.simulation import prepare_simulation, share_work
from prolific_sk._trial.grid import Grid

MINUTES = Grid(np.arange(1440) / 60, clock=True)
PAIRS = pd.DataFrame({"subject": np.repeat(np.arange(10), 2), "period": [1, 2] * 10})


@pytest.fixture(scope="module")
def cats():
    return make_activity_trial(12, effect=0, n_days=4, random_state=0, as_frame=True)


def before_and_after(curves, design, effect, n_subjects=48, **options):
    """One trial without and with the effect, and its design."""
    options = {"effect_spread": 0} | options
    scenario = prepare_simulation(PROLIFICTest(), curves, design, effect, **options).scenario
    before, planned, _ = scenario.draw(n_subjects, 0.0, np.random.default_rng(0))
    return before, scenario.draw(n_subjects, 1.0, np.random.default_rng(0))[0], planned


@pytest.mark.parametrize("ratio", [0.7, 1.3])
@pytest.mark.parametrize("scale", ["ratio", "bouts"])
def test_counts_stay_counts_and_their_mean_changes_by_the_ratio(cats, scale, ratio):
    counts = cats[0].astype(float)
    counts.iloc[::3, 400:520] = np.nan
    before, after, design = before_and_after(counts, cats[1], ratio, effect_scale=scale)
    treated = design["treatment"] == 1
    assert before[~treated].equals(after[~treated]) and before.isna().equals(after.isna())
    before, after = (part[treated].fillna(0).to_numpy() for part in (before, after))
    assert_array_equal(after, np.abs(after.round()))
    assert after.sum() / before.sum() == pytest.approx(ratio, abs=0.02)
    time_active = np.count_nonzero(after) / np.count_nonzero(before)
    assert time_active == pytest.approx(ratio if scale == "bouts" else 1, abs=0.02)
    centres = [np.average(np.arange(1440), weights=part.sum(axis=0)) for part in (before, after)]
    assert abs(centres[1] - centres[0]) < 10


def test_a_bout_goes_whole_or_comes_again_nearby():
    day = np.zeros((200, 1440))
    day[:, 602:606] = [10, 20, 30, 40]
    fewer = change_bouts(day, np.array(0.5), MINUTES, np.random.default_rng(0))
    assert set(fewer.sum(axis=1)) == {0, 100}
    more = change_bouts(day, np.array(2.0), MINUTES, np.random.default_rng(0))
    added = np.nonzero(more - day)[1].reshape(200, 4)
    assert (more[more > 0].reshape(-1, 4) == [10, 20, 30, 40]).all() and (np.diff(added) == 1).all()
    assert set(np.abs(added[:, 0] - 602)) <= set(range(5, 61))
    # With rest only beside it, a bout grows on both sides.
    day[:, :600] = day[:, 608:] = np.nan
    day[:, :4] = 0
    more = change_bouts(day, np.array(2.0), MINUTES, np.random.default_rng(0))
    assert (more[:, 600:608] == [10, 20, 10, 20, 30, 40, 30, 40]).all()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(96, 500), st.floats(0, 1), st.floats(0.05, 30), st.integers(0, 3))
@pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
def test_bouts_move_counts_one_way_and_only_where_asked(n_points, active, ratio, floor):
    rng = np.random.default_rng(n_points)
    shape = (5, n_points)
    counts = 1.0 * rng.poisson(floor, shape) + rng.poisson(50, shape) * (rng.random(shape) < active)
    counts[rng.random(shape) < 0.1] = counts[0] = np.nan
    inside = np.arange(n_points) > n_points / 3
    ratios = np.broadcast_to(np.where(inside, ratio, 1), shape)
    after = change_bouts(counts, ratios, Grid(np.linspace(0, 1, n_points)), rng)
    assert_array_equal(np.isnan(after), np.isnan(counts))
    assert_array_equal(after[:, ~inside], counts[:, ~inside])
    assert not np.any((after - counts) * (ratio - 1) < 0) and not np.any(after < 0)


@pytest.mark.parametrize("ratio", [0.8, 1.2])
def test_bouts_reach_the_ratio_where_rest_is_not_zero(cats, ratio):
    rng = np.random.default_rng(0)
    wrist = cats[0].to_numpy(float) + rng.poisson(10, cats[0].shape)
    after = change_bouts(wrist, np.array(ratio), MINUTES, rng)
    assert after.sum() / wrist.sum() == pytest.approx(ratio, abs=0.015) and after.min() >= 0


def test_values_that_are_not_whole_are_only_scaled():
    levels = np.tile([2.0, 3.5], (20, 1))
    _, after, design = before_and_after(levels, PAIRS, 1.1, effect_scale="ratio")
    assert_allclose(after, np.outer(1 + 0.1 * design["treatment"], [2, 3.5]))


@pytest.mark.parametrize(
    ("scale", "effect"), [("additive", 2), ("log", 0.3), ("ratio", 1.5), ("ratio", 0.6)]
)
def test_responses_have_the_given_mean_and_spread(scale, effect):
    options = {"effect_scale": scale, "effect_spread": 0.5, "sequences": ["AA-", "-AA"]}
    pilot = pd.DataFrame({"subject": np.repeat(np.arange(10), 3)})
    _, after, design = before_and_after(np.full((30, 1), 0.5), pilot, effect, 5000, **options)
    first, second = after[design["treatment"] == 1].reshape(-1, 2).T
    assert_array_equal(first, second)
    change = {"additive": first - 0.5, "log": np.log((1 + first) / 1.5), "ratio": first / 0.5}[
        scale
    ]
    assert change.mean() == pytest.approx(effect, rel=0.02)
    response = np.log(change) if scale == "ratio" else change
    assert response.std() / abs(response.mean()) == pytest.approx(0.5, abs=0.02)


def test_ratios_by_arm_time_and_carryover():
    effect = {"H": lambda position, day: np.where(position > 0.5, 2, 1), "L": 1.5}
    options = {"sequences": ["HB", "BL", "LH"], "carryover_effect": 1.1, "effect_scale": "ratio"}
    _, after, design = before_and_after(np.full((20, 2), 0.5), PAIRS, effect, **options)
    ratios = np.array([{"B": [1, 1], "H": [1, 2], "L": [1.5] * 2}[a] for a in design["treatment"]])
    assert_allclose(after, 0.5 * ratios * (1 + 0.1 * design[["carryover"]].to_numpy()))


def test_channels_keep_their_form_and_their_own_grids():
    _, after, design = before_and_after(np.zeros((20, 3, 4)), PAIRS, 1.0, effect_channels=[1])
    assert after.shape == (96, 3, 4)
    assert_array_equal(after[..., 0], np.outer(design["treatment"], [0, 1, 0]))
    columns = pd.MultiIndex.from_tuples([("hip", 1), ("knee", 5), ("hip", 2), ("knee", 7)])
    frame = pd.DataFrame(np.tile([10.0, 20, 30, 40], (20, 1)), columns=columns)
    _, after, design = before_and_after(frame, PAIRS, lambda position, day: position)
    expected = [10, 20, 30, 40] + np.outer(design["treatment"], [1, 5, 2, 7])
    assert_array_equal(after[columns], expected)
    with pytest.raises(ValueError, match="some of the channels 'hip', 'knee'"):
        before_and_after(frame, PAIRS, 1.0, effect_channels=["ankle"])


@pytest.mark.parametrize("days", [None, [1, 2, 3]])
def test_a_pilot_whose_order_was_not_recorded(days):
    rows = [(s, arm, day) for s in range(10) for arm in "XY" for day in days or [1]]
    design = pd.DataFrame(rows, columns=["subject", "treatment", "day"])
    curves = (design[["treatment"]] == "Y").to_numpy(float)
    drawn, _, planned = before_and_after(curves, design if days else design.iloc[:, :2], 1.0, 10)
    assert (
        len(planned) == len(design) and planned.groupby("subject")["treatment"].mean().eq(0.5).all()
    )
    assert_array_equal(drawn[:, 0], planned["period"])


@pytest.mark.parametrize(
    ("effect", "options", "message"),
    [
        (0.2, {"effect_scale": "ratio"}, "change of -80%"),
        (20, {"effect_scale": "ratio"}, "A rise of 20% is 1.2"),
        (4.5, {"effect_scale": "bouts"}, "reaches only about"),
        (0.05, {"effect_scale": "log"}, "of the counts are zero"),
        (1.2, {}, "of the counts are zero"),
    ],
)
def test_doubtful_effects_warn(cats, effect, options, message):
    test = make_pipeline(ActivityProfile(), PROLIFICTest())
    with pytest.warns(AssumptionWarning, match=message):
        estimate_power(test, *cats, effect, 12, n_trials=1, **options)


@pytest.mark.parametrize(
    ("effect", "options", "message"),
    [
        (-0.2, {}, "0.8 a fall of 20%"),
        (1.2, {"carryover_effect": 0}, "1 no change"),
        ("20%", {}, "write 1.2"),
        (1.2, {"effect_spread": 50}, "0.5 for 50%"),
        (1.2, {"effect_channels": [0]}, "no channels"),
    ],
)
def test_slips_are_refused(cats, effect, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_power(PROLIFICTest(), *cats, effect, 12, effect_scale="bouts", **options)


def test_bouts_cannot_be_seen_in_hours_or_in_signed_values(cats):
    hourly = cats[0].to_numpy().reshape(-1, 24, 60).sum(axis=2)
    run = partial(estimate_power, PROLIFICTest(), effect=1.2, n_subjects=12, effect_scale="bouts")
    with pytest.warns(AssumptionWarning, match="60 minutes are too long"):
        run(hourly, cats[1], n_trials=1)
    with pytest.raises(ValueError, match="some values are negative"):
        run(*make_crossover(12, random_state=0))


def test_views_are_planned_without_a_warning(cats):
    test = make_pipeline(ActivityViews(), PROLIFICTest())
    options = {"effect_scale": "ratio", "effect_spread": 0.3, "n_trials": 2, "random_state": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert estimate_power(test, *cats, 1.6, 24, **options)["power"][0] == 1
    with pytest.raises(ValueError, match="acts on counts"):
        estimate_power(PROLIFICTest(), ActivityViews().fit_transform(cats[0]), cats[1], 1.2, 12)


class Recorder(PROLIFICTest):
    """Keeps what each trial's test is given."""

    seen = []

    def fit(self, X, y):
        self.seen.append((X, y, self.random_state))
        self.notes_ = []
        return self

    def decide(self):
        return False


@pytest.mark.parametrize("case", ["array", "labelled", "gaps", "learning step", "random function"])
def test_shared_work_gives_the_test_what_whole_pipelines_would(cats, case):
    counts = cats[0].astype(float) if case == "labelled" else np.array(cats[0], float)
    steps = [ActivityProfile().set_output(transform="pandas" if case == "labelled" else "default")]
    if case == "gaps":
        counts[::5, 600:700] = np.nan
    if case == "learning step":
        steps.append(FunctionTransformer(lambda X: X - X.mean(axis=0)))
    sizes = np.random.default_rng(0).random if case == "random function" else lambda: 0.1
    effect = {"A": lambda position, day: sizes() * day, "C": 0.2}
    options = {"sequences": ["ABC", "CAB", "BCA"], "dropout": 0.2, "carryover_effect": 0.05}
    test = make_pipeline(*steps, Recorder())
    study = prepare_simulation(
        test, counts, cats[1], effect, effect_scale="log", random_state=3, **options
    )
    Recorder.seen.clear()
    study.decisions(15, 2.0, range(2))
    assert len(Recorder.seen) == 2
    for number, (given_curves, given_design, seed) in enumerate(Recorder.seen):
        rng = np.random.default_rng([3, number])
        curves, design, _ = study.scenario.draw(15, 2.0, rng)
        assert design.equals(given_design) and seed == rng.integers(2**31 - 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            expected = test[:-1].fit_transform(curves, design)
        assert type(expected) is type(given_curves)
        assert (
            pd.DataFrame(expected).equals(pd.DataFrame(given_curves)) or case == "random function"
        )
    if case == "random function":
        first, second = (pd.DataFrame(X)[y["treatment"] == "A"] for X, y, _ in Recorder.seen)
        assert first.merge(second, on=0).empty


def wrist_counts(counts):
    """Seldom zero, so that each trial has another median as its threshold."""
    return counts + np.random.default_rng(0).gamma(2, 5, counts.shape)


def with_gaps(counts):
    counts = np.array(counts, float)
    counts[::5, 600:700], counts[3], counts[4, 100:] = np.nan, np.nan, np.nan
    return counts


def with_an_empty_day(counts):
    return counts.astype(float).mask(pd.Series(np.arange(len(counts)) == 3, counts.index), axis=0)


@pytest.mark.parametrize(
    "pilot", [pd.DataFrame, np.array, wrist_counts, with_gaps, with_an_empty_day]
)
@pytest.mark.parametrize(
    ("effect", "scale"), [(1.2, "ratio"), (0.8, "bouts"), (0.1, "log"), (1.0, "ratio")]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_reused_days_give_the_views_to_the_last_bit(cats, pilot, effect, scale):
    test = make_pipeline(ActivityViews(ActivityProfile(window=("06:00", "20:00"))), Recorder())
    options = {"effect_scale": scale, "dropout": 0.2, "random_state": 3}
    simulation = prepare_simulation(test, pilot(cats[0]), cats[1], effect, **options)
    assert share_work(test, simulation.scenario, 1.0).day_cache is not None
    Recorder.seen.clear()
    simulation.decisions(15, 1.0, range(1))
    [(views, design, _)] = Recorder.seen
    trial = simulation.scenario.draw(15, 1.0, np.random.default_rng([3, 0]))
    expected = test[0].fit_transform(trial.curves)
    assert design.equals(trial.design) and views.attrs == expected.attrs
    pd.testing.assert_frame_equal(views, expected, check_exact=True)


def test_reused_days_do_not_hide_negative_counts(cats):
    test = make_pipeline(ActivityViews(), PROLIFICTest())
    with pytest.warns(AssumptionWarning), pytest.raises(ValueError, match="cannot be negative"):
        estimate_power(test, *cats, -0.5, 12, n_trials=1)


@pytest.mark.parametrize("pilot", [pd.DataFrame, with_gaps])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_checked_views_give_the_p_values_of_the_whole_pipeline(cats, pilot):
    test = make_pipeline(ActivityViews(), PROLIFICTest(n_resamples=199, random_state=0))
    options = {"effect_scale": "bouts", "carryover_effect": 1.05}
    scenario = prepare_simulation(test, pilot(cats[0]), cats[1], 1.1, **options).scenario
    work = share_work(test, scenario, 1.0)
    trial = work.draw(14, np.random.default_rng(0))
    expected = clone(test).fit(trial.curves, trial.design)[-1]
    reused = clone(work.test).fit(work.curves_to_test(trial), trial.design)
    assert reused.channels_.equals(expected.channels_)
    assert_array_equal(reused.p_values_, expected.p_values_)
