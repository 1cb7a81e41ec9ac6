"""The mixed model's columns: polynomials as fixed effects, truncated powers as random ones."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from prolific_sk.data.covariates import Adjustment, adjustment_matrix, find_adjustments
from prolific_sk.data.terms import Terms, check_covariates
from prolific_sk.data.trial import Trial
from prolific_sk.sharing import once

# Columns, and the 0/1 factor that switches them on for each curve.
_SwitchedBlock: TypeAlias = tuple[np.ndarray, np.ndarray | float]


@dataclass(frozen=True)
class TruncatedSpline:
    """A truncated-power basis on an axis that is scaled to run from 0 to 1.

    Multiplying the columns [polynomial, truncated powers] by ``components`` gives the principal
    components of the truncated powers, adjusted for the polynomial. The largest comes first.
    """

    low: float
    span: float
    degree: int
    knots: np.ndarray
    components: np.ndarray

    def scale(self, values: np.ndarray) -> np.ndarray:
        return (values - self.low) / self.span

    def polynomial(self, values: np.ndarray) -> np.ndarray:
        return np.vander(self.scale(values), self.degree + 1, increasing=True)

    def truncated(self, values: np.ndarray) -> np.ndarray:
        powers = np.subtract.outer(self.scale(values), self.knots)
        np.maximum(powers, 0, out=powers)
        return powers if self.degree == 1 else powers**self.degree

    def leading(self, values: np.ndarray, count: int) -> np.ndarray:
        """The polynomial, followed by at most ``count`` principal components.

        The components are not rescaled, so a variance ratio means the same as in the full basis.
        """
        fixed = self.polynomial(values)
        weights = self.components[:, :count]
        random = fixed @ weights[: self.degree + 1]
        return np.hstack([fixed, random + self.truncated(values) @ weights[self.degree + 1 :]])


def truncated_spline(values: np.ndarray | None, n_knots: int | str, degree: int) -> TruncatedSpline:
    """Knots at quantiles of the values; a constant if there are none."""
    distinct, counts = np.unique([0.0] if values is None else values, return_counts=True)
    low, span = float(distinct[0]), float(np.ptp(distinct)) or 1.0
    degree = min(degree, len(distinct) - 1)
    if values is None or len(distinct) == degree + 1:
        return TruncatedSpline(low, span, degree, np.empty(0), np.empty((degree + 1, 0)))
    count = max(20, min(len(distinct) // 4, 40)) if n_knots == "auto" else int(n_knots)
    knots = np.quantile((values - low) / span, np.arange(1, count + 1) / (count + 1))
    spline = TruncatedSpline(low, span, degree, knots, np.empty(0))
    # Principal components of the truncated powers Z given the polynomial X: the eigenvectors of
    # Z'Z - Z'X (X'X)⁻¹ X'Z. Each distinct value is weighted by its count.
    root = np.sqrt(counts)[:, None]
    fixed, random = spline.polynomial(distinct) * root, spline.truncated(distinct) * root
    crossed = fixed.T @ random
    trend = np.linalg.solve(fixed.T @ fixed, crossed)
    gram = random.T @ random
    sizes, axes = np.linalg.eigh(gram - crossed.T @ trend)
    axes = axes[:, sizes > 1e-11 * np.trace(gram)][:, ::-1]
    return TruncatedSpline(low, span, degree, knots, np.vstack([-trend @ axes, axes]))


@dataclass(frozen=True)
class Columns:
    """A matrix with the fixed columns first, and where each term's columns are."""

    matrix: np.ndarray
    fixed: dict[str, np.ndarray]
    random: dict[str, np.ndarray]


@dataclass(frozen=True)
class MixedColumns:
    """How to build the columns, for the trial that was fitted or for a new one."""

    terms: Terms
    adjustments: list[Adjustment]
    mean_spline: TruncatedSpline
    day_spline: TruncatedSpline
    uses_mean_axis: bool

    def spline(self, name: str) -> TruncatedSpline:
        return self.mean_spline if name == "mean" else self.day_spline

    def with_usual_knots(self, trial: Trial) -> "MixedColumns":
        mean, day = _splines(trial, "auto", degree=1)
        return replace(self, mean_spline=mean, day_spline=day)

    def axis(self, name: str, trial: Trial) -> np.ndarray:
        if self.spline(name).degree == 0:
            return np.zeros(trial.n_curves)
        return trial.axis(name == "mean" and self.uses_mean_axis)

    def basis(self, name: str, trial: Trial, leading: int | None) -> np.ndarray:
        spline, axis = self.spline(name), self.axis(name, trial)
        if leading is not None:
            return spline.leading(axis, leading)
        return np.hstack([spline.polynomial(axis), spline.truncated(axis)])

    def build(
        self,
        trial: Trial,
        indicators: dict[str, np.ndarray] | None = None,
        leading: int | None = None,
    ) -> Columns:
        """Columns for the mean and the terms in ``indicators``, by default all of them.

        If ``leading`` is given, each spline keeps only that many principal components. The periods
        and covariates are among the mean's fixed columns.
        """
        indicators = self.terms.indicators(trial) if indicators is None else indicators
        mean = self.basis("mean", trial, leading)
        n_mean, n_day = self.mean_spline.degree + 1, self.day_spline.degree + 1
        adjustments = adjustment_matrix(self.adjustments, trial)
        fixed: dict[str, _SwitchedBlock] = {
            "mean": (np.hstack([mean[:, :n_mean], adjustments]), 1.0)
        }
        random: dict[str, _SwitchedBlock] = {"mean": (mean[:, n_mean:], 1.0)}
        if indicators:
            day = self.basis("day", trial, leading) if self.uses_mean_axis else mean
            for name, indicator in indicators.items():
                switch = indicator.astype(float)[:, None]
                fixed[name], random[name] = (day[:, :n_day], switch), (day[:, n_day:], switch)
        blocks = [*fixed.values(), *random.values()]
        ends = np.cumsum([0] + [block.shape[1] for block, _ in blocks])
        matrix = np.empty((trial.n_curves, ends[-1]))
        for (block, factor), start, stop in zip(blocks, ends, ends[1:]):
            np.multiply(block, factor, out=matrix[:, start:stop])
        places = [np.arange(start, stop) for start, stop in zip(ends, ends[1:])]
        return Columns(matrix, dict(zip(fixed, places)), dict(zip(random, places[len(fixed) :])))


def mixed_columns(
    trial: Trial, terms: Terms, *, n_knots: int | str, degree: int, period_effects: bool
) -> MixedColumns:
    """Place the knots and code the adjustments. Neither depends on who was treated."""
    adjustments = find_adjustments(trial, period_effects)
    check_covariates(trial, terms, adjustments)
    key = "splines", trial.day, trial.mean_axis, n_knots, degree
    splines = once(partial(_splines, trial, n_knots, degree), *key)
    return MixedColumns(terms, adjustments, *splines, trial.mean_axis is not None)


def _splines(
    trial: Trial, n_knots: int | str, degree: int
) -> tuple[TruncatedSpline, TruncatedSpline]:
    """Those of the mean and of the day."""
    day = truncated_spline(trial.day if trial.varies_with_day else None, n_knots, degree)
    if trial.mean_axis is None:
        return day, day
    return truncated_spline(trial.mean_axis, n_knots, degree), day
