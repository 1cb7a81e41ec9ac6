"""Simulated minute counts shaped like the paper's study of cats with arthritis."""

import numpy as np
import pandas as pd
from scipy.special import expit

from prolific_sk.data.grid import clock_labels
from prolific_sk.data.named_columns import with_covariates
from prolific_sk.data.planned_sequences import PAPER_SEQUENCES, parse_sequences
from prolific_sk.parameters import RandomState, check_count, check_share, draw_seed

_HOURS = np.arange(1440) / 60


def make_activity_trial(
    n_subjects: int = 58,
    effect: float = 0.2,
    carryover: float = 0.0,
    random_state: RandomState = None,
    *,
    n_days: int = 20,
    lost_days: float = 0.08,
    dropout: float = 0.1,
    as_frame: bool = False,
) -> tuple[np.ndarray | pd.DataFrame, pd.DataFrame]:
    """Simulate a four-period crossover of activity counts. No real animal's data is used.

    Most minutes are zero. Activity comes in bouts, peaks at breakfast and in the evening, falls
    with age, weight and severity, and rises at weekends. Subjects have their own level and
    rhythm, quiet weeks, and days that resemble the day before. The drug makes an active minute
    more likely during waking hours; it builds up over the first days and then fades a little.

    Parameters
    ----------
    n_subjects : int, default=58
    effect : float, default=0.2
        The drug's largest effect on the log odds that a minute is active. 0 is a null trial.
    carryover : float, default=0.0
        The share of the effect that is left at the start of the washout; it halves in 3 days.
    random_state : int, optional
    n_days : int, default=20
        Days in each period.
    lost_days : float, default=0.08
        The chance that a day after the trial's first has no record.
    dropout : float, default=0.1
        The chance that a subject leaves after a random period.
    as_frame : bool, default=False
        Return the counts as a DataFrame whose columns are clock times.

    Returns
    -------
    counts : integer array or DataFrame of shape (n_curves, 1440)
    design : DataFrame
        ``subject``, ``period``, ``day``, ``treatment``, ``carryover``, and the named covariates
        ``age`` (years, on that day), ``weight`` (kg), ``severity`` and ``weekend``.

    Examples
    --------
    >>> from prolific_sk import make_activity_trial
    >>> counts, design = make_activity_trial(n_subjects=6, random_state=0)
    >>> counts.shape[1], bool((counts == 0).mean() > 0.6)
    (1440, True)
    """
    check_count("n_subjects", n_subjects)
    check_count("n_days", n_days)
    check_share("lost_days", lost_days, zero=True)
    check_share("dropout", dropout, zero=True, one=True)
    rng = np.random.default_rng(draw_seed(random_state))
    planned = parse_sequences(PAPER_SEQUENCES)
    sequence = planned.allocate(n_subjects, None, rng)
    shape = (n_subjects, planned.n_periods, n_days)
    recorded = rng.random(shape) >= lost_days
    recorded[:, 0, 0] = True
    completed = planned.periods_completed(n_subjects, dropout, rng)
    recorded &= (np.arange(planned.n_periods) < completed[:, None])[..., None]
    subject, period, day = np.nonzero(recorded)
    elapsed = period * n_days + day

    width = len(str(n_subjects))
    age = np.clip(rng.normal(12, 2.8, n_subjects), 6, 21).round(1)
    design = pd.DataFrame(
        {
            "subject": [f"cat{number + 1:0{width}d}" for number in subject],
            "period": period + 1,
            "day": day + 1,
            **planned.columns(sequence[subject], period),
            "age": age[subject] + elapsed / 365.25,
            "weight": np.clip(rng.normal(5.2, 1.2, n_subjects), 2.5, 10).round(1)[subject],
            "severity": rng.gamma(4, 4, n_subjects).round()[subject],
            "weekend": ((elapsed + rng.integers(7, size=n_subjects)[subject]) % 7 >= 5).astype(int),
        }
    )

    # The log odds of activity are a weighted sum of five shapes: a constant, and bumps for
    # breakfast, midday, the evening and the waking hours.
    waking = expit(2 * (_HOURS - 6)) * expit(2 * (22 - _HOURS))
    shapes = np.array([np.ones(1440), _bump(7, 1.3), _bump(13, 2.5), _bump(19, 2), waking])
    weights = rng.normal([-2.1, 1.3, 0, 1.1, 0.2], [0.35, 0.3, 0.3, 0.3, 0], (n_subjects, 5))
    weights = weights[subject] + rng.normal(0, [0, 0.25, 0.25, 0.25, 0], (len(day), 5))
    days_alike = 0.14 * rng.standard_normal(shape)
    for today in range(1, n_days):
        days_alike[..., today] += 0.4 * days_alike[..., today - 1]
    weights[:, 0] += days_alike[recorded] + rng.normal(0, 0.07, shape[:2])[subject, period]
    baseline = design[["age", "weight", "severity"]].to_numpy() - [12, 5.2, 16]
    weights[:, 0] -= baseline @ [0.04, 0.05, 0.012] + 0.02 * period
    weights[:, 2] += 0.3 * design["weekend"].to_numpy()
    course = (1 - np.exp(-(day + 1) / 2)) * np.exp(-day / 40) / 0.84
    weights[:, 4] += effect * design["treatment"].to_numpy() * course
    weights[:, 4] += effect * carryover * design["carryover"].to_numpy() * 0.5 ** (day / 3)

    counts = np.zeros((len(day), 1440), dtype=np.int32)
    for start in range(0, len(day), 256):
        chance = expit(weights[start : start + 256] @ shapes)
        # One draw for each four minutes makes bouts.
        active = np.repeat(rng.random((len(chance), 360)), 4, axis=1) < chance
        counts[start : start + 256][active] = np.ceil(rng.lognormal(3.8, 1.2, active.sum()))
    design = with_covariates(design, ["age", "weight", "severity", "weekend"])
    return (pd.DataFrame(counts, columns=clock_labels(_HOURS)) if as_frame else counts), design


def _bump(centre: float, width: float) -> np.ndarray:
    return np.exp(-(((_HOURS - centre) / width) ** 2) / 2)
