"""What fitted surfaces say about the effect, and whether the data contradict them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from prolific_sk._crossover.least_squares import Family, LeastSquares, by_subject
from prolific_sk._formatting import option
from prolific_sk._notes import AssumptionWarning, Note, tell
from prolific_sk._surfaces.bands import (
    RatioFit,
    fit_window,
    implied_difference,
    level_per_point,
    mean_on_control,
    scale_changes,
    t_multiplier,
    varies_within,
)
from prolific_sk._surfaces.columns import LEAST_SUBJECTS, MOST_LISTED_DAYS, SurfaceColumns
from prolific_sk._surfaces.fit import (
    BinnedResiduals,
    Estimates,
    estimate_complete,
    estimate_weighted,
)
from prolific_sk._trial.checked import Observations
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Days, Grid, Window, analysed_columns, check_days

# A surface as a table with its bands, and the stretches in which they exclude zero.

RATIOS = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}


def band_level(estimates: Estimates, name: str, level: float, seed: int) -> float:
    """The pointwise level that makes the band hold simultaneously wherever it is shown."""
    functions = estimates.surfaces.functions
    days = estimates.surfaces.columns.shown_days(name)
    given = estimates.given(name, days)
    # The surface is smooth, so ten points for each spline are enough to find its maximum.
    stride = max(1, len(functions) // (10 * functions.shape[1]))
    picked = np.flatnonzero(given.any(axis=0))
    picked = np.union1d(picked[::stride], picked[-1:])
    changes = estimates.evaluate(name, days)[1] @ functions[picked].T
    return level_per_point(changes[:, given[:, picked]], level, seed)


def effect_table(
    estimates: Estimates,
    name: str,
    days: np.ndarray,
    positions: np.ndarray,
    per_point: float,
    level: float,
) -> pd.DataFrame:
    """One row for each day and position."""
    functions = estimates.surfaces.functions
    coefficients, changes = estimates.evaluate(name, days)
    estimate = coefficients @ functions.T + estimates.surfaces.origin * (name == "mean")
    covariance = changes.transpose(1, 2, 0) @ changes.transpose(1, 0, 2)
    standard_error = np.sqrt(np.maximum(np.sum(functions @ covariance * functions, axis=-1), 0))
    lacking = ~estimates.given(name, days)
    estimate[lacking] = standard_error[lacking] = np.nan
    if name in estimates.without_interval:
        standard_error[:] = np.nan
    n_subjects = estimates.n_subjects(name, functions)
    wide, narrow = (
        t_multiplier(n_subjects, share) * standard_error for share in (per_point, level)
    )
    columns = {
        "day": np.repeat(days, len(positions)),
        "position": np.tile(positions, len(days)),
        "estimate": estimate,
        "lower": estimate - wide,
        "upper": estimate + wide,
        "standard_error": standard_error,
        "pointwise_lower": estimate - narrow,
        "pointwise_upper": estimate + narrow,
    }
    if estimates.counts is not None:
        columns |= {ratio: exponential(columns[source]) for ratio, source in RATIOS.items()}
    return pd.DataFrame({label: values.ravel() for label, values in columns.items()})


def exponential(values: np.ndarray) -> np.ndarray:
    """exp, without a warning of overflow. With very few events, a bound can be infinite."""
    with np.errstate(over="ignore"):
        return np.exp(values)


def find_stretches(table: pd.DataFrame) -> pd.DataFrame:
    """The runs of an ``effect_table`` in which the simultaneous band lies to one side of zero."""
    day, position, estimate = table[["day", "position", "estimate"]].to_numpy().T
    sign = (table["lower"].to_numpy() > 0).astype(int) - (table["upper"].to_numpy() < 0)
    starts = np.flatnonzero((np.diff(sign, prepend=2) != 0) | (position == position[0]))
    stops = np.append(starts[1:], len(sign))[sign[starts] != 0]
    starts = starts[sign[starts] != 0]
    peaks = np.array([a + np.abs(estimate[a:b]).argmax() for a, b in zip(starts, stops)], int)
    runs = pd.DataFrame(
        {
            "day": day[starts],
            "start": position[starts],
            "end": position[stops - 1],
            "sign": sign[starts],
            "peak": estimate[peaks],
            "peak_position": position[peaks],
        }
    )
    return runs.assign(peak_ratio=exponential(estimate[peaks])) if "ratio" in table else runs


# A term's size over a window of positions and days, with its interval.

_INTERVAL = ["estimate", "standard_error", "lower", "upper"]


def window_effect(
    estimates: Estimates, grid: Grid, name: str, window: Window, days: Days, level: float
) -> pd.Series:
    """The surface's average, or for counts the log of one ratio; NaN if there is none."""
    if estimates.counts is None:
        centre, standard_error, n_subjects = _average(
            estimates, name, *_weights(estimates, grid, name, window, days)
        )
    else:
        centre, standard_error, n_subjects = _log_ratio(estimates, grid, name, window, days)
    if name in estimates.without_interval:
        standard_error = np.nan
    half = float(t_multiplier(n_subjects, level)) * standard_error
    size = dict(zip(_INTERVAL, [centre, standard_error, centre - half, centre + half]))
    if estimates.counts is not None:
        size |= {
            ratio: float(exponential(np.array(size[source]))) for ratio, source in RATIOS.items()
        }
    return pd.Series(size, name=name, dtype=float)


def window_difference(
    estimates: Estimates,
    grid: Grid,
    name: str,
    window: Window,
    days: Days,
    level: float,
    total: bool,
) -> pd.Series:
    """The means on the arm and on the control, and their difference.

    They are means over the window's columns, or with ``total`` sums over them.
    """
    chosen, weights = _weights(estimates, grid, name, window, days)
    n_points = np.count_nonzero(weights) / max(int(weights.any(axis=1).sum()), 1)
    values = [np.nan] * 6
    if estimates.counts is None:
        size = window_effect(estimates, grid, name, window, days, level)
        control = _control(estimates, name, chosen, weights) if n_points else np.nan
        values = [control, control + size["estimate"], *size]
    elif (fit := _fit_window(estimates, grid, name, window, days)) is not None:
        column = estimates.counts.names.index(name)
        multiplier = float(t_multiplier(fit.n_effective, level))
        values = implied_difference(fit, column, estimates.counts.n_contrasts, multiplier)
        if name in estimates.without_interval:
            values[3:] = [np.nan] * 3
    scaled = np.array(values) * (n_points if total else 1)
    return pd.Series([*scaled, n_points], ["control", "active", *_INTERVAL, "n_points"], name=name)


def _weights(
    estimates: Estimates, grid: Grid, name: str, window: Window, days: Days
) -> tuple[np.ndarray, np.ndarray]:
    """The days over which to average, and a weight for each of these days and each position.

    A position that was not measured on a day has the weight 0.
    """
    chosen, by_day = _day_span(estimates.surfaces.columns, name, days)
    return chosen, np.outer(by_day, _window_weights(grid, window)) * estimates.measured(
        name, chosen
    )


def _average(
    estimates: Estimates, name: str, days: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """A weighted mean of the surface, its standard error, and the subjects that it rests on."""
    if not weights.any():
        tell("no-estimate", f"Too little was measured in this window to estimate {name!r}.")
        return np.nan, np.nan, 0.0
    along = weights @ estimates.surfaces.functions / weights.sum()
    coefficients, changes = estimates.evaluate(name, days)
    centre = np.vdot(coefficients, along) + estimates.surfaces.origin * (name == "mean")
    standard_error = np.linalg.norm(np.tensordot(changes, along))
    return (
        float(centre),
        float(standard_error),
        estimates.n_subjects(name, along.sum(axis=0)[None])[0],
    )


def _control(estimates: Estimates, name: str, days: np.ndarray, weights: np.ndarray) -> float:
    """The mean surface, averaged over the same positions as the term.

    It is averaged over the same days too, unless the mean and the term have different axes.
    """
    columns = estimates.surfaces.columns
    if columns.uses_mean_axis or len(columns.observed_days(name)) == 1:
        days, by_day = _day_span(columns, "mean", None)
        weights = np.outer(by_day, weights.sum(axis=0))
    return _average(estimates, "mean", days, weights)[0]


def _log_ratio(
    estimates: Estimates, grid: Grid, name: str, window: Window, days: Days
) -> tuple[float, float, float]:
    data, fit = estimates.counts, _fit_window(estimates, grid, name, window, days)
    if data is None or fit is None:
        return np.nan, np.nan, 0.0
    if name == "mean":
        return *mean_on_control(fit, data.n_contrasts), fit.n_effective
    column, columns = data.names.index(name), estimates.surfaces.columns
    unit = 1.0 if name in columns.bases else columns.day_weights(name, np.zeros(1)).item()
    standard_error = np.linalg.norm(fit.changes[:, column])
    return unit * fit.coefficients[column], unit * float(standard_error), fit.n_effective


def _fit_window(
    estimates: Estimates, grid: Grid, name: str, window: Window, days: Days
) -> RatioFit | None:
    data, columns = estimates.counts, estimates.surfaces.columns
    assert data is not None
    distinct, of_curve = np.unique(data.days[name], return_inverse=True)
    inside = estimates.measured(name, distinct) & (_window_weights(grid, window) > 0)
    if days is not None and len(columns.observed_days(name)) > 1:
        first, last = _day_ends(columns, name, days)
        inside &= ((distinct >= first) & (distinct <= last))[:, None]
    column = None if name == "mean" else data.names.index(name)
    fit = fit_window(data, data.counts.bin_sums(inside)[of_curve], column)
    if fit is None:
        tell(
            "no-estimate",
            f"No ratio can be given for {name!r} in this window: one arm has no measured values "
            "there, or none that vary.",
        )
    elif np.isnan(fit.changes).any():
        tell(
            "no-interval",
            f"The ratio for {name!r} in this window depends on one subject, so it has no "
            "confidence interval.",
        )
    return fit


def _day_ends(columns: SurfaceColumns, name: str, days: Days) -> np.ndarray:
    """The first and last day of a span."""
    asked, outermost = np.array(check_days(days)), columns.observed_days(name)[[0, -1]]
    ends = columns.shown_days(name, np.where(np.isinf(asked), outermost, asked).tolist())
    if ends[0] > ends[1]:
        raise ValueError(f"days must be a pair, the first day and the last, not {days!r}.")
    return ends


def _day_span(columns: SurfaceColumns, name: str, days: Days) -> tuple[np.ndarray, np.ndarray]:
    """The days at which to evaluate a term for its average over a span, and their weights."""
    observed = columns.observed_days(name)
    if len(observed) == 1:
        return observed, np.ones(1)
    ends = _day_ends(columns, name, days)
    chosen = observed[(observed >= ends[0]) & (observed <= ends[1])]
    if len(observed) > MOST_LISTED_DAYS or len(chosen) == 0:
        chosen = ends[0] + (ends[1] - ends[0]) * (np.arange(100) + 0.5) / 100
    return chosen, Grid(chosen).weights


def _window_weights(grid: Grid, window: Window) -> np.ndarray:
    """Weights that average over a window."""
    columns, weights = analysed_columns(grid, window), np.zeros(len(grid))
    weights[columns] = grid[columns].weights
    return weights


# Whether the unsmoothed contrasts contradict the smooth effects along the curve.
#
# The fit's residuals are summed over each subject's period and over narrow bins of positions. In
# each bin, the crossover model is fitted to them by weighted least squares. A term's coefficient is
# then its unsmoothed effect less its smooth one; for counts, it is one scoring step towards that.
# Both effects come from the same subjects, so the jackknife is applied to their difference.

_LEVEL = 0.02
# A large trial can detect a bias that is too small to matter. So a bias counts only if it exceeds
# this share of the largest effect.
_LEAST_BIAS = 0.05
_WINDOW_BINS = (1, 2, 4)
_CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class LackOfFit:
    """The p-value, with Bonferroni's correction for the windows and terms.

    ``term`` and the grid's ``column`` say where the lack of fit is clearest.
    """

    p_value: float
    term: str
    column: int

    @property
    def contradicts(self) -> bool:
        return self.p_value <= _LEVEL


def find_lack_of_fit(
    estimates: Estimates, residuals: BinnedResiduals, trial: Trial, subject_levels: bool
) -> LackOfFit:
    """Compare each treatment and carryover term, averaged over the days."""
    columns = estimates.surfaces.columns
    names = columns.terms.names
    bias, changes, information = _unsmoothed(residuals, trial, columns, subject_levels)
    averages = columns.day_averages()[:, [list(columns.places).index(name) for name in names]]
    smooth = residuals.functions @ (estimates.surfaces.fit.coefficients @ averages)
    changes = changes - residuals.functions @ (estimates.changes @ averages)
    largest = np.max(np.abs(smooth), axis=0, where=information > 0, initial=0)

    ratios, places = [], []
    for width in (width for width in _WINDOW_BINS if width <= len(bias)):
        window_bias = np.abs(_window_means(bias, information, width))
        standard_error = np.linalg.norm(_window_means(changes, information, width), axis=0)
        matters = (window_bias > _LEAST_BIAS * largest) & (standard_error > 0)
        ratios.append(window_bias / np.where(matters, standard_error, np.inf))
        places.append(residuals.columns[width // 2 :][: len(window_bias)])
    t_statistics = np.concatenate(ratios)
    df = np.maximum([estimates.effective[name] - 2 for name in names], 1)
    p_values = 2 * special.stdtr(df, -t_statistics.max(axis=0))
    worst = int(p_values.argmin())
    column = np.concatenate(places)[t_statistics[:, worst].argmax()]
    return LackOfFit(min(t_statistics.size * p_values[worst], 1.0), names[worst], int(column))


def _unsmoothed(
    residuals: BinnedResiduals, trial: Trial, columns: SurfaceColumns, subject_levels: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bins by terms: the coefficients, the subjects' jackknife changes, and the information."""
    periods = [item.values(trial) for item in columns.adjustments if item.source == "period"]
    indicators = columns.terms.indicators(trial)
    design = np.column_stack([*indicators.values(), *periods, np.ones(trial.n_curves)])
    design, subject = design[trial.cell_starts], trial.subject[trial.cell_starts]
    n_terms = len(indicators)
    within = subject_levels and any(varies_within(subject, design, t) for t in range(n_terms))

    matrix, sums, weights = (
        by_subject(subject, rows) for rows in (design, residuals.sums, residuals.weights)
    )
    values = sums / np.where(weights > 0, weights, np.inf)
    n_chunks = min(1 + weights.size * design.shape[1] ** 2 // _CHUNK_VALUES, weights.shape[2])
    chunks = zip(np.array_split(values, n_chunks, 2), np.array_split(weights, n_chunks, 2))
    fits = [_fit_bins(matrix, *chunk, within) for chunk in chunks]
    bias, changes, information = (np.concatenate(p, axis=-2)[..., :n_terms] for p in zip(*fits))
    return bias, changes, np.broadcast_to(information, bias.shape)


def _fit_bins(
    matrix: np.ndarray, values: np.ndarray, weights: np.ndarray, within: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit one regression for each column of weights.

    Returns the coefficients, the jackknife changes and the information. The information is 0 where
    too little was measured.
    """
    n_fits, n_columns = weights.shape[2], matrix.shape[2]
    fit = LeastSquares(matrix, np.moveaxis(weights, 2, 0), within, ridge=1e-9)
    # Either each bin has its own regression, or one regression serves all the bins.
    values = np.moveaxis(values.reshape(*values.shape[:2], n_fits, -1), 2, 0)
    coefficients = fit.coefficients(values).swapaxes(1, 2).reshape(-1, n_columns)
    changes = fit.without_each_subject(fit.residuals(values)).transpose(1, 0, 3, 2)

    variances = np.sum(fit.inverse**2, axis=2)
    n_subjects = np.count_nonzero(np.sum(fit.matrix**2, axis=2) > 1e-9, axis=1)
    precise = variances * fit.weights.sum(axis=(1, 2))[:, None] < 1e5
    known = precise & (n_subjects >= LEAST_SUBJECTS)
    information = weights.max(axis=(0, 1))[:, None] / np.where(known, variances, np.inf)
    return coefficients, scale_changes(changes.reshape(len(matrix), -1, n_columns)), information


def _window_means(values: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    """Weighted means of ``width`` neighbouring bins, which run along the last axis but one."""
    windows = [slice(start, len(weights) - width + 1 + start) for start in range(width)]
    weighted, totals = values * weights, sum(weights[bins] for bins in windows)
    return sum(weighted[..., bins, :] for bins in windows) / np.where(totals > 0, totals, np.inf)


# The number of splines along the curve: as given, or increased until there is no lack of fit.

LACK_OF_FIT = "lack-of-fit"
_SIZES = (20, 40, 80, 160)
_LESS_SMOOTHING = 0.1
# With gaps or counts, all coefficients are found in one system, whose cost grows with the cube of
# their number. Each curve also needs a matrix of the splines' products. More than 80 splines would
# not help such a fit, because the penalty then limits its detail.
_MOST_WEIGHTED = 80
_MOST_COEFFICIENTS = 1_000
_MOST_PRODUCTS = 40_000_000


@dataclass(frozen=True)
class SizedFit:
    """A fit with ``size`` splines. ``can_grow`` says whether "auto" would try more."""

    estimates: Estimates
    size: int
    lack_of_fit: LackOfFit
    can_grow: bool

    def notes(self, grid: Grid) -> list[Note]:
        if not self.lack_of_fit.contradicts:
            return []
        position = grid.label(grid.positions[self.lack_of_fit.column])
        text = (
            f"The smooth effect of {self.lack_of_fit.term!r} differs from the unsmoothed one by "
            f"more than chance, most clearly at {position}. The smooth curve is biased there, so "
            "its band may miss the true effect. "
        )
        if self.can_grow:
            setting = option("n_grid_knots='auto'", "a larger --knots")
            text += f"Use {setting}."
        else:
            text += f"Rely on the unsmoothed estimates{option(' of PointwiseTest', '')}."
        return [Note(LACK_OF_FIT, text, AssumptionWarning)]


def fit_with_size(
    data: Observations,
    columns: SurfaceColumns,
    size: int | None,
    subject_levels: bool,
    family: Family | None,
) -> SizedFit:
    """With ``size`` None, double the basis until it fits. If none does, try less smoothing."""
    is_complete = family is None and not data.has_gaps
    n_points = len(data.grid)
    if data.has_gaps:
        n_points = int(np.count_nonzero(~np.isnan(np.fmax.reduce(data.values, axis=0))))
    candidates = _candidates(n_points, data.trial.n_curves, columns, is_complete)

    def fit(size: int, smoothing: float = 1.0) -> SizedFit:
        problem = (data, columns, size, subject_levels, smoothing)
        estimates, residuals = (
            estimate_complete(*problem) if is_complete else estimate_weighted(*problem, family)
        )
        lack_of_fit = find_lack_of_fit(estimates, residuals, data.trial, subject_levels)
        can_grow = min(size, n_points) < min(candidates[-1], n_points)
        return SizedFit(estimates, min(size, n_points), lack_of_fit, can_grow)

    if size is not None:
        return fit(size)
    for size in candidates:
        largest = fit(size)
        if not largest.lack_of_fit.contradicts:
            return largest
    # The whole curve has one penalty. If most of it is flat, REML chooses a large penalty, which
    # flattens a sharp peak too.
    rougher = fit(candidates[-1], _LESS_SMOOTHING)
    return largest if rougher.lack_of_fit.contradicts else rougher


def _candidates(
    n_points: int, n_curves: int, columns: SurfaceColumns, is_complete: bool
) -> list[int]:
    sizes, n_columns = [_SIZES[0]], columns.n_columns
    for size in (min(size, n_points) for size in _SIZES[1:]):
        affordable = size * n_columns <= _MOST_COEFFICIENTS and n_curves * size**2 <= _MOST_PRODUCTS
        if size > sizes[-1] and (is_complete or (affordable and size <= _MOST_WEIGHTED)):
            sizes.append(size)
    return sizes
