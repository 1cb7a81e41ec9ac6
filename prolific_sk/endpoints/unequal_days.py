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
from prolific_sk.notes import Note, collect, emit
from prolific_sk.smoothing.basis import spline_basis

_DAY_SPLINES = 5
_IMBALANCE_ALPHA = 0.01
# With this note, no p-value is exact: the arms' labels decided that the trend was removed.
ADJUSTED_FOR_DAY = Note(
    "adjusted-for-day",
    "The arms were measured on different days. The trend over the days within periods was removed "
    "before averaging, and the p-values of these averages are approximate.",
)


def adjust_for_days(data: Observations, family: str) -> Observations:
    """Take the trend over the days out of the curves if the arms' days differ, and say so."""
    trial = data.trial
    if not _days_differ(trial, np.ones(trial.n_curves, bool)):
        return data
    emit(ADJUSTED_FOR_DAY)
    means = np.nanmean(data.values, axis=1, dtype=float)
    trend, level = trial.unsort(_day_trend(trial, means[trial.order]))[:, None], means.mean()
    if family == "gaussian" or not trend.any():
        return replace(data, values=data.values - trend)
    scaled = data.values / np.maximum(1 + trend / level, 0.05)
    if family == "binomial":  # a share is raised by scaling down its complement
        raised = 1 - (1 - data.values) / (1 - np.minimum(trend, 0) / (1 - level))
        scaled = np.where(trend < 0, raised, scaled)
    return replace(data, values=scaled)


def adjust_summaries(trial: Trial, by_curve: np.ndarray) -> np.ndarray:
    """The same for a number or NaN for each curve, in the trial's order."""
    if not _days_differ(trial, ~np.isnan(by_curve)):
        return by_curve
    emit(ADJUSTED_FOR_DAY)
    return by_curve - _day_trend(trial, by_curve)


def _days_differ(trial: Trial, used: np.ndarray) -> bool:
    """Whether the arms' days are systematically earlier, or more spread. No outcome is read."""
    if not trial.varies_with_day or (used.all() and _is_balanced(trial)):
        return False
    day = trial.axis() - trial.axis().mean()
    moments = period_means(trial, trial.unsort(np.column_stack([day, day**2])), used)
    with collect(silent=True):  # the analysis itself gives the notes on this design
        model = CrossoverModel.of(trial, used)
    p_values = model.fit(moments).contrast(model.arm_weights).p_values()
    return bool(np.any(p_values < _IMBALANCE_ALPHA / p_values.size))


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
