"""The two-stage rule, and the p-values that it gives."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from prolific_sk._engine.permutation import TIED, bonferroni, holm, pool, share_as_large, step_down

# A test's results: frozen records of numbers, and all that a report, plot or pickle needs.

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


# The two-stage rule, and combining p-values over directions, channels and arms.

_LARGEST_LOG_FACTOR = 20


def choose_stage(stage_p_values: np.ndarray, alpha_carryover: float) -> np.ndarray:
    """Stage 2a where Stage 1 rejects, else 2b. The first axes are directions and stages."""
    rejects = stage_p_values[:, CARRYOVER] <= alpha_carryover / max(len(stage_p_values), 1)
    return np.where(rejects, WITH_CARRYOVER, WITHOUT_CARRYOVER)


def two_stage(stage_p_values: np.ndarray, alpha_carryover: float) -> np.ndarray:
    """The p-value of the stage that the rule picks."""
    has_carryover = choose_stage(stage_p_values, alpha_carryover) == WITH_CARRYOVER
    return np.where(
        has_carryover, stage_p_values[:, WITH_CARRYOVER], stage_p_values[:, WITHOUT_CARRYOVER]
    )


def observed_p_values(statistics: np.ndarray) -> np.ndarray:
    """Each stage's p-value in each direction; NaN for a stage that was left out.

    ``statistics`` has the shape (n_directions, 3, 1 + n_draws), with the observed one first.
    """
    observed = statistics[..., :1]
    as_large = np.count_nonzero(statistics >= observed - TIED * np.abs(observed), axis=-1)
    return np.where(np.isnan(observed[..., 0]), np.nan, as_large / statistics.shape[-1])


def decide_by_bonferroni(statistics: np.ndarray, alpha_carryover: float) -> ArmResult:
    """The paper's rule: two stages in each direction, then Bonferroni over the directions."""
    observed, stage_p_values = statistics[..., 0], observed_p_values(statistics)
    p_values = two_stage(stage_p_values, alpha_carryover)
    adjusted = np.minimum(len(p_values) * p_values, 1)
    stage = choose_stage(stage_p_values, alpha_carryover)
    smallest = min(len(p_values) / statistics.shape[-1], 1)
    null = _null_of(statistics, stage)
    return ArmResult(
        observed.copy(), stage_p_values, stage, p_values, adjusted, adjusted.min(), smallest, null
    )


def decide_by_ranks(
    statistics: np.ndarray, alpha_carryover: float, scan: np.ndarray | None = None
) -> ArmResult:
    """Apply the two-stage rule to every assignment, and rank the observed one among them.

    The ``scan`` statistic, if there is one, gets as much weight as all the directions together.
    """
    stage_p_values = share_as_large(statistics)
    chosen = two_stage(stage_p_values, alpha_carryover)
    scan_p_values = np.full(1, np.inf) if scan is None else share_as_large(scan)
    combined = np.sum(1 / chosen, axis=0) + max(len(chosen), 1) / scan_p_values
    ranked = share_as_large(np.vstack([combined, -chosen]))
    stage = choose_stage(stage_p_values[..., 0], alpha_carryover)
    return ArmResult(
        statistics[..., 0].copy(),
        stage_p_values[..., 0].copy(),
        stage,
        ranked[1:, 0].copy(),
        step_down(ranked[1:]),
        ranked[0, 0],
        ranked[0].min(),
        _null_of(statistics, stage),
        combined,
        np.nan if scan is None else scan_p_values[0],
    )


def decisive_scan_rank(n_assignments: int, alpha: float) -> int:
    """How high the scan must rank for ``decide_by_ranks`` to reject, whatever the directions give.

    The test fails to reject only if m assignments, about alpha of them all, have a combined
    statistic as large as the observed one. That statistic is a sum of reciprocal ranks. Over any m
    assignments, the scan's reciprocal ranks add up to at most H(m), the harmonic number. A
    direction chooses between two stages, so its own add up to at most 2 H(m / 2). The smallest of
    the m statistics is thus at most (H(m) + 2 H(m / 2)) / m. An observed scan whose reciprocal rank
    is above this bound must reject.
    """
    rivals = int(alpha * n_assignments * (1 - TIED)) + 1
    harmonic = np.cumsum(1 / np.arange(1, rivals + 1))
    return int(rivals / (harmonic[-1] + 2 * harmonic[(rivals - 1) // 2]))


def channels_by_ranks(
    combined: np.ndarray,
    weights: Sequence[float],
    exact: bool,
    log_factors: np.ndarray | float = 0.0,
) -> Verdict:
    """Combine the channels, from each one's statistic for the same assignments.

    A permutation p-value cannot fall below 1 / n_assignments, however strong the effect is. With
    few assignments, a channel of small weight could then never make the test reject. So the
    channel's Bayes factor is used in place of 1/p whenever it is larger.
    """
    by_channel = share_as_large(combined)
    sharpened = np.minimum(by_channel, np.exp(-np.minimum(log_factors, _LARGEST_LOG_FACTOR)))
    pooled = combined[0] if len(combined) == 1 else pool(sharpened, weights)
    p_values = by_channel[0] if len(combined) == 1 else share_as_large(pooled)
    # No channel is named unless the test over all of them rejects.
    adjusted = np.maximum(step_down(sharpened / np.array(weights)[:, None]), p_values[0])
    observed = by_channel[:, 0].copy()
    kept = None if len(combined) == 1 else sharpened.astype(np.float32)
    smallest = float(p_values.min())
    return Verdict(float(p_values[0]), smallest, exact, observed, adjusted, pooled, kept)


def channels_by_holm(results: Sequence[ArmResult]) -> Verdict:
    """Combine the channels by Holm's rule, for a null that does not model their dependence."""
    p_values = np.array([result.global_p_value for result in results])
    smallest = min(len(results) * min(result.smallest_p_value for result in results), 1)
    return Verdict(float(holm(p_values).min()), smallest, False, p_values, holm(p_values))


def any_of(verdicts: Sequence[Verdict]) -> Verdict:
    """The test that some arm differs from the control, by Bonferroni's rule."""
    if len(verdicts) == 1:
        return verdicts[0]
    return Verdict(
        float(bonferroni([item.p_value for item in verdicts])),
        float(bonferroni([item.smallest_p_value for item in verdicts])),
        all(item.exact for item in verdicts),
        bonferroni([item.channel_p_values for item in verdicts]),
        bonferroni([item.channel_adjusted_p_values for item in verdicts]),
    )


def _null_of(statistics: np.ndarray, stage: np.ndarray) -> np.ndarray:
    return statistics[np.arange(len(stage)), stage, 1:].astype(np.float32)
