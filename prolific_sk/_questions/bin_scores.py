"""Tests in every bin: score statistics, their largest, and whether the effect is constant."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, fdtrc

from prolific_sk._crossover.least_squares import LeastSquares
from prolific_sk._engine.assignments import Randomization
from prolific_sk._engine.permutation import TIED, pool, redraw, share_as_large
from prolific_sk._parallel import in_threads
from prolific_sk._questions.bins import PeriodBins, divide

# One arm's score statistic in every bin, and the estimates and intervals that invert it.
#
# For a supposed effect, take it out of the treated periods, and regress what is left on the columns
# that no permutation moves. A subject's score for a sequence is the weighted sum of its residuals
# in the periods that the sequence treats. The statistic z is the sum of the scores, less its mean
# and over its standard deviation among all assignments (Hoeffding, 1951).
#
# The estimate is the effect at which z is 0, and a confidence interval holds the effects at which
# |z| is at most a critical value. So an interval excludes zero just when the test rejects.

# A log ratio beyond this counts as infinite.
_LARGEST = 9.0
_BISECTIONS = 10
_OFFSET_STEPS = 12
# With fewer counts than this, a subject's total is mostly Poisson noise. Dividing by it would push
# ratios away from 1, so such subjects are weighted as in a Poisson model.
_FEW_COUNTS = 50


@dataclass(frozen=True)
class BinModel:
    """One arm and term. Arrays of data are subjects by periods by bins.

    ``options`` is subjects by options by periods: where the term would apply. ``columns`` is
    subjects by periods by columns by bins (or one): what the model adjusts for.

    The first ``n_effects`` columns are the effects beside a contrast. As ratios they multiply each
    other, which a linear adjustment would miss. So they are divided out as an ``offset``.
    """

    shuffle: Randomization
    options: np.ndarray
    columns: np.ndarray
    within: bool
    n_effects: int = 0
    offset: np.ndarray | float = 0.0

    @cached_property
    def indicator(self) -> np.ndarray:
        """Where the term did apply."""
        return self.options[np.arange(len(self.options)), self.shuffle.observed, :, None]

    def residuals(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of weighted least squares in each bin. One regression serves bins that are alike."""
        if weights.shape[2] == 1 and self.columns.shape[3] == 1:
            fit = LeastSquares(self.columns[..., 0], weights[..., 0], self.within)
            return divide(fit.residuals(values), fit.roots, 0.0)
        fit = self.regression(weights)
        left = divide(fit.residuals(np.moveaxis(values, 2, 0)[..., None]), fit.roots, 0.0)
        return np.moveaxis(left[..., 0], 0, 2)

    def regression(self, weights: np.ndarray) -> LeastSquares:
        """One for each bin, along the first axis."""
        columns = np.moveaxis(self.columns, 3, 0)
        return LeastSquares(columns, np.moveaxis(weights, 2, 0), self.within, ridge=1e-11)

    def scores(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Subjects by options by bins, centred so that their sum has mean 0 over assignments."""
        weighted = weights * self.residuals(values, weights)
        if self.shuffle.flips:
            score = np.sum(self.residuals(self.indicator, weights) * weighted, axis=1)
            return np.stack([score, -score], axis=1)
        scores = self.options @ weighted
        if not self.shuffle.coins:
            for block in self.shuffle.blocks:
                scores[block] -= scores[block].mean(axis=0)
        scores -= np.einsum("so,sob->sb", self._chances, scores)[:, None]
        return scores * (_largest(scores) > 1e-9 * _largest(weighted))

    def total(self, scores: np.ndarray) -> np.ndarray:
        """The sum for the observed assignment."""
        return scores[np.arange(len(scores)), self.shuffle.observed].sum(axis=0)

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of two sums of centred scores, over all assignments."""
        return np.einsum("so,sob->b", self._variance_weights, first * second)

    def standardise(self, scores: np.ndarray) -> np.ndarray:
        """Scale centred scores so that their sum is z."""
        return divide(scores, np.sqrt(self.covariance(scores, scores)), 0.0)

    def leverage(self, present: np.ndarray) -> np.ndarray:
        """Subjects by columns: how a subject's part of the contrast overlaps with the adjustments.

        For signs s, the share of the flipped contrast that the adjustments absorb is |s G|^2.
        """
        fullest = int(present.sum(axis=(0, 1)).argmax())
        columns = self.columns[..., min(fullest, self.columns.shape[3] - 1)]
        fit = LeastSquares(columns, present[:, :, fullest], self.within)
        contrast = fit.residuals(self.indicator)
        return divide(np.sum(fit.basis * contrast, axis=1), float(np.linalg.norm(contrast)), 0.0)

    @cached_property
    def _chances(self) -> np.ndarray:
        """Subjects by options: the chance that a permutation gives the subject the option."""
        if self.shuffle.coins:
            return np.full(self.options.shape[:2], 0.5)
        chances = np.zeros(self.options.shape[:2])
        for block in self.shuffle.blocks:
            counts = np.bincount(self.shuffle.observed[block], minlength=self.options.shape[1])
            chances[block] = counts / len(block)
        return chances

    @cached_property
    def _variance_weights(self) -> np.ndarray:
        weights = self._chances.copy()
        for block in self.shuffle.blocks:
            weights[block] *= len(block) / max(len(block) - 1, 1)
        return weights


def _largest(values: np.ndarray) -> np.ndarray:
    return np.abs(values).max(axis=(0, 1))


class BinEffects(ABC):
    """The effects of one arm and term.

    ``null_scores`` are the standardised scores if there is no effect, and ``z`` their observed sum.
    ``n_informative`` is the square of the z that an effect without noise would give: the number
    of subjects who inform the bin, less what the adjustments cost. It is 0 if none does.
    """

    def __init__(self, model: BinModel, data: PeriodBins) -> None:
        self.model, self.data = model, data
        values, weights = self.working(np.zeros(data.mean.shape[2]))
        self.null_scores = model.standardise(model.scores(values, weights))
        self.z = model.total(self.null_scores)
        self.measured = self._count(data.exposure > 0) > 0
        self.n_informative = self._count(weights > 0)

    @abstractmethod
    def working(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values to regress once this effect is taken out, and their weights."""

    @abstractmethod
    def estimate(self) -> np.ndarray: ...

    @abstractmethod
    def interval(self, estimate: np.ndarray, critical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds for critical values by bins, of which there may be rows."""

    def residual_scores(self, estimate: np.ndarray) -> np.ndarray:
        """The standardised scores with the estimated effect taken out."""
        return self.model.standardise(self.model.scores(*self.working(estimate)))

    def _count(self, present: np.ndarray) -> np.ndarray:
        scores = self.model.scores(self.model.indicator, _shared(present))
        count = self.model.total(self.model.standardise(scores)) ** 2
        return np.broadcast_to(np.where(count > 1e-6, count, 0.0), self.z.shape)


def _shared(present: np.ndarray) -> np.ndarray:
    """As weights. If all bins have the same periods, one column serves them all."""
    return (present[:, :, :1] if (present == present[:, :, :1]).all() else present).astype(float)


class Differences(BinEffects):
    """Gaussian outcomes: least squares on the periods' means, each with the same weight."""

    def working(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.data.mean - np.nan_to_num(effect) * self.model.indicator, self._weights

    def estimate(self) -> np.ndarray:
        total = self.model.total(self.model.scores(self.data.mean, self._weights))
        return np.where(self.measured, divide(total, self.model.total(self._slopes)), np.nan)

    def interval(self, estimate: np.ndarray, critical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fieller's: at a distance d from the estimate, the scores are e - d * b.

        The bounds solve (d * sum(b))^2 = critical^2 * Var(e - d * b).
        """
        model, slopes = self.model, self._slopes
        left = model.scores(*self.working(estimate))
        constant, linear, square = (
            critical**2 * model.covariance(*pair)
            for pair in ((left, left), (left, slopes), (slopes, slopes))
        )
        curvature = model.total(slopes) ** 2 - square
        root = np.sqrt(np.maximum(linear**2 + curvature * constant, 0))
        below, above = (divide(constant, root + side * linear, np.inf) for side in (-1, 1))
        exact_fit = constant == 0
        below, above = np.where(exact_fit, 0, below), np.where(exact_fit, 0, above)
        # With too little information, every large enough effect is accepted too.
        open_ended = (curvature <= 0) & (np.abs(self.z) <= critical)
        return (
            np.where(open_ended, -np.inf, estimate - below),
            np.where(open_ended, np.inf, estimate + above),
        )

    @cached_property
    def _weights(self) -> np.ndarray:
        return _shared(self.data.exposure > 0)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self.model.scores(self.model.indicator, self._weights)


class _LogRatios(BinEffects):
    """Effects on a log scale, which are found by bisection. They may be infinite."""

    def __init__(self, model: BinModel, data: PeriodBins) -> None:
        self.model, self.data = model, data
        if model.n_effects:
            self._divide_out_other_effects()
        super().__init__(self.model, data)

    def _divide_out_other_effects(self) -> None:
        """Estimate them as if the contrast were 0. A working value is about a log ratio."""
        count, zero = self.model.n_effects, np.zeros(self.data.mean.shape[2])
        columns = self.model.columns[:, :, :count, 0]
        columns = columns - columns.mean(axis=1 if self.model.within else (0, 1), keepdims=True)
        estimates = np.zeros((count, len(zero)))
        for _ in range(_OFFSET_STEPS):
            values, weights = self.working(zero)
            fit = self.model.regression(weights)
            step = fit.coefficients(np.moveaxis(values, 2, 0)[..., None])[:, :count, 0].T
            estimates = np.clip(estimates + step.clip(-1, 1), -_LARGEST / 2, _LARGEST / 2)
            self.model = replace(self.model, offset=columns @ estimates)
        self.model = replace(self.model, n_effects=0)

    def estimate(self) -> np.ndarray:
        zero, side = np.zeros(len(self.z)), np.where(self.z < 0, -1.0, 1.0)
        found = np.where(np.abs(self.z) < 1e-9, 0.0, _solve(self, zero, zero, side * np.inf))
        return np.where(self.n_informative > 0, found, np.nan)

    def interval(self, estimate: np.ndarray, critical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        estimate = np.nan_to_num(estimate, posinf=np.inf, neginf=-np.inf)
        side = np.array([-1, 1])[:, None, None]
        # Zero is tested already, so the search stays on the side of it that the test chose.
        rejected = -side * self.z > critical
        inner = np.where(rejected, estimate, side * np.maximum(side * estimate, 0))
        outer = np.where(rejected, 0.0, side * np.inf)
        together = self._repeated(2 * len(critical))
        bounds = _solve(together, np.ravel(-side * critical), inner.ravel(), outer.ravel())
        lower, upper = bounds.reshape(rejected.shape)
        return lower, upper

    def _repeated(self, count: int) -> BinEffects:
        """With the bins repeated, so that one search finds all the bounds."""

        def tile(values: np.ndarray) -> np.ndarray:
            return np.tile(values, count) if values.shape[-1] == len(self.z) else values

        data = PeriodBins(**{name: tile(values) for name, values in vars(self.data).items()})
        offset = tile(np.atleast_1d(self.model.offset))
        return type(self)(
            replace(self.model, columns=tile(self.model.columns), offset=offset), data
        )

    def _factors(self, effect: np.ndarray) -> np.ndarray:
        """Half of the effect comes off the treated periods, and half is added to the others."""
        effect = np.clip(np.nan_to_num(effect), -_LARGEST, _LARGEST)
        indicator = self.model.indicator
        middle = (indicator.max() + indicator.min()) / 2
        return np.exp(-effect * (indicator - middle) - self.model.offset)

    def _level(self, values: np.ndarray, by_subject: bool) -> np.ndarray:
        exposure = self.data.exposure
        total = np.sum(values * exposure, axis=1, keepdims=True)
        if by_subject:
            return total * self._reciprocals[0]
        return total.sum(axis=0, keepdims=True) * self._reciprocals[1]

    @cached_property
    def _reciprocals(self) -> list[np.ndarray]:
        """Of each subject's exposure, and of everyone's."""
        exposure = self.data.exposure
        return [divide(1.0, exposure.sum(axis=axes, keepdims=True), 0.0) for axes in (1, (0, 1))]


def _solve(
    effects: BinEffects, target: np.ndarray, inner: np.ndarray, outer: np.ndarray
) -> np.ndarray:
    """Where z, which falls as the effect rises, crosses ``target`` between two effects."""

    def excess(angle: np.ndarray) -> np.ndarray:
        scores = effects.model.scores(*effects.working(np.tan(angle)))
        deviation = np.sqrt(effects.model.covariance(scores, scores))
        return effects.model.total(scores) - target * deviation

    # Halving the arctangent gives the most precision to the effects that are usual.
    low, high = np.sort(np.arctan(np.clip([inner, outer], -_LARGEST, _LARGEST)), axis=0)
    at_low, at_high = excess(low), excess(high)
    beyond_low, beyond_high = at_low < 0, at_high > 0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        found = excess(middle)
        above = found > 0
        low, at_low = np.where(above, middle, low), np.where(above, found, at_low)
        high, at_high = np.where(above, high, middle), np.where(above, at_high, found)
    root = np.tan(low + (high - low) * divide(at_low, at_low - at_high, 0.5).clip(0, 1))
    root = np.where(beyond_low, np.minimum(inner, outer), root)
    return np.where(beyond_high, np.maximum(inner, outer), root)


class RateRatios(_LogRatios):
    """Counts: each period's mean over the subject's, weighted by the subject's precision.

    For a subject whose curves have mean m and variance v, the weight is m^2 / (v + m^2 + m k).
    Steady subjects thus count for more than erratic ones. Adding m^2 stops a subject whose variance
    is small by chance from getting most of the weight. Adding m k lowers the weight of subjects who
    hardly move, where k is a quarter of the typical m plus a few counts. The weights do not use the
    assignment, so the test is exact.
    """

    def working(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, factors = self.data, self._factors(effect)
        mean = data.mean * factors
        level = self._level(mean, self.model.within)
        if not self.model.within:
            return divide(mean, level, 0.0), 1.0 * (data.exposure > 0) * (level > 0)
        square = self._level(data.mean_square * factors**2, by_subject=True)
        typical = self._level(np.sqrt(level), by_subject=False) ** 2
        n_curves = data.exposure.sum(axis=1, keepdims=True)
        offset = typical / 4 + divide(_FEW_COUNTS, n_curves * data.n_columns, 0.0)
        # More days do not average out the differences between periods: hence the square root.
        weights = data.exposure * divide(level**2, (square + level * offset) * n_curves**0.5, 0.0)
        return divide(mean, level, 0.0), weights


class OddsRatios(_LogRatios):
    """Shares from 0 to 1: Mantel and Haenszel's estimating equation, with subjects as strata."""

    def working(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors, share, within = self._factors(effect), self.data.mean, self.model.within
        events, others = share * factors, 1 - share
        cross = events * self._level(others, within) - others * self._level(events, within)
        variance = self._level(share, within) * self._level(others, within)
        weights = self.data.exposure if within else self.data.exposure > 0
        return divide(cross, variance, 0.0), weights * variance


EFFECTS: dict[str, type[BinEffects]] = {
    "gaussian": Differences,
    "poisson": RateRatios,
    "binomial": OddsRatios,
}


# Adjusting for many bins by the largest statistic among the permuted assignments.
#
# This is Westfall and Young's (1993) step-down procedure with one change. A bin that has been
# rejected stays in the maximum, with its estimated effect taken out. The p-values are then at least
# those of the step-down procedure, so the familywise error is controlled as strongly. And the last
# critical value allows for the noise of every bin, which simultaneous intervals need: with a large
# effect left in, all its bins would move together under permutation, and count as one.

_BATCH_VALUES = 2**17
_LEAST_BATCH = 64
_LEAST_STEPS = 256
_HOPELESS = 2.0


@dataclass(frozen=True)
class Statistics:
    """|z| in some bins, for any assignments. ``summands`` has a column for each bin.

    ``leverage`` is needed where signs are flipped: see ``BinModel.leverage``.
    """

    summands: np.ndarray
    leverage: np.ndarray | None = None

    @classmethod
    def from_scores(cls, model: BinModel, scores: np.ndarray, present: np.ndarray) -> "Statistics":
        leverage = model.leverage(present) if model.shuffle.flips else None
        return cls(model.shuffle.summands(scores), leverage)

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        z = chosen @ self.summands
        np.abs(z, out=z)
        if self.leverage is None:
            return z
        # The adjustments absorb part of a flipped contrast, but none of the observed one. Divide
        # the t statistic, z / sqrt(1 - z^2 / n), by what is left of its standard deviation.
        absorbed = np.sum(((1 - 2 * chosen[:, :-1]) @ self.leverage) ** 2, axis=1, keepdims=True)
        absorbed = np.minimum(absorbed, 1 - 1e-6)
        return z / np.sqrt(1 - absorbed + absorbed * z**2 / len(self.leverage))


@dataclass(frozen=True)
class MaxT:
    """P-values by bin, and the ``critical`` |z| for simultaneous intervals."""

    p_values: np.ndarray
    adjusted_p_values: np.ndarray
    critical: float


def max_t(
    null: Sequence[Statistics],
    residual: Sequence[Statistics],
    shuffle: Randomization,
    assignments: np.ndarray,
    alpha: float,
    progress: str | None = None,
) -> MaxT:
    """``null`` has the statistics under no effect, and ``residual`` those less their estimates."""
    observed = _evaluate(null, shuffle.encode(assignments[:1]))[0]
    floors = observed - TIED * (1 + observed)
    order = np.argsort(-observed, kind="stable")
    # Among very many bins, a small |z| has no chance. The steps stop before those bins.
    n_steps = max(np.count_nonzero(observed > _HOPELESS), _LEAST_STEPS)
    leading, others = order[:n_steps], order[n_steps:]
    in_place = np.sort(leading)
    rank = np.searchsorted(in_place, leading)
    leading_null, leading_residual = _select(null, in_place), _select(residual, in_place)
    size = max(_BATCH_VALUES // len(observed), _LEAST_BATCH)
    batches = [assignments[start : start + size] for start in range(0, len(assignments), size)]

    def count(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Exceedances of each bin and of each step, and the maximum of the other bins."""
        chosen = shuffle.encode(batch)
        values = _evaluate(null, chosen)
        single = np.asarray(np.sum(values >= floors, axis=0, dtype=np.int32))
        largest = np.maximum.accumulate(values.take(leading[::-1], axis=1), axis=1)[:, ::-1]
        values[:, in_place] = 0
        rest = values.max(axis=1)
        earlier = _evaluate(leading_residual, chosen).take(rank[:-1], axis=1)
        largest[:, 1:] = np.maximum(largest[:, 1:], np.maximum.accumulate(earlier, axis=1))
        largest = np.maximum(largest, rest[:, None])
        return single, np.sum(largest >= floors[leading], axis=0), np.array([rest, largest[:, -1]])

    single, steps, ends = zip(*in_threads(count, batches, progress))
    rest, last_step = np.hstack(ends)
    counts = np.concatenate(
        [sum(steps), len(assignments) - np.searchsorted(np.sort(last_step), floors[others])]
    )
    adjusted = np.empty(len(observed))
    adjusted[order] = np.maximum.accumulate(counts) / len(assignments)
    rejected = adjusted[in_place] <= alpha * (1 + TIED)

    def maxima(batch: np.ndarray) -> np.ndarray:
        chosen = shuffle.encode(batch)
        values = _evaluate(leading_null, chosen)
        if rejected.any():
            values = np.where(rejected, _evaluate(leading_residual, chosen), values)
        return values.max(axis=1)

    descending = -np.sort(-np.maximum(np.concatenate(in_threads(maxima, batches)), rest))
    critical = descending[int(alpha * (1 + TIED) * len(assignments))]
    return MaxT(np.asarray(sum(single)) / len(assignments), adjusted, float(critical))


def _evaluate(parts: Sequence[Statistics], chosen: np.ndarray) -> np.ndarray:
    return parts[0](chosen) if len(parts) == 1 else np.hstack([part(chosen) for part in parts])


def _select(parts: Sequence[Statistics], bins: np.ndarray) -> list[Statistics]:
    """Only these bins, which are counted through all the parts and must increase."""
    selected, first = [], 0
    for part in parts:
        last = first + part.summands.shape[1]
        columns = bins[(bins >= first) & (bins < last)] - first
        selected.append(Statistics(part.summands[:, columns], part.leverage))
        first = last
    return selected


def agreeing(critical: np.ndarray | float, z: np.ndarray, rejected: np.ndarray) -> np.ndarray:
    """Move critical values as little as it takes for |z| to exceed them just where ``rejected``."""
    size = np.abs(z)
    return np.where(
        rejected, np.minimum(critical, size * (1 - 1e-6)), np.maximum(critical, size * (1 + 1e-6))
    )


# Testing whether an effect is the same in every bin: the treatment-by-time interaction.
#
# With each curve's own level taken out, a constant effect leaves no trace, even if subjects respond
# unequally. A permutation test of what is left is then a test of constancy.

_ROUNDS = 25
_MOST_SEGMENTS = 32


def remove_levels(means: np.ndarray, family: str) -> np.ndarray:
    """Subtract each row's level over the bins, or scale counts to one level. NaN is a gap."""
    seen = ~np.isnan(means)

    def average(values: np.ndarray, axis: int) -> np.ndarray:
        known = ~np.isnan(values)
        total = np.sum(values, axis=axis, where=known, keepdims=True)
        return divide(total, known.sum(axis=axis, keepdims=True))

    level = average(means, 1)
    left = divide(means * np.nanmean(level), level) if family == "poisson" else means - level
    left[seen.sum(axis=1) < 2] = np.nan
    seen = ~np.isnan(left)
    if (seen[seen.any(axis=1)] == seen.any(axis=0)).all():
        return left
    # A row that lacks some bins is levelled against the mean profile in those that it has.
    for _ in range(_ROUNDS):
        expected = average(np.where(seen, average(left, 0), np.nan), 1)
        if family == "poisson":
            left = left * divide(expected, average(left, 1))
        else:
            left = left + expected - average(left, 1)
    return left


def logit_residuals(data: PeriodBins, within: bool) -> PeriodBins:
    """Shares less their fit by a level for each period and a profile for each subject.

    No transformation of a share removes a constant odds ratio, so this test is approximate.
    """
    predictor = np.zeros(data.mean.shape)
    for _ in range(_ROUNDS):
        for axes in (1 if within else (0, 1), 2):
            fitted = expit(predictor)
            error = np.sum(data.exposure * (data.mean - fitted), axis=axes, keepdims=True)
            slope = np.sum(data.exposure * fitted * (1 - fitted), axis=axes, keepdims=True)
            predictor = predictor + divide(error, slope, 0.0).clip(-1, 1)
    left = np.where(data.exposure > 0, data.mean - expit(predictor), 0.0).round(8)
    return PeriodBins(left, left**2, data.exposure, data.n_columns)


def constancy_p_values(levelled: Sequence[BinEffects], assignments: np.ndarray) -> np.ndarray:
    """For arms that share their assignments: each one's p-value, adjusted for the others.

    The largest |z| of a single bin finds a brief change. The largest of a stretch of bins, and
    the sum of squares of the stretches, find a broad one.
    """
    evidence = []
    for effects in levelled:
        model, present = effects.model, effects.data.exposure > 0
        single = Statistics.from_scores(model, effects.null_scores, present)
        stretches = Statistics.from_scores(
            model, model.standardise(_stretches(effects.null_scores)), present
        )
        [values] = redraw([_Departures(single, stretches)], model.shuffle, assignments)
        evidence.append(pool(share_as_large(values), [1, 1, 1]))
    return _adjust(np.array(evidence))


def pooled_variance_p_value(effects: BinEffects) -> float:
    """The F test of the bins, on each subject's scores, as in a repeated-measures analysis.

    Under a strong effect the residuals of shares are skewed, and the permutation test then rejects
    too often. The F test is robust to skewness, and the permutation test to unequal variances. So
    both must reject.
    """
    model = effects.model
    scores = model.scores(*effects.working(np.zeros(effects.data.mean.shape[2])))
    scores = scores[np.arange(len(scores)), model.shuffle.observed]
    scores = scores[scores.any(axis=1)][:, scores.any(axis=0)]
    n_subjects, n_bins = scores.shape
    if n_subjects < 2 or n_bins < 2:
        return 1.0
    between = n_subjects * np.sum(scores.mean(axis=0) ** 2)
    within = max(np.sum(scores.var(axis=0, ddof=1)), 1e-300)
    return float(fdtrc(n_bins - 1, (n_subjects - 1) * (n_bins - 1), between / within))


def overall_p_value(effects: BinEffects, assignments: np.ndarray) -> float:
    """Of one arm's effect on all bins together, without adjustment."""
    model = effects.model
    scores = model.standardise(effects.null_scores.sum(axis=2, keepdims=True))
    statistics = Statistics.from_scores(model, scores, effects.data.exposure > 0)
    [values] = redraw([lambda chosen: statistics(chosen)[:, 0]], model.shuffle, assignments)
    return float(share_as_large(values)[0])


class _Departures:
    def __init__(self, single: Statistics, stretches: Statistics) -> None:
        self._single, self._stretches = single, stretches

    def __call__(self, chosen: np.ndarray) -> np.ndarray:
        n_parts = 1 + len(chosen) * self._single.summands.shape[1] // 2**22
        brief = [self._single(part).max(axis=1) for part in np.array_split(chosen, n_parts)]
        broad = self._stretches(chosen)
        return np.array([np.concatenate(brief), broad.max(axis=1), np.mean(broad**2, axis=1)])


def _stretches(scores: np.ndarray) -> np.ndarray:
    """Contrasts of stretches of bins, of doubling widths, with all other bins."""
    n_bins = scores.shape[2]
    n_segments = min(n_bins, _MOST_SEGMENTS)
    starts = np.arange(n_segments) * n_bins // n_segments
    segments = np.add.reduceat(scores, starts, axis=2)
    places, inside = np.arange(n_segments)[:, None], []
    for width in 2 ** np.arange(max(n_segments - 1, 1).bit_length()):
        firsts = np.arange(-(width // 2), n_segments - width // 2, max(width // 2, 1))
        inside.append((places >= firsts) & (places < firsts + width))
    windows = np.hstack(inside).astype(float)
    return segments @ (windows - windows.mean(axis=0))


def _adjust(evidence: np.ndarray) -> np.ndarray:
    """From arms by assignments: the share in which any arm has as much evidence as was observed."""
    return np.mean(evidence.max(axis=0) >= evidence[:, :1] * (1 - 1e-12), axis=1)
