"""One familywise level over several arms, and over several settings."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from prolific_sk._engine.permutation import (
    behind_gate,
    equal_pairs,
    from_the_top,
    holm,
    share_as_large,
    step_down,
    unreachable_note,
)
from prolific_sk._formatting import counted, option
from prolific_sk._method.nulls import Null, OverallPermutationTest, PermutationNull
from prolific_sk._method.projection import Pair, Study
from prolific_sk._method.two_stage import (
    CurvePValues,
    PairResult,
    Verdict,
    any_of,
    channels_by_ranks,
)
from prolific_sk._notes import Note
from prolific_sk._parallel import sharing, threads
from prolific_sk._trial.design import Doses, read_doses, trend_note

# Which arms are compared, and how the comparisons are held to one familywise level.

QUESTIONS = ("overall", "control", "pairs", "trend")


class Comparison:
    """The tests that ``fit`` has set up. Nothing is drawn until a result is asked for."""

    def __init__(self, study: Study, null: type[Null], compare: str, doses: Doses) -> None:
        contrasts = study.terms.contrasts
        self.study = study
        if not null.permutes and not all(channel.projected.names for channel in study.channels):
            raise ValueError(
                "The views of a day need the default permutation test. With another null, use "
                f"{option('ActivityProfile', '--no-views')}."
            )
        self.compare = compare if null.permutes and len(contrasts) > 1 else "control"
        pairs = [Pair(contrast) for contrast in contrasts]
        if self.compare == "pairs":
            pairs += [Pair(later, first) for first, later in itertools.combinations(contrasts, 2)]
        self.null = null(study, pairs)
        self.doses = read_doses(study.trial, doses) if self.compare == "trend" else None
        self.gate = None
        if self.compare != "control":
            self.gate = OverallPermutationTest(study, self.doses, exact=self.null.valid)

    @property
    def exact(self) -> bool:
        """Whether the global p-value is exact."""
        return self.gate.exact if self.gate else all(map(self.null.is_exact, self.null.pairs))

    @cached_property
    def result(self) -> CurvePValues:
        with threads(self.study.settings.n_jobs), sharing():
            pairs = tuple(self.null.test(pair) for pair in self.null.pairs)
            verdict = self.gate.test() if self.gate else any_of([pair.verdict for pair in pairs])
        return self.conclude(verdict, pairs)

    def conclude(self, verdict: Verdict, pairs: tuple[PairResult, ...]) -> CurvePValues:
        """Adjust the pairs' p-values, behind the global verdict."""
        verdicts = [pair.verdict for pair in pairs]
        adjusted = self._adjust([item.p_value for item in verdicts], verdict.p_value)
        smallest = self._adjust([item.smallest_p_value for item in verdicts], 0).min()
        source = (self.gate or self.null).source
        return CurvePValues(
            self.compare, source, verdict, pairs, adjusted, float(smallest), self._design_p_value()
        )

    def _design_p_value(self) -> float:
        n_resamples, n_pairs = self.study.settings.n_resamples, len(self.null.pairs)
        if self.gate is not None:
            return self.gate.shuffle.smallest_overall(n_resamples, self.doses)
        if not isinstance(self.null, PermutationNull):
            return n_pairs * self.null.resolution
        shuffles = self.null.randomizations.values()
        return n_pairs * min(shuffle.smallest_p_value(n_resamples) for shuffle in shuffles)

    def rejects(self) -> bool:
        """The global decision alone."""
        settings, pairs = self.study.settings, self.null.pairs
        with threads(settings.n_jobs), sharing():
            if self.gate is not None:
                return self.gate.rejects(settings.alpha)
            return any(self.null.rejects(pair, settings.alpha / len(pairs)) for pair in pairs)

    def draws_like(self, other: "Comparison") -> bool:
        """Whether one seed gives both the same assignments."""
        ours, theirs = self.study.trial, other.study.trial
        same_periods = np.array_equal(ours.by_period(ours.arm), theirs.by_period(theirs.arm))
        return ours.subjects == theirs.subjects and same_periods

    def notes(self) -> list[Note]:
        notes = [*(self.gate.shuffle.notes if self.gate else ()), *self.null.notes()]
        if self.doses is not None:
            notes.append(trend_note(self.study.trial, self.doses))
        return list(dict.fromkeys(notes))

    def cautions(self) -> list[Note]:
        """Reasons to distrust the p-value that is to come."""
        settings, n_tests, count = self.study.settings, 1, self.null.n_assignments()
        if self.gate is None:
            n_tests = len(self.null.pairs)
        else:
            count = self.gate.shuffle.n_assignments
        smallest = n_tests * self.null.resolution
        few = count <= min(settings.n_resamples, 4 * n_tests / settings.alpha)
        # With few assignments, ties between them matter. So run the test now, to find the smallest
        # p-value that it can really give.
        if few:
            smallest = self.result.verdict.smallest_p_value
        if smallest <= settings.alpha:
            return self.null.cautions()
        unreachable = unreachable_note(settings.alpha, smallest, count if few else None)
        return [unreachable, *self.null.cautions()]

    def _adjust(self, unadjusted: list[float], gate: float) -> np.ndarray:
        p_values = np.array(unadjusted)
        if self.gate is None:
            return holm(p_values)
        if self.doses is not None:
            return from_the_top(p_values, gate, np.abs(self.doses[1:] - self.doses[0]))
        if self.compare == "pairs":
            return behind_gate(p_values, gate, equal_pairs(len(self.study.trial.arms)))
        return behind_gate(p_values, gate, set(range(len(p_values) + 1)))


# One result from several settings of a test, which were run over the same assignments.


def pool_settings(comparisons: Sequence[Comparison]) -> tuple[CurvePValues, Verdict]:
    """The result over all settings, and a verdict that has the settings in place of channels.

    Every p-value for the arms, the pairs and the channels allows for the search. Those for single
    directions are the first setting's, as the settings differ in their directions.
    """
    first, results = comparisons[0], [comparison.result for comparison in comparisons]
    names = [[channel.name for channel in item.study.channels] for item in comparisons]
    weights = np.array([channel.weight for channel in first.study.channels])

    def pooled(verdicts: Sequence[Verdict]) -> tuple[Verdict, Verdict]:
        combined = np.array([verdict.combined for verdict in verdicts])
        exact = all(verdict.exact for verdict in verdicts)
        by_setting = channels_by_ranks(combined, [1.0] * len(verdicts), exact)
        return _with_channels(by_setting, verdicts, names, weights), by_setting

    by_pair = [pooled([pair.verdict for pair in same]) for same in zip(*(r.pairs for r in results))]
    pairs = tuple(replace(pair, verdict=new) for pair, (new, _) in zip(results[0].pairs, by_pair))
    if first.gate is None:
        verdict, by_setting = (any_of(verdicts) for verdicts in zip(*by_pair))
    else:
        verdict, by_setting = pooled([result.verdict for result in results])
    result = first.conclude(verdict, pairs)
    source = f"{result.source}, pooled over {counted(len(results), 'setting')}"
    return replace(result, source=source), by_setting


def _with_channels(
    by_setting: Verdict,
    verdicts: Sequence[Verdict],
    names: Sequence[list[Hashable]],
    weights: np.ndarray,
) -> Verdict:
    """With the first setting's channels, each pooled over the settings that have the same ones."""
    observed = adjusted = np.array([by_setting.p_value])
    if len(weights) > 1:
        alike = [verdict.by_channel for verdict, own in zip(verdicts, names) if own == names[0]]
        harmonic = 1 / np.mean(1 / np.array(alike, float), axis=0)
        observed = share_as_large(-np.log(harmonic))[:, 0].copy()
        adjusted = np.maximum(step_down(harmonic / weights[:, None]), by_setting.p_value)
    return replace(
        by_setting, channel_p_values=observed, channel_adjusted_p_values=adjusted, by_channel=None
    )
