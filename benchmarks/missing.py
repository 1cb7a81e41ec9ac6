"""The placebo trial with a tenth of the minutes missing, in blocks."""

from functools import partial

import numpy as np
from sklearn.pipeline import make_pipeline

from benchmarks.placebo import EFFECTS, MINUTES, data_folder, placebo_trial
from benchmarks.study import open_study, rate
from prolific_sk import ActivityProfile, PROLIFICTest


def trial(effect: str, share: float, rng: np.random.Generator) -> dict[str, float]:
    logs, design = placebo_trial(rng, lambda day: share * EFFECTS[effect](day))
    # One block a day of 48 to 240 minutes, which may run round midnight: 144 on average.
    start, length = rng.integers([0, 48], [1440, 241], (len(logs), 2)).T[..., None]
    versions = {"gaps": np.where((MINUTES - start) % 1440 < length, np.nan, logs), "complete": logs}
    test = PROLIFICTest(n_resamples=999, random_state=int(rng.integers(2**31)))
    pipeline = make_pipeline(ActivityProfile(log=False), test)
    return {name: pipeline.fit(values, design)[-1].reject_ for name, values in versions.items()}


if __name__ == "__main__":
    with open_study("missing", __doc__) as study:
        data_folder()
        # At full size the effects are nearly always found, which would hide the cost.
        cases = [("none", 1.0)] + [
            (effect, share) for effect in list(EFFECTS)[1:] for share in (1.0, 0.5)
        ]
        rows = []
        for effect, share in cases[:2] if study.quick else cases:
            name = effect if share == 1 else f"{effect}, half size"
            found = study.run(name, partial(trial, effect, share), 500 if effect == "none" else 200)
            rates = {"complete": rate(found["complete"]), "with gaps": rate(found["gaps"])}
            rows.append({"effect": name, "trials": len(found)} | rates)
        study.report("missing", rows)
