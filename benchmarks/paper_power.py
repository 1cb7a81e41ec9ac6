"""Power on the paper's simulation, with and without carryover."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.study import open_study, rate
from prolific_sk import AdaptedZCTest, PowerCurveDisplay, PROLIFICTest, make_crossover

EFFECTS = (0.005, 0.03, 0.06, 0.09, 0.12)
TESTS = {
    "default": partial(PROLIFICTest, n_resamples=499),
    "as published": partial(PROLIFICTest.as_published, 0.9, n_resamples=1999),
    "Ad-ZC bootstrap": partial(AdaptedZCTest.as_published, 0.9, n_resamples=500),
}


def trial(n_subjects: int, effect: float, carryover: float, rng: np.random.Generator) -> dict:
    data = make_crossover(n_subjects, effect, carryover, rng)
    seed = int(rng.integers(2**31))
    return {name: make(random_state=seed).fit(*data).reject_ for name, make in TESTS.items()}


if __name__ == "__main__":
    with open_study("paper_power", __doc__) as study:
        figure, axes = plt.subplots(2, 2, figsize=(8, 6), sharey=True, layout="constrained")
        rows = []
        for ax, (n, carryover) in zip(axes.flat, [(50, 1), (50, 0), (100, 1), (100, 0)]):
            effects = EFFECTS[-1:] if study.quick else EFFECTS
            found = [
                study.run(
                    f"n={n} effect={e} carryover={carryover}", partial(trial, n, e, carryover), 300
                )
                for e in effects
            ]
            for name in TESTS:
                rates = {f"δ = {e}": rate(cell[name]) for e, cell in zip(effects, found)}
                rows.append({"n": n, "γ": carryover, "test": name} | rates)
                power = [cell[name].mean() for cell in found]
                curve = pd.DataFrame(
                    {"Effect δ": effects, "power": power, "n_trials": len(found[0])}
                )
                PowerCurveDisplay(curve).plot(ax, label=name if ax is axes[1, 1] else None)
            ax.set_title(f"n = {n}, {'with' if carryover else 'no'} carryover", size=10)
        study.show("paper power", rows)
        study.save_figure("paper_power", figure)
