"""The design side of the tensor-product model: one row per curve."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from prolific_sk.data.covariates import Adjustment, adjustment_matrix, find_adjustments
from prolific_sk.data.terms import Terms, check_covariates
from prolific_sk.data.trial import Trial
from prolific_sk.smoothing.basis import SplineBasis, spline_basis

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
