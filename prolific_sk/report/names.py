"""What a report calls the outcome, the axes and the arms."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from prolific_sk.data.grid import Grid
from prolific_sk.data.labels import label_number
from prolific_sk.formatting import capital

_NOUNS = ("time", "second", "minute", "hour", "day", "week", "point", "position")
LABELS = ("outcome", "unit", "position", "day", "treatment")
# A unit can be given for each channel.
Label: TypeAlias = str | Mapping[Hashable, str]


@dataclass(frozen=True)
class Names:
    """``labels`` has some of ``LABELS``, and ``arms`` each arm's own name, the control first."""

    labels: Mapping[str, Any]
    arms: Mapping[Hashable, Hashable]

    def outcome(self, channel: Hashable = None) -> str | None:
        if channel is None:
            return self.labels.get("outcome")
        if label_number(channel) is None:
            return str(channel)
        return f"{self.labels.get('outcome', 'channel')} {channel}"

    def unit(self, channel: Hashable = None) -> str | None:
        unit = self.labels.get("unit")
        return unit.get(channel) if isinstance(unit, Mapping) else unit

    @property
    def counts(self) -> str:
        """What a device counts: "steps" reads as a noun, but "axis1" does not."""
        outcome, unit = (self.outcome() or "").lower(), self.unit()
        if unit and unit != "count":  # a phone gives the unit "count" for steps
            return unit
        return outcome if outcome.endswith("s") else "counts"

    def arm(self, arm: Hashable) -> str:
        """A bare number would be taken for a result, so it gets its column's name."""
        name = arm if arm in self.arms.values() else self.arms.get(arm, arm)
        if (dose := label_number(name)) is None:
            return str(name)
        return f"{self.labels.get('treatment', 'arm')} {dose:.12g}"

    def the_arm(self, arm: Hashable) -> str:
        name = self.arm(arm)
        return f"the {name}" if name in ("control", "treatment") else name

    @property
    def control(self) -> Hashable:
        return next(iter(self.arms))

    @property
    def active_arms(self) -> list[Hashable]:
        """By their own names."""
        return list(self.arms.values())[1:]

    @property
    def day(self) -> str:
        name = self.labels.get("day", "day")
        return "day" if name.casefold() == "day" else name

    def axis(self, grid: Grid) -> str:
        name = self.labels.get("position")
        if grid.clock and (name or "time").casefold() in ("time", "position"):
            return "Time of day"
        name = name or ("time" if grid.names else None)
        return "Point along the curve" if name is None else capital(name)

    def axis_word(self, grid: Grid) -> str:
        """The axis's name within a sentence."""
        if self.axis(grid) == "Time of day":
            return "time of day"
        if grid.names is not None:
            return "time"
        name = self.labels.get("position", "position" if np.any(grid.positions % 1) else "point")
        # A column's name such as TPT or "actual" would not read as a noun.
        return name if name.casefold().split(" ")[0].removesuffix("s") in _NOUNS else f"'{name}'"

    def span(self, grid: Grid) -> str:
        """``from hour 1 to 3``, ``for 'TPT' from 1 to 3``, or ``at week 6``."""
        first, last = (_position(grid, position) for position in grid.positions[[0, -1]])
        name = self.axis_word(grid)
        is_plain = grid.clock or grid.names is not None
        if len(grid) == 1:
            return f"at {first}" if is_plain else f"at {name} {first}"
        if is_plain:
            return f"from {first} to {last}"
        if name.startswith("'") or " " in name:
            return f"for {name} from {first} to {last}"
        return f"from {name} {first} to {last}"


def _position(grid: Grid, position: float) -> str:
    if grid.clock or grid.names is not None:
        return grid.label(position)
    # Enough decimals to tell any two neighbours apart.
    step = np.diff(grid.positions).min(initial=1)
    return np.format_float_positional(position, max(3, 1 - int(np.log10(step))), trim="-")
