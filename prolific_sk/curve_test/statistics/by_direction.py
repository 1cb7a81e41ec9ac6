"""The paper's three stages in each direction, as score statistics, for any assignment.

In one direction, let T be the tested terms' columns, and P the matrix that whitens the projections
y and takes out the mixed model without these terms. An assignment enters only through its scores
u = T'Py, which are a sum over subjects. Their covariance G = T'PT is held at its mean over the
assignments, which does not depend on the observed one. Then for each stage, once:

1. The tested term's part of u and G is adjusted for the other term, if the stage has one.
2. Its fixed columns give coordinates f with unit variance.
3. Its spline, adjusted for these, gives coordinates z with unit variance, and eigenvalues μ.

Twice the log-likelihood ratio for the term, with λ the variance ratio of its spline, is then

    f'f + max over λ of [Σ z² λμ / (1 + λμ) - Σ log(1 + λμ)].

For all assignments and a grid of λ, that is two matrix products. The eigenvalues fall as the fourth
power of a component's frequency, which leaves little room for a brief effect or a weekly rhythm. So
the maximum also runs over a rougher spline, whose eigenvalues are the fourth roots of μ.

T is its mean M over the assignments, plus a rest D. The rest is balanced by the randomisation, and
so almost orthogonal to the model's other columns: G = E[D'V⁻¹D] + M'PM, for the covariance V.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from prolific_sk.curve_test.p_values import CARRYOVER, WITH_CARRYOVER, WITHOUT_CARRYOVER
from prolific_sk.curve_test.statistics.options import ChannelOptions, variance_left
from prolific_sk.curve_test.study import Pair, ProjectedChannel
from prolific_sk.data.trial import Trial
from prolific_sk.mixed.covariance import NestedCovariance
from prolific_sk.mixed.mixed_fit import Response
from prolific_sk.mixed.reml import MixedProblem, shrinkage
from prolific_sk.mixed.whitening import PRIOR_CURVES, Precision
from prolific_sk.parallel import run_each
from prolific_sk.sharing import once

# The variance ratios that are tried, multiplied by the largest eigenvalue.
RATIOS = np.concatenate([[0], np.geomspace(1, 1e6, 11)])
ROUGH_RATIOS = np.geomspace(2, 50, 4)
# A component is dropped if even the largest ratio gives it less than this weight.
_LEAST_WEIGHT = 0.01
# M compares the periods that may be treated with the others, such as washouts. It is used for so
# many components, in which the mean is then as flexible as the terms.
SHARED_COMPONENTS = 12
# An eigenvalue below this, among columns of unit length, is rounding error.
_SINGULAR = 1e-8


class DirectionStatistics:
    """A call returns shape (n_directions, 3, n_assignments), with NaN for an omitted stage."""

    def __init__(
        self,
        channel: ProjectedChannel,
        pair: Pair,
        options: ChannelOptions,
        n_jobs: int | None = None,
    ) -> None:
        self._stages: list[_Stages] = []
        self._overlaps = None
        if not channel.projected.names:
            return
        trial, terms = channel.trial, _Terms(channel, pair, options)
        if options.randomization.flips:
            self._overlaps = options.overlaps(np.ones((trial.n_curves, 1)), terms.fixed)
        responses = channel.null_responses(pair)
        weighted = [once(partial(_Weighted.of, r, trial), "weighted", r) for r in responses]
        # Left as None in a worker of a cluster, joblib would send the directions out again.
        self._stages = run_each(terms.stages, weighted, n_jobs=n_jobs or 1, prefer="threads")

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        statistics = np.full((len(self._stages), 3, len(chosen)), np.nan, np.float32)
        if self._overlaps is not None:
            chosen = chosen / np.sqrt(variance_left(self._overlaps, chosen))
        chosen = np.ascontiguousarray(chosen.T, np.float32)
        for of_direction, stages in zip(statistics, self._stages):
            squares = (stages.summands @ chosen).reshape(len(stages.places), -1, chosen.shape[1])
            ratios = stages.shares @ np.square(squares, out=squares)
            ratios -= stages.log_determinants
            of_direction[stages.places] = ratios.max(axis=1)
        return statistics


@dataclass(frozen=True)
class _Stages:
    """A direction's stages, each filled up with zeros to the same number of coordinates.

    ``summands`` turns an assignment into f and z, stage after stage. ``shares`` and
    ``log_determinants`` have a matrix for each stage, with a row for each ratio.
    """

    places: list[int]
    summands: np.ndarray
    shares: np.ndarray
    log_determinants: np.ndarray


@dataclass(frozen=True)
class _Weighted:
    """A direction's projections and V⁻¹, with a weight for each subject."""

    values: np.ndarray
    precision: Precision

    @classmethod
    def of(cls, response: Response, trial: Trial) -> "_Weighted":
        precision = Precision.of(response.covariance, trial)
        if isinstance(response.covariance, NestedCovariance):
            # Weight each subject by 1 / its residual variance, shrunk towards 1. A permutation
            # test allows this; model-based standard errors would become too small.
            squares = trial.subject_sums(precision.times(response.residual) * response.residual)
            precision = precision.weighted((trial.sizes + PRIOR_CURVES) / (squares + PRIOR_CURVES))
        return cls(response.values, precision)


class _Terms:
    """The columns that all directions share. The treatment's come before those of carryover."""

    def __init__(self, channel: ProjectedChannel, pair: Pair, options: ChannelOptions) -> None:
        trial, spline, n_terms = channel.trial, channel.layout.day_spline, len(pair.tested.names)
        basis = channel.layout.basis(pair.tested.treatment, trial, len(spline.knots))
        self._options, self._width, self._n_fixed = options, basis.shape[1], spline.degree + 1
        self._nuisance = channel.nuisance(pair, SHARED_COMPONENTS)
        self.fixed = self._nuisance.matrix[:, : sum(map(len, self._nuisance.fixed.values()))]
        leading = np.arange(self._width) < self._n_fixed + SHARED_COMPONENTS
        self._in_average = np.flatnonzero(np.tile(leading, n_terms))
        self._shared = np.hstack(
            [self._nuisance.matrix, options.average(basis[:, leading], n_terms)]
        )
        self._changes = options.changes(basis, n_terms, self.fixed)
        # With chances c, the indicators of a subject's options have the covariance diag(c) - cc'.
        # Mixing the changes by its root makes the mean of D'V⁻¹D a sum of plain Gram matrices.
        self._chances = options.randomization.chances[:, 1:]
        chances = options.of_channel(self._chances)
        covariances = chances[:, :, None] * (np.eye(chances.shape[1]) - chances[:, None])
        values, vectors = np.linalg.eigh(covariances)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        self._mixed = np.einsum("ocp,com->mcp", self._changes, roots[trial.subject], order="C")

    def stages(self, direction: _Weighted) -> _Stages:
        summands, gram = self._scores(direction)
        sizes = np.sqrt(np.maximum(np.diag(gram), 0))
        treatment, carryover = np.split(np.eye(len(gram)), [self._width])
        unit = 1 / np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)

        def stage(tested: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
            """Each row of ``tested`` and ``other`` picks a column."""
            lengths = tested[self._n_fixed :] @ sizes
            fixed, spline = tested[: self._n_fixed] * unit, tested[self._n_fixed :]
            others = _orthonormal(other * unit, gram)
            fixed = _orthonormal(_given(fixed, others, gram), gram)
            spline = _given(spline, np.vstack([others, fixed]), gram)
            eigenvalues, axes = np.linalg.eigh(spline @ gram @ spline.T)
            largest = eigenvalues.max(initial=0)
            kept = eigenvalues > _LEAST_WEIGHT * largest / RATIOS[-1]
            kept &= eigenvalues > _SINGULAR * (axes**2).T @ lengths**2
            relative = eigenvalues[kept] / (largest or 1.0)
            priors = shrinkage(relative, RATIOS), shrinkage(relative**0.25, ROUGH_RATIOS)
            shares, log_determinants = (np.hstack(parts) for parts in zip(*priors))
            spline = (axes[:, kept] / np.sqrt(eigenvalues[kept])).T @ spline
            unused = self._width - len(fixed) - len(spline)
            rows = np.vstack([fixed, spline, np.zeros((unused, len(gram)))])
            shares = np.pad(shares, [(len(fixed), unused), (0, 0)], constant_values=1)
            return rows @ summands, shares.T, log_determinants[:, None]

        stages = {WITHOUT_CARRYOVER: stage(treatment, carryover[:0])}
        if len(carryover):
            stages |= {
                WITH_CARRYOVER: stage(treatment, carryover),
                CARRYOVER: stage(carryover, treatment),
            }
        rows, *rest = (np.array(part, np.float32) for part in zip(*stages.values()))
        return _Stages(list(stages), np.concatenate(list(rows)), *rest)

    def _scores(self, direction: _Weighted) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that turns an encoded assignment into u, and G."""
        trial, precision = self._options.trial, direction.precision
        shared = precision.gram(np.column_stack([self._shared, direction.values]))
        problem = MixedProblem(shared, self._nuisance.fixed, self._nuisance.random, trial.n_curves)
        used, system = problem.system(problem.solve()[0])
        rest = slice(self._nuisance.matrix.shape[1], None)
        fits = np.linalg.solve(system, shared[used, rest])
        adjusted = shared[rest, rest] - shared[rest, used] @ fits  # [M, y]'P[M, y]
        residual = direction.values - self._nuisance.matrix[:, used] @ fits[:, -1]
        weighted = precision.times(residual)

        changes = np.stack([trial.subject_sums(part, weighted) for part in self._changes], axis=1)
        changes = self._options.for_all(changes).reshape(-1, changes.shape[2])
        constant = -self._chances.ravel() @ changes
        gram = np.sum([precision.gram(part) for part in self._mixed], axis=0)
        trust = _trust(adjusted, np.diag(shared)[rest])
        constant[self._in_average] += trust * adjusted[-1, :-1]
        gram[np.ix_(self._in_average, self._in_average)] += trust * adjusted[:-1, :-1]
        return np.vstack([changes, constant]).T, gram


def _trust(adjusted: np.ndarray, squares: np.ndarray) -> float:
    """The weight of M, whose scores are the same for all assignments.

    Periods may differ in their course over the days, as when weekends fall on other days. That
    would swamp the scores of D. So M loses its weight if its chi-square is far beyond chance. If a
    treatment were the cause, D alone would find it.
    """
    unit = np.diag(1 / np.sqrt(np.where(squares[:-1] > 0, squares[:-1], np.inf)))
    scores = _orthonormal(unit, adjusted[:-1, :-1]) @ adjusted[-1, :-1]
    usual = 2 * len(scores) + 10
    return float(usual / max(scores @ scores, usual)) ** 2


def _orthonormal(rows: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Combinations of the rows whose scores are uncorrelated and have unit variance."""
    eigenvalues, axes = np.linalg.eigh(rows @ gram @ rows.T)
    kept = eigenvalues > _SINGULAR
    return (axes[:, kept] / np.sqrt(eigenvalues[kept])).T @ rows


def _given(rows: np.ndarray, orthonormal: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The rows less their regression on the ``orthonormal`` ones."""
    return rows - rows @ gram @ orthonormal.T @ orthonormal
