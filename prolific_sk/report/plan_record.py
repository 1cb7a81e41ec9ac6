"""The plan that an analysis was run from."""

from dataclasses import dataclass
from typing import Any

from prolific_sk.formatting import joined
from prolific_sk.notes import Note
from prolific_sk.version import __version__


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
    """A plan file's name, its text, the SHA-256 of its bytes, and the departures from it.

    ``release`` wrote the plan, if that is known. Its ``retired`` settings no longer exist.
    """

    file: str
    text: str
    sha256: str
    overrides: tuple[Override, ...] = ()
    release: str | None = None
    retired: tuple[str, ...] = ()

    def notes(self) -> list[Note]:
        """What may make this run differ from the one that was planned."""
        notes = []
        if self.release != __version__:
            author = f"release {self.release}" if self.release else "hand or an earlier release"
            text = (
                f"The plan was written by {author}. It was run with the methods and defaults of "
                f"release {__version__}; the changelog lists the differences."
            )
            notes.append(Note("plan-of-another-release", text))
        if self.retired:
            text = f"The plan's {joined(self.retired)} had no effect: there is no such setting now."
            notes.append(Note("plan-setting-retired", text))
        return notes


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return " ".join(map(str, value)) or "none" if isinstance(value, list) else str(value)
