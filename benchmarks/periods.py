"""The printed line on periods and the warning about carryover: error rates and power."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.designs import WILLIAMS_3
from benchmarks.placebo import data_folder
from benchmarks.small_trials import DESIGNS, Outcome, draw_trial, holds
from benchmarks.study import open_study, rate
from prolific_sk import PROLIFICTest, analyze
from prolific_sk._report.estimates import CarryoverSection, EstimatesSection, PeriodsSection

OUTCOME = Outcome("QT", "gaussian", 20)
SEQUENCES = {"Williams, 3 arms": WILLIAMS_3} | {
    name: DESIGNS[name] for name in ("ABB/BAA", "the paper's")
}
N_SUBJECTS, N_TRIALS = 12, 500


def trial(
    sequences: list[str], drift: float, carryover: float, rng: np.random.Generator
) -> dict[str, bool]:
    """Every period after the first is ``drift`` ms higher. Each period has one number."""
    curves, design = draw_trial(rng, OUTCOME, sequences, N_SUBJECTS, carryover, shuffled=True)
    means = pd.DataFrame({0: curves.mean(axis=1) + drift * (design["period"] > 0)})
    test, seed = PROLIFICTest(n_resamples=199), int(rng.integers(2**31))
    analysis = analyze(means, design, test=test, random_state=seed)
    estimates = analysis.section(EstimatesSection).tables()["estimates"]
    return {
        "periods": analysis.section(PeriodsSection).summaries[None].p_value < 0.05,
        "warns": bool(analysis.section(CarryoverSection).warnings()),
        "holds": holds(estimates.iloc[0], OUTCOME.size),
    }


if __name__ == "__main__":
    with open_study("periods", __doc__) as study:
        data_folder()
        rows = []
        for name, sequences in SEQUENCES.items():
            neither, drifting, carried = (
                study.run(f"{name}, {sizes}", partial(trial, sequences, *sizes), N_TRIALS)
                for sizes in [(0, 0), (8, 0), (0, 0.5)]
            )
            rows.append(
                {
                    "design": name,
                    "periods differ: falsely": rate(neither["periods"]),
                    "by 8 ms": rate(drifting["periods"]),
                    "warning: falsely": rate(neither["warns"]),
                    "with carryover": rate(carried["warns"]),
                    "with carryover, it warns or the interval holds": rate(
                        np.maximum(carried["warns"], carried["holds"])
                    ),
                }
            )
        study.report("periods", rows)
