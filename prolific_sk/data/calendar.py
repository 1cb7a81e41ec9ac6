"""Periods and their days, from dates or from days that run on through the whole trial."""

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import derive_period, read_numbers, require_complete
from prolific_sk.formatting import listing, option
from prolific_sk.notes import tell
from prolific_sk.parameters import check_count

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
