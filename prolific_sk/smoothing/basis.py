"""P-spline bases, rotated so that smoothing is a shrinkage of each coefficient."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh


@dataclass(frozen=True)
class SplineBasis:
    """Demmler-Reinsch functions: orthonormal over their points, with a diagonal penalty."""

    low: float
    high: float
    knots: np.ndarray
    degree: int
    rotation: np.ndarray
    roughness: np.ndarray

    def __len__(self) -> int:
        return len(self.roughness)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Points by functions; constant beyond the range that the basis was built on."""
        return self._evaluate(points, self.rotation)

    def splines(self, points: np.ndarray) -> np.ndarray:
        """The plain B-splines, before rotation. Each of them is zero at most points."""
        return self._evaluate(points, np.eye(len(self.rotation)))

    def _evaluate(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        scaled = np.clip((points - self.low) / ((self.high - self.low) or 1.0), 0, 1)
        return BSpline.construct_fast(self.knots, coefficients, self.degree)(scaled)


def spline_basis(points: np.ndarray, size: int, weights: np.ndarray | None = None) -> SplineBasis:
    """At most ``size`` cubic B-splines with a second-difference penalty.

    ``points`` are distinct and increasing. The knots are at their quantiles, so they are evenly
    spaced on an even grid and follow the measurements on an uneven one.
    """
    given = (
        None if part is None else np.asarray(part, float).tobytes() for part in (points, weights)
    )
    return _spline_basis(size, *given)


# A search or a power study asks for the same few bases in every fit.
@lru_cache(maxsize=8)
def _spline_basis(size: int, point_bytes: bytes, weight_bytes: bytes | None) -> SplineBasis:
    points = np.frombuffer(point_bytes)
    size = min(size, len(points))
    low, high = float(points[0]), float(points[-1])
    if size == 1:
        return SplineBasis(low, high, np.array([0.0, 1.0]), 0, np.ones((1, 1)), np.zeros(1))
    degree = min(3, size - 1)
    scaled = (points - low) / (high - low)
    places = np.linspace(0, len(points) - 1, size - degree + 1)
    inner = np.interp(places, np.arange(len(points)), scaled)
    steps = np.arange(1, degree + 1)
    knots = np.concatenate([-inner[1] * steps[::-1], inner, 1 + (1 - inner[-2]) * steps])
    values = BSpline.construct_fast(knots, np.eye(size), degree)(scaled)
    weights = (
        np.full(len(points), 1 / len(points))
        if weight_bytes is None
        else np.frombuffer(weight_bytes)
    )
    gram = values.T @ (values * weights[:, None])
    differences = np.diff(np.eye(size), 2, axis=0)
    # The Gram matrix alone may be singular, so the eigenproblem uses it plus the penalty.
    shares, vectors = eigh(gram, gram + differences.T @ differences / size, check_finite=False)
    keep = np.flatnonzero(shares > 1e-9)[::-1]
    roughness = np.maximum(1 / shares[keep] - 1, 0)
    roughness[:2] = 0
    rotation = np.ascontiguousarray(vectors[:, keep] / np.sqrt(shares[keep]))
    return SplineBasis(low, high, knots, degree, rotation, roughness)


def penalty_grid(roughness: np.ndarray, size: int = 60) -> np.ndarray:
    """Penalties from next to no smoothing to a straight line."""
    rough = roughness[roughness > 0]
    return np.geomspace(1e-3 / rough.max(), 1e3 / rough.min(), size) if len(rough) else np.zeros(1)
