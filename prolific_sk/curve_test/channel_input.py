"""Reading a test's input: one design, and the curves of each channel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from prolific_sk.data.accounting import CurveUse
from prolific_sk.data.channels import PROFILE, VIEW, design_for_channel, split_channels
from prolific_sk.data.curves import check_curves
from prolific_sk.data.grid import Grid
from prolific_sk.data.observations import Observations, fill_gaps, read_observations, usable_rows
from prolific_sk.data.terms import carryover_arms
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.exceptions import naming
from prolific_sk.formatting import listing
from prolific_sk.fpca import MarginalFPCA
from prolific_sk.notes import tell

_COUNTED = ("subject", "period", "treatment", "sequence")
# Changes in vigour or timing stand out from the noise, and need less of the level than others.
# Only the paper's profile has directions and a carryover stage.
_VIEW_WEIGHTS = {"volume": 3, "time active": 3, "intensity": 1, "timing": 2, PROFILE: 5}


@dataclass(frozen=True)
class ChannelCurves:
    """``kind`` is "curves", "columns" that are projections already, or a view's "measures"."""

    name: Any
    kind: str
    data: Observations
    weight: float = 1.0

    @property
    def trial(self) -> Trial:
        return self.data.trial()

    @property
    def label(self) -> str | None:
        return None if self.name is None else f"Channel {self.name!r}"


@dataclass(frozen=True)
class TrialCurves:
    trial: Trial
    channels: list[ChannelCurves]
    counts: CurveUse


def read_channels(
    estimator: BaseEstimator, X: Any, y: Any, fpca: MarginalFPCA | None
) -> TrialCurves:
    """Check the curves and the design, drop what is empty and fill gaps, saying so."""
    if not isinstance(y, pd.DataFrame):
        check_design(y)
    kind, grid = ("columns", None) if fpca is None else ("curves", fpca.grid)
    parts = split_channels(X)
    if parts is None:
        data = read_one(estimator, X, y, kind, grid)
        trial, n_missing, used = data.trial(), data.curves.n_missing, data.used
        channels = [ChannelCurves(None, kind, replace(data, checked=trial))]
    else:
        validate_data(estimator, X, skip_check_array=True)
        views = isinstance(X, pd.DataFrame) and X.columns.names[0] == VIEW
        kinds = {name: "measures" if views and name != PROFILE else kind for name in parts}
        trial, channels, n_missing, used = _read_several(parts, y, kinds, grid)
        if views:
            channels = [replace(c, weight=_VIEW_WEIGHTS.get(c.name, 1)) for c in channels]
    if "period" not in y and trial.ordered and len(trial.periods) > 1:
        tell(
            "periods-derived",
            "Periods were derived from the sequences, which spell the order of the arms.",
        )
    design = {name: y[name].array.copy() for name in _COUNTED if name in y}
    return TrialCurves(trial, channels, CurveUse(design, n_missing, used))


def read_one(
    estimator: BaseEstimator | None, X: Any, y: Any, kind: str, grid: Any = None, **options: Any
) -> Observations:
    grid = grid if kind == "curves" else Grid(np.arange(np.shape(X)[-1]))
    return _complete(read_observations(estimator, X, y, grid=grid, fill=False, **options), kind)


def _complete(data: Observations, kind: str, name: Any = None) -> Observations:
    """Only curves have gaps that can be filled."""
    if kind == "columns" and data.curves.n_missing[data.used].any():
        raise ValueError("With fpca='passthrough' a row has all its projections or none.")
    return fill_gaps(data, name) if kind == "curves" else data


def _read_several(
    parts: dict[Any, Any], y: pd.DataFrame, kinds: dict[Any, str], grid: Any
) -> tuple[Trial, list[ChannelCurves], np.ndarray, np.ndarray]:
    checked = {}
    for name, part in parts.items():
        with naming(f"Channel {name!r}"):
            checked[name] = check_curves(None, part, y)
    used, design = usable_rows(np.all([curves.empty for curves in checked.values()], axis=0), y)
    trial, channels = check_design(design), []
    for name, curves in checked.items():
        has = used & (~curves.empty | (kinds[name] == "measures"))
        own = design_for_channel(design, name, parts)[has[used]]
        with naming(f"Channel {name!r}"):
            if not has.any():
                raise ValueError("It holds no values. Leave it out.")
            if len(own) < len(design):
                lacking = design["subject"][~has[used]]
                tell(
                    "channel-lacks-curves",
                    f"The test of channel {name!r} leaves out the curves that have no values of "
                    f"it: {len(lacking):,}, of subjects {listing(lacking.unique())}.",
                )
            values = curves.values if has.all() else curves.values[has]
            points = (
                curves.grid(grid) if kinds[name] == "curves" else Grid(np.arange(values.shape[1]))
            )
            data = _complete(
                Observations(curves, values, points, own, None, has), kinds[name], name
            )
            channels.append(ChannelCurves(name, kinds[name], _within(data, trial, has[used])))
    gaps = [c.n_missing * ~c.empty for name, c in checked.items() if kinds[name] != "measures"]
    return trial, channels, sum(gaps, np.zeros(len(y), dtype=int)), used


def _within(data: Observations, whole: Trial, has: np.ndarray) -> Observations:
    """A channel's own trial, with what only the whole design can tell."""
    alike = has.all() and all(name in data.design for name in whole.covariates)
    own = whole if alike else check_design(data.design)
    kept, carryover_arm = has[whole.order], carryover_arms(whole)
    absent = [arm for code, arm in enumerate(whole.given_names) if not np.any(own.arm == code)]
    if absent:
        raise ValueError(f"It has no curve on {listing(absent)}. Leave out the channel or the arm.")
    own = replace(own, carryover_arm=None if carryover_arm is None else carryover_arm[kept])
    if not whole.ordered:
        own = replace(own, period=whole.period[kept], periods=whole.periods, ordered=False)
    return replace(data, checked=own)
