"""From a trial's curves to one row for each subject's period, whatever its number of days."""

import numpy as np
from scipy import sparse

from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Days, check_days
from prolific_sk.formatting import option


def on_days(trial: Trial, days: Days) -> np.ndarray:
    """Which curves, in the trial's order, lie in a span of days."""
    if days is None:
        return np.ones(trial.n_curves, bool)
    if trial.day is None:
        raise ValueError(
            f"{option('days', '--summary-days')} was given, but the design has no column 'day'. "
            "Leave it out."
        )
    first, last = check_days(days)
    slack = 1e-9 * np.abs(trial.day).max()
    inside = (trial.day >= first - slack) & (trial.day <= last + slack)
    if not inside.any():
        raise ValueError(
            f"No curve lies in {option(f'days={days!r}', '--summary-days')}: the days run from "
            f"{trial.day.min():g} to {trial.day.max():g}. Give the first and the last day to use."
        )
    return inside


def period_sums(
    trial: Trial, values: np.ndarray, used: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the number of the ``used`` curves' values, as subjects by periods by columns.

    ``values`` is in the user's order, and ``used`` in the trial's. By default all are used.
    """
    used = np.ones(trial.n_curves, bool) if used is None else used
    shape = (trial.n_subjects, len(trial.periods))
    periods = (trial.subject * shape[1] + trial.period)[used]
    members = sparse.csc_array(
        (np.ones(len(periods)), (periods, trial.order[used])), shape=(np.prod(shape), len(values))
    )
    sums, counts = np.zeros((2, members.shape[0], values.shape[1]))
    for rows in row_chunks(values):
        seen, present = ~np.isnan(values[rows]), np.unique(members[:, rows].indices)
        part = members[:, rows][present]
        sums[present] += part @ np.where(seen, values[rows], 0.0)
        counts[present] += part @ seen
    return sums.reshape(*shape, -1), counts.reshape(*shape, -1)


def period_means(trial: Trial, values: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
    """The means of ``period_sums``, and NaN where there is no value."""
    sums, counts = period_sums(trial, values, used)
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
