"""The smooth model's columns and normal equations, and where the data support it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, sparse

from prolific_sk._crossover.least_squares import Family
from prolific_sk._formatting import listing
from prolific_sk._splines import SplineBasis, spline_basis
from prolific_sk._trial.curves import row_chunks
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Grid, name_stretches
from prolific_sk._trial.terms import (
    Adjustment,
    Terms,
    adjustment_matrix,
    check_covariates,
    find_adjustments,
)

# The design side of the tensor-product model: one row per curve.

MOST_LISTED_DAYS = 60


@dataclass(frozen=True)
class SurfaceColumns:
    """A spline in day for the mean and each term, then one column per adjustment.

    ``axes`` has the distinct days on which each surface was observed; one value, NaN, if it
    does not vary with day.
    """

    terms: Terms
    adjustments: list[Adjustment]
    bases: dict[str, SplineBasis]
    axes: dict[str, np.ndarray]
    uses_mean_axis: bool

    @property
    def places(self) -> dict[str, slice]:
        sizes = {name: len(basis) for name, basis in self.bases.items()}
        sizes |= {item.name: 1 for item in self.adjustments}
        ends = np.cumsum(list(sizes.values()))
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}

    @property
    def n_columns(self) -> int:
        return sum(map(len, self.bases.values())) + len(self.adjustments)

    def observed_days(self, name: str) -> np.ndarray:
        """A term's entry in ``axes``; an adjustment does not vary with the day."""
        return self.axes.get(name, np.array([np.nan]))

    def shown_days(self, name: str, days: ArrayLike | None = None) -> np.ndarray:
        """The days on which to give a term: those asked for, once checked, or by default its own.

        A term that does not vary with the day has a single day, NaN.
        """
        observed = self.observed_days(name)
        if np.isnan(observed[0]):
            return observed
        if days is None:
            few = len(observed) <= MOST_LISTED_DAYS
            return observed if few else np.linspace(observed[0], observed[-1], 21)
        asked = np.atleast_1d(np.asarray(days, dtype=float))
        # Randomly timed visits stop just short of the period's ends.
        slack = 0.05 * np.ptp(observed) if len(observed) > MOST_LISTED_DAYS else 0.0
        slack += 1e-9 * np.abs(observed).max()
        inside = (asked >= observed[0] - slack) & (asked <= observed[-1] + slack)
        if asked.ndim != 1 or len(asked) == 0 or not inside.all():
            raise ValueError(
                f"days must lie between {observed[0]:g} and {observed[-1]:g}, where {name} was "
                f"observed, not {days!r}."
            )
        return asked

    def day_weights(self, name: str, days: np.ndarray) -> np.ndarray:
        """Days by the term's columns: the weights that turn its coefficients into its values."""
        if name in self.bases:
            return self.bases[name](np.nan_to_num(days))
        return np.array([[1 / next(a.scale for a in self.adjustments if a.name == name)]])

    def day_averages(self) -> np.ndarray:
        """Columns by terms: a term's average over the days is its coefficients times these."""
        places = self.places
        averages = np.zeros((self.n_columns, len(places)))
        for average, (name, place) in zip(averages.T, places.items()):
            average[place] = self.day_weights(name, self.shown_days(name)).mean(axis=0)
        return averages

    def curve_days(self, name: str, trial: Trial) -> np.ndarray:
        """Where each curve lies on a term's axis."""
        if len(self.observed_days(name)) == 1:
            return np.zeros(trial.n_curves)
        return trial.axis(name == "mean" and self.uses_mean_axis)

    def matrix(self, trial: Trial, *, blind: bool = False) -> np.ndarray:
        """With ``blind``, the treatment and carryover columns are zero."""
        indicators = {} if blind else self.terms.indicators(trial)
        blocks = []
        for name, basis in self.bases.items():
            if len(basis) == 1:
                block = np.ones((trial.n_curves, 1))
            else:
                block = basis(trial.axis(name == "mean" and self.uses_mean_axis))
            if name != "mean":
                block *= indicators[name][:, None] if indicators else 0
            blocks.append(block)
        return np.hstack([*blocks, adjustment_matrix(self.adjustments, trial)])

    def penalties(self, grid_roughness: np.ndarray) -> np.ndarray:
        """The diagonal penalties, each of which gets its own smoothing parameter.

        Each surface has one along the curve and one along the days. Each covariate column has one
        along the curve, and the periods share one.
        """
        places = self.places
        groups = [[name] for name in self.bases]
        groups += [[item.name] for item in self.adjustments if item.source != "period"]
        groups += [[item.name for item in self.adjustments if item.source == "period"]]
        patterns = np.zeros((len(groups) + len(self.bases), len(grid_roughness), self.n_columns))
        for pattern, names in zip(patterns, groups):
            for name in names:
                pattern[:, places[name]] = grid_roughness[:, None]
        for pattern, (name, basis) in zip(patterns[len(groups) :], self.bases.items()):
            pattern[:, places[name]] = basis.roughness
        return patterns


def surface_columns(trial: Trial, terms: Terms, size: int, period_effects: bool) -> SurfaceColumns:
    """Lay out the columns, each surface over the days on which it was observed."""
    adjustments = find_adjustments(trial, period_effects)
    check_covariates(trial, terms, adjustments)
    uses_mean_axis = trial.mean_axis is not None
    axes, bases = {}, {}
    for name, rows in {"mean": np.ones(trial.n_curves, bool), **terms.indicators(trial)}.items():
        on_axis = name == "mean" and uses_mean_axis
        varies = on_axis or trial.varies_with_day
        axes[name] = np.unique(trial.axis(on_axis)[rows]) if varies else np.array([np.nan])
        bases[name] = spline_basis(axes[name] if varies else np.zeros(1), size)
    clashes = [item.name for item in adjustments if item.name in bases]
    if clashes:
        raise ValueError(f"Covariate {clashes[0]!r} has the name of a term. Rename it.")
    return SurfaceColumns(terms, adjustments, bases, axes, uses_mean_axis)


# Counts and 0/1 curves, summed over bins of neighbouring columns.

# For a day of minutes, 96 bins are quarter hours. That is about five bins for each spline, so
# binning hardly changes the surfaces.
_LEAST_BINS = 96
_BINS_PER_SPLINE = 4


@dataclass(frozen=True)
class Counts:
    """Curves by bins: the ``sums`` of the measured values, and their number, the ``exposure``.

    ``columns`` are the grid's columns that anyone measured, and ``starts`` each bin's first.
    """

    family: Family
    sums: np.ndarray
    exposure: np.ndarray
    columns: np.ndarray
    starts: np.ndarray

    def bin_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum something that has a last axis over the whole grid."""
        return np.add.reduceat(values[..., self.columns], self.starts, axis=-1, dtype=float)

    def bin_means(self, values: np.ndarray) -> np.ndarray:
        return self.bin_sums(values) / np.diff(self.starts, append=len(self.columns))


def bin_starts(columns: np.ndarray, n_splines: int) -> np.ndarray:
    """Each bin's first place among the ``columns`` that anyone measured."""
    size = -(-len(columns) // max(_LEAST_BINS, _BINS_PER_SPLINE * n_splines))
    # No bin reaches across a stretch that nobody measured.
    runs = np.split(np.arange(len(columns)), np.flatnonzero(np.diff(columns) > size) + 1)
    return np.concatenate([run[::size] for run in runs])


def sum_bins(
    values: np.ndarray, order: np.ndarray, columns: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Curves by bins, sorted by ``order``: the sums of the measured values, and their number."""
    sums, exposure = np.empty((2, len(values), len(starts)))
    for rows in row_chunks(values):
        chunk = values[rows] if len(columns) == values.shape[1] else values[rows][:, columns]
        missing = np.isnan(chunk)
        exposure[rows] = np.diff(starts, append=len(columns))
        if missing.any():
            exposure[rows] -= np.add.reduceat(missing, starts, axis=1, dtype=float)
            chunk = np.where(missing, 0, chunk)
        sums[rows] = np.add.reduceat(chunk, starts, axis=1, dtype=float)
    return sums[order], exposure[order]


def sum_counts(
    family: Family, values: np.ndarray, order: np.ndarray, columns: np.ndarray, n_splines: int
) -> Counts:
    starts = bin_starts(columns, n_splines)
    return Counts(family, *sum_bins(values, order, columns, starts), columns, starts)


# Normal equations in which every curve has different weights on the grid.
#
# The unknowns are grid functions by design columns, flattened, and a curve of coefficients for each
# subject. The subjects' are eliminated, so the system is no larger than for one subject.
#
# With b the shared coefficients and u_s those of subject s, a Newton step solves
#
#     [ A    C_s' ] [ db   ]   [ g   ]
#     [ C_s  D_s  ] [ du_s ] = [ h_s ]
#
# A sums each curve's (B'WB) ⊗ (xx'), for the grid functions B, its weights W and its design row x.
# D_s is the subject's B'WB plus its ridge. With R_s the inverse of D_s's Cholesky factor, the links
# L_s = R_s C_s give the Schur complement A - sum L_s'L_s, and the score g - sum L_s' R_s h_s.


def products(matrix: np.ndarray) -> np.ndarray:
    """Each row's products of two of its entries: the upper triangle of its outer product."""
    first, second = np.triu_indices(matrix.shape[1])
    return matrix[:, first] * matrix[:, second]


@cache
def triangle_places(size: int) -> np.ndarray:
    """Where ``products`` puts each entry of a symmetric matrix."""
    places = np.empty((size, size), dtype=np.intp)
    first, second = np.triu_indices(size)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


@dataclass(frozen=True)
class Regressors:
    """The design's columns and their products, which are the same in every step of the fit."""

    trial: Trial
    matrix: np.ndarray
    n_functions: int

    @cached_property
    def pairs(self) -> np.ndarray:
        return products(self.matrix)

    @cached_property
    def rows(self) -> list[slice]:
        return [slice(a, a + n) for a, n in zip(self.trial.starts, self.trial.sizes)]

    @cached_property
    def _places(self) -> np.ndarray:
        along, across = triangle_places(self.n_functions), triangle_places(self.matrix.shape[1])
        places = along[:, None, :, None] * self.pairs.shape[1] + across[None, :, None, :]
        return places.reshape(len(along) * len(across), -1)

    def gram(self, grams: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The sum of the Kronecker products of each curve's two Gram matrices."""
        return np.take(grams[rows].T @ self.pairs[rows], self._places)


class Equations:
    """A Newton step's equations, with the subjects' curves eliminated.

    ``grams`` has each curve's weighted ``products`` of the grid functions, and ``scores`` their
    inner products with its residuals. ``levels`` are the subjects' present coefficients, and
    ``shrinkage`` the ridge on each; None fits no subject curves.
    """

    def __init__(
        self,
        regressors: Regressors,
        grams: np.ndarray,
        scores: np.ndarray,
        levels: np.ndarray,
        shrinkage: np.ndarray | None,
    ) -> None:
        self.regressors, self.grams = regressors, grams
        trial, matrix, size = regressors.trial, regressors.matrix, regressors.n_functions
        self.subject_scores = np.array([(scores[r].T @ matrix[r]).ravel() for r in regressors.rows])
        self.gram = regressors.gram(grams)
        self.magnitude = float(np.trace(self.gram)) / len(self.gram)
        self.roots = np.zeros((trial.n_subjects, 0, size))
        self.links = np.zeros((trial.n_subjects, 0, len(self.gram)))
        self.level_scores = np.zeros((trial.n_subjects, 0, 1))
        if shrinkage is None:
            return
        square = triangle_places(size)
        level_grams = trial.subject_sums(grams)[:, square] + np.diag(shrinkage)
        self.roots = np.linalg.inv(np.linalg.cholesky(level_grams))
        links = np.array([grams[r].T @ matrix[r] for r in regressors.rows])[:, square]
        self.links = self.roots @ links.reshape(trial.n_subjects, size, -1)
        self.level_scores = (
            self.roots @ (trial.subject_sums(scores) - shrinkage * levels)[..., None]
        )
        stacked = self.links.reshape(-1, len(self.gram))
        self.gram -= stacked.T @ stacked
        self.subject_scores -= np.sum(self.links * self.level_scores, axis=1)

    def level_steps(self, step: np.ndarray) -> np.ndarray:
        """The change in the subjects' coefficients that goes with a step in the others."""
        # du_s = R_s' (R_s h_s - L_s db)
        remainder = self.level_scores - (self.links @ step.ravel())[..., None]
        return np.sum(self.roots * remainder, axis=1)

    def level_df(self, shrinkage: np.ndarray) -> np.ndarray:
        """For each grid function, the effective degrees of freedom of the subjects' curves."""
        return np.sum(1 - shrinkage * np.sum(self.roots**2, axis=1), axis=0)

    def subject_grams(self) -> Iterator[np.ndarray]:
        """Each subject's part of ``gram``."""
        for rows, link in zip(self.regressors.rows, self.links):
            yield self.regressors.gram(self.grams, rows) - link.T @ link


# Where each term was measured well enough to say anything about it.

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


def describe_support(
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
