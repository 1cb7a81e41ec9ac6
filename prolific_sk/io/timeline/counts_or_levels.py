"""Counts, which are summed over time, and levels, which are averaged."""

import re
from collections.abc import Sequence

import numpy as np

from prolific_sk.data.design_columns import plain_name
from prolific_sk.io.recordings import Recording

_COUNTS = re.compile(
    r".*counts?|steps?(total|\d\d)?|activity|axis\d|vm|vectormagnitude|calories(\d\d)?"
)
_LEVELS = re.compile(
    r"gl|sgv|hr|bpm|[sd]bp|map|lux|spo2|.*(glucose|heart|pulse|pressure|temp|light|licht|lumi).*"
)
_SAMPLE = 2_000


def measure_of(heading: str) -> str | None:
    """What a column's heading says of its values, if anything."""
    name = plain_name(heading)
    return "count" if _COUNTS.fullmatch(name) else "level" if _LEVELS.fullmatch(name) else None


def check_summable(recordings: Sequence[Recording], epoch: int) -> None:
    """Ask before summing values that do not look like counts."""
    doubtful = [item for item in recordings if item.measure == "level"]
    unknown = [item for item in recordings if item.measure is None]
    if not doubtful and unknown:
        samples = [item.counts.to_numpy()[:: 1 + len(item.counts) // _SAMPLE] for item in unknown]
        doubtful = [] if _look_like_counts(np.concatenate(samples)) else unknown
    if doubtful:
        raise ValueError(
            f"{doubtful[0].source}: the values do not look like counts, and must be brought to "
            f"epochs of {epoch} s. Set --measure level to average them, or --measure count to sum "
            "them."
        )


def _look_like_counts(values: np.ndarray) -> bool:
    """Counts over short epochs are often near zero; a level keeps its distance."""
    values = values[~np.isnan(values)]
    if not len(values):
        return True
    low, middle = np.quantile(values, [0.1, 0.5])
    if (values % 1).any():
        return bool(low == 0)
    return bool(low < max(20, middle / 5))
