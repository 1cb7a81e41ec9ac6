"""PointwiseTest: at which positions, or on which days, is there an effect?"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from prolific_sk.base import ModelTest
from prolific_sk.crossover.families import FAMILIES, check_range
from prolific_sk.crossover.model import CrossoverModel, curve_columns
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.grid import GridInput
from prolific_sk.data.named_columns import Covariates
from prolific_sk.data.terms import (
    covariates_of_sequence,
    sequence_cautions,
)
from prolific_sk.endpoints.pointwise import pointwise_notes
from prolific_sk.endpoints.pointwise.bin_inference import analyse_group, arm_groups
from prolific_sk.endpoints.pointwise.bin_models import term_designs
from prolific_sk.endpoints.pointwise.binned_trial import bin_term
from prolific_sk.endpoints.pointwise.bins import Edges, check_bins
from prolific_sk.endpoints.pointwise.pointwise_record import (
    TABLE_ATTRS,
    PointwiseDetails,
    with_names,
    with_ratios,
)
from prolific_sk.endpoints.pointwise.time_sentences import pointwise_conclusion, pointwise_methods
from prolific_sk.endpoints.unequal_days import ADJUSTED_FOR_DAY, adjust_for_days
from prolific_sk.notes import Note, collect, emit
from prolific_sk.parameters import (
    RandomState,
    check_alpha,
    check_choice,
    check_count,
)
from prolific_sk.results import Result


class PointwiseTest(ModelTest[PointwiseDetails]):
    """Estimate and test the effect in each part of the curve, or on each day, without smoothing.

    Each bin has the crossover model of its own data. P-values are adjusted for all bins and arms
    by permutation, so an effect in one bin cannot cause a false claim in another. Washout periods
    inform the carryover alone, and the other periods the treatment alone.

    Parameters
    ----------
    along : {"position", "day"}, default="position"
        "position" gives the effect in each part of the curve, averaged over the days. "day" gives
        the effect on the whole curve, on each day of treatment and of the washout after it.
    bins : "auto" or list of edges, default="auto"
        "auto" is hours for a day of short epochs, and otherwise each position or day. If subjects
        were measured at times of their own, neighbouring times are pooled. Edges are numbers or
        clock times, such as ``["06:00", "22:00", "06:00"]`` for day and night. A bin includes its
        start, and the last one also its end.
    family : {"gaussian", "poisson", "binomial"}, default="gaussian"
        Effects are differences, ratios of counts, or odds ratios of values from 0 to 1.
    channel : name, optional
        The outcome to test, if the curves have channels.
    alpha : float, default=0.05
        The familywise error rate. Intervals have the level 1 - alpha.
    n_resamples : int, default=9999
    carryover : bool, default=False
        Allow for carryover into treated periods, as in a Williams square without washouts. The
        test is then approximate. If the design has no such column, it is derived.
    grid : array, optional
        The columns' positions, if their labels do not give them.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_jobs : int, optional
    random_state : int, optional
    verbose : int, default=0

    Attributes
    ----------
    table_ : DataFrame
        A row for each ``arm``, ``term`` ("treatment" or "carryover") and bin from ``start`` to
        ``end``, with clock times in hours: ``estimate``; the simultaneous ``lower`` and ``upper``;
        ``pointwise_lower`` and ``pointwise_upper``; ``p_value`` and ``adjusted_p_value``. For
        ratios these are logarithms, and ``ratio``, ``ratio_lower`` and ``ratio_upper`` follow.
        Named times are counted from 0, and have their names in ``time``.
        A bound is infinite if the data set no limit, and NaN if it cannot be computed.
    p_value_, reject_ : float and bool
        The smallest adjusted p-value, which tests for an effect in any bin.
    constant_p_value_ : float
        Tests that each arm's effect is the same in every bin: the treatment-by-time interaction.
    constant_p_values_ : Series
        The same by arm, adjusted for the number of arms.
    exact_ : bool
    result_, notes_, seed_, control_, n_subjects_, n_curves_

    Examples
    --------
    >>> from prolific_sk import PointwiseTest, make_activity_trial
    >>> counts, design = make_activity_trial(30, 0.5, n_days=7, random_state=0, as_frame=True)
    >>> test = PointwiseTest("position", family="poisson", random_state=0).fit(counts, design)
    >>> len(test.table_), test.reject_, test.constant_p_value_ < 0.05
    (24, True, True)
    """

    def __init__(
        self,
        along: str = "position",
        *,
        bins: str | Edges = "auto",
        family: str = "gaussian",
        channel: Hashable | None = None,
        alpha: float = 0.05,
        n_resamples: int = 9999,
        carryover: bool = False,
        grid: GridInput = None,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
        verbose: int = 0,
    ) -> None:
        self.along = along
        self.bins = bins
        self.family = family
        self.channel = channel
        self.alpha = alpha
        self.n_resamples = n_resamples
        self.carryover = carryover
        self.grid = grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.covariates = covariates

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_choice("along", self.along, ("position", "day"))
        check_bins(self.bins)
        check_choice("family", self.family, ("gaussian", *FAMILIES))
        check_alpha(self.alpha)
        check_count("n_resamples", self.n_resamples)
        check_choice("carryover", self.carryover, (True, False))

    def _fit(self, checked: CheckedData) -> tuple[PointwiseDetails, list[Note]]:
        data = checked.outcome(self.channel, self.grid, self.carryover)
        if self.family != "gaussian":
            check_range(FAMILIES[self.family], data)
        with collect() as notes:
            data = adjust_for_days(data, self.family) if self.along == "position" else data
        trial, values, grid = data.trial, data.values, data.grid
        if self.along == "day" and not trial.varies_with_day:
            raise ValueError(
                "along='day' needs a column 'day' in the design, and curves from several days of "
                "a period. Use along='position'."
            )
        model = CrossoverModel.of(trial, carryover=self.carryover)
        terms, columns = model.terms, curve_columns(trial, model.adjustments)
        designs = term_designs(trial, terms, self.carryover)
        binned = [
            bin_term(trial, values, grid, columns, design, self.along, self.bins, self.family)
            for design in (designs if self.along == "day" else designs[:1])
        ]
        if binned[0] is None:
            raise ValueError(f"No day of treatment lies in the bins {self.bins!r}. Choose others.")
        found = [term for term in binned if term is not None]

        groups = arm_groups(trial, designs[0].joint, self.alpha, self.n_resamples)
        results = [
            analyse_group(
                trial,
                found,
                group,
                family=self.family,
                alpha=self.alpha,
                n_groups=len(groups),
                n_resamples=self.n_resamples,
                seed=self.seed_,
                progress="Permuting" if self.verbose else None,
            )
            for group in groups
        ]
        shuffles = [group.shuffle for group in groups]
        fewest = min(shuffles, key=lambda shuffle: shuffle.n_assignments)
        smallest = len(groups) * fewest.smallest_p_value(self.n_resamples)
        revealing = covariates_of_sequence(trial, trial.sequences.sequence, model.adjustments)
        arms = tuple(trial.given_names)
        index = pd.Index(arms[1:], name="arm")
        constant = np.concatenate([result.constant_p_values for result in results])
        model = model if designs[0].joint else model.without_carryover()
        details = PointwiseDetails(
            along=self.along,
            family=self.family,
            alpha=self.alpha,
            clock=found[0].bins.clock,
            arms=arms,
            table=self._table([result.table for result in results], arms),
            constant_p_values=pd.Series(np.minimum(len(groups) * constant, 1), index),
            overall_p_values=pd.Series(
                np.concatenate([result.overall_p_values for result in results]), index
            ),
            smallest_p_value=min(smallest, 1.0),
            exact=trial.randomised and not (fewest.flips or revealing or ADJUSTED_FOR_DAY in notes),
            flips=fewest.flips,
            n_assignments=min(result.n_assignments for result in results),
            complete=fewest.n_assignments <= self.n_resamples,
            adjusted_for=replace(model, within=designs[0].within).adjusted_for,
            n_subjects=trial.n_subjects,
            names=grid.names if self.along == "position" else None,
            n_curves=int(np.any([t.design.periods for t in found], axis=0)[trial.period].sum()),
        )
        emit(*sequence_cautions(revealing), *pointwise_notes.cautions(details))
        assumptions = pointwise_notes.assumptions(trial, terms, designs, shuffles, self.carryover)
        return details, [*assumptions, *pointwise_notes.missing_intervals(details)]

    def _table(self, parts: Sequence[pd.DataFrame], arms: tuple[Hashable, ...]) -> pd.DataFrame:
        table = pd.concat(parts, ignore_index=True)
        if table["p_value"].isna().all():
            raise ValueError(
                "No bin has values from enough subjects to compare the arms. Choose wider bins, or "
                "leave out covariates."
            )
        table["arm"] = pd.Index(arms[1:]).take(table["arm"].to_numpy() - 1)
        return with_ratios(table, self.family)

    @property
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""
        details = self._fitted
        return Result(
            question=details.along,
            p_value=details.p_value,
            alpha=details.alpha,
            exact=details.exact,
            table=self.table_,
            conclusion=pointwise_conclusion(details),
            methods=pointwise_methods(details),
            notes=tuple(self.notes_),
            n_subjects=details.n_subjects,
            n_curves=details.n_curves,
            smallest_p_value=details.smallest_p_value,
            values={"constant_p_value": details.constant_p_value},
            details=details,
        )

    @property
    def table_(self) -> pd.DataFrame:
        details = self._fitted
        table = with_names(details.table, details.names)
        table.attrs = {name: getattr(details, name) for name in TABLE_ATTRS}
        return table

    @property
    def constant_p_value_(self) -> float:
        return self._fitted.constant_p_value

    @property
    def constant_p_values_(self) -> pd.Series:
        return self._fitted.constant_p_values.copy()

    @property
    def control_(self) -> Hashable:
        return self._fitted.arms[0]
