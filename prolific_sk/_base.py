"""What the package's tests have in common: their result, and their base classes."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Self, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prolific_sk._formatting import p_text
from prolific_sk._notes import Note, collect
from prolific_sk._parallel import threads
from prolific_sk._parameters import RandomState, draw_seed, with_default_parts
from prolific_sk._stored import Stored
from prolific_sk._trial.checked import CheckedData, check_data
from prolific_sk._trial.curves import CurveInput
from prolific_sk._trial.grid import Grid

# The one record that every test gives as ``result_``.


@dataclass(frozen=True)
class Estimand:
    """What a test's ``table`` estimates, for a test that has one number for each arm.

    ``summary`` is a word such as "area", or None for the curve at its worst position. ``per``
    names what it was divided by. ``keeps_unit`` says that it has the outcome's own unit.
    ``margin`` has infinite ends where it is open, and ``margin_text`` puts it into words.
    """

    summary: str | None
    grid: Grid
    level: float
    adjusted_for: tuple[str, ...]
    channel: Hashable = None
    days: tuple[float, float] | None = None
    per: str | None = None
    ratios: bool = False
    keeps_unit: bool = True
    alternative: str = "two-sided"
    margin: tuple[float, float] | None = None
    margin_text: str = ""

    @property
    def same_scale(self) -> bool:
        """Whether a higher curve means a higher summary, in the curve's own unit or as a ratio."""
        return self.keeps_unit or self.ratios


@dataclass(frozen=True, repr=False)
class Result(Stored):
    """What a test found.

    Attributes
    ----------
    question : str
        What was tested: "overall", "pairs", "trend" or "control" for whole curves; "summary",
        "equivalence", "position", "day" or "carryover".
    p_value, alpha : float
    exact : bool
        Whether the p-value comes from the trial's own randomisation.
    table : DataFrame
        The test's main table, with a row for each arm or bin.
    conclusion, methods : str
        The answer and the method in plain words, without the notes.
    notes : tuple of str
    n_subjects, n_curves : int
    smallest_p_value : float
        The least that ``p_value`` could have been.
    equivalent : bool or None
        With a margin, whether it is met.
    estimand : record or None
    tables : dict of DataFrame
        Further tables, by name.
    values : dict
        Further single values, by name.
    details : record
        The numbers behind all this. Its fields can be read from the result too.
    design_p_value : float or None
        The least p-value that the number of assignments allows, if no values are tied.

    Examples
    --------
    >>> from prolific_sk import SummaryTest, make_crossover
    >>> result = SummaryTest(random_state=0).fit(*make_crossover(12, random_state=0)).result_
    >>> result.question, result.exact
    ('summary', True)
    """

    question: str
    p_value: float
    alpha: float
    exact: bool
    table: pd.DataFrame
    conclusion: str
    methods: str
    notes: tuple[str, ...]
    n_subjects: int
    n_curves: int
    smallest_p_value: float = 0.0
    equivalent: bool | None = None
    estimand: Estimand | None = None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    values: Mapping[str, object] = field(default_factory=dict)
    details: Any = None
    design_p_value: float | None = None

    @property
    def reject(self) -> bool:
        return bool(self.p_value <= self.alpha)

    @property
    def can_reject(self) -> bool:
        """Whether any assignment could have given a p-value at or below ``alpha``."""
        return bool(self.smallest_p_value <= self.alpha)

    @property
    def enough_assignments(self) -> bool:
        """Whether the design allows a p-value at or below ``alpha``, whatever the values are."""
        return self.can_reject if self.design_p_value is None else self.design_p_value <= self.alpha

    @property
    def succeeded(self) -> bool:
        """Whether the margin is met if there is one, and otherwise ``reject``."""
        return self.reject if self.equivalent is None else self.equivalent

    def in_words(self) -> str:
        """The conclusion, followed by the notes that it does not hold already."""
        rest = (note for note in self.notes if note not in self.conclusion)
        return " ".join([self.conclusion, *rest])

    def __getattr__(self, name: str) -> Any:
        details = vars(self).get("details")
        if name.startswith("_") or not hasattr(details, name):
            raise AttributeError(f"A result has no attribute {name!r}.")
        return getattr(details, name)

    def __repr__(self) -> str:
        margin = "" if self.equivalent is None else f", equivalent={self.equivalent}"
        return (
            f"Result({self.question!r}, {p_text(self.p_value, self.alpha)}, exact={self.exact}"
            f"{margin}, {self.n_subjects:,} subjects, {self.n_curves:,} curves)"
        )


# What the package's tests have in common as estimators.

Details = TypeVar("Details")


class TrialEstimator(Stored, BaseEstimator):
    """An estimator that is fitted to curves, which may have gaps, and to a design."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags


class TrialTest(TrialEstimator):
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
