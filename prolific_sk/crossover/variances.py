"""Standard errors of a fit's contrasts, with their degrees of freedom.

To first order, the error of a contrast is the sum of w * e over all periods, for its ``influence``
w and errors e. Arrays are subjects by periods by contrasts, or by outcomes for the residuals. Q is
the orthonormal ``basis`` of the model's columns, and the index i marks one subject's part.
The first four functions give the standard errors as contrasts by outcomes, and the
degrees of freedom.
"""

import numpy as np

from prolific_sk.crossover.least_squares import LeastSquares

Variances = tuple[np.ndarray, np.ndarray]


def ordinary(fit: LeastSquares, influence: np.ndarray, residuals: np.ndarray) -> Variances:
    """One variance for all periods, as in R's ``lm``: w'w e'e / df."""
    variance = np.sum(residuals**2, axis=(0, 1)) / max(fit.df, 1)
    return np.sqrt(np.outer(np.sum(influence**2, axis=(0, 1)), variance)), np.array(fit.df)


def of_contrasts(fit: LeastSquares, influence: np.ndarray, residuals: np.ndarray) -> Variances:
    """One variance for all subjects, from the differences between their own contrasts.

    Differences between periods on one arm say nothing of how unequally subjects respond, so they
    are left out. In a complete trial of two sequences this gives the two-sample t test of the
    subjects' contrasts (Jones and Kenward, 2015, Design and Analysis of Cross-Over Trials).

    With c_i the subject's influence at unit length, the contrasts u_i = c_i'e_i have a covariance
    proportional to G = I - FF', where F has the rows c_i'Q_i. The variance of one is u'u / tr(G),
    with Satterthwaite's tr(G)² / tr(GG) degrees of freedom.
    """
    lengths = np.linalg.norm(influence, axis=1, keepdims=True)
    informative = lengths > 1e-8 * lengths.max(axis=0)
    unit = influence / np.where(informative, lengths, np.inf)
    trace, trace_of_square = _traces(fit, unit)
    trace = np.where(trace < 1e-6, np.nan, trace)
    variance = np.sum((unit.swapaxes(1, 2) @ residuals) ** 2, axis=0) / trace[:, None]
    standard_error = np.sqrt(variance * np.sum(influence**2, axis=(0, 1))[:, None])
    return standard_error, (trace**2 / trace_of_square)[:, None]


def clustered(fit: LeastSquares, influence: np.ndarray, residuals: np.ndarray) -> Variances:
    """Any variances and correlations within a subject: the CR2 sandwich estimate.

    For subject i, let a_i = (I - Q_i Q_i')^(-1/2) w_i. The variance is the sum of (a_i'e_i)², with
    Satterthwaite's tr(G)² / tr(GG) degrees of freedom, where G = diag(a_i'a_i) - FF' and F has the
    rows a_i'Q_i. See Bell and McCaffrey (2002), Survey Methodology 28, 169-181, and for the
    singular case Pustejovsky and Tipton (2018), doi:10.1080/07350015.2016.1247004.
    """
    adjusted, usable = _adjust(fit, influence)
    standard_error = np.sqrt(np.sum((adjusted.swapaxes(1, 2) @ residuals) ** 2, axis=0))
    standard_error[~usable] = np.nan
    trace, trace_of_square = _traces(fit, adjusted)
    return standard_error, np.maximum(trace**2 / trace_of_square, 1)[:, None]


def clustered_or_ordinary(
    fit: LeastSquares, influence: np.ndarray, residuals: np.ndarray
) -> Variances:
    """``clustered``, but ``ordinary`` for a contrast that rests mostly on a single subject."""
    usable = can_cluster(fit, influence)[:, None]
    robust, pooled = clustered(fit, influence, residuals), ordinary(fit, influence, residuals)
    return np.where(usable, robust[0], pooled[0]), np.where(usable, robust[1], pooled[1])


def can_cluster(fit: LeastSquares, influence: np.ndarray) -> np.ndarray:
    """For each contrast, whether it has a CR2 standard error. No outcome enters this."""
    return _adjust(fit, influence)[1]


def clustered_together(
    fit: LeastSquares, influence: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, float]:
    """For one outcome: the CR2 covariance of k contrasts, and its degrees of freedom.

    Scale the a_i so that the estimate has the expectation I. With P_ij = δ_ij a_i'a_i - F_i F_j',
    the degrees of freedom are k (k + 1) / Σ_ij (tr(P_ij P_ij) + tr(P_ij)²). This is the approximate
    Hotelling test of Pustejovsky and Tipton (2018).
    """
    adjusted, _ = _adjust(fit, influence)
    scores = (adjusted.swapaxes(1, 2) @ residuals)[:, :, 0]
    absorbed = adjusted.swapaxes(1, 2) @ fit.basis
    own = adjusted.swapaxes(1, 2) @ adjusted
    expected = np.sum(own - absorbed @ absorbed.swapaxes(1, 2), axis=0)
    scale = np.linalg.inv(np.linalg.cholesky(expected))
    absorbed, subjects = scale @ absorbed, np.arange(len(own))
    pairs = -np.einsum("isr,jtr->ijst", absorbed, absorbed, optimize=True)
    pairs[subjects, subjects] += scale @ own @ scale.T
    spread = np.einsum("ijst,ijts->", pairs, pairs) + np.sum(np.einsum("ijss->ij", pairs) ** 2)
    return scores.T @ scores, len(scale) * (len(scale) + 1) / spread


def _adjust(fit: LeastSquares, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The a_i of the CR2 estimate, and for which contrasts that estimate can be used."""
    basis = fit.basis
    eigenvalues, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis @ basis.swapaxes(1, 2))
    rotated, singular = vectors.swapaxes(1, 2) @ influence, eigenvalues[..., None] < 1e-8
    adjusted = vectors @ (rotated / np.sqrt(np.where(singular, np.inf, eigenvalues[..., None])))
    # If one subject alone fixes much of an estimate, that subject's noise shows in no residual.
    hidden = np.sum(rotated**2 * singular, axis=(0, 1))
    return adjusted, hidden <= 0.1 * np.sum(rotated**2, axis=(0, 1))


def _traces(fit: LeastSquares, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """tr(G) and tr(GG) for each contrast, where G = diag(a_i'a_i) - FF' for the weights a."""
    diagonal = np.sum(weights**2, axis=1).T
    absorbed = (fit.basis.swapaxes(1, 2) @ weights).transpose(2, 0, 1)  # F, for each contrast
    leverage = np.sum(absorbed**2, axis=2)
    trace_of_square = np.sum(diagonal * (diagonal - 2 * leverage), axis=1)
    trace_of_square += np.sum((absorbed.swapaxes(1, 2) @ absorbed) ** 2, axis=(1, 2))
    return np.sum(diagonal - leverage, axis=1), np.maximum(trace_of_square, 1e-300)
