"""The approximate test of carryover, in the crossover model with the direct effects."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from prolific_sk._crossover.least_squares import LeastSquares, same_gaps
from prolific_sk._crossover.model import CrossoverModel, period_means
from prolific_sk._engine.assignments import Shuffle
from prolific_sk._engine.permutation import (
    bonferroni,
    log_bayes_factors,
    log_mean_exp,
    pool,
    redraw,
    share_as_large,
    unreachable_note,
)
from prolific_sk._method.covariance import period_precisions
from prolific_sk._method.projection import finest_windows, window_dictionary
from prolific_sk._notes import emit
from prolific_sk._trial.checked import (
    LOG_TOTAL,
    PROFILE,
    VOLUME,
    WHOLE_DAY,
    CheckedData,
    covariates_of_channel,
)
from prolific_sk._trial.curves import Curves, are_counts, row_chunks
from prolific_sk._trial.design import Trial

# The measures of each subject's period in which the approximate test looks for carryover.

# The weights of the measures in the pooled test. The curves' level gets most, so that the power
# stays close to that of the ordinary linear model.
_WEIGHTED_LEVEL, _PLAIN_LEVEL, _EARLY_LEVEL, _WINDOWS = 3.0, 1.0, 1.0, 1.0
_EACH_VIEW = 0.4
# Carryover fades: a day's weight halves this many times from the period's first day to its last.
_HALVINGS = 4


@dataclass(frozen=True)
class PeriodMeasures:
    """``values`` is subjects by periods by measures, and ``precision`` subjects by periods.

    ``weight`` is their part in the pooled test. ``is_plain`` marks the one unweighted measure
    that the ordinary linear model would take.
    """

    channel: Hashable
    values: np.ndarray
    precision: np.ndarray
    weight: float
    is_plain: bool = False


def plain_measures(means: np.ndarray, channel: Hashable = None) -> PeriodMeasures:
    """From one number for each subject's period."""
    means = np.atleast_3d(means)
    return PeriodMeasures(
        channel, means, 1.0 * ~np.isnan(means[:, :, 0]), _PLAIN_LEVEL, is_plain=True
    )


def curve_measures(data: CheckedData, are_columns: bool) -> list[PeriodMeasures]:
    """Of every channel or view. With ``are_columns``, a row is separate measures, not a curve."""
    trial, measures = data.trial, []
    for name, curves in data.channels.items():
        if data.has_views:
            measures += _of_view(trial, name, curves)
        elif are_columns:
            measures.append(plain_measures(period_means(trial, curves.values[:, :1]), name))
            measures.append(_scanned(trial, name, curves.values, _WEIGHTED_LEVEL))
        else:
            measures += _of_curves(trial, name, curves)
    return measures


def _of_view(trial: Trial, name: Hashable, curves: Curves) -> list[PeriodMeasures]:
    values = _window_means(curves) if name == PROFILE else curves.values
    measures = [_scanned(trial, name, values, _EACH_VIEW)]
    labels = curves.labels or []
    if name == VOLUME and WHOLE_DAY in labels and LOG_TOTAL in labels:
        measures += _of_level(trial, name, values[:, [*map(labels.index, (WHOLE_DAY, LOG_TOTAL))]])
    return measures


def _of_curves(trial: Trial, name: Hashable, curves: Curves) -> list[PeriodMeasures]:
    windows = _window_means(curves)
    level = windows[:, :1]
    if are_counts(curves.values):
        # A treatment tends to multiply counts, so its effect is larger in active subjects.
        # Logarithms and square roots reduce these differences.
        windows = np.maximum(windows, 0)
        level = np.hstack([level, np.log(windows[:, :1] + (np.nanmean(level) / 10 or 1.0))])
        windows = np.sqrt(windows)
    measures = _of_level(trial, name, level)
    if windows.shape[1] > 1:
        measures.append(_scanned(trial, name, windows, _WINDOWS))
    return measures


def _of_level(trial: Trial, name: Hashable, level: np.ndarray) -> list[PeriodMeasures]:
    """``level`` has each curve's mean, and for counts its logarithm too."""
    precision = _precision(trial, level[:, -1:])
    measures = [
        plain_measures(period_means(trial, level[:, :1]), name),
        PeriodMeasures(name, period_means(trial, level), precision, _WEIGHTED_LEVEL),
    ]
    if trial.varies_with_day:
        measures.append(PeriodMeasures(name, _early_means(trial, level), precision, _EARLY_LEVEL))
    return measures


def _scanned(trial: Trial, name: Hashable, values: np.ndarray, weight: float) -> PeriodMeasures:
    means = period_means(trial, values)
    if trial.varies_with_day:
        means = np.concatenate([means, _early_means(trial, values)], axis=2)
    return PeriodMeasures(name, means, _precision(trial, values), weight)


def _window_means(curves: Curves) -> np.ndarray:
    """Each curve's means in windows of every width. The first window is the whole curve.

    With gaps, a mean is that of the average curve plus the curve's mean deviation from it at the
    measured points.
    """
    finest = finest_windows(curves.values.shape[1])
    dictionary = window_dictionary(finest.sum(axis=0))
    dictionary = dictionary[:, (dictionary >= 0).all(axis=0)]
    if not curves.n_missing.any():
        return curves.values @ finest @ dictionary
    n_measured = np.count_nonzero(~np.isnan(curves.values), axis=0)
    usual = np.nansum(curves.values, axis=0, dtype=float) / np.maximum(n_measured, 1)
    means = np.empty((len(curves.values), dictionary.shape[1]))
    for rows in row_chunks(curves.values):
        deviations = curves.values[rows] - usual
        shares = ~np.isnan(deviations) @ finest @ dictionary
        sums = np.nan_to_num(deviations) @ finest @ dictionary
        means[rows] = sums / np.where(shares > 0, shares, np.nan)
    return means + usual @ finest @ dictionary


def _early_means(trial: Trial, values: np.ndarray) -> np.ndarray:
    """Each period's weighted mean, in which the first days count most."""
    day = trial.unsort(trial.axis())[:, None]
    weights = np.where(
        np.isnan(values), np.nan, 0.5 ** (_HALVINGS * (day - day.min()) / np.ptp(day))
    )
    return period_means(trial, values * weights) / period_means(trial, weights)


def _precision(trial: Trial, values: np.ndarray) -> np.ndarray:
    """``period_precisions`` as subjects by periods, for values in the user's order."""
    negligible = 1e-20 * np.nansum(np.square(values, dtype=float), axis=0)
    table = np.zeros((trial.n_subjects, len(trial.periods)))
    table[trial.subject, trial.period] = period_precisions(trial, values[trial.order], negligible)[
        trial.cell
    ]
    return table


# The approximate test of carryover, in the crossover model with the direct effects.
#
# Subjects respond unequally to a treatment, so the model's F distribution does not hold. With ``x``
# the carryover columns and ``u`` the outcome, both less their fit on the other columns ``Q``, the
# score ``x'u`` is a sum over independent subjects, and each term is symmetric about zero under the
# null hypothesis, to first order. This is a wild bootstrap over subjects, with Rademacher weights.
#
# Fitting ``Q`` shrinks a flipped score but not the observed one. Each is therefore standardised by
# its own working variance: for signs ``D`` it is ``x'D (I - QQ') D x``. The statistic is then the
# partial R² of the flipped columns ``Dx``, an increasing function of their F statistic.

# Fewer subjects have too few patterns of signs for a useful test.
FEWEST_TO_FLIP = 7


@dataclass(frozen=True)
class ModelPValues:
    """The approximate test's result. ``channels`` has each channel's unadjusted p-value.

    ``n_flips`` is 0 if the F test was used, because there were too few subjects to flip signs.
    """

    p_value: float
    smallest_p_value: float
    channels: dict[Hashable, float]
    n_flips: int
    adjusted_for: tuple[str, ...]
    n_subjects: int


def model_p_values(
    trial: Trial, measures: Sequence[PeriodMeasures], alpha: float, n_resamples: int, seed: int
) -> ModelPValues:
    """Test each set of measures with the same flips, and pool their ranks."""
    names = list(dict.fromkeys(part.channel for part in measures))
    models = {}
    for name in names:
        of_channel = replace(trial, covariates=covariates_of_channel(trial, name, names))
        models[name] = replace(CrossoverModel.of(of_channel, carryover=True), within=True)
    scored = [
        (part, scores)
        for part in measures
        if (scores := CarryoverScores(models[part.channel], part.values, part.precision)).testable
    ]
    if not scored:
        raise ValueError(
            "Carryover cannot be tested: too few periods have values to separate it from the "
            "treatment, the period and the covariates."
        )
    adjusted_for = models[names[0]].without_carryover().adjusted_for
    crossed = [np.count_nonzero(part.precision, axis=1) > 1 for part, _ in scored]
    n_subjects = int(np.any(crossed, axis=0).sum())

    f_tests = {part.channel: scores.f_test() for part, scores in scored if part.is_plain}
    if n_subjects < FEWEST_TO_FLIP and f_tests:
        p_value = float(bonferroni(list(f_tests.values())))
        return ModelPValues(p_value, 0.0, f_tests, 0, adjusted_for, n_subjects)

    # A coin is tossed for each subject: 0 keeps the sign of the score, and 1 reverses it.
    each_alone = list(np.arange(trial.n_subjects)[:, None])
    signs = Shuffle(observed=np.zeros(trial.n_subjects, np.uint8), blocks=each_alone, coins=True)
    flips = signs.draw(n_resamples, np.random.default_rng(seed))
    ranks = share_as_large(np.array(redraw([scores for _, scores in scored], signs, flips)))
    weights = np.array([part.weight for part, _ in scored])
    pooled = share_as_large(pool(ranks, weights.tolist()))
    by_channel = {}
    for name in dict.fromkeys(part.channel for part, _ in scored):
        chosen = np.array([part.channel == name for part, _ in scored])
        by_channel[name] = float(share_as_large(pool(ranks[chosen], weights[chosen].tolist()))[0])
    if pooled.min() > alpha:
        complete = signs.n_assignments <= n_resamples
        emit(unreachable_note(alpha, pooled.min(), len(flips) if complete else None))
    n_flips = min(signs.n_assignments, n_resamples)
    return ModelPValues(
        float(pooled[0]), float(pooled.min()), by_channel, n_flips, adjusted_for, n_subjects
    )


class CarryoverScores:
    """The subjects' scores for carryover in several measures of their periods.

    ``values`` is subjects by periods by measures, with NaN where there is none. ``weights`` is
    subjects by periods, and 0 for a period that was not recorded.
    """

    def __init__(self, model: CrossoverModel, values: np.ndarray, weights: np.ndarray) -> None:
        others = model.regression([model.arms], weights)
        left = others.project_out(model.carryover)
        carryover = LeastSquares(left, np.ones(weights.shape), within=False).basis.swapaxes(1, 2)
        self._scores = carryover @ _unit_residuals(model, values, weights)
        self._overlaps = carryover @ others.basis
        self.n_terms = carryover.shape[1]
        self.df = others.df - self.n_terms

    @property
    def testable(self) -> bool:
        return self.n_terms > 0 and self.df > 0

    def explained(self, signs: np.ndarray) -> np.ndarray:
        """The partial R² of carryover, as an array of shape (n_flips, n_measures)."""
        overlaps = np.tensordot(signs, self._overlaps, 1)
        variances, axes = np.linalg.eigh(np.eye(self.n_terms) - overlaps @ overlaps.swapaxes(1, 2))
        # Some flips make a carryover column collinear with the other columns. It then explains
        # nothing.
        scale = np.sqrt(np.where(variances > 1e-8, variances, np.inf))
        whitened = (axes / scale[:, None]).swapaxes(1, 2) @ np.tensordot(signs, self._scores, 1)
        return np.minimum(np.einsum("ftm,ftm->fm", whitened, whitened), 1)

    def __call__(self, tosses: np.ndarray) -> np.ndarray:
        """For each flip, the log of the measures' mean Bayes factor, up to a constant."""
        log_factors = log_bayes_factors(self.explained(1 - 2.0 * tosses), self.df + self.n_terms)
        n_measures = log_factors.shape[1]
        return log_mean_exp(log_factors, np.full(n_measures, 1 / n_measures))

    def f_test(self) -> float:
        """The p-value of the ordinary F test, in the first measure."""
        explained = self.explained(np.ones((1, len(self._scores))))[0, 0]
        return float(stats.beta.sf(explained, self.n_terms / 2, self.df / 2))


def _unit_residuals(model: CrossoverModel, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each measure's residuals without carryover, at unit length; 0 where it has no value."""
    residuals = np.empty(values.shape)
    for alike in same_gaps(values):
        fit = model.regression([model.arms], weights * ~np.isnan(values[:, :, alike[0]]))
        residuals[:, :, alike] = fit.residuals(values[:, :, alike])
    lengths = np.sqrt(np.sum(residuals**2, axis=(0, 1)))
    return residuals / np.where(lengths > 0, lengths, np.inf)
