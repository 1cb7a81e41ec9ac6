"""What the tests of a question that was fixed in advance have in common."""

import inspect
from collections.abc import Hashable
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from prolific_sk.base import ModelTest
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.data.grid import Grid
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Days, Window, check_days, check_pair
from prolific_sk.endpoints.endpoint_records import EquivalenceResult, Setting, SummaryResult
from prolific_sk.parameters import check_alpha, check_choice
from prolific_sk.stored import State

Details = TypeVar("Details", SummaryResult, EquivalenceResult)


def from_format_2(test: object, state: State) -> State:
    return {"_details" if name == "result_" else name: value for name, value in state.items()}


def from_format_3(test: "EndpointTest", state: State) -> State:
    """Earlier releases did not keep the settings of the fit. The stored ones stand in for them."""
    names = inspect.signature(type(test)).parameters
    asked = type(test)(**{name: state[name] for name in names if name in state})
    return asked.get_params(deep=False) | state | {"_asked": asked}


class EndpointTest(ModelTest[Details]):
    """``_asked`` is a copy with the settings of the fit, which ``set_params`` leaves alone."""

    window: Window
    days: Days
    channel: Hashable
    carryover: bool
    _asked: Self
    _upgrades = {2: from_format_2, 3: from_format_3}

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_pair("window", self.window, "(0, 12) or ('08:00', '20:00')")
        check_days(self.days)
        check_alpha(self.alpha)
        check_choice("carryover", self.carryover, (True, False))

    def days_used(self, trial: Trial, used: np.ndarray) -> tuple[float, float] | None:
        """The first and last day of the ``used`` curves, if days were chosen."""
        if self.days is None or trial.day is None:
            return None
        return trial.day[used].min(), trial.day[used].max()

    def _setting(
        self, model: CrossoverModel, grid: Grid, used: np.ndarray, one_number: bool
    ) -> Setting:
        """Record what is being fitted."""
        self._asked = type(self)(**self.get_params(deep=False))
        trial = model.trial
        return Setting(
            arms=tuple(trial.given_names),
            grid=grid,
            days=self.days_used(trial, used),
            adjusted_for=model.adjusted_for,
            n_subjects=len(np.unique(trial.subject[used])),
            n_curves=int(used.sum()),
            alpha=self.alpha,
            one_number=one_number,
        )

    @property
    def contrasts_(self) -> pd.DataFrame:
        return self._fitted.contrasts()

    @property
    def level_(self) -> float:
        return self._fitted.level

    @property
    def control_(self) -> Hashable:
        return self._fitted.setting.arms[0]

    @property
    def equivalent_(self) -> bool | None:
        return self.result_.equivalent
