"""A term's size over a window of positions and days, with its interval."""

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.data.windows import Days, Window, analysed_columns, check_days
from prolific_sk.notes import tell
from prolific_sk.surfaces import ratios
from prolific_sk.surfaces.bands import t_multiplier
from prolific_sk.surfaces.effect_tables import RATIOS, exponential
from prolific_sk.surfaces.estimates import Estimates
from prolific_sk.surfaces.surface_columns import MOST_LISTED_DAYS, SurfaceColumns

_INTERVAL = ["estimate", "standard_error", "lower", "upper"]


def effect_size(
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


def difference(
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
        size = effect_size(estimates, grid, name, window, days, level)
        control = _control(estimates, name, chosen, weights) if n_points else np.nan
        values = [control, control + size["estimate"], *size]
    elif (fit := _fit_window(estimates, grid, name, window, days)) is not None:
        column = estimates.counts.names.index(name)
        multiplier = float(t_multiplier(fit.n_effective, level))
        values = ratios.difference(fit, column, estimates.counts.n_contrasts, multiplier)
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
        return *ratios.control_mean(fit, data.n_contrasts), fit.n_effective
    column, columns = data.names.index(name), estimates.surfaces.columns
    unit = 1.0 if name in columns.bases else columns.day_weights(name, np.zeros(1)).item()
    standard_error = np.linalg.norm(fit.changes[:, column])
    return unit * fit.coefficients[column], unit * float(standard_error), fit.n_effective


def _fit_window(
    estimates: Estimates, grid: Grid, name: str, window: Window, days: Days
) -> ratios.RatioFit | None:
    data, columns = estimates.counts, estimates.surfaces.columns
    assert data is not None
    distinct, of_curve = np.unique(data.days[name], return_inverse=True)
    inside = estimates.measured(name, distinct) & (_window_weights(grid, window) > 0)
    if days is not None and len(columns.observed_days(name)) > 1:
        first, last = _day_ends(columns, name, days)
        inside &= ((distinct >= first) & (distinct <= last))[:, None]
    column = None if name == "mean" else data.names.index(name)
    fit = ratios.fit_window(data, data.counts.bin_sums(inside)[of_curve], column)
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
