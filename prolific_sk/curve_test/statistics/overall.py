"""Evidence that any arms differ, for an assignment of arms to every subject's periods.

Each measure of the curves gets the analysis of variance of a crossover, on subjects' means in
each period. No arm is special, so the result does not depend on which is the control.
"""

import numpy as np
from scipy.linalg import block_diag

from prolific_sk.curve_test.statistics.scan import TREND_SHARE, log_mean_exp
from prolific_sk.curve_test.study import MEAN_COMPONENTS, ProjectedChannel, Study
from prolific_sk.data.terms import separate_arms
from prolific_sk.data.trial import Trial
from prolific_sk.mixed.whitening import PRIOR_CURVES, pilot_residuals

# Zellner's g / (1 + g), for effects whose prior SD is three standard errors, as in the scan.
_SHRINKAGE = 0.9
# A period's mean counts as if its subject-by-period variance were half of the daily one.
_SHARED_CURVES = 2


class OverallStatistics:
    """Gives parts by assignments: the log mean Bayes factor of the curves' level, of the
    directions and of the scan. ``weights`` let the level count as much as the others together."""

    def __init__(self, study: Study, channel: ProjectedChannel, doses: np.ndarray | None) -> None:
        trial, n_arms = channel.trial, len(study.trial.arms)
        assert study.sequences is not None
        first = trial.cell_starts
        self._cells = _whole_cells(study, channel)
        self._starts = np.flatnonzero(np.diff(trial.subject[first], prepend=-1))
        self._scores = np.eye(n_arms)[1:] if doses is None else doses[None] / np.ptp(doses)
        # Where some arms meet only between subjects, a tenth of each subject's level stays in.
        within = separate_arms(study.sequences.arm, study.trial.ordered, within=True).all()
        self._share = 1.0 if within else 0.9

        nuisance = channel.layout.build(trial, {}, MEAN_COMPONENTS)
        values, dictionary, self._priors, self.weights = _measures(channel)
        residuals = pilot_residuals(trial, nuisance.matrix, values)
        sizes = np.bincount(trial.cell)[:, None]
        means = np.add.reduceat(residuals, first) / sizes
        self._precision = _precisions(trial, residuals - means[trial.cell])
        if trial.varies_with_day:
            day = trial.axis()[:, None]
            day = (day - (np.add.reduceat(day, first) / sizes)[trial.cell]) / np.ptp(day)
            means = np.hstack([means, np.add.reduceat(residuals * day, first) / sizes])
            dictionary = block_diag(dictionary, dictionary)
            self._priors = np.hstack([self._priors * (1 - TREND_SHARE), self._priors * TREND_SHARE])

        fixed = np.add.reduceat(nuisance.matrix[:, nuisance.fixed["mean"]], first) / sizes
        axes, lengths, _ = np.linalg.svd(self._centre(fixed), full_matrices=False)
        axes = axes[:, lengths > 1e-8 * np.sqrt(self._precision.sum())]
        left = self._centre(means)
        left -= axes @ (axes.T @ left)
        squares = np.sum((left @ dictionary) ** 2, axis=0)
        self._dictionary = dictionary / np.sqrt(np.where(squares > 1e-18, squares, np.inf))
        self._freedom = max(len(first) - axes.shape[1] - within * trial.n_subjects, 1)
        # The centring is symmetric under the weights, so it can act on these instead of the arms.
        root = np.sqrt(self._precision)[:, None]
        self._axes, self._left = (root * self._centre(part / root) for part in (axes, left))

    def __call__(self, arms: np.ndarray) -> np.ndarray:
        terms = self._scores[:, arms[:, self._cells]].swapaxes(0, 1)
        weighted, flat = terms * self._precision, terms.reshape(-1, terms.shape[2])
        totals = np.add.reduceat(weighted, self._starts, axis=2)
        shares = self._share * (2 - self._share) / np.add.reduceat(self._precision, self._starts)
        on_axes = (flat @ self._axes).reshape(*terms.shape[:2], -1)
        information = weighted @ terms.swapaxes(1, 2) - totals * shares @ totals.swapaxes(1, 2)
        information -= on_axes @ on_axes.swapaxes(1, 2)
        # The floor is for assignments that confound an arm with the periods.
        lengths, axes = np.linalg.eigh(information)
        lengths = np.where(lengths > 1e-9 * self._precision.sum(), lengths, np.inf)
        cross = (flat @ self._left).reshape(*terms.shape[:2], -1)
        scores = axes.swapaxes(1, 2) @ cross / np.sqrt(lengths)[..., None]
        scores = (scores.reshape(len(flat), -1) @ self._dictionary).reshape(*terms.shape[:2], -1)
        explained = np.minimum(np.einsum("atf,atf->af", scores, scores), 1)
        evidence = -self._freedom / 2 * np.log1p(-_SHRINKAGE * explained)
        return np.array([log_mean_exp(evidence[:, p > 0], p[p > 0]) for p in self._priors])

    def _centre(self, values: np.ndarray) -> np.ndarray:
        """Cells' values less their subject's level, scaled to equal precision."""
        weights = self._precision[:, None]
        levels = np.add.reduceat(values * weights, self._starts)
        levels /= np.add.reduceat(weights, self._starts)
        counts = np.diff(self._starts, append=len(values))
        return (values - self._share * np.repeat(levels, counts, axis=0)) * np.sqrt(weights)


def _measures(channel: ProjectedChannel) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[float]]:
    """Curves by columns, columns by measures, each part's prior on the measures, and its weight."""
    projected, parts = channel.projected, []
    count = projected.projections.shape[1]
    if count:
        scaled = projected.projections / projected.projections.std(axis=0)
        parts.append((scaled, np.eye(count), np.full(count, 1 / count)))
    if (features := projected.features) is not None:
        parts.append((features.values, features.dictionary, features.prior))
    weights = [1.0] * len(parts)
    if projected.level is not None:
        parts.append((projected.level[:, None], np.eye(1), np.ones(1)))
        weights.append(sum(weights))
    values, dictionaries, priors = zip(*parts)
    centred = [part - part.mean(axis=0) for part in values]
    standard = np.hstack([part / (part.std() or 1.0) for part in centred])
    return standard, block_diag(*dictionaries), block_diag(*priors), weights


def _precisions(trial: Trial, daily: np.ndarray) -> np.ndarray:
    """Each cell's weight: more for many curves, and for a subject whose days are alike."""
    sizes, subject = np.bincount(trial.cell), trial.subject[trial.cell_starts]
    df = trial.sizes - np.bincount(subject)
    squares = trial.subject_sums(daily**2)
    totals = squares.sum(axis=0)
    scales = np.ones(trial.n_subjects)
    if (varies := totals > 1e-18 * trial.n_curves).any():
        typical = np.mean(squares[:, varies] / totals[varies], axis=1) * df.sum()
        scales = (typical + PRIOR_CURVES) / (df + PRIOR_CURVES)
    return sizes / (sizes + _SHARED_CURVES) / scales[subject]


def _whole_cells(study: Study, channel: ProjectedChannel) -> np.ndarray:
    subjects, periods = study.places(channel)
    trial, first = channel.trial, channel.trial.cell_starts
    return study.trial.by_period(study.trial.cell)[
        subjects[trial.subject[first]], periods[trial.period[first]]
    ]
