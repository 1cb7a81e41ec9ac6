"""The one checked input: curves and design together, as every estimator takes them."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from prolific_sk._formatting import counted, listing, option
from prolific_sk._notes import collect, naming, tell
from prolific_sk._trial.columns import only_named, pair_as_pandas
from prolific_sk._trial.curves import (
    CurveInput,
    Curves,
    GapFiller,
    check_curves,
    fit_gap_filler,
    masked_as_nan,
    warn_of_gaps,
)
from prolific_sk._trial.design import CheckedDesign, Trial, check_design
from prolific_sk._trial.grid import Grid, GridInput
from prolific_sk._trial.make_design import derive_carryover
from prolific_sk._trial.sequences import with_periods
from prolific_sk._trial.terms import carryover_arms

# Several outcomes of the same curves: taking them apart, and putting them side by side.

# If the first level of the columns has the name ``VIEW``, the channels are views of one outcome.
# The view ``PROFILE`` is a curve. In every other view, each column is a separate measure. These
# measures form up to three groups, which get equal weight in the test: ``WHOLE_DAY``, the measures
# whose names start with ``SPREAD``, and the rest.
VIEW = "view"
PROFILE = "profile"
VOLUME = "volume"
WHOLE_DAY = "whole day"
LOG_TOTAL = "log total"
SPREAD = "half hours"
VIEWS = {
    "volume": "the amount of activity",
    "time active": "the time spent active",
    "intensity": "the intensity of activity",
    "timing": "the timing of activity",
    PROFILE: "the profile of log counts",
}


def split_channels(X: Any) -> dict[Hashable, Any] | None:
    """Each channel's curves, in the order given; None for curves without channels.

    Channels are the middle axis of an array, or the first of a DataFrame's two column levels.
    """
    if isinstance(X, pd.DataFrame):
        if X.columns.nlevels == 1:
            return None
        if X.columns.nlevels > 2:
            raise ValueError(
                f"The curves' columns have {X.columns.nlevels} levels. Give two: the channel, "
                "then the position."
            )
        codes, names = pd.factorize(X.columns.get_level_values(0))
        if (codes < 0).any():
            raise ValueError("Some columns of the curves have no channel. Name it.")
        return {
            name: X.iloc[:, _compact(np.flatnonzero(codes == code))].droplevel(0, axis=1)
            for code, name in enumerate(names.tolist())
        }
    if isinstance(X, list | tuple) and len(X) and np.ndim(X[0]) == 2:
        X = np.asarray(masked_as_nan(X))
    if getattr(X, "ndim", 2) != 3:
        return None
    return {channel: X[:, channel] for channel in range(X.shape[1])}


def _compact(places: np.ndarray) -> np.ndarray | slice:
    """Neighbouring columns as a slice, which copies nothing."""
    return slice(places[0], places[-1] + 1) if np.ptp(places) + 1 == len(places) else places


def by_channel(X: Any) -> dict[Hashable, Any]:
    """As ``split_channels``, with curves that have no channels under the name None."""
    return split_channels(X) or {None: X}


def naming_channel(name: Hashable) -> AbstractContextManager[None]:
    """Within the block, an error says which channel it is about, if there are channels."""
    return naming(None if name is None else f"Channel {name!r}")


def join_channels(
    channels: Mapping[Hashable, pd.DataFrame], level: str = "channel"
) -> pd.DataFrame:
    """One DataFrame whose column levels are the channel and the position."""
    return pd.concat(channels, axis=1, names=[level, "position"])


def covariates_of_channel(
    trial: Trial, channel: Hashable, channels: Iterable[Hashable]
) -> dict[Hashable, pd.Series]:
    """The covariates, without those that belong to another channel, such as ``baseline[knee]``."""
    others = _endings_of_others(channel, channels)
    return {
        name: column for name, column in trial.covariates.items() if not str(name).endswith(others)
    }


def design_for_channel(
    design: pd.DataFrame, channel: Hashable, channels: Iterable[Hashable]
) -> pd.DataFrame:
    """As ``covariates_of_channel``, for a design table that has not been checked yet."""
    others = _endings_of_others(channel, channels)
    return design.drop(columns=[name for name in design.columns if str(name).endswith(others)])


def _endings_of_others(channel: Hashable, channels: Iterable[Hashable]) -> tuple[str, ...]:
    return tuple(f"[{name}]" for name in channels if name != channel)


@dataclass(frozen=True)
class Observations:
    """One channel's curves that are analysed, with their design.

    ``curves`` is the input as it came, and ``used`` marks its rows that are in ``values``. These
    keep the user's order; ``trial.order`` sorts them.
    """

    curves: Curves
    values: np.ndarray
    grid: Grid
    used: np.ndarray
    trial: Trial
    filler: GapFiller | None = None

    @property
    def has_gaps(self) -> bool:
        return bool(self.curves.n_missing[self.used].any())

    def filled(self, channel: Hashable = None) -> "Observations":
        """With the gaps filled, by the ``filler`` if there is one, and a note that says so."""
        if not self.has_gaps:
            return self
        warn_of_gaps(self.curves.n_missing[self.used | self.curves.empty], len(self.grid), channel)
        filler = self.filler or fit_gap_filler(self.values, self.grid)
        return replace(self, values=filler.fill(self.values), filler=filler)


@dataclass(frozen=True)
class CheckedData:
    """Every row that the user gave. Curves without channels are under the name None.

    ``trial`` has the arms and the sequences, and each channel its grid. The methods give changed
    copies without checking anything again. ``design`` is a copy of the user's table; it is kept for
    row labels and for counting, and does not follow a change of ``trial``.
    """

    design: pd.DataFrame
    trial: Trial
    channels: Mapping[Hashable, Curves]
    has_views: bool = False

    @property
    def has_channels(self) -> bool:
        return None not in self.channels

    @cached_property
    def empty(self) -> np.ndarray:
        """Which rows have no value in any channel."""
        return np.all([curves.empty for curves in self.channels.values()], axis=0)

    @cached_property
    def analysed(self) -> tuple[np.ndarray, Trial]:
        """The rows that can inform a comparison of arms, and their trial."""
        has_curves = any(curves.values.shape[1] > 1 for curves in self.channels.values())
        used = rows_with_values(self.empty, self.design.index, "curve" if has_curves else "row")
        kept, trial = _without_uncrossed_arms(self.trial.select(used))
        used[used] = kept
        return used, trial

    def observations(self, grid: GridInput = None) -> Observations:
        """Of data with a single channel. Gaps are left as they are."""
        [curves] = self.channels.values()
        used, trial = self.analysed
        return Observations(curves, curves.take(used), curves.grid(grid), used, trial)

    def among_channels(self, name: Hashable, rows: np.ndarray, grid: Grid) -> Observations:
        """One of several channels, on the analysed ``rows`` that it has.

        A channel may lack some periods. So the arm that carries over, and the coding of the periods
        if their order is unknown, are taken from the whole design.
        """
        used, whole = self.analysed
        trial = replace(whole, covariates=covariates_of_channel(whole, name, self.channels))
        trial, kept = trial.select(rows[used]), rows[used][whole.order]
        absent = [arm for code, arm in enumerate(whole.given_names) if code not in trial.arm]
        if absent:
            raise ValueError(
                f"It has no curve on {listing(absent)}. Leave out the channel or the arm."
            )
        if (carried := carryover_arms(whole)) is not None:
            trial = replace(trial, carryover_arm=carried[kept])
        if not whole.ordered:
            trial = replace(trial, period=whole.period[kept], periods=whole.periods, ordered=False)
        curves = self.channels[name]
        return Observations(curves, curves.take(rows), grid, rows, trial)

    def channel(self, name: Hashable = None) -> "CheckedData":
        """One channel alone, with its own covariates. ``name`` may be None if there is one."""
        if not self.has_channels:
            if name is not None:
                raise ValueError(
                    f"{option('channel', '--primary-outcome')} is {name!r}, but the curves have "
                    "only one outcome. Leave it out."
                )
            return self
        chosen = [known for known in self.channels if str(known) == str(name)]
        if name is None and len(self.channels) == 1:
            chosen = list(self.channels)
        if not chosen:
            raise ValueError(
                f"This test is of one outcome, but the curves have {listing(self.channels, 20)}. "
                f"Name one with {option('channel=', '--primary-outcome')}."
            )
        covariates = covariates_of_channel(self.trial, chosen[0], self.channels)
        trial = replace(self.trial, covariates=covariates)
        return CheckedData(self.design, trial, {None: self.channels[chosen[0]]})

    def select(self, rows: np.ndarray) -> "CheckedData":
        """Only the rows that the mask marks."""
        channels = {name: curves.select(rows) for name, curves in self.channels.items()}
        return CheckedData(self.design[rows], self.trial.select(rows), channels, self.has_views)

    def with_trial(self, trial: Trial) -> "CheckedData":
        """The same curves under another design of the same rows."""
        return replace(self, trial=trial)

    def with_carryover(self) -> "CheckedData":
        """If the design has no carryover column, mark each period that follows an active one."""
        trial = self.trial
        if trial.carryover is not None or not trial.ordered:
            return self
        labels = self.design.get("period", pd.Series(trial.periods))
        return self.with_trial(derive_carryover(trial, labels))

    def outcome(self, channel: Hashable, grid: GridInput, carryover: bool = False) -> Observations:
        """The curves for a test of one outcome. Empty curves are left out, and gaps are kept."""
        if self.has_views and channel != PROFILE:
            raise ValueError("This test needs curves, not ActivityViews. Pass the counts.")
        data = self.channel(channel)
        if carryover and data.trial.carryover is None:
            try:
                data = data.with_carryover()
            # The sequence of a subject who is not analysed may be unclear. Try without those.
            except ValueError:
                used, trial = data.analysed
                data = data.select(used).with_trial(trial).with_carryover()
        return data.observations(grid)

    def with_curves(self, X: CurveInput) -> "CheckedData":
        """Other curves for the same rows, such as a transformer's output."""
        X, _ = pair_as_pandas(X, self.design)
        return replace(self, channels=check_channels(X, self.design), has_views=_has_views(X))


def check_data(
    X: CurveInput | CheckedData,
    y: pd.DataFrame | None,
    estimator: BaseEstimator | None = None,
    known: CheckedDesign | None = None,
) -> CheckedData:
    """Check raw curves and a design. Data that were checked before are returned as they are.

    If an ``estimator`` is given, the number and names of the features are recorded on it. ``known``
    is an earlier check of the design, which is reused if the design has not changed.
    """
    if isinstance(X, CheckedData):
        if estimator is not None:
            validate_data(estimator, _features(X), skip_check_array=True)
        return X
    X, y = pair_as_pandas(X, y)
    if not isinstance(y, pd.DataFrame):
        check_design(y)  # raises, with the remedy
    assert y is not None
    design = only_named(with_periods(y.copy()), estimator)
    channels = check_channels(X, design, estimator)
    empty = np.all([curves.empty for curves in channels.values()], axis=0)
    trial = (known and known.trial_of(design)) or _check_rows(design, empty)
    data = CheckedData(design, trial, channels, _has_views(X))
    if "period" not in design and data.trial.ordered and len(data.trial.periods) > 1:
        text = "Periods were derived from the sequences, which spell the order of the arms."
        tell("periods-derived", text)
    return data


def blind_observations(curves: Curves, grid: Grid, design: pd.DataFrame) -> Observations:
    """Check the design of new curves without reading its treatment labels."""
    used = rows_with_values(curves.empty, design.index)
    trial = check_design(design[used], blind=True)
    return Observations(curves, curves.take(used), grid, used, trial)


def rows_with_values(
    empty: np.ndarray, labels: pd.Index | None = None, noun: str = "curve"
) -> np.ndarray:
    """The opposite of ``empty``, with a note on the rows that it leaves out."""
    if empty.all():
        raise ValueError("The curves hold no values: all are missing.")
    if empty.any():
        rows = np.flatnonzero(empty) if labels is None else labels[empty]
        text = f"Left out {counted(len(rows), noun)} with no values: rows {listing(rows)}."
        tell("empty-curves", text)
    return ~empty


def _without_uncrossed_arms(trial: Trial) -> tuple[np.ndarray, Trial]:
    """Leave out any arm that nobody crossed over from. Returns the rows kept, and their trial.

    If an arm was given only to subjects with a single period, the table must include people who
    were not in the crossover. We then cannot tell them from its dropouts, so all subjects with a
    single period are left out.
    """
    everything = np.ones(trial.n_curves, dtype=bool), trial
    if len(trial.arms) < 3:
        return everything
    single = np.sum(trial.by_period(trial.arm) >= 0, axis=1) == 1
    crossed = np.unique(trial.arm[~single[trial.subject]])
    lone = np.setdiff1d(trial.arm, crossed)
    if len(lone) == 0 or len(crossed) < 2:
        return everything
    if 0 not in crossed:
        raise ValueError(
            f"Nobody who had the control {trial.arms[0]!r} had another period, so nothing can be "
            f"compared with it. Choose the control from {listing(trial.arms[c] for c in crossed)}."
        )
    tell(
        "uncrossed-arm",
        f"Nobody who had {listing(trial.arms[code] for code in lone)} had another arm, so it "
        f"cannot be compared within subjects. It was left out, as were all {single.sum():,} "
        f"subjects with a single period "
        f"(subjects {trial.name_subjects(np.flatnonzero(single), 50)}).",
    )
    keep = trial.unsort(~single[trial.subject])
    kept, remaining = trial.select(keep), np.setdiff1d(np.arange(len(trial.arms)), lone)
    arms = [trial.arms[code] for code in remaining]
    return keep, replace(kept, arm=np.searchsorted(remaining, kept.arm), arms=arms)


def _check_rows(design: pd.DataFrame, empty: np.ndarray) -> Trial:
    """Check the design. If that fails, try again without the rows that have no curve.

    The design of such a row may be incomplete, for example after a subject has left the trial.
    """
    try:
        return check_design(design)
    except ValueError:
        if empty.all() or not empty.any():
            raise
    trial = check_design(design[~empty])
    return replace(trial, order=np.flatnonzero(~empty)[trial.order])


def check_channels(
    X: CurveInput, design: pd.DataFrame, estimator: BaseEstimator | None = None
) -> dict[Hashable, Curves]:
    parts = split_channels(X)
    if parts is None:
        return {None: check_curves(estimator, X, design)}
    if estimator is not None:
        validate_data(estimator, X, skip_check_array=True)
    channels = {}
    for name, part in parts.items():
        with naming_channel(name):
            channels[name] = check_curves(None, part, design)
    return channels


def _has_views(X: CurveInput) -> bool:
    return isinstance(X, pd.DataFrame) and X.columns.nlevels > 1 and X.columns.names[0] == VIEW


def _features(data: CheckedData) -> np.ndarray | pd.DataFrame:
    if not data.has_channels:
        return data.channels[None].columns_only()
    return np.empty((1, sum(curves.values.shape[1] for curves in data.channels.values())))


# Counting the curves that were used, dropped and filled.

_COUNTED = ("subject", "period", "treatment", "sequence")


@dataclass(frozen=True)
class CurveUse:
    """For every row of the design: its labels, its number of gaps, and whether it was used."""

    design: dict[str, pd.api.extensions.ExtensionArray]
    n_missing: np.ndarray
    used: np.ndarray

    def table(self) -> pd.DataFrame:
        with collect(silent=True):  # the fit has given the notes on this design
            trial = check_design(pd.DataFrame(self.design))
        return count_curves(trial, self.n_missing, self.used)


def count_curves(trial: Trial, n_missing: np.ndarray, used: np.ndarray) -> pd.DataFrame:
    """What was used, filled and dropped, by arm and period."""
    used, filled = used[trial.order], (n_missing * used)[trial.order]
    n_periods = len(trial.periods)
    groups, group = np.unique(trial.arm * n_periods + trial.period, return_inverse=True)
    first_used = np.flatnonzero(used)[np.unique(trial.cell[used], return_index=True)[1]]
    counts = {
        "subjects": np.bincount(group[first_used], minlength=len(groups)),
        "curves_used": np.bincount(group, used),
        "curves_dropped": np.bincount(group, ~used),
        "curves_filled": np.bincount(group, filled > 0),
        "values_filled": np.bincount(group, filled),
    }
    index = pd.MultiIndex.from_tuples(
        [(trial.arm_names[code // n_periods], trial.periods[code % n_periods]) for code in groups],
        names=["arm", "period"],
    )
    return pd.DataFrame(counts, index=index).astype(int)


def curve_use(data: CheckedData, gapless: Collection[Hashable] = ()) -> CurveUse:
    """Record how each row was used. NaN in the ``gapless`` channels is not counted as a gap."""
    gaps = [
        curves.n_missing * ~curves.empty
        for name, curves in data.channels.items()
        if name not in gapless
    ]
    design = {name: data.design[name].array for name in _COUNTED if name in data.design}
    return CurveUse(design, sum(gaps, np.zeros(len(data.design), dtype=int)), data.analysed[0])
