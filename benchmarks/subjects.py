"""SubjectEffects on the noise of real step counts, and the intervals of covariates."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.placebo import data_folder, weekly_steps
from benchmarks.study import open_study, rate
from prolific_sk import SubjectEffects, make_design
from prolific_sk._questions.period_values import PeriodValues
from prolific_sk._report.consort import covariate_effects
from prolific_sk._trial.checked import check_data

N_TRIALS = 1000
DESIGNS = {
    "ABAB/BABA": ["ABAB", "BABA"],
    "ABB/BAA": ["ABB", "BAA"],
    "three cycles": ["ABABAB", "BABABA", "ABBAAB", "BAABBA"],
}
CASES = [
    ("normal", "ABAB/BABA", 6),
    ("normal", "ABAB/BABA", 30),
    ("normal", "ABB/BAA", 20),
    ("unequal", "three cycles", 20),
    ("unequal", "ABAB/BABA", 40),
    ("steps, shuffled", "ABAB/BABA", 20),
    ("steps", "ABAB/BABA", 24),
]


def untreated(noise: str, sequences: list[str], n: int, rng: np.random.Generator) -> pd.DataFrame:
    arms = np.array([list(letters) for letters in sequences])[rng.permutation(n) % len(sequences)]
    if noise.startswith("steps"):
        values = rng.choice(weekly_steps(), n, replace=False)
        values = rng.permuted(values, axis=1) if "shuffled" in noise else values
    else:
        sds = rng.lognormal(-0.25, 0.5, (n, 1)) if noise == "unequal" else 1
        values = sds * rng.normal(size=arms.shape) + rng.normal(0, 2, (n, 1))
    subject, period = np.indices(arms.shape).reshape(2, -1)
    columns = {"subject": subject, "period": period, "treatment": (arms == "A").ravel() * 1}
    return pd.DataFrame(columns | {"value": values.ravel()})


def own_effects(case: tuple, sd: float, rng: np.random.Generator) -> dict[str, float]:
    noise, design, n = case
    table = untreated(noise, DESIGNS[design], n, rng)
    # Responses are skewed: few subjects respond much more than the others.
    truth = 1 + sd * (rng.gamma(4, 1 / 2, n) - 2)
    values = table.pop("value") + truth[table["subject"]] * table["treatment"]
    fit = SubjectEffects().fit(values.to_frame(0), table)
    rows = fit.table_
    return {
        "rejects": fit.reject_,
        "covers": np.mean((rows["lower"] <= truth) & (truth <= rows["upper"])),
        "covers SD": fit.sd_interval_[0] <= sd <= fit.sd_interval_[1],
        "error": np.mean((rows["estimate"] - truth) ** 2),
        "raw error": np.mean((rows["raw"] - truth) ** 2),
    }


def covariates(n: int, rng: np.random.Generator) -> dict[str, float]:
    """One covariate changes from period to period, and one is fixed for a subject."""
    table = untreated("steps", DESIGNS["ABAB/BABA"], n, rng)
    table = table.assign(within=rng.normal(size=4 * n), between=rng.normal(size=n).repeat(4))
    truth = np.array([0.3, 1.5])
    values = table["value"] + table[["within", "between"]] @ truth
    data = check_data(values.to_frame(0), make_design(table, covariates=["within", "between"]))
    outcome = PeriodValues.of_whole_curves(data.observations(), "gaussian")
    rows = covariate_effects(outcome, outcome.model(), "auto", 0.95).set_index("covariate")
    covers = (rows["lower"] <= truth) & (truth <= rows["upper"])
    return dict(covers.add_suffix(": covers")) | dict(
        (rows["p_value"] <= 0.05).add_suffix(": found")
    )


def mean(values: pd.Series) -> str:
    return f"{values.mean():.3f} ({values.sem():.3f})"


if __name__ == "__main__":
    with open_study("subjects", __doc__) as study:
        data_folder()
        rows = []
        for case in CASES:
            alike, unlike = (
                study.run(f"{case}, SD {sd}", partial(own_effects, case, sd), N_TRIALS)
                for sd in (0, 1)
            )
            errors = unlike["error"].mean() / unlike["raw error"].mean()
            rows.append(
                dict(zip(["noise", "design", "subjects"], case))
                | {"false positives": rate(alike["rejects"]), "power": rate(unlike["rejects"])}
                | {
                    "effects covered": mean(unlike["covers"]),
                    "SD covered": rate(unlike["covers SD"]),
                }
                | {"squared error ÷ raw": f"{errors:.2f}"}
            )
        study.report("subject effects", rows)
        runs = {
            n: study.run(f"covariates, {n}", partial(covariates, n), N_TRIALS) for n in (12, 24)
        }
        study.show("covariates", [{"subjects": n} | dict(r.apply(rate)) for n, r in runs.items()])
