"""Several outcomes of the same curves: taking them apart, and putting them side by side."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.data.curves import masked_as_nan
from prolific_sk.data.trial import Trial
from prolific_sk.exceptions import naming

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
