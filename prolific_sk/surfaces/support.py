"""Where each term was measured well enough to say anything about it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from prolific_sk.data.covariates import adjustment_matrix
from prolific_sk.data.grid import Grid
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import name_stretches
from prolific_sk.formatting import listing
from prolific_sk.surfaces.binned_counts import Counts
from prolific_sk.surfaces.equations import products, triangle_places
from prolific_sk.surfaces.surface_columns import MOST_LISTED_DAYS, SurfaceColumns

LEAST_SUBJECTS = 3
_DAY_GROUPS = 10


@dataclass(frozen=True)
class Support:
    """Which positions were ``measured`` on each of some ``days``.

    For any other day, the nearest of these is used.
    """

    days: np.ndarray
    measured: np.ndarray

    def nearest(self, days: np.ndarray) -> np.ndarray:
        return np.searchsorted((self.days[1:] + self.days[:-1]) / 2, np.nan_to_num(days))

    def on(self, days: np.ndarray) -> np.ndarray:
        return self.measured[self.nearest(days)]


def find_support(
    seen: np.ndarray, trial: Trial, columns: SurfaceColumns, n_splines: int
) -> dict[str, Support]:
    """Where each term can be estimated.

    ``seen`` marks the measured values, with the curves in the trial's order. At a position, both
    groups that a term compares must have been measured in enough subjects, and the term must be
    separable from the period. If curves are sparse, a value also counts for nearby positions, up to
    the usual distance between two values of a curve.
    """
    reach = min(_usual_step(seen) - 1, seen.shape[1] // n_splines)
    cells = _nearby(_any_of(seen, trial.cell), reach)
    separable = _separable(cells, trial, columns)
    by_term = {}
    for name, sides in _sides(trial, columns).items():
        measured = separable.get(name, np.ones(seen.shape[1], bool)).copy()
        for rows in sides:
            by_subject = _any_of(seen, trial.subject, rows)
            needed = min(LEAST_SUBJECTS, by_subject.any(axis=1).sum())
            measured &= _nearby(by_subject, reach).sum(axis=0) >= needed
            measured &= _between_values(np.any(by_subject, axis=0), reach)
        by_term[name] = Support(np.zeros(1), measured[None])
        # In sparse curves no single day has enough values to be judged alone.
        if len(columns.observed_days(name)) > 1 and reach == 0:
            axis = columns.curve_days(name, trial)
            by_term[name] = _by_day(seen, axis, columns.axes[name], sides, measured)
    return by_term


def find_events(
    counts: Counts, trial: Trial, columns: SurfaceColumns, n_points: int
) -> dict[str, np.ndarray]:
    """For each term, the positions near which enough subjects had an event to give a ratio."""
    reach = len(counts.starts) // 40  # about half a spline
    outcomes = [counts.sums > 0]
    if counts.family.highest == 1:
        outcomes.append(counts.sums < counts.exposure)
    bins = np.searchsorted(counts.columns[counts.starts[1:]], np.arange(n_points), "right")
    by_term = {}
    for name, sides in _sides(trial, columns).items():
        rows = np.logical_or.reduce(sides)
        numbers = [_nearby(_any_of(o, trial.subject, rows), reach).sum(axis=0) for o in outcomes]
        by_term[name] = (np.min(numbers, axis=0) >= LEAST_SUBJECTS)[bins]
    return by_term


def describe(
    support: dict[str, Support], events: dict[str, np.ndarray], names: list[str], grid: Grid
) -> list[str]:
    """A note for each set of terms that lack the same positions for the same reason."""
    notes: dict[str, list[str]] = {}
    for name in names:
        measured = np.any(support[name].measured, axis=0) if support else np.ones(len(grid), bool)
        if support and not support[name].measured.all():
            note = (
                f"{_unmeasured(support[name], grid)}: too little was measured there, in one arm "
                "or both. Averages are over the measured part."
            )
            notes.setdefault(note, []).append(name)
        if events and (measured & ~events[name]).any():
            note = (
                f"{name_stretches(grid, measured & ~events[name])}: a ratio needs values that "
                f"vary in at least {LEAST_SUBJECTS} subjects."
            )
            notes.setdefault(note, []).append(name)
    return [f"No effect of {listing(terms)} is given {note}" for note, terms in notes.items()]


def _unmeasured(support: Support, grid: Grid) -> str:
    always = ~np.any(support.measured, axis=0)
    sometimes = ~always & ~support.measured.all(axis=0)
    parts = [name_stretches(grid, always)] if always.any() else []
    if sometimes.any():
        days = support.days[~support.measured[:, sometimes].all(axis=1)]
        which = listing(int(day) if day == int(day) else float(f"{day:.3g}") for day in days)
        noun = "day" if len(days) == 1 else "days"
        parts.append(f"{name_stretches(grid, sometimes)} on {noun} {which}")
    return ", nor ".join(parts)


def _sides(trial: Trial, columns: SurfaceColumns) -> dict[str, list[np.ndarray]]:
    """The sets of curves that each term compares."""
    control = trial.arm == 0
    sides = {"mean": [control]}
    for name, rows in columns.terms.indicators(trial).items():
        sides[name] = [rows, control] if (trial.arm[rows] > 0).all() else [rows, ~rows]
    for item in columns.adjustments:
        high = item.values(trial) > 0
        sides[item.name] = [np.ones_like(high)] if item.level is None else [high, ~high]
    return sides


def _any_of(seen: np.ndarray, group: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """Groups by positions: whether any of the group's curves, among ``rows``, is marked."""
    taken = np.arange(len(seen)) if rows is None else np.flatnonzero(rows)
    members = sparse.csr_array(
        (np.ones(len(taken), bool), (group[taken], taken)), shape=(group.max() + 1, len(seen))
    )
    return members @ seen


def _usual_step(seen: np.ndarray) -> int:
    """The median number of columns from one value of a curve to its next."""
    rows, places = np.nonzero(seen[:: max(1, len(seen) // 500)])
    steps = np.diff(places)[np.diff(rows) == 0]
    return int(np.median(steps)) if len(steps) else seen.shape[1]


def _nearby(marked: np.ndarray, reach: int) -> np.ndarray:
    return ndimage.maximum_filter1d(marked, 2 * reach + 1, axis=-1) if reach else marked


def _between_values(marked: np.ndarray, reach: int) -> np.ndarray:
    """Positions that are marked, or lie between marks at most a usual step apart."""
    places = np.arange(len(marked))
    before = np.maximum.accumulate(np.where(marked, places, -np.inf))
    after = np.minimum.accumulate(np.where(marked, places, np.inf)[::-1])[::-1]
    return after - before <= reach + 1


def _separable(cells: np.ndarray, trial: Trial, columns: SurfaceColumns) -> dict[str, np.ndarray]:
    """Where the subjects' periods that were measured tell each term from the others."""
    indicators = columns.terms.indicators(trial)
    periods = [item for item in columns.adjustments if item.source == "period"]
    matrix = np.column_stack(
        [*indicators.values(), np.ones(trial.n_curves), adjustment_matrix(periods, trial)]
    )[trial.cell_starts]
    grams = (cells.T @ products(matrix))[:, triangle_places(matrix.shape[1])]
    # If a term is collinear with the others, its variance is about 1 / ridge, which is huge.
    variances = np.linalg.inv(grams + 1e-7 * np.eye(matrix.shape[1])).diagonal(0, 1, 2)
    return dict(zip(indicators, (variances < 1e4).T))


def _by_day(
    seen: np.ndarray,
    axis: np.ndarray,
    observed: np.ndarray,
    sides: list[np.ndarray],
    measured: np.ndarray,
) -> Support:
    """Mark a position as unmeasured on a day if one of the compared groups has no value there."""
    if len(observed) > MOST_LISTED_DAYS:
        observed = np.quantile(observed, (np.arange(_DAY_GROUPS) + 0.5) / _DAY_GROUPS)
    support = Support(observed, np.tile(measured, (len(observed), 1)))
    group = support.nearest(axis)
    for rows in sides:
        any_value = _any_of(seen, group, rows)
        support.measured[: len(any_value)] &= any_value | ~any_value.any(axis=1, keepdims=True)
    return support
