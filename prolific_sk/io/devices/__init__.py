"""The registry of the vendors' exports.

A module in ``DEVICES`` reads a file's text. Its ``claims(text, options)`` says whether the file is
that vendor's, and its ``read(text, options)`` gives Recordings or a table. A Recording's subject is
"" if the file does not name one.

A module in ``TABLE_DEVICES`` knows a table by its headings, in whatever format the table was saved.
Its ``read_table(sheet)`` gives the contents, or None for another table. Its
``in_one_unit(contents)`` converts between the units in which such devices export.

A module in ``EXPORTERS`` has ``unwanted(sources, options)``: the files of a whole download that
hold something other than the wanted channel.
"""

from collections.abc import Sequence
from types import ModuleType

from prolific_sk.io.containers.text import Text
from prolific_sk.io.devices import actigraph, agd, awd, fitabase, fitbit, glucose, philips
from prolific_sk.io.file_contents import Contents
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source

DEVICES = (glucose, agd, fitbit, awd, philips, actigraph)
TABLE_DEVICES = (glucose,)
EXPORTERS = (fitbit, fitabase)


def find_device(text: Text, options: ReadOptions) -> ModuleType | None:
    return next((device for device in DEVICES if device.claims(text, options)), None)


def read_table(sheet: Sheet) -> Contents | None:
    return next(filter(None, (device.read_table(sheet) for device in TABLE_DEVICES)), None)


def in_one_unit(contents: list[Contents]) -> list[Contents]:
    for device in TABLE_DEVICES:
        contents = device.in_one_unit(contents)
    return contents


def unwanted(sources: Sequence[Source], options: ReadOptions) -> set[Source]:
    return set().union(*(exporter.unwanted(sources, options) for exporter in EXPORTERS))
