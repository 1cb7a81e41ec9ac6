"""What the tests support about an arm's course in time. Every sentence is made from this."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from prolific_sk.endpoints.pointwise.bin_models import CARRYOVER, TREATMENT
from prolific_sk.endpoints.pointwise.pointwise_record import PointwiseDetails
from prolific_sk.permutation.engine import TIED


@dataclass(frozen=True)
class Stretch:
    """Neighbouring bins in which the effect has this ``sign``."""

    start: float
    end: float
    sign: int


@dataclass(frozen=True)
class Claims:
    """For one arm.

    ``stretches`` are the times to name. Among them, the effect is largest somewhere in ``peak``.
    ``throughout`` says that one stretch has every bin. If one runs from a later day to the last,
    the effect had begun by ``first_day``.
    ``washout`` has the last significant day of each sign after the treatment.
    """

    arm: Hashable
    constant_p_value: float
    varies: bool
    stretches: tuple[Stretch, ...]
    throughout: bool
    first_day: float | None
    peak: Stretch | None
    washout: tuple[Stretch, ...]


class _Rows(NamedTuple):
    """Some rows of the table. ``sign`` is that of the effect where it is significant, else 0."""

    start: np.ndarray
    end: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sign: np.ndarray

    def where(self, kept: np.ndarray) -> "_Rows":
        return _Rows(*(column[kept] for column in self))

    def stretch(self, first: int | np.integer, last: int | np.integer) -> Stretch:
        return Stretch(float(self.start[first]), float(self.end[last]), int(self.sign[first]))


def find_claims(details: PointwiseDetails) -> list[Claims]:
    """One entry for each active arm."""
    table = details.table
    rows = _rows(table, details.alpha)
    claims = []
    for arm in details.arms[1:]:
        treated, after = (
            rows.where(((table["arm"] == arm) & (table["term"] == term)).to_numpy())
            for term in (TREATMENT, CARRYOVER)
        )
        claims.append(_claims(details, arm, treated, after))
    return claims


def significant_stretches(table: pd.DataFrame, alpha: float) -> tuple[Stretch, ...]:
    """For the bins of a single effect."""
    return _stretches(_rows(table, alpha))


def _rows(table: pd.DataFrame, alpha: float) -> _Rows:
    significant = table["adjusted_p_value"].to_numpy() <= alpha * (1 + TIED)
    sign = np.where(significant, np.sign(np.nan_to_num(table["estimate"])), 0)
    start, end, lower, upper = table[["start", "end", "lower", "upper"]].to_numpy().T
    return _Rows(start, end, lower, upper, sign)


def _claims(details: PointwiseDetails, arm: Hashable, treated: _Rows, after: _Rows) -> Claims:
    level, constant = details.alpha * (1 + TIED), float(details.constant_p_values.loc[arm])
    varies = constant <= level
    # If an effect is not known to vary, and all bins together clearly show it, the
    # significant bins are only those with the least noise. In doubt, the finding is kept.
    if not varies and details.overall_p_values.loc[arm] <= level / 2:
        treated = treated._replace(sign=np.zeros(len(treated.sign)))
    named, stretches = treated.sign != 0, _stretches(treated)
    single = len(stretches) == 1
    begins_later = details.along == "day" and single and named[-2:].all() and not named[0]
    last_days = {after.sign[day]: day for day in np.flatnonzero(after.sign)}
    return Claims(
        arm=arm,
        constant_p_value=constant,
        varies=varies,
        stretches=stretches,
        throughout=single and bool(named.all()),
        first_day=stretches[0].start if varies and begins_later else None,
        peak=_peak(treated.where(named)) if varies and stretches else None,
        washout=tuple(after.stretch(day, day) for day in sorted(last_days.values())),
    )


def _stretches(rows: _Rows) -> tuple[Stretch, ...]:
    firsts = np.flatnonzero(np.diff(rows.sign, prepend=np.inf))
    lasts = np.append(firsts[1:], len(rows.sign)) - 1
    return tuple(
        rows.stretch(first, last) for first, last in zip(firsts, lasts) if rows.sign[first]
    )


def _peak(rows: _Rows) -> Stretch | None:
    """The span of the bins that the simultaneous intervals cannot rule out as the largest.

    It is worth naming if it has one sign, and leaves out at least half of the bins.
    """
    sizes = np.abs([rows.lower, rows.upper])
    least, most = np.nan_to_num(sizes.min(axis=0)), sizes.max(axis=0)
    first, last = np.flatnonzero(~(most < least.max()))[[0, -1]]
    if 2 * (last - first + 1) > len(most) or np.ptp(rows.sign[first : last + 1]):
        return None
    return rows.stretch(first, last)
