"""From a day of activity counts to what is tested: its profile, and its views."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache, partial
from numbers import Real
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prolific_sk._formatting import counted
from prolific_sk._notes import tell
from prolific_sk._parallel import in_threads, one_blas_thread
from prolific_sk._parameters import check_choice, with_default_parts
from prolific_sk._stored import Stored
from prolific_sk._trial.checked import LOG_TOTAL, PROFILE, SPREAD, VIEW, WHOLE_DAY
from prolific_sk._trial.curves import (
    CurveInput,
    Curves,
    CurveTransformer,
    check_curves,
    each_value,
    fit_gap_filler,
    mark_unlabelled,
    row_chunks,
    warn_of_gaps,
)
from prolific_sk._trial.grid import (
    Grid,
    Position,
    Window,
    check_pair,
    clock_hours,
    clock_label,
    clock_labels,
    label_number,
)

# From a day of activity counts to the paper's response curve.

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
        return self._write(curves, np.empty((len(curves.values), len(self.grid_))))

    def _write(self, curves: Curves, profiles: np.ndarray) -> np.ndarray:
        warn_of_gaps(curves.n_missing, self.n_features_in_)

        def write(rows: slice) -> None:
            chunk = rescale(curves.values[rows], self.log)
            if curves.n_missing[rows].any():
                self._filler.fill(chunk, copy=False)
            if self.cumulative:
                chunk = running_mean(chunk[:, : self._columns.stop])
            profiles[rows] = chunk[:, self._columns]

        in_threads(write, row_chunks(curves.values))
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


# Measures of a day of counts: how much, how long, how vigorously and when.

_BIN_HOURS = 0.5
_WINDOW_HOURS = (1, 2, 4, 8)
_PEAK_SHARES = (0.05, 0.2, 0.5)
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_HARMONICS = 3
_LEAST_MEASURED = 0.25

Measures: TypeAlias = dict[str, np.ndarray]
# In each bin, the mean count of an epoch and the share of epochs that are active.
UsualDay: TypeAlias = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class DayBins:
    """A day of ``n_epochs`` from the hour ``start``, cut into bins of about half an hour."""

    n_epochs: int
    start: float

    @classmethod
    def ending_at(cls, epoch_ends: Grid) -> Self:
        return cls(len(epoch_ends), epoch_ends.positions[-1] - 24)

    @property
    def edges(self) -> np.ndarray:
        count = min(self.n_epochs, round(24 / _BIN_HOURS))
        return np.arange(count + 1) * self.n_epochs // count

    def sums(self, values: np.ndarray) -> np.ndarray:
        # Converting first is faster than letting reduceat do it.
        return np.add.reduceat(np.asarray(values, dtype=float), self.edges[:-1], axis=1)


@lru_cache(maxsize=16)
def _windows(bins: DayBins, hours: tuple[int, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    """Names, and bins by windows as 0/1: the whole day, then half-overlapping windows."""
    edges, count = bins.start + 24 * bins.edges / bins.n_epochs, len(bins.edges) - 1
    names, members = [WHOLE_DAY], [np.ones(count, dtype=bool)]
    for width in sorted({max(round(length * count / 24), 1) for length in hours} - {count}):
        for first in range(0, count, max(width // 2, 1)):
            last = edges[(first + width - 1) % count + 1]
            names.append(f"{clock_label(edges[first] % 24)}-{clock_label(last)}")
            members.append((np.arange(count) - first) % count < width)
    return tuple(names), np.array(members, dtype=float).T


@dataclass(frozen=True)
class Tallies:
    """The sums from which all measures are made.

    The first four are days by bins. ``bouts`` is each day's number of bouts, and ``peaks`` has each
    day's mean of its highest active counts, for each of ``_PEAK_SHARES``.
    """

    measured: np.ndarray
    counts: np.ndarray
    active: np.ndarray
    active_logs: np.ndarray
    bouts: np.ndarray
    peaks: np.ndarray


def tally_days(values: np.ndarray, bins: DayBins, threshold: float) -> Tallies:
    """An epoch is active if it is above ``threshold``. A day's tallies depend on no other day."""
    chunks = in_threads(
        lambda rows: _tally_chunk(values[rows], bins, threshold), row_chunks(values)
    )
    return Tallies(*map(np.concatenate, zip(*chunks)))


def _tally_chunk(values: np.ndarray, bins: DayBins, threshold: float) -> tuple[np.ndarray, ...]:
    missing = np.isnan(values)
    measured = np.tile(np.diff(bins.edges).astype(float), (len(values), 1))
    if missing.any():
        values, measured = np.where(missing, 0, values), measured - bins.sums(missing)
    active = values > threshold
    logs = each_value(lambda x: np.log(np.where(x > threshold, x, 1), dtype=float), values)
    # Activity just after a gap is not counted as a new bout, as it may continue the last one.
    bouts = np.count_nonzero(active[:, 1:] & ~(active | missing)[:, :-1], axis=1) + active[:, 0]
    # A peak is the mean of the highest share of the active epochs. A fixed length, such as the best
    # half hour, would also rise if only the time spent active did.
    sizes = np.ceil(np.outer(active.sum(axis=1), _PEAK_SHARES)).astype(int).clip(1)
    highest = np.sort(values, axis=1)[:, ::-1][:, : sizes.max()]
    peaks = np.take_along_axis(np.cumsum(highest, axis=1, dtype=float), sizes - 1, axis=1) / sizes
    peaks[~active.any(axis=1)] = np.nan
    return measured, bins.sums(values), bins.sums(active), bins.sums(logs), bouts, peaks


def usual_day(tallies: Tallies) -> UsualDay:
    measured = np.maximum(tallies.measured.sum(axis=0), 1)
    return tallies.counts.sum(axis=0) / measured, tallies.active.sum(axis=0) / measured


def measures_by_view(tallies: Tallies, bins: DayBins, usual: UsualDay) -> dict[str, Measures]:
    usual_counts, usual_active = usual
    return {
        "volume": volume(tallies, bins, usual_counts),
        "time active": time_active(tallies, bins, usual_active),
        "intensity": intensity(tallies, bins),
        "timing": timing(tallies, bins, usual_active),
    }


@lru_cache(maxsize=16)
def measure_names(bins: DayBins) -> tuple[tuple[str, str], ...]:
    """The view and the name of each column of ``measure_table``."""
    blank = tally_days(np.zeros((1, bins.n_epochs)), bins, 0)
    views = measures_by_view(blank, bins, usual_day(blank))
    return tuple((view, name) for view, measures in views.items() for name in measures)


def measure_table(tallies: Tallies, bins: DayBins, usual: UsualDay) -> np.ndarray:
    """Days by the measures of all views; NaN for a day of which too little was measured."""
    views = measures_by_view(tallies, bins, usual).values()
    table = np.column_stack([column for measures in views for column in measures.values()])
    whole_day = np.ones((tallies.measured.shape[1], 1))
    share = measured_share(tallies, bins, usual[0], whole_day)[:, 0]
    table[share < _LEAST_MEASURED] = np.nan
    if n_sparse := np.count_nonzero((share > 0) & (share < _LEAST_MEASURED)):
        tell(
            "thin-days",
            f"On {counted(int(n_sparse), 'day')}, the measured times cover under a quarter of the "
            "usual day's activity. These days are used only in the profile.",
        )
    return table


def volume(tallies: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    """The day's total, its logarithm, and the square root of each window's total.

    The square root makes the variance depend less on the mean.
    """
    names, members = _windows(bins, _WINDOW_HOURS)
    sums = _scale_for_gaps(tallies.counts, tallies, bins, usual, members)
    tenth = np.diff(bins.edges) @ usual / 10 or 1.0
    whole = {WHOLE_DAY: sums[:, 0], LOG_TOTAL: np.log(sums[:, 0] + tenth)}
    return dict(zip(names, np.sqrt(sums.T))) | whole


def time_active(tallies: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    names, members = _windows(bins, _WINDOW_HOURS)
    epochs = _scale_for_gaps(tallies.active, tallies, bins, usual, members)
    minutes = np.minimum(epochs, np.diff(bins.edges) @ members) * 1440 / bins.n_epochs
    # Half hours with any activity vary little from day to day, so a long stillness stands out.
    spans, within = _windows(bins, _WINDOW_HOURS[1:])
    any_activity = _scale_for_gaps(tallies.active > 0, tallies, bins, usual, within)
    spread = {f"{SPREAD}, {span}": column for span, column in zip(spans, any_activity.T)}
    length = _ratio(tallies.active.sum(axis=1), tallies.bouts)
    bouts = {"bouts": np.sqrt(_ratio(minutes[:, 0], length)), "log bout length": np.log(length)}
    return dict(zip(names, np.sqrt(minutes.T))) | {WHOLE_DAY: minutes[:, 0]} | bouts | spread


def intensity(tallies: Tallies, bins: DayBins) -> Measures:
    """Logarithms of the active counts.

    On this scale, multiplying all counts by a factor has the same effect in every subject.
    """
    names, members = _windows(bins, _WINDOW_HOURS[-1:])
    typical = _ratio(tallies.active_logs @ members, tallies.active @ members)
    highest = {
        f"highest {share:.0%}": peak for share, peak in zip(_PEAK_SHARES, np.log(tallies.peaks.T))
    }
    return dict(zip(names, typical.T)) | highest


def timing(tallies: Tallies, bins: DayBins, usual: np.ndarray) -> Measures:
    """Where in the day the active time lies, however much of it there is."""
    sizes = np.diff(bins.edges)
    weights = np.sqrt(tallies.active + (sizes - tallies.measured) * usual)
    shares = _ratio(weights, weights.sum(axis=1, keepdims=True))
    # The day is taken to start at its quietest hour. Activity just after midnight then counts as
    # late, and not as early.
    quietest = np.argmin(uniform_filter1d(usual, max(len(sizes) // 6, 1), mode="wrap"))
    shares = np.roll(shares, -quietest, axis=1)
    # The hour by which a share q is reached, linear within a bin: 24 times the mean over the bins
    # of clip((q - share before the bin) / share in the bin, 0, 1).
    passed, measures = np.cumsum(shares, axis=1), {}
    for quantile in _QUANTILES:
        part = np.clip((quantile - passed + shares) / np.maximum(shares, 1e-12), 0, 1)
        measures[f"{quantile:.0%} done"] = 24 * part.mean(axis=1)
    angle = 2 * np.pi * (np.arange(len(sizes)) + 0.5) / len(sizes)
    for order in range(1, _HARMONICS + 1):
        measures[f"cosine {order}"] = shares @ np.cos(order * angle)
        measures[f"sine {order}"] = shares @ np.sin(order * angle)
    return measures


def measured_share(
    tallies: Tallies, bins: DayBins, usual: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Days by windows: how much of a window's usual activity falls in its measured epochs."""
    # sum(measured epochs * usual) / sum(all epochs * usual), over the window's bins. The small
    # addition gives some weight to bins in which nobody moves.
    expected = usual + 1e-3 * usual.mean() if usual.any() else np.ones(len(usual))
    return tallies.measured * expected @ members / (np.diff(bins.edges) * expected @ members)


def _scale_for_gaps(
    sums: np.ndarray, tallies: Tallies, bins: DayBins, usual: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Sums over windows, scaled up for what was not measured; NaN for under half of a window."""
    share = measured_share(tallies, bins, usual, members)
    windows = share[:, 1:]  # the first is the whole day
    windows[windows < 0.5] = 0
    return _ratio(sums @ members, share)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)


# ActivityViews: what a treatment can do to a day of counts, one view for each.


class _FeatureName(tuple[str, Hashable]):
    """A column's pair of labels.

    scikit-learn's diagram of an estimator treats feature names as text, and calls ``replace``.
    """

    def replace(self, old: str, new: str) -> str:
        return f"{self[0]}: {self[1]}".replace(old, new)


class ActivityViews(Stored, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turn days of counts into views of them that ``PROLIFICTest`` tests together.

    On days with many zeros, the paper's profile of log counts mostly measures the time spent
    active, and misses changes in intensity. The other views cover the whole day, and the test's
    ``channels_`` says which of them changed:

    - ``"volume"``: the counts, in all and in windows of 1 to 8 hours.
    - ``"time active"``: the same for active minutes and for half hours with any activity, and the
      number and length of bouts.
    - ``"intensity"``: the typical count of an active minute, and the highest counts.
    - ``"timing"``: when in the day the active time lies.
    - ``"profile"``: the paper's curve, from ``ActivityProfile``.

    The columns are equal epochs that span one day. Outside the profile, gaps (NaN) are not
    filled: sums are scaled up by the share of the usual day's activity that the gap would have
    held. No treatment label is read, so the test stays exact.

    Parameters
    ----------
    profile : ActivityProfile, optional
    threshold : float or "auto", default="auto"
        An epoch with a higher count is active. "auto" is the median of all counts: 0 where most
        epochs are still, as for steps, and higher for a wrist device that is seldom at zero.

    Attributes
    ----------
    profile_ : ActivityProfile
    threshold_ : float

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from prolific_sk import ActivityViews, PROLIFICTest, make_activity_trial
    >>> counts, design = make_activity_trial(n_subjects=16, effect=0.5, n_days=5, random_state=0)
    >>> pipeline = make_pipeline(ActivityViews(), PROLIFICTest(random_state=0))
    >>> test = pipeline.fit(counts, design)[-1]
    >>> test.channels_.loc[["time active", "intensity"], "reject"].tolist()
    [True, False]
    """

    def __init__(
        self, profile: ActivityProfile | None = None, threshold: float | str = "auto"
    ) -> None:
        self.profile = profile
        self.threshold = threshold

    @one_blas_thread()
    def fit(self, X: CurveInput, y: pd.DataFrame | None = None) -> Self:
        """Find the threshold, and the mean day that is used to allow for gaps.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_epochs)
            The counts.
        y : DataFrame, optional
            The design. It is used only to check that its rows match.

        Returns
        -------
        self
        """
        self._fit(self._read(X, y, reset=True))
        return self

    @one_blas_thread()
    def transform(self, X: CurveInput) -> pd.DataFrame:
        """Make the views. A curve with no value at all stays NaN.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_epochs)
            The counts.

        Returns
        -------
        DataFrame
            Its two column levels are the view and the measure or clock time.
        """
        check_is_fitted(self)
        curves = self._read(X, None, reset=False)
        return self._views(X, curves, tally_days(curves.values, self._bins, self.threshold_))

    @one_blas_thread()
    def fit_transform(self, X: CurveInput, y: pd.DataFrame | None = None) -> pd.DataFrame:
        """``fit`` and ``transform``, with one pass over the counts for both."""
        curves = self._read(X, y, reset=True)
        return self._views(X, curves, self._fit(curves))

    def set_output(self, *, transform: str | None = None) -> Self:
        """The output is always a DataFrame, since its columns tell the views apart."""
        return self

    def set_params(self, **params: object) -> Self:
        """Set parameters, including those of a ``profile`` that was left as None."""
        return super().set_params(**with_default_parts(self, params, {"profile": ActivityProfile}))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """The output's columns, as pairs of a view and a measure or clock time."""
        check_is_fitted(self)
        self.profile_.get_feature_names_out(input_features)
        return np.fromiter(map(_FeatureName, self._columns()), dtype=object)

    def _read(self, X: CurveInput, y: pd.DataFrame | None, reset: bool) -> Curves:
        curves = check_curves(self, X, y, reset=reset)
        if np.fmin.reduce(curves.values, axis=None) < 0:
            row, column = np.argwhere(curves.values < 0)[0]
            raise ValueError(
                f"Negative values in data passed to ActivityViews, first in row {row}, column "
                f"{column}. Counts cannot be negative: set a missing-value code to NaN."
            )
        return curves

    def _fit(self, curves: Curves) -> Tallies:
        if not (self.profile is None or isinstance(self.profile, ActivityProfile)):
            raise ValueError(f"profile must be an ActivityProfile or None, not {self.profile!r}.")
        self.profile_ = clone(self.profile or ActivityProfile()).set_output(transform="default")
        self.profile_.fit(curves)
        self.threshold_ = find_threshold(curves.values, self.threshold)
        self._bins = DayBins.ending_at(epoch_ends(curves))
        tallies = tally_days(curves.values, self._bins, self.threshold_)
        self._usual = usual_day(tallies)
        return tallies

    def _columns(self) -> list[tuple[str, Hashable]]:
        labels = measure_names(self._bins)
        return [*labels, *((PROFILE, time) for time in self.profile_.get_feature_names_out())]

    def _views(self, X: CurveInput, curves: Curves, tallies: Tallies) -> pd.DataFrame:
        measures = measure_table(tallies, self._bins, self._usual)
        values = np.empty((len(measures), measures.shape[1] + len(self.profile_.grid_)))
        values[:, : measures.shape[1]] = measures
        self.profile_._write(curves, values[:, measures.shape[1] :])  # noqa: SLF001
        return view_table(values, self._columns(), X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.positive_only = True
        assert tags.transformer_tags is not None
        tags.transformer_tags.preserves_dtype = []
        return tags


def view_table(
    values: np.ndarray, columns: list[tuple[str, Hashable]], X: CurveInput
) -> pd.DataFrame:
    """The views of ``X``, with its row labels. ``columns`` are pairs of a view and a measure."""
    table = pd.DataFrame(
        values,
        index=X.index if isinstance(X, pd.DataFrame) else None,
        columns=pd.MultiIndex.from_tuples(columns, names=[VIEW, "position"]),
        copy=False,
    )
    return mark_unlabelled(table, X)


def find_threshold(values: np.ndarray, given: float | str) -> float:
    """The count above which an epoch is active."""
    if not (isinstance(given, str) and given == "auto"):
        if not isinstance(given, Real) or not 0 <= float(given) < np.inf:
            raise ValueError(f"threshold must be 'auto' or a count of 0 or more, not {given!r}.")
        return float(given)
    if np.count_nonzero(values > 0) <= np.count_nonzero(values == 0):
        return 0.0
    median = np.nanmedian(values)
    if (values > median).any() or not (values < median).any():
        return float(median)
    return float(values[values < median].max())  # as for 0/1 records that are mostly 1
