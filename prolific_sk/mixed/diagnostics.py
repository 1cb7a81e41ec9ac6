"""Checks on the whitened residuals, which should be independent and normal."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from prolific_sk.data.trial import Trial

# A check fails only if the departure is both beyond chance and large enough to matter.
_CHANCE = 0.005
INFLUENCE_DAYS = 5


@dataclass(frozen=True)
class Check:
    """A measure that is 0 when the model holds, with its p-value.

    A departure is large enough to mislead the spectral null if it exceeds ``matters``.
    """

    meaning: str
    value: float
    p_value: float
    matters: float

    def fails(self, n_directions: int) -> bool:
        return self.p_value < _CHANCE / n_directions and abs(self.value) > self.matters


ResidualChecks = dict[str, Check]


def check_residuals(trial: Trial, residual: np.ndarray) -> ResidualChecks:
    """Measure the departures that mislead the spectral null.

    A measure is NaN if the design cannot estimate it.
    """
    values = residual / (np.sqrt(np.mean(residual**2)) or 1.0)
    neighbours = (values[1:] * values[:-1])[np.diff(trial.cell) == 0]
    serial = serial_p = np.nan
    if len(neighbours):
        serial = neighbours.mean()
        serial_p = 2 * special.ndtr(-abs(serial) * np.sqrt(len(neighbours)))

    def shared_within(group: np.ndarray) -> tuple[float, float]:
        """The share of variance that groups have in common, by one-way analysis of variance."""
        sizes = np.bincount(group)
        between, within = len(sizes) - 1, len(values) - len(sizes)
        if between < 1 or within < 1:
            return np.nan, np.nan
        explained = np.sum(np.bincount(group, values - values.mean()) ** 2 / sizes)
        ratio = explained / between / max((len(values) * values.var() - explained) / within, 1e-12)
        return (ratio - 1) / (ratio - 1 + sizes.mean()), special.fdtrc(between, within, ratio)

    squares = values * values
    kurtosis = np.mean(squares * squares) - 3
    # The sample kurtosis is itself skewed; on this scale it is close to normal.
    tail_score = (
        3 * (1 - np.exp(-kurtosis / 3)) / np.sqrt(24 / len(values) + (8 / len(values)) ** 2)
    )
    # With equal variances, a subject's sum of m squares is chi-square with m degrees of freedom.
    # Its squared z score then has mean 1 and variance 2 + 12 / m.
    by_subject = trial.subject_sums(squares)
    unequal = np.sum((by_subject - trial.sizes) ** 2 / (2 * trial.sizes))
    spread = np.sqrt(max(2 * (unequal - trial.n_subjects), 0) / len(values))
    unequal_sd = np.sqrt(np.sum(2 + 12 / trial.sizes))
    return {
        "serial_correlation": Check("correlation from day to day", serial, serial_p, 0.05),
        "subject_period_share": Check(
            "shifts of a subject's level between periods", *shared_within(trial.cell), 0.01
        ),
        "period_share": Check(
            "drift from period to period", *shared_within(trial.period * trial.ordered), 0.0
        ),
        "variance_spread": Check(
            "variances that differ between subjects",
            spread,
            special.ndtr((trial.n_subjects - unequal) / unequal_sd),
            0.3,
        ),
        "excess_kurtosis": Check("heavy tails", kurtosis, special.ndtr(-tail_score), 1.0),
    }


def subject_influence(shifts: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    """How far each subject moves a treatment curve, in standard errors.

    The shift is the root mean square over ``INFLUENCE_DAYS`` days, for the arm where it is largest.
    ``shifts`` has each subject's part of each arm's curve on those days.
    """
    shifts = shifts / np.where(standard_errors > 0, standard_errors, np.inf)
    squares = (
        shifts.reshape(len(shifts), len(standard_errors) // INFLUENCE_DAYS, INFLUENCE_DAYS) ** 2
    )
    return np.sqrt(squares.mean(axis=2).max(axis=1, initial=0))
