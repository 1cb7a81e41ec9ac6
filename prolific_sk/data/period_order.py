"""Periods from a sequence column that spells the order of the arms, such as ``"TR"``."""

import re

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import arm_name, read_labels

_JOINTS = re.compile(r"(?:[\W_]|then)*", re.IGNORECASE)


def derive_period(sequence: pd.Series, treatment: pd.Series) -> np.ndarray | None:
    """Each row's place in its sequence, from 1; None if the sequences do not spell the arms."""
    group, texts = read_labels(sequence)
    arm, arms = read_labels(treatment)
    names = list(map(arm_name, arms))
    folded = [name.casefold() for name in names]
    for spelling, fold in [(names, False), (folded, True), ([n[:1] for n in folded], True)]:
        orders = [_spell(str(text).casefold() if fold else str(text), spelling) for text in texts]
        if len(set(spelling)) < len(spelling) or max(map(len, orders)) < 2:
            continue
        counts = np.array([np.bincount(order, minlength=len(arms)) for order in orders])[group, arm]
        if counts.min() == 0:
            continue
        if counts.max() > 1:
            row = counts.argmax()
            raise ValueError(
                f"Sequence {texts[group[row]]!r} gives {arms[arm[row]]!r} more than once, so it "
                "does not say in which period a curve was recorded. Add a 'period' column."
            )
        places = np.zeros((len(texts), len(arms)), dtype=int)
        for of_sequence, order in zip(places, orders):
            of_sequence[order] = 1 + np.arange(len(order))
        return places[group, arm]
    return None


def _spell(text: str, names: list[str]) -> np.ndarray:
    """The arms that the text names, in order; none if it holds anything else."""
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    whole = _JOINTS.fullmatch(re.sub(pattern, "", text))
    named = re.findall(pattern, text) if whole else []
    return np.array([names.index(name) for name in named], dtype=int)
