"""Marks a pickled estimator with its format, so that a later release can migrate it."""

from typing import Any

from sklearn.base import BaseEstimator

FORMAT = 2


class StoredEstimator(BaseEstimator):
    """The base of every estimator whose parameters or fitted state have changed since 0.1.0."""

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current_state(self, state))


def current_state(stored: object, state: dict[str, Any]) -> dict[str, Any]:
    """A pickled state without its mark, migrated if an earlier release wrote it."""
    state = dict(state)
    if state.pop("_format", 1) >= FORMAT:
        return state
    # Imported here because the migration knows every class.
    from prolific_sk.migration import upgrade

    return upgrade(stored, state)
