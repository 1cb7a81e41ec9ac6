"""The paper's size tables, for PROLIFIC and for the adapted Zhang-Chen test."""

from functools import partial

import numpy as np

from benchmarks.study import Study, open_study, rate
from prolific_sk import AdaptedZCTest, PROLIFICTest, make_crossover

ALPHAS = (0.01, 0.05, 0.10, 0.15)
# Koner, Staicu and Maity, 5,000 trials each: by null, subjects and the level of Stage 1.
PUBLISHED = {
    ("spectral", 50, 0.05): (0.012, 0.054, 0.106, 0.154),
    ("spectral", 50, 0.10): (0.013, 0.055, 0.106, 0.155),
    ("spectral", 100, 0.05): (0.012, 0.049, 0.097, 0.144),
    ("spectral", 100, 0.10): (0.012, 0.049, 0.097, 0.144),
    ("chi2", 50, 0.05): (0.063, 0.197, 0.306, 0.395),
    ("chi2", 50, 0.10): (0.063, 0.197, 0.304, 0.398),
    ("chi2", 100, 0.05): (0.059, 0.194, 0.308, 0.405),
    ("chi2", 100, 0.10): (0.058, 0.192, 0.308, 0.403),
    ("bootstrap", 50, 0.05): (0.003, 0.019, 0.037, 0.068),
    ("bootstrap", 50, 0.10): (0.003, 0.019, 0.038, 0.069),
    ("bootstrap", 100, 0.05): (0.003, 0.015, 0.038, 0.062),
    ("bootstrap", 100, 0.10): (0.003, 0.015, 0.038, 0.062),
}


def trial(null: str, n_subjects: int, rng: np.random.Generator) -> dict[str, float]:
    data = make_crossover(n_subjects, random_state=rng)
    kind = PROLIFICTest if null == "spectral" else AdaptedZCTest
    draws = 500 if null == "bootstrap" else 9999
    test = kind.as_published(
        0.9, null=null, n_resamples=draws, random_state=int(rng.integers(2**31))
    )
    result = {"0.1": test.fit(*data).global_p_value_, "warned": bool(test.notes_)}
    # A stricter Stage 1 changes nothing unless the looser one rejected.
    if (test.summary()["stage"] == "2a").any():
        test.set_params(alpha_carryover=0.05).fit(*data)
    return result | {"0.05": test.global_p_value_}


def table(study: Study, null: str, n_trials: int) -> list[dict[str, object]]:
    rows = []
    for n_subjects in (50, 100):
        found = study.run(f"{null} n={n_subjects}", partial(trial, null, n_subjects), n_trials)
        for level in (0.05, 0.10):
            row: dict[str, object] = {"null": null, "n": n_subjects, "α₁": level}
            gaps = []
            for alpha, paper in zip(ALPHAS, PUBLISHED[null, n_subjects, level]):
                rejects = found[str(level)] <= alpha
                row[f"α = {alpha}"] = f"{rate(rejects)} *{paper:.3f}*"
                error = np.sqrt(rejects.var(ddof=0) / len(found) + paper * (1 - paper) / 5000)
                gaps.append((rejects.mean() - paper) / error)
            row["largest gap, in SEs"] = f"{max(gaps, key=abs):+.1f}"
            rows.append(row | ({"warned": rate(found["warned"])} if null == "spectral" else {}))
    return rows


if __name__ == "__main__":
    with open_study("paper_size", __doc__) as study:
        study.report(
            "paper size", table(study, "spectral", 5000), lambda row: float(row["α₁"]) == 0.1
        )
        nulls = ("chi2", "bootstrap")
        rows = [row for null in nulls for row in table(study, null, 1000)]
        study.report(
            "competitor size", rows, lambda row: (int(row["n"]), float(row["α₁"])) == (50, 0.1)
        )
