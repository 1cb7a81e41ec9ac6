"""The squared-norm statistic of Zhang and Chen (2007), as the paper adapts it, and its nulls."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from prolific_sk.curve_test.nulls import stacks
from prolific_sk.curve_test.nulls.interface import ModelNull
from prolific_sk.curve_test.p_values import CARRYOVER, WITH_CARRYOVER, WITHOUT_CARRYOVER
from prolific_sk.curve_test.study import Pair, PairColumns, ProjectedChannel
from prolific_sk.data.trial import Trial
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.mixed.mixed_fit import Response
from prolific_sk.mixed.reml import MixedProblem
from prolific_sk.notes import Note
from prolific_sk.parallel import in_threads
from prolific_sk.surfaces.equations import triangle_places

_CHUNK = 1_000


class ZhangChen(ModelNull):
    fewest_subjects = 20

    @abstractmethod
    def draws(self, norm: "SquaredNorm", rng: np.random.Generator) -> np.ndarray:
        """Draws from the null, of shape (3, n_draws)."""

    def statistics(self, channel: ProjectedChannel, pair: Pair) -> np.ndarray:
        columns, indicators = channel.columns(pair), channel.layout.terms.indicators(channel.trial)
        terms = np.hstack([columns.basis * indicators[name][:, None] for name in pair.tested.names])

        def work(response: Response) -> np.ndarray:
            norm = SquaredNorm(channel.trial, columns, terms, response)
            rng = np.random.default_rng(pair.seed(self.study.settings.seed))
            return np.hstack([norm.model.norms(norm.total), self.draws(norm, rng)])

        return np.array(in_threads(work, channel.responses(), self._progress(pair)))


class Bootstrap(ZhangChen):
    """Resample subjects with both effects subtracted, choosing the smoothing again each time."""

    name = "bootstrap"

    @property
    def source(self) -> str:
        draws = self.study.settings.n_resamples
        return f"the adapted Zhang-Chen test with {draws:,} bootstrap samples of subjects"

    def draws(self, norm: "SquaredNorm", rng: np.random.Generator) -> np.ndarray:
        matrix, model, n_mean = norm.matrix.copy(), norm.model, len(norm.model.penalty)
        penalised = matrix.T @ matrix
        penalised[:n_mean, :n_mean] += model.penalty
        fitted = np.linalg.lstsq(penalised[:-1, :-1], penalised[:-1, -1], rcond=1e-12)[0]
        matrix[:, -1] -= matrix[:, n_mean:-1] @ fitted[n_mean:]
        grams = np.array([rows.T @ rows for rows in np.split(matrix, norm.trial.starts[1:])])
        by_subject = grams[:, *stacks.triangle(matrix.shape[1])].T
        n_subjects, n_draws, norms = len(grams), self.study.settings.n_resamples, []
        for start in range(0, n_draws, _CHUNK):
            size = min(_CHUNK, n_draws - start)
            counts = rng.multinomial(n_subjects, np.full(n_subjects, 1 / n_subjects), size)
            norms.append(model.norms(model.remove_mean(by_subject @ counts.T)))
        return np.hstack(norms)


class ChiSquare(ZhangChen):
    """A mixture whose weights take the estimated smoothing as known."""

    name = "chi2"
    source = "the adapted Zhang-Chen test with its chi-square mixture null"

    def draws(self, norm: "SquaredNorm", rng: np.random.Generator) -> np.ndarray:
        return norm.model.mixture(norm.total, self.study.settings.n_resamples, rng)

    def cautions(self) -> list[Note]:
        advice = "The chi-square null rejects too often. Prefer null='bootstrap'."
        return [*super().cautions(), Note("null-too-liberal", advice, AssumptionWarning)]


class Eigenvalues(ZhangChen):
    """The paper's recipe to the letter: the weights are the eigenvalues of the errors' covariance.

    As for dense curves, the norm is divided by the term's entry in (XᵀX)⁻¹, with a row per curve.
    """

    name = "eigenvalues"
    source = "the adapted Zhang-Chen test with chi-square weights from the errors' covariance"

    def draws(self, norm: "SquaredNorm", rng: np.random.Generator) -> np.ndarray:
        trial, response, n_draws = norm.trial, norm.response, self.study.settings.n_resamples
        blocks = (response.covariance.matrices(trial, rows) for rows in trial.batches)
        weights = np.concatenate([np.linalg.eigvalsh(block).ravel() for block in blocks])
        mixture = matched_chi_square(weights, n_draws, rng) * response.scale**2 / trial.n_curves
        design = np.column_stack([np.ones(trial.n_curves), norm.indicators])
        gram, entries = design.T @ design, np.full(3, np.nan)
        entries[WITHOUT_CARRYOVER] = np.linalg.pinv(gram[:2, :2])[1, 1]
        if len(gram) > 2:
            entries[[WITH_CARRYOVER, CARRYOVER]] = np.diag(np.linalg.pinv(gram))[1:]
        return np.outer(entries, mixture)

    def cautions(self) -> list[Note]:
        advice = (
            "null='eigenvalues' does not hold its level: on the paper's simulation it rejects "
            "about one null trial in five, whatever alpha. Use it only to compare with the paper."
        )
        return [*super().cautions(), Note("null-too-liberal", advice, AssumptionWarning)]


def matched_chi_square(weights: np.ndarray, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the shifted, scaled chi-square that has a mixture's first three cumulants.

    This is the approximation of Zhang (2005, JASA 100, 273).
    """
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    return third / second * rng.chisquare(second**3 / third**2, n_draws) + first - second**2 / third


class SquaredNorm:
    """The whitened model of one direction.

    ``terms`` holds the treatment's columns, followed by those of carryover if there is any.
    ``matrix`` has the mean's columns, then the terms', then the response. ``total`` is its Gram
    matrix adjusted for the mean, as a stack that holds this one matrix.
    """

    def __init__(
        self, trial: Trial, columns: PairColumns, terms: np.ndarray, response: Response
    ) -> None:
        nuisance, basis = columns.nuisance, columns.basis
        whitened = response.whiten(trial, np.hstack([nuisance.matrix, terms]))
        first = nuisance.matrix.shape[1]
        rest = np.append(np.arange(first), -1)
        gram = whitened[:, rest].T @ whitened[:, rest]
        problem = MixedProblem(gram, nuisance.fixed, nuisance.random, len(whitened))
        used, system = problem.system(problem.solve()[0])
        squares = 4 * np.sum(whitened[:, first:][:, : basis.shape[1]] ** 2, axis=0)
        scales = stacks.term_scales(squares, columns.n_fixed)
        scaled = whitened[:, first:-1] / np.resize(scales, terms.shape[1])
        to_unit = np.linalg.inv(np.linalg.cholesky(system)).T
        penalty = to_unit.T @ (system - gram[np.ix_(used, used)]) @ to_unit
        # For a term with coefficients b, the mean square of its curve over the days is b' metric b.
        metric = basis.T @ basis / len(basis) / np.outer(scales, scales) * response.scale**2
        self.trial, self.response = trial, response
        self.indicators = terms[:, :: basis.shape[1]]  # a basis starts with the constant
        self.matrix = np.column_stack([whitened[:, used] @ to_unit, scaled, whitened[:, -1]])
        self.model = _Model(penalty, metric, columns.n_fixed, problem.df)
        self.total = self.model.remove_mean(self.model.pack(self.matrix.T @ self.matrix)[:, None])


@dataclass(frozen=True)
class _Model:
    penalty: np.ndarray
    metric: np.ndarray
    n_fixed: int
    df: int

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
        alone, *together = stacks.stage_ratios(stack, self.n_fixed, width, self.df)
        grams = stack.T[:, triangle_places(stacks.size_of(stack))]

        def smoother(ratios: list[np.ndarray]) -> np.ndarray:
            random = np.arange(width) >= self.n_fixed
            penalty = np.hstack([random / np.maximum(ratio, 1e-12)[:, None] for ratio in ratios])
            size = penalty.shape[1]
            return np.linalg.inv(
                grams[:, :size, :size] + (penalty + 1e-9)[..., None] * np.eye(size)
            )

        stages = [(WITHOUT_CARRYOVER, slice(0, width), grams, smoother([alone]))]
        if together:
            full = smoother(together)
            stages.append((CARRYOVER, slice(width, None), grams, full))
            stages.append((WITH_CARRYOVER, slice(0, width), grams, full))
        return stages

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
            variance = (gram[-1, -1] - gram[-1, :size] @ smoother @ gram[:size, -1]) / self.df
            covariance = variance * smoother[place] @ gram[:size, :size] @ smoother[place].T
            weights = np.sort(np.linalg.eigvals(covariance @ self.metric).real.clip(0))
            draws[stage] = rng.standard_normal((n_draws, len(weights))) ** 2 @ weights
        return draws
