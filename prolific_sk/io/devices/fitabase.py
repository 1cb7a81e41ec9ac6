"""Fitabase's downloads: ordinary timed tables, one for each channel, epoch and shape."""

import re
from collections.abc import Sequence

from prolific_sk.data.design_columns import plain_name
from prolific_sk.io.read_options import ReadOptions
from prolific_sk.io.sources import Source

_EPOCHS = ("minute", "hourly", "daily")
_TABLE = re.compile(
    r"(?:^|_)(?:(minute|hourly|daily)([A-Z][A-Za-z]*?)(Narrow|Wide)?"
    r"|heartrate_\w+?|sleepDay|weightLogInfo)(?=[_.])"
)


def unwanted(sources: Sequence[Source], options: ReadOptions) -> set[Source]:
    """In each folder, all of Fitabase's tables but the finest one of the wanted channel."""
    channel = plain_name(options.channel or options.columns.get("value", "steps"))
    channel = channel.replace("steptotal", "steps")
    tables = {source: match for source in sources if (match := _TABLE.search(source.name))}
    ranks = {
        source: (_EPOCHS.index(match[1]), match[3] == "Wide")
        for source, match in tables.items()
        if match[1] and plain_name(match[2]) == channel
    }
    others = set()
    for folder in {source.place.parent for source in ranks}:
        inside = [source for source in tables if source.place.parent == folder]
        best = min(ranks[source] for source in inside if source in ranks)
        others |= {source for source in inside if ranks.get(source) != best}
    return others
