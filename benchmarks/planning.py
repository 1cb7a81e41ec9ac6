"""Power predicted from simulated pilots, against the power of fresh trials."""

from functools import partial

import numpy as np

from benchmarks.study import open_study, rate
from prolific_sk import PROLIFICTest, crossover_effect, estimate_power, make_crossover

# Real records have shifts and serial correlation; copies of a subject repeat both.
SIMULATE = partial(make_crossover, n_days=5, period_shift=0.5, serial_correlation=0.3)
TEST = PROLIFICTest(n_resamples=199)
EFFECTS = {
    "none": lambda position, day: 0.0 * position,
    "the paper's, δ = 0.005": lambda position, day: 0.005 * crossover_effect(position, day),
    "along the noise": lambda position, day: 0.17 * np.cos(2 * np.pi * position),
}


def fresh(effect: str, rng: np.random.Generator) -> dict[str, float]:
    table = estimate_power(
        TEST, SIMULATE, None, EFFECTS[effect], 60, n_trials=1, effect_spread=0, random_state=rng
    )
    return {"power": table["power"][0]}


def predicted(
    effect: str, n_pilot: int, n_trials: int, rng: np.random.Generator
) -> dict[str, float]:
    pilot = SIMULATE(n_pilot, random_state=rng)
    table = estimate_power(
        TEST, *pilot, EFFECTS[effect], 60, n_trials=n_trials, effect_spread=0, random_state=rng
    )
    return {"power": table["power"][0]}


if __name__ == "__main__":
    with open_study("planning", __doc__) as study:
        rows = []
        for effect in EFFECTS:
            row = {"effect": effect}
            row["fresh trials"] = rate(
                study.run(f"fresh, {effect}", partial(fresh, effect), 1000)["power"]
            )
            for n_pilot in (30, 12):
                work = partial(predicted, effect, n_pilot, 1 if study.quick else 10)
                power = study.run(f"pilot of {n_pilot}, {effect}", work, 100)["power"]
                row[f"pilots of {n_pilot}"] = f"{power.mean():.3f} ({power.sem():.3f})"
            rows.append(row)
        study.show("planning", rows)
