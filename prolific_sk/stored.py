"""Marks a pickled estimator with its format, so that a later release can migrate it."""

from typing import Any

from sklearn.base import BaseEstimator

FORMAT = 2


class StoredEstimator(BaseEstimator):
    """The base of every estimator whose parameters or fitted state have changed since 0.1.0."""

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_format", 1) < FORMAT:
            # Imported here because the migration knows every estimator.
            from prolific_sk.migration import upgrade

            state = upgrade(self, state)
        super().__setstate__(state)
