"""A test's results: frozen records of numbers, and all that a report, plot or pickle needs."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

STAGES = ("1", "2a", "2b")
CARRYOVER, WITH_CARRYOVER, WITHOUT_CARRYOVER = range(3)


@dataclass(frozen=True)
class ArmResult:
    """One arm against another in one channel.

    The first axis of each array is the direction, and the second is the stage or the draw. ``null``
    holds the draws of the statistic for the ``stage`` that was chosen. In a permutation test,
    ``combined`` is the channel's statistic for each assignment, with the observed one first.
    """

    statistics: np.ndarray
    stage_p_values: np.ndarray
    stage: np.ndarray
    p_values: np.ndarray
    adjusted_p_values: np.ndarray
    global_p_value: float
    smallest_p_value: float
    null: np.ndarray
    combined: np.ndarray | None = None
    scan_p_value: float = np.nan


@dataclass(frozen=True)
class Verdict:
    """One hypothesis, tested over all channels.

    ``smallest_p_value`` is the smallest that any assignment could have given. In a permutation
    test, ``combined`` is the statistic for each assignment, with the observed one first. With
    several channels, ``by_channel`` has each one's p-value for each assignment.
    """

    p_value: float
    smallest_p_value: float
    exact: bool
    channel_p_values: np.ndarray
    channel_adjusted_p_values: np.ndarray
    combined: np.ndarray | None = None
    by_channel: np.ndarray | None = None


@dataclass(frozen=True)
class PairResult:
    """An arm against the control or another ``reference``, with the detail of each channel."""

    arm: Hashable
    reference: Hashable
    verdict: Verdict
    channels: tuple[ArmResult, ...]

    def by_direction(self) -> dict[str, np.ndarray]:
        """The columns of a summary. Adjusted p-values allow for the other channels' directions."""
        results = [result for result in self.channels if len(result.stage)] or self.channels

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(result, name) for result in results])

        statistics, stage = joined("statistics"), joined("stage")
        return {
            "carryover_statistic": statistics[:, CARRYOVER],
            "carryover_p_value": joined("stage_p_values")[:, CARRYOVER],
            "stage": np.array(STAGES)[stage],
            "statistic": statistics[np.arange(len(stage)), stage],
            "p_value": joined("p_values"),
            "adjusted_p_value": np.minimum(len(results) * joined("adjusted_p_values"), 1),
        }


@dataclass(frozen=True)
class CurvePValues:
    """All the p-values of a fitted test.

    ``verdict`` answers the question ``compare``, and ``source`` names its method in words.
    ``pairs`` starts with each active arm against the control, and ``adjusted_p_values`` has one
    entry for each pair. ``design_p_value`` is the smallest global p-value that the number of
    assignments allows.
    """

    compare: str
    source: str
    verdict: Verdict
    pairs: tuple[PairResult, ...]
    adjusted_p_values: np.ndarray
    smallest_adjusted_p_value: float
    design_p_value: float | None = None
