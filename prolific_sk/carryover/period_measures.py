"""The measures of each subject's period in which the approximate test looks for carryover."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from prolific_sk.crossover.periods import period_means
from prolific_sk.curve_test.projection import finest_windows, window_dictionary
from prolific_sk.data.channels import LOG_TOTAL, PROFILE, VOLUME, WHOLE_DAY
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.curves import Curves, are_counts
from prolific_sk.data.trial import Trial
from prolific_sk.mixed.whitening import period_precisions

# The weights of the measures in the pooled test. The curves' level gets most, so that the power
# stays close to that of the ordinary linear model.
_WEIGHTED_LEVEL, _PLAIN_LEVEL, _EARLY_LEVEL, _WINDOWS = 3.0, 1.0, 1.0, 1.0
_EACH_VIEW = 0.4
# Carryover fades: a day's weight halves this many times from the period's first day to its last.
_HALVINGS = 4


@dataclass(frozen=True)
class Measures:
    """``values`` is subjects by periods by measures, and ``precision`` subjects by periods.

    ``weight`` is their part in the pooled test. ``is_plain`` marks the one unweighted measure
    that the ordinary linear model would take.
    """

    channel: Hashable
    values: np.ndarray
    precision: np.ndarray
    weight: float
    is_plain: bool = False


def plain_measures(means: np.ndarray, channel: Hashable = None) -> Measures:
    """From one number for each subject's period."""
    means = np.atleast_3d(means)
    return Measures(channel, means, 1.0 * ~np.isnan(means[:, :, 0]), _PLAIN_LEVEL, is_plain=True)


def curve_measures(data: CheckedData, are_columns: bool) -> list[Measures]:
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


def _of_view(trial: Trial, name: Hashable, curves: Curves) -> list[Measures]:
    values = _window_means(curves) if name == PROFILE else curves.values
    measures = [_scanned(trial, name, values, _EACH_VIEW)]
    labels = curves.labels or []
    if name == VOLUME and WHOLE_DAY in labels and LOG_TOTAL in labels:
        measures += _of_level(trial, name, values[:, [*map(labels.index, (WHOLE_DAY, LOG_TOTAL))]])
    return measures


def _of_curves(trial: Trial, name: Hashable, curves: Curves) -> list[Measures]:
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


def _of_level(trial: Trial, name: Hashable, level: np.ndarray) -> list[Measures]:
    """``level`` has each curve's mean, and for counts its logarithm too."""
    precision = _precision(trial, level[:, -1:])
    measures = [
        plain_measures(period_means(trial, level[:, :1]), name),
        Measures(name, period_means(trial, level), precision, _WEIGHTED_LEVEL),
    ]
    if trial.varies_with_day:
        measures.append(Measures(name, _early_means(trial, level), precision, _EARLY_LEVEL))
    return measures


def _scanned(trial: Trial, name: Hashable, values: np.ndarray, weight: float) -> Measures:
    means = period_means(trial, values)
    if trial.varies_with_day:
        means = np.concatenate([means, _early_means(trial, values)], axis=2)
    return Measures(name, means, _precision(trial, values), weight)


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
