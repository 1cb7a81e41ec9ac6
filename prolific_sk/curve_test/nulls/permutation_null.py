"""The default null: permutations that follow the trial's randomisation."""

from functools import cached_property, partial

import numpy as np

from prolific_sk.curve_test.nulls.interface import Null
from prolific_sk.curve_test.p_values import PairResult, Verdict
from prolific_sk.curve_test.statistics.by_direction import DirectionStatistics
from prolific_sk.curve_test.statistics.options import ChannelOptions
from prolific_sk.curve_test.statistics.overall import OverallStatistics
from prolific_sk.curve_test.statistics.scan import ScanStatistic
from prolific_sk.curve_test.study import Pair, ProjectedChannel, Study
from prolific_sk.curve_test.two_stage import channels_by_ranks, decide_by_ranks, decisive_scan_rank
from prolific_sk.data.terms import covariates_of_sequence, sequence_cautions
from prolific_sk.notes import Note
from prolific_sk.parallel import meanwhile
from prolific_sk.permutation.engine import (
    Statistic,
    among_the_top,
    pool,
    redraw,
    settle,
    share_as_large,
)
from prolific_sk.permutation.randomization import find_randomization
from prolific_sk.permutation.shuffles import shuffle_arms
from prolific_sk.sharing import once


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
