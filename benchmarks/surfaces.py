"""When the smooth effect is found to fit badly, and when its band has too few subjects."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.designs import WILLIAMS_3, WILLIAMS_4
from benchmarks.effects import HOURS, brisker
from benchmarks.placebo import count_trial, data_folder
from benchmarks.study import Study, open_study, rate
from prolific_sk import FunctionalCrossoverModel, make_activity_trial, make_crossover
from prolific_sk._notes import with_code
from prolific_sk._surfaces import effects as basis_size
from prolific_sk._surfaces import fit as estimates
from prolific_sk._surfaces import model as surface_model

Data = tuple[np.ndarray, pd.DataFrame]
POSITIONS = np.linspace(0, 1, 201)


def bump(height: float, width: float, gaps: float, rng: np.random.Generator) -> Data:
    """Simulated AB/BA with the paper's noise. Subjects respond unequally to a Gaussian bump."""
    curves, design = make_crossover(24, 0, 0, rng, sequences=["AB", "BA"], n_days=3, n_points=201)
    response = rng.gamma(4, 1 / 4, 25)[design["subject"]] * design["treatment"].to_numpy()
    curves += np.outer(response, height * np.exp(-(((POSITIONS - 0.4) / width) ** 2) / 2))
    lost = np.repeat(rng.random((len(curves), 21)) < gaps, 10, axis=1)[:, :201]
    return np.where(lost, np.nan, curves), design


def steps(ratio: float, first: float, last: float, rng: np.random.Generator) -> Data:
    """Real step counts, multiplied between two hours."""
    inside = (first <= HOURS) & (last > HOURS)
    return count_trial(rng, lambda c, size, *rest: brisker(c, size * inside, *rest), np.log(ratio))


def active_minutes(chance: float, rng: np.random.Generator) -> Data:
    """Which minutes have steps. With this chance, a treated minute from 12:00 to 13:00 has."""
    counts, design = count_trial(rng)
    noon = np.outer(design["treatment"], (HOURS >= 12) & (HOURS < 13))
    return 1.0 * ((counts > 0) | (rng.random(counts.shape) < chance * noon)), design


class Case(NamedTuple):
    family: str
    simulate: Callable[[np.random.Generator], Data]
    n_trials: int
    height: float | None = None


CASES = {
    "simulated, no effect": Case("gaussian", partial(bump, 0, 1, 0), 200),
    "simulated, a wide bump": Case("gaussian", partial(bump, 3, 0.1, 0), 200, 3),
    "the same with a tenth missing": Case("gaussian", partial(bump, 3, 0.1, 0.1), 200, 3),
    "steps × 1.4 all day, as differences": Case("gaussian", partial(steps, 1.4, 0, 24), 100),
    "steps × 1.4 all day": Case("poisson", partial(steps, 1.4, 0, 24), 80),
    "active minutes, no effect": Case("binomial", partial(active_minutes, 0), 80),
    "simulated, a narrow bump": Case("gaussian", partial(bump, 3, 0.012, 0), 80, 3),
    "a narrow bump with a tenth missing": Case("gaussian", partial(bump, 3, 0.012, 0.1), 15, 3),
    "steps × 4 from 12:00 to 13:00": Case("poisson", partial(steps, 4, 12, 13), 15),
    "half of the still minutes at noon active": Case("binomial", partial(active_minutes, 0.5), 10),
}


def fit_trial(case: str, rng: np.random.Generator) -> dict[str, float]:
    family, data = CASES[case].family, CASES[case].simulate(rng)
    auto = FunctionalCrossoverModel("auto", family=family).fit(*data)
    # Without enlarging, "auto" is the default's fit.
    enlarged = auto.n_grid_knots_ > 20
    default = FunctionalCrossoverModel(family=family).fit(*data) if enlarged else auto
    outcome = {"enlarged": enlarged}
    for name, model in {"20": default, "auto": auto}.items():
        outcome[f"{name} warns"] = bool(with_code(model.notes_, basis_size.LACK_OF_FIT))
        outcome[f"{name} peak"] = model.effect().groupby("position")["estimate"].mean().max()
    return outcome


def lack_of_fit(study: Study) -> None:
    rows = []
    for case, (family, _, n_trials, height) in CASES.items():
        trials = study.run(case, partial(fit_trial, case), n_trials)
        row = {"data": case, "family": family, "trials": len(trials)}
        row |= dict(trials[["20 warns", "enlarged", "auto warns"]].apply(rate))
        if height is not None:
            row |= {
                f"{n} peak": f"{trials[f'{n} peak'].mean() / height:.2f}" for n in ("20", "auto")
            }
        rows.append(row)
    sharp = ("narrow", "12:00", "noon")
    study.report("lack of fit", rows, lambda row: any(word in row["data"] for word in sharp))


def band_trial(sequences: list[str], n_subjects: int, rng: np.random.Generator) -> dict[str, float]:
    """The band as it would be if it were never withheld."""
    data = make_crossover(n_subjects, 0, 0, rng, sequences=sequences, n_days=3, n_points=24)
    model = FunctionalCrossoverModel().fit(*data)
    term = model.terms_[1]
    problem = model.band_problems_.get(term)
    model._estimates = replace(model._estimates, without_interval=frozenset())  # noqa: SLF001
    table = model.effect(term)
    return {
        "holds": ((table["lower"] <= 0) & (table["upper"] >= 0)).all(),
        "half width": np.median(table["upper"] - table["estimate"]),
        "variance": np.mean(table["estimate"] ** 2),
        "verdict": 0 if problem is None else 1 + (problem.code == "no-interval"),
    }


def few_subjects(study: Study) -> None:
    cases = [("A-B-/B-A-", ["A-B-", "B-A-"], n) for n in (3, 4, 5, 6, 8, 12)]
    cases += [("Latin square, 3 arms", WILLIAMS_3[:3], n) for n in (3, 6)]
    cases += [("Williams, 4 arms", WILLIAMS_4, n) for n in (4, 6, 8)]
    rows = []
    for name, sequences, n_subjects in cases:
        trials = study.run(f"{name}, {n_subjects}", partial(band_trial, sequences, n_subjects), 100)
        width = trials["half width"].median() / np.sqrt(trials["variance"].mean())
        rows.append(
            {
                "design": name,
                "subjects": n_subjects,
                "band holds": rate(trials["holds"]),
                "half width, in SD of the estimate": f"{width:.1f}"
                if width < 1e3
                else f"{width:.0e}",
                "verdict": ["usable", "too wide", "no interval"][int(trials["verdict"].max())],
            }
        )
    study.show("few subjects", rows)


def cost_of_checks(study: Study) -> None:
    """CPU time in the two checks, as a share of the whole fit at the cat study's size."""
    counts, design = make_activity_trial(8 if study.quick else 58, random_state=0)
    spent = [0.0]

    def timed(function: Callable) -> Callable:
        def wrapper(*args: object) -> object:
            start = time.process_time()
            result = function(*args)
            spent[0] += time.process_time() - start
            return result

        return wrapper

    parts = [(basis_size, "find_lack_of_fit"), (surface_model, "find_band_problems")]
    parts += [(estimates, f"{kind}_residuals") for kind in ("complete", "measured", "count")]
    rows = []
    with ExitStack() as stack:
        for module, name in parts:
            stack.enter_context(patch.object(module, name, timed(getattr(module, name))))
        for family in ("gaussian", "poisson"):
            model = FunctionalCrossoverModel("auto", family=family).fit(counts, design)
            spent[0], start = 0.0, time.process_time()
            for _ in range(3):
                model.fit(counts, design)
            share = spent[0] / (time.process_time() - start)
            rows.append({"family": family, "splines": model.n_grid_knots_, "share": f"{share:.1%}"})
    study.show("cost of the checks", rows)


if __name__ == "__main__":
    with open_study("surfaces", __doc__) as study:
        data_folder()
        few_subjects(study)
        lack_of_fit(study)
        cost_of_checks(study)
