"""What ``SummaryTest`` and ``CurveEquivalenceTest`` have in common as estimators."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prolific_sk.data.grid import Grid, clock_hours
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import check_pair
from prolific_sk.endpoints.endpoint_records import Setting
from prolific_sk.endpoints.period_means import PeriodColumns
from prolific_sk.parameters import check_choice, check_share
from prolific_sk.stored import StoredEstimator


class EndpointTest(StoredEstimator):
    """Checks the shared parameters, and reads the shared results from ``result_``."""

    window: Any
    days: Any
    alpha: float
    carryover: bool
    result_: Any

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_pair("window", self.window, "(0, 12) or ('08:00', '20:00')")
        check_pair("days", self.days, "(3, 7)")
        if self.days is not None and any(clock_hours(day) is not None for day in self.days):
            raise ValueError(f"days must be two numbers, not {self.days!r}. Times go in window.")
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
    def _found(self) -> Any:
        check_is_fitted(self)
        return self.result_

    @property
    def contrasts_(self) -> pd.DataFrame:
        return self._found.contrasts()

    @property
    def level_(self) -> float:
        return self._found.level

    @property
    def control_(self) -> Any:
        return self._found.setting.arms[0]

    @property
    def n_subjects_(self) -> int:
        return self._found.setting.n_subjects

    @property
    def n_curves_(self) -> int:
        return self._found.setting.n_curves

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags
