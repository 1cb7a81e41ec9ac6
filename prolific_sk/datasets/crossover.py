"""The simulation of the paper's Section 4.1, and departures from it."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from prolific_sk.data.planned_sequences import PAPER_SEQUENCES, PlannedSequences, parse_sequences
from prolific_sk.parameters import RandomState, check_count, check_share, draw_seed

_SUBJECT_SD = np.sqrt([1.0, 0.7])
_DAILY_SD = np.sqrt([0.5, 0.1])
_NOISE_SD = 0.5


def crossover_effect(position: ArrayLike, day: ArrayLike, term: str = "treatment") -> np.ndarray:
    """The true surface of ``make_crossover`` for ``effect=1`` and ``carryover=1``.

    Parameters
    ----------
    position, day : arrays that broadcast together
        Both from 0 to 1.
    term : {"treatment", "carryover"}, default="treatment"

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from prolific_sk import crossover_effect
    >>> float(crossover_effect(0.0, 0.0))
    1.0
    """
    if term not in ("treatment", "carryover"):
        raise ValueError(f"term must be 'treatment' or 'carryover', not {term!r}.")
    day = np.asarray(day, dtype=float)
    time = np.minimum(0.8 * day if term == "treatment" else 2 * day / 3 + 0.8, 1)
    beta_density = 20 * time * (1 - time) ** 3
    return np.cos(np.pi * np.asarray(position) / 2) * (1 + 4 * beta_density)


def make_crossover(
    n_subjects: int = 50,
    effect: float | Mapping[Hashable, float] = 0.0,
    carryover: float = 0.0,
    random_state: RandomState = None,
    *,
    sequences: Sequence[Sequence[Hashable]] = PAPER_SEQUENCES,
    control: Hashable = "B",
    allocation: Sequence[float] | None = None,
    n_points: int = 101,
    n_days: int | Sequence[int] | None = None,
    period_shift: float = 0.0,
    serial_correlation: float = 0.0,
    period_drift: float = 0.0,
    scale_spread: float = 0.0,
    tail_freedom: float | None = None,
    subject_slope: float = 0.0,
    dropout: float = 0.0,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Simulate the paper's trial: four periods of 8 to 12 curves on random days.

    Curves vary along a sine and a cosine, between subjects (variances 1 and 0.7) and from day to
    day (0.5 and 0.1), with white noise of variance 0.25. Positions and days run from 0 to 1.

    Parameters
    ----------
    n_subjects : int, default=50
    effect : float or dict by arm, default=0.0
        The paper's δ: the treatment surface is this times ``crossover_effect``.
    carryover : float, default=0.0
        The paper's γ: the carryover relative to the effect.
    random_state : int, optional
    sequences : list, default=("A-B-", "B-A-")
        One letter or label per period; ``-`` is a washout or a baseline.
    control : label, default="B"
    allocation : list of float, optional
        The sequences' relative sizes, equal by default.
    n_points : int, default=101
    n_days : int or list of int, optional
        A fixed calendar of so many days, in every period or in each.
    period_shift : float, default=0.0
        The SD of a subject-by-period shift, in day-to-day SDs.
    serial_correlation : float, default=0.0
        The correlation of successive curves in a period.
    period_drift : float, default=0.0
        A step common to all subjects from each period to the next, in day-to-day SDs.
    scale_spread : float, default=0.0
        The SD of the logarithm of each subject's noise scale.
    tail_freedom : float, optional
        Draw the daily scores from a t distribution with these degrees of freedom (above 2).
    subject_slope : float, default=0.0
        The SD of each subject's change over a period, in day-to-day SDs.
    dropout : float, default=0.0
        The chance that a subject leaves after a random period.

    Returns
    -------
    curves : ndarray of shape (n_curves, n_points)
    design : DataFrame
        ``subject``, ``period``, ``day``, ``treatment`` and ``carryover``; also ``sequence`` if
        subjects drop out of other sequences than the paper's.

    Examples
    --------
    >>> from prolific_sk import make_crossover
    >>> curves, design = make_crossover(8, sequences=["AB", "BA"], n_days=5, random_state=0)
    >>> curves.shape, design.columns.tolist()
    ((80, 101), ['subject', 'period', 'day', 'treatment', 'carryover'])
    """
    check_count("n_subjects", n_subjects)
    check_count("n_points", n_points)
    check_share("dropout", dropout, zero=True, one=True)
    if not -1 < serial_correlation < 1:
        raise ValueError(f"serial_correlation must lie between -1 and 1, not {serial_correlation}.")
    if tail_freedom is not None and not tail_freedom > 2:
        raise ValueError(f"tail_freedom must be above 2, not {tail_freedom}.")
    rng = np.random.default_rng(draw_seed(random_state))
    planned = parse_sequences(sequences, control)
    sequence = planned.allocate(n_subjects, allocation, rng)
    days, recorded = _visit_days(n_subjects, planned.n_periods, n_days, rng)
    completed = planned.periods_completed(n_subjects, dropout, rng)
    recorded &= (np.arange(planned.n_periods) < completed[:, None])[..., None]
    subject, period, _ = np.nonzero(recorded)
    day = days[recorded]

    if tail_freedom is None:
        daily = rng.standard_normal((*days.shape, 2))
    else:
        daily = rng.standard_t(tail_freedom, (*days.shape, 2)) * np.sqrt(1 - 2 / tail_freedom)
    for visit in range(1, days.shape[2]):
        daily[:, :, visit] *= np.sqrt(1 - serial_correlation**2)
        daily[:, :, visit] += serial_correlation * daily[:, :, visit - 1]
    scale = np.exp(scale_spread * rng.standard_normal(n_subjects))[subject, None]
    scores = daily[recorded] * scale + period_drift * period[:, None]
    scores += period_shift * rng.standard_normal((*days.shape[:2], 2))[subject, period]
    scores += subject_slope * rng.standard_normal((n_subjects, 2))[subject] * (day[:, None] - 0.5)
    scores = scores * _DAILY_SD + rng.standard_normal((n_subjects, 2))[subject] * _SUBJECT_SD

    sizes = _effect_sizes(effect, planned)
    along_days = 2 * day + sizes[planned.arm[sequence[subject], period]] * crossover_effect(0, day)
    carried_effect = sizes[planned.carryover_arm[sequence[subject], period]]
    along_days += carryover * carried_effect * crossover_effect(0, day, "carryover")
    angle = 2 * np.pi * np.linspace(0, 1, n_points)
    shapes = np.array([np.sqrt(2) * np.sin(angle), np.sqrt(2) * np.cos(angle), np.cos(angle / 4)])
    curves = rng.standard_normal((len(day), n_points))
    curves *= _NOISE_SD * scale
    curves += np.column_stack([scores, along_days]) @ shapes

    design = pd.DataFrame(
        {"subject": subject + 1, "period": period + 1, "day": day}
        | planned.columns(sequence[subject], period)
    )
    if dropout and sequences is not PAPER_SEQUENCES:
        design["sequence"] = sequence[subject] + 1
    return curves, design


def _visit_days(
    n_subjects: int, n_periods: int, n_days: int | Sequence[int] | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Subjects by periods by visits: the days in order, and which visits took place."""
    if n_days is None:
        recorded = np.arange(12) < rng.integers(8, 13, (n_subjects, n_periods, 1))
        return np.sort(np.where(recorded, rng.random(recorded.shape), 1)), recorded
    lengths = (np.full(n_periods, n_days) if np.ndim(n_days) == 0 else np.array(n_days)).tolist()
    if len(lengths) != n_periods:
        raise ValueError(f"n_days needs one number, or {n_periods}: one for each period.")
    for length in lengths:
        check_count("n_days", length)
    shape = (n_subjects, n_periods, max(lengths))
    recorded = np.arange(max(lengths)) < np.array(lengths)[:, None]
    days = np.broadcast_to(np.linspace(0, 1, max(lengths)), shape)
    return days, np.broadcast_to(recorded, shape).copy()


def _effect_sizes(
    effect: float | Mapping[Hashable, float], planned: PlannedSequences
) -> np.ndarray:
    active = planned.arms[1:]
    if not isinstance(effect, Mapping):
        return np.array([0.0] + [effect] * len(active))
    if not set(effect) <= set(active):
        raise ValueError(f"effect names the arms {list(effect)}, but the active ones are {active}.")
    return np.array([0.0] + [effect.get(arm, 0.0) for arm in active])
