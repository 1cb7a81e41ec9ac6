"""The paper's null: the spectral form of the statistic (Wang and Chen, 2012)."""

import numpy as np

from prolific_sk.design.terms import Contrast
from prolific_sk.inference.decision import (
    CARRYOVER,
    WITH_CARRYOVER,
    WITHOUT_CARRYOVER,
    f_statistic,
)
from prolific_sk.mixed.fitting import MixedFit
from prolific_sk.mixed.reml import MixedProblem

# The tested ratio times the largest eigenvalue.
_RATIOS = np.concatenate([[0], np.geomspace(0.02, 2e5, 63)])
_CHUNK = 2_000


def draw_squares(n_terms: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws by squared normals. Stages and directions share them, which Bonferroni allows."""
    normals = rng.standard_normal((n_draws, n_terms), dtype=np.float32)
    return np.square(normals, out=normals)


def spectral_statistics(
    fit: MixedFit, contrast: Contrast, squares: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Stages by draws, the observed statistic first; NaN for a stage that is left out."""
    full, ratios = fit.problem, fit.ratios
    statistics = np.full((3, 1 + len(squares)), np.nan)
    if contrast.carryover is not None:
        statistics[CARRYOVER] = _test_term(full, ratios, contrast.carryover, squares, rng)
        statistics[WITH_CARRYOVER] = _test_term(full, ratios, contrast.treatment, squares, rng)
        full = full.without(contrast.carryover)
        ratios = full.solve(ratios)[0]
    statistics[WITHOUT_CARRYOVER] = _test_term(full, ratios, contrast.treatment, squares, rng)
    return statistics


def _test_term(
    problem: MixedProblem,
    ratios: dict[str, float],
    name: str,
    squares: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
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
        for start in range(0, len(squares), _CHUNK):
            rows = slice(start, start + _CHUNK)
            change = np.column_stack([squares[rows], rss[rows].astype(np.float32)]) @ weights
            best = change.argmin(axis=1)
            lowest = change[np.arange(len(best)), best]
            gain[rows] = (rss[rows] * growth[best] - lowest) / (1 + growth[best])
    return f_statistic(rss + fixed_gain, rss - gain, n_curves)
