"""Estimating the surfaces and their uncertainty, for complete curves, gaps or counts."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from prolific_sk.crossover.families import Family
from prolific_sk.data.checked import Observations
from prolific_sk.data.chunks import project, row_chunks
from prolific_sk.data.covariates import adjustment_matrix
from prolific_sk.data.trial import Trial
from prolific_sk.smoothing.basis import spline_basis
from prolific_sk.surfaces import bands, weighted
from prolific_sk.surfaces.binned_counts import sum_counts
from prolific_sk.surfaces.equations import Regressors
from prolific_sk.surfaces.ratios import CountData, varies_within
from prolific_sk.surfaces.residuals import (
    BinnedCounts,
    BinnedResiduals,
    MeasuredValues,
    Outcome,
    complete_residuals,
    count_residuals,
    measured_residuals,
)
from prolific_sk.surfaces.support import Support, find_events, find_support
from prolific_sk.surfaces.surface_columns import SurfaceColumns
from prolific_sk.surfaces.surface_fit import Surfaces, level_shares, smooth_surfaces


@dataclass(frozen=True)
class Estimates:
    """The surfaces, and each subject's jackknife ``changes`` in them. The dicts are by term.

    ``effective`` is the effective number of subjects for the whole curve, and ``shares`` gives that
    number at each position. ``support`` says where the term was measured, and is empty if the
    curves have no gaps. ``events`` and ``counts`` are only for counts and 0/1 curves. The terms in
    ``without_interval`` rest on too few subjects to have a standard error.
    """

    surfaces: Surfaces
    changes: np.ndarray
    effective: dict[str, float]
    shares: dict[str, np.ndarray] = field(default_factory=dict)
    support: dict[str, Support] = field(default_factory=dict)
    events: dict[str, np.ndarray] = field(default_factory=dict)
    counts: CountData | None = None
    without_interval: frozenset[str] = frozenset()

    def predict(self, trial: Trial) -> np.ndarray:
        """Each curve's mean, in the trial's order."""
        surfaces, columns = self.surfaces, self.surfaces.columns
        means = surfaces.predict(trial) @ surfaces.functions.T + surfaces.origin
        everyone = np.ones(trial.n_curves, bool)
        for name, rows in {"mean": everyone, **columns.terms.indicators(trial)}.items():
            if self.support:
                days = columns.curve_days(name, trial)
                means[rows[:, None] & ~self.measured(name, days)] = np.nan
        return means if self.counts is None else self.counts.counts.family.mean(means)

    def evaluate(self, name: str, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Grid coefficients on each day, and each subject's jackknife change in them."""
        weights = self.surfaces.columns.day_weights(name, days)
        place = self.surfaces.columns.places[name]
        estimate = weights @ self.surfaces.fit.coefficients[:, place].T
        return estimate, weights @ self.changes[:, :, place].transpose(0, 2, 1)

    def n_subjects(self, name: str, functions: np.ndarray) -> np.ndarray:
        """The effective number of subjects for each row of values of the grid functions."""
        if self.shares:
            return bands.local_subjects(self.shares[name], functions)
        return np.full(len(functions), self.effective[name])

    def measured(self, name: str, days: np.ndarray) -> np.ndarray:
        """Days by positions."""
        if self.support:
            return self.support[name].on(days)
        return np.ones((len(days), len(self.surfaces.functions)), bool)

    def given(self, name: str, days: np.ndarray) -> np.ndarray:
        """Where the surface is given: it was measured, and counts had some events."""
        return self.measured(name, days) & self.events.get(name, True)


def estimate_complete(
    data: Observations, columns: SurfaceColumns, size: int, levels: bool, smoothing: float
) -> tuple[Estimates, BinnedResiduals]:
    """Gaussian curves without gaps, which need one small system for each grid function."""
    values, grid, trial = data.values, data.grid, data.trial
    basis = spline_basis(grid.scaled, size)
    functions = basis(grid.scaled)
    evenly = np.full((len(grid), 1), 1 / len(grid))
    projection = project(values, functions * evenly, evenly, trial.order)
    matrix, coefficients = columns.matrix(trial), projection.coefficients
    total, uncentred = projection.squares.sum(), matrix
    period_sums = _period_sums(values, trial, projection.origin)
    if levels:
        shares = level_shares(trial, matrix, coefficients)
        subject_sums = np.add.reduceat(period_sums, trial.cell[trial.starts])
        # Taking a share h of their mean m from n curves removes (1 - (1 - h)²) n m² of the squares.
        total -= np.sum((1 - (1 - shares) ** 2) * np.mean(subject_sums**2, axis=1) / trial.sizes)
        matrix = matrix - shares[trial.subject, None] * trial.subject_means(matrix)
        coefficients -= shares[trial.subject, None] * trial.subject_means(coefficients)
    fit = smooth_surfaces(columns, matrix, coefficients, total, basis, len(grid), smoothing)
    effective = bands.effective_subjects(trial, matrix, columns.day_averages())
    estimates = Estimates(
        Surfaces(columns, functions, fit, projection.origin),
        bands.jackknife(trial, matrix, coefficients, fit),
        dict(zip(columns.places, effective)),
    )
    fitted = uncentred @ fit.coefficients.T
    return estimates, complete_residuals(period_sums, fitted, trial, functions)


def estimate_weighted(
    data: Observations,
    columns: SurfaceColumns,
    size: int,
    levels: bool,
    smoothing: float,
    family: Family | None,
) -> tuple[Estimates, BinnedResiduals]:
    """Counts of a ``family``, or Gaussian curves with gaps, from the values that were measured."""
    values, grid, trial = data.values, data.grid, data.trial
    seen = ~np.isnan(values)
    measured = np.flatnonzero(seen.any(axis=0))
    basis = spline_basis(grid.scaled[measured], size)
    functions, matrix = _constant_first(basis(grid.scaled), measured), columns.matrix(trial)
    outcome: Outcome
    if family is None:
        outcome = MeasuredValues(values, trial.order, functions)
    else:
        outcome = BinnedCounts(sum_counts(family, values, trial.order, measured, size), functions)
        names, plain = _plain_columns(trial, columns, matrix)
        # If the arms are compared between subjects, no subject levels are fitted. With them, the
        # ratio would compare the groups' typical subjects, and not their means.
        arms = [names.index(contrast.treatment) for contrast in columns.terms.contrasts]
        levels = levels and any(varies_within(trial.subject, plain, arm) for arm in arms)
    regressors = Regressors(trial, matrix, len(basis))
    solution = weighted.fit_weighted(
        outcome, regressors, columns.penalties(basis.roughness), levels, smoothing
    )
    changes, shares = weighted.jackknife(solution, columns.day_averages())
    events, counts = {}, None
    fitted = matrix @ solution.fit.coefficients.T + solution.levels[trial.subject]
    if isinstance(outcome, BinnedCounts):
        events = find_events(outcome.counts, trial, columns, len(grid))
        counts = _keep_counts(outcome, solution, columns, names, plain)
        residuals = count_residuals(outcome, fitted, trial)
    else:
        residuals = measured_residuals(values, fitted, trial, functions, measured, outcome.origin)
    middle = functions[measured].mean(axis=0, keepdims=True)
    estimates = Estimates(
        Surfaces(columns, functions, solution.fit, outcome.origin),
        changes,
        {name: bands.local_subjects(s, middle)[0] for name, s in zip(columns.places, shares)},
        dict(zip(columns.places, shares)),
        {} if seen.all() else find_support(seen[trial.order], trial, columns, len(basis)),
        events,
        counts,
    )
    return estimates, residuals


def _constant_first(functions: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Rotate the two unpenalised functions into a constant and a line.

    Subjects differ most in their overall level, and the constant can then have its own variance.
    """
    if functions.shape[1] > 1:
        first, second = functions[used, :2].mean(axis=0)
        functions[:, :2] = functions[:, :2] @ np.array([[first, -second], [second, first]])
    return functions


def _plain_columns(
    trial: Trial, columns: SurfaceColumns, matrix: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """Names and columns of a design in which no effect varies with the day.

    Each term and covariate has one column. The mean's columns come last, and have no names.
    """
    indicators = columns.terms.indicators(trial)
    adjustments = adjustment_matrix(columns.adjustments, trial)
    plain = np.column_stack([*indicators.values(), adjustments, matrix[:, columns.places["mean"]]])
    return [*indicators, *(item.name for item in columns.adjustments)], plain


def _keep_counts(
    outcome: BinnedCounts,
    solution: weighted.WeightedFit,
    columns: SurfaceColumns,
    names: list[str],
    plain: np.ndarray,
) -> CountData:
    trial, mean = solution.equations.regressors.trial, columns.places["mean"]
    profiles = plain[:, len(names) :] @ solution.fit.coefficients[:, mean].T
    profiles[:, 0] += outcome.origin  # the first function is constant
    return CountData(
        counts=outcome.counts,
        subject=trial.subject,
        days={name: columns.curve_days(name, trial) for name in columns.places},
        matrix=plain,
        names=names,
        n_contrasts=len(columns.terms.names),
        functions=outcome.functions,
        profiles=profiles,
        levels=None if solution.shrinkage is None else solution.levels,
    )


def _period_sums(values: np.ndarray, trial: Trial, origin: float) -> np.ndarray:
    """The sum of the curves, less ``origin``, in each subject's period."""
    members = sparse.csc_array((np.ones(trial.n_curves), (trial.cell, trial.order)))
    sums = np.zeros((members.shape[0], values.shape[1]))
    for rows in row_chunks(values):
        part = members[:, rows]
        present = np.unique(part.indices)
        sums[present] += part[present] @ np.subtract(values[rows], origin, dtype=float)
    return sums
