"""Testing whether an effect is the same in every bin: the treatment-by-time interaction.

With each curve's own level taken out, a constant effect leaves no trace, even if subjects respond
unequally. A permutation test of what is left is then a test of constancy.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, fdtrc

from prolific_sk.endpoints.pointwise.bin_models import PeriodBins
from prolific_sk.endpoints.pointwise.bin_scores import BinEffects
from prolific_sk.endpoints.pointwise.bins import divide
from prolific_sk.endpoints.pointwise.max_t import Statistics
from prolific_sk.permutation.engine import pool, redraw, share_as_large

_ROUNDS = 25
_MOST_SEGMENTS = 32


def remove_levels(means: np.ndarray, family: str) -> np.ndarray:
    """Subtract each row's level over the bins, or scale counts to one level. NaN is a gap."""
    seen = ~np.isnan(means)

    def average(values: np.ndarray, axis: int) -> np.ndarray:
        known = ~np.isnan(values)
        total = np.sum(values, axis=axis, where=known, keepdims=True)
        return divide(total, known.sum(axis=axis, keepdims=True))

    level = average(means, 1)
    left = divide(means * np.nanmean(level), level) if family == "poisson" else means - level
    left[seen.sum(axis=1) < 2] = np.nan
    seen = ~np.isnan(left)
    if (seen[seen.any(axis=1)] == seen.any(axis=0)).all():
        return left
    # A row that lacks some bins is levelled against the mean profile in those that it has.
    for _ in range(_ROUNDS):
        expected = average(np.where(seen, average(left, 0), np.nan), 1)
        if family == "poisson":
            left = left * divide(expected, average(left, 1))
        else:
            left = left + expected - average(left, 1)
    return left


def logit_residuals(data: PeriodBins, within: bool) -> PeriodBins:
    """Shares less their fit by a level for each period and a profile for each subject.

    No transformation of a share removes a constant odds ratio, so this test is approximate.
    """
    predictor = np.zeros(data.mean.shape)
    for _ in range(_ROUNDS):
        for axes in (1 if within else (0, 1), 2):
            fitted = expit(predictor)
            error = np.sum(data.exposure * (data.mean - fitted), axis=axes, keepdims=True)
            slope = np.sum(data.exposure * fitted * (1 - fitted), axis=axes, keepdims=True)
            predictor = predictor + divide(error, slope, 0.0).clip(-1, 1)
    left = np.where(data.exposure > 0, data.mean - expit(predictor), 0.0).round(8)
    return PeriodBins(left, left**2, data.exposure, data.n_columns)


def constancy_p_values(levelled: Sequence[BinEffects], assignments: np.ndarray) -> np.ndarray:
    """For arms that share their assignments: each one's p-value, adjusted for the others.

    The largest |z| of a single bin finds a brief change. The largest of a stretch of bins, and
    the sum of squares of the stretches, find a broad one.
    """
    evidence = []
    for effects in levelled:
        model, present = effects.model, effects.data.exposure > 0
        single = Statistics.from_scores(model, effects.null_scores, present)
        stretches = Statistics.from_scores(
            model, model.standardise(_stretches(effects.null_scores)), present
        )
        [values] = redraw([_Departures(single, stretches)], model.shuffle, assignments)
        evidence.append(pool(share_as_large(values), [1, 1, 1]))
    return _adjust(np.array(evidence))


def pooled_variance_p_value(effects: BinEffects) -> float:
    """The F test of the bins, on each subject's scores, as in a repeated-measures analysis.

    Under a strong effect the residuals of shares are skewed, and the permutation test then rejects
    too often. The F test is robust to skewness, and the permutation test to unequal variances. So
    both must reject.
    """
    model = effects.model
    scores = model.scores(*effects.working(np.zeros(effects.data.mean.shape[2])))
    scores = scores[np.arange(len(scores)), model.shuffle.observed]
    scores = scores[scores.any(axis=1)][:, scores.any(axis=0)]
    n_subjects, n_bins = scores.shape
    if n_subjects < 2 or n_bins < 2:
        return 1.0
    between = n_subjects * np.sum(scores.mean(axis=0) ** 2)
    within = max(np.sum(scores.var(axis=0, ddof=1)), 1e-300)
    return float(fdtrc(n_bins - 1, (n_subjects - 1) * (n_bins - 1), between / within))


def overall_p_value(effects: BinEffects, assignments: np.ndarray) -> float:
    """Of one arm's effect on all bins together, without adjustment."""
    model = effects.model
    scores = model.standardise(effects.null_scores.sum(axis=2, keepdims=True))
    statistics = Statistics.from_scores(model, scores, effects.data.exposure > 0)
    [values] = redraw([lambda chosen: statistics(chosen)[:, 0]], model.shuffle, assignments)
    return float(share_as_large(values)[0])


class _Departures:
    def __init__(self, single: Statistics, stretches: Statistics) -> None:
        self._single, self._stretches = single, stretches

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        n_parts = 1 + len(chosen) * self._single.summands.shape[1] // 2**22
        brief = [self._single(part).max(axis=1) for part in np.array_split(chosen, n_parts)]
        broad = self._stretches(chosen)
        return np.array([np.concatenate(brief), broad.max(axis=1), np.mean(broad**2, axis=1)])


def _stretches(scores: np.ndarray) -> np.ndarray:
    """Contrasts of stretches of bins, of doubling widths, with all other bins."""
    n_bins = scores.shape[2]
    n_segments = min(n_bins, _MOST_SEGMENTS)
    starts = np.arange(n_segments) * n_bins // n_segments
    segments = np.add.reduceat(scores, starts, axis=2)
    places, inside = np.arange(n_segments)[:, None], []
    for width in 2 ** np.arange(max(n_segments - 1, 1).bit_length()):
        firsts = np.arange(-(width // 2), n_segments - width // 2, max(width // 2, 1))
        inside.append((places >= firsts) & (places < firsts + width))
    windows = np.hstack(inside).astype(float)
    return segments @ (windows - windows.mean(axis=0))


def _adjust(evidence: np.ndarray) -> np.ndarray:
    """From arms by assignments: the share in which any arm has as much evidence as was observed."""
    return np.mean(evidence.max(axis=0) >= evidence[:, :1] * (1 - 1e-12), axis=1)
