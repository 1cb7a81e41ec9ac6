"""The course of a trial: its periods and days, and its sequences of arms."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from prolific_sk._formatting import listing, option
from prolific_sk._notes import tell
from prolific_sk._parameters import check_count
from prolific_sk._trial.columns import as_arms, derive_period, read_numbers, require_complete

# Periods and their days, from dates or from days that run on through the whole trial.

# Days that rise at this many changes of period do not do so by chance.
_CONVINCING_CHANGES = 6


def with_periods(design: pd.DataFrame, period_length: int | None = None) -> pd.DataFrame:
    """Add ``period`` and ``day`` to a design that has only a ``date`` or a study ``day``.

    A period is a run of one arm, or ``period_length`` days. Other designs are left as they are.
    """
    setting = option("period_length", "--period-length")
    if period_length is not None:
        check_count(setting, period_length)
        if "period" in design:
            raise ValueError(f"The design has periods already. Leave out {setting}.")
    if "period" in design or not {"subject", "treatment"} <= set(design.columns):
        return design
    if period_length is None and _sequences_spell_order(design):
        return design
    rows, source = _in_time(design, period_length is not None)
    if rows is None:
        if period_length is None:
            return design
        raise ValueError(f"{setting} needs dates, or days that run on through the trial.")
    if period_length is None:
        period, start = _runs(rows)
        if source == "day" and period.max() == 0:  # parallel groups
            return design
        how = f"Each is a run of one arm; for periods of a fixed length, give {setting}."
    else:
        period, start = _equal_periods(rows, period_length, shared=source == "day")
        how = f"Each has {period_length} days."
    tell("periods-derived", f"Periods were derived from the {source}s. {how}")
    day = (rows["time"] - start + 1).sort_index().to_numpy()
    has_own_day = source == "date" and "day" in design and design["day"].dtype.kind != "M"
    derived = design.drop(columns=["date"] if has_own_day else ["date", "day"], errors="ignore")
    derived.insert(1, "period", 1 + period.sort_index().to_numpy())
    if not has_own_day and rows.groupby(["subject", period])["time"].nunique().max() > 1:
        derived.insert(2, "day", day.astype(int) if np.all(day % 1 == 0) else day)
    return derived


def days_in_periods(subject: np.ndarray, period: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Restart days that run on through the periods. The rows are sorted by all three."""
    same_subject, new_period, steps = np.diff(subject) == 0, np.diff(period) != 0, np.diff(day)
    changes = steps[same_subject & new_period]
    if not (len(changes) and np.all(changes > 0) and np.any(steps[same_subject & ~new_period])):
        return day
    spans = pd.Series(day).groupby(period).agg(["min", "max"]).to_numpy()
    if len(changes) < _CONVINCING_CHANGES and spans[0, 1] >= spans[-1, 0]:
        return day
    # On a calendar that all share, a subject's period does not start later for a lost first day.
    is_shared = np.all(spans[1:, 0] > spans[:-1, 1])
    start = pd.Series(day).groupby(period if is_shared else [subject, period]).transform("min")
    tell("days-restarted", "The days run on through the periods, so they were restarted in each.")
    return day - start.to_numpy() + (day.min() != 0)


def _sequences_spell_order(design: pd.DataFrame) -> bool:
    if "sequence" not in design:
        return False
    try:
        return derive_period(design["sequence"], design["treatment"]) is not None
    except ValueError:  # a sequence repeats an arm, so only the dates can tell
        return False


def _in_time(design: pd.DataFrame, is_asked: bool) -> tuple[pd.DataFrame | None, str]:
    """The rows in the order of time, if a column gives it, and whether that is "day" or "date"."""
    times = {}
    for name in [name for name in ("date", "day") if name in design]:
        if name == "date" or design[name].dtype.kind == "M":
            times["date"] = _day_numbers(design[name])
        else:
            times["day"] = read_numbers(design[name])
    for name in ("subject", "treatment") if times else ():
        require_complete(design[name])
    for source, time in sorted(times.items(), reverse=True):
        codes = {key: pd.factorize(design[key])[0] for key in ("subject", "treatment")}
        rows = pd.DataFrame(codes | {"time": time})
        if source == "day" and "date" in times:
            dates = pd.Series(times["date"]).groupby([rows["subject"], time]).nunique()
            if dates.max() > 1:
                continue  # the day restarts in each period
        if _orders_arms(rows, is_asked or source == "date"):
            # If a day has two arms, the one that was given earlier ends on it.
            rows["middle"] = rows.groupby(["subject", "treatment"])["time"].transform("mean")
            _refuse_ties(rows, design["subject"], source)
            return rows.sort_values(["subject", "time", "middle"], kind="stable"), source
    return None, ""


def _day_numbers(dates: pd.Series) -> np.ndarray:
    require_complete(dates)
    try:
        days = pd.to_datetime(dates.astype(object), format="ISO8601").dt.normalize()
    except (TypeError, ValueError):
        raise ValueError(
            f"Column {dates.name!r} must hold dates, since the design has no 'period'. Convert it "
            "with pandas.to_datetime, or add the periods."
        ) from None
    return ((days - days.min()) / pd.Timedelta(days=1)).round().to_numpy()


def _orders_arms(rows: pd.DataFrame, is_calendar: bool) -> bool:
    """Whether the time runs on. A time since the period began would overlap between the arms."""
    n_arms = rows.groupby(["subject", "time"])["treatment"].nunique()
    if n_arms.max() == 1 and (is_calendar or (rows["time"] % 1 == 0).all()):
        return True
    spans = rows.groupby(["subject", "treatment"])["time"].agg(["min", "max"])
    spans = spans.sort_values(["subject", "min", "max"])
    before = spans.groupby("subject").shift().dropna()
    later = spans.loc[before.index]
    follows = (later["min"] >= before["max"]) & (later["max"] > before["min"])
    if is_calendar:
        return bool(follows.mean() > 0.5 or (n_arms == 1).mean() > 0.5)
    return bool(follows.mean() > 0.8 and (spans["max"] > spans["min"]).any())


def _refuse_ties(rows: pd.DataFrame, subjects: pd.Series, source: str) -> None:
    tied = rows.groupby(["subject", "time", "middle"])["treatment"].transform("nunique") > 1
    if tied.any():
        raise ValueError(
            f"Subjects {listing(subjects[tied.to_numpy()].unique())} have several arms on one "
            f"{source}, so their order is unknown. Correct the {source}s, or add a period column."
        )


def _arm_changes(rows: pd.DataFrame) -> pd.Series:
    return rows.groupby("subject")["treatment"].diff().fillna(0) != 0


def _runs(rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each row's period from 0, and the time at which that began."""
    period = _arm_changes(rows).groupby(rows["subject"]).cumsum()
    return period, rows.groupby(["subject", period])["time"].transform("min")


def _equal_periods(rows: pd.DataFrame, length: int, shared: bool) -> tuple[pd.Series, pd.Series]:
    """As ``_runs``. Study days are ``shared`` by all subjects, but dates are each one's own.

    The first days may be lost. So the first period begins as late as it can, given that the arm
    changes only between periods.
    """
    time, owner, changes = rows["time"], rows["subject"] * (not shared), _arm_changes(rows)
    first, origin = time.groupby(owner).transform("min"), pd.Series(np.nan, rows.index)
    for lost in range(length):
        within_period = ((time - first + lost) // length).diff() == 0
        clashes = (changes & within_period).groupby(owner).transform("any")
        origin = origin.fillna((first - lost).mask(clashes))
        if origin.notna().all():
            break
    origin = origin.fillna(first)  # the check of the design then names the subjects
    period = ((time - origin) // length).astype(int)
    return period, origin + period * length


# The planned sequences, and which subject was randomised to which.

UNKNOWN = -1


@dataclass(frozen=True)
class Sequences:
    """Sequences-by-periods tables, ``UNKNOWN`` where nobody in a sequence was recorded.

    ``arm`` is the arm given and ``carryover_arm`` the arm that may carry over (0 for none);
    ``sequence`` is each subject's row in them. If some subject's recorded periods could not have
    told all sequences apart, permutations are ``restricted`` to subjects with the same periods.
    """

    arm: np.ndarray
    carryover_arm: np.ndarray
    sequence: np.ndarray
    restricted: bool = False


@dataclass(frozen=True)
class Recorded:
    """What each subject was given in each period, with the labels of the subjects and periods.

    An entry of ``table`` is twice the arm's code, plus 1 if the period has carryover. It is
    ``UNKNOWN`` if the period was not recorded.
    """

    table: np.ndarray
    subjects: list[Hashable]
    periods: list[Hashable]

    def name_subjects(self, codes: np.ndarray) -> str:
        return listing(self.subjects[code] for code in np.unique(codes))


def find_sequences(recorded: Recorded, group: np.ndarray | None, n_arms: int) -> Sequences:
    """Find the sequences from each subject's randomised ``group``.

    If there is no such column, infer the groups from the periods that were recorded.
    """
    is_inferred = group is None
    group = _infer(recorded) if group is None else group
    table = np.full((group.max() + 1, len(recorded.periods)), UNKNOWN)
    np.maximum.at(table, group, recorded.table)
    _check_agreement(recorded, group, table)
    table, merged = np.unique(table, axis=0, return_inverse=True)
    arm = np.where(table == UNKNOWN, UNKNOWN, table // 2)
    carryover_arm = np.where(table == UNKNOWN, UNKNOWN, table % 2)
    sequence = merged.ravel()[group]
    if n_arms > 2:
        carryover_arm = np.where(carryover_arm == 1, latest_active(arm), carryover_arm)
        unexplained = ((table != UNKNOWN) & (table % 2 == 1) & (carryover_arm <= 0)).any(axis=1)
        if unexplained.any():
            ordered = option("numbers or an ordered Categorical", "as numbers")
            leave_out = option("leave out 'carryover'", "use --no-carryover")
            raise ValueError(
                f"Subjects {recorded.name_subjects(np.flatnonzero(unexplained[sequence]))} have "
                "carryover after no recorded active arm. With several arms, the design needs the "
                f"period before, and periods in order ({ordered}). Or {leave_out}."
            )
    _check_carryover_follows(recorded, arm, sequence)
    return Sequences(arm, carryover_arm, sequence, is_inferred and _may_be_unsettled(recorded, arm))


def latest_active(arm: np.ndarray) -> np.ndarray:
    """For each period, the last active arm before it."""
    latest = np.zeros_like(arm)
    for period in range(1, arm.shape[1]):
        before = arm[:, period - 1]
        latest[:, period] = np.where(before != 0, before, latest[:, period - 1])
    return latest


def _infer(recorded: Recorded) -> np.ndarray:
    """Each subject's group. Incomplete records that fit several sequences form their own."""
    patterns, pattern = np.unique(recorded.table, axis=0, return_inverse=True)
    pattern = pattern.ravel()
    known = patterns != UNKNOWN
    agree = np.array([((row == patterns) | (row == UNKNOWN) | ~known).all(1) for row in patterns])
    within = agree & ~(known @ ~known.T)
    fullest = np.flatnonzero(within.sum(axis=1) == 1)
    # Two incomplete records belong to the same sequence if they share some periods and agree in all
    # of those.
    linked = (agree & (known @ known.T))[np.ix_(fullest, fullest)]
    n_groups, group_of_fullest = connected_components(linked, directed=False)
    fits = np.column_stack(
        [agree[:, fullest[group_of_fullest == group]].all(axis=1) for group in range(n_groups)]
    )
    groups = np.where(fits.sum(axis=1) == 1, fits.argmax(axis=1), n_groups + np.arange(len(fits)))
    return np.unique(groups, return_inverse=True)[1][pattern]


def _may_be_unsettled(recorded: Recorded, arm: np.ndarray) -> bool:
    """This does not ask which sequence a subject had, or the test would not be exact."""
    known = recorded.table != UNKNOWN
    for periods in np.unique(known[~known.all(axis=1)], axis=0):
        rows = arm[:, periods][(arm[:, periods] != UNKNOWN).all(axis=1)]
        if len(np.unique(rows, axis=0)) < len(rows):
            return True
    return False


def _check_agreement(recorded: Recorded, group: np.ndarray, table: np.ndarray) -> None:
    observed = recorded.table
    clashes = (observed != UNKNOWN) & (observed != table[group])
    if clashes.any():
        subject, period = np.argwhere(clashes)[0]
        members = np.flatnonzero((group == group[subject]) & (observed[:, period] != UNKNOWN))
        values = observed[members, period]
        odd = members[values != np.bincount(values).argmax()]
        raise ValueError(
            f"Subjects {recorded.name_subjects(odd)} differ from the rest of their sequence in "
            f"treatment or carryover in period {recorded.periods[period]!r}. Give the treatment as "
            "randomised, or correct 'sequence'."
        )


def _check_carryover_follows(recorded: Recorded, arm: np.ndarray, sequence: np.ndarray) -> None:
    """Raise if two sequences have the same arms but differ in carryover: that is a coding error."""
    for index, row in enumerate(arm):
        twins = np.flatnonzero((arm == row).all(axis=1))
        if twins[0] == index and len(twins) > 1 and (row != UNKNOWN).all():
            rarest = min(twins, key=lambda twin: np.sum(sequence == twin))
            raise ValueError(
                f"Subjects {recorded.name_subjects(np.flatnonzero(sequence == rarest))} differ in "
                "'carryover' from others with the same treatments. It must follow from the "
                f"sequence: {option('let make_design derive it', 'correct or remove that column')}."
            )


# Planned sequences, written as letters, and dealing subjects out to them.

PAPER_SEQUENCES = ("A-B-", "B-A-")


@dataclass(frozen=True)
class PlannedSequences:
    """A sequences-by-periods table of arm codes, and the arms with the control first."""

    arm: np.ndarray
    arms: list[Hashable]

    @property
    def n_periods(self) -> int:
        return self.arm.shape[1]

    @property
    def carryover_arm(self) -> np.ndarray:
        """The arm of the period before."""
        return np.pad(self.arm, ((0, 0), (1, 0)))[:, :-1]

    def allocate(
        self, n_subjects: int, ratios: Sequence[float] | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Each subject's sequence, at random, in groups as near to ``ratios`` as can be."""
        n_sequences = len(self.arm)
        shares = np.ones(n_sequences) if ratios is None else np.asarray(ratios, dtype=float)
        if shares.shape != (n_sequences,) or not (shares > 0).all():
            raise ValueError(f"allocation needs {n_sequences} positive numbers, one per sequence.")
        if n_subjects < n_sequences:
            raise ValueError(f"{n_sequences} sequences need at least {n_sequences} subjects.")
        target = n_subjects * shares / shares.sum()
        counts = np.ones(n_sequences, dtype=int)
        for _ in range(n_subjects - n_sequences):
            counts[np.argmax(target - counts)] += 1
        return rng.permutation(np.repeat(np.arange(n_sequences), counts))

    def columns(
        self, sequence: np.ndarray, period: np.ndarray
    ) -> dict[str, np.ndarray | pd.Categorical]:
        """The design's ``treatment`` and ``carryover`` for curves with these codes."""
        arm = self.arm[sequence, period]
        return {
            "treatment": arm if len(self.arms) == 2 else as_arms(arm, self.arms),
            "carryover": (self.carryover_arm[sequence, period] > 0).astype(int),
        }

    def periods_completed(
        self, n_subjects: int, dropout: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Periods per subject, when a share ``dropout`` leaves after a random period."""
        leaves = rng.random(n_subjects) < dropout
        last = rng.integers(1, max(2, self.n_periods), n_subjects)
        return np.where(leaves, last, self.n_periods)


def parse_sequences(
    sequences: Sequence[Sequence[Hashable]], control: Hashable = "B"
) -> PlannedSequences:
    """Read sequences such as ``["A-B-", "B-A-"]``; ``-`` and 0 are untreated, like the control."""
    rows = [] if isinstance(sequences, str) else [list(sequence) for sequence in sequences]
    if len({len(row) for row in rows}) != 1:
        raise ValueError(
            f"{option('sequences', '--sequences')} must be a list of equally long sequences, "
            f"such as {option(str(['AB', 'BA']), 'AB BA')}, not {sequences!r}."
        )
    labels = sorted({label for row in rows for label in row}, key=str)
    active = [label for label in labels if label not in (control, "-", 0)]
    if not active or len(active) == len(labels):
        raise ValueError(
            f"The sequences need an active arm and the control {control!r}, but they hold "
            f"{listing(labels)}. {option('Set control=...', 'Write the control as B.')}"
        )
    arm = [[1 + active.index(label) if label in active else 0 for label in row] for row in rows]
    return PlannedSequences(np.array(arm), [control, *active])
