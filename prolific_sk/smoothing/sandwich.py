"""The sandwich smoother of a covariance (Xiao, Li and Ruppert, 2013; Xiao and others, 2016)."""

import numpy as np

from prolific_sk.smoothing.basis import penalty_grid


def smooth_covariance(
    covariance: np.ndarray, total: float, roughness: np.ndarray, n_points: int
) -> np.ndarray:
    """Smooth the covariance of spline coefficients, with the penalty that GCV picks.

    ``total`` is the curves' whole variance, on and off the basis.
    """
    kept = 1 / (1 + np.outer(penalty_grid(roughness, 200), roughness))
    outside = max(total - np.trace(covariance), 0.0)
    misfit = (1 - kept) ** 2 @ np.diag(covariance) + outside
    score = misfit / np.maximum(1 - kept.sum(axis=1) / n_points, 1e-12) ** 2
    best = kept[np.argmin(score)]
    return covariance * np.outer(best, best)
