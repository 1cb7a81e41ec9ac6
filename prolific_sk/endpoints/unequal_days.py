"""Arms that were measured on different days of a period, while the outcome changes with the day.

A period's mean then differs by arm without any treatment effect, as when subjects stop one arm
early. Days that are missing at random add only noise, which the standard errors already hold.
"""

from dataclasses import replace

import numpy as np

from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.crossover.periods import period_means
from prolific_sk.data.checked import Observations
from prolific_sk.data.trial import Trial
from prolific_sk.notes import Note, caution, collect, emit
from prolific_sk.smoothing.basis import spline_basis

_DAY_SPLINES = 5
# The imbalance must be systematic, and must move an estimate by this many standard errors.
_IMBALANCE_ALPHA = 0.01
_LEAST_SHIFT = 0.5
_PROBLEM = "The arms were measured on different days, and the outcome changes with the day."
_ADJUSTED = Note(
    "adjusted-for-day",
    f"{_PROBLEM} The trend over the days within periods was removed before averaging.",
)


def adjust_for_days(data: Observations, family: str) -> Observations:
    """Take the trend over the days out of the curves if it would bias the means, and say so."""
    trial = data.trial
    if not trial.varies_with_day or _is_balanced(trial):
        return data
    means = data.values.mean(axis=1, dtype=float)
    means[np.isnan(means)] = np.nanmean(data.values[np.isnan(means)], axis=1, dtype=float)
    by_curve = means[trial.order]
    if not _days_bias(trial, by_curve):
        return data
    if family == "binomial":  # no change of 0/1 values can take a trend out
        text = "This biases a mean over the days. Analyse only days that all arms have."
        caution("unequal-days", f"{_PROBLEM} {text}")
        return data
    trend = trial.unsort(_day_trend(trial, by_curve))[:, None]
    if family == "gaussian":
        values = data.values - trend
    else:
        values = data.values / np.maximum(1 + trend / by_curve.mean(), 0.05)
    emit(_ADJUSTED)
    return replace(data, values=values)


def adjust_summaries(trial: Trial, by_curve: np.ndarray) -> np.ndarray:
    """The same for a number or NaN for each curve, in the trial's order."""
    if not _days_bias(trial, by_curve):
        return by_curve
    emit(_ADJUSTED)
    return by_curve - _day_trend(trial, by_curve)


def _days_bias(trial: Trial, by_curve: np.ndarray) -> bool:
    """``by_curve`` has a number or NaN for each curve, in the trial's order."""
    used = ~np.isnan(by_curve)
    if not trial.varies_with_day or (used.all() and _is_balanced(trial)):
        return False
    both = np.column_stack([_day_trend(trial, by_curve), by_curve])
    with collect(silent=True):  # the analysis itself gives the notes on this design
        model = CrossoverModel.of(trial, used)
    effects = model.fit(period_means(trial, trial.unsort(both), used)).contrast(model.arm_weights)
    systematic = effects.p_values("two-sided")[:, 0] < _IMBALANCE_ALPHA
    large = np.abs(effects.estimate[:, 0]) > _LEAST_SHIFT * effects.standard_error[:, 1]
    return bool(np.any(systematic & large))


def _is_balanced(trial: Trial) -> bool:
    """Whether every subject's period has the same days."""
    sizes = np.bincount(trial.cell)
    return not np.ptp(sizes) and not np.ptp(trial.axis().reshape(len(sizes), -1), axis=0).any()


def _day_trend(trial: Trial, by_curve: np.ndarray) -> np.ndarray:
    """A spline in the day with mean 0, fitted with a level for each subject's period."""
    day, used = trial.axis(), ~np.isnan(by_curve)
    splines = spline_basis(np.unique(day), _DAY_SPLINES)(day)
    weights = used[:, None].astype(float)
    sums, counts = (np.add.reduceat(x, trial.cell_starts) for x in (splines * weights, weights))
    within = (splines - (sums / np.maximum(counts, 1))[trial.cell])[used]
    trend = splines @ np.linalg.lstsq(within, by_curve[used], rcond=1e-8)[0]
    return trend - trend[used].mean()
