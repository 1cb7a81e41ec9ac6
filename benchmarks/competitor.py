"""Readings of the paper's chi-square null for the adapted Zhang-Chen test, and their sizes.

The paper takes the weights from the covariance of the projected errors. It does not say how that
matrix becomes weights, or by what the squared norm is multiplied.
"""

from functools import partial

import numpy as np

from benchmarks.paper_size import ALPHAS, PUBLISHED
from benchmarks.study import open_study, rate
from prolific_sk import AdaptedZCTest, make_crossover
from prolific_sk._method.competitor import ChiSquare, SquaredNorm
from prolific_sk._method.two_stage import (
    CARRYOVER,
    WITH_CARRYOVER,
    WITHOUT_CARRYOVER,
    decide_by_bonferroni,
)

_DRAWS = 3999
WEIGHTS = ("smooth part", "one subject's matrix", "all subjects' matrix")
FACTORS = ("1", "subjects", "periods", "curves")
READINGS = [(weights, factor) for weights in WEIGHTS for factor in FACTORS]
# Not a reading of the text, but a guess made with the published sizes in view.
GUESS = ("nugget alone", "curves")


def matched_chi_square(weights: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the shifted, scaled chi-square that has a mixture's first three cumulants.

    This is the approximation of Zhang (2005, JASA 100, 273).
    """
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    return third / second * rng.chisquare(second**3 / third**2, n_draws) + first - second**2 / third


def weights_of(norm: SquaredNorm) -> dict[str, np.ndarray]:
    """Eigenvalues of the errors' covariance, each way scaled to sum to one curve's variance."""
    trial, covariance = norm.trial, norm.response.covariance
    factors, size = covariance.factors(trial), round(trial.sizes.mean())
    smooth = np.linalg.eigvalsh(factors.T @ factors / trial.n_curves)
    subject = np.pad(smooth, (0, size - len(smooth))) + covariance.nugget / size
    found = [smooth, subject, np.tile(subject, trial.n_subjects) / trial.n_subjects]
    named = dict(zip(WEIGHTS, found)) | {GUESS[0]: np.array([covariance.nugget])}
    return {name: values * norm.response.scale**2 for name, values in named.items()}


def factors_of(norm: SquaredNorm) -> dict[str, np.ndarray]:
    """By stage. Dense curves give the inverse of the term's entry in (XᵀX)⁻¹; a row of X is a
    subject's period, or one curve."""
    trial = norm.trial
    curves = np.column_stack([np.ones(trial.n_curves), trial.arm, trial.carryover])
    found = {"1": np.ones(3), "subjects": np.full(3, trial.n_subjects)}
    periods = curves[np.unique(trial.cell, return_index=True)[1]]
    for name, rows in {"periods": periods, "curves": curves}.items():
        gram, found[name] = rows.T @ rows, np.empty(3)
        found[name][[WITH_CARRYOVER, CARRYOVER]] = 1 / np.diag(np.linalg.inv(gram))[1:]
        found[name][WITHOUT_CARRYOVER] = 1 / np.linalg.inv(gram[:2, :2])[1, 1]
    return found


def trial(n_subjects: int, rng: np.random.Generator) -> dict[str, float]:
    norms = []

    class Keeping(ChiSquare):
        def draws(self, norm: SquaredNorm, rng: np.random.Generator) -> np.ndarray:
            norms.append(norm)
            return super().draws(norm, rng)

    test = AdaptedZCTest.as_published(0.9, null="chi2", n_resamples=_DRAWS, random_state=rng)
    test.nulls = {"chi2": Keeping}
    test.fit(*make_crossover(n_subjects, random_state=rng)).decide()
    result, statistics = {}, {reading: [] for reading in [*READINGS, GUESS]}
    for norm in norms:
        observed, factors = norm.model.norms(norm.total), factors_of(norm)
        nulls = {
            name: matched_chi_square(weights + 1e-12, _DRAWS, rng)  # a smooth part may be zero
            for name, weights in weights_of(norm).items()
        }
        for (weights, factor), found in statistics.items():
            found.append(np.hstack([observed, nulls[weights] / factors[factor][:, None]]))
    for reading, found in statistics.items():
        result[", ".join(reading)] = decide_by_bonferroni(np.array(found), 0.10).global_p_value
    return result


if __name__ == "__main__":
    with open_study("competitor", __doc__) as study:
        small, large = (study.run(f"n={n}", partial(trial, n), 1000) for n in (50, 100))
        heads = [f"α = {alpha}" for alpha in ALPHAS] + ["α = 0.05, n = 100"]
        paper = [*PUBLISHED["chi2", 50, 0.10], PUBLISHED["chi2", 100, 0.10][1]]
        rows = [{"weights": "the paper's table", "factor": ""}]
        rows[0] |= {head: f"*{value:.3f}*" for head, value in zip(heads, paper)}
        unscaled = [reading for reading in READINGS if reading[1] != "curves"]
        for found in (small, large):
            found["any, other"] = found[[", ".join(reading) for reading in unscaled]].min(axis=1)
        shown = [reading for reading in READINGS if reading not in unscaled]
        for reading in [("any", "other"), *shown, GUESS]:
            name = ", ".join(reading)
            rates = [rate(small[name] <= alpha) for alpha in ALPHAS] + [rate(large[name] <= 0.05)]
            rows.append(dict(zip(["weights", "factor", *heads], [*reading, *rates])))
        study.show("competitor readings", rows)
