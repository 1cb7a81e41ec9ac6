"""Doing once what the settings of a search have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Number
from typing import Any, TypeVar

Value = TypeVar("Value")

_done: ContextVar[dict[tuple[object, ...], Any] | None] = ContextVar("shared work", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Within the block, ``once`` remembers its results. Nothing may change them in place."""
    token = _done.set({} if (done := _done.get()) is None else done)
    try:
        yield
    finally:
        _done.reset(token)


def once(compute: Callable[[], Value], *key: object) -> Value:
    """``compute()``, or under ``sharing`` what it gave before for this key.

    The key must hold all that the result depends on. Numbers and text count by their value, and
    other parts by their identity.
    """
    if (done := _done.get()) is None:
        return compute()
    name = tuple(part if isinstance(part, str | Number) else ("id", id(part)) for part in key)
    if name not in done:
        done[name] = compute(), key  # the parts are kept alive, so that their ids stay theirs
    return done[name][0]
