"""How often 95% simultaneous bands, and intervals for the average, hold the true effect."""

from functools import partial

import numpy as np

from benchmarks.placebo import count_trial, data_folder
from benchmarks.study import open_study, rate
from prolific_sk import ActivityProfile, FunctionalCrossoverModel, crossover_effect, make_crossover


def covers(model: FunctionalCrossoverModel, truth) -> dict[str, float]:
    table, average = model.effect(), model.effect_size()
    true = truth(table["position"], table["day"])
    middles = (np.arange(1000) + 0.5) / 1000
    days = table["day"].min() + middles[:, None] * np.ptp(table["day"])
    return {
        "simultaneous band": ((table["lower"] <= true) & (true <= table["upper"])).all(),
        "whole-period average": average["lower"]
        <= np.mean(truth(model.grid_, days))
        <= average["upper"],
    }


def simulated(effect: float, rng: np.random.Generator) -> dict[str, float]:
    model = FunctionalCrossoverModel().fit(*make_crossover(50, effect, 1.0, rng))
    return covers(model, lambda position, day: effect * crossover_effect(position, day))


def real(rng: np.random.Generator) -> dict[str, float]:
    counts, design = count_trial(rng)
    model = FunctionalCrossoverModel().fit(ActivityProfile().fit_transform(counts), design)
    return covers(model, lambda position, day: 0.0)


CASES = {
    "paper's simulation, δ = 0": partial(simulated, 0.0),
    "paper's simulation, δ = 0.06": partial(simulated, 0.06),
    "placebo trial, no effect": real,
}

if __name__ == "__main__":
    with open_study("bands", __doc__) as study:
        data_folder()
        found = {name: study.run(name, trial, 500) for name, trial in CASES.items()}
        study.show(
            "bands", [{"data": name} | dict(cell.apply(rate)) for name, cell in found.items()]
        )
