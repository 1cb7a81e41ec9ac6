"""The dose of each arm: as the user gives it, or as the arms' names state it."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np

from prolific_sk.data.design_columns import arm_name, natural_key, plain_name
from prolific_sk.data.trial import Trial
from prolific_sk.formatting import listing, option
from prolific_sk.notes import Note

Doses: TypeAlias = Mapping[Hashable, float] | Sequence[Hashable] | None

_DOSE = re.compile(r"(\D*?)((?<!\w)-)?(\d+(?:\.\d+)?|\.\d+)(\D*)")


def read_doses(trial: Trial, given: Doses) -> np.ndarray:
    """A score for each arm: as given, else the number in its name, else its place among them."""
    if given is not None:
        return _given_doses(trial.arms, given)
    names = list(map(arm_name, trial.arms))
    doses = doses_in_names(names)
    if doses is not None and len(set(doses)) == len(names):
        return doses
    # Levels in alphabetical order were not arranged by anyone, unless they are just letters.
    if names[1:] == sorted(names[1:], key=natural_key) and max(map(len, names[1:])) > 1:
        raise ValueError(
            f"The arms {listing(names, 20)} do not give their doses on one scale, and are in "
            f"alphabetical order. List them in order, or with their doses, in {_option()}."
        )
    return np.arange(len(names), dtype=float)


def check_doses(doses: Doses, compare: str) -> None:
    if doses is not None and compare != "trend":
        trend = option("compare='trend'", "--compare trend")
        raise ValueError(f"Only the trend test uses doses. Set {trend}, or leave out {_option()}.")


def trend_note(trial: Trial, doses: np.ndarray) -> Note:
    scores = ", ".join(
        f"{dose:g}" if arm_name(arm) == f"{dose:g}" else f"{dose:g} ({arm})"
        for dose, arm in sorted(zip(doses, trial.arms), key=lambda item: item[0])
    )
    return Note("doses", f"The trend is a straight line in the doses {scores}.")


def doses_in_names(names: list[str]) -> np.ndarray | None:
    """None unless the words around the numbers agree: "500 ug" and "1 mg" are on two scales.

    The control comes first. It has the dose 0 if its name has no other number, or starts with a
    word of its own, as "saline 0.9%" does.
    """
    parts = [_split(name) for name in names]
    control = parts[0]
    other_substance = control and parts[1] and control[1][0] not in ("", parts[1][1][0])
    if other_substance or not re.search("[1-9]", names[0]):
        control = (0.0, parts[1][1]) if parts[1] else None
    known = [part for part in (control, *parts[1:]) if part is not None]
    if len(known) < len(names) or len({words for _, words in known}) > 1:
        return None
    return np.array([dose for dose, _ in known])


def _split(name: str) -> tuple[float, tuple[str, str]] | None:
    """The one number in a name, and the words before and after it."""
    match = _DOSE.fullmatch(name)
    if match is None:
        return None
    return float((match[2] or "") + match[3]), (plain_name(match[1]), plain_name(match[4]))


def _given_doses(
    arms: list[Hashable], given: Mapping[Hashable, float] | Sequence[Hashable]
) -> np.ndarray:
    scores = given if isinstance(given, Mapping) else dict(zip(given, itertools.count()))
    by_name = {arm_name(arm): score for arm, score in scores.items()}
    doses = [by_name.get(arm_name(arm)) for arm in arms]
    if not all(isinstance(dose, Real) and np.isfinite(float(dose)) for dose in doses):
        raise ValueError(
            f"{_option()} must list the arms {listing(arms, 20)} in order, or give a number for "
            f"each, not {given!r}."
        )
    if len(set(doses)) == 1:
        raise ValueError("The doses are all equal, so there is no trend to test. Correct them.")
    return np.array(doses, dtype=float)


def _option() -> str:
    return option("doses", "--doses")
