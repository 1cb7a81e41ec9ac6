"""Everything after the projections: one test per direction and arm, run when first needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import call
from typing import Any

import numpy as np

from prolific_sk.design.randomization import Randomization
from prolific_sk.design.terms import Contrast
from prolific_sk.design.trial import Trial
from prolific_sk.inference.decision import (
    CARRYOVER,
    ArmResult,
    choose_stage,
    decide_by_bonferroni,
    decide_by_ranks,
    observed_p_values,
)
from prolific_sk.inference.redrawing import Redrawing
from prolific_sk.inference.scan import Scan
from prolific_sk.inference.spectral import draw_squares, stage_statistics
from prolific_sk.inference.stages import MEAN_COMPONENTS, TERM_COMPONENTS
from prolific_sk.inference.zhang_chen import SquaredNorm
from prolific_sk.mixed.columns import Columns, MixedColumns
from prolific_sk.mixed.fitting import MixedFit, Response, fit_mixed, prepare_responses
from prolific_sk.parallel import one_blas_thread, run_each

# Below about this many curves, a spectral direction is done before threads could be started.
_BRIEF = 20_000


@dataclass
class Procedure:
    """The settings as they were at ``fit``, the projections, and what was computed so far."""

    trial: Trial
    layout: MixedColumns
    projections: np.ndarray
    scan: Scan | None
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
            self._fits = self._run([partial(fit, response) for response in self._responses(None)])
        return self._fits

    @one_blas_thread()
    def results(self) -> list[ArmResult]:
        """One per active arm."""
        if not self._results:
            self._results = [self._test(arm) for arm in range(len(self.contrasts))]
            self.scan = None  # large, and needed no more
        return self._results

    def _test(self, arm: int) -> ArmResult:
        rng = np.random.default_rng([self.seed, arm])
        if self.null == "randomization":
            assignments = self.randomizations[arm].draw(self.n_resamples, rng)
            statistics, scan = self.redrawn_statistics(arm, assignments)
            return decide_by_ranks(statistics, self.alpha_carryover, scan)
        statistics = self._spectral(arm, rng) if self.null == "spectral" else self._norms(arm)
        return decide_by_bonferroni(statistics, self.alpha_carryover)

    def _spectral(self, arm: int, rng: np.random.Generator) -> np.ndarray:
        """Stage 1 in each direction, then the Stage 2 that it calls for; the other stays NaN."""
        contrast, fits = self.contrasts[arm], self.fits()
        squares = draw_squares(len(self.layout.day_spline.knots), self.n_resamples, rng)
        statistics = np.full((len(fits), 3, 1 + self.n_resamples), np.nan)

        def run(stages: np.ndarray) -> None:
            tasks = [
                partial(stage_statistics, fit, contrast, stage, squares, [self.seed, arm, row + 1])
                for row, (fit, stage) in enumerate(zip(fits, stages))
            ]
            statistics[np.arange(len(fits)), stages] = self._run(tasks, contrast)

        if contrast.carryover is not None:
            run(np.full(len(fits), CARRYOVER))
        run(choose_stage(observed_p_values(statistics), self.alpha_carryover))
        return statistics

    def _norms(self, arm: int) -> np.ndarray:
        contrast, indicators = self.contrasts[arm], self.layout.terms.indicators(self.trial)
        _, nuisance, basis, n_fixed = self._cut_columns(contrast)
        terms = np.hstack([basis * indicators[name][:, None] for name in contrast.names])
        norm = SquaredNorm(self.trial, nuisance, terms, basis.T @ basis / len(basis), n_fixed)
        tasks = [
            partial(norm.statistics, response, self.null, self.n_resamples, [self.seed, arm])
            for response in self._responses(None)
        ]
        return np.array(self._run(tasks, contrast))

    def redrawn_statistics(
        self, arm: int, assignments: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Directions by stages by assignments, and the scan's statistic for each assignment."""
        contrast, randomization = self.contrasts[arm], self.randomizations[arm]
        others, nuisance, basis, n_fixed = self._cut_columns(contrast)
        two_stages = contrast.carryover is not None
        redrawing = Redrawing(
            self.trial, nuisance, basis, n_fixed, two_stages, randomization, assignments
        )
        tasks = [partial(redrawing.statistics, response) for response in self._responses(others)]
        if self.scan is None:
            return np.array(self._run(tasks, contrast)), None
        scan = partial(
            self.scan.statistics, self.trial, nuisance.matrix, randomization, assignments
        )
        *statistics, scanned = self._run([*tasks, scan], contrast)
        return np.array(statistics), scanned

    def _cut_columns(
        self, contrast: Contrast
    ) -> tuple[dict[str, np.ndarray], Columns, np.ndarray, int]:
        """For resampling, with splines cut short: the other arms, which join the mean as a
        nuisance; the nuisance's columns; one term's columns; and how many of those are fixed."""
        indicators = self.layout.terms.indicators(self.trial)
        others = {name: rows for name, rows in indicators.items() if name not in contrast.names}
        nuisance = self.layout.build(self.trial, others, MEAN_COMPONENTS)
        basis = self.layout.basis(contrast.treatment, self.trial, TERM_COMPONENTS)
        return others, nuisance, basis, self.layout.day_spline.degree + 1

    def _responses(self, indicators: dict[str, np.ndarray] | None) -> list[Response]:
        return prepare_responses(
            self.trial, self.layout, self.projections, self.covariance, indicators
        )

    def _run(
        self, tasks: Sequence[Callable[[], Any]], contrast: Contrast | None = None
    ) -> list[Any]:
        progress = f"Testing {contrast.treatment}" if contrast and self.verbose else None
        brief = self.null == "spectral" and self.trial.n_curves + self.n_resamples / 10 < _BRIEF
        return run_each(
            call, tasks, n_jobs=1 if brief else self.n_jobs, prefer="threads", progress=progress
        )
