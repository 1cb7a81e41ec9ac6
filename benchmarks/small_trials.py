"""The ordinary model's confidence intervals in small trials, against the plain paired interval."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import trapezoid

from benchmarks.margins import qt_records
from benchmarks.placebo import data_folder, step_counts
from benchmarks.study import Study, cached, leading_estimates, open_study, rate
from prolific_sk._questions.estimates import baseline_imbalance
from prolific_sk._trial.checked import check_data
from prolific_sk._trial.columns import with_covariates

# A is the drug and B the control. A small letter is the washout after that arm.
DESIGNS = {
    "AB/BA": ["AB", "BA"],
    "the paper's": ["AaBb", "BbAa"],
    "ABB/BAA": ["ABB", "BAA"],
    "ABAB/BABA": ["ABAB", "BABA"],
    "Balaam's": ["AB", "BA", "AA", "BB"],
}
# Designs in which `lm` pools variances that may differ.
UNPAIRED = dict(list(DESIGNS.items())[1:]) | {
    "Williams, 3 arms": ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"],
    "Williams, 4 arms": ["ABDC", "BCAD", "CDBA", "DACB"],
    "parallel, 1:1": ["A", "B"],
    "parallel, 1:2": ["A", "B", "B"],
}
N_TRIALS = 500
# A subject's own effect is the mean effect times a gamma variable of mean 1 and this shape.
SHAPE = 4


@dataclass(frozen=True)
class Outcome:
    """``size`` is the mean effect: in ms for QT, and the logarithm of the factor for steps."""

    source: str
    family: str
    size: float

    def truth(self, size: float, equal: bool = False) -> float:
        """For the population from which the subjects are drawn."""
        if self.source == "QT":
            return size
        factor = np.exp(size) if equal else (1 - size / SHAPE) ** -SHAPE
        if self.family == "poisson":
            return factor
        return (factor - 1) * mean_steps()


OUTCOMES = {
    "steps × 1.4, ratio": Outcome("steps", "poisson", 0.33),
    "steps × 2, ratio": Outcome("steps", "poisson", 0.64),
    "steps × 1.4, difference": Outcome("steps", "gaussian", 0.33),
    "QT + 10 ms": Outcome("QT", "gaussian", 10),
    "QT + 40 ms": Outcome("QT", "gaussian", 40),
}


@cached
def records(source: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Untreated curves of the subjects who have four periods. Steps are summed by the hour."""
    if source == "QT":
        curves, design = qt_records()
        design = design[["subject"]].assign(period=design.groupby("subject").cumcount() + 1)
    else:
        minutes, design = step_counts()
        curves = pd.DataFrame(minutes.reshape(len(minutes), 24, 60).sum(axis=2))
    early = design["period"] <= 4
    kept = early & (
        design["period"].where(early).groupby(design["subject"]).transform("nunique") == 4
    )
    return curves[kept].reset_index(drop=True), design[kept].reset_index(drop=True)


@cached
def mean_steps() -> float:
    curves, design = records("steps")
    return curves.mean(axis=1).groupby([design["subject"], design["period"]]).mean().mean()


def draw_trial(
    rng: np.random.Generator,
    outcome: Outcome,
    sequences: list[str],
    n: int,
    carryover: float = 0,
    equal: bool = False,
    shuffled: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Only A acts, and on all subjects alike if ``equal``.

    ``carryover`` is the share of a subject's effect that stays for the period after the drug.
    If each subject's periods are ``shuffled``, the records have no period effect of their own.
    """
    curves, design = records(outcome.source)
    subject, labels = pd.factorize(design["subject"])
    subject, period = rng.permutation(len(labels))[subject], design["period"].to_numpy() - 1
    if shuffled:
        period = rng.permuted(np.tile(np.arange(4), (len(labels), 1)), axis=1)[subject, period]
    kept = (subject < n) & (period < len(sequences[0]))
    values, subject, period = curves.to_numpy()[kept], subject[kept], period[kept]
    sequence = (subject + rng.integers(len(sequences))) % len(sequences)
    letters = np.array(list(map(list, sequences)))
    treated = letters[sequence, period] == "A"
    after = (period > 0) & (letters[sequence, period - 1] == "A")
    response = outcome.size * (np.ones(n) if equal else rng.gamma(SHAPE, 1 / SHAPE, n))[subject]
    effect = (response * (treated + carryover * after))[:, None]
    if outcome.source == "QT":
        values = values + effect
    else:
        values = np.floor(values * np.exp(effect) + rng.random(values.shape))
    columns = {"subject": subject, "period": period, "sequence": sequence}
    design = pd.DataFrame(columns | {"treatment": treated * 1, "carryover": after * 1})
    if "C" in letters:
        arms = ["B", *sorted(set(letters.flat) - {"B"})]
        design = pd.DataFrame(
            columns | {"treatment": pd.Categorical(letters[sequence, period], arms, ordered=True)}
        )
    return pd.DataFrame(values, columns=curves.columns), design


def paired_interval(curves: pd.DataFrame, design: pd.DataFrame, outcome: Outcome) -> np.ndarray:
    """The t interval of each subject's treated mean against the control's, without washouts."""
    subject, period, treated = (
        design[name].to_numpy() for name in ("subject", "period", "treatment")
    )
    positions = curves.columns.to_numpy(float)
    means = curves.to_numpy().mean(axis=1)
    if outcome.source == "QT":
        means = trapezoid(curves.to_numpy(), positions) / np.ptp(positions)
    control = (treated == 0) & np.isin(period, period[treated == 1])
    on, off = (
        np.bincount(subject, means * rows) / np.bincount(subject, rows)
        for rows in (treated, control)
    )
    changes = np.log(on / off) if outcome.family == "poisson" else on - off
    error = changes.std(ddof=1) / np.sqrt(len(changes))
    return changes.mean() + np.array([-1, 1]) * stats.t.ppf(0.975, len(changes) - 1) * error


def holds(row: pd.Series, truth: float) -> bool:
    """A missing interval counts as a miss."""
    return bool(row["lower"] <= truth <= row["upper"])


def leading(outcome: Outcome, sequences: list[str], n: int, rng: np.random.Generator) -> dict:
    curves, design = draw_trial(rng, outcome, sequences, n)
    estimates = leading_estimates(curves, design, family=outcome.family)
    row, truth = estimates.table.iloc[0], outcome.truth(outcome.size)
    scale = np.log if outcome.family == "poisson" else float
    paired = paired_interval(curves, design, outcome)
    result = {
        "holds": holds(row, truth),
        "width": scale(row["upper"]) - scale(row["lower"]),
        "paired holds": paired[0] <= scale(truth) <= paired[1],
        "paired width": np.ptp(paired),
    }
    if estimates.differences is not None:
        difference = Outcome(outcome.source, "gaussian", outcome.size).truth(outcome.size)
        result["difference holds"] = holds(estimates.differences.iloc[0], difference)
    return result


def carried(
    outcome: Outcome, sequences: list[str], n: int, share: float, rng: np.random.Generator
) -> dict:
    curves, design = draw_trial(rng, outcome, sequences, n, share)
    estimates = leading_estimates(curves, design, family=outcome.family)
    row = estimates.carryover.iloc[0]
    return {
        "holds": holds(row, outcome.truth(share * outcome.size)),
        "found": row["p_value"] <= 0.05,
        "effect holds": holds(estimates.table.iloc[-1], outcome.truth(outcome.size)),
    }


def rare_counts(sequences: list[str], n: int, rng: np.random.Generator) -> dict:
    """One step in 10,000 is kept: about five counts a period, and none in some."""
    outcome = OUTCOMES["steps × 1.4, ratio"]
    curves, design = draw_trial(rng, outcome, sequences, n)
    counts = rng.binomial(curves.to_numpy(int), 1e-4)
    row = leading_estimates(counts, design, family="poisson").table.iloc[0]
    return {"holds": holds(row, outcome.truth(outcome.size)), "known": not np.isnan(row["lower"])}


def active_hours(sequences: list[str], n: int, rng: np.random.Generator) -> dict:
    curves, design = draw_trial(rng, Outcome("steps", "binomial", 0), sequences, n)
    row = leading_estimates(curves >= 250, design, family="binomial").table.iloc[0]
    return {"holds": holds(row, 1), "known": not np.isnan(row["lower"])}


def unpaired(outcome: Outcome, sequences: list[str], n: int, rng: np.random.Generator) -> dict:
    """Coverage with unequal and equal responses, and the price in width with equal ones."""
    unequal, equal = (
        check_data(*draw_trial(rng, outcome, sequences, n, equal=equal)) for equal in (False, True)
    )
    default, pooled, alike, alike_pooled = (
        leading_estimates(data, None, outcome.family, robust=robust).table.iloc[0]
        for data in (unequal, equal)
        for robust in ("auto", False)
    )
    scale = np.log if outcome.family == "poisson" else float
    widths = [scale(row["upper"]) - scale(row["lower"]) for row in (alike, alike_pooled)]
    return {
        "unequal responses": holds(default, outcome.truth(outcome.size)),
        "`lm`": holds(pooled, outcome.truth(outcome.size)),
        "equal responses": holds(alike, outcome.truth(outcome.size, equal=True)),
        "width": widths[0] / widths[1],
    }


def imbalance(n: int, size: float, rng: np.random.Generator) -> dict:
    """The QT trial's value before the dose is the baseline, and the effect reaches it too."""
    curves, design = draw_trial(rng, Outcome("QT", "gaussian", size), DESIGNS["AB/BA"], n)
    data = check_data(
        curves.iloc[:, 1:], with_covariates(design.assign(baseline=curves.iloc[:, 0]), ["baseline"])
    )
    return {"warns": baseline_imbalance(data) is not None}


def report_leading(study: Study) -> None:
    rows = []
    for name, outcome in OUTCOMES.items():
        for design in ("AB/BA", "the paper's"):
            sizes = (3, 4, 6, 8) if outcome.family == "poisson" else (4, 6, 8)
            for n in sizes[: 1 if study.quick else None]:
                work = partial(leading, outcome, DESIGNS[design], n)
                runs = study.run(f"{name}, {design}, {n}", work, N_TRIALS)
                known = runs.dropna(subset="width")
                row = {"outcome": name, "design": design, "subjects": n}
                row["no interval"] = len(runs) - len(known)
                row["holds the truth"] = rate(known["holds"])
                row["paired t holds it"] = rate(runs["paired holds"])
                row["width ÷ paired"] = f"{known['width'].mean() / runs['paired width'].mean():.2f}"
                if "difference holds" in runs:
                    row["as a difference"] = rate(known["difference holds"])
                rows.append(row)
    study.show("small trials", rows)


def report_other_outcomes(study: Study) -> None:
    rows = []
    for name, trial in {
        "rare counts × 1.4": rare_counts,
        "active hours, no effect": active_hours,
    }.items():
        for design, n in [("AB/BA", 4), ("the paper's", 8)]:
            runs = study.run(f"{name}, {design}, {n}", partial(trial, DESIGNS[design], n), N_TRIALS)
            known = runs["known"] == 1
            row = {"outcome": name, "design": design, "subjects": n, "no interval": sum(~known)}
            rows.append(row | {"holds the truth": rate(runs["holds"][known])})
    study.show("other outcomes", rows)


def report_unpaired(study: Study) -> None:
    rows = []
    for name in ("QT + 40 ms", "steps × 1.4, difference", "steps × 2, ratio"):
        n_trials = 1000 if name.startswith("QT") else 400
        for design, sequences in UNPAIRED.items():
            for n in (8, 18)[: 1 if study.quick else None]:
                work = partial(unpaired, OUTCOMES[name], sequences, n)
                runs = study.run(f"unpaired, {name}, {design}, {n}", work, n_trials)
                width = f"{runs.pop('width').mean():.2f}"
                row = {"outcome": name, "design": design, "subjects": n} | dict(runs.apply(rate))
                rows.append(row | {"width ÷ `lm`'s": width})
    study.show("robust intervals", rows)


def report_carryover(study: Study) -> None:
    rows = []
    for name in ("steps × 2, ratio", "QT + 40 ms"):
        for design in ("the paper's", "ABB/BAA"):
            for n in (6, 20)[: 1 if study.quick else None]:
                work = partial(carried, OUTCOMES[name], DESIGNS[design], n)
                none, some = (
                    study.run(
                        f"carryover {share}, {name}, {design}, {n}", partial(work, share), N_TRIALS
                    )
                    for share in (0, 0.3)
                )
                row = {"outcome": name, "design": design, "subjects": n}
                row["no carryover: holds the truth"] = rate(none["holds"])
                row["30%: holds the truth"] = rate(some["holds"])
                row["30%: excludes none"] = rate(some["found"])
                row["30%: the effect's interval holds"] = rate(some["effect holds"])
                rows.append(row)
    study.show("carryover intervals", rows)


def report_imbalance(study: Study) -> None:
    rows = []
    for n in (8, 22):
        row: dict[str, object] = {"subjects": n}
        for size in (0, 5, 10):
            runs = study.run(f"baseline {size}, {n}", partial(imbalance, n, size), N_TRIALS)
            row[f"{size} ms"] = rate(runs["warns"])
        rows.append(row)
    study.show("baseline imbalance", rows)


if __name__ == "__main__":
    with open_study("small_trials", __doc__) as study:
        data_folder()
        report_unpaired(study)
        report_leading(study)
        report_other_outcomes(study)
        report_carryover(study)
        report_imbalance(study)
