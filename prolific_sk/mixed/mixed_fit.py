"""Fitting the mixed model to the projections on each direction."""

from dataclasses import dataclass
from functools import cached_property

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
    Precision,
    pilot_residuals,
    whiten,
)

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
    # Each subject's part of C'V⁻¹r, for the columns C. Earlier releases did not store it.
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
