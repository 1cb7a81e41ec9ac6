"""One number for each subject's period, with the fit and the standard errors that suit it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.crossover import variances
from prolific_sk.crossover.families import FAMILIES, Family, check_range
from prolific_sk.crossover.fits import CrossoverFit, Errors
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.crossover.periods import period_means
from prolific_sk.data.checked import Observations
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.sampling_times import has_equal_epochs
from prolific_sk.endpoints.unequal_days import adjust_for_days
from prolific_sk.endpoints.whole_curve_means import mean_by_period, rate_by_period

# The value of ``robust`` that repeats the leading estimate of that release.
AS_RELEASED = "0.3.0"


@dataclass(frozen=True)
class PeriodValues:
    """``values`` is subjects by periods, with NaN where nothing was recorded.

    It holds logarithms if ``log``, and means for each column if there is a ``family``. ``used``
    marks the trial's curves that went into it.
    """

    trial: Trial
    used: np.ndarray
    values: np.ndarray
    name: str
    log: bool = False
    family: Family | None = None
    exposure: np.ndarray | None = None

    @classmethod
    def of_numbers(
        cls, trial: Trial, by_curve: np.ndarray, name: str, log: bool = False
    ) -> "PeriodValues":
        """From one number or NaN for each curve, in the trial's order."""
        used = ~np.isnan(by_curve)
        values = period_means(trial, trial.unsort(by_curve)[:, None], used)[:, :, 0]
        return cls(trial, used, values, name, log)

    @classmethod
    def of_whole_curves(cls, data: Observations, family: str) -> "PeriodValues":
        """The mean of each period's curves, over the time that they cover."""
        data, used = adjust_for_days(data, family), np.ones(data.trial.n_curves, bool)
        name = "value" if len(data.grid) == 1 else "mean"
        name = name if has_equal_epochs(data.grid) else "time-weighted mean"
        if family == "gaussian":
            return cls(data.trial, used, mean_by_period(data), name)
        check_range(FAMILIES[family], data)
        rates, exposure = rate_by_period(data)
        rates = np.minimum(rates, FAMILIES[family].highest)
        return cls(data.trial, used, rates, name, family=FAMILIES[family], exposure=exposure)

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def scale(self) -> str:
        if self.family is None:
            return "ratio" if self.log else "difference"
        return "ratio" if self.family.name == "poisson" else "odds ratio"

    def in_periods(self, periods: np.ndarray) -> "PeriodValues":
        return replace(self, values=np.where(periods, self.values, np.nan))

    def model(self, carryover: bool = False) -> CrossoverModel:
        model = CrossoverModel.of(self.trial, self.used, carryover=carryover)
        # With one yes or no in a period, a level for each subject would square the odds ratio
        # (Andersen, 1973).
        if self.scale == "odds ratio" and np.isin(self.values[self.present], (0, 1)).all():
            return replace(model, within=False)
        return model

    def fit(self, model: CrossoverModel) -> CrossoverFit:
        return model.fit(self.values, self.family, self.exposure)

    def errors(self, model: CrossoverModel, robust: bool | str = "auto") -> Errors:
        """The standard errors that ``robust`` asks for. For "auto" the design decides.

        The ordinary ones come partly from the repeats of an arm, which say nothing of how
        unequally subjects respond. So they are too small if any subject has an arm twice.
        """
        if robust == AS_RELEASED and self.family is None:
            if model.independent(self.present) and _mostly_washouts(self.trial):
                return variances.of_contrasts
            robust = False
        repeats = model.repeats_an_arm(self.present)
        robust = repeats if isinstance(robust, str) else robust
        independent = model.independent(self.present)
        if independent and not robust:
            return variances.ordinary
        if self.family is not None and (repeats or not independent):
            return variances.of_contrasts
        return variances.clustered

    def table(self) -> pd.DataFrame:
        """A row for each subject's period that has a value, in the outcome's own scale."""
        trial, used = self.trial, self.used
        _, first, counts = np.unique(trial.cell[used], return_index=True, return_counts=True)
        subject, period, arm = (
            codes[used][first] for codes in (trial.subject, trial.period, trial.arm)
        )
        values = self.values[subject, period]
        return pd.DataFrame(
            {
                "subject": pd.Index(trial.subjects)[subject],
                "period": pd.Index(trial.periods)[period],
                "arm": pd.Categorical.from_codes(arm, pd.Index(trial.given_names)),
                "value": np.exp(values) if self.log else values,
                "n_curves": counts,
            }
        )


def washout_periods(trial: Trial) -> np.ndarray:
    """Which periods have no active arm for anybody. A trial without an order has none."""
    return (trial.by_period(trial.arm).max(axis=0) == 0) & trial.ordered


def error_sentence(errors: Errors) -> str:
    """For the methods. The ordinary standard errors need no sentence."""
    sentences: dict[Errors, str] = {
        variances.clustered: " Standard errors were clustered by subject (CR2), with "
        "Satterthwaite's degrees of freedom.",
        variances.of_contrasts: " Standard errors came from the variation between the subjects' "
        "own effects.",
    }
    return sentences.get(errors, "")


def _mostly_washouts(trial: Trial) -> bool:
    """Whether there is a washout for each change of treatment."""
    n_washouts = washout_periods(trial).sum()
    return bool(n_washouts >= max(1, len(trial.periods) - n_washouts - 1))
