"""Taking apart a test or a Pipeline that ends in one, and feeding its steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from prolific_sk.activity.profile import ActivityProfile
from prolific_sk.activity.views import ActivityViews
from prolific_sk.base import TrialTest
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.channels import VIEW, join_channels
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.curves import Curves, column_labels

_OF_THE_ASSIGNMENT = ("treatment", "carryover", "sequence")


@dataclass(frozen=True)
class Steps:
    """Unfitted copies of a Pipeline's transformers, if there are any, and of the test."""

    transformers: Pipeline | None
    test: TrialTest
    name: str = "test"

    def transform(self, data: CheckedData) -> CheckedData:
        """Fit the transformers to these rows, and to no others.

        For a permutation test they get the design without the arms, so that they cannot use them.
        """
        if self.transformers is None:
            return data
        takes_checked = type(self.transformers[0]) in (ActivityViews, ActivityProfile)
        X = data.channels[None] if takes_checked and not data.has_channels else as_given(data)
        design = data.design
        if self.setting("null") in (None, "randomization"):
            design = design.drop(columns=list(_OF_THE_ASSIGNMENT), errors="ignore")
            if any(
                k.endswith("__blind") and not v for k, v in self.transformers.get_params().items()
            ):
                raise ValueError(
                    "With blind=False a step depends on the treatment, so a permutation test "
                    "after it would not be exact. Use blind=True."
                )
        return data.with_curves(self.transformers.fit_transform(X, design))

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


def split_steps(given: object, **params: object) -> Steps:
    """A copy, with these parameters, of None, a test, or a Pipeline that ends in one."""
    given = PROLIFICTest() if given is None else given
    is_pipeline = isinstance(given, Pipeline)
    test = given[-1] if isinstance(given, Pipeline) else given
    if not isinstance(test, TrialTest) or "test" in test.get_params(False):
        raise ValueError(
            "test must be a test of the treatment, such as PROLIFICTest() or SummaryTest(), or a "
            f"Pipeline that ends in one, not {given!r}."
        )
    copy = clone(given).set_params(**clone(params, safe=False))
    if not is_pipeline:
        return Steps(None, copy)
    return Steps(copy[:-1] if len(copy) > 1 else None, copy[-1], copy.steps[-1][0])


def as_given(data: CheckedData) -> np.ndarray | pd.DataFrame:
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
