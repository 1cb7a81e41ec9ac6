"""What ``fit`` leaves for a null to test: the design, the projections and the settings."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from prolific_sk.curve_test.channel_input import ChannelCurves
from prolific_sk.curve_test.projection import Projected
from prolific_sk.data.sequences import Sequences
from prolific_sk.data.terms import Contrast, Terms
from prolific_sk.data.trial import Trial
from prolific_sk.fpca import MarginalFPCA
from prolific_sk.mixed.mixed_columns import Columns, MixedColumns
from prolific_sk.mixed.mixed_fit import (
    PILOT_COMPONENTS,
    MixedFit,
    Response,
    fit_mixed,
    prepare_responses,
    responses_given,
    standardise,
)
from prolific_sk.mixed.mixed_model import SmoothMixedModel
from prolific_sk.mixed.reml import MixedProblem
from prolific_sk.sharing import once
from prolific_sk.stored import formerly

# The competitor's bootstrap keeps so many principal components of a tested term. The mean that a
# test takes out keeps so many too.
TERM_COMPONENTS = 4
MEAN_COMPONENTS = 6


@dataclass(frozen=True)
class Settings:
    """The parameters as they were at ``fit``."""

    alpha: float
    alpha_carryover: float
    n_resamples: int
    seed: int
    n_jobs: int | None
    verbose: int
    carryover: bool = False


@dataclass(frozen=True)
class Pair:
    """The arm whose terms are tested, and the active arm that it is compared with, if any."""

    tested: Contrast
    other: Contrast | None = None

    @property
    def codes(self) -> tuple[int, int]:
        return self.tested.code, 0 if self.other is None else self.other.code

    def seed(self, base: int) -> list[int]:
        return [base, self.tested.code - 1] + ([] if self.other is None else [self.other.code])


@dataclass(frozen=True)
class PairColumns:
    """The competitor's columns for the test of one pair of arms.

    ``nuisance`` has the mean and the terms of the other arms.
    ``basis`` has the columns of one tested term, as if it applied to every
    curve. Its first ``n_fixed`` columns are fixed effects. ``n_terms`` is 2 if carryover is tested
    as well as treatment, and otherwise 1.
    """

    nuisance: Columns
    basis: np.ndarray
    n_fixed: int
    n_terms: int


@dataclass(frozen=True)
class ProjectedChannel:
    """One outcome. Its ``trial`` has the curves that it has, which may be fewer than all."""

    name: Hashable
    weight: float
    trial: Trial
    fpca: MarginalFPCA | None
    projected: Projected
    layout: MixedColumns
    covariance: str

    @cached_property
    def fits(self) -> list[MixedFit]:
        """The full mixed model in each direction, with the observed labels."""
        fit = partial(fit_mixed, self.trial, self.layout, self.layout.build(self.trial))
        return [fit(response) for response in self.responses()]

    def responses(self) -> list[Response]:
        """The projections, each with the covariance of the full model's residuals."""
        projections = self.projected.projections
        if projections.shape[1] == 0:
            return []
        return prepare_responses(self.trial, self.layout, projections, self.covariance)

    def nuisance(self, pair: Pair, n_components: int) -> Columns:
        """The mean and the other arms' terms, if the pair's two arms were the same."""
        return self.layout.build(self.trial, self._other_terms(pair), n_components)

    def pilot_columns(self, pair: Pair) -> np.ndarray:
        """The same for residuals that only weight the curves, whatever knots the user set."""

        def build() -> np.ndarray:
            layout = self.layout.with_usual_knots(self.trial)
            return layout.build(self.trial, self._other_terms(pair), PILOT_COMPONENTS).matrix

        # The settings of a search can differ in whether they have period effects.
        return once(build, "pilot", self.trial, len(self.layout.adjustments), *pair.codes)

    def null_responses(self, pair: Pair) -> list[Response]:
        """The projections, each with the covariance of its residuals without the pair's terms."""
        columns, projections = self.pilot_columns(pair), self.projected.projections
        fit = partial(responses_given, self.trial, columns, projections, self.covariance)
        return once(fit, "responses", columns, self.projected, self.covariance)

    def _other_terms(self, pair: Pair) -> dict[str, np.ndarray]:
        indicators = self.layout.terms.indicators(self.trial)
        others = {name: rows for name, rows in indicators.items() if name not in pair.tested.names}
        if pair.other is not None:
            for name, twin in zip(pair.tested.names, [*pair.other.names, "shared carryover"]):
                others[twin] = indicators[name] | others.get(twin, False)
        return others

    def columns(self, pair: Pair) -> PairColumns:
        """The model's columns if the pair's two arms were the same."""
        return PairColumns(
            self.nuisance(pair, MEAN_COMPONENTS),
            self.layout.basis(pair.tested.treatment, self.trial, TERM_COMPONENTS),
            self.layout.day_spline.degree + 1,
            len(pair.tested.names),
        )


def make_channel(
    curves: ChannelCurves,
    fpca: MarginalFPCA | None,
    projected: Projected,
    layout: MixedColumns,
    model: SmoothMixedModel,
) -> ProjectedChannel:
    """Build the channel, and raise now if its model cannot be fitted.

    The resampling runs only when a result is read, which would be too late for such an error.
    """
    trial = curves.data.trial
    channel = ProjectedChannel(
        curves.name, curves.weight, trial, fpca, projected, layout, model.covariance
    )
    standardise(projected.projections)
    # Only a tiny trial can have as many fixed effects as curves.
    if trial.n_curves <= 4 * (1 + len(layout.terms.names)) + len(layout.adjustments):
        for contrast in layout.terms.contrasts:
            nuisance = channel.columns(Pair(contrast)).nuisance
            MixedProblem(nuisance.matrix.T @ nuisance.matrix, nuisance.fixed, {}, trial.n_curves)
    return channel


@formerly(plan="sequences")
@dataclass(frozen=True)
class Study:
    """``trial`` has the curves of all channels. ``sequences`` is None if nothing is permuted."""

    trial: Trial
    sequences: Sequences | None
    terms: Terms
    channels: list[ProjectedChannel]
    settings: Settings

    def places(self, channel: ProjectedChannel) -> tuple[np.ndarray, np.ndarray]:
        """The study's codes of a channel's subjects and periods."""
        whole, part = self.trial, channel.trial
        subjects = np.flatnonzero(_among(whole.subjects, part.subjects))
        if whole.ordered:
            return subjects, np.flatnonzero(_among(whole.periods, part.periods))
        return subjects, np.arange(len(whole.periods))


def _among(labels: list[Hashable], wanted: list[Hashable]) -> list[bool]:
    present = set(wanted)
    return [label in present for label in labels]
