"""SummaryTest: one number for each curve, named in advance."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from prolific_sk._base import Estimand, Result
from prolific_sk._crossover.least_squares import clustered_variances, ordinary_variances
from prolific_sk._crossover.model import CrossoverModel, Effects, on_days
from prolific_sk._formatting import listing, option
from prolific_sk._notes import Note, collect, emit, with_code
from prolific_sk._parameters import RandomState, check_choice, check_count
from prolific_sk._questions.estimates import all_pairs, permute_summary, slope
from prolific_sk._questions.period_values import (
    ADJUSTED_FOR_DAY,
    Between,
    PeriodValues,
    adjust_summaries,
    dose_divisors,
    error_sentence,
    logarithms,
    measured_window,
    pooling_notes,
    range_words,
    read_range,
    summarise_curves,
)
from prolific_sk._questions.primary import (
    EndpointTest,
    Margin,
    MarginInput,
    SummaryResult,
    confidence_level,
    design_notes,
    read_margin,
    summary_cautions,
    summary_conclusion,
    summary_methods,
)
from prolific_sk._questions.summaries import (
    SUMMARIES,
    Readings,
    Summary,
    SummaryFunction,
    above_baseline,
    check_start,
    users_summary,
    with_area_ends,
    with_start_value,
)
from prolific_sk._trial.checked import CheckedData, Observations
from prolific_sk._trial.columns import Covariates
from prolific_sk._trial.design import Doses, check_doses, read_doses, trend_note
from prolific_sk._trial.grid import Days, Grid, GridInput, Window


class SummaryTest(EndpointTest[SummaryResult]):
    """Test one summary of each curve, such as its area, for a difference or within a margin.

    Each curve is summarised, and the days of a period are averaged. If samples were lost, a
    subject's periods are compared at the times that all of them cover.
    Estimates and confidence intervals are those of the ordinary crossover model, R's
    ``lm(y ~ subject + period + treatment + covariates)``; parallel groups have no subject term.
    The test of no effect is an exact permutation test. A margin is judged by the model's
    confidence interval, which rests on the model's assumptions.

    Parameters
    ----------
    summary : {"mean", "area", "incremental-area", "peak", "share"} or callable, default="mean"
        The mean, weighted by time; the area by trapezoids; the area above the baseline of
        ``adjust_for_baseline``, or else above the first value in the window, ignoring any below it;
        the highest value; or the share of the measured time in the range ``between``. A function
        gets one curve's measured positions and values, and returns a number or NaN. For one number
        a period, use "mean".
    between : pair of numbers, optional
        The lowest and highest value that "share" counts. One end may be None or infinite.
    window : pair of positions or clock times, optional
        Both ends count. Where subjects have their own sampling times, a mean or an area is
        interpolated to each end that has samples on both sides.
    start_value : float, optional
        The value at the window's start for a curve that has none, such as 0 after a single dose.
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
        Add a term for carryover to the model. If the design has no such column, it is derived.
    robust : bool or "auto", default="auto"
        Whether the interval allows every arm and subject a variance of its own. "auto" does so
        unless two arms are each given once to each subject, where the ordinary interval of ``lm``
        is right. False always gives that one: it is the regulatory rule for bioequivalence, but it
        passes too often if variances differ.
    compare : {"overall", "pairs", "trend"}, default="overall"
        With several arms, "pairs" also compares every pair, and "trend" makes ``p_value_`` a test
        for a straight line in the dose.
    doses : dict of numbers by arm, or list of the arms in order, optional
        For "trend". By default the numbers in the arms' names, or else their order.
    channel : name, optional
        The outcome to test, if the curves have channels.
    grid : array, optional
        The columns' positions, if their labels do not give them.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_resamples : int, default=9999
    n_jobs : int, optional
    random_state : int, optional
    verbose : int, default=0

    Attributes
    ----------
    estimate_, interval_ : float and pair of floats
        The active arm against the control. With several, a Series and a DataFrame by arm.
    level_ : float
        Of the confidence interval: 1 - 2 alpha with a margin or a one-sided test, else 1 - alpha.
    p_value_, reject_, exact_
        The permutation test that no arm has any effect, with or without a margin.
    model_p_value_ : float
        The model's t or F test of the same.
    margin_p_value_, equivalent_ : float and bool, or NaN and None without a margin
        The model's one-sided tests against the margin, and whether every arm meets it.
    contrasts_ : DataFrame
        By active arm: ``estimate``, ``lower``, ``upper``; the permutation test's ``p_value``,
        ``adjusted_p_value``, ``reject`` and ``exact``; ``model_p_value``, which belongs to the
        interval, and Holm's ``adjusted_model_p_value``; ``standard_error`` (of the logarithm, with
        ``log``) and ``degrees_of_freedom``; ``robust_lower`` and ``robust_upper``, which allow
        unequal variances. With a margin also ``margin_p_value`` and
        ``equivalent``, which follow ``robust``, and the verdict of each interval alone:
        ``ordinary_equivalent``, which is the regulatory one, and ``robust_equivalent``.
    comparisons_ : DataFrame
        For "pairs" each pair, and for "trend" the slope for each unit of dose: the model's
        ``estimate``, ``lower``, ``upper``, ``p_value``, ``adjusted_p_value`` and ``df``.
        Otherwise it is empty.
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
    >>> SummaryTest("share", between=(0, None)).fit(curves, design).estimate_ > 0
    True
    """

    def __init__(
        self,
        summary: str | SummaryFunction = "mean",
        *,
        between: Between = None,
        window: Window = None,
        start_value: float | None = None,
        days: Days = None,
        log: bool = False,
        alternative: str = "two-sided",
        margin: MarginInput | None = None,
        alpha: float = 0.05,
        per: str | None = None,
        carryover: bool = False,
        robust: bool | str = "auto",
        compare: str = "overall",
        doses: Doses = None,
        channel: Hashable = None,
        grid: GridInput = None,
        n_resamples: int = 9999,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.summary = summary
        self.between = between
        self.window = window
        self.start_value = start_value
        self.days = days
        self.log = log
        self.alternative = alternative
        self.margin = margin
        self.alpha = alpha
        self.per = per
        self.carryover = carryover
        self.robust = robust
        self.compare = compare
        self.doses = doses
        self.channel = channel
        self.grid = grid
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.covariates = covariates

    def _fit(self, checked: CheckedData) -> tuple[SummaryResult, list[Note]]:
        data = checked.outcome(self.channel, self.grid, self.carryover)
        with collect() as notes:
            grid, outcome = self.period_values(data)
        model = outcome.model(self.carryover)
        fit, arms = outcome.fit(model), model.arm_weights
        errors = outcome.errors(model, self.robust)
        effects = fit.contrast(arms, errors)
        _check_estimable(model, effects)
        compare = self.compare if len(arms) > 1 else "overall"
        doses = read_doses(model.trial, self.doses) if compare == "trend" else None
        comparisons, model_p_value = None, fit.any_p_value(arms, errors, self.alternative)
        if compare != "overall":
            weights = all_pairs(model.trial.given_names) if doses is None else slope(doses)
            compared = fit.contrast(weights.to_numpy()[:, 1:], errors)
            comparisons = compared.table(self.confidence_level(), outcome.log, self.alternative)
            comparisons = comparisons.set_axis(weights.index.rename("comparison"))
            model_p_value = model_p_value if doses is None else comparisons["p_value"].item()
        permutation = permute_summary(
            model,
            outcome.values,
            alternative=self.alternative,
            doses=doses,
            adjusted_for_day=ADJUSTED_FOR_DAY in notes,
            n_resamples=self.n_resamples,
            seed=self.seed_,
            progress="Permuting" if self.verbose else None,
        )
        margin = self._margin()
        result = SummaryResult(
            setting=self._setting(model, grid, outcome.used, len(data.grid) == 1),
            name=outcome.name,
            log=outcome.log,
            alternative=self.alternative,
            margin=margin,
            margin_p_values=None if margin is None else margin.p_values(effects)[:, 0],
            model=effects,
            robust=fit.contrast(arms, clustered_variances).with_intervals_only(),
            ordinary=errors is ordinary_variances,
            errors=error_sentence(errors),
            model_p_value=model_p_value,
            permutation=permutation,
            summaries=outcome.table(),
            regulatory=fit.contrast(
                arms, outcome.errors(model, robust=False)
            ).with_intervals_only(),
            interpolated=bool(with_code(notes, "area-interpolated")),
            filled=tuple(
                with_code(notes, "value-at-dose", "start-value", "shared-times", "summary-gaps")
            ),
            compare=compare,
            comparisons=comparisons,
        )
        emit(*pooling_notes(errors), *summary_cautions(result, self.robust))
        assumptions = [*design_notes(model, self.carryover), *permutation.notes]
        return result, assumptions if doses is None else [
            *assumptions,
            trend_note(model.trial, doses),
        ]

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        super().check_params()
        if not callable(self.summary):
            check_choice("summary", self.summary, tuple(SUMMARIES))
        self._check_between()
        if not (self.start_value is None or _is_finite(self.start_value)):
            raise ValueError(f"start_value must be a number, like 0, not {self.start_value!r}.")
        check_choice("robust", self.robust, (True, False, "auto"))
        check_choice("compare", self.compare, ("overall", "pairs", "trend"))
        check_doses(self.doses, self.compare)
        check_choice("log", self.log, (True, False))
        check_choice("alternative", self.alternative, ("two-sided", "greater", "less"))
        check_count("n_resamples", self.n_resamples)
        self._margin()

    @property
    def result_(self) -> Result:
        """The whole result, as one frozen record."""
        details = self._fitted
        setting, margin, permutation = details.setting, details.margin, details.permutation
        asked = self._asked
        estimand = Estimand(
            asked.named().name,
            setting.grid,
            details.level,
            setting.adjusted_for,
            channel=asked.channel,
            days=setting.days,
            per=asked.divisor,
            ratios=details.log,
            keeps_unit=asked.per is None and asked.named().keeps_unit,
            alternative=details.alternative,
            margin=(margin.lower, margin.upper) if margin else None,
            margin_text=margin.describe() if margin else "",
        )
        exact = permutation.randomised and bool(len(permutation.exact) > 1 or permutation.exact[0])
        values = {
            "reject": self.reject_,
            "exact": exact,
            "model_p_value": self.model_p_value_,
            "margin_p_value": self.margin_p_value_,
        }
        values |= {name: bool(met.all()) for name, met in details.verdicts().items()}
        tables = {"summaries": self.summaries_.set_index("subject")}
        if details.comparisons is not None:
            tables["comparisons"] = details.comparisons.copy()
        return Result(
            question="summary",
            p_value=permutation.p_value,
            alpha=setting.alpha,
            exact=exact,
            table=self.contrasts_,
            conclusion=summary_conclusion(details, self.notes_),
            methods=summary_methods(details),
            notes=tuple(self.notes_),
            n_subjects=setting.n_subjects,
            n_curves=setting.n_curves,
            smallest_p_value=permutation.smallest,
            equivalent=self.equivalent_,
            estimand=estimand,
            tables=tables,
            values=values,
            details=details,
            design_p_value=permutation.design_p_value,
        )

    def decide(self) -> bool:
        """Whether the trial succeeded: ``equivalent_`` with a margin, else ``reject_``."""
        return self.reject_ if self.equivalent_ is None else self.equivalent_

    def named(self) -> Summary:
        """The entry in the table of summaries, or one for the user's function."""
        if callable(self.summary):
            return users_summary(self.summary)
        entry = SUMMARIES[self.summary]
        if entry.needs_range:
            return replace(entry, name=f"{entry.name} {range_words(self.between)}")
        return entry

    @property
    def divisor(self) -> str | None:
        """What each summary is divided by, in words."""
        return "unit of dose" if self.per == "treatment" else self.per

    def period_values(self, data: Observations) -> tuple[Grid, PeriodValues]:
        """The window's grid, and each period's summary as the model takes it."""
        summary = self.named()
        changes = above_baseline(data) if self.summary == "incremental-area" else None
        data = changes or data
        if summary.is_area and len(data.grid) == 1:
            mean = option('summary="mean"', "--summary mean")
            raise ValueError(
                "An area needs at least two positions, but the data have one number where a curve "
                f"would be. If that number is an area already, use {mean} to analyse it as it is."
            )
        if summary.is_area and data.grid.names is not None:
            raise ValueError(
                f"An area needs the spacing of the times, but {listing(data.grid.names)} are only "
                f"names. Give the times as numbers{option(' in grid=', '')}, or use the mean."
            )
        name = "value" if len(data.grid) == 1 and summary.keeps_unit else summary.name
        name = name if self.divisor is None else f"{name} per {self.divisor}"
        trial, divisors = dose_divisors(data.trial, self.per)
        if summary.is_area or (len(data.grid) > 2 and self.summary != "peak"):
            data.grid.check_spacing()
        own_times = Readings.of(data).own_times
        if summary.is_area or (summary.is_integral and own_times):
            data = with_area_ends(data, self.window, own_times)
        if self.start_value is not None:
            data = with_start_value(data, self.window, self.start_value)
        window = measured_window(data, self.window)
        between = read_range(self.between) if summary.needs_range else (-np.inf, np.inf)
        curves = Readings(
            data.grid[window], data.values[:, window], own_times, between, bool(changes)
        )
        used = on_days(trial, self.days)
        by_curve = summarise_curves(summary, curves, trial, used, bool(self.log))
        if summary.is_area:
            check_start(curves, self.window, data.grid)
        if self.log:
            by_curve = logarithms(by_curve, trial, summary.name) - np.log(divisors)
        else:
            by_curve = by_curve / divisors
        by_curve = adjust_summaries(trial, by_curve)
        return curves.grid, PeriodValues.of_numbers(trial, by_curve, name, bool(self.log))

    def confidence_level(self) -> float:
        """The ``level_`` that a fit will have."""
        return confidence_level(self.alpha, self.margin is not None, self.alternative)

    def _margin(self) -> Margin | None:
        return None if self.margin is None else read_margin(self.margin, self.log, self.alternative)

    def _check_between(self) -> None:
        share, between = (
            option('summary="share"', "--summary share"),
            option("between", "--between"),
        )
        if callable(self.summary) or not SUMMARIES[self.summary].needs_range:
            if self.between is not None:
                raise ValueError(f"{between} is the range for {share}. Add that, or leave it out.")
        elif self.between is None:
            example = option("between=(70, 180)", "--between 70 180")
            raise ValueError(f"{share} needs the range of values to count, like {example}.")
        else:
            read_range(self.between)

    @property
    def estimate_(self) -> float | pd.Series:
        estimates = self.contrasts_["estimate"]
        return estimates.item() if len(estimates) == 1 else estimates

    @property
    def interval_(self) -> tuple[float, float] | pd.DataFrame:
        bounds = self.contrasts_[["lower", "upper"]]
        return tuple(bounds.iloc[0].tolist()) if len(bounds) == 1 else bounds

    @property
    def reject_(self) -> bool:
        return self._fitted.permutation.p_value <= self._fitted.setting.alpha

    @property
    def model_p_value_(self) -> float:
        return self._fitted.model_p_value

    @property
    def margin_p_value_(self) -> float:
        p_values = self._fitted.margin_p_values
        return np.nan if p_values is None else float(p_values.max())

    @property
    def equivalent_(self) -> bool | None:
        details = self._fitted
        return (
            None if details.margin is None else bool(self.margin_p_value_ < details.setting.alpha)
        )

    @property
    def comparisons_(self) -> pd.DataFrame:
        return self.result_.tables.get("comparisons", pd.DataFrame())

    @property
    def summaries_(self) -> pd.DataFrame:
        return self._fitted.summaries.copy()


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _check_estimable(model: CrossoverModel, effects: Effects) -> None:
    lost = np.isnan(effects.standard_error[:, 0])
    if lost.any():
        arms = np.array(model.trial.given_names[1:], object)[lost]
        raise ValueError(
            "Too few subjects have a summary to estimate the effect of "
            f"{listing(arms)} and its standard error, "
            f"adjusted for {listing(model.adjusted_for) or 'the mean'}. Widen the window or the "
            "days, or leave out covariates."
        )
