"""CurveEquivalenceTest: is the effect within a margin at every position?"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from prolific_sk._base import Estimand, Result
from prolific_sk._crossover.least_squares import clustered_variances
from prolific_sk._crossover.model import CrossoverModel, on_days, period_means
from prolific_sk._notes import Note, tell
from prolific_sk._parameters import RandomState
from prolific_sk._questions.primary import (
    EndpointTest,
    EquivalenceResult,
    MarginInput,
    design_notes,
    equivalence_conclusion,
    equivalence_methods,
    read_margin,
    unmeasured_notes,
)
from prolific_sk._trial.checked import CheckedData
from prolific_sk._trial.columns import Covariates
from prolific_sk._trial.grid import Days, GridInput, Window, overreach, window_columns


class CurveEquivalenceTest(EndpointTest[EquivalenceResult]):
    """Test whether an arm's effect stays within a margin at every position.

    It does if the 1 - 2 alpha confidence interval is inside the margin at each. That needs no
    adjustment for their number. Nothing is smoothed, as that would flatten a peak. Gaps are not
    filled: an arm cannot pass if too few subjects were measured at some position.

    Each position has the crossover's linear model, with the days of a period averaged. Its
    standard errors allow every arm and subject a variance of its own. The test is not exact.

    Parameters
    ----------
    margin : pair of numbers or number
        The lowest and highest effect that count as equivalent; either may be infinite or None.
        One number is a distance to both sides of zero.
    window : pair of positions or clock times, optional
        Both ends count.
    alpha : float, default=0.05
    days, carryover, channel, grid
        As for ``SummaryTest``.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_jobs, random_state, verbose
        Accepted so that this test can replace any other. They have no effect.

    Attributes
    ----------
    equivalent_ : bool
        Whether every active arm stays within the margin.
    p_value_ : float
        The largest of all the one-sided p-values against the margin.
    contrasts_ : DataFrame
        By active arm: ``equivalent`` and ``p_value``; the ``position`` with the least
        favourable interval, and its ``estimate``, ``lower`` and ``upper``; how many positions
        fail, ``n_outside``, or have no interval, ``n_unmeasured``.
    bounds_ : DataFrame
        By ``arm`` and ``position``: ``estimate``, ``lower``, ``upper``, ``standard_error``,
        ``degrees_of_freedom``, ``n_subjects`` measured on the arm, ``p_value``, ``equivalent``.
    level_ : float
        Of the confidence intervals.
    result_, notes_, seed_, control_, n_subjects_, n_curves_

    Examples
    --------
    >>> from prolific_sk import CurveEquivalenceTest, make_crossover
    >>> curves, design = make_crossover(30, effect=0.05, random_state=0)
    >>> [CurveEquivalenceTest(margin).fit(curves, design).equivalent_ for margin in (1.0, 0.2)]
    [True, False]
    """

    def __init__(
        self,
        margin: MarginInput,
        *,
        window: Window = None,
        alpha: float = 0.05,
        days: Days = None,
        carryover: bool = False,
        channel: Hashable = None,
        grid: GridInput = None,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.margin = margin
        self.window = window
        self.alpha = alpha
        self.days = days
        self.carryover = carryover
        self.channel = channel
        self.grid = grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.covariates = covariates

    def _fit(self, checked: CheckedData) -> tuple[EquivalenceResult, list[Note]]:
        data = checked.outcome(self.channel, self.grid, self.carryover)
        trial, window = data.trial, window_columns(data.grid, self.window)
        if beyond := overreach(data.grid, self.window):
            raise ValueError(f"{beyond} Choose a narrower window.")
        grid, curves = data.grid[window], data.values[:, window]
        used = on_days(trial, self.days) & ~np.isnan(curves).all(axis=1)[trial.order]
        if not used.any():
            raise ValueError("No curve has a value in the window. Choose another window.")
        values = period_means(trial, curves, used)
        model = CrossoverModel.of(trial, used, carryover=self.carryover, as_recorded=True)
        effects = model.fit(values).contrast(model.arm_weights, clustered_variances)
        result = EquivalenceResult(
            setting=self._setting(model, grid, used, len(data.grid) == 1),
            margin=read_margin(self.margin),
            effects=effects.with_intervals_only(),
            n_measured=np.sum(model.arms.swapaxes(1, 2) @ ~np.isnan(values) > 0, axis=0),
        )
        for note in unmeasured_notes(result):
            tell("unmeasured-positions", note)
        return result, design_notes(model, self.carryover)

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        super().check_params()
        read_margin(self.margin)

    @property
    def result_(self) -> Result:
        """The whole result, as one frozen record."""
        details = self._fitted
        setting, margin, table = details.setting, details.margin, details.contrasts()
        estimand = Estimand(
            None,
            setting.grid,
            details.level,
            setting.adjusted_for,
            channel=self._asked.channel,
            days=setting.days,
            margin=(margin.lower, margin.upper),
            margin_text=margin.describe(),
        )
        return Result(
            question="equivalence",
            p_value=float(table["p_value"].max()),
            alpha=setting.alpha,
            exact=False,
            table=table,
            conclusion=equivalence_conclusion(details),
            methods=equivalence_methods(details),
            notes=tuple(self.notes_),
            n_subjects=setting.n_subjects,
            n_curves=setting.n_curves,
            equivalent=bool(table["equivalent"].all()),
            estimand=estimand,
            tables={"bounds": self.bounds_.set_index("arm")},
            details=details,
        )

    @property
    def bounds_(self) -> pd.DataFrame:
        return self._fitted.bounds()
