"""One ratio for a window of counts or 0/1 curves, and the difference that it implies.

An average of log ratios would be dominated by the hours in which almost nothing happens. So the
window's sums get their own fit, with one coefficient for the term and a level for each subject and
period. The fitted mean curves are used only as an offset, which allows for the counts that would be
expected in a gap.

That fit is the crossover model's Poisson or logistic regression, with a row for each curve. Its
standard errors are from the jackknife over subjects.
"""

from dataclasses import dataclass, replace

import numpy as np

from prolific_sk.crossover.families import Family, solve_scores
from prolific_sk.crossover.least_squares import by_subject
from prolific_sk.surfaces.bands import scale_changes
from prolific_sk.surfaces.binned_counts import Counts

# If less than this share of a term's variation lies within subjects, it is estimated between
# subjects.
_LEAST_WITHIN = 0.05
_RIDGE = 1e-10


@dataclass(frozen=True)
class CountData:
    """What a fitted model keeps, so that it can later fit the ratio in any window.

    ``matrix`` has one column for each entry of ``names``, followed by the mean's functions of the
    day. The offset is given by coefficients on ``functions``: ``profiles`` for each curve's mean,
    and ``levels`` for each subject.
    """

    counts: Counts
    subject: np.ndarray
    days: dict[str, np.ndarray]
    matrix: np.ndarray
    names: list[str]
    n_contrasts: int
    functions: np.ndarray
    profiles: np.ndarray
    levels: np.ndarray | None


@dataclass(frozen=True)
class Sums:
    """A window's curves by bins, with the ``weights`` that a curve without gaps would have."""

    family: Family
    sums: np.ndarray
    exposure: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    matrix: np.ndarray
    subject: np.ndarray


@dataclass(frozen=True)
class RatioFit:
    """``changes`` are the subjects' jackknife changes in ``coefficients``.

    ``shift`` is each curve's fit less its offset.
    """

    data: Sums
    coefficients: np.ndarray
    changes: np.ndarray
    shift: np.ndarray
    n_effective: float


def varies_within(subject: np.ndarray, matrix: np.ndarray, column: int) -> bool:
    """Whether enough of a column's variation, given the other columns, lies within subjects."""
    means = np.add.reduceat(matrix, np.flatnonzero(np.diff(subject, prepend=-1)))
    means = (means / np.bincount(subject)[:, None])[subject]

    def unexplained(values: np.ndarray) -> float:
        others = np.delete(values, column, axis=1)
        others = others[:, np.abs(others).max(axis=0, initial=0) > 1e-9]
        weights = np.linalg.lstsq(others, values[:, column], rcond=1e-9)[0]
        return float(np.sum((values[:, column] - others @ weights) ** 2))

    return unexplained(matrix - means) > _LEAST_WITHIN * unexplained(matrix) + 1e-9


def fit_window(data: CountData, weights: np.ndarray, column: int | None) -> RatioFit | None:
    """Fit the cells that have weight. None if they cannot estimate that column, or the mean.

    ``weights`` is curves by bins: how many of the bin's columns are in the window.
    """
    counts = data.counts
    shares = weights / np.diff(counts.starts, append=len(counts.columns))
    rows = np.flatnonzero((shares * counts.exposure).any(axis=1))
    cells = np.ix_(rows, np.flatnonzero(weights.any(axis=0)))
    subject, matrix = np.unique(data.subject[rows], return_inverse=True)[1], data.matrix[rows]
    if len(rows) == 0 or subject[-1] < 2:
        return None
    profiles, within = data.profiles[rows], False
    if data.levels is not None and column is not None and varies_within(subject, matrix, column):
        profiles, within = profiles + data.levels[data.subject[rows]], True
    sums = Sums(
        counts.family,
        (counts.sums * shares)[cells],
        (counts.exposure * shares)[cells],
        weights[cells],
        profiles @ data.functions[cells[1][0]].T,
        matrix,
        subject,
    )
    return _fit(_pool_bins(sums), within, column)


def _pool_bins(data: Sums) -> Sums:
    """Under a log link, the bins of a curve matter only through their totals."""
    if data.family.highest == 1:
        return data
    rates = data.family.mean(data.offset)
    weights = data.weights.sum(axis=1, keepdims=True)
    whole = np.sum(data.weights * rates, axis=1, keepdims=True) / weights
    exposure = np.sum(data.exposure * rates, axis=1, keepdims=True) / whole
    sums = data.sums.sum(axis=1, keepdims=True)
    return replace(data, sums=sums, exposure=exposure, weights=weights, offset=np.log(whole))


def _fit(data: Sums, within: bool, column: int | None) -> RatioFit | None:
    overall = data.sums.sum() / data.exposure.sum()
    if not 0 < overall < data.family.highest:
        return None
    matrix, sums, exposure, offset = (
        by_subject(data.subject, rows)
        for rows in (data.matrix, data.sums, data.exposure, data.offset)
    )
    solution = solve_scores(
        data.family, matrix, within, sums, exposure, offset, column or 0, _RIDGE
    )
    fit = solution.regression
    target = data.matrix.mean(axis=0) if column is None else np.eye(matrix.shape[2])[column]
    # If one arm has no events, the ratio is 0 or infinite, and its variance is huge.
    if np.sum((target @ fit.inverse) ** 2) * fit.weights.sum() > 1e6:
        return None
    moves = fit.without_each_subject(fit.standardise(solution.working[..., None]))[..., 0]
    changes, influence = scale_changes(moves), fit.influence @ target[:, None]
    # If the estimate cannot be made without some subject, that subject's residuals are zero. The
    # jackknife would then miss its noise, so no standard error is given.
    if np.max(fit.without_each_subject(influence)[..., 0] @ target) * fit.weights.sum() > 1e6:
        changes[:] = np.nan
    shares = np.sum(influence**2, axis=(1, 2))
    shift = solution.shift[by_subject(data.subject, np.ones(len(data.subject))) > 0]
    n_effective = float(shares.sum() ** 2 / np.sum(shares**2))
    return RatioFit(data, solution.coefficients, changes, shift, n_effective)


def control_mean(fit: RatioFit, n_contrasts: int) -> tuple[float, float]:
    """The link of the mean had every curve been a control, and its standard error."""
    data = fit.data
    mean = data.family.mean(_untreated(fit, n_contrasts))
    average = np.vdot(data.weights, mean) / data.weights.sum()
    slopes = np.sum(data.weights * data.family.variance(mean), axis=1) / data.weights.sum()
    # The delta method: the derivative of a mean in its link is the family's variance function.
    gradient = slopes @ data.matrix[:, n_contrasts:]
    standard_error = np.linalg.norm(fit.changes[:, n_contrasts:] @ gradient)
    return float(data.family.link(average)), float(standard_error / data.family.variance(average))


def difference(fit: RatioFit, column: int, n_contrasts: int, multiplier: float) -> list[float]:
    """The means without and with the term, their difference, its standard error and bounds.

    The ratio's confidence limits are first converted to differences. They are then widened for the
    uncertainty of the subjects' overall level, by adding the two distances in squares (the method
    of variance estimates recovery). The widening is zero for a limit at no effect. So this interval
    excludes 0 exactly when the ratio's interval excludes 1.
    """
    data, untreated = fit.data, _untreated(fit, n_contrasts)
    weights = data.weights / data.weights.sum()
    # The fitted total must equal the observed one. So if the ratio rises, the control's mean falls,
    # by this share of the change.
    fitted = data.family.variance(data.family.mean(data.offset + fit.shift[:, None]))
    share = np.average(data.matrix[:, column], weights=np.sum(data.exposure * fitted, axis=1))

    def means(change: float) -> tuple[np.ndarray, np.ndarray]:
        control = untreated - share * change
        both = control, control + fit.coefficients[column] + change
        without, active = (np.sum(weights * data.family.mean(side), axis=1) for side in both)
        return without, active

    without, active = means(0.0)
    estimate, log_standard_error = np.sum(active - without), np.linalg.norm(fit.changes[:, column])
    # The jackknife of the difference at a fixed ratio, from each subject's part and weight in it.
    part, size = (np.bincount(data.subject, row) for row in (active - without, weights.sum(axis=1)))
    spread = np.linalg.norm(scale_changes((estimate - part) / (1 - size)))
    relative = spread / abs(estimate) if estimate else 0.0
    steps = np.minimum([log_standard_error * multiplier, log_standard_error], 30)
    low, high, near_low, near_high = (
        -np.sum(np.subtract(*means(sign * step))) for step in steps for sign in (-1, 1)
    )
    lower = estimate - np.hypot(estimate - low, low * relative * multiplier)
    upper = estimate + np.hypot(high - estimate, high * relative * multiplier)
    standard_error = np.hypot((near_high - near_low) / 2, spread)
    return [without.sum(), active.sum(), estimate, standard_error, lower, upper]


def _untreated(fit: RatioFit, n_contrasts: int) -> np.ndarray:
    effects = fit.data.matrix[:, :n_contrasts] @ fit.coefficients[:n_contrasts]
    return fit.data.offset + (fit.shift - effects)[:, None]
