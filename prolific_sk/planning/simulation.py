"""Running a test on many simulated trials."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypedDict

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from prolific_sk.formatting import counted
from prolific_sk.notes import caution, collect, with_code
from prolific_sk.parallel import run_each
from prolific_sk.parameters import RandomState, check_count, draw_seed
from prolific_sk.permutation.engine import UNREACHABLE
from prolific_sk.planning.effects import Effect, EffectShape, PlannedEffect
from prolific_sk.planning.pilot import Pilot, read_pilot
from prolific_sk.planning.scenario import PilotCurves, Scenario
from prolific_sk.planning.shared_work import SharedWork, share_work

_BATCH = 5
# No real treatment acts on everybody alike, and to assume so promises too much power.
_USUAL_SPREAD = 0.5


class SimulationOptions(TypedDict, total=False):
    """The keywords of ``prepare_simulation``, which the public functions pass on."""

    sequences: Sequence[Sequence[Hashable]] | None
    control: Hashable
    allocation: Sequence[float] | None
    days_per_period: int | None
    dropout: float
    carryover_effect: EffectShape | None
    effect_scale: str
    effect_spread: float | None
    effect_channels: Sequence[Hashable] | None
    n_resamples: int | None
    n_jobs: int | None
    random_state: RandomState
    verbose: int


def final_test(test: BaseEstimator) -> BaseEstimator:
    """The test itself, which may be a Pipeline's last step."""
    last = test[-1] if isinstance(test, Pipeline) else test
    if not all(hasattr(last, name) for name in ("decide", "check_params", "alpha")):
        raise ValueError(
            "test must be a test of this package, such as PROLIFICTest or SummaryTest, or a "
            f"Pipeline that ends in one. It is {test!r}."
        )
    return last


@dataclass
class _Batch:
    """Some trials' decisions and error messages, and their notes that alpha is unreachable."""

    decisions: list[bool] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    unreachable: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class PowerSimulation:
    """A test, a scenario, and how to run trials of it."""

    test: BaseEstimator
    scenario: Scenario
    seed: int
    n_jobs: int | None
    verbose: int

    def rejections(self, n_subjects: int, multiple: float, trials: range) -> int:
        return sum(self.decisions(n_subjects, multiple, trials))

    def decisions(self, n_subjects: int, multiple: float, trials: range) -> list[bool]:
        """Each trial's decision. A trial's number sets its seed, whichever worker runs it."""
        label = counted(n_subjects, "subject")
        if multiple != 1:
            label += f", effect × {multiple:.3g}"
        work = share_work(self.test, self.scenario, multiple)
        numbers = [trials[start : start + _BATCH] for start in range(0, len(trials), _BATCH)]
        batches = run_each(
            partial(_run_batch, work, n_subjects, self.seed, get_config()["transform_output"]),
            numbers,
            # Starting a worker takes longer than one batch does.
            n_jobs=self.n_jobs if len(numbers) > 1 else 1,
            prefer="processes",
            progress=label if self.verbose else None,
        )
        errors = [error for batch in batches for error in batch.errors]
        if len(errors) == len(trials):
            raise ValueError(f"No simulated trial of {label} could be analysed. {errors[0]}")
        if errors:
            caution(
                "failed-trials",
                f"{len(errors)} of {len(trials)} simulated trials could not be analysed, and count "
                f"as not significant. The first error was: {errors[0]}",
            )
        if unreachable := {note for batch in batches for note in batch.unreachable}:
            caution(UNREACHABLE, f"With {n_subjects} subjects: {min(unreachable)}")
        return [decision for batch in batches for decision in batch.decisions]

    def warn_if_pilot_is_small(self, n_subjects: int) -> None:
        if isinstance(self.scenario.source, Pilot):
            self.scenario.source.warn_if_small(n_subjects)


def _run_batch(work: SharedWork, n_subjects: int, seed: int, output: str, trials: range) -> _Batch:
    """``output`` is the caller's ``transform_output`` setting, which a worker does not inherit.

    It matters, because a Pipeline passes the curves' positions on only if its output is a frame.
    """
    batch, parameters = _Batch(), final_test(work.test).get_params(deep=False)
    for number in trials:
        rng, test = np.random.default_rng([seed, number]), clone(work.test)
        # The notes are silenced, as they would repeat for every trial.
        with collect(silent=True), config_context(transform_output=output):
            trial = work.draw(n_subjects, rng)
            settings = {"random_state": draw_seed(rng), "n_jobs": 1, "verbose": 0}
            last = final_test(test)
            last.set_params(**{name: settings[name] for name in settings if name in parameters})
            try:
                test.fit(work.curves_to_test(trial), trial.design)
            except ValueError as error:
                batch.errors.append(str(error))
                batch.decisions.append(False)
            else:
                batch.decisions.append(bool(last.decide()))
                batch.unreachable.update(with_code(last.notes_, UNREACHABLE))
    return batch


def prepare_simulation(
    test: BaseEstimator,
    pilot_curves: PilotCurves,
    pilot_design: pd.DataFrame | None,
    effect: PlannedEffect | None,
    *,
    sequences: Sequence[Sequence[Hashable]] | None = None,
    control: Hashable = "B",
    allocation: Sequence[float] | None = None,
    days_per_period: int | None = None,
    dropout: float = 0.0,
    carryover_effect: EffectShape | None = None,
    effect_scale: str = "additive",
    effect_spread: float | None = None,
    effect_channels: Sequence[Hashable] | None = None,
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
                "A simulator makes its own design. Pass pilot_design=None, and give the sequences, "
                "allocation, days and dropout to the simulator."
            )
        scenario_source, arms = pilot_curves, None
    elif effect is None:
        raise ValueError(
            "A pilot is untreated, so it needs an effect: a number or a function. For no effect, "
            "give 0, or the ratio 1."
        )
    else:
        pilot = read_pilot(
            pilot_curves,
            pilot_design,
            test=test,
            grid=grid,
            sequences=sequences,
            control=control,
            allocation=allocation,
            days_per_period=days_per_period,
            dropout=dropout,
        )
        scenario_source, arms = pilot, pilot.sequences.arms
    usual = 0.0 if effect is None and carryover_effect is None else _USUAL_SPREAD
    spread = usual if effect_spread is None else effect_spread
    change = Effect(effect, carryover_effect, effect_scale, spread, effect_channels, arms)
    scenario = Scenario(scenario_source, change, grid)
    return PowerSimulation(test, scenario, draw_seed(random_state), n_jobs, verbose)
