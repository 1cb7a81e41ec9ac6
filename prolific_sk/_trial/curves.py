"""The curves: checking them, passing over them in pieces, and filling their gaps."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from prolific_sk._formatting import listing
from prolific_sk._notes import tell
from prolific_sk._parallel import in_threads
from prolific_sk._splines import spline_basis
from prolific_sk._stored import Stored
from prolific_sk._trial.columns import DESIGN_COLUMNS, pair_as_pandas
from prolific_sk._trial.grid import Grid, GridInput, clock_labels, label_kind, read_grid

# Passes over the curves in pieces that fit in cache, so a memmap is never loaded whole.

_CHUNK_VALUES = 2**18
_LEAST_ROWS = 64
_STRETCH = 128
_MOST_STRETCHES = 6


def row_chunks(values: np.ndarray) -> Iterator[slice]:
    step = max(_LEAST_ROWS, _CHUNK_VALUES // max(values.shape[1], 1))
    return (slice(start, start + step) for start in range(0, len(values), step))


def each_value(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """``function(values)``. For counts, it is worked out once for each number that they reach."""
    if (
        values.dtype.kind in "iu"
        and values.min() >= 0
        and (most := int(values.max())) < values.size
    ):
        return function(np.arange(most + 1)).take(values)
    return function(values)


@dataclass(frozen=True)
class Projection:
    """Inner products and weighted sums of squares of the curves minus ``origin``."""

    coefficients: np.ndarray
    squares: np.ndarray
    origin: float


def project_rows(
    values: np.ndarray, functions: np.ndarray, weights: np.ndarray, order: np.ndarray | None = None
) -> Projection:
    """Project the curves on ``functions``, and sum their weighted squares, in one pass.

    ``functions`` and ``weights`` have a row for each grid point, and ``order`` sorts the curves.
    The mean of the first curve is subtracted from all values beforehand. That keeps the sums of
    squares accurate for curves that lie far from zero.
    """
    origin = float(np.mean(values[0 if order is None else order[0]], dtype=float))
    places = _places(len(values), order)
    coefficients, times = np.empty((len(values), functions.shape[1])), _multiplier(functions)
    squares = np.empty((len(values), weights.shape[1]))

    def work(rows: slice) -> None:
        chunk = np.subtract(values[rows], origin, dtype=float)
        coefficients[places[rows]] = times(chunk)
        squares[places[rows]] = np.square(chunk, out=chunk) @ weights

    in_threads(work, row_chunks(values))
    return Projection(coefficients, squares, origin)


def inner_products(
    values: np.ndarray, functions: np.ndarray, order: np.ndarray | None = None
) -> np.ndarray:
    """``values[order] @ functions``, without copying or converting all the values at once."""
    places = _places(len(values), order)
    products, times = np.empty((len(values), functions.shape[1])), _multiplier(functions)

    def work(rows: slice) -> None:
        products[places[rows]] = times(values[rows])

    in_threads(work, row_chunks(values))
    return products


def _multiplier(functions: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that multiplies curves by ``functions``.

    B-splines and windows are zero on most of a long grid. The grid is then cut into stretches, and
    each stretch is multiplied only by the functions that are not zero on it.
    """
    count = min(len(functions) // _STRETCH, _MOST_STRETCHES)
    if count < 2 or np.count_nonzero(functions) > functions.size / 2:
        return lambda chunk: chunk @ functions
    edges = np.arange(count + 1) * len(functions) // count
    stretches = [slice(start, stop) for start, stop in zip(edges, edges[1:])]
    present = [np.flatnonzero(functions[stretch].any(axis=0)) for stretch in stretches]
    blocks = [functions[stretch, columns] for stretch, columns in zip(stretches, present)]
    collect = np.eye(functions.shape[1])[np.concatenate(present)]
    return lambda chunk: np.hstack([chunk[:, s] @ b for s, b in zip(stretches, blocks)]) @ collect


def _places(n_curves: int, order: np.ndarray | None) -> np.ndarray:
    return np.arange(n_curves) if order is None else np.argsort(order)


# Checks on the curves. They avoid copying the values, which may be large.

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


class CurveTransformer(Stored, TransformerMixin, BaseEstimator):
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


# Filling gaps inside curves from a low-rank fit that sees nothing but the curves.
#
# A curve is y = mean + B c + e, with an orthonormal spline basis B, c ~ N(0, S) and white noise of
# variance σ². Let G = B'B and x = B'(y - mean), both over the points that the curve has. Then
#
#     E[c | y] = (S G + σ² I)⁻¹ S x,    Var[c | y] = σ² (S G + σ² I)⁻¹ S.
#
# S and σ² come from a few EM steps, as in the reduced-rank model of James, Hastie and Sugar (2000,
# Biometrika 87, 587). Complete curves enter with their least-squares coefficients.

_RANK = 20
_EM_STEPS = 5


@dataclass(frozen=True)
class GapFiller:
    """Curves as a mean, Gaussian coefficients on a few splines, and white noise.

    A gap is filled with its expected value given the rest of that curve, kept within the range
    of the values seen in fitting.
    """

    mean: np.ndarray
    basis: np.ndarray
    covariance: np.ndarray
    noise: float
    limits: tuple[float, float]

    def fill(self, values: np.ndarray, *, copy: bool = True) -> np.ndarray:
        """The values with gaps filled; a curve with no value at all stays NaN."""
        filled = np.array(values, dtype=float) if copy else values
        for rows in row_chunks(filled):
            chunk = filled[rows]
            missing = np.isnan(chunk)
            partly = missing.any(axis=1) & ~missing.all(axis=1)
            if partly.any():
                missing, centred = missing[partly], np.nan_to_num(chunk[partly] - self.mean)
                grams = _observed_grams(self.basis, missing)
                scores = _posterior(grams, centred @ self.basis, self.covariance, self.noise)[0]
                guess = np.clip(self.mean + scores @ self.basis.T, *self.limits)
                chunk[partly] = np.where(missing, guess, chunk[partly])
        return filled


def fit_gap_filler(values: np.ndarray, grid: Grid) -> GapFiller:
    """Fit the low-rank model by a fixed number of EM steps."""
    counts, sums = np.zeros(len(grid)), np.zeros(len(grid))
    for rows in row_chunks(values):
        seen = ~np.isnan(values[rows])
        counts += seen.sum(axis=0)
        sums += np.sum(values[rows], axis=0, dtype=float, where=seen)
    if not counts.any():
        raise ValueError("The curves hold no values: all are missing.")
    seen = counts > 0
    mean = np.interp(grid.scaled, grid.scaled[seen], sums[seen] / counts[seen])
    basis = spline_basis(grid.scaled, min(_RANK, max(1, 2 * len(grid) // 3)))(grid.scaled)
    basis /= np.sqrt(len(grid))
    rank = basis.shape[1]

    complete_moment, n_curves, squares = np.zeros((rank, rank)), 0, 0.0
    grams, crosses = [], []
    for rows in row_chunks(values):
        centred = values[rows] - mean
        missing = np.isnan(centred)
        centred[missing] = 0
        squares += np.vdot(centred, centred)
        cross, gaps, used = centred @ basis, missing.any(axis=1), ~missing.all(axis=1)
        complete_moment += cross[~gaps].T @ cross[~gaps]
        n_curves += used.sum()
        if (gaps & used).any():
            grams.append(_observed_grams(basis, missing[gaps & used]))
            crosses.append(cross[gaps & used])
    second_moment = complete_moment + sum(cross.T @ cross for cross in crosses)
    df = max(counts.sum() - n_curves * rank, counts.sum() / 3)
    noise = max((squares - np.trace(second_moment)) / df, 1e-6 * squares / counts.sum()) or 1.0
    for _ in range(_EM_STEPS if grams else 0):
        # S is the mean of E[cc' | y], and σ² the residual sum of squares over df.
        covariance, second_moment, explained = (
            second_moment / n_curves,
            complete_moment.copy(),
            np.trace(complete_moment),
        )
        for gram, cross in zip(grams, crosses):
            scores, score_covariance = _posterior(gram, cross, covariance, noise)
            second_moment += scores.T @ scores + score_covariance.sum(axis=0)
            explained += np.vdot(scores, 2 * cross - (gram @ scores[..., None])[..., 0])
        noise = max((squares - explained) / df, 1e-6 * squares / counts.sum()) or 1.0
    limits = float(np.nanmin(values)), float(np.nanmax(values))
    return GapFiller(mean, basis, second_moment / n_curves, float(noise), limits)


def warn_of_gaps(n_missing: np.ndarray, n_points: int, channel: object = None) -> None:
    """Give a note on how many values are filled, and in how many curves."""
    gaps = n_missing[(n_missing > 0) & (n_missing < n_points)]
    if len(gaps):
        where = "" if channel is None else f" of channel {channel!r}"
        tell(
            "gaps-filled",
            f"{gaps.sum():,} missing values{where} in {len(gaps):,} of {len(n_missing):,} "
            f"curves were filled from a low-rank fit (at most {gaps.max() / n_points:.0%} of a "
            "curve).",
        )


def _observed_grams(basis: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Each curve's Gram matrix of the orthonormal basis over the points that it has."""
    return np.eye(basis.shape[1]) - np.array([basis[gap].T @ basis[gap] for gap in missing])


def _posterior(
    grams: np.ndarray, cross: np.ndarray, covariance: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of each curve's coefficients; ``covariance`` may be singular."""
    system = covariance @ grams + noise * np.eye(len(covariance))
    gain = np.linalg.solve(system, np.broadcast_to(covariance, system.shape))
    return (gain @ cross[..., None])[..., 0], noise * gain
