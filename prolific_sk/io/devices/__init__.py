"""The vendors' exports.

Each module in ``DEVICES`` has ``claims(text, options)``, "is this mine?", and
``read(text, options)``, which gives Recordings; one whose subject the file does not name has "".
Each in ``EXPORTERS`` has ``unwanted(sources, options)``: the files of a whole download that hold
something other than the wanted channel.
"""

from collections.abc import Sequence
from types import ModuleType

from prolific_sk.io.containers.text import Text
from prolific_sk.io.devices import actical, actigraph, actiware, agd, awd, fitabase, fitbit
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.sources import Source

DEVICES = (agd, fitbit, awd, actical, actiware, actigraph)
EXPORTERS = (fitbit, fitabase)


def find_device(text: Text, options: ReadOptions) -> ModuleType | None:
    return next((device for device in DEVICES if device.claims(text, options)), None)


def unwanted(sources: Sequence[Source], options: ReadOptions) -> set[Source]:
    return set().union(*(exporter.unwanted(sources, options) for exporter in EXPORTERS))
