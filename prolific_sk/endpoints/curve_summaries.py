"""One number for each curve, from its own measured points."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from prolific_sk.data.checked import Observations
from prolific_sk.data.chunks import row_chunks
from prolific_sk.data.design_columns import DESIGN_COLUMNS, arm_name, read_numbers
from prolific_sk.data.doses import doses_in_names
from prolific_sk.data.grid import Grid
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Window, overreach, window_columns, window_ends
from prolific_sk.endpoints.sampling_times import interpolate_at
from prolific_sk.endpoints.shares import Between, share_name, shares_in_range
from prolific_sk.formatting import counted, joined, listing, number, option
from prolific_sk.notes import tell

SummaryFunction: TypeAlias = Callable[[np.ndarray, np.ndarray], float]
Summary: TypeAlias = str | SummaryFunction
SUMMARIES = ("mean", "area", "peak", "share")

# A curve that spans less of the window, against the usual curve, is worth a note.
_USUAL_COVER = 0.9


def summary_name(summary: Summary, between: Between = None) -> str:
    if summary == "share":
        return share_name(between)
    name = summary if isinstance(summary, str) else getattr(summary, "__name__", "")
    return name if name.isidentifier() else "summary"


def with_window_ends(data: Observations, window: Window, interpolate: bool) -> Observations:
    """The curves with a value at each end of the window that has samples on both sides.

    Without ``interpolate`` they stay as they are, and a note says what that costs.
    """
    grid, values, changed = data.grid, data.values, np.zeros(len(data.values), bool)
    ends = []
    for end in window_ends(data.grid, window):
        if data.grid.positions[0] < end < data.grid.positions[-1]:
            grid, values, filled = interpolate_at(grid, values, end)
            changed |= filled
            if filled.any():
                ends.append(grid.label(end))
    if not ends:
        return data
    curves = f"{changed.sum():,} of {counted(len(changed), 'curve')}"
    if interpolate:
        tell(
            "area-interpolated",
            f"In {curves}, the value at {joined(ends, 'or')} was interpolated between the samples "
            "on both sides, so that the area covers the whole window.",
        )
        return replace(data, grid=grid, values=values)
    setting = option('area_ends="interpolate"', "--area-ends interpolate")
    tell(
        "area-not-interpolated",
        f"In {curves}, the area leaves out part of the window, because no sample lies exactly at "
        f"{joined(ends, 'or')}. Use {setting} to include that part.",
    )
    return data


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
    summary: Summary,
    grid: Grid,
    values: np.ndarray,
    trial: Trial,
    used: np.ndarray,
    *,
    between: Between = None,
    own_times: bool = False,
) -> np.ndarray:
    """The ``used`` curves' summaries in the trial's order, and NaN for those that have none.

    ``grid`` and ``values`` are cut to the window already.
    """
    summaries, counts, spans = np.full((3, len(values)), np.nan)
    wanted, subject = trial.unsort(used), trial.unsort(trial.subject)
    for rows in row_chunks(values):
        chunk = np.where(wanted[rows, None], values[rows], np.nan).astype(float, copy=False)
        seen = ~np.isnan(chunk)
        counts[rows] = seen.sum(axis=1)
        spans[rows] = grid.positions[::-1][seen[:, ::-1].argmax(axis=1)]
        spans[rows] -= grid.positions[seen.argmax(axis=1)]
        if summary == "share":
            summaries[rows] = shares_in_range(grid, chunk, between, own_times)
        else:
            summaries[rows] = _summaries(summary, grid.positions, chunk, seen)
    name = summary_name(summary, between)
    if np.isinf(summaries).any():
        named = trial.name_subjects(subject[np.isinf(summaries)])
        raise ValueError(
            f"The {name} is infinite for subjects {named}. Return NaN to skip a curve."
        )
    known = ~np.isnan(summaries)
    if not known.any():
        needs = "two values" if summary == "area" else "a value"
        raise ValueError(
            f"The {name} needs {needs} in the window, and no curve has that. Choose a wider window."
        )
    if (lacking := wanted & ~known).any():
        tell(
            "summary-missing",
            f"Left out {counted(lacking.sum(), 'curve')} with too few values in the window for the "
            f"{name} (subjects {trial.name_subjects(subject[lacking])}).",
        )
    incomplete = np.sum(counts[known] < len(grid))
    # With their own sampling times, all curves lack most columns, and areas are made for that.
    if incomplete and not (own_times and summary != "mean"):
        tell(
            "summary-incomplete",
            f"Some positions of the window have no value in {incomplete:,} of "
            f"{counted(known.sum(), 'curve')}. The {name} uses each curve's measured points.",
        )
    _tell_of_short_curves(summary, trial, subject[known], spans[known])
    return summaries[trial.order]


def _summaries(
    summary: Summary, positions: np.ndarray, values: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    if callable(summary):
        return np.array([_call(summary, positions[s], curve[s]) for curve, s in zip(values, seen)])
    if summary == "area":
        return _areas(positions, values, seen)
    if summary == "peak":
        return np.fmax.reduce(values, axis=1)
    return np.sum(values, axis=1, where=seen) / np.where(seen.any(axis=1), seen.sum(axis=1), np.nan)


def _areas(positions: np.ndarray, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Trapezoids from each measured point to the next."""
    rows, columns = np.nonzero(seen)
    heights, same_curve = values[seen], np.diff(rows) == 0
    areas = np.diff(positions[columns]) * (heights[1:] + heights[:-1]) / 2
    total = np.bincount(rows[1:][same_curve], areas[same_curve], len(values))
    return np.where(seen.sum(axis=1) > 1, total, np.nan)


def _call(summary: SummaryFunction, positions: np.ndarray, values: np.ndarray) -> float:
    if len(values) == 0:
        return np.nan
    result = summary(positions, values)
    if np.ndim(result) != 0 or np.asarray(result).dtype.kind not in "biuf":
        raise ValueError(f"summary must return one number for a curve, not {result!r:.60}.")
    return float(result)


def _tell_of_short_curves(
    summary: Summary, trial: Trial, subject: np.ndarray, spans: np.ndarray
) -> None:
    short = spans < _USUAL_COVER * np.quantile(spans, 0.9)
    if short.any():
        consequence = ", which makes an area smaller" if summary == "area" else ""
        tell(
            "summary-short",
            f"In {counted(short.sum(), 'curve')}, the measurements cover clearly less of the "
            f"window than in the others{consequence} (subjects "
            f"{trial.name_subjects(subject[short])}). A window that all curves cover is safer.",
        )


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
