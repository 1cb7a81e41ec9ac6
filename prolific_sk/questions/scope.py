"""The part of a trial that is analysed: checked once, and then cut as the options ask."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.activity.profile import epoch_ends
from prolific_sk.data.baseline import split_baseline
from prolific_sk.data.checked import CheckedData, check_data
from prolific_sk.data.curves import Curves
from prolific_sk.data.cutting import in_window, on_grid
from prolific_sk.data.grid import Grid, GridInput
from prolific_sk.data.terms import separate_arms
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Window, window_columns
from prolific_sk.formatting import option
from prolific_sk.io.trial_data import TrialData


@dataclass(frozen=True)
class Scope:
    """The curves on positions that all share, and as they were ``measured``.

    The two differ only if the reader had to interpolate. Estimates never rest on such values.
    """

    shared: CheckedData
    measured: CheckedData

    @classmethod
    def of(cls, shared: CheckedData) -> "Scope":
        return cls(shared, shared)

    @property
    def interpolated(self) -> bool:
        return self.measured is not self.shared

    def after_baseline(self, window: Window) -> "Scope":
        if window is None:
            return self
        measured = split_baseline(self.measured, window)
        if not self.interpolated:
            return Scope.of(measured)
        channels = {}
        for name, curves in self.shared.channels.items():
            after = (measured.channels[name].grid().positions[0], None)
            channels[name] = curves.cut(window_columns(curves.grid(), after))
        return Scope(replace(measured, channels=channels), measured)

    def in_window(self, window: Window) -> "Scope":
        shared = in_window(self.shared, window)
        return Scope(shared, in_window(self.measured, window) if self.interpolated else shared)

    def without_covariates(self, names: Collection[Hashable]) -> "Scope":
        if not names:
            return self
        trial = self.shared.trial
        kept = {name: column for name, column in trial.covariates.items() if name not in names}
        trial = replace(trial, covariates=kept)
        shared = self.shared.with_trial(trial)
        return Scope(shared, self.measured.with_trial(trial) if self.interpolated else shared)

    def as_days(self) -> "Scope":
        """For days of activity: each column at the time when its epoch starts."""
        counts = self.shared.channels[None]
        ends = epoch_ends(counts).positions
        starts = Grid(ends - 24 / len(ends), clock=True)
        return Scope.of(replace(self.shared, channels={None: replace(counts, positions=starts)}))


def check_scope(
    data: TrialData, design: pd.DataFrame, grid: GridInput, ignore_order: bool
) -> Scope:
    """The one check of an analysis's input. ``design`` has only the columns that are used."""
    shared = on_grid(check_data(data.curves, design, known=data.checked_design), grid)
    if ignore_order:
        _check_one_order(shared.trial)
        shared = shared.with_trial(shared.trial.without_order())
    return Scope(shared, shared if data.measured is None else shared.with_curves(data.measured))


def _check_one_order(trial: Trial) -> None:
    if not trial.ordered:
        reason = "the order of the arms is not recorded"
    elif separate_arms(trial.by_period(trial.arm), period_effects=True).all():
        reason = "subjects had different arms in the same period"
    else:
        return
    raise ValueError(
        f"{option('ignore_order', '--ignore-order')} is for a trial with one order for everybody, "
        f"but here {reason}. Leave it out."
    )


def active_epochs(counts: CheckedData, threshold: float) -> CheckedData:
    """1 where the count is above the threshold, 0 where it is not, and NaN in gaps."""
    curves = counts.channels[None]
    active = (curves.values > threshold).astype(np.float32)
    if curves.n_missing.any():
        active[np.isnan(curves.values)] = np.nan
    return replace(counts, channels={None: Curves(active, None, curves.n_missing, curves.grid())})
