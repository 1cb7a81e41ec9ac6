"""FunctionalCrossoverModel: how large the effect is, and where."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prolific_sk.curves.chunks import project, row_chunks
from prolific_sk.curves.observations import read_observations
from prolific_sk.design.covariates import check_levels
from prolific_sk.design.terms import find_terms
from prolific_sk.design.trial import Trial, check_design
from prolific_sk.exceptions import AssumptionWarning
from prolific_sk.parallel import one_blas_thread
from prolific_sk.parameters import RandomState, check_choice, check_count, check_share, draw_seed
from prolific_sk.smoothing.basis import spline_basis
from prolific_sk.smoothing.grid import Grid
from prolific_sk.stored import StoredEstimator
from prolific_sk.surfaces import bands
from prolific_sk.surfaces.columns import surface_columns
from prolific_sk.surfaces.fitting import Surfaces, level_shares, smooth_surfaces

_MOST_LISTED_DAYS = 60
_FEW_SUBJECTS = 10


class FunctionalCrossoverModel(StoredEstimator):
    """Surfaces over position and day for the mean, the treatment and the carryover.

    This is the paper's model (1), as tensor P-splines smoothed by REML, with a curve for each
    covariate and period. Standard errors come from leaving out one subject at a time.

    Parameters
    ----------
    n_grid_knots, n_day_knots : int, default=20 and 5
        B-splines along the curve and along the days; fewer if there are fewer distinct values.
    grid : array, optional
        The columns' positions, as numbers or clock times, if their labels do not give them.
    period_effects : bool, default=True
        Fit a curve for each period.
    subject_levels : bool, default=True
        Take each subject's own mean curve out of the contrasts. With this and
        ``period_effects`` False, the fit is the paper's, and that of
        ``MarginalFPCA(blind=False)``.
    random_state : int, default=0
        Seeds the sign flips that set the width of simultaneous bands.

    Attributes
    ----------
    terms_ : list of str
        The names that ``effect`` takes.
    grid_ : ndarray
        The positions; clock times are in hours.
    clock_ : bool
        Whether the positions are clock times.
    arm_terms_, carryover_terms_ : dict
        By active arm, the name of its term; the second lacks arms with no carryover term.
    covariate_terms_ : list of str
    uses_mean_axis_ : bool
    notes_ : list of str
        Terms that the design cannot estimate, and why.
    converged_ : bool

    Examples
    --------
    >>> from prolific_sk import FunctionalCrossoverModel, make_crossover
    >>> curves, design = make_crossover(n_subjects=20, effect=0.2, random_state=0)
    >>> model = FunctionalCrossoverModel().fit(curves, design)
    >>> model.effect("treatment", days=[0.3]).columns[:5].tolist()
    ['day', 'position', 'estimate', 'lower', 'upper']
    >>> bool(model.effect_size("treatment")["lower"] > 0)
    True
    """

    def __init__(
        self,
        n_grid_knots: int = 20,
        n_day_knots: int = 5,
        grid: Any = None,
        *,
        period_effects: bool = True,
        subject_levels: bool = True,
        random_state: RandomState = 0,
    ) -> None:
        self.n_grid_knots = n_grid_knots
        self.n_day_knots = n_day_knots
        self.grid = grid
        self.period_effects = period_effects
        self.subject_levels = subject_levels
        self.random_state = random_state

    @one_blas_thread()
    def fit(self, X: Any, y: pd.DataFrame) -> Self:
        """Fit the surfaces.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
            The curves.
        y : DataFrame
            The design.

        Returns
        -------
        self
        """
        check_count("n_grid_knots", self.n_grid_knots)
        check_count("n_day_knots", self.n_day_knots)
        check_choice("period_effects", self.period_effects, (True, False))
        check_choice("subject_levels", self.subject_levels, (True, False))
        data = read_observations(self, X, y, grid=self.grid)
        trial, grid = data.trial(), data.grid
        terms = find_terms(trial, self.period_effects)
        if trial.n_subjects < 3:
            raise ValueError(
                "Bands need at least 3 subjects, as the subject is the independent unit."
            )
        columns = surface_columns(trial, terms, self.n_day_knots, self.period_effects)
        basis = spline_basis(grid.scaled, self.n_grid_knots)
        functions = basis(grid.scaled)
        evenly = np.full((len(grid), 1), 1 / len(grid))
        projection = project(data.values, functions * evenly, evenly, trial.order)
        matrix, coefficients = columns.matrix(trial), projection.coefficients
        total = projection.squares.sum()
        if self.subject_levels:
            shares = level_shares(trial, matrix, coefficients)
            level_squares = _level_squares(data.values, trial, projection.origin)
            total -= np.sum((1 - (1 - shares) ** 2) * trial.sizes * level_squares)
            matrix = matrix - shares[trial.subject, None] * trial.subject_means(matrix)
            coefficients -= shares[trial.subject, None] * trial.subject_means(coefficients)
        fit = smooth_surfaces(columns, matrix, coefficients, total, basis, len(grid))
        if not fit.converged:
            warnings.warn("REML for the surfaces did not converge.", ConvergenceWarning, 2)

        self._grid = grid
        self._surfaces = Surfaces(columns, functions, fit, projection.origin)
        self._changes = bands.jackknife(trial, matrix, coefficients, fit)
        # A term's average over the days is its coefficients times their mean basis functions.
        averages = np.zeros((matrix.shape[1], len(columns.places)))
        for average, (name, place) in zip(averages.T, columns.places.items()):
            average[place] = self._day_weights(name, self._days(name, None)).mean(axis=0)
        self._effective = dict(
            zip(columns.places, bands.effective_subjects(trial, matrix, averages))
        )
        _warn_if_few(min(self._effective[contrast.treatment] for contrast in terms.contrasts))
        self._seed = draw_seed(self.random_state)
        self.grid_ = grid.positions
        self.terms_ = list(columns.places)
        self.notes_ = list(terms.notes)
        self.converged_ = fit.converged
        self.n_subjects_, self.n_curves_ = trial.n_subjects, trial.n_curves
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        """The mean curve for each row of a design, without any subject's own level.

        Parameters
        ----------
        X : DataFrame
            A design.

        Returns
        -------
        ndarray of shape (n_rows, n_points)
        """
        check_is_fitted(self)
        trial, surfaces = check_design(X), self._surfaces
        check_levels(surfaces.columns.adjustments, trial)
        return trial.unsort(surfaces.predict(trial)) @ surfaces.functions.T + surfaces.origin

    @one_blas_thread()
    def effect(
        self, term: Any = "treatment", days: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A term's surface or curve, with its bands.

        Parameters
        ----------
        term : str, default="treatment"
            One of ``terms_``, or an arm's name. A covariate's curve is per unit of it.
        days : array, optional
            In the design's units. By default the observed days, or 21 evenly spaced ones if
            there are more than 60.
        level : float, default=0.95

        Returns
        -------
        DataFrame
            ``day``, ``position``, ``estimate``; ``lower`` and ``upper``, a band that holds for
            the whole surface at once, whichever days are asked for; ``standard_error``,
            ``pointwise_lower`` and ``pointwise_upper``. ``day`` is NaN for a single curve.
        """
        check_share("level", level)
        name = self.term_name(term)
        shown = self._days(name, days)
        estimate, changes = self._evaluate(name, self._day_weights(name, shown))
        functions = self._surfaces.functions
        estimate = (estimate @ functions.T).ravel()
        spread = np.einsum("sdj,sdk->djk", changes, changes, optimize=True)
        error = np.sqrt(np.maximum(np.sum(functions @ spread * functions, axis=-1), 0)).ravel()
        wide = self._multiplier(name, level) * error
        narrow = bands.pointwise_multiplier(self._effective[name], level) * error
        return pd.DataFrame(
            {
                "day": np.repeat(shown, len(self.grid_)),
                "position": np.tile(self.grid_, len(shown)),
                "estimate": estimate,
                "lower": estimate - wide,
                "upper": estimate + wide,
                "standard_error": error,
                "pointwise_lower": estimate - narrow,
                "pointwise_upper": estimate + narrow,
            }
        )

    def effect_size(
        self,
        term: Any = "treatment",
        *,
        window: tuple[Any, Any] | None = None,
        days: tuple[float, float] | None = None,
        level: float = 0.95,
    ) -> pd.Series:
        """The average of a surface over a window of positions and days.

        The interval holds for a window chosen before seeing the effect.

        Parameters
        ----------
        term : str, default="treatment"
        window : pair of positions or clock times, optional
            By default the whole curve.
        days : pair of numbers, optional
            The first and last day. By default the whole period.
        level : float, default=0.95

        Returns
        -------
        Series
            ``estimate``, ``standard_error``, ``lower`` and ``upper``.
        """
        check_share("level", level)
        name = self.term_name(term)
        chosen, day_weights = self._day_span(name, days)
        averaged = day_weights @ self._day_weights(name, chosen)
        estimate, changes = self._evaluate(name, averaged[None])
        along = self._window_weights(window) @ self._surfaces.functions
        centre, error = float(estimate[0] @ along), float(np.linalg.norm(changes[:, 0] @ along))
        half = bands.pointwise_multiplier(self._effective[name], level) * error
        values = [centre, error, centre - half, centre + half]
        return pd.Series(values, ["estimate", "standard_error", "lower", "upper"], name=name)

    def significant_stretches(
        self, term: Any = "treatment", days: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Where, day by day, the simultaneous band excludes zero.

        Parameters
        ----------
        term, days, level
            As for ``effect``.

        Returns
        -------
        DataFrame
            One row per stretch: ``day``, ``start``, ``end``, ``sign``, and the ``peak`` estimate
            with its ``peak_position``.
        """
        table = self.effect(term, days, level)
        sign = (table["lower"] > 0).astype(int) - (table["upper"] < 0)
        run = ((sign.diff() != 0) | (table["position"] == self.grid_[0])).cumsum()
        rows = []
        for _, part in table[sign != 0].groupby(run):
            peak = part.loc[part["estimate"].abs().idxmax()]
            span = part["position"].iloc[[0, -1]]
            rows.append([peak["day"], *span, sign[peak.name], peak["estimate"], peak["position"]])
        return pd.DataFrame(rows, columns=["day", "start", "end", "sign", "peak", "peak_position"])

    @property
    def clock_(self) -> bool:
        return self._grid.clock

    @property
    def arm_terms_(self) -> dict[Any, str]:
        return {item.arm: item.treatment for item in self._surfaces.columns.terms.contrasts}

    @property
    def carryover_terms_(self) -> dict[Any, str]:
        contrasts = self._surfaces.columns.terms.contrasts
        return {item.arm: item.carryover for item in contrasts if item.carryover}

    @property
    def covariate_terms_(self) -> list[str]:
        return [item.name for item in self._surfaces.columns.adjustments if item.source != "period"]

    @property
    def uses_mean_axis_(self) -> bool:
        return self._surfaces.columns.uses_mean_axis

    def term_days(self, term: Any = "treatment") -> np.ndarray:
        """The days on which ``effect`` gives a term by default; one NaN for a single curve."""
        return self._days(self.term_name(term), None)

    def term_name(self, term: Any) -> str:
        """The entry of ``terms_`` that a term's, an arm's or a covariate's name stands for."""
        check_is_fitted(self)
        columns = self._surfaces.columns
        levels = [item.name for item in columns.adjustments if item.source == term]
        return levels[0] if len(levels) == 1 else columns.terms.resolve(term, self.terms_)

    def _days(self, name: str, days: Any) -> np.ndarray:
        observed = self._surfaces.columns.axes.get(name, np.array([np.nan]))
        if np.isnan(observed[0]):
            return observed
        if days is None:
            few = len(observed) <= _MOST_LISTED_DAYS
            return observed if few else np.linspace(observed[0], observed[-1], 21)
        asked = np.atleast_1d(np.asarray(days, dtype=float))
        # Randomly timed visits stop just short of the period's ends.
        slack = 0.05 * np.ptp(observed) if len(observed) > _MOST_LISTED_DAYS else 0.0
        slack += 1e-9 * np.abs(observed).max()
        inside = (asked >= observed[0] - slack) & (asked <= observed[-1] + slack)
        if asked.ndim != 1 or len(asked) == 0 or not inside.all():
            raise ValueError(
                f"days must lie between {observed[0]:g} and {observed[-1]:g}, where {name} was "
                f"observed, not {days!r}."
            )
        return asked

    def _day_span(self, name: str, days: Any) -> tuple[np.ndarray, np.ndarray]:
        """Days that stand for a span, and their weights."""
        observed = self._surfaces.columns.axes.get(name, np.array([np.nan]))
        if len(observed) == 1:
            return observed, np.ones(1)
        ends = observed[[0, -1]] if days is None else self._days(name, days)
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(f"days must be a pair, the first day and the last, not {days!r}.")
        chosen = observed[(observed >= ends[0]) & (observed <= ends[1])]
        if len(observed) > _MOST_LISTED_DAYS or len(chosen) == 0:
            chosen = ends[0] + (ends[1] - ends[0]) * (np.arange(100) + 0.5) / 100
        return chosen, Grid(chosen).weights

    def _window_weights(self, window: tuple[Any, Any] | None) -> np.ndarray:
        grid = self._grid
        if window is None:
            return grid.weights
        first, last = map(grid.locate, window)
        slack = 1e-9 * np.abs(grid.positions).max()
        inside = (grid.positions >= first - slack) & (grid.positions <= last + slack)
        reach = np.diff(grid.positions).max(initial=0) + slack
        if not inside.any() or first < self.grid_[0] - reach or last > self.grid_[-1] + reach:
            raise ValueError(
                f"The window {window!r} must hold a grid point and lie within the curves, which "
                f"run from {grid.label(self.grid_[0])} to {grid.label(self.grid_[-1])}."
            )
        weights = np.zeros(len(grid))
        weights[inside] = Grid(grid.positions[inside]).weights
        return weights

    def _day_weights(self, name: str, days: np.ndarray) -> np.ndarray:
        """Days by the term's columns."""
        columns = self._surfaces.columns
        if name in columns.bases:
            return columns.bases[name](np.nan_to_num(days))
        return np.array([[1 / next(a.scale for a in columns.adjustments if a.name == name)]])

    def _evaluate(self, name: str, day_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Grid coefficients on each day, and each subject's jackknife change in them."""
        surfaces = self._surfaces
        place = surfaces.columns.places[name]
        estimate = day_weights @ surfaces.fit.coefficients[:, place].T
        if name == "mean":
            estimate = estimate + surfaces.origin * surfaces.functions.mean(axis=0)
        return estimate, day_weights @ self._changes[:, :, place].transpose(0, 2, 1)

    def _multiplier(self, name: str, level: float) -> float:
        changes = self._evaluate(name, self._day_weights(name, self._days(name, None)))[1]
        functions = self._surfaces.functions
        # Ten points to a spline find the peak of so smooth a surface.
        stride = max(1, len(functions) // (10 * functions.shape[1]))
        picked = functions[np.union1d(np.arange(0, len(functions), stride), len(functions) - 1)]
        surface = (changes @ picked.T).reshape(len(changes), -1)
        return bands.simultaneous_multiplier(surface, self._effective[name], level, self._seed)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        return tags


def _level_squares(values: np.ndarray, trial: Trial, origin: float) -> np.ndarray:
    """The mean square of each subject's mean curve."""
    members = sparse.csc_array((1 / trial.sizes[trial.subject], (trial.subject, trial.order)))
    means = np.zeros((trial.n_subjects, values.shape[1]))
    for rows in row_chunks(values):
        present = np.unique(members[:, rows].indices)
        means[present] += members[:, rows][present] @ np.subtract(values[rows], origin, dtype=float)
    return np.mean(means**2, axis=1)


def _warn_if_few(n_effective: float) -> None:
    if round(n_effective) < _FEW_SUBJECTS:
        warnings.warn(
            f"The effect rests on about {n_effective:.0f} subjects, allowing for unequal groups, "
            "so its bands are only a rough guide.",
            AssumptionWarning,
            stacklevel=3,
        )
