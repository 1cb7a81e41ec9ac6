"""How often equivalence is declared when the true effect lies on the margin, or is nil."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.placebo import count_trial, data_folder
from benchmarks.study import cached, open_study, rate
from prolific_sk import CurveEquivalenceTest, SummaryTest, adjust_for_baseline, make_crossover

WILLIAMS = ["ABC", "BCA", "CAB", "CBA", "ACB", "BAC"]
POSITIONS = np.linspace(0, 1, 21)
PEAK = np.exp(-(((POSITIONS - 0.25) / 0.03) ** 2) / 2)
Trial = tuple[pd.DataFrame, pd.DataFrame]


def simulated(
    rng: np.random.Generator,
    shape: np.ndarray | float,
    sequences: list[str],
    noise: float = 0.0,
    response: float = 0.0,
    **options,
) -> Trial:
    """Arm A has the effect 2 × ``shape``, varying between subjects by the CV ``response``.

    Its curves also move up and down as wholes, with the SD ``noise``.
    """
    options = {"n_subjects": 24, "n_days": 1, "n_points": len(POSITIONS)} | options
    curves, design = make_crossover(random_state=rng, sequences=sequences, **options)
    curves += rng.normal(0, 0.3, (len(curves), 1))
    treated = design["treatment"].isin([1, "A"]).to_numpy()
    own = 1 + response * rng.normal(size=design["subject"].max() + 1)[design["subject"]]
    extra = rng.normal(0, noise, (len(curves), 1))
    curves += treated[:, None] * (2 * own[:, None] * shape + extra)
    return pd.DataFrame(curves, columns=POSITIONS), design


@cached
def qt_records() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The QT trial less each arm's mean curve, so that each keeps its own variance."""
    ecgs = pd.read_csv(data_folder() / "qt_crossover.csv.gz")
    ecgs["QTcF"] = ecgs["QT"] / (ecgs["RR"] / 1000) ** (1 / 3)
    wide = ecgs.pivot_table(index=["RANDID", "VISIT", "EXTRT"], columns="TPT", values="QTcF")
    design = wide.index.to_frame(index=False).set_axis(["subject", "period", "treatment"], axis=1)
    return (wide - wide.groupby("EXTRT").transform("mean")).reset_index(drop=True), design


def qt(rng: np.random.Generator, drug: str, peak: bool, size: float) -> Trial:
    """Each subject's noise takes a random sign; the drug adds ``size`` ms, or that at 2.5 h."""
    noise, design = qt_records()
    subject = pd.factorize(design["subject"])[0]
    curves = noise * rng.choice([-1, 1], subject.max() + 1)[subject, None]
    where = curves.columns == 2.5 if peak else curves.columns > 0
    curves += size * np.outer(design["treatment"] == drug, where)
    arms = design["treatment"].replace({drug: "A"})
    order = ["Placebo", "A", *sorted(set(arms) - {"Placebo", "A"})]
    design = design.assign(treatment=pd.Categorical(arms, order, ordered=True), sequence=subject)
    return adjust_for_baseline(curves, design, (-0.5, 0))


def declared(
    make: Callable, margin: tuple, peak_at: float | None, rng: np.random.Generator
) -> dict:
    """The summary is the curve's mean, or its value at a narrow peak."""
    curves, design = make(rng)
    window = None if peak_at is None else (peak_at, peak_at)
    test = SummaryTest(window=window, margin=margin, n_resamples=1, random_state=0)
    row = test.fit(curves, design).contrasts_.iloc[0]
    curve = CurveEquivalenceTest(margin).fit(curves, design).contrasts_.iloc[0]
    return {
        "SummaryTest": row["equivalent"],
        "robust=False": row["ordinary_equivalent"],
        "CurveEquivalenceTest": curve["equivalent"],
        "paired t at each point": paired(curves, design, margin),
    }


def paired(curves: pd.DataFrame, design: pd.DataFrame, margin: tuple) -> float:
    """The plain analysis, which knows no periods or baselines."""
    arm = design["treatment"].astype("category").cat.codes
    means = curves.groupby([arm, design["subject"]]).mean()
    change = means.loc[1] - means.loc[0]
    if change.isna().all(axis=None):
        return np.nan
    half = stats.t.ppf(0.95, change.count() - 1) * change.sem()
    return ((change.mean() - half > margin[0]) & (change.mean() + half < margin[1])).all()


def steps(rng: np.random.Generator) -> dict[str, float]:
    counts, design = count_trial(rng)
    active = design["treatment"].to_numpy() == 1
    counts = counts.astype(float)
    counts[active] = np.floor(1.25 * counts[active] + rng.random(counts[active].shape))
    test = SummaryTest(log=True, margin=(0.8, 1.25), n_resamples=1, random_state=0)
    row = test.fit(counts, design).contrasts_.iloc[0]
    return {"SummaryTest": row["equivalent"], "robust=False": row["ordinary_equivalent"]}


def case(shape: np.ndarray | float, sequences: list[str], margin: float = 2, **options) -> Callable:
    make = partial(simulated, shape=shape, sequences=sequences, **options)
    return partial(declared, make, (-margin, margin), 0.25 if shape is PEAK else None)


def qt_case(drug: str, peak: bool, size: float = 10) -> Callable:
    make = partial(qt, drug=drug, peak=peak, size=size)
    return partial(declared, make, (-np.inf, 10), 2.5 if peak else None)


CASES = {
    "AB/BA, everywhere": case(1.0, ["AB", "BA"]),
    "AB/BA, a narrow peak": case(PEAK, ["AB", "BA"]),
    "AB/BA of 8, a narrow peak": case(PEAK, ["AB", "BA"], n_subjects=8),
    "parallel groups of 60, a narrow peak": case(PEAK, ["A", "B"], n_subjects=120),
    "Williams, dropouts, a narrow peak": case(PEAK, WILLIAMS, dropout=0.2),
    "Williams, one noisy arm, everywhere": case(1.0, WILLIAMS, noise=1.0),
    "Williams, one noisy arm, a narrow peak": case(PEAK, WILLIAMS, noise=2.0),
    "ABAB/BABA, responses vary by 25%": case(1.0, ["ABAB", "BABA"], response=0.25),
    "QT noise, dofetilide's, at 2.5 h": qt_case("Dofetilide", True),
    "QT noise, verapamil's, at 2.5 h": qt_case("Verapamil HCL", True),
    "step records, every count × 1.25": steps,
    "power: AB/BA, no effect, margin 0.8": case(0.0, ["AB", "BA"], margin=0.8),
    "power: QT noise, verapamil's, 4 ms everywhere": qt_case("Verapamil HCL", False, 4),
}
TRIALS = {name: 300 for name in CASES if name.startswith("power")} | {"AB/BA, everywhere": 3000}

SHOWN = ("AB/BA, every", "Williams, one noisy arm, a", "ABAB", "QT noise, dof", "step", "power")

if __name__ == "__main__":
    with open_study("margins", __doc__) as study:
        data_folder()
        cells = {
            name: study.run(name, trial, TRIALS.get(name, 1000)).dropna(axis=1)
            for name, trial in CASES.items()
        }
        study.report(
            "margins",
            [{"trial": name, "runs": len(c)} | dict(c.apply(rate)) for name, c in cells.items()],
            lambda row: row["trial"].startswith(SHOWN),
        )
