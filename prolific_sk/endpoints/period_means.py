"""A trial with one value for each subject and period, whatever its number of days."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator

from prolific_sk.data.channels import PROFILE
from prolific_sk.data.checked import CheckedData, Observations, check_data
from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.covariates import adjustment_matrix, find_adjustments
from prolific_sk.data.curves import CurveInput
from prolific_sk.data.grid import GridInput
from prolific_sk.data.terms import (
    Terms,
    carryover_arms,
    check_covariates,
    find_terms,
    separate_arms,
)
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Days, check_days
from prolific_sk.formatting import option


def read_outcome(
    estimator: BaseEstimator,
    X: CurveInput | CheckedData,
    y: pd.DataFrame | None,
    grid: GridInput,
    channel: Hashable,
) -> Observations:
    """The curves of one outcome, with their gaps, less those that are empty."""
    data = check_data(X, y, estimator)
    if data.has_views and channel != PROFILE:
        raise ValueError(
            f"{type(estimator).__name__} needs curves, not ActivityViews. Pass the counts."
        )
    return data.channel(channel).observations(grid)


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
    trial: Trial, values: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the number of the ``used`` curves' values, as subjects by periods by columns.

    ``values`` is in the user's order, and ``used`` in the trial's.
    """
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


def period_means(trial: Trial, values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The means of ``period_sums``, and NaN where there is no value."""
    sums, counts = period_sums(trial, values, used)
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)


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

    def independent(self, present: np.ndarray) -> bool:
        """Without a level for each subject, a subject's several periods are correlated."""
        return self.within or bool(present.sum(axis=1).max() == 1)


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
    names = [str(item.source) for item in adjustments]
    if within or strata.shape[1] > 1:
        names.insert(0, "subject" if within else "stratum")
    if carried:
        names.append("carryover")
    return PeriodColumns(arms, after, carried, others, within, tuple(dict.fromkeys(names)))


def crossover_columns(
    trial: Trial, used: np.ndarray, carryover: bool
) -> tuple[Terms, PeriodColumns]:
    """The ordinary crossover model, with a level for each subject if the sequences allow that."""
    terms = find_terms(trial, period_effects=True, sequences=trial.sequences)
    within = bool(separate_arms(trial.sequences.arm, trial.ordered, within=True).all())
    return terms, period_columns(trial, terms, used, within, carryover)


def centre(values: np.ndarray, present: np.ndarray, within: bool) -> np.ndarray:
    """Zero the absent periods and, if ``within``, take out each subject's mean of the others.

    The last three axes are subjects, periods and columns.
    """
    values = np.where(present[..., None], values, 0.0)
    if not within:
        return values
    sizes = np.maximum(present.sum(axis=1), 1)[:, None, None]
    return values - present[..., None] * values.sum(axis=-2, keepdims=True) / sizes


def span(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of standardised columns, and the map from it to their coefficients.

    With the singular value decomposition X = USV', these are U and VS^-1.
    """
    basis, singular_values, rotation = np.linalg.svd(matrix, full_matrices=False)
    keep = singular_values > 1e-8 * np.sqrt(len(matrix))
    return basis[:, keep], rotation[keep].T / singular_values[keep]
