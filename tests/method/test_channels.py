"""Several outcomes in one test, and the views of a day of counts."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks import effects
from prolific_sk import (
    ActivityProfile,
    ActivityViews,
    AdaptedZCTest,
    DataWarning,
    PROLIFICTest,
    SubjectKFold,
    make_activity_trial,
    make_crossover,
)
from tests.engine.test_exactness import assign
from tests.method.test_arms import LATIN, assert_no_level_is_exceeded

pytestmark = pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")


def three_channels(n_subjects=16, shift=1.5, **options):
    options = {"n_days": 3, "n_points": 12} | options
    parts = [make_crossover(n_subjects, random_state=seed, **options) for seed in range(3)]
    curves, design = np.stack([part[0] for part in parts], axis=1), parts[0][1]
    curves[:, 1:] += curves[:, :1]
    curves[design["treatment"].isin([1, "A"]), 1] += shift
    return curves, design


def labelled(curves):
    columns = pd.MultiIndex.from_product([["hip", "knee", "ankle"], range(curves.shape[2])])
    return pd.DataFrame(curves.reshape(len(curves), -1), columns=columns)


@pytest.mark.parametrize("make", [PROLIFICTest, PROLIFICTest.as_published, AdaptedZCTest])
@pytest.mark.parametrize("sequences", [["A-B-", "B-A-"], LATIN])
def test_each_channel_has_the_p_value_that_it_has_alone(make, sequences):
    curves, design = three_channels(sequences=sequences)
    curves[design["treatment"].isin([1, "A"]), 1] += 3 * np.sin(np.linspace(0, 2 * np.pi, 12))
    test = make(n_resamples=499, random_state=0).fit(labelled(curves), design)
    table = test.channels_
    alone = [make(n_resamples=499, random_state=0).fit(curves[:, c], design) for c in range(3)]
    assert_allclose(table["p_value"], [own.global_p_value_ for own in alone])
    assert table["reject"].tolist() == [False, True, False]
    assert (table["adjusted_p_value"] >= np.maximum(table["p_value"], test.global_p_value_)).all()
    assert "What changed: knee (" in test.conclusion() and "3 channels" in test.methods()
    assert len(test.summary()) == len(test.diagnostics()) == len(test.estimators_)
    assert test.score(labelled(curves), design) == pytest.approx(
        sum(own.score(curves[:, c], design) for c, own in enumerate(alone))
    )
    as_array = make(n_resamples=499, random_state=0).fit(curves, design)
    assert pickle.loads(pickle.dumps(as_array)).global_p_value_ == test.global_p_value_


def test_exact_also_when_some_curves_lack_a_channel():
    sequences = ["A-B-", "B-A-"]
    curves, design = three_channels(6, 0.0, n_days=2, n_points=5)
    curves[design["subject"] == 2, 0] = np.nan
    curves[(design["period"] == 4) | ((design["subject"] == 3) & (design["period"] == 1)), 2] = (
        np.nan
    )
    found = []
    for order in set(itertools.permutations([0, 0, 0, 1, 1, 1])):
        with pytest.warns(DataWarning, match="leaves out 8 curves"):
            test = PROLIFICTest().fit(curves, assign(design, sequences, order))
        found.append([test.global_p_value_, *test.channels_["p_value"]])
    for p_values in np.transpose(found):
        assert_no_level_is_exceeded(p_values)
    assert len(test.influence()) == 6


def test_a_fault_in_one_channel_names_it():
    curves, design = three_channels()
    curves[:, 2] = 7
    with pytest.raises(ValueError, match="Channel 'ankle'.*constant"):
        PROLIFICTest().fit(labelled(curves), design)


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([ActivityViews(ActivityProfile(window=None))])
def test_the_views_pass_the_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def untreated():
    counts, design = make_activity_trial(20, 0.0, random_state=0, n_days=5, dropout=0)
    return counts.astype(float), design


def treat(counts, design, effect, size):
    changed, active = counts.copy(), design["treatment"].to_numpy() == 1
    sizes = np.full((active.sum(), 1), size)
    changed[active] = effect(counts[active], sizes, None, np.random.default_rng(0))
    return changed


def tested(counts, design):
    test = PROLIFICTest(n_resamples=499, random_state=0)
    return make_pipeline(ActivityViews(), test).fit(counts, design)[-1]


tested.__test__ = False


@pytest.mark.parametrize(
    ("effect", "size", "moved", "still"),
    [
        (effects.brisker, 0.3, "intensity", ["time active", "timing"]),
        (effects.sedated, 0.4, "time active", []),
        (effects.later, 120, "timing", []),
    ],
)
def test_the_views_name_what_changed(untreated, effect, size, moved, still):
    counts, design = untreated
    test = tested(treat(counts, design, effect, size), design)
    before = tested(counts, design).channels_
    assert test.channels_.loc[moved, "adjusted_p_value"] <= 0.01 < before.loc[moved, "p_value"]
    assert_array_equal(test.channels_.loc[still, "p_value"], before.loc[still, "p_value"])
    assert "What changed: the " in test.conclusion()


def test_more_or_less_time_active_is_not_taken_for_vigour(untreated):
    counts, design = untreated
    channels = tested(treat(counts, design, effects.sedated, 0.4), design).channels_
    assert channels.loc["time active", "reject"] and not channels.loc["intensity", "reject"]


def test_a_view_of_small_weight_can_decide_with_few_draws(untreated):
    counts, design = untreated
    views = ActivityViews().fit_transform(treat(counts, design, effects.brisker, 0.3))
    assert PROLIFICTest(n_resamples=39, random_state=0).fit(views, design).reject_


def test_the_profile_among_the_views_is_the_released_test(untreated):
    released = make_pipeline(ActivityProfile(), PROLIFICTest(n_resamples=499, random_state=0))
    test, released = tested(*untreated), released.fit(*untreated)[-1]
    assert test.channels_.loc["profile", "p_value"] == released.global_p_value_
    assert_array_equal(test.p_values_, released.p_values_)


def test_the_views_are_exact():
    counts, design = make_activity_trial(6, random_state=0, n_days=3, dropout=0)
    views = ActivityViews().fit_transform(counts.reshape(len(counts), 96, 15).sum(axis=2))
    design = design[["period", "day"]].assign(subject=pd.factorize(design["subject"])[0] + 1)
    orders = set(itertools.permutations([0, 0, 0, 1, 1, 1]))
    designs = [assign(design, ["A-B-", "B-A-"], order) for order in orders]
    assert_no_level_is_exceeded([PROLIFICTest().fit(views, d).global_p_value_ for d in designs])


def test_measures_of_a_day_by_hand():
    day = np.zeros((2, 1440))
    day[0, 600:610], day[0, 900:930] = 100, 10
    views = ActivityViews().fit_transform(day)
    found = views.iloc[0]
    assert found["volume", "whole day"] == pytest.approx(1300)
    assert found["time active", "10:00-11:00"] ** 2 == pytest.approx(10)
    assert np.exp(found["time active", "log bout length"]) == pytest.approx(20)
    assert np.exp(found["intensity", "whole day"]) == pytest.approx(100**0.25 * 10**0.75)
    assert np.exp(found["intensity", "highest 50%"]) == pytest.approx(55)
    assert views.iloc[1]["intensity"].isna().all() and views.iloc[1]["volume", "whole day"] == 0


@pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")
@given(start=st.integers(0, 47), length=st.integers(1, 20))
def test_a_gap_in_a_usual_day_leaves_its_volume_as_it_was(start, length):
    usual = np.tile(np.repeat(1 + np.arange(48) % 7, 30), (3, 1)).astype(float)
    gappy = usual.copy()
    gappy[0, 30 * start + 7 : 30 * (start + length)] = np.nan
    volume = ActivityViews().fit_transform(gappy)["volume", "whole day"]
    assert_allclose(volume, usual.sum(axis=1), rtol=1e-3)


def test_a_day_that_was_hardly_measured_has_no_measures(untreated):
    counts = untreated[0].copy()
    counts[0, 30:] = np.nan
    with pytest.warns(DataWarning) as caught:
        views = ActivityViews().fit_transform(counts)
    assert any("On 1 day, the measured times cover" in str(w.message) for w in caught)
    assert views.loc[0, "volume"].isna().all() and views.loc[0, "profile"].notna().all()


def test_records_that_are_mostly_active_still_have_a_time_active():
    moving = np.random.default_rng(0).random((5, 1440)) < 0.7
    views = ActivityViews().set_params(profile__window=None).fit(moving.astype(int))
    found = views.transform(moving.astype(int))
    assert_allclose(found["time active", "whole day"], moving.sum(axis=1))
    assert list(views.get_feature_names_out()) == list(found.columns)


@pytest.mark.parametrize("n_epochs", [24, 288, 2880])
def test_other_epochs_and_counts_with_no_zeros(untreated, n_epochs):
    counts, design = untreated
    counts = np.repeat(counts, 2, axis=1).reshape(len(counts), n_epochs, -1).sum(axis=2)
    counts += 1 + np.random.default_rng(0).poisson(5, counts.shape)
    views = ActivityViews().fit(counts)
    assert views.threshold_ == np.median(counts)
    assert tested(treat(counts, design, effects.brisker, 0.3), design).reject_


def test_views_work_in_a_search_and_refuse_the_spectral_null(untreated):
    counts, design = untreated
    pipeline = make_pipeline(ActivityViews(), PROLIFICTest(n_resamples=99))
    search = GridSearchCV(pipeline, {"prolifictest__fpca__pve": [0.9]}, cv=SubjectKFold(2))
    assert np.isfinite(search.fit(counts[:, ::15], design).best_score_)
    with pytest.raises(ValueError, match="ActivityProfile"):
        make_pipeline(ActivityViews(), PROLIFICTest.as_published()).fit(counts[:, ::15], design)
