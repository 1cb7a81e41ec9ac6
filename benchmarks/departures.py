"""False positives when the paper's assumptions fail, and for carryover when treatment works."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.study import open_study, rate
from prolific_sk import PROLIFICTest, make_crossover

DEPARTURES: dict[str, dict[str, Any]] = {
    "subject-by-period shifts": {"period_shift": 0.5},
    "serial correlation": {"serial_correlation": 0.5},
    "period drift": {"period_drift": 0.3},
    "unequal variances": {"scale_spread": 0.6},
    "heavy tails": {"tail_freedom": 3},
    "dropout": {"dropout": 0.3},
    "1:3 allocation": {"allocation": (1, 3)},
    "12 subjects": {"n_subjects": 12},
}


def trial(options: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    data = make_crossover(random_state=rng, **options)
    shared: dict[str, Any] = {"n_resamples": 999, "random_state": int(rng.integers(2**31))}
    default = PROLIFICTest(**shared).fit(*data)
    published = PROLIFICTest.as_published(0.9, **shared).fit(*data)
    return {
        "default": default.global_p_value_,
        "published": published.global_p_value_,
        "warned": bool(published.notes_),
        "default carryover": default.global_carryover_p_value_,
        "published carryover": published.global_carryover_p_value_,
        "default, constant": default.carryover_p_values_[2],
        "default, first direction": default.carryover_p_values_[0],
    }


if __name__ == "__main__":
    with open_study("departures", __doc__) as study:
        rows = []
        for name, options in DEPARTURES.items():
            found = study.run(name, partial(trial, options), 1000)
            setting = ", ".join(f"`{key}={value}`" for key, value in options.items())
            rows.append(
                {
                    "departure": name,
                    "setting": setting,
                    "default": rate(found["default"] <= 0.05),
                    "as published": rate(found["published"] <= 0.05),
                    "its warning": rate(found["warned"]),
                }
            )
        study.report("departures", rows)

        rows = []
        for effect in (0.01, 0.06, 0.3):
            found = study.run(
                f"effect {effect}, no carryover", partial(trial, {"effect": effect}), 1000
            )
            rows.append(
                {
                    "δ": effect,
                    "default, any direction": rate(found["default carryover"] <= 0.1),
                    "default, eigenfunction 1": rate(found["default, first direction"] <= 0.1),
                    "default, cosine 0": rate(found["default, constant"] <= 0.1),
                    "as published, any direction": rate(found["published carryover"] <= 0.1),
                }
            )
        study.show("carryover", rows)
