"""The plan that an analysis was run from."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Override:
    """An option that the command line set otherwise. ``planned`` is None if the plan left it."""

    option: str
    planned: Any
    used: Any

    def __str__(self) -> str:
        planned = "not set" if self.planned is None else _shown(self.planned)
        return f"{self.option} was {planned} in the plan, and {_shown(self.used)} in this run"


@dataclass(frozen=True)
class Protocol:
    """A plan file's name, its text, the SHA-256 of its bytes, and the departures from it."""

    file: str
    text: str
    sha256: str
    overrides: tuple[Override, ...] = ()


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return " ".join(map(str, value)) or "none" if isinstance(value, list) else str(value)
