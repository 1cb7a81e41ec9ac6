"""Actical's list exports."""

import re

from prolific_sk.io.containers.text import Text
from prolific_sk.io.devices.philips import Dialect, read_exports
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording

_DIALECT = Dialect(kind="Actical", title=re.compile(r"^\W*actical.*export", re.I | re.M))


def claims(text: Text, options: ReadOptions) -> bool:
    return _DIALECT.title.search(text.opening[:2000]) is not None


def read(text: Text, options: ReadOptions) -> list[Recording]:
    return read_exports(text, _DIALECT, options)
