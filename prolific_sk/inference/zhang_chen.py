"""The squared-norm statistic of Zhang and Chen (2007), as the paper adapts it, and its nulls."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.design.trial import Trial
from prolific_sk.inference import stacks
from prolific_sk.inference.decision import CARRYOVER, WITH_CARRYOVER, WITHOUT_CARRYOVER
from prolific_sk.inference.stages import fit_stages, term_scales
from prolific_sk.mixed.columns import Columns
from prolific_sk.mixed.fitting import Response
from prolific_sk.mixed.reml import MixedProblem

_CHUNK = 1_000


@dataclass(frozen=True)
class SquaredNorm:
    """What all directions share.

    ``terms`` holds the treatment's columns and then any carryover's. ``metric`` is the mean over
    the days of one term's columns' products, which turns coefficients into a squared norm.
    """

    trial: Trial
    nuisance: Columns
    terms: np.ndarray
    metric: np.ndarray
    n_fixed: int

    def statistics(
        self, response: Response, null: str, n_draws: int, seed: list[int]
    ) -> np.ndarray:
        """Stages by draws, the observed statistic first; NaN for a stage that is left out."""
        rng, width = np.random.default_rng(seed), len(self.metric)
        whitened = response.whiten(self.trial, np.hstack([self.nuisance.matrix, self.terms]))
        first = self.nuisance.matrix.shape[1]
        rest = np.append(np.arange(first), -1)
        gram = whitened[:, rest].T @ whitened[:, rest]
        problem = MixedProblem(gram, self.nuisance.fixed, self.nuisance.random, len(whitened))
        used, system = problem.system(problem.solve()[0])
        scales = term_scales(4 * np.sum(whitened[:, first:][:, :width] ** 2, axis=0), self.n_fixed)
        terms = whitened[:, first:-1] / np.resize(scales, self.terms.shape[1])
        to_unit = np.linalg.inv(np.linalg.cholesky(system)).T
        penalty = to_unit.T @ (system - gram[np.ix_(used, used)]) @ to_unit
        matrix = np.column_stack([whitened[:, used] @ to_unit, terms, whitened[:, -1]])
        metric = self.metric / np.outer(scales, scales) * response.scale**2
        model = _Model(penalty, metric, self.n_fixed, problem.freedom)

        total = model.remove_mean(model.pack(matrix.T @ matrix)[:, None])
        observed = model.norms(total)
        if null == "chi2":
            return np.hstack([observed, model.mixture(total, n_draws, rng)])
        # In the resampled world both effects are exactly zero.
        penalised = matrix.T @ matrix
        penalised[: len(used), : len(used)] += penalty
        fitted = np.linalg.lstsq(penalised[:-1, :-1], penalised[:-1, -1], rcond=1e-12)[0]
        matrix[:, -1] -= terms @ fitted[len(used) :]
        grams = np.array([own.T @ own for own in np.split(matrix, self.trial.starts[1:])])
        by_subject = grams[:, *stacks.triangle(matrix.shape[1])].T
        n_subjects, found = self.trial.n_subjects, [observed]
        for start in range(0, n_draws, _CHUNK):
            size = min(_CHUNK, n_draws - start)
            counts = rng.multinomial(n_subjects, np.full(n_subjects, 1 / n_subjects), size)
            found.append(model.norms(model.remove_mean(by_subject @ counts.T)))
        return np.hstack(found)


@dataclass(frozen=True)
class _Model:
    penalty: np.ndarray
    metric: np.ndarray
    n_fixed: int
    freedom: int

    @staticmethod
    def pack(matrix: np.ndarray) -> np.ndarray:
        return matrix[stacks.triangle(len(matrix))]

    def remove_mean(self, stack: np.ndarray) -> np.ndarray:
        count = len(self.penalty)
        stack += self.pack(np.pad(self.penalty, (0, stacks.size_of(stack) - count)))[:, None]
        return stacks.absorb_fixed(stack, count, 1e-9)

    def smoothers(self, stack: np.ndarray) -> list[tuple[int, slice, np.ndarray, np.ndarray]]:
        """For each stage: its index, the term's place, the Gram matrices and their smoothers."""
        width = len(self.metric)
        fits = fit_stages(stack, self.n_fixed, width, self.freedom)
        grams = stack.T[:, stacks.positions(stacks.size_of(stack))]

        def smoother(ratios: tuple[np.ndarray, ...]) -> np.ndarray:
            random = np.arange(width) >= self.n_fixed
            penalty = np.hstack([random / np.maximum(ratio, 1e-12)[:, None] for ratio in ratios])
            size = penalty.shape[1]
            return np.linalg.inv(
                grams[:, :size, :size] + (penalty + 1e-9)[..., None] * np.eye(size)
            )

        found = [(WITHOUT_CARRYOVER, slice(0, width), grams, smoother((fits.simple_ratio,)))]
        if fits.full_ratios is not None:
            full = smoother(fits.full_ratios)
            found.append((CARRYOVER, slice(width, None), grams, full))
            found.append((WITH_CARRYOVER, slice(0, width), grams, full))
        return found

    def norms(self, stack: np.ndarray) -> np.ndarray:
        norms = np.full((3, stack.shape[1]), np.nan)
        for stage, place, grams, smoother in self.smoothers(stack):
            coefficients = (smoother[:, place] @ grams[:, : smoother.shape[1], -1:])[..., 0]
            norms[stage] = np.sum(coefficients @ self.metric * coefficients, axis=1)
        return norms

    def mixture(self, stack: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Chi-square mixtures that take the estimated smoothing as known."""
        draws = np.full((3, n_draws), np.nan)
        for stage, place, [gram], [smoother] in self.smoothers(stack):
            size = len(smoother)
            variance = (gram[-1, -1] - gram[-1, :size] @ smoother @ gram[:size, -1]) / self.freedom
            covariance = variance * smoother[place] @ gram[:size, :size] @ smoother[place].T
            weights = np.sort(np.linalg.eigvals(covariance @ self.metric).real.clip(0))
            draws[stage] = rng.standard_normal((n_draws, len(weights))) ** 2 @ weights
        return draws
