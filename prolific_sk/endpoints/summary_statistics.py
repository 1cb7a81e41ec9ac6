"""Evidence from one summary of each subject's period: the linear model's t or F statistic."""

import numpy as np

from prolific_sk.endpoints.period_means import PeriodColumns, centre, span
from prolific_sk.permutation.randomization import Randomization

# Keeps a perfect fit finite, and its rounding from breaking ties.
_LEAST_LEFT = 1e-4


class _Partial:
    """The values with the columns that no assignment moves taken out, at unit length."""

    def __init__(self, values: np.ndarray, fixed: np.ndarray, within: bool) -> None:
        self.present, self.within = ~np.isnan(values), within
        self.axes = span(centre(fixed, self.present, within).reshape(values.size, -1))[0]
        left = self.residuals(values[..., None])[:, 0]
        length = np.linalg.norm(left)
        self.left = left / length if length > 1e-11 * np.nanmax(np.abs(values)) else 0 * left

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """From subjects by periods by columns to cells by columns, for any number of them."""
        flat = centre(columns, self.present, self.within).reshape(
            *columns.shape[:-3], -1, columns.shape[-1]
        )
        return flat - self.axes @ (self.axes.T @ flat)

    def regress(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each assignment: its columns' t statistics and their F statistic, up to factors."""
        moved = self.residuals(columns)
        lengths, turn = np.linalg.eigh(moved.swapaxes(1, 2) @ moved)
        # The floor is for assignments that confound an arm with the periods.
        inverse = turn / np.where(lengths > 1e-8, lengths, np.inf)[:, None] @ turn.swapaxes(1, 2)
        cross = self.left @ moved
        effects = (inverse @ cross[..., None])[..., 0]
        explained = np.sum(effects * cross, axis=1)
        variances = inverse.diagonal(0, 1, 2) * (1 + _LEAST_LEFT - explained)[:, None]
        return effects / np.sqrt(np.where(variances > 1e-12, variances, np.inf)), explained


def _directed(statistics: np.ndarray, alternative: str) -> np.ndarray:
    if alternative == "two-sided":
        return np.abs(statistics)
    return statistics if alternative == "greater" else -statistics


class ArmSummary:
    """One arm against the control, for the assignments of a ``Randomization``."""

    def __init__(
        self,
        cells: PeriodColumns,
        values: np.ndarray,
        code: int,
        shuffle: Randomization,
        alternative: str,
    ) -> None:
        others = [np.delete(cells.arms, code - 1, axis=2), cells.others]
        others.append(cells.carryover[:, :, np.not_equal(cells.carried, code)])
        moving = [shuffle.treatment, shuffle.carryover][: 1 + (code in cells.carried)]
        self._options = np.stack(moving, axis=-1).astype(float)
        self._alternative, self._scores = alternative, None
        if shuffle.flips:
            others.append(self._options[:, 0, :, 1:])
        self._partial = _Partial(values, np.concatenate(others, axis=2), cells.within)
        if shuffle.flips:
            arm = self._partial.residuals(self._options[:, 0, :, :1])[:, 0]
            scores = (arm * self._partial.left).reshape(values.shape).sum(axis=1)
            self._scores = shuffle.summands(np.column_stack([scores, -scores])[..., None])[:, 0]

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        if self._scores is not None:
            return _directed(chosen @ self._scores, self._alternative)
        n_subjects, n_options = self._options.shape[:2]
        options = chosen[:, :-1].reshape(len(chosen), n_subjects, -1) @ np.arange(1, n_options)
        columns = self._options[np.arange(n_subjects), options.astype(np.intp)]
        return _directed(self._partial.regress(columns)[0][:, 0], self._alternative)


class OverallSummary:
    """All arms at once, for the assignments of an ``ArmShuffle``: F, or one-sided the largest t."""

    def __init__(
        self, cells: PeriodColumns, values: np.ndarray, recorded: np.ndarray, alternative: str
    ) -> None:
        self._partial = _Partial(values, cells.others, cells.within)
        self._recorded, self._alternative = recorded, alternative
        self._codes = 1 + np.arange(cells.arms.shape[2])

    def __call__(self, arms: np.ndarray) -> np.ndarray:
        table = np.zeros((len(arms), *self._recorded.shape), dtype=arms.dtype)
        table[:, self._recorded] = arms
        ratios, explained = self._partial.regress(table[..., None] == self._codes)
        if self._alternative == "two-sided":
            return explained
        return _directed(ratios, self._alternative).max(axis=1)
