"""What ``ContrastTest`` and ``SubgroupTest`` share: the summary, the model, and the curves."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Self, TypeVar

import pandas as pd
from sklearn.base import clone

from prolific_sk.base import ModelTest
from prolific_sk.crossover.families import FAMILIES
from prolific_sk.crossover.model import CrossoverModel
from prolific_sk.crossover.periods import on_days
from prolific_sk.data.checked import CheckedData, Observations
from prolific_sk.data.cutting import in_window, on_grid
from prolific_sk.data.grid import GridInput
from prolific_sk.data.windows import Window, check_pair
from prolific_sk.endpoints.period_values import PeriodValues
from prolific_sk.endpoints.pointwise.bins import Edges, check_bins
from prolific_sk.endpoints.pointwise.curve_contrasts import CurveContrasts, CurveSettings
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.formatting import joined, listing, option, percent
from prolific_sk.notes import collect
from prolific_sk.parameters import check_alpha, check_choice, check_count, with_default_parts
from prolific_sk.results import Estimand

Details = TypeVar("Details")

# The settings that a ``summary`` can also have. This test's own take their place.
_SHARED = {"window": None, "channel": None, "grid": None, "carryover": False}


class ContrastBase(ModelTest[Details]):
    summary: SummaryTest | None
    family: str
    bins: str | Edges
    n_resamples: int
    window: Window
    channel: Hashable
    grid: GridInput
    carryover: bool
    verbose: int

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_choice("family", self.family, ("gaussian", *FAMILIES))
        check_bins(self.bins)
        check_alpha(self.alpha)
        check_count("n_resamples", self.n_resamples)
        check_pair("window", self.window, "(0, 12) or ('08:00', '20:00')")
        check_choice("carryover", self.carryover, (True, False))
        if self.summary is None:
            return
        if not isinstance(self.summary, SummaryTest):
            raise ValueError(
                f"summary must be a test like SummaryTest('area'), not {self.summary!r}."
            )
        self.summary.check_params()

    def set_params(self, **params: object) -> Self:
        """Set parameters, including those of a ``summary`` that was left as None.

        Parameters
        ----------
        **params

        Returns
        -------
        self
        """
        return super().set_params(**with_default_parts(self, params, {"summary": SummaryTest}))

    def full_summary(self) -> SummaryTest:
        """A copy of ``summary``, or of the default one, with this test's settings."""
        own = {name: getattr(self, name) for name in _SHARED}
        given = {name: value for name, value in own.items() if value is not _SHARED[name]}
        return clone(self.summary or SummaryTest()).set_params(alpha=self.alpha, **given)

    def _take_columns(
        self, data: CheckedData, names: list[Hashable]
    ) -> tuple[CheckedData, dict[Hashable, pd.Series]]:
        """These columns of the design, in its own order of rows. They are then no covariates."""
        trial = data.trial
        if absent := [name for name in names if name not in trial.covariates]:
            others = f" Its further columns are {listing(trial.covariates, 20)}."
            raise ValueError(
                f"The design has no column {listing(absent)}.{others * bool(trial.covariates)}"
            )
        kept = {name: column for name, column in trial.covariates.items() if name not in names}
        with collect(silent=True):  # the data without these columns will give the notes
            rows = data.outcome(self.full_summary().channel, self.full_summary().grid).trial
        columns = {name: rows.covariates[name].rename(name) for name in names}
        return data.with_trial(replace(trial, covariates=kept)), columns

    def _read(self, checked: CheckedData) -> tuple[PeriodValues, Observations, Estimand]:
        """Each period's number, the curves in the window, and what the number is."""
        asked = self.full_summary()
        data = checked.outcome(asked.channel, asked.grid, asked.carryover)
        part = CheckedData(
            checked.design[data.used], data.trial, {None: data.curves.select(data.used)}
        )
        part = on_grid(part, data.grid)
        if self.summary is None:
            curves = in_window(part, asked.window).observations()
            grid, outcome = curves.grid, PeriodValues.of_whole_curves(curves, self.family)
        else:
            grid, outcome = asked.period_values(data)
            part = part.with_trial(outcome.trial)
            with collect(silent=True):  # the summary has given the notes on the window
                part = in_window(part, asked.window)
                curves = part.select(
                    part.trial.unsort(on_days(part.trial, asked.days))
                ).observations()
        estimand = Estimand(
            outcome.name if self.summary is None else asked.named().name,
            grid,
            1 - self.alpha,
            (),
            channel=asked.channel,
            days=asked.days_used(outcome.trial, outcome.used),
            per=asked.divisor,
            ratios=outcome.scale != "difference",
            keeps_unit=asked.per is None and asked.named().keeps_unit,
        )
        return outcome, curves, estimand

    def _along(self, curves: Observations, model: CrossoverModel) -> CurveContrasts:
        progress = "Flipping signs" if self.verbose else None
        settings = CurveSettings(
            self.family, self.bins, self.alpha, self.n_resamples, self.seed_, progress
        )
        return CurveContrasts(curves, model, settings)


def model_words(outcome: PeriodValues, estimand: Estimand, terms: str) -> str:
    """``a linear model of the area, with fixed effects of ...``."""
    kind = {"poisson": "Poisson", "binomial": "logistic"}.get(getattr(outcome.family, "name", ""))
    what = f"logarithm of the {outcome.name}" if outcome.log else outcome.name
    return (
        f"Estimates and their {percent(estimand.level)} confidence intervals came from a "
        f"{kind or 'linear'} model of the {what}, with fixed effects of "
        f"{joined([*estimand.adjusted_for, terms])}."
    )


def refuse_margin(summary: SummaryTest | None) -> None:
    if summary is not None and (summary.margin is not None or summary.alternative != "two-sided"):
        settings = option("margin and alternative", "--margin and --alternative")
        raise ValueError(f"A contrast is tested two-sided against no effect. Leave out {settings}.")
