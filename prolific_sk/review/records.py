"""What the checks are given: one outcome's readings, by subject and period, without any arm."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from prolific_sk.data.curves import Curves
from prolific_sk.data.design_columns import read_labels
from prolific_sk.formatting import listing

_MOST_NAMED = 8
_SAMPLE = 100_000


@dataclass(frozen=True)
class Records:
    """``subject`` and ``period`` have each curve's codes. ``intervals`` are a ``TrialData``'s."""

    channel: Hashable
    curves: Curves
    subject: np.ndarray
    subjects: list[Hashable]
    period: np.ndarray
    periods: list[Hashable]
    intervals: pd.DataFrame | None

    @property
    def values(self) -> np.ndarray:
        return self.curves.values

    @cached_property
    def sample(self) -> np.ndarray:
        """The sorted readings; of a long record, those of curves spread evenly over it."""
        rows = np.flatnonzero(~self.curves.empty)
        values = self.values[rows[:: 1 + self.n_readings.sum() // _SAMPLE]].astype(float)
        return np.sort(values[~np.isnan(values)])

    @property
    def n_readings(self) -> np.ndarray:
        return self.values.shape[1] - self.curves.n_missing

    def by_period(self, by_curve: np.ndarray) -> np.ndarray:
        """Sums, as subjects by periods."""
        shape = len(self.subjects), len(self.periods)
        cells = self.subject * shape[1] + self.period
        return np.bincount(cells, by_curve, shape[0] * shape[1]).reshape(shape)

    def name_curves(self, marked: np.ndarray) -> str:
        """``subjects 'A', 'B'``, with the periods if only some of a subject's are marked."""
        have, chosen = self.by_period(~self.curves.empty) > 0, self.by_period(marked) > 0
        subjects = np.flatnonzero(chosen.any(axis=1))
        if len(subjects) == len(self.subjects) > 1 and len(np.unique(self.period[marked])) > 1:
            return "all subjects"
        if (have == chosen)[subjects].all():
            names = listing((self.subjects[code] for code in subjects), _MOST_NAMED)
            return f"subject{'s' * (len(subjects) > 1)} {names}"
        if chosen.sum() > _MOST_NAMED // 2:
            periods = [self.periods[code] for code in np.flatnonzero(chosen.any(axis=0))]
            which = f"period {listing(periods)}" if len(periods) == 1 else "some periods"
            return f"{which} of subjects {listing(self.subjects[code] for code in subjects)}"
        return ", ".join(
            f"subject {listing([self.subjects[subject]])} in period {self.periods[period]}"
            for subject, period in np.argwhere(chosen)
        )


def records_of(
    channels: Mapping[Hashable, Curves], design: pd.DataFrame, intervals: pd.DataFrame | None
) -> list[Records]:
    """For each channel that has any value. Only the design's subject and period are read."""
    subject, subjects = _codes(design, "subject")
    period, periods = _codes(design, "period")
    return [
        Records(name, curves, subject, subjects, period, periods, _of_channel(intervals, name))
        for name, curves in channels.items()
        if not curves.empty.all()
    ]


def _codes(design: pd.DataFrame, name: str) -> tuple[np.ndarray, list[Hashable]]:
    """A row without a curve may lack its label. It then joins the first, and adds nothing to it."""
    codes = np.zeros(len(design), np.intp)
    if name not in design:
        return codes, [1]
    known = design[name].notna().to_numpy()
    codes[known], labels = read_labels(design[name][known])
    return codes, labels


def _of_channel(intervals: pd.DataFrame | None, channel: Hashable) -> pd.DataFrame | None:
    if intervals is None or "outcome" not in intervals:
        return intervals
    return intervals[intervals["outcome"] == channel]
