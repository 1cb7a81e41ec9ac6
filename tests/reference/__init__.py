"""Values from R, with nlme, mgcv and clubSandwich. Remake them with ``python -m tests.reference``.

``lm.R`` and ``estimates.R`` also need the public data, through ``PROLIFIC_DATA``.
"""

import numpy as np
import pandas as pd

from prolific_sk import SmoothMixedModel
from prolific_sk._method.mixed_fit import prepare_responses
from prolific_sk._trial.design import check_design


def _design(n_subjects, n_days, rng):
    subject, period, _ = np.indices((n_subjects, 4, n_days)).reshape(3, -1)
    design = pd.DataFrame({"subject": subject, "period": period, "day": rng.random(len(subject))})
    design["treatment"] = (period == 2 * (subject % 2)).astype(int)
    design["carryover"] = (period == 2 * (subject % 2) + 1).astype(int)
    return design.sort_values(["subject", "period", "day"], ignore_index=True)


def mixed_case():
    """Every term is curved, so that no ratio is at zero. RandomState's stream never changes."""
    rng = np.random.RandomState(0)
    design = _design(14, 6, rng)
    day = design["day"]
    response = np.sin(6 * day) + design["treatment"] * 1.5 * np.cos(7 * day)
    response += design["carryover"] * 2 * np.exp(-30 * (day - 0.5) ** 2)
    return design, (
        response + rng.normal(size=14)[design["subject"]] + rng.normal(0, 0.4, len(day))
    ).to_numpy()


def whitened_case(covariance):
    """The fitted model, and the whitened data in the units in which it reports."""
    design, response = mixed_case()
    model = SmoothMixedModel(n_knots=8, covariance=covariance, period_effects=False)
    layout, trial = model.fit(design, response)._fit.layout, check_design(design)
    [prepared] = prepare_responses(trial, layout, response[:, None], covariance)
    whitened = prepared.whiten(trial, np.column_stack([layout.build(trial).matrix, response]))
    return model, whitened[:, :-1] * np.sqrt(prepared.covariance.nugget)


def surface_case():
    rng = np.random.RandomState(1)
    design = _design(12, 6, rng)
    design["day"] = np.tile(np.linspace(0, 1, 6), 48)
    position, day = np.linspace(0, 1, 40), design[["day"]].to_numpy()
    curves = np.sin(5 * position) * (1 + day**2) + rng.normal(0, 0.3, (len(design), 40))
    curves += (
        design[["treatment"]].to_numpy() * np.exp(-12 * (position - 0.6) ** 2) * np.sin(3 * day)
    )
    curves += design[["carryover"]].to_numpy() * 0.5 * np.cos(4 * position) * np.exp(-2 * day)
    return curves, design


def count_case(family):
    """AB/BA with six days a period, a curved effect, subjects' levels, and a gap in every curve."""
    rng = np.random.RandomState(2)
    subject, period, day = np.indices((12, 2, 6)).reshape(3, -1)
    design = pd.DataFrame({"subject": subject, "period": period, "day": day / 5})
    design["treatment"] = (period + subject) % 2
    position, day = np.linspace(0, 1, 40), design[["day"]].to_numpy()
    effect = (1 if family == "poisson" else 2) * np.sin(7 * position) * np.sin(0.5 + 2.5 * day)
    effect += 0.4
    predictor = (
        0.7 * np.cos(8 * position) * (1 + day**2) + design[["treatment"]].to_numpy() * effect
    )
    predictor += (rng.normal(0, 0.3, 12)[subject] + 0.2 * period)[:, None]
    if family == "poisson":
        curves = rng.poisson(3 * np.exp(predictor)).astype(float)
    else:
        curves = (rng.logistic(size=predictor.shape) < predictor).astype(float)
    curves[(np.arange(40) - rng.randint(40, size=(len(design), 1))) % 40 < 4] = np.nan
    return curves, design


def small_count_case():
    """Six subjects in a Williams square, with 20 columns, missing days and a period of zeros."""
    rng = np.random.RandomState(3)
    subject, period, day = np.indices((6, 3, 3)).reshape(3, -1)
    letters = np.array([list(word) for word in ("ABC", "BCA", "CAB", "CBA", "ACB", "BAC")])
    arms = pd.Categorical(letters[subject, period], ordered=True)
    design = pd.DataFrame({"subject": subject, "period": period, "day": day, "treatment": arms})
    levels = rng.normal(0, 0.7, 6)[subject] + rng.normal(0, 0.3, (6, 3))[subject, period]
    curves = rng.poisson(np.exp(levels + 0.3 * arms.codes)[:, None], (len(design), 20))
    curves[:3] = 0
    kept = np.arange(len(design)) % 7 != 5
    return curves[kept].astype(float), design[kept].reset_index(drop=True)


def factorial_case():
    """Three doses by two diets in 14 subjects, each with five periods, repeats and dropouts."""
    rng = np.random.RandomState(4)
    subject, period = np.indices((14, 5)).reshape(2, -1)
    arm = (subject + np.array([0, 1, 3, 1, 4])[period]) % 6
    design = pd.DataFrame({"subject": subject, "period": period, "dose": arm // 2, "diet": arm % 2})
    design["treatment"] = pd.Categorical(np.array(list("ABCDEF"))[arm], ordered=True)
    design["site"] = np.where(subject % 2 == 0, "north", "south")
    responses = rng.normal(0, 0.6, (14, 6))[subject, arm]
    values = rng.normal(size=14)[subject] + 0.3 * arm + responses + rng.normal(0, 0.4, len(arm))
    kept = (period < 4) | (subject % 5 != 0)
    return values[kept], design[kept].reset_index(drop=True)


def subgroup_case():
    """AB/BA in three sites with unequal numbers of subjects and unequal noise."""
    rng = np.random.RandomState(5)
    subject, period = np.indices((24, 2)).reshape(2, -1)
    site = np.searchsorted([6, 14], subject, side="right")
    design = pd.DataFrame({"subject": subject, "period": period, "site": site})
    design["treatment"] = (subject + period) % 2
    noise = rng.normal(0, 0.3, len(site)) * (1 + site)
    return rng.normal(size=24)[subject] + design["treatment"].to_numpy() * site + noise, design
