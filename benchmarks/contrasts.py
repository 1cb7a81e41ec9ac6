"""False positives and power of planned contrasts and subgroups, on real noise."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.designs import WILLIAMS_3, WILLIAMS_4
from benchmarks.placebo import count_trial, data_folder, step_counts
from benchmarks.small_trials import OUTCOMES, SHAPE, Outcome, draw_trial
from benchmarks.study import Study, open_study, rate
from prolific_sk import ContrastTest, SubgroupTest

ALPHA = 0.05
N_RESAMPLES = 199
DESIGNS = {
    "Williams, 3 arms": WILLIAMS_3,
    "Williams, 4 arms": WILLIAMS_4,
    "4 arms in blocks of 3": [sequence[:3] for sequence in WILLIAMS_4],
}
STRONG = ("QT + 40 ms", "steps × 2, ratio")
# The column that a brief effect reaches, and its size: in ms, or the logarithm of a factor.
BRIEF = {"QT": (2.5, {12: 24, 20: 17}), "steps": (18, {12: 1.1, 20: 0.8})}


def contrast_test(
    contrasts: list[str], outcome: Outcome, rng: np.random.Generator, **options: object
) -> ContrastTest:
    return ContrastTest(
        contrasts, family=outcome.family, n_resamples=N_RESAMPLES, random_state=rng, **options
    )


def null_contrasts(
    outcome: Outcome, sequences: list[str], n: int, rng: np.random.Generator
) -> dict[str, bool]:
    """Only A acts. The family holds every pair of the other arms, and A against the control."""
    trial = draw_trial(rng, outcome, sequences, n)
    nulls = ["C - B", "D - B", "D - C"] if "D" in "".join(sequences) else ["C - B"]
    table = contrast_test([*nulls, "A - B"], outcome, rng).fit(*trial).table_.iloc[:-1]
    return {
        "summary": table["p_value"][0] <= ALPHA,
        "along the curve": table["curve_p_value"][0] <= ALPHA,
        "family, summary": table["adjusted_p_value"].min() <= ALPHA,
        "family, along the curve": table["adjusted_curve_p_value"].min() <= ALPHA,
    }


def add_effect(
    curves: pd.DataFrame, sizes: np.ndarray, source: str, rng: np.random.Generator
) -> pd.DataFrame:
    if source == "QT":
        return curves + sizes
    return np.floor(curves * np.exp(sizes) + rng.random(curves.shape))


def responses(design: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    subject, labels = pd.factorize(design["subject"])
    return rng.gamma(SHAPE, 1 / SHAPE, len(labels))[subject, None]


def two_active_arms(
    outcome: Outcome, sequences: list[str], n: int, rng: np.random.Generator
) -> dict[str, bool]:
    """A and C have the same mean effect, but a subject's responses to them are unrelated."""
    curves, design = draw_trial(rng, outcome, sequences, n)
    on_c = (design[["treatment"]] == "C").to_numpy()
    curves = add_effect(curves, outcome.size * responses(design, rng) * on_c, outcome.source, rng)
    row, ordinary = (
        contrast_test(["C - A"], outcome, rng, robust=robust).fit(curves, design).table_.iloc[0]
        for robust in ("auto", False)
    )
    return {
        "summary": row["p_value"] <= ALPHA,
        "with `robust=False`": ordinary["p_value"] <= ALPHA,
        "along the curve": row["curve_p_value"] <= ALPHA,
    }


def max_t(changes: np.ndarray, rng: np.random.Generator) -> float:
    """The p-value of the largest one-sample t, with the subjects' signs flipped."""
    changes = changes[:, np.ptp(changes, axis=0) > 0]
    signs = np.vstack([np.ones(len(changes)), rng.choice([-1, 1], (N_RESAMPLES, len(changes)))])
    largest = np.max(np.abs(signs @ changes) / np.sqrt(np.sum(changes**2, axis=0)), axis=1)
    return np.mean(largest >= largest[0] * (1 - 1e-12))


def brief_effect(
    outcome: Outcome, sequences: list[str], n: int, rng: np.random.Generator
) -> dict[str, bool]:
    """Beside the strong arm A, C acts at one time."""
    curves, design = draw_trial(rng, outcome, sequences, n)
    time, sizes = BRIEF[outcome.source]
    where = (design[["treatment"]] == "C").to_numpy() * (curves.columns == time)
    curves = add_effect(curves, sizes[n] * responses(design, rng) * where, outcome.source, rng)
    row = contrast_test(["C - B"], outcome, rng).fit(curves, design).table_.iloc[0]
    means = curves.groupby([design["treatment"], design["subject"]], observed=True).mean()
    means = np.log1p(means) if outcome.source == "steps" else means
    changes = (means.loc["C"] - means.loc["B"]).dropna(how="all").fillna(0).to_numpy()
    return {
        "along the curve": row["curve_p_value"] <= ALPHA,
        "max-t": max_t(changes, rng) <= ALPHA,
    }


def subgroups(
    n_periods: int, in_least_active: float, in_others: float, rng: np.random.Generator
) -> dict[str, bool]:
    """The sizes are the logarithms of factors. Two periods are the first and the third week."""
    counts, design = count_trial(rng)
    totals = pd.Series(step_counts()[0].sum(axis=1)).groupby(design["subject"]).mean()
    least_active = design["subject"].isin(totals.nsmallest(9).index).to_numpy()
    sizes = np.where(least_active, in_least_active, in_others)[:, None] * responses(design, rng)
    hours = pd.DataFrame(counts.reshape(len(counts), 24, 60).sum(axis=2))
    hours = add_effect(hours, sizes * design[["treatment"]].to_numpy(), "steps", rng)
    design["group"] = np.where(least_active, "least active", "others")
    if n_periods == 2:
        kept = design["period"].isin([1, 3])
        hours, design = hours[kept], design[kept].drop(columns="carryover")
    test = SubgroupTest("group", family="poisson", n_resamples=N_RESAMPLES, random_state=rng)
    test.fit(hours, design)
    keys = [design[name] for name in ("group", "subject", "treatment")]
    own = np.log(hours.sum(axis=1).groupby(keys).mean()).unstack().diff(axis=1)[1].dropna()
    welch = stats.ttest_ind(own["least active"], own["others"], equal_var=False)
    return {
        "summary": test.p_value_ <= ALPHA,
        "along the curve": test.curve_p_value_ <= ALPHA,
        "Welch's t-test": welch.pvalue <= ALPHA,
    }


def on_real_noise(
    study: Study, trial: Callable, designs: list[str], sizes: tuple[int, ...], of_steps: int
) -> list[dict]:
    """1,000 trials a cell, but ``of_steps`` for the step counts, which take longer."""
    rows = []
    for name in STRONG:
        n_trials = 1000 if name.startswith("QT") else of_steps
        for design in designs:
            for n in sizes[: 1 if study.quick else None]:
                work = partial(trial, OUTCOMES[name], DESIGNS[design], n)
                runs = study.run(f"{trial.__name__}, {name}, {design}, {n}", work, n_trials)
                rows.append(
                    {"arm A": name, "design": design, "subjects": n} | dict(runs.apply(rate))
                )
    return rows


def of_subgroups(study: Study) -> list[dict]:
    sizes = {"× 1": 0, "× 1.4": 0.33, "× 2": 0.64}
    rows = []
    for design, n_periods in {"the paper's": 4, "AB/BA": 2}.items():
        for first, second in [("× 1.4", "× 1.4"), ("× 2", "× 1"), ("× 1", "× 1.4")]:
            work = partial(subgroups, n_periods, sizes[first], sizes[second])
            runs = study.run(f"subgroups, {design}, {first}, {second}", work, 1000)
            row = {"design": design, "the 9 least active": first, "the other 24": second}
            rows.append(row | dict(runs.apply(rate)))
    return rows


if __name__ == "__main__":
    with open_study("contrasts", __doc__) as study:
        data_folder()
        study.report("subgroups", of_subgroups(study), lambda row: row["design"] == "the paper's")
        study.show(
            "null contrasts", on_real_noise(study, null_contrasts, list(DESIGNS), (12,), 400)
        )
        others = list(DESIGNS)[1:]
        rows = on_real_noise(study, brief_effect, others, (12, 20), 1000)
        study.report("brief contrast", rows, lambda row: row["subjects"] == 20)
        study.show("two active arms", on_real_noise(study, two_active_arms, others[:1], (12,), 400))
