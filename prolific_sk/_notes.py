"""Warnings and errors, and the notes that say what was dropped, filled in or assumed."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Self, TypeVar

# The package's warnings, and a way to say what an error is about.


class DataWarning(UserWarning):
    """Something in the data was dropped, filled in or read in a particular way.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class AssumptionWarning(UserWarning):
    """A result rests on an assumption that the data or the design do not support.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AssumptionWarning)
    """


@contextmanager
def naming(part: str | None) -> Iterator[None]:
    """Say in the block's errors which part of the input they are about."""
    try:
        yield
    except ValueError as error:
        if part is None:
            raise
        raise ValueError(f"{part}: {error}") from error


# Notes: what was dropped, filled in or assumed, each with a code that a program can read.

Value = TypeVar("Value")

_PACKAGE = str(Path(__file__).parent)


class Note(str):
    """A message for the user. It is a string, and its ``code`` says which kind of note it is.

    Examples
    --------
    >>> note = Note("empty-curves", "Two curves have no values, and were left out.")
    >>> note.code, note.startswith("Two")
    ('empty-curves', True)
    """

    code: str
    category: type[Warning]

    def __new__(cls, code: str, text: str, category: type[Warning] = DataWarning) -> Self:
        note = super().__new__(cls, text)
        note.code, note.category = code, category
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, type[Warning]]]:
        return type(self), (self.code, str(self), self.category)

    def after(self, opening: str) -> "Note":
        """The same note, with words in front of it."""
        return Note(self.code, opening + self, self.category)


# Each thread has its own value, whereas warnings.catch_warnings is shared by the whole process.
_collected: ContextVar[list[Note] | None] = ContextVar("collected notes", default=None)


def tell(code: str, text: str) -> None:
    """Say what was dropped, filled in or read in a particular way."""
    emit(Note(code, text))


def caution(code: str, text: str) -> None:
    """Give a reason to doubt a result."""
    emit(Note(code, text, AssumptionWarning))


def emit(*notes: Note) -> None:
    """Hand the notes to the innermost ``collect``; without one, raise them as warnings."""
    collected = _collected.get()
    for note in notes:
        if collected is None:
            warnings.warn(str(note), note.category, stacklevel=_first_outside_frame())
        elif note not in collected:
            collected.append(note)


@contextmanager
def collect(*, silent: bool = False) -> Iterator[list[Note]]:
    """Gather the block's distinct notes. Unless ``silent``, they are emitted when it ends."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)
    if not silent:
        emit(*notes)


def with_notes(work: Callable[[], Value]) -> tuple[Value, list[Note]]:
    """The result and its notes, which the caller then emits as it sees fit."""
    with collect(silent=True) as notes:
        return work(), notes


def code_of(note: str) -> str:
    """A note that is a plain string has no code."""
    return note.code if isinstance(note, Note) else ""


def with_code(notes: Iterable[str], *codes: str) -> list[str]:
    return [note for note in notes if code_of(note) in codes]


def without_code(notes: Iterable[str], *codes: str) -> list[str]:
    return [note for note in notes if code_of(note) not in codes]


def _first_outside_frame() -> int:
    """The stack level of the user's call, so that a warning names the user's own line."""
    frame, level = sys._getframe(1), 1  # noqa: SLF001
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith(("contextlib", "sklearn.utils"))
    ):
        frame, level = frame.f_back, level + 1
    return level
