"""A scan for effects that are confined to part of the curve.

An effect that lasts an hour, or that lies where subjects are quiet, is spread thinly over many
eigenfunctions. The scan looks at windows of every width instead, with each subject weighted by
its own precision there. Like the directions it is blind to the observed assignment.

For one feature, take subject i's m residuals r as a level with variance b, plus noise with variance
w_i. For the treatment column x, the generalised least-squares score is

    u_i = x'(r - mean(r)) / w_i + sum(x) mean(r) / (w_i + m b).

z is the sum of the u_i, standardised by its mean and variance over all assignments. The statistic
is log Σ prior * exp(0.45 z²) over the features: the logarithm of a mean Bayes factor.
"""

import numpy as np

from prolific_sk.curve_test.projection import Features
from prolific_sk.curve_test.statistics.options import ChannelOptions, variance_left
from prolific_sk.curve_test.study import ProjectedChannel
from prolific_sk.data.trial import Trial
from prolific_sk.mixed.whitening import PRIOR_CURVES, pilot_residuals
from prolific_sk.permutation.engine import log_mean_exp

# For an effect whose prior SD is k standard errors, the Bayes factor is proportional to
# exp(z² k² / (2 + 2 k²)). This is k = 3.
_SHARPNESS = 0.45
# The prior probability that the effect is a trend over the days, and not the same on all days.
TREND_SHARE = 0.25


class ScanStatistic:
    """A call returns the log mean Bayes factor over the features, for each assignment."""

    def __init__(
        self, channel: ProjectedChannel, nuisance: np.ndarray, options: ChannelOptions
    ) -> None:
        trial, randomization = channel.trial, options.randomization
        features = channel.projected.to_scan()
        assert features is not None
        scores = options.for_all(_scores(options, features, nuisance))
        # Shape (n_subjects, n_options, n_features). An assignment's sum of them is z.
        self.scores = randomization.standardise(scores)
        shares = [1 - TREND_SHARE, TREND_SHARE] if trial.varies_with_day else [1.0]
        self.prior = np.outer(shares, features.prior).ravel()
        self._summands = (np.sqrt(_SHARPNESS) * randomization.summands(self.scores)).astype(
            np.float32
        )
        self._overlaps = (
            options.overlaps(_courses(trial), nuisance) if randomization.flips else None
        )

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        log_factors = chosen.astype(np.float32) @ self._summands
        np.square(log_factors, out=log_factors)
        if self._overlaps is not None:
            by_course = log_factors.reshape(len(chosen), len(self._overlaps), -1)
            by_course /= variance_left(self._overlaps, chosen)[..., None]
        return log_mean_exp(log_factors, self.prior.astype(np.float32))


def _scores(options: ChannelOptions, features: Features, nuisance: np.ndarray) -> np.ndarray:
    """The scores u_i, of shape (n_subjects, n_options, n_features).

    All features come first for an effect that is the same on every day, and then for a trend.
    """
    trial, randomization = options.trial, options.randomization
    dictionary, courses = features.dictionary, _courses(trial)
    residuals = features.values - features.values.mean(axis=0)
    residuals /= max(residuals.max(), -residuals.min()) or 1.0
    residuals = pilot_residuals(trial, nuisance, residuals)
    means = trial.subject_sums(residuals) / trial.sizes[:, None]
    levels, centred = means @ dictionary, residuals - means[trial.subject]

    # The scores are those of the changes from a subject's first option, which thus has 0.
    n_options, changes = randomization.treatment.shape[1], options.changes(courses, 1, nuisance)
    contrasts = np.zeros((trial.n_subjects, n_options * courses.shape[1], dictionary.shape[1]))
    exposures = np.zeros((*contrasts.shape[:2], 1))
    for place, column in enumerate(np.hstack(list(changes)).T, start=courses.shape[1]):
        contrasts[:, place] = trial.subject_sums(centred, column) @ dictionary
        exposures[:, place, 0] = trial.subject_sums(column)
    squares = np.empty(levels.shape)
    for rows in trial.batches:
        products = centred[rows].swapaxes(1, 2) @ centred[rows] @ dictionary
        squares[trial.subject[rows[:, 0]]] = np.einsum("svf,vf->sf", products, dictionary)
    np.maximum(squares, 0, out=squares)

    # ``between`` is b. ``within`` is w_i, shrunk towards the pooled variance.
    sizes = trial.sizes[:, None]
    between = np.mean(levels**2, axis=0)
    pooled = squares.sum(axis=0) / max(trial.n_curves - trial.n_subjects, 1)
    varies = pooled + between > 1e-14 * np.max(pooled + between)
    pooled = np.maximum(pooled, 1e-8 * between) + ~varies
    within = (squares + PRIOR_CURVES * pooled) / (sizes - 1 + PRIOR_CURVES)
    if randomization.flips:
        # With sign flips, all subjects get the same weight. The contrast is orthogonal to the
        # nuisance columns only under equal weights, so other weights would bring the error of the
        # nuisance fit into the score.
        within = np.broadcast_to(pooled, within.shape)
    scores = (
        contrasts / within[:, None] + exposures * (levels / (within + sizes * between))[:, None]
    )
    return (scores * varies * np.sqrt(pooled)).reshape(trial.n_subjects, n_options, -1)


def _courses(trial: Trial) -> np.ndarray:
    """A column for each course that an effect may take over the days: steady, and a trend."""
    if not trial.varies_with_day:
        return np.ones((trial.n_curves, 1))
    day = trial.axis()
    return np.column_stack([np.ones(trial.n_curves), (day - day.mean()) / np.ptp(day)])
