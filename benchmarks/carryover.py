"""False positives and power of CarryoverTest on real step counts, against the plain analyses."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.pipeline import make_pipeline

from benchmarks.designs import WILLIAMS_3, WILLIAMS_4
from benchmarks.effects import HOURS, brisker
from benchmarks.placebo import data_folder, step_counts
from benchmarks.study import Study, open_study, rate
from prolific_sk import ActivityViews, CarryoverTest, PROLIFICTest
from prolific_sk._trial.sequences import parse_sequences

ALPHA = 0.10
N_RESAMPLES = 199
WASHOUTS = ["A-B-", "B-A-"]
NO_WASHOUTS = {"Williams, 3 arms": WILLIAMS_3, "ABB/BAA": ["ABB", "BAA"]}
OTHERS = {"Williams, 4 arms": WILLIAMS_4, "Latin square, 3 arms": WILLIAMS_3[:3]}

# From the day of the period, the share of the carryover's log ratio in each minute.
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "steady": lambda day: np.ones_like(day),
    "fading": lambda day: 0.5 ** (day - 1),
    "evening": lambda day: np.ones_like(day) * ((HOURS >= 18) & (HOURS < 22)),
}
# Ratios at which the plain analysis has middling power, by number of subjects.
RATIOS = {
    33: {"steady": 1.1, "fading": 1.3, "evening": 1.3},
    12: {"steady": 1.2, "fading": 1.6, "evening": 1.6},
}
MODEL_RATIOS = {33: {"steady": 1.15, "fading": 1.8}, 12: {"steady": 1.3, "evening": 2.0}}


def simulate(
    sequences: list[str],
    n_subjects: int,
    treatment: float,
    carryover: float,
    shape: str,
    rng: np.random.Generator,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Four weeks of untreated people, cut into equal periods. Only A acts, and carries over.

    Each subject's two log ratios are multiplied by a gamma variable of mean 1 and shape 4.
    """
    counts, records = step_counts()
    planned = parse_sequences(sequences)
    period, day = np.divmod(7 * records["period"] + records["day"] - 8, 28 // planned.n_periods)
    everyone = records["subject"].unique()
    chosen = rng.choice(everyone, min(n_subjects, len(everyone)), replace=False)
    rows = (records["subject"].isin(chosen) & (period < planned.n_periods)).to_numpy()
    subject, period, day = (
        pd.factorize(records["subject"][rows])[0],
        period[rows].to_numpy(),
        day[rows].to_numpy() + 1,
    )
    sequence = planned.allocate(len(chosen), None, rng)[subject]
    design = pd.DataFrame(
        {"subject": subject, "period": period + 1, "day": day, "sequence": sequence}
        | planned.columns(sequence, period)
    )
    response = rng.gamma(4, 1 / 4, len(chosen))[subject, None]
    on_a = planned.arm[sequence, period] == 1
    after_a = (period > 0) & (planned.arm[sequence, period - 1] == 1)
    counts = counts[rows]
    counts[on_a] = brisker(counts[on_a], np.log(treatment) * response[on_a], day, rng)
    if carryover != 1:
        size = np.log(carryover) * response[after_a] * SHAPES[shape](day[after_a, None] * 1.0)
        counts[after_a] = brisker(counts[after_a], size, day, rng)
    return counts, design


def carryover_tests(
    counts: np.ndarray, design: pd.DataFrame, rng: np.random.Generator
) -> dict[str, float]:
    options = {"n_resamples": N_RESAMPLES, "random_state": int(rng.integers(2**31))}
    views = make_pipeline(ActivityViews(), PROLIFICTest())
    try:
        return {
            "views": CarryoverTest(views, **options).fit(counts, design).p_value_,
            "raw counts": CarryoverTest(**options).fit(counts, design).p_value_,
        }
    except ValueError:  # in a small trial, all of a sequence's subjects may lack a period
        return {"views": np.nan, "raw counts": np.nan}


def period_totals(counts: np.ndarray, design: pd.DataFrame) -> pd.DataFrame:
    keys = ["subject", "sequence", "period"]
    return design[keys].assign(total=counts.sum(axis=1)).groupby(keys, as_index=False).mean()


def t_tests(counts: np.ndarray, design: pd.DataFrame) -> dict[str, float]:
    """Each subject's first washout less the second, compared between the two sequences."""
    totals = period_totals(counts, design).set_index(["sequence", "subject", "period"])["total"]
    table = totals.unstack()[[2, 4]].dropna()
    changes = {"t-test": table[2] - table[4], "t-test on logs": np.log(table[2] / table[4])}
    return {name: stats.ttest_ind(d.loc[0], d.loc[1]).pvalue for name, d in changes.items()}


def linear_models(
    counts: np.ndarray, design: pd.DataFrame, sequences: list[str]
) -> dict[str, float]:
    """The F test of carryover in lm(total ~ subject + period + treatment + carryover)."""
    table, arms = period_totals(counts, design), parse_sequences(sequences).arm
    before = np.pad(arms, ((0, 0), (1, 0)))
    place = table["sequence"], table["period"] - 1
    factors = table["subject"], table["period"], arms[place], before[place]
    blocks = [pd.get_dummies(factor).to_numpy(float) for factor in factors]
    outcomes = np.column_stack([table["total"], np.log(table["total"])])
    squares, ranks = [], []
    for matrix in (np.hstack(blocks[:3]), np.hstack(blocks)):
        coefficients, _, rank, _ = np.linalg.lstsq(matrix, outcomes, rcond=1e-9)
        squares.append(np.sum((outcomes - matrix @ coefficients) ** 2, axis=0))
        ranks.append(rank)
    n_terms, df = ranks[1] - ranks[0], len(table) - ranks[1]
    ratios = (squares[0] - squares[1]) / n_terms / (squares[1] / df)
    return dict(zip(["lm", "lm on logs"], stats.f.sf(ratios, n_terms, df)))


def trial(scenario: tuple, rng: np.random.Generator) -> dict[str, float]:
    sequences = scenario[0]
    counts, design = simulate(*scenario, rng)
    if sequences == WASHOUTS:
        return carryover_tests(counts, design, rng) | t_tests(counts, design)
    return carryover_tests(counts, design, rng) | linear_models(counts, design, sequences)


def run_cell(study: Study, name: str, scenario: tuple, n_trials: int) -> dict[str, object]:
    _, n_subjects, treatment, carryover, shape = scenario
    effect = "none" if carryover == 1 else f"{shape}, × {carryover}"
    cell = f"{name}, {n_subjects} subjects, treatment {treatment}, carryover {effect}"
    p_values = study.run(cell, partial(trial, scenario), n_trials)
    row = {"subjects": n_subjects, "treatment": f"× {treatment}", "carryover": effect}
    row |= {"trials": len(p_values), "refused": p_values["views"].isna().sum()}
    return row | dict((p_values <= ALPHA).apply(rate))


def with_washouts(study: Study) -> None:
    size, power = [], []
    for n_subjects, ratios in RATIOS.items():
        for treatment in (1.4, 3):
            scenario = (WASHOUTS, n_subjects, treatment, 1, "steady")
            size.append(run_cell(study, "washouts", scenario, 1000))
        for shape, ratio in ratios.items():
            scenario = (WASHOUTS, n_subjects, 1.4, ratio, shape)
            is_close = (n_subjects, shape) == (12, "steady")
            power.append(run_cell(study, "washouts", scenario, 800 if is_close else 300))
    shown = [row for row in size if row["treatment"] == "× 3"]
    shown += [row for row in power if "evening" not in row["carryover"]]
    study.report("carryover with washouts", size + power, shown.__contains__)


def without_washouts(study: Study) -> None:
    size, power = [], []
    for name, sequences in NO_WASHOUTS.items():
        for n_subjects, ratios in MODEL_RATIOS.items():
            scenario = (sequences, n_subjects, 3, 1, "steady")
            size.append({"design": name} | run_cell(study, name, scenario, 1000))
            for shape, ratio in ratios.items():
                scenario = (sequences, n_subjects, 1.4, ratio, shape)
                power.append({"design": name} | run_cell(study, name, scenario, 300))
    study.report(
        "carryover without washouts",
        size + power,
        lambda row: row["subjects"] == 33 and "fading" not in row["carryover"],
    )


def other_designs(study: Study) -> None:
    """Other squares, trials of few subjects, and a single washout."""
    cases = [(name, sequences, 12, 1.3) for name, sequences in OTHERS.items()]
    cases += [(name, sequences, 6, 1.6) for name, sequences in NO_WASHOUTS.items()]
    cases += [("A-B/B-A", ["A-B", "B-A"], 33, 1.3)]
    rows = []
    for name, sequences, n_subjects, ratio in cases:
        for treatment, carryover in ((3, 1), (1.4, ratio)):
            scenario = (sequences, n_subjects, treatment, carryover, "steady")
            rows.append({"design": name} | run_cell(study, name, scenario, 300))
    study.show("carryover in other designs", rows)


if __name__ == "__main__":
    with open_study("carryover", __doc__) as study:
        data_folder()
        with_washouts(study)
        without_washouts(study)
        other_designs(study)
