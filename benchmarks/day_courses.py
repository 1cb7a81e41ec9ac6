"""Power for effects that come and go over the days, with 15 knots; and the model's intervals."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.study import open_study, rate
from prolific_sk import PointwiseTest, PROLIFICTest, SmoothMixedModel, make_crossover

N_SUBJECTS, N_DAYS, N_POINTS, N_KNOTS = 20, 20, 24, 15
# The effect on each day. The sizes were set so that the published test often finds it.
COURSES = {
    "none": lambda day: 0 * day,
    "steady": lambda day: 0.17 + 0 * day,
    "the first two days": lambda day: 0.6 * (day <= 2),
    "three days in the middle": lambda day: 0.45 * ((day >= 9) & (day <= 11)),
    "a weekly rhythm": lambda day: 0.28 * np.sin(2 * np.pi * day / 7),
}
SHAPES = {
    "the level": np.ones(N_POINTS),
    "the shape": np.sqrt(2) * np.sin(np.linspace(0, 2 * np.pi, N_POINTS)),
}


def simulate(course: str, shape: str, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """The paper's noise, plus a level for each subject and each day. Subjects respond unequally."""
    curves, design = make_crossover(N_SUBJECTS, n_days=N_DAYS, n_points=N_POINTS, random_state=rng)
    day = design.groupby(["subject", "period"]).cumcount().to_numpy() + 1
    subject = design["subject"].to_numpy() - 1
    level = rng.normal(size=N_SUBJECTS)[subject] + rng.normal(0, 0.8, len(design))
    sizes = design["treatment"] * COURSES[course](day) * rng.gamma(4, 1 / 4, N_SUBJECTS)[subject]
    return curves + level[:, None] + np.outer(sizes, SHAPES[shape]), design.assign(day=day)


def trial(course: str, shape: str, rng: np.random.Generator) -> dict[str, float]:
    data = simulate(course, shape, rng)
    draws = {"n_resamples": 999, "random_state": int(rng.integers(2**31))}
    tests = {
        "default": PROLIFICTest(model=SmoothMixedModel(N_KNOTS), **draws),
        "as published": PROLIFICTest.as_published(model__n_knots=N_KNOTS, **draws),
        '`PointwiseTest("day")`': PointwiseTest("day", **draws),
    }
    return {name: test.fit(*data).result_.p_value for name, test in tests.items()}


def intervals(n_subjects: int, spread: float, rng: np.random.Generator) -> dict[str, float]:
    """A steady effect of 1 on one number, with this standard deviation between subjects."""
    curves, design = make_crossover(n_subjects, n_days=10, n_points=8, random_state=rng)
    sizes = rng.normal(1, spread, n_subjects)[design["subject"] - 1]
    model = SmoothMixedModel().fit(design, curves[:, 2] + design["treatment"] * sizes)
    middle, table = model.effect().iloc[10], model.coefficients_
    return {
        "`effect` holds the truth": middle["lower"] < 1 < middle["upper"],
        "it excludes 0": middle["lower"] > 0,
        "the intercept holds it": table.loc["treatment", "lower"]
        < 1
        < table.loc["treatment", "upper"],
        "a period's holds it": table["lower"].iloc[-1] < 0 < table["upper"].iloc[-1],
    }


if __name__ == "__main__":
    with open_study("day_courses", __doc__) as study:
        rows = []
        for shape in SHAPES:
            for course in list(COURSES)[shape != "the level" :]:
                found = study.run(f"{shape}, {course}", partial(trial, course, shape), 200)
                row = {"what changes": "nothing" if course == "none" else shape, "when": course}
                rows.append(row | dict((found <= 0.05).apply(rate)))
        study.report("day courses", rows)
        rows = []
        for n_subjects, spread in [(10, 0), (10, 1.5), (24, 1.5)]:
            work = partial(intervals, n_subjects, spread)
            found = study.run(f"intervals, {n_subjects}, {spread}", work, 500)
            rows.append({"subjects": n_subjects, "SD": spread} | dict(found.apply(rate)))
        study.show("mixed intervals", rows)
