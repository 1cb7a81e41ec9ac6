"""Leaving out an arm that was never crossed over, with the subjects who can inform no contrast."""

import numpy as np
import pandas as pd

from prolific_sk.data.trial import check_design
from prolific_sk.formatting import listing
from prolific_sk.notes import tell

_READ = ("subject", "period", "treatment", "sequence")


def keep_informative(design: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """The rows to keep, and their design.

    An arm that was only ever given in a subject's single period shows that people outside the
    crossover are in the table. Those with one period are then not taken for its dropouts.
    """
    everything = np.ones(len(design), dtype=bool), design
    arms = design.get("treatment")
    if not isinstance(getattr(arms, "dtype", None), pd.CategoricalDtype):
        return everything
    if len(design["treatment"].cat.categories) < 3:
        return everything
    trial = check_design(design[[name for name in _READ if name in design]])
    table = trial.by_period(trial.arm)
    single = np.sum(table >= 0, axis=1) == 1
    crossed = np.unique(trial.arm[~single[trial.subject]])
    lone = [trial.arms[code] for code in np.setdiff1d(trial.arm, crossed)]
    if not lone or len(crossed) < 2:
        return everything
    if 0 not in crossed:
        raise ValueError(
            f"Nobody who had the control {trial.arms[0]!r} had another period, so nothing can be "
            f"compared with it. Choose the control from {listing(trial.arms[c] for c in crossed)}."
        )
    tell(
        "uncrossed-arm",
        f"Nobody who had {listing(lone)} had another arm, so it cannot be compared within "
        f"subjects and was left out, as were all {single.sum():,} subjects with a single period: "
        f"{listing((trial.subjects[code] for code in np.flatnonzero(single)), 50)}.",
    )
    keep = trial.unsort(~single[trial.subject])
    kept = design[keep]
    return keep, kept.assign(treatment=kept["treatment"].cat.remove_categories(lone))
