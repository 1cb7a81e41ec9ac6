"""What every section knows of the trial that it speaks of."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid
from prolific_sk.formatting import capital, counted, joined, p_text
from prolific_sk.report.names import Names
from prolific_sk.results import Result


@dataclass(frozen=True)
class Extent:
    """One channel's ``whole`` grid, and the ``grid`` that was analysed.

    No curve has a value where the latter is ``unmeasured``.
    """

    whole: Grid
    grid: Grid
    unmeasured: np.ndarray


@dataclass(frozen=True)
class ActivityDays:
    """How days of activity were tested: by their views, or by the ``profile``'s positions alone.

    An epoch with a count above the ``threshold`` is active.
    """

    has_views: bool
    profile: Grid
    log: bool
    cumulative: bool
    threshold: float


@dataclass(frozen=True)
class Description:
    """``leading`` are the channels that the headline is about, and ``changed`` those of them
    whose times are worth naming. Curves without channels are under None.
    """

    names: Names
    extents: Mapping[Hashable, Extent]
    leading: tuple[Hashable, ...]
    changed: tuple[Hashable, ...]
    days: ActivityDays | None
    alpha: float
    ordered: bool
    n_periods: int
    varies_with_day: bool
    interpolated: bool

    @property
    def has_channels(self) -> bool:
        return None not in self.extents

    @property
    def has_curves(self) -> bool:
        """Whether more than one position was analysed."""
        return any(len(extent.grid) > 1 for extent in self.extents.values())

    @property
    def several_arms(self) -> bool:
        return len(self.names.arms) > 2

    def measured(self, channel: Hashable) -> str | None:
        """What the estimates are of."""
        return self.names.outcome(channel) if self.days is None else self.names.counts

    def subject_line(self, result: Result) -> str:
        size = (
            f"{counted(result.n_subjects, 'subject')}, {len(self.names.arms)} arms, "
            f"{counted(result.n_curves, 'curve' if self.has_curves else 'value')}"
        )
        if len(self.leading) > 1:
            return f"{len(self.leading)} outcomes: {size}"
        what = self.names.outcome(self.leading[0])
        return size if what is None else f"{capital(what)}: {size}"

    def value_words(self, channel: Hashable, grid: Grid) -> str:
        """For a single position: ``pain at week 6``, or ``the value`` if nothing has a name."""
        what = self.names.outcome(channel) or "the value"
        is_named = "position" in self.names.labels or len(self.extents[channel].whole) > 1
        return f"{what} {self.names.span(grid)}" if is_named else what

    def mean_words(self, channel: Hashable, summary: str) -> str:
        """What the leading estimate averages, such as ``mean from hour 1 to 24``."""
        extent = self.extents[channel]
        if self.days is not None:
            part = "the measured part of the" if extent.unmeasured.any() else "the whole"
            return f"{summary} {self.names.counts} over {part} day"
        if len(extent.grid) == 1:
            return self.value_words(channel, extent.grid)
        return f"{summary} {self.names.span(extent.grid)}"

    def size_heading(self, scale: str, channel: Hashable, has_unit: bool = True) -> str:
        if scale != "difference":
            return scale
        unit = self.names.unit(channel) if has_unit else None
        return f"mean difference ({unit})" if unit else "mean difference"

    def arm_column(self, arms: Sequence[Hashable] | pd.Index) -> dict[str, list[str]]:
        return {f"against {self.names.arm(self.names.control)}": list(map(self.names.arm, arms))}

    def permutation_test(self, result: Result) -> str:
        """Where a p-value comes from."""
        if not result.exact:
            return "approximate permutation test"
        if not self.ordered:
            return "permutation test, exact if the order was random"
        return "exact permutation test"


# The source of a headline in a trial with too few assignments for a permutation test.
FROM_THE_MODEL = "linear model; rests on its assumptions"


def verdict_words(claim: str, p_value: float, alpha: float, source: str) -> str:
    """``the arms differ: p = 0.0009 (exact permutation test)``."""
    opening = claim if p_value <= alpha else f"no evidence that {claim}"
    return f"{opening}: {p_text(p_value, alpha)} ({source})"


def basis_words(what: str, adjusted_for: Sequence[str]) -> str:
    """What the estimates are of, and what they are adjusted for."""
    # The subject's mean baseline is part of how the baseline is adjusted for.
    shown = [
        name for name in dict.fromkeys(adjusted_for) if name.partition("[")[0] != "mean_baseline"
    ]
    return capital(f"{what}, adjusted for {joined(shown)}." if shown else f"{what}.")


def by_channel(tables: Mapping[Hashable, pd.DataFrame | None]) -> pd.DataFrame | None:
    """One table, which starts with a column for the channels if there are any."""
    parts = {channel: table for channel, table in tables.items() if table is not None}
    if not parts or None in parts:
        return parts.get(None)
    table = pd.concat(parts, names=["channel"])
    return table if table.index.names[-1] else table.droplevel(-1)


def found(**tables: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
    return {name: table for name, table in tables.items() if table is not None}
