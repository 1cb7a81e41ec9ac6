"""A scan for effects that are confined to part of the curve.

An effect that lasts an hour, or that lies where subjects are quiet, is spread thinly over many
eigenfunctions. The scan looks at windows of every width instead, with each subject weighted by
its own precision there. Like the directions it is blind to the observed assignment.
"""

from dataclasses import dataclass

import numpy as np

from prolific_sk.design.randomization import Randomization
from prolific_sk.design.trial import Trial
from prolific_sk.inference.options import option_columns
from prolific_sk.mixed.whitening import PRIOR_CURVES, mostly_centred, pilot_residuals

_FINEST = 32
# exp(0.45 z²) is the Bayes factor for an effect whose prior SD is three standard errors.
_SHARPNESS = 0.45
# The prior share of a trend over the days, beside an effect that is the same on all of them.
_TREND_SHARE = 0.25
_CHUNK = 500


def _triangles(places: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    return np.maximum(1 - np.abs(places[:, None] - centres) / width, 0)


def finest_windows(n_points: int) -> np.ndarray:
    """Grid points by overlapping triangles, of which every wider window is a sum."""
    count = min(_FINEST, n_points - 1)
    return _triangles(np.linspace(0, count, n_points), np.arange(count + 1), 1)


def window_dictionary(sizes: np.ndarray) -> np.ndarray:
    """The finest windows by features: each window's mean, and the step across it.

    ``sizes`` counts the points in each finest window. Steps find local effects in curves whose
    level wanders, such as running means.
    """
    places = np.arange(len(sizes))
    features, width = [np.ones((len(sizes), 1)) / sizes.sum()], 1
    while width < len(sizes) - 1:
        stride = max(width // 2, 1)
        means = _triangles(places, places[::stride], width)
        means /= sizes @ means
        features += [means, means[:, width // stride :] - means[:, : -(width // stride)]]
        width *= 2
    return np.hstack(features)


@dataclass(frozen=True)
class Scan:
    """``windows`` holds each curve's sums over the finest windows; ``sizes`` their points."""

    windows: np.ndarray
    sizes: np.ndarray

    def statistics(
        self,
        trial: Trial,
        nuisance: np.ndarray,
        randomization: Randomization,
        assignments: np.ndarray,
    ) -> np.ndarray:
        """For each assignment, the log of the mean Bayes factor over the features."""
        scores, prior = self.standard_scores(trial, nuisance, randomization)
        base = scores[:, 0].sum(axis=0)
        changes = (scores[:, 1:] - scores[:, :1]).reshape(-1, len(base))
        overlaps = _overlaps(trial, nuisance, randomization) if randomization.flips else None
        found = []
        for start in range(0, len(assignments), _CHUNK):
            chosen = randomization.indicators(assignments[start : start + _CHUNK])
            evidence = chosen @ changes
            evidence += base
            evidence *= _SHARPNESS * evidence
            if overlaps is not None:
                left = 1 - np.sum(((2 * chosen - 1) @ overlaps) ** 2, axis=-1).T
                evidence /= np.repeat(np.maximum(left, 1e-3), len(base) // len(overlaps), axis=1)
            peak = evidence.max(axis=1, keepdims=True)
            evidence -= peak
            found.append(peak[:, 0] + np.log(np.exp(evidence, out=evidence) @ prior))
        return np.concatenate(found)

    def standard_scores(
        self, trial: Trial, nuisance: np.ndarray, randomization: Randomization
    ) -> tuple[np.ndarray, np.ndarray]:
        """Subjects by options by features, whose sum over an assignment is a z score; the prior."""
        dictionary = window_dictionary(self.sizes)
        residuals = self.windows - self.windows.mean(axis=0)
        residuals /= max(residuals.max(), -residuals.min())
        residuals = pilot_residuals(trial, nuisance, residuals)
        levels = trial.subject_sums(residuals) / trial.sizes[:, None] @ dictionary
        columns = option_columns(trial, randomization, _courses(trial), 1, nuisance)
        shares = [1 - _TREND_SHARE, _TREND_SHARE] if trial.varies_with_day else [1.0]

        n_options, n_features = randomization.treatment.shape[1], dictionary.shape[1]
        squares = np.empty(levels.shape)
        contrasts = np.empty((trial.n_subjects, n_options * len(shares), n_features))
        exposures = np.empty((*contrasts.shape[:2], 1))
        for rows in trial.batches:
            subjects = trial.subject[rows[:, 0]]
            centred = residuals[rows] @ dictionary - levels[subjects, None]
            exposure = columns(rows)
            squares[subjects] = np.einsum("smf,smf->sf", centred, centred)
            contrasts[subjects] = exposure.swapaxes(1, 2) @ centred
            exposures[subjects] = exposure.sum(axis=1)[..., None]

        # Generalised least squares for a subject's level plus noise of that subject's own size.
        sizes = trial.sizes[:, None]
        between = np.mean(levels**2, axis=0)
        pooled = squares.sum(axis=0) / max(trial.n_curves - trial.n_subjects, 1)
        varies = pooled + between > 1e-14 * np.max(pooled + between)
        pooled = np.maximum(pooled, 1e-8 * between) + ~varies
        within = (squares + PRIOR_CURVES * pooled) / (sizes - 1 + PRIOR_CURVES)
        if randomization.flips:
            # Weights taken from the residuals would let the nuisance fit's error into the score.
            within = np.broadcast_to(pooled, within.shape)
        scores = (
            contrasts / within[:, None] + exposures * (levels / (within + sizes * between))[:, None]
        )
        scores = (scores * varies * np.sqrt(pooled)).reshape(trial.n_subjects, n_options, -1)
        return randomization.standardise(scores), np.repeat(shares, n_features) / n_features


def _courses(trial: Trial) -> np.ndarray:
    """Curves by the ways in which an effect may run over the days: steady, and a trend."""
    if not trial.varies_with_day:
        return np.ones((trial.n_curves, 1))
    day = trial.axis()
    return np.column_stack([np.ones(trial.n_curves), (day - day.mean()) / np.ptp(day)])


def _overlaps(trial: Trial, nuisance: np.ndarray, randomization: Randomization) -> np.ndarray:
    """Courses by subjects by nuisance directions: how each subject's contrast lies in those.

    The nuisance fit takes some of a flipped contrast's variance but none of the observed one's.
    Unless that is allowed for, the observed one looks extreme too often.
    """
    left, sizes, _ = np.linalg.svd(mostly_centred(trial, nuisance), full_matrices=False)
    basis = left[:, sizes > 1e-8 * sizes[0]]
    signed = option_columns(trial, randomization, _courses(trial), 1, nuisance).signed
    assert signed is not None
    contrasts = mostly_centred(trial, signed)
    contrasts /= np.maximum(np.linalg.norm(contrasts, axis=0), 1e-150)
    return np.array([trial.subject_sums(basis * contrast[:, None]) for contrast in contrasts.T])
