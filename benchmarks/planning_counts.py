"""Power for "20%" planned on half of the step records, against trials made from the other half."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from benchmarks.effects import brisker, sedated
from benchmarks.placebo import count_trial, data_folder, step_counts
from benchmarks.study import open_study
from prolific_sk import ActivityViews, PROLIFICTest, estimate_power

SCALES = ("ratio", "bouts")


def more_often(counts, size, day, rng):
    """With the chance ``size``, a quarter of an hour is repeated in the nearest still one."""
    quarters = counts.reshape(len(counts), 96, 15).copy()
    for own, chance in zip(quarters, size):
        active = own.any(axis=1)
        still = list(np.flatnonzero(~active))
        for source in rng.permutation(np.flatnonzero(active & (rng.random(96) < chance))):
            if still:
                own[still.pop(np.argmin(np.abs(still - source)))] = own[source]
    return quarters.reshape(counts.shape)


def some_of_each(counts, size, day, rng):
    """With the chance ``size``, a quarter of an hour gains the steps of the one an hour before."""
    chosen = np.repeat(rng.random((len(counts), 96)) < size, 15, axis=1)
    return counts + chosen * np.roll(counts, 60, axis=1)


# By ratio and way: what is done to the other half, with none of the planner's code.
TRUE_EFFECTS = {
    1.2: {
        "ratio": (brisker, np.log(1.2)),
        "bouts": (more_often, 0.2),
        "mixed": (some_of_each, 0.2),
    },
    0.8: {"ratio": (brisker, np.log(0.8)), "bouts": (sedated, 0.2)},
}
N_SPLITS = 10


def views(rng: np.random.Generator):
    return make_pipeline(ActivityViews(), PROLIFICTest(n_resamples=999, random_state=rng))


def split(ratio: float, n_trials: int, rng: np.random.Generator) -> dict[str, float]:
    """Each half is the other's pilot, so that a lucky half and its unlucky twin both count."""
    counts, design = step_counts()
    subjects = design["subject"].unique()
    first = design["subject"].isin(rng.permutation(subjects)[: len(subjects) // 2]).to_numpy()
    halves = [(counts[rows], design[rows].reset_index(drop=True)) for rows in (first, ~first)]
    results = []
    for pilot, other in (halves, halves[::-1]):
        size, found = other[1]["subject"].nunique(), {}
        options = {"n_trials": n_trials, "effect_spread": 0.5, "random_state": rng.integers(2**31)}
        for scale in SCALES:
            table = estimate_power(views(rng), *pilot, ratio, size, effect_scale=scale, **options)
            found[f"planned {scale}"] = table["power"][0]
        for way, effect in TRUE_EFFECTS[ratio].items():
            trials = (count_trial(rng, *effect, other) for _ in range(n_trials))
            found[f"found {way}"] = np.mean([views(rng).fit(*t)[-1].decide() for t in trials])
        found["planned weaker"] = min(found[f"planned {scale}"] for scale in SCALES)
        results.append(found)
    return pd.DataFrame(results).mean().to_dict()


def mean(values: pd.Series, sign: str = "") -> str:
    return f"{values.mean():{sign}.3f} ({values.sem():.3f})"


if __name__ == "__main__":
    with open_study("planning_counts", __doc__) as study:
        data_folder()
        rows = []
        for ratio in TRUE_EFFECTS:
            work = partial(split, ratio, 1 if study.quick else 15)
            found = study.run(f"ratio {ratio}", work, 1 if study.quick else N_SPLITS)
            weaker = min(SCALES, key=lambda scale: found[f"found {scale}"].mean())
            found["found weaker"] = found[f"found {weaker}"]
            found["planned mixed"] = found["planned weaker"]
            for way in dict.fromkeys([*SCALES, "weaker", *TRUE_EFFECTS[ratio]]):
                planned, real = found[f"planned {way}"], found[f"found {way}"]
                row = {"effect": f"{ratio - 1:+.0%}", "way": way, "planned": mean(planned)}
                rows.append(row | {"found": mean(real), "difference": mean(planned - real, "+")})
        study.report("planning counts", rows, lambda row: row["way"] != "weaker")
