"""The mixed model of the projections: its columns, and its fit by REML."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import special
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from prolific_sk._formatting import option
from prolific_sk._method.covariance import (
    Covariance,
    Precision,
    fit_covariances,
    pilot_residuals,
    whiten,
)
from prolific_sk._parallel import once
from prolific_sk._splines import Objective, minimize
from prolific_sk._trial.design import Trial
from prolific_sk._trial.terms import (
    Adjustment,
    Terms,
    adjustment_matrix,
    check_covariates,
    find_adjustments,
    independent_columns,
)

# The mixed model's columns: polynomials as fixed effects, truncated powers as random ones.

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


# REML for variance ratios, from the Gram matrix of [fixed, random, response] alone.
#
# With the fixed effects regressed out, let Z_k be term k's random columns and λ_k its variance
# ratio. For V = I + Σ λ_k Z_k Z_k' and rss = y'V⁻¹y, REML minimises df * log(rss) + log det V.
#
# For one term with eigenvalues μ of Z'Z, and squares q of y along the matching directions, rss =
# y'y - Σ q λμ / (1 + λμ) and det V = Π (1 + λμ) (Crainiceanu and Ruppert, 2004, JRSS B 66, 165).

# The variance ratios that are tried, multiplied by the term's sum of squares. Above the last one,
# rounding errors would be larger than the small eigenvalues.
_SEARCH = np.concatenate([[0], np.geomspace(1e-2, 1e9, 45)])


def shrinkage(eigenvalues: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λμ / (1 + λμ) as eigenvalues by ratios, and log det V for each ratio."""
    scaled = np.outer(eigenvalues, ratios)
    return scaled / (1 + scaled), np.log1p(scaled).sum(axis=0)


@dataclass(frozen=True)
class Spectrum:
    """One term's random effects, with the fixed effects and the other terms taken out."""

    eigenvalues: np.ndarray
    squares: np.ndarray
    rss: float


class MixedProblem:
    """A mixed model given by a Gram matrix, whose last column is the response.

    ``fixed`` and ``random`` have each term's columns. Columns that they do not list are not used.
    """

    def __init__(
        self,
        gram: np.ndarray,
        fixed: dict[str, np.ndarray],
        random: dict[str, np.ndarray],
        n_curves: int,
    ) -> None:
        self.gram, self.n_curves = gram, n_curves
        self.fixed, self.random = fixed, random
        wanted = np.concatenate(list(fixed.values()))
        self.estimable = wanted[independent_columns(gram[wanted][:, wanted])]
        self.df = n_curves - len(self.estimable)
        if self.df < 1:
            raise ValueError(
                f"{n_curves} curves are too few for a model with {len(self.estimable)} fixed "
                "effects. Leave out covariates, or add subjects."
            )

    def without(self, name: str) -> "MixedProblem":
        fixed = {key: value for key, value in self.fixed.items() if key != name}
        return MixedProblem(
            self.gram, fixed, {key: self.random[key] for key in fixed}, self.n_curves
        )

    @cached_property
    def _reduced(self) -> tuple[np.ndarray, dict[str, slice], dict[str, float]]:
        """The Gram matrix of the random columns and the response, adjusted for the fixed effects.

        It comes with each term's place in that matrix, and each term's sum of squares. A term that
        the fixed effects explain fully is left out of both.
        """
        rest = np.concatenate([*self.random.values(), [len(self.gram) - 1]])
        rows = self.gram[self.estimable]
        half = _half_solve(rows[:, self.estimable], rows[:, rest])[0]
        reduced = self.gram[rest][:, rest] - half.T @ half
        reduced[-1, -1] += 1e-12 * self.gram[-1, -1]  # a perfect fit must not go below zero
        places, sizes, start = {}, {}, 0
        for name, columns in self.random.items():
            place = slice(start, start + len(columns))
            size = np.trace(reduced[place, place])
            if size > 1e-10 * self.gram[columns, columns].sum():
                places[name], sizes[name] = place, size
            start = place.stop
        return reduced, places, sizes

    def _absorb(self, ratios: dict[str, float], rest: np.ndarray) -> tuple[np.ndarray, float]:
        """Cross-products of the ``rest`` given random effects, and the log determinant."""
        reduced, places, _ = self._reduced
        every = np.zeros(len(reduced))
        for name, place in places.items():
            every[place] = ratios.get(name, 0.0)
        active = np.flatnonzero(every)
        if len(active) == 0:
            return reduced[rest][:, rest], 0.0
        rows = reduced[active]
        half, log_det = _half_solve(rows[:, active] + np.diag(1 / every[active]), rows[:, rest])
        return reduced[rest][:, rest] - half.T @ half, log_det + np.log(every[active]).sum()

    def rss(self, ratios: dict[str, float]) -> float:
        """The generalised residual sum of squares."""
        return float(self._absorb(ratios, np.array([-1]))[0][0, 0])

    def spectrum(self, name: str, ratios: dict[str, float]) -> Spectrum:
        """The term's non-zero eigenvalues, largest first, at the other terms' ``ratios``."""
        key = (name, *(ratios[other] for other in self.random if other != name))
        if key not in self._spectra:
            self._spectra[key] = self._decompose(name, ratios)
        return self._spectra[key]

    @cached_property
    def _spectra(self) -> dict[tuple[object, ...], Spectrum]:
        """A cache. Most ratios are estimated as zero, so the same spectra are needed many times."""
        return {}

    def _decompose(self, name: str, ratios: dict[str, float]) -> Spectrum:
        _, places, sizes = self._reduced
        place = places.get(name, slice(0, 0))
        rest = np.append(np.arange(place.start, place.stop), -1)
        products = self._absorb({**ratios, name: 0.0}, rest)[0]
        eigenvalues, axes = np.linalg.eigh(products[:-1, :-1])
        keep = np.flatnonzero(eigenvalues > 1e-10 * sizes.get(name, 0))[::-1]
        squares = (products[-1, :-1] @ axes[:, keep]) ** 2 / eigenvalues[keep]
        return Spectrum(eigenvalues[keep], squares, float(products[-1, -1]))

    def solve(self, start: dict[str, float] | None = None) -> tuple[dict[str, float], bool]:
        """The REML ratios, and whether the search converged.

        The likelihood can have a second peak, often at zero. So each ratio is first scanned over
        its whole range, and Newton's method starts from the best point. The two steps are repeated
        until the scan finds nothing better.
        """
        _, places, sizes = self._reduced
        start = start or {}
        ratios = {name: start.get(name, 0.0) if name in places else 0.0 for name in self.random}
        converged = True
        for attempt in range(4 if places else 0):
            moved = [self._scan(name, ratios) for name in places]
            if not any(ratios.values()) or (attempt > 0 and not any(moved)):
                break
            scale = np.array(list(sizes.values()))
            point = np.log1p(np.array([ratios[name] for name in places]) * scale)
            objective = self._objective if len(places) > 1 else self._one_term_objective(ratios)
            point, converged = minimize(objective, point, 0, np.log(_SEARCH[-1]), 1e-7)
            ratios.update(zip(places, map(float, np.expm1(point) / scale)))
        return ratios, converged

    def _scan(self, name: str, ratios: dict[str, float]) -> bool:
        spectrum = self.spectrum(name, ratios)
        candidates = np.append(_SEARCH / self._reduced[2][name], ratios[name])
        shares, log_determinants = shrinkage(spectrum.eigenvalues, candidates)
        rss = np.maximum(spectrum.rss - spectrum.squares @ shares, 1e-300)
        value = self.df * np.log(rss) + log_determinants
        better = bool(value.min() < value[-1] - 1e-6)
        if better:
            ratios[name] = float(candidates[np.argmin(value)])
        return better

    def _objective(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus twice the restricted log-likelihood, in log(1 + ratio * size).

        On that scale zero is a bound that a step can reach. Returns the value, the gradient and
        the Hessian. With a_k = Z_k'V⁻¹y, B_kl = Z_k'V⁻¹Z_l and g_k = a_k'a_k / rss, in the ratios,

            gradient_k = trace(B_kk) - df g_k,
            hessian_kl = df (2 a_k' B_kl a_l / rss - g_k g_l) - |B_kl|².

        The chain rule then gives them on the log scale.
        """
        reduced, places, sizes = self._reduced
        scale = np.array(list(sizes.values()))
        ratios = dict(zip(places, np.expm1(point) / scale))
        products, log_det = self._absorb(ratios, np.arange(len(reduced)))
        member = np.zeros((len(places), len(reduced)))
        for row, place in zip(member, places.values()):
            row[place] = 1
        rss = max(products[-1, -1], 1e-14 * reduced[-1, -1])
        scores = member * products[-1]
        gains = scores @ products[-1] / rss
        gradient = member @ np.diag(products) - self.df * gains
        hessian = self.df * (2 * scores @ products @ scores.T / rss - np.outer(gains, gains))
        hessian -= member @ products**2 @ member.T
        jacobian = np.exp(point) / scale
        gradient *= jacobian
        hessian = hessian * np.outer(jacobian, jacobian) + np.diag(gradient)
        return self.df * np.log(rss / reduced[-1, -1]) + log_det, gradient, hessian

    def _one_term_objective(self, ratios: dict[str, float]) -> Objective:
        """A much faster ``_objective`` for a model with one random term.

        That term's spectrum depends on no other ratio, so it is computed only once.
        """
        reduced, _, sizes = self._reduced
        [(name, size)] = sizes.items()
        spectrum = self.spectrum(name, ratios)
        eigenvalues = spectrum.eigenvalues / size

        def objective(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            ratio = math.expm1(point[0])
            shrunk = eigenvalues / (1 + ratio * eigenvalues)
            rss = max(spectrum.rss - ratio * (shrunk @ spectrum.squares), 1e-14 * reduced[-1, -1])
            gains = shrunk * shrunk / eigenvalues * spectrum.squares / rss
            gain, jacobian = gains.sum(), 1 + ratio
            slope = (shrunk.sum() - self.df * gain) * jacobian
            curvature = (
                self.df * (2 * gains @ shrunk - gain**2) - shrunk @ shrunk
            ) * jacobian**2 + slope
            value = self.df * math.log(rss / reduced[-1, -1])
            return (
                value + np.log1p(ratio * eigenvalues).sum(),
                np.array([slope]),
                np.array([[curvature]]),
            )

        return objective

    def system(self, ratios: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The columns in use at these ratios, and the matrix of Henderson's equations."""
        active = [name for name in self.random if ratios[name] > 0]
        used = np.concatenate([self.estimable, *(self.random[name] for name in active)])
        penalty = [np.full(len(self.random[name]), 1 / ratios[name]) for name in active]
        diagonal = np.concatenate([np.zeros(len(self.estimable)), *penalty])
        return used, self.gram[used][:, used] + np.diag(diagonal)


def _half_solve(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse Cholesky factor of ``matrix`` times ``right``, and its log determinant."""
    factor, failed = dpotrf(matrix, lower=1)
    if failed:
        raise ValueError(
            "The model's columns are almost collinear, so it cannot be fitted. Use fewer "
            + option("knots or covariates.", "covariates.")
        )
    return dtrsm(1.0, factor, right, lower=1), 2 * float(np.log(np.diag(factor)).sum())


# Checks on the whitened residuals, which should be independent and normal.

# A check fails only if the departure is both beyond chance and large enough to matter.
_CHANCE = 0.005
INFLUENCE_DAYS = 5


@dataclass(frozen=True)
class Check:
    """A measure that is 0 when the model holds, with its p-value.

    A departure is large enough to mislead the spectral null if it exceeds ``matters``.
    """

    meaning: str
    value: float
    p_value: float
    matters: float

    def fails(self, n_directions: int) -> bool:
        return self.p_value < _CHANCE / n_directions and abs(self.value) > self.matters


ResidualChecks = dict[str, Check]


def check_residuals(trial: Trial, residual: np.ndarray) -> ResidualChecks:
    """Measure the departures that mislead the spectral null.

    A measure is NaN if the design cannot estimate it.
    """
    values = residual / (np.sqrt(np.mean(residual**2)) or 1.0)
    neighbours = (values[1:] * values[:-1])[np.diff(trial.cell) == 0]
    serial = serial_p = np.nan
    if len(neighbours):
        serial = neighbours.mean()
        serial_p = 2 * special.ndtr(-abs(serial) * np.sqrt(len(neighbours)))

    def shared_within(group: np.ndarray) -> tuple[float, float]:
        """The share of variance that groups have in common, by one-way analysis of variance."""
        sizes = np.bincount(group)
        between, within = len(sizes) - 1, len(values) - len(sizes)
        if between < 1 or within < 1:
            return np.nan, np.nan
        explained = np.sum(np.bincount(group, values - values.mean()) ** 2 / sizes)
        ratio = explained / between / max((len(values) * values.var() - explained) / within, 1e-12)
        return (ratio - 1) / (ratio - 1 + sizes.mean()), special.fdtrc(between, within, ratio)

    squares = values * values
    kurtosis = np.mean(squares * squares) - 3
    # The sample kurtosis is itself skewed; on this scale it is close to normal.
    tail_score = (
        3 * (1 - np.exp(-kurtosis / 3)) / np.sqrt(24 / len(values) + (8 / len(values)) ** 2)
    )
    # With equal variances, a subject's sum of m squares is chi-square with m degrees of freedom.
    # Its squared z score then has mean 1 and variance 2 + 12 / m.
    by_subject = trial.subject_sums(squares)
    unequal = np.sum((by_subject - trial.sizes) ** 2 / (2 * trial.sizes))
    spread = np.sqrt(max(2 * (unequal - trial.n_subjects), 0) / len(values))
    unequal_sd = np.sqrt(np.sum(2 + 12 / trial.sizes))
    return {
        "serial_correlation": Check("correlation from day to day", serial, serial_p, 0.05),
        "subject_period_share": Check(
            "shifts of a subject's level between periods", *shared_within(trial.cell), 0.01
        ),
        "period_share": Check(
            "drift from period to period", *shared_within(trial.period * trial.ordered), 0.0
        ),
        "variance_spread": Check(
            "variances that differ between subjects",
            spread,
            special.ndtr((trial.n_subjects - unequal) / unequal_sd),
            0.3,
        ),
        "excess_kurtosis": Check("heavy tails", kurtosis, special.ndtr(-tail_score), 1.0),
    }


def subject_influence(shifts: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    """How far each subject moves a treatment curve, in standard errors.

    The shift is the root mean square over ``INFLUENCE_DAYS`` days, for the arm where it is largest.
    ``shifts`` has each subject's part of each arm's curve on those days.
    """
    shifts = shifts / np.where(standard_errors > 0, standard_errors, np.inf)
    squares = (
        shifts.reshape(len(shifts), len(standard_errors) // INFLUENCE_DAYS, INFLUENCE_DAYS) ** 2
    )
    return np.sqrt(squares.mean(axis=2).max(axis=1, initial=0))


# Fitting the mixed model to the projections on each direction.

PILOT_COMPONENTS = 4


@dataclass(frozen=True)
class Response:
    """One projection, standardised, with the covariance fitted to its pilot residuals."""

    values: np.ndarray
    centre: float
    scale: float
    residual: np.ndarray
    covariance: Covariance

    def whiten(self, trial: Trial, matrix: np.ndarray) -> np.ndarray:
        return whiten(self.covariance, trial, np.column_stack([matrix, self.values]))

    def model(self, trial: Trial, columns: Columns) -> tuple[MixedProblem, Precision]:
        """The mixed model with these columns, and the V⁻¹ that weights it."""
        precision = Precision.of(self.covariance, trial)
        gram = precision.gram(np.column_stack([columns.matrix, self.values]))
        return MixedProblem(gram, columns.fixed, columns.random, trial.n_curves), precision


def standardise(projections: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns with mean 0 and variance 1, and their centres and scales."""
    centres, scales = projections.mean(axis=0), projections.std(axis=0)
    constant = np.flatnonzero(scales <= 1e-14 * np.abs(centres))
    if len(constant):
        raise ValueError(f"Projection {constant[0]} is constant: there is nothing to fit in it.")
    return (projections - centres) / scales, centres, scales


def prepare_responses(
    trial: Trial, layout: MixedColumns, projections: np.ndarray, covariance: str
) -> list[Response]:
    """Standardise each projection, and fit its covariance to the residuals of a pilot fit."""
    matrix = layout.build(trial, leading=PILOT_COMPONENTS).matrix
    return responses_given(trial, matrix, projections, covariance)


def responses_given(
    trial: Trial, matrix: np.ndarray, projections: np.ndarray, covariance: str
) -> list[Response]:
    """The same for a pilot fit with these columns."""
    standard, centres, scales = standardise(projections)
    residuals = pilot_residuals(trial, matrix, standard)
    covariances = fit_covariances(covariance, trial, residuals)
    parts = zip(standard.T.copy(), centres, scales, residuals.T.copy(), covariances)
    return [Response(*part) for part in parts]


@dataclass(frozen=True)
class MixedFit:
    """The REML fit, in the standardised response's units."""

    layout: MixedColumns
    centre: float
    scale: float
    covariance: Covariance
    problem: MixedProblem
    ratios: dict[str, float]
    converged: bool
    coefficients: np.ndarray
    checks: ResidualChecks
    influence: np.ndarray
    # Each subject's part of C'V⁻¹r, for the columns C.
    subject_scores: np.ndarray | None = None

    @cached_property
    def rss(self) -> float:
        return self.problem.rss(self.ratios)

    @property
    def variance(self) -> float:
        return self.rss / self.problem.df

    def predict(self, trial: Trial) -> np.ndarray:
        return self.centre + self.scale * (self.layout.build(trial).matrix @ self.coefficients)

    def effect(self, name: str, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A term's curve and its standard error."""
        weights = _curve_weights(self.layout, self.problem, name, days)
        estimate = self.scale * weights @ self.coefficients
        return estimate + (self.centre if name == "mean" else 0), self.standard_errors(weights)

    def standard_errors(self, weights: np.ndarray) -> np.ndarray:
        """Of w'β for each row w: the larger of the model's and the one clustered by subject.

        With Henderson's matrix A = C'C + D, the model's variance is σ² w'A⁻¹w (Ruppert, Wand and
        Carroll, 2003, Semiparametric Regression, Section 6.4). Its part from D allows for the
        smoothing's bias. The part from C'C is too small if subjects respond unequally, so the
        clustered variance has the subjects' scores in its place.
        """
        used, system = self.problem.system(self.ratios)
        solved = np.linalg.solve(system, weights[:, used].T)
        variances = self.variance * np.sum(weights[:, used].T * solved, axis=0)
        if (scores := self.subject_scores) is not None:
            modelled = np.sum(solved * (self.problem.gram[used][:, used] @ solved), axis=0)
            clustered = np.sum((scores[:, used] @ solved) ** 2, axis=0)
            clustered *= len(scores) / max(len(scores) - 1, 1)
            variances += np.maximum(clustered - self.variance * modelled, 0)
        return self.scale * np.sqrt(variances)


def fit_mixed(trial: Trial, layout: MixedColumns, columns: Columns, response: Response) -> MixedFit:
    """Whiten the data, estimate the variance ratios, and check the residuals."""
    problem, precision = response.model(trial, columns)
    ratios, converged = problem.solve()
    used, system = problem.system(ratios)
    spline = layout.day_spline
    days = spline.low + spline.span * (np.arange(INFLUENCE_DAYS) + 0.5) / INFLUENCE_DAYS
    curves = [_curve_weights(layout, problem, c.treatment, days) for c in layout.terms.contrasts]
    # One solve gives the coefficients, and each curve's weights on the subjects' scores.
    targets = np.vstack([problem.gram[-1, :-1], *curves]).T
    solved = np.zeros(targets.shape)
    solved[used] = np.linalg.solve(system, targets[used])
    residual = response.values - columns.matrix @ solved[:, 0]
    scores = trial.subject_sums(columns.matrix, precision.times(residual))
    whitened = whiten(response.covariance, trial, residual[:, None])[:, 0]
    standard_errors = np.sqrt(np.sum(targets * solved, axis=0)[1:] * np.mean(whitened**2))
    return MixedFit(
        layout,
        response.centre,
        response.scale,
        response.covariance,
        problem,
        ratios,
        converged,
        solved[:, 0].copy(),
        check_residuals(trial, whitened),
        subject_influence(scores @ solved[:, 1:], standard_errors),
        scores,
    )


def _curve_weights(
    layout: MixedColumns, problem: MixedProblem, name: str, days: np.ndarray
) -> np.ndarray:
    spline = layout.spline(name)
    weights = np.zeros((len(days), len(problem.gram) - 1))
    weights[:, problem.fixed[name][: spline.degree + 1]] = spline.polynomial(days)
    weights[:, problem.random[name]] = spline.truncated(days)
    return weights
