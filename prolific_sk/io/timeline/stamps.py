"""Columns of timestamps and of clock times, typed or written.

A written stamp is cut at its first colon. Millions of stamps have only a few thousand different
heads (date and hour) and tails (minute, second and zone), and only those are parsed.
"""

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk.data.labels import AFTER_HOUR, label_number
from prolific_sk.io import cells
from prolific_sk.io.background import map_ahead
from prolific_sk.io.timeline.dates import check_not_half_typed, parse_dates
from prolific_sk.io.timeline.epochs import DAY
from prolific_sk.notes import tell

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
