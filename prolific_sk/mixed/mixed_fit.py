"""Fitting the mixed model to the projections on each direction."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from prolific_sk.data.trial import Trial
from prolific_sk.mixed.covariance import Covariance, fit_covariances
from prolific_sk.mixed.diagnostics import (
    INFLUENCE_DAYS,
    ResidualChecks,
    check_residuals,
    subject_influence,
)
from prolific_sk.mixed.mixed_columns import Columns, MixedColumns
from prolific_sk.mixed.reml import MixedProblem
from prolific_sk.mixed.whitening import (
    inverse_factors,
    log_density,
    pilot_residuals,
    whiten,
    whitened_gram,
)

PILOT_COMPONENTS = 4
# The whitening factors are needed twice. If they have more values than this, they are computed
# again and not kept, to save memory.
_KEPT_FACTOR_VALUES = 5_000_000


@dataclass(frozen=True)
class Response:
    """One projection, standardised, with the covariance fitted to its pilot residuals."""

    values: np.ndarray
    centre: float
    scale: float
    residual: np.ndarray
    covariance: Covariance

    def whiten(self, trial: Trial, matrix: np.ndarray) -> np.ndarray:
        return whiten(inverse_factors(self.covariance, trial), matrix, self.values)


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

    @cached_property
    def rss(self) -> float:
        return self.problem.rss(self.ratios)

    @property
    def variance(self) -> float:
        return self.rss / self.problem.df

    def predict(self, trial: Trial) -> np.ndarray:
        return self.centre + self.scale * (self.layout.build(trial).matrix @ self.coefficients)

    def log_likelihood(self, trial: Trial, projection: np.ndarray) -> float:
        """The log-likelihood of new subjects' projections under the fitted model."""
        residual = projection - self.predict(trial)
        return log_density(self.covariance, trial, residual, self.scale**2 * self.variance)

    def effect(self, name: str, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A term's curve and its standard error, which allows for the smoothing's bias.

        The variance of w'β is σ² w'(C'C + D)⁻¹w, with Henderson's matrix C'C + D (Ruppert, Wand
        and Carroll, 2003, Semiparametric Regression, Section 6.4).
        """
        weights = _curve_weights(self.layout, self.problem, name, days)
        used, system = self.problem.system(self.ratios)
        variances = np.sum(weights[:, used].T * np.linalg.solve(system, weights[:, used].T), axis=0)
        estimate = self.scale * weights @ self.coefficients
        if name == "mean":
            estimate += self.centre
        return estimate, self.scale * np.sqrt(self.variance * variances)


def fit_mixed(trial: Trial, layout: MixedColumns, columns: Columns, response: Response) -> MixedFit:
    """Whiten the data, estimate the variance ratios, and check the residuals."""
    factors = partial(inverse_factors, response.covariance, trial)
    if np.sum(trial.sizes**2) <= _KEPT_FACTOR_VALUES:
        factors = partial(iter, list(factors()))
    gram = whitened_gram(factors(), columns.matrix, response.values)
    problem = MixedProblem(gram, columns.fixed, columns.random, trial.n_curves)
    ratios, converged = problem.solve()
    used, system = problem.system(ratios)
    spline = layout.day_spline
    days = spline.low + spline.span * (np.arange(INFLUENCE_DAYS) + 0.5) / INFLUENCE_DAYS
    curves = [_curve_weights(layout, problem, c.treatment, days) for c in layout.terms.contrasts]
    # One solve gives the coefficients, and each curve's weights on the whitened response.
    targets = np.vstack([problem.gram[-1, :-1], *curves]).T
    solved = np.zeros(targets.shape)
    solved[used] = np.linalg.solve(system, targets[used])
    whitened = whiten(factors(), columns.matrix @ solved, response.values)
    residual = whitened[:, -1] - whitened[:, 0]
    standard_errors = np.sqrt(np.sum(targets * solved, axis=0)[1:] * np.mean(residual**2))
    return MixedFit(
        layout,
        response.centre,
        response.scale,
        response.covariance,
        problem,
        ratios,
        converged,
        solved[:, 0].copy(),
        check_residuals(trial, residual),
        subject_influence(trial, whitened[:, 1:-1], residual, standard_errors),
    )


def _curve_weights(
    layout: MixedColumns, problem: MixedProblem, name: str, days: np.ndarray
) -> np.ndarray:
    spline = layout.spline(name)
    weights = np.zeros((len(days), len(problem.gram) - 1))
    weights[:, problem.fixed[name][: spline.degree + 1]] = spline.polynomial(days)
    weights[:, problem.random[name]] = spline.truncated(days)
    return weights
