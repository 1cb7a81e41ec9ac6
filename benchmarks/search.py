"""False positives on the placebo trial after a search over PVE and knots."""

import numpy as np
from sklearn.model_selection import GridSearchCV

from benchmarks.placebo import count_trial, data_folder
from benchmarks.study import open_study, rate
from prolific_sk import ActivityProfile, PROLIFICTest, SubjectKFold

GRID = {"fpca__pve": [0.8, 0.95, 0.99], "model__n_knots": [3, 20]}


def trial(rng: np.random.Generator) -> dict[str, float]:
    counts, design = count_trial(rng)
    test = PROLIFICTest(n_resamples=999, random_state=int(rng.integers(2**31)))
    search = GridSearchCV(test, GRID, cv=SubjectKFold(), error_score="raise")
    search.fit(ActivityProfile().fit_transform(counts), design)
    return {"p_value": search.best_estimator_.global_p_value_, "choice": search.best_index_}


if __name__ == "__main__":
    with open_study("search", __doc__) as study:
        data_folder()
        found = study.run("placebo", trial, 300)
        row = {"trials": len(found), "rejects": rate(found["p_value"] <= 0.05)}
        study.show("search", [row | {"different settings chosen": found["choice"].nunique()}])
