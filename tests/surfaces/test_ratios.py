"""Surfaces of counts and 0/1 curves."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor

from prolific_sk import (
    DataWarning,
    EffectDisplay,
    EffectMapDisplay,
    FunctionalCrossoverModel,
    make_crossover,
)
from tests.reference import count_case

R = pd.read_csv(Path(__file__).parents[1] / "reference" / "counts.csv")
HOURS = np.arange(288) / 12
DAYTIME = (HOURS >= 6) & (HOURS < 22)


def counts_with(ratio, n_subjects=24, sequences=("AB", "BA"), seed=0):
    """Overdispersed counts that are nearly all zero at night."""
    rng = np.random.default_rng(seed)
    design = make_crossover(n_subjects, sequences=sequences, n_days=3, n_points=2, random_state=0)[
        1
    ]
    levels = rng.lognormal(0, 0.4, n_subjects + 1)[design["subject"]] * 1.1 ** design["period"]
    rates = np.outer(levels, np.where(DAYTIME, 6, 0.05)) * rng.gamma(2, 0.5, (len(design), 288))
    rates[design["treatment"] == 1] *= ratio
    return rng.poisson(rates).astype(float), design


def fitted(counts, design, family="poisson"):
    return FunctionalCrossoverModel(12, 3, HOURS, family=family).fit(counts, design)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_surfaces_agree_with_mgcv(family):
    # With our penalties, only the REML criterion's approximation differs. te() has other penalties,
    # and must agree to within a part of the standard error. glm takes its offset from that fit.
    options = {"n_grid_knots": 10, "family": family}
    plain = FunctionalCrossoverModel(period_effects=False, subject_levels=False, **options)
    found = plain.fit(*count_case(family)).effect()["estimate"][::4]
    assert_allclose(found, R[f"{family}_same_penalty"], atol=0.005)
    model = FunctionalCrossoverModel(**options).fit(*count_case(family))
    table, size = model.effect()[::4].reset_index(), model.effect_size()
    assert (abs(table["estimate"] - R[f"{family}_te"]) < 0.5 * table["standard_error"]).all()
    assert size["estimate"] == pytest.approx(R[f"{family}_glm"][0], abs=0.001)
    assert_allclose(np.log(table[["ratio", "ratio_lower"]]), table[["estimate", "lower"]])


def test_the_ratio_and_its_error_are_the_jackknifed_poisson_regression_of_totals():
    counts, design = counts_with(1.3, 12)
    size = fitted(counts, design).effect_size()
    columns = pd.get_dummies(design[["treatment", "subject", "period"]].astype({"subject": str}))

    def refit(rows):
        glm = PoissonRegressor(alpha=1e-9, solver="newton-cholesky", tol=1e-9)
        return glm.fit(columns[rows].astype(float), counts[rows].sum(axis=1)).coef_[0]

    assert size["estimate"] == pytest.approx(refit(design["subject"] > -1), abs=1e-5)
    left_out = [refit(design["subject"] != subject) for subject in design["subject"].unique()]
    assert size["standard_error"] == pytest.approx(np.sqrt(11 * np.var(left_out)), rel=0.01)


def test_empty_nights_do_not_rule_the_ratio():
    model = fitted(*counts_with(np.where(DAYTIME, 1.3, 0.3)))
    assert model.effect_size()["ratio"] == pytest.approx(1.296, abs=0.03)
    night = model.effect_size(window=(0, 5), days=(0, 0.5))
    assert night["ratio_lower"] < 0.3 < night["ratio_upper"] < 0.6


def test_gaps_are_less_exposure():
    counts, design = counts_with(1.3)
    whole = fitted(counts, design).difference(total=True)
    treated = design["treatment"].to_numpy()[:, None] == 1
    start = np.random.default_rng(0).integers(0, 200, (len(counts), 1))
    # Treated days lose up to half of their waking hours.
    counts[treated & (np.arange(288) >= start) & (np.arange(288) < start + 90)] = np.nan
    model = fitted(counts, design)
    assert model.effect_size()["ratio"] == pytest.approx(1.3, abs=0.04)
    assert model.difference(total=True)["active"] == pytest.approx(whole["active"], rel=0.02)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("sequences", [("AB", "BA"), ("A", "B")])
def test_the_difference_is_in_the_curves_own_units(family, sequences):
    counts, design = counts_with(1.5, sequences=sequences)
    curves = counts > 3 if family == "binomial" else counts
    model = fitted(curves, design, family)
    found, size = model.difference(total=True), model.effect_size()
    totals = pd.Series(curves.sum(axis=1)).groupby(design["treatment"]).mean()
    assert_allclose(found[["control", "active"]], totals, rtol=0.01)
    assert found["lower"] < found["estimate"] < found["upper"] and found["n_points"] == 288
    assert model.difference()["estimate"] == pytest.approx(found["estimate"] / 288)
    assert ("ratio" in size) == ("ratio" in model.effect()) == (family != "gaussian")
    assert_allclose(model.predict(design).mean(), curves.mean(), rtol=0.15)


def test_the_difference_and_the_ratio_agree_on_whether_there_is_an_effect():
    model = fitted(*counts_with(1.02))
    for level in (0.2, 0.5, 0.8, 0.9, 0.99, 0.9999):
        bounds = [
            part(level=level)[["lower", "upper"]] for part in (model.effect_size, model.difference)
        ]
        assert_allclose(*np.sign(bounds))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_hours_subjects_and_periods_without_events(family):
    counts, design = counts_with(1.3, 12, ("ABB", "BAB"))
    counts[:, ~DAYTIME] = 0
    counts[(design["subject"] == 2) | (design["period"] == 3)] = 0
    with pytest.warns(DataWarning, match="from 0 to .* values that vary"):
        model = fitted(
            np.minimum(counts, 1) if family == "binomial" else counts,
            design[["subject", "period", "day", "treatment"]],
            family,
        )
    table, size = model.effect(), model.effect_size()
    assert model.converged_ and 1 < size["ratio_lower"] < size["ratio_upper"] < 2
    assert table.query("position < 5")["ratio"].isna().all()
    assert table.query("7 < position < 21")["ratio"].between(0.8, 2).all()
    with pytest.warns(DataWarning, match="No ratio can be given"):
        assert model.effect_size(window=(0, 5)).isna().all()


def test_an_arm_without_events_has_no_ratio():
    model = fitted(*counts_with(0.0, 12))
    with pytest.warns(DataWarning, match="No ratio can be given"):
        assert model.effect_size().isna().all()


@pytest.mark.filterwarnings("ignore::prolific_sk.AssumptionWarning")
def test_a_ratio_that_hangs_on_one_subject_has_no_interval():
    model = fitted(*counts_with(1.3, 3))
    with pytest.warns(DataWarning, match="depends on one subject"):
        for found in (model.effect_size(), model.difference()):
            assert found["estimate"] > 0 and found[["lower", "upper"]].isna().all()


def test_impossible_values_and_channels_are_named():
    counts, design = counts_with(1.0, 12)
    with pytest.raises(ValueError, match=r"from 0 to 1, but row 0 \(subject 1\).*counts > 0"):
        fitted(counts, design, "binomial")
    counts[7, 24] = -99
    with pytest.raises(ValueError, match=r"row 7 \(subject 2\) has -99 at 2\. Set"):
        fitted(counts, design)
    with pytest.raises(ValueError, match="constant"):
        fitted(0 * counts, design)
    with pytest.raises(ValueError, match=r"channels \(0, 1\).*X\[:, 0\]"):
        fitted(np.stack([counts, counts], axis=1), design)


def test_ratios_are_drawn_on_a_log_axis_and_bands_computed_once(monkeypatch):
    model = pickle.loads(pickle.dumps(fitted(*counts_with(1.3, 12))))
    table = model.effect()
    monkeypatch.setattr("prolific_sk._surfaces.bands.level_per_point", None)
    assert (model.significant_stretches()["peak_ratio"] > 1).all()
    names = {"outcome": "steps", "position_axis": "Hour", "axis": "Visit"}
    for display in (
        EffectDisplay.from_estimator(model, **names),
        EffectDisplay.from_table(table, **names),
    ):
        display.figure_.canvas.draw()
        ax = display.axes_[0]
        assert_allclose(display.lines_[0].get_ydata(), table["ratio"][:288])
        assert (ax.get_yscale(), ax.get_xlabel(), ax.get_title()) == ("log", "Hour", "Visit 0")
        assert "Ratio of steps" in ax.get_ylabel() and list(ax.lines[-1].get_ydata()) == [1, 1]
    heat = EffectMapDisplay.from_table(table, **names)
    assert heat.mesh_.norm(1.0) == pytest.approx(0.5) and "excludes 1" in heat.ax_.get_title("left")
