"""How often 95% intervals hold a true effect when parts of the curves were not measured."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.study import open_study, rate
from prolific_sk import FunctionalCrossoverModel, make_crossover

THIN = (0.85, 0.95)
Gaps = Callable[[np.random.Generator, int, np.ndarray], np.ndarray]


def no_gaps(rng: np.random.Generator, n_curves: int, positions: np.ndarray) -> np.ndarray:
    return np.zeros((n_curves, len(positions)), bool)


def ragged(rng: np.random.Generator, n_curves: int, positions: np.ndarray) -> np.ndarray:
    """Each curve ends anywhere in its last 60%, so a sixth of them reach the thin part."""
    return positions > rng.uniform(0.4, 1.0, (n_curves, 1))


def blocks(rng: np.random.Generator, n_curves: int, positions: np.ndarray) -> np.ndarray:
    return (positions - rng.random((n_curves, 1))) % 1 < 0.1


def own_times(rng: np.random.Generator, n_curves: int, positions: np.ndarray) -> np.ndarray:
    """Twelve points a curve, anywhere."""
    return rng.random((n_curves, len(positions))).argsort(axis=1) >= 12


def rising(positions: np.ndarray) -> np.ndarray:
    """A drug that sets in and then lasts, so that it is largest where the curves thin out."""
    return 1 - np.exp(-3 * positions)


def simulated(rng: np.random.Generator, **options) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    curves, design = make_crossover(30, random_state=rng, **options)
    truth = 2 * rising(np.linspace(0, 1, curves.shape[1]))
    return curves + np.outer(design["treatment"], truth), design, truth


def covers(make: Callable, gaps: Gaps, rng: np.random.Generator) -> dict[str, float]:
    curves, design, truth = make(rng)
    positions = np.linspace(0, 1, curves.shape[1])
    curves[gaps(rng, len(curves), positions)] = np.nan
    model = FunctionalCrossoverModel().fit(curves, design)
    table = model.effect()
    true = np.interp(table["position"], positions, truth)
    given = table["estimate"].notna().to_numpy()
    thin = given & table["position"].between(THIN[0] - 1e-9, THIN[1] + 1e-9).to_numpy()
    inside = (table["pointwise_lower"] <= true) & (true <= table["pointwise_upper"])
    whole, part = model.effect_size(), model.effect_size(window=THIN)
    found = {
        "whole curve": whole["lower"] <= true[given].mean() <= whole["upper"],
        "band": ((table["lower"] <= true) & (true <= table["upper"]))[given].all(),
    }
    if not thin.any():
        return found | dict.fromkeys(
            ["thin part", "its points", "error", "width", "plain width"], np.nan
        )
    found |= {
        "thin part": part["lower"] <= true[thin].mean() <= part["upper"],
        "its points": inside[thin].mean(),
        "error": part["estimate"] - true[thin].mean(),
        "width": part["upper"] - part["lower"],
    }
    return found | {"plain width": plain_width(curves, design, positions)}


def plain_width(curves: np.ndarray, design: pd.DataFrame, positions: np.ndarray) -> float:
    """The t interval for the thin part, from the subjects who have it in both compared periods."""
    window = (positions >= THIN[0] - 1e-9) & (positions <= THIN[1] + 1e-9)
    means = pd.DataFrame(curves[:, window]).mean(axis=1)
    cells = means.groupby([design["subject"], design["period"]]).mean().unstack()
    first = design[design["period"] == 1].groupby("subject")["treatment"].first()
    change = (cells[1] - cells[3 if 3 in cells else 2]).dropna() / 2
    groups = [change[first.reindex(change.index) == arm] for arm in (0, 1)]
    if min(map(len, groups)) < 2:
        return np.nan
    return float(np.ptp(stats.ttest_ind(*groups).confidence_interval()))


ONE = partial(simulated, sequences=["AB", "BA"], n_days=1)
DAYS = partial(simulated, n_days=5)
CASES = {
    "one curve a period: complete": partial(covers, ONE, no_gaps),
    "one curve a period: random ends": partial(covers, ONE, ragged),
    "one curve a period: a tenth in blocks": partial(covers, ONE, blocks),
    "one curve a period: 12 own times": partial(covers, ONE, own_times),
    "five days a period: random ends": partial(covers, DAYS, ragged),
    "five days a period: a tenth in blocks": partial(covers, DAYS, blocks),
}


def summarise(cell: pd.DataFrame) -> dict[str, str]:
    thin = cell.dropna(subset="thin part")
    both = thin.dropna(subset="plain width")
    return {
        "whole curve": rate(cell["whole curve"]),
        "band": rate(cell["band"]),
        "trials with a thin part": str(len(thin)),
        "its average": rate(thin["thin part"]),
        "its points": f"{thin['its points'].mean():.3f} ({thin['its points'].sem():.3f})",
        "its bias": f"{thin['error'].mean():+.3f} ({thin['error'].sem():.3f})",
        "plain interval's width over ours": (
            f"{(both['plain width'] / both['width']).median():.2f} ({len(both)} trials)"
        ),
    }


if __name__ == "__main__":
    with open_study("gaps", __doc__) as study:
        cells = {name: study.run(name, trial, 500) for name, trial in CASES.items()}
        study.show("gaps", [{"data": name} | summarise(cell) for name, cell in cells.items()])
