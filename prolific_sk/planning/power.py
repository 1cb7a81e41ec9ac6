"""Power by running the real test on simulated trials."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.inference.prolific import PROLIFICTest
from prolific_sk.inference.wording import UNREACHABLE
from prolific_sk.parallel import run_each
from prolific_sk.parameters import RandomState, check_count, draw_seed
from prolific_sk.planning.trials import Pilot, Scenario, read_pilot

_BATCH = 5


def final_test(test: Any) -> PROLIFICTest:
    """The test itself, which may be a Pipeline's last step."""
    last = test[-1] if isinstance(test, Pipeline) else test
    if not isinstance(last, PROLIFICTest):
        raise ValueError(f"test must be a PROLIFICTest or a Pipeline that ends in one: {test!r}.")
    return last


@dataclass(frozen=True)
class PowerStudy:
    """A test, a scenario, and how to run trials of it."""

    test: Any
    scenario: Scenario
    seed: int
    n_jobs: int | None
    verbose: int

    def rejections(self, n_subjects: int, multiple: float, trials: range) -> int:
        """A trial's number sets its seed, so the count is the same however the work is shared."""
        tasks = [
            (n_subjects, multiple, trials[i : i + _BATCH]) for i in range(0, len(trials), _BATCH)
        ]
        label = f"{n_subjects} subjects" + (f", effect × {multiple:.3g}" if multiple != 1 else "")
        progress = label if self.verbose else None
        outcomes = run_each(
            self._run, tasks, n_jobs=self.n_jobs, prefer="processes", progress=progress
        )
        failures = [failure for _, failed, _ in outcomes for failure in failed]
        if len(failures) == len(trials):
            raise ValueError(f"No simulated trial of {label} could be analysed. {failures[0]}")
        if failures:
            warnings.warn(
                f"{len(failures)} of {len(trials)} simulated trials could not be analysed and "
                f"count as not rejecting. The first said: {failures[0]}",
                AssumptionWarning,
                stacklevel=3,
            )
        for caution in sorted({note for *_, notes in outcomes for note in notes})[:1]:
            warnings.warn(f"With {n_subjects} subjects: {caution}", AssumptionWarning, stacklevel=3)
        return sum(count for count, *_ in outcomes)

    def _run(self, task: tuple[int, float, range]) -> tuple[int, list[str], set[str]]:
        n_subjects, multiple, trials = task
        count, failures, cautions = 0, [], set()
        for number in trials:
            rng = np.random.default_rng([self.seed, number])
            curves, design = self.scenario.draw(n_subjects, multiple, rng)
            test = clone(self.test)
            last = final_test(test).set_params(random_state=draw_seed(rng), n_jobs=1, verbose=0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # they would repeat for every trial
                try:
                    test.fit(curves, design)
                except ValueError as error:
                    failures.append(str(error))
                else:
                    count += last.decide()
                    cautions |= {note for note in last.notes_ if note.startswith(UNREACHABLE)}
        return count, failures, cautions

    def warn_if_pilot_is_small(self, n_subjects: int) -> None:
        if isinstance(self.scenario.source, Pilot):
            self.scenario.source.warn_if_small(n_subjects)


def plan_study(
    test: Any,
    pilot_curves: Any,
    pilot_design: pd.DataFrame | None,
    effect: Any,
    *,
    sequences: Sequence[Sequence[Any]] | None = None,
    control: Any = "B",
    allocation: Sequence[float] | None = None,
    days_per_period: int | None = None,
    dropout: float = 0.0,
    carryover_effect: Any = None,
    effect_scale: str = "additive",
    n_resamples: int | None = 999,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: int = 0,
) -> PowerStudy:
    """Check the options that ``estimate_power`` describes."""
    test = clone(test)
    last = final_test(test)
    last.check_params()
    if n_resamples is not None:
        check_count("n_resamples", n_resamples)
        last.set_params(
            n_resamples=min(max(n_resamples, math.ceil(40 / last.alpha)), last.n_resamples)
        )
    if callable(pilot_curves):
        if sequences or allocation or days_per_period or dropout or pilot_design is not None:
            raise ValueError(
                "A simulator makes its own design: pass pilot_design=None, and give it the "
                "sequences, allocation, days and dropout itself."
            )
        source = pilot_curves
    elif effect is None:
        raise ValueError("A pilot is untreated, so it needs an effect: a number or a function.")
    else:
        source = read_pilot(
            pilot_curves, pilot_design, sequences, control, allocation, days_per_period, dropout
        )
    grid = getattr(last.fpca, "grid", None) if last is test else None
    scenario = Scenario(source, effect, carryover_effect, effect_scale, grid)
    return PowerStudy(test, scenario, draw_seed(random_state), n_jobs, verbose)


def power_table(name: str, values: Any, rejections: Any, n_trials: Any) -> pd.DataFrame:
    """Rates with their binomial standard errors."""
    power = np.asarray(rejections) / n_trials
    error = np.sqrt(power * (1 - power) / n_trials)
    return pd.DataFrame(
        {name: values, "power": power, "standard_error": error, "n_trials": n_trials}
    )


def estimate_power(
    test: Any,
    pilot_curves: Any,
    pilot_design: pd.DataFrame | None,
    effect: Any,
    n_subjects: int | Sequence[int],
    *,
    n_trials: int = 200,
    **options: Any,
) -> pd.DataFrame:
    """The power of a planned trial, from untreated pilot records or a simulator.

    Each simulated trial draws subjects from the pilot, randomises them to the planned
    sequences, adds the effect and runs the real test.

    Parameters
    ----------
    test : PROLIFICTest, AdaptedZCTest, or a Pipeline that ends in one
    pilot_curves : array, DataFrame or callable
        Untreated curves; or a simulator, called as ``simulator(n_subjects=, random_state=)``,
        that returns curves and a design, as ``make_crossover`` does.
    pilot_design : DataFrame or None
        ``subject``, and ``period``, ``day`` and covariates if there are any; None for a
        simulator. Treatment labels are not read. If it has fewer periods than planned, each
        subject's record is cut into periods whose days count from 1.
    effect : callable, number, dict of these by arm, or None
        ``effect(position, day)`` gets two arrays of one shape, in the units of the curves' grid
        (0 to 1 if unlabelled, hours for clock times) and of the design's ``day``. None adds
        nothing to a simulator's own effect.
    n_subjects : int or list of int
    n_trials : int, default=200
        Simulated trials for each size.
    sequences : list, optional
        Such as ``["AB", "BA"]``, with ``-`` for a washout or baseline. By default AB/BA for a
        pilot of two periods, ABB/BAA for three, and otherwise the paper's ``["A-B-", "B-A-"]``.
    control : label, default="B"
    allocation : list of float, optional
        The sequences' relative sizes.
    days_per_period : int, optional
        By default as many as the pilot has. A subject's days are never used twice.
    dropout : float, default=0.0
        The chance that a subject leaves after a random period, on top of the pilot's own losses.
    carryover_effect : callable or number, optional
        Added in the period after an active one.
    effect_scale : {"additive", "log"}, default="additive"
        "log" adds the effect to log(1 + value), for a Pipeline that starts from counts. Counts
        stay at or above zero.
    n_resamples : int or None, default=999
        A cap on the test's own ``n_resamples``, for speed; never below 40 / ``alpha``.
    n_jobs : int, optional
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
    """
    check_count("n_trials", n_trials)
    sizes = np.atleast_1d(n_subjects).tolist()
    for size in sizes or [None]:
        check_count("n_subjects", size, least=2)
    study = plan_study(test, pilot_curves, pilot_design, effect, **options)
    study.warn_if_pilot_is_small(max(sizes))
    rejections = [study.rejections(size, 1.0, range(n_trials)) for size in sizes]
    return power_table("n_subjects", sizes, rejections, n_trials)


@dataclass(frozen=True)
class _PowerScorer:
    effect: Any
    n_subjects: int
    options: dict[str, Any]

    def __call__(self, estimator: Any, X: Any, y: pd.DataFrame) -> float:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A pilot of", AssumptionWarning)
            table = estimate_power(estimator, X, y, self.effect, self.n_subjects, **self.options)
        return float(table["power"].iloc[0])


def make_power_scorer(
    effect: Any,
    n_subjects: int,
    *,
    n_trials: int = 40,
    random_state: RandomState = 0,
    **options: Any,
) -> _PowerScorer:
    """A scorer for ``GridSearchCV``: power against the effect that you expect.

    The held-out subjects serve as a pilot. Their real treatment labels are not read, so a test
    tuned this way stays exact. Every candidate meets the same simulated trials.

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
