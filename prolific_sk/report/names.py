"""What a report calls the outcome, the axes and the arms, and how it writes numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from prolific_sk.data.grid import Grid, label_number
from prolific_sk.formatting import capital, joined

LABELS = ("outcome", "unit", "position", "day", "treatment")
_MOST_STRETCHES = 6


@dataclass(frozen=True)
class Names:
    """``labels`` has some of ``LABELS``, and ``arms`` each arm's own name, the control first."""

    labels: Mapping[str, Any]
    arms: Mapping[Any, Any]

    def outcome(self, channel: Any = None) -> str | None:
        if channel is None:
            return self.labels.get("outcome")
        if label_number(channel) is None:
            return str(channel)
        return f"{self.labels.get('outcome', 'channel')} {channel}"

    def unit(self, channel: Any = None) -> str | None:
        unit = self.labels.get("unit")
        return unit.get(channel) if isinstance(unit, Mapping) else unit

    @property
    def counts(self) -> str:
        """What a device counts: "steps" reads as a noun, but "axis1" does not."""
        outcome = (self.outcome() or "").lower()
        return self.unit() or (outcome if outcome.endswith("s") else "counts")

    def arm(self, arm: Any) -> str:
        """A bare number would be taken for a result, so it gets its column's name."""
        name = self.arms.get(arm, arm)
        if (dose := label_number(name)) is None:
            return str(name)
        return f"{self.labels.get('treatment', 'arm')} {dose:.12g}"

    def the_arm(self, arm: Any) -> str:
        name = self.arm(arm)
        return f"the {name}" if name in ("control", "treatment") else name

    @property
    def control(self) -> Any:
        return next(iter(self.arms))

    @property
    def day(self) -> str:
        name = self.labels.get("day", "day")
        return "day" if name.casefold() == "day" else name

    def axis(self, grid: Grid) -> str:
        name = self.labels.get("position")
        if grid.clock and (name or "time").casefold() in ("time", "position"):
            return "Time of day"
        return "Point along the curve" if name is None else capital(name)

    def at(self, grid: Grid, position: float) -> str:
        before, after = self._around(grid)
        return f"at {before}{_position(grid, position)}{after}"

    def stretches(self, grid: Grid, marked: np.ndarray) -> str:
        """Each run of marked positions by itself: ``from hour 1 to 3 and at hour 7``."""
        runs = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
        longest = np.argsort(runs[:, 0] - runs[:, 1], kind="stable")[:_MOST_STRETCHES]
        (before, after), words = self._around(grid), []
        for start, stop in runs[np.sort(longest)]:
            first, last = (_position(grid, grid.positions[end]) for end in (start, stop - 1))
            words.append(
                f"at {before}{first}" if first == last else f"from {before}{first} to {last}"
            )
        if more := len(runs) - len(words):
            words.append(f"in {more:,} other place{'s' * (more > 1)}")
        return joined(words) + after

    def _around(self, grid: Grid) -> tuple[str, str]:
        """A name of one word stands before a position, and a longer one after it."""
        name = self.labels.get("position", "position" if np.any(grid.positions % 1) else "point")
        if grid.clock:
            return "", ""
        return ("", f" [{name}]") if " " in name else (f"{name} ", "")


def _position(grid: Grid, position: float) -> str:
    if grid.clock:
        return grid.label(position)
    # Enough decimals to tell any two neighbours apart.
    step = np.diff(grid.positions).min(initial=1)
    return np.format_float_positional(position, max(3, 1 - int(np.log10(step))), trim="-")
