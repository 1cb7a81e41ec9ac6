"""Adjusting for many bins by the largest statistic among the permuted assignments.

This is Westfall and Young's (1993) step-down procedure with one change. A bin that has been
rejected stays in the maximum, with its estimated effect taken out. The p-values are then at least
those of the step-down procedure, so the familywise error is controlled as strongly. And the last
critical value allows for the noise of every bin, which simultaneous intervals need: with a large
effect left in, all its bins would move together under permutation, and count as one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prolific_sk.endpoints.pointwise.bin_scores import BinModel
from prolific_sk.parallel import in_threads
from prolific_sk.permutation.engine import TIED
from prolific_sk.permutation.randomization import Randomization

_BATCH_VALUES = 2**17
_LEAST_BATCH = 64
_LEAST_STEPS = 256
_HOPELESS = 2.0


@dataclass(frozen=True)
class Statistics:
    """|z| in some bins, for any assignments. ``summands`` has a column for each bin.

    ``leverage`` is needed where signs are flipped: see ``BinModel.leverage``.
    """

    summands: np.ndarray
    leverage: np.ndarray | None = None

    @classmethod
    def from_scores(cls, model: BinModel, scores: np.ndarray, present: np.ndarray) -> "Statistics":
        leverage = model.leverage(present) if model.shuffle.flips else None
        return cls(model.shuffle.summands(scores), leverage)

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        z = chosen @ self.summands
        np.abs(z, out=z)
        if self.leverage is None:
            return z
        # The adjustments absorb part of a flipped contrast, but none of the observed one. Divide
        # the t statistic, z / sqrt(1 - z^2 / n), by what is left of its standard deviation.
        absorbed = np.sum(((1 - 2 * chosen[:, :-1]) @ self.leverage) ** 2, axis=1, keepdims=True)
        absorbed = np.minimum(absorbed, 1 - 1e-6)
        return z / np.sqrt(1 - absorbed + absorbed * z**2 / len(self.leverage))


@dataclass(frozen=True)
class MaxT:
    """P-values by bin, and the ``critical`` |z| for simultaneous intervals."""

    p_values: np.ndarray
    adjusted_p_values: np.ndarray
    critical: float


def max_t(
    null: Sequence[Statistics],
    residual: Sequence[Statistics],
    shuffle: Randomization,
    assignments: np.ndarray,
    alpha: float,
    progress: str | None = None,
) -> MaxT:
    """``null`` has the statistics under no effect, and ``residual`` those less their estimates."""
    observed = _evaluate(null, shuffle.encode(assignments[:1]))[0]
    floors = observed - TIED * (1 + observed)
    order = np.argsort(-observed, kind="stable")
    # Among very many bins, a small |z| has no chance. The steps stop before those bins.
    n_steps = max(np.count_nonzero(observed > _HOPELESS), _LEAST_STEPS)
    leading, others = order[:n_steps], order[n_steps:]
    in_place = np.sort(leading)
    rank = np.searchsorted(in_place, leading)
    leading_null, leading_residual = _select(null, in_place), _select(residual, in_place)
    size = max(_BATCH_VALUES // len(observed), _LEAST_BATCH)
    batches = [assignments[start : start + size] for start in range(0, len(assignments), size)]

    def count(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Exceedances of each bin and of each step, and the maximum of the other bins."""
        chosen = shuffle.encode(batch)
        values = _evaluate(null, chosen)
        single = np.asarray(np.sum(values >= floors, axis=0, dtype=np.int32))
        largest = np.maximum.accumulate(values.take(leading[::-1], axis=1), axis=1)[:, ::-1]
        values[:, in_place] = 0
        rest = values.max(axis=1)
        earlier = _evaluate(leading_residual, chosen).take(rank[:-1], axis=1)
        largest[:, 1:] = np.maximum(largest[:, 1:], np.maximum.accumulate(earlier, axis=1))
        largest = np.maximum(largest, rest[:, None])
        return single, np.sum(largest >= floors[leading], axis=0), np.array([rest, largest[:, -1]])

    single, steps, ends = zip(*in_threads(count, batches, progress))
    rest, last_step = np.hstack(ends)
    counts = np.concatenate(
        [sum(steps), len(assignments) - np.searchsorted(np.sort(last_step), floors[others])]
    )
    adjusted = np.empty(len(observed))
    adjusted[order] = np.maximum.accumulate(counts) / len(assignments)
    rejected = adjusted[in_place] <= alpha * (1 + TIED)

    def maxima(batch: np.ndarray) -> np.ndarray:
        chosen = shuffle.encode(batch)
        values = _evaluate(leading_null, chosen)
        if rejected.any():
            values = np.where(rejected, _evaluate(leading_residual, chosen), values)
        return values.max(axis=1)

    descending = -np.sort(-np.maximum(np.concatenate(in_threads(maxima, batches)), rest))
    critical = descending[int(alpha * (1 + TIED) * len(assignments))]
    return MaxT(np.asarray(sum(single)) / len(assignments), adjusted, float(critical))


def _evaluate(parts: Sequence[Statistics], chosen: np.ndarray) -> np.ndarray:
    return parts[0](chosen) if len(parts) == 1 else np.hstack([part(chosen) for part in parts])


def _select(parts: Sequence[Statistics], bins: np.ndarray) -> list[Statistics]:
    """Only these bins, which are counted through all the parts and must increase."""
    selected, first = [], 0
    for part in parts:
        last = first + part.summands.shape[1]
        columns = bins[(bins >= first) & (bins < last)] - first
        selected.append(Statistics(part.summands[:, columns], part.leverage))
        first = last
    return selected


def agreeing(critical: np.ndarray | float, z: np.ndarray, rejected: np.ndarray) -> np.ndarray:
    """Move critical values as little as it takes for |z| to exceed them just where ``rejected``."""
    size = np.abs(z)
    return np.where(
        rejected, np.minimum(critical, size * (1 - 1e-6)), np.maximum(critical, size * (1 + 1e-6))
    )
