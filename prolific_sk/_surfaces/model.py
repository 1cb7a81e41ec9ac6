"""FunctionalCrossoverModel: how large the effect is, and where."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from prolific_sk._base import TrialEstimator
from prolific_sk._crossover.least_squares import FAMILIES, check_range
from prolific_sk._formatting import listing
from prolific_sk._notes import AssumptionWarning, Note, caution, emit
from prolific_sk._parallel import one_blas_thread
from prolific_sk._parameters import RandomState, check_choice, check_count, check_share, draw_seed
from prolific_sk._surfaces.bands import NO_INTERVAL, find_band_problems
from prolific_sk._surfaces.columns import SurfaceColumns, describe_support, surface_columns
from prolific_sk._surfaces.effects import (
    band_level,
    effect_table,
    find_stretches,
    fit_with_size,
    window_difference,
    window_effect,
)
from prolific_sk._trial.checked import CheckedData, check_data, split_channels
from prolific_sk._trial.columns import Covariates, pair_as_pandas
from prolific_sk._trial.curves import CurveInput
from prolific_sk._trial.grid import Days, GridInput, Window
from prolific_sk._trial.terms import check_levels, find_terms

_FEW_SUBJECTS = 10


class FunctionalCrossoverModel(TrialEstimator):
    """Surfaces over position and day for the mean, the treatment and the carryover.

    This is the paper's model (1), as tensor P-splines smoothed by REML, with a curve for each
    covariate and period. Standard errors come from leaving out one subject at a time. Gaps
    are never filled: they widen the bands, and where too little was measured the estimate is NaN.

    Parameters
    ----------
    n_grid_knots : int or "auto", default=20
        B-splines along the curve; fewer if there are fewer positions. ``fit`` warns if the
        unsmoothed effects contradict the smooth ones. "auto" then doubles the number, from 20 to
        at most 160 (80 for counts or with gaps), until they agree. As a last resort it uses a
        tenth of the smoothing that REML chose.
    n_day_knots : int, default=5
        B-splines along the days; fewer if there are fewer days.
    grid : array, optional
        The columns' positions, as numbers or clock times, if their labels do not give them.
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        ``"poisson"`` is for counts, and gives ratios of their means, whatever their distribution.
        ``"binomial"`` is for 0/1 curves, and gives odds ratios.
    period_effects : bool, default=True
        Fit a curve for each period.
    subject_levels : bool, default=True
        Take each subject's own mean curve out of the contrasts. With this and
        ``period_effects`` False, the fit is the paper's, and that of
        ``MarginalFPCA(blind=False)``.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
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
        Terms and positions that have no estimate or no interval, and why; and any lack of fit.
    n_grid_knots_ : int
        The number of splines along the curve that was used.
    bands_usable_ : bool
        Whether every arm has enough subjects behind it for its band to be worth showing.
    band_problems_ : dict of str
        By term, why its band is not. Where no interval would mean anything, the standard errors
        and all bounds are NaN.
    family_ : str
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

    Counts give ratios, and differences in their own units:

    >>> from prolific_sk import make_activity_trial
    >>> counts, design = make_activity_trial(20, effect=0.5, n_days=7, random_state=0)
    >>> model = FunctionalCrossoverModel(family="poisson").fit(counts, design)
    >>> ratio, per_day = model.effect_size(), model.difference(total=True)
    >>> bool(ratio["ratio_lower"] > 1), bool(per_day["lower"] > 0)
    (True, True)
    """

    def __init__(
        self,
        n_grid_knots: int | str = 20,
        n_day_knots: int = 5,
        grid: GridInput = None,
        *,
        family: str = "gaussian",
        period_effects: bool = True,
        subject_levels: bool = True,
        covariates: Covariates = None,
        random_state: RandomState = 0,
    ) -> None:
        self.n_grid_knots = n_grid_knots
        self.n_day_knots = n_day_knots
        self.grid = grid
        self.family = family
        self.period_effects = period_effects
        self.subject_levels = subject_levels
        self.random_state = random_state
        self.covariates = covariates

    @one_blas_thread()
    def fit(self, X: CurveInput | CheckedData, y: pd.DataFrame | None = None) -> Self:
        """Fit the surfaces.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
            The curves of one outcome, with NaN where nothing was measured.
        y : DataFrame
            The design.

        Returns
        -------
        self
        """
        self._check_params()
        X, y = pair_as_pandas(X, y)
        _refuse_channels(X)
        data = check_data(X, y, self).channel().observations(self.grid)
        trial, grid, family = data.trial, data.grid, FAMILIES.get(self.family)
        if family is not None:
            check_range(family, data)
        terms = find_terms(trial, self.period_effects)
        if trial.n_subjects < 3:
            raise ValueError(
                f"Smooth effects need at least 3 subjects, and the trial has {trial.n_subjects}."
            )
        columns = surface_columns(trial, terms, self.n_day_knots, self.period_effects)
        size = None if isinstance(self.n_grid_knots, str) else self.n_grid_knots
        sized = fit_with_size(data, columns, size, self.subject_levels, family)
        problems = find_band_problems(
            trial, columns, sized.estimates.effective, self.subject_levels
        )
        withheld = {name: note for name, note in problems.items() if note.code == NO_INTERVAL}
        estimates = replace(sized.estimates, without_interval=frozenset(withheld))

        if not estimates.surfaces.fit.converged:
            emit(
                Note("not-converged", "REML for the surfaces did not converge.", ConvergenceWarning)
            )
        with_bands = [item.treatment for item in terms.contrasts if item.treatment not in withheld]
        if with_bands:
            _warn_if_few(min(estimates.effective[name] for name in with_bands))
        lacking = describe_support(estimates.support, estimates.events, terms.names, grid)
        notes = [Note("no-estimate", text) for text in lacking]
        notes += _no_interval_notes(
            {name: withheld[name] for name in terms.names if name in withheld}
        )
        notes += sized.notes(grid)
        emit(*notes)
        self._grid, self._estimates, self._seed = grid, estimates, draw_seed(self.random_state)
        self._levels_per_point: dict[tuple[str, float], float] = {}
        self.grid_, self.n_grid_knots_ = grid.positions, sized.size
        self.terms_ = list(columns.places)
        self.notes_, self.band_problems_ = [*terms.notes, *notes], problems
        self.converged_ = estimates.surfaces.fit.converged
        self.n_subjects_, self.n_curves_ = trial.n_subjects, trial.n_curves
        return self

    def _check_params(self) -> None:
        if not isinstance(self.n_grid_knots, str):
            check_count("n_grid_knots", self.n_grid_knots)
        elif self.n_grid_knots != "auto":
            raise ValueError(
                f"n_grid_knots must be a whole number or 'auto', not {self.n_grid_knots!r}."
            )
        check_count("n_day_knots", self.n_day_knots)
        check_choice("family", self.family, ("gaussian", *FAMILIES))
        check_choice("period_effects", self.period_effects, (True, False))
        check_choice("subject_levels", self.subject_levels, (True, False))

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        """The mean curve for each row of a design, without any subject's own level.

        Parameters
        ----------
        X : DataFrame
            A design.

        Returns
        -------
        ndarray of shape (n_rows, n_points)
            In the curves' own units; NaN where the row's arm was not measured.
        """
        check_is_fitted(self)
        trial = self._columns.terms.check_new(X)
        check_levels(self._columns.adjustments, trial)
        return trial.unsort(self._estimates.predict(trial))

    @one_blas_thread()
    def effect(
        self, term: Hashable = "treatment", days: ArrayLike | None = None, level: float = 0.95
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
            For counts and 0/1 curves these are on the log or logit scale, and ``ratio``,
            ``ratio_lower`` and ``ratio_upper`` are the exponentials of the first three.
        """
        check_share("level", level)
        name = self._asked_term(term)
        shown = self._columns.shown_days(name, days)
        if (name, level) not in self._levels_per_point:
            per_point = band_level(self._estimates, name, level, self._seed)
            self._levels_per_point[name, level] = per_point
        levels = self._levels_per_point[name, level], level
        return effect_table(self._estimates, name, shown, self.grid_, *levels)

    @one_blas_thread()
    def effect_size(
        self,
        term: Hashable = "treatment",
        *,
        window: Window = None,
        days: Days = None,
        level: float = 0.95,
    ) -> pd.Series:
        """The average of a surface over a window of positions and days.

        The interval holds for a window chosen before seeing the effect. Only the measured part of
        the window counts. For counts, this is the ratio of mean counts in the window. For 0/1
        curves, it is the one odds ratio that accounts for the window's number of ones.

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
            ``estimate``, ``standard_error``, ``lower`` and ``upper``. For counts and 0/1 curves
            these are logarithms, followed by ``ratio``, ``ratio_lower`` and ``ratio_upper``.
        """
        check_share("level", level)
        name = self._asked_term(term)
        return window_effect(self._estimates, self._grid, name, window, days, level)

    @one_blas_thread()
    def difference(
        self,
        term: Hashable = "treatment",
        *,
        window: Window = None,
        days: Days = None,
        level: float = 0.95,
        total: bool = False,
    ) -> pd.Series:
        """An arm's mean less the control's, in the curves' own units.

        Its interval excludes zero when that of ``effect_size`` does.

        Parameters
        ----------
        term, window, days, level
            As for ``effect_size``; the term is an arm or a carryover.
        total : bool, default=False
            Give the sum over the window's measured columns, not their mean: counts a day, or for
            0/1 curves the number of active epochs a day.

        Returns
        -------
        Series
            ``control`` and ``active``, the two adjusted means; their difference, ``estimate``,
            with ``standard_error``, ``lower`` and ``upper``; and ``n_points``, the number of
            measured columns in the window.
        """
        check_share("level", level)
        name = self.term_name(term)
        if name not in self._columns.terms.names:
            raise ValueError(
                f"difference compares arms: choose from {listing(self._columns.terms.names)}, or "
                f"use effect_size({name!r})."
            )
        return window_difference(self._estimates, self._grid, name, window, days, level, total)

    def significant_stretches(
        self, term: Hashable = "treatment", days: ArrayLike | None = None, level: float = 0.95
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
            with its ``peak_position``. For counts and 0/1 curves also the ``peak_ratio``.
        """
        return find_stretches(self.effect(term, days, level))

    def _asked_term(self, term: Hashable) -> str:
        """The term's name, with a warning if it has no interval.

        ``fit`` has already warned about treatment and carryover, so this warns only of other terms.
        """
        name = self.term_name(term)
        if name in self._estimates.without_interval and name not in self._columns.terms.names:
            emit(*_no_interval_notes({name: self.band_problems_[name]}))
        return name

    @property
    def bands_usable_(self) -> bool:
        return not any(name in self.band_problems_ for name in self.arm_terms_.values())

    @property
    def _columns(self) -> SurfaceColumns:
        return self._estimates.surfaces.columns

    @property
    def family_(self) -> str:
        counts = self._estimates.counts
        return "gaussian" if counts is None else counts.counts.family.name

    @property
    def clock_(self) -> bool:
        return self._grid.clock

    @property
    def arm_terms_(self) -> dict[Hashable, str]:
        return {item.arm: item.treatment for item in self._columns.terms.contrasts}

    @property
    def carryover_terms_(self) -> dict[Hashable, str]:
        contrasts = self._columns.terms.contrasts
        return {item.arm: item.carryover for item in contrasts if item.carryover}

    @property
    def covariate_terms_(self) -> list[str]:
        return [item.name for item in self._columns.adjustments if item.source != "period"]

    @property
    def uses_mean_axis_(self) -> bool:
        return self._columns.uses_mean_axis

    def term_days(self, term: Hashable = "treatment") -> np.ndarray:
        """The days on which ``effect`` gives a term by default; one NaN for a single curve."""
        name = self.term_name(term)
        return self._columns.shown_days(name)

    def term_name(self, term: Hashable) -> str:
        """The entry of ``terms_`` that a term's, an arm's or a covariate's name stands for."""
        check_is_fitted(self)
        columns = self._columns
        levels = [item.name for item in columns.adjustments if item.source == term]
        return levels[0] if len(levels) == 1 else columns.terms.resolve(term, self.terms_)


def _refuse_channels(X: CurveInput | CheckedData) -> None:
    channels = split_channels(X)
    if channels is not None:
        one = f"X[{next(iter(channels))!r}]" if isinstance(X, pd.DataFrame) else "X[:, 0]"
        raise ValueError(
            f"The curves have channels ({listing(channels)}), but FunctionalCrossoverModel fits "
            f"one outcome. Pass one of them, such as {one}; analyze fits each in turn."
        )


def _no_interval_notes(problems: dict[str, Note]) -> list[Note]:
    """One note for each reason, with its terms."""
    notes = []
    for reason in dict.fromkeys(problems.values()):
        names = listing(name for name, problem in problems.items() if problem == reason)
        text = f"The smooth effect of {names} has no confidence interval or band. {reason}"
        notes.append(Note(NO_INTERVAL, text, AssumptionWarning))
    return notes


def _warn_if_few(n_effective: float) -> None:
    if round(n_effective) < _FEW_SUBJECTS:
        caution(
            "few-subjects",
            f"Allowing for unequal groups, the effect is estimated from about {n_effective:.0f} "
            "subjects, so its bands are wide and only approximate.",
        )
