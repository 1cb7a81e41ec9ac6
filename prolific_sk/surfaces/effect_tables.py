"""A surface as a table with its bands, and the stretches in which they exclude zero."""

import numpy as np
import pandas as pd

from prolific_sk.surfaces import bands
from prolific_sk.surfaces.estimates import Estimates

RATIOS = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}


def level_per_point(estimates: Estimates, name: str, level: float, seed: int) -> float:
    """The pointwise level that makes the band hold simultaneously wherever it is shown."""
    functions = estimates.surfaces.functions
    days = estimates.surfaces.columns.shown_days(name)
    given = estimates.given(name, days)
    # The surface is smooth, so ten points for each spline are enough to find its maximum.
    stride = max(1, len(functions) // (10 * functions.shape[1]))
    picked = np.flatnonzero(given.any(axis=0))
    picked = np.union1d(picked[::stride], picked[-1:])
    changes = estimates.evaluate(name, days)[1] @ functions[picked].T
    return bands.level_per_point(changes[:, given[:, picked]], level, seed)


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
        bands.t_multiplier(n_subjects, share) * standard_error for share in (per_point, level)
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


def stretches(table: pd.DataFrame) -> pd.DataFrame:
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
