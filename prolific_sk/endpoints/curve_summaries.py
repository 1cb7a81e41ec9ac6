"""One number for each curve, from its own measured points."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from prolific_sk.data.checked import Observations
from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.design_columns import DESIGN_COLUMNS, arm_name, read_numbers
from prolific_sk.data.doses import doses_in_names
from prolific_sk.data.grid import Grid
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import overreach, window_columns
from prolific_sk.formatting import listing, option
from prolific_sk.notes import tell

Summary: TypeAlias = str | Callable[[np.ndarray, np.ndarray], float]

# A curve that spans less of the window, against the usual curve, is worth a note.
_USUAL_COVER = 0.9


def _mean(positions: np.ndarray, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.sum(values, axis=1, where=seen) / np.where(seen.any(axis=1), seen.sum(axis=1), np.nan)


def _peak(positions: np.ndarray, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(values, axis=1)


def _area(positions: np.ndarray, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Trapezoids from each measured point to the next."""
    rows, columns = np.nonzero(seen)
    heights, joined = values[seen], np.diff(rows) == 0
    areas = np.diff(positions[columns]) * (heights[1:] + heights[:-1]) / 2
    total = np.bincount(rows[1:][joined], areas[joined], len(values))
    return np.where(seen.sum(axis=1) > 1, total, np.nan)


SUMMARIES = {"mean": _mean, "area": _area, "peak": _peak}


def summary_name(summary: Summary) -> str:
    name = summary if isinstance(summary, str) else getattr(summary, "__name__", "")
    return name if name.isidentifier() else "summary"


def measured_window(data: Observations, window: Any) -> slice:
    """The window's columns, less any at its ends that nobody measured."""
    columns = window_columns(data.grid, window)
    measured = ~np.isnan(np.fmax.reduce(data.values[:, columns], axis=0))
    if not measured.any():
        raise ValueError("No curve has a value in the window. Choose another.")
    first, last = columns.start + np.flatnonzero(measured)[[0, -1]]
    if beyond := overreach(data.grid, window):
        tell("window-beyond-curves", f"{beyond} The summary is of that part alone.")
    elif window is not None and not measured[[0, -1]].all():
        ends = map(data.grid.label, data.grid.positions[[first, last]])
        tell(
            "window-unmeasured",
            f"The summary is only from {' to '.join(ends)}: nobody has the rest of the window.",
        )
    return slice(first, last + 1)


def summarise(
    summary: Summary, grid: Grid, values: np.ndarray, trial: Trial, used: np.ndarray
) -> np.ndarray:
    """The ``used`` curves' summaries in the trial's order, and NaN for those that have none.

    ``grid`` and ``values`` are cut to the window already.
    """
    found, counts, spans = np.full((3, len(values)), np.nan)
    wanted, subject = trial.unsort(used), trial.unsort(trial.subject)
    for rows in row_chunks(values):
        chunk = np.where(wanted[rows, None], values[rows], np.nan).astype(float, copy=False)
        seen = ~np.isnan(chunk)
        counts[rows] = seen.sum(axis=1)
        spans[rows] = grid.positions[::-1][seen[:, ::-1].argmax(axis=1)]
        spans[rows] -= grid.positions[seen.argmax(axis=1)]
        if isinstance(summary, str):
            found[rows] = SUMMARIES[summary](grid.positions, chunk, seen)
        else:
            found[rows] = [_call(summary, grid.positions[s], c[s]) for c, s in zip(chunk, seen)]
    name, lacking = summary_name(summary), wanted & np.isnan(found)
    if np.isinf(found).any():
        named = trial.name_subjects(subject[np.isinf(found)])
        raise ValueError(
            f"The {name} is infinite for subjects {named}. Return NaN to skip a curve."
        )
    if np.isnan(found).all():
        needs = "two values" if summary == "area" else "a value"
        raise ValueError(f"No curve has a {name}: that needs {needs} in the window. Widen it.")
    if lacking.any():
        tell(
            "summary-missing",
            f"{lacking.sum():,} curves have too few values in the window for their {name}, and "
            f"were left out (subjects {trial.name_subjects(subject[lacking])}).",
        )
    has = ~np.isnan(found)
    _tell_of_cover(summary, trial, subject[has], counts[has], spans[has], len(grid))
    return found[trial.order]


def _call(summary: Callable[..., Any], positions: np.ndarray, values: np.ndarray) -> float:
    if len(values) == 0:
        return np.nan
    result = summary(positions, values)
    if np.ndim(result) != 0 or np.asarray(result).dtype.kind not in "biuf":
        raise ValueError(f"summary must return one number for a curve, not {result!r:.60}.")
    return float(result)


def _tell_of_cover(
    summary: Summary,
    trial: Trial,
    subject: np.ndarray,
    counts: np.ndarray,
    spans: np.ndarray,
    n_points: int,
) -> None:
    if counts.min() == n_points:
        return
    note = (
        f"{np.sum(counts < n_points):,} of {len(counts):,} curves lack some of the window's "
        f"positions. Each {summary_name(summary)} is from that curve's own points; none was filled."
    )
    short = spans < _USUAL_COVER * np.quantile(spans, 0.9)
    if short.any():
        note += (
            f" In {short.sum():,} they span clearly less of the window than in others"
            f"{', which makes an area smaller' * (summary == 'area')} (subjects "
            f"{trial.name_subjects(subject[short])}). A window that all curves cover is safer."
        )
    tell("summary-incomplete", note)


def divisors(trial: Trial, per: Any) -> tuple[Trial, np.ndarray]:
    """What to divide each curve's summary by, and the trial without that covariate."""
    if per is None:
        return trial, np.ones(trial.n_curves)
    if per == "treatment":
        found = _doses(trial)[trial.arm]
    elif per in trial.covariates:
        found = read_numbers(trial.covariates[per])
        trial = replace(trial, covariates={k: v for k, v in trial.covariates.items() if k != per})
    else:
        kind = "a dose or size" if per in DESIGN_COLUMNS else "in the design"
        choices = listing(["treatment", *trial.covariates], 20)
        raise ValueError(f"per={per!r} is not {kind}. Choose from {choices}.")
    if (found <= 0).any():
        raise ValueError(
            f"per={per!r} must be positive to divide by, but is {found.min():g} for subjects "
            f"{trial.name_subjects(trial.subject[found <= 0])}. Leave out those curves, or per."
        )
    return trial, found


def _doses(trial: Trial) -> np.ndarray:
    """The numbers in the arms' names, which must agree in their unit."""
    doses = doses_in_names(list(map(arm_name, trial.given_names)))
    if doses is None:
        raise ValueError(
            f"{option('per=treatment', '--per-dose')} needs arms that are doses in one unit, not "
            f"{listing(trial.given_names)}. Add the dose to the design, and name that column."
        )
    return doses


def logarithms(summaries: np.ndarray, trial: Trial, name: str) -> np.ndarray:
    wrong = summaries <= 0
    if wrong.any():
        first = np.flatnonzero(wrong)[0]
        raise ValueError(
            f"log=True needs positive summaries, but the {name} is {summaries[first]:g} for "
            f"subject {trial.subjects[trial.subject[first]]!r} on "
            f"{trial.given_names[trial.arm[first]]!r} ({wrong.sum():,} curves in all, of subjects "
            f"{trial.name_subjects(trial.subject[wrong])}). Use log=False, or set such curves to "
            "NaN if they were not measured."
        )
    return np.log(summaries)


def subject_table(trial: Trial, values: np.ndarray, used: np.ndarray) -> pd.DataFrame:
    """A row for each subject's period that has a value; ``values`` is subjects by periods."""
    _, first, counts = np.unique(trial.cell[used], return_index=True, return_counts=True)
    subject, period, arm = (
        codes[used][first] for codes in (trial.subject, trial.period, trial.arm)
    )
    return pd.DataFrame(
        {
            "subject": pd.Index(trial.subjects)[subject],
            "period": pd.Index(trial.periods)[period],
            "arm": pd.Categorical.from_codes(arm, pd.Index(trial.given_names)),
            "value": values[subject, period],
            "n_curves": counts,
        }
    )
