"""The statistic, the two-stage rule, and p-values from a direction's three stages."""

from dataclasses import dataclass
from typing import Any

import numpy as np

STAGES = ("1", "2a", "2b")
CARRYOVER, WITH_CARRYOVER, WITHOUT_CARRYOVER = range(3)

# Statistics this close are one number computed in two ways, and must count as tied.
_TIED = 1e-9


def f_statistic(reduced_rss: Any, full_rss: Any, n_curves: int) -> Any:
    """The paper's pseudo generalised F."""
    return n_curves * np.maximum(reduced_rss - full_rss, 0) / full_rss


def choose_stage(stage_p_values: np.ndarray, alpha_carryover: float) -> np.ndarray:
    """Stage 2a where Stage 1 rejects, else 2b. The first axes are directions and stages."""
    rejects = stage_p_values[:, CARRYOVER] <= alpha_carryover / len(stage_p_values)
    return np.where(rejects, WITH_CARRYOVER, WITHOUT_CARRYOVER)


def two_stage(stage_p_values: np.ndarray, alpha_carryover: float) -> np.ndarray:
    """The p-value of the stage that the rule picks."""
    stage = choose_stage(stage_p_values, alpha_carryover)
    return np.take_along_axis(stage_p_values, stage[:, None], axis=1)[:, 0]


def share_as_large(values: np.ndarray) -> np.ndarray:
    """For each value, the share of all, itself included, that are at least as large."""
    if np.isnan(values).all():
        return values
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "A test statistic is not finite. Please report this with the data."
        )
    order = np.argsort(values)
    ascending = values[order]
    smaller = np.searchsorted(ascending, ascending - _TIED * (1 + np.abs(ascending)))
    shares = np.empty(len(values))
    shares[order] = (len(values) - smaller) / len(values)
    return shares


@dataclass(frozen=True)
class ArmResult:
    """One arm against the control. Arrays run over directions, then stages or null draws.

    ``null`` holds draws of the statistic of the chosen ``stage``. ``combined`` is the global
    statistic of each assignment, the observed first, if the randomisation was re-drawn.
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


def observed_p_values(statistics: np.ndarray) -> np.ndarray:
    """From directions by stages by draws, the observed statistic first. NaN stays NaN."""
    observed = statistics[..., :1]
    as_large = statistics >= observed - _TIED * np.abs(observed)
    return np.where(np.isnan(observed[..., 0]), np.nan, as_large.mean(axis=-1))


def decide_by_bonferroni(statistics: np.ndarray, alpha_carryover: float) -> ArmResult:
    """The paper's rule."""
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
    """Run the whole two-stage test inside every assignment, and rank the observed one.

    The ``scan`` statistic, if there is one, weighs as much as all the directions together.
    """
    stage_p_values = np.array([[share_as_large(row) for row in rows] for rows in statistics])
    chosen = two_stage(stage_p_values, alpha_carryover)
    scan_p_values = np.full(1, np.inf) if scan is None else share_as_large(scan)
    combined = np.sum(1 / chosen + 1 / scan_p_values, axis=0)
    global_p_values = share_as_large(combined)
    p_values = np.array([share_as_large(-row) for row in chosen])
    stage = choose_stage(stage_p_values[..., 0], alpha_carryover)
    return ArmResult(
        statistics[..., 0].copy(),
        stage_p_values[..., 0].copy(),
        stage,
        p_values[:, 0].copy(),
        _step_down(p_values),
        global_p_values[0],
        global_p_values.min(),
        _null_of(statistics, stage),
        combined,
        np.nan if scan is None else scan_p_values[0],
    )


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjustment, which holds under any dependence."""
    order = np.argsort(p_values, kind="stable")
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _step_down(p_values: np.ndarray) -> np.ndarray:
    """Westfall and Young's minimum p, from directions by assignments."""
    order = np.argsort(p_values[:, 0], kind="stable")
    minima = np.minimum.accumulate(p_values[order[::-1]])[::-1]
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.mean(minima <= p_values[order, :1], axis=1))
    return adjusted


def _null_of(statistics: np.ndarray, stage: np.ndarray) -> np.ndarray:
    return statistics[np.arange(len(stage)), stage, 1:].astype(np.float32)
