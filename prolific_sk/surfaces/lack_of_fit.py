"""Whether the unsmoothed contrasts contradict the smooth effects along the curve.

The fit's residuals are summed over each subject's period and over narrow bins of positions. In
each bin, the crossover model is fitted to them by weighted least squares. A term's coefficient is
then its unsmoothed effect less its smooth one; for counts, it is one scoring step towards that.
Both effects come from the same subjects, so the jackknife is applied to their difference.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from prolific_sk.data.trial import Trial
from prolific_sk.surfaces.bands import scale_changes
from prolific_sk.surfaces.estimates import Estimates, day_averages
from prolific_sk.surfaces.ratios import varies_within
from prolific_sk.surfaces.residuals import BinnedResiduals
from prolific_sk.surfaces.support import LEAST_SUBJECTS
from prolific_sk.surfaces.surface_columns import SurfaceColumns

_LEVEL = 0.02
# A large trial can detect a bias that no reader could see. This is a share of the largest effect.
_LEAST_BIAS = 0.05
_WINDOW_BINS = (1, 2, 4)
_CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class LackOfFit:
    """Bonferroni's p-value over windows and terms; the term and grid column that give it."""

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
    averages = day_averages(columns)[:, [list(columns.places).index(name) for name in names]]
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

    sums, weights = residuals.sums, residuals.weights
    n_chunks = 1 + weights.size * design.shape[1] ** 2 // _CHUNK_VALUES
    n_chunks = min(n_chunks, weights.shape[1])
    fits = [
        _fit_bins(*chunk, design, subject, within)
        for chunk in zip(np.array_split(sums, n_chunks, 1), np.array_split(weights, n_chunks, 1))
    ]
    bias, changes, information = (np.concatenate(p, axis=-2)[..., :n_terms] for p in zip(*fits))
    return bias, changes, np.broadcast_to(information, bias.shape)


def _fit_bins(
    sums: np.ndarray, weights: np.ndarray, design: np.ndarray, subject: np.ndarray, within: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With ``within``, every subject has a level in every bin.

    Leaving out subject s changes the coefficients b by (A - A_s)⁻¹ (u_s - A_s b), where A_s and u_s
    are its parts of X'WX and of the score. The information is 0 where too little was measured.
    """
    starts = np.flatnonzero(np.diff(subject, prepend=-1))

    def by_subject(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts)

    matrix = np.broadcast_to(design[:, None], (*weights.shape, design.shape[1]))
    if within:
        totals = np.maximum(by_subject(weights), 1e-300)[..., None]
        matrix = matrix - (by_subject(weights[..., None] * matrix) / totals)[subject]
    grams = by_subject((weights[..., None] * matrix)[..., None] * matrix[..., None, :])
    scores = by_subject(sums[..., None] * matrix)
    # The ridge keeps a bin solvable in which a term or a period was not measured.
    ridge = 1e-9 * weights.sum(axis=0)[:, None] + 1e-100
    system = grams.sum(axis=0) + ridge[..., None] * np.eye(design.shape[1])
    inverse = np.linalg.inv(system)
    coefficients = _times(inverse, scores.sum(axis=0))
    changes = _times(np.linalg.inv(system - grams), scores - _times(grams, coefficients))

    information = 1 / inverse.diagonal(0, 1, 2)
    n_subjects = np.count_nonzero(grams.diagonal(0, 2, 3) > ridge, axis=0)
    known = (information > 1e4 * ridge) & (n_subjects >= LEAST_SUBJECTS)
    return coefficients, scale_changes(changes), np.where(known, information, 0.0)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each bin's matrix times its vector; a single matrix serves all bins."""
    if matrices.shape[-3] == 1:
        return vectors @ matrices[..., 0, :, :].swapaxes(-1, -2)
    return np.einsum("...jk,...k->...j", matrices, vectors)


def _window_means(values: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    """Weighted means of ``width`` neighbouring bins, which run along the last axis but one."""
    windows = [slice(start, len(weights) - width + 1 + start) for start in range(width)]
    weighted, totals = values * weights, sum(weights[bins] for bins in windows)
    return sum(weighted[..., bins, :] for bins in windows) / np.where(totals > 0, totals, np.inf)
