"""The attributes and methods through which a fitted test shows its result."""

from collections.abc import Hashable
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from prolific_sk.base import TrialTest
from prolific_sk.curve_test import curve_sentences, direction_tables
from prolific_sk.curve_test.comparison import Comparison
from prolific_sk.curve_test.nulls.interface import Null
from prolific_sk.curve_test.p_values import CurvePValues, PairResult
from prolific_sk.curve_test.study import Study
from prolific_sk.data.accounting import CurveUse
from prolific_sk.formatting import p_text
from prolific_sk.mixed.mixed_model import SmoothMixedModel
from prolific_sk.parallel import one_blas_thread
from prolific_sk.results import Result


class TwoStageTest(TrialTest):
    """Reading a p-value is what runs the resampling, once; a search never reads one."""

    nulls: ClassVar[dict[str, type[Null]]]
    _study: Study
    _counts: CurveUse
    _outcome: Comparison | CurvePValues
    model_: SmoothMixedModel

    @property
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""
        study, details = self._fitted()
        return Result(
            question=details.compare,
            p_value=details.verdict.p_value,
            alpha=study.settings.alpha,
            exact=details.verdict.exact,
            table=self.contrasts_,
            conclusion=curve_sentences.conclusion(study, details, self.notes_),
            methods=curve_sentences.methods(study, details),
            notes=tuple(self.notes_),
            n_subjects=study.trial.n_subjects,
            n_curves=study.trial.n_curves,
            smallest_p_value=details.verdict.smallest_p_value,
            tables={"comparisons": self.comparisons_, "channels": self.channels_},
            details=details,
            design_p_value=details.design_p_value,
        )

    def decide(self) -> bool:
        """``reject_``, from only as many permutations as it takes to decide.

        This is for simulations. It stops early only when the rest would almost surely agree.

        Returns
        -------
        bool
        """
        check_is_fitted(self)
        return self._outcome.rejects() if isinstance(self._outcome, Comparison) else self.reject_

    @property
    def global_p_value_(self) -> float:
        """The p-value for any effect of treatment, in any direction, channel and arm."""
        return self._fitted()[1].verdict.p_value

    @property
    def smallest_p_value_(self) -> float:
        """The smallest ``global_p_value_`` that any assignment could have given."""
        return self._fitted()[1].verdict.smallest_p_value

    @property
    def reject_(self) -> bool:
        """Whether ``global_p_value_`` is at most ``alpha``."""
        return self.global_p_value_ <= self._study.settings.alpha

    @property
    def p_values_(self) -> np.ndarray:
        """The two-stage p-value in each direction."""
        return direction_tables.over_arms(*self._fitted(), "p_value")

    @property
    def adjusted_p_values_(self) -> np.ndarray:
        """``p_values_``, adjusted for the number of directions."""
        return direction_tables.over_arms(*self._fitted(), "adjusted_p_value")

    @property
    def carryover_p_values_(self) -> np.ndarray:
        """Stage 1's p-value in each direction; NaN if the stage was left out.

        In the permutation test, a large value is not evidence that there is no carryover. Use
        ``CarryoverTest`` for that question.
        """
        return direction_tables.over_arms(*self._fitted(), "carryover_p_value")

    @property
    def global_carryover_p_value_(self) -> float:
        """Stage 1's p-value over all directions, by Bonferroni; NaN if the stage was left out.

        In the permutation test, a large value is not evidence that there is no carryover. Use
        ``CarryoverTest`` for that question.
        """
        return direction_tables.carryover_p_value(*self._fitted())

    @property
    def scan_p_value_(self) -> float:
        """The p-value of the scan over windows alone; NaN if there was none."""
        return direction_tables.scan_p_value(*self._fitted())

    @property
    def contrasts_(self) -> pd.DataFrame:
        """Each active arm against the control, adjusted as ``compare`` calls for."""
        return direction_tables.contrasts(*self._fitted())

    @property
    def comparisons_(self) -> pd.DataFrame:
        """Every hypothesis about the arms that was tested, and whether its p-value is exact."""
        return direction_tables.comparisons(*self._fitted())

    @property
    def channels_(self) -> pd.DataFrame:
        """The global question in each channel, and adjusted for the number of channels."""
        return direction_tables.channels(*self._fitted())

    @property
    def accounting_(self) -> pd.DataFrame:
        """Curves used, dropped and filled, and values filled, by arm and period."""
        check_is_fitted(self)
        return self._counts.table()

    @property
    @one_blas_thread()
    def estimators_(self) -> list[SmoothMixedModel]:
        """The fitted mixed model of each direction."""
        check_is_fitted(self)
        return [
            clone(self.model_).adopt(fit)
            for channel in self._study.channels
            for fit in channel.fits
        ]

    def arm_result(self, arm: Hashable = None) -> PairResult:
        """The part of ``result_`` that compares an active arm with the control.

        Parameters
        ----------
        arm : label, optional
            Needed with several active arms.

        Returns
        -------
        record
        """
        return direction_tables.find_pair(*self._fitted(), arm)

    def summary(self, arm: Hashable = None) -> pd.DataFrame:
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
            its statistic, and the two-stage p-value before and after adjustment. In the
            permutation test, Stage 1 only chooses the next stage: see ``CarryoverTest``.
        """
        return direction_tables.summary(*self._fitted(), arm)

    @one_blas_thread()
    def diagnostics(self) -> pd.DataFrame:
        """What is left in each direction after whitening; every measure is 0 if the model holds.

        Returns
        -------
        DataFrame
            The correlation of successive days, the shares of variance common to a subject's
            period and to a period, the spread of subjects' variances, the excess kurtosis,
            ``converged``, and ``flags``: the departures that are clear and large enough to
            mislead the spectral null. They do not affect the permutation test's validity.
        """
        check_is_fitted(self)
        return direction_tables.diagnostics(self._study)

    @one_blas_thread()
    def influence(self) -> pd.DataFrame:
        """The subjects, most influential first.

        Returns
        -------
        DataFrame
            ``influence`` is how far leaving the subject out moves a treatment curve,
            in standard errors and to first order; ``direction`` is where, and ``n_curves`` how
            many curves the subject has.
        """
        check_is_fitted(self)
        return direction_tables.influence(self._study)

    def _fitted(self) -> tuple[Study, CurvePValues]:
        check_is_fitted(self)
        if isinstance(self._outcome, Comparison):
            self._outcome = self._outcome.result
        return self._study, self._outcome

    def __getstate__(self) -> dict[str, Any]:
        # A stored test holds its p-values, so they cannot change with the version that loads it.
        if self.__sklearn_is_fitted__():
            self._fitted()
        return super().__getstate__()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_outcome")

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] = self._repr_html_()
        return bundle

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__():
            return super()._repr_html_()
        shown = [table for table in (self.comparisons_, self.channels_) if len(table) > 1]
        shown.append(self.summary())
        body = "".join(t.to_html(float_format="{:.3g}".format, na_rep="", border=0) for t in shown)
        if not np.isnan(self.scan_p_value_):
            body += f"<p>Scan over windows: {p_text(self.scan_p_value_)}</p>"
        return (
            f"<div><p><b>{escape(type(self).__name__)}</b>: global "
            f"{escape(p_text(self.global_p_value_))}</p>"
            f"<p style='max-width:50em'>{escape(self.conclusion())}</p>{body}</div>"
        )
