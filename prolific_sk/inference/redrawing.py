"""The default null: the three statistics for every re-drawn assignment.

Nothing here knows which assignment was the observed one. That is what makes the test exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prolific_sk.design.randomization import Randomization
from prolific_sk.design.trial import Trial
from prolific_sk.inference import stacks
from prolific_sk.inference.decision import (
    CARRYOVER,
    WITH_CARRYOVER,
    WITHOUT_CARRYOVER,
    f_statistic,
)
from prolific_sk.inference.options import OptionColumns, option_columns
from prolific_sk.inference.stages import fit_stages, term_scales
from prolific_sk.mixed.columns import Columns
from prolific_sk.mixed.fitting import Response
from prolific_sk.mixed.reml import MixedProblem
from prolific_sk.mixed.whitening import inverse_factors

_CHUNK_VALUES = 1_200_000


@dataclass(frozen=True)
class Redrawing:
    """What all directions share.

    ``nuisance`` has the mean and any other arms, ``basis`` the columns of one term before it is
    switched on, and ``assignments`` each subject's option in each assignment.
    """

    trial: Trial
    nuisance: Columns
    basis: np.ndarray
    n_fixed: int
    with_carryover: bool
    randomization: Randomization
    assignments: np.ndarray

    @cached_property
    def _columns(self) -> OptionColumns:
        fixed = self.nuisance.matrix[:, : sum(map(len, self.nuisance.fixed.values()))]
        n_terms = 1 + self.with_carryover
        return option_columns(self.trial, self.randomization, self.basis, n_terms, fixed)

    def statistics(self, response: Response) -> np.ndarray:
        """Stages by assignments; NaN for a stage that is left out."""
        products, null_rss, freedom = self._subject_products(response)
        base = products[:, 0].sum(axis=0)[:, None]
        changes = (products[:, 1:] - products[:, :1]).reshape(-1, len(base)).T
        statistics = np.full((3, len(self.assignments)), np.nan)
        step = int(np.clip(_CHUNK_VALUES // max(changes.shape), 500, 5_000))
        for start in range(0, len(self.assignments), step):
            chunk = self.assignments[start : start + step]
            totals = changes @ self.randomization.indicators(chunk).T
            totals += base
            self._compare(totals, null_rss, freedom, statistics[:, start : start + step])
        return statistics

    def _subject_products(self, response: Response) -> tuple[np.ndarray, float, int]:
        """Subjects by options by cross-products: the terms' own, then with the nuisance fit."""
        trial, n_nuisance = self.trial, self.nuisance.matrix.shape[1]
        n_options, n_terms = self.randomization.treatment.shape[1], 1 + self.with_carryover
        width = n_terms * self.basis.shape[1]
        own = np.empty((trial.n_subjects, n_options, width, width))
        crossed = np.empty((trial.n_subjects, n_options, width, n_nuisance + 1))
        gram, squares = np.zeros((n_nuisance + 1,) * 2), np.zeros(self.basis.shape[1])
        for rows, factors in inverse_factors(response.covariance, trial, response.residual):
            subjects, basis = trial.subject[rows[:, 0]], self.basis[rows]
            rest = factors @ np.dstack([self.nuisance.matrix[rows], response.values[rows]])
            terms = (
                (factors @ self._columns(rows))
                .reshape(*rows.shape, n_options, width)
                .transpose(0, 2, 3, 1)
            )
            own[subjects] = terms @ terms.swapaxes(2, 3)
            crossed[subjects] = terms @ rest[:, None]
            flat = rest.reshape(-1, n_nuisance + 1)
            gram += flat.T @ flat
            squares += np.sum((factors @ basis) ** 2, axis=(0, 1))

        problem = MixedProblem(gram, self.nuisance.fixed, self.nuisance.random, trial.n_curves)
        ratios = problem.solve()[0]
        used, system = problem.system(ratios)
        to_unit = np.linalg.inv(np.linalg.cholesky(system)).T
        scales = np.tile(term_scales(squares, self.n_fixed), n_terms)[:, None]
        with_fit = crossed[..., used] @ to_unit / scales
        with_residual = crossed[..., -1] / scales[:, 0] - with_fit @ (gram[-1, used] @ to_unit)
        bordered = np.zeros((*own.shape[:2], width + 1, width + 1))
        bordered[..., :-1, :-1], bordered[..., :-1, -1] = own / scales / scales.T, with_residual
        upper = stacks.triangle(width + 1)
        products = np.dstack(
            [bordered[:, :, upper[0], upper[1]], with_fit.reshape(*own.shape[:2], -1)]
        )
        return products, problem.rss(ratios), problem.freedom

    def _compare(self, totals: np.ndarray, null_rss: float, freedom: int, out: np.ndarray) -> None:
        width = self.basis.shape[1] * (1 + self.with_carryover)
        places = stacks.positions(width + 1)
        stack = totals[: places[-1, -1] + 1]
        with_fit = totals[len(stack) :].reshape(width, -1, totals.shape[1])
        for index in range(width):
            row = slice(places[index, index], places[index, -1])
            stack[row] -= np.einsum("na,cna->ca", with_fit[index], with_fit[index:])
        stack[-1] = null_rss
        fits = fit_stages(stack, self.n_fixed, self.basis.shape[1], freedom)
        n_curves = self.trial.n_curves
        out[WITHOUT_CARRYOVER] = f_statistic(fits.null_rss, fits.simple_rss, n_curves)
        if self.with_carryover:
            out[CARRYOVER] = f_statistic(fits.rss_without_carryover, fits.full_rss, n_curves)
            out[WITH_CARRYOVER] = f_statistic(fits.rss_without_treatment, fits.full_rss, n_curves)
