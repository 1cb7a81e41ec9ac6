"""The data of one term of the design, by subject, period and bin."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from prolific_sk.crossover.least_squares import LeastSquares
from prolific_sk.data.grid import Grid
from prolific_sk.data.terms import carryover_arms
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.pointwise.bin_models import (
    TREATMENT,
    PeriodAverager,
    PeriodBins,
    TermDesign,
)
from prolific_sk.endpoints.pointwise.bin_scores import BinModel
from prolific_sk.endpoints.pointwise.bins import (
    Bins,
    Edges,
    bin_means,
    count_measured,
    day_bins,
    position_bins,
)
from prolific_sk.endpoints.pointwise.constancy import logit_residuals, remove_levels
from prolific_sk.permutation.randomization import Randomization


@dataclass(frozen=True)
class BinnedTerm:
    """``levelled`` is ``data`` without a constant effect's trace; only the treatment has it.

    ``adjustments`` is subjects by periods by columns by bins (or one).
    """

    design: TermDesign
    bins: Bins
    data: PeriodBins
    levelled: PeriodBins | None
    adjustments: np.ndarray
    n_curves: int

    def model(self, trial: Trial, code: int, shuffle: Randomization) -> BinModel:
        """For one arm. The other arms, and in a joint model the other term, are adjusted for."""
        design, after = self.design, carryover_arms(trial)
        given = trial.by_period(trial.arm)[:, design.periods]
        carried = 0 * given if after is None else trial.by_period(after)[:, design.periods]
        tested, other = (given, carried) if design.term == TREATMENT else (carried, given)
        codes = np.arange(1, len(trial.arms))
        indicators = tested[:, :, None] == codes[codes != code]
        if design.joint:
            indicators = np.concatenate([indicators, other[:, :, None] == codes], axis=2)
        columns = self._beside(indicators)
        if shuffle.flips:
            options = np.stack([tested == code] * 2, axis=1)
        else:
            options = shuffle.treatment if design.term == TREATMENT else shuffle.carryover
            options = options[:, :, design.periods]
        return BinModel(shuffle, options.astype(float), columns, design.within)

    def contrast_model(
        self, effects: np.ndarray, weights: np.ndarray, flips: Randomization
    ) -> BinModel:
        """For one row of ``weights`` on the first of these columns, subjects by all periods.

        The columns are recombined, so that one has the contrast as its coefficient and the others
        span all effects for which the contrast is 0. The estimates of the two are uncorrelated.
        """
        effects, present = effects[:, self.design.periods], self.data.exposure.sum(axis=2) > 0
        weights = np.pad(weights, (0, effects.shape[2] - len(weights)))
        fit = LeastSquares(self._beside(effects)[..., 0], present, self.design.within)
        inverse = fit.inverse[: len(weights)]
        direction = inverse @ inverse.T @ weights
        tested = effects @ direction / (weights @ direction or 1.0)
        others = effects @ linalg.null_space(weights[None])
        options = np.stack([tested] * 2, axis=1)
        return BinModel(flips, options, self._beside(others), self.design.within, others.shape[2])

    def _beside(self, effects: np.ndarray) -> np.ndarray:
        """These columns, followed by the adjustments."""
        shape = (*effects.shape, self.adjustments.shape[3])
        return np.concatenate(
            [np.broadcast_to(effects[..., None], shape), self.adjustments], axis=2
        )


def bin_term(
    trial: Trial,
    values: np.ndarray,
    grid: Grid,
    adjustments: np.ndarray,
    design: TermDesign,
    along: str,
    edges: str | Edges,
    family: str,
) -> BinnedTerm | None:
    """``values`` is in the user's order, and ``adjustments`` in the trial's. None without bins."""
    used = design.periods[trial.period]
    rows = trial.order[used]
    if along == "position":
        bins = position_bins(grid, edges, count_measured(values), len(values), family != "gaussian")
        curves = bin_means(values, rows, bins.member, family)
        averager = PeriodAverager(trial, design.periods, None)
    else:
        bins = day_bins(trial.axis()[used], edges, len(np.unique(trial.cell[used])))
        if len(bins) == 0:
            return None
        curves = bin_means(values, rows, np.zeros(len(grid), dtype=int), family)
        averager = PeriodAverager(trial, design.periods, bins.member)
    data, levelled = averager.average(curves), None
    if design.term == TREATMENT and len(bins) > 1:
        if family == "binomial":
            levelled = logit_residuals(data, design.within)
        elif along == "position":
            left = remove_levels(curves.mean, family)
            levelled = averager.average(replace(curves, mean=left))
        else:
            levelled = _level_periods(data, family)
    columns = averager.average_columns(_varying(adjustments[used], trial.subject[used], design))
    return BinnedTerm(design, bins, data, levelled, columns, len(rows))


def _level_periods(data: PeriodBins, family: str) -> PeriodBins:
    means = np.where(data.exposure > 0, data.mean, np.nan).reshape(-1, data.mean.shape[2])
    left = remove_levels(means, family).reshape(data.mean.shape)
    mean = np.nan_to_num(left)
    return PeriodBins(mean, mean**2, data.exposure * ~np.isnan(left), data.n_columns)


def _varying(columns: np.ndarray, subject: np.ndarray, design: TermDesign) -> np.ndarray:
    """A basis of the columns, less what the subjects' levels take up. It has at least one."""
    if design.within:
        _, first, code = np.unique(subject, return_index=True, return_inverse=True)
        columns = columns - columns[first][code]
    axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    kept = lengths > 1e-8 * np.sqrt(len(columns))
    return axes[:, kept] * np.sqrt(len(columns)) if kept.any() else np.zeros((len(columns), 1))
