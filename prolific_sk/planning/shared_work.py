"""Work that is done once for a pilot, and not in every simulated trial. No result changes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from prolific_sk.activity.day_cache import DayCache, cache_days
from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.design_columns import read_arms
from prolific_sk.data.frames import pair_as_pandas
from prolific_sk.notes import collect
from prolific_sk.parallel import one_blas_thread
from prolific_sk.parameters import draw_seed
from prolific_sk.planning.curve_layout import CurveLayout, flatten
from prolific_sk.planning.effects import Effect
from prolific_sk.planning.pilot import Pilot
from prolific_sk.planning.scenario import Scenario, SimulatedTrial


@dataclass(frozen=True)
class TreatedPilot:
    """Every curve that a trial can hold, so that a trial only picks its rows.

    ``values[arm, carryover]`` has all the pilot's curves as they would be in such a period.
    """

    pilot: Pilot
    values: np.ndarray
    layout: CurveLayout

    def draw(self, n_subjects: int, rng: np.random.Generator) -> SimulatedTrial:
        rows, design = self.pilot.randomise(n_subjects, draw_seed(rng))
        arm = read_arms(design["treatment"])[0]
        # Without a carryover effect, that axis has one entry.
        carryover = design["carryover"].to_numpy() % self.values.shape[1]
        return SimulatedTrial(self.layout.restore(self.values[arm, carryover, rows]), design, rows)


@dataclass(frozen=True)
class SharedWork:
    """What the simulated trials of one scenario have in common.

    If ``treated`` or ``day_cache`` already does the work of a Pipeline's first step, ``test`` is
    the Pipeline without that step.
    """

    test: BaseEstimator
    scenario: Scenario
    multiple: float
    treated: TreatedPilot | None = None
    day_cache: DayCache | None = None

    def draw(self, n_subjects: int, rng: np.random.Generator) -> SimulatedTrial:
        if self.treated is None:
            return self.scenario.draw(n_subjects, self.multiple, rng)
        return self.treated.draw(n_subjects, rng)

    def curves_to_test(self, trial: SimulatedTrial) -> np.ndarray | pd.DataFrame | CheckedData:
        if self.day_cache is None or trial.pilot_rows is None:
            return trial.curves
        changed = self.scenario.effect.affected(trial.design)
        views = self.day_cache.views_of(trial.curves, trial.pilot_rows, changed)
        if type(self.test) is PROLIFICTest:
            return self.day_cache.as_checked(views, trial.design)
        return self.day_cache.as_table(views, trial.curves)


@one_blas_thread()
def share_work(test: BaseEstimator, scenario: Scenario, multiple: float) -> SharedWork:
    pilot, effect = scenario.source, scenario.effect
    if not isinstance(pilot, Pilot):
        return SharedWork(test, scenario, multiple)
    # The exact types are asked for, as a subclass may transform the days in another way.
    first = test[0] if isinstance(test, Pipeline) and len(test) > 1 else None
    with collect(silent=True):
        # Without gaps to fill, a day's profile depends on that day alone.
        if type(first) is ActivityProfile and not pilot.has_gaps:
            profiles = _treat_pilot(pilot, effect, multiple, clone(first))
            rest = test if profiles is None else _later_steps(test)
            return SharedWork(rest, scenario, multiple, profiles)
        treated = _treat_pilot(pilot, effect, multiple)
        day_cache = _cache_views(first, pilot) if type(first) is ActivityViews else None
    rest = test if day_cache is None else _later_steps(test)
    return SharedWork(rest, scenario, multiple, treated, day_cache)


def _later_steps(test: Pipeline) -> BaseEstimator:
    return test[1:] if len(test) > 2 else test[-1]


def _cache_views(views: ActivityViews, pilot: Pilot) -> DayCache | None:
    try:
        return cache_days(views, pilot.layout.restore(pilot.values.astype(float)))
    except ValueError:  # the refused curves may be absent from some trials
        return None


def _treat_pilot(
    pilot: Pilot, effect: Effect, multiple: float, profile: ActivityProfile | None = None
) -> TreatedPilot | None:
    """Apply each arm's effect to the whole pilot. Returns None if the effect is random."""
    shape = len(pilot.sequences.arms), 1 if effect.carryover is None else 2
    designs = [pilot.all_on(arm, carryover) for arm, carryover in np.ndindex(shape)]
    if not all(effect.is_fixed(pilot.layout, design) for design in designs):
        return None
    rng, blocks, layout = np.random.default_rng(0), [], pilot.layout
    for design in designs:
        values = effect.apply(pilot.values.astype(float), pilot.layout, design, multiple, rng)
        if profile is not None:
            try:
                profiles = profile.fit_transform(pilot.layout.restore(values))
            except ValueError:  # the refused curves may be absent from some trials
                return None
            values, layout = flatten(*pair_as_pandas(profiles, design))
        blocks.append(values)
    return TreatedPilot(pilot, np.stack(blocks).reshape(*shape, *blocks[0].shape), layout)
