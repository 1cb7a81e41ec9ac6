"""The directions on which curves are projected: eigenfunctions, and a few cosines."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.data.chunks import project
from prolific_sk.data.grid import Grid
from prolific_sk.data.terms import Terms, find_terms
from prolific_sk.data.trial import Trial
from prolific_sk.smoothing.basis import penalty_grid, spline_basis
from prolific_sk.surfaces.surface_columns import surface_columns
from prolific_sk.surfaces.surface_fit import Surfaces, smooth_surfaces

_MEAN_GRID_SPLINES = 20
_MEAN_DAY_SPLINES = 5


@dataclass(frozen=True)
class Decomposition:
    """All eigenfunctions of the smoothed marginal covariance, one per row.

    ``residual_variance`` is the mean square of the unsmoothed residuals, and ``surfaces`` the
    mean model, if there was a design.
    """

    grid: Grid
    mean: np.ndarray
    eigenvalues: np.ndarray
    eigenfunctions: np.ndarray
    residual_variance: float
    surfaces: Surfaces | None


def decompose(
    values: np.ndarray, grid: Grid, trial: Trial | None, *, n_knots: int, blind: bool
) -> Decomposition:
    """Fit the mean and smooth the residuals' covariance, in one pass over the curves.

    Both work on the curves' spline coefficients. The residual sum of squares follows from those,
    as |y|² - 2 <y, fit> + |fit|². The covariance is smoothed by the sandwich smoother of Xiao et
    al. (2016, Statistics and Computing 26, 409).
    """
    weights, evenly = grid.weights[:, None], np.full((len(grid), 1), 1 / len(grid))
    fine_basis = spline_basis(grid.scaled, n_knots + 3, grid.weights)
    mean_basis = spline_basis(grid.scaled, _MEAN_GRID_SPLINES)
    narrow, wide = fine_basis.splines(grid.scaled), mean_basis.splines(grid.scaled)
    fine, coarse = narrow @ fine_basis.rotation, wide @ mean_basis.rotation
    # The mean is fitted with the same weight for every point. The variance is an integral along the
    # curve, so it uses the quadrature weights.
    blocks = [narrow * weights, wide * evenly] + ([] if grid.even else [wide * weights])
    order = None if trial is None else trial.order
    projection = project(values, np.hstack(blocks), np.hstack([weights, evenly]), order)
    sums = np.split(projection.coefficients, np.cumsum([b.shape[1] for b in blocks[:-1]]), axis=1)
    residuals = sums[0] @ fine_basis.rotation
    average = residuals.mean(axis=0)
    total, plain_total = projection.squares.sum(axis=0)
    surfaces = None
    if trial is None:
        unexplained = total - len(values) * average @ average
    else:
        terms = Terms() if blind else find_terms(trial, period_effects=False)
        columns = surface_columns(trial, terms, _MEAN_DAY_SPLINES, period_effects=blind)
        matrix = columns.matrix(trial)
        plain = sums[1] @ mean_basis.rotation
        fit = smooth_surfaces(columns, matrix, plain, plain_total, mean_basis, len(grid))
        surfaces = Surfaces(columns, coarse, fit, projection.origin)
        mean_curves = fit.coefficients.T @ coarse.T
        crossed = mean_basis.rotation.T @ (sums[-1].T @ matrix)
        unexplained = total - 2 * np.vdot(fit.coefficients, crossed)
        unexplained += np.vdot(matrix.T @ matrix, mean_curves * grid.weights @ mean_curves.T)
        residuals -= matrix @ (mean_curves * grid.weights @ fine)
    residuals -= residuals.mean(axis=0)
    variance = unexplained / len(values)
    covariance = residuals.T @ residuals / len(values)
    if not np.trace(covariance) > 1e-14 * total / len(values):
        raise ValueError("The curves do not vary around their mean: there is nothing to analyse.")
    smoothed = _smooth_covariance(covariance, variance, fine_basis.roughness, len(grid))
    eigenvalues, vectors = np.linalg.eigh(smoothed)
    keep = np.flatnonzero(eigenvalues > 1e-12 * eigenvalues[-1])[::-1]
    functions = _fix_signs(vectors[:, keep].T @ fine.T)
    mean = projection.origin + fine @ average
    return Decomposition(grid, mean, eigenvalues[keep], functions, variance, surfaces)


def _smooth_covariance(
    covariance: np.ndarray, total: float, roughness: np.ndarray, n_points: int
) -> np.ndarray:
    """Smooth the covariance of spline coefficients, with the penalty that GCV picks.

    This is the sandwich smoother of Xiao, Li and Ruppert (2013). ``total`` is the curves' whole
    variance, including the part that the splines cannot represent.
    """
    kept = 1 / (1 + np.outer(penalty_grid(roughness, 200), roughness))
    outside = max(total - np.trace(covariance), 0.0)
    misfit = (1 - kept) ** 2 @ np.diag(covariance) + outside
    score = misfit / np.maximum(1 - kept.sum(axis=1) / n_points, 1e-12) ** 2
    best = kept[np.argmin(score)]
    return covariance * np.outer(best, best)


def extra_directions(components: np.ndarray, grid: Grid, n_extra: int) -> dict[str, np.ndarray]:
    """The first cosines, each made orthogonal to the components and to the earlier cosines.

    A cosine is dropped if those directions already span it.
    """
    cosines: dict[str, np.ndarray] = {}
    for order in range(min(n_extra, len(grid))):
        earlier = np.vstack([components, *cosines.values()])
        wave = np.cos(np.pi * order * grid.scaled)
        for _ in range(2):  # twice, for orthogonality to rounding error
            wave = wave - (earlier @ (grid.weights * wave)) @ earlier
        size = np.sqrt(grid.weights @ wave**2)
        if size > 1e-4:
            cosines[f"cosine {order}"] = wave / size
    return cosines


def _fix_signs(functions: np.ndarray) -> np.ndarray:
    """Choose each eigenfunction's sign, which is otherwise arbitrary.

    It is made positive at the first point where it reaches 90% of its largest absolute value.
    """
    sizes = np.abs(functions)
    peak = np.argmax(sizes >= 0.9 * sizes.max(axis=1, keepdims=True), axis=1)
    return functions * np.sign(functions[np.arange(len(functions)), peak])[:, None]
