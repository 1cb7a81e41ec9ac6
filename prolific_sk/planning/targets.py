"""The smallest trial, or the smallest effect, that reaches a target power."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn.base import BaseEstimator

from prolific_sk.formatting import option
from prolific_sk.notes import caution
from prolific_sk.parameters import check_count, check_share
from prolific_sk.planning.effects import PlannedEffect
from prolific_sk.planning.pilot import Pilot
from prolific_sk.planning.power import power_table
from prolific_sk.planning.scenario import PilotCurves
from prolific_sk.planning.simulation import SimulationOptions, final_test, prepare_simulation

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
