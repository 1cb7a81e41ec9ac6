"""MarginalFPCA: the directions in which the curves vary most."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted

from prolific_sk._parallel import once, one_blas_thread
from prolific_sk._parameters import check_choice, check_count, check_share
from prolific_sk._splines import penalty_grid, spline_basis
from prolific_sk._surfaces.columns import surface_columns
from prolific_sk._surfaces.fit import Surfaces, smooth_surfaces
from prolific_sk._trial.checked import (
    CheckedData,
    Observations,
    blind_observations,
    rows_with_values,
)
from prolific_sk._trial.columns import Covariates, as_pandas, only_named, pair_as_pandas
from prolific_sk._trial.curves import (
    CurveInput,
    Curves,
    CurveTransformer,
    GapFiller,
    check_curves,
    fit_gap_filler,
    inner_products,
    masked_as_nan,
    project_rows,
    warn_of_gaps,
)
from prolific_sk._trial.design import Trial, check_design
from prolific_sk._trial.grid import Grid, GridInput
from prolific_sk._trial.sequences import with_periods
from prolific_sk._trial.terms import Terms, find_terms

# The directions on which curves are projected: eigenfunctions, and a few cosines.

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
    projection = project_rows(values, np.hstack(blocks), np.hstack([weights, evenly]), order)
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


class MarginalFPCA(ClassNamePrefixFeaturesOutMixin, CurveTransformer):
    """Principal components of the curves' smoothed covariance, pooled over days.

    The mean is a tensor-spline model of the design, or the plain mean if there is none. Gaps
    in curves are filled from a low-rank fit, with a warning.

    Parameters
    ----------
    pve : float, default=0.95
        Keep the fewest components that explain this share of the smoothed variance.
    n_components : int, optional
        Keep this many instead.
    n_knots : int, default=35
        Knot intervals of the covariance smoother.
    grid : array, optional
        The columns' positions, as numbers or clock times, if their labels do not give them.
    blind : bool, default=True
        Read no treatment or carryover label, and give the mean a curve for each period. False
        is the paper's mean model, which the permutation test cannot use.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_points)
        The eigenfunctions, each with a quadrature mean square of 1.
    n_components_ : int
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components_,)
    mean_ : ndarray of shape (n_points,)
        The smoothed average curve.
    grid_, weights_ : ndarray of shape (n_points,)
        The positions (clock times in hours) and their quadrature weights.
    decomposition_ : record
        The grid, the mean model, and all the eigenvalues and eigenfunctions.

    Examples
    --------
    >>> from prolific_sk import MarginalFPCA, make_crossover
    >>> curves, design = make_crossover(n_subjects=20, random_state=0)
    >>> MarginalFPCA(pve=0.9).fit_transform(curves, design).shape[1]
    2
    """

    def __init__(
        self,
        pve: float = 0.95,
        n_components: int | None = None,
        n_knots: int = 35,
        grid: GridInput = None,
        blind: bool = True,
        *,
        covariates: Covariates = None,
    ) -> None:
        self.pve = pve
        self.n_components = n_components
        self.n_knots = n_knots
        self.grid = grid
        self.blind = blind
        self.covariates = covariates

    @one_blas_thread()
    def fit(self, X: CurveInput | CheckedData | Observations, y: object = None) -> Self:
        """Find the eigenfunctions.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
            The curves.
        y : DataFrame, optional
            The design. A one-dimensional target, as in a regression Pipeline, is ignored.

        Returns
        -------
        self
        """
        self.check_params()
        X, y = pair_as_pandas(X, y)
        if isinstance(X, CheckedData):
            X = X.channel().observations(self.grid).filled()
        if isinstance(X, Observations):  # a test has read them already
            curves, values, grid, filler = check_curves(self, X.curves), X.values, X.grid, X.filler
            trial: Trial | None = X.trial
        else:
            curves = check_curves(self, X, y)
            grid = curves.grid(self.grid)
            values, trial, filler = self._complete(curves, grid, y)
        if len(values) < 2:
            raise ValueError("MarginalFPCA needs at least 2 curves, but got 1 sample.")
        compute = partial(decompose, values, grid, trial, n_knots=self.n_knots, blind=self.blind)
        decomposition = once(
            compute, "decomposition", values, grid, trial, self.n_knots, self.blind
        )
        shares = decomposition.eigenvalues / decomposition.eigenvalues.sum()
        if self.n_components is None:
            count = min(int(np.sum(np.cumsum(shares) < self.pve - 1e-12)) + 1, len(shares))
        else:
            count = self.n_components
            if count > len(shares):
                raise ValueError(
                    f"n_components={count}, but the smoothed covariance of these "
                    f"{len(grid)} feature(s) has rank {len(shares)}. Ask for no more."
                )
        self._decomposition, self._labels = decomposition, curves.labels
        self._filler = filler
        self.n_components_ = int(count)
        self.components_ = decomposition.eigenfunctions[:count]
        self.explained_variance_ = decomposition.eigenvalues[:count]
        self.explained_variance_ratio_ = shares[:count]
        self.mean_ = decomposition.mean
        self.grid_, self.weights_ = grid.positions, grid.weights
        return self

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid."""
        check_share("pve", self.pve, one=True)
        check_count("n_knots", self.n_knots)
        check_choice("blind", self.blind, (True, False))
        if self.n_components is not None:
            check_count("n_components", self.n_components)

    @property
    def decomposition_(self) -> Decomposition:
        return self._decomposition

    def read(self, X: CurveInput, y: pd.DataFrame) -> Observations:
        """New curves on the fitted grid, checked and with their gaps filled as in ``fit``."""
        X, y = pair_as_pandas(X, y)
        data = blind_observations(self._check_new_curves(X, y), self._decomposition.grid, y)
        return replace(data, filler=self._gap_filler()).filled()

    def _complete(
        self, curves: Curves, grid: Grid, y: object
    ) -> tuple[np.ndarray, Trial | None, GapFiller | None]:
        """The curves that have values, with gaps filled; and their design, if ``y`` is one."""
        used = rows_with_values(curves.empty, y.index if isinstance(y, pd.DataFrame) else None)
        values, filler = curves.take(used), None
        if curves.n_missing[used].any():
            warn_of_gaps(curves.n_missing, len(grid))
            filler = fit_gap_filler(values, grid)
            values = filler.fill(values)
        if self.blind and not isinstance(y, pd.DataFrame | dict):
            return values, None, filler
        design = only_named(with_periods(y), self)[used] if isinstance(y, pd.DataFrame) else y
        return values, check_design(design, blind=self.blind), filler

    @one_blas_thread()
    def transform(self, X: CurveInput) -> np.ndarray:
        """The quasi-projections: each curve itself, not its residual, times each eigenfunction.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)

        Returns
        -------
        ndarray of shape (n_curves, n_components_)
            NaN for a curve with no value at all.
        """
        values = self._filled(self._check_new_curves(X))
        return inner_products(values, (self.components_ * self.weights_).T)

    def _filled(self, curves: Curves) -> np.ndarray:
        if not curves.n_missing.any():
            return curves.values
        warn_of_gaps(curves.n_missing, self.n_features_in_)
        return self._gap_filler().fill(curves.values)

    def inverse_transform(self, X: CurveInput) -> np.ndarray:
        """The curves that have these projections and otherwise follow the mean.

        Parameters
        ----------
        X : array of shape (n_curves, n_components_)

        Returns
        -------
        ndarray of shape (n_curves, n_points)
        """
        check_is_fitted(self)
        scores = check_array(masked_as_nan(as_pandas(X)), ensure_all_finite="allow-nan")
        if scores.shape[1] != self.n_components_:
            raise ValueError(f"X needs {self.n_components_} columns, one per component.")
        centre = self.components_ @ (self.weights_ * self.mean_)
        return self.mean_ + (scores - centre) @ self.components_

    @one_blas_thread()
    def score(self, X: CurveInput, y: object = None) -> float:
        """The mean log-likelihood of curves under probabilistic PCA, as ``PCA.score``.

        Outside the components, a curve is the mean plus white noise. So this is a density of whole
        curves, and it can compare numbers of components.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
        y : DataFrame, optional
            The design. Without it, every curve is compared with ``mean_``.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        X, y = pair_as_pandas(X, y)
        surfaces, weights = self._decomposition.surfaces, self.weights_
        if surfaces is not None and self.blind and isinstance(y, pd.DataFrame):
            data = self.read(X, y)
            mean = surfaces.origin + surfaces.predict(data.trial, blind=True) @ surfaces.functions.T
            residuals = data.values[data.trial.order] - mean
        else:
            curves = self._check_new_curves(X)
            residuals = self._filled(curves)[rows_with_values(curves.empty)] - self.mean_
        along = np.mean((residuals @ (self.components_ * weights).T) ** 2, axis=0)
        outside = max(np.mean(residuals**2 @ weights) - along.sum(), 0)
        n_left, total = len(weights) - self.n_components_, self._decomposition.residual_variance
        noise = max(total - self.explained_variance_.sum(), 1e-10 * total) / max(n_left, 1)
        variances = np.maximum(self.explained_variance_, noise if n_left else 0)
        deviance = np.sum(np.log(2 * np.pi * variances) + along / variances)
        if n_left:
            deviance += n_left * np.log(2 * np.pi * noise) + outside / noise
        return float(np.log(weights).sum() - deviance) / 2

    def get_covariance(self) -> np.ndarray:
        """The smoothed marginal covariance, before truncation.

        Returns
        -------
        ndarray of shape (n_points, n_points)
        """
        check_is_fitted(self)
        decomposition = self._decomposition
        return (
            decomposition.eigenfunctions.T
            * decomposition.eigenvalues
            @ decomposition.eigenfunctions
        )

    def _gap_filler(self) -> GapFiller:
        """The filler from ``fit``, or if that met no gaps, one made from the eigenfunctions."""
        if self._filler is not None:
            return self._filler
        decomposition = self._decomposition
        basis, stretch = np.linalg.qr(decomposition.eigenfunctions.T)
        smooth = decomposition.eigenvalues.sum()
        noise = max(decomposition.residual_variance - smooth, 1e-6 * smooth)
        covariance = stretch * decomposition.eigenvalues @ stretch.T
        return GapFiller(decomposition.mean, basis, covariance, noise, (-np.inf, np.inf))

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = not self.blind
        return tags
