"""Which arms are compared, and how the comparisons are held to one familywise level."""

import itertools
from functools import cached_property

import numpy as np

from prolific_sk.curve_test.nulls.interface import Null
from prolific_sk.curve_test.nulls.permutation_null import OverallPermutationTest, PermutationNull
from prolific_sk.curve_test.p_values import CurvePValues, PairResult, Verdict
from prolific_sk.curve_test.study import Pair, Study
from prolific_sk.curve_test.two_stage import any_of
from prolific_sk.data.doses import Doses, read_doses, trend_note
from prolific_sk.formatting import option
from prolific_sk.notes import Note
from prolific_sk.parallel import threads
from prolific_sk.permutation.engine import unreachable_note
from prolific_sk.permutation.multiplicity import behind_gate, equal_pairs, from_the_top, holm
from prolific_sk.sharing import sharing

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
