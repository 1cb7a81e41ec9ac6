"""What the weighted fit needs to know of the curves: their residuals, on the grid functions."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.data.chunks import row_chunks
from prolific_sk.surfaces.equations import products, triangle_places
from prolific_sk.surfaces.families import Counts

CONSTANT = "The curves are constant: there is no variation to analyse."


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
    """Gaussian curves with gaps. One pass leaves sums over each curve's own points."""

    # Unlike a log, an identity link has no coefficient that can run away.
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
        left = self.total - float(np.vdot(fitted, self.cross + scores))
        return Residuals(self.grams, scores, left / 2, max(left, 1e-9 * self.total) / self.n_values)


class BinnedCounts:
    """Counts or 0/1 curves, through their sums over bins."""

    # Variances on the link's scale. They keep an hour, period or subject without events finite.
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
        errors, weights = sums - exposure * mean, exposure * family.variance(mean)
        loss = np.vdot(exposure, family.cumulant(predictor, mean)) - np.vdot(sums, predictor)
        # A ratio of sums: in Pearson's sum of ratios, one walk at night outweighs all the days.
        dispersion = max(float(np.vdot(errors, errors) / weights.sum()), 1e-6)
        return Residuals(weights @ self.pairs, errors @ self.functions, float(loss), dispersion)


Outcome = MeasuredValues | BinnedCounts
