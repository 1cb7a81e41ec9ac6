"""Simulated trials in many designs."""

import numpy as np
import pandas as pd

import prolific_sk as sk
from prolific_sk._trial.columns import further_columns, with_covariates

WILLIAMS_3 = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
DESIGNS = {
    "paper": {"n_days": None},
    "calendar": {},
    "few": {"n_subjects": 8},
    "dropout": {"dropout": 0.3},
    "lopsided": {"allocation": (1, 3)},
    "AB/BA": {"sequences": ["AB", "BA"]},
    "AB/BA, one curve": {"sequences": ["AB", "BA"], "n_days": 1},
    "ABB/BAA": {"sequences": ["ABB", "BAA"], "n_days": [5, 3, 2]},
    "Balaam": {"sequences": ["AB", "BA", "AA", "BB"]},
    "parallel": {"sequences": ["A", "B"]},
    "parallel, three arms": {"sequences": ["A", "B", "C"]},
    "Williams 3": {"sequences": WILLIAMS_3, "n_subjects": 24},
    "Williams 4": {"sequences": ["ABDC", "BCAD", "CDBA", "DACB"]},
    "Latin square": {"sequences": WILLIAMS_3[:3], "n_days": 1},
}


def trial(name, seed=3):
    options = {"n_subjects": 18, "n_days": 5, "n_points": 24} | DESIGNS[name]
    return sk.make_crossover(
        effect=0.004, carryover=1.0, random_state=seed, serial_correlation=0.3, **options
    )


def untidy_trial():
    """With covariates, strata, an axis for the mean, an uneven grid, gaps and an empty curve."""
    curves, design = trial("dropout")
    curves[np.random.default_rng(0).random(curves.shape) < 0.03] = np.nan
    curves[7] = np.nan
    design = design.assign(
        stratum=design["subject"] % 2,
        age=np.sqrt(design["subject"]),
        site=design["subject"].mod(3).map(dict(enumerate("xyz"))),
        mean_axis=design["period"] + design["day"],
    )
    return pd.DataFrame(curves, columns=np.arange(24) ** 1.3), named(design)


def write_csv(curves, design, folder):
    path = folder / "trial.csv"
    design.join(pd.DataFrame(curves)).to_csv(path, index=False)
    return path


def named(design):
    """The design with all its further columns as covariates."""
    return with_covariates(design, further_columns(design))
