"""Processor time of the tests and of a whole report, over that of 0.2.0. Run it in a clone."""

import numpy as np

from benchmarks.release import released_source, run_on
from benchmarks.study import ROOT, open_study

# Each task runs first on a small trial, which loads what is imported late.
PROGRAM = """
from sklearn.pipeline import make_pipeline

seed, sizes = task

def test_of(make, **size):
    trial = sk.make_crossover(random_state=seed, **size)
    return lambda: make(random_state=0).fit(*trial).global_p_value_

def tasks(n_subjects, n_days, n_points):
    cats = sk.make_activity_trial(n_subjects, n_days=n_days, random_state=seed, as_frame=True)
    views = make_pipeline(sk.ActivityViews(), sk.PROLIFICTest(random_state=0))
    large = {"n_subjects": n_subjects, "n_days": n_days, "n_points": n_points}
    return {
        "as published, the paper's simulation": test_of(
            sk.PROLIFICTest.as_published, n_subjects=min(n_subjects, 50)
        ),
        "default, the paper's simulation": test_of(sk.PROLIFICTest, n_subjects=min(n_subjects, 50)),
        "as published, the cat study's size": test_of(sk.PROLIFICTest.as_published, **large),
        "default, the cat study's size": test_of(sk.PROLIFICTest, **large),
        "views and test, the cat study's size": lambda: views.fit(*cats)[-1].global_p_value_,
        "`analyze` and its report, the cat study's size": lambda: sk.analyze(
            *cats, activity=True, random_state=0
        ).to_html(),
    }

times = {}
for size in sizes:
    for name, work in tasks(*size).items():
        start = time.process_time()
        work()
        times[name] = time.process_time() - start
print(json.dumps(times))
"""
SMALL, CAT_STUDY = (8, 2, 20), (58, 20, 1021)


if __name__ == "__main__":
    with open_study("last_release", __doc__) as study, released_source("0.2.0") as released:
        sizes, n_rounds = ([SMALL], 1) if study.quick else ([SMALL, CAT_STUDY], 9)
        ratios: dict[str, list[float]] = {}
        for seed in range(n_rounds):
            old, new = (run_on(source, PROGRAM, seed, sizes) for source in (released, ROOT))
            for name in new:
                ratios.setdefault(name, []).append(new[name] / old[name])
        rows = [
            {
                "task": name,
                "time over that of 0.2.0": "{1:.2f} ({0:.2f} to {2:.2f})".format(
                    *np.percentile(values, [0, 50, 100])
                ),
            }
            for name, values in ratios.items()
        ]
        study.report("last release", rows)
