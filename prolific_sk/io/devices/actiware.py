"""Actiware's CSV exports of an Actiwatch, in English, Dutch, French and German."""

import re

from prolific_sk.io.containers.text import Text
from prolific_sk.io.devices.epoch_tables import bare_headings
from prolific_sk.io.devices.philips import Dialect, read_exports
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.recordings import Recording

_LINE = ("line", "lijn", "ligne", "zeile")
_DIALECT = Dialect(
    kind="Actiwatch",
    title=re.compile(r"^\W*(actiware.export|fichier d.exportation actiware)", re.I | re.M),
    epoch=("epochlength", "periodelengte", "longueurdelapériode", "epochenlänge"),
    light=("whitelight", "witlicht", "lumièreblanche", "weisseslicht"),
    off_wrist=("offwrist", "nietompols", "poignet", "nichtamhandgelenk"),
    status=("intervalstatus", "statutdelintervalle", "intervallstatus"),
    excluded=("exclu", "uitgezonderd", "ausgeschlossen"),
    missing=("kz",),
)


def claims(text: Text, options: ReadOptions) -> bool:
    """Also the table of epochs alone."""
    if _DIALECT.title.search(text.opening[:2000]):
        return True
    names = bare_headings(text, options)
    return _DIALECT.heads_epochs(names) and names[0] in _LINE


def read(text: Text, options: ReadOptions) -> list[Recording]:
    return read_exports(text, _DIALECT, options)
