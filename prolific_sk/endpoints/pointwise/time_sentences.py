"""What ``PointwiseTest`` found, in plain words."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prolific_sk.data.grid import Grid, clock_label
from prolific_sk.endpoints.pointwise.pointwise_record import PointwiseDetails
from prolific_sk.endpoints.pointwise.time_claims import (
    Claims,
    Stretch,
    find_claims,
    significant_stretches,
)
from prolific_sk.formatting import counted, joined, p_text, percent
from prolific_sk.results import Result

_DIRECTIONS = {1: "higher", -1: "lower"}
_MOST_STRETCHES = 3


@dataclass(frozen=True)
class _Axis:
    """How positions or days are written. ``step`` is a short distance between two bins."""

    name: str
    days: bool
    clock: bool
    step: float
    names: tuple[str, ...] | None

    @property
    def varies(self) -> str:
        """Positions that have no name of their own are not worth naming."""
        unnamed = self.name in ("point", "position")
        return "varies along the curve" if unnamed else f"varies with {self.name}"

    def number(self, value: float) -> str:
        if self.names is not None:
            return self.names[round(value)]
        if self.clock:
            return clock_label(value, seconds=self.step < 0.99 / 60)
        decimals = max(2 if abs(value) < 100 else 0, 1 - int(np.floor(np.log10(self.step))))
        return np.format_float_positional(value, decimals, trim="-")

    def named(self, value: float) -> str:
        """A name of one word stands before a number, which could otherwise be read as an effect."""
        bare = self.clock or self.names or (" " in self.name and not self.days)
        return self.number(value) if bare else f"{self.name} {self.number(value)}"

    def span(self, stretch: Stretch, opening: str = "from", middle: str = "to") -> str:
        if stretch.start == stretch.end:
            return f"{'on' if self.days else 'at'} {self.named(stretch.start)}"
        return f"{opening} {self.named(stretch.start)} {middle} {self.number(stretch.end)}"


def time_course(
    result: Result | PointwiseDetails,
    *,
    arm_name: Callable[[Hashable], str] = str,
    axis: str | None = None,
) -> str:
    """One short line on when the effect occurs, without a capital or a full stop.

    ``axis`` names the positions or days, such as ``"hour"``. A single active arm is not named.
    """
    details = result.details if isinstance(result, Result) else result
    words, claims = _axis(details, axis), find_claims(details)
    if not details.reachable:
        lacking = "subjects" if details.complete else "permutations"
        return f"too few {lacking} to test whether the effect {words.varies}"

    def names(items: Sequence[Claims]) -> str:
        arms = joined([arm_name(item.arm) for item in items], "or")
        return f" of {arms}" if len(claims) > 1 else ""

    most = _MOST_STRETCHES if len(claims) == 1 else 2
    clauses = []
    for index, item in enumerate(item for item in claims if item.varies):
        opening = f"the effect{names([item])} {words.varies}"
        opening = f"so does that{names([item])}" if index else opening
        p_value = p_text(item.constant_p_value, details.alpha)
        clauses.append(f"{opening} ({p_value}){_course(item, words, most)}")
    for item in claims:
        if item.stretches and not item.varies:
            clause = _times(item.stretches, words, most)
            if len(claims) > 1:
                clause = f"with {arm_name(item.arm)}, {clause}"
            if not np.isnan(item.constant_p_value):
                p_value = p_text(item.constant_p_value, details.alpha)
                clause += f", but no evidence that the effect varies ({p_value})"
            clauses.append(clause)
    rest = [item for item in claims if not (item.varies or item.stretches)]
    if tested := [item for item in rest if not np.isnan(item.constant_p_value)]:
        p_value = p_text(min(item.constant_p_value for item in tested), details.alpha)
        clauses.append(f"no evidence that the effect{names(tested)} {words.varies} ({p_value})")
    if untested := [item for item in rest if np.isnan(item.constant_p_value)]:
        clauses.append(f"too few values to test whether the effect{names(untested)} {words.varies}")
    for item in claims:
        if item.washout:
            days = joined(
                f"{_DIRECTIONS[last.sign]} as late as {words.named(last.start)}"
                for last in item.washout
            )
            clauses.append(f"in the washout{names([item])}, {days}")
    return "; ".join(clauses)


def _axis(details: PointwiseDetails, name: str | None) -> _Axis:
    days = details.along == "day"
    default = "day" if days else "time of day" if details.clock else "position"
    return _Axis(name or default, days, details.clock, _step(details.table), details.names)


def _step(table: pd.DataFrame) -> float:
    steps = np.diff(np.unique(table["start"]))
    return float(np.quantile(steps, 0.25, method="lower")) if len(steps) else 1.0


def significant_times(table: pd.DataFrame, grid: Grid, axis: str) -> str:
    """For the bins of a single contrast: ``significantly lower from hour 2 to 3``, or nothing."""
    stretches = significant_stretches(table, table.attrs["alpha"])
    words = _Axis(axis, False, table.attrs["clock"], _step(table), grid.names)
    return _times(stretches, words, _MOST_STRETCHES) if stretches else ""


def _course(claims: Claims, axis: _Axis, most: int) -> str:
    """What follows the statement that an arm's effect varies."""
    if not claims.stretches:
        return f", but no single {'day' if axis.days else 'point'} is significant"
    first = claims.stretches[0]
    if claims.throughout:
        times = f"{_DIRECTIONS[first.sign]} throughout"
    elif claims.first_day is not None:
        times = f"{_DIRECTIONS[first.sign]} from {axis.named(claims.first_day)} at the latest"
    else:
        times = _times(claims.stretches, axis, most if claims.peak is None else most - 1)
    if claims.peak is not None:
        times += f", most {axis.span(claims.peak, 'between', 'and')}"
    return f": {times}"


def _times(stretches: Sequence[Stretch], axis: _Axis, most: int) -> str:
    """Each stretch, or if there are more than ``most``, the range of those of each sign."""
    parts = []
    for sign in dict.fromkeys(stretch.sign for stretch in stretches):
        alike = [stretch for stretch in stretches if stretch.sign == sign]
        times = joined(map(axis.span, alike))
        if len(stretches) > most and len(alike) > 1:
            several = "on some days" if axis.days else "at times"
            times = f"{several} {axis.span(Stretch(alike[0].start, alike[-1].end, sign))}"
        parts.append(f"{_DIRECTIONS[sign]} {times}")
    # Without this word, a reader would take the effect to be absent at all other times.
    return f"significantly {', '.join(parts)}"


def pointwise_conclusion(details: PointwiseDetails) -> str:
    """Whether any bin shows an effect, and when it occurs."""
    line = time_course(details)
    sentences = [f"{line[0].upper()}{line[1:]}."]
    if details.reachable:
        unit = "day" if details.along == "day" else "point"
        p_value = p_text(details.p_value, details.alpha)
        if details.p_value <= details.alpha:
            sentences.insert(0, f"There is evidence of an effect (adjusted {p_value}).")
        elif not details.constant_p_value <= details.alpha:  # else the line says so itself
            sentences.insert(0, f"No single {unit} is significant after adjustment ({p_value}).")
    return " ".join(sentences)


def pointwise_methods(details: PointwiseDetails) -> str:
    """A paragraph for a paper's methods section."""
    scale = {
        "gaussian": "a difference in means, by least squares",
        "poisson": "a ratio, with subjects weighted by their precision",
        "binomial": "a Mantel-Haenszel odds ratio",
    }[details.family]
    if details.family == "poisson" and "subject" not in details.adjusted_for:
        scale = "a ratio of means"
    where = "days" if details.along == "day" else "the curve"
    n_bins = len(details.table.drop_duplicates(["term", "start"]))
    adjusted = f", adjusted for {joined(details.adjusted_for)}" if details.adjusted_for else ""
    count = f"{'all ' if details.complete else ''}{details.n_assignments:,}"
    source = "assignments of the treatments"
    if details.flips:
        source = "sets of signs for the subjects' contrasts"
    family = "the bins and arms" if len(details.arms) > 2 else "the bins"
    return (
        f"The effect was estimated without smoothing in {counted(n_bins, 'bin')} of {where}, as "
        f"{scale}{adjusted} ({counted(details.n_subjects, 'subject')}, "
        f"{counted(details.n_curves, 'curve')}). P-values are from an "
        f"{'exact' if details.exact else 'approximate'} permutation test with {count} {source}. "
        f"They were adjusted for {family} by the maximum statistic (Westfall and Young), and "
        f"simultaneous {percent(1 - details.alpha)} confidence intervals were found by inverting "
        "the same test. The treatment-by-time interaction was tested by permutation, after the "
        f"level of each {'period' if details.along == 'day' else 'curve'} was removed."
    )
