"""The covariance of one subject's projections: estimating it, and removing it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.linalg.lapack import dtrtri
from scipy.optimize import nnls

from prolific_sk._parallel import in_threads
from prolific_sk._splines import SplineBasis, penalty_grid, spline_basis
from prolific_sk._trial.design import Trial

# Models of the covariance of one subject's projections, fitted to residuals.

NESTED_PARTS = ("subject", "slope", "period", "short_range", "long_range", "nugget")
_RANGES = (0.1, 0.5)
_SMOOTH_SPLINES = 8
_SMOOTH_SHARE = 0.9


class Covariance(Protocol):
    @property
    def nugget(self) -> float:
        """The variance that a curve shares with no other."""
        ...

    def matrices(self, trial: Trial, rows: np.ndarray) -> np.ndarray:
        """One matrix for each subject of a batch."""
        ...

    def factors(self, trial: Trial) -> np.ndarray:
        """Curves by components. Their product is the part that links a subject's periods."""
        ...


@dataclass(frozen=True)
class IndependentCovariance:
    nugget: float

    def matrices(self, trial: Trial, rows: np.ndarray) -> np.ndarray:
        return np.tile(self.nugget * np.eye(rows.shape[1]), (len(rows), 1, 1))

    def factors(self, trial: Trial) -> np.ndarray:
        return np.empty((trial.n_curves, 0))


@dataclass(frozen=True)
class NestedCovariance:
    """A weighted sum of the matrices that ``NESTED_PARTS`` names.

    ``days`` holds the first day and the range of the days, which scale them to a unit interval.
    """

    weights: np.ndarray
    days: tuple[float, float] | None

    @property
    def nugget(self) -> float:
        return self.weights[-1]

    def matrices(self, trial: Trial, rows: np.ndarray) -> np.ndarray:
        return (
            np.tensordot(self.weights[1:], _part_matrices(trial, rows, self.days), 1)
            + self.weights[0]
        )

    def factors(self, trial: Trial) -> np.ndarray:
        day = _scaled_days(trial, self.days)
        return np.column_stack([np.ones(trial.n_curves), day]) * np.sqrt(self.weights[:2])

    def period_matrices(self, trial: Trial, rows: np.ndarray) -> np.ndarray:
        """The rest, for a batch of periods. If all have the same days, there is one matrix."""
        day = _scaled_days(trial, self.days)[rows]
        day = day[:1] if np.all(day == day[0]) else day
        matrices = self.weights[2] + self.nugget * np.eye(rows.shape[1])[None]
        for weight, reach in zip(self.weights[3:5], _RANGES):
            matrices = matrices + weight * _decay(day, reach) if weight else matrices
        return matrices


@dataclass(frozen=True)
class SmoothCovariance:
    """The paper's covariance: a smooth, low-rank function of two curves' days, plus a nugget.

    It does not depend on whether the two curves are in the same period.
    """

    basis: SplineBasis
    loadings: np.ndarray
    nugget: float

    def factors(self, trial: Trial) -> np.ndarray:
        """Curves by components: the covariance is their product, plus the nugget."""
        days = trial.axis() if len(self.basis) > 1 else np.zeros(trial.n_curves)
        return self.basis(days) @ self.loadings

    def matrices(self, trial: Trial, rows: np.ndarray) -> np.ndarray:
        factors = self.factors(trial)[rows]
        return factors @ factors.transpose(0, 2, 1) + self.nugget * np.eye(rows.shape[1])


def fit_covariances(kind: str, trial: Trial, residuals: np.ndarray) -> list[Covariance]:
    """One covariance for each column of ``residuals``."""
    if kind == "independent" or trial.sizes.max() == 1:
        return [IndependentCovariance(variance) for variance in np.mean(residuals**2, axis=0)]
    return (_fit_nested if kind == "nested" else _fit_smooth)(trial, residuals)


def _within_variance(trial: Trial, residuals: np.ndarray) -> np.ndarray:
    squares = np.sum((residuals - trial.subject_means(residuals)) ** 2, axis=0)
    within = squares / (trial.n_curves - trial.n_subjects)
    return np.maximum(within, 1e-8 * np.mean(residuals**2, axis=0))


def _part_matrices(trial: Trial, rows: np.ndarray, days: tuple[float, float] | None) -> np.ndarray:
    """``NESTED_PARTS`` after the subject's level, of shape (5, n_subjects, n_curves, n_curves).

    For days s and t, scaled to run from -1/2 to 1/2, they are st; then, within a period, 1,
    exp(-|s - t| / 0.1) and exp(-|s - t| / 0.5); and the identity.
    """
    parts = (np.zeros if days is None else np.empty)((5, *rows.shape, rows.shape[1]))
    period = trial.period[rows]
    same = period[:, :, None] == period[:, None, :]
    parts[1], parts[4] = same, np.eye(rows.shape[1])
    if days is not None:
        day = _scaled_days(trial, days)[rows]
        np.multiply(day[:, :, None], day[:, None, :], out=parts[0])
        for part, reach in zip(parts[2:], _RANGES):
            np.multiply(_decay(day, reach), parts[1], out=part)
    return parts


def _scaled_days(trial: Trial, days: tuple[float, float] | None) -> np.ndarray:
    return np.zeros(trial.n_curves) if days is None else (trial.axis() - days[0]) / days[1] - 0.5


def _decay(day: np.ndarray, reach: float) -> np.ndarray:
    # exp(-|a - b|) is the smaller of exp(a) / exp(b) and its mirror image.
    ratios = np.exp(day / reach)[:, :, None] * np.exp(day / -reach)[:, None, :]
    return np.minimum(ratios, ratios.swapaxes(1, 2))


def _fit_nested(trial: Trial, residuals: np.ndarray) -> list[Covariance]:
    """Non-negative least squares on products of residuals.

    The products are taken about each subject's mean, so that large differences between subjects
    do not blur the smaller parts. The subject's level then takes up what the means leave.

    With C the centring matrix and K_p the parts, the weights w >= 0 minimise the sum over subjects
    of |C (rr' - Σ w_p K_p) C|². So gram[p, q] = Σ trace(C K_p C K_q) and cross[p] = Σ r'C K_p C r.
    """
    days = (trial.axis().min(), np.ptp(trial.axis())) if trial.varies_with_day else None

    def sums(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        parts, size = _part_matrices(trial, rows, days), rows.shape[1]
        margins = parts @ np.full(size, 1 / size)
        overall = margins.mean(axis=-1)
        flat, edges = parts.reshape(5, -1), margins.reshape(5, -1)
        gram = flat @ flat.T - 2 * size * edges @ edges.T + size**2 * overall @ overall.T
        means = residuals[rows].mean(axis=1)
        centred = residuals[rows] - means[:, None]
        cross = np.einsum("psmd,smd->pd", parts @ centred, centred)
        return gram, cross, overall.sum(axis=1), np.sum(means**2, axis=0)

    parts = zip(*in_threads(sums, trial.batches))
    gram, cross, in_means, mean_squares = (np.sum(part, axis=0) for part in parts)
    # A part is dropped if, in this design, it is zero or proportional to the nugget.
    used = np.diag(gram) > 1e-9 * gram[4, 4]
    used[:4] &= gram[4, :4] ** 2 < (1 - 1e-9) * gram[4, 4] * np.diag(gram)[:4]
    gram = gram[np.ix_(used, used)]
    root = np.linalg.cholesky(gram + 1e-8 * np.diag(np.diag(gram)))
    targets = np.linalg.solve(root, cross[used])
    covariances: list[Covariance] = []
    for target, within, squares in zip(targets.T, _within_variance(trial, residuals), mean_squares):
        weights = np.zeros(5)
        size = np.linalg.norm(target) or 1.0
        weights[used] = size * nnls(root.T, target / size, maxiter=200)[0]
        weights[4] = max(weights[4], 0.05 * within)
        level = max((squares - weights @ in_means) / trial.n_subjects, 0)
        covariances.append(NestedCovariance(np.concatenate([[level], weights]), days))
    return covariances


def _fit_smooth(trial: Trial, residuals: np.ndarray) -> list[Covariance]:
    """A symmetric tensor P-spline through the off-diagonal products, cut to its leading part.

    The model is E[r_j r_k] = b(t_j)' S b(t_k) for two curves j ≠ k of a subject (Xiao et al.,
    2018, Statistics and Computing 28, 511). The unknowns are the upper triangle of S, with a factor
    of √2 off the diagonal. One generalised eigendecomposition solves for every penalty.
    """
    days = trial.axis() if trial.varies_with_day else np.zeros(trial.n_curves)
    basis = spline_basis(np.unique(days), _SMOOTH_SPLINES)
    values, size = basis(days), len(basis)
    left, right = np.triu_indices(size)
    double = np.where(left == right, 1.0, np.sqrt(2))
    self_products = values[:, left] * values[:, right] * double
    # A sum over all pairs of a subject's curves is a product of two sums over single curves. The
    # pairs of a curve with itself are then subtracted.
    grams = np.empty((trial.n_subjects, len(left), len(left)))
    for rows in trial.batches:
        inner = values[rows].transpose(0, 2, 1) @ values[rows]
        first, second = inner[:, left], inner[:, right]
        pairs = first[..., left] * second[..., right] + first[..., right] * second[..., left]
        pairs *= np.outer(double, double) / 2
        grams[trial.subject[rows[:, 0]]] = (
            pairs - self_products[rows].transpose(0, 2, 1) @ self_products[rows]
        )
    gram = grams.sum(axis=0)
    unit = np.trace(gram) / len(gram)
    roughness = basis.roughness[left] + basis.roughness[right]
    penalty = np.diag(unit * (roughness + 1e-9))
    shares, axes = eigh(gram, gram + penalty, check_finite=False)
    shares = np.clip(shares, 0, 1)
    inverses = 1 / (shares + np.outer(penalty_grid(roughness, 16), 1 - shares) + 1e-9)

    covariances: list[Covariance] = []
    for residual, within in zip(residuals.T, _within_variance(trial, residuals)):
        sums = trial.subject_sums(values * residual[:, None])
        crosses = sums[:, left] * sums[:, right] * double
        crosses -= trial.subject_sums(self_products * residual[:, None] ** 2)
        cross = crosses.sum(axis=0)
        fits = (cross @ axes * inverses) @ axes.T
        # Products from the same subject are dependent. So the penalty is chosen by
        # leave-one-subject-out cross-validation, in a first-order approximation.
        gradients = axes.T @ (crosses[..., None] - grams @ fits.T)
        score = np.sum(fits * (fits @ gram - 2 * cross), axis=1)
        score += 2 * np.sum(np.sum(gradients**2, axis=0).T * inverses, axis=1)
        surface = np.zeros((size, size))
        surface[left, right] = surface[right, left] = fits[np.argmin(score)] / double
        variances, functions = (part[..., ::-1] for part in np.linalg.eigh(surface))
        variances = np.maximum(variances, 0)
        count = np.sum(np.cumsum(variances) < _SMOOTH_SHARE * variances.sum()) + 1
        loadings = functions[:, :count] * np.sqrt(variances[:count])
        nugget = np.mean(residual**2) - np.sum((values @ loadings) ** 2) / trial.n_curves
        covariances.append(SmoothCovariance(basis, loadings, max(nugget, 0.1 * within)))
    return covariances


# Making a subject's projections uncorrelated.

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
