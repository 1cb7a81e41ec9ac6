"""The package's warnings, and the wording that its messages share."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from sklearn.exceptions import ConvergenceWarning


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


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message, and count the rest."""
    values = list(items)
    shown = ", ".join(repr(str(v)) if isinstance(v, str) else str(v) for v in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def tell(message: str) -> None:
    """Say what was dropped, filled in or assumed while reading."""
    warnings.warn(message, DataWarning, stacklevel=3)


@contextmanager
def naming(part: str | None) -> Iterator[None]:
    """Say in the block's errors which part of the input they are about."""
    try:
        yield
    except ValueError as error:
        if part is None:
            raise
        raise ValueError(f"{part}: {error}") from error


@contextmanager
def recording(notes: list[str]) -> Iterator[None]:
    """Add the block's warnings about the data to ``notes``, and raise each once afterwards."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for text, item in {str(item.message): item for item in caught}.items():
        if issubclass(item.category, (DataWarning, AssumptionWarning, ConvergenceWarning)):
            notes += [text] * (text not in notes)
        warnings.warn(item.message, stacklevel=4)
