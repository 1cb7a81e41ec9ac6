"""The crossover's linear model, with the usual standard errors and ones that assume less."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from prolific_sk.endpoints.margins import t_ratio
from prolific_sk.endpoints.period_means import PeriodColumns, centre, span
from prolific_sk.stored import formerly


@formerly(error="standard_error", freedom="df")
@dataclass(frozen=True)
class Effects:
    """Arms by outcomes, NaN where the model cannot tell."""

    estimate: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        half = stats.t.ppf((1 + level) / 2, self.df) * self.standard_error
        return self.estimate - half, self.estimate + half

    def p_values(self, alternative: str) -> np.ndarray:
        ratio = t_ratio(self.estimate, self.standard_error)
        if alternative == "two-sided":
            return 2 * stats.t.sf(np.abs(ratio), self.df)
        return stats.t.sf(ratio if alternative == "greater" else -ratio, self.df)


class LinearFit:
    """Least squares for subjects-by-periods-by-outcomes ``values`` that lack the same cells."""

    def __init__(self, cells: PeriodColumns, values: np.ndarray) -> None:
        present, n_arms = ~np.isnan(values[:, :, 0]), cells.arms.shape[2]
        matrix = centre(cells.matrix, present, cells.within).reshape(present.size, -1)
        outcomes = centre(values, present, cells.within).reshape(present.size, -1)
        axes, inverse = span(matrix)
        weights = inverse[:n_arms] @ axes.T
        identified = np.abs(weights @ matrix - np.eye(n_arms, matrix.shape[1])).max(axis=1) < 1e-6
        residuals = outcomes - axes @ (axes.T @ outcomes)
        # What is left of a perfect fit is rounding, and must not pass for precision or an effect.
        noise = 1e-12 * np.fmax.reduce(np.abs(values), axis=(0, 1), initial=0)
        residuals[:, np.abs(residuals).max(axis=0) <= noise] = 0
        estimate = weights @ outcomes
        estimate[np.abs(estimate) <= noise] = 0

        levels = present.any(axis=1).sum() if cells.within else 0
        self.df = int(present.sum() - levels - axes.shape[1])
        self.coefficients = np.where(identified[:, None], estimate, np.nan)
        self.estimate = self.coefficients if self.df > 0 else np.full_like(estimate, np.nan)
        self._axes = axes.reshape(*present.shape, -1)
        self._weights = weights.T.reshape(*present.shape, -1)
        self._residuals = residuals.reshape(*present.shape, -1)

    def ordinary(self) -> Effects:
        """One variance for every cell, as R's ``lm`` has it."""
        variance = np.sum(self._residuals**2, axis=(0, 1)) / max(self.df, 1)
        error = np.sqrt(np.outer(np.sum(self._weights**2, axis=(0, 1)), variance))
        return self._effects(error, np.array(self.df))

    def overall_p_value(self) -> float:
        """The F test that no arm differs, for the first outcome."""
        weights, estimate = self._weights.reshape(-1, len(self.estimate)), self.estimate[:, 0]
        explained = estimate @ np.linalg.solve(weights.T @ weights, estimate) / len(estimate)
        ratio = t_ratio(explained, np.sum(self._residuals[:, :, 0] ** 2) / self.df)
        return float(stats.f.sf(ratio, len(estimate), self.df))

    def robust(self) -> Effects:
        """Any variances and correlations within a subject.

        This is the sandwich estimate with each subject's residuals enlarged for its leverage,
        known as CR2, and Satterthwaite's degrees of freedom.
        """
        left, turn = np.linalg.eigh(
            np.eye(self._axes.shape[1]) - self._axes @ self._axes.swapaxes(1, 2)
        )
        turned = turn.swapaxes(1, 2) @ self._weights
        alone = left < 1e-8
        enlarged = turn @ (turned / np.sqrt(np.where(alone, np.inf, left))[..., None])
        error = np.sqrt(np.sum((enlarged.swapaxes(1, 2) @ self._residuals) ** 2, axis=0))

        own = np.sum(enlarged**2, axis=1).T
        fitted = (self._axes.swapaxes(1, 2) @ enlarged).transpose(2, 0, 1)
        lost = np.sum(fitted**2, axis=2)
        squares = np.sum(own * (own - 2 * lost), axis=1)
        squares += np.sum((fitted.swapaxes(1, 2) @ fitted) ** 2, axis=(1, 2))
        df = np.sum(own - lost, axis=1) ** 2 / np.maximum(squares, 1e-300)
        # The noise of a subject who alone fixes much of an estimate shows in no residual.
        hidden = np.sum(turned**2 * alone[..., None], axis=(0, 1))
        error[hidden > 0.1 * np.sum(turned**2, axis=(0, 1))] = np.nan
        return self._effects(error, np.maximum(df, 1)[:, None])

    def _effects(self, error: np.ndarray, df: np.ndarray) -> Effects:
        known = ~np.isnan(self.estimate + error)
        return Effects(*(np.where(known, part, np.nan) for part in (self.estimate, error, df)))


def pointwise(cells: PeriodColumns, values: np.ndarray) -> Effects:
    """``LinearFit.robust`` at each position, from the cells that have it."""
    absent = np.isnan(values).reshape(-1, values.shape[2])
    _, pattern = np.unique(np.packbits(absent, axis=0), axis=1, return_inverse=True)
    parts = np.empty((3, cells.arms.shape[2], values.shape[2]))
    for code in range(pattern.max() + 1):
        places = np.flatnonzero(pattern.ravel() == code)
        found = LinearFit(cells, values[:, :, places]).robust()
        parts[:, :, places] = found.estimate, found.standard_error, found.df
    return Effects(*parts)
