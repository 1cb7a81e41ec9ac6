"""Contrasts of the arms, as weights with a column for each arm, the control first."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import arm_name


def all_pairs(arms: Sequence[Hashable]) -> pd.DataFrame:
    """Each arm less each earlier one."""
    unit = np.eye(len(arms))
    pairs = {
        f"{arm_name(arms[later])} - {arm_name(arms[first])}": unit[later] - unit[first]
        for first, later in itertools.combinations(range(len(arms)), 2)
    }
    return pd.DataFrame(pairs).T


def slope(doses: np.ndarray) -> pd.DataFrame:
    """The slope of a straight line through the arms' effects, for each unit of dose."""
    centred = doses - doses.mean()
    return pd.DataFrame([centred / (centred @ centred)], ["trend"])
