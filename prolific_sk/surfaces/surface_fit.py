"""Fitting the surfaces from the curves' spline coefficients."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.crossover.least_squares import LeastSquares, by_subject
from prolific_sk.data.trial import Trial
from prolific_sk.smoothing.basis import SplineBasis
from prolific_sk.smoothing.tensor import TensorFit, fit_tensor
from prolific_sk.surfaces.surface_columns import SurfaceColumns

CONSTANT = "The curves are constant: there is no variation to analyse."


@dataclass(frozen=True)
class Surfaces:
    """The fitted model. ``functions`` is the grid basis, grid points by functions."""

    columns: SurfaceColumns
    functions: np.ndarray
    fit: TensorFit
    origin: float

    def predict(self, trial: Trial, *, blind: bool = False) -> np.ndarray:
        """Each curve's fitted mean minus ``origin``, as coefficients on ``functions``."""
        return self.columns.matrix(trial, blind=blind) @ self.fit.coefficients.T


def smooth_surfaces(
    columns: SurfaceColumns,
    matrix: np.ndarray,
    coefficients: np.ndarray,
    total: float,
    basis: SplineBasis,
    n_points: int,
    smoothing: float = 1.0,
) -> TensorFit:
    """REML with independent errors; ``total`` sums the curves' mean squares."""
    if not total > 0:
        raise ValueError(CONSTANT)
    patterns = columns.penalties(basis.roughness)
    n_values = len(matrix) * n_points
    return fit_tensor(
        matrix.T @ matrix, coefficients.T @ matrix, total, n_values, patterns, smoothing
    )


def level_shares(trial: Trial, matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """How much of each subject's mean curve generalised least squares takes out.

    It is nearly all of it when subjects differ much or have many curves. What is left lets
    between-subject terms, such as age or the arm of a parallel trial, still be estimated.
    For n curves and a ratio r of the variances between and within subjects, the share is
    1 - 1 / sqrt(1 + n r), the quasi-demeaning of a random-intercept model.
    """
    design, response, present = (
        by_subject(trial.subject, rows) for rows in (matrix, coefficients, np.ones(len(matrix)))
    )

    def variance(within: bool) -> float:
        fit = LeastSquares(design, present, within)
        return np.sum(fit.project_out(response) ** 2) / fit.df if fit.df > 0 else np.nan

    within, overall = variance(within=True), variance(within=False)
    if not overall > within:
        return np.zeros(trial.n_subjects)
    ratio = overall / max(within, 1e-8 * overall) - 1
    return 1 - 1 / np.sqrt(1 + trial.sizes * ratio)
