"""Fitbit's account exports: a file for each channel and month or day, among many others.

The JSON files give times in UTC, month first. A minute that is not listed is missing.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from prolific_sk.data.design_columns import plain_name
from prolific_sk.io.containers import delimited
from prolific_sk.io.containers.text import Text
from prolific_sk.io.devices import epoch_tables
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import NoDataError, Source
from prolific_sk.io.timeline.epochs import find_epoch
from prolific_sk.io.timeline.measures import measure_of

# Folders in which everything is Fitbit's own.
EXPORT_FOLDERS = (
    "takeout",
    "myfitbitdata",
    "globalexportdata",
    "usersiteexport",
    "physicalactivity",
    "physicalactivitygoogledata",
)
_DATED = re.compile(r"([a-z_]+)[-_]\d{4}-\d\d-\d\d\.(json|csv)(\.gz)?")
_CHANNEL = re.compile(r"steps|calories|distance|altitude|(resting.?)?heart.?rate|[a-z_]+_minutes")
_MINUTE = pd.Timedelta(minutes=1)


def _wanted(options: ReadOptions) -> str:
    return plain_name(options.channel or "steps")


def _channel(source: Source) -> str | None:
    """The channel that the file's name gives, if any."""
    dated, named = _DATED.fullmatch(source.name), _CHANNEL.search(source.name.lower())
    if dated and (named or source.was_found):
        return plain_name(dated[1])
    return plain_name(named[0]) if named else None


def _is_json(source: Source) -> bool:
    return ".json" in source.name.lower()


def _opens_as_json(text: Text) -> bool:
    return _is_json(text.source) or (text.opening[:1] in "[{" and '"dateTime"' in text.opening)


def _export_of(source: Source) -> tuple[str, ...] | None:
    """The path of the topmost folder that is Fitbit's own."""
    parts = source.place.parent.parts
    depth = next((n for n, part in enumerate(parts) if plain_name(part) in EXPORT_FOLDERS), None)
    return None if depth is None else parts[: depth + 1]


def unwanted(sources: Sequence[Source], options: ReadOptions) -> set[Source]:
    """Other channels; and beside a wanted file, all else in the export.

    Newer exports have the steps twice. Then the JSON is read.
    """
    wanted = [s for s in sources if _DATED.fullmatch(s.name) and _channel(s) == _wanted(options)]
    with_json = {_export_of(source) for source in wanted if _is_json(source)} - {None}
    kept = {source for source in wanted if _is_json(source) or _export_of(source) not in with_json}
    used = {_export_of(source) for source in kept} - {None}
    named = {source: _CHANNEL.search(source.name.lower()) for source in sources}
    channels = {source: plain_name(match[0]) for source, match in named.items() if match}
    choosing = _wanted(options) in channels.values() and "value" not in options.columns
    others = {
        source
        for source in set(sources) - kept
        if _export_of(source) in used
        or (_is_json(source) and _channel(source) not in (None, _wanted(options)))
        or (choosing and channels.get(source) not in (None, _wanted(options)))
    }
    return others if len(others) < len(sources) else set()


def claims(text: Text, options: ReadOptions) -> bool:
    if _opens_as_json(text):
        return True
    named = _DATED.fullmatch(text.source.name) and _CHANNEL.match(text.source.name)
    return bool(
        named
        and epoch_tables.bare_headings(text, options)[:1] == ["timestamp"]
        and "Z," in text.opening
    )


def read(text: Text, options: ReadOptions) -> list[Recording]:
    name, wanted, channel = text.source.name, _wanted(options), _channel(text.source)
    is_json = _opens_as_json(text)
    if (
        is_json
        and '"dateTime"' not in text.opening
        and not text.opening.startswith("[]")
        and channel != wanted
    ):
        raise NoDataError(
            f"{name} is not a Fitbit list of dateTime and value. Use its steps files."
        )
    if (channel or "steps") != wanted and (channel or _CHANNEL.fullmatch(wanted) is None):
        raise NoDataError(
            f"{name} holds {channel or 'steps'}, not {wanted}. Choose the channel with --channel."
        )
    sheet = _from_json(text, options) if is_json else delimited.read(text, options)
    if not len(sheet):
        return []
    stamp, value = list(sheet.columns)[:2]
    times, _ = sheet.times([stamp], "mdy")
    measure = measure_of(wanted)
    epoch = find_epoch(times, name, options.measure) if measure == "level" else _MINUTE
    recording = epoch_tables.as_recording(sheet, value, times, epoch, "Fitbit")
    return [replace(recording, clock="utc", measure=measure, heading=wanted)]


def _from_json(text: Text, options: ReadOptions) -> Sheet:
    name = text.source.name
    try:
        items = json.loads(text.read())
        times, values = [item["dateTime"] for item in items], [item["value"] for item in items]
        if values and isinstance(values[0], dict):
            values = [value["bpm"] for value in values]
        cells = {
            heading: pa.chunked_array([list(map(str, entries))], pa.string())
            for heading, entries in [("dateTime", times), ("value", values)]
        }
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{name}, line {error.lineno}: this is not valid JSON ({error.msg})."
        ) from None
    except (KeyError, TypeError, RecursionError):
        raise ValueError(
            f"{name} is not a Fitbit list of dateTime and value. Use its steps files."
        ) from None
    return Sheet(name, cells, pd.RangeIndex(1, len(items) + 1), options)
