"""False positives and power of searches over PVE and knots, on real step counts."""

from functools import partial

import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from benchmarks.effects import DESIGNED_ON, HELD_OUT, Effect
from benchmarks.placebo import count_trial, data_folder
from benchmarks.study import open_study, rate
from prolific_sk import ActivityProfile, PermutationSearch, PROLIFICTest, SubjectKFold

EFFECTS = DESIGNED_ON | HELD_OUT
BLIND_GRID = {"fpca__pve": [0.8, 0.95, 0.99], "model__n_knots": [3, 20]}
GRID = [
    {
        "profile__cumulative": [True, False],
        "test__fpca__pve": [0.8, 0.95],
        "test__model__n_knots": [1],
    },
    {"profile__window": [("05:00", "12:00"), ("17:00", "24:00")], "profile__cumulative": [False]},
]


def blind(rng: np.random.Generator) -> dict[str, float]:
    counts, design = count_trial(rng)
    test = PROLIFICTest(n_resamples=999, random_state=int(rng.integers(2**31)))
    search = GridSearchCV(test, BLIND_GRID, cv=SubjectKFold(), error_score="raise")
    search.fit(ActivityProfile().fit_transform(counts), design)
    return {"p_value": search.best_estimator_.global_p_value_, "choice": search.best_index_}


def exact(effect: Effect | None, rng: np.random.Generator) -> dict[str, float]:
    """On sums over ten minutes, which keeps the study short."""
    counts, design = count_trial(rng, effect, EFFECTS[effect] if effect else 0)
    pipeline = Pipeline([("profile", ActivityProfile()), ("test", PROLIFICTest())])
    search = PermutationSearch(pipeline, GRID, n_resamples=499, random_state=rng)
    search.fit(counts.reshape(len(counts), -1, 10).sum(axis=2), design)
    alone = search.results_["p_value"].rename(str)
    return {"search": search.global_p_value_, "smallest": alone.min(), **alone}


if __name__ == "__main__":
    with open_study("search", __doc__) as study:
        data_folder()
        rows, chosen = [], [e for e in EFFECTS if e.__name__ in ("sedated", "early_to_bed")]
        for effect in [None, *chosen]:
            name = effect.__name__.replace("_", " ") if effect else "none"
            rejects = study.run(name, partial(exact, effect), 150 if effect else 1000) <= 0.05
            alone = rejects.drop(columns=["search", "smallest"])
            rows.append(
                {
                    "effect": name,
                    "trials": len(rejects),
                    "`PermutationSearch`": rate(rejects["search"]),
                    "the smallest p-value": rate(rejects["smallest"]),
                    "the worst setting": rate(alone[alone.mean().idxmin()]),
                    "the best setting": rate(alone[alone.mean().idxmax()]),
                }
            )
        study.report("exact search", rows)
        found = study.run("placebo", blind, 100)
        row = {"trials": len(found), "rejects": rate(found["p_value"] <= 0.05)}
        study.show("search", [row | {"different settings chosen": found["choice"].nunique()}])
