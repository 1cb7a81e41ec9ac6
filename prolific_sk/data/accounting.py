"""Counting the curves that were used, dropped and filled."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.data.checked import CheckedData
from prolific_sk.data.trial import Trial, check_design

_COUNTED = ("subject", "period", "treatment", "sequence")


@dataclass(frozen=True)
class CurveUse:
    """For every row of the design: its labels, its number of gaps, and whether it was used."""

    design: dict[str, pd.api.extensions.ExtensionArray]
    n_missing: np.ndarray
    used: np.ndarray

    def table(self) -> pd.DataFrame:
        return count_curves(check_design(pd.DataFrame(self.design)), self.n_missing, self.used)


def count_curves(trial: Trial, n_missing: np.ndarray, used: np.ndarray) -> pd.DataFrame:
    """What was used, filled and dropped, by arm and period."""
    used, filled = used[trial.order], (n_missing * used)[trial.order]
    n_periods = len(trial.periods)
    groups, group = np.unique(trial.arm * n_periods + trial.period, return_inverse=True)
    first_used = np.flatnonzero(used)[np.unique(trial.cell[used], return_index=True)[1]]
    counts = {
        "subjects": np.bincount(group[first_used], minlength=len(groups)),
        "curves_used": np.bincount(group, used),
        "curves_dropped": np.bincount(group, ~used),
        "curves_filled": np.bincount(group, filled > 0),
        "values_filled": np.bincount(group, filled),
    }
    index = pd.MultiIndex.from_tuples(
        [(trial.arm_names[code // n_periods], trial.periods[code % n_periods]) for code in groups],
        names=["arm", "period"],
    )
    return pd.DataFrame(counts, index=index).astype(int)


def curve_use(data: CheckedData, gapless: Collection[Hashable] = ()) -> CurveUse:
    """Record how each row was used. NaN in the ``gapless`` channels is not counted as a gap."""
    gaps = [
        curves.n_missing * ~curves.empty
        for name, curves in data.channels.items()
        if name not in gapless
    ]
    design = {name: data.design[name].array for name in _COUNTED if name in data.design}
    return CurveUse(design, sum(gaps, np.zeros(len(data.design), dtype=int)), data.analysed[0])
