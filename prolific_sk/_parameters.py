"""Checks on the arguments that several estimators and functions share."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from sklearn.utils import check_random_state

from prolific_sk._formatting import nearest, option

RandomState: TypeAlias = int | np.random.RandomState | np.random.Generator | None

# The parameters that every permutation test has, and that one analysis or search gives to all.
SHARED_PARAMETERS = ("alpha", "n_resamples", "n_jobs", "random_state", "verbose")

# The command's option for each argument that it passes on unchecked.
_FLAGS = {
    "alpha": "--alpha",
    "compare": "--compare",
    "days_per_period": "--days-per-period",
    "dropout": "--dropout",
    "epoch": "--epoch",
    "n_grid_knots": "--knots",
    "n_resamples": "--resamples",
    "n_subjects": "--subjects",
    "n_trials": "--trials",
    "power": "--target",
    "pve": "--pve",
    "random_state": "--seed",
    "summary": "--summary",
}


def _as_typed(name: str) -> str:
    return option(name, _FLAGS.get(name, name))


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise unless ``value`` is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(
            f"{_as_typed(name)} must be a whole number of at least {least}, not {value!r}."
        )


def check_share(name: str, value: object, *, zero: bool = False, one: bool = False) -> None:
    """Raise unless ``value`` lies between 0 and 1; ``zero`` and ``one`` admit the ends."""
    if isinstance(value, Real) and not isinstance(value, bool):
        share = float(value)
        if 0 < share < 1 or (zero and share == 0) or (one and share == 1):
            return
    raise ValueError(f"{_as_typed(name)} must be a number between 0 and 1, not {value!r}.")


def check_alpha(alpha: float) -> None:
    """For a test whose intervals can have the level 1 - 2 alpha."""
    check_share("alpha", alpha)
    if alpha >= 0.5:
        raise ValueError(f"{_as_typed('alpha')} must be below 0.5, like 0.05, not {alpha!r}.")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not np.isscalar(value) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        meant = nearest(value, map(str, choices)) if isinstance(value, str) else None
        hint = f" Did you mean {meant!r}?" if meant else ""
        raise ValueError(f"{_as_typed(name)} must be one of {allowed}, not {value!r}.{hint}")


def draw_seed(random_state: RandomState) -> int:
    """Turn any ``random_state`` into the one integer that repeats a run."""
    if isinstance(random_state, Integral):
        check_count("random_state", random_state, least=0)
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    return int(check_random_state(random_state).randint(2**31 - 1))


def with_default_parts(
    estimator: object, params: dict[str, Any], defaults: Mapping[str, Callable[[], Any]]
) -> dict[str, Any]:
    """For ``set_params``: a part that is None becomes its default if its parameters are set."""
    needed = {
        part: default()
        for part, default in defaults.items()
        if any(name.startswith(f"{part}__") for name in params)
        and params.get(part, getattr(estimator, part)) is None
    }
    return params | needed
