"""Filling gaps inside curves from a low-rank fit that sees nothing but the curves.

A curve is y = mean + B c + e, with an orthonormal spline basis B, c ~ N(0, S) and white noise of
variance σ². Let G = B'B and x = B'(y - mean), both over the points that the curve has. Then

    E[c | y] = (S G + σ² I)⁻¹ S x,    Var[c | y] = σ² (S G + σ² I)⁻¹ S.

S and σ² come from a few EM steps, as in the reduced-rank model of James, Hastie and Sugar (2000,
Biometrika 87, 587). Complete curves enter with their least-squares coefficients.
"""

from dataclasses import dataclass

import numpy as np

from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.grid import Grid
from prolific_sk.notes import tell
from prolific_sk.smoothing.basis import spline_basis

_RANK = 20
_EM_STEPS = 5


@dataclass(frozen=True)
class GapFiller:
    """Curves as a mean, Gaussian coefficients on a few splines, and white noise.

    A gap is filled with its expected value given the rest of that curve, kept within the range
    of the values seen in fitting.
    """

    mean: np.ndarray
    basis: np.ndarray
    covariance: np.ndarray
    noise: float
    limits: tuple[float, float]

    def fill(self, values: np.ndarray, *, copy: bool = True) -> np.ndarray:
        """The values with gaps filled; a curve with no value at all stays NaN."""
        filled = np.array(values, dtype=float) if copy else values
        for rows in row_chunks(filled):
            chunk = filled[rows]
            missing = np.isnan(chunk)
            partly = missing.any(axis=1) & ~missing.all(axis=1)
            if partly.any():
                missing, centred = missing[partly], np.nan_to_num(chunk[partly] - self.mean)
                grams = _observed_grams(self.basis, missing)
                scores = _posterior(grams, centred @ self.basis, self.covariance, self.noise)[0]
                guess = np.clip(self.mean + scores @ self.basis.T, *self.limits)
                chunk[partly] = np.where(missing, guess, chunk[partly])
        return filled


def fit_gap_filler(values: np.ndarray, grid: Grid) -> GapFiller:
    """Fit the low-rank model by a fixed number of EM steps."""
    counts, sums = np.zeros(len(grid)), np.zeros(len(grid))
    for rows in row_chunks(values):
        seen = ~np.isnan(values[rows])
        counts += seen.sum(axis=0)
        sums += np.sum(values[rows], axis=0, dtype=float, where=seen)
    if not counts.any():
        raise ValueError("The curves hold no values: all are missing.")
    seen = counts > 0
    mean = np.interp(grid.scaled, grid.scaled[seen], sums[seen] / counts[seen])
    basis = spline_basis(grid.scaled, min(_RANK, max(1, 2 * len(grid) // 3)))(grid.scaled)
    basis /= np.sqrt(len(grid))
    rank = basis.shape[1]

    complete_moment, n_curves, squares = np.zeros((rank, rank)), 0, 0.0
    grams, crosses = [], []
    for rows in row_chunks(values):
        centred = values[rows] - mean
        missing = np.isnan(centred)
        centred[missing] = 0
        squares += np.vdot(centred, centred)
        cross, gaps, used = centred @ basis, missing.any(axis=1), ~missing.all(axis=1)
        complete_moment += cross[~gaps].T @ cross[~gaps]
        n_curves += used.sum()
        if (gaps & used).any():
            grams.append(_observed_grams(basis, missing[gaps & used]))
            crosses.append(cross[gaps & used])
    second_moment = complete_moment + sum(cross.T @ cross for cross in crosses)
    df = max(counts.sum() - n_curves * rank, counts.sum() / 3)
    noise = max((squares - np.trace(second_moment)) / df, 1e-6 * squares / counts.sum()) or 1.0
    for _ in range(_EM_STEPS if grams else 0):
        # S is the mean of E[cc' | y], and σ² the residual sum of squares over df.
        covariance, second_moment, explained = (
            second_moment / n_curves,
            complete_moment.copy(),
            np.trace(complete_moment),
        )
        for gram, cross in zip(grams, crosses):
            scores, score_covariance = _posterior(gram, cross, covariance, noise)
            second_moment += scores.T @ scores + score_covariance.sum(axis=0)
            explained += np.vdot(scores, 2 * cross - (gram @ scores[..., None])[..., 0])
        noise = max((squares - explained) / df, 1e-6 * squares / counts.sum()) or 1.0
    limits = float(np.nanmin(values)), float(np.nanmax(values))
    return GapFiller(mean, basis, second_moment / n_curves, float(noise), limits)


def warn_of_gaps(n_missing: np.ndarray, n_points: int, channel: object = None) -> None:
    """Give a note on how many values are filled, and in how many curves."""
    gaps = n_missing[(n_missing > 0) & (n_missing < n_points)]
    if len(gaps):
        where = "" if channel is None else f" of channel {channel!r}"
        tell(
            "gaps-filled",
            f"{gaps.sum():,} missing values{where} in {len(gaps):,} of {len(n_missing):,} "
            f"curves were filled from a low-rank fit (at most {gaps.max() / n_points:.0%} of a "
            "curve).",
        )


def _observed_grams(basis: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Each curve's Gram matrix of the orthonormal basis over the points that it has."""
    return np.eye(basis.shape[1]) - np.array([basis[gap].T @ basis[gap] for gap in missing])


def _posterior(
    grams: np.ndarray, cross: np.ndarray, covariance: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of each curve's coefficients; ``covariance`` may be singular."""
    system = covariance @ grams + noise * np.eye(len(covariance))
    gain = np.linalg.solve(system, np.broadcast_to(covariance, system.shape))
    return (gain @ cross[..., None])[..., 0], noise * gain
