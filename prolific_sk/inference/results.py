"""A fitted test's results, as attributes and tables."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from prolific_sk.exceptions import listing
from prolific_sk.inference import wording
from prolific_sk.inference.decision import CARRYOVER, STAGES, ArmResult, holm
from prolific_sk.inference.procedure import Procedure
from prolific_sk.mixed.estimator import SmoothMixedModel


class TestResults(BaseEstimator):
    """Reading a p-value is what runs the resampling, once; a search never reads one."""

    __test__ = False  # not a pytest class, despite the name

    _procedure: Procedure
    _model: SmoothMixedModel
    _explained: np.ndarray
    direction_names_: list[str]
    notes_: list[str]

    def _fitted(self) -> Procedure:
        check_is_fitted(self)
        return self._procedure

    def _over_arms(self, p_values: list[np.ndarray]) -> np.ndarray:
        """Bonferroni's p-value that some arm has an effect. NaN stays where no arm has one."""
        return np.minimum(len(p_values) * np.fmin.reduce(p_values), 1)

    @property
    def global_p_value_(self) -> float:
        """The p-value for any effect of treatment, in any direction and arm."""
        return float(
            self._over_arms([np.array(r.global_p_value) for r in self._fitted().results()])
        )

    @property
    def reject_(self) -> bool:
        """Whether ``global_p_value_`` is at most ``alpha``."""
        return self.global_p_value_ <= self._fitted().alpha

    @property
    def p_values_(self) -> np.ndarray:
        """The two-stage p-value in each direction."""
        return self._over_arms([result.p_values for result in self._fitted().results()])

    @property
    def adjusted_p_values_(self) -> np.ndarray:
        """``p_values_``, adjusted for the number of directions."""
        return self._over_arms([result.adjusted_p_values for result in self._fitted().results()])

    @property
    def carryover_p_values_(self) -> np.ndarray:
        """Stage 1's p-value in each direction; NaN if the stage was left out."""
        return self._over_arms([r.stage_p_values[:, CARRYOVER] for r in self._fitted().results()])

    @property
    def global_carryover_p_value_(self) -> float:
        """Bonferroni's p-value for carryover in any direction; NaN if it was not tested."""
        return float(self._over_arms(list(self.carryover_p_values_)))

    @property
    def scan_p_value_(self) -> float:
        """The p-value of the scan over windows alone; NaN if there was none."""
        return float(self._over_arms([np.array(r.scan_p_value) for r in self._fitted().results()]))

    @property
    def contrasts_(self) -> pd.DataFrame:
        """Each active arm against the control, with Holm's adjustment over the arms."""
        procedure = self._fitted()
        p_values = np.array([result.global_p_value for result in procedure.results()])
        adjusted = holm(p_values)
        return pd.DataFrame(
            {
                "p_value": p_values,
                "adjusted_p_value": adjusted,
                "reject": adjusted <= procedure.alpha,
            },
            index=pd.Index([contrast.arm for contrast in procedure.contrasts], name="arm"),
        )

    @property
    def estimators_(self) -> list[SmoothMixedModel]:
        """The fitted mixed model of each direction."""
        procedure = self._fitted()
        return [clone(self._model)._adopt(fit, procedure.trial) for fit in procedure.fits()]

    def summary(self, arm: Any = None) -> pd.DataFrame:
        """One row per direction.

        Parameters
        ----------
        arm : label, optional
            With several active arms, the one to show. By default each row shows the arm with
            the smallest p-value, adjusted for that choice.

        Returns
        -------
        DataFrame
            The share of variance, Stage 1's statistic and p-value, the stage taken next with
            its statistic, and the two-stage p-value before and after adjustment.
        """
        procedure = self._fitted()
        if arm is not None or len(procedure.contrasts) == 1:
            return self._arm_summary(self._result(arm))
        tables = [self._arm_summary(result) for result in procedure.results()]
        best = np.argmin([table["p_value"] for table in tables], axis=0)
        table = pd.concat([tables[index].iloc[[row]] for row, index in enumerate(best)])
        table.insert(0, "arm", [procedure.contrasts[index].arm for index in best])
        return table.assign(
            carryover_p_value=self.carryover_p_values_,
            p_value=self.p_values_,
            adjusted_p_value=self.adjusted_p_values_,
        )

    def diagnostics(self) -> pd.DataFrame:
        """What is left in each direction after whitening; every measure is 0 if the model holds.

        Returns
        -------
        DataFrame
            The correlation of successive days, the shares of variance common to a subject's
            period and to a period, the spread of subjects' variances, the excess kurtosis,
            ``converged``, and ``flags``: the departures that are clear and large enough to
            mislead the spectral null. They do not affect the randomisation test's validity.
        """
        fits = self._fitted().fits()
        rows = [
            {name: check.value for name, check in fit.checks.items()}
            | {
                "converged": fit.converged,
                "flags": "; ".join(c.meaning for c in fit.checks.values() if c.fails(len(fits))),
            }
            for fit in fits
        ]
        return pd.DataFrame(rows, index=self._index())

    def influence(self) -> pd.DataFrame:
        """The subjects, most influential first.

        Returns
        -------
        DataFrame
            ``influence`` is how far leaving the subject out moves a treatment curve,
            in standard errors and to first order; ``direction`` is where, and ``n_curves`` how
            many curves the subject has.
        """
        procedure = self._fitted()
        shifts = np.array([fit.influence for fit in procedure.fits()])
        table = pd.DataFrame(
            {
                "influence": shifts.max(axis=0),
                "direction": np.array(self.direction_names_)[shifts.argmax(axis=0)],
                "n_curves": procedure.trial.sizes,
            },
            index=pd.Index(procedure.trial.subjects, name="subject", tupleize_cols=False),
        )
        return table.sort_values("influence", ascending=False, kind="stable")

    def conclusion(self) -> str:
        """The result in plain words, for a paper's results section.

        Returns
        -------
        str
        """
        return wording.conclusion(
            self._fitted(), self.contrasts_, self.global_carryover_p_value_, self.notes_
        )

    def _result(self, arm: Any) -> ArmResult:
        procedure = self._fitted()
        arms = [contrast.arm for contrast in procedure.contrasts]
        if arm is None and len(arms) == 1:
            return procedure.results()[0]
        if arm not in arms:
            raise ValueError(f"arm must be one of {listing(arms)}, not {arm!r}.")
        return procedure.results()[arms.index(arm)]

    def _index(self) -> pd.Index:
        return pd.Index(self.direction_names_, name="direction")

    def _arm_summary(self, result: ArmResult) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "explained_variance_ratio": self._explained,
                "carryover_statistic": result.statistics[:, CARRYOVER],
                "carryover_p_value": result.stage_p_values[:, CARRYOVER],
                "stage": np.array(STAGES)[result.stage],
                "statistic": result.statistics[np.arange(len(result.stage)), result.stage],
                "p_value": result.p_values,
                "adjusted_p_value": result.adjusted_p_values,
            },
            index=self._index(),
        )

    def __getstate__(self) -> dict[str, Any]:
        # A stored test holds its p-values, so they cannot change with the version that loads it.
        if hasattr(self, "_procedure"):
            self._procedure.results()
        return super().__getstate__()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] = self._repr_html_()
        return bundle

    def _repr_html_(self) -> str:
        if not hasattr(self, "_procedure"):
            return super()._repr_html_()
        tables = [self.summary()] + [self.contrasts_] * (len(self._procedure.contrasts) > 1)
        body = "".join(t.to_html(float_format="{:.3g}".format, na_rep="", border=0) for t in tables)
        if not np.isnan(self.scan_p_value_):
            body += f"<p>Scan over windows: {wording.p_text(self.scan_p_value_)}</p>"
        return (
            f"<div><p><b>{escape(type(self).__name__)}</b>: global "
            f"{escape(wording.p_text(self.global_p_value_))}</p>"
            f"<p style='max-width:50em'>{escape(self.conclusion())}</p>{body}</div>"
        )
