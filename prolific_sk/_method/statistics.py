"""The statistics of the permutation test. Each maps a batch of assignments to numbers."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from prolific_sk._engine.assignments import Randomization
from prolific_sk._engine.permutation import log_bayes_factors, log_mean_exp
from prolific_sk._method.covariance import (
    PRIOR_CURVES,
    NestedCovariance,
    Precision,
    period_precisions,
    pilot_residuals,
    remove_fit,
)
from prolific_sk._method.mixed_fit import MixedProblem, Response, shrinkage
from prolific_sk._method.projection import MEAN_COMPONENTS, Features, Pair, ProjectedChannel, Study
from prolific_sk._method.two_stage import CARRYOVER, WITH_CARRYOVER, WITHOUT_CARRYOVER
from prolific_sk._parallel import once, run_each
from prolific_sk._trial.design import Trial
from prolific_sk._trial.terms import separate_arms

# The options of a channel's subjects, and the tested terms' columns under each option.
#
# An option is a sequence that the randomisation could have given to a subject.


class ChannelOptions:
    """The study's randomisation, restricted to the subjects and periods that one channel has."""

    def __init__(self, study: Study, channel: ProjectedChannel, whole: Randomization) -> None:
        self.trial, self._n_subjects = channel.trial, study.trial.n_subjects
        self._subjects, periods = study.places(channel)
        self.randomization = replace(
            whole,
            treatment=whole.treatment[self._subjects][..., periods],
            carryover=whole.carryover[self._subjects][..., periods],
        )

    def for_all(self, values: np.ndarray) -> np.ndarray:
        """Add rows of zeros for the subjects of the study whom this channel lacks."""
        if len(values) == self._n_subjects:
            return values
        spread = np.zeros((self._n_subjects, *values.shape[1:]))
        spread[self._subjects] = values
        return spread

    def of_channel(self, values: np.ndarray) -> np.ndarray:
        """The reverse of ``for_all``."""
        return values[self._subjects]

    def changes(self, basis: np.ndarray, n_terms: int, fixed: np.ndarray) -> np.ndarray:
        """The terms' columns under each later option, less those under the first.

        The shape is (n_options - 1, n_curves, n_columns). The treatment's columns come first, and
        with ``n_terms=2`` those of carryover follow. ``basis`` has one term's columns as if the
        term applied to every curve.

        If the test flips signs, the two options are plus and minus the observed terms, adjusted for
        the ``fixed`` nuisance columns. Each flip then uses the same curves with the same weights as
        the observed contrast. So it does not matter if another arm's periods are noisier than the
        control's.
        """
        switches = self._switches(n_terms)
        if not self.randomization.flips:
            return _switched(basis, switches[1:] - switches[0])
        return -2 * remove_fit(self.trial, fixed, _switched(basis, switches[0]))[None]

    def average(self, basis: np.ndarray, n_terms: int) -> np.ndarray:
        """The terms' columns, averaged over all assignments."""
        chances = self.of_channel(self.randomization.chances)[self.trial.subject]
        switches = np.einsum("co,oct->ct", chances, self._switches(n_terms))
        return _switched(basis, switches * (not self.randomization.flips))

    def overlaps(self, courses: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        """For sign flips: Q_i'x_i, of shape (n_courses, n_subjects, n_nuisance).

        Q are orthonormal nuisance columns, and x the treatment with each of its ``courses`` over
        the days. ``variance_left`` takes the result.
        """
        trial = self.trial
        vectors, sizes, _ = np.linalg.svd(trial.mostly_centred(nuisance), full_matrices=False)
        basis = vectors[:, sizes > 1e-8 * sizes[0]]
        contrasts = trial.mostly_centred(self.changes(courses, 1, nuisance)[0])
        contrasts /= np.maximum(np.linalg.norm(contrasts, axis=0), 1e-150)
        return np.array([self.for_all(trial.subject_sums(basis, x)) for x in contrasts.T])

    def _switches(self, n_terms: int) -> np.ndarray:
        """Options by curves by terms: 1 where the term applies."""
        terms = np.stack([self.randomization.treatment, self.randomization.carryover], axis=-1)
        return 1.0 * terms[self.trial.subject, :, self.trial.period, :n_terms].swapaxes(0, 1)


def variance_left(overlaps: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Assignments by courses: the share of a flipped contrast's variance that the nuisance leaves.

    The observed contrast is orthogonal to the nuisance columns, but a flipped one is not. With
    signs s_i, the share is 1 - |Σ s_i Q_i'x_i|², and a squared score is divided by it. Otherwise
    the flipped scores would be too small, and the test would reject too often.
    """
    return np.maximum(1 - np.sum(((2 * chosen[:, :-1] - 1) @ overlaps) ** 2, axis=-1).T, 1e-3)


def _switched(basis: np.ndarray, switches: np.ndarray) -> np.ndarray:
    return (switches[..., None] * basis[:, None]).reshape(*switches.shape[:-1], -1)


# The paper's three stages in each direction, as score statistics, for any assignment.
#
# In one direction, let T be the tested terms' columns, and P the matrix that whitens the
# projections y and takes out the mixed model without these terms. An assignment enters only through
# its scores u = T'Py, which are a sum over subjects. Their covariance G = T'PT is held at its mean
# over the assignments, which does not depend on the observed one. Then for each stage, once:
#
# 1. The tested term's part of u and G is adjusted for the other term, if the stage has one.
# 2. Its fixed columns give coordinates f with unit variance.
# 3. Its spline, adjusted for these, gives coordinates z with unit variance, and eigenvalues μ.
#
# Twice the log-likelihood ratio for the term, with λ the variance ratio of its spline, is then
#
#     f'f + max over λ of [Σ z² λμ / (1 + λμ) - Σ log(1 + λμ)].
#
# For all assignments and a grid of λ, that is two matrix products. The eigenvalues fall as the
# fourth power of a component's frequency, which leaves little room for a brief effect or a weekly
# rhythm. So the maximum also runs over a rougher spline, whose eigenvalues are the fourth roots of
# μ.
#
# T is its mean M over the assignments, plus a rest D. The rest is balanced by the randomisation,
# and so almost orthogonal to the model's other columns: G = E[D'V⁻¹D] + M'PM, for the covariance V.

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


# A scan for effects that are confined to part of the curve.
#
# An effect that lasts an hour, or that lies where subjects are quiet, is spread thinly over many
# eigenfunctions. The scan looks at windows of every width instead, with each subject weighted by
# its own precision there. Like the directions it is blind to the observed assignment.
#
# For one feature, take subject i's m residuals r as a level with variance b, plus noise with
# variance w_i. For the treatment column x, the generalised least-squares score is
#
#     u_i = x'(r - mean(r)) / w_i + sum(x) mean(r) / (w_i + m b).
#
# z is the sum of the u_i, standardised by its mean and variance over all assignments. The statistic
# is log Σ prior * exp(0.45 z²) over the features: the logarithm of a mean Bayes factor.

# For an effect whose prior SD is k standard errors, the Bayes factor is proportional to
# exp(z² k² / (2 + 2 k²)). This is k = 3.
_SHARPNESS = 0.45
# The prior probability that the effect is a trend over the days, and not the same on all days.
TREND_SHARE = 0.25


class ScanStatistic:
    """A call returns the log mean Bayes factor over the features, for each assignment."""

    def __init__(
        self, channel: ProjectedChannel, nuisance: np.ndarray, options: ChannelOptions
    ) -> None:
        trial, randomization = channel.trial, options.randomization
        features = channel.projected.to_scan()
        assert features is not None
        scores = options.for_all(_scores(options, features, nuisance))
        # Shape (n_subjects, n_options, n_features). An assignment's sum of them is z.
        self.scores = randomization.standardise(scores)
        shares = [1 - TREND_SHARE, TREND_SHARE] if trial.varies_with_day else [1.0]
        self.prior = np.outer(shares, features.prior).ravel()
        self._summands = (np.sqrt(_SHARPNESS) * randomization.summands(self.scores)).astype(
            np.float32
        )
        self._overlaps = (
            options.overlaps(_courses(trial), nuisance) if randomization.flips else None
        )

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        log_factors = chosen.astype(np.float32) @ self._summands
        np.square(log_factors, out=log_factors)
        if self._overlaps is not None:
            by_course = log_factors.reshape(len(chosen), len(self._overlaps), -1)
            by_course /= variance_left(self._overlaps, chosen)[..., None]
        return log_mean_exp(log_factors, self.prior.astype(np.float32))


def _scores(options: ChannelOptions, features: Features, nuisance: np.ndarray) -> np.ndarray:
    """The scores u_i, of shape (n_subjects, n_options, n_features).

    All features come first for an effect that is the same on every day, and then for a trend.
    """
    trial, randomization = options.trial, options.randomization
    dictionary, courses = features.dictionary, _courses(trial)
    residuals = features.values - features.values.mean(axis=0)
    residuals /= max(residuals.max(), -residuals.min()) or 1.0
    residuals = pilot_residuals(trial, nuisance, residuals)
    means = trial.subject_sums(residuals) / trial.sizes[:, None]
    levels, centred = means @ dictionary, residuals - means[trial.subject]

    # The scores are those of the changes from a subject's first option, which thus has 0.
    n_options, changes = randomization.treatment.shape[1], options.changes(courses, 1, nuisance)
    contrasts = np.zeros((trial.n_subjects, n_options * courses.shape[1], dictionary.shape[1]))
    exposures = np.zeros((*contrasts.shape[:2], 1))
    for place, column in enumerate(np.hstack(list(changes)).T, start=courses.shape[1]):
        contrasts[:, place] = trial.subject_sums(centred, column) @ dictionary
        exposures[:, place, 0] = trial.subject_sums(column)
    squares = np.empty(levels.shape)
    for rows in trial.batches:
        products = centred[rows].swapaxes(1, 2) @ centred[rows] @ dictionary
        squares[trial.subject[rows[:, 0]]] = np.einsum("svf,vf->sf", products, dictionary)
    np.maximum(squares, 0, out=squares)

    # ``between`` is b. ``within`` is w_i, shrunk towards the pooled variance.
    sizes = trial.sizes[:, None]
    between = np.mean(levels**2, axis=0)
    pooled = squares.sum(axis=0) / max(trial.n_curves - trial.n_subjects, 1)
    varies = pooled + between > 1e-14 * np.max(pooled + between)
    pooled = np.maximum(pooled, 1e-8 * between) + ~varies
    within = (squares + PRIOR_CURVES * pooled) / (sizes - 1 + PRIOR_CURVES)
    if randomization.flips:
        # With sign flips, all subjects get the same weight. The contrast is orthogonal to the
        # nuisance columns only under equal weights, so other weights would bring the error of the
        # nuisance fit into the score.
        within = np.broadcast_to(pooled, within.shape)
    scores = (
        contrasts / within[:, None] + exposures * (levels / (within + sizes * between))[:, None]
    )
    return (scores * varies * np.sqrt(pooled)).reshape(trial.n_subjects, n_options, -1)


def _courses(trial: Trial) -> np.ndarray:
    """A column for each course that an effect may take over the days: steady, and a trend."""
    if not trial.varies_with_day:
        return np.ones((trial.n_curves, 1))
    day = trial.axis()
    return np.column_stack([np.ones(trial.n_curves), (day - day.mean()) / np.ptp(day)])


# The statistic for any difference between the arms, for each assignment of arms to periods.
#
# Each measure of the curves gets the analysis of variance of a crossover, on the cell means. A cell
# is one period of one subject. No arm is special, so the choice of control does not matter.
#
# Let W hold the cells' weights, C remove the subjects' levels, and Q be an orthonormal basis of the
# period and covariate columns after W^½ C. For a measure y and an assignment's arm columns T,
#
#     r = (I - QQ') W^½ C y,    X = (I - QQ') W^½ C T,    R² = r'X (X'X)⁻¹ X'r / r'r.
#
# Only T depends on the assignment. Each R² becomes a Bayes factor, and these are averaged over the
# measures.

# The prior probability that an effect in a direction follows a course that is no straight line.
_BEND_SHARE = 0.2


class OverallStatistics:
    """A call returns log mean Bayes factors, of shape (n_parts, n_assignments).

    The parts are the directions, the scan and the curves' level. ``weights`` has a weight for each
    part, and gives the level as much as the other parts together.
    """

    def __init__(self, study: Study, channel: ProjectedChannel, doses: np.ndarray | None) -> None:
        trial, n_arms = channel.trial, len(study.trial.arms)
        assert study.sequences is not None
        first = trial.cell_starts
        self._cells = _whole_cells(study, channel)
        self._starts = np.flatnonzero(np.diff(trial.subject[first], prepend=-1))
        self._arm_coding = np.eye(n_arms)[1:] if doses is None else doses[None] / np.ptp(doses)
        # If some arms can be compared only between subjects, a tenth of each subject's level is
        # left in the data, so that those arms can still be compared.
        within = separate_arms(study.sequences.arm, study.trial.ordered, within=True).all()
        self._level_share = 1.0 if within else 0.9

        # y: each measure's mean in each cell and, with several days, its trend over them.
        nuisance = channel.layout.build(trial, {}, MEAN_COMPONENTS)
        values, dictionary, self._priors, self.weights = _measures(channel)
        residuals = pilot_residuals(trial, nuisance.matrix, values)
        sizes = np.bincount(trial.cell)[:, None]
        means = np.add.reduceat(residuals, first) / sizes
        self._precision = period_precisions(trial, residuals, negligible=1e-18 * trial.n_curves)
        if trial.varies_with_day:
            spline = channel.layout.day_spline
            courses = spline.leading(trial.axis(), len(spline.knots))[:, 1:]
            courses -= (np.add.reduceat(courses, first) / sizes)[trial.cell]
            means = np.hstack([means, np.add.reduceat(residuals * courses[:, :1], first) / sizes])
            dictionary = block_diag(dictionary, dictionary)
            self._priors = np.hstack([self._priors * (1 - TREND_SHARE), self._priors * TREND_SHARE])
            # The directions are the first measures. They also get the spline's other courses.
            n_directions, bends = len(channel.projected.names), courses[:, 1:]
            if n_directions and bends.size:
                bends /= np.abs(bends).max(axis=0) + 1e-150
                products = residuals[:, :n_directions, None] * bends[:, None]
                products = np.add.reduceat(products.reshape(trial.n_curves, -1), first) / sizes
                means = np.hstack([means, products])
                dictionary = block_diag(dictionary, np.eye(products.shape[1]))
                prior = np.tile(1 / np.arange(1, bends.shape[1] + 1), n_directions)
                self._priors = np.pad(self._priors, [(0, 0), (0, len(prior))])
                self._priors[0] *= 1 - _BEND_SHARE
                self._priors[0, -len(prior) :] = _BEND_SHARE * prior / prior.sum()

        # Q and r. The dictionary combines columns into measures, and is scaled so that r'r = 1.
        fixed = np.add.reduceat(nuisance.matrix[:, nuisance.fixed["mean"]], first) / sizes
        basis, singular_values, _ = np.linalg.svd(self._centre(fixed), full_matrices=False)
        basis = basis[:, singular_values > 1e-8 * np.sqrt(self._precision.sum())]
        adjusted = self._centre(means)
        adjusted -= basis @ (basis.T @ adjusted)
        squares = np.sum((adjusted @ dictionary) ** 2, axis=0)
        self._dictionary = dictionary / np.sqrt(np.where(squares > 1e-18, squares, np.inf))
        n_levels = trial.n_subjects if within else 0
        self._df = max(len(first) - basis.shape[1] - n_levels, 1)
        # WC is symmetric, so Q'W^½CT = (WC W^-½ Q)'T, and likewise for r. We can thus centre Q and
        # r once here, and need not centre T for every assignment.
        root = np.sqrt(self._precision)[:, None]
        self._nuisance_basis, self._residuals = (
            root * self._centre(part / root) for part in (basis, adjusted)
        )

    def __call__(self, arms: np.ndarray) -> np.ndarray:
        """If the assignments come with their carryover, R² is the partial one beside its terms."""
        terms = self._arm_coding[:, arms[0][:, self._cells]].swapaxes(0, 1)
        if len(arms) == 1:
            r_squared = self._r_squared(terms)
        else:
            indicators = np.eye(self._arm_coding.shape[1])[1:]
            carryover = indicators[:, arms[1][:, self._cells]].swapaxes(0, 1)
            alone, both = self._r_squared(carryover), self._r_squared(np.hstack([terms, carryover]))
            r_squared = np.clip((both - alone) / np.maximum(1 - alone, 1e-9), 0, 1)
        log_factors = log_bayes_factors(r_squared, self._df)
        return np.array([log_mean_exp(log_factors[:, p > 0], p[p > 0]) for p in self._priors])

    def _r_squared(self, terms: np.ndarray) -> np.ndarray:
        """For each assignment and measure. T has the shape (n_assignments, n_terms, n_cells)."""
        # X'X = T'WT - s(2 - s) Σ tt'/w - T'QQ'T. The sum is over subjects, with weighted totals
        # t and total weight w, and s is the share of a subject's level that C removes.
        weighted, flat = terms * self._precision, terms.reshape(-1, terms.shape[2])
        totals = np.add.reduceat(weighted, self._starts, axis=2)
        shares = (
            self._level_share
            * (2 - self._level_share)
            / np.add.reduceat(self._precision, self._starts)
        )
        on_nuisance = (flat @ self._nuisance_basis).reshape(*terms.shape[:2], -1)
        information = weighted @ terms.swapaxes(1, 2) - totals * shares @ totals.swapaxes(1, 2)
        information -= on_nuisance @ on_nuisance.swapaxes(1, 2)
        # If an assignment confounds an arm with the periods, an eigenvalue is zero. That direction
        # is then left out.
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        eigenvalues = np.where(eigenvalues > 1e-9 * self._precision.sum(), eigenvalues, np.inf)
        # With X'X = V diag(λ) V', R² is the squared length of diag(λ)^-½ V'X'r.
        cross = (flat @ self._residuals).reshape(*terms.shape[:2], -1)
        scores = eigenvectors.swapaxes(1, 2) @ cross / np.sqrt(eigenvalues)[..., None]
        scores = (scores.reshape(len(flat), -1) @ self._dictionary).reshape(*terms.shape[:2], -1)
        return np.minimum(np.einsum("atf,atf->af", scores, scores), 1)

    def _centre(self, values: np.ndarray) -> np.ndarray:
        """W^½ C: the cells' values minus their subject's level, scaled to equal precision."""
        weights = self._precision[:, None]
        levels = np.add.reduceat(values * weights, self._starts)
        levels /= np.add.reduceat(weights, self._starts)
        counts = np.diff(self._starts, append=len(values))
        return (values - self._level_share * np.repeat(levels, counts, axis=0)) * np.sqrt(weights)


def _measures(channel: ProjectedChannel) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[float]]:
    """The values, the dictionary, each part's prior on the measures, and each part's weight.

    ``values @ dictionary`` has the shape (n_curves, n_measures).
    """
    projected, parts = channel.projected, []
    count = projected.projections.shape[1]
    if count:
        scaled = projected.projections / projected.projections.std(axis=0)
        parts.append((scaled, np.eye(count), np.full(count, 1 / count)))
    if (features := projected.to_scan()) is not None:
        parts.append((features.values, features.dictionary, features.prior))
    weights = [1.0] * len(parts)
    if projected.level is not None:
        parts.append((projected.level[:, None], np.eye(1), np.ones(1)))
        weights.append(sum(weights))
    values, dictionaries, priors = zip(*parts)
    centred = [part - part.mean(axis=0) for part in values]
    standard = np.hstack([part / (part.std() or 1.0) for part in centred])
    return standard, block_diag(*dictionaries), block_diag(*priors), weights


def _whole_cells(study: Study, channel: ProjectedChannel) -> np.ndarray:
    """The number that each of the channel's cells has in the whole study."""
    subjects, periods = study.places(channel)
    trial, first = channel.trial, channel.trial.cell_starts
    return study.trial.by_period(study.trial.cell)[
        subjects[trial.subject[first]], periods[trial.period[first]]
    ]
