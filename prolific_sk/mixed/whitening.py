"""Making a subject's projections uncorrelated."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtri

from prolific_sk.data.trial import Trial
from prolific_sk.mixed.covariance import Covariance, NestedCovariance, SmoothCovariance

# A subject's variance is shrunk towards the common one, as if the subject had this many more curves
# with the common variance.
PRIOR_CURVES = 6
# The variance between a subject's periods is taken as half of the variance from day to day. The
# mean of n curves then has a variance proportional to (n + 2) / n.
_DAILY_OVER_PERIOD_VARIANCE = 2


def remove_fit(trial: Trial, matrix: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """The residuals of a least-squares fit that is mostly within subjects."""
    reduced = trial.mostly_centred(matrix)
    gram = reduced.T @ reduced
    norms = np.sqrt(np.diag(gram)) + 1e-150
    cross = trial.mostly_centred(reduced).T @ responses / norms[:, None]
    weights = np.linalg.lstsq(gram / np.outer(norms, norms), cross, rcond=1e-10)[0]
    return responses - matrix @ (weights / norms[:, None])


def pilot_residuals(trial: Trial, matrix: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Residuals of standardised responses, from which to estimate a covariance."""
    residuals = remove_fit(trial, matrix, responses)
    # The residuals of a perfect fit say nothing about the covariance. Use the values instead.
    exhausted = np.mean(residuals**2, axis=0) < 1e-16
    residuals[:, exhausted] = responses[:, exhausted]
    return residuals


def period_precisions(
    trial: Trial, values: np.ndarray, negligible: float | np.ndarray
) -> np.ndarray:
    """A weight for the mean of each subject's period, in the order of ``Trial.cell``.

    ``values`` is curves by measures, in the trial's order, with NaN where there is none. The weight
    of a period with n curves is n / (n + 2) / v. Here v is the subject's day-to-day variance over
    that of all subjects, averaged over the measures and shrunk towards 1. A measure is ignored if
    its day-to-day sum of squares is at most ``negligible``, because that is only rounding error.
    """
    known, first = ~np.isnan(values), trial.cell_starts
    values = np.where(known, values, 0).astype(float)
    means = np.add.reduceat(values, first) / np.maximum(np.add.reduceat(1 * known, first), 1)
    squares = trial.subject_sums(((values - means[trial.cell]) * known) ** 2)
    sizes, subject = np.bincount(trial.cell, known.any(axis=1)), trial.subject[first]
    df, totals = np.bincount(subject, np.maximum(sizes - 1, 0)), squares.sum(axis=0)
    variances = np.ones(trial.n_subjects)
    if (varies := totals > negligible).any():
        relative = np.mean(squares[:, varies] / totals[varies], axis=1) * df.sum()
        variances = (relative + PRIOR_CURVES) / (df + PRIOR_CURVES)
    return sizes / (sizes + _DAILY_OVER_PERIOD_VARIANCE) / variances[subject]


def inverse_factors(
    covariance: Covariance, trial: Trial
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each batch of subjects, its rows and the inverse Cholesky factors that whiten them."""
    if isinstance(covariance, SmoothCovariance):
        yield from _low_rank_inverse_factors(covariance, trial)
        return
    for rows in trial.batches:
        yield rows, _inverse_factors(covariance.matrices(trial, rows))


def _inverse_factors(matrices: np.ndarray) -> np.ndarray:
    factors = np.linalg.cholesky(matrices)
    for factor in factors:
        factor[:] = dtrtri(factor.T, lower=0, overwrite_c=1)[0].T
    return factors


@dataclass(frozen=True)
class Precision:
    """V⁻¹, for a covariance V = K + LL' whose K has a block for each period of each subject.

    By Woodbury's identity V⁻¹ = K⁻¹ - AA', where A = K⁻¹L R and RR' = (I + L'K⁻¹L)⁻¹ in each
    subject. So only the periods' small matrices are inverted.
    """

    trial: Trial
    inverses: list[np.ndarray] | float  # of K, for each batch of cells; or of a nugget alone
    links: sparse.csr_array  # A', with a row for each component of each subject
    inner_log_determinant: float  # Σ log det(I + L'K⁻¹L), which is log det V - log det K

    @classmethod
    def of(cls, covariance: Covariance, trial: Trial) -> "Precision":
        inverses: list[np.ndarray] | float = 1 / covariance.nugget
        if isinstance(covariance, NestedCovariance):
            blocks = [covariance.period_matrices(trial, rows) for rows in trial.cell_batches]
            inverses = [np.linalg.inv(block) for block in blocks]
        loadings = covariance.factors(trial)
        solved, rank = _solve_blocks(trial, inverses, loadings), loadings.shape[1]
        inner = np.eye(rank) + trial.subject_sums(loadings[:, :, None] * solved[:, None])
        roots = np.linalg.cholesky(np.linalg.inv(inner))
        links = np.einsum("cr,crs->sc", solved, roots[trial.subject])
        ends = np.append(0, np.cumsum(np.tile(trial.sizes, rank)))
        curves = np.tile(np.arange(trial.n_curves), rank)
        shape = rank * trial.n_subjects, trial.n_curves
        matrix = sparse.csr_array((links.ravel(), curves, ends), shape)
        return cls(trial, inverses, matrix, np.linalg.slogdet(inner)[1].sum())

    def weighted(self, weights: np.ndarray) -> "Precision":
        """With each subject's block multiplied by a weight."""
        assert isinstance(self.inverses, list)
        of_curves, links = weights[self.trial.subject], self.links.copy()
        links.data *= np.sqrt(of_curves)[links.indices]
        batches = zip(self.trial.cell_batches, self.inverses)
        inverses = [block * of_curves[rows[:, :1], None] for rows, block in batches]
        return replace(self, inverses=inverses, links=links)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """V⁻¹ times a vector with an entry for each curve."""
        product = _solve_blocks(self.trial, self.inverses, vector[:, None])[:, 0]
        return product - self.links.T @ (self.links @ vector)

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """X'V⁻¹X."""
        linked, width = self.links @ columns, columns.shape[1]
        gram = -linked.T @ linked
        if not isinstance(self.inverses, list):
            return gram + columns.T @ columns * self.inverses
        for rows, inverses in zip(self.trial.cell_batches, self.inverses):
            part = columns[rows]
            gram += part.reshape(-1, width).T @ (inverses @ part).reshape(-1, width)
        return gram

    def log_density(self, residual: np.ndarray, scale: float) -> float:
        """Of Gaussian residuals whose covariance is ``scale`` times V."""
        log_determinant = self.inner_log_determinant + len(residual) * np.log(2 * np.pi * scale)
        if isinstance(self.inverses, list):
            for rows, inverses in zip(self.trial.cell_batches, self.inverses):
                log_determinant -= len(rows) * np.mean(np.linalg.slogdet(inverses)[1])
        else:
            log_determinant -= len(residual) * np.log(self.inverses)
        return -0.5 * float(log_determinant + residual @ self.times(residual) / scale)


def _solve_blocks(
    trial: Trial, inverses: list[np.ndarray] | float, columns: np.ndarray
) -> np.ndarray:
    if not isinstance(inverses, list):
        return columns * inverses
    solved = np.empty(columns.shape)
    for rows, batch in zip(trial.cell_batches, inverses):
        solved[rows] = batch @ columns[rows]
    return solved


def _low_rank_inverse_factors(
    covariance: SmoothCovariance, trial: Trial
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The same factors in closed form: each curve minus its prediction from the earlier ones.

    For the covariance σ²(I + FF'), let A_j = I + Σ_{k<j} f_k f_k'. Curve j's prediction is
    f_j' A_j⁻¹ Σ_{k<j} f_k y_k, and its error has the variance σ²(1 + f_j' A_j⁻¹ f_j). This is
    recursive least squares.
    """
    loadings = covariance.factors(trial) / np.sqrt(covariance.nugget)
    products = loadings[:, :, None] * loadings[:, None, :]
    earlier = np.cumsum(products, axis=0) - products
    information = earlier - earlier[trial.starts][trial.subject] + np.eye(loadings.shape[1])
    gains = np.linalg.solve(information, loadings[..., None])[..., 0]
    scales = (covariance.nugget * (1 + np.sum(gains * loadings, axis=1))) ** -0.5
    gains *= -scales[:, None]
    for rows in trial.batches:
        factors = np.einsum("sjr,skr->sjk", gains[rows], loadings[rows])
        factors *= np.tri(rows.shape[1])
        np.einsum("sjj->sj", factors)[:] = scales[rows]
        yield rows, factors


def whiten(covariance: Covariance, trial: Trial, columns: np.ndarray) -> np.ndarray:
    whitened = np.empty(columns.shape)
    for rows, factor in inverse_factors(covariance, trial):
        whitened[rows] = factor @ columns[rows]
    return whitened
