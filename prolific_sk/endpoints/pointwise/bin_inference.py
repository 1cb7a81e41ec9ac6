"""From the binned terms to the table of estimates, intervals and p-values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.pointwise.bin_scores import EFFECTS, BinEffects
from prolific_sk.endpoints.pointwise.binned_trial import BinnedTerm
from prolific_sk.endpoints.pointwise.constancy import (
    constancy_p_values,
    overall_p_value,
    pooled_variance_p_value,
)
from prolific_sk.endpoints.pointwise.max_t import Statistics, agreeing, max_t
from prolific_sk.permutation.engine import TIED, redraw, share_as_large
from prolific_sk.permutation.randomization import Randomization, find_randomization


@dataclass(frozen=True)
class ArmGroup:
    """Arms that are tested on the same assignments. Groups share alpha equally."""

    codes: tuple[int, ...]
    shuffle: Randomization


@dataclass(frozen=True)
class GroupResult:
    """The table's rows, and the p-values by arm. Only the table is adjusted for other groups."""

    table: pd.DataFrame
    constant_p_values: np.ndarray
    overall_p_values: np.ndarray
    n_assignments: int


def sign_flips(trial: Trial) -> Randomization:
    """A toss for each subject, which keeps or reverses the sign of its scores."""
    unused = np.zeros((trial.n_subjects, 2, len(trial.periods)), dtype=bool)
    return Randomization(
        observed=np.zeros(trial.n_subjects, dtype=np.uint8),
        blocks=list(np.arange(trial.n_subjects)[:, None]),
        coins=True,
        flips=True,
        treatment=unused,
        carryover=unused,
    )


def arm_groups(trial: Trial, joint: bool, alpha: float, n_resamples: int) -> list[ArmGroup]:
    """Each arm by itself, on the assignments that exchange it with the control alone.

    Where there are none, or too few for several arms, all arms share the flips of each subject's
    sign. So do the terms of a ``joint`` model, as no permutation moves one without the other.
    """
    codes = tuple(range(1, len(trial.arms)))
    pairs = [find_randomization(trial, trial.sequences, code) for code in codes]
    # The design decides this, not the number of resamples.
    fewest = min(pairs, key=lambda pair: pair.n_assignments)
    too_few = len(codes) * fewest.smallest_p_value(max(n_resamples, 10**6)) > alpha
    if joint or any(pair.flips for pair in pairs) or (len(codes) > 1 and too_few):
        return [ArmGroup(codes, sign_flips(trial))]
    return [ArmGroup((code,), pair) for code, pair in zip(codes, pairs)]


def analyse_group(
    trial: Trial,
    terms: Sequence[BinnedTerm],
    group: ArmGroup,
    *,
    family: str,
    alpha: float,
    n_groups: int,
    n_resamples: int,
    seed: int,
    progress: str | None,
) -> GroupResult:
    """The first of ``terms`` is the treatment."""
    shuffle = group.shuffle
    assignments = shuffle.draw(n_resamples, np.random.default_rng([seed, group.codes[0]]))
    keys = [(code, term) for code in group.codes for term in terms if code in term.design.codes]
    effects = [EFFECTS[family](term.model(trial, code, shuffle), term.data) for code, term in keys]
    rows = bin_rows(effects, assignments, alpha, n_groups, n_resamples, progress)
    tables = [
        pd.DataFrame({"arm": code, "term": term.design.term, **term.bins.ends, **numbers})
        for (code, term), numbers in zip(keys, rows)
    ]

    treatment = [item for item, (_, term) in zip(effects, keys) if term is terms[0]]
    constant = np.full(len(treatment), np.nan)
    if (levelled := terms[0].levelled) is not None:
        kind = EFFECTS["gaussian" if family == "binomial" else family]
        departures = [kind(item.model, levelled) for item in treatment]
        by_arm = constancy_p_values(departures, assignments)
        if family == "binomial":
            by_arm = np.maximum(by_arm, list(map(pooled_variance_p_value, departures)))
        testable = [np.count_nonzero(item.n_informative) > 1 for item in treatment]
        constant = np.where(testable, by_arm, np.nan)
    overall = np.array([overall_p_value(item, assignments) for item in treatment])
    return GroupResult(pd.concat(tables), constant, overall, len(assignments))


def bin_rows(
    effects: Sequence[BinEffects],
    assignments: np.ndarray,
    alpha: float,
    n_groups: int,
    n_resamples: int,
    progress: str | None,
) -> list[dict[str, np.ndarray]]:
    """The table's columns for each of these effects, adjusted for all their bins together."""
    shuffle = effects[0].model.shuffle
    smallest, estimates = shuffle.smallest_p_value(n_resamples), [e.estimate() for e in effects]
    test = max_t(
        [_statistics(item, item.null_scores) for item in effects],
        [_statistics(item, item.residual_scores(at)) for item, at in zip(effects, estimates)],
        shuffle,
        assignments,
        alpha / n_groups,
        progress,
    )
    splits = np.cumsum([len(estimate) for estimate in estimates])[:-1]
    p_values = np.split(test.p_values, splits)
    adjusted = np.split(np.minimum(n_groups * test.adjusted_p_values, 1), splits)
    critical = test.critical if n_groups * smallest <= alpha else np.nan
    return [
        _rows(*numbers, critical, alpha, smallest <= alpha)
        for numbers in zip(effects, estimates, p_values, adjusted)
    ]


def anywhere_p_value(effects: Sequence[BinEffects], assignments: np.ndarray) -> float:
    """The test that none of these has an effect in any bin, by the largest statistic."""
    parts = [_statistics(item, item.null_scores) for item in effects]

    def largest(chosen: np.ndarray) -> np.ndarray:
        return np.max([part(chosen).max(axis=1) for part in parts], axis=0)

    [values] = redraw([largest], effects[0].model.shuffle, assignments)
    return float(share_as_large(values)[0])


def _statistics(effects: BinEffects, scores: np.ndarray) -> Statistics:
    return Statistics.from_scores(effects.model, scores, effects.data.exposure > 0)


def _rows(
    effects: BinEffects,
    estimate: np.ndarray,
    p_values: np.ndarray,
    adjusted: np.ndarray,
    critical: float,
    alpha: float,
    pointwise_reachable: bool,
) -> dict[str, np.ndarray]:
    """One arm and term. ``critical`` is NaN if there can be no simultaneous intervals."""
    level = alpha * (1 + TIED)
    pointwise = _student_critical(effects.n_informative, alpha)
    if pointwise_reachable:
        pointwise = agreeing(pointwise, effects.z, p_values <= level)
    simultaneous = agreeing(np.maximum(critical, pointwise), effects.z, adjusted <= level)
    criticals = np.array([simultaneous, pointwise])
    lower, upper = effects.interval(estimate, np.nan_to_num(criticals))
    unknown = np.isnan(criticals) | np.isnan(estimate)
    # An arm without events has a ratio of 0, and nothing says how near to 0 the truth is.
    lower = np.where(unknown | (lower == np.inf), np.nan, lower)
    upper = np.where(unknown | (upper == -np.inf), np.nan, upper)
    return {
        "estimate": estimate,
        "lower": lower[0],
        "upper": upper[0],
        "pointwise_lower": lower[1],
        "pointwise_upper": upper[1],
        "p_value": np.where(effects.measured, p_values, np.nan),
        "adjusted_p_value": np.where(effects.measured, adjusted, np.nan),
    }


def _student_critical(n_informative: np.ndarray, alpha: float) -> np.ndarray:
    """The |z| that goes with Student's critical t: z^2 = n t^2 / (t^2 + n - 1)."""
    counts, code = np.unique(n_informative.round(9), return_inverse=True)
    df = np.where(counts >= 1.5, counts - 1, np.nan)
    t = stats.t.isf(alpha / 2, df)
    return np.sqrt(counts * t**2 / (t**2 + df))[code]
