"""From a file's bytes to a typed table.

Each module has ``claims(head)``, which knows its kind by the first bytes, and
``read(source, options)``, which gives a Sheet. What none of them claims is delimited text.
"""

from types import ModuleType

from prolific_sk.io.containers import excel, parquet, r, sas, spss, stata
from prolific_sk.io.sources import Source

CONTAINERS = (excel, parquet, r, sas, spss, stata)


def find_container(source: Source) -> ModuleType | None:
    return next((container for container in CONTAINERS if container.claims(source.head)), None)
