"""False positives in other designs, with serial correlation and period drift."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.study import open_study, rate
from prolific_sk import PROLIFICTest, make_crossover

WILLIAMS_3 = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
WILLIAMS_4 = ["ABDC", "BCAD", "CDBA", "DACB"]
UNEVEN = np.array([0, 2, 4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 48, 56, 96])

DESIGNS: dict[str, dict[str, Any]] = {
    "AB/BA": {"sequences": ["AB", "BA"]},
    "AB/BA, washout recorded": {"sequences": ["A-B", "B-A"]},
    "AB/BA, baseline period": {"sequences": ["-AB", "-BA"]},
    "ABB/BAA": {"sequences": ["ABB", "BAA"]},
    "ABAB/BABA": {"sequences": ["ABAB", "BABA"]},
    "Balaam's": {"sequences": ["AB", "BA", "AA", "BB"]},
    "periods of 10, 3, 7 and 3 days": {"n_days": [10, 3, 7, 3]},
    "two parallel groups": {"sequences": ["A", "B"]},
    "AB/BA, no `day` column": {"sequences": ["AB", "BA"], "no_day": True},
    "ABB/BAA, one curve a period, 16 uneven points": {
        "sequences": ["ABB", "BAA"],
        "n_days": 1,
        "uneven": True,
    },
    "Williams, 3 arms": {"sequences": WILLIAMS_3},
    "Williams, 4 arms": {"sequences": WILLIAMS_4},
    "Williams, 3 arms: inert C beside A": {"sequences": WILLIAMS_3, "effect": {"A": 0.5}},
    "Williams, 4 arms: inert C beside A": {"sequences": WILLIAMS_4, "effect": {"A": 0.5}},
    "Latin square, 3 arms: inert C beside A": {"sequences": WILLIAMS_3[:3], "effect": {"A": 0.5}},
}


def trial(options: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    options = {"n_days": 6} | options
    no_day, uneven = options.pop("no_day", False), options.pop("uneven", False)
    curves, design = make_crossover(
        24, carryover=1.0, random_state=rng, serial_correlation=0.5, period_drift=0.3, **options
    )
    if "effect" in options:  # subjects respond unequally to the arm that works
        responses = rng.normal(0, 2, 25)[design["subject"]] * (design["treatment"] == "A")
        curves += responses.to_numpy()[:, None]
    curves = pd.DataFrame(curves[:, UNEVEN], columns=UNEVEN) if uneven else curves
    test = PROLIFICTest(compare="control", n_resamples=239, random_state=int(rng.integers(2**31)))
    test.fit(curves, design.drop(columns=["day"] * no_day))
    p_value = test.contrasts_.loc["C", "p_value"] if "effect" in options else test.global_p_value_
    return {"p_value": p_value, "exact": test.exact_, "stage 1": test.global_carryover_p_value_ > 0}


if __name__ == "__main__":
    with open_study("designs", __doc__) as study:
        rows = []
        for name, options in DESIGNS.items():
            found = study.run(name, partial(trial, options), 1000)
            row = {"design": name, "rejects": rate(found["p_value"] <= 0.05)}
            rows.append(
                row | {key: "yes" if found[key].all() else "no" for key in ("exact", "stage 1")}
            )
        study.show("designs", rows)
