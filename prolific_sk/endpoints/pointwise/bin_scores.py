"""One arm's score statistic in every bin, and the estimates and intervals that invert it.

For a supposed effect, take it out of the treated periods, and regress what is left on the columns
that no permutation moves. A subject's score for a sequence is the weighted sum of its residuals in
the periods that the sequence treats. The statistic z is the sum of the scores, less its mean and
over its standard deviation among all assignments (Hoeffding, 1951).

The estimate is the effect at which z is 0, and a confidence interval holds the effects at which
|z| is at most a critical value. So an interval excludes zero just when the test rejects.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prolific_sk.crossover.least_squares import LeastSquares
from prolific_sk.endpoints.pointwise.bin_models import PeriodBins
from prolific_sk.endpoints.pointwise.bins import divide
from prolific_sk.permutation.randomization import Randomization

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
