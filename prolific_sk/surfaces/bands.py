"""Uncertainty of the surfaces, with the subject as the independent unit."""

import numpy as np
from scipy import stats

from prolific_sk.data.trial import Trial
from prolific_sk.smoothing.tensor import TensorFit

_N_DRAWS = 2_000


def jackknife(
    trial: Trial, matrix: np.ndarray, coefficients: np.ndarray, fit: TensorFit
) -> np.ndarray:
    """The change in the fit when each subject is left out.

    The smoothing over days is left off here. It was chosen from the same noise, less of it when
    the noise happens to be large, and bands that count on it are too narrow.

    Without subject s, the coefficients change by (X'X + P - X_s'X_s)⁻¹ X_s'r_s, for its rows X_s
    and residuals r_s. Returns an array of shape (n_subjects, n_functions, n_columns).
    """
    residuals = coefficients - matrix @ fit.coefficients.T
    # The first grid function is not rough at all, so its penalty is that on the days alone.
    penalty = fit.penalty - fit.penalty[0] + 1e-11 * np.mean(np.sum(matrix**2, axis=0))
    system = matrix.T @ matrix + penalty[:, :, None] * np.eye(matrix.shape[1])
    changes = np.empty((trial.n_subjects, *fit.coefficients.shape))
    for subject, (start, size) in enumerate(zip(trial.starts, trial.sizes)):
        rows = matrix[start : start + size]
        score = residuals[start : start + size].T @ rows
        changes[subject] = np.linalg.solve(system - rows.T @ rows, score[..., None])[..., 0]
    return scale_changes(changes)


def scale_changes(changes: np.ndarray) -> np.ndarray:
    """Centre and scale the subjects' changes, so that their squares sum to a variance."""
    return (changes - changes.mean(axis=0)) * np.sqrt(1 - 1 / len(changes))


def effective_subjects(trial: Trial, matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """How many equally weighted subjects each column of ``targets`` is estimated from.

    It is all of them in a balanced trial, and little more than the smaller group in a lopsided one.
    This is Kish's formula, (sum w)² / sum w², for the subjects' shares w of the variance.
    """
    gram = matrix.T @ matrix
    weights = matrix @ np.linalg.solve(
        gram + 1e-11 * np.diag(gram).mean() * np.eye(len(gram)), targets
    )
    shares = trial.subject_sums(weights**2)
    return shares.sum(axis=0) ** 2 / np.maximum(np.sum(shares**2, axis=0), 1e-300)


def pointwise_multiplier(n_subjects: float, level: float) -> float:
    """Student's t, as for the comparison of two groups of so many subjects in all."""
    return float(stats.t.ppf((1 + level) / 2, max(n_subjects - 2, 1)))


def local_subjects(shares: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """``effective_subjects`` at each row of ``functions``, from the subjects' quadratic forms."""
    parts = np.maximum(np.sum(functions @ shares * functions, axis=-1), 0)
    parts /= np.maximum(parts.max(axis=0), 1e-300)
    return parts.sum(axis=0) ** 2 / np.maximum(np.sum(parts**2, axis=0), 1)


def multipliers(n_subjects: np.ndarray, level: float) -> np.ndarray:
    """``pointwise_multiplier`` at each position."""
    distinct, places = np.unique(n_subjects, return_inverse=True)
    return stats.t.ppf((1 + level) / 2, np.maximum(distinct - 2, 1))[places]


def level_per_point(changes: np.ndarray, level: float, seed: int) -> float:
    """The level at each point that makes a band hold at all of them, by flipping signs.

    ``changes`` is subjects by points of the surface. This is the Rademacher multiplier
    bootstrap-t: the standard error is worked out again in every draw.
    """
    n_subjects = len(changes)
    standard_errors = np.linalg.norm(changes, axis=0)
    varies = standard_errors > 1e-9 * standard_errors.max(initial=0)
    standard = (changes[:, varies] / standard_errors[varies]).astype(np.float32)
    signs = np.random.default_rng(seed).choice(
        np.array([-1, 1], np.float32), (_N_DRAWS, n_subjects)
    )
    largest = np.concatenate(
        [np.abs(chunk @ standard).max(axis=1, initial=0) for chunk in np.array_split(signs, 20)]
    )
    # A flipped sample's t statistic is this increasing function of its standardised sum.
    peak = float(np.quantile(largest, level))
    multiplier = peak * np.sqrt((n_subjects - 1) / max(n_subjects - peak**2, 1e-3))
    # The flips treat subjects alike, so only their level is kept, for the effective number's use.
    per_point = 1 - 2 * stats.t.sf(multiplier, max(n_subjects - 2, 1))
    return float(np.clip(per_point, level, 1 - 1e-9))
