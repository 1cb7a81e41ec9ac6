"""From the curves to one number for each subject's period."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from prolific_sk._crossover.least_squares import (
    FAMILIES,
    Family,
    check_range,
    clustered_or_ordinary,
    clustered_variances,
    contrast_variances,
    ordinary_variances,
)
from prolific_sk._crossover.model import (
    CrossoverFit,
    CrossoverModel,
    Errors,
    period_means,
    period_sums,
)
from prolific_sk._formatting import counted, listing, number, option
from prolific_sk._notes import Note, collect, emit, tell
from prolific_sk._questions.summaries import (
    SUMMARIES,
    Readings,
    Summary,
    has_equal_epochs,
    has_own_times,
    interpolate_gaps,
    time_weights,
    trapezoid_weights,
    with_held_readings,
)
from prolific_sk._splines import spline_basis
from prolific_sk._trial.checked import Observations
from prolific_sk._trial.columns import DESIGN_COLUMNS, arm_name, read_numbers
from prolific_sk._trial.curves import row_chunks
from prolific_sk._trial.design import Trial, doses_in_names
from prolific_sk._trial.grid import Window, overreach, window_columns

# Samples that were lost. If one arm loses more, no summary of it may be biased by that.
#
# In a crossover, a subject's periods are compared at the times that all of them cover. Where that
# would cost too much, as in a device's record of many days, a gap is valued by the mean curve.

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


# One number for each curve, from its own measured points.

# Both ends count. An end that is None or infinite is open.
Between: TypeAlias = tuple[float | None, float | None] | None


def read_range(between: object) -> tuple[float, float]:
    """The lowest and highest value in the range, infinite where it is open."""
    if isinstance(between, tuple | list | np.ndarray) and len(between) == 2:
        lowest = -np.inf if between[0] is None else between[0]
        highest = np.inf if between[1] is None else between[1]
        if isinstance(lowest, Real) and isinstance(highest, Real):
            ends = float(lowest), float(highest)
            if ends[0] <= ends[1] and np.isfinite(ends).any():
                return ends
    raise ValueError(
        f"{option('between', '--between')} must be the lowest and the highest value of the range, "
        f"like {option('(70, 180) or (100, None)', '70 180 or 100 inf')}, not {between!r}."
    )


def range_words(between: Between) -> str:
    lowest, highest = read_range(between)
    if np.isinf(highest):
        return f"at or above {lowest:g}"
    if np.isinf(lowest):
        return f"at or below {highest:g}"
    return f"between {lowest:g} and {highest:g}"


def measured_window(data: Observations, window: Window) -> slice:
    """The window's columns, less any at its ends that nobody measured."""
    columns = window_columns(data.grid, window)
    measured = ~np.isnan(np.fmax.reduce(data.values[:, columns], axis=0))
    if not measured.any():
        raise ValueError("No curve has a value in the window. Choose another window.")
    first, last = columns.start + np.flatnonzero(measured)[[0, -1]]
    if beyond := overreach(data.grid, window):
        tell("window-beyond-curves", f"{beyond} The summary covers only that part.")
    elif window is not None and not measured[[0, -1]].all():
        start, end = map(data.grid.label, data.grid.positions[[first, last]])
        tell(
            "window-unmeasured",
            f"The summary covers only {start} to {end}, because the rest of the window has no "
            "measurements.",
        )
    return slice(first, last + 1)


def summarise_curves(
    summary: Summary, curves: Readings, trial: Trial, used: np.ndarray, ratios: bool
) -> np.ndarray:
    """The ``used`` curves' summaries in the trial's order, and NaN for those that have none."""
    wanted, subject, name = trial.unsort(used), trial.unsort(trial.subject), summary.name
    if not used.all():
        curves = replace(curves, values=np.where(wanted[:, None], curves.values, np.nan))
    given, values = curves.values, comparable(curves, trial, summary, ratios).values
    summaries, counts = np.full((2, len(values)), np.nan)
    for rows in row_chunks(values):
        chunk = replace(curves, values=values[rows].astype(float, copy=False))
        summaries[rows], counts[rows] = summary.compute(chunk), chunk.seen.sum(axis=1)
    if np.isinf(summaries).any():
        named = trial.name_subjects(subject[np.isinf(summaries)])
        raise ValueError(
            f"The {name} is infinite for subjects {named}. Return NaN to skip a curve."
        )
    known = ~np.isnan(summaries)
    if not known.any():
        needs = "two values" if summary.is_area else "a value"
        raise ValueError(
            f"The {name} needs {needs} in the window, and no curve has that. Choose a wider window."
        )
    if (lacking := wanted & ~known).any():
        tell(
            "summary-missing",
            f"Left out {counted(lacking.sum(), 'curve')} with too few values in the window for the "
            f"{name} (subjects {trial.name_subjects(subject[lacking])}).",
        )
    incomplete = np.sum(counts[known] < len(curves.grid))
    # With their own sampling times, all curves lack most columns.
    if incomplete and values is given and not curves.own_times:
        tell(
            "summary-incomplete",
            f"Some positions of the window have no value in {incomplete:,} of "
            f"{counted(known.sum(), 'curve')}. The {name} uses each curve's measured points.",
        )
    return summaries[trial.order]


def dose_divisors(trial: Trial, per: str | None) -> tuple[Trial, np.ndarray]:
    """What to divide each curve's summary by, and the trial without that covariate."""
    if per is None:
        return trial, np.ones(trial.n_curves)
    setting = option(f"per={per!r}", "--per-dose" if per == "treatment" else f"--per {per}")
    if per == "treatment":
        sizes = _doses(trial, setting)[trial.arm]
    elif per in trial.covariates:
        sizes = read_numbers(trial.covariates[per])
        trial = replace(trial, covariates={k: v for k, v in trial.covariates.items() if k != per})
    else:
        kind = "a dose or size" if per in DESIGN_COLUMNS else "in the design"
        choices = listing(["treatment", *trial.covariates], 20)
        raise ValueError(f"The column in {setting} is not {kind}. Choose from {choices}.")
    if (sizes <= 0).any():
        raise ValueError(
            f"{setting} needs positive numbers to divide by, but subjects "
            f"{trial.name_subjects(trial.subject[sizes <= 0])} have {number(sizes.min())}. Leave "
            "out those curves, or do not divide."
        )
    return trial, sizes


def _doses(trial: Trial, setting: str) -> np.ndarray:
    """The numbers in the arms' names, which must agree in their unit."""
    doses = doses_in_names(list(map(arm_name, trial.given_names)))
    if doses is None:
        raise ValueError(
            f"{setting} needs arms that are doses in one unit, not {listing(trial.given_names)}. "
            f"Add the dose to the design, and name that column with {option('per=', '--per')}."
        )
    return doses


def logarithms(summaries: np.ndarray, trial: Trial, name: str) -> np.ndarray:
    wrong = summaries <= 0
    if wrong.any():
        first, setting = np.flatnonzero(wrong)[0], option("log=True", "--log")
        raise ValueError(
            f"{setting} needs positive summaries, but the {name} is {number(summaries[first])} for "
            f"subject {trial.subjects[trial.subject[first]]!r} on "
            f"{trial.given_names[trial.arm[first]]!r} ({counted(wrong.sum(), 'curve')} in all, of "
            f"subjects {trial.name_subjects(trial.subject[wrong])}). Leave out {setting}, or mark "
            "such curves as missing if they were not measured."
        )
    return np.log(summaries)


# Arms that were measured on different days of a period, while the outcome changes with the day.
#
# A period's mean then differs by arm without any treatment effect, as when subjects stop one arm
# early. Days that are missing at random add only noise, which the standard errors already hold.

_DAY_SPLINES = 5
_IMBALANCE_ALPHA = 0.01
# With this note, no p-value is exact: the arms' labels decided that the trend was removed.
ADJUSTED_FOR_DAY = Note(
    "adjusted-for-day",
    "The arms were measured on different days. The trend over the days within periods was removed "
    "before averaging, and the p-values of these averages are approximate.",
)


def adjust_for_days(data: Observations, family: str) -> Observations:
    """Take the trend over the days out of the curves if the arms' days differ, and say so."""
    trial = data.trial
    if not _days_differ(trial, np.ones(trial.n_curves, bool)):
        return data
    emit(ADJUSTED_FOR_DAY)
    means = np.nanmean(data.values, axis=1, dtype=float)
    trend, level = trial.unsort(_day_trend(trial, means[trial.order]))[:, None], means.mean()
    if family == "gaussian" or not trend.any():
        return replace(data, values=data.values - trend)
    scaled = data.values / np.maximum(1 + trend / level, 0.05)
    if family == "binomial":  # a share is raised by scaling down its complement
        raised = 1 - (1 - data.values) / (1 - np.minimum(trend, 0) / (1 - level))
        scaled = np.where(trend < 0, raised, scaled)
    return replace(data, values=scaled)


def adjust_summaries(trial: Trial, by_curve: np.ndarray) -> np.ndarray:
    """The same for a number or NaN for each curve, in the trial's order."""
    if not _days_differ(trial, ~np.isnan(by_curve)):
        return by_curve
    emit(ADJUSTED_FOR_DAY)
    return by_curve - _day_trend(trial, by_curve)


def _days_differ(trial: Trial, used: np.ndarray) -> bool:
    """Whether the arms' days are systematically earlier, or more spread. No outcome is read."""
    if not trial.varies_with_day or (used.all() and _is_balanced(trial)):
        return False
    day = trial.axis() - trial.axis().mean()
    moments = period_means(trial, trial.unsort(np.column_stack([day, day**2])), used)
    with collect(silent=True):  # the analysis itself gives the notes on this design
        model = CrossoverModel.of(trial, used)
    p_values = model.fit(moments).contrast(model.arm_weights).p_values()
    return bool(np.any(p_values < _IMBALANCE_ALPHA / p_values.size))


def _is_balanced(trial: Trial) -> bool:
    """Whether every subject's period has the same days."""
    sizes = np.bincount(trial.cell)
    return not np.ptp(sizes) and not np.ptp(trial.axis().reshape(len(sizes), -1), axis=0).any()


def _day_trend(trial: Trial, by_curve: np.ndarray) -> np.ndarray:
    """A spline in the day with mean 0, fitted with a level for each subject's period."""
    day, used = trial.axis(), ~np.isnan(by_curve)
    splines = spline_basis(np.unique(day), _DAY_SPLINES)(day)
    weights = used[:, None].astype(float)
    sums, counts = (np.add.reduceat(x, trial.cell_starts) for x in (splines * weights, weights))
    within = (splines - (sums / np.maximum(counts, 1))[trial.cell])[used]
    trend = splines @ np.linalg.lstsq(within, by_curve[used], rcond=1e-8)[0]
    return trend - trend[used].mean()


# One number for each subject's period, with the fit and the standard errors that suit it.


@dataclass(frozen=True)
class PeriodValues:
    """``values`` is subjects by periods, with NaN where nothing was recorded.

    It holds logarithms if ``log``, and means for each column if there is a ``family``. ``used``
    marks the trial's curves that went into it.
    """

    trial: Trial
    used: np.ndarray
    values: np.ndarray
    name: str
    log: bool = False
    family: Family | None = None
    exposure: np.ndarray | None = None

    @classmethod
    def of_numbers(
        cls, trial: Trial, by_curve: np.ndarray, name: str, log: bool = False
    ) -> "PeriodValues":
        """From one number or NaN for each curve, in the trial's order."""
        used = ~np.isnan(by_curve)
        values = period_means(trial, trial.unsort(by_curve)[:, None], used)[:, :, 0]
        return cls(trial, used, values, name, log)

    @classmethod
    def of_whole_curves(cls, data: Observations, family: str) -> "PeriodValues":
        """The mean of each period's curves, over the time that they cover."""
        if len(data.grid) > 2:
            data.grid.check_spacing()
        name = "value" if len(data.grid) == 1 else "mean"
        name = name if has_equal_epochs(data.grid) else "time-weighted mean"
        used = np.ones(data.trial.n_curves, bool)
        if family == "gaussian":
            curves = Readings.of(data)
            by_curve = summarise_curves(SUMMARIES["mean"], curves, data.trial, used, ratios=False)
            return cls.of_numbers(data.trial, adjust_summaries(data.trial, by_curve), name)
        check_range(FAMILIES[family], data)
        rates, exposure = _rate_by_period(adjust_for_days(data, family))
        rates = np.minimum(rates, FAMILIES[family].highest)
        return cls(data.trial, used, rates, name, family=FAMILIES[family], exposure=exposure)

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def scale(self) -> str:
        if self.family is None:
            return "ratio" if self.log else "difference"
        return "ratio" if self.family.name == "poisson" else "odds ratio"

    def in_periods(self, periods: np.ndarray) -> "PeriodValues":
        return replace(self, values=np.where(periods, self.values, np.nan))

    def model(self, carryover: bool = False) -> CrossoverModel:
        model = CrossoverModel.of(self.trial, self.used, carryover=carryover)
        # With one yes or no in a period, a level for each subject would square the odds ratio
        # (Andersen, 1973).
        if self.scale == "odds ratio" and np.isin(self.values[self.present], (0, 1)).all():
            return replace(model, within=False)
        return model

    def fit(self, model: CrossoverModel) -> CrossoverFit:
        return model.fit(self.values, self.family, self.exposure)

    def errors(self, model: CrossoverModel, robust: bool | str = "auto") -> Errors:
        """The standard errors that ``robust`` asks for. For "auto" the design decides.

        The ordinary ones pool the variance of all arms and repeats. That is right only if there are
        two arms and each subject has each once, as the subjects' differences are then alike.
        """
        repeats, independent = model.repeats_an_arm(self.present), model.independent(self.present)
        is_paired = model.within and model.arms.shape[2] == 1 and not repeats
        if independent and (not robust or (robust == "auto" and is_paired)):
            return ordinary_variances
        if model.allows_clustering(self.present):
            return clustered_variances
        if self.family is not None and (repeats or not independent):
            return contrast_variances
        is_free = independent and robust == "auto"
        return clustered_or_ordinary if is_free else clustered_variances

    def table(self) -> pd.DataFrame:
        """A row for each subject's period that has a value, in the outcome's own scale."""
        trial, used = self.trial, self.used
        _, first, counts = np.unique(trial.cell[used], return_index=True, return_counts=True)
        subject, period, arm = (
            codes[used][first] for codes in (trial.subject, trial.period, trial.arm)
        )
        values = self.values[subject, period]
        return pd.DataFrame(
            {
                "subject": pd.Index(trial.subjects)[subject],
                "period": pd.Index(trial.periods)[period],
                "arm": pd.Categorical.from_codes(arm, pd.Index(trial.given_names)),
                "value": np.exp(values) if self.log else values,
                "n_curves": counts,
            }
        )


def _rate_by_period(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """For counts: the time-weighted mean and the exposure, each as subjects by periods.

    The exposure is in whole curves. A gap takes from it the share of a curve's counts that is
    usual there, so a missing night costs less than a missing afternoon.
    """
    sums, counts = period_sums(data.trial, data.values)
    measured, present = counts.any(axis=(0, 1)), counts.any(axis=2)
    own_times = has_own_times(data.grid, np.where(counts > 0, sums, np.nan)[present])
    sums, counts, shape = sums[:, :, measured], counts[:, :, measured], np.ones(measured.sum())
    # With their own times, subjects share no columns whose spacing could weight them.
    if not own_times:
        if not has_equal_epochs(data.grid):
            weights = len(shape) * trapezoid_weights(data.grid.positions[measured])
            sums, counts = sums * weights, counts * weights
        shape = proportional_fit(sums[present], counts[present])[1]
    exposure = counts @ shape / shape.sum()
    return sums.sum(axis=2) / np.where(exposure > 0, exposure * len(shape), np.nan), exposure


def washout_periods(trial: Trial) -> np.ndarray:
    """Which periods have no active arm for anybody. A trial without an order has none."""
    return (trial.by_period(trial.arm).max(axis=0) == 0) & trial.ordered


def error_sentence(errors: Errors) -> str:
    """For the methods. The ordinary standard errors need no sentence."""
    sentences: dict[Errors, str] = {
        clustered_variances: " Standard errors were clustered by subject (CR2), with "
        "Satterthwaite's degrees of freedom.",
        clustered_or_ordinary: " Standard errors were clustered by subject (CR2) where "
        "enough subjects inform an estimate, and otherwise were the ordinary ones.",
        contrast_variances: " Standard errors came from the variation between the subjects' "
        "own effects.",
    }
    return sentences.get(errors, "")


def pooling_notes(errors: Errors) -> list[Note]:
    text = (
        "Too few subjects inform some effects for a robust confidence interval. These have the "
        "ordinary one, which assumes that all arms and subjects vary alike."
    )
    return [Note("ordinary-interval", text)] if errors is clustered_or_ordinary else []
