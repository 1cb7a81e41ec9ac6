"""The null distributions: the paper's spectral one, and the default by permutation."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from operator import call
from typing import ClassVar

import numpy as np

from prolific_sk._engine.assignments import find_randomization, shuffle_arms
from prolific_sk._engine.permutation import (
    Statistic,
    among_the_top,
    pool,
    redraw,
    settle,
    share_as_large,
)
from prolific_sk._formatting import option
from prolific_sk._method.mixed_fit import MixedFit, shrinkage
from prolific_sk._method.projection import Pair, ProjectedChannel, Study
from prolific_sk._method.statistics import (
    ChannelOptions,
    DirectionStatistics,
    OverallStatistics,
    ScanStatistic,
)
from prolific_sk._method.two_stage import (
    CARRYOVER,
    WITHOUT_CARRYOVER,
    ArmResult,
    PairResult,
    Verdict,
    channels_by_holm,
    channels_by_ranks,
    choose_stage,
    decide_by_bonferroni,
    decide_by_ranks,
    decisive_scan_rank,
    observed_p_values,
)
from prolific_sk._notes import AssumptionWarning, Note
from prolific_sk._parallel import in_threads, meanwhile, once
from prolific_sk._trial.terms import (
    Contrast,
    covariates_of_sequence,
    separate_arms,
    sequence_cautions,
)

# What every null offers.


class Null(ABC):
    """A null distribution. It is set up in ``fit``, but draws nothing until a result is needed.

    Any error that can be foreseen should be raised when it is set up.
    """

    # Whether it permutes the assignment, and so needs steps that are blind to the treatment.
    permutes: ClassVar[bool] = False

    def __init__(self, study: Study, pairs: list[Pair]) -> None:
        self.study, self.pairs = study, pairs

    @property
    @abstractmethod
    def source(self) -> str:
        """The method in words, to complete the sentence "We analysed the curves by ..."."""

    @property
    @abstractmethod
    def resolution(self) -> float:
        """The smallest p-value for a pair that the number of draws allows."""

    @abstractmethod
    def test(self, pair: Pair) -> PairResult:
        """Both stages in every direction and channel, and their combination."""

    def rejects(self, pair: Pair, alpha: float) -> bool:
        return self.test(pair).verdict.p_value <= alpha

    def is_exact(self, pair: Pair) -> bool:
        return False

    def n_assignments(self) -> float:
        """The number of possible assignments, for the pair that has most."""
        return np.inf

    @property
    def valid(self) -> bool:
        """Whether a permutation of whole sequences would be exact for this trial."""
        return False

    def notes(self) -> list[Note]:
        """What was assumed."""
        return []

    def cautions(self) -> list[Note]:
        """Reasons to distrust the p-value that is to come."""
        return []

    def _result(self, pair: Pair, verdict: Verdict, channels: list[ArmResult]) -> PairResult:
        arm, reference = (self.study.trial.arms[code] for code in pair.codes)
        return PairResult(arm, reference, verdict, tuple(channels))

    def _progress(self, pair: Pair) -> str | None:
        return f"Testing {pair.tested.treatment}" if self.study.settings.verbose else None


class ModelNull(Null):
    """A null that assumes the mixed model is right, and treats each direction separately."""

    fewest_subjects: ClassVar[int]
    name: ClassVar[str]

    @abstractmethod
    def statistics(self, channel: ProjectedChannel, pair: Pair) -> np.ndarray:
        """Shape (n_directions, 3, 1 + n_draws), the observed first; NaN where not needed."""

    @property
    def resolution(self) -> float:
        channels = self.study.channels
        fewest = min(len(channel.projected.names) for channel in channels)
        return len(channels) * fewest / (self.study.settings.n_resamples + 1)

    def test(self, pair: Pair) -> PairResult:
        alpha_carryover = self.study.settings.alpha_carryover
        results = [
            decide_by_bonferroni(self.statistics(channel, pair), alpha_carryover)
            for channel in self.study.channels
        ]
        return self._result(pair, channels_by_holm(results), results)

    def cautions(self) -> list[Note]:
        trial, cautions = self.study.trial, []
        if trial.ordered and not separate_arms(trial.by_period(trial.arm), True).all():
            text = (
                "Every subject had the arms in the same order, so treatment cannot be separated "
                "from time: any drift counts as an effect of treatment."
            )
            cautions.append(Note("fixed-order", text, AssumptionWarning))
        if trial.n_subjects < self.fewest_subjects:
            text = (
                f"With under {self.fewest_subjects} subjects, the {self.name} null can reject too "
                "often. The default permutation test is exact at any size."
            )
            cautions.append(Note("few-subjects", text, AssumptionWarning))
        return cautions


# The paper's null: the spectral form of the statistic (Wang and Chen, 2012).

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


# The default null: permutations that follow the trial's randomisation.


class PermutationNull(Null):
    """Each pair of arms is exchanged, while the other arms stay where they are."""

    permutes = True

    def __init__(self, study: Study, pairs: list[Pair]) -> None:
        super().__init__(study, pairs)
        assert study.sequences is not None
        self.randomizations = {
            pair: find_randomization(study.trial, study.sequences, *pair.codes) for pair in pairs
        }

    @property
    def source(self) -> str:
        shuffles, n_resamples = self.randomizations.values(), self.study.settings.n_resamples
        if any(item.flips for item in shuffles):
            return f"the PROLIFIC test with up to {n_resamples:,} resamples for each arm"
        counts = {item.n_assignments for item in shuffles}
        if len(counts) > 1 and min(counts) <= n_resamples:
            return f"the PROLIFIC test over at most {n_resamples:,} permutations for each arm"
        return f"the PROLIFIC test {_extent(max(counts), n_resamples)}"

    @property
    def resolution(self) -> float:
        return 1 / (self.study.settings.n_resamples + 1)

    def statistics(self, pair: Pair) -> list[Statistic]:
        """For each channel, the stages in its directions and then its scan."""
        statistics: list[Statistic] = []
        for channel in self.study.channels:
            statistics.append(self._directions(channel, pair))
            if channel.projected.features is not None:
                statistics.append(self._scan(channel, pair))
        return statistics

    def test(self, pair: Pair) -> PairResult:
        randomization, progress = self.randomizations[pair], self._progress(pair)
        assignments = once(partial(self._draw, pair), "assignments", self.study.trial, *pair.codes)

        def scanned(channel: ProjectedChannel) -> np.ndarray:
            return redraw([self._scan(channel, pair)], randomization, assignments)[0]

        values = []
        for channel in self.study.channels:
            # The scan depends on no direction and no knot, so the settings of a search share it.
            key = "scan", channel.projected.features, channel.pilot_columns(pair), assignments
            has_scan = channel.projected.features is not None
            scans = [meanwhile(partial(once, partial(scanned, channel), *key))] if has_scan else []
            stages = np.empty((0, 3, len(assignments)))
            if channel.projected.names:
                [stages] = redraw(
                    [self._directions(channel, pair)], randomization, assignments, progress
                )
            values += [stages, *(scan() for scan in scans)]
        return self._conclude(pair, values)

    def rejects(self, pair: Pair, alpha: float) -> bool:
        randomization, assignments = self.randomizations[pair], self._draw(pair)
        channel, *others = self.study.channels
        if others or channel.projected.features is None:
            statistics = self.statistics(pair)
        else:
            # The scan takes less time than the directions, so run it first. If it is extreme
            # enough, the test rejects whatever the directions give.
            scan, rank = self._scan(channel, pair), decisive_scan_rank(len(assignments), alpha)
            if among_the_top(scan, randomization, assignments, rank):
                return True
            statistics = [self._directions(channel, pair), scan]

        def p_value(values: list[np.ndarray]) -> float:
            return self._conclude(pair, values).verdict.p_value

        return settle(statistics, randomization, assignments, p_value, alpha)

    def is_exact(self, pair: Pair) -> bool:
        return self.valid and not self.randomizations[pair].flips

    @property
    def valid(self) -> bool:
        return self.study.trial.randomised and not self._revealing

    def n_assignments(self) -> float:
        return max(item.n_assignments for item in self.randomizations.values())

    def notes(self) -> list[Note]:
        return [note for shuffle in self.randomizations.values() for note in shuffle.notes]

    def cautions(self) -> list[Note]:
        return sequence_cautions(self._revealing)

    @cached_property
    def _revealing(self) -> list[str]:
        """The covariates that reveal the observed assignment, and so make the test inexact."""
        study, names = self.study, []
        for channel in study.channels:
            sequence = study.trial.sequences.sequence[study.places(channel)[0]]
            names += covariates_of_sequence(channel.trial, sequence, channel.layout.adjustments)
        return list(dict.fromkeys(names))

    def _directions(self, channel: ProjectedChannel, pair: Pair) -> Statistic:
        options = ChannelOptions(self.study, channel, self.randomizations[pair])
        return DirectionStatistics(channel, pair, options, self.study.settings.n_jobs)

    def _scan(self, channel: ProjectedChannel, pair: Pair) -> Statistic:
        options = ChannelOptions(self.study, channel, self.randomizations[pair])
        return ScanStatistic(channel, channel.pilot_columns(pair), options)

    def _draw(self, pair: Pair) -> np.ndarray:
        settings = self.study.settings
        rng = np.random.default_rng(pair.seed(settings.seed))
        return self.randomizations[pair].draw(settings.n_resamples, rng)

    def _conclude(self, pair: Pair, values: list[np.ndarray]) -> PairResult:
        channels, remaining, results = self.study.channels, iter(values), []
        log_factors = np.zeros((len(channels), values[0].shape[-1]))
        for channel, log_factor in zip(channels, log_factors):
            stages = next(remaining)
            scan = None if channel.projected.features is None else next(remaining)
            results.append(decide_by_ranks(stages, self.study.settings.alpha_carryover, scan))
            if len(stages) == 0:
                log_factor[:] = scan
        combined = np.array([result.combined for result in results])
        weights = [channel.weight for channel in channels]
        verdict = channels_by_ranks(combined, weights, self.is_exact(pair), log_factors)
        return self._result(pair, verdict, results)


class OverallPermutationTest:
    """The test that no arm differs from any other.

    It permutes whole sequences, which every design allows. With ``doses``, one for each arm, the
    statistics look for a trend in the dose.
    """

    def __init__(self, study: Study, doses: np.ndarray | None, exact: bool) -> None:
        assert study.sequences is not None
        self.study, self.doses, self.exact = study, doses, exact
        carryover = study.settings.carryover and any(c.carryover for c in study.terms.contrasts)
        self.shuffle = shuffle_arms(study.trial, study.sequences, carryover)

    @property
    def source(self) -> str:
        question = "any difference between the arms" if self.doses is None else "a trend"
        extent = _extent(self.shuffle.n_assignments, self.study.settings.n_resamples)
        adjusted = "" if self.shuffle.carryover_arms is None else ", allowing for carryover,"
        return f"a permutation test of {question}{adjusted} {extent}"

    def test(self) -> Verdict:
        statistics, assignments = self._prepare()
        progress = "Testing all arms" if self.study.settings.verbose else None
        return self._conclude(statistics, redraw(statistics, self.shuffle, assignments, progress))

    def rejects(self, alpha: float) -> bool:
        statistics, assignments = self._prepare()

        def p_value(values: list[np.ndarray]) -> float:
            return self._conclude(statistics, values).p_value

        return settle(statistics, self.shuffle, assignments, p_value, alpha)

    def _prepare(self) -> tuple[list[OverallStatistics], np.ndarray]:
        settings = self.study.settings
        # The last 1 makes these random numbers differ from those of every pair's test.
        rng = np.random.default_rng([settings.seed, 0, 0, 1])
        statistics = [
            OverallStatistics(self.study, item, self.doses) for item in self.study.channels
        ]
        return statistics, self.shuffle.draw(settings.n_resamples, rng)

    def _conclude(self, statistics: list[OverallStatistics], values: list[np.ndarray]) -> Verdict:
        combined = [
            pool(share_as_large(parts), item.weights) for item, parts in zip(statistics, values)
        ]
        weights = [channel.weight for channel in self.study.channels]
        return channels_by_ranks(np.array(combined), weights, self.exact)


def _extent(n_assignments: int, n_resamples: int) -> str:
    if n_assignments <= n_resamples:
        return f"over all {n_assignments:,} possible assignments"
    return f"with {n_resamples:,} permutations"
