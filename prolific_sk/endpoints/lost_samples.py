"""Samples that were lost. If one arm loses more, no summary of it may be biased by that.

In a crossover, a subject's periods are compared at the times that all of them cover. Where that
would cost too much, as in a device's record of many days, a gap is valued by the mean curve.
"""

from dataclasses import replace

import numpy as np

from prolific_sk.crossover.periods import period_means
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.sampling_times import (
    has_equal_epochs,
    interpolate_gaps,
    time_weights,
    with_held_readings,
)
from prolific_sk.endpoints.summaries import Readings, Summary
from prolific_sk.formatting import counted
from prolific_sk.notes import tell

# A curve with more points than this is a device's record, and not a schedule of samples.
MOST_SAMPLES = 50
# A sample that at most this share of the curves lack is bridged by a line, as is usual for areas.
_SPORADIC = 0.05
_MOST_STEPS = 500
_TOLERANCE = 1e-10


def comparable(curves: Readings, trial: Trial, summary: Summary, ratios: bool) -> Readings:
    """The curves as the summary should see them. ``ratios`` says that effects multiply."""
    measured = ~np.isnan(curves.values)
    used = measured.any(axis=1)
    if not summary.needs_same_times or measured[used].all():
        return curves
    values, grid, arm = curves.values.astype(float), curves.grid, trial.by_period(trial.arm)
    is_crossover = bool(np.any((arm >= 0) & (arm != arm.max(axis=1, keepdims=True))))
    is_sparse = measured.sum(axis=1).max() <= MOST_SAMPLES
    is_single = len(np.unique(trial.cell[used[trial.order]])) == used.sum()
    are_paired_samples = is_crossover and is_single and is_sparse
    if not (summary.is_integral or (are_paired_samples and not curves.own_times)):
        return curves
    if not is_sparse:
        values = with_held_readings(values, grid.positions)
    seen = ~np.isnan(period_means(trial, values))
    covered, kept = _span(seen), used[:, None] & np.ones(len(grid), bool)
    if are_paired_samples and not curves.own_times:
        covered &= seen | ~_often_lost(seen, covered, arm)
    if is_crossover:
        kept &= _shared(covered, seen, trial)[
            trial.unsort(trial.subject), trial.unsort(trial.period)
        ]
    elif is_sparse:
        kept &= _usual_span(covered[seen.any(axis=2)], curves)

    # The mean of equal epochs is a plain one, so it needs a value in each.
    in_epochs = summary.is_mean and has_equal_epochs(grid)
    if summary.is_integral and (curves.own_times or (are_paired_samples and not in_epochs)):
        joined = interpolate_gaps(grid.positions, values)
        # A time that is left out is bridged by the area itself, and in all periods alike.
        values = joined if curves.own_times else np.where(_ends(kept), joined, values)
    if summary.is_integral and (in_epochs or not are_paired_samples):
        values = _filled(values, kept, time_weights(grid), trial, ratios)
    return replace(curves, values=np.where(kept, values, np.nan))


def _often_lost(seen: np.ndarray, covered: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Subjects by periods by columns: the times that more than a few curves lack."""
    # A time that no curve of an arm has was never planned for it, and so is not lost.
    planned = np.array([seen[arm == code].any(axis=0) for code in range(arm.max() + 1)])[arm]
    n_lost = np.sum(planned & covered & ~seen, axis=(0, 1))
    return planned & (n_lost > max(_SPORADIC * seen.any(axis=2).sum(), 1))


def _ends(marked: np.ndarray) -> np.ndarray:
    """The first and the last mark of each row."""
    place = np.cumsum(marked, axis=1)
    return marked & ((place == 1) | (place == place[:, -1:]))


def _span(seen: np.ndarray) -> np.ndarray:
    """Along the last axis, everything from the first mark to the last."""
    from_end = np.logical_or.accumulate(seen[..., ::-1], axis=-1)[..., ::-1]
    return np.logical_or.accumulate(seen, axis=-1) & from_end


def _shared(covered: np.ndarray, seen: np.ndarray, trial: Trial) -> np.ndarray:
    """Subjects by periods by columns: the times that all of a subject's periods cover.

    A period that would cost the others over half of their samples is left out instead.
    """
    n_samples = seen.sum(axis=2)
    fullest = seen[np.arange(len(seen)), n_samples.argmax(axis=1)]
    n_covered = np.sum(covered & fullest[:, None], axis=2)
    counts = (2 * n_covered >= n_samples.max(axis=1, keepdims=True)) & (n_samples > 0)
    if (short := ~counts & (n_samples > 0)).any():
        tell(
            "period-too-short",
            f"Left out {counted(short.sum(), 'period')} with under half of the times that the "
            f"subject's fullest period has (subjects {trial.name_subjects(short.nonzero()[0])}).",
        )
    shared = np.all(covered | ~counts[..., None], axis=1, keepdims=True) & counts[..., None]
    if len(cut := np.flatnonzero(np.any(seen & counts[..., None] & ~shared, axis=(1, 2)))):
        tell(
            "shared-times",
            f"For {counted(len(cut), 'subject')}, the summary covers only the times that all of "
            f"that subject's periods cover (subjects {trial.name_subjects(cut)}).",
        )
    return shared


def _usual_span(covered: np.ndarray, curves: Readings) -> np.ndarray:
    """In parallel groups, a few curves that go on for longer do not lengthen all the others."""
    usual = covered.mean(axis=0) >= 0.5
    if not usual.any():
        return np.ones_like(usual)
    if not usual.all():
        first, last = map(curves.grid.label, curves.grid.positions[usual][[0, -1]])
        text = f"The summary covers only {first} to {last}, as most curves cover no more."
        tell("usual-span", text)
    return usual


def _filled(
    values: np.ndarray, wanted: np.ndarray, weights: np.ndarray, trial: Trial, ratios: bool
) -> np.ndarray:
    """A gap counts as the period's other days there; failing those, as the mean curve there at
    the period's own level. No treatment label is read.
    """
    gaps = np.isnan(values) & wanted
    if not gaps.any():
        return values
    means = period_means(trial, values)
    present, measured = ~np.isnan(means).all(axis=2), ~np.isnan(means).all(axis=(0, 1))
    known = means[present][:, measured]
    seen, fitted = ~np.isnan(known), np.full(means[present].shape, np.nan)
    if ratios:
        weighted = np.nan_to_num(known) * weights[measured], seen * weights[measured]
        fitted[:, measured] = np.outer(*proportional_fit(*weighted))
    else:
        fitted[:, measured] = np.add.outer(*_additive_fit(known, weights[measured]))
    means[present] = np.where(np.isnan(means[present]), fitted, means[present])
    if n_curves := gaps[:, measured].any(axis=1).sum():
        tell(
            "summary-gaps",
            f"The summary values the gaps in {n_curves:,} of {counted(len(values), 'curve')} by "
            "the period's other days, or else by the mean curve at the period's own level.",
        )
    rows, columns = gaps.nonzero()
    values[gaps] = means[
        trial.unsort(trial.subject)[rows], trial.unsort(trial.period)[rows], columns
    ]
    return values


def _additive_fit(curves: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares for ``curves[i, j] = levels[i] + shape[j]``, by alternating."""
    origin, seen = np.nanmean(curves), ~np.isnan(curves)
    values, seen = np.where(seen, curves - origin, 0.0), seen.astype(float)
    row_sums, row_weights = values @ weights, seen @ weights
    column_sums, column_counts = values.sum(axis=0), seen.sum(axis=0)
    levels, tolerance = np.zeros(len(curves)), _TOLERANCE * np.abs(values).max()
    for _ in range(_MOST_STEPS):
        shape = (column_sums - levels @ seen) / column_counts
        previous, levels = levels, (row_sums - seen @ (weights * shape)) / row_weights
        if np.abs(levels - previous).max() <= tolerance:
            break
    return origin + levels, shape


def proportional_fit(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Poisson fit of ``sums[i, j] = counts[i, j] * levels[i] * shape[j]``, by alternating."""
    totals, column_sums, shape = sums.sum(axis=1), sums.sum(axis=0), np.ones(sums.shape[1])
    for _ in range(_MOST_STEPS):
        exposure = counts @ shape
        levels = np.divide(totals, exposure, out=np.zeros_like(totals), where=exposure > 0)
        if not totals.any():
            break
        expected = levels @ counts
        previous, shape = shape, column_sums / np.where(expected > 0, expected, 1)
        if np.abs(shape - previous).max() <= _TOLERANCE:
            break
    return levels, shape
