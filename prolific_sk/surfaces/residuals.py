"""The curves' residuals, in the forms that the weighted fit and the test of its fit need."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.trial import Trial
from prolific_sk.surfaces.binned_counts import Counts, bin_starts, sum_bins
from prolific_sk.surfaces.equations import products, triangle_places
from prolific_sk.surfaces.surface_fit import CONSTANT


@dataclass(frozen=True)
class Residuals:
    """Each curve's ``grams`` and ``scores``, as ``Equations`` takes them.

    ``loss`` is half the deviance, up to a constant, and ``dispersion`` is not yet corrected for
    the coefficients that were fitted.
    """

    grams: np.ndarray
    scores: np.ndarray
    loss: float
    dispersion: float


class MeasuredValues:
    """Gaussian curves with gaps. One pass leaves sums over each curve's measured points."""

    # With the identity link no coefficient can tend to infinity, so no limit is needed.
    widest_prior = widest_level = np.inf

    def __init__(self, values: np.ndarray, order: np.ndarray, functions: np.ndarray) -> None:
        self.origin = float(np.nanmean(values[order[0]], dtype=float))
        pairs = products(functions)
        grams = np.empty((len(values), pairs.shape[1]))
        cross = np.empty((len(values), functions.shape[1]))
        self.total, self.n_values = 0.0, 0
        for rows in row_chunks(values):
            chunk = np.subtract(values[rows], self.origin, dtype=float)
            seen = ~np.isnan(chunk)
            chunk[~seen] = 0
            whole = seen.all(axis=1)
            grams[rows][whole] = pairs.sum(axis=0)
            grams[rows][~whole] = seen[~whole] @ pairs
            cross[rows] = chunk @ functions
            self.total += float(np.vdot(chunk, chunk))
            self.n_values += int(seen.sum())
        if not self.total > 0:
            raise ValueError(CONSTANT)
        self.grams, self.cross = grams[order], cross[order]
        self.squares = self.grams[:, triangle_places(functions.shape[1])]
        self.start = np.zeros(functions.shape[1])

    def residuals(self, fitted: np.ndarray) -> Residuals:
        scores = self.cross - (self.squares @ fitted[..., None])[..., 0]
        # |y - Bc|² = y'y - c'(B'y + B'(y - Bc))
        squares = self.total - float(np.vdot(fitted, self.cross + scores))
        dispersion = max(squares, 1e-9 * self.total) / self.n_values
        return Residuals(self.grams, scores, squares / 2, dispersion)


class BinnedCounts:
    """Counts or 0/1 curves, through their sums over bins."""

    # The largest prior variances on the link's scale, for coefficients and for subjects' levels.
    # They keep the estimate finite for an hour, period or subject without any event.
    widest_prior, widest_level = 100.0, 4.0

    def __init__(self, counts: Counts, functions: np.ndarray) -> None:
        self.counts, self.functions = counts, counts.bin_means(functions.T).T
        self.pairs = products(self.functions)
        self.n_values = int(np.count_nonzero(counts.exposure))
        sums, exposure, family = counts.sums.sum(axis=0), counts.exposure.sum(axis=0), counts.family
        overall = sums.sum() / exposure.sum()
        if not 0 < overall < family.highest:
            raise ValueError(CONSTANT)
        self.origin = float(family.link(overall))
        profile = family.link(0.98 * sums / exposure + 0.02 * overall) - self.origin
        self.start = np.linalg.lstsq(self.functions, profile, rcond=1e-2)[0]

    def residuals(self, fitted: np.ndarray) -> Residuals:
        family, sums, exposure = self.counts.family, self.counts.sums, self.counts.exposure
        predictor = fitted @ self.functions.T + self.origin
        mean = family.mean(predictor)
        residuals, weights = sums - exposure * mean, exposure * family.variance(mean)
        loss = np.vdot(exposure, family.cumulant(predictor, mean)) - np.vdot(sums, predictor)
        # The dispersion is a ratio of sums. Pearson's estimate is a sum of ratios, in which one
        # walk at night, when the mean is near zero, would outweigh all the daytime counts.
        dispersion = max(float(np.vdot(residuals, residuals) / weights.sum()), 1e-6)
        return Residuals(weights @ self.pairs, residuals @ self.functions, float(loss), dispersion)


Outcome = MeasuredValues | BinnedCounts


@dataclass(frozen=True)
class BinnedResiduals:
    """``sums`` and ``weights`` are subjects' periods by bins, in the order of ``Trial.cell``.

    ``weights`` has a single column if every bin has the same. ``functions`` are the grid
    functions' means in each bin, and ``columns`` the grid's column at the middle of each.
    """

    sums: np.ndarray
    weights: np.ndarray
    functions: np.ndarray
    columns: np.ndarray


def complete_residuals(
    period_sums: np.ndarray, fitted: np.ndarray, trial: Trial, functions: np.ndarray
) -> BinnedResiduals:
    """For curves without gaps. The origin has been subtracted from ``period_sums``.

    ``fitted`` has each curve's coefficients on the grid functions.
    """
    columns = np.arange(len(functions))
    starts = bin_starts(columns, functions.shape[1])
    means = _bin_means(functions, starts)
    sums = _bin_means(period_sums.T, starts).T - _by_period(fitted, trial) @ means.T
    return BinnedResiduals(
        sums, 1.0 * np.bincount(trial.cell)[:, None], means, _middles(columns, starts)
    )


def measured_residuals(
    values: np.ndarray,
    fitted: np.ndarray,
    trial: Trial,
    functions: np.ndarray,
    columns: np.ndarray,
    origin: float,
) -> BinnedResiduals:
    starts = bin_starts(columns, functions.shape[1])
    sums, n_values = sum_bins(values, trial.order, columns, starts)
    means = _bin_means(functions[columns], starts)
    residuals = sums - n_values * (fitted @ means.T + origin)
    return BinnedResiduals(
        _by_period(residuals, trial), _by_period(n_values, trial), means, _middles(columns, starts)
    )


def count_residuals(outcome: BinnedCounts, fitted: np.ndarray, trial: Trial) -> BinnedResiduals:
    counts, family = outcome.counts, outcome.counts.family
    mean = family.mean(fitted @ outcome.functions.T + outcome.origin)
    return BinnedResiduals(
        _by_period(counts.sums - counts.exposure * mean, trial),
        _by_period(counts.exposure * family.variance(mean), trial),
        outcome.functions,
        _middles(counts.columns, counts.starts),
    )


def _by_period(values: np.ndarray, trial: Trial) -> np.ndarray:
    return np.add.reduceat(values, trial.cell_starts)


def _bin_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, starts) / np.diff(starts, append=len(values))[:, None]


def _middles(columns: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return columns[starts + np.diff(starts, append=len(columns)) // 2]
