"""Surfaces from curves with gaps: no claim about what nobody measured."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from prolific_sk import (
    DataWarning,
    EffectDisplay,
    EffectMapDisplay,
    FunctionalCrossoverModel,
    make_crossover,
)
from prolific_sk._surfaces.columns import Equations, Regressors, products
from prolific_sk._trial.design import check_design
from prolific_sk._trial.grid import clock_labels

HOURS = np.arange(48) / 2


def shifted(n_days=3, n_subjects=16, n_points=48, sequences=("AB", "BA")):
    """An effect of +1 everywhere, in little noise."""
    curves, design = make_crossover(
        n_subjects, sequences=sequences, n_days=n_days, n_points=n_points, random_state=0
    )
    return 5 + 0.1 * curves + design[["treatment"]].to_numpy(), design


def fitted(curves, design):
    return FunctionalCrossoverModel().fit(pd.DataFrame(curves, columns=clock_labels(HOURS)), design)


def test_eliminating_subjects_solves_the_dense_equations():
    rng = np.random.default_rng(0)
    trial = check_design(shifted(2, 4)[1])
    functions, matrix = rng.normal(size=(9, 3)), rng.normal(size=(trial.n_curves, 2))
    weights, errors = rng.random((2, trial.n_curves, 9))
    levels, shrinkage = rng.normal(size=(4, 3)), rng.random(3)
    equations = Equations(
        Regressors(trial, matrix, 3),
        weights @ products(functions),
        errors @ functions,
        levels,
        shrinkage,
    )
    step = np.linalg.solve(equations.gram, equations.subject_scores.sum(axis=0))
    fixed = np.einsum("sj,ca->csja", functions, matrix).reshape(-1, 6)
    dense = np.hstack([fixed, np.kron(np.eye(4)[trial.subject], functions)])
    ridge = np.concatenate([np.zeros(6), np.tile(shrinkage, 4)])
    expected = np.linalg.solve(
        dense.T * weights.ravel() @ dense + np.diag(ridge),
        errors.ravel() @ dense - ridge * np.concatenate([np.zeros(6), levels.ravel()]),
    )
    assert_allclose(np.concatenate([step, equations.level_steps(step).ravel()]), expected)
    assert_allclose(sum(equations.subject_grams()), equations.gram)


@pytest.mark.parametrize("who", ["everyone", "treatment == 1", "treatment == 0", "one sequence"])
@pytest.mark.parametrize("hole", [slice(0, 12), slice(20, 22)])
def test_an_unmeasured_stretch_has_no_estimate(who, hole):
    curves, design = shifted()

    if who == "one sequence":  # both arms are left, but they cannot be told from the periods
        lost = (design["period"] + design["treatment"]) % 2 == 0
    else:
        lost = design.eval("day >= 0" if who == "everyone" else who)
    curves[lost, hole] = np.nan
    first, last = clock_labels(HOURS[hole][[0, -1]])
    with pytest.warns(DataWarning, match=f"from {first} to {last}: too little"):
        model = fitted(curves, design)
    table = model.effect()
    assert_array_equal(table.iloc[:, 2:].isna().any(axis=1), table["position"].isin(HOURS[hole]))
    assert model.effect_size()["estimate"] == pytest.approx(1, abs=0.02)
    assert (model.significant_stretches()["sign"] == 1).all() and first in model.notes_[-1]
    assert np.isnan(model.predict(design)[design["treatment"] == 1, hole]).all()
    with pytest.warns(DataWarning, match="Too little was measured in this window"):
        assert model.effect_size(window=(first, last)).isna().all()


def test_a_stretch_that_is_lost_on_one_day():
    curves, design = shifted()
    curves[design["day"] == 0, :12] = np.nan
    with pytest.warns(DataWarning, match="from 00:00 to 05:30 on day 0:"):
        model = fitted(curves, design)
    table = model.effect()
    assert_array_equal(table["estimate"].isna(), table.eval("day == 0 and position < 6"))
    assert model.effect_size()["estimate"] == pytest.approx(table["estimate"].mean())
    heat = EffectMapDisplay.from_estimator(model)
    assert heat.mesh_.get_array().mask.sum() == 12 and "Grey" in heat.ax_.get_title("left")
    sections = EffectDisplay.from_estimator(model)
    assert sections.axes_[0].get_xlim()[0] == 0 and len(sections.axes_[0].patches) == 1


def test_one_gap_changes_little():
    curves, design = make_crossover(20, 0.3, 1.0, 0, n_days=5, n_points=48)
    whole = fitted(curves, design)
    curves[3, 7] = np.nan
    model = fitted(curves, design)
    assert_allclose(model.effect_size(), whole.effect_size(), rtol=0.02)
    found, expected = model.effect(), whole.effect()
    assert (abs(found["estimate"] - expected["estimate"]) < expected["standard_error"]).all()


@pytest.mark.filterwarnings("ignore::prolific_sk.DataWarning")
def test_ragged_ends_widen_the_band_and_do_not_pull_it_to_zero():
    curves, design = shifted(1, 40)
    whole = fitted(curves, design).effect_size(window=(20, 21))
    curves[np.random.default_rng(0).uniform(12, 24, (len(curves), 1)) < HOURS] = np.nan
    thin = fitted(curves, design).effect_size(window=(20, 21))
    assert thin["lower"] < 1 < thin["upper"] and thin["estimate"] == pytest.approx(1, abs=0.15)
    assert thin["upper"] - thin["lower"] > 1.5 * (whole["upper"] - whole["lower"])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("n_subjects", "dropped"), [(30, []), (30, ["period", "carryover"]), (6, [])]
)
def test_each_curve_at_its_own_times(n_subjects, dropped):
    curves, design = shifted(1, n_subjects, 400)
    curves += 3 * np.exp(-np.linspace(0, 4, 400))
    curves[np.random.default_rng(0).random(curves.shape).argsort(axis=1) >= 15] = np.nan
    design = design.drop(columns=[*dropped, "sequence"], errors="ignore")
    model = FunctionalCrossoverModel().fit(curves, design)
    table = model.effect().dropna(subset="estimate")
    assert len(table) > 300 and ((table["lower"] < 1) & (table["upper"] > 1)).all()
    assert model.effect_size()["estimate"] == pytest.approx(1, abs=0.05)


def test_the_order_of_rows_and_the_unit_do_not_matter():
    curves, design = shifted()
    rng = np.random.default_rng(0)
    curves[rng.random(curves.shape) < 0.2] = np.nan
    order = rng.permutation(len(curves))
    expected = fitted(curves, design).effect().iloc[:, 2:]
    found = fitted(1e6 + 1e3 * curves[order], design.iloc[order].reset_index(drop=True)).effect()
    assert_allclose(found.iloc[:, 2:] / 1e3, expected, atol=1e-3)
