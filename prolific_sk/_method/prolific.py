"""PROLIFICTest: the paper's Algorithm 1."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from prolific_sk._formatting import listing, option
from prolific_sk._method.comparison import QUESTIONS, Comparison
from prolific_sk._method.covariance import Precision
from prolific_sk._method.fpca import MarginalFPCA
from prolific_sk._method.mixed_fit import prepare_responses
from prolific_sk._method.mixed_model import SmoothMixedModel
from prolific_sk._method.nulls import Null, PermutationNull, Spectral
from prolific_sk._method.projection import (
    ProjectedChannel,
    Settings,
    Study,
    column_grid,
    complete,
    make_channel,
    prepare_channels,
    project,
)
from prolific_sk._method.results import TwoStageTest
from prolific_sk._notes import emit
from prolific_sk._parallel import once, one_blas_thread, sharing, threads
from prolific_sk._parameters import RandomState, check_choice, check_count, check_share, draw_seed
from prolific_sk._trial.checked import (
    CheckedData,
    CurveUse,
    blind_observations,
    by_channel,
    check_data,
    curve_use,
    design_for_channel,
    naming_channel,
)
from prolific_sk._trial.columns import Covariates, pair_as_pandas
from prolific_sk._trial.curves import CurveInput, check_curves, project_rows
from prolific_sk._trial.design import Doses, Trial, check_design, check_doses
from prolific_sk._trial.terms import Terms, find_terms

# How well a model that knows of no treatment describes new subjects' curves.
#
# A plain log-likelihood is higher for fewer numbers, and depends on their unit. So each score is
# the gain over the log-likelihood that the same numbers have as independent noise.


def score_channels(
    test: BaseEstimator, channels: list[ProjectedChannel], X: CurveInput, y: pd.DataFrame
) -> float:
    """The gain per curve, summed over the channels as if they were independent.

    Views that have no directions have no model, and are left out.
    """
    X, y = pair_as_pandas(X, y)
    if not isinstance(y, pd.DataFrame):
        check_design(y)
    parts = by_channel(X)
    names = [channel.name for channel in channels]
    if list(parts) != names:
        raise ValueError(f"The curves must have the channels seen in fit: {listing(names)}.")
    total = 0.0
    for channel in (channel for channel in channels if channel.projected.names):
        curves, single = parts[channel.name], channel.name is None
        design = y if single else design_for_channel(y, channel.name, names)
        if channel.fpca is None:
            checked = check_curves(test if single else None, curves, design, reset=False)
            data = complete(blind_observations(checked, column_grid(checked), design), "columns")
            new, seen = data.values[data.trial.order], channel.projected.projections
            squares = (new - seen.mean(axis=0)) ** 2 / seen.var(axis=0)
            noise = -0.5 * np.sum(squares + np.log(2 * np.pi * seen.var(axis=0)))
            gain = _log_likelihood(channel, data.trial, new) - noise
        else:
            data = channel.fpca.read(curves, design)
            gain = _gain_for_curves(channel, data.trial, data.values)
        total += gain / data.trial.n_curves
    return float(total)


def _log_likelihood(fitted: ProjectedChannel, trial: Trial, projections: np.ndarray) -> float:
    """Under each direction's mixed model without treatment or carryover, taken as independent."""
    layout, seen = replace(fitted.layout, terms=Terms()), fitted.trial
    columns, new_columns = layout.build(seen), layout.build(trial).matrix
    responses = prepare_responses(seen, layout, fitted.projected.projections, fitted.covariance)
    total = 0.0
    for response, new in zip(responses, projections.T):
        problem = response.model(seen, columns)[0]
        ratios = problem.solve()[0]
        used, system = problem.system(ratios)
        mean = new_columns[:, used] @ np.linalg.solve(system, problem.gram[used, -1])
        variance = response.scale**2 * problem.rss(ratios) / problem.df
        residual = new - response.centre - response.scale * mean
        total += Precision.of(response.covariance, trial).log_density(residual, variance)
    return total


def _gain_for_curves(fitted: ProjectedChannel, trial: Trial, values: np.ndarray) -> float:
    """Outside the directions, a curve is the mean plus white noise, as in probabilistic PCA."""
    assert fitted.fpca is not None
    decomposition, directions = fitted.fpca.decomposition_, fitted.projected.directions
    surfaces, weights = decomposition.surfaces, decomposition.grid.weights
    assert surfaces is not None
    weighted = (directions * weights).T
    functions = np.column_stack([surfaces.functions, np.ones(len(weights))])
    on_directions = functions.T @ weighted

    new = project_rows(
        values, np.hstack([weighted, functions * weights[:, None]]), weights[:, None], trial.order
    )
    along, on_functions = np.split(new.coefficients, [len(directions)], axis=1)
    projections = along + new.origin * on_directions[-1]
    mean = surfaces.predict(trial, blind=True)
    mean = np.column_stack([mean, np.full(len(mean), surfaces.origin - new.origin)])
    squares = new.squares.sum() - 2 * np.vdot(mean, on_functions)
    squares += np.vdot(mean @ (functions.T * weights @ functions), mean)

    def white_noise(n_points: int, variance: float, squares: float) -> float:
        """The log-likelihood, if the variance is spread evenly over so many coordinates."""
        each = variance / n_points
        return -0.5 * (len(values) * n_points * np.log(2 * np.pi * each) + squares / each)

    whole = decomposition.residual_variance
    gain = _log_likelihood(fitted, trial, projections) - white_noise(len(weights), whole, squares)
    if (n_left := len(weights) - len(directions)) <= 0:
        return gain
    fitted_mean = surfaces.predict(fitted.trial) @ on_directions[:-1]
    inside = fitted.projected.projections - surfaces.origin * on_directions[-1] - fitted_mean
    variance = max(whole - np.sum(inside**2) / len(inside), 1e-10 * whole)
    outside = max(squares - np.sum((along - mean @ on_directions) ** 2), 0)
    return gain + white_noise(n_left, variance, outside)


class PROLIFICTest(TwoStageTest):
    """Test whether a treatment changed the curves of a crossover trial.

    The curves are projected on a few directions. In each, a spline mixed model tests for
    carryover (Stage 1) and then for treatment, with carryover in the model if it was found
    (Stage 2a) and without it if not (Stage 2b). The method is that of Koner, Staicu and Maity;
    by default its p-values come from a permutation test that follows the trial's randomisation,
    which makes them exact. ``as_published`` gives the paper's Algorithm 1.

    In the permutation test, Stage 1 only chooses the model for Stage 2. Its permutations move the
    treatment too, so its null hypothesis is no effect at all. A large p-value there is not
    evidence that there is no carryover. Use ``CarryoverTest`` for that question.

    Parameters
    ----------
    fpca : MarginalFPCA or "passthrough", optional
        Finds the directions. "passthrough" takes each column of ``X`` as one; the test is then
        exact only if whatever made those columns read no treatment label.
    model : SmoothMixedModel, optional
        The model of each projection.
    null : {"randomization", "spectral"}, default="randomization"
        "randomization" is the permutation test. "spectral" is the paper's null distribution,
        which assumes that the covariance model is right.
    n_extra : int, default=3
        Directions to add for effects that do not lie where the noise is largest.
    scan : bool or "auto", default="auto"
        Add to the global p-value a scan of windows of every width, for effects confined to part
        of the curve. "auto" does so in the permutation test, unless ``n_extra=0`` or
        ``fpca="passthrough"`` asks for the given directions alone.
    compare : {"overall", "control", "pairs", "trend"}, default="overall"
        With several arms, what ``global_p_value_`` asks. "overall": does any arm differ from any
        other? "pairs" asks that too, and goes on to every pair. "trend": do the curves follow the
        dose? These three are exact in every design. "control": does some arm differ from the
        control, by Holm's rule? The spectral null can ask only that, and takes "overall" for it.
    doses : dict of numbers by arm, or list of the arms in order, optional
        For "trend". By default the numbers in the arms' names, or else their order.
    carryover : bool, default=False
        Give the overall or trend test of several arms a term for carryover, and derive that column
        if the design lacks it. A comparison of two arms has the two stages in any case.
    alpha : float, default=0.05
        The level of ``reject_``.
    alpha_carryover : float, default=0.10
        The level of Stage 1, divided among the directions.
    n_resamples : int, default=9999
        The number of permutations, or of draws from the spectral null. If there are no more
        possible assignments than this, all are used.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_jobs : int, optional
        Threads to use. It does not change the result.
    random_state : int, optional
    verbose : int, default=0
        Resample during ``fit``, with a progress bar.

    Attributes
    ----------
    global_p_value_ : float
    reject_ : bool
    p_values_, adjusted_p_values_, carryover_p_values_ : ndarray of shape (n_directions,)
    global_carryover_p_value_, scan_p_value_ : float
        NaN if that part was left out. The carryover p-values are Stage 1's; see above.
    contrasts_ : DataFrame
        ``p_value`` and ``adjusted_p_value`` for each active arm against the control.
    comparisons_ : DataFrame
        The same for the overall or trend test and every pair that was tested, with ``exact``.
    channels_ : DataFrame
        ``p_value`` and ``adjusted_p_value`` for each channel or view.
    exact_ : bool
        Whether ``global_p_value_`` rests on the trial's randomisation alone.
    smallest_p_value_ : float
        The smallest that ``global_p_value_`` could have been.
    result_ : Result
        The p-values, tables and conclusion in one frozen record.
    notes_ : list of str
        Stages left out, and cautions.
    accounting_ : DataFrame
        What was used, filled and dropped, by arm and period.
    fpca_ : MarginalFPCA
        With several channels of curves, this and ``directions_`` are dicts by channel.
    model_ : SmoothMixedModel
        The settings of ``estimators_``.
    estimators_ : list of SmoothMixedModel
    directions_ : ndarray of shape (n_directions, n_points)
    direction_names_ : list of str
    n_subjects_, n_curves_ : int
    seed_ : int
        The ``random_state`` that repeats this result.

    Examples
    --------
    >>> from prolific_sk import PROLIFICTest, make_crossover
    >>> curves, design = make_crossover(n_subjects=30, effect=0.06, random_state=0)
    >>> test = PROLIFICTest(n_resamples=999, random_state=0).fit(curves, design)
    >>> test.reject_
    True
    """

    nulls = {"randomization": PermutationNull, "spectral": Spectral}
    _default_parts = {"fpca": MarginalFPCA, "model": SmoothMixedModel}
    _published: ClassVar[dict[str, Any]] = {"null": "spectral", "compare": "control"}

    def __init__(
        self,
        fpca: MarginalFPCA | str | None = None,
        model: SmoothMixedModel | None = None,
        *,
        null: str = "randomization",
        n_extra: int = 3,
        scan: bool | str = "auto",
        compare: str = "overall",
        doses: Doses = None,
        carryover: bool = False,
        alpha: float = 0.05,
        alpha_carryover: float = 0.10,
        n_resamples: int = 9999,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.fpca = fpca
        self.model = model
        self.null = null
        self.n_extra = n_extra
        self.scan = scan
        self.compare = compare
        self.doses = doses
        self.carryover = carryover
        self.alpha = alpha
        self.alpha_carryover = alpha_carryover
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.covariates = covariates

    def fit(self, X: CurveInput | CheckedData, y: pd.DataFrame | None = None) -> Self:
        """Check the trial, find the directions and set up the test.

        The resampling runs when a result is first read, or at once under ``verbose``. Its seed
        and settings are fixed here.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
            The curves. Gaps (NaN) are filled, with a warning. For several channels, an array of
            shape (n_curves, n_channels, n_points), or a DataFrame whose two column levels are
            the channel and the position.
        y : DataFrame
            The design, one row per curve.

        Returns
        -------
        self
        """
        self.__dict__.pop("_outcome", None)  # a failed refit must not leave the old result
        null, fpca, model = self._parts()
        with threads(self.n_jobs), sharing():
            data = check_data(X, y, self)
            data = once(data.with_carryover, "carryover", data) if self.carryover else data
            inputs, trial = prepare_channels(data, fpca), data.analysed[1]
            sequences = trial.sequences if null.permutes else None
            # A permutation test compares subjects within a period. So the treatment must be
            # separable from the period, even if the model has no period effects.
            terms = find_terms(trial, model.period_effects or null.permutes, sequences)
            channels = []
            for curves in inputs:
                with naming_channel(curves.name):
                    # 1. Fit the mean, and find the eigenfunctions of what it leaves.
                    fitted = clone(fpca).fit(curves.data) if curves.kind == "curves" else None
                    # 2. Project every curve on them.
                    projected = project(curves, fitted, self.n_extra, self._scans(null))
                    # 3. Give each projection a mixed model that is smooth in the day.
                    layout = model.layout(curves.data.trial, terms)
                    channels.append(make_channel(curves, fitted, projected, layout, model))
            # 4. In each direction, test carryover and then treatment against the null.
            # 5. Combine the directions, then the channels, then the arms.
            study = Study(trial, sequences, terms, channels, self._settings())
            comparison = Comparison(study, null, self.compare, self.doses)
            measures = [curves.name for curves in inputs if curves.kind == "measures"]
            self._keep(comparison, curve_use(data, gapless=measures), model)
        return self

    @classmethod
    def as_published(cls, pve: float = 0.95, **params: Any) -> Self:
        """The test as the paper defines it. On real records it can reject far too often.

        Parameters
        ----------
        pve : float, default=0.95
            The share of variance that the directions explain.
        **params
            Anything that ``set_params`` takes.

        Returns
        -------
        An unfitted test.
        """
        published = {
            "fpca": MarginalFPCA(pve=pve, blind=False),
            "model": SmoothMixedModel(covariance="smooth", period_effects=False),
            "n_extra": 0,
        }
        return cls().set_params(**(published | cls._published | params))

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        self._parts()

    @one_blas_thread()
    def score(self, X: CurveInput, y: pd.DataFrame, sample_weight: None = None) -> float:
        """How much better the model describes other subjects' curves than independent noise does.

        It is the gain in log-likelihood, per curve. A direction adds to it only what the model
        explains there, so it compares any numbers of directions, also with ``fpca="passthrough"``.
        It reads no treatment label, so a test tuned on it stays exact.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
        y : DataFrame
            The design; ``treatment`` and ``carryover`` may be absent.
        sample_weight : None
            Curves cannot be weighted. A Pipeline passes this when metadata routing is on.

        Returns
        -------
        float
        """
        if sample_weight is not None:
            raise ValueError("sample_weight is not supported: a subject's curves are dependent.")
        check_is_fitted(self)
        return score_channels(self, self._study.channels, X, y)

    def _parts(self) -> tuple[type[Null], MarginalFPCA | None, SmoothMixedModel]:
        """The null, the FPCA (None for "passthrough") and the model, with checked parameters."""
        check_choice("null", self.null, tuple(self.nulls))
        check_choice("scan", self.scan, (True, False, "auto"))
        check_choice("carryover", self.carryover, (True, False))
        check_choice("compare", self.compare, QUESTIONS)
        check_count("n_extra", self.n_extra, least=0)
        check_count("n_resamples", self.n_resamples)
        check_share("alpha", self.alpha)
        check_share("alpha_carryover", self.alpha_carryover, zero=True, one=True)
        if not (self.fpca in (None, "passthrough") or isinstance(self.fpca, MarginalFPCA)):
            raise ValueError(f"fpca must be a MarginalFPCA, 'passthrough' or None: {self.fpca!r}.")
        if not (self.model is None or isinstance(self.model, SmoothMixedModel)):
            raise ValueError(f"model must be a SmoothMixedModel or None, not {self.model!r}.")
        null, model = self.nulls[self.null], clone(self.model or SmoothMixedModel())
        fpca = None if isinstance(self.fpca, str) else self.fpca or MarginalFPCA()
        for part in filter(None, [fpca, model]):
            part.check_params()
        if self.scan is True and not (null.permutes and fpca):
            raise ValueError("scan=True needs null='randomization', and curves to scan.")
        if self.compare in ("pairs", "trend") and not null.permutes:
            question = option(f"compare={self.compare!r}", f"--compare {self.compare}")
            remedy = option("Use null='randomization'.", "Leave out --published.")
            raise ValueError(f"{question} needs the permutation test. {remedy}")
        check_doses(self.doses, self.compare)
        if null.permutes and fpca and not fpca.blind:
            raise ValueError(
                "With blind=False the directions depend on the treatment, so null='randomization' "
                "would not be exact. Use blind=True, or null='spectral'."
            )
        return null, fpca, model

    def _scans(self, null: type[Null]) -> bool:
        return null.permutes and self.n_extra > 0 if self.scan == "auto" else bool(self.scan)

    def _settings(self) -> Settings:
        seed = draw_seed(self.random_state)
        return Settings(
            self.alpha,
            self.alpha_carryover,
            self.n_resamples,
            seed,
            self.n_jobs,
            self.verbose,
            self.carryover,
        )

    def _keep(self, comparison: Comparison, counts: CurveUse, model: SmoothMixedModel) -> None:
        """Set the fitted attributes, and warn of what is known before any resampling."""
        study = comparison.study
        cautions = comparison.cautions()
        emit(*cautions)
        self._study, self._counts, self._outcome = study, counts, comparison
        self.model_, self.seed_, self.exact_ = model, study.settings.seed, comparison.exact
        self.n_subjects_, self.n_curves_ = study.trial.n_subjects, study.trial.n_curves
        self.notes_ = [*study.terms.notes, *comparison.notes(), *cautions]
        self.direction_names_ = [
            name if channel.name is None else f"{channel.name}: {name}"
            for channel in study.channels
            for name in channel.projected.names
        ]
        projected = [channel for channel in study.channels if channel.projected.names]
        fpcas = {channel.name: channel.fpca or "passthrough" for channel in projected}
        directions = {channel.name: channel.projected.directions for channel in projected}
        self.fpca_: Any = fpcas.popitem()[1] if len(fpcas) == 1 else fpcas
        self.directions_: Any = directions.popitem()[1] if len(directions) == 1 else directions
        if self.verbose:
            self._resampled()
