"""SummaryTest: one number for each curve, named in advance."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from prolific_sk.data.checked import CheckedData, Observations
from prolific_sk.data.curves import CurveInput
from prolific_sk.data.grid import Grid, GridInput
from prolific_sk.data.terms import find_terms, separate_arms
from prolific_sk.data.trial import Trial
from prolific_sk.data.windows import Days, Window
from prolific_sk.endpoints import curve_summaries, endpoint_sentences
from prolific_sk.endpoints.endpoint_base import EndpointTest
from prolific_sk.endpoints.endpoint_records import SummaryResult
from prolific_sk.endpoints.linear_model import Effects, LinearFit
from prolific_sk.endpoints.margins import Margin, read_margin
from prolific_sk.endpoints.period_means import (
    PeriodColumns,
    on_days,
    period_columns,
    period_means,
    read_outcome,
)
from prolific_sk.endpoints.summary_permutation import permute_summary
from prolific_sk.formatting import listing
from prolific_sk.notes import collect, emit
from prolific_sk.parallel import threads
from prolific_sk.parameters import RandomState, check_choice, check_count, draw_seed
from prolific_sk.permutation.multiplicity import bonferroni
from prolific_sk.results import Estimand, Result


class SummaryTest(EndpointTest):
    """Test the mean, area or peak of a window of the curves, for a difference or within a margin.

    Each curve is summarised from its own measured points, and the days of a period are averaged.
    Estimates and intervals are those of the ordinary crossover model, R's
    ``lm(y ~ subject + period + treatment + covariates)``; parallel groups have no subject term.
    The test of no effect re-draws the randomisation, and is exact. A margin is judged by the
    model's interval, which is not.

    Parameters
    ----------
    summary : {"mean", "area", "peak"} or callable, default="mean"
        The mean of the points, the trapezoids from the first to the last, or the highest. A
        function gets one curve's measured positions and values, and returns a number or NaN.
    window : pair of positions or clock times, optional
        Both ends count. A curve that covers only part of it is summarised over that part.
    days : pair of numbers, optional
        The first and last day of each period to use.
    log : bool, default=False
        Analyse the summary's logarithm. The estimate, interval and margin are then ratios.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Of an active arm against the control.
    margin : pair of numbers or number, optional
        The lowest and highest effect that count as equivalent; for non-inferiority one end is
        infinite or None. One number is a distance from no effect: to both sides, or with
        ``"greater"`` below it and with ``"less"`` above it.
    alpha : float, default=0.05
    per : "treatment" or column name, optional
        Divide each summary by the dose in its arm's name, or by this column of the design, which
        is then no covariate.
    carryover : bool, default=False
        Add a term for the design's ``carryover`` to the model.
    robust : bool or "auto", default="auto"
        Whether to use the interval that allows every arm and subject a variance of its own. "auto"
        reports the ordinary interval, but a margin must be met by both. True uses the robust one
        alone, and False the ordinary one, which passes too often if variances differ.
    channel : name, optional
        The outcome to test, if the curves have channels.
    grid : array, optional
        The columns' positions, if their labels do not give them.
    n_resamples : int, default=9999
    n_jobs : int, optional
    random_state : int, optional
    verbose : int, default=0

    Attributes
    ----------
    estimate_, interval_ : float and pair of floats
        The active arm against the control. With several, a Series and a DataFrame by arm.
    level_ : float
        Of the interval: 1 - 2 alpha with a margin or a one-sided test, else 1 - alpha.
    p_value_, reject_, exact_
        The re-drawn test that no arm has any effect, with or without a margin.
    model_p_value_ : float
        The model's t or F test of the same.
    margin_p_value_, equivalent_ : float and bool, or NaN and None without a margin
        The model's one-sided tests against the margin, and whether every arm meets it.
    contrasts_ : DataFrame
        By active arm: ``estimate``, ``lower``, ``upper``; the re-drawn ``p_value``, its
        ``adjusted_p_value``, ``reject`` and ``exact``; ``model_p_value``, ``standard_error`` (of
        the logarithm, with ``log``) and ``degrees_of_freedom``; ``robust_lower`` and
        ``robust_upper``, which allow unequal variances; ``margin_p_value`` and ``equivalent``.
    summaries_ : DataFrame
        What was analysed: ``subject``, ``period``, ``arm``, ``value`` and ``n_curves``.
    result_, notes_, seed_, control_, n_subjects_, n_curves_

    Examples
    --------
    >>> from prolific_sk import SummaryTest, make_crossover
    >>> curves, design = make_crossover(20, effect=0.1, random_state=0)
    >>> test = SummaryTest("area", window=(0, 0.5), random_state=0).fit(curves, design)
    >>> test.reject_, test.interval_[0] > 0
    (True, True)
    >>> SummaryTest(margin=(-1, 1)).fit(curves, design).equivalent_
    True
    """

    def __init__(
        self,
        summary: curve_summaries.Summary = "mean",
        *,
        window: Window = None,
        days: Days = None,
        log: bool = False,
        alternative: str = "two-sided",
        margin: Any = None,
        alpha: float = 0.05,
        per: Any = None,
        carryover: bool = False,
        robust: bool | str = "auto",
        channel: Hashable = None,
        grid: GridInput = None,
        n_resamples: int = 9999,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.summary = summary
        self.window = window
        self.days = days
        self.log = log
        self.alternative = alternative
        self.margin = margin
        self.alpha = alpha
        self.per = per
        self.carryover = carryover
        self.robust = robust
        self.channel = channel
        self.grid = grid
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: CurveInput | CheckedData, y: pd.DataFrame | None = None) -> Self:
        """Summarise the curves, fit the model and re-draw the randomisation.

        Parameters
        ----------
        X : array or DataFrame of shape (n_curves, n_points)
            The curves, with NaN where nothing was measured.
        y : DataFrame
            The design.

        Returns
        -------
        self
        """
        self.__dict__.pop("_details", None)  # a failed refit must not leave the old result
        self.check_params()
        seed = draw_seed(self.random_state)
        with collect() as notes, threads(self.n_jobs):
            data = read_outcome(self, X, y, self.grid, self.channel)
            trial, grid, by_curve = self.summarise(data)
            used = ~np.isnan(by_curve)
            values = period_means(trial, trial.unsort(by_curve)[:, None], used)[:, :, 0]

            sequences = trial.sequences
            terms = find_terms(trial, True, sequences)
            within = separate_arms(sequences.arm, trial.ordered, within=True).all()
            cells = period_columns(trial, terms, used, bool(within), self.carryover)
            result = SummaryResult(
                self._setting(trial, cells, grid, used),
                self.summary_words(),
                bool(self.log),
                self.alternative,
                self._margin(),
                *_fit_model(
                    trial, cells, values, self.alternative, self.robust not in (False, "auto")
                ),
                permute_summary(
                    *(trial, sequences, cells, values, self.alternative, self.n_resamples, seed),
                    progress="Re-drawing" if self.verbose else None,
                ),
                curve_summaries.subject_table(trial, np.exp(values) if self.log else values, used),
                guarded=self.robust == "auto",
            )
            emit(*endpoint_sentences.summary_cautions(result))
        notes += [
            *endpoint_sentences.design_notes(trial, terms, cells, self.carryover),
            *result.permutation.notes,
        ]
        self._details, self.notes_, self.seed_ = result, notes, seed
        return self

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        super().check_params()
        if not callable(self.summary):
            check_choice("summary", self.summary, tuple(curve_summaries.SUMMARIES))
        check_choice("robust", self.robust, (True, False, "auto"))
        check_choice("log", self.log, (True, False))
        check_choice("alternative", self.alternative, ("two-sided", "greater", "less"))
        check_count("n_resamples", self.n_resamples)
        self._margin()

    def decide(self) -> bool:
        """Whether the trial succeeded: ``equivalent_`` with a margin, else ``reject_``."""
        return self.reject_ if self.equivalent_ is None else self.equivalent_

    @property
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""
        details = self._fitted
        setting, margin = details.setting, details.margin
        estimand = Estimand(
            curve_summaries.summary_name(self.summary),
            setting.grid,
            details.level,
            setting.adjusted_for,
            channel=self.channel,
            days=setting.days,
            per="unit of dose" if self.per == "treatment" else self.per,
            ratios=details.log,
            keeps_unit=self.per is None and self.summary in ("mean", "peak"),
            alternative=details.alternative,
            margin=margin and (margin.lower, margin.upper),
            margin_text=margin.describe() if margin else "",
        )
        names = ("reject", "exact", "model_p_value", "margin_p_value")
        return Result(
            question="summary",
            p_value=self.p_value_,
            alpha=setting.alpha,
            exact=self.exact_,
            table=self.contrasts_,
            conclusion=endpoint_sentences.summary_conclusion(details, self.notes_),
            methods=endpoint_sentences.summary_methods(details),
            notes=tuple(self.notes_),
            n_subjects=setting.n_subjects,
            n_curves=setting.n_curves,
            smallest_p_value=details.permutation.smallest,
            equivalent=self.equivalent_,
            estimand=estimand,
            tables={"summaries": self.summaries_.set_index("subject")},
            values={name: getattr(self, f"{name}_") for name in names},
            details=details,
        )

    def summary_words(self) -> str:
        """What is taken from each curve, such as "area per unit of dose"."""
        return curve_summaries.summary_name(self.summary) + _per_words(self.per)

    def confidence_level(self) -> float:
        """The ``level_`` that a fit will have."""
        two_sided = self.margin is None and self.alternative == "two-sided"
        return 1 - self.alpha if two_sided else 1 - 2 * self.alpha

    def _margin(self) -> Margin | None:
        return None if self.margin is None else read_margin(self.margin, self.log, self.alternative)

    def summarise(self, data: Observations) -> tuple[Trial, Grid, np.ndarray]:
        """The trial, the window's grid, and each curve's summary as the model takes it."""
        trial, divisors = curve_summaries.divisors(data.trial, self.per)
        columns = curve_summaries.measured_window(data, self.window)
        grid = data.grid[columns]
        used = on_days(trial, self.days)
        found = curve_summaries.summarise(self.summary, grid, data.values[:, columns], trial, used)
        if self.log:
            name = curve_summaries.summary_name(self.summary)
            return trial, grid, curve_summaries.logarithms(found, trial, name) - np.log(divisors)
        return trial, grid, found / divisors

    @property
    def estimate_(self) -> Any:
        estimates = self.contrasts_["estimate"]
        return estimates.item() if len(estimates) == 1 else estimates

    @property
    def interval_(self) -> Any:
        bounds = self.contrasts_[["lower", "upper"]]
        return tuple(bounds.iloc[0].tolist()) if len(bounds) == 1 else bounds

    @property
    def p_value_(self) -> float:
        return self._fitted.permutation.p_value

    @property
    def reject_(self) -> bool:
        return bool(self.p_value_ <= self._fitted.setting.alpha)

    @property
    def exact_(self) -> bool:
        permutation = self._fitted.permutation
        return permutation.randomised and bool(len(permutation.exact) > 1 or permutation.exact[0])

    @property
    def model_p_value_(self) -> float:
        return self._fitted.model_p_value

    @property
    def margin_p_value_(self) -> float:
        found = self._fitted
        return np.nan if found.margin is None else float(found.deciding_p_values().max())

    @property
    def equivalent_(self) -> bool | None:
        found = self._fitted
        return None if found.margin is None else bool(self.margin_p_value_ < found.setting.alpha)

    @property
    def summaries_(self) -> pd.DataFrame:
        return self._fitted.summaries.copy()


def _per_words(per: Any) -> str:
    return "" if per is None else " per unit of dose" if per == "treatment" else f" per {per}"


def _fit_model(
    trial: Trial, cells: PeriodColumns, values: np.ndarray, alternative: str, robustly: bool
) -> tuple[Effects, Effects, bool, float]:
    """The effects that are reported, the robust ones, whether the first are the ordinary
    model's, and their p-value for all arms."""
    fit = LinearFit(cells, values[..., None])
    # Without a level for each subject, its several periods are not independent.
    independent = cells.within or bool(np.sum(~np.isnan(values), axis=1).max() == 1)
    ordinary = independent and not robustly
    robust = fit.robust()
    model = fit.ordinary() if ordinary else robust
    lost = np.isnan(model.estimate[:, 0])
    if lost.any():
        raise ValueError(
            f"Too few subjects have a summary to estimate the effect of "
            f"{listing(np.array(trial.given_names[1:], object)[lost])} and its error, beside "
            f"{listing(cells.adjusted_for) or 'the mean'}. Widen the window or the days, or leave "
            "out covariates."
        )
    if ordinary and alternative == "two-sided":
        return model, robust, ordinary, fit.overall_p_value()
    return model, robust, ordinary, float(bonferroni(model.p_values(alternative)[:, 0]))
