"""Preprocessing, grids, gaps and principal components."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline
from sklearn.decomposition import PCA

from prolific_sk import (
    ActivityProfile,
    DataWarning,
    MarginalFPCA,
    PROLIFICTest,
    make_activity_trial,
    make_crossover,
)
from prolific_sk._trial.grid import clock_hours, clock_label, clock_labels, read_grid


def test_profile_is_the_papers_formula():
    counts = np.random.default_rng(0).poisson(2, (5, 1440))
    expected = [[np.log(1 + row[:minute]).mean() for minute in range(300, 1321)] for row in counts]
    assert_allclose(ActivityProfile().fit_transform(counts), expected)
    assert_array_equal(ActivityProfile(False, False, None).fit_transform(counts), counts)


def test_profile_follows_a_day_that_starts_at_noon():
    counts = pd.DataFrame([np.arange(24.0)], columns=clock_labels(np.arange(12, 36)))
    profile = ActivityProfile(log=False, window=("22:00", "02:00")).set_output(transform="pandas")
    found = profile.fit_transform(counts)
    assert found.columns.tolist() == ["22:00", "23:00", "24:00", "01:00", "02:00"]
    assert_allclose(found.iloc[0], [4.5, 5, 5.5, 6, 6.5])
    with pytest.raises(ValueError, match="cannot cross the start of the day"):
        ActivityProfile().fit(counts)


def test_profile_refuses_what_is_not_a_day_of_counts():
    with pytest.raises(ValueError, match="span one whole day"):
        ActivityProfile().fit(pd.DataFrame(np.ones((2, 10)), columns=clock_labels(np.arange(10))))
    with pytest.raises(ValueError, match="Negative values.*row 0, column 1"):
        ActivityProfile().fit([[0, -99, 3]])
    with pytest.warns(DataWarning, match="1021 columns do not look like one whole day"):
        ActivityProfile().fit(np.ones((2, 1021)))


@given(st.integers(0, 86_399))
def test_clock_labels_read_back(second):
    time = (datetime.datetime.min + datetime.timedelta(seconds=second)).time()
    for label in (clock_label(second / 3600, True), time, time.strftime("%I:%M:%S %p")):
        assert clock_hours(label) == pytest.approx(second / 3600)


def test_labels_give_the_grid():
    assert_allclose(read_grid(["0.5", "1", "4"], 3).positions, [0.5, 1, 4])
    assert_allclose(read_grid(["23:00", "00:00", "01:30"], 3).positions, [23, 24, 25.5])
    assert_allclose(read_grid(["a", "b", "c"], 3).positions, [0, 0.5, 1])


def test_fpca_reduces_to_pca_on_smooth_curves():
    grid = np.linspace(0, 1, 200)
    shapes = np.array([3 * np.sin(3 * grid), np.cos(7 * grid), 0.3 * grid**2])
    curves = 5 + np.random.default_rng(0).normal(size=(80, 3)) @ shapes
    fpca, pca = MarginalFPCA(n_components=3).fit(curves), PCA(3).fit(curves)
    assert_allclose(
        np.abs(fpca.components_ @ pca.components_.T) / np.sqrt(200), np.eye(3), atol=1e-3
    )
    assert_allclose(fpca.explained_variance_ratio_, pca.explained_variance_ratio_, atol=1e-5)
    assert_allclose(fpca.transform(curves), curves @ fpca.components_.T / 200)
    assert_allclose(fpca.inverse_transform(fpca.transform(curves)), curves, atol=1e-3)


def test_sandwich_smoother_is_the_dense_one():
    curves, _ = make_crossover(6, n_days=3, n_points=50, random_state=0)
    centred = curves - curves.mean(axis=0)
    basis = BSpline(np.arange(-3, 14) / 10, np.eye(13), 3)(np.linspace(0, 1, 50))
    differences = np.diff(np.eye(13), 2, axis=0)
    smoothers = [
        basis @ np.linalg.solve(basis.T @ basis + penalty * differences.T @ differences, basis.T)
        for penalty in np.geomspace(1e-4, 1e3, 400)
    ]
    best = min(
        smoothers, key=lambda s: np.sum((centred - centred @ s) ** 2) / (1 - np.trace(s) / 50) ** 2
    )
    expected = best @ centred.T @ centred @ best / len(curves)
    assert_allclose(MarginalFPCA(n_knots=10).fit(curves).get_covariance(), expected, atol=0.02)


def test_an_uneven_grid_gives_the_same_integrals():
    curves, design = make_crossover(30, n_points=401, n_days=4, random_state=0)
    kept = np.r_[0:100, 100:401:4]
    uneven = MarginalFPCA(n_components=2).fit(pd.DataFrame(curves[:, kept], columns=kept), design)
    even = MarginalFPCA(n_components=2).fit(curves, design)
    assert_allclose(uneven.explained_variance_, even.explained_variance_, rtol=0.03)
    assert_allclose(
        uneven.components_ * uneven.weights_ @ uneven.components_.T, np.eye(2), atol=1e-9
    )


def test_blind_directions_read_no_label_and_extra_ones_are_orthonormal(trial):
    curves, design = trial
    test = PROLIFICTest().fit(curves, design)
    unlabelled = MarginalFPCA().fit(curves, design.assign(treatment="?", carryover=None))
    assert_array_equal(unlabelled.components_, test.fpca_.components_)
    assert_allclose(
        test.directions_ @ test.directions_.T / 25, np.eye(unlabelled.n_components_ + 3), atol=1e-9
    )
    assert len(PROLIFICTest().fit(curves[:, 5:7], design).p_values_) == 2


def test_a_memmap_and_float32_give_the_same_result(trial, tmp_path):
    curves, design = trial
    np.save(tmp_path / "curves.npy", curves.astype(np.float32))
    mapped = np.load(tmp_path / "curves.npy", mmap_mode="r")
    found, expected = (
        PROLIFICTest(random_state=0).fit(X, design).p_values_
        for X in (mapped, np.array(mapped, float))
    )
    assert_array_equal(found, expected)


def test_gaps_are_filled_from_the_rest_of_the_curve_and_counted():
    curves, design = make_crossover(20, 0.1, random_state=0, n_days=5, n_points=96)
    gaps = (np.arange(96) - np.random.default_rng(0).integers(96, size=(400, 1))) % 96 < 15
    holed = np.where(gaps, np.nan, curves)
    with pytest.warns(DataWarning, match="6,000 missing values in 400 of 400 curves"):
        filled = ActivityProfile(False, False, None).fit_transform(holed)
    assert_array_equal(filled[~gaps], curves[~gaps])
    # White noise, with a variance of 0.25, cannot be predicted; the rest, over 2, can.
    assert np.mean((filled - curves)[gaps] ** 2) < 0.35
    holed[0] = np.nan
    with pytest.warns(DataWarning) as caught:
        test = PROLIFICTest(n_resamples=199, random_state=0).fit(holed, design)
    assert "Left out 1 curve with no values" in str(caught[0].message) and test.reject_
    assert test.accounting_.sum().tolist() == [80, 399, 1, 399, 399 * 15]


def test_gaps_are_filled_before_the_running_mean_also_in_new_curves():
    counts = make_activity_trial(4, random_state=0)[0].astype(float)
    profile, fpca, holed = ActivityProfile().fit(counts), MarginalFPCA().fit(counts), counts.copy()
    holed[:, 100:130] = np.nan
    with pytest.warns(DataWarning):
        assert np.abs(profile.transform(holed) - profile.transform(counts)).mean() < 0.03
        assert np.corrcoef(fpca.transform(holed)[:, 0], fpca.transform(counts)[:, 0])[0, 1] > 0.99


def test_simulators_have_their_stated_shape():
    counts, design = make_activity_trial(random_state=0)
    assert (design["subject"].nunique(), design["period"].max(), design["day"].max()) == (58, 4, 20)
    assert len(counts) < 4640 and design.groupby("subject")["period"].max().min() < 4
    curves, design = make_crossover(600, random_state=0, serial_correlation=0.5)
    assert set(design.groupby(["subject", "period"]).size()) == {8, 9, 10, 11, 12}
    scores = pd.Series(curves @ (np.sqrt(2) * np.cos(2 * np.pi * np.linspace(0, 1, 101))) / 101)
    scores -= np.polyval(np.polyfit(design["day"], scores, 1), design["day"])
    steps = scores.groupby([design["subject"], design["period"]]).diff()
    assert_allclose([scores.var(), steps.var() / 2], [0.8, 0.1 * 0.5 + 0.0025], rtol=0.15)
