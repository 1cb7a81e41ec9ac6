"""A margin, and the two one-sided tests against it."""

from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias, TypeGuard

import numpy as np
from scipy import stats

from prolific_sk.crossover.fits import Effects, t_ratio
from prolific_sk.formatting import option

# A distance from no effect, or two ends of which one may be open.
MarginInput: TypeAlias = float | tuple[float | None, float | None]


@dataclass(frozen=True)
class Margin:
    """The effects that count as no worse. An open end is infinite, or 0 for a ratio."""

    lower: float
    upper: float
    log: bool = False

    @property
    def ends(self) -> np.ndarray:
        """On the model's scale."""
        with np.errstate(divide="ignore"):
            return (
                np.log([self.lower, self.upper]) if self.log else np.array([self.lower, self.upper])
            )

    def p_values(self, effects: Effects) -> np.ndarray:
        """The larger p-value of the two tests that the effect is at an end or beyond it."""
        lower, upper = self.ends
        distance = np.minimum(effects.estimate - lower, upper - effects.estimate)
        return stats.t.sf(t_ratio(distance, effects.standard_error), effects.df)

    def describe(self) -> str:
        lower, upper = np.isfinite(self.ends)
        if lower and upper:
            return f"between {self.lower:g} and {self.upper:g}"
        return f"above {self.lower:g}" if lower else f"below {self.upper:g}"


def read_margin(margin: object, log: bool = False, alternative: str = "two-sided") -> Margin:
    """From a pair of ends, or one number: a distance from no effect, on the side that is tested."""
    name, log_setting = option("margin", "--margin"), option("log=True", "--log")
    example = option("(0.8, 1.25)", "0.8 1.25") if log else option("(-5, 5)", "-5 5")
    lowest = 0.0 if log else -np.inf
    if log and _is_number(margin) and 0 < margin < 0.5:
        raise ValueError(
            f"With {log_setting} a margin is a ratio, so {margin:g} would allow {margin:g} to "
            f"{1 / margin:g} times the control. Give both ends, like {example}."
        )
    lower = upper = None
    if _is_number(margin) and lowest < margin < np.inf:
        ends = sorted([margin, 1 / margin if log else -margin])
        lower = lowest if alternative == "less" else ends[0]
        upper = np.inf if alternative == "greater" else ends[1]
    elif isinstance(margin, tuple | list | np.ndarray) and len(margin) == 2:
        lower = lowest if margin[0] is None or margin[0] == -np.inf else margin[0]
        upper = np.inf if margin[1] is None else margin[1]
    if not (_is_number(lower) and _is_number(upper) and lowest <= lower < upper):
        message = f"{name} must be a lower and a higher end, like {example}, not {margin!r}."
        if log:
            message += f" With {log_setting} they are ratios, so they must be positive."
        raise ValueError(message)
    if lower == lowest and upper == np.inf:
        raise ValueError(f"{name} must have a finite end, like {example}, not {margin!r}.")
    return Margin(float(lower), float(upper), log)


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)
