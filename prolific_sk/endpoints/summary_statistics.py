"""The linear model's t and F statistics for a summary, under each permuted assignment."""

import numpy as np

from prolific_sk.crossover.least_squares import flat
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.data.sequences import UNKNOWN
from prolific_sk.permutation.randomization import Randomization

# Added to the unexplained share. It keeps a perfect fit finite, and rounding from breaking ties.
_LEAST_UNEXPLAINED = 1e-4


class _PartialRegression:
    """Regression on the columns that an assignment changes, with the fixed ones taken out once.

    By the Frisch-Waugh-Lovell theorem, the coefficients are those of the full model. The outcome's
    residuals y are scaled to unit length.
    """

    def __init__(self, model: CrossoverModel, values: np.ndarray, fixed: list[np.ndarray]) -> None:
        self._regression = model.regression(fixed, ~np.isnan(values))
        outcome = self._regression.residuals(values[..., None]).ravel()
        self.outcome = outcome / (np.linalg.norm(outcome) or 1.0)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """From shape (..., n_subjects, n_periods, k) to (..., n_subjects * n_periods, k)."""
        return flat(self._regression.project_out(columns))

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
        model: CrossoverModel,
        values: np.ndarray,
        code: int,
        shuffle: Randomization,
        alternative: str,
    ) -> None:
        other_arms = np.delete(model.arms, code - 1, axis=2)
        other_carryover = model.carryover[:, :, np.not_equal(model.carried, code)]
        fixed = [other_arms, other_carryover]
        permuted = [shuffle.treatment]
        if code in model.carried:
            permuted.append(shuffle.carryover)
        # Subjects by options by periods by columns.
        self._options = np.stack(permuted, axis=-1).astype(float)
        self._alternative, self._scores = alternative, None
        if shuffle.flips:
            fixed.append(self._options[:, 0, :, 1:])
        self._partial = _PartialRegression(model, values, fixed)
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
    """All arms at once, for the assignments of an ``ArmShuffle``: F, or one-sided the largest t.

    With ``doses``, it is the t statistic of a straight line in them. If the assignments come with
    their carryover, that is adjusted for.
    """

    def __init__(
        self, model: CrossoverModel, values: np.ndarray, alternative: str, doses: np.ndarray | None
    ) -> None:
        self._partial = _PartialRegression(model, values, [])
        self._recorded, self._alternative = (
            model.trial.by_period(model.trial.arm) != UNKNOWN,
            alternative,
        )
        # For each arm, its row of the tested columns.
        self._coding = np.eye(len(model.trial.arms))[:, 1:]
        if doses is not None:
            self._coding = doses[:, None] / np.ptp(doses)

    def __call__(self, arms: np.ndarray) -> np.ndarray:
        tables = np.zeros((*arms.shape[:2], *self._recorded.shape), dtype=arms.dtype)
        tables[..., self._recorded] = arms
        tested = self._coding[tables[0]]
        carryover = np.eye(len(self._coding))[:, 1:][tables[1:]]
        t_statistics, r_squared = self._partial.regress(
            np.concatenate([tested, *carryover], axis=3)
        )
        if self._alternative != "two-sided":
            return _directed(t_statistics[:, : tested.shape[3]], self._alternative).max(axis=1)
        without_arms = self._partial.regress(carryover[0])[1] if len(carryover) else 0
        return (r_squared - without_arms) / (1 + _LEAST_UNEXPLAINED - without_arms)
