"""Counting the curves that were used, dropped and filled."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.data.checked import CheckedData
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.notes import collect
from prolific_sk.stored import State, current_state, marked, with_ordered_arms

_COUNTED = ("subject", "period", "treatment", "sequence")


@dataclass(frozen=True)
class CurveUse:
    """For every row of the design: its labels, its number of gaps, and whether it was used."""

    design: dict[str, pd.api.extensions.ExtensionArray]
    n_missing: np.ndarray
    used: np.ndarray

    def table(self) -> pd.DataFrame:
        with collect(silent=True):  # the fit has given the notes on this design
            trial = check_design(pd.DataFrame(self.design))
        return count_curves(trial, self.n_missing, self.used)

    def __getstate__(self) -> State:
        return marked(vars(self))

    def __setstate__(self, state: State) -> None:
        vars(self).update(current_state(self, state, {4: _from_format_4}))


def _from_format_4(use: CurveUse, state: State) -> State:
    return state | {"design": with_ordered_arms(state["design"])}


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
