"""A trial with one value for each subject and period, whatever its number of days."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from prolific_sk.data.channels import PROFILE, VIEW, design_for_channel, split_channels
from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.covariates import adjustment_matrix, find_adjustments
from prolific_sk.data.observations import Observations, read_observations
from prolific_sk.data.terms import Terms, carryover_arms, check_covariates
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.formatting import listing


def read_outcome(estimator: BaseEstimator, X: Any, y: Any, grid: Any, channel: Any) -> Observations:
    """The curves of one outcome, with their gaps, less those that are empty."""
    if not isinstance(y, pd.DataFrame):
        check_design(y)
    channels = split_channels(X)
    if channels is None:
        if channel is not None:
            raise ValueError(f"channel={channel!r}, but the curves have no channels. Leave it out.")
        return read_observations(estimator, X, y, grid=grid, fill=False)
    if isinstance(X, pd.DataFrame) and X.columns.names[0] == VIEW and channel != PROFILE:
        raise ValueError(
            f"{type(estimator).__name__} needs curves, not ActivityViews. Pass the counts."
        )
    chosen = [name for name in channels if str(name) == str(channel)]
    if channel is None and len(channels) == 1:
        chosen = list(channels)
    if not chosen:
        raise ValueError(
            f"A question fixed in advance is about one outcome, but the curves have the channels "
            f"{listing(channels, 20)}. Name one with channel=."
        )
    validate_data(estimator, X, skip_check_array=True)
    design = design_for_channel(y, chosen[0], channels)
    return read_observations(None, channels[chosen[0]], design, grid=grid, fill=False)


def on_days(trial: Trial, days: Any) -> np.ndarray:
    """Which curves, in the trial's order, lie in a span of days."""
    if days is None:
        return np.ones(trial.n_curves, bool)
    if trial.day is None:
        raise ValueError(f"days={days!r}, but the design has no column 'day'. Leave out days.")
    first, last = (
        open_end if end is None else float(end) for end, open_end in zip(days, (-np.inf, np.inf))
    )
    slack = 1e-9 * np.abs(trial.day).max()
    inside = (trial.day >= first - slack) & (trial.day <= last + slack)
    if not inside.any():
        raise ValueError(
            f"No curve lies in days={days!r}: the days run from {trial.day.min():g} to "
            f"{trial.day.max():g}. Give the first and the last."
        )
    return inside


def period_means(trial: Trial, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Subjects by periods by columns: the mean of the ``used`` curves' values, or NaN.

    ``values`` is in the user's order, and ``used`` in the trial's.
    """
    shape = (trial.n_subjects, len(trial.periods))
    cells = (trial.subject * shape[1] + trial.period)[used]
    members = sparse.csc_array(
        (np.ones(len(cells)), (cells, trial.order[used])), shape=(np.prod(shape), len(values))
    )
    sums, counts = np.zeros((2, members.shape[0], values.shape[1]))
    for rows in row_chunks(values):
        seen, present = ~np.isnan(values[rows]), np.unique(members[:, rows].indices)
        part = members[:, rows][present]
        sums[present] += part @ np.where(seen, values[rows], 0.0)
        counts[present] += part @ seen
    means = np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
    return means.reshape(*shape, -1)


@dataclass(frozen=True)
class PeriodColumns:
    """The model's columns, as subjects by periods by columns; zero where nothing was recorded.

    ``arms`` has a column for each active arm, and ``carryover`` one for each of ``carried``, their
    codes. ``others`` are the intercept, strata, periods and covariates. With ``within``, every
    subject also has a level.
    """

    arms: np.ndarray
    carryover: np.ndarray
    carried: tuple[int, ...]
    others: np.ndarray
    within: bool
    adjusted_for: tuple[str, ...]

    @property
    def matrix(self) -> np.ndarray:
        return np.concatenate([self.arms, self.carryover, self.others], axis=2)


def period_columns(
    trial: Trial, terms: Terms, used: np.ndarray, within: bool, carryover: bool
) -> PeriodColumns:
    """Covariates are averaged over the ``used`` curves of each period."""
    adjustments = find_adjustments(trial, period_effects=True)
    carried = tuple(item.code for item in terms.contrasts if item.carryover and carryover)
    check_covariates(trial, terms, adjustments)
    strata = trial.stratum[trial.subject, None] == np.unique(trial.stratum)
    carryover_arm = carryover_arms(trial) if carried else None
    blocks = [
        trial.arm[:, None] == np.arange(1, len(trial.arms)),
        np.empty((trial.n_curves, 0))
        if carryover_arm is None
        else carryover_arm[:, None] == carried,
        np.hstack([strata, adjustment_matrix(adjustments, trial)]),
    ]
    means = np.nan_to_num(period_means(trial, trial.unsort(np.hstack(blocks)), used))
    arms, after, others = np.split(means, np.cumsum([b.shape[1] for b in blocks[:2]]), axis=2)
    names = ["subject"] if within else ["stratum"] * (strata.shape[1] > 1)
    names += [str(item.source) for item in adjustments] + ["carryover"] * bool(carried)
    return PeriodColumns(arms, after, carried, others, within, tuple(dict.fromkeys(names)))


def centre(values: np.ndarray, present: np.ndarray, within: bool) -> np.ndarray:
    """Zero the absent cells and, if ``within``, take out each subject's mean of the others.

    The last three axes are subjects, periods and columns.
    """
    values = np.where(present[..., None], values, 0.0)
    if not within:
        return values
    sizes = np.maximum(present.sum(axis=1), 1)[:, None, None]
    return values - present[..., None] * values.sum(axis=-2, keepdims=True) / sizes


def span(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of standardised columns, and the map from it to their coefficients."""
    axes, lengths, turn = np.linalg.svd(matrix, full_matrices=False)
    keep = lengths > 1e-8 * np.sqrt(len(matrix))
    return axes[:, keep], turn[keep].T / lengths[keep]
