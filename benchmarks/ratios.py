"""Ratios and their bands on real step counts, changed by effects whose truth is known."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.placebo import MINUTES, count_trial, data_folder
from benchmarks.study import open_study, rate
from prolific_sk import FunctionalCrossoverModel

Ratio = Callable[[np.ndarray, np.ndarray], np.ndarray]


def bump(centre: float, width: float, height: float) -> Ratio:
    return lambda minute, day: 1 + height * np.exp(-(((minute - centre) / width) ** 2) / 2)


# The true ratio of mean counts, by minute and day.
RATIOS: dict[str, Ratio] = {
    "none": lambda minute, day: 1.0,
    "1.3": lambda minute, day: 1.3,
    "0.85": lambda minute, day: 0.85,
    "building": lambda minute, day: 1 + 0.5 * (1 - np.exp(-day / 2)),
    "morning": bump(480, 60, 1.0),
}


def changed_trial(
    rng: np.random.Generator, ratio: Ratio, how: str
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The counts before and after the effect, and the design."""
    before, design = count_trial(rng)
    active = design["treatment"].to_numpy() == 1
    factor = ratio(MINUTES, design["day"].to_numpy()[active, None]) + np.zeros((active.sum(), 1))
    if how == "unequal":
        subject = pd.factorize(design["subject"])[0]
        factor = 1 + (factor - 1) * rng.gamma(4, 1 / 4, subject.max() + 1)[subject[active], None]
    counts = before.astype(float)
    if how == "rests":
        counts[active] *= (rng.random((active.sum(), 96)) < factor).repeat(15, axis=1)
    else:
        counts[active] = np.floor(before[active] * factor + rng.random(before[active].shape))
    if how == "gaps":
        # Treated days lose waking hours, and the others any: filling with zeros would mislead.
        start = np.where(
            active, rng.integers(480, 1200, len(active)), rng.integers(0, 1440, len(active))
        )
        counts[(MINUTES - start[:, None]) % 1440 < 144] = np.nan
    return before, counts, design


def holds(interval: pd.Series | pd.DataFrame, truth: np.ndarray | float) -> bool:
    """A position without an estimate makes no claim."""
    return not np.any((interval["lower"] > truth) | (interval["upper"] < truth))


def poisson(effect: str, how: str, rng: np.random.Generator) -> dict[str, float]:
    before, counts, design = changed_trial(rng, RATIOS[effect], how)
    model = FunctionalCrossoverModel(grid=MINUTES, family="poisson").fit(counts, design)
    table, size = model.effect(), model.effect_size()
    expected = before * RATIOS[effect](MINUTES, design[["day"]].to_numpy())
    truth = expected.sum() / before.sum()
    plain = plain_log_ratio(counts, design)
    return {
        "truth": truth,
        "ratio": size["ratio"],
        "interval": holds(size, np.log(truth)),
        "width": size["upper"] - size["lower"],
        "plain ratio": np.exp(plain["estimate"]),
        "plain interval": holds(plain, np.log(truth)),
        "plain width": plain["upper"] - plain["lower"],
        "difference": holds(model.difference(total=True), np.sum(expected - before) / len(before)),
        "band": holds(table, np.log(RATIOS[effect](table["position"], table["day"]))),
    }


def plain_log_ratio(counts: np.ndarray, design: pd.DataFrame) -> pd.Series:
    """The t interval from log mean counts, period 1 less period 3, between the sequences."""
    daily = pd.Series(np.nanmean(counts, axis=1))
    means = daily.groupby([design[name] for name in ("sequence", "subject", "period")]).mean()
    logs = np.log(means).unstack()
    change = (logs[1] - logs[3]).dropna() / 2
    lower, upper = stats.ttest_ind(change[0], change[1]).confidence_interval()
    return pd.Series({"estimate": (lower + upper) / 2, "lower": lower, "upper": upper})


def binomial(effect: str, how: str, rng: np.random.Generator) -> dict[str, float]:
    before, counts, design = changed_trial(rng, RATIOS[effect], how)
    moving = np.where(np.isnan(counts), np.nan, counts > 0)
    model = FunctionalCrossoverModel(grid=MINUTES, family="binomial").fit(moving, design)
    change = (RATIOS[effect](0, 0) - 1) * np.sum(before > 0) / len(before)
    found = {"difference": holds(model.difference(total=True), change)}
    if effect == "none":  # rests give each subject and hour its own odds ratio
        size = model.effect_size()
        found |= {"truth": 1, "ratio": size["ratio"], "interval": holds(size, 0)}
        found["band"] = holds(model.effect(), 0)
    return found


CASES = {
    "poisson: every count × 1.3": partial(poisson, "1.3", "scaled"),
    "poisson: × 1.3, subjects respond unequally": partial(poisson, "1.3", "unequal"),
    "poisson: × 1.3, a tenth missing, by arm": partial(poisson, "1.3", "gaps"),
    "poisson: rests in 15% of quarter hours": partial(poisson, "0.85", "rests"),
    "poisson: building up to × 1.5": partial(poisson, "building", "scaled"),
    "poisson: × 2 at 08:00, SD 1 h": partial(poisson, "morning", "scaled"),
    "binomial: no effect": partial(binomial, "none", "scaled"),
    "binomial: rests in 15% of quarter hours": partial(binomial, "0.85", "rests"),
}
MAIN = ("poisson: every count × 1.3", "binomial: no effect")


def mean(values: pd.Series) -> str:
    return f"{values.mean():.3f} ({values.sem():.3f})"


if __name__ == "__main__":
    with open_study("ratios", __doc__) as study:
        data_folder()
        rows, rivals = [], []
        for name, trial in CASES.items():
            cell = study.run(name, trial, 500 if name in MAIN else 200)
            row = {"family and effect": name, "trials": len(cell)}
            if "ratio" in cell:
                row |= {
                    "true ratio": f"{cell['truth'].mean():.3f}",
                    "estimate": mean(cell["ratio"]),
                }
            rows.append(
                row | {c: rate(cell[c]) for c in ("interval", "difference", "band") if c in cell}
            )
            if "plain ratio" in cell:
                wider = cell["plain width"].mean() / cell["width"].mean()
                rivals.append(
                    {
                        "effect": name.removeprefix("poisson: "),
                        "estimate": mean(cell["plain ratio"]),
                        "interval": rate(cell["plain interval"]),
                        "its width over ours": f"{wider:.2f}",
                    }
                )
        shown = ("poisson: ×", "poisson: rests", "binomial: no effect")
        study.report("ratios", rows, lambda row: row["family and effect"].startswith(shown))
        study.show("plain ratios", rivals)
