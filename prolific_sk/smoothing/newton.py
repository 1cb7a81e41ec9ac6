"""A bounded Newton search for the few smoothing parameters of a REML fit.

scipy's bounded optimisers use no Hessian and need several times as many evaluations, which
would be most of the time of a fit.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Objective: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]

_MAX_STEP = 4.0
_ONE = np.ones((1, 1))


def minimize(
    objective: Objective, start: np.ndarray, low: float, high: float | np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """Minimise a function that returns its value, gradient and Hessian.

    Returns the point, and whether the predicted further gain fell below ``tolerance``.
    """
    point = np.minimum(np.maximum(start, low), high)
    value, gradient, hessian = objective(point)
    for _ in range(100):
        free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
        if not free.any():
            return point, True
        block, step = hessian[free][:, free], np.zeros(len(point))
        curvature, axes = (block[0], _ONE) if len(block) == 1 else np.linalg.eigh(block)
        step[free] = -axes @ (gradient[free] @ axes / np.maximum(np.abs(curvature), 1e-8))
        gain = -gradient @ step
        step *= _MAX_STEP / max(np.abs(step).max(), _MAX_STEP)
        if gain < tolerance:
            return (np.clip(point + step, low, high) if np.abs(step).max() < 0.1 else point), True
        for _ in range(20):
            candidate = np.minimum(np.maximum(point + step, low), high)
            result = objective(candidate)
            if result[0] < value:
                break
            step /= 2
        else:
            # No shorter step helped. A small predicted gain is then only rounding error.
            return point, bool(gain < 1e-3)
        point, (value, gradient, hessian) = candidate, result
    return point, False
