"""The tests that a trial of counts would use instead, for the paper's four-period design."""

import numpy as np
import pandas as pd
from scipy import stats

RIVALS = ("t, totals", "t, log totals", "max-t", "cluster mass")
# What the active period is compared with: period 1 with 3, or with all three others.
CONTRASTS = ("1 - 3", "all")
_CLUSTER_T = 2.0


def differences(values: np.ndarray, design: pd.DataFrame, contrast: str) -> tuple[np.ndarray, ...]:
    """Each subject's difference of means, and its sequence; with "all", for either sequence."""
    subject, labels = pd.factorize(design["subject"])
    member, period = subject == np.arange(len(labels))[:, None], design["period"].to_numpy()
    sides = [(period == 1, period == 3)] * 2
    if contrast == "all":
        sides = [(period == active, period != active) for active in (1, 3)]
    with np.errstate(invalid="ignore"):
        means = [
            [(member & rows) / (member & rows).sum(axis=1)[:, None] for rows in s] for s in sides
        ]
    options = np.array([(on - off) @ values for on, off in means])
    usable = np.isfinite(options).all(axis=(0, 2))
    return options[:, usable], design["sequence"].to_numpy()[member.argmax(axis=1)][usable]


def t_statistics(options: np.ndarray, drawn: np.ndarray, contrast: str) -> tuple[np.ndarray, int]:
    """Assignments by points, and the degrees of freedom: between sequences, or paired."""
    groups = np.array([1 - drawn, drawn], dtype=float)
    sizes, sums, squares = groups.sum(axis=2, keepdims=True), groups @ options, groups @ options**2
    count = drawn.shape[1]
    if contrast == "all":
        mean = sums.sum(axis=0) / count
        variance = (squares.sum(axis=0) / count - mean**2) / (count - 1)
        return mean / np.sqrt(np.maximum(variance, 1e-30)), count - 1
    variance = np.sum(squares - sums**2 / sizes, axis=0) / (count - 2) * np.sum(1 / sizes, axis=0)
    return (sums[0] / sizes[0] - sums[1] / sizes[1]) / np.sqrt(
        np.maximum(variance, 1e-30)
    ), count - 2


def cluster_mass(t: np.ndarray) -> np.ndarray:
    """For each row, the largest sum of |t| over a run beyond 2 on one side."""
    sides = np.concatenate([t, -t])
    inside = sides > _CLUSTER_T
    running = np.cumsum(sides * inside, axis=1)
    mass = running - np.maximum.accumulate(running * ~inside, axis=1)
    return mass.max(axis=1).reshape(2, -1).max(axis=0)


def rival_p_values(
    counts: np.ndarray, design: pd.DataFrame, rng: np.random.Generator
) -> dict[str, float]:
    """The permutation tests are on log(1 + half-hourly sums), with 999 re-drawn assignments."""
    totals, found = counts.sum(axis=1), {}
    half_hours = np.log1p(counts.reshape(len(counts), 48, -1).sum(axis=2))
    values = np.column_stack([totals, np.log1p(totals), half_hours])
    for contrast in CONTRASTS:
        options, sequence = differences(values, design, contrast)
        drawn = np.vstack([sequence, rng.permuted(np.tile(sequence, (999, 1)), axis=1)])
        t, freedom = t_statistics(options, drawn, contrast)
        largest = np.array([np.abs(t[:, 2:]).max(axis=1), cluster_mass(t[:, 2:])])
        p_values = [
            *2 * stats.t.sf(np.abs(t[0, :2]), freedom),
            *np.mean(largest >= largest[:, :1], 1),
        ]
        found |= {f"{name}; {contrast}": p_value for name, p_value in zip(RIVALS, p_values)}
    return found
