"""Codes for values beyond the range of an assay or a sensor, and the numbers that replace them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from prolific_sk.formatting import listing

Replace: TypeAlias = Mapping[str, float] | Mapping[float, float] | Sequence[str] | str

# These match a code without case or spaces.
_BEYOND_LIMIT = re.compile(
    r"[<>≤≥].+|(b|a)(ql|lq|loq|lloq|uloq|ld|lod|dl)(\W.*)?|[lu]?loq|lod|n\.?[dq]\.?|trace"
    r"|(below|above|under|over).*(limit|range|loq|lod|quanti|detect).*|outofrange"
    r"|(not|non-?|un)(detect|quantifi)(ed|able)"
)
_HIGH = re.compile(r"hi|high|hoch|hoog|haut|[ée]lev[ée]e?|alt[oa]|h[öø][gjy]t?|korkea")
_LOW = re.compile(r"lo|low|niedrig|tief|laag|bas|bass[eoa]|faible|baj[oa]|baix[oa]|l[åa][gv]t?")
_NOT_MEASURED = re.compile(
    r"(system|user)?-?missing.*|not(done|measured|recorded|available|applicable|collected|reported)"
    r"|no(data|answer|sample|response|value)|n/?a|unknown|refused|don.?tknow|invalid|fehlend.*"
)


def plain_code(code: object) -> str:
    """A code without case or spaces: ``< 0.5`` is ``<0.5``."""
    return "".join(str(code).casefold().replace("−", "-").split())


def is_beyond_limit(text: str) -> bool:
    """Whether the text can only mean a censored value, as BLQ and <0.5 do."""
    return _BEYOND_LIMIT.fullmatch(plain_code(text)) is not None


def is_censored(text: str) -> bool:
    """Whether the text means a censored value where it stands in place of a number."""
    code = plain_code(text)
    return any(words.fullmatch(code) for words in (_BEYOND_LIMIT, _HIGH, _LOW))


def means_missing(label: str) -> bool:
    return _NOT_MEASURED.fullmatch(plain_code(label)) is not None


def as_pairs(replace: Replace | None) -> list[tuple[object, object]]:
    """Each code with its number, as they were given."""
    if isinstance(replace, Mapping):
        return list(replace.items())
    texts = [replace] if isinstance(replace, str) else replace or ()
    return [str(text).rpartition("=")[::2] for text in texts]


def read_replacements(replace: Replace | None) -> dict[str, float]:
    """The number for each plain code."""
    numbers = {}
    for code, number in as_pairs(replace):
        try:
            value = float(str(number).replace("−", "-"))
        except ValueError:
            value = math.nan
        if not plain_code(code) or not math.isfinite(value):
            given = f"{code}={number}".removeprefix("=")
            raise ValueError(f"--replace takes CODE=NUMBER, such as BLQ=0, not {given!r}.")
        numbers[plain_code(code)] = value
    return numbers


def replace_advice(codes: Iterable[str], limits: tuple[float, float] | None = None) -> str:
    """What to do about censored values. ``limits`` are the sensor's, if they are known."""
    codes = list(codes)
    examples = " ".join(_example(code, limits) for code in codes[:6])
    return (
        "Treating censored values as missing would bias the result, because only the lowest or "
        f"highest values would be lost. Give the number to use for {listing(codes, 6)}, as in "
        f"--replace {examples}"
    )


def _example(code: str, limits: tuple[float, float] | None) -> str:
    plain, number = plain_code(code), "NUMBER"
    if limits and (_LOW.fullmatch(plain) or _HIGH.fullmatch(plain)):
        number = f"{limits[1] if _HIGH.fullmatch(plain) else limits[0]:g}"
    elif bound := re.fullmatch(r"[>≥]=?(\d+(?:[.,]\d+)?)", plain):
        number = bound[1].replace(",", ".")
    elif plain.startswith(("<", "≤", "bl", "bq")):
        number = "0"
    return f"{code}={number}" if code.isalnum() else f'"{code}={number}"'
