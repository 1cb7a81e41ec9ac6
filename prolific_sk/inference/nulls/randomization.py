"""The default null: the trial's own randomisation, re-drawn."""

from functools import partial

import numpy as np

from prolific_sk.design.randomization import find_randomization
from prolific_sk.design.shuffles import shuffle_arms
from prolific_sk.design.terms import covariates_of_sequence
from prolific_sk.exceptions import listing
from prolific_sk.inference.decision import channels_by_ranks, decide_by_ranks, decisive_scan_rank
from prolific_sk.inference.engine import (
    Statistic,
    among_the_top,
    pool,
    redraw,
    settle,
    share_as_large,
)
from prolific_sk.inference.evidence.arms import ArmEvidence
from prolific_sk.inference.evidence.directions import DirectionEvidence
from prolific_sk.inference.evidence.scan import ScanEvidence
from prolific_sk.inference.nulls.base import Null
from prolific_sk.inference.results import PairResult, Verdict
from prolific_sk.inference.study import Pair, Study
from prolific_sk.parallel import meanwhile

FLIPS = (
    "No re-drawing of these sequences exchanges just one arm with the control, so the sign of each "
    "subject's contrast was re-drawn instead. That test is approximate, not exact."
)


class Redrawn(Null):
    """Each pair of arms is exchanged, while the other arms stay where they are."""

    redraws = True

    def __init__(self, study: Study, pairs: list[Pair]) -> None:
        super().__init__(study, pairs)
        assert study.plan is not None
        self.randomizations = {
            pair: find_randomization(study.trial, study.plan, *pair.codes) for pair in pairs
        }

    @property
    def source(self) -> str:
        shuffles, n_resamples = self.randomizations.values(), self.study.settings.n_resamples
        if any(item.flips for item in shuffles):
            return f"the PROLIFIC test with up to {n_resamples:,} resamples for each arm"
        counts = {item.n_assignments for item in shuffles}
        if len(counts) > 1 and min(counts) <= n_resamples:
            return (
                f"the PROLIFIC test over at most {n_resamples:,} re-drawn assignments for each arm"
            )
        return f"the PROLIFIC test {_extent(max(counts), n_resamples)}"

    @property
    def resolution(self) -> float:
        return 1 / (self.study.settings.n_resamples + 1)

    def statistics(self, pair: Pair) -> list[Statistic]:
        """For each channel, the stages in its directions and then its scan."""
        found: list[Statistic] = []
        for channel in self.study.channels:
            view = self.study.view(channel, self.randomizations[pair])
            columns = channel.columns(pair)
            if channel.projected.features is None:
                found.append(DirectionEvidence(channel, columns, view))
            else:
                scan = meanwhile(partial(ScanEvidence, channel, columns.nuisance.matrix, view))
                found += [DirectionEvidence(channel, columns, view), scan()]
        return found

    def test(self, pair: Pair) -> PairResult:
        assignments = meanwhile(partial(self._draw, pair))
        drawn = (self.statistics(pair), self.randomizations[pair], assignments())
        return self._conclude(pair, redraw(*drawn, self._progress(pair)))

    def rejects(self, pair: Pair, alpha: float) -> bool:
        randomization, assignments = self.randomizations[pair], self._draw(pair)
        channel, *others = self.study.channels
        if others or channel.projected.features is None:
            statistics = self.statistics(pair)
        else:
            # The scan is the cheaper half, and can make the directions needless.
            view, columns = self.study.view(channel, randomization), channel.columns(pair)
            scan = ScanEvidence(channel, columns.nuisance.matrix, view)
            rank = decisive_scan_rank(len(assignments), alpha)
            if among_the_top(scan, randomization, assignments, rank):
                return True
            statistics = [DirectionEvidence(channel, columns, view), scan]

        def p_value(values: list[np.ndarray]) -> float:
            return self._conclude(pair, values).verdict.p_value

        return settle(statistics, randomization, assignments, p_value, alpha)

    def is_exact(self, pair: Pair) -> bool:
        return not self.randomizations[pair].flips

    def n_assignments(self) -> float:
        return max(item.n_assignments for item in self.randomizations.values())

    def notes(self) -> list[str]:
        notes = (FLIPS if item.flips else item.note for item in self.randomizations.values())
        return list(dict.fromkeys(filter(None, notes)))

    def cautions(self) -> list[str]:
        trial, plan = self.study.trial, self.study.plan
        assert plan is not None
        adjustments = self.study.channels[0].layout.adjustments
        shared = [item for item in adjustments if not str(item.source).endswith("]")]
        revealing = covariates_of_sequence(trial, plan, shared) if trial.ordered else []
        return [
            f"Covariate {listing(revealing)} follows the randomised sequence. If it is the "
            "group itself, call it 'sequence': adjusting for it makes the test inexact."
        ] * bool(revealing)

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


class RedrawnArms:
    """No arm differs from any other: whole sequences are re-drawn, which is always exact.

    With ``doses``, one for each arm, the statistics look for a trend in them.
    """

    def __init__(self, study: Study, doses: np.ndarray | None) -> None:
        assert study.plan is not None
        self.study, self.doses = study, doses
        self.shuffle = shuffle_arms(study.trial, study.plan)

    @property
    def source(self) -> str:
        question = "any difference between the arms" if self.doses is None else "a trend"
        extent = _extent(self.shuffle.n_assignments, self.study.settings.n_resamples)
        return f"a randomisation test of {question} {extent}"

    def test(self) -> Verdict:
        statistics, assignments = self._prepare()
        progress = "Testing all arms" if self.study.settings.verbose else None
        return self._conclude(statistics, redraw(statistics, self.shuffle, assignments, progress))

    def rejects(self, alpha: float) -> bool:
        statistics, assignments = self._prepare()

        def p_value(values: list[np.ndarray]) -> float:
            return self._conclude(statistics, values).p_value

        return settle(statistics, self.shuffle, assignments, p_value, alpha)

    def _prepare(self) -> tuple[list[ArmEvidence], np.ndarray]:
        settings = self.study.settings
        rng = np.random.default_rng([settings.seed, 0, 0, 1])  # a stream that no pair has
        statistics = [ArmEvidence(self.study, item, self.doses) for item in self.study.channels]
        return statistics, self.shuffle.draw(settings.n_resamples, rng)

    def _conclude(self, statistics: list[ArmEvidence], values: list[np.ndarray]) -> Verdict:
        combined = [
            pool(share_as_large(own), item.weights) for item, own in zip(statistics, values)
        ]
        weights = [channel.weight for channel in self.study.channels]
        return channels_by_ranks(np.array(combined), weights, exact=True)


def _extent(n_assignments: int, n_resamples: int) -> str:
    if n_assignments <= n_resamples:
        return f"over all {n_assignments:,} possible assignments"
    return f"with {n_resamples:,} re-drawn assignments"
