"""Actiwatch ``.AWD`` files: seven lines of header, then an epoch on each line."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from prolific_sk.formatting import listing
from prolific_sk.io.cells import clean
from prolific_sk.io.containers.text import Text
from prolific_sk.io.devices import epoch_tables
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording

_HEADER = ("name", "date", "time", "epoch", "age", "serial number", "sex")
_EPOCHS = {"1": 15, "2": 30, "4": 60, "8": 120, "20": 300, "81": 2, "C1": 5, "C2": 10}
# The count, perhaps the light, and an M if the marker button was pressed.
_LINE = r"^\s*(?P<activity>[^\s,;M]*)\s*[,;]?\s*(?P<light>[^\sM]*)"


def claims(text: Text, options: ReadOptions) -> bool:
    return ".awd" in [suffix.lower() for suffix in text.source.place.suffixes]


def read(text: Text, options: ReadOptions) -> list[Recording]:
    name = text.source.name
    *top, body = text.read().decode().rstrip().split("\n", len(_HEADER))
    header = dict(zip(_HEADER, map(clean, top)))
    if len(top) < len(_HEADER) or header["epoch"].upper() not in _EPOCHS:
        raise ValueError(
            f"{name}, line 4: an AWD file has an epoch code there ({listing(_EPOCHS)}), and counts "
            "from line 8. Export it again."
        )
    lines = pc.utf8_trim_whitespace(pc.split_pattern(pa.array([body]), "\n").flatten())
    filled = pc.not_equal(lines, "").to_numpy(zero_copy_only=False)
    numbers = pd.RangeIndex(len(_HEADER) + 1, len(_HEADER) + 1 + len(lines))
    activity, light = pc.extract_regex(lines.filter(filled), _LINE).flatten()
    columns = {"activity": activity} | (
        {"light": light} if pc.not_equal(light, "").true_count else {}
    )
    cells = [pa.chunked_array([column]) for column in columns.values()]
    sheet = epoch_tables.as_sheet(list(columns), cells, numbers[filled], name, options)
    epoch_tables.refuse_blank_epochs(numbers[~filled], sheet)
    channel = epoch_tables.find_channel(sheet, ["activity"])
    epoch, began = _EPOCHS[header["epoch"].upper()], f"{header['date']} {header['time']}"
    times = epoch_tables.from_start(began, options.date_order, epoch, len(sheet), sheet)
    length = pd.Timedelta(seconds=epoch)
    return [epoch_tables.as_recording(sheet, channel, times, length, "Actiwatch", header["name"])]
