"""The arithmetic of the crossover model: least squares, standard errors and links."""

from typing import NamedTuple

import numpy as np
from scipy import special

from prolific_sk._trial.checked import Observations

# Weighted least squares with a level for each subject. Every crossover fit rests on this.

# A singular value below this, for each row of standardised columns, counts as zero.
_RANK_TOLERANCE = 1e-8
# Residuals below this share of the values are rounding.
_ROUNDING = 1e-12


class LeastSquares:
    """The regression on the columns of ``matrix`` and, if ``within``, on the subjects' levels.

    Arrays are subjects by periods by columns, and ``weights`` is subjects by periods, with 0 for a
    period that is absent. Leading axes hold separate regressions, such as one for each hour.

    Centring within subjects stands in for the subjects' columns (the Frisch-Waugh-Lovell theorem).
    The centred columns, times the square roots of the weights, have the singular value
    decomposition X = QSV'. ``basis`` is Q, and ``inverse`` is VS⁻¹, so the coefficients are
    VS⁻¹Q'y and the residuals are y - QQ'y.

    Collinear columns are normally left out. With a ``ridge``, this share of the total weight is
    added to the diagonal of X'X instead. The fit then changes smoothly as a weight tends to 0.
    """

    def __init__(
        self, matrix: np.ndarray, weights: np.ndarray, within: bool, ridge: float = 0.0
    ) -> None:
        weights = np.broadcast_to(weights, np.broadcast_shapes(weights.shape, matrix.shape[:-1]))
        largest = weights.max(axis=(-2, -1), keepdims=True)
        self.weights, self.within = weights / np.where(largest > 0, largest, 1.0), within
        self.roots = np.sqrt(self.weights)[..., None]
        self.matrix = self.standardise(matrix)
        basis, lengths, rotation = np.linalg.svd(flat(self.matrix), full_matrices=False)
        if ridge:
            added = ridge * self.weights.sum(axis=(-2, -1))[..., None] + 1e-100
            divisors = np.sqrt(lengths**2 + added)
        else:
            kept = lengths > _RANK_TOLERANCE * np.sqrt(basis.shape[-2])
            divisors = np.where(kept, lengths, np.inf)
        width = np.isfinite(divisors).sum(axis=-1).max()
        basis = (basis * (lengths / divisors)[..., None, :])[..., :width]
        self.basis = basis.reshape(*self.matrix.shape[:-1], width)
        self.inverse = (rotation.swapaxes(-1, -2) / divisors[..., None, :])[..., :width]
        self._ridge = ridge

    @property
    def df(self) -> int:
        """The residual degrees of freedom of a single regression."""
        n_levels = np.count_nonzero(self.weights.any(axis=1)) if self.within else 0
        return int(np.count_nonzero(self.weights) - n_levels - self.basis.shape[-1])

    @property
    def influence(self) -> np.ndarray:
        """Each coefficient is the sum of its column here times the standardised values."""
        return (flat(self.basis) @ self.inverse.swapaxes(-1, -2)).reshape(self.matrix.shape)

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Centre the values within subjects, and scale them to equal variance."""
        values = np.where(self.roots > 0, values, 0.0)
        if self.within:
            totals = self.weights.sum(axis=-1, keepdims=True)
            shares = self.weights / np.where(totals > 0, totals, 1.0)
            values = values - shares[..., None, :] @ values
        return self.roots * values

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The columns' coefficients by the values' columns."""
        return self.inverse @ (flat(self.basis).swapaxes(-1, -2) @ flat(self.standardise(values)))

    def project_out(self, values: np.ndarray) -> np.ndarray:
        """What the regression leaves of the standardised values."""
        return self._unexplained(self.standardise(values))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """``project_out`` for outcomes. A perfect fit leaves exact zeros.

        Its rounding errors could otherwise pass for an effect, or for great precision.
        """
        standardised = self.standardise(values)
        left = self._unexplained(standardised)
        noise = self.rounding(values) + 1000 * self._ridge * _largest(standardised)
        return left * (_largest(left) > noise)[..., None, None, :]

    def rounding(self, values: np.ndarray) -> np.ndarray:
        """For each column of values, the size below which a result is only rounding error."""
        return _ROUNDING * _largest(np.where(self.roots > 0, values, 0.0))

    def estimable(self, contrasts: np.ndarray) -> np.ndarray:
        """Which rows of weights on the coefficients the design can estimate."""
        recovered = contrasts @ flat(self.influence).swapaxes(-1, -2) @ flat(self.matrix)
        return np.abs(recovered - contrasts).max(axis=-1) < 1e-6 * np.abs(contrasts).max(axis=-1)

    def without_each_subject(self, residuals: np.ndarray) -> np.ndarray:
        """Subjects by coefficients by columns: how much each subject moves the coefficients.

        Leaving out subject s takes VS⁻¹ (I - Q_s'Q_s)⁻¹ Q_s'e_s from them, as in the jackknife.
        This needs a ridge, as some coefficient may have no estimate without one of the subjects.
        """
        transposed = self.basis.swapaxes(-1, -2)
        remaining = np.eye(self.basis.shape[-1]) - transposed @ self.basis
        return self.inverse[..., None, :, :] @ np.linalg.solve(remaining, transposed @ residuals)

    def _unexplained(self, standardised: np.ndarray) -> np.ndarray:
        basis = flat(self.basis)
        fitted = basis @ (basis.swapaxes(-1, -2) @ flat(standardised))
        return standardised - fitted.reshape(standardised.shape)


def flat(values: np.ndarray) -> np.ndarray:
    """With one row for each subject's period."""
    *fits, n_subjects, n_periods, n_columns = values.shape
    return values.reshape(*fits, n_subjects * n_periods, n_columns)


def same_gaps(values: np.ndarray) -> list[np.ndarray]:
    """The columns in groups that lack the same periods, so that one regression serves a group."""
    absent = np.packbits(np.isnan(flat(values)), axis=0)
    pattern = np.unique(absent, axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(pattern == code) for code in range(pattern.max() + 1)]


def by_subject(subject: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rows that are sorted by subject, as subjects by their rows. Unused places hold 0."""
    place = np.arange(len(subject)) - np.searchsorted(subject, subject)
    table = np.zeros((subject[-1] + 1, place.max() + 1, *values.shape[1:]))
    table[subject, place] = values
    return table


def _largest(values: np.ndarray) -> np.ndarray:
    return np.abs(values).max(axis=(-3, -2))


# Standard errors of a fit's contrasts, with their degrees of freedom.
#
# To first order, the error of a contrast is the sum of w * e over all periods, for its
# ``influence`` w and errors e. Arrays are subjects by periods by contrasts, or by outcomes for the
# residuals. Q is the orthonormal ``basis`` of the model's columns, and the index i marks one
# subject's part. The first four functions give the standard errors as contrasts by outcomes, and
# the degrees of freedom.

Variances = tuple[np.ndarray, np.ndarray]


def ordinary_variances(
    fit: LeastSquares, influence: np.ndarray, residuals: np.ndarray
) -> Variances:
    """One variance for all periods, as in R's ``lm``: w'w e'e / df."""
    variance = np.sum(residuals**2, axis=(0, 1)) / max(fit.df, 1)
    return np.sqrt(np.outer(np.sum(influence**2, axis=(0, 1)), variance)), np.array(fit.df)


def contrast_variances(
    fit: LeastSquares, influence: np.ndarray, residuals: np.ndarray
) -> Variances:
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


def clustered_variances(
    fit: LeastSquares, influence: np.ndarray, residuals: np.ndarray
) -> Variances:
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
    robust, pooled = (
        clustered_variances(fit, influence, residuals),
        ordinary_variances(fit, influence, residuals),
    )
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


# Counts and 0/1 curves: their links, and the one solver of their score equations.

_MOST_STEPS = 80
# A fitted variance below this share of the overall one belongs to a mean that tends to 0 or 1.
VANISHED = 1e-9


class Poisson:
    """The log link."""

    name = "poisson"
    highest = np.inf

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(predictor, 200))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def cumulant(self, predictor: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean


class Binomial:
    """The logit link."""

    name = "binomial"
    highest = 1.0

    def link(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-np.clip(predictor, -200, 30)))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def cumulant(self, predictor: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.maximum(predictor, -np.log1p(-mean))


Family = Poisson | Binomial
FAMILIES: dict[str, Family] = {"poisson": Poisson(), "binomial": Binomial()}


class Solution(NamedTuple):
    """``shift`` is each period's linear predictor less its offset.

    ``regression`` has the final weights, and ``working`` the residuals on the link's scale.
    """

    coefficients: np.ndarray
    shift: np.ndarray
    regression: LeastSquares
    working: np.ndarray


def solve_scores(
    family: Family,
    matrix: np.ndarray,
    within: bool,
    sums: np.ndarray,
    exposure: np.ndarray,
    offset: np.ndarray,
    watched: int | None = None,
    ridge: float = 0.0,
) -> Solution:
    """Poisson or logistic regression by iteratively reweighted least squares, as in R's ``glm``.

    ``sums``, ``exposure`` and ``offset`` are subjects by periods by bins. The bins of a period
    share its row of ``matrix``. The steps end when every period's fit has settled. If one
    coefficient is ``watched``, they end when it and the likelihood have, which is sooner.
    """
    totals = exposure.sum(axis=2)
    # The floor keeps periods that tend to the boundary in the fit, so their sign stays known.
    floor = 0.01 * VANISHED * family.variance(sums.sum() / totals.sum()) * totals
    coefficients, shift = np.zeros(matrix.shape[2]), np.zeros(totals.shape)
    for _ in range(_MOST_STEPS):
        mean = family.mean(offset + shift[..., None])
        weights = np.maximum(np.sum(exposure * family.variance(mean), axis=2), floor)
        working = np.sum(sums - exposure * mean, axis=2) / np.where(weights > 0, weights, np.inf)
        regression = LeastSquares(matrix, weights, within, ridge)
        left = regression.project_out(working[..., None])
        step = working - (left / np.where(regression.roots > 0, regression.roots, np.inf))[..., 0]
        change = regression.coefficients(working[..., None])[:, 0]
        if watched is None:
            settled = np.abs(step[weights > floor]).max(initial=0) < 1e-9
        else:
            gain = np.average(working * step, weights=weights)
            settled = gain < 1e-9 and abs(change[watched]) < 1e-7
        if settled:
            break
        share = 2 / max(np.abs(step).max(), 2)  # a long step could overshoot
        coefficients += share * change
        shift += share * step
    return Solution(coefficients, shift, regression, working)


def check_range(family: Family, data: Observations) -> None:
    """Raise if a value is impossible in the family."""
    values, grid = data.values, data.grid
    lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if lowest >= 0 and highest <= family.highest:
        return
    row, column = np.argwhere((values < 0) | (values > family.highest))[0]
    remedy = (
        "Set a missing-value code to NaN."
        if values[row, column] < 0
        else "For time spent active, pass (counts > 0), with NaN kept where nothing was measured."
    )
    allowed = "counts, which cannot be negative" if family.highest > 1 else "values from 0 to 1"
    subject = data.trial.subjects[data.trial.unsort(data.trial.subject)[row]]
    raise ValueError(
        f"The {family.name} family needs {allowed}, but row {np.flatnonzero(data.used)[row]} "
        f"(subject {subject}) has {values[row, column]:g} at "
        f"{grid.label(grid.positions[column])}. {remedy}"
    )
