"""Dates, timestamps and clock times, as people write them."""

import datetime
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk._io import cells
from prolific_sk._io.epochs import DAY, as_seconds
from prolific_sk._io.sources import map_ahead
from prolific_sk._notes import tell
from prolific_sk._trial.grid import AFTER_HOUR, label_number

# Dates as people write them, with no guess about the order of day, month and year.

# Finds a date within a text.
DATED = re.compile(r"\d[-/.]\d+[-/.]\d|\d\W?[A-Za-z]{3}\W?\d|^\d{4}-?(\d{3,4}|W\d\d-?\d)T\d")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?) ?(\d{1,2})\2 ?(\d{1,2})\.?", re.ASCII)
_ANY_ORDER = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d\d)\.?", re.ASCII)
# English first, then the German, Dutch and French forms that differ from it.
_MONTHS = [
    "jan", "feb fév fev", "mar mär mrt mrz maa", "apr avr", "may mai mei", "jun juin",
    "jul juil", "aug aoû aou", "sep", "oct okt", "nov", "dec dez déc",
]  # fmt: skip
_ORIGIN = datetime.datetime(1970, 1, 1)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+", re.I)
_WEEK_DATE = re.compile(r"\d{4}-?W\d\d-?[1-7]", re.ASCII)
_ORDINAL_DATE = re.compile(r"(19|20)\d\d-[0-3]\d\d", re.ASCII)
_LONGEST = 60
# Fewer days in a row might be monthly visits, read the wrong way round.
_LEAST_RUN = 5
_LONGEST_STEP = 4 * 3600
_SAMPLE = 50_000
_SWAPPED = (
    "the day and month seem to be swapped in the dates up to the 12th, as happens when a "
    "spreadsheet opens a file from another country."
)
_REMEDY = "Use the original file, or correct these dates. If they are right, set --date-order ymd."


class AmbiguousOrderError(ValueError):
    """The dates fit each of these ``orders``."""

    def __init__(self, message: str, orders: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.orders = orders


def parse_dates(texts: Sequence[str], order: str | None, where: Callable[[str], str]) -> np.ndarray:
    """Days since 1970 of distinct texts; NaN for one that is no date.

    ``order`` applies if the dates leave it open. ``where`` names a text's place.
    """
    return _days(texts, _find_order(texts, order, where))


def shown_order(texts: Iterable[str]) -> str | None:
    """Day-first or month-first, if dates with a full year show one and not the other."""
    full = [text for text in texts if re.search(r"\d{4}", text)]
    shown = set(_evidence(full)) - {"?"}
    return shown.pop() if len(shown) == 1 else None


def _evidence(texts: Iterable[str]) -> dict[str, str]:
    """An example of a date that needs "dmy", of one that needs "mdy", and of one that fits both."""
    examples: dict[str, str] = {}
    for text in texts:
        if match := _ANY_ORDER.fullmatch(_WEEKDAY.sub("", text)):
            first, second = int(match[1]), int(match[2])
            if first != second:
                examples.setdefault("dmy" if first > 12 else "mdy" if second > 12 else "?", text)
    return examples


def _find_order(texts: Sequence[str], given: str | None, where: Callable[[str], str]) -> str:
    short = [text for text in texts if re.fullmatch(r"\d\d[-/.]\d\d?[-/.]\d\d?\.?", text)]
    year_first = bool(short) and not np.isnan(_days(short, "ymd")).any()
    if given == "ymd" and year_first and not _evidence(set(texts) - set(short)):
        return given
    examples = _evidence(texts)
    if "dmy" in examples and "mdy" in examples:
        raise ValueError(
            f"{where(examples['dmy'])}: {examples['dmy']!r} is day-first, but {examples['mdy']!r} "
            f"({where(examples['mdy'])}) is month-first. Write all dates alike."
        )
    if set(examples) == {"?"} and given in (None, "ymd"):
        orders = ["dmy", "mdy", "ymd"] if year_first else ["dmy", "mdy"]
        raise AmbiguousOrderError(
            f"{where(examples['?'])}: the date {examples['?']!r} is ambiguous: it may be "
            f"day-first or month-first. Set --date-order to {' or '.join(orders)}.",
            orders,
        )
    order = next((shown for shown in ("dmy", "mdy") if shown in examples), given or "mdy")
    if given not in (None, order):
        tell(
            "date-order-shown",
            f"{where(examples[order])}: {examples[order]!r} shows that this file's dates are "
            f"{order}.",
        )
    if given is None and year_first:
        _check_year_is_last(short, order, where)
    return order


def _check_year_is_last(texts: list[str], order: str, where: Callable[[str], str]) -> None:
    """Read in the wrong order, neighbouring days such as 24-03-14 and 24-03-15 lie years apart."""
    as_usual, year_first = _days(texts, order), _days(texts, "ymd")
    if np.ptp(year_first) > np.ptp(as_usual) or np.array_equal(as_usual, year_first):
        return
    if len(texts) > 1 or np.isnan(as_usual).any():
        raise ValueError(
            f"{where(texts[0])}: the date {texts[0]!r} is ambiguous: it may begin with the year. "
            f"Set --date-order to ymd or {order}."
        )
    tell(
        "year-last-assumed",
        f"{where(texts[0])}: {texts[0]!r} was read as {np.datetime64(int(as_usual[0]), 'D')}. If "
        "it begins with the year, set --date-order ymd.",
    )


def _days(texts: Sequence[str], order: str) -> np.ndarray:
    return np.array([_parse_date(text, order) for text in texts], dtype=float)


def _by_week_or_ordinal(text: str) -> int | None:
    """ISO 8601's other dates: 2024-W11-4 and 2024-074."""
    form = "%GW%V%u" if "W" in text else "%Y%j"
    try:
        return (datetime.datetime.strptime(text.replace("-", ""), form) - _ORIGIN).days
    except ValueError:
        return None


def _parse_date(text: str, order: str) -> int | None:
    text = _WEEKDAY.sub("", text[:_LONGEST])
    if _WEEK_DATE.fullmatch(text) or _ORDINAL_DATE.fullmatch(text):
        return _by_week_or_ordinal(text)
    if (match := _YEAR_FIRST.fullmatch(text)) and (match[2] or len(text) == 8):
        year, month, day = match[1], match[3], match[4]
    elif order == "ymd" and (match := re.fullmatch(r"(\d\d)\D(\d\d?)\D(\d\d?)\.?", text)):
        year, month, day = match.groups()
    elif match := _ANY_ORDER.fullmatch(text):
        day, month, year = match.groups() if order == "dmy" else (match[2], match[1], match[3])
    else:
        numbers = re.findall(r"[0-9]+", text)
        words = re.findall(r"[^\W\d_]{3,}", text.casefold())
        if len(numbers) != 2 or len(words) != 1:
            return None
        months = [n for n, names in enumerate(_MONTHS, 1) if words[0].startswith((*names.split(),))]
        if len(months) != 1:
            return None
        (day, year), month = numbers[::-1] if len(numbers[0]) == 4 else numbers, str(months[0])
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        date = datetime.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return (date - _ORIGIN.date()).days


def choose_order(readings: Mapping[str, np.ndarray], name: str) -> str | None:
    """The one order of day and month in which the stamps are continuous, if there is one."""
    orders = [order for order, times in readings.items() if _is_continuous(times)]
    if len(orders) != 1:
        return None
    tell(
        "date-order-from-continuity",
        f"{name}: the dates were read as {orders[0]}, because only then do the days follow each "
        f"other. The first is {readings[orders[0]].min().astype('datetime64[D]')}.",
    )
    return orders[0]


def check_not_swapped(times: np.ndarray, name: str) -> None:
    if (swapped := _find_swapped(times)) is None:
        return
    written, meant, is_sure = swapped
    message = (
        f"{name}: {_SWAPPED} For example, {written} fits the other days only as {meant}. {_REMEDY}"
    )
    if is_sure:
        raise ValueError(message)
    tell("dates-may-be-swapped", message)


def check_not_half_typed(
    times: np.ndarray, is_text: np.ndarray, where: Callable[[int], str]
) -> None:
    """Refuse a workbook in which only the dates that could be swapped are stored as dates."""
    day, month = _day_and_month(times.astype("datetime64[D]"))
    moved = ~is_text & (day != month)
    if moved.any() and np.array_equal(is_text, day >= 12):
        raise ValueError(
            f"{where(int(moved.argmax()))}: {_SWAPPED} Only those are stored as dates, and the "
            f"others as text. {_REMEDY}"
        )


def _day_and_month(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both counted from 0."""
    months = dates.astype("datetime64[M]")
    return (dates - months).astype(int), months.astype(int) % 12


def _is_continuous(times: np.ndarray) -> bool:
    """Whether the stamps run through a midnight, or through several days in a row."""
    seconds = np.unique(as_seconds(times))
    days, steps = seconds // DAY, np.diff(seconds)
    within_day = steps[np.diff(days) == 0]
    if len(within_day):
        usual_step = min(np.median(within_day), _LONGEST_STEP)
        if (steps[np.diff(days) == 1] <= 2 * usual_step).any():
            return True
    return _longest_run(np.unique(days)) >= _LEAST_RUN


def _find_swapped(times: np.ndarray) -> tuple[np.datetime64, np.datetime64, bool] | None:
    """A date that seems to have its day and month swapped, the date meant, and whether it is sure.

    A spreadsheet with the other order swaps the dates up to the 12th, and cannot swap the rest.
    Swapping those back then closes the gaps, and joins them to the 13th or to the month before.
    """
    dates = np.unique(times[:: 1 + len(times) // _SAMPLE].astype("datetime64[D]"))
    day, month = _day_and_month(dates)
    early, moved = day < 12, (day < 12) & (day != month)
    swapped = (dates.astype("datetime64[Y]") + day.astype("timedelta64[M]")).astype("datetime64[D]")
    meant = np.where(early, swapped + month, dates)
    gaps_closed = _n_links(meant, meant) - _n_links(dates, dates)
    if not moved.any() or gaps_closed <= 0 or _has_neighbour(meant)[moved].mean() < 0.9:
        return None
    example = dates[moved][0], meant[moved][0]
    if early.all():
        return (*example, False) if _longest_run(np.sort(meant).astype(int)) >= 3 else None
    joins = [_n_links(d[early], d[~early]) + _n_links(d[~early], d[early]) for d in (dates, meant)]
    if joins[1] <= joins[0] or _has_neighbour(meant)[~early].mean() < 0.9:
        return None
    return *example, bool(gaps_closed >= 2 and np.ptp(meant) < np.ptp(dates))


def _n_links(first: np.ndarray, second: np.ndarray) -> int:
    """How many of the ``first`` dates are followed directly by one of the ``second``."""
    return int(np.isin(first + 1, second).sum())


def _has_neighbour(dates: np.ndarray) -> np.ndarray:
    return np.isin(dates + 1, dates) | np.isin(dates - 1, dates)


def _longest_run(days: np.ndarray) -> int:
    breaks = np.flatnonzero(np.diff(days) != 1)
    return int(np.diff(breaks, prepend=-1, append=len(days) - 1).max())


# Columns of timestamps and of clock times, typed or written.
#
# A written stamp is cut at its first colon. Millions of stamps have only a few thousand different
# heads (date and hour) and tails (minute, second and zone), and only those are parsed.

# Clock times as written, and their offsets from UTC in seconds: NaN or None where none is given.
Stamps: TypeAlias = tuple[np.ndarray, np.ndarray | None]
Locate: TypeAlias = Callable[[int], str]

SERIAL_ORIGIN = "1899-12-30"

_SERIALS = (20_000, 80_000)
_HEAD = r"^(?:(?P<date>.+?)(?:[Tt_]|,? ))?T?(?P<hour>\d{1,2}):$"
# A zone's name is skipped, as in +01:00[Europe/Paris] or +0100 CET. The time is local already.
_TAIL = (
    rf"(?i)^{AFTER_HOUR} ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[-+−])"
    r"(?P<zone_hour>[01]?\d):?(?P<zone_minute>[0-5]\d)?(?: \(?[a-z ]+\)?)?)?"
    r"(?: ?\[[^\]]*\]| ?[a-z]+/[a-z_/-]+)*$"
)
_COMPACT = r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[ _]?([0-2]\d)"
# Forms whose first colon does not follow the hour, and how to rewrite them so that it does.
_REWRITINGS = {
    r"^(\d\d[A-Za-z]{3}\d{2,4}):": r"\1 ",  # SAS
    r"(\d[Tt]\d\d)(\d\d)(\d\d)": r"\1:\2:\3",  # ISO 8601's basic form
    r"(\d[Tt]\d\d)(\d\d)($|[-+Zz])": r"\1:\2\3",
    r"(\d[Tt]\d\d)($|[-+Zz])": r"\1:00\2",
    rf"^{_COMPACT}([0-5]\d)([0-5]\d)$": r"\1 \2:\3:\4",
    rf"^{_COMPACT}([0-5]\d)$": r"\1 \2:\3",
    rf"^{_COMPACT}$": r"\1 \2:00",
}
# Unix times from 1980 to 2100. In each unit they have a size of their own.
_UNIX_SECONDS = (315_532_800, 4_102_444_800)
_UNIX_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_BATCH = 2**16
_MOST_DATES = 40_000


def read_stamps(
    columns: Sequence[pa.ChunkedArray], order: str | None, origin: str, where: Locate
) -> Stamps:
    """The stamps of the columns, one after another. ``origin`` is a spreadsheet's day 0."""
    if len(columns) == 1 and cells.is_text(columns[0]):
        seconds, offsets = _parse(columns[0], order, origin, where)
        return seconds.view("datetime64[s]"), offsets
    if len(columns) == 1 and columns[0].type == pa.timestamp("s") and not columns[0].null_count:
        return np.concatenate([chunk.to_numpy() for chunk in columns[0].chunks]), None
    typed = [_typed(column, origin) for column in columns]
    seconds, offsets = (np.concatenate(part) for part in zip(*typed))
    if (written := np.isnan(seconds)).any():
        rows = np.flatnonzero(written)
        texts = [
            chunk.cast(pa.string())
            for column, (known, _) in zip(columns, typed)
            for chunk in cells.as_written(column.filter(np.isnan(known))).chunks
        ]
        texts_as_one = pa.chunked_array(texts)
        seconds[rows], zones = _parse(texts_as_one, order, origin, lambda n: where(rows[n]))
        offsets[rows] = np.nan if zones is None else zones
        if order != "ymd" and re.match(r"\s*\d\d?[-/.]\d\d?[-/.]", texts_as_one[0].as_py()):
            check_not_half_typed(seconds.astype(np.int64).view("datetime64[s]"), written, where)
    times = seconds.astype(np.int64).view("datetime64[s]")
    return times, None if np.isnan(offsets).all() else offsets


def is_unix_time(text: str) -> bool:
    if re.fullmatch(rf"{_COMPACT}([0-5]\d){{0,2}}", text):
        return False
    return _unix_unit(label_number(text.replace(",", ".")) or 0) is not None


def read_unix_times(numbers: np.ndarray, name: str, where: Locate) -> Stamps:
    unit = _unix_unit(numbers[0]) or "seconds"
    seconds = np.round(numbers / _UNIX_UNITS[unit])
    if (wrong := ~((seconds >= _UNIX_SECONDS[0]) & (seconds < _UNIX_SECONDS[1]))).any():
        raise ValueError(
            f"{where(int(wrong.argmax()))}: the time is not in Unix {unit}, as the first one is. "
            "Write all times alike."
        )
    times = seconds.astype(np.int64).view("datetime64[s]")
    tell(
        "unix-times",
        f"{name}: the times were read as {unit} since 1970. The first is {times.min()} UTC.",
    )
    return times, np.zeros(len(times), np.float32)


def _unix_unit(number: float) -> str | None:
    first, last = _UNIX_SECONDS
    return next((unit for unit, size in _UNIX_UNITS.items() if first <= number / size < last), None)


def read_clocks(column: pa.ChunkedArray, where: Locate) -> Stamps:
    """Times of day, as durations."""
    codes, entries = cells.encode(column)
    if cells.is_number(entries):  # a spreadsheet's fraction of a day
        days = entries.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        seconds, offsets = np.where((days >= 0) & (days <= 1), np.round(days * DAY), np.nan), None
    else:
        if pa.types.is_timestamp(entries.type):  # R and pandas give a time a date of no meaning
            entries = pc.strftime(entries, "%H:%M:%S")
        texts = cells.clean_all(cells.spell(entries))
        head, heads, tail, tails = _cut(pa.chunked_array([texts]))
        dates, hours = _read_heads(heads)
        hours = np.where(pc.equal(dates, "").to_numpy(zero_copy_only=False), hours, np.nan)
        past, half, zones = _read_tails(tails)
        seconds, offsets = _hour_starts(hours)[half[tail], head] + past[tail], zones[tail]
        seconds[seconds > DAY] = np.nan
    if np.isnan(seconds).any() and (wrong := np.isnan(seconds)[codes]).any():
        row = int(wrong.argmax())
        text = cells.categorize(column.slice(row, 1))[0]
        raise ValueError(f"{where(row)}: {text!r} is not a time of day. Write it like 14:05.")
    durations = np.nan_to_num(seconds).astype(np.int64).view("timedelta64[s]")[codes]
    return durations, None if offsets is None or np.isnan(offsets).all() else offsets[codes]


def _typed(column: pa.ChunkedArray, origin: str) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since 1970 and offsets of the cells that are not text; NaN for the others."""
    seconds, offsets = np.full(len(column), np.nan), np.full(len(column), np.nan, np.float32)
    for part in cells.typed_parts(column):
        if pa.types.is_timestamp(part.type):
            local = _since_1970(pc.local_timestamp(part) if part.type.tz else part)
            if part.type.tz:
                offsets[:] = local - _since_1970(part)
        elif cells.is_number(part):
            local = _from_serial(part.cast(pa.float64(), safe=False).to_numpy(), origin)
        else:
            continue
        np.copyto(seconds, local, where=~np.isnan(local))
    return seconds, offsets


def _since_1970(part: pa.ChunkedArray) -> np.ndarray:
    per_second = np.timedelta64(1, "s") / np.timedelta64(1, part.type.unit)
    return np.round(part.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy() / per_second)


def _from_serial(days: np.ndarray, origin: str) -> np.ndarray:
    days = np.where((days >= _SERIALS[0]) & (days < _SERIALS[1]), days, np.nan)
    return np.round((days + np.datetime64(origin, "D").astype(int)) * DAY)


def _parse(texts: pa.ChunkedArray, order: str | None, origin: str, where: Locate) -> Stamps:
    head, heads, tail, tails = _cut(texts)
    dates, hours = _read_heads(heads)
    date, dates = cells.encode(pa.chunked_array([dates]))
    midnight = _from_serial(_numbers(dates, r"^\d{5}(\.\d+)?$"), origin)
    written = np.flatnonzero(np.isnan(midnight))[:_MOST_DATES]
    names = dates.take(written).to_pylist()

    def locate(name: str) -> str:
        return where(int(np.argmax((date == written[names.index(name)])[head])))

    midnight[written] = DAY * parse_dates(names, order, locate)
    past, half, zones = _read_tails(tails)
    into_day = _hour_starts(np.nan_to_num(hours))
    starts, shift = (midnight[date] + into_day).ravel(), half * len(heads)
    # 24:00 ends a day, and nothing comes after it.
    late = (into_day == DAY).ravel()
    seconds = np.empty(len(head), dtype=np.int64)
    for start in range(0, len(head), _BATCH):
        rows = slice(start, start + _BATCH)
        place = head[rows] + shift.take(tail[rows]) if half.any() else head[rows]
        batch = starts.take(place) + past.take(tail[rows])
        if late.any():
            batch[late[place] & (past[tail[rows]] > 0)] = np.nan
        if np.isnan(batch).any():
            row = start + int(np.isnan(batch).argmax())
            text = cells.categorize(texts.slice(row, 1))[0]
            raise ValueError(
                f"{where(row)}: {repr(text) if text else 'an empty cell'} is not a date. Write it "
                "like 2024-03-31 14:05."
            )
        seconds[rows] = batch
    return seconds, None if np.isnan(zones).all() else zones[tail]


def _cut(texts: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array, np.ndarray, pa.Array]:
    """Each text's place among the distinct heads, those heads, and the same for the tails.

    A head keeps its colon; without one, the tail is that of a whole hour.
    """
    if pa.types.is_dictionary(texts.type) or ":" not in (texts[0].as_py() or ""):
        coded = _only_used(*cells.encode(texts))
        head, heads, tail, tails = _cut_each(pa.chunked_array([coded.dictionary]))
        codes = coded.indices.to_numpy()
        return head[codes], heads, tail[codes], tails
    return _cut_each(texts)


def _cut_each(texts: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array, np.ndarray, pa.Array]:
    first = texts[0].as_py() or ""
    chunks = (chunk.fill_null("") for chunk in texts.chunks if len(chunk))
    if form := next((form for form in _REWRITINGS if re.search(form, first)), None):
        chunks = (pc.replace_substring_regex(chunk, form, _REWRITINGS[form]) for chunk in chunks)
    heads, tails = zip(*(map_ahead if texts.num_chunks > 1 else map)(_cut_chunk, chunks))
    return *cells.encode(pa.chunked_array(heads)), *cells.encode(pa.chunked_array(tails))


def _cut_chunk(texts: pa.Array) -> tuple[pa.DictionaryArray, pa.DictionaryArray]:
    pieces = pc.split_pattern(texts, ":", max_splits=1)
    first, coded = pieces.offsets.to_numpy(), pieces.values.dictionary_encode()
    places, timed = coded.indices.to_numpy(), np.diff(first) == 2
    head, tail = (
        _only_used(places.take(at), coded.dictionary) for at in (first[:-1], first[1:] - 1)
    )
    with_colon = pc.binary_join_element_wise(head.dictionary, "", ":")
    head = pa.DictionaryArray.from_arrays(head.indices, with_colon, safe=False)
    if timed.all():
        return head, tail
    return (
        pc.if_else(timed, head.dictionary_decode(), texts).dictionary_encode(),
        pc.if_else(timed, tail.dictionary_decode(), "00").dictionary_encode(),
    )


def _only_used(codes: np.ndarray, entries: pa.Array) -> pa.DictionaryArray:
    used = np.zeros(len(entries), dtype=bool)
    used[codes] = True
    places = np.cumsum(used, dtype=np.int32) - 1
    return pa.DictionaryArray.from_arrays(places.take(codes), entries.filter(used), safe=False)


def _read_heads(heads: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The date's text and the hour; the whole head and NaN where it does not end in an hour."""
    heads = cells.clean_all(heads)
    date, hour = pc.extract_regex(heads, _HEAD).flatten()
    no_time = pc.invert(pc.ends_with(heads, ":"))
    return pc.coalesce(date, pc.if_else(no_time, heads, "?")), _numbers(hour)


def _read_tails(tails: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Seconds past the hour; 1 for AM, 2 for PM and else 0; and the offsets."""
    parts = pc.extract_regex(cells.clean_all(tails), _TAIL)
    minute, second, half, zone, sign, zone_hour, zone_minute = parts.flatten()

    def equals(texts: pa.Array, text: str) -> np.ndarray:
        return pc.equal(pc.utf8_lower(texts), text).fill_null(False).to_numpy(zero_copy_only=False)

    seconds = np.nan_to_num(_numbers(pc.replace_substring(second, ",", ".")))
    halves = np.select([equals(half, "a"), equals(half, "p")], [1, 2], 0)
    size = 3600 * np.nan_to_num(_numbers(zone_hour)) + 60 * np.nan_to_num(_numbers(zone_minute))
    offsets = np.where(equals(zone, ""), np.nan, np.where(equals(sign, "+"), size, -size))
    return np.round(60 * _numbers(minute) + seconds), halves, offsets.astype(np.float32)


def _hour_starts(hours: np.ndarray) -> np.ndarray:
    """Seconds into the day, in a row each for the 24-hour clock, AM and PM."""
    hours = np.where(hours <= 24, hours, np.nan)
    return 3600 * np.array([hours, hours % 12, hours % 12 + 12])


def _numbers(texts: pa.Array, pattern: str = ".") -> np.ndarray:
    fits = pc.match_substring_regex(texts, pattern)
    return pc.if_else(fits, texts, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
