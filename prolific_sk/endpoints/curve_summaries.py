"""One number for each curve, from its own measured points."""

from dataclasses import replace
from numbers import Real
from typing import TypeAlias

import numpy as np

from prolific_sk.data.checked import Observations
from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.design_columns import DESIGN_COLUMNS, arm_name, read_numbers
from prolific_sk.data.doses import doses_in_names
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Window, overreach, window_columns
from prolific_sk.endpoints.lost_samples import comparable
from prolific_sk.endpoints.summaries import Readings, Summary
from prolific_sk.formatting import counted, listing, number, option
from prolific_sk.notes import tell

# Both ends count. An end that is None or infinite is open.
Between: TypeAlias = tuple[float | None, float | None] | None


def read_range(between: object) -> tuple[float, float]:
    """The lowest and highest value in the range, infinite where it is open."""
    if isinstance(between, tuple | list | np.ndarray) and len(between) == 2:
        lowest = -np.inf if between[0] is None else between[0]
        highest = np.inf if between[1] is None else between[1]
        if isinstance(lowest, Real) and isinstance(highest, Real):
            ends = float(lowest), float(highest)
            if ends[0] <= ends[1] and np.isfinite(ends).any():
                return ends
    raise ValueError(
        f"{option('between', '--between')} must be the lowest and the highest value of the range, "
        f"like {option('(70, 180) or (100, None)', '70 180 or 100 inf')}, not {between!r}."
    )


def range_words(between: Between) -> str:
    lowest, highest = read_range(between)
    if np.isinf(highest):
        return f"at or above {lowest:g}"
    if np.isinf(lowest):
        return f"at or below {highest:g}"
    return f"between {lowest:g} and {highest:g}"


def measured_window(data: Observations, window: Window) -> slice:
    """The window's columns, less any at its ends that nobody measured."""
    columns = window_columns(data.grid, window)
    measured = ~np.isnan(np.fmax.reduce(data.values[:, columns], axis=0))
    if not measured.any():
        raise ValueError("No curve has a value in the window. Choose another window.")
    first, last = columns.start + np.flatnonzero(measured)[[0, -1]]
    if beyond := overreach(data.grid, window):
        tell("window-beyond-curves", f"{beyond} The summary covers only that part.")
    elif window is not None and not measured[[0, -1]].all():
        start, end = map(data.grid.label, data.grid.positions[[first, last]])
        tell(
            "window-unmeasured",
            f"The summary covers only {start} to {end}, because the rest of the window has no "
            "measurements.",
        )
    return slice(first, last + 1)


def summarise(
    summary: Summary, curves: Readings, trial: Trial, used: np.ndarray, ratios: bool
) -> np.ndarray:
    """The ``used`` curves' summaries in the trial's order, and NaN for those that have none."""
    wanted, subject, name = trial.unsort(used), trial.unsort(trial.subject), summary.name
    if not used.all():
        curves = replace(curves, values=np.where(wanted[:, None], curves.values, np.nan))
    given, values = curves.values, comparable(curves, trial, summary, ratios).values
    summaries, counts = np.full((2, len(values)), np.nan)
    for rows in row_chunks(values):
        chunk = replace(curves, values=values[rows].astype(float, copy=False))
        summaries[rows], counts[rows] = summary.compute(chunk), chunk.seen.sum(axis=1)
    if np.isinf(summaries).any():
        named = trial.name_subjects(subject[np.isinf(summaries)])
        raise ValueError(
            f"The {name} is infinite for subjects {named}. Return NaN to skip a curve."
        )
    known = ~np.isnan(summaries)
    if not known.any():
        needs = "two values" if summary.is_area else "a value"
        raise ValueError(
            f"The {name} needs {needs} in the window, and no curve has that. Choose a wider window."
        )
    if (lacking := wanted & ~known).any():
        tell(
            "summary-missing",
            f"Left out {counted(lacking.sum(), 'curve')} with too few values in the window for the "
            f"{name} (subjects {trial.name_subjects(subject[lacking])}).",
        )
    incomplete = np.sum(counts[known] < len(curves.grid))
    # With their own sampling times, all curves lack most columns.
    if incomplete and values is given and not curves.own_times:
        tell(
            "summary-incomplete",
            f"Some positions of the window have no value in {incomplete:,} of "
            f"{counted(known.sum(), 'curve')}. The {name} uses each curve's measured points.",
        )
    return summaries[trial.order]


def divisors(trial: Trial, per: str | None) -> tuple[Trial, np.ndarray]:
    """What to divide each curve's summary by, and the trial without that covariate."""
    if per is None:
        return trial, np.ones(trial.n_curves)
    setting = option(f"per={per!r}", "--per-dose" if per == "treatment" else f"--per {per}")
    if per == "treatment":
        sizes = _doses(trial, setting)[trial.arm]
    elif per in trial.covariates:
        sizes = read_numbers(trial.covariates[per])
        trial = replace(trial, covariates={k: v for k, v in trial.covariates.items() if k != per})
    else:
        kind = "a dose or size" if per in DESIGN_COLUMNS else "in the design"
        choices = listing(["treatment", *trial.covariates], 20)
        raise ValueError(f"The column in {setting} is not {kind}. Choose from {choices}.")
    if (sizes <= 0).any():
        raise ValueError(
            f"{setting} needs positive numbers to divide by, but subjects "
            f"{trial.name_subjects(trial.subject[sizes <= 0])} have {number(sizes.min())}. Leave "
            "out those curves, or do not divide."
        )
    return trial, sizes


def _doses(trial: Trial, setting: str) -> np.ndarray:
    """The numbers in the arms' names, which must agree in their unit."""
    doses = doses_in_names(list(map(arm_name, trial.given_names)))
    if doses is None:
        raise ValueError(
            f"{setting} needs arms that are doses in one unit, not {listing(trial.given_names)}. "
            f"Add the dose to the design, and name that column with {option('per=', '--per')}."
        )
    return doses


def logarithms(summaries: np.ndarray, trial: Trial, name: str) -> np.ndarray:
    wrong = summaries <= 0
    if wrong.any():
        first, setting = np.flatnonzero(wrong)[0], option("log=True", "--log")
        raise ValueError(
            f"{setting} needs positive summaries, but the {name} is {number(summaries[first])} for "
            f"subject {trial.subjects[trial.subject[first]]!r} on "
            f"{trial.given_names[trial.arm[first]]!r} ({counted(wrong.sum(), 'curve')} in all, of "
            f"subjects {trial.name_subjects(trial.subject[wrong])}). Leave out {setting}, or mark "
            "such curves as missing if they were not measured."
        )
    return np.log(summaries)
