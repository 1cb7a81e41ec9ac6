"""CareLink's exports: a preamble, then a section with its own headings for each device."""

import re

import pandas as pd
import pyarrow as pa

from prolific_sk.io.cells import clean
from prolific_sk.io.containers.delimited import find_delimiter
from prolific_sk.io.containers.splitting import read_rows, split_cells
from prolific_sk.io.containers.text import Text, in_blocks
from prolific_sk.io.devices.glucose import is_sensor_glucose
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.sources import NoDataError

# Such as: -------,MiniMed 780G,Sensor,NG1234567H,-------
_RULE = r'^"?-{5,}"?[,;\t][^\n]*?(?:pump|sensor|meter|-{5,})[^\n]*\n+'


def claims(text: Text) -> bool:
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
        header = [clean(cell) for cell in next(read_rows(top, delimiter, name))[1]]
        glucose = next(filter(is_sensor_glucose, header), None)
        if glucose is None:
            continue
        first_line = content.count(b"\n", 0, start) + 1
        cells = split_cells(in_blocks(content, start, end), header, delimiter, name, first_line)
        for place in (1, 2, header.index(glucose)):
            chunks.setdefault(header[place], []).extend(
                cells.columns[place].cast(pa.string()).chunks
            )
        lines.append(cells.lines)
    if not sum(map(len, lines)):
        raise NoDataError(f"{name} is a CareLink export without sensor glucose.")
    if len(chunks) != 3:
        raise ValueError(f"{name}: its sections differ in language or unit. Export it again.")
    columns = {heading: pa.chunked_array(parts, pa.string()) for heading, parts in chunks.items()}
    return Sheet(name, columns, pd.Index(lines[0]).append(lines[1:]), options, usual_decimal=None)
