"""The tests that a trial would use instead, for the paper's four-period design."""

import numpy as np
import pandas as pd
from scipy import stats


def _contrasts(curves: np.ndarray, design: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's mean curve in the active period less that in all others.

    Options by subjects by points, for either sequence (NaN if a side is unrecorded), and each
    subject's own sequence. This is more powerful than comparing periods 1 and 3 alone.
    """
    subject, labels = pd.factorize(design["subject"])
    member = subject == np.arange(len(labels))[:, None]
    options = []
    for period in (1, 3):
        active = design["period"].to_numpy() == period
        with np.errstate(invalid="ignore"):
            on, off = (
                m / m.sum(axis=1, keepdims=True) for m in (member & active, member & ~active)
            )
        options.append((on - off) @ curves)
    return np.array(options), design["sequence"].to_numpy()[member.argmax(axis=1)]


def t_test(curves: np.ndarray, design: pd.DataFrame) -> float:
    """A paired t-test on each curve's total."""
    options, sequence = _contrasts(curves.sum(axis=1, keepdims=True), design)
    differences = options[sequence, np.arange(len(sequence)), 0]
    return float(stats.ttest_1samp(differences, 0, nan_policy="omit").pvalue)


def max_t(curves: np.ndarray, design: pd.DataFrame, rng: np.random.Generator) -> float:
    """The largest paired t over the grid, against 999 re-drawn assignments."""
    options, sequence = _contrasts(curves, design)
    drawn = np.vstack([sequence, rng.permuted(np.tile(sequence, (999, 1)), axis=1)])
    weights = np.hstack([1 - drawn, drawn]).astype(float)
    stacked = options.reshape(-1, curves.shape[1])
    count = (weights @ np.isfinite(stacked[:, 0]))[:, None]
    stacked = np.nan_to_num(stacked)
    mean = weights @ stacked / count
    variance = np.maximum(weights @ stacked**2 / count - mean**2, 1e-30) / (count - 1)
    largest = np.max(mean**2 / variance, axis=1)
    return float(np.mean(largest >= largest[0]))
