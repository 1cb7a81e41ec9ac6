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
from prolific_sk.notes import caution, collect, tell
from prolific_sk.smoothing.basis import spline_basis

_DAY_SPLINES = 5
# The imbalance must be systematic, and must move an estimate by this many standard errors.
_IMBALANCE_ALPHA = 0.01
_LEAST_SHIFT = 0.5
_PROBLEM = "The arms were measured on different days, and the outcome changes with the day."


def adjust_for_days(data: Observations, family: str) -> Observations:
    """Take the trend over the days out of the curves if it would bias the means, and say so."""
    trial = data.trial
    if not trial.varies_with_day or _is_balanced(trial):
        return data
    by_curve = np.nanmean(data.values, axis=1, dtype=float)[trial.order]
    if not days_bias(trial, by_curve):
        return data
    if family == "binomial":  # no change of 0/1 values can take a trend out
        caution_of_days()
        return data
    trend = trial.unsort(_day_trend(trial, by_curve))[:, None]
    if family == "gaussian":
        values = data.values - trend
    else:
        values = data.values / np.maximum(1 + trend / by_curve.mean(), 0.05)
    tell(
        "adjusted-for-day",
        f"{_PROBLEM} The trend over the days within periods was removed before averaging.",
    )
    return replace(data, values=values)


def caution_of_days() -> None:
    caution(
        "unequal-days",
        f"{_PROBLEM} This biases a mean over the days. Analyse only days that all arms have.",
    )


def days_bias(trial: Trial, by_curve: np.ndarray) -> bool:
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
