"""False claims when one arm loses samples, and bias when dropout depends on the response."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import trapezoid

from benchmarks.study import Study, leading_estimates, open_study, rate
from prolific_sk import SummaryTest

HOURS = np.array([0, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
N_TRIALS = 1000
LOSSES = {"the last sample": [24], "the last three": [8, 12, 24], "three at the peak": [1, 2, 3]}
DESIGNS = {"AB/BA": ["AB", "BA"], "ABAB/BABA": ["ABAB", "BABA"], "parallel": ["A", "B"]}


def concentrations(
    rng: np.random.Generator, sequences: list[str], lost: list[float], ratio: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated one-compartment curves of 24 subjects. Half of A's curves lack the ``lost``."""
    letters = np.array([list(sequences[n % 2]) for n in rng.permutation(24)])
    subject, period = np.indices(letters.shape).reshape(2, -1)
    treated = letters.ravel() == "A"
    level, absorption, elimination = np.exp(rng.normal(0, 0.25, (3, 24)))[:, subject, None]
    curves = np.exp(-0.08 * elimination * HOURS) - np.exp(-1.2 * absorption * HOURS)
    curves *= level * np.exp(
        rng.normal(0, 0.1, (len(curves), 1)) + rng.normal(0, 0.1, curves.shape)
    )
    curves[treated] *= ratio
    curves[np.ix_(treated & (rng.random(len(curves)) < 0.5), np.isin(HOURS, lost))] = np.nan
    design = pd.DataFrame({"subject": subject, "period": period, "treatment": treated * 1})
    return pd.DataFrame(curves, columns=HOURS), design


def own_areas(curves: pd.DataFrame) -> pd.DataFrame:
    """The plain analysis: each curve's area from its own samples."""
    seen = curves.notna().to_numpy()
    return pd.DataFrame([trapezoid(y[s], HOURS[s]) for y, s in zip(curves.to_numpy(), seen)])


def lost_samples(sequences: list[str], lost: list[float], rng: np.random.Generator) -> dict:
    def claims(ratio: float, summary: str, plain: bool = False, **settings) -> bool:
        curves, design = concentrations(rng, sequences, lost, ratio)
        test = SummaryTest(summary, n_resamples=199, random_state=rng, **settings)
        return test.fit(own_areas(curves) if plain else curves, design).decide()

    margin = {"log": True, "margin": (0.8, 1.25)}
    return {
        "false equivalence": claims(1.25, "area", **margin),
        "by each curve's own area": claims(1.25, "mean", plain=True, **margin),
        "false difference in the area": claims(1, "area", log=True),
        "in the mean": claims(1, "mean"),
        "power for a ratio of 1.1": claims(1.1, "area", log=True),
    }


def dropout(cause: str, effect: float, rng: np.random.Generator) -> dict:
    """AB/BA with 40 subjects, of whom the quarter that fared worst leaves after period 1."""
    n, first = 40, np.arange(40) % 2
    treated = np.column_stack([first, 1 - first])
    level, response = rng.normal(0, 1.5, n), effect * rng.gamma(4, 1 / 4, n)
    values = level[:, None] + treated * response[:, None] + rng.normal(size=(n, 2))
    fared = {
        "chance": rng.normal(size=n),
        "the value": values[:, 0],
        "the change": values[:, 0] - level,
    }
    stays = fared[cause] > np.quantile(fared[cause], 0.25)
    subject, period = np.nonzero(np.column_stack([np.ones(n, bool), stays]))
    design = pd.DataFrame({"subject": subject, "period": period})
    design["treatment"] = treated[subject, period]
    row = leading_estimates(values[subject, period][:, None], design).table.iloc[0]

    # The likelihood estimate: period 2 is predicted from period 1 for those who left.
    predictors = np.column_stack([np.ones(n), first, values[:, 0]])
    second = predictors @ np.linalg.lstsq(predictors[stays], values[stays, 1], rcond=None)[0]
    likelihood = stats.linregress(first, values[:, 0] - second).slope / 2
    return {
        "holds": row["lower"] <= effect <= row["upper"],
        "bias": row["estimate"] - effect,
        "bias of the likelihood estimate": likelihood - effect,
    }


def report_lost_samples(study: Study) -> None:
    rows = []
    for design, sequences in DESIGNS.items():
        for name, lost in LOSSES.items():
            runs = study.run(f"{design}, {name}", partial(lost_samples, sequences, lost), N_TRIALS)
            rows.append({"design": design, "lost": name} | dict(runs.apply(rate)))
    study.report("lost samples", rows, lambda row: row["design"] == "AB/BA")


def report_dropout(study: Study) -> None:
    rows = []
    for cause in ("chance", "the value", "the change"):
        for effect in (0, 1):
            runs = study.run(
                f"dropout, {cause}, {effect}", partial(dropout, cause, effect), N_TRIALS
            )
            row = {"dropout follows": cause, "effect": effect, "coverage": rate(runs.pop("holds"))}
            rows.append(
                row | {name: f"{b.mean():+.3f} ({b.sem():.3f})" for name, b in runs.items()}
            )
    study.report("dropout", rows, lambda row: row["effect"] != 0)


if __name__ == "__main__":
    with open_study("lost_data", __doc__) as study:
        report_lost_samples(study)
        report_dropout(study)
