"""A term's size over a window of positions and days, with its interval."""

from typing import Any

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.notes import tell
from prolific_sk.surfaces import ratios
from prolific_sk.surfaces.bands import pointwise_multiplier
from prolific_sk.surfaces.effect_tables import RATIOS, exponential
from prolific_sk.surfaces.estimates import Estimates, day_weights
from prolific_sk.surfaces.spans import day_ends, day_span, window_weights

_INTERVAL = ["estimate", "standard_error", "lower", "upper"]


def effect_size(
    found: Estimates, grid: Grid, name: str, window: Any, days: Any, level: float
) -> pd.Series:
    """The surface's average, or for counts the log of one ratio; NaN if there is none."""
    if found.counts is None:
        centre, error, n_subjects = _average(
            found, name, *_weights(found, grid, name, window, days)
        )
    else:
        centre, error, n_subjects = _log_ratio(found, grid, name, window, days)
    half = pointwise_multiplier(n_subjects, level) * error
    size = dict(zip(_INTERVAL, [centre, error, centre - half, centre + half]))
    if found.counts is not None:
        size |= {
            ratio: float(exponential(np.array(size[source]))) for ratio, source in RATIOS.items()
        }
    return pd.Series(size, name=name, dtype=float)


def difference(
    found: Estimates, grid: Grid, name: str, window: Any, days: Any, level: float, total: bool
) -> pd.Series:
    """Both sides' means and their difference, for one column or in ``total`` for the window's."""
    chosen, weights = _weights(found, grid, name, window, days)
    n_points = np.count_nonzero(weights) / max(int(weights.any(axis=1).sum()), 1)
    values = [np.nan] * 6
    if found.counts is None:
        size = effect_size(found, grid, name, window, days, level)
        control = _control(found, name, chosen, weights) if n_points else np.nan
        values = [control, control + size["estimate"], *size]
    elif (fit := _fit_window(found, grid, name, window, days)) is not None:
        column, multiplier = (
            found.counts.names.index(name),
            pointwise_multiplier(fit.n_effective, level),
        )
        values = ratios.difference(fit, column, found.counts.n_contrasts, multiplier)
    scaled = np.array(values) * (n_points if total else 1)
    return pd.Series([*scaled, n_points], ["control", "active", *_INTERVAL, "n_points"], name=name)


def _weights(
    found: Estimates, grid: Grid, name: str, window: Any, days: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Days that stand for the span, and weights on them and the measured positions."""
    chosen, by_day = day_span(found.surfaces.columns.observed_days(name), days, name)
    return chosen, np.outer(by_day, window_weights(grid, window)) * found.measured(name, chosen)


def _average(
    found: Estimates, name: str, days: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """A weighted mean of the surface, its standard error, and the subjects that it rests on."""
    if not weights.any():
        tell("no-estimate", f"Too little was measured in this window to give a size for {name!r}.")
        return np.nan, np.nan, 0.0
    along = weights @ found.surfaces.functions / weights.sum()
    coefficients, changes = found.evaluate(name, days)
    centre = np.vdot(coefficients, along) + found.surfaces.origin * (name == "mean")
    error = np.linalg.norm(np.tensordot(changes, along))
    return float(centre), float(error), found.n_subjects(name, along.sum(axis=0)[None])[0]


def _control(found: Estimates, name: str, days: np.ndarray, weights: np.ndarray) -> float:
    """The mean surface over the same positions, and the same days if it has the same axis."""
    columns = found.surfaces.columns
    if columns.uses_mean_axis or len(columns.observed_days(name)) == 1:
        days, by_day = day_span(columns.observed_days("mean"), None, "mean")
        weights = np.outer(by_day, weights.sum(axis=0))
    return _average(found, "mean", days, weights)[0]


def _log_ratio(
    found: Estimates, grid: Grid, name: str, window: Any, days: Any
) -> tuple[float, float, float]:
    data, fit = found.counts, _fit_window(found, grid, name, window, days)
    if data is None or fit is None:
        return np.nan, np.nan, 0.0
    if name == "mean":
        return *ratios.control_mean(fit, data.n_contrasts), fit.n_effective
    column, columns = data.names.index(name), found.surfaces.columns
    unit = 1.0 if name in columns.bases else day_weights(columns, name, np.zeros(1)).item()
    error = np.linalg.norm(fit.changes[:, column])
    return unit * fit.coefficients[column], unit * float(error), fit.n_effective


def _fit_window(
    found: Estimates, grid: Grid, name: str, window: Any, days: Any
) -> ratios.RatioFit | None:
    data, observed = found.counts, found.surfaces.columns.observed_days(name)
    assert data is not None
    distinct, of_curve = np.unique(data.days[name], return_inverse=True)
    inside = found.measured(name, distinct) & (window_weights(grid, window) > 0)
    if days is not None and len(observed) > 1:
        first, last = day_ends(observed, days, name)
        inside &= ((distinct >= first) & (distinct <= last))[:, None]
    column = None if name == "mean" else data.names.index(name)
    fit = ratios.fit_window(data, data.counts.bin_sums(inside)[of_curve], column)
    if fit is None:
        tell(
            "no-estimate",
            f"No ratio can be given for {name!r} in this window: one side of the comparison has "
            "no measured values there, or none that vary.",
        )
    elif np.isnan(fit.changes).any():
        tell(
            "no-interval",
            f"The ratio for {name!r} in this window hangs on one subject, so it has no interval.",
        )
    return fit
