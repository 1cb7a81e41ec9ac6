"""The approximate test of carryover, in the crossover model with the direct effects."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from prolific_sk.carryover.period_measures import Measures
from prolific_sk.carryover.sign_flips import CarryoverScores, subject_signs
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.data.channels import covariates_of_channel
from prolific_sk.data.trial import Trial
from prolific_sk.notes import emit
from prolific_sk.permutation.engine import pool, redraw, share_as_large, unreachable_note
from prolific_sk.permutation.multiplicity import bonferroni

# Fewer subjects have too few patterns of signs for a useful test.
FEWEST_TO_FLIP = 7


@dataclass(frozen=True)
class ModelPValues:
    """``n_flips`` is 0 for the F test. ``channels`` has each channel's unadjusted p-value."""

    p_value: float
    smallest_p_value: float
    channels: dict[Hashable, float]
    n_flips: int
    adjusted_for: tuple[str, ...]
    n_subjects: int


def model_p_values(
    trial: Trial, measures: Sequence[Measures], alpha: float, n_resamples: int, seed: int
) -> ModelPValues:
    """Test each set of measures with the same flips, and pool their ranks."""
    names = list(dict.fromkeys(part.channel for part in measures))
    models = {}
    for name in names:
        of_channel = replace(trial, covariates=covariates_of_channel(trial, name, names))
        models[name] = replace(CrossoverModel.of(of_channel, carryover=True), within=True)
    scored = [
        (part, scores)
        for part in measures
        if (scores := CarryoverScores(models[part.channel], part.values, part.precision)).testable
    ]
    if not scored:
        raise ValueError(
            "Carryover cannot be tested: too few periods have values to separate it from the "
            "treatment, the period and the covariates."
        )
    adjusted_for = models[names[0]].without_carryover().adjusted_for
    crossed = [np.count_nonzero(part.precision, axis=1) > 1 for part, _ in scored]
    n_subjects = int(np.any(crossed, axis=0).sum())

    f_tests = {part.channel: scores.f_test() for part, scores in scored if part.is_plain}
    if n_subjects < FEWEST_TO_FLIP and f_tests:
        p_value = float(bonferroni(list(f_tests.values())))
        return ModelPValues(p_value, 0.0, f_tests, 0, adjusted_for, n_subjects)

    signs = subject_signs(trial.n_subjects)
    flips = signs.draw(n_resamples, np.random.default_rng(seed))
    ranks = share_as_large(np.array(redraw([scores for _, scores in scored], signs, flips)))
    weights = np.array([part.weight for part, _ in scored])
    pooled = share_as_large(pool(ranks, weights.tolist()))
    by_channel = {}
    for name in dict.fromkeys(part.channel for part, _ in scored):
        chosen = np.array([part.channel == name for part, _ in scored])
        by_channel[name] = float(share_as_large(pool(ranks[chosen], weights[chosen].tolist()))[0])
    if pooled.min() > alpha:
        complete = signs.n_assignments <= n_resamples
        emit(unreachable_note(alpha, pooled.min(), len(flips) if complete else None))
    n_flips = min(signs.n_assignments, n_resamples)
    return ModelPValues(
        float(pooled[0]), float(pooled.min()), by_channel, n_flips, adjusted_for, n_subjects
    )
