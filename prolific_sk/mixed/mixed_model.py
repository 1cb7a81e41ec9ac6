"""SmoothMixedModel: the effect over the days, in one projection."""

from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from prolific_sk.data.covariates import check_levels
from prolific_sk.data.curves import check_curves
from prolific_sk.data.frames import pair_as_pandas
from prolific_sk.data.terms import Terms, find_terms
from prolific_sk.data.trial import Trial, check_design
from prolific_sk.formatting import listing
from prolific_sk.mixed.mixed_columns import MixedColumns, mixed_columns
from prolific_sk.mixed.mixed_fit import MixedFit, fit_mixed, prepare_responses
from prolific_sk.notes import Note, emit, tell
from prolific_sk.parallel import one_blas_thread
from prolific_sk.parameters import check_choice, check_count, check_share
from prolific_sk.surfaces.bands import t_multiplier


class SmoothMixedModel(RegressorMixin, BaseEstimator):
    """Penalised splines in day for the mean, treatment and carryover of one number per curve.

    Each term is a polynomial, as fixed effects, plus truncated powers, as random effects with a
    variance ratio of their own. The data are whitened with an estimated within-subject
    covariance, and the ratios are then found by REML.

    Parameters
    ----------
    n_knots : int or "auto", default="auto"
        Knots at quantiles of the days. "auto" is a quarter of the distinct days, from 20 to 40.
    degree : int, default=1
    covariance : {"nested", "smooth", "independent"}, default="nested"
        "nested" has a subject level and slope, a subject-by-period level and serial
        correlation. "smooth" is the paper's.
    period_effects : bool, default=True
        Give each period a level of its own.

    Attributes
    ----------
    variance_ratios_ : Series
        By term: the variance of the spline's coefficients over the residual variance.
    fixed_effects_ : Series
        The polynomials, in the day scaled to 0..1, then the periods and covariates. NaN where
        the design cannot estimate one.
    rss_, residual_variance_ : float
        In the data's units, whitened with the covariance scaled to a nugget of 1.
    converged_ : bool
    terms_, notes_ : list of str
        The terms fitted, and why any was left out.
    diagnostics_ : DataFrame
        Checks on the whitened residuals, each with its p-value.

    Examples
    --------
    >>> from prolific_sk import SmoothMixedModel, make_crossover
    >>> curves, design = make_crossover(n_subjects=20, effect=0.2, random_state=0)
    >>> model = SmoothMixedModel().fit(design, curves.mean(axis=1))
    >>> model.effect("treatment", [0.3])["estimate"].round(1).tolist()
    [1.2]
    """

    def __init__(
        self,
        n_knots: int | str = "auto",
        degree: int = 1,
        covariance: str = "nested",
        period_effects: bool = True,
    ) -> None:
        self.n_knots = n_knots
        self.degree = degree
        self.covariance = covariance
        self.period_effects = period_effects

    @one_blas_thread()
    def fit(self, X: pd.DataFrame, y: ArrayLike) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame
            The design.
        y : array of shape (n_curves,)
            One projection. Rows where it is NaN are left out, with a warning.

        Returns
        -------
        self
        """
        X, y = pair_as_pandas(X, y)
        trial, projection = _read(X, y)
        validate_data(self, X.iloc[:1], skip_check_array=True)
        layout = self.layout(trial, find_terms(trial, self.period_effects))
        [response] = prepare_responses(trial, layout, projection[:, None], self.covariance)
        return self.adopt(fit_mixed(trial, layout, layout.build(trial), response))

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid."""
        if not (isinstance(self.n_knots, str) and self.n_knots == "auto"):
            check_count("n_knots, if not 'auto',", self.n_knots)
        check_count("degree", self.degree)
        check_choice("degree", self.degree, (1, 2, 3))
        check_choice("covariance", self.covariance, ("nested", "smooth", "independent"))
        check_choice("period_effects", self.period_effects, (True, False))

    def layout(self, trial: Trial, terms: Terms) -> MixedColumns:
        """The model's columns for a checked design. A test shares them among its directions."""
        self.check_params()
        return mixed_columns(
            trial,
            terms,
            n_knots=self.n_knots,
            degree=self.degree,
            period_effects=self.period_effects,
        )

    def adopt(self, fit: MixedFit) -> Self:
        """Set the fitted attributes from ``fit``, which was made with this model's ``layout``."""
        if not fit.converged:
            emit(
                Note("not-converged", "REML did not converge. Try fewer knots.", ConvergenceWarning)
            )
        self._fit = fit
        self.n_subjects_ = len(fit.influence)
        nugget = fit.covariance.nugget
        self.variance_ratios_ = pd.Series(fit.ratios, name="variance_ratio") / nugget
        self.fixed_effects_ = _fixed_effects(fit)
        self.rss_ = float(fit.scale**2 * nugget * fit.rss)
        self.residual_variance_ = self.rss_ / fit.problem.df
        self.converged_ = fit.converged
        self.terms_ = list(fit.ratios)
        self.notes_ = list(fit.layout.terms.notes)
        self.diagnostics_ = pd.DataFrame(
            [(check.value, check.p_value) for check in fit.checks.values()],
            index=list(fit.checks),
            columns=["value", "p_value"],
        )
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        """The mean for each row of a design, without any subject's own level.

        Parameters
        ----------
        X : DataFrame
            A design.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        check_is_fitted(self)
        trial = self._fit.layout.terms.check_new(X)
        check_levels(self._fit.layout.adjustments, trial)
        return trial.unsort(self._fit.predict(trial))

    def effect(
        self, term: Hashable = "treatment", days: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A term's curve over the days. Its standard errors rest on the covariance model.

        Parameters
        ----------
        term : str, default="treatment"
            One of ``terms_``, or an arm's name.
        days : array, optional
            In the design's units (those of ``mean_axis`` for a mean that is smooth in it). By
            default 21, evenly spaced.
        level : float, default=0.95

        Returns
        -------
        DataFrame
            ``day``, ``estimate``, ``standard_error``, and ``lower`` and ``upper``, the pointwise
            confidence interval.
        """
        check_is_fitted(self)
        check_share("level", level)
        name = self._fit.layout.terms.resolve(term, ["mean"])
        spline = self._fit.layout.spline(name)
        if days is None:
            days = spline.low + spline.span * np.linspace(0, 1, 21) if spline.degree else [np.nan]
        days = np.atleast_1d(np.asarray(days, dtype=float))
        if spline.degree and not np.all(np.abs(spline.scale(days) - 0.5) <= 0.55):
            raise ValueError(
                f"days must lie between {spline.low:g} and {spline.low + spline.span:g}, as in "
                "the design."
            )
        estimate, standard_error = self._fit.effect(name, np.nan_to_num(days))
        half_width = t_multiplier(self.n_subjects_, level) * standard_error
        return pd.DataFrame(
            {
                "day": days,
                "estimate": estimate,
                "standard_error": standard_error,
                "lower": estimate - half_width,
                "upper": estimate + half_width,
            }
        )


def _read(design: pd.DataFrame, projection: ArrayLike | None) -> tuple[Trial, np.ndarray]:
    trial = check_design(design, blind=projection is None)
    if projection is None:
        raise ValueError("SmoothMixedModel requires y to be passed, but the target y is None.")
    if isinstance(projection, pd.Series):
        projection = projection.to_frame("projection")
    elif not isinstance(projection, pd.DataFrame) and np.ndim(projection) == 1:
        projection = np.asanyarray(projection)[:, None]  # keeps a mask
    curves = check_curves(None, projection, design)
    if curves.values.shape[1] != 1:
        raise ValueError(f"y must be one projection, but it has {curves.values.shape[1]} columns.")
    if curves.empty.any():
        tell(
            "empty-curves",
            f"y is missing in rows {listing(design.index[curves.empty])}, which were left out.",
        )
        trial = check_design(design[~curves.empty])
    return trial, curves.values[~curves.empty, 0][trial.order].astype(float)


def _fixed_effects(fit: MixedFit) -> pd.Series:
    values = np.full(len(fit.coefficients), np.nan)
    values[fit.problem.estimable] = fit.scale * fit.coefficients[fit.problem.estimable]
    effects: dict[str, float] = {}
    for name, places in fit.problem.fixed.items():
        axis = "mean_axis" if name == "mean" and fit.layout.uses_mean_axis else "day"
        labels = [name, f"{name}:{axis}", f"{name}:{axis}^2", f"{name}:{axis}^3"]
        effects |= dict(zip(labels[: fit.layout.spline(name).degree + 1], values[places]))
    effects["mean"] += fit.centre
    places = fit.problem.fixed["mean"][fit.layout.mean_spline.degree + 1 :]
    for item, value in zip(fit.layout.adjustments, values[places]):
        effects[item.name] = value / item.scale
        effects["mean"] -= np.nan_to_num(value) * item.centre / item.scale
    return pd.Series(effects, name="estimate")
