"""Simulated trials: untreated curves from a pilot or a simulator, with the effect put in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import read_arms
from prolific_sk.parameters import draw_seed
from prolific_sk.planning.curve_layout import Form, flatten
from prolific_sk.planning.effects import Effect
from prolific_sk.planning.pilot import Pilot


@dataclass(frozen=True)
class Scenario:
    """A source of trials, and the effect to give them. ``grid`` is the test's, if it has one."""

    source: Pilot | Callable[..., tuple[Any, pd.DataFrame]]
    effect: Effect
    grid: Any

    def draw(
        self, n_subjects: int, multiple: float, rng: np.random.Generator
    ) -> tuple[Any, pd.DataFrame]:
        if self.effect.is_absent and not isinstance(self.source, Pilot):
            return self.source(n_subjects=n_subjects, random_state=draw_seed(rng))
        values, form, design = self.untreated(n_subjects, draw_seed(rng))
        curves = form.restore(self.effect.apply(values, form, design, multiple, rng))
        if isinstance(curves, pd.DataFrame):
            curves.index = design.index
        return curves, design

    def untreated(self, n_subjects: int, seed: int) -> tuple[np.ndarray, Form, pd.DataFrame]:
        if isinstance(self.source, Pilot):
            rows, design = self.source.deal(n_subjects, seed)
            return self.source.values[rows], self.source.form, design
        curves, design = self.source(n_subjects=n_subjects, random_state=seed)
        return *flatten(curves, design, self.grid), design

    def rehearse(self, n_subjects: int, multiple: float = 1.0) -> None:
        """Make one trial aloud, for the warnings that would otherwise repeat in every one."""
        if not self.effect.is_absent:
            values, form, design = self.untreated(n_subjects, 0)
            self.effect.check(values, form, design)
            self.effect.apply(values, form, design, multiple, np.random.default_rng(0))


@dataclass(frozen=True)
class Stock:
    """Every curve that a trial can hold, made once, so that a trial only picks its rows.

    ``values[arm, carryover]`` has all the pilot's curves as they would be in such a period.
    """

    pilot: Pilot
    values: np.ndarray
    form: Form

    def draw(self, n_subjects: int, rng: np.random.Generator) -> tuple[Any, pd.DataFrame]:
        rows, design = self.pilot.deal(n_subjects, draw_seed(rng))
        arm = read_arms(design["treatment"])[0]
        lingers = design["carryover"].to_numpy() % self.values.shape[1]
        return self.form.restore(self.values[arm, lingers, rows]), design


def make_stock(scenario: Scenario, multiple: float, step: Any = None) -> Stock | None:
    """The stock, if the effect allows one. ``step`` transforms each curve on its own."""
    pilot, effect = scenario.source, scenario.effect
    if not isinstance(pilot, Pilot):
        return None
    shape = len(pilot.layout.arms), 1 if effect.carryover is None else 2
    designs = [pilot.all_on(arm, lingers) for arm, lingers in np.ndindex(shape)]
    if not all(effect.is_fixed(pilot.form, design) for design in designs):
        return None
    rng, blocks, form = np.random.default_rng(0), [], pilot.form
    for design in designs:
        values = effect.apply(pilot.values, pilot.form, design, multiple, rng)
        if step is not None:
            try:
                values, form = flatten(step.fit_transform(pilot.form.restore(values)), design)
            except ValueError:  # only some trials may hold the curves that it refuses
                return None
        blocks.append(values)
    return Stock(pilot, np.stack(blocks).reshape(*shape, *blocks[0].shape), form)
