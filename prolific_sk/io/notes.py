"""Notes on reading, which come out in the files' order however many threads read them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from prolific_sk.notes import Note, emit

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class NoDataError(ValueError):
    """A file holds something other than the trial's data. One found in a folder is skipped."""


def tell(message: str) -> None:
    """Say what was dropped, filled in or assumed: now, or when the held notes are released."""
    held = _held.get()
    if held is None:
        emit(Note("reading", message))
    else:
        held.append(message)


@contextmanager
def holding() -> Iterator[list[str]]:
    """Keep this thread's notes in a list."""
    notes: list[str] = []
    token = _held.set(notes)
    try:
        yield notes
    finally:
        _held.reset(token)


def release(notes: Iterable[tuple[str, str]]) -> None:
    """Tell each (file's name, note); what is said of many files is said once."""
    files: dict[tuple[bool, str], list[str]] = {}
    for name, note in notes:
        files.setdefault((note.startswith(name), note.removeprefix(name)), []).append(name)
    for (named, rest), names in files.items():
        others = f" (like {len(names) - 1:,} other files)" * (len(names) > 1)
        tell(f"{names[0]}{others}{rest}" if named else rest)
