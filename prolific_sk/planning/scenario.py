"""Simulated trials: untreated curves from a pilot or a simulator, with the effect put in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from prolific_sk.data.curves import CurveInput
from prolific_sk.data.frames import pair_as_pandas
from prolific_sk.data.grid import GridInput
from prolific_sk.parameters import draw_seed
from prolific_sk.planning.curve_layout import CurveLayout, flatten
from prolific_sk.planning.effects import Effect
from prolific_sk.planning.pilot import Pilot

# Called as simulator(n_subjects=, random_state=), it returns curves and a design.
Simulator: TypeAlias = Callable[..., tuple[np.ndarray | pd.DataFrame, pd.DataFrame]]
PilotCurves: TypeAlias = CurveInput | Simulator


class SimulatedTrial(NamedTuple):
    """``pilot_rows`` says which of a pilot's curves each row was; a simulator's have none."""

    curves: np.ndarray | pd.DataFrame
    design: pd.DataFrame
    pilot_rows: np.ndarray | None = None


class UntreatedTrial(NamedTuple):
    """``values`` is a copy, into which the effect can be put."""

    values: np.ndarray
    layout: CurveLayout
    design: pd.DataFrame
    pilot_rows: np.ndarray | None = None


@dataclass(frozen=True)
class Scenario:
    """A source of trials, and the effect to give them. ``grid`` is the test's, if it has one."""

    source: Pilot | Simulator
    effect: Effect
    grid: GridInput

    def draw(self, n_subjects: int, multiple: float, rng: np.random.Generator) -> SimulatedTrial:
        if self.effect.is_absent and not isinstance(self.source, Pilot):
            simulated = self.source(n_subjects=n_subjects, random_state=draw_seed(rng))
            return SimulatedTrial(*pair_as_pandas(*simulated))
        values, layout, design, rows = self.untreated(n_subjects, draw_seed(rng))
        curves = layout.restore(self.effect.apply(values, layout, design, multiple, rng))
        if isinstance(curves, pd.DataFrame):
            curves.index = design.index
        return SimulatedTrial(curves, design, rows)

    def untreated(self, n_subjects: int, seed: int) -> UntreatedTrial:
        if isinstance(self.source, Pilot):
            rows, design = self.source.randomise(n_subjects, seed)
            values = self.source.values[rows].astype(float, copy=False)
            return UntreatedTrial(values, self.source.layout, design, rows)
        curves, design = pair_as_pandas(*self.source(n_subjects=n_subjects, random_state=seed))
        values, layout = flatten(curves, design, self.grid)
        return UntreatedTrial(values.astype(float), layout, design)

    def check_effect(self, n_subjects: int, multiple: float = 1.0) -> None:
        """Simulate one trial to raise the effect's errors and notes. Later trials are silent."""
        if not self.effect.is_absent:
            values, layout, design, _ = self.untreated(n_subjects, 0)
            self.effect.check(values, layout, design)
            self.effect.apply(values, layout, design, multiple, np.random.default_rng(0))
