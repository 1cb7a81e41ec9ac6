"""The columns of the crossover model: subject, period, arms, carryover and covariates."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from prolific_sk.crossover import variances
from prolific_sk.crossover.families import Family
from prolific_sk.crossover.fits import CountFit, CrossoverFit, LinearFit
from prolific_sk.crossover.least_squares import LeastSquares, same_gaps
from prolific_sk.crossover.periods import period_means
from prolific_sk.data.covariates import Adjustment, adjustment_matrix, find_adjustments
from prolific_sk.data.terms import (
    Terms,
    carryover_arms,
    check_covariates,
    find_terms,
    separate_arms,
)
from prolific_sk.data.trial import Trial


@dataclass(frozen=True)
class CrossoverModel:
    """Columns as subjects by periods by columns, with zeros where nothing was recorded.

    ``arms`` has a column for each active arm, and ``carryover`` one for each arm whose code is in
    ``carried``. ``others`` are the intercepts of the strata, and then the ``adjustments`` for
    periods and covariates. With ``within``, every subject also has a level. ``terms`` says what
    the design could estimate.
    """

    trial: Trial
    terms: Terms
    adjustments: list[Adjustment]
    arms: np.ndarray
    carryover: np.ndarray
    carried: tuple[int, ...]
    others: np.ndarray
    within: bool

    @classmethod
    def of(
        cls,
        trial: Trial,
        used: np.ndarray | None = None,
        *,
        carryover: bool = False,
        as_recorded: bool = False,
    ) -> "CrossoverModel":
        """The model that the planned sequences allow, or ``as_recorded`` the periods themselves.

        Covariates are averaged over the ``used`` curves of each period.
        """
        terms = find_terms(trial, True, None if as_recorded else trial.sequences)
        given = trial.by_period(trial.arm) if as_recorded else trial.sequences.arm
        within = bool(separate_arms(given, trial.ordered, within=True).all())
        adjustments = find_adjustments(trial, period_effects=True)
        check_covariates(trial, terms, adjustments)
        carried = tuple(item.code for item in terms.contrasts if item.carryover and carryover)
        after = carryover_arms(trial) if carried else None
        blocks = [
            trial.arm[:, None] == np.arange(1, len(trial.arms)),
            np.empty((trial.n_curves, 0)) if after is None else after[:, None] == carried,
            curve_columns(trial, adjustments),
        ]
        means = np.nan_to_num(period_means(trial, trial.unsort(np.hstack(blocks)), used))
        arms, after, others = np.split(means, np.cumsum([b.shape[1] for b in blocks[:2]]), axis=2)
        return cls(trial, terms, adjustments, arms, after, carried, others, within)

    @property
    def matrix(self) -> np.ndarray:
        return np.concatenate([self.arms, self.carryover, self.others], axis=2)

    @property
    def arm_weights(self) -> np.ndarray:
        """The contrasts of each active arm with the control."""
        return np.eye(self.arms.shape[2])

    def period_weights(self) -> tuple[list[Hashable], np.ndarray]:
        """The later periods, and the contrasts of each with the first."""
        periods = [item for item in self.adjustments if item.source == "period"]
        # They are the first of the adjustments, whose columns were standardised.
        unit = np.eye(self.matrix.shape[2])[-len(self.adjustments) :][: len(periods)]
        return [item.level for item in periods], unit / np.c_[[item.scale for item in periods]]

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        """The model's terms other than the arms, in words."""
        names = [str(item.source) for item in self.adjustments]
        if self.within or np.ptp(self.trial.stratum):
            names.insert(0, "subject" if self.within else "stratum")
        return tuple(dict.fromkeys([*names, "carryover"] if self.carried else names))

    def without_carryover(self) -> "CrossoverModel":
        return replace(self, carryover=self.carryover[:, :, :0], carried=())

    def independent(self, present: np.ndarray) -> bool:
        """Without a level for each subject, a subject's several periods are correlated."""
        return self.within or bool(present.sum(axis=1).max() == 1)

    def repeats_an_arm(self, present: np.ndarray) -> bool:
        """Whether some subject has several periods on one arm, the control included."""
        active = np.sum(self.arms * present[..., None], axis=1)
        control = present.sum(axis=1) - active.sum(axis=1)
        return bool(max(active.max(), control.max()) > 1.5)

    def allows_clustering(self, present: np.ndarray) -> bool:
        """Whether the effect of every arm has a robust standard error."""
        fit = self.regression([self.arms, self.carryover], present)
        return bool(variances.can_cluster(fit, fit.influence[..., : self.arms.shape[2]]).all())

    def regression(self, columns: list[np.ndarray], weights: np.ndarray) -> LeastSquares:
        """On these columns and ``others``. A permutation test fits what it does not move so."""
        return LeastSquares(np.concatenate([*columns, self.others], axis=2), weights, self.within)

    def fit(
        self, values: np.ndarray, family: Family | None = None, exposure: np.ndarray | None = None
    ) -> CrossoverFit:
        """Fit ``values``: subjects by periods, by outcomes if there are several. NaN is a gap.

        With a ``family``, they are means for each unit of ``exposure``.
        """
        matrix, values = self.matrix, np.atleast_3d(values)
        if family is None:
            groups = same_gaps(values)
            fits = [LinearFit(matrix, self.within, values[:, :, group]) for group in groups]
        else:
            weights = np.broadcast_to(
                np.atleast_3d(1 if exposure is None else exposure), values.shape
            )
            groups = list(np.arange(values.shape[2])[:, None])
            fits = [
                CountFit(matrix, self.within, values[:, :, one], weights[:, :, one], family)
                for one in groups
            ]
        return CrossoverFit(list(zip(groups, fits)))


def curve_columns(trial: Trial, adjustments: list[Adjustment]) -> np.ndarray:
    """For each curve, the columns of the strata, the periods and the covariates."""
    strata = trial.stratum[trial.subject, None] == np.unique(trial.stratum)
    return np.hstack([strata, adjustment_matrix(adjustments, trial)])
