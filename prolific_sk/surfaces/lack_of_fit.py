"""Whether the unsmoothed contrasts contradict the smooth effects along the curve.

The fit's residuals are summed over each subject's period and over narrow bins of positions. In
each bin, the crossover model is fitted to them by weighted least squares. A term's coefficient is
then its unsmoothed effect less its smooth one; for counts, it is one scoring step towards that.
Both effects come from the same subjects, so the jackknife is applied to their difference.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from prolific_sk.crossover.least_squares import LeastSquares, by_subject
from prolific_sk.data.trial import Trial
from prolific_sk.surfaces.bands import scale_changes
from prolific_sk.surfaces.estimates import Estimates
from prolific_sk.surfaces.ratios import varies_within
from prolific_sk.surfaces.residuals import BinnedResiduals
from prolific_sk.surfaces.support import LEAST_SUBJECTS
from prolific_sk.surfaces.surface_columns import SurfaceColumns

_LEVEL = 0.02
# A large trial can detect a bias that is too small to matter. So a bias counts only if it exceeds
# this share of the largest effect.
_LEAST_BIAS = 0.05
_WINDOW_BINS = (1, 2, 4)
_CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class LackOfFit:
    """The p-value, with Bonferroni's correction for the windows and terms.

    ``term`` and the grid's ``column`` say where the lack of fit is clearest.
    """

    p_value: float
    term: str
    column: int

    @property
    def contradicts(self) -> bool:
        return self.p_value <= _LEVEL


def find_lack_of_fit(
    estimates: Estimates, residuals: BinnedResiduals, trial: Trial, subject_levels: bool
) -> LackOfFit:
    """Compare each treatment and carryover term, averaged over the days."""
    columns = estimates.surfaces.columns
    names = columns.terms.names
    bias, changes, information = _unsmoothed(residuals, trial, columns, subject_levels)
    averages = columns.day_averages()[:, [list(columns.places).index(name) for name in names]]
    smooth = residuals.functions @ (estimates.surfaces.fit.coefficients @ averages)
    changes = changes - residuals.functions @ (estimates.changes @ averages)
    largest = np.max(np.abs(smooth), axis=0, where=information > 0, initial=0)

    ratios, places = [], []
    for width in (width for width in _WINDOW_BINS if width <= len(bias)):
        window_bias = np.abs(_window_means(bias, information, width))
        standard_error = np.linalg.norm(_window_means(changes, information, width), axis=0)
        matters = (window_bias > _LEAST_BIAS * largest) & (standard_error > 0)
        ratios.append(window_bias / np.where(matters, standard_error, np.inf))
        places.append(residuals.columns[width // 2 :][: len(window_bias)])
    t_statistics = np.concatenate(ratios)
    df = np.maximum([estimates.effective[name] - 2 for name in names], 1)
    p_values = 2 * special.stdtr(df, -t_statistics.max(axis=0))
    worst = int(p_values.argmin())
    column = np.concatenate(places)[t_statistics[:, worst].argmax()]
    return LackOfFit(min(t_statistics.size * p_values[worst], 1.0), names[worst], int(column))


def _unsmoothed(
    residuals: BinnedResiduals, trial: Trial, columns: SurfaceColumns, subject_levels: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bins by terms: the coefficients, the subjects' jackknife changes, and the information."""
    periods = [item.values(trial) for item in columns.adjustments if item.source == "period"]
    indicators = columns.terms.indicators(trial)
    design = np.column_stack([*indicators.values(), *periods, np.ones(trial.n_curves)])
    design, subject = design[trial.cell_starts], trial.subject[trial.cell_starts]
    n_terms = len(indicators)
    within = subject_levels and any(varies_within(subject, design, t) for t in range(n_terms))

    matrix, sums, weights = (
        by_subject(subject, rows) for rows in (design, residuals.sums, residuals.weights)
    )
    values = sums / np.where(weights > 0, weights, np.inf)
    n_chunks = min(1 + weights.size * design.shape[1] ** 2 // _CHUNK_VALUES, weights.shape[2])
    chunks = zip(np.array_split(values, n_chunks, 2), np.array_split(weights, n_chunks, 2))
    fits = [_fit_bins(matrix, *chunk, within) for chunk in chunks]
    bias, changes, information = (np.concatenate(p, axis=-2)[..., :n_terms] for p in zip(*fits))
    return bias, changes, np.broadcast_to(information, bias.shape)


def _fit_bins(
    matrix: np.ndarray, values: np.ndarray, weights: np.ndarray, within: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit one regression for each column of weights.

    Returns the coefficients, the jackknife changes and the information. The information is 0 where
    too little was measured.
    """
    n_fits, n_columns = weights.shape[2], matrix.shape[2]
    fit = LeastSquares(matrix, np.moveaxis(weights, 2, 0), within, ridge=1e-9)
    # Either each bin has its own regression, or one regression serves all the bins.
    values = np.moveaxis(values.reshape(*values.shape[:2], n_fits, -1), 2, 0)
    coefficients = fit.coefficients(values).swapaxes(1, 2).reshape(-1, n_columns)
    changes = fit.without_each_subject(fit.residuals(values)).transpose(1, 0, 3, 2)

    variances = np.sum(fit.inverse**2, axis=2)
    n_subjects = np.count_nonzero(np.sum(fit.matrix**2, axis=2) > 1e-9, axis=1)
    precise = variances * fit.weights.sum(axis=(1, 2))[:, None] < 1e5
    known = precise & (n_subjects >= LEAST_SUBJECTS)
    information = weights.max(axis=(0, 1))[:, None] / np.where(known, variances, np.inf)
    return coefficients, scale_changes(changes.reshape(len(matrix), -1, n_columns)), information


def _window_means(values: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    """Weighted means of ``width`` neighbouring bins, which run along the last axis but one."""
    windows = [slice(start, len(weights) - width + 1 + start) for start in range(width)]
    weighted, totals = values * weights, sum(weights[bins] for bins in windows)
    return sum(weighted[..., bins, :] for bins in windows) / np.where(totals > 0, totals, np.inf)
