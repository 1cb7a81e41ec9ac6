"""Taking apart the test or Pipeline that a ``CarryoverTest`` is given, and feeding its steps."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.base import TrialTest
from prolific_sk.crossover.periods import on_days
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.channels import VIEW, join_channels
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.curves import Curves, column_labels
from prolific_sk.data.windows import analysed_columns


@dataclass(frozen=True)
class Steps:
    """Unfitted copies of a Pipeline's transformers, if there are any, and of the test."""

    transformers: Pipeline | None
    test: TrialTest
    name: str = "test"

    def transform(self, data: CheckedData) -> CheckedData:
        """Fit the transformers to these rows, and to no others."""
        if self.transformers is None:
            return data
        takes_checked = type(self.transformers[0]) in (ActivityViews, ActivityProfile)
        X = data.channels[None] if takes_checked and not data.has_channels else _as_given(data)
        return data.with_curves(self.transformers.fit_transform(X, data.design))

    def offer(self, **params: object) -> None:
        """Set these parameters on the test, and ignore any that it does not have."""
        known = self.test.get_params(deep=False)
        self.test.set_params(**{name: value for name, value in params.items() if name in known})

    def setting(self, name: str) -> object:
        return self.test.get_params(deep=False).get(name)

    def whole(self) -> Pipeline | TrialTest:
        if self.transformers is None:
            return self.test
        return Pipeline([*self.transformers.steps, (self.name, self.test)])


def split_steps(given: object) -> Steps:
    """Raise unless this is None, a test of the package, or a Pipeline that ends in one."""
    given = PROLIFICTest() if given is None else given
    is_pipeline = isinstance(given, Pipeline)
    test = given[-1] if isinstance(given, Pipeline) else given
    if not isinstance(test, TrialTest) or "test" in test.get_params(False):
        raise ValueError(
            "test must be a test of the treatment, such as PROLIFICTest() or SummaryTest(), or a "
            f"Pipeline that ends in one, not {given!r}."
        )
    copy = clone(given)
    if not is_pipeline:
        return Steps(None, copy)
    return Steps(copy[:-1] if len(copy) > 1 else None, copy[-1], copy.steps[-1][0])


def tested_part(data: CheckedData, test: TrialTest) -> CheckedData:
    """Cut the data to the channel, the window and the days that the test's parameters name."""
    params = test.get_params(deep=False)
    if "channel" in params:
        data = data.channel(getattr(test, "channel", None))
    if (window := getattr(test, "window", None)) is not None:
        curves = data.channels[None]
        grid = curves.grid(getattr(test, "grid", None))
        cut = replace(curves, positions=grid).cut(analysed_columns(grid, window))
        data = replace(data, channels={None: cut})
    return data.select(data.trial.unsort(on_days(data.trial, getattr(test, "days", None))))


def _as_given(data: CheckedData) -> np.ndarray | pd.DataFrame:
    """Checked curves as the array or table that any transformer takes."""
    tables = {name: _table(curves, data.design.index) for name, curves in data.channels.items()}
    labelled = any(c.labels is not None or c.positions is not None for c in data.channels.values())
    if not data.has_channels:
        return tables[None] if labelled else data.channels[None].values
    if not labelled:
        return np.stack([curves.values for curves in data.channels.values()], axis=1)
    return join_channels(tables, VIEW if data.has_views else "channel")


def _table(curves: Curves, index: pd.Index) -> pd.DataFrame:
    grid = curves.positions
    is_placed = grid is not None and (curves.labels is None or grid.names is not None)
    labels = column_labels(curves.grid()) if is_placed else curves.labels
    return pd.DataFrame(curves.values, index, labels, copy=False)
