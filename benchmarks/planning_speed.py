"""``prolific power --activity`` on the step counts, beside release 0.2.0. Run it in a clone."""

import numpy as np

from benchmarks.placebo import data_folder
from benchmarks.release import released_source, run_on
from benchmarks.study import ROOT, open_study, rate

# The manual's command. The time is the processor's, which other work on the machine disturbs less.
OPTIONS = "--where usable=1 --covariates --activity --effect 20% --effect-spread 0.5 --jobs 1"
PROGRAM = """
import contextlib, io
from prolific_sk.cli import main

decisions, decide = [], sk.PROLIFICTest.decide

def recording(test):
    decisions.append(bool(decide(test)))
    return decisions[-1]

sk.PROLIFICTest.decide = recording
for extra in (["--trials", "1"], []):  # the first run loads what is imported late
    decisions.clear()
    printed, start = io.StringIO(), time.process_time()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        assert main(["power", *task, *extra, "--json"]) == 0
seconds = time.process_time() - start
print(json.dumps([seconds, decisions, json.loads(printed.getvalue())["power"]]))
"""


if __name__ == "__main__":
    with open_study("planning_speed", __doc__) as study, released_source("0.2.0") as released:
        pilot = str(data_folder().resolve() / "fitbit_steps.csv.gz")
        sizes, n_trials, n_rounds = ("12", 1, 1) if study.quick else ("20 40", 50, 3)
        ratios, before, now, same_tables = [], [], [], []
        for seed in range(n_rounds):
            options = f"{OPTIONS} --subjects {sizes} --trials {n_trials} --seed {seed}".split()
            old, new = (run_on(source, PROGRAM, pilot, *options) for source in (released, ROOT))
            ratios.append(old[0] / new[0])
            before, now = before + old[1], now + new[1]
            same_tables.append(old[2] == new[2])
        row = {
            "times as fast": f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
            "trials": len(now),
            "share significant": rate(now),
            "decisions that differ": np.sum(np.not_equal(before, now)),
            "same tables": "yes" if all(same_tables) else "no",
        }
        study.report("planning speed", [row])
