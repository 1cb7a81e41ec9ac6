"""Finding a table's row of headings, and giving the columns their names."""

import re
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

from prolific_sk.data.design_columns import plain_name
from prolific_sk.formatting import listing
from prolific_sk.io.cells import categorize, clean
from prolific_sk.io.read_options import HEADINGS, ReadOptions
from prolific_sk.io.sources import NoDataError
from prolific_sk.notes import tell

HEADER_SEARCH = 60


def find_header(rows: Sequence[Sequence[str]], name: str, options: ReadOptions) -> int:
    """The first full row that names the subject, or else the first full row: not a title."""
    counts = [sum(map(bool, map(str.strip, row))) for row in rows]
    least = max(2, 0.6 * max(counts, default=0))
    full = [index for index, count in enumerate(counts) if count >= least]
    if not full:
        raise NoDataError(
            f"{name} has no row of column headings. Separate cells by commas, semicolons or tabs."
        )
    return next((index for index in full if names_subject(rows[index], options)), full[0])


def names_subject(row: Sequence[str], options: ReadOptions) -> bool:
    wanted = {*HEADINGS["subject"], plain_name(options.columns.get("subject", "subject"))}
    return any(plain_name(cell) in wanted for cell in row)


def name_columns(
    columns: Sequence[pa.ChunkedArray], header: Sequence[str], name: str
) -> dict[str, pa.ChunkedArray]:
    """The columns that have a heading. Only empty ones and leading row names may lack one."""
    named: list[tuple[str, pa.ChunkedArray]] = []
    for place, (heading, column) in enumerate(zip(map(clean, header), columns)):
        if heading and not re.fullmatch(r"Unnamed: \d+", heading):
            named.append((heading, column))
        elif any(categorize(column).categories):
            if named:
                raise ValueError(
                    f"{name}: column {place + 1} has values but no heading. Name it, or delete it."
                )
            tell("row-names-ignored", f"{name}: the first column has no heading and was ignored.")
    repeated = [cell for cell, count in Counter(cell for cell, _ in named).items() if count > 1]
    if repeated:
        raise ValueError(f"{name} has more than one column {listing(repeated)}. Keep one.")
    return dict(named)
