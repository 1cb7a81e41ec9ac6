"""The one record that every test gives as ``result_``."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.formatting import p_text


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
class Result:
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
