"""P-splines, and their smoothing by REML."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline
from scipy.linalg import eigh

# P-spline bases, rotated so that smoothing is a shrinkage of each coefficient.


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


# A bounded Newton search for the few smoothing parameters of a REML fit.
#
# scipy's bounded optimisers use no Hessian and need several times as many evaluations, which would
# be most of the time of a fit.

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


# REML smoothing of a tensor-product regression, one small system per grid function.
#
# With a grid basis that is orthonormal and diagonalises its penalty, the Kronecker normal equations
# fall apart into one system per grid function, all with the same Gram matrix. Gaps and unequal
# weights couple them again; ``choose_weights`` is for that one larger system.
#
# The penalty is P = sum exp(rho_j) P_j, with diagonal patterns P_j. For the Gram matrix G, the
# solution b = (G + P)⁻¹ c and the penalised residual sum of squares RSS = y'y - b'c, REML minimises
#
#     df log RSS + log |G + P| - log |P|+      if the variance is profiled out, or
#     RSS / scale + log |G + P| - log |P|+     if it is known,
#
# where |P|+ is the product of P's non-zero entries. With S_j = exp(rho_j) P_j, the derivatives in
# rho_j are b'S_j b for RSS, tr((G + P)⁻¹ S_j) for log |G + P|, and the sum of S_j / P for log |P|+.
# The Hessians differentiate these once more, with db / d rho_j = -(G + P)⁻¹ S_j b.


@dataclass(frozen=True)
class TensorFit:
    """``coefficients`` and the ``penalty`` on each are grid functions by design columns."""

    coefficients: np.ndarray
    penalty: np.ndarray
    converged: bool


def scaled_patterns(patterns: np.ndarray, magnitude: float) -> np.ndarray:
    """Drop patterns that are all zero, and scale the rest to the geometric mean ``magnitude``."""
    typical = [np.exp(np.log(p[p > 0]).mean()) if p.any() else np.inf for p in patterns]
    return (patterns * (magnitude / np.array(typical))[:, None, None])[np.isfinite(typical)]


def total_penalty(patterns: np.ndarray, log_weights: np.ndarray, smoothing: float) -> np.ndarray:
    """The weighted patterns, with those along the grid multiplied by ``smoothing``."""
    along_grid = ~patterns[:, 0].any(axis=1)  # the first grid function is not rough
    return np.tensordot(np.exp(log_weights) * np.where(along_grid, smoothing, 1.0), patterns, 1)


def fit_tensor(
    gram: np.ndarray,
    cross: np.ndarray,
    total: float,
    n_values: int,
    patterns: np.ndarray,
    smoothing: float = 1.0,
) -> TensorFit:
    """Choose a weight for each penalty pattern by REML, and solve.

    ``cross`` is grid functions by design columns, ``total`` the sum of squares of the
    ``n_values`` observations, and ``patterns`` a stack of diagonal penalties shaped as ``cross``.
    """
    size = len(gram)
    diagonal = np.arange(size)
    # This small ridge keeps the system solvable if the design confounds some terms. It is too small
    # to change the other estimates.
    ridge = 1e-11 * np.trace(gram) / size
    patterns = scaled_patterns(patterns, np.trace(gram) / size)
    penalised = patterns.sum(axis=0) > 0
    df = max(n_values - np.sum(~penalised), 1)

    def system(penalty: np.ndarray) -> np.ndarray:
        matrices = np.repeat(gram[None], len(cross), axis=0)
        matrices[:, diagonal, diagonal] += penalty
        return matrices

    def objective(log_weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        parts = np.exp(log_weights)[:, None, None] * patterns
        penalty = parts.sum(axis=0)
        matrices = system(penalty + ridge)
        inverse = np.linalg.inv(matrices)
        solution = (inverse @ cross[..., None])[..., 0]
        rss = max(total - np.vdot(solution, cross), 1e-9 * total)
        shares = parts[:, penalised] / penalty[penalised]
        by_function = parts.transpose(1, 0, 2)
        penalty_slopes = by_function * solution[:, None]
        cost = (penalty_slopes @ solution[..., None]).sum(axis=0)[:, 0] / rss
        value = df * np.log(rss / total) + np.linalg.slogdet(matrices)[1].sum()
        gradient = df * cost - shares.sum(axis=1)
        gradient += (parts * inverse[:, diagonal, diagonal]).sum(axis=(1, 2))
        hessian = np.diag(gradient) + shares @ shares.T - df * np.outer(cost, cost)
        coupling = (penalty_slopes @ inverse @ penalty_slopes.transpose(0, 2, 1)).sum(axis=0)
        hessian -= 2 * df / rss * coupling
        hessian -= (by_function @ inverse**2 @ by_function.transpose(0, 2, 1)).sum(axis=0)
        return value - np.log(penalty[penalised]).sum(), gradient, hessian

    log_weights, converged = np.zeros(len(patterns)), True
    if len(patterns):
        log_weights, converged = minimize(objective, log_weights, -20, 20, tolerance=1e-2)
    penalty = total_penalty(patterns, log_weights, smoothing) + ridge
    solution = np.linalg.solve(system(penalty), cross[..., None])[..., 0]
    return TensorFit(solution, penalty, converged)


def choose_weights(
    gram: np.ndarray,
    cross: np.ndarray,
    scale: float,
    patterns: np.ndarray,
    ridge: float,
    start: np.ndarray,
    highest: float | np.ndarray = 20,
) -> tuple[np.ndarray, bool, float]:
    """REML for one system in all the coefficients, whose errors have the variance ``scale``.

    Returns the patterns' log weights, at most ``highest``, whether they converged, and the fit's
    degrees of freedom.
    """
    if len(patterns) == 0:
        return start, True, float(len(gram))
    flat = patterns.reshape(len(patterns), -1)
    penalised = flat.sum(axis=0) > 0
    df = float(len(gram))

    def objective(log_weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        nonlocal df
        parts = np.exp(log_weights)[:, None] * flat
        penalty = parts.sum(axis=0)
        root = linalg.cholesky(gram + np.diag(penalty + ridge), lower=True, check_finite=False)
        lower = linalg.lapack.dpotri(root, lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
        solution = linalg.cho_solve((root, True), cross, check_finite=False)
        shares, penalty_slopes = parts[:, penalised] / penalty[penalised], parts * solution
        df = len(gram) - (penalty + ridge) @ np.diag(inverse)
        value = 2 * np.log(np.diag(root)).sum() - solution @ cross / scale
        gradient = penalty_slopes @ solution / scale + parts @ np.diag(inverse) - shares.sum(axis=1)
        hessian = np.diag(gradient) + shares @ shares.T - parts @ inverse**2 @ parts.T
        hessian -= 2 / scale * penalty_slopes @ inverse @ penalty_slopes.T
        return value - np.log(penalty[penalised]).sum(), gradient, hessian

    log_weights, converged = minimize(objective, start, -20, highest, tolerance=5e-2)
    return log_weights, converged, df
