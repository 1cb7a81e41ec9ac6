"""Two simulated cases in which a plain version of the analysis makes false claims."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.study import leading_estimates, open_study, rate
from prolific_sk import PointwiseTest, SummaryTest, make_crossover
from prolific_sk._notes import collect, with_code
from prolific_sk._trial.checked import check_data

N_POINTS = 8


def odds(n_subjects: int, bump: float, rng: np.random.Generator) -> dict[str, float]:
    """0/1 curves with a log odds ratio of 2, and ``bump`` more at the first two points."""
    design = make_crossover(n_subjects, sequences=["AB", "BA"], n_days=3, random_state=rng)[1]
    subject, active = design["subject"].to_numpy() - 1, design[["treatment"]].to_numpy()
    levels = rng.normal(-1, 1.5, (n_subjects, 1)) + rng.normal(size=(n_subjects, N_POINTS))
    logits = levels[subject] + np.linspace(-1.5, 1.5, N_POINTS)
    logits += active * (2 + bump * (np.arange(N_POINTS) < 2))
    events = (rng.random(logits.shape) < expit(logits)).astype(float)
    test = PointwiseTest(family="binomial", n_resamples=199, random_state=rng).fit(events, design)
    return {"varies": test.constant_p_value_ <= 0.05}


def period_means(curves: np.ndarray, design: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    keys = [design[name].to_numpy() for name in ("subject", "period", "treatment")]
    means = pd.DataFrame(curves).groupby(keys).mean()
    periods = means.index.to_frame(index=False, name=["subject", "period", "treatment"])
    return means.reset_index(drop=True), periods


def days(stops_early: bool, rng: np.random.Generator) -> dict[str, float]:
    """No effect, and values that rise by one standard deviation a day."""
    design = make_crossover(16, sequences=["AB", "BA"], n_days=4, random_state=rng)[1]
    design["day"] = design.groupby(["subject", "period"]).cumcount()
    curves = rng.normal(size=(len(design), 1)) + rng.normal(size=(len(design), N_POINTS))
    curves += design[["day"]].to_numpy()
    lost = rng.random(len(design)) < 0.2
    if stops_early:
        stops = (rng.random(16) < 0.75)[design["subject"] - 1]
        lost = (stops & (design["treatment"] == 1) & (design["day"] > 1)).to_numpy()
    data = check_data(curves[~lost], design[~lost])
    with collect(silent=True) as notes:
        [row] = leading_estimates(data, None).table.to_dict("records")
        summary = SummaryTest(n_resamples=19).fit(data).interval_
        plain = (
            SummaryTest(n_resamples=19).fit(*period_means(curves[~lost], design[~lost])).interval_
        )
    return {
        "adjusted": bool(with_code(notes, "adjusted-for-day")),
        "holds": row["lower"] < 0 < row["upper"],
        "summary holds": summary[0] < 0 < summary[1],
        "plain holds": plain[0] < 0 < plain[1],
    }


if __name__ == "__main__":
    with open_study("hard_cases", __doc__) as study:
        rows = []
        for n_subjects in (12, 30):
            constant, varying = (
                study.run(f"odds {n_subjects} {bump}", partial(odds, n_subjects, bump), 500)
                for bump in (0.0, 1.5)
            )
            rates = {"constant": rate(constant["varies"]), "varying": rate(varying["varies"])}
            rows.append({"subjects": n_subjects} | {f"{k} odds ratio": v for k, v in rates.items()})
        study.show("constant odds ratio", rows)
        rows = []
        for name, stops_early in [("at random", False), ("the last two on the active arm", True)]:
            trials = study.run(f"days {name}", partial(days, stops_early), 500)
            rows.append(
                {
                    "days that are missing": name,
                    "adjusted for the day": rate(trials["adjusted"]),
                    "leading interval holds the truth": rate(trials["holds"]),
                    "`SummaryTest`'s holds it": rate(trials["summary holds"]),
                    "plain means' interval holds it": rate(trials["plain holds"]),
                }
            )
        study.show("unequal days", rows)
