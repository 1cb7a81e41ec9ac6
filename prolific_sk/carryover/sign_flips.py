"""The crossover model's carryover term, calibrated by flipping the sign of each subject's score.

Subjects respond unequally to a treatment, so the model's F distribution does not hold. With ``x``
the carryover columns and ``u`` the outcome, both less their fit on the other columns ``Q``, the
score ``x'u`` is a sum over independent subjects, and each term is symmetric about zero under the
null hypothesis, to first order. This is a wild bootstrap over subjects, with Rademacher weights.

Fitting ``Q`` shrinks a flipped score but not the observed one. Each is therefore standardised by
its own working variance: for signs ``D`` it is ``x'D (I - QQ') D x``. The statistic is then the
partial R² of the flipped columns ``Dx``, an increasing function of their F statistic.
"""

import numpy as np
from scipy import stats

from prolific_sk.crossover.least_squares import LeastSquares, same_gaps
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.permutation.shuffles import Shuffle

# Zellner's g / (1 + g), for effects whose prior SD is three standard errors, as in the scan.
_SHRINKAGE = 0.9


def subject_signs(n_subjects: int) -> Shuffle:
    """A toss for each subject: 0 keeps the sign of the score, and 1 reverses it."""
    return Shuffle(
        observed=np.zeros(n_subjects, dtype=np.uint8),
        blocks=list(np.arange(n_subjects)[:, None]),
        coins=True,
    )


class CarryoverScores:
    """The subjects' scores for carryover in several measures of their periods.

    ``values`` is subjects by periods by measures, with NaN where there is none. ``weights`` is
    subjects by periods, and 0 for a period that was not recorded.
    """

    def __init__(self, model: CrossoverModel, values: np.ndarray, weights: np.ndarray) -> None:
        others = model.regression([model.arms], weights)
        left = others.project_out(model.carryover)
        carryover = LeastSquares(left, np.ones(weights.shape), within=False).basis.swapaxes(1, 2)
        self._scores = carryover @ _unit_residuals(model, values, weights)
        self._overlaps = carryover @ others.basis
        self.n_terms = carryover.shape[1]
        self.df = others.df - self.n_terms

    @property
    def testable(self) -> bool:
        return self.n_terms > 0 and self.df > 0

    def explained(self, signs: np.ndarray) -> np.ndarray:
        """The partial R² of carryover, as an array of shape (n_flips, n_measures)."""
        overlaps = np.tensordot(signs, self._overlaps, 1)
        variances, axes = np.linalg.eigh(np.eye(self.n_terms) - overlaps @ overlaps.swapaxes(1, 2))
        # Some flips turn a carryover column into one of the others, and so explain nothing.
        scale = np.sqrt(np.where(variances > 1e-8, variances, np.inf))
        whitened = (axes / scale[:, None]).swapaxes(1, 2) @ np.tensordot(signs, self._scores, 1)
        return np.minimum(np.einsum("ftm,ftm->fm", whitened, whitened), 1)

    def __call__(self, tosses: np.ndarray) -> np.ndarray:
        """For each flip, the log of the measures' mean Bayes factor, up to a constant."""
        explained = self.explained(1 - 2.0 * tosses)
        log_factors = -(self.df + self.n_terms) / 2 * np.log1p(-_SHRINKAGE * explained)
        peak = log_factors.max(axis=1)
        return peak + np.log(np.exp(log_factors - peak[:, None]).mean(axis=1))

    def f_test(self) -> float:
        """The p-value of the ordinary F test, in the first measure."""
        explained = self.explained(np.ones((1, len(self._scores))))[0, 0]
        return float(stats.beta.sf(explained, self.n_terms / 2, self.df / 2))


def _unit_residuals(model: CrossoverModel, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each measure's residuals without carryover, at unit length; 0 where it has no value."""
    residuals = np.empty(values.shape)
    for alike in same_gaps(values):
        fit = model.regression([model.arms], weights * ~np.isnan(values[:, :, alike[0]]))
        residuals[:, :, alike] = fit.residuals(values[:, :, alike])
    lengths = np.sqrt(np.sum(residuals**2, axis=(0, 1)))
    return residuals / np.where(lengths > 0, lengths, np.inf)
