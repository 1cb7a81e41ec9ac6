"""Stata's ``.dta`` files."""

import io
import re

import pandas as pd

from prolific_sk.io.containers.frames import damage_named, from_frame
from prolific_sk.io.options import ReadOptions, check_size
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import Source

# Up to Stata 12: the format's number (113 to 115), the byte order, and the file's type.
_MARK = re.compile(rb"<stata_dta>|[qrs][\x01\x02]\x01")


def claims(head: bytes) -> bool:
    return _MARK.match(head) is not None


def read(source: Source, options: ReadOptions) -> Sheet:
    content = source.read()
    with damage_named(source.name, "a Stata data set"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        labelled = pd.read_stata(io.BytesIO(content), convert_dates=False)
    check_size(frame.size, source.name)
    labels = {
        heading: column.astype(object).map(
            {c: c for c in column.cat.categories if isinstance(c, str)}
        )
        for heading, column in labelled.select_dtypes("category").items()
    }
    return from_frame(frame, source.name, options, labels)
