"""Running a test on many simulated trials."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.notes import caution, collect, with_code
from prolific_sk.parallel import one_blas_thread, run_each
from prolific_sk.parameters import RandomState, check_count, draw_seed
from prolific_sk.permutation.engine import UNREACHABLE
from prolific_sk.planning.effects import Effect
from prolific_sk.planning.pilot import Pilot, read_pilot
from prolific_sk.planning.scenario import Scenario, make_stock

_BATCH = 5

Draw = Callable[..., tuple[Any, pd.DataFrame]]


def final_test(test: Any) -> Any:
    """The test itself, which may be a Pipeline's last step."""
    last = test[-1] if isinstance(test, Pipeline) else test
    if not all(hasattr(last, name) for name in ("decide", "check_params", "alpha")):
        raise ValueError(
            "test must be a PROLIFICTest, AdaptedZCTest, SummaryTest or CurveEquivalenceTest, or a "
            f"Pipeline that ends in one: {test!r}."
        )
    return last


@dataclass(frozen=True)
class PowerSimulation:
    """A test, a scenario, and how to run trials of it."""

    test: Any
    scenario: Scenario
    seed: int
    n_jobs: int | None
    verbose: int

    def rejections(self, n_subjects: int, multiple: float, trials: range) -> int:
        return sum(self.decisions(n_subjects, multiple, trials))

    def decisions(self, n_subjects: int, multiple: float, trials: range) -> list[bool]:
        """A trial's number sets its seed, so these are the same however the work is shared."""
        label = f"{n_subjects} subjects" + (f", effect × {multiple:.3g}" if multiple != 1 else "")
        outcomes = run_each(
            partial(_run, *self._share_work(n_subjects, multiple), self.seed),
            [trials[i : i + _BATCH] for i in range(0, len(trials), _BATCH)],
            n_jobs=self.n_jobs,
            prefer="processes",
            progress=label if self.verbose else None,
        )
        failures = [failure for _, failed, _ in outcomes for failure in failed]
        if len(failures) == len(trials):
            raise ValueError(f"No simulated trial of {label} could be analysed. {failures[0]}")
        if failures:
            caution(
                "failed-trials",
                f"{len(failures)} of {len(trials)} simulated trials could not be analysed and "
                f"count as not rejecting. The first said: {failures[0]}",
            )
        for text in sorted({note for *_, notes in outcomes for note in notes})[:1]:
            caution("alpha-unreachable", f"With {n_subjects} subjects: {text}")
        return [decision for decisions, *_ in outcomes for decision in decisions]

    def warn_if_pilot_is_small(self, n_subjects: int) -> None:
        if isinstance(self.scenario.source, Pilot):
            self.scenario.source.warn_if_small(n_subjects)

    @one_blas_thread()
    def _share_work(self, n_subjects: int, multiple: float) -> tuple[Draw, Any]:
        """Do once what every trial would repeat. Gives the draw, and what is left of the test."""
        test, pilot = self.test, self.scenario.source
        first = test[0] if isinstance(test, Pipeline) else None
        # Without gaps to fill, a day's profile depends on that day alone. A subclass's may not.
        alone = type(first) is ActivityProfile and isinstance(pilot, Pilot) and not pilot.has_gaps
        with collect(silent=True):
            stock = make_stock(self.scenario, multiple, clone(first) if alone else None)
        if stock is None:
            return partial(self.scenario.draw, n_subjects, multiple), test
        if alone:
            test = test[1:] if len(test) > 2 else test[-1]
        return partial(stock.draw, n_subjects), test


def _run(draw: Draw, test: Any, seed: int, trials: range) -> tuple[list[bool], list[str], set[str]]:
    decisions, failures, cautions = [], [], set()
    settable = final_test(test).get_params(deep=False)
    for number in trials:
        rng, fitted = np.random.default_rng([seed, number]), clone(test)
        with collect(silent=True):  # the notes would repeat for every trial
            curves, design = draw(rng)
            own = {"random_state": draw_seed(rng), "n_jobs": 1, "verbose": 0}
            last = final_test(fitted).set_params(**{k: v for k, v in own.items() if k in settable})
            try:
                fitted.fit(curves, design)
            except ValueError as error:
                failures.append(str(error))
                decisions.append(False)
            else:
                decisions.append(bool(last.decide()))
                cautions |= set(with_code(last.notes_, UNREACHABLE))
    return decisions, failures, cautions


def prepare_simulation(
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
    effect_spread: float | None = 0.0,
    effect_channels: Sequence[Any] | None = None,
    n_resamples: int | None = 999,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: int = 0,
) -> PowerSimulation:
    """Check the options that ``estimate_power`` describes."""
    test = clone(test)
    last = final_test(test)
    last.check_params()
    if n_resamples is not None:
        check_count("n_resamples", n_resamples)
        if hasattr(last, "n_resamples"):
            cap = max(n_resamples, math.ceil(40 / last.alpha))
            last.set_params(n_resamples=min(cap, last.n_resamples or cap))
    inner = getattr(last, "test", last)  # a CarryoverTest's own test holds the grid
    grid = getattr(getattr(inner, "fpca", inner), "grid", None) if last is test else None
    if callable(pilot_curves):
        if sequences or allocation or days_per_period or dropout or pilot_design is not None:
            raise ValueError(
                "A simulator makes its own design: pass pilot_design=None, and give it the "
                "sequences, allocation, days and dropout itself."
            )
        source, arms = pilot_curves, None
    elif effect is None:
        raise ValueError(
            "A pilot is untreated, so it needs an effect: a number or a function. For no effect, "
            "give 0, or the ratio 1."
        )
    else:
        plan = sequences, control, allocation, days_per_period, dropout
        source = read_pilot(pilot_curves, pilot_design, grid, *plan)
        arms = source.layout.arms
    spread = 0.0 if effect_spread is None else effect_spread
    change = Effect(effect, carryover_effect, effect_scale, spread, effect_channels, arms)
    scenario = Scenario(source, change, grid)
    return PowerSimulation(test, scenario, draw_seed(random_state), n_jobs, verbose)
