"""Marks a pickle with its format, and brings an older one up to date, one format at a time."""

import inspect
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, ClassVar, TypeAlias, TypeVar

from sklearn.base import BaseEstimator
from sklearn.utils import Tags

FORMAT = 5

State: TypeAlias = dict[str, Any]
# By the format that it starts from, a step to the next. It gets the object and its stored state.
Upgrades: TypeAlias = Mapping[int, Callable[[Any, State], State]]
Class = TypeVar("Class", bound=type)


class StoredEstimator(BaseEstimator):
    """The base of every estimator whose parameters or fitted state may change between releases."""

    _upgrades: ClassVar[Upgrades] = {}

    def __sklearn_tags__(self) -> Tags:
        # Each of these estimators is fitted to curves, which may have gaps, and to a design.
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> State:
        return marked(super().__getstate__())

    def __setstate__(self, state: State) -> None:
        super().__setstate__(with_new_parameters(self, current_state(self, state, self._upgrades)))


def with_new_parameters(estimator: BaseEstimator, state: State) -> State:
    """A parameter that was added after the estimator was stored has its default."""
    parameters = inspect.signature(type(estimator)).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty} | state


def marked(state: State) -> State:
    return state | {"_format": FORMAT}


def current_state(stored: object, state: State, upgrades: Upgrades) -> State:
    """A pickled state without its mark, after every step since the format that it has."""
    state = dict(state)
    written = state.pop("_format", 1)
    if written > FORMAT:
        raise ValueError(
            f"This {type(stored).__name__} was stored by a later release of prolific_sk (format "
            f"{written}). Upgrade prolific_sk to open it."
        )
    for version in range(written, FORMAT):
        if version in upgrades:
            state = upgrades[version](stored, state)
    return state


def formerly(**current: str) -> Callable[[Class], Class]:
    """For renamed fields, given as ``old="new"``. Old pickles and the old names still work."""

    def set_state(self: object, state: State) -> None:
        vars(self).update({current.get(name, name): value for name, value in state.items()})

    def decorate(record: Class) -> Class:
        aliases = {old: property(attrgetter(new)) for old, new in current.items()}
        for name, member in {"__setstate__": set_state, **aliases}.items():
            setattr(record, name, member)
        return record

    return decorate


def with_ordered_arms(design: Any) -> Any:
    """Before format 5, the first level of any Categorical was the control."""
    if not hasattr(getattr(design.get("treatment"), "dtype", None), "categories"):
        return design
    design, arms = design.copy(), design["treatment"]
    design["treatment"] = getattr(arms, "cat", arms).as_ordered()
    return design
