"""From a day of activity counts to the paper's response curve."""

from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prolific_sk.data.chunks import each_value, row_chunks
from prolific_sk.data.curves import CurveInput, Curves, CurveTransformer, check_curves
from prolific_sk.data.gaps import fit_gap_filler, warn_of_gaps
from prolific_sk.data.grid import Grid, Position, clock_labels
from prolific_sk.data.labels import clock_hours, label_number
from prolific_sk.data.windows import Window, check_pair
from prolific_sk.notes import tell
from prolific_sk.parallel import one_blas_thread
from prolific_sk.parameters import check_choice

_DAYS_FOR_LATER_GAPS = 300


class ActivityProfile(CurveTransformer):
    """Turn a day of counts into log counts, their running mean, and a window of it.

    The columns are equal epochs that span one day, from midnight unless they are labelled
    with clock times. Each output column is named for the time at which its epoch *ends*:
    ``"05:00"`` is the 300th minute, and the running mean of the five hours up to then.
    Missing values are filled from a low-rank fit after the logarithm and before the running
    mean. The design is used only to check that its rows match.

    Parameters
    ----------
    log : bool, default=True
        Take log(1 + count).
    cumulative : bool, default=True
        Take the running mean from the start of the day.
    window : pair of clock times or None, default=("05:00", "22:00")
        The first and last column to keep. None keeps the whole day.

    Attributes
    ----------
    grid_ : ndarray
        The output's positions, in hours since midnight.
    n_missing_ : ndarray of shape (n_curves,)
        Missing values in each curve seen in ``fit``.

    Examples
    --------
    >>> from prolific_sk import ActivityProfile, make_activity_trial
    >>> counts, design = make_activity_trial(n_subjects=4, random_state=0)
    >>> profiles = ActivityProfile().set_output(transform="pandas").fit_transform(counts)
    >>> profiles.shape[1], profiles.columns[0], profiles.columns[-1]
    (1021, '05:00', '22:00')
    """

    def __init__(
        self,
        log: bool = True,
        cumulative: bool = True,
        window: Window = ("05:00", "22:00"),
    ) -> None:
        self.log = log
        self.cumulative = cumulative
        self.window = window

    @one_blas_thread()
    def fit(self, X: CurveInput | Curves, y: pd.DataFrame | None = None) -> Self:
        """Find the window's columns, and learn how to fill gaps.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_epochs)
            The counts.
        y : DataFrame, optional
            The design.

        Returns
        -------
        self
        """
        check_choice("log", self.log, (True, False))
        check_choice("cumulative", self.cumulative, (True, False))
        curves = check_curves(self, X, y)
        self._check_sign(curves)
        day = epoch_ends(curves)
        self._labels = curves.labels
        self._columns = profile_columns(day, self.window)
        self.grid_ = day.positions[self._columns]
        self.n_missing_ = curves.n_missing
        # Without gaps, the filler is needed only for later curves, and a sample of days will do.
        step = 1 if curves.n_missing.any() else max(len(curves.values) // _DAYS_FOR_LATER_GAPS, 1)
        self._filler = fit_gap_filler(rescale(curves.values[::step], self.log), day)
        return self

    @one_blas_thread()
    def transform(self, X: CurveInput | Curves) -> np.ndarray:
        """Make the profiles. A curve with no value at all stays NaN.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_epochs)
            The counts.

        Returns
        -------
        ndarray of shape (n_curves, len(grid_))
        """
        curves = self._check_new_curves(X)
        self._check_sign(curves)
        warn_of_gaps(curves.n_missing, self.n_features_in_)
        profiles = np.empty((len(curves.values), len(self.grid_)))
        for rows in row_chunks(curves.values):
            chunk = rescale(curves.values[rows], self.log)
            if curves.n_missing[rows].any():
                self._filler.fill(chunk, copy=False)
            if self.cumulative:
                chunk = running_mean(chunk[:, : self._columns.stop])
            profiles[rows] = chunk[:, self._columns]
        return profiles

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Name the output columns with clock times.

        Parameters
        ----------
        input_features : array of str, optional
            Checked against the columns seen in ``fit``.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        if input_features is not None:
            seen = getattr(self, "feature_names_in_", None)
            if seen is not None and not np.array_equal(seen, input_features):
                raise ValueError("input_features is not equal to feature_names_in_")
            if np.size(input_features) != self.n_features_in_:
                raise ValueError(
                    f"input_features should have length equal to {self.n_features_in_}"
                )
        return np.array(clock_labels(self.grid_), dtype=object)

    def _check_sign(self, curves: Curves) -> None:
        lowest = np.fmin.reduce(curves.values, axis=None) if self.log else 0
        if lowest <= -1:
            row, column = np.argwhere(curves.values <= -1)[0]
            raise ValueError(
                f"Negative values in data passed to ActivityProfile, first in row {row}, column "
                f"{column}. Counts cannot be negative: set a missing-value code to NaN, or use "
                "log=False."
            )
        if lowest < 0:
            message = (
                "Some counts lie between -1 and 0. log(1 + count) is taken of them as they are."
            )
            tell("negative-counts", message)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = bool(self.log)
        return tags


def rescale(counts: np.ndarray, log: bool) -> np.ndarray:
    """A new array of the counts, or of log(1 + count)."""
    return (
        each_value(partial(np.log1p, dtype=float), counts) if log else np.array(counts, dtype=float)
    )


def running_mean(values: np.ndarray) -> np.ndarray:
    """Along each row. It overwrites ``values``."""
    np.cumsum(values, axis=1, out=values)
    return np.divide(values, np.arange(1, values.shape[1] + 1), out=values)


def epoch_ends(curves: Curves) -> Grid:
    """The clock time at which each column's epoch ends. The columns must span one day."""
    grid = curves.grid()
    step = 24 / len(grid)
    if not grid.even:
        raise ValueError(
            "The columns are not equal epochs. Add the absent ones as NaN, so that they span a day."
        )
    if grid.clock and not np.allclose(np.diff(grid.positions), step, rtol=1e-4):
        raise ValueError(
            f"The columns run from {grid.label(grid.positions[0])} to "
            f"{grid.label(grid.positions[-1])}, but the counts must span one whole day. Add the "
            "absent epochs as NaN, or leave out ActivityProfile."
        )
    if not grid.clock and len(grid) > 1:
        late = grid.positions[0] > 1.001 * (grid.positions[1] - grid.positions[0])
        if late or (len(grid) > 24 and 86_400 % len(grid)):
            tell(
                "not-a-whole-day",
                f"These {len(grid)} columns do not look like one whole day of epochs, but are "
                "taken as one. If part of the day is absent, add it as NaN.",
            )
    start = grid.positions[0] if grid.clock else 0.0
    if grid.clock and curves.labels and clock_hours(curves.labels[-1]) == 24:
        start = 0.0  # labels that reach 24:00 already name the ends
    return Grid(start + step * np.arange(1, len(grid) + 1), clock=True)


def _hours(end: Position | None, if_open: float) -> float:
    """A number is hours since midnight, as in any window on a grid of clock times."""
    hours = label_number(end) if clock_hours(end) is None else clock_hours(end)
    is_name = hours is None and isinstance(end, str)
    if is_name or (hours is not None and not 0 <= hours <= 24):
        raise ValueError(f"window must be like ('05:00', '22:00') or None; it has {end!r}.")
    return if_open if hours is None else hours


def profile_columns(day: Grid, window: Window) -> slice:
    if window is None:
        return slice(None)
    check_pair("window", window, "('05:00', '22:00')")
    start = day.positions[-1] - 24
    first, last = _hours(window[0], start), _hours(window[1], start + 24)
    first += 24 if first < start - 1e-9 else 0
    last += 24 if last <= start + 1e-9 else 0
    inside = np.flatnonzero((day.positions > first - 1e-9) & (day.positions < last + 1e-9))
    if len(inside) == 0:
        raise ValueError(
            f"The window {window!r} holds none of the {len(day)} feature(s) of a day that starts "
            f"at {day.label(start)}. It cannot cross the start of the day."
        )
    return slice(inside[0], inside[-1] + 1)
