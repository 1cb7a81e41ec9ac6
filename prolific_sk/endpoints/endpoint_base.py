"""What ``SummaryTest`` and ``CurveEquivalenceTest`` have in common as estimators."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from prolific_sk.data.grid import Grid
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Days, Window, check_days, check_pair
from prolific_sk.endpoints.endpoint_records import EquivalenceResult, Setting, SummaryResult
from prolific_sk.endpoints.period_means import PeriodColumns
from prolific_sk.formatting import option
from prolific_sk.notes import Note
from prolific_sk.parameters import check_choice, check_share
from prolific_sk.results import Result
from prolific_sk.stored import State, StoredEstimator

Details = TypeVar("Details", SummaryResult, EquivalenceResult)


def from_format_2(test: object, state: State) -> State:
    return {"_details" if name == "result_" else name: value for name, value in state.items()}


class EndpointTest(StoredEstimator, Generic[Details]):
    """Checks the shared parameters, and reads the shared results."""

    window: Window
    days: Days
    channel: Hashable
    alpha: float
    carryover: bool
    notes_: list[Note]
    _details: Details
    _upgrades = {2: from_format_2}

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_pair("window", self.window, "(0, 12) or ('08:00', '20:00')")
        check_days(self.days)
        check_share("alpha", self.alpha)
        if self.alpha >= 0.5:
            name = option("alpha", "--alpha")
            raise ValueError(f"{name} must be below 0.5, like 0.05, not {self.alpha!r}.")
        check_choice("carryover", self.carryover, (True, False))

    def _setting(
        self, trial: Trial, columns: PeriodColumns, grid: Grid, used: np.ndarray, one_number: bool
    ) -> Setting:
        days = None
        if self.days is not None and trial.day is not None:
            days = trial.day[used].min(), trial.day[used].max()
        return Setting(
            arms=tuple(trial.given_names),
            grid=grid,
            days=days,
            adjusted_for=columns.adjusted_for,
            n_subjects=len(np.unique(trial.subject[used])),
            n_curves=int(used.sum()),
            alpha=self.alpha,
            one_number=one_number,
        )

    @property
    def _fitted(self) -> Details:
        check_is_fitted(self)
        return self._details

    @property
    @abstractmethod
    def result_(self) -> Result:
        """The whole result, as one frozen record."""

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
    def control_(self) -> Hashable:
        return self._fitted.setting.arms[0]

    @property
    def n_subjects_(self) -> int:
        return self._fitted.setting.n_subjects

    @property
    def n_curves_(self) -> int:
        return self._fitted.setting.n_curves

    def __sklearn_is_fitted__(self) -> bool:
        return "_details" in vars(self)
