"""SmoothMixedModel: the effect over the days, in each projection."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from prolific_sk._formatting import listing
from prolific_sk._method.mixed_fit import (
    MixedColumns,
    MixedFit,
    fit_mixed,
    mixed_columns,
    prepare_responses,
)
from prolific_sk._notes import Note, emit, tell
from prolific_sk._parallel import one_blas_thread
from prolific_sk._parameters import check_choice, check_count, check_share
from prolific_sk._stored import Stored
from prolific_sk._surfaces.bands import t_multiplier
from prolific_sk._trial.columns import pair_as_pandas
from prolific_sk._trial.curves import check_curves
from prolific_sk._trial.design import Trial, check_design
from prolific_sk._trial.terms import Terms, check_levels, find_terms


class SmoothMixedModel(Stored, RegressorMixin, BaseEstimator):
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
    coefficients_ : DataFrame
        A row for each fixed effect, with ``estimate``, ``standard_error``, and ``lower`` and
        ``upper``, the 95% confidence interval. These allow subjects to respond unequally.
    estimators_ : list of SmoothMixedModel
        If ``y`` has several columns, the model of each. The tables here then have the projection
        as a further index level, and the other attributes an entry or a column for each.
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
            The design. As for any regressor, all its columns are used: further ones are covariates.
        y : array of shape (n_curves,) or (n_curves, n_projections)
            Each column gets a model of its own. Rows without a value are left out, with a warning.

        Returns
        -------
        self
        """
        X, y = pair_as_pandas(X, y)
        trial, projections, names = _read(X, y)
        self.__dict__.pop("estimators_", None)
        validate_data(self, X.iloc[:1], skip_check_array=True)
        layout = self.layout(trial, find_terms(trial, self.period_effects))
        responses = prepare_responses(trial, layout, projections, self.covariance)
        fits = list(map(partial(fit_mixed, trial, layout, layout.build(trial)), responses))
        self.adopt(fits[0])
        if len(fits) == 1:
            return self
        self.estimators_ = [clone(self).adopt(fit) for fit in fits]
        self._names = pd.Index(names, name="projection", tupleize_cols=False)
        for name in ("variance_ratios_", "fixed_effects_"):
            parts = [getattr(model, name) for model in self.estimators_]
            setattr(self, name, pd.concat(parts, axis=1, keys=self._names))
        for name in ("rss_", "residual_variance_", "converged_"):
            setattr(self, name, np.array([getattr(model, name) for model in self.estimators_]))
        self.diagnostics_ = self._stacked(lambda model: model.diagnostics_)
        return self

    def _stacked(self, table: Callable[["SmoothMixedModel"], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(map(table, self.estimators_), keys=self._names)

    @property
    def coefficients_(self) -> pd.DataFrame:
        check_is_fitted(self)
        if hasattr(self, "estimators_"):
            return self._stacked(lambda model: model.coefficients_)
        estimates, weights = _fixed_effects(self._fit)
        standard_errors = np.where(estimates.isna(), np.nan, self._fit.standard_errors(weights))
        table = self._with_interval(estimates.to_numpy(), standard_errors, 0.95)
        return table.set_axis(estimates.index.rename("term"))

    def _with_interval(
        self, estimate: np.ndarray, standard_error: np.ndarray, level: float
    ) -> pd.DataFrame:
        half_width = t_multiplier(self.n_subjects_, level) * standard_error
        ends = {"lower": estimate - half_width, "upper": estimate + half_width}
        return pd.DataFrame({"estimate": estimate, "standard_error": standard_error} | ends)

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
        self.fixed_effects_ = _fixed_effects(fit)[0]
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
        ndarray of shape (n_rows,) or (n_rows, n_projections)
        """
        check_is_fitted(self)
        if hasattr(self, "estimators_"):
            return np.column_stack([model.predict(X) for model in self.estimators_])
        trial = self._fit.layout.terms.check_new(X)
        check_levels(self._fit.layout.adjustments, trial)
        return trial.unsort(self._fit.predict(trial))

    def effect(
        self, term: Hashable = "treatment", days: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A term's curve over the days. Its standard errors allow subjects to respond unequally.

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
        if hasattr(self, "estimators_"):
            return self._stacked(lambda model: model.effect(term, days, level))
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
        table = self._with_interval(*self._fit.effect(name, np.nan_to_num(days)), level)
        table.insert(0, "day", days)
        return table

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _read(design: pd.DataFrame, y: ArrayLike | None) -> tuple[Trial, np.ndarray, list[Hashable]]:
    """The trial, the projections in its order, and their names."""
    is_design = [isinstance(t, pd.DataFrame) and "subject" in t for t in (design, y)]
    if is_design == [False, True]:
        raise ValueError(
            "SmoothMixedModel takes the design first and the projections second, so it cannot "
            "follow MarginalFPCA in a Pipeline. To estimate, write SmoothMixedModel().fit(design, "
            "MarginalFPCA().fit_transform(curves, design)). To test, write "
            "PROLIFICTest(fpca=MarginalFPCA(), model=SmoothMixedModel()).fit(curves, design)."
        )
    trial = check_design(design, blind=y is None)
    if y is None:
        raise ValueError("SmoothMixedModel requires y to be passed, but the target y is None.")
    if isinstance(y, pd.Series):
        y = y.to_frame("projection")
    elif not isinstance(y, pd.DataFrame) and np.ndim(y) == 1:
        y = np.asanyarray(y)[:, None]  # keeps a mask
    curves = check_curves(None, y, design)
    if (partial_rows := (curves.n_missing > 0) & ~curves.empty).any():
        raise ValueError(
            f"y has only some of its projections in rows {listing(design.index[partial_rows])}. "
            "Leave out those rows, or fit each column alone."
        )
    if curves.empty.any():
        tell(
            "empty-curves",
            f"y is missing in rows {listing(design.index[curves.empty])}, which were left out.",
        )
        trial = check_design(design[~curves.empty])
    names = curves.labels or list(range(curves.values.shape[1]))
    return trial, curves.values[~curves.empty][trial.order].astype(float), names


def _fixed_effects(fit: MixedFit) -> tuple[pd.Series, np.ndarray]:
    """The fixed effects in the data's units, and their weights on the model's coefficients."""
    unit = np.eye(len(fit.coefficients))
    weights: dict[str, np.ndarray] = {}
    for name, places in fit.problem.fixed.items():
        axis = "mean_axis" if name == "mean" and fit.layout.uses_mean_axis else "day"
        labels = [name, f"{name}:{axis}", f"{name}:{axis}^2", f"{name}:{axis}^3"]
        weights |= dict(zip(labels[: fit.layout.spline(name).degree + 1], unit[places]))
    places = fit.problem.fixed["mean"][fit.layout.mean_spline.degree + 1 :]
    for item, row in zip(fit.layout.adjustments, unit[places]):
        weights[item.name] = row / item.scale
        weights["mean"] = weights["mean"] - row * item.centre / item.scale
    matrix = np.array(list(weights.values()))
    effects = pd.Series(fit.scale * matrix @ fit.coefficients, list(weights), name="estimate")
    effects["mean"] += fit.centre
    return effects.where(matrix[:, fit.problem.estimable].any(axis=1)), matrix
