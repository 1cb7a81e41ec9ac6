"""How numbers, p-values, lists and option names are written, wherever a user reads them."""

import difflib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_USUAL_LEVELS = (0.001, 0.01, 0.025, 0.05, 0.1)
_SMALLEST_SHOWN = 1e-4
_on_command_line: ContextVar[bool] = ContextVar("on the command line", default=False)


def p_digits(p_value: float, alpha: float | None = None) -> str:
    """Two significant digits, or as many as show on which side of each level the p-value lies."""
    if not 0 < p_value < 1:
        return f"{p_value:g}"
    levels = _USUAL_LEVELS if alpha is None else (*_USUAL_LEVELS, alpha)

    def sides(value: float) -> list[int]:
        return [0 if math.isclose(value, a) else 1 if value > a else -1 for a in levels]

    first = 1 - math.floor(math.log10(p_value))
    for decimals in range(first, first + 9):
        text = f"{p_value:.{decimals}f}"
        if sides(float(text)) == sides(p_value):
            break
    return text.rstrip("0").rstrip(".")


def p_cell(p_value: float, alpha: float | None = None) -> str:
    """For a table: ``0.012`` or ``< 0.0001``, and nothing for NaN."""
    if math.isnan(p_value):
        return ""
    return f"< {_SMALLEST_SHOWN:g}" if _is_tiny(p_value, alpha) else p_digits(p_value, alpha)


def p_text(p_value: float, alpha: float | None = None) -> str:
    """For a sentence: ``p = 0.012`` or ``p < 0.0001``."""
    if _is_tiny(p_value, alpha):
        return f"p < {_SMALLEST_SHOWN:g}"
    return f"p = {p_digits(p_value, alpha)}"


def _is_tiny(p_value: float, alpha: float | None) -> bool:
    """Below a still smaller ``alpha``, the bound would not show the decision."""
    return p_value < 0.9999 * _SMALLEST_SHOWN and (alpha is None or alpha >= _SMALLEST_SHOWN)


def number(value: float, *, signed: bool = False) -> str:
    """Three significant digits, or all the whole ones."""
    sign = "+" if signed else ""
    return f"{value:{sign},.0f}" if abs(value) >= 999.5 else f"{value:{sign}.3g}"


def ratio(value: float) -> str:
    """With enough decimals that a bound near 1 does not seem to be 1."""
    return f"{value:.3f}" if 0.1 <= value < 10 else number(value)


def with_interval(
    estimate: float,
    lower: float,
    upper: float,
    *,
    ratios: bool = False,
    decimals: int | None = None,
) -> tuple[str, str]:
    """An estimate and its interval with the same decimals: ``("+1.9", "-1.5 to +5.2")``.

    The interval is empty if it is not known.
    """
    if math.isnan(lower + upper):
        return ratio(estimate) if ratios else number(estimate, signed=True), ""
    if ratios:
        return ratio(estimate), f"{ratio(lower)} to {ratio(upper)}"
    decimals = interval_decimals(estimate, lower, upper) if decimals is None else decimals
    shown = [f"{value:+z,.{decimals}f}" for value in (estimate, lower, upper)]
    return shown[0], f"{shown[1]} to {shown[2]}"


def interval_decimals(estimate: float, lower: float, upper: float) -> int:
    """Enough for two digits of the interval's half-width."""
    width = (upper - lower) / 2 or abs(estimate) or 1.0
    decimals = max(1 - math.floor(math.log10(width)), 0) if math.isfinite(width) else 2
    # A bound must not be rounded to zero, as its sign says whether the interval includes zero.
    nearest = min(abs(lower), abs(upper))
    for _ in range(3):
        if nearest and round(nearest, decimals) == 0:
            decimals += 1
    return decimals


def percent(share: float) -> str:
    """A level such as 0.975, as ``97.5%``."""
    return f"{100 * share:g}%"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """``1 curve`` or ``1,200 curves``."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message, and count the rest."""
    values = list(items)
    shown = ", ".join(repr(str(v)) if isinstance(v, str) else str(v) for v in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def joined(words: Iterable[str], last: str = "and") -> str:
    """``a, b and c``."""
    *first, final = words
    return f"{', '.join(first)} {last} {final}" if first else final


def capital(text: str) -> str:
    """Only a plain word gets a capital: "mmHg" and "pH" stay as they are."""
    return text[:1].upper() + text[1:] if text.split(" ")[0].islower() else text


def nearest(word: str, known: Iterable[str]) -> str | None:
    """What a mistyped name most likely stands for."""
    return next(iter(difflib.get_close_matches(word.lower(), list(known), n=1)), None)


def option(in_python: str, on_command_line: str) -> str:
    """Name a setting as this user would type it: ``option("log=True", "--log")``."""
    return on_command_line if _on_command_line.get() else in_python


@contextmanager
def command_line() -> Iterator[None]:
    """Within the block, messages name the command's options."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)
