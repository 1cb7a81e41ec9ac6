"""The paper's null: the spectral form of the statistic (Wang and Chen, 2012)."""

from functools import partial
from operator import call

import numpy as np

from prolific_sk.curve_test.nulls.interface import ModelNull
from prolific_sk.curve_test.p_values import CARRYOVER, WITHOUT_CARRYOVER
from prolific_sk.curve_test.study import Pair, ProjectedChannel
from prolific_sk.curve_test.two_stage import choose_stage, observed_p_values
from prolific_sk.data.terms import Contrast
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.formatting import option
from prolific_sk.mixed.mixed_fit import MixedFit
from prolific_sk.mixed.reml import shrinkage
from prolific_sk.notes import Note
from prolific_sk.parallel import in_threads

# The variance ratios that are tried for the tested term, multiplied by its largest eigenvalue.
_RATIOS = np.concatenate([[0], np.geomspace(0.02, 2e5, 47)])
_CHUNK = 2_000


class Spectral(ModelNull):
    name = "spectral"
    fewest_subjects = 10

    @property
    def source(self) -> str:
        draws = self.study.settings.n_resamples
        return f"the PROLIFIC test with {draws:,} draws from its spectral null"

    def statistics(self, channel: ProjectedChannel, pair: Pair) -> np.ndarray:
        """Stage 1 in each direction, then the Stage 2 that it calls for."""
        settings, fits = self.study.settings, channel.fits
        seed, n_knots = pair.seed(settings.seed), len(channel.layout.day_spline.knots)
        squares = draw_squares(n_knots, settings.n_resamples, np.random.default_rng(seed))
        statistics = np.full((len(fits), 3, 1 + settings.n_resamples), np.nan)

        def run(stages: np.ndarray) -> None:
            tasks = [
                partial(stage_statistics, fit, pair.tested, stage, squares, [*seed, row + 1])
                for row, (fit, stage) in enumerate(zip(fits, stages))
            ]
            statistics[np.arange(len(fits)), stages] = in_threads(call, tasks, self._progress(pair))

        if pair.tested.carryover is not None:
            run(np.full(len(fits), CARRYOVER))
        run(choose_stage(observed_p_values(statistics), settings.alpha_carryover))
        return statistics

    def cautions(self) -> list[Note]:
        cautions = super().cautions()
        fits = [fit for channel in self.study.channels for fit in channel.fits]
        checks = [check for fit in fits for check in fit.checks.values()]
        broken = dict.fromkeys(check.meaning for check in checks if check.fails(len(fits)))
        if broken:
            text = (
                f"The data break the assumptions of the spectral null ({'; '.join(broken)}), so "
                "its p-value may be much too small. Use the default permutation test."
            )
            cautions.append(Note("spectral-assumptions", text, AssumptionWarning))
        if not all(fit.converged for fit in fits):
            remedy = option("Try fewer knots.", "Try it without --published.")
            text = f"The mixed model did not converge in at least one direction. {remedy}"
            cautions.append(Note("not-converged", text, AssumptionWarning))
        return cautions


def draw_squares(n_terms: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Squared standard normal variables, of shape (n_draws, n_terms).

    All stages and directions use the same draws. Bonferroni's rule is valid under any dependence,
    so this does no harm.
    """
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
    n_fixed = reduced.df - problem.df
    null = simulate_null(eigenvalues, n_fixed, problem.df, problem.n_curves, squares, rng)
    return np.concatenate([[observed], null])


def simulate_null(
    eigenvalues: np.ndarray,
    n_fixed: int,
    df: int,
    n_curves: int,
    squares: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each draw, the statistic at the ratio that maximises its restricted likelihood.

    With eigenvalues μ and squared normals u², the random effects at the ratio λ lower the residual
    sum of squares by gain = Σ u² λμ / (1 + λμ), and the determinant is Π (1 + λμ) (Crainiceanu
    and Ruppert, 2004, JRSS B 66, 165). The tested fixed effects lower it by a chi-square.
    """
    eigenvalues = eigenvalues[: df - 1]
    squares = squares[:, : len(eigenvalues)]
    rss = 2 * rng.standard_gamma((df - len(eigenvalues)) / 2, len(squares))
    rss += squares @ np.ones(len(eigenvalues), dtype=np.float32)
    fixed_gain = 2 * rng.standard_gamma(n_fixed / 2, len(squares))
    gain = np.zeros(len(squares))
    if len(eigenvalues):
        shares, log_determinants = shrinkage(eigenvalues / eigenvalues[0], _RATIOS)
        # REML minimises (rss - gain) * determinant ** (1 / df). That is linear in the
        # draws, so the whole search is one matrix product.
        growth = np.expm1(log_determinants / df)
        weights = np.vstack([-shares * (1 + growth), growth]).astype(np.float32)
        places = np.arange(len(_RATIOS), dtype=np.uint8)[:, None]
        for start in range(0, len(squares), _CHUNK):
            rows = slice(start, start + _CHUNK)
            change = weights.T @ np.vstack([squares[rows].T, rss[rows]], dtype=np.float32)
            lowest = change.min(axis=0)
            best = np.max((change == lowest) * places, axis=0)  # argmin, several times faster
            gain[rows] = (rss[rows] * growth[best] - lowest) / (1 + growth[best])
    return f_statistic(rss + fixed_gain, rss - gain, n_curves)


def f_statistic(
    reduced_rss: np.ndarray | float, full_rss: np.ndarray | float, n_curves: int
) -> np.ndarray:
    """The paper's pseudo generalised F: n (reduced RSS - full RSS) / full RSS."""
    return n_curves * np.maximum(reduced_rss - full_rss, 0) / full_rss
