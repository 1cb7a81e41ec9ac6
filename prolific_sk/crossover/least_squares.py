"""Weighted least squares with a level for each subject. Every crossover fit rests on this."""

import numpy as np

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
