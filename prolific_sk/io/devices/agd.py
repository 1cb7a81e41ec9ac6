"""ActiGraph's ``.agd`` files, which are SQLite databases of epochs."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd

from prolific_sk.data.design_columns import plain_name
from prolific_sk.formatting import listing
from prolific_sk.io.cells import clean
from prolific_sk.io.containers.text import Text
from prolific_sk.io.containers.variables import damage_named, from_values
from prolific_sk.io.devices import epoch_tables
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording

# Times are .NET ticks: tenths of a microsecond since the year 1, on the device's clock.
_TICKS = 10_000_000
_YEAR_1 = np.datetime64("0001-01-01", "s")
_KIND = "an ActiGraph .agd file"


def claims(text: Text, options: ReadOptions) -> bool:
    return text.source.head.startswith(b"SQLite format 3\0")


def read(text: Text, options: ReadOptions) -> list[Recording]:
    name, content = text.source.name, bytearray(text.source.read())
    content[18:20] = b"\1\1"  # a database in memory cannot have a write-ahead log
    with closing(sqlite3.connect(":memory:")) as database:
        with damage_named(name, _KIND):
            database.deserialize(content)
            tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            if not {("settings",), ("data",)} <= set(tables):
                raise ValueError("it has no tables of settings and data")
            settings = dict(database.execute("SELECT settingName, settingValue FROM settings"))
            epoch = int(settings["epochlength"])
            if not 0 < epoch <= 86_400:
                raise ValueError(f"its epoch is {epoch} s")
            channels = [row[1] for row in database.execute("PRAGMA table_info(data)")][1:]
        wanted = plain_name(options.channel or "axis1")
        column = next((channel for channel in channels if plain_name(channel) == wanted), None)
        if column is None or not column.isidentifier():
            raise ValueError(
                f"{name} has no channel {options.channel or 'axis1'!r}; it has "
                f"{listing(channels, 15)}. Choose one with --channel."
            )
        with damage_named(name, _KIND):
            rows = database.execute(f"SELECT dataTimestamp, [{column}] FROM data").fetchall()
            ticks = np.array([row[0] for row in rows], dtype=np.int64)
            cells = from_values([row[1] for row in rows])
    sheet = epoch_tables.as_sheet([column], [cells], pd.RangeIndex(1, len(rows) + 1), name, options)
    times = _YEAR_1 + (ticks + _TICKS // 2) // _TICKS
    subject, length = clean(settings.get("subjectname") or ""), pd.Timedelta(seconds=epoch)
    return [epoch_tables.as_recording(sheet, column, times, length, "ActiGraph", subject)]
