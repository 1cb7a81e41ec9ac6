"""Records that are there twice: rows that disagree about one time, and copies of a record."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from prolific_sk._formatting import counted, joined, listing
from prolific_sk._io.cells import first_rows, group_codes, run_starts
from prolific_sk._io.read_options import ReadOptions, quoted
from prolific_sk._io.sheet import Sheet
from prolific_sk._trial.checked import by_channel

# Rows that disagree. Repeats that the protocol planned, such as triplicates, are averaged.

# Repeats count as planned if all but this share of the curves have them.
_UNPLANNED = 0.2
# A change of clock or sensor can touch this many hours of a day, and this share of all hours.
_HOURS_EXPLAINED, _SHARE_EXPLAINED = 3, 0.01
_LEAST_RUN = 12
# Stamps that were rounded to the minute also have gaps that alternate, but in shorter cycles.
_SHORTEST_CYCLE = 240
_MOST_NAMED = 20


def unplanned_repeats(counts: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which points have more rows than the protocol seems to have planned at their ``time``."""
    at_time = pd.Series(counts).groupby(time)
    # A time that few curves share shows no plan of its own.
    is_shared = at_time.transform("size").to_numpy() >= max(3, at_time.size().max() / 2)
    fewest, usual = (
        np.where(
            is_shared,
            at_time.transform("quantile", share, interpolation="lower"),
            np.quantile(counts, share, method="lower"),
        )
        for share in (_UNPLANNED, 0.5)
    )
    is_fixed = np.mean(counts == usual) >= 1 - 2 * _UNPLANNED
    return (counts > 1) & ((fewest == 1) | (is_fixed & (counts >= 2 * usual)))


def ask_about_rows(
    sheet: Sheet, rows: np.ndarray, point: np.ndarray, spare: Sequence[str], column: str
) -> None:
    """``rows`` share their ``point`` with others, and ``--repeats column`` would allow that."""
    few, point = sheet.take(rows), point[rows]
    roles = {
        role: name for role in ("subject", "period", "date", "day") if (name := few.find(role))
    }
    where = [
        f"{role} {listing(few.text(name, required=False).unique(), _MOST_NAMED)}"
        for role, name in roles.items()
    ]
    telling = [
        name
        for name in filter(few.is_readable, spare)
        if pd.Series(few.codes(name)).groupby(point).nunique().min() > 1
    ]
    telling.sort(key=few.count_distinct)
    hint = (
        f" The column {joined(map(repr, telling[:3]), 'or')} tells them apart." if telling else ""
    )
    first = few.lines[point == point[0]]
    sheet.options.ask(
        "rows-disagree",
        f"{sheet.name}: {counted(len(np.unique(point)), 'time')} "
        f"{'has' if len(np.unique(point)) == 1 else 'have'} several rows with different values, "
        f"unlike the rest of the table ({'; '.join(where)}), as in lines {listing(first)}.{hint} "
        "If only one of them is right, delete the others, or leave them out with --where. If they "
        f"are repeated measurements, give --repeats {quoted(column)} to keep them all.",
    )


def doubled_readings(seconds: np.ndarray, values: np.ndarray, step: int) -> np.ndarray:
    """Which sorted readings of a sensor belong to a second series, with other values.

    Such a series has the same stamps as the first, or is shifted against it. With a shift, the gaps
    between the readings are short and long by turns.
    """
    gaps = np.diff(seconds)
    doubled = (gaps == 0) & (step > 60 or np.mean(gaps == 0) < 0.25)  # not just cut-off seconds
    for n_series in (2, 3) if len(gaps) > _LEAST_RUN and np.ptp(gaps) > step / 10 else ():
        cycles = np.lib.stride_tricks.sliding_window_view(gaps, n_series)[:-n_series]
        length = cycles.sum(axis=1)
        recurs = np.abs(gaps[n_series:][: len(cycles)] - cycles[:, 0]) <= length / 10
        is_uneven = cycles.min(axis=1) < 0.6 * cycles.max(axis=1)
        alternates = recurs & is_uneven & (length >= _SHORTEST_CYCLE)
        sizes = np.diff(run_starts(alternates), append=len(alternates))
        doubled[: len(cycles)] |= alternates & np.repeat(sizes >= _LEAST_RUN, sizes)
    close = gaps <= np.minimum(np.append(gaps[1:], gaps[-1:]), np.append(gaps[:1], gaps[:-1]))
    return np.append(False, doubled & close & (np.abs(np.diff(values)) > 0))


def beyond_a_change_of_clock(conflicts: np.ndarray, n_hours: float) -> bool:
    """Whether conflicts at these seconds are too many for a change of clock or sensor."""
    hours = np.unique(conflicts // 3600)
    in_a_day = np.unique(hours // 24, return_counts=True)[1].max(initial=0)
    return in_a_day > _HOURS_EXPLAINED or len(hours) > _HOURS_EXPLAINED + _SHARE_EXPLAINED * n_hours


def ask_about_readings(conflicts: dict[str, np.ndarray], options: ReadOptions) -> None:
    """``conflicts`` has, by subject, the seconds at which a second value was recorded."""
    if not conflicts:
        return
    named = []
    for subject, seconds in list(conflicts.items())[:_MOST_NAMED]:
        first, *later = np.unique(seconds.astype("datetime64[s]").astype("datetime64[D]"))
        named.append(f"subject {subject!r} on {first}" + (f" to {later[-1]}" if later else ""))
    more = f" and {len(conflicts) - len(named):,} more" if len(conflicts) > len(named) else ""
    example = str(next(iter(conflicts.values()))[0].astype("datetime64[s]")).replace("T", " ")
    remedy = (
        "they are repeated readings, name the column of the timestamps with --repeats to average"
        if options.measure == "level"
        else "they are parts of one count, name the column of the timestamps with --repeats to sum"
    )
    options.ask(
        "rows-disagree",
        "The records have two values for one time, more often than a change of clock or sensor "
        f"explains: {', '.join(named)}{more}. The first extra row is at {example}. If a series was "
        f"uploaded twice, or comes from a second device, delete the extra rows. If {remedy} them.",
    )


# Copies. Identical records are copies if chance would not have made them alike.

# The chance of a false alarm that is accepted, over all pairs of records.
_CHANCE = 1e-3
_MOST_CHANGES = 60
_SAMPLE_COLUMNS = 64
_SAMPLE_VALUES = 200_000


def check_copies(curves: pd.DataFrame, fields: pd.DataFrame, options: ReadOptions) -> None:
    """Ask about identical records under different subjects or periods."""
    if "subject" not in fields:
        return
    occasions = ["period"] if options.is_blind else ["period", "treatment"]
    owners = fields[["subject", *[key for key in occasions if key in fields][:1]]]
    owner, subject = group_codes([owners[key] for key in owners]), group_codes([owners["subject"]])
    groups = []
    for part in by_channel(curves).values():
        values = part.to_numpy(float)
        groups += _copies(values, owner)
        # A few numbers can agree by chance, but not those of all of a subject's periods.
        if values.shape[1] * np.bincount(subject).max() <= _SAMPLE_COLUMNS:
            place = pd.Series(subject).groupby(subject).cumcount()
            whole = pd.DataFrame(values, [subject, place]).unstack().to_numpy()
            alike = _copies(whole, np.arange(len(whole)))
            groups += [np.flatnonzero(np.isin(subject, rows)) for rows in alike]
    named = list(dict.fromkeys(_name_owners(owners.iloc[rows]) for rows in groups))
    if named:
        more = f"; and {len(named) - 8:,} more" if len(named) > 8 else ""
        options.ask(
            "copies",
            f"These have identical records, which chance does not explain: {'; '.join(named[:8])}"
            f"{more}. If a file or a block of rows was copied, replace it by the right data, or "
            "leave it out. If the records really are the same, give --allow-copies.",
        )


def _name_owners(owners: pd.DataFrame) -> str:
    subjects = owners["subject"].unique()
    if len(subjects) > 1:
        return f"subjects {listing(subjects, _MOST_NAMED)}"
    occasion = owners.columns[-1]
    return f"subject {listing(subjects)} in the {occasion}s {listing(owners[occasion].unique())}"


def _copies(values: np.ndarray, owner: np.ndarray) -> list[np.ndarray]:
    """The rows of each record that several owners have, unless such records are alike by nature."""
    sample = pd.DataFrame(values[:, :: 1 + values.shape[1] // _SAMPLE_COLUMNS])
    record = pd.factorize(pd.util.hash_pandas_object(sample, index=False))[0]
    suspects = np.flatnonzero(np.bincount(record)[record] > 1)
    exact = np.zeros(len(record), dtype=np.int64)
    exact[suspects] = [hash(values[row].tobytes()) for row in suspects]
    record = group_codes([record, exact])
    distinct = first_rows(record)
    shared = np.flatnonzero(pd.Series(owner).groupby(record).nunique() > 1)
    # Where most records have a twin, the values have no noise, and a twin says nothing.
    if not len(shared) or len(distinct) < max(4, len(values) / 3):
        return []
    others = values[distinct[:: 1 + len(distinct) * values.shape[1] // _SAMPLE_VALUES]]
    usual = pd.Series(others.ravel()).value_counts()
    bound = np.log(_CHANCE / (len(values) * (len(values) - 1) / 2))
    return [
        np.flatnonzero(record == code)
        for code in shared
        if _log_chance(values[distinct[code]], others, usual) < bound
    ]


def _log_chance(row: np.ndarray, others: np.ndarray, usual: pd.Series) -> float:
    """That another record has these values, going by how common each is, here or anywhere.

    Neighbours depend on each other, so a value counts only if it differs from the one before.
    """
    seen = np.flatnonzero(~np.isnan(row))
    changes = seen[np.diff(row[seen], prepend=np.nan) != 0][:_MOST_CHANGES]
    here = (np.sum(others[:, changes] == row[changes], axis=0) - 1) / len(others)
    anywhere = usual.reindex(row[changes], fill_value=1).to_numpy() / usual.sum()
    return float(np.log(np.maximum(here, anywhere)).sum())
