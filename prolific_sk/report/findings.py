"""All that the printed result and the report say about a trial, as results and tables."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.data.windows import Window
from prolific_sk.endpoints.ordinary_estimates import EffectEstimates
from prolific_sk.report.names import Names
from prolific_sk.results import Result


@dataclass(frozen=True)
class OutcomeFindings:
    """One channel's size and timing of the effect. Any is None if the trial cannot give it.

    ``whole`` is the grid of the input, and ``grid`` the part of it that was analysed. ``means`` has
    each arm's mean curve over the whole of it, with ``pooled`` columns in each point. No curve
    has a value where ``grid`` is ``unmeasured``. Days of activity also have estimates for their
    ``active`` epochs.
    """

    channel: Hashable
    whole: Grid
    grid: Grid
    means: pd.DataFrame
    pooled: int
    unmeasured: np.ndarray
    estimates: EffectEstimates | None
    active: EffectEstimates | None
    by_position: Result | None
    by_day: Result | None


@dataclass(frozen=True)
class ActivityDays:
    """How days of activity were tested: by their views, or by the ``profile``'s positions alone.

    An epoch with a count above the ``threshold`` is active.
    """

    has_views: bool
    profile: Grid
    log: bool
    cumulative: bool
    threshold: float


@dataclass(frozen=True)
class Findings:
    """``test`` is of the whole curves. It is secondary if there is a ``primary`` question.

    ``carryover`` is None if it was not tested, for the reason ``no_carryover_test``.
    ``unadjusted`` is the leading result without the ``unlisted`` covariates, if its verdict is
    another. ``smooth_notes`` concern only the smooth fit.
    """

    names: Names
    test: Result
    primary: Result | None
    outcomes: tuple[OutcomeFindings, ...]
    carryover: Result | None
    no_carryover_test: str
    sequence_counts: pd.DataFrame
    covariates: tuple[str, ...]
    unlisted: tuple[str, ...]
    unadjusted: Result | None
    permuted: bool
    ordered: bool
    randomised: bool
    n_periods: int
    interpolated: bool
    window: Window
    days: ActivityDays | None
    seed: int
    smooth_notes: tuple[str, ...] = ()

    @property
    def has_channels(self) -> bool:
        return self.outcomes[0].channel is not None

    @property
    def leading(self) -> Result:
        return self.primary or self.test

    @property
    def found_carryover(self) -> bool:
        return self.carryover is not None and self.carryover.reject

    @property
    def leading_outcomes(self) -> tuple[OutcomeFindings, ...]:
        """The primary question's channel, or all."""
        if self.primary is None or self.primary.estimand is None or len(self.outcomes) == 1:
            return self.outcomes
        channel = str(self.primary.estimand.channel)
        return tuple(outcome for outcome in self.outcomes if str(outcome.channel) == channel)

    @property
    def changed_outcomes(self) -> tuple[OutcomeFindings, ...]:
        """Those that the tests of time speak of. Among many, only those that were singled out."""
        if self.primary is not None or len(self.outcomes) == 1:
            return self.leading_outcomes
        changed = self.test.tables["channels"]["reject"]
        return tuple(outcome for outcome, shown in zip(self.outcomes, changed) if shown)
