"""What ``SummaryTest`` and ``CurveEquivalenceTest`` have in common as estimators."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prolific_sk.data.grid import Grid
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Days, Window, check_days, check_pair
from prolific_sk.endpoints.endpoint_records import Setting
from prolific_sk.endpoints.period_means import PeriodColumns
from prolific_sk.notes import Note
from prolific_sk.parameters import check_choice, check_share
from prolific_sk.results import Result
from prolific_sk.stored import State, StoredEstimator


def _from_format_2(test: object, state: State) -> State:
    return {"_details" if name == "result_" else name: value for name, value in state.items()}


class EndpointTest(StoredEstimator):
    """Checks the shared parameters, and reads the shared results."""

    window: Window
    days: Days
    channel: Hashable
    alpha: float
    carryover: bool
    notes_: list[Note]
    _details: Any
    _upgrades = {2: _from_format_2}

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_pair("window", self.window, "(0, 12) or ('08:00', '20:00')")
        check_days(self.days)
        check_share("alpha", self.alpha)
        if self.alpha >= 0.5:
            raise ValueError(f"alpha must be below 0.5, like 0.05, not {self.alpha!r}.")
        check_choice("carryover", self.carryover, (True, False))

    def _setting(self, trial: Trial, cells: PeriodColumns, grid: Grid, used: np.ndarray) -> Setting:
        days = None
        if self.days is not None and trial.day is not None:
            days = trial.day[used].min(), trial.day[used].max()
        n_subjects, arms = len(np.unique(trial.subject[used])), tuple(trial.given_names)
        return Setting(
            arms, grid, days, cells.adjusted_for, n_subjects, int(used.sum()), self.alpha
        )

    @property
    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self._details

    @property
    @abstractmethod
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""

    def conclusion(self) -> str:
        """The answer in plain words, with the notes."""
        return self.result_.in_words()

    def methods(self) -> str:
        """A paragraph for a paper's methods section."""
        return self.result_.methods

    @property
    def contrasts_(self) -> pd.DataFrame:
        return self._fitted.contrasts()

    @property
    def level_(self) -> float:
        return self._fitted.level

    @property
    def control_(self) -> Any:
        return self._fitted.setting.arms[0]

    @property
    def n_subjects_(self) -> int:
        return self._fitted.setting.n_subjects

    @property
    def n_curves_(self) -> int:
        return self._fitted.setting.n_curves

    def __sklearn_is_fitted__(self) -> bool:
        return "_details" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags
