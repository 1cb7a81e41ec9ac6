"""The linear model's t and F statistics for a summary, under each permuted assignment."""

import numpy as np

from prolific_sk.endpoints.period_means import PeriodColumns, centre, span
from prolific_sk.permutation.randomization import Randomization

# Added to the unexplained share. It keeps a perfect fit finite, and rounding from breaking ties.
_LEAST_UNEXPLAINED = 1e-4


class _PartialRegression:
    """Regression on the columns that an assignment changes, with the fixed ones taken out once.

    By the Frisch-Waugh-Lovell theorem, the coefficients are those of the full model. The outcome's
    residuals y are scaled to unit length.
    """

    def __init__(self, values: np.ndarray, fixed: np.ndarray, within: bool) -> None:
        self.present, self.within = ~np.isnan(values), within
        self.basis = span(centre(fixed, self.present, within).reshape(values.size, -1))[0]
        outcome = self.residuals(values[..., None])[:, 0]
        length = np.linalg.norm(outcome)
        varies = length > 1e-11 * np.nanmax(np.abs(values))
        self.outcome = outcome / length if varies else np.zeros_like(outcome)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """From shape (..., n_subjects, n_periods, k) to (..., n_subjects * n_periods, k)."""
        flat = centre(columns, self.present, self.within).reshape(
            *columns.shape[:-3], -1, columns.shape[-1]
        )
        return flat - self.basis @ (self.basis.T @ flat)

    def regress(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each assignment: its columns' t statistics, up to a common factor, and R^2.

        With X the columns' residuals, b = (X'X)^+ X'y and R^2 = b'X'y. Then t_j is proportional to
        b_j / sqrt((X'X)^+_jj (1 - R^2)), and F increases with R^2.
        """
        matrix = self.residuals(columns)
        eigenvalues, vectors = np.linalg.eigh(matrix.swapaxes(1, 2) @ matrix)
        # A pseudo-inverse, as some assignments confound an arm with the periods.
        eigenvalues = np.where(eigenvalues > 1e-8, eigenvalues, np.inf)
        inverse = vectors / eigenvalues[:, None] @ vectors.swapaxes(1, 2)
        cross_products = self.outcome @ matrix
        effects = (inverse @ cross_products[..., None])[..., 0]
        r_squared = np.sum(effects * cross_products, axis=1)
        variances = inverse.diagonal(0, 1, 2) * (1 + _LEAST_UNEXPLAINED - r_squared)[:, None]
        return effects / np.sqrt(np.where(variances > 1e-12, variances, np.inf)), r_squared


def _directed(statistics: np.ndarray, alternative: str) -> np.ndarray:
    """Large values speak for the alternative."""
    if alternative == "two-sided":
        return np.abs(statistics)
    return statistics if alternative == "greater" else -statistics


class ArmSummary:
    """One arm's t statistic against the control, for the assignments of a ``Randomization``.

    Where the randomisation flips signs, it is the sum of the subjects' scores x_i'y_i instead.
    """

    def __init__(
        self,
        columns: PeriodColumns,
        values: np.ndarray,
        code: int,
        shuffle: Randomization,
        alternative: str,
    ) -> None:
        other_arms = np.delete(columns.arms, code - 1, axis=2)
        other_carryover = columns.carryover[:, :, np.not_equal(columns.carried, code)]
        fixed = [other_arms, columns.others, other_carryover]
        permuted = [shuffle.treatment]
        if code in columns.carried:
            permuted.append(shuffle.carryover)
        # Subjects by options by periods by columns.
        self._options = np.stack(permuted, axis=-1).astype(float)
        self._alternative, self._scores = alternative, None
        if shuffle.flips:
            fixed.append(self._options[:, 0, :, 1:])
        self._partial = _PartialRegression(values, np.concatenate(fixed, axis=2), columns.within)
        if shuffle.flips:
            arm = self._partial.residuals(self._options[:, 0, :, :1])[:, 0]
            scores = (arm * self._partial.outcome).reshape(values.shape).sum(axis=1)
            self._scores = shuffle.summands(np.column_stack([scores, -scores])[..., None])[:, 0]

    def __call__(self, encoded: np.ndarray) -> np.ndarray:
        """``encoded`` is a batch of assignments from ``Randomization.encode``."""
        if self._scores is not None:
            return _directed(encoded @ self._scores, self._alternative)
        n_subjects, n_options = self._options.shape[:2]
        options = encoded[:, :-1].reshape(len(encoded), n_subjects, -1) @ np.arange(1, n_options)
        columns = self._options[np.arange(n_subjects), options.astype(np.intp)]
        t_statistics, _ = self._partial.regress(columns)
        return _directed(t_statistics[:, 0], self._alternative)


class OverallSummary:
    """All arms at once, for the assignments of an ``ArmShuffle``: F, or one-sided the largest t."""

    def __init__(
        self, columns: PeriodColumns, values: np.ndarray, recorded: np.ndarray, alternative: str
    ) -> None:
        self._partial = _PartialRegression(values, columns.others, columns.within)
        self._recorded, self._alternative = recorded, alternative
        self._codes = 1 + np.arange(columns.arms.shape[2])

    def __call__(self, arms: np.ndarray) -> np.ndarray:
        table = np.zeros((len(arms), *self._recorded.shape), dtype=arms.dtype)
        table[:, self._recorded] = arms
        t_statistics, r_squared = self._partial.regress(table[..., None] == self._codes)
        if self._alternative == "two-sided":
            return r_squared
        return _directed(t_statistics, self._alternative).max(axis=1)
