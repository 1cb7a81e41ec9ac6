"""The exports of Fitbit and of glucose monitors."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk._io import cells
from prolific_sk._io.actigraphs import as_recording, bare_headings
from prolific_sk._io.delimited import find_delimiter, read_delimited, read_rows, split_cells
from prolific_sk._io.epochs import Recording, find_epoch, measure_of
from prolific_sk._io.layouts import read_timed
from prolific_sk._io.read_options import ReadOptions, is_censored
from prolific_sk._io.series import Contents, names_device
from prolific_sk._io.sheet import Sheet, select_rows
from prolific_sk._io.sources import NoDataError, Source, Text, in_blocks
from prolific_sk._notes import tell
from prolific_sk._trial.columns import DESIGN_COLUMNS, plain_name

# Fitabase's downloads: ordinary timed tables, one for each channel, epoch and shape.

_EPOCHS = ("minute", "hourly", "daily")
_TABLE = re.compile(
    r"(?:^|_)(?:(minute|hourly|daily)([A-Z][A-Za-z]*?)(Narrow|Wide)?"
    r"|heartrate_\w+?|sleepDay|weightLogInfo)(?=[_.])"
)


def other_fitabase_files(sources: Sequence[Source], options: ReadOptions) -> set[Source]:
    """In each folder, all of Fitabase's tables but the finest one of the wanted channel."""
    channel = plain_name(options.channel or options.columns.get("value", "steps"))
    channel = channel.replace("steptotal", "steps")
    tables = {source: match for source in sources if (match := _TABLE.search(source.name))}
    ranks = {
        source: (_EPOCHS.index(match[1]), match[3] == "Wide")
        for source, match in tables.items()
        if match[1] and plain_name(match[2]) == channel
    }
    others = set()
    for folder in {source.place.parent for source in ranks}:
        inside = [source for source in tables if source.place.parent == folder]
        best = min(ranks[source] for source in inside if source in ranks)
        others |= {source for source in inside if ranks.get(source) != best}
    return others


# Fitbit's account exports: a file for each channel and month or day, among many others.
#
# The JSON files give times in UTC, month first. A minute that is not listed is missing.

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


def other_fitbit_files(sources: Sequence[Source], options: ReadOptions) -> set[Source]:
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


def is_fitbit(text: Text, options: ReadOptions) -> bool:
    if _opens_as_json(text):
        return True
    named = _DATED.fullmatch(text.source.name) and _CHANNEL.match(text.source.name)
    return bool(
        named and bare_headings(text, options)[:1] == ["timestamp"] and "Z," in text.opening
    )


def read_fitbit(text: Text, options: ReadOptions) -> Sheet | list[Recording]:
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
    sheet = _from_json(text, options) if is_json else read_delimited(text, options)
    if not len(sheet):
        return []
    stamp, value, *others = sheet.columns
    is_chosen = any(sheet.column(condition.column) for condition in options.conditions)
    # Rows from a watch and from a phone must be told apart, as in any timed table.
    if is_chosen or any(names_device(sheet, column) for column in others):
        return replace(sheet, options=replace(options, columns={"value": value, **options.columns}))
    times, _ = sheet.times([stamp], "mdy")
    measure = measure_of(wanted)
    epoch = find_epoch(times, name, options.measure) if measure == "level" else _MINUTE
    recording = as_recording(sheet, value, times, epoch, "Fitbit")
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


# Glucose monitors: the exports of Dexcom Clarity, Abbott's LibreView and Medtronic's CareLink.
#
# All three mix the sensor's readings with other events. Their headings are translated, so a column
# is known by its unit and by a word that the languages share.

MG, MMOL = "mg/dL", "mmol/L"

_MG_PER_MMOL = 18.016  # glucose has 180.16 g/mol
# These match headings without case or punctuation, which R and spreadsheets may have changed.
_UNIT = re.compile(r".*(mgdl|mmoll)")
_DEXCOM_STAMP = re.compile(r".*thhmmss")
_LIBRE_STAMP = re.compile(r".*(timestamp|zeitstempel|horodatage|tijdstempel|tiempo|hora).*")
_LIBRE_DEVICE = re.compile(r"device|gerät|appareil|apparaat|dispositivo|.*(seri|série).*")
_SOURCE = re.compile(r".*(source|quell).*")
_HISTORIC = re.compile(r".*(hist[oó]r|verlauf|storic).*(mgdl|mmoll)")
_SENSOR = re.compile(r"(?!.*[ck]alibr)(?=.*(sensor|capteur))(?=.*gl[uy][ck]).*(mgdl|mmoll)")
_DATE = ("date", "datum", "fecha", "data")
_TIME = ("time", "zeit", "uhrzeit", "tijd", "heure", "hora", "ora", "tid")
# Dexcom's sensors report from 40 to 400 mg/dL. The others' ranges depend on the model.
_DEXCOM_LIMITS = {MG: (40.0, 400.0), MMOL: (2.2, 22.2)}
# The line above each section of a CareLink export: -------,MiniMed 780G,Sensor,NG1234567H,-------
_RULE = r'^"?-{5,}"?[,;\t][^\n]*?(?:pump|sensor|meter|-{5,})[^\n]*\n+'


@dataclass(frozen=True)
class _Export:
    """The columns of one vendor's table. ``devices`` name the device that made each row."""

    kind: str
    stamps: list[str]
    value: str
    devices: list[str]

    @property
    def unit(self) -> str:
        return MMOL if "mmol" in self.value.casefold() else MG

    @property
    def limits(self) -> tuple[float, float] | None:
        return _DEXCOM_LIMITS[self.unit] if self.kind == "Dexcom" else None


def read_glucose_table(whole: Sheet) -> Contents | None:
    """The sensor's readings; None unless the table is a glucose monitor's export."""
    export = _find_export(whole)
    if export is None:
        return None
    sheet = select_rows(whole)
    if not len(sheet):
        return Contents()
    sheet = _sensor_readings(sheet, export)
    if not len(sheet):
        raise NoDataError(f"{sheet.name} is a {export.kind} export without sensor readings.")
    repeats = filter(None, map(sheet.column, sheet.options.repeat_columns))
    used = [*export.stamps, export.value, *repeats]
    contents = read_timed(
        sheet, export.stamps, [export.value], used, is_device=True, limits=export.limits
    )
    recordings = [
        replace(recording, kind=export.kind, measure="level", unit=export.unit)
        for recording in contents.recordings
    ]
    return replace(
        contents,
        recordings=recordings,
        roles=contents.roles | {"value": export.value},
        labels={"outcome": "Glucose"},
    )


def _find_export(sheet: Sheet) -> _Export | None:
    """None also if the options name other columns than the export's own."""
    export = _by_headings(sheet)
    if export is None:
        return None
    options = sheet.options
    channel = None if plain_name(options.channel) == "glucose" else options.channel
    value, stamp = options.columns.get("value", channel), options.columns.get("timestamp")
    if (
        (value and sheet.column(value) != export.value)
        or options.outcome
        or "position" in options.columns
    ):
        return None
    return None if stamp and sheet.column(stamp) not in export.stamps else export


def _by_headings(sheet: Sheet) -> _Export | None:
    with_unit = sheet.matching(_UNIT)
    if not with_unit:
        return None
    if stamps := sheet.matching(_DEXCOM_STAMP):
        return _Export("Dexcom", stamps[:1], with_unit[0], sheet.matching(_SOURCE))
    if historic := sheet.matching(_HISTORIC):
        # In any language, the time and the type of record come just before the reading.
        headings = list(sheet.columns)
        stamp = [*sheet.matching(_LIBRE_STAMP), headings[headings.index(historic[0]) - 2]][0]
        if ":" in sheet.first_text(stamp):
            return _Export("LibreView", [stamp], historic[0], sheet.matching(_LIBRE_DEVICE))
    values, date, time = sheet.matching(_SENSOR), sheet.any_column(_DATE), sheet.any_column(_TIME)
    return _Export("CareLink", [date, time], values[0], []) if values and date and time else None


def _sensor_readings(sheet: Sheet, export: _Export) -> Sheet:
    """Only the sensor's own readings, and the columns that say whose they are and when."""
    if export.kind == "Dexcom":
        sheet, is_reading = _dexcom_readings(sheet, export)
    else:
        is_reading = sheet.is_filled(export.value)
    if is_reading.any() and not is_reading.all():
        tell(
            "events-left-out",
            f"{sheet.name}: {is_reading.sum():,} rows are the sensor's readings. The other rows, "
            "such as alerts, scans and calibrations, were left out.",
        )
    roles = [sheet.find(role) for role in DESIGN_COLUMNS]
    # The ID that begins the rows of Abbott's older exports numbers the records.
    if export.kind == "LibreView" and roles[0] and sheet.count_distinct(roles[0]) > len(sheet) / 2:
        roles[0] = None
    named = map(sheet.column, sheet.options.covariates or ())
    wanted = [*export.stamps, export.value, *export.devices, *roles, *sheet.factors, *named]
    kept = sheet.take(np.flatnonzero(is_reading), list(filter(None, wanted)))
    return replace(kept, options=replace(sheet.options, measure=sheet.options.measure or "level"))


def _dexcom_readings(sheet: Sheet, export: _Export) -> tuple[Sheet, np.ndarray]:
    """The event's type and subtype follow the time. A reading is an EGV, in English and German."""
    headings = list(sheet.columns)
    events = list(filter(None, map(sheet.column, ["Event Type", "Event Subtype"])))
    events = (
        events or headings[headings.index(export.stamps[0]) + 1 : headings.index(export.value)][:2]
    )
    is_reading = sheet.is_filled(export.stamps[0])
    if not events or not is_reading.any():
        return sheet, is_reading & sheet.is_filled(export.value)
    kinds = sheet.comparable(events[0])
    wanted = "egv" if (kinds == "egv").any() else kinds[is_reading].mode(dropna=False).iloc[0]
    is_reading = is_reading & (kinds == wanted).to_numpy()
    subtypes = sheet.labels(events[-1], required=False)
    only_subtype = subtypes.isin(list(filter(is_censored, subtypes.cat.categories))).to_numpy()
    only_subtype = only_subtype & is_reading & ~sheet.is_filled(export.value)
    if only_subtype.any():
        written = (
            cells.as_written(sheet.columns[c]).cast(pa.string()) for c in (events[-1], export.value)
        )
        merged = pc.if_else(pa.array(only_subtype), *written)
        sheet = replace(sheet, columns={**sheet.columns, export.value: merged})
    return sheet, is_reading


def in_one_glucose_unit(contents: list[Contents]) -> list[Contents]:
    """The files' contents, with all glucose in mg/dL if any file has that unit."""
    units = {recording.unit for item in contents for recording in item.recordings}
    unit = MG if MG in units else MMOL
    return [
        replace(item, recordings=[_in_unit(r, unit) for r in item.recordings], units={"": unit})
        if any(recording.unit for recording in item.recordings)
        else item
        for item in contents
    ]


def _in_unit(recording: Recording, unit: str) -> Recording:
    """The readings in the trial's unit. The numbers of --replace are in that unit already."""
    counts = recording.counts
    replaced = np.zeros(len(counts), bool) if recording.replaced is None else recording.replaced
    for number in counts[replaced].unique():
        is_limit_in_mmol = 0 < number < 10 or np.isclose(number, [22.2, 27.8], atol=0.25).any()
        if (unit == MG and is_limit_in_mmol) or (unit == MMOL and number >= 35):
            raise ValueError(
                f"{recording.source}: glucose is analysed in {unit}, but --replace gives "
                f"{number:g}, which seems to be in the other unit. Give it in {unit}."
            )
    if recording.unit == unit:
        return recording
    tell(
        "glucose-converted",
        f"Some files give glucose in {MMOL}. Those values were multiplied by {_MG_PER_MMOL} and "
        f"rounded, to give {MG} like the others.",
    )
    return replace(recording, counts=counts.where(replaced, _in_mg(counts.to_numpy())), unit=unit)


def is_glucose_export(text: Text, options: ReadOptions) -> bool:
    """Only CareLink's text needs a reader of its own, because it has a section for each device."""
    match = re.search(_RULE, text.opening, re.I | re.M)
    return bool(match and re.match(r'"?[IÍ]nd\w+"?[,;\t]', text.opening[match.end() :]))


def read_glucose_export(text: Text, options: ReadOptions) -> Sheet:
    """The date, time and sensor glucose of all sections, as one table."""
    name, content = text.source.name, text.read()
    rules = list(re.finditer(_RULE.encode(), content, re.I | re.M))
    ends = [*(rule.start() for rule in rules[1:]), len(content)]
    chunks: dict[str, list[pa.Array]] = {}
    lines = []
    for rule, end in zip(rules, ends):
        start = content.find(b"\n", rule.end(), end) + 1
        if not start:
            continue
        top = content[rule.end() : start]
        delimiter = find_delimiter(top)
        header = [cells.clean(cell) for cell in next(read_rows(top, delimiter, name))[1]]
        glucose = next((name for name in header if _SENSOR.fullmatch(plain_name(name))), None)
        if glucose is None:
            continue
        first_line = content.count(b"\n", 0, start) + 1
        split = split_cells(in_blocks(content, start, end), header, delimiter, name, first_line)
        for place in (1, 2, header.index(glucose)):
            chunks.setdefault(header[place], []).extend(
                split.columns[place].cast(pa.string()).chunks
            )
        lines.append(split.lines)
    if not sum(map(len, lines)):
        raise NoDataError(f"{name} is a CareLink export without sensor glucose.")
    if len(chunks) != 3:
        raise ValueError(f"{name}: its sections differ in language or unit. Export it again.")
    columns = {heading: pa.chunked_array(parts, pa.string()) for heading, parts in chunks.items()}
    return Sheet(name, columns, pd.Index(lines[0]).append(lines[1:]), options, usual_decimal=None)


def _in_mg(mmol: np.ndarray) -> np.ndarray:
    """Convert so that a reading on the edge of a range stays on it: 10.0 is 180, and 7.8 is 140.

    Monitors report whole mg/dL, or tenths of mmol/L. A tenth covers about two whole values. If one
    is a multiple of ten, as the edges of most ranges are, it is taken; otherwise the nearer one.
    """
    exact = mmol * _MG_PER_MMOL
    tens = np.round(exact, -1)
    whole = np.where(np.abs(tens - exact) <= 0.05 * _MG_PER_MMOL, tens, np.round(exact))
    return np.where(np.abs(mmol - np.round(mmol, 1)) < 1e-9, whole, exact)
