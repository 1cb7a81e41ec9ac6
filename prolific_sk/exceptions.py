"""The package's warnings, and a way to say what an error is about."""

from collections.abc import Iterator
from contextlib import contextmanager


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
