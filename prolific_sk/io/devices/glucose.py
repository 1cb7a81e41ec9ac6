"""Glucose monitors: the exports of Dexcom Clarity, Abbott's LibreView and Medtronic's CareLink.

All three mix the sensor's readings with other events. Their headings are translated, so a column
is known by its unit and by a word that the languages share.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk.data.design_columns import DESIGN_COLUMNS, plain_name
from prolific_sk.io import cells
from prolific_sk.io.censoring import is_censored
from prolific_sk.io.containers.delimited import find_delimiter
from prolific_sk.io.containers.splitting import read_rows, split_cells
from prolific_sk.io.containers.text import Text, in_blocks
from prolific_sk.io.file_contents import Contents
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import NoDataError
from prolific_sk.io.tables.row_selection import select_rows
from prolific_sk.io.tables.timed import read_timed
from prolific_sk.notes import tell

MG, MMOL = "mg/dL", "mmol/L"

_MG_PER_MMOL = 18.016  # glucose has 180.16 g/mol
# These match headings without case or punctuation, which R and spreadsheets may have changed.
_UNIT = re.compile(r".*(mgdl|mmoll)")
_DEXCOM_STAMP = re.compile(r".*thhmmss")
_LIBRE_STAMP = re.compile(r".*(timestamp|zeitstempel|horodatage|tijdstempel|tiempo|hora).*")
_LIBRE_DEVICE = re.compile(r"device|gerät|appareil|apparaat|dispositivo|.*(seri|série).*")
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


def read_table(whole: Sheet) -> Contents | None:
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
        return _Export("Dexcom", stamps[:1], with_unit[0], [])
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
        is_reading = _is_filled(sheet, export.value)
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


def _is_filled(sheet: Sheet, column: str) -> np.ndarray:
    return (sheet.labels(column, required=False) != "").to_numpy()


def _dexcom_readings(sheet: Sheet, export: _Export) -> tuple[Sheet, np.ndarray]:
    """The event's type and subtype follow the time. A reading is an EGV, in English and German."""
    headings = list(sheet.columns)
    events = list(filter(None, map(sheet.column, ["Event Type", "Event Subtype"])))
    events = (
        events or headings[headings.index(export.stamps[0]) + 1 : headings.index(export.value)][:2]
    )
    is_reading = _is_filled(sheet, export.stamps[0])
    if not events or not is_reading.any():
        return sheet, is_reading & _is_filled(sheet, export.value)
    kinds = sheet.comparable(events[0])
    wanted = "egv" if (kinds == "egv").any() else kinds[is_reading].mode(dropna=False).iloc[0]
    is_reading = is_reading & (kinds == wanted).to_numpy()
    subtypes = sheet.labels(events[-1], required=False)
    only_subtype = subtypes.isin(list(filter(is_censored, subtypes.cat.categories))).to_numpy()
    only_subtype = only_subtype & is_reading & ~_is_filled(sheet, export.value)
    if only_subtype.any():
        written = (
            cells.as_written(sheet.columns[c]).cast(pa.string()) for c in (events[-1], export.value)
        )
        merged = pc.if_else(pa.array(only_subtype), *written)
        sheet = replace(sheet, columns={**sheet.columns, export.value: merged})
    return sheet, is_reading


def in_one_unit(contents: list[Contents]) -> list[Contents]:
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


def claims(text: Text, options: ReadOptions) -> bool:
    """Only CareLink's text needs a reader of its own, because it has a section for each device."""
    match = re.search(_RULE, text.opening, re.I | re.M)
    return bool(match and re.match(r'"?[IÍ]nd\w+"?[,;\t]', text.opening[match.end() :]))


def read(text: Text, options: ReadOptions) -> Sheet:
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
