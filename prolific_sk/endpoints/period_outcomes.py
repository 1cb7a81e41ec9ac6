"""One number for each subject's period, with the crossover model that suits its scale."""

from dataclasses import dataclass, replace

import numpy as np

from prolific_sk.data.checked import Observations
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.count_model import fit_counts
from prolific_sk.endpoints.linear_model import Effects, LinearFit
from prolific_sk.endpoints.period_means import PeriodColumns, period_means
from prolific_sk.endpoints.sampling_times import has_equal_epochs
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.endpoints.whole_curve_means import mean_by_period, rate_by_period
from prolific_sk.permutation.multiplicity import bonferroni
from prolific_sk.surfaces.families import FAMILIES, Family, check_range


@dataclass(frozen=True)
class ModelFit:
    """``untreated`` is what each period would give without the arms, on the model's scale."""

    effects: Effects
    p_value: float
    untreated: np.ndarray


@dataclass(frozen=True)
class PeriodOutcome:
    """``values`` is subjects by periods, with NaN where nothing was recorded.

    It holds logarithms if ``log``, and means per column if there is a ``family``. ``used`` marks
    the trial's curves that went into it. With ``by_contrasts``, a linear model's standard errors
    come from the subjects' contrasts, and not from all periods.
    """

    trial: Trial
    used: np.ndarray
    values: np.ndarray
    name: str
    log: bool = False
    family: Family | None = None
    exposure: np.ndarray | None = None
    by_contrasts: bool = False

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def scale(self) -> str:
        if self.family is None:
            return "ratio" if self.log else "difference"
        return "ratio" if self.family.name == "poisson" else "odds ratio"

    def in_periods(self, periods: np.ndarray) -> "PeriodOutcome":
        return replace(self, values=np.where(periods, self.values, np.nan))

    def fit(self, columns: PeriodColumns) -> ModelFit:
        """The effects of ``columns.arms``. An estimate may be known without its standard error."""
        if self.family is None:
            effects, p_value = _fit_linear(columns, self.values, self.by_contrasts)
            predictor = self.values
        else:
            assert self.exposure is not None
            fit = fit_counts(columns, self.values, self.exposure, self.family)
            effects, p_value, predictor = fit.effects, fit.p_value, fit.predictor
        estimate = effects.estimate[:, 0]
        untreated = predictor - columns.arms @ np.nan_to_num(estimate, posinf=0, neginf=0)
        unknown = columns.arms[:, :, ~np.isfinite(estimate)].any(axis=2)
        return ModelFit(effects, p_value, np.where(self.present & ~unknown, untreated, np.nan))


def period_outcome(data: Observations, family: str, summary: SummaryTest | None) -> PeriodOutcome:
    """The test's summary if there is one, and otherwise the mean of the whole curve."""
    if summary is not None:
        trial, _, by_curve = summary.summarise(data)
        return outcome_of_curves(
            trial, by_curve, summary.summary_words(data.grid), bool(summary.log)
        )
    trial, used = data.trial, np.ones(data.trial.n_curves, bool)
    name = "value" if len(data.grid) == 1 else "mean"
    if family == "gaussian":
        # Washouts as control periods give lm many degrees of freedom that know nothing of unequal
        # responses, and its interval is then too narrow (docs/validation/estimates.md).
        n_washouts = washout_periods(trial).sum()
        by_contrasts = bool(n_washouts >= max(1, len(trial.periods) - n_washouts - 1))
        return PeriodOutcome(
            trial,
            used,
            mean_by_period(data),
            name if has_equal_epochs(data.grid) else "time-weighted mean",
            by_contrasts=by_contrasts,
        )
    check_range(FAMILIES[family], data)
    rates, exposure = rate_by_period(data)
    rates = np.minimum(rates, FAMILIES[family].highest)
    return PeriodOutcome(trial, used, rates, name, family=FAMILIES[family], exposure=exposure)


def washout_periods(trial: Trial) -> np.ndarray:
    """Which periods have no active arm for anybody. A trial without an order has none."""
    return (trial.by_period(trial.arm).max(axis=0) == 0) & trial.ordered


def outcome_of_curves(
    trial: Trial, by_curve: np.ndarray, name: str, log: bool = False
) -> PeriodOutcome:
    """From one number or NaN for each curve, in the trial's order."""
    used = ~np.isnan(by_curve)
    values = period_means(trial, trial.unsort(by_curve)[:, None], used)[:, :, 0]
    return PeriodOutcome(trial, used, values, name, log)


def _fit_linear(
    columns: PeriodColumns, values: np.ndarray, by_contrasts: bool
) -> tuple[Effects, float]:
    fit, independent = LinearFit(columns, values[..., None]), columns.independent(~np.isnan(values))
    if not independent:
        effects = fit.robust()
    else:
        effects = fit.between_subjects() if by_contrasts else fit.ordinary()
    # A perfect fit would give an interval of no width.
    known = effects.standard_error > 0
    standard_error, df = (np.where(known, x, np.nan) for x in (effects.standard_error, effects.df))
    effects = Effects(fit.coefficients, standard_error, df)
    if not known.all():
        return effects, np.nan
    if independent and not by_contrasts:
        return effects, fit.overall_p_value()
    return effects, float(bonferroni(effects.p_values("two-sided")[:, 0]))
