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
    """Arrays of shape (n_arms, n_outcomes), with NaN for what the model cannot estimate."""

    estimate: np.ndarray
    standard_error: np.ndarray
    df: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        half_width = stats.t.ppf((1 + level) / 2, self.df) * self.standard_error
        return self.estimate - half_width, self.estimate + half_width

    def p_values(self, alternative: str) -> np.ndarray:
        t = t_ratio(self.estimate, self.standard_error)
        if alternative == "two-sided":
            return 2 * stats.t.sf(np.abs(t), self.df)
        return stats.t.sf(t if alternative == "greater" else -t, self.df)


class LinearFit:
    """Least squares for ``values`` of shape (n_subjects, n_periods, n_outcomes).

    All outcomes must lack the same periods. Centring within subjects stands in for the subjects'
    columns (the Frisch-Waugh-Lovell theorem). With Q an orthonormal basis of the centred columns,
    the residuals are e = y - QQ'y, and an arm's estimate is w'y for its weights w.
    ``coefficients`` are the estimates even if no degrees of freedom are left.
    """

    def __init__(self, columns: PeriodColumns, values: np.ndarray) -> None:
        present, n_arms = ~np.isnan(values[:, :, 0]), columns.arms.shape[2]
        matrix = centre(columns.matrix, present, columns.within).reshape(present.size, -1)
        outcomes = centre(values, present, columns.within).reshape(present.size, -1)
        basis, inverse = span(matrix)
        weights = inverse[:n_arms] @ basis.T
        residuals = outcomes - basis @ (basis.T @ outcomes)
        # What is left of a perfect fit is rounding, and must not pass for precision or an effect.
        rounding = 1e-12 * np.fmax.reduce(np.abs(values), axis=(0, 1), initial=0)
        residuals[:, np.abs(residuals).max(axis=0) <= rounding] = 0
        estimate = weights @ outcomes
        estimate[np.abs(estimate) <= rounding] = 0

        n_levels = present.any(axis=1).sum() if columns.within else 0
        self.df = int(present.sum() - n_levels - basis.shape[1])
        self.coefficients = np.where(estimable(weights, matrix)[:, None], estimate, np.nan)
        self.estimate = self.coefficients if self.df > 0 else np.full_like(estimate, np.nan)
        self._basis = basis.reshape(*present.shape, -1)
        self._weights = weights.T.reshape(*present.shape, -1)
        self._residuals = residuals.reshape(*present.shape, -1)

    def ordinary(self) -> Effects:
        """One variance for all periods, as in R's ``lm``: Var(w'y) = w'w e'e / df."""
        variance = np.sum(self._residuals**2, axis=(0, 1)) / max(self.df, 1)
        standard_error = np.sqrt(np.outer(np.sum(self._weights**2, axis=(0, 1)), variance))
        return self._effects(standard_error, np.array(self.df))

    def overall_p_value(self) -> float:
        """The F test that no arm differs, for the first outcome: b'(W'W)^-1 b / (k s^2)."""
        weights, estimate = self._weights.reshape(-1, len(self.estimate)), self.estimate[:, 0]
        mean_square = estimate @ np.linalg.solve(weights.T @ weights, estimate) / len(estimate)
        f = t_ratio(mean_square, np.sum(self._residuals[:, :, 0] ** 2) / self.df)
        return float(stats.f.sf(f, len(estimate), self.df))

    def between_subjects(self) -> Effects:
        """With the variance of ``contrast_variance``, for the first outcome."""
        arms = np.moveaxis(self._weights, 2, 0)
        residuals = self._residuals[:, :, 0]
        variance, df = np.transpose([contrast_variance(self._basis, residuals, w) for w in arms])
        standard_error = np.sqrt(variance * np.sum(arms**2, axis=(1, 2)))
        return self._effects(standard_error[:, None], df[:, None])

    def robust(self) -> Effects:
        """Any variances and correlations within a subject: the CR2 sandwich estimate.

        For subject i, let a_i = (I - Q_i Q_i')^(-1/2) w_i. The variance is the sum of (a_i'e_i)^2,
        with Satterthwaite's tr(G)^2 / tr(GG) degrees of freedom, where G = diag(a_i'a_i) - FF' and
        F has the rows a_i'Q_i. See Bell and McCaffrey (2002), Survey Methodology 28, 169-181, and
        for the singular case Pustejovsky and Tipton (2018), doi:10.1080/07350015.2016.1247004.
        """
        basis = self._basis
        eigenvalues, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis @ basis.swapaxes(1, 2))
        rotated = vectors.swapaxes(1, 2) @ self._weights
        singular = eigenvalues < 1e-8
        adjusted = vectors @ (rotated / np.sqrt(np.where(singular, np.inf, eigenvalues))[..., None])
        standard_error = np.sqrt(np.sum((adjusted.swapaxes(1, 2) @ self._residuals) ** 2, axis=0))

        diagonal = np.sum(adjusted**2, axis=1).T
        absorbed = (basis.swapaxes(1, 2) @ adjusted).transpose(2, 0, 1)  # F, for each arm
        leverage = np.sum(absorbed**2, axis=2)
        trace_of_square = np.sum(diagonal * (diagonal - 2 * leverage), axis=1)
        trace_of_square += np.sum((absorbed.swapaxes(1, 2) @ absorbed) ** 2, axis=(1, 2))
        df = np.sum(diagonal - leverage, axis=1) ** 2 / np.maximum(trace_of_square, 1e-300)
        # The noise of a subject who alone fixes much of an estimate shows in no residual.
        hidden = np.sum(rotated**2 * singular[..., None], axis=(0, 1))
        standard_error[hidden > 0.1 * np.sum(rotated**2, axis=(0, 1))] = np.nan
        return self._effects(standard_error, np.maximum(df, 1)[:, None])

    def _effects(self, standard_error: np.ndarray, df: np.ndarray) -> Effects:
        known = ~np.isnan(self.estimate + standard_error)
        return Effects(
            estimate=np.where(known, self.estimate, np.nan),
            standard_error=np.where(known, standard_error, np.nan),
            df=np.where(known, df, np.nan),
        )


def estimable(weights: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Which rows of ``weights`` give their own column's coefficient, and nothing of another's."""
    return np.abs(weights @ matrix - np.eye(len(weights), matrix.shape[1])).max(axis=1) < 1e-6


def contrast_variance(
    basis: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """The residual variance of the subjects' contrasts for one arm, and its degrees of freedom.

    Differences between periods on one arm say nothing of how unequally subjects respond, so they
    are left out. In a complete trial of two sequences this gives the two-sample t test of the
    subjects' contrasts (Jones and Kenward, 2015, Design and Analysis of Cross-Over Trials).

    The first two axes are subjects and periods. With c_i the subject's weights at unit length, the
    contrasts u_i = c_i'e_i have a covariance proportional to G = I - FF', where F has the rows
    c_i'Q_i. The estimate is u'u / tr(G), with Satterthwaite's tr(G)^2 / tr(GG) degrees of freedom.
    """
    lengths = np.linalg.norm(weights, axis=1)
    informative = lengths > 1e-8 * lengths.max()
    contrasts = weights[informative] / lengths[informative, None]
    absorbed = np.einsum("sp,spk->sk", contrasts, basis[informative])
    trace = len(contrasts) - np.sum(absorbed**2)
    if trace < 1e-6:
        return np.nan, np.nan
    trace_of_square = 2 * trace - len(contrasts) + np.sum((absorbed.T @ absorbed) ** 2)
    sum_of_squares = np.sum(np.sum(contrasts * residuals[informative], axis=1) ** 2)
    return sum_of_squares / trace, trace**2 / trace_of_square


def pointwise(columns: PeriodColumns, values: np.ndarray) -> Effects:
    """``LinearFit.robust`` at each position, from the periods that have a value there."""
    absent = np.isnan(values).reshape(-1, values.shape[2])
    _, pattern = np.unique(np.packbits(absent, axis=0), axis=1, return_inverse=True)
    estimate, standard_error, df = np.empty((3, columns.arms.shape[2], values.shape[2]))
    for code in range(pattern.max() + 1):
        places = np.flatnonzero(pattern.ravel() == code)
        effects = LinearFit(columns, values[:, :, places]).robust()
        estimate[:, places], df[:, places] = effects.estimate, effects.df
        standard_error[:, places] = effects.standard_error
    return Effects(estimate, standard_error, df)
