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

from prolific_sk.endpoints.period_means import PeriodColumns, span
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

    def __init__(self, columns: PeriodColumns, values: np.ndarray, weights: np.ndarray) -> None:
        nuisance = np.concatenate([columns.arms, columns.others], axis=2)
        axes = span(_within_subjects(nuisance, weights))[0]
        carryover = span(_residuals(columns.carryover, nuisance, weights))[0]
        outcomes = _unit_residuals(values, nuisance, weights)

        by_subject = carryover.reshape(*weights.shape, carryover.shape[1]).swapaxes(1, 2)
        self._scores = by_subject @ outcomes.reshape(*weights.shape, outcomes.shape[1])
        self._overlaps = by_subject @ axes.reshape(*weights.shape, axes.shape[1])
        self.n_terms = carryover.shape[1]
        n_levels = np.count_nonzero(weights.any(axis=1))
        self.df = np.count_nonzero(weights) - n_levels - axes.shape[1] - self.n_terms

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


def _within_subjects(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Less each subject's weighted mean, and scaled to equal variance; one row for each period."""
    weights = weights[..., None]
    values = np.where(weights > 0, values, 0.0)
    totals = weights.sum(axis=1, keepdims=True)
    means = np.sum(weights * values, axis=1, keepdims=True) / np.where(totals > 0, totals, 1)
    return ((values - means) * np.sqrt(weights)).reshape(weights.size, values.shape[2])


def _residuals(values: np.ndarray, nuisance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    axes, centred = span(_within_subjects(nuisance, weights))[0], _within_subjects(values, weights)
    return centred - axes @ (axes.T @ centred)


def _unit_residuals(values: np.ndarray, nuisance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each measure's residuals without carryover, at unit length; 0 where it has no value."""
    absent = np.isnan(values).reshape(weights.size, -1)
    pattern = np.unique(np.packbits(absent, axis=0), axis=1, return_inverse=True)[1].ravel()
    residuals = np.empty(absent.shape)
    for code in range(pattern.max() + 1):
        alike = np.flatnonzero(pattern == code)
        present = ~np.isnan(values[:, :, alike[0]])
        residuals[:, alike] = _residuals(values[:, :, alike], nuisance, weights * present)
    # What is left of a perfect fit is rounding, and must not pass for evidence.
    lengths = np.linalg.norm(residuals, axis=0)
    rounding = 1e-11 * np.fmax.reduce(np.abs(values), axis=(0, 1), initial=0)
    return residuals / np.where(lengths > rounding, lengths, np.inf)
