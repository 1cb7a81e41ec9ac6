"""Keeping the rows that ``where`` asks for."""

import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from prolific_sk.data.labels import label_number
from prolific_sk.formatting import listing

Label: TypeAlias = str | float
Where: TypeAlias = Mapping[str, Label | Sequence[Label]] | Sequence[str] | str

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*?)\s*", re.S)
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    """``column`` is one of the ``values``, none of them, or compares so with the only one."""

    column: str
    relation: str
    values: tuple[str, ...]

    @property
    def compares(self) -> bool:
        return self.relation in _COMPARISONS

    def compare(self, numbers: np.ndarray) -> np.ndarray:
        return _COMPARISONS[self.relation](numbers, float(self.values[0]))

    def look_up(self, labels: Sequence[str]) -> tuple[list[str], list[str]]:
        """The labels that the values name, and the values that name none."""
        named, absent = [], []
        for value in self.values:
            for part in [value] if match_label(value, labels) else value.split(","):
                matches = match_label(part, labels)
                named += matches
                if not matches:
                    absent.append(part)
        return named, absent

    def __str__(self) -> str:
        return f"{self.column}{self.relation}{','.join(self.values)}"


def read_conditions(where: Where | None) -> list[Condition]:
    """All must hold, but values given for one column with ``=`` are alternatives."""
    if isinstance(where, Mapping):
        parts = [(str(name), "=", str(v)) for name, given in where.items() for v in as_list(given)]
    else:
        parts = [_split(text) for text in as_list(where)]
    merged: dict[tuple[str, str], list[str]] = {}
    for column, relation, value in parts:
        if relation not in _COMPARISONS:
            merged.setdefault((column, relation), []).append(value)
    conditions = [Condition(*key, tuple(values)) for key, values in merged.items()]
    return conditions + [Condition(c, r, (value,)) for c, r, value in parts if r in _COMPARISONS]


def match_label(given: Label, labels: Iterable[str]) -> list[str]:
    """The label spelled so; else those that are the same number; else the one in another case."""
    labels, text = list(labels), str(given).strip()
    if text in labels:
        return [text]
    number = label_number(text)
    if number is not None:
        return [label for label in labels if label_number(label.replace(",", ".")) == number]
    alike = [label for label in labels if label.casefold() == text.casefold()]
    if len(alike) > 1:
        raise ValueError(f"{text!r} could be any of {listing(alike)}. Spell it as the file does.")
    return alike


def as_list(given: Label | Iterable[Label] | None) -> list[Label]:
    """An option that may be None, one item or several."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _split(text: Label) -> tuple[str, str, str]:
    match = _CONDITION.fullmatch(str(text))
    if match is None or (match[2] in _COMPARISONS and label_number(match[3]) is None):
        raise ValueError(
            f"--where takes COLUMN=VALUE, COLUMN!=VALUE or a bound such as COLUMN>0, not {text!r}."
        )
    return match[1], match[2].replace("==", "="), match[3]


def quoted(argument: str) -> str:
    """An option's argument as it is typed in a shell."""
    return argument if re.fullmatch(r"[\w=.-]+", argument) else f'"{argument}"'
