"""How often the checks of the data warn on real records, without a fault and with one planted."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.placebo import data_folder, step_counts
from benchmarks.study import cached, open_study, rate
from prolific_sk import check_trial, read_curves
from prolific_sk._output.sections import Names
from prolific_sk._report.trial import gaps_by_arm
from prolific_sk._review.checks import records_of
from prolific_sk._trial.checked import check_data

Table = tuple[pd.DataFrame, pd.DataFrame]

N_RUNS = 400
QT = {"subject": "RANDID", "period": "VISIT", "position": "TPT"}
# Its diets differ only in letter case, which periods may not, so two visits are used.
OMNICARB = {"columns": {"period": "diet", "position": "minute"}}
# Each file's name in the folder of trials, and the options that read it.
FILES = {
    "concentrations": [
        ("mavoglurant.csv.gz", {"columns": {"period": "OCC", "value": "DV"}}),
        ("omnicarb.csv.gz", OMNICARB | {"where": ["analyte=insulin", "diet=base,CG"]}),
        ("omnicarb.csv.gz", OMNICARB | {"where": ["analyte=glucose", "diet=base,CG"]}),
        ("potassiumRepeatedL.rda", {"columns": {"value": "aldo"}}),
        ("rabbit_insulin.rda", {"columns": {"position": "hours", "value": "blood sugar"}}),
    ],
    "other curves": [
        ("../qt_crossover.csv.gz", {"columns": QT | {"value": "QT"}}),
        ("arterial.csv.gz", {"columns": {"value": "Pressure"}}),
        ("dog_telemetry.csv.gz", {"columns": {"position": "hour"}, "where": "test=HR"}),
        ("amitriptyline.csv", {}),
        ("plantar_arch.csv.gz", {}),
        ("neptune_knee.csv.gz", {"where": "channel=2"}),
    ],
    "one number": [
        ("copd.rda", {"columns": {"value": "pefr"}}),
        ("copd.rda", {"columns": {"value": "nam"}}),
        ("milk_two_squares.rda", {"columns": {"value": "milk yield"}}),
        ("perceived_speed.rda", {"columns": {"value": "perceived speed"}}),
        ("sprint.rda", {"columns": {"value": "Time"}}),
        *(
            ("replicate_be.csv.gz", {"columns": {"value": "PK"}, "where": f"set={number}"})
            for number in range(1, 6)
        ),
    ],
}
KINDS = ["steps", *FILES]


@cached
def real_table(kind: str, number: int) -> Table:
    """The readings as they were measured, and each curve's subject, period and day."""
    if kind == "steps":
        counts, design = step_counts()
        return pd.DataFrame(counts)[design["period"] <= 2], design[design["period"] <= 2]
    name, options = FILES[kind][number]
    path = data_folder() / "trials" / name
    if name.startswith("mavoglurant"):  # the reader's common grid would hide each one's own times
        table = pd.read_csv(path).rename(columns={"ID": "subject", "OCC": "period"})
        table = table[table.groupby("subject")["period"].transform("nunique") == 2]
        curves = table.pivot_table("DV", ["subject", "period"], "TIME")
        return curves.reset_index(drop=True), curves.index.to_frame(index=False)
    curves, design = read_curves(path, **options)
    period = design["period" if "period" in design else "treatment"]
    design = design[["subject"]].assign(period=pd.factorize(period, sort=True)[0] + 1)
    has_values = curves.notna().any(axis=1)
    return curves[has_values], design[has_values]


def draw(kind: str, rng: np.random.Generator) -> Table:
    """Six to 24 subjects of one file, who alternate between two arms in a new random order."""
    curves, design = real_table(kind, int(rng.integers(len(FILES.get(kind, [0])))))
    subjects = rng.permutation(design["subject"].unique().tolist())[: rng.integers(6, 25)]
    place = pd.Index(subjects).get_indexer(design["subject"])
    design = design.assign(treatment=(place + design["period"]) % 2, sequence=place % 2)
    curves = curves[place >= 0].dropna(axis=1, how="all").astype(float)
    return curves.reset_index(drop=True), design[place >= 0].reset_index(drop=True)


def found(curves: pd.DataFrame, design: pd.DataFrame, subject: object = None) -> set[str]:
    """The blind checks that report anything, or that name this subject."""
    findings = check_trial(curves, design).findings
    rows = zip(findings["check"], findings["subjects"])
    return {check for check, named in rows if subject is None or subject in named}


def gaps_found(curves: pd.DataFrame, design: pd.DataFrame) -> bool:
    data = check_data(curves, design)
    [records] = records_of(data.channels, data.design, None)
    return any(gaps_by_arm(records, data.trial, data.trial.subjects, Names({}, {})))


def code(value: float, table: Table, rng: np.random.Generator) -> bool:
    """The code replaces one reading in twenty."""
    curves, design = table
    cells = np.flatnonzero(curves.notna())
    planted = np.zeros(curves.shape, bool)
    planted.flat[rng.choice(cells, max(2, len(cells) // 20), replace=False)] = True
    problems = check_trial(curves.mask(planted, value), design).findings
    return problems["remedy"].str.contains(f"missing=[{value:g}]", regex=False).any()


def one_period(design: pd.DataFrame, rng: np.random.Generator) -> tuple[object, np.ndarray]:
    keys = design[["subject", "period"]]
    chosen = keys.iloc[rng.integers(len(keys))]
    return chosen["subject"], (keys == chosen).all(axis=1).to_numpy()


def scale(factor: float, table: Table, rng: np.random.Generator) -> bool:
    curves, design = table
    subject, rows = one_period(design, rng)
    factors = np.where(rows, factor ** rng.choice([-1.0, 1.0]), 1)
    return "other-scale" in found(curves.mul(factors, axis=0), design, subject)


def slower(table: Table, rng: np.random.Generator) -> float:
    curves, design = table
    if curves.count(axis=1).min() < 60:  # planned samples have no rate
        return np.nan
    subject, rows = one_period(design, rng)
    lost = np.outer(rows, np.arange(curves.shape[1]) % 3 > 0)
    return "other-rate" in found(curves.mask(lost), design, subject)


def gaps(in_active: float, table: Table, rng: np.random.Generator) -> bool:
    """The other arm loses a tenth. Each period's own share has a beta distribution."""
    curves, design = table
    periods = design.groupby(["subject", "period"])
    mean = np.where(periods["treatment"].first() == 1, in_active, 0.1)
    shares = rng.beta(10 * mean, 10 * (1 - mean))[periods.ngroup()]
    return gaps_found(curves.mask(rng.random(curves.shape) < shares[:, None]), design)


def last_sample(table: Table, rng: np.random.Generator) -> float:
    curves, design = table
    if not 2 < curves.count(axis=1).max() <= 40:  # the review leaves devices' gaps to its picture
        return np.nan
    row, curves = rng.choice(np.flatnonzero(curves.count(axis=1) > 2)), curves.copy()
    curves.loc[row, curves.loc[row].last_valid_index()] = np.nan
    return "area-short" in found(curves, design, design["subject"][row])


FAULTS: dict[str, dict[str, Callable[[Table, np.random.Generator], float]]] = {
    "recurring-value": {str(value): partial(code, value) for value in (-999, -1, 0)},
    "other-scale": {f"{factor}": partial(scale, factor) for factor in (1000, 18, 2)},
    "other-rate": {"slower": slower},
    "gaps-by-arm": {f"{share:.0%}": partial(gaps, share) for share in (0.1, 0.3)},
    "area-short": {"shorter": last_sample},
}


def one_run(kind: str, rng: np.random.Generator) -> dict[str, float]:
    table = draw(kind, rng)
    alarms = found(*table) | ({"gaps-by-arm"} if gaps_found(*table) else set())
    results: dict[str, float] = {}
    for check, faults in FAULTS.items():
        results[f"{check}: none"] = check in alarms
        results |= {f"{check}: {name}": plant(table, rng) for name, plant in faults.items()}
    return results


def main() -> None:
    with open_study("data_checks", __doc__) as study:
        runs = {kind: study.run(kind, partial(one_run, kind), N_RUNS) for kind in KINDS}
        rows = []
        for name in runs["steps"]:
            cells = {kind: table[name].dropna() for kind, table in runs.items()}
            rates = {kind: rate(cell) if len(cell) else "" for kind, cell in cells.items()}
            rows.append({"check: fault": name} | rates)
        minor = (": -1", ": 1000", ": 10%")
        study.report("data checks", rows, lambda row: not row["check: fault"].endswith(minor))
        counts = pd.DataFrame({kind: table.count() for kind, table in runs.items()})
        fewer = counts[counts.lt(counts.max()).any(axis=1)]
        print(f"\nThe runs of faults that fit only some files:\n{fewer}")


if __name__ == "__main__":
    main()
