"""``estimate_power`` on the step counts, beside release 0.1.0. Use an idle machine, in a clone."""

import numpy as np
import pandas as pd

from benchmarks.placebo import data_folder, step_counts
from benchmarks.release import released_source, run_on
from benchmarks.speed import spread
from benchmarks.study import ROOT, open_study, rate

PROGRAM = """
from sklearn.pipeline import make_pipeline

decisions = []

def keep(decision):
    decisions.append(bool(decision))
    return decision

class Watched(sk.PROLIFICTest):
    if hasattr(sk.PROLIFICTest, "decide"):
        decide = lambda self: keep(sk.PROLIFICTest.decide(self))
    else:
        reject_ = property(lambda self: keep(sk.PROLIFICTest.reject_.fget(self)))

counts, design, n_trials, seed = task
test = make_pipeline(sk.ActivityProfile(), Watched())
for count in (1, n_trials):  # the first run loads what is imported late
    decisions.clear()
    start = time.perf_counter()
    sk.estimate_power(test, counts, design, 0.02, 33, effect_scale="log", n_trials=count,
                      random_state=seed)
print(json.dumps([time.perf_counter() - start, decisions]))
"""


if __name__ == "__main__":
    with open_study("planning_speed", __doc__) as study, released_source() as released:
        data_folder()
        counts, design = step_counts()
        pilots = {"array": counts}
        if not study.quick:
            pilots["DataFrame"] = pd.DataFrame(counts).rename(columns="m{:04d}".format)
        n_trials, n_rounds = (2, 1) if study.quick else (100, 3)
        rows = []
        for number, (form, pilot) in enumerate(pilots.items()):
            ratios, before, now = [], [], []
            for seed in range(number * n_rounds, (number + 1) * n_rounds):
                old, new = (
                    run_on(path, PROGRAM, pilot, design, n_trials, seed)
                    for path in (released, ROOT)
                )
                ratios.append(old[0] / new[0])
                before, now = before + old[1], now + new[1]
            rows.append(
                {
                    "pilot": form,
                    "times as fast": spread(ratios, 1),
                    "trials": len(now),
                    "power": rate(now),
                    "decisions that differ": np.sum(np.not_equal(before, now)),
                }
            )
        study.report("planning speed", rows)
