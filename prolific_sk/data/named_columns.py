"""Which further columns of a design are used: only those that somebody has named."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import pandas as pd
from sklearn.base import BaseEstimator

from prolific_sk.data.design_columns import COVARIATES, DESIGN_COLUMNS, check_names
from prolific_sk.formatting import listing, option
from prolific_sk.notes import Note, emit

Covariates: TypeAlias = Sequence[Hashable] | str | None

# The parameters that name columns for another purpose. Their estimators take them out again.
_OTHER_USES = ("per", "factors", "column")


def further_columns(design: pd.DataFrame) -> list[Hashable]:
    return [name for name in design.columns if name not in DESIGN_COLUMNS]


def with_covariates(design: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """The design, marked so that these are its covariates, also after rows are selected."""
    marked = design.copy(deep=False)
    marked.attrs = design.attrs | {COVARIATES: tuple(names)}
    return marked


def named_by(estimator: BaseEstimator | None, *parameters: str) -> list[Hashable]:
    """The columns that these parameters name, in the estimator or in any of its parts."""
    settings = {} if estimator is None else estimator.get_params()
    given = (value for key, value in settings.items() if key.rpartition("__")[2] in parameters)
    return [name for value in given for name in as_names(value)]


def as_names(names: object) -> list[Hashable]:
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(names)
    return [] if names is None else [names]


def only_named(design: pd.DataFrame, estimator: BaseEstimator | None) -> pd.DataFrame:
    """The design without the further columns that neither it nor the estimator names."""
    check_names(design.columns)
    further, covariates = further_columns(design), named_by(estimator, "covariates")
    if absent := [name for name in covariates if name not in further]:
        raise ValueError(
            f"covariates has {listing(absent)}, but the design's further columns are "
            f"{listing(further, 20) or 'none'}. Add it to the design, or correct the name."
        )
    if not further:
        return design
    named = {*design.attrs.get(COVARIATES, ()), *covariates, *named_by(estimator, *_OTHER_USES)}
    if unused := [name for name in further if name not in named]:
        emit(unused_note(unused))
    return with_covariates(design.drop(columns=unused), (n for n in further if n in named))


def how_to_adjust() -> str:
    return f"To adjust for a column, name it with {option('covariates=', '--covariates')}."


def unused_note(columns: Iterable[Hashable]) -> Note:
    text = f"These columns were not named, so they were not used: {', '.join(map(str, columns))}."
    return Note("unused-columns", f"{text} {how_to_adjust()}")
