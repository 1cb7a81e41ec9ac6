"""Power by running the real test on simulated trials."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from prolific_sk.data.curves import CurveInput
from prolific_sk.formatting import option
from prolific_sk.notes import collect, emit
from prolific_sk.parameters import RandomState, check_count, draw_seed
from prolific_sk.planning.effects import PlannedEffect
from prolific_sk.planning.scenario import PilotCurves
from prolific_sk.planning.simulation import SimulationOptions, prepare_simulation


def power_table(
    name: str, values: ArrayLike, rejections: ArrayLike, n_trials: np.ndarray | int
) -> pd.DataFrame:
    """Rates with their binomial standard errors."""
    power = np.asarray(rejections) / n_trials
    standard_error = np.sqrt(power * (1 - power) / n_trials)
    return pd.DataFrame(
        {name: values, "power": power, "standard_error": standard_error, "n_trials": n_trials}
    )


def estimate_power(
    test: BaseEstimator,
    pilot_curves: PilotCurves,
    pilot_design: pd.DataFrame | None,
    effect: PlannedEffect | None,
    n_subjects: int | Sequence[int],
    *,
    n_trials: int = 200,
    **options: Unpack[SimulationOptions],
) -> pd.DataFrame:
    """The power of a planned trial, from untreated pilot records or a simulator.

    Each simulated trial draws subjects from the pilot, randomises them to the planned
    sequences, applies the effect and runs the real test. The power is that of the test's own
    question: with several arms the one that ``compare`` asks, and with a margin, equivalence.

    Parameters
    ----------
    test : estimator
        A test of this package, such as ``PROLIFICTest`` or ``SummaryTest``, or a Pipeline that
        ends in one.
    pilot_curves : array, DataFrame or callable
        Untreated curves, with or without channels; or a simulator, called as
        ``simulator(n_subjects=, random_state=)``, that returns curves and a design, as
        ``make_crossover`` does.
    pilot_design : DataFrame or None
        ``subject``, and ``period``, ``day`` and covariates if there are any; None for a
        simulator. Treatment labels are not read. If it has fewer periods than planned, each
        subject's record is cut into periods whose days count from 1.
    effect : callable, number, dict of these by arm, or None
        ``effect(position, day)`` gets two arrays of one shape, in the units of the curves' grid
        (0 to 1 if unlabelled, hours for clock times) and of the design's ``day``. Its meaning
        depends on ``effect_scale``. None adds nothing to a simulator's own effect.
    n_subjects : int or list of int
    n_trials : int, default=200
        Simulated trials for each size.
    sequences : list, optional
        Such as ``["AB", "BA"]``, with ``-`` for a washout or baseline. By default AB/BA for a
        pilot of two periods (or two curves a subject), ABB/BAA for three, and otherwise the
        paper's ``["A-B-", "B-A-"]``.
    control : label, default="B"
    allocation : list of float, optional
        The sequences' relative sizes.
    days_per_period : int, optional
        By default as many as the pilot has. A subject's days are never used twice.
    dropout : float, default=0.0
        The chance that a subject leaves after a random period, on top of the pilot's own losses.
    carryover_effect : callable or number, optional
        The effect in the period after an active one, on the same scale.
    effect_scale : {"additive", "ratio", "bouts", "log"}, default="additive"
        For counts, use both "ratio" and "bouts", and rely on the lower power. The effect is
        then the ratio of mean counts: 1.2 is a rise of 20%, 0.8 a fall of 20%, and 1 no change.
        "ratio" multiplies each value, and rounds at random if all are whole. "bouts" changes the
        time spent active and keeps its intensity: bouts are dropped, or repeated in nearby rest.
        "log" adds the effect to log(1 + value), and keeps values at or above zero. That moves the
        zeros too, which no treatment does, so it warns if there are many.
    effect_spread : float, default=0.5
        The coefficient of variation of subjects' responses; 0 if all respond alike. Each subject's
        effect, or log ratio, is multiplied by a gamma variable. The mean effect, or ratio, stays
        ``effect``.
    effect_channels : list, optional
        The channels that the effect moves; by default all. An array's are numbered from 0.
    n_resamples : int or None, default=999
        A cap on the test's own ``n_resamples``, for speed; never below 40 / ``alpha``.
    n_jobs : int, optional
        Worker processes; -1 for one on each core. The result does not depend on it.
    random_state : int, optional
    verbose : int, default=0
        Show a progress bar.

    Returns
    -------
    DataFrame
        ``n_subjects``, ``power``, ``standard_error`` and ``n_trials``. The standard error is the
        simulation's; it does not include the chance that the pilot is untypical.

    Examples
    --------
    >>> from prolific_sk import PROLIFICTest, estimate_power, make_crossover
    >>> curves, design = make_crossover(n_subjects=12, n_days=3, random_state=0)
    >>> table = estimate_power(PROLIFICTest(), curves, design, lambda position, day: 0.5 * day,
    ...                        n_subjects=16, n_trials=5, random_state=0)
    >>> table["power"].tolist()
    [1.0]

    A fall of 30% in the time spent active, in simulated cats:

    >>> from sklearn.pipeline import make_pipeline
    >>> from prolific_sk import ActivityProfile, make_activity_trial
    >>> counts, design = make_activity_trial(16, effect=0, n_days=5, random_state=0)
    >>> table = estimate_power(make_pipeline(ActivityProfile(), PROLIFICTest()), counts, design,
    ...                        0.7, n_subjects=30, effect_scale="bouts", n_trials=4, random_state=0)
    >>> table["power"].tolist()
    [1.0]
    """
    check_count(option("n_trials", "--trials"), n_trials)
    sizes = np.atleast_1d(n_subjects).tolist()
    for size in sizes or [None]:
        check_count(option("n_subjects", "--subjects"), size, least=2)
    simulation = prepare_simulation(test, pilot_curves, pilot_design, effect, **options)
    simulation.warn_if_pilot_is_small(max(sizes))
    simulation.scenario.check_effect(max(sizes))
    rejections = [simulation.rejections(size, 1.0, range(n_trials)) for size in sizes]
    return power_table("n_subjects", sizes, rejections, n_trials)


@dataclass(frozen=True)
class _PowerScorer:
    effect: PlannedEffect
    n_subjects: int
    options: dict[str, Any]  # keywords of estimate_power, which checks them

    blind: ClassVar[bool] = True  # it reads no treatment label

    def __call__(self, estimator: BaseEstimator, X: CurveInput, y: pd.DataFrame) -> float:
        with collect(silent=True) as notes:
            table = estimate_power(estimator, X, y, self.effect, self.n_subjects, **self.options)
        emit(*(note for note in notes if note.code != "small-pilot"))
        return float(table["power"].iloc[0])


def make_power_scorer(
    effect: PlannedEffect,
    n_subjects: int,
    *,
    n_trials: int = 40,
    random_state: RandomState = 0,
    **options: object,
) -> _PowerScorer:
    """A scorer for ``GridSearchCV``: power against the effect that you expect.

    The held-out subjects serve as a pilot. Their real treatment labels are not read, so a test
    tuned this way stays exact. Every candidate gets the same simulated trials.

    Parameters
    ----------
    effect : callable or number
        As for ``estimate_power``. Choose a size at which power is well below 1.
    n_subjects : int
        The size of the simulated trials.
    n_trials : int, default=40
        For each candidate and fold.
    random_state : int, default=0
    **options
        Passed to ``estimate_power``. Give ``sequences`` unless they are the usual ones.

    Returns
    -------
    callable

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from prolific_sk import PROLIFICTest, SubjectKFold, make_crossover, make_power_scorer
    >>> curves, design = make_crossover(n_subjects=20, n_days=3, random_state=0)
    >>> search = GridSearchCV(PROLIFICTest(), {"n_extra": [0, 3]}, cv=SubjectKFold(2),
    ...                       scoring=make_power_scorer(0.2, n_subjects=20, n_trials=4))
    >>> search.fit(curves, design).best_params_
    {'n_extra': 3}
    """
    fixed = {"n_trials": n_trials, "random_state": draw_seed(random_state)}
    return _PowerScorer(effect, n_subjects, options | fixed)
