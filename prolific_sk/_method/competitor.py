"""AdaptedZCTest: the test that the paper compares PROLIFIC with."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from prolific_sk._method.fpca import MarginalFPCA
from prolific_sk._method.mixed_fit import MixedProblem, Response
from prolific_sk._method.mixed_model import SmoothMixedModel
from prolific_sk._method.nulls import ModelNull
from prolific_sk._method.projection import Pair, PairColumns, ProjectedChannel
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._method.two_stage import CARRYOVER, WITH_CARRYOVER, WITHOUT_CARRYOVER
from prolific_sk._notes import AssumptionWarning, Note
from prolific_sk._parallel import in_threads
from prolific_sk._parameters import RandomState
from prolific_sk._surfaces.columns import triangle_places
from prolific_sk._trial.columns import Covariates
from prolific_sk._trial.design import Trial

# The competitor's bootstrap refits its model thousands of times, side by side.
#
# A stack has one row for each entry of the upper triangle, read row by row, and one column per
# matrix. The response is the last variable, so the last row ends up as the residual sum of squares.
# numpy's batched solvers spend far longer on each tiny matrix than this does.

# Variance ratios, for components scaled so that the first has a sum of squares near 1.
_RATIOS = np.concatenate([[0], np.geomspace(0.1, 1e5, 23)])
_FLOOR = 1e-9
_LEAST_RSS = 1e-10


def size_of(stack: np.ndarray) -> int:
    return (math.isqrt(8 * len(stack) + 1) - 1) // 2


@cache
def stack_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(size)
    return rows, columns


def select(stack: np.ndarray, variables: Sequence[int]) -> np.ndarray:
    """A new stack of these variables, in this order."""
    chosen = np.asarray(variables)
    rows, columns = stack_triangle(len(chosen))
    return stack[triangle_places(size_of(stack))[chosen[rows], chosen[columns]]]


def _subtract_outer(rest: np.ndarray, row: np.ndarray, weight: np.ndarray) -> None:
    scaled, start = row * weight, 0
    for index in range(len(row)):
        stop = start + len(row) - index
        rest[start:stop] -= scaled[index] * row[index:]
        start = stop


def absorb_fixed(stack: np.ndarray, count: int, floor: float) -> np.ndarray:
    """Regress out the first variables, in place; skip any whose variance is below ``floor``.

    Each step is the sweep M - m m' / d, for the variable's row m and diagonal entry d.
    """
    for _ in range(count):
        size = size_of(stack)
        weight = (stack[0] > floor) / np.maximum(stack[0], floor)
        _subtract_outer(stack[size:], stack[1:size], weight)
        stack = stack[size:]
    return stack


def absorb_random(stack: np.ndarray, count: int, ratio: np.ndarray | float) -> np.ndarray:
    """Take out the first variables as random effects with this variance ratio, in place.

    Each step is M - m m' / (d + 1 / ratio), by the Sherman-Morrison formula.
    """
    for _ in range(count):
        size = size_of(stack)
        _subtract_outer(stack[size:], stack[1:size], ratio / (1 + ratio * stack[0]))
        stack = stack[size:]
    return stack


@dataclass(frozen=True)
class Profile:
    """What REML needs for one random term, as two polynomials in its variance ratio.

    ``determinant`` has the coefficients of det(I + ratio * M). ``weighted_rss`` has those of this
    determinant times the residual sum of squares.
    """

    determinant: np.ndarray
    weighted_rss: np.ndarray

    def best_ratio(self, ratios: np.ndarray, df: int) -> np.ndarray:
        """The one of ``ratios`` that minimises REML's df * log(rss) + log(determinant)."""
        powers = ratios ** np.arange(len(self.determinant))[:, None]
        deviance = np.log(self.weighted_rss.T @ powers)
        deviance -= (1 - 1 / df) * np.log(self.determinant.T @ powers)
        return ratios[deviance.argmin(axis=1)]


def profile_stack(stack: np.ndarray, floor: float, least_rss: float) -> Profile:
    """The ``Profile`` when all variables before the response form one random term.

    det(I + ratio * M) is a sum over all subsets of the variables. A subset of size k adds its
    principal minor times ratio^k. If each of these terms is multiplied by the residual sum of
    squares after a regression on that subset, the sum is ``weighted_rss``. All terms are positive,
    so no accuracy is lost by cancellation.
    """
    states, minors, orders = stack[:, None], np.ones((1, stack.shape[1])), np.zeros(1, dtype=int)
    for size in range(size_of(stack), 1, -1):
        pivot, row, count = states[0], states[1:size], len(orders)
        usable = pivot > floor
        states = np.concatenate([states[size:], states[size:]], axis=1)
        _subtract_outer(states[:, count:], row, usable / np.maximum(pivot, floor))
        minors = np.concatenate([minors, minors * pivot * usable])
        orders = np.concatenate([orders, orders + 1])
    collect = (orders == np.arange(orders.max() + 1)[:, None]).astype(float)
    return Profile(collect @ minors, collect @ (minors * np.maximum(states[0], least_rss)))


def stage_ratios(stack: np.ndarray, n_fixed: int, width: int, df: int) -> list[np.ndarray]:
    """REML's ratios, by one sweep over a grid: of treatment alone, then of it and of carryover.

    The variables are the treatment's ``width`` columns, the carryover's if there is any, and
    the response, all with the mean taken out. Each term has ``n_fixed`` fixed columns first.
    """
    size, n_random = size_of(stack), width - n_fixed
    treatment, carryover, response = list(range(width)), list(range(width, size - 1)), [size - 1]

    def best_ratio(part: np.ndarray, n_terms: int) -> np.ndarray:
        left = max(df - n_terms * n_fixed, 1)
        return profile_stack(part, _FLOOR, _LEAST_RSS * df).best_ratio(_RATIOS, left)

    alone = best_ratio(absorb_fixed(select(stack, treatment + response), n_fixed, _FLOOR), 1)
    if not carryover:
        return [alone]
    order = treatment[:n_fixed] + carryover[:n_fixed] + treatment[n_fixed:] + carryover[n_fixed:]
    both = absorb_fixed(select(stack, order + response), 2 * n_fixed, _FLOOR)
    exchanged = select(both, [*range(n_random, 2 * n_random), *range(n_random), -1])
    of_carryover = best_ratio(absorb_random(both, n_random, alone), 2)
    return [alone, best_ratio(absorb_random(exchanged, n_random, of_carryover), 2), of_carryover]


def term_scales(squares: np.ndarray, n_fixed: int) -> np.ndarray:
    """Divisors for a term's columns, from their sums of squares.

    They bring the columns to a size for which the grid ``_RATIOS`` covers the useful range.
    """
    scales = np.sqrt(squares / 4)  # a term applies to about a quarter of the curves
    scales[n_fixed:] = scales[n_fixed : n_fixed + 1]
    return scales


# The squared-norm statistic of Zhang and Chen (2007), as the paper adapts it, and its nulls.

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
        by_subject = grams[:, *stack_triangle(matrix.shape[1])].T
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
        scales = term_scales(squares, columns.n_fixed)
        scaled = whitened[:, first:-1] / np.resize(scales, terms.shape[1])
        to_unit = np.linalg.inv(np.linalg.cholesky(system)).T
        penalty = to_unit.T @ (system - gram[np.ix_(used, used)]) @ to_unit
        # For a term with coefficients b, the mean square of its curve over the days is b' metric b.
        metric = basis.T @ basis / len(basis) / np.outer(scales, scales) * response.scale**2
        self.trial, self.response = trial, response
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
        return matrix[stack_triangle(len(matrix))]

    def remove_mean(self, stack: np.ndarray) -> np.ndarray:
        count = len(self.penalty)
        stack += self.pack(np.pad(self.penalty, (0, size_of(stack) - count)))[:, None]
        return absorb_fixed(stack, count, 1e-9)

    def smoothers(self, stack: np.ndarray) -> list[tuple[int, slice, np.ndarray, np.ndarray]]:
        """For each stage: its index, the term's place, the Gram matrices and their smoothers."""
        width = len(self.metric)
        alone, *together = stage_ratios(stack, self.n_fixed, width, self.df)
        grams = stack.T[:, triangle_places(size_of(stack))]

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


class AdaptedZCTest(PROLIFICTest):
    """The paper's competitor: the squared norm of the estimated effect, in each direction.

    It follows the same two-stage rule as ``PROLIFICTest``, with Bonferroni's correction over the
    directions, and has the same attributes and methods. None of its nulls is exact.

    Parameters
    ----------
    fpca, model, alpha, alpha_carryover, n_resamples, n_jobs, random_state, verbose
        As for ``PROLIFICTest``.
    null : {"bootstrap", "chi2"}, default="bootstrap"
        "bootstrap" resamples subjects with the estimated effects taken out, choosing the smoothing
        anew each time. "chi2" is a chi-square mixture, which takes the smoothing as known and
        rejects too often.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_extra : int, default=0
        As for ``PROLIFICTest``; the paper uses none.

    Examples
    --------
    >>> from prolific_sk import AdaptedZCTest, make_crossover
    >>> curves, design = make_crossover(n_subjects=30, effect=0.3, random_state=0)
    >>> AdaptedZCTest(n_resamples=499, random_state=0).fit(curves, design).reject_
    True
    """

    nulls = {"bootstrap": Bootstrap, "chi2": ChiSquare}
    _published = {}
    # These are not parameters here, because only the permutation test has other choices.
    scan, compare, doses, carryover = False, "control", None, False

    def __init__(
        self,
        fpca: MarginalFPCA | str | None = None,
        model: SmoothMixedModel | None = None,
        *,
        null: str = "bootstrap",
        n_extra: int = 0,
        alpha: float = 0.05,
        alpha_carryover: float = 0.10,
        n_resamples: int = 9999,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.fpca, self.model = fpca, model
        self.null, self.n_extra, self.n_resamples = null, n_extra, n_resamples
        self.alpha, self.alpha_carryover = alpha, alpha_carryover
        self.n_jobs, self.random_state, self.verbose = n_jobs, random_state, verbose
        self.covariates = covariates
