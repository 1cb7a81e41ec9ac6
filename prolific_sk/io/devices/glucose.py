"""Glucose monitors: the exports of Dexcom Clarity, Abbott's LibreView and Medtronic's CareLink.

All three mix the sensor's readings with other events. Their headings are translated, so a column
is known by its unit and by a word that the languages share.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk.data.design_columns import DESIGN_COLUMNS, plain_name
from prolific_sk.io import cells
from prolific_sk.io.censoring import is_censored
from prolific_sk.io.recordings import Recording
from prolific_sk.io.sheet import Sheet
from prolific_sk.notes import tell

KINDS = ("Dexcom", "LibreView", "CareLink")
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


@dataclass(frozen=True)
class Export:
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


def is_sensor_glucose(heading: str) -> bool:
    return _SENSOR.fullmatch(plain_name(heading)) is not None


def find_export(sheet: Sheet) -> Export | None:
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


def _by_headings(sheet: Sheet) -> Export | None:
    with_unit = sheet.matching(_UNIT)
    if not with_unit:
        return None
    if stamps := sheet.matching(_DEXCOM_STAMP):
        return Export("Dexcom", stamps[:1], with_unit[0], [])
    if historic := sheet.matching(_HISTORIC):
        # In any language, the time and the type of record come just before the reading.
        headings = list(sheet.columns)
        stamp = [*sheet.matching(_LIBRE_STAMP), headings[headings.index(historic[0]) - 2]][0]
        if ":" in sheet.first_text(stamp):
            return Export("LibreView", [stamp], historic[0], sheet.matching(_LIBRE_DEVICE))
    values, date, time = sheet.matching(_SENSOR), sheet.any_column(_DATE), sheet.any_column(_TIME)
    return Export("CareLink", [date, time], values[0], []) if values and date and time else None


def sensor_readings(sheet: Sheet, export: Export) -> Sheet:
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
    wanted = [*export.stamps, export.value, *export.devices, *roles, *named]
    kept = sheet.take(np.flatnonzero(is_reading), list(filter(None, wanted)))
    return replace(kept, options=replace(sheet.options, measure=sheet.options.measure or "level"))


def _is_filled(sheet: Sheet, column: str) -> np.ndarray:
    return (sheet.labels(column, required=False) != "").to_numpy()


def _dexcom_readings(sheet: Sheet, export: Export) -> tuple[Sheet, np.ndarray]:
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


def common_unit(recordings: list[Recording]) -> str:
    return MG if any(recording.unit == MG for recording in recordings) else MMOL


def in_unit(recording: Recording, unit: str) -> Recording:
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
        f"Some files give glucose in {MMOL}. Those values were multiplied by {_MG_PER_MMOL}, to "
        f"give {MG} like the others.",
    )
    return replace(recording, counts=counts.where(replaced, counts * _MG_PER_MMOL), unit=unit)
