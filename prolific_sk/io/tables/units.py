"""The unit of each outcome. Values in different units are never pooled."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from prolific_sk.data.design_columns import plain_name
from prolific_sk.data.labels import MISSING
from prolific_sk.formatting import listing
from prolific_sk.io.sheet import Sheet
from prolific_sk.io.tables.outcome_columns import outcome_names
from prolific_sk.notes import tell

# Without case or punctuation. CDISC has AVALU, and in each domain names such as PCSTRESU.
UNIT_HEADING = re.compile(r"units?|uom|units?ofmeasure(ment)?|avalu|..(stres|orres)u")
# A column called "unit" may also hold a hospital's wards, so the entries must look like units.
_UNIT = re.compile(
    r".+(/|per).+|[fpnumcdk]?(g|l|mol|m|s|sec|v|pa|j|cal|hz|iu|u|eq)|[mk]w|mmhg|cmh2o|%|bpm|rpm"
    r"|(°|deg)[cf]?|[cf]|celsius|fahrenheit|rad|(min|minute|h|hr|hour|day|lb|mile|count|step)s?"
    r"|mi|ft|in|mph"
)


def unit_column(sheet: Sheet, spare: Sequence[str], heading: str) -> str | None:
    """The column that gives the unit of ``heading``: one named after it, or else a general one."""
    name = plain_name(heading)
    names = {plain_name(column): column for column in spare if sheet.is_readable(column)}
    general = [plain for plain in names if UNIT_HEADING.fullmatch(plain)]
    own = [f"{name}unit", f"{name}units", *{f"{name}u", f"{name[:-1]}u"}.intersection(general)]
    # The unit in which a laboratory reported a value is not that of the standardised value.
    general = [plain for plain in general if not plain.endswith("orresu")]
    return next((names[plain] for plain in [*own, *general] if plain in names), None)


def read_units(sheet: Sheet, column: str) -> dict[str, list[str]]:
    """The different units that the column gives for each outcome."""
    few, _ = sheet.distinct([*filter(None, [sheet.column(sheet.options.outcome or "")]), column])
    units = few.text(column, required=False)
    pairs = pd.DataFrame({"outcome": outcome_names(few).astype(object), "unit": units})
    pairs = pairs[~units.str.casefold().isin(MISSING)]
    return {
        outcome: distinct_units(part)
        for outcome, part in pairs.groupby("outcome", sort=False)["unit"]
    }


def distinct_units(units: Collection[str]) -> list[str]:
    """The first spelling of each."""
    return list({_plain_unit(unit): unit for unit in list(units)[::-1]}.values())[::-1]


def check_one_unit(units: Sequence[str], opening: str) -> None:
    """``opening`` says where these different units are given."""
    if len(units) < 2:
        return
    if all(_UNIT.fullmatch(_plain_unit(unit)) for unit in units):
        raise ValueError(
            f"{opening} the units {listing(units)}, which cannot be analysed together. Convert "
            "the values to one unit, and write that unit in every row."
        )
    tell(
        "units-differ",
        f"{opening} {listing(units)}. If those are units of one outcome, convert the values to "
        "one of them.",
    )


def _plain_unit(unit: str) -> str:
    return re.sub(r"^mc|μ", "u", "".join(unit.casefold().split()))
