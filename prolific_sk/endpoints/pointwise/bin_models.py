"""Which periods each term is estimated from, and the model that it has in every bin."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from prolific_sk.data.sequences import UNKNOWN
from prolific_sk.data.terms import Terms, separate_arms
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.pointwise.bins import OUTSIDE, BinMeans, divide

TREATMENT, CARRYOVER = "treatment", "carryover"


@dataclass(frozen=True)
class TermDesign:
    """The ``periods`` that a term is estimated from, and the ``codes`` of the arms that have it.

    With ``within``, every subject has a level. With ``joint``, both terms are in one model.
    """

    term: str
    periods: np.ndarray
    codes: tuple[int, ...]
    within: bool
    joint: bool = False


@dataclass(frozen=True)
class PeriodBins:
    """Subjects by periods by bins, with zeros where nothing was measured.

    ``exposure`` is the number of whole curves that ``mean`` and ``mean_square`` are averages of.
    Each of these has ``n_columns`` values in a bin.
    """

    mean: np.ndarray
    mean_square: np.ndarray
    exposure: np.ndarray
    n_columns: np.ndarray


def term_designs(trial: Trial, terms: Terms, carryover: bool) -> list[TermDesign]:
    """The treatment's design, then the carryover's if the trial has one.

    Washout periods inform the carryover alone, and treated periods the treatment alone, so that
    neither effect can pass for the other.
    """
    arm, after = trial.sequences.arm, trial.sequences.carryover_arm
    codes = tuple(range(1, len(trial.arms)))
    untreated = arm.max(axis=0) <= 0
    follows = (after > 0).any(axis=0) & trial.ordered
    carried = tuple(item.code for item in terms.contrasts if item.carryover)
    if carryover and carried and (follows & ~untreated).any():
        every = np.ones(len(untreated), dtype=bool)
        return [
            TermDesign(TREATMENT, every, codes, within=True, joint=True),
            TermDesign(CARRYOVER, every, carried, within=True, joint=True),
        ]
    washout = untreated & follows
    within = _separate(arm[:, ~washout], trial.ordered, within=True)
    designs = [TermDesign(TREATMENT, ~washout, codes, within == codes)]
    if washout.any() and (carried := _separate(after[:, untreated], True, within=False)):
        within = _separate(after[:, untreated], True, within=True)
        designs.append(TermDesign(CARRYOVER, untreated, carried, within == carried))
    return designs


def _separate(table: np.ndarray, period_effects: bool, within: bool) -> tuple[int, ...]:
    """The codes whose effect a sequences-by-periods table can estimate."""
    table = table[(table != UNKNOWN).any(axis=1)]
    return tuple(
        int(code) for code in 1 + np.flatnonzero(separate_arms(table, period_effects, within))
    )


class PeriodAverager:
    """Averages some curves within each subject's period, and by day within each bin of days."""

    def __init__(self, trial: Trial, periods: np.ndarray, day_bin: np.ndarray | None) -> None:
        used = periods[trial.period]
        period = (np.cumsum(periods) - 1)[trial.period[used]]
        self.shape = trial.n_subjects, int(periods.sum())
        self.cell = trial.subject[used] * self.shape[1] + period
        day_bin = np.zeros(len(period), dtype=int) if day_bin is None else day_bin
        inside, n_bins = np.flatnonzero(day_bin != OUTSIDE), day_bin.max() + 1
        self._members = sparse.csr_array(
            (np.ones(len(inside)), ((self.cell * n_bins + day_bin)[inside], inside)),
            shape=(np.prod(self.shape) * n_bins, len(period)),
        )

    def average(self, curves: BinMeans) -> PeriodBins:
        mean = np.nan_to_num(curves.mean)
        exposure = np.where(np.isnan(curves.mean), 0.0, curves.exposure)
        weights, sums, squares = (
            (self._members @ part).reshape(*self.shape, -1)
            for part in (exposure, exposure * mean, exposure * mean**2)
        )
        moments = divide(sums, weights, 0.0), divide(squares, weights, 0.0)
        return PeriodBins(*moments, weights, curves.n_columns)

    def average_columns(self, columns: np.ndarray) -> np.ndarray:
        """From curves by columns to subjects by periods by columns by bins of days (or one)."""
        means = divide(self._members @ columns, self._members.sum(axis=1)[:, None], 0.0)
        return means.reshape(*self.shape, -1, columns.shape[1]).swapaxes(2, 3)
