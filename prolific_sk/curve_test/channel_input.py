"""What the curve test takes from each channel: curves without gaps, or a view's measures."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from prolific_sk.data.channels import PROFILE, naming_channel
from prolific_sk.data.checked import CheckedData, Observations
from prolific_sk.data.curves import Curves
from prolific_sk.data.grid import Grid
from prolific_sk.formatting import counted, listing
from prolific_sk.fpca import MarginalFPCA
from prolific_sk.notes import tell
from prolific_sk.sharing import once

# The views' weights in the combined test. A change in intensity or timing stands out clearly from
# the noise, so these views need less weight. The profile gets most, as it is the only view with
# directions and a carryover stage.
_VIEW_WEIGHTS: dict[Hashable, float] = {
    "volume": 3,
    "time active": 3,
    "intensity": 1,
    "timing": 2,
    PROFILE: 5,
}


@dataclass(frozen=True)
class ChannelCurves:
    """One channel, ready to be projected. ``weight`` is its share in the test of all channels.

    ``kind`` is "curves"; or "columns", which the user has projected already; or "measures", the
    separate measures of a view.
    """

    name: Hashable
    kind: str
    data: Observations
    weight: float = 1.0


def prepare_channels(data: CheckedData, fpca: MarginalFPCA | None) -> list[ChannelCurves]:
    """Drop what is empty and fill gaps, saying so. Without ``fpca``, columns are projections."""
    return once(partial(_prepare, data, fpca), "channels", data, fpca is None, fpca and fpca.grid)


def _prepare(data: CheckedData, fpca: MarginalFPCA | None) -> list[ChannelCurves]:
    channels = []
    for name, curves in data.channels.items():
        kind = "columns" if fpca is None else "curves"
        if data.has_views and name != PROFILE:
            kind = "measures"
        used = data.analysed[0]
        with naming_channel(name):
            grid = curves.grid(fpca.grid) if fpca and kind == "curves" else column_grid(curves)
            if name is None:
                observations = data.observations(grid)
            else:
                rows = used if kind == "measures" else _rows_of(data, name)
                observations = data.among_channels(name, rows, grid)
            weight = _VIEW_WEIGHTS.get(name, 1) if data.has_views else 1.0
            channels.append(ChannelCurves(name, kind, complete(observations, kind, name), weight))
    _tell_of_lacking_curves(data, channels)
    return channels


def column_grid(curves: Curves) -> Grid:
    return Grid(np.arange(curves.values.shape[1]))


def complete(data: Observations, kind: str, name: Hashable = None) -> Observations:
    """Fill the gaps in curves. Projections must have none, and measures keep theirs."""
    if kind == "columns" and data.has_gaps:
        raise ValueError(
            "With fpca='passthrough' a row has all its projections or none. Fill in the missing "
            "values, or leave out those rows."
        )
    return data.filled(name) if kind == "curves" else data


def _rows_of(data: CheckedData, name: Hashable) -> np.ndarray:
    used, empty = data.analysed[0], data.channels[name].empty
    if empty[used].all():
        raise ValueError("All its values are missing. Leave it out.")
    return used & ~empty


def _tell_of_lacking_curves(data: CheckedData, channels: list[ChannelCurves]) -> None:
    """One note for the channels that lack the same curves."""
    lacking: dict[tuple[int, ...], list[Hashable]] = {}
    for channel in channels:
        if len(rows := np.flatnonzero(data.analysed[0] & ~channel.data.used)):
            lacking.setdefault(tuple(rows), []).append(channel.name)
    for places, names in lacking.items():
        subjects = data.design["subject"].iloc[list(places)].unique()
        tell(
            "channel-lacks-curves",
            f"The test of {listing(names)} leaves out {counted(len(places), 'curve')} with no such "
            f"values ({'subject' if len(subjects) == 1 else 'subjects'} {listing(subjects)}).",
        )
