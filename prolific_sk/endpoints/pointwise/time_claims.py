"""What the tests support about an arm's course in time. Every sentence is made from this."""

from collections.abc import Hashable
from dataclasses import dataclass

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


def find_claims(details: PointwiseDetails) -> list[Claims]:
    """One entry for each active arm."""
    return [_claims(details, arm) for arm in details.arms[1:]]


def _claims(details: PointwiseDetails, arm: Hashable) -> Claims:
    level, table = details.alpha * (1 + TIED), details.table
    table = table[table["arm"] == arm]
    treated, after = (table[table["term"] == term] for term in (TREATMENT, CARRYOVER))
    constant = float(details.constant_p_values.loc[arm])
    varies, signs = constant <= level, _signs(treated, level)
    # If an effect is not known to vary, and the other bins together clearly show it too, the
    # significant bins are only those with the least noise. In doubt, the finding is kept.
    if not varies and details.elsewhere_p_values.loc[arm] <= level / 2:
        signs = 0 * signs
    stretches = _stretches(treated, signs)
    single = len(stretches) == 1
    begins_later = (
        details.along == "day" and varies and single and signs[-2:].all() and not signs[0]
    )
    last = {stretch.sign: stretch for stretch in _bins(after, _signs(after, level))}
    return Claims(
        arm=arm,
        constant_p_value=constant,
        varies=varies,
        stretches=stretches,
        throughout=single and bool(signs.all()),
        first_day=stretches[0].start if begins_later else None,
        peak=_peak(treated[signs != 0], signs[signs != 0]) if varies and stretches else None,
        washout=tuple(sorted(last.values(), key=lambda stretch: stretch.start)),
    )


def _signs(rows: pd.DataFrame, level: float) -> np.ndarray:
    significant = rows["adjusted_p_value"].to_numpy() <= level
    return np.where(significant, np.sign(np.nan_to_num(rows["estimate"])), 0).astype(int)


def _bins(rows: pd.DataFrame, signs: np.ndarray) -> list[Stretch]:
    return [Stretch(*row) for row in zip(rows["start"], rows["end"], signs.tolist()) if row[2]]


def _stretches(rows: pd.DataFrame, signs: np.ndarray) -> tuple[Stretch, ...]:
    firsts = np.flatnonzero(np.diff(signs, prepend=2))
    lasts = np.append(firsts[1:], len(signs)) - 1
    start, end = rows["start"].to_numpy(), rows["end"].to_numpy()
    return tuple(
        Stretch(float(start[first]), float(end[last]), int(signs[first]))
        for first, last in zip(firsts, lasts)
        if signs[first]
    )


def _peak(rows: pd.DataFrame, signs: np.ndarray) -> Stretch | None:
    """The span of the bins that the simultaneous intervals cannot rule out as the largest.

    It is worth naming if it has one sign, and leaves out at least half of the bins.
    """
    sizes = np.abs(rows[["lower", "upper"]].to_numpy())
    least, most = np.nan_to_num(sizes.min(axis=1)), sizes.max(axis=1)
    possible = np.flatnonzero(~(most < least.max()))
    first, last = possible[[0, -1]]
    if 2 * (last - first + 1) > len(rows) or np.ptp(signs[first : last + 1]):
        return None
    return Stretch(
        float(rows["start"].iloc[first]), float(rows["end"].iloc[last]), int(signs[first])
    )
