"""The paper's null: the spectral form of the statistic (Wang and Chen, 2012)."""

import numpy as np

from prolific_sk.design.terms import Contrast
from prolific_sk.inference.decision import CARRYOVER, WITHOUT_CARRYOVER, f_statistic
from prolific_sk.mixed.fitting import MixedFit

# The tested ratio times the largest eigenvalue.
_RATIOS = np.concatenate([[0], np.geomspace(0.02, 2e5, 47)])
_CHUNK = 2_000


def draw_squares(n_terms: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws by squared normals. Stages and directions share them, which Bonferroni allows."""
    # Box and Muller's pairs, squared: several times faster than drawing the normals.
    squares = rng.random((2, (n_terms + 1) // 2, n_draws), dtype=np.float32)
    radius, share = squares
    np.log(np.subtract(1, radius, out=radius), out=radius)
    radius *= -2
    share *= np.pi / 2
    np.square(np.cos(share, out=share), out=share)
    share *= radius
    radius -= share
    return squares.reshape(-1, n_draws)[:n_terms].T


def stage_statistics(
    fit: MixedFit, contrast: Contrast, stage: int, squares: np.ndarray, seed: list[int]
) -> np.ndarray:
    """A stage's observed statistic, followed by draws from its null."""
    problem, ratios, rng = fit.problem, fit.ratios, np.random.default_rng([*seed, stage])
    name = contrast.treatment
    if contrast.carryover is not None and stage == CARRYOVER:
        name = contrast.carryover
    elif contrast.carryover is not None and stage == WITHOUT_CARRYOVER:
        problem = problem.without(contrast.carryover)
        ratios = problem.solve(ratios)[0]
    reduced = problem.without(name)
    observed = f_statistic(reduced.rss(ratios), problem.rss(ratios), problem.n_curves)
    eigenvalues = problem.spectrum(name, ratios).eigenvalues
    n_fixed = reduced.freedom - problem.freedom
    null = simulate_null(eigenvalues, n_fixed, problem.freedom, problem.n_curves, squares, rng)
    return np.concatenate([[observed], null])


def simulate_null(
    eigenvalues: np.ndarray,
    n_fixed: int,
    freedom: int,
    n_curves: int,
    squares: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each draw, the statistic at the ratio that maximises its restricted likelihood."""
    eigenvalues = eigenvalues[: freedom - 1]
    squares = squares[:, : len(eigenvalues)]
    rss = 2 * rng.standard_gamma((freedom - len(eigenvalues)) / 2, len(squares))
    rss += squares @ np.ones(len(eigenvalues), dtype=np.float32)
    fixed_gain = 2 * rng.standard_gamma(n_fixed / 2, len(squares))
    gain = np.zeros(len(squares))
    if len(eigenvalues):
        scaled = np.outer(eigenvalues / eigenvalues[0], _RATIOS)
        # REML minimises (rss - gain) * determinant ** (1 / freedom). That is linear in the
        # draws, so the whole search is one matrix product.
        growth = np.expm1(np.log1p(scaled).sum(axis=0) / freedom)
        weights = np.vstack([-scaled / (1 + scaled) * (1 + growth), growth]).astype(np.float32)
        places = np.arange(len(_RATIOS), dtype=np.uint8)[:, None]
        for start in range(0, len(squares), _CHUNK):
            rows = slice(start, start + _CHUNK)
            change = weights.T @ np.vstack([squares[rows].T, rss[rows]], dtype=np.float32)
            lowest = change.min(axis=0)
            best = np.max((change == lowest) * places, axis=0)  # argmin, several times faster
            gain[rows] = (rss[rows] * growth[best] - lowest) / (1 + growth[best])
    return f_statistic(rss + fixed_gain, rss - gain, n_curves)
