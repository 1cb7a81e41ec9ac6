"""Leaving out an arm that was never crossed over, with the subjects who have a single period."""

from dataclasses import replace

import numpy as np

from prolific_sk.data.trial import Trial
from prolific_sk.formatting import listing
from prolific_sk.notes import tell


def without_uncrossed_arms(trial: Trial) -> tuple[np.ndarray, Trial]:
    """The rows to keep, and their trial.

    An arm that was only ever given in a subject's single period shows that people outside the
    crossover are in the table. Those with one period are then not taken for its dropouts.
    """
    everything = np.ones(trial.n_curves, dtype=bool), trial
    if len(trial.arms) < 3:
        return everything
    single = np.sum(trial.by_period(trial.arm) >= 0, axis=1) == 1
    crossed = np.unique(trial.arm[~single[trial.subject]])
    lone = np.setdiff1d(trial.arm, crossed)
    if len(lone) == 0 or len(crossed) < 2:
        return everything
    if 0 not in crossed:
        raise ValueError(
            f"Nobody who had the control {trial.arms[0]!r} had another period, so nothing can be "
            f"compared with it. Choose the control from {listing(trial.arms[c] for c in crossed)}."
        )
    tell(
        "uncrossed-arm",
        f"Nobody who had {listing(trial.arms[code] for code in lone)} had another arm, so it "
        f"cannot be compared within subjects. It was left out, as were all {single.sum():,} "
        f"subjects with a single period: {trial.name_subjects(np.flatnonzero(single), 50)}.",
    )
    keep = trial.unsort(~single[trial.subject])
    kept, remaining = trial.select(keep), np.setdiff1d(np.arange(len(trial.arms)), lone)
    arms = [trial.arms[code] for code in remaining]
    return keep, replace(kept, arm=np.searchsorted(remaining, kept.arm), arms=arms)
