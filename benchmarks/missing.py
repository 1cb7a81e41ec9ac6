"""The placebo trial with a tenth of the minutes missing, in blocks."""

from functools import partial

import numpy as np
from sklearn.pipeline import make_pipeline

from benchmarks.effects import DESIGNED_ON, Effect, brisker, later, sedated
from benchmarks.placebo import count_trial, data_folder
from benchmarks.study import open_study, rate
from prolific_sk import ActivityViews, PROLIFICTest

# At the size that suits the rivals, brisker counts are always found, which would hide the cost.
SIZES = {None: 0.0, brisker: 0.05, sedated: DESIGNED_ON[sedated], later: DESIGNED_ON[later]}


def trial(effect: Effect | None, rng: np.random.Generator) -> dict[str, float]:
    counts, design = count_trial(rng, effect, SIZES[effect])
    # One block a day of 48 to 240 minutes, which may run round midnight: 144 on average.
    start, length = rng.integers([0, 48], [1440, 241], (len(counts), 2)).T[..., None]
    gaps = (np.arange(1440) - start) % 1440 < length
    versions = {"complete": counts, "with gaps": np.where(gaps, np.nan, counts)}
    test = PROLIFICTest(n_resamples=999, random_state=int(rng.integers(2**31)))
    pipeline = make_pipeline(ActivityViews(), test)
    return {name: pipeline.fit(values, design)[-1].reject_ for name, values in versions.items()}


if __name__ == "__main__":
    with open_study("missing", __doc__) as study:
        data_folder()
        rows = []
        for effect, size in list(SIZES.items())[: 1 if study.quick else None]:
            name = f"{effect.__name__}, {size}" if effect else "none"
            found = study.run(name, partial(trial, effect), 200 if effect else 500)
            rows.append({"effect": name, "trials": len(found)} | dict(found.apply(rate)))
        study.show("missing", rows)
