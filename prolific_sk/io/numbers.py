"""Numbers and yes/no answers as people write them."""

import re
from collections.abc import Iterable

import numpy as np

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "–", "—"})
ANSWERS = dict.fromkeys(
    ["1", "1.0", "1,0", "true", "t", "yes", "y", "ja", "oui", "wahr", "vrai", "waar"], 1
)
ANSWERS |= dict.fromkeys(
    ["0", "0.0", "0,0", "false", "f", "no", "n", "nee", "nein", "non", "falsch", "faux", "onwaar"],
    0,
)


def _pattern(decimal: str) -> re.Pattern[str]:
    groups = "".join(mark for mark in ".,' \u00a0\u202f’" if mark != decimal)
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def parse_number(text: str, decimal: str) -> float | None:
    """The number, NaN for a mark of a missing value, or None if it is neither."""
    if _PATTERNS[decimal].fullmatch(text):
        plain = re.sub(rf"[^-+\deE{decimal}]", "", text.replace("−", "-"))
        return float(plain.replace(",", "."))
    return np.nan if text.casefold() in MISSING else None


def decimal_evidence(texts: Iterable[str]) -> dict[str, str]:
    """An example of a number that needs ``"."``, of one that needs ``","``, and, under
    ``"?"``, of one like 1.234 that has a different value with each."""
    found: dict[str, str] = {}
    for text in texts:
        if "." in text or "," in text:
            fits = [decimal for decimal, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if fits:
                found.setdefault(fits[0] if len(fits) == 1 else "?", text)
    return found
