"""The design side of the tensor-product model: one row per curve."""

from dataclasses import dataclass

import numpy as np

from prolific_sk.data.covariates import Adjustment, adjustment_matrix, find_adjustments
from prolific_sk.data.terms import Terms, check_covariates
from prolific_sk.data.trial import Trial
from prolific_sk.smoothing.basis import SplineBasis, spline_basis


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

    def observed_days(self, name: str) -> np.ndarray:
        """A term's entry in ``axes``; an adjustment does not vary with the day."""
        return self.axes.get(name, np.array([np.nan]))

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
        """One pattern per surface and margin, per covariate column, and for the periods."""
        places = self.places
        width = max(place.stop for place in places.values())
        groups = [[name] for name in self.bases]
        groups += [[item.name] for item in self.adjustments if item.source != "period"]
        groups += [[item.name for item in self.adjustments if item.source == "period"]]
        patterns = np.zeros((len(groups) + len(self.bases), len(grid_roughness), width))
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
