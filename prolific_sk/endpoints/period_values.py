"""One number for each subject's period, with the fit and the standard errors that suit it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from prolific_sk.crossover import variances
from prolific_sk.crossover.families import FAMILIES, Family, check_range
from prolific_sk.crossover.fits import CrossoverFit, Errors
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.crossover.periods import period_means, period_sums
from prolific_sk.data.checked import Observations
from prolific_sk.data.trial import Trial
from prolific_sk.endpoints.curve_summaries import summarise
from prolific_sk.endpoints.lost_samples import proportional_fit
from prolific_sk.endpoints.sampling_times import has_equal_epochs, has_own_times, trapezoid_weights
from prolific_sk.endpoints.summaries import SUMMARIES, Readings
from prolific_sk.endpoints.unequal_days import adjust_for_days, adjust_summaries
from prolific_sk.notes import Note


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
        if len(data.grid) > 2:
            data.grid.check_spacing()
        name = "value" if len(data.grid) == 1 else "mean"
        name = name if has_equal_epochs(data.grid) else "time-weighted mean"
        used = np.ones(data.trial.n_curves, bool)
        if family == "gaussian":
            curves = Readings.of(data)
            by_curve = summarise(SUMMARIES["mean"], curves, data.trial, used, ratios=False)
            return cls.of_numbers(data.trial, adjust_summaries(data.trial, by_curve), name)
        check_range(FAMILIES[family], data)
        rates, exposure = _rate_by_period(adjust_for_days(data, family))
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

        The ordinary ones pool the variance of all arms and repeats. That is right only if there are
        two arms and each subject has each once, as the subjects' differences are then alike.
        """
        repeats, independent = model.repeats_an_arm(self.present), model.independent(self.present)
        is_paired = model.within and model.arms.shape[2] == 1 and not repeats
        if independent and (not robust or (robust == "auto" and is_paired)):
            return variances.ordinary
        if model.allows_clustering(self.present):
            return variances.clustered
        if self.family is not None and (repeats or not independent):
            return variances.of_contrasts
        is_free = independent and robust == "auto"
        return variances.clustered_or_ordinary if is_free else variances.clustered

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


def _rate_by_period(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """For counts: the time-weighted mean and the exposure, each as subjects by periods.

    The exposure is in whole curves. A gap takes from it the share of a curve's counts that is
    usual there, so a missing night costs less than a missing afternoon.
    """
    sums, counts = period_sums(data.trial, data.values)
    measured, present = counts.any(axis=(0, 1)), counts.any(axis=2)
    own_times = has_own_times(data.grid, np.where(counts > 0, sums, np.nan)[present])
    sums, counts, shape = sums[:, :, measured], counts[:, :, measured], np.ones(measured.sum())
    # With their own times, subjects share no columns whose spacing could weight them.
    if not own_times:
        if not has_equal_epochs(data.grid):
            weights = len(shape) * trapezoid_weights(data.grid.positions[measured])
            sums, counts = sums * weights, counts * weights
        shape = proportional_fit(sums[present], counts[present])[1]
    exposure = counts @ shape / shape.sum()
    return sums.sum(axis=2) / np.where(exposure > 0, exposure * len(shape), np.nan), exposure


def washout_periods(trial: Trial) -> np.ndarray:
    """Which periods have no active arm for anybody. A trial without an order has none."""
    return (trial.by_period(trial.arm).max(axis=0) == 0) & trial.ordered


def error_sentence(errors: Errors) -> str:
    """For the methods. The ordinary standard errors need no sentence."""
    sentences: dict[Errors, str] = {
        variances.clustered: " Standard errors were clustered by subject (CR2), with "
        "Satterthwaite's degrees of freedom.",
        variances.clustered_or_ordinary: " Standard errors were clustered by subject (CR2) where "
        "enough subjects inform an estimate, and otherwise were the ordinary ones.",
        variances.of_contrasts: " Standard errors came from the variation between the subjects' "
        "own effects.",
    }
    return sentences.get(errors, "")


def pooling_notes(errors: Errors) -> list[Note]:
    text = (
        "Too few subjects inform some effects for a robust confidence interval. These have the "
        "ordinary one, which assumes that all arms and subjects vary alike."
    )
    return [Note("ordinary-interval", text)] if errors is variances.clustered_or_ordinary else []
