"""Making a subject's projections uncorrelated."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dtrtri

from prolific_sk.design.trial import Trial
from prolific_sk.mixed.covariance import Covariance, NestedCovariance

# A subject's scale is shrunk towards 1 as if by this many typical curves.
PRIOR_CURVES = 6


def pilot_residuals(trial: Trial, matrix: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Least-squares residuals, from which the covariance is estimated.

    Nine tenths of each subject's mean is taken out while fitting, so that in an unbalanced
    trial subjects' levels do not leak into the effects of day and period.
    """
    reduced = matrix - 0.9 * trial.subject_means(matrix)
    gram = reduced.T @ reduced
    norms = np.sqrt(np.diag(gram)) + 1e-300
    cross = reduced.T @ (responses - 0.9 * trial.subject_means(responses)) / norms[:, None]
    weights, _, rank, _ = np.linalg.lstsq(gram / np.outer(norms, norms), cross, rcond=1e-10)
    residuals = responses - matrix @ (weights / norms[:, None])
    # A fit that leaves nothing says nothing about the covariance: use the values themselves.
    exhausted = (np.mean(residuals**2, axis=0) < 1e-16) | (rank >= trial.n_curves)
    residuals[:, exhausted] = responses[:, exhausted]
    return residuals


def inverse_factors(
    covariance: Covariance, trial: Trial, residual: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each batch of subjects, its rows and the inverse Cholesky factors that whiten them.

    Given the ``residual``, a nested covariance also gets a scale for each subject.
    """
    for rows in trial.batches:
        factors = np.linalg.cholesky(covariance.matrices(trial, rows))
        for factor in factors:
            factor[:] = dtrtri(factor.T, lower=0, overwrite_c=1)[0].T
        if residual is not None and isinstance(covariance, NestedCovariance):
            squares = np.sum((factors @ residual[rows][..., None]) ** 2, axis=(1, 2))
            scales = (squares + PRIOR_CURVES) / (rows.shape[1] + PRIOR_CURVES)
            factors /= np.sqrt(scales)[:, None, None]
        yield rows, factors


def whiten(
    covariance: Covariance,
    trial: Trial,
    matrix: np.ndarray,
    response: np.ndarray,
    residual: np.ndarray | None,
) -> np.ndarray:
    """The whitened columns, with the whitened response as the last."""
    whitened = np.empty((len(matrix), matrix.shape[1] + 1))
    for rows, factors in inverse_factors(covariance, trial, residual):
        whitened[rows, :-1] = factors @ matrix[rows]
        whitened[rows, -1:] = factors @ response[rows][..., None]
    return whitened


def log_density(covariance: Covariance, trial: Trial, residual: np.ndarray, scale: float) -> float:
    """The Gaussian log density of residuals whose covariance is ``scale`` times the model's."""
    total = -0.5 * len(residual) * np.log(2 * np.pi * scale)
    for rows, factors in inverse_factors(covariance, trial):
        total += np.log(np.diagonal(factors, axis1=1, axis2=2)).sum()
        total -= 0.5 * np.sum((factors @ residual[rows][..., None]) ** 2) / scale
    return float(total)
