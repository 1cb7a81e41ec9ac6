"""Power, and the smallest trial or effect that reaches a target power."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special
from sklearn.base import BaseEstimator

from prolific_sk._formatting import option
from prolific_sk._notes import caution, collect, emit
from prolific_sk._parameters import RandomState, check_count, check_share, draw_seed
from prolific_sk._planning.effects import PlannedEffect
from prolific_sk._planning.pilot import Pilot, PilotCurves
from prolific_sk._planning.simulation import SimulationOptions, final_test, prepare_simulation
from prolific_sk._trial.curves import CurveInput

# Power by running the real test on simulated trials.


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

    def __reduce__(self) -> tuple[Any, ...]:
        # It is stored as the public call that made it.
        return partial(make_power_scorer, **self.options), (self.effect, self.n_subjects)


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


# The smallest trial, or the smallest effect, that reaches a target power.

_BRACKETING_TRIALS = 30
_MOST_DOUBLINGS = 20
_LARGEST_RATIO = 100


@dataclass(frozen=True, repr=False)
class PowerTarget:
    """Where the power curve crosses a target.

    Attributes
    ----------
    estimate : number
    lower, upper : number
        A 95% confidence interval for the simulation's error; it does not cover an untypical pilot.
    power : float
        The target.
    curve : DataFrame
        The simulated points, for ``PowerCurveDisplay``.
    ratio, ratio_lower, ratio_upper : float or None
        From ``detectable_effect`` on the scales "ratio" and "bouts": the detectable ratio, and
        its interval. If the effect varies, it is the ratio where the effect is strongest.

    Examples
    --------
    >>> import pandas as pd
    >>> PowerTarget(40, 36, 45, 0.8, pd.DataFrame())
    PowerTarget(estimate=40, lower=36, upper=45, power=0.8)
    """

    estimate: float
    lower: float
    upper: float
    power: float
    curve: pd.DataFrame
    ratio: float | None = None
    ratio_lower: float | None = None
    ratio_upper: float | None = None

    def __repr__(self) -> str:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        shown = [f"{k}={v!r}" for k, v in values.items() if k != "curve" and v is not None]
        return f"PowerTarget({', '.join(shown)})"


def required_subjects(
    test: BaseEstimator,
    pilot_curves: PilotCurves,
    pilot_design: pd.DataFrame | None,
    effect: PlannedEffect | None,
    power: float = 0.8,
    *,
    min_subjects: int = 6,
    max_subjects: int = 500,
    n_trials: int = 200,
    **options: Unpack[SimulationOptions],
) -> PowerTarget:
    """The smallest number of subjects that reaches ``power``.

    Parameters
    ----------
    test, pilot_curves, pilot_design, effect, **options
        As for ``estimate_power``.
    power : float, default=0.8
    min_subjects, max_subjects : int, default=6 and 500
        The range to search. It is an error if the largest is not enough.
    n_trials : int, default=200
        Simulated trials at each of three sizes around the answer.

    Returns
    -------
    PowerTarget
        Whole numbers, rounded up.

    Examples
    --------
    >>> from prolific_sk import PROLIFICTest, make_crossover, required_subjects
    >>> curves, design = make_crossover(n_subjects=20, n_days=1, n_points=12, random_state=0)
    >>> target = required_subjects(PROLIFICTest(), curves, design, 0.2, n_trials=20, random_state=0)
    >>> target.lower <= target.estimate <= target.upper
    True
    """
    check_count("min_subjects", min_subjects, least=2)
    simulation = prepare_simulation(test, pilot_curves, pilot_design, effect, **options)
    if isinstance(simulation.scenario.source, Pilot):
        min_subjects = max(min_subjects, len(simulation.scenario.source.sequences.arm))
    check_count("max_subjects", max_subjects, least=min_subjects + 1)
    simulation.scenario.check_effect(min(max(min_subjects, 24), max_subjects))
    target = _find_crossing(
        lambda size, trials: simulation.rejections(int(size), 1.0, trials),
        "n_subjects",
        start=24,
        limits=(min_subjects, max_subjects),
        power=power,
        n_trials=n_trials,
    )
    simulation.warn_if_pilot_is_small(math.ceil(target.estimate))
    whole = [
        v if math.isinf(v) else math.ceil(v) for v in (target.estimate, target.lower, target.upper)
    ]
    return replace(target, estimate=whole[0], lower=whole[1], upper=whole[2])


def detectable_effect(
    test: BaseEstimator,
    pilot_curves: PilotCurves,
    pilot_design: pd.DataFrame | None,
    effect: PlannedEffect | None,
    n_subjects: int,
    power: float = 0.8,
    *,
    n_trials: int = 200,
    **options: Unpack[SimulationOptions],
) -> PowerTarget:
    """The smallest multiple of ``effect`` that a trial of ``n_subjects`` finds with ``power``.

    On the scales "ratio" and "bouts" it is the logarithm that is multiplied: twice the ratio 1.2
    is 1.44. Read the result's ``ratio``. An ``effect`` below 1 searches among falls.

    Parameters
    ----------
    test, pilot_curves, pilot_design, effect, **options
        As for ``estimate_power``. ``effect`` gives the shape, and the size to start from.
    n_subjects : int
    power : float, default=0.8
    n_trials : int, default=200
        Simulated trials at each of three sizes around the answer.

    Returns
    -------
    PowerTarget
        Multiples of ``effect``, and on a scale of ratios the detectable ``ratio`` too.

    Examples
    --------
    >>> from prolific_sk import PROLIFICTest, detectable_effect, make_crossover
    >>> curves, design = make_crossover(n_subjects=20, n_days=1, n_points=12, random_state=0)
    >>> test = PROLIFICTest()
    >>> target = detectable_effect(test, curves, design, 0.2, 20, n_trials=20, random_state=0)
    >>> 0.3 < target.estimate < 2
    True
    """
    check_count(option("n_subjects", "--subjects"), n_subjects, least=2)
    if effect is None:
        raise ValueError("detectable_effect needs an effect to scale: a number or a function.")
    simulation = prepare_simulation(test, pilot_curves, pilot_design, effect, **options)
    if getattr(final_test(simulation.test), "margin", None) is not None:
        raise ValueError(
            "A test with a margin has no smallest detectable effect. Use "
            + option("required_subjects, or estimate_power", "--target alone, or --subjects alone")
            + " at each effect that you think likely."
        )
    simulation.warn_if_pilot_is_small(n_subjects)
    scenario = simulation.scenario
    scenario.check_effect(n_subjects)
    untreated = scenario.untreated(n_subjects, 0)
    peak = scenario.effect.peak(untreated.layout, untreated.design)
    is_ratio, largest = scenario.effect.is_ratio, 2.0**_MOST_DOUBLINGS
    if peak == float(is_ratio):
        raise ValueError(f"effect={peak:g} is no effect, at any multiple. Give one to start from.")
    if is_ratio:
        largest = math.log(_LARGEST_RATIO) / abs(math.log(peak))
    target = _find_crossing(
        lambda multiple, trials: simulation.rejections(n_subjects, multiple, trials),
        "effect_multiple",
        start=1.0,
        limits=(2.0**-_MOST_DOUBLINGS, largest),
        power=power,
        n_trials=n_trials,
    )
    if not is_ratio:
        return target
    scenario.check_effect(n_subjects, target.estimate)
    lower, upper = sorted([peak**target.lower, peak**target.upper])
    curve = target.curve.assign(ratio=peak ** target.curve["effect_multiple"])
    ratio = peak**target.estimate
    return replace(target, curve=curve, ratio=ratio, ratio_lower=lower, ratio_upper=upper)


def _find_crossing(
    rejections: Callable[[float, range], int],
    name: str,
    start: float,
    limits: tuple[float, float],
    power: float,
    n_trials: int,
) -> PowerTarget:
    """Bracket the target with a few trials, then spend the rest near it and fit a probit curve."""
    check_share(option("power", "--target"), power)
    check_count(option("n_trials", "--trials"), n_trials)
    tried: dict[float, np.ndarray] = {}
    whole = isinstance(start, int)

    def visit(value: float, count: int) -> tuple[float, float]:
        value = float(np.clip(value, *limits))
        value = round(value) if whole else value
        # Each visit has seeds of its own, so that the points' errors are independent.
        first = int(sum(counts[1] for counts in tried.values()))
        outcome = np.array([rejections(value, range(first, first + count)), count])
        tried[value] = tried.get(value, 0) + outcome
        return value, tried[value][0] / tried[value][1]

    n_bracketing = min(_BRACKETING_TRIALS, n_trials)
    value, rate = visit(start, n_bracketing)
    factor, limit = (0.5, limits[0]) if rate >= power else (2.0, limits[1])
    while (rate >= power) == (factor < 1) and value != limit:
        value, rate = visit(value * factor, n_bracketing)
    if (rate >= power) == (factor < 1):
        value, rate = visit(value, n_trials)
    place = f"{value:g} subjects" if whole else f"{value:g} times the effect"
    if rate < power and value == limits[1]:
        raise ValueError(
            f"Power is only {rate:.0%} with {place}, where the search ends. Try a larger effect, "
            f"more days or more subjects{option(' (max_subjects)', '')}."
        )
    if rate >= power and value == limits[0]:
        caution(
            "target-uncertain",
            f"Power is already {rate:.0%} with {place}, where the search ends.",
        )
        return PowerTarget(value, value, value, power, _table(name, tried))
    centre = value / np.sqrt(factor)
    # Power depends on the effect times the square root of the size, so sizes need wider steps.
    reach = 1.3 if whole else 1.15
    for step in (1, 1 / reach, reach):
        guess = _probit_crossing(tried, centre, power)[0]
        centre = float(np.clip(guess, centre / 1.5, centre * 1.5))
        visit(centre * step, n_trials)
    estimate, lower, upper = _probit_crossing(tried, centre, power)
    estimate, lower = (float(np.clip(v, *limits)) for v in (estimate, lower))
    return PowerTarget(estimate, lower, max(upper, estimate), power, _table(name, tried))


def _table(name: str, tried: dict[float, np.ndarray]) -> pd.DataFrame:
    values = sorted(tried)
    counts = np.array([tried[value] for value in values])
    return power_table(name, values, counts[:, 0], counts[:, 1])


def _probit_crossing(
    tried: dict[float, np.ndarray], centre: float, power: float
) -> tuple[float, float, float]:
    """The crossing of a probit in the logarithm, with its profile-likelihood interval.

    The model is P(reject) = Phi(Phi^-1(power) + slope * (log(value / centre) - crossing)). The
    interval holds the crossings whose deviance is within chi-squared(1) at 95% of the least.
    Only points near ``centre`` count, so the curve's shape further off does not matter.
    """
    near = [value for value in tried if centre / 2.2 <= value <= centre * 2.2]
    place = np.log(np.array(near) / centre)
    hits, runs = np.array([tried[value] for value in near]).T

    def deviance(crossing: float) -> float:
        def at_slope(log_slope: float) -> float:
            score = special.ndtri(power) + np.exp(log_slope) * (place - crossing)
            return -2 * (hits @ special.log_ndtr(score) + (runs - hits) @ special.log_ndtr(-score))

        return optimize.minimize_scalar(at_slope, bounds=(-3, 3), method="bounded").fun

    crossings = np.linspace(-1.5, 1.5, 401)
    deviances = np.array([deviance(crossing) for crossing in crossings])
    inside = crossings[deviances <= deviances.min() + special.ndtri(0.975) ** 2]
    lower = 0.0 if inside[0] == crossings[0] else centre * np.exp(inside[0])
    upper = np.inf if inside[-1] == crossings[-1] else centre * np.exp(inside[-1])
    return float(centre * np.exp(crossings[deviances.argmin()])), float(lower), float(upper)
