"""ActivityViews: what a treatment can do to a day of counts, one view for each."""

from collections.abc import Hashable
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prolific_sk.activity import day_measures
from prolific_sk.activity.day_measures import DayBins, Tallies
from prolific_sk.activity.profile import ActivityProfile, epoch_ends
from prolific_sk.data.channels import PROFILE, VIEW
from prolific_sk.data.curves import CurveInput, Curves, check_curves, mark_unlabelled
from prolific_sk.parallel import one_blas_thread
from prolific_sk.parameters import with_default_parts


class _FeatureName(tuple[str, Hashable]):
    """A column's pair of labels.

    scikit-learn's diagram of an estimator treats feature names as text, and calls ``replace``.
    """

    def replace(self, old: str, new: str) -> str:
        return f"{self[0]}: {self[1]}".replace(old, new)


class ActivityViews(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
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
        return self._views(
            X, curves, day_measures.tally(curves.values, self._bins, self.threshold_)
        )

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
        tallies = day_measures.tally(curves.values, self._bins, self.threshold_)
        self._usual = day_measures.usual_day(tallies)
        return tallies

    def _columns(self) -> list[tuple[str, Hashable]]:
        labels = day_measures.measure_names(self._bins)
        return [*labels, *((PROFILE, time) for time in self.profile_.get_feature_names_out())]

    def _views(self, X: CurveInput, curves: Curves, tallies: Tallies) -> pd.DataFrame:
        measures = day_measures.measure_table(tallies, self._bins, self._usual)
        values = np.hstack([measures, self.profile_.transform(curves)])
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
