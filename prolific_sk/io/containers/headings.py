"""Finding a table's row of headings, and giving the columns their names."""

import re
from collections.abc import Sequence

import pyarrow as pa

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.labels import label_number
from prolific_sk.formatting import listing
from prolific_sk.io.cells import categorize, clean
from prolific_sk.io.read_options import HEADINGS, ReadOptions
from prolific_sk.io.sources import NoDataError
from prolific_sk.io.timeline.dates import DATED
from prolific_sk.notes import tell

HEADER_SEARCH = 60
NO_HEADING = "it has values but no heading. Name it, or delete it"


def find_header(rows: Sequence[Sequence[str]], name: str, options: ReadOptions) -> int:
    """The first full row that has the usual headings, or else the first full row: not a title."""
    counts = [sum(map(bool, map(str.strip, row))) for row in rows]
    least = max(2, 0.6 * max(counts, default=0))
    full = [index for index, count in enumerate(counts) if count >= least]
    if not full:
        raise NoDataError(
            f"{name} has no row of column headings. Separate cells by commas, semicolons or tabs."
        )
    place = next((index for index in full if _has_headings(rows[index], options)), full[0])
    if _is_data(rows[place]):
        raise NoDataError(
            f"{name} has no headings: its first row holds values, such as "
            f"{listing(rows[place][:3])}. Add a first row that names the columns."
        )
    return place


def _is_data(row: Sequence[str]) -> bool:
    """Whether the row is all numbers and times, as no row of headings is.

    Grid points are headed by numbers too, but they include no date and do not repeat.
    """
    cells = list(filter(None, map(clean, row)))
    words = {plain_name(cell) for cell in cells if not re.search(r"\d", cell)}
    numbers = [cell for cell in cells if label_number(cell) is not None]
    if len(words) > 1 or any(words & {*usual} for usual in HEADINGS.values()):
        return False
    has_date = any(DATED.search(cell) and cell[0].isdigit() for cell in cells)
    return bool(numbers) and (has_date or len(set(numbers)) < 0.8 * len(numbers))


def _has_headings(row: Sequence[str], options: ReadOptions) -> bool:
    """Whether the row names the subject or, in one person's file, a time and a value."""
    names = set(map(plain_name, row))

    def has(*roles: str) -> bool:
        named = [plain_name(options.columns[role]) for role in roles if role in options.columns]
        return bool(names.intersection(named) or any(names & {*HEADINGS[role]} for role in roles))

    return has("subject") or (has("value") and has("timestamp", "position"))


def names_subject(row: Sequence[str], options: ReadOptions) -> bool:
    wanted = {*HEADINGS["subject"], plain_name(options.columns.get("subject", "subject"))}
    return any(plain_name(cell) in wanted for cell in row)


def name_columns(
    columns: Sequence[pa.ChunkedArray], header: Sequence[str], name: str
) -> tuple[dict[str, pa.ChunkedArray], dict[str, str]]:
    """The columns by heading, and why some cannot be read: their heading is repeated or absent."""
    named: dict[str, pa.ChunkedArray] = {}
    unreadable = {}
    for place, (heading, column) in enumerate(zip(map(clean, header), columns), 1):
        if heading in named:
            unreadable[heading] = f"there is more than one column {heading!r}. Keep one"
        elif heading and not re.fullmatch(r"Unnamed: \d+", heading):
            named[heading] = column
        elif not any(categorize(column).categories):
            continue
        elif named:
            heading = f"(column {place})"
            named[heading], unreadable[heading] = column, NO_HEADING
            tell("no-heading", f"{name}: column {place} has no heading and was ignored.")
        else:
            tell("row-names-ignored", f"{name}: the first column has no heading and was ignored.")
    return named, unreadable
