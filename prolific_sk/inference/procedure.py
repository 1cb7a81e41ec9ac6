"""Everything after the projections: one test per direction and arm, run when first needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from prolific_sk.design.randomization import Randomization
from prolific_sk.design.terms import Contrast
from prolific_sk.design.trial import Trial
from prolific_sk.inference.decision import ArmResult, decide_by_bonferroni, decide_by_ranks
from prolific_sk.inference.redrawing import Redrawing
from prolific_sk.inference.spectral import draw_squares, spectral_statistics
from prolific_sk.inference.stages import MEAN_COMPONENTS, TERM_COMPONENTS
from prolific_sk.inference.zhang_chen import SquaredNorm
from prolific_sk.mixed.columns import MixedColumns
from prolific_sk.mixed.fitting import MixedFit, Response, fit_mixed, prepare_responses
from prolific_sk.parallel import one_blas_thread, run_each


@dataclass
class Procedure:
    """The settings as they were at ``fit``, the projections, and what was computed so far."""

    trial: Trial
    layout: MixedColumns
    projections: np.ndarray
    randomizations: list[Randomization]
    covariance: str
    null: str
    alpha: float
    alpha_carryover: float
    n_resamples: int
    seed: int
    n_jobs: int | None
    verbose: int
    _fits: list[MixedFit] = field(default_factory=list)
    _results: list[ArmResult] = field(default_factory=list)

    @property
    def contrasts(self) -> list[Contrast]:
        return self.layout.terms.contrasts

    @one_blas_thread()
    def fits(self) -> list[MixedFit]:
        """The full mixed model in each direction, with the observed labels."""
        if not self._fits:
            fit = partial(fit_mixed, self.trial, self.layout, self.layout.build(self.trial))
            self._fits = self._each(fit, self._responses(None))
        return self._fits

    @one_blas_thread()
    def results(self) -> list[ArmResult]:
        """One per active arm."""
        if not self._results:
            decide = decide_by_ranks if self.null == "randomization" else decide_by_bonferroni
            arms = range(len(self.contrasts))
            self._results = [decide(self.statistics(arm), self.alpha_carryover) for arm in arms]
        return self._results

    def statistics(self, arm: int) -> np.ndarray:
        """Directions by stages by null draws, the observed statistic first."""
        contrast = self.contrasts[arm]
        rng = np.random.default_rng([self.seed, arm])
        label = f"Testing {contrast.treatment}, directions" if self.verbose else None
        if self.null == "spectral":
            squares = draw_squares(len(self.layout.day_spline.knots), self.n_resamples, rng)
            tasks = list(zip(self.fits(), rng.spawn(len(self.fits()))))
            return np.array(self._each(partial(_spectral, contrast, squares), tasks, label))

        indicators = self.layout.terms.indicators(self.trial)
        others = {name: rows for name, rows in indicators.items() if name not in contrast.names}
        nuisance = self.layout.build(self.trial, others, MEAN_COMPONENTS)
        basis = self.layout.basis(contrast.treatment, self.trial, TERM_COMPONENTS)
        n_fixed = self.layout.day_spline.degree + 1
        if self.null == "randomization":
            randomization = self.randomizations[arm]
            assignments = randomization.draw(self.n_resamples, rng)
            two_stages = contrast.carryover is not None
            redrawing = Redrawing(
                self.trial, nuisance, basis, n_fixed, two_stages, randomization, assignments
            )
            return np.array(self._each(redrawing.statistics, self._responses(others), label))

        terms = np.hstack([basis * indicators[name][:, None] for name in contrast.names])
        norm = SquaredNorm(self.trial, nuisance, terms, basis.T @ basis / len(basis), n_fixed)
        test = partial(norm.statistics, null=self.null, n_draws=self.n_resamples, seed=[self.seed, arm])
        return np.array(self._each(test, self._responses(None), label))

    def _responses(self, indicators: dict[str, np.ndarray] | None) -> list[Response]:
        return prepare_responses(
            self.trial, self.layout, self.projections, self.covariance, indicators
        )

    def _each(
        self, function: Callable[[Any], Any], items: Sequence[Any], progress: str | None = None
    ) -> list[Any]:
        return run_each(function, items, n_jobs=self.n_jobs, prefer="threads", progress=progress)


def _spectral(
    contrast: Contrast, squares: np.ndarray, task: tuple[MixedFit, np.random.Generator]
) -> np.ndarray:
    return spectral_statistics(task[0], contrast, squares, task[1])
