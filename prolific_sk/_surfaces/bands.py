"""The uncertainty of the surfaces, and of ratios over a window."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from prolific_sk._crossover.least_squares import Family, by_subject, solve_scores
from prolific_sk._formatting import counted
from prolific_sk._notes import AssumptionWarning, Note
from prolific_sk._splines import TensorFit
from prolific_sk._surfaces.columns import Counts, SurfaceColumns
from prolific_sk._trial.design import Trial
from prolific_sk._trial.terms import adjustment_matrix

# Uncertainty of the surfaces, with the subject as the independent unit.

_N_DRAWS = 2_000
NO_INTERVAL, TOO_WIDE = "no-interval", "band-too-wide"
# These limits come from the coverage and widths in docs/validation/surfaces.md. A width is the
# interval's expected width, divided by the width that it would have if its standard error were
# known.
_FEWEST_SUBJECTS = 6
_WIDEST_FOR_BAND = 3.0
_WIDEST_FOR_INTERVAL = 5.0
_INESTIMABLE = 1e3


def jackknife(
    trial: Trial, matrix: np.ndarray, coefficients: np.ndarray, fit: TensorFit
) -> np.ndarray:
    """The change in the fit when each subject is left out.

    The penalty over the days is left out here. It was chosen from the same data, and is weaker when
    the noise happens to be large. Bands that treat it as fixed would be too narrow.

    Without subject s, the coefficients change by (X'X + P - X_s'X_s)⁻¹ X_s'r_s, for its rows X_s
    and residuals r_s. Returns an array of shape (n_subjects, n_functions, n_columns).
    """
    residuals = coefficients - matrix @ fit.coefficients.T
    # The first grid function is not rough at all, so its penalty is that on the days alone.
    penalty = fit.penalty - fit.penalty[0] + 1e-11 * np.mean(np.sum(matrix**2, axis=0))
    system = matrix.T @ matrix + penalty[:, :, None] * np.eye(matrix.shape[1])
    changes = np.empty((trial.n_subjects, *fit.coefficients.shape))
    for subject, (start, size) in enumerate(zip(trial.starts, trial.sizes)):
        rows = matrix[start : start + size]
        score = residuals[start : start + size].T @ rows
        changes[subject] = np.linalg.solve(system - rows.T @ rows, score[..., None])[..., 0]
    return scale_changes(changes)


def scale_changes(changes: np.ndarray) -> np.ndarray:
    """Centre and scale the subjects' changes, so that their squares sum to a variance."""
    return (changes - changes.mean(axis=0)) * np.sqrt(1 - 1 / len(changes))


def effective_subjects(trial: Trial, matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """How many equally weighted subjects each column of ``targets`` is estimated from.

    It is all of them in a balanced trial, and little more than the smaller group in a lopsided one.
    This is Kish's formula, (sum w)² / sum w², for the subjects' shares w of the variance.
    """
    gram = matrix.T @ matrix
    weights = matrix @ np.linalg.solve(
        gram + 1e-11 * np.diag(gram).mean() * np.eye(len(gram)), targets
    )
    shares = trial.subject_sums(weights**2)
    return shares.sum(axis=0) ** 2 / np.maximum(np.sum(shares**2, axis=0), 1e-300)


def t_multiplier(n_subjects: ArrayLike, level: float) -> np.ndarray:
    """Student's t quantile, as for the comparison of two groups with so many subjects in all."""
    # Most positions of a curve have the same number, and the quantile is slow to compute.
    distinct, places = np.unique(n_subjects, return_inverse=True)
    quantiles = stats.t.ppf((1 + level) / 2, np.maximum(distinct - 2, 1))
    return quantiles[places].reshape(np.shape(n_subjects))


def local_subjects(shares: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """``effective_subjects`` at each row of ``functions``, from the subjects' quadratic forms."""
    parts = np.maximum(np.sum(functions @ shares * functions, axis=-1), 0)
    parts /= np.maximum(parts.max(axis=0), 1e-300)
    return parts.sum(axis=0) ** 2 / np.maximum(np.sum(parts**2, axis=0), 1)


def level_per_point(changes: np.ndarray, level: float, seed: int) -> float:
    """The level at each point that makes a band hold at all of them, by flipping signs.

    ``changes`` is subjects by points of the surface. This is the Rademacher multiplier
    bootstrap-t: the standard error is worked out again in every draw.
    """
    n_subjects = len(changes)
    standard_errors = np.linalg.norm(changes, axis=0)
    varies = standard_errors > 1e-9 * standard_errors.max(initial=0)
    standard = (changes[:, varies] / standard_errors[varies]).astype(np.float32)
    signs = np.random.default_rng(seed).choice(
        np.array([-1, 1], np.float32), (_N_DRAWS, n_subjects)
    )
    largest = np.concatenate(
        [np.abs(chunk @ standard).max(axis=1, initial=0) for chunk in np.array_split(signs, 20)]
    )
    # A flipped sample's t statistic is this increasing function of its standardised sum.
    peak = float(np.quantile(largest, level))
    multiplier = peak * np.sqrt((n_subjects - 1) / max(n_subjects - peak**2, 1e-3))
    # Sign flips give all subjects the same weight. So we return a level and not a multiplier, and
    # the caller finds the t quantile for the effective number of subjects.
    per_point = 1 - 2 * stats.t.sf(multiplier, max(n_subjects - 2, 1))
    return float(np.clip(per_point, level, 1 - 1e-9))


def find_band_problems(
    trial: Trial, columns: SurfaceColumns, n_effective: dict[str, float], subject_levels: bool
) -> dict[str, Note]:
    """By term, why its band should not be shown. ``NO_INTERVAL`` rules out intervals too."""
    problems = {}
    inflations = _jackknife_inflation(trial, columns, subject_levels)
    t_quantiles = t_multiplier([n_effective[name] for name in inflations], 0.95)
    for (name, inflation), t_quantile in zip(inflations.items(), t_quantiles):
        width = np.sqrt(inflation) * t_quantile / special.ndtri(0.975)
        if inflation > _INESTIMABLE:
            text = "Leaving out one subject makes the effect impossible to estimate."
            problems[name] = Note(NO_INTERVAL, text, AssumptionWarning)
        elif width > _WIDEST_FOR_INTERVAL:
            text = "The effect depends on too few subjects to estimate its standard error."
            problems[name] = Note(NO_INTERVAL, text, AssumptionWarning)
        elif width > _WIDEST_FOR_BAND:
            text = "The effect depends on so few subjects that its band is too wide to be useful."
            problems[name] = Note(TOO_WIDE, text, AssumptionWarning)
    return problems_of_size(trial.n_subjects, list(n_effective)) | problems


def problems_of_size(n_subjects: int, names: list[str]) -> dict[str, Note]:
    """The problems that follow from the number of subjects alone."""
    if n_subjects >= _FEWEST_SUBJECTS:
        return {}
    text = (
        f"A useful simultaneous band needs at least {_FEWEST_SUBJECTS} subjects, and the trial has "
        f"{counted(n_subjects, 'subject')}."
    )
    return dict.fromkeys(names, Note(TOO_WIDE, text, AssumptionWarning))


def _jackknife_inflation(
    trial: Trial, columns: SurfaceColumns, subject_levels: bool
) -> dict[str, float]:
    """For each term, the expected jackknife variance divided by the true variance.

    This depends on the design alone. Let V be an estimate's variance for independent errors, and
    V(-s) its variance without subject s. The change from leaving out s then has the variance V(-s)
    - V, and the jackknife adds these up over the subjects.
    """
    indicators = columns.terms.indicators(trial)
    names = ["mean", *indicators, *(item.name for item in columns.adjustments)]
    adjustments = adjustment_matrix(columns.adjustments, trial)
    matrix = np.column_stack([np.ones(trial.n_curves), *indicators.values(), adjustments])
    if subject_levels:
        matrix = trial.mostly_centred(matrix)
    grams = np.array([rows.T @ rows for rows in np.split(matrix, trial.starts[1:])])
    system = grams.sum(axis=0)
    system += 1e-10 * np.trace(system) * np.eye(len(system))
    ratios = np.linalg.inv(system - grams).diagonal(0, 1, 2) / np.linalg.inv(system).diagonal()
    inflation = (1 - 1 / trial.n_subjects) * np.sum(ratios - 1, axis=0)
    return dict(zip(names, np.maximum(inflation, 1.0)))


# One ratio for a window of counts or 0/1 curves, and the difference that it implies.
#
# An average of log ratios would be dominated by the hours in which almost nothing happens. So the
# window's sums get their own fit, with one coefficient for the term and a level for each subject
# and period. The fitted mean curves are used only as an offset, which allows for the counts that
# would be expected in a gap.
#
# That fit is the crossover model's Poisson or logistic regression, with a row for each curve. Its
# standard errors are from the jackknife over subjects.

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


def mean_on_control(fit: RatioFit, n_contrasts: int) -> tuple[float, float]:
    """The link of the mean had every curve been a control, and its standard error."""
    data = fit.data
    mean = data.family.mean(_untreated(fit, n_contrasts))
    average = np.vdot(data.weights, mean) / data.weights.sum()
    slopes = np.sum(data.weights * data.family.variance(mean), axis=1) / data.weights.sum()
    # The delta method: the derivative of a mean in its link is the family's variance function.
    gradient = slopes @ data.matrix[:, n_contrasts:]
    standard_error = np.linalg.norm(fit.changes[:, n_contrasts:] @ gradient)
    return float(data.family.link(average)), float(standard_error / data.family.variance(average))


def implied_difference(
    fit: RatioFit, column: int, n_contrasts: int, multiplier: float
) -> list[float]:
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
