"""Period effects and covariates as numeric columns, coded alike for new subjects."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.data import design_columns
from prolific_sk.data.trial import Trial
from prolific_sk.formatting import listing, option
from prolific_sk.notes import tell

_MAX_LEVELS = 100


def independent_columns(gram: np.ndarray) -> np.ndarray:
    """Mark the columns that are not combinations of earlier ones, by Gaussian elimination."""
    left = gram.astype(float)
    keep = np.zeros(len(gram), dtype=bool)
    for index in range(len(gram)):
        if left[index, index] > 1e-9 * gram[index, index]:
            keep[index] = True
            left = left - np.outer(left[index], left[index] / left[index, index])
    return keep


@dataclass(frozen=True)
class Adjustment:
    """One column: a covariate's value, or the indicator of a level or period."""

    source: Hashable
    level: Hashable = None
    centre: float = 0.0
    scale: float = 1.0
    known: tuple[Hashable, ...] = ()

    @property
    def name(self) -> str:
        return str(self.source) if self.level is None else f"{self.source}[{self.level}]"

    def values(self, trial: Trial) -> np.ndarray:
        if self.source == "period":
            raw = np.array([label == self.level for label in trial.periods])[trial.period]
        elif self.source not in trial.covariates:
            raise ValueError(f"The model was fitted with {self.source!r}. Add it to the design.")
        elif self.level is None:
            raw = design_columns.read_numbers(trial.covariates[self.source])
        else:
            design_columns.require_complete(trial.covariates[self.source])
            raw = (trial.covariates[self.source].astype(object) == self.level).to_numpy()
        return (raw - self.centre) / self.scale


def adjustment_matrix(adjustments: list[Adjustment], trial: Trial) -> np.ndarray:
    """One column per adjustment."""
    return np.column_stack([np.empty((trial.n_curves, 0))] + [a.values(trial) for a in adjustments])


def check_levels(adjustments: list[Adjustment], trial: Trial) -> None:
    """Raise if there is a period or level for which nothing was estimated."""
    for source, known in {item.source: item.known for item in adjustments if item.known}.items():
        labels = trial.periods if source == "period" else trial.covariates.get(source, ())
        new = [label for label in dict.fromkeys(labels) if label not in known]
        if new:
            raise ValueError(
                f"{source!r} has {listing(new)}, but the model was fitted with {listing(known)}."
            )


def find_adjustments(trial: Trial, period_effects: bool) -> list[Adjustment]:
    """The standardised period and covariate columns, less those that add nothing."""
    candidates = [
        Adjustment("period", label, known=tuple(trial.periods))
        for label in trial.periods[1:]
        if period_effects and trial.ordered
    ]
    for name, column in trial.covariates.items():
        known = _levels(column)
        candidates += [
            Adjustment(name, level, known=known) for level in known[1:] or known or [None]
        ]
    raw = adjustment_matrix(candidates, trial)
    centre, scale = raw.mean(axis=0), raw.std(axis=0)
    varies = scale > 1e-12 * np.abs(centre)
    scale[~varies] = np.inf
    standard = (raw - centre) / scale
    axis = trial.mean_axis if trial.mean_axis is not None else trial.day
    if axis is None or (trial.mean_axis is None and not trial.varies_with_day):
        axis = np.zeros(trial.n_curves)
    # A column is dropped if the columns before it explain it. The mean already has a linear term in
    # its axis. We put that term after the periods and before the covariates, so that it can make a
    # covariate redundant, but never a period.
    n_periods = sum(item.source == "period" for item in candidates)
    standard = np.insert(standard, n_periods, axis - axis.mean(), axis=1)
    keep = np.delete(independent_columns(standard.T @ standard), n_periods)
    redundant = [item.name for item, kept in zip(candidates, keep) if not kept]
    if redundant:
        tell(
            "redundant-covariate",
            f"Covariates {listing(redundant)} are constant, or follow from the day, the period "
            "and the other covariates. They add nothing to the model and were left out.",
        )
    return [
        replace(item, centre=float(middle), scale=float(spread))
        for item, middle, spread, kept in zip(candidates, centre, scale, keep)
        if kept
    ]


def _levels(column: pd.Series) -> tuple[Hashable, ...]:
    """A categorical covariate's levels; none for a numeric one."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if column.dtype.kind in "biufmM":
            return ()
        # If most values are numbers, the column is numeric. A stray word among ages should raise an
        # error, and not turn every age into a category.
        distinct = column.dropna().drop_duplicates()
        numeric = pd.to_numeric(distinct.astype(object), errors="coerce").notna()
        if len(distinct) and numeric.mean() > 0.5:
            return ()
    labels = design_columns.read_labels(column)[1]
    if len(labels) > min(_MAX_LEVELS, max(2, len(column) // 2)):
        raise ValueError(
            f"Column {column.name!r} would be a covariate with {len(labels)} levels. Leave it out "
            f"of {option('the design', '--covariates')}, or group its levels."
        )
    return tuple(labels)
