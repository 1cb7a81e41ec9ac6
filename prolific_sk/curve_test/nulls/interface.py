"""What every null offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from prolific_sk.curve_test.p_values import ArmResult, PairResult, Verdict
from prolific_sk.curve_test.study import Pair, ProjectedChannel, Study
from prolific_sk.curve_test.two_stage import channels_by_holm, decide_by_bonferroni
from prolific_sk.data.terms import separate_arms
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.notes import Note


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
