"""Estimating the surfaces, for complete curves, curves with gaps, and counts."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

from prolific_sk._crossover.least_squares import Family, LeastSquares, by_subject
from prolific_sk._splines import (
    SplineBasis,
    TensorFit,
    choose_weights,
    fit_tensor,
    scaled_patterns,
    spline_basis,
    total_penalty,
)
from prolific_sk._surfaces.bands import (
    CountData,
    effective_subjects,
    jackknife,
    local_subjects,
    scale_changes,
    varies_within,
)
from prolific_sk._surfaces.columns import (
    Counts,
    Equations,
    Regressors,
    Support,
    SurfaceColumns,
    bin_starts,
    find_events,
    find_support,
    products,
    sum_bins,
    sum_counts,
    triangle_places,
)
from prolific_sk._trial.checked import Observations
from prolific_sk._trial.curves import project_rows, row_chunks
from prolific_sk._trial.design import Trial
from prolific_sk._trial.terms import adjustment_matrix

# Fitting the surfaces from the curves' spline coefficients.

CONSTANT = "The curves are constant: there is no variation to analyse."


@dataclass(frozen=True)
class Surfaces:
    """The fitted model. ``functions`` is the grid basis, grid points by functions."""

    columns: SurfaceColumns
    functions: np.ndarray
    fit: TensorFit
    origin: float

    def predict(self, trial: Trial, *, blind: bool = False) -> np.ndarray:
        """Each curve's fitted mean minus ``origin``, as coefficients on ``functions``."""
        return self.columns.matrix(trial, blind=blind) @ self.fit.coefficients.T


def smooth_surfaces(
    columns: SurfaceColumns,
    matrix: np.ndarray,
    coefficients: np.ndarray,
    total: float,
    basis: SplineBasis,
    n_points: int,
    smoothing: float = 1.0,
) -> TensorFit:
    """REML with independent errors; ``total`` sums the curves' mean squares."""
    if not total > 0:
        raise ValueError(CONSTANT)
    patterns = columns.penalties(basis.roughness)
    n_values = len(matrix) * n_points
    return fit_tensor(
        matrix.T @ matrix, coefficients.T @ matrix, total, n_values, patterns, smoothing
    )


def level_shares(trial: Trial, matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """How much of each subject's mean curve generalised least squares takes out.

    It is nearly all of it when subjects differ much or have many curves. What is left lets
    between-subject terms, such as age or the arm of a parallel trial, still be estimated.
    For n curves and a ratio r of the variances between and within subjects, the share is
    1 - 1 / sqrt(1 + n r), the quasi-demeaning of a random-intercept model.
    """
    design, response, present = (
        by_subject(trial.subject, rows) for rows in (matrix, coefficients, np.ones(len(matrix)))
    )

    def variance(within: bool) -> float:
        fit = LeastSquares(design, present, within)
        return np.sum(fit.project_out(response) ** 2) / fit.df if fit.df > 0 else np.nan

    within, overall = variance(within=True), variance(within=False)
    if not overall > within:
        return np.zeros(trial.n_subjects)
    ratio = overall / max(within, 1e-8 * overall) - 1
    return 1 - 1 / np.sqrt(1 + trial.sizes * ratio)


# The curves' residuals, in the forms that the weighted fit and the test of its fit need.


@dataclass(frozen=True)
class Residuals:
    """Each curve's ``grams`` and ``scores``, as ``Equations`` takes them.

    ``loss`` is half the deviance, up to a constant, and ``dispersion`` is not yet corrected for
    the coefficients that were fitted.
    """

    grams: np.ndarray
    scores: np.ndarray
    loss: float
    dispersion: float


class MeasuredValues:
    """Gaussian curves with gaps. One pass leaves sums over each curve's measured points."""

    # With the identity link no coefficient can tend to infinity, so no limit is needed.
    widest_prior = widest_level = np.inf

    def __init__(self, values: np.ndarray, order: np.ndarray, functions: np.ndarray) -> None:
        self.origin = float(np.nanmean(values[order[0]], dtype=float))
        pairs = products(functions)
        grams = np.empty((len(values), pairs.shape[1]))
        cross = np.empty((len(values), functions.shape[1]))
        self.total, self.n_values = 0.0, 0
        for rows in row_chunks(values):
            chunk = np.subtract(values[rows], self.origin, dtype=float)
            seen = ~np.isnan(chunk)
            chunk[~seen] = 0
            whole = seen.all(axis=1)
            grams[rows][whole] = pairs.sum(axis=0)
            grams[rows][~whole] = seen[~whole] @ pairs
            cross[rows] = chunk @ functions
            self.total += float(np.vdot(chunk, chunk))
            self.n_values += int(seen.sum())
        if not self.total > 0:
            raise ValueError(CONSTANT)
        self.grams, self.cross = grams[order], cross[order]
        self.squares = self.grams[:, triangle_places(functions.shape[1])]
        self.start = np.zeros(functions.shape[1])

    def residuals(self, fitted: np.ndarray) -> Residuals:
        scores = self.cross - (self.squares @ fitted[..., None])[..., 0]
        # |y - Bc|² = y'y - c'(B'y + B'(y - Bc))
        squares = self.total - float(np.vdot(fitted, self.cross + scores))
        dispersion = max(squares, 1e-9 * self.total) / self.n_values
        return Residuals(self.grams, scores, squares / 2, dispersion)


class BinnedCounts:
    """Counts or 0/1 curves, through their sums over bins."""

    # The largest prior variances on the link's scale, for coefficients and for subjects' levels.
    # They keep the estimate finite for an hour, period or subject without any event.
    widest_prior, widest_level = 100.0, 4.0

    def __init__(self, counts: Counts, functions: np.ndarray) -> None:
        self.counts, self.functions = counts, counts.bin_means(functions.T).T
        self.pairs = products(self.functions)
        self.n_values = int(np.count_nonzero(counts.exposure))
        sums, exposure, family = counts.sums.sum(axis=0), counts.exposure.sum(axis=0), counts.family
        overall = sums.sum() / exposure.sum()
        if not 0 < overall < family.highest:
            raise ValueError(CONSTANT)
        self.origin = float(family.link(overall))
        profile = family.link(0.98 * sums / exposure + 0.02 * overall) - self.origin
        self.start = np.linalg.lstsq(self.functions, profile, rcond=1e-2)[0]

    def residuals(self, fitted: np.ndarray) -> Residuals:
        family, sums, exposure = self.counts.family, self.counts.sums, self.counts.exposure
        predictor = fitted @ self.functions.T + self.origin
        mean = family.mean(predictor)
        residuals, weights = sums - exposure * mean, exposure * family.variance(mean)
        loss = np.vdot(exposure, family.cumulant(predictor, mean)) - np.vdot(sums, predictor)
        # The dispersion is a ratio of sums. Pearson's estimate is a sum of ratios, in which one
        # walk at night, when the mean is near zero, would outweigh all the daytime counts.
        dispersion = max(float(np.vdot(residuals, residuals) / weights.sum()), 1e-6)
        return Residuals(weights @ self.pairs, residuals @ self.functions, float(loss), dispersion)


Outcome = MeasuredValues | BinnedCounts


@dataclass(frozen=True)
class BinnedResiduals:
    """``sums`` and ``weights`` are subjects' periods by bins, in the order of ``Trial.cell``.

    ``weights`` has a single column if every bin has the same. ``functions`` are the grid
    functions' means in each bin, and ``columns`` the grid's column at the middle of each.
    """

    sums: np.ndarray
    weights: np.ndarray
    functions: np.ndarray
    columns: np.ndarray


def complete_residuals(
    period_sums: np.ndarray, fitted: np.ndarray, trial: Trial, functions: np.ndarray
) -> BinnedResiduals:
    """For curves without gaps. The origin has been subtracted from ``period_sums``.

    ``fitted`` has each curve's coefficients on the grid functions.
    """
    columns = np.arange(len(functions))
    starts = bin_starts(columns, functions.shape[1])
    means = _bin_means(functions, starts)
    sums = _bin_means(period_sums.T, starts).T - _by_period(fitted, trial) @ means.T
    return BinnedResiduals(
        sums, 1.0 * np.bincount(trial.cell)[:, None], means, _middles(columns, starts)
    )


def measured_residuals(
    values: np.ndarray,
    fitted: np.ndarray,
    trial: Trial,
    functions: np.ndarray,
    columns: np.ndarray,
    origin: float,
) -> BinnedResiduals:
    starts = bin_starts(columns, functions.shape[1])
    sums, n_values = sum_bins(values, trial.order, columns, starts)
    means = _bin_means(functions[columns], starts)
    residuals = sums - n_values * (fitted @ means.T + origin)
    return BinnedResiduals(
        _by_period(residuals, trial), _by_period(n_values, trial), means, _middles(columns, starts)
    )


def count_residuals(outcome: BinnedCounts, fitted: np.ndarray, trial: Trial) -> BinnedResiduals:
    counts, family = outcome.counts, outcome.counts.family
    mean = family.mean(fitted @ outcome.functions.T + outcome.origin)
    return BinnedResiduals(
        _by_period(counts.sums - counts.exposure * mean, trial),
        _by_period(counts.exposure * family.variance(mean), trial),
        outcome.functions,
        _middles(counts.columns, counts.starts),
    )


def _by_period(values: np.ndarray, trial: Trial) -> np.ndarray:
    return np.add.reduceat(values, trial.cell_starts)


def _bin_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, starts) / np.diff(starts, append=len(values))[:, None]


def _middles(columns: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return columns[starts + np.diff(starts, append=len(columns)) // 2]


# Surfaces from curves with gaps, and from counts: penalised scoring, and its jackknife.
#
# Each step solves (G + P) b = G b_old + score, for the Gram matrix G of ``Equations`` and the
# diagonal penalty P. Its weights come from REML on that working linear model, as in penalised
# quasi-likelihood. The subjects' variances follow Schall's update: the sum of their squared
# coefficients over their effective degrees of freedom.

# The smoothing is chosen again in each of the first steps. After that it is fixed, so that the
# coefficients can converge.
_TUNING_STEPS = 5
_MOST_STEPS = 60
_TOLERANCE = 1e-2
_LEAST_FUNCTIONS = 6


@dataclass(frozen=True)
class WeightedFit:
    """The fit, the subjects' coefficients with their ridge, and the equations at the solution."""

    fit: TensorFit
    ridge: float
    levels: np.ndarray
    shrinkage: np.ndarray | None
    equations: Equations


def fit_weighted(
    outcome: Outcome,
    regressors: Regressors,
    patterns: np.ndarray,
    subject_levels: bool,
    smoothing: float,
) -> WeightedFit:
    """Newton's method, with REML on each step's working model for the smoothing."""
    trial, size = regressors.trial, regressors.n_functions
    constant = np.linalg.lstsq(regressors.matrix, np.ones(trial.n_curves), rcond=1e-6)[0]
    coefficients = np.outer(outcome.start, constant)
    levels = np.zeros((trial.n_subjects, size))
    residuals = outcome.residuals(regressors.matrix @ coefficients.T)
    information = residuals.grams[:, np.diag(triangle_places(size))].mean() * trial.sizes.mean()
    shrinkage = np.full(size, 0.05 * information) if subject_levels else None
    patterns = scaled_patterns(patterns, information * trial.n_subjects)
    log_weights, model_df, converged, gain = np.zeros(len(patterns)), 0.0, True, np.inf

    for number in range(_MOST_STEPS):
        equations = Equations(regressors, residuals.grams, residuals.scores, levels, shrinkage)
        if number > _TUNING_STEPS and gain < _TOLERANCE:
            break
        cross = equations.gram @ coefficients.ravel() + equations.subject_scores.sum(axis=0)
        if number < _TUNING_STEPS:
            scale = residuals.dispersion / max(1 - model_df / outcome.n_values, 0.05)
            ridge = 1e-11 * equations.magnitude + scale / outcome.widest_prior
            if number:  # the first step's residuals still hold the subjects' levels
                highest = _most_smoothing(equations.gram, patterns)
                log_weights, converged, model_df = choose_weights(
                    equations.gram, cross, scale, patterns, ridge, log_weights, highest
                )
            penalty = total_penalty(patterns, log_weights, smoothing) + ridge
        system = equations.gram + np.diag(penalty.ravel())
        step = linalg.cho_solve(linalg.cho_factor(system), cross).reshape(size, -1) - coefficients
        position = _Position(coefficients, levels, residuals)
        moved = _search(outcome, equations, position, step, penalty, shrinkage)
        gain = (position.loss(penalty, shrinkage) - moved.loss(penalty, shrinkage)) / scale
        coefficients, levels, residuals = moved.coefficients, moved.levels, moved.residuals
        if shrinkage is not None and number < _TUNING_STEPS:
            level_df = np.maximum(equations.level_df(shrinkage), 1e-6)
            model_df += level_df.sum()
            variances = np.minimum(np.sum(levels**2, axis=0) / level_df, outcome.widest_level)
            scale = residuals.dispersion / max(1 - model_df / outcome.n_values, 0.05)
            bounded = np.clip(variances * information / scale, 1e-6, 1e6)
            shrinkage = information / bounded
    fit = TensorFit(coefficients, penalty, converged and gain < _TOLERANCE)
    return WeightedFit(fit, ridge, levels, shrinkage, equations)


def _most_smoothing(gram: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Upper limits for the log smoothing parameters along the curve.

    At the limit, the first few grid functions are shrunk by no more than half. Without a limit,
    REML often chooses a straight line for sparse or noisy data. The standard errors do not allow
    for that bias, and the line would extend the well-measured parts into those with few values.
    """
    last = min(_LEAST_FUNCTIONS, patterns.shape[1]) - 1
    information = np.diag(gram).reshape(patterns.shape[1:])[last]
    highest = np.full(len(patterns), 20.0)
    for index, pattern in enumerate(patterns):
        if pattern[last].any() and not pattern[0].any():  # along the grid, not the days
            penalised = pattern[last] > 0
            share = max(information[penalised].sum(), 0) / pattern[last].sum()
            highest[index] = np.log(np.clip(share, np.exp(-19), np.exp(20)))
    return highest


@dataclass(frozen=True)
class _Position:
    coefficients: np.ndarray
    levels: np.ndarray
    residuals: Residuals

    def loss(self, penalty: np.ndarray, shrinkage: np.ndarray | None) -> float:
        of_levels = 0.0 if shrinkage is None else np.sum(shrinkage * self.levels**2)
        return self.residuals.loss + float(np.sum(penalty * self.coefficients**2) + of_levels) / 2


def _search(
    outcome: Outcome,
    equations: Equations,
    start: _Position,
    step: np.ndarray,
    penalty: np.ndarray,
    shrinkage: np.ndarray | None,
) -> _Position:
    """Halve the step until it lowers the penalised loss."""
    regressors, level_steps = equations.regressors, equations.level_steps(step)
    for share in 0.5 ** np.arange(25):
        coefficients = start.coefficients + share * step
        levels = start.levels + share * level_steps
        fitted = regressors.matrix @ coefficients.T + levels[regressors.trial.subject]
        moved = _Position(coefficients, levels, outcome.residuals(fitted))
        before = start.loss(penalty, shrinkage)
        if moved.loss(penalty, shrinkage) <= before + 1e-12 * abs(before):
            return moved
    return start


def weighted_jackknife(
    solution: WeightedFit, averages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As ``bands.jackknife``, with one Newton step for each subject. It also returns shares.

    ``averages`` is design columns by terms. A subject's share is a quadratic form in the grid
    functions. Its value at a position is that subject's part in the term's working variance there.
    It is W'G_s W, for the subject's Gram matrix G_s and W = (G + P)⁻¹ (I ⊗ average).
    """
    fit, equations = solution.fit, solution.equations
    size, n_subjects = len(fit.penalty), len(equations.subject_scores)
    penalty = fit.penalty - fit.penalty[0] + solution.ridge
    system = equations.gram + np.diag(penalty.ravel())
    targets = np.einsum("jk,at->jatk", np.eye(size), averages).reshape(len(system), -1)
    weights = linalg.cho_solve(linalg.cho_factor(system), targets)

    def by_term(columns: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(columns.reshape(len(system), -1, size).swapaxes(0, 1))

    left = by_term(weights).swapaxes(1, 2)
    changes = np.empty((n_subjects, *fit.coefficients.shape))
    shares = np.empty((len(left), n_subjects, size, size))
    for subject, (gram, score) in enumerate(
        zip(equations.subject_grams(), equations.subject_scores)
    ):
        shares[:, subject] = left @ by_term(gram @ weights)
        changes[subject] = _solve(system - gram, score).reshape(size, -1)
    return scale_changes(changes), shares


def _solve(system: np.ndarray, vector: np.ndarray) -> np.ndarray:
    try:
        return linalg.cho_solve(linalg.cho_factor(system.T, check_finite=False), vector)
    # If only this subject informed some coefficient, rounding can make the system indefinite.
    except linalg.LinAlgError:
        return np.linalg.solve(system, vector)


# Estimating the surfaces and their uncertainty, for complete curves, gaps or counts.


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
            return local_subjects(self.shares[name], functions)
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
    projection = project_rows(values, functions * evenly, evenly, trial.order)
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
    effective = effective_subjects(trial, matrix, columns.day_averages())
    estimates = Estimates(
        Surfaces(columns, functions, fit, projection.origin),
        jackknife(trial, matrix, coefficients, fit),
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
    solution = fit_weighted(
        outcome, regressors, columns.penalties(basis.roughness), levels, smoothing
    )
    changes, shares = weighted_jackknife(solution, columns.day_averages())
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
        {name: local_subjects(s, middle)[0] for name, s in zip(columns.places, shares)},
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
    solution: WeightedFit,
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
