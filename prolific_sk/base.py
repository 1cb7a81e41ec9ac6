"""What the package's tests have in common as estimators."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Generic, Self, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from prolific_sk.data.checked import CheckedData, check_data
from prolific_sk.data.curves import CurveInput
from prolific_sk.notes import Note, collect
from prolific_sk.parallel import threads
from prolific_sk.parameters import RandomState, draw_seed, with_default_parts
from prolific_sk.results import Result
from prolific_sk.stored import StoredEstimator

Details = TypeVar("Details")


class TrialTest(StoredEstimator):
    """The base of every test. Its decision, conclusion and methods are read from ``result_``."""

    alpha: float
    n_jobs: int | None
    random_state: RandomState
    notes_: list[Note]
    seed_: int
    # For a parameter that is itself an estimator: what it stands for when it is left as None.
    _default_parts: ClassVar[Mapping[str, type[BaseEstimator]]] = {}

    def fit(self, X: CurveInput | CheckedData, y: pd.DataFrame | None = None) -> Self:
        raise NotImplementedError

    def check_params(self) -> None:
        raise NotImplementedError

    def set_params(self, **params: object) -> Self:
        """Set parameters, including those of an inner estimator that was left as None.

        Parameters
        ----------
        **params

        Returns
        -------
        self
        """
        return super().set_params(**with_default_parts(self, params, self._default_parts))

    @property
    @abstractmethod
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""

    @property
    def reject_(self) -> bool:
        """Whether the p-value is at most ``alpha``."""
        return self.result_.reject

    def decide(self) -> bool:
        """For simulations: whether the margin is met if there is one, and otherwise ``reject_``."""
        return self.result_.succeeded

    def conclusion(self) -> str:
        """The answer in plain words, with the notes."""
        return self.result_.in_words()

    def methods(self) -> str:
        """A paragraph for a paper's methods section."""
        return self.result_.methods


class ModelTest(TrialTest, Generic[Details]):
    """A test that does all its work in ``fit``, and keeps the numbers in one record."""

    _details: Details

    def fit(self, X: CurveInput | CheckedData, y: pd.DataFrame | None = None) -> Self:
        """Estimate and test the effects.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
            The curves, with NaN where nothing was measured.
        y : DataFrame
            The design, one row per curve.

        Returns
        -------
        self
        """
        self.__dict__.pop("_details", None)  # a failed refit must not leave the old result
        self.check_params()
        self.seed_ = self._seed()
        with collect() as notes, threads(self.n_jobs):
            details, assumptions = self._fit(check_data(X, y, self))
        self._details, self.notes_ = details, list(dict.fromkeys([*notes, *assumptions]))
        return self

    @abstractmethod
    def _fit(self, data: CheckedData) -> tuple[Details, list[Note]]:
        """Return the numbers, and notes on what they assume.

        These notes are added to ``notes_``, but are not raised as warnings.
        """

    def _seed(self) -> int:
        return draw_seed(self.random_state)

    @property
    def _fitted(self) -> Details:
        check_is_fitted(self)
        return self._details

    @property
    def p_value_(self) -> float:
        return self.result_.p_value

    @property
    def exact_(self) -> bool:
        return self.result_.exact

    @property
    def n_subjects_(self) -> int:
        return self.result_.n_subjects

    @property
    def n_curves_(self) -> int:
        return self.result_.n_curves

    def __sklearn_is_fitted__(self) -> bool:
        return "_details" in vars(self)
