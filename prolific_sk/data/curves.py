"""Checks on the curves, none of which copies them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_array, validate_data

from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.design_columns import DESIGN_COLUMNS
from prolific_sk.data.grid import Grid, read_grid
from prolific_sk.formatting import listing
from prolific_sk.parallel import in_threads

_BY_POSITION = "prolific_sk rows have no labels"


@dataclass(frozen=True)
class Curves:
    """The values as given, their column labels, and the count of gaps in each curve."""

    values: np.ndarray
    labels: list[Any] | None
    n_missing: np.ndarray

    @property
    def empty(self) -> np.ndarray:
        """Which curves have no value at all."""
        return self.n_missing == self.values.shape[1]

    def grid(self, given: Any = None) -> Grid:
        return read_grid(self.labels, self.values.shape[1], given)

    def columns_only(self) -> Any:
        """One row, from which scikit-learn can take the number and names of the features."""
        row = self.values[:1]
        return row if self.labels is None else pd.DataFrame(row, columns=self.labels)

    def check_labels(self, fitted: list[Any] | None) -> None:
        """scikit-learn compares only text labels; a numeric grid must match as well."""
        if fitted is not None and self.labels is not None and fitted != self.labels:
            raise ValueError("The curves' columns differ from those seen in fit. Use one grid.")


def check_curves(
    estimator: BaseEstimator | None, X: Any, design: Any = None, *, reset: bool = True
) -> Curves:
    """Check the curves, and that they line up with the design if that is a DataFrame."""
    labels = None
    table = X
    if isinstance(X, pd.DataFrame):
        labels = X.columns.tolist()
        table = _numeric_values(X)
    values = check_array(table, dtype="numeric", ensure_all_finite=False, estimator=estimator)
    if estimator is not None:
        named = X if labels is not None or hasattr(X, "columns") else values
        validate_data(estimator, named, reset=reset, skip_check_array=True)
    if isinstance(design, pd.DataFrame):
        _check_alignment(X, len(values), design)
    n_missing = np.zeros(len(values), dtype=np.intp)
    chunks = list(row_chunks(values)) if values.dtype.kind == "f" else []
    for rows, whole in zip(
        chunks, in_threads(lambda rows: np.isfinite(values[rows]).all(), chunks)
    ):
        if not whole:
            n_missing[rows] = np.isnan(values[rows]).sum(axis=1)
            _refuse_infinite(values[rows], rows.start, X, design)
    return Curves(values, labels, n_missing)


def _numeric_values(frame: pd.DataFrame) -> np.ndarray:
    labels = set(frame.columns.tolist())
    misplaced = [name for name in DESIGN_COLUMNS if name in labels]
    if misplaced:
        raise ValueError(
            f"The curves have the design's columns {listing(misplaced)}. X holds only the grid "
            "points, and the design is passed as y."
        )
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(dtype=None if len(dtypes) == 1 else float)
    values = np.empty(frame.shape)
    for place, (name, column) in enumerate(frame.items()):
        try:
            if column.dtype.kind in "mMc":
                raise TypeError(f"it is of type {column.dtype}")
            values[:, place] = column.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Column {name!r} of the curves is not numeric ({error}). Correct it or leave "
                "it out."
            ) from None
    return values


def _check_alignment(X: Any, n_curves: int, design: pd.DataFrame) -> None:
    if n_curves != len(design):
        raise ValueError(
            f"The lengths disagree: there are {n_curves} curves but {len(design)} rows in the "
            "design. Give one row per curve, in the same order."
        )
    if not isinstance(X, pd.DataFrame) or X.index.equals(design.index):
        return
    if not (X.attrs.get(_BY_POSITION) and X.index.equals(pd.RangeIndex(n_curves))):
        raise ValueError(
            "The indexes of the curves and the design disagree. Line them up with "
            "design.loc[curves.index], or pass curves.to_numpy() if the rows already match."
        )


def _refuse_infinite(chunk: np.ndarray, start: int, X: Any, design: Any) -> None:
    infinite = np.argwhere(np.isinf(chunk))
    if len(infinite) == 0:
        return
    row, column = infinite[0] + (start, 0)
    where = f"row {row}, column {column}"
    if isinstance(X, pd.DataFrame):
        where = f"row {X.index[row]}, column {X.columns[column]}"
    if isinstance(design, pd.DataFrame) and "subject" in design:
        where += f" (subject {design['subject'].iloc[row]})"
    raise ValueError(
        f"The curves hold an infinite value (inf) in {where}. Correct it, or set it to NaN."
    )


class CurveTransformerMixin(TransformerMixin):
    """Marks pandas output whose index scikit-learn made up because the input had none.

    Without the mark, that index would be held against the design's in every fold of a search.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("transform", "fit_transform"):
            setattr(cls, name, _marking(getattr(cls, name)))


def _marking(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def marked(self: Any, X: Any, *args: Any, **options: Any) -> Any:
        return mark_unlabelled(method(self, X, *args, **options), X)

    return marked


def mark_unlabelled(result: Any, X: Any) -> Any:
    """A transformer's output, marked if its index does not come from the input ``X``."""
    unlabelled = not isinstance(X, pd.DataFrame) or X.attrs.get(_BY_POSITION)
    if isinstance(result, pd.DataFrame) and unlabelled:
        result.attrs[_BY_POSITION] = True
    return result
