"""Checks on the curves. They avoid copying the values, which may be large."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.design_columns import DESIGN_COLUMNS
from prolific_sk.data.frames import pair_as_pandas
from prolific_sk.data.grid import Grid, GridInput, clock_labels, read_grid
from prolific_sk.data.labels import label_kind
from prolific_sk.formatting import listing
from prolific_sk.parallel import in_threads

_BY_POSITION = "prolific_sk rows have no labels"


CurveInput: TypeAlias = ArrayLike | pd.DataFrame


@dataclass(frozen=True)
class Curves:
    """The values as given, their column labels, and the number of gaps in each curve.

    If ``positions`` is set, it is the grid, and the labels are not read for one.
    """

    values: np.ndarray
    labels: list[Hashable] | None
    n_missing: np.ndarray
    positions: Grid | None = None

    @property
    def empty(self) -> np.ndarray:
        """Which curves have no value at all."""
        return self.n_missing == self.values.shape[1]

    def grid(self, given: GridInput = None) -> Grid:
        if isinstance(given, Grid) and len(given) == self.values.shape[1]:
            return given
        if given is None and self.positions is not None:
            return self.positions
        return read_grid(self.labels, self.values.shape[1], given)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """The values of the rows that the mask marks; no copy if it marks all."""
        return self.values if rows.all() else self.values[rows]

    def select(self, rows: np.ndarray) -> "Curves":
        return replace(self, values=self.take(rows), n_missing=self.n_missing[rows])

    def cut(self, columns: slice | np.ndarray) -> "Curves":
        """Only these columns, which keep their positions."""
        grid, values = self.grid(), self.values[:, columns]
        gaps = np.isnan(values).sum(axis=1) if self.n_missing.any() else self.n_missing
        return Curves(values, None, gaps, grid[columns])

    def columns_only(self) -> np.ndarray | pd.DataFrame:
        """One row, from which scikit-learn can take the number and names of the features."""
        row = self.values[:1]
        return row if self.labels is None else pd.DataFrame(row, columns=self.labels)


def check_curves(
    estimator: BaseEstimator | None,
    X: CurveInput | Curves,
    design: object = None,
    *,
    reset: bool = True,
) -> Curves:
    """Check the curves, and that they line up with the design if that is a DataFrame."""
    if isinstance(X, Curves):
        if estimator is not None:
            validate_data(estimator, X.columns_only(), reset=reset, skip_check_array=True)
        return X
    X, design = pair_as_pandas(X, design)
    labels = None
    table = masked_as_nan(X)
    if isinstance(X, pd.DataFrame):
        labels = X.columns.tolist()
        table = _numeric_values(X)
    values = check_array(table, dtype="numeric", ensure_all_finite=False, estimator=estimator)
    if estimator is not None:
        named = values if labels is None else X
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
    return Curves(values, labels, n_missing, _named_times(X))


def _named_times(X: CurveInput) -> Grid | None:
    """The grid of columns that are named times, such as the visits of a day; otherwise None.

    Their labels must be an ordered Categorical of words.
    """
    columns = X.columns if isinstance(X, pd.DataFrame) else None
    if not (isinstance(columns, pd.CategoricalIndex) and columns.ordered):
        return None
    if all(label_kind(label) in ("number", "clock") for label in columns):
        return None
    if not (columns.is_monotonic_increasing and columns.is_unique):
        raise ValueError(
            f"The columns {listing(columns)} are not in the order of their categories. Sort them "
            "with curves.sort_index(axis=1)."
        )
    return Grid(np.arange(len(columns), dtype=float), names=tuple(map(str, columns)))


def column_labels(grid: Grid) -> pd.Index:
    """Labels from which this grid can be read again."""
    if grid.names is not None:
        names = list(map(grid.label, grid.positions))
        return pd.CategoricalIndex(names, categories=names, ordered=True)
    return pd.Index(clock_labels(grid.positions) if grid.clock else grid.positions)


def are_counts(values: np.ndarray) -> bool:
    """Whether all that was measured is a whole number, and none is negative."""
    chunks = (values[rows] for rows in row_chunks(values))
    return not any(np.any((chunk < 0) | (chunk > np.floor(chunk))) for chunk in chunks)


def look_like_activity(values: np.ndarray) -> bool:
    """Counts for hours or shorter epochs, of which many are zero. This only prompts a hint."""
    return values.shape[1] >= 24 and np.mean(values == 0) > 0.3 and are_counts(values)


def masked_as_nan(X: CurveInput) -> CurveInput:
    """Replace masked values by NaN, also in a list of masked arrays.

    A plain conversion to an array would drop the mask, and use the values under it.
    """
    if isinstance(X, list | tuple) and any(np.ma.isMaskedArray(row) for row in X):
        X = np.ma.stack(X)
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.filled(X.astype(float), np.nan) if np.ma.is_masked(X) else X.data
    return X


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


def _check_alignment(X: CurveInput, n_curves: int, design: pd.DataFrame) -> None:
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


def _refuse_infinite(chunk: np.ndarray, start: int, X: CurveInput, design: object) -> None:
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


class CurveTransformer(TransformerMixin, BaseEstimator):
    """The base of the transformers of curves. They allow gaps, and keep to the grid of ``fit``."""

    _labels: list[Hashable] | None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("transform", "fit_transform"):
            setattr(cls, name, _marking(getattr(cls, name)))

    def _check_new_curves(self, X: CurveInput | Curves, design: object = None) -> Curves:
        """Check curves that come after ``fit``."""
        check_is_fitted(self)
        curves = check_curves(self, X, design, reset=False)
        # scikit-learn compares only labels that are text, but numeric ones must match as well.
        if self._labels is not None and curves.labels is not None and self._labels != curves.labels:
            raise ValueError("The curves' columns differ from those seen in fit. Use one grid.")
        return curves

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _marking(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def marked(self: Any, X: Any, *args: Any, **options: Any) -> Any:
        return mark_unlabelled(method(self, X, *args, **options), X)

    return marked


def mark_unlabelled(result: Any, X: Any) -> Any:
    """A transformer's output, with a mark if its index does not come from the input ``X``.

    For input without an index, scikit-learn numbers the rows of pandas output from 0. In a fold of
    a search the design keeps its own index, and without the mark the two would be reported as
    disagreeing.
    """
    unlabelled = not isinstance(X, pd.DataFrame) or X.attrs.get(_BY_POSITION)
    if isinstance(result, pd.DataFrame) and unlabelled:
        result.attrs[_BY_POSITION] = True
    return result
