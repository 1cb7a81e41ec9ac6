"""The number of splines along the curve: as given, or increased until there is no lack of fit."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.crossover.families import Family
from prolific_sk.data.checked import Observations
from prolific_sk.data.grid import Grid
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.formatting import option
from prolific_sk.notes import Note
from prolific_sk.surfaces.estimates import Estimates, estimate_complete, estimate_weighted
from prolific_sk.surfaces.lack_of_fit import LackOfFit, find_lack_of_fit
from prolific_sk.surfaces.surface_columns import SurfaceColumns

LACK_OF_FIT = "lack-of-fit"
_SIZES = (20, 40, 80, 160)
_LESS_SMOOTHING = 0.1
# With gaps or counts, all coefficients are found in one system, whose cost grows with the cube of
# their number. Each curve also needs a matrix of the splines' products. More than 80 splines would
# not help such a fit, because the penalty then limits its detail.
_MOST_WEIGHTED = 80
_MOST_COEFFICIENTS = 1_000
_MOST_PRODUCTS = 40_000_000


@dataclass(frozen=True)
class SizedFit:
    """A fit with ``size`` splines. ``can_grow`` says whether "auto" would try more."""

    estimates: Estimates
    size: int
    lack_of_fit: LackOfFit
    can_grow: bool

    def notes(self, grid: Grid) -> list[Note]:
        if not self.lack_of_fit.contradicts:
            return []
        position = grid.label(grid.positions[self.lack_of_fit.column])
        text = (
            f"The smooth effect of {self.lack_of_fit.term!r} differs from the unsmoothed one by "
            f"more than chance, most clearly at {position}. The smooth curve is biased there, so "
            "its band may miss the true effect. "
        )
        if self.can_grow:
            setting = option("n_grid_knots='auto'", "a larger --knots")
            text += f"Use {setting}."
        else:
            text += f"Rely on the unsmoothed estimates{option(' of PointwiseTest', '')}."
        return [Note(LACK_OF_FIT, text, AssumptionWarning)]


def fit_with_size(
    data: Observations,
    columns: SurfaceColumns,
    size: int | None,
    subject_levels: bool,
    family: Family | None,
) -> SizedFit:
    """With ``size`` None, double the basis until it fits. If none does, try less smoothing."""
    is_complete = family is None and not data.has_gaps
    n_points = len(data.grid)
    if data.has_gaps:
        n_points = int(np.count_nonzero(~np.isnan(np.fmax.reduce(data.values, axis=0))))
    candidates = _candidates(n_points, data.trial.n_curves, columns, is_complete)

    def fit(size: int, smoothing: float = 1.0) -> SizedFit:
        problem = (data, columns, size, subject_levels, smoothing)
        estimates, residuals = (
            estimate_complete(*problem) if is_complete else estimate_weighted(*problem, family)
        )
        lack_of_fit = find_lack_of_fit(estimates, residuals, data.trial, subject_levels)
        can_grow = min(size, n_points) < min(candidates[-1], n_points)
        return SizedFit(estimates, min(size, n_points), lack_of_fit, can_grow)

    if size is not None:
        return fit(size)
    for size in candidates:
        largest = fit(size)
        if not largest.lack_of_fit.contradicts:
            return largest
    # The whole curve has one penalty. If most of it is flat, REML chooses a large penalty, which
    # flattens a sharp peak too.
    rougher = fit(candidates[-1], _LESS_SMOOTHING)
    return largest if rougher.lack_of_fit.contradicts else rougher


def _candidates(
    n_points: int, n_curves: int, columns: SurfaceColumns, is_complete: bool
) -> list[int]:
    sizes, n_columns = [_SIZES[0]], columns.n_columns
    for size in (min(size, n_points) for size in _SIZES[1:]):
        affordable = size * n_columns <= _MOST_COEFFICIENTS and n_curves * size**2 <= _MOST_PRODUCTS
        if size > sizes[-1] and (is_complete or (affordable and size <= _MOST_WEIGHTED)):
            sizes.append(size)
    return sizes
