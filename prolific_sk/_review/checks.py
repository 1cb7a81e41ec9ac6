"""Signs that some values are no measurements, or were not measured alike."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from prolific_sk._formatting import counted, joined, listing, number, option
from prolific_sk._trial.columns import read_labels
from prolific_sk._trial.curves import Curves, row_chunks

# What the checks are given: one outcome's readings, by subject and period, without any arm.

_MOST_NAMED = 8
_SAMPLE = 100_000


@dataclass(frozen=True)
class Records:
    """``subject`` and ``period`` have each curve's codes. ``intervals`` are a ``TrialData``'s."""

    channel: Hashable
    curves: Curves
    subject: np.ndarray
    subjects: list[Hashable]
    period: np.ndarray
    periods: list[Hashable]
    intervals: pd.DataFrame | None

    @property
    def values(self) -> np.ndarray:
        return self.curves.values

    @cached_property
    def sample(self) -> np.ndarray:
        """The sorted readings; of a long record, those of curves spread evenly over it."""
        rows = np.flatnonzero(~self.curves.empty)
        values = self.values[rows[:: 1 + self.n_readings.sum() // _SAMPLE]].astype(float)
        return np.sort(values[~np.isnan(values)])

    @property
    def n_readings(self) -> np.ndarray:
        return self.values.shape[1] - self.curves.n_missing

    def by_period(self, by_curve: np.ndarray) -> np.ndarray:
        """Sums, as subjects by periods."""
        shape = len(self.subjects), len(self.periods)
        cells = self.subject * shape[1] + self.period
        return np.bincount(cells, by_curve, shape[0] * shape[1]).reshape(shape)

    def name_curves(self, marked: np.ndarray) -> str:
        """``subjects 'A', 'B'``, with the periods if only some of a subject's are marked."""
        have, chosen = self.by_period(~self.curves.empty) > 0, self.by_period(marked) > 0
        subjects = np.flatnonzero(chosen.any(axis=1))
        if len(subjects) == len(self.subjects) > 1 and len(np.unique(self.period[marked])) > 1:
            return "all subjects"
        if (have == chosen)[subjects].all():
            names = listing((self.subjects[code] for code in subjects), _MOST_NAMED)
            return f"subject{'s' * (len(subjects) > 1)} {names}"
        if chosen.sum() > _MOST_NAMED // 2:
            periods = [self.periods[code] for code in np.flatnonzero(chosen.any(axis=0))]
            which = f"period {listing(periods)}" if len(periods) == 1 else "some periods"
            return f"{which} of subjects {listing(self.subjects[code] for code in subjects)}"
        return ", ".join(
            f"subject {listing([self.subjects[subject]])} in period {self.periods[period]}"
            for subject, period in np.argwhere(chosen)
        )


def records_of(
    channels: Mapping[Hashable, Curves], design: pd.DataFrame, intervals: pd.DataFrame | None
) -> list[Records]:
    """For each channel that has any value. Only the design's subject and period are read."""
    subject, subjects = _codes(design, "subject")
    period, periods = _codes(design, "period")
    return [
        Records(name, curves, subject, subjects, period, periods, _of_channel(intervals, name))
        for name, curves in channels.items()
        if not curves.empty.all()
    ]


def _codes(design: pd.DataFrame, name: str) -> tuple[np.ndarray, list[Hashable]]:
    """A row without a curve may lack its label. It then joins the first, and adds nothing to it."""
    codes = np.zeros(len(design), np.intp)
    if name not in design:
        return codes, [1]
    known = design[name].notna().to_numpy()
    codes[known], labels = read_labels(design[name][known])
    return codes, labels


def _of_channel(intervals: pd.DataFrame | None, channel: Hashable) -> pd.DataFrame | None:
    if intervals is None or "outcome" not in intervals:
        return intervals
    return intervals[intervals["outcome"] == channel]


# Signs that some values are no measurements, or were not measured alike. No value is changed.

# So many distinct values at each end of the range can be codes, as -999 and -998 are.
_MOST_CODES = 3
# With so many occurrences inside curves, a value need not be as far from the others.
_MANY = 5
# A scale that reaches this far up would not end at one negative value.
_LONG_SCALE = 50
_LEAST_FACTOR = 1.8
_LEAST_READINGS = 20


@dataclass(frozen=True)
class Finding:
    """``curves`` marks the curves that it is about, and ``values`` lists any suspect values.

    It is ``serious`` if it could change a verdict.
    """

    code: str
    channel: Hashable
    problem: str
    remedy: str
    curves: np.ndarray
    values: tuple[float, ...] = ()
    serious: bool = True

    def __str__(self) -> str:
        where = "" if self.channel is None else f"For {self.channel}: "
        return f"{where}{self.problem} {self.remedy}"


def blind_checks(records: Records) -> list[Finding]:
    recurring = list(recurring_values(records))
    codes = [value for finding in recurring for value in finding.values]
    return [*recurring, *other_scale(records, codes), *other_rate(records)]


def recurring_values(records: Records) -> Iterator[Finding]:
    """Values at an end of the range that recur, with a wide empty stretch before all others."""
    distinct = np.unique(records.sample)
    for side in (1, -1):
        codes, nearest = _codes_at_end(records, distinct[::side], side)
        if not codes:
            continue
        marked = np.isin(records.values, codes)
        rows, names = np.asarray(marked.any(axis=1)), [f"{code:g}" for code in codes]
        what = f"value {names[0]} occurs" if len(codes) == 1 else f"values {joined(names)} occur"
        setting = option(
            f"missing=[{', '.join(names)}] in read_trial", f"--missing {' '.join(names)}"
        )
        yield Finding(
            "recurring-value",
            records.channel,
            f"The {what} {marked.sum():,} times, but no other is "
            f"{'below' if side > 0 else 'above'} {number(nearest)} ({records.name_curves(rows)}).",
            f"If that is a code for no measurement, use {setting}.",
            rows,
            tuple(codes),
        )


def _codes_at_end(records: Records, distinct: np.ndarray, side: int) -> tuple[list[float], float]:
    """The codes, and the nearest other value. ``distinct`` begins at this end of the sample."""
    values, bound = records.values, distinct[: _MOST_CODES + 5][-1]
    outer = values <= bound if side > 0 else values >= bound
    outer &= values != distinct[0]  # known already, and in a record of counts it is most of them
    ends = np.sort(pd.unique(np.append(values[outer], distinct[0])))[::side]
    gaps = np.abs(np.diff(ends[: _MOST_CODES + 6].astype(float)))
    for n_codes in range(min(_MOST_CODES, len(gaps) - 1), 0, -1):
        gap, nearest = gaps[n_codes - 1], float(ends[n_codes])
        others = records.sample[side * records.sample >= side * nearest]
        if len(others) < len(records.sample) / 2:  # a minority cannot be "all others"
            continue
        # A scale of scores has a gap after every value.
        is_apart, reach = gap >= 3 * np.median(gaps[n_codes:]), abs(np.median(others) - nearest)
        # Among counts or concentrations, -1 is no measurement, however close it is to the others.
        last = ends[n_codes - 1]
        is_negative = last < 0 <= nearest and last % 1 == 0 and (n_codes == 1 or gap > 1)
        is_negative &= is_apart or others[-1] >= _LONG_SCALE
        if is_negative or (is_apart and gap > reach / 3):
            is_remote = gap > 2 * reach or (is_negative and gap > 1)
            if codes := [float(v) for v in ends[:n_codes] if _recurs(values == v, is_remote)]:
                return codes, nearest
    return [], np.nan


def _recurs(marked: np.ndarray, is_remote: bool) -> bool:
    """Whether the value turns up among measurements, and not only where it is expected.

    A concentration is 0 before the dose, where most curves have that value, and in its tail.
    """
    shares = marked.mean(axis=0)
    if is_remote and marked[:, shares < 0.5].sum() > 1:
        return True
    # Inside the curves, one of two arms may lose its signal at the same time in every subject.
    unexpected = marked & (shares < 0.75)
    if marked.shape[1] > 2:
        after_start = ~np.logical_and.accumulate(marked, axis=1)
        before_end = ~np.logical_and.accumulate(marked[:, ::-1], axis=1)[:, ::-1]
        unexpected &= after_start & before_end
    return bool(unexpected.sum() >= _MANY)


def other_scale(records: Records, codes: Sequence[float] = ()) -> Iterator[Finding]:
    """Subjects' periods whose typical size is a multiple of the others', with none in between."""
    levels = _log_levels(records, codes)
    ordered = np.sort(levels[np.isfinite(levels)])
    if len(ordered) < 8:
        return
    gaps = np.diff(ordered)
    for place in np.flatnonzero(gaps > np.log(_LEAST_FACTOR) / 2):
        is_low = place + 1 < len(ordered) / 2
        low, high = ordered[: place + 1], ordered[place + 1 :]
        apart, usual = (low, high) if is_low else (high, low)
        marked = np.isfinite(levels) & np.isin(levels, apart)
        ratio = np.exp(abs(np.median(apart) - np.median(usual)))
        if ratio < _LEAST_FACTOR or gaps[place] < 4 * _spread(usual):
            continue
        if (is_low and _may_be_near_zero(records, low, high)) or _may_be_an_arm(marked, levels):
            continue
        curves, factor = marked[records.subject, records.period], number(float(f"{ratio:.2g}"))
        if is_low and len(apart) > 2 and _differs_in_sign(records, curves):
            continue
        yield Finding(
            "other-scale",
            records.channel,
            f"The values of {records.name_curves(curves)} are about {factor} times as "
            f"{'small' if is_low else 'large'} as the others.",
            "If they are in another unit, or from a faulty device, correct them in the files.",
            curves,
        )


def _log_levels(records: Records, codes: Sequence[float]) -> np.ndarray:
    """The logarithm of the mean absolute value, as subjects by periods. NaN where there is none.

    ``codes`` are left out, as they have a finding of their own.
    """
    values, n_readings = records.values, records.n_readings
    if codes:
        is_code = np.isin(values, codes)
        is_code[is_code.sum(axis=1) == n_readings] = False  # a short curve in another unit
        values, n_readings = np.where(is_code, np.nan, values), n_readings - is_code.sum(axis=1)
    totals = [np.nansum(np.abs(values[rows]), axis=1, dtype=float) for rows in row_chunks(values)]
    sums = records.by_period(np.concatenate(totals))
    counts = records.by_period(n_readings)
    return np.log(np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=sums > 0))


def _spread(values: np.ndarray) -> float:
    """A standard deviation that outliers do not enlarge, unless most values are tied."""
    lower, upper = np.quantile(values, [0.1, 0.9])
    return float((upper - lower) / 2.56 or values.std())


def _may_be_near_zero(records: Records, low: np.ndarray, high: np.ndarray) -> bool:
    """The mean of a few values comes close to 0 by chance, if the usual values spread that far.

    Spread evenly above 0, the lowest k are r times below the next with a chance of 1 in r ** k.
    """
    if records.values.shape[1] >= _MANY:
        return False
    if records.sample[0] < 0 or (records.values == 0).all(axis=1).any():
        return True
    reaches_zero = np.median(np.exp(high)) < 5 * _spread(np.exp(high))
    return bool(reaches_zero and len(low) * (high[0] - low[-1]) < np.log(50))


def _differs_in_sign(records: Records, curves: np.ndarray) -> bool:
    """Periods that scatter around 0, where the others do not, are no multiple of the others."""
    negative = np.sum(records.values < 0, axis=1)
    here, elsewhere = (negative[r].sum() / records.n_readings[r].sum() for r in (curves, ~curves))
    return bool(records.values.shape[1] >= _MANY and here - elsewhere > 0.2)


def _may_be_an_arm(marked: np.ndarray, levels: np.ndarray) -> bool:
    """A strong treatment also changes the scale, but in many subjects and in different periods."""
    present = np.isfinite(levels)
    touched = marked.any(axis=1)
    if touched.sum() < max(3, present.any(axis=1).sum() / 4):
        return False
    if present.sum(axis=1).max() == 1:  # parallel groups
        return True
    whole_subjects = (marked == present)[touched].all()
    return not (whole_subjects or marked.any(axis=0).sum() == 1)


def other_rate(records: Records) -> Iterator[Finding]:
    """Subjects' periods that were sampled at another rate than most."""
    rates, is_timed = _rates(records), records.intervals is not None
    if rates.empty:
        return
    usual = rates["interval"].mode().iloc[0]
    is_other = np.abs(np.log(rates["interval"] / usual)) > np.log(1.5)
    if not is_other.any():
        return
    marked = np.zeros((len(records.subjects), len(records.periods)), bool)
    marked[rates["subject"][is_other], rates["period"][is_other]] = True
    curves = marked[records.subject, records.period]
    others = np.unique(rates["interval"][is_other])[:3]
    words = [duration(step) if is_timed else f"{step:.3g}" for step in (usual, *others)]
    within = is_other.groupby(rates["subject"]).nunique().max() > 1
    yield Finding(
        "other-rate",
        records.channel,
        f"Most readings are {words[0]} apart, but those of {records.name_curves(curves)} are "
        f"{joined(words[1:], 'or')} apart.",
        "Means, shares and sums allow for this, but peaks and measures of intensity do not. "
        "Check that the devices agree.",
        curves,
        # A difference between subjects leaves the comparisons within subjects fair.
        serious=bool(within) or len(records.periods) == 1,
    )


def _rates(records: Records) -> pd.DataFrame:
    """A row for each sampling ``interval`` of each ``subject`` and ``period``, which are codes."""
    if (given := records.intervals) is not None:
        subject = pd.Index(records.subjects).get_indexer(given["subject"])
        period = pd.Index(records.periods).get_indexer(given.get("period", [1] * len(given)))
        rates = pd.DataFrame({"subject": subject, "period": period}).assign(
            interval=given["interval"].to_numpy()
        )
        return rates[(subject >= 0) & (period >= 0)]
    if records.n_readings.max() < _LEAST_READINGS or not records.curves.n_missing.any():
        return pd.DataFrame()
    curves = pd.DataFrame({"subject": records.subject, "period": records.period})
    readings = pd.Series(records.n_readings)[records.n_readings >= _LEAST_READINGS]
    fullest = readings.groupby([curves["subject"], curves["period"]]).idxmax().to_numpy()
    positions = records.curves.grid().positions
    steps = [np.median(np.diff(positions[~np.isnan(row)])) for row in records.values[fullest]]
    return curves.iloc[fullest].assign(interval=[float(f"{step:.2g}") for step in steps])


def duration(seconds: float) -> str:
    if seconds % 60:
        return counted(int(seconds), "second") if seconds >= 1 else f"{seconds:g} seconds"
    return counted(int(seconds // 60), "minute")
