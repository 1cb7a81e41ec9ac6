"""The main effects and interactions of a factorial trial, as contrasts of its arms."""

import itertools
from collections.abc import Hashable, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import arm_name, read_labels
from prolific_sk.data.trial import Trial
from prolific_sk.formatting import joined, listing, option


def factorial_weights(
    trial: Trial, columns: dict[Hashable, pd.Series]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """By effect: its rows of weights on the arms, and what they compare in words.

    ``columns`` has each factor's level for every curve. The control's level is the reference.
    """
    levels, codes = zip(*(_levels_of_arms(trial, name, column) for name, column in columns.items()))
    _check_crossed(trial, list(columns), levels, codes)
    weights, words = {}, {}
    for size in range(1, len(columns) + 1):
        for chosen in itertools.combinations(range(len(columns)), size):
            name = ":".join(str(list(columns)[factor]) for factor in chosen)
            parts = [
                _factor_rows(len(levels[factor]), factor in chosen)[:, codes[factor]]
                for factor in range(len(columns))
            ]
            weights[name] = reduce(_products, parts)
            words[name] = ""
            if len(weights[name]) == 1:
                changes = [f"{levels[factor][1]} - {levels[factor][0]}" for factor in chosen]
                words[name] = changes[0] if size == 1 else " × ".join(f"({c})" for c in changes)
    return weights, words


def _factor_rows(n_levels: int, compared: bool) -> np.ndarray:
    """Rows of weights on a factor's levels: their mean, their difference, or each less the mean."""
    if not compared:
        return np.full((1, n_levels), 1 / n_levels)
    return np.array([[-1.0, 1.0]]) if n_levels == 2 else np.eye(n_levels) - 1 / n_levels


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, None] * second).reshape(-1, first.shape[1])


def _levels_of_arms(
    trial: Trial, name: Hashable, column: pd.Series
) -> tuple[list[str], np.ndarray]:
    """The levels, the control's first, and each arm's. A washout may have no level."""
    known = column.notna().to_numpy()
    codes, labels = read_labels(column[known])
    has_level = np.zeros((len(trial.arms), len(labels)), dtype=bool)
    has_level[trial.arm[known], codes] = True
    for arm, found in zip(trial.given_names, has_level):
        if found.sum() != 1:
            levels = listing(label for label, present in zip(labels, found) if present)
            raise ValueError(
                f"The factors do not match the arms: arm {arm!r} has "
                f"{f'the levels {levels}' if levels else 'no level'} of {name!r}. Each arm needs "
                "one level of each factor."
            )
    of_arms = has_level.argmax(axis=1)
    order = sorted(range(len(labels)), key=lambda code: code != of_arms[0])
    if len(order) == 1:
        raise ValueError(f"The factor {name!r} has only the level {labels[0]!r}. Leave it out.")
    return [arm_name(labels[code]) for code in order], np.argsort(order)[of_arms]


def _check_crossed(
    trial: Trial, names: list[Hashable], levels: Sequence[list[str]], codes: Sequence[np.ndarray]
) -> None:
    """Raise unless every combination of levels is exactly one arm."""
    of_arms = list(zip(*codes))
    for combination in itertools.product(*(range(len(labels)) for labels in levels)):
        arms = [arm for arm, own in zip(trial.given_names, of_arms) if own == combination]
        if len(arms) != 1:
            words = joined(f"{n} {labels[c]}" for n, labels, c in zip(names, levels, combination))
            problem = f"the arms {listing(arms)} all have" if arms else "no arm has"
            raise ValueError(
                f"The factors do not match the arms: {problem} {words}. Name factors whose "
                "combinations are the arms, or write each comparison with "
                f"{option('contrasts=', '--contrast')}."
            )
