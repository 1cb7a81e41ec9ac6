"""How a fitted test shows its result: its sentences, attributes and tables."""

from collections.abc import Hashable, Mapping, Sequence
from html import escape
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from prolific_sk._base import Result, TrialTest
from prolific_sk._engine.permutation import UNREACHABLE, bonferroni
from prolific_sk._formatting import counted, listing, p_text, percent
from prolific_sk._method.comparison import Comparison, pool_settings
from prolific_sk._method.mixed_model import SmoothMixedModel
from prolific_sk._method.nulls import Null
from prolific_sk._method.projection import ProjectedChannel, Study
from prolific_sk._method.two_stage import CurvePValues, PairResult, Verdict
from prolific_sk._notes import with_code
from prolific_sk._parallel import one_blas_thread
from prolific_sk._trial.checked import VIEWS, CurveUse
from prolific_sk._trial.columns import arm_name
from prolific_sk._trial.grid import label_number

# A test's result in plain words.

_QUESTIONS = {
    "overall": ("the arms differ", "the arms differ"),
    "pairs": ("the arms differ", "the arms differ"),
    "trend": ("the curves follow a trend over the arms",) * 2,
    "control": ("at least one treatment changed the curves", "any treatment changed the curves"),
}
_ADJUSTMENTS = {
    "overall": "Each arm was then compared with {control} by closed testing.",
    "pairs": "All pairs of arms were then compared by closed testing, with Shaffer's shortcut.",
    "trend": "Arms were then compared with {control} in a fixed sequence, from the highest down.",
    "control": "Each arm was compared with {control}, with Holm's adjustment.",
}


def curve_conclusion(
    study: Study,
    result: CurvePValues,
    tables: Mapping[str, pd.DataFrame],
    carryover_p_value: float,
    notes: Sequence[str],
) -> str:
    """Whether the treatment changed the curves, in which channels, and which arms differ.

    ``tables`` has the test's "channels", "comparisons" and "contrasts".
    """
    trial, settings = study.trial, study.settings
    unreachable = with_code(notes, UNREACHABLE)
    sentences = [
        *unreachable,
        f"We analysed {trial.n_curves:,} curves from {trial.n_subjects:,} subjects by "
        f"{result.source}.",
    ]
    if unreachable:
        sentences.append(
            f"It gave {p_text(result.verdict.p_value, settings.alpha)}, which can decide nothing."
        )
    else:
        sentences.append(_answer(study, result))
        sentences += _channels(study, result, tables["channels"])
        sentences += _arms(study, result, tables)
        carryover, level = carryover_p_value, settings.alpha_carryover
        # Stage 1 is not reported for the permutation test. Its permutations move the treatment too,
        # so it is no test of carryover alone.
        if study.sequences is None and not np.isnan(carryover):
            sentences.append(
                f"There is {'' if carryover <= level else 'no clear '}evidence of carryover into "
                f"the next period ({p_text(carryover, level)}, at the {percent(level)} level)."
            )
    return " ".join(sentences)


def _answer(study: Study, result: CurvePValues) -> str:
    p_value, alpha = result.verdict.p_value, study.settings.alpha
    names = [_called(arm, "arm") for arm in study.trial.given_names]
    shown, absent = _QUESTIONS[result.compare]
    if len(names) == 2:
        arms = "" if names == ["control", "treatment"] else f" ({names[1]} against {names[0]})"
        shown = absent = f"the treatment{arms} changed the curves"
    evidence = f"({p_text(p_value, alpha)}, at the {percent(alpha)} level)"
    if p_value <= alpha:
        return f"There is evidence that {shown} {evidence}."
    return (
        f"There is no clear evidence that {absent} {evidence}; this does not show that there is "
        "no effect."
    )


def _channels(study: Study, result: CurvePValues, table: pd.DataFrame) -> list[str]:
    if len(study.channels) == 1 or result.verdict.p_value > study.settings.alpha:
        return []
    views = _has_views(study)
    if views:
        table = table.rename(index=VIEWS)
    else:
        table = table.rename(index=lambda name: _called(name, "channel"))
    if not table["reject"].any():
        strongest = _listed(table.loc[[table["p_value"].idxmin()]], study.settings.alpha)
        part = "view" if views else "channel"
        return [f"No single {part} is significant after adjustment. The strongest is {strongest}."]
    return _split(table, study.settings.alpha, "What changed", "Not shown to have changed")


def _arms(study: Study, result: CurvePValues, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    names = [_called(arm, "arm") for arm in study.trial.given_names]
    if len(names) == 2:
        return []
    if result.compare != "control" and result.verdict.p_value > study.settings.alpha:
        return ["No two arms are therefore shown to differ."]
    if result.compare == "pairs":
        table = tables["comparisons"].iloc[1:]
        sentences = _split(table, study.settings.alpha, "Pairs that differ", "Not shown to differ")
    else:
        table = tables["contrasts"].rename(index=lambda arm: _called(arm, "arm"))
        sentences = _split(
            table,
            study.settings.alpha,
            f"Differing from {names[0]}",
            f"Not shown to differ from {names[0]}",
        )
    if result.smallest_adjusted_p_value > study.settings.alpha:
        sentences.append(
            "The trial is too small to say which arms differ: no adjusted p-value for two arms "
            f"could be below {result.smallest_adjusted_p_value:.2g}."
        )
    return sentences


def _split(table: pd.DataFrame, alpha: float, shown: str, absent: str) -> list[str]:
    parts = [(shown, table[table["reject"]]), (absent, table[~table["reject"]])]
    return [f"{opening}: {_listed(rows, alpha)}." for opening, rows in parts if len(rows)]


def _listed(table: pd.DataFrame, alpha: float) -> str:
    rows = table["adjusted_p_value"].items()
    return ", ".join(f"{name} (adjusted {p_text(value, alpha)})" for name, value in rows)


def _called(label: Hashable, kind: str) -> str:
    """A label for a sentence. A number becomes "arm 2", so that it is not read as a result."""
    return arm_name(label) if label_number(label) is None else f"{kind} {arm_name(label)}"


def _has_views(study: Study) -> bool:
    return any(not channel.projected.names for channel in study.channels)


def curve_methods(study: Study, result: CurvePValues, has_scan: bool) -> str:
    """The test's part of a paper's methods section."""
    channels = [channel for channel in study.channels if channel.projected.names]
    sentences = _directions(channels) if channels else []
    if any(contrast.carryover for contrast in study.terms.contrasts):
        sentences.append(
            "Carryover was kept in the model of a direction where it was significant, at level "
            f"{study.settings.alpha_carryover:g} divided among the directions."
        )
    scan = " and a multiscale scan of the curve" if has_scan else ""
    if result.compare != "control":
        sentences.append(
            f"Those models compare two arms, with the directions{scan} combined by the sum of "
            f"reciprocal p-values. The global p-value comes from {result.source}, which combines "
            f"in the same way analyses of variance of the curve means, the directions{scan}."
        )
    else:
        combined = f"with the directions{scan} combined by the sum of reciprocal p-values"
        sentences.append(
            f"P-values come from {result.source} (after Koner, Staicu and Maity), "
            + ("combined by Bonferroni's rule." if study.sequences is None else f"{combined}.")
        )
    if len(study.channels) > 1:
        rule = "Holm's adjustment"
        if study.sequences is not None:
            rule = "the same assignments, and Westfall and Young's step-down adjustment"
        what = "views of the day" if _has_views(study) else "channels"
        sentences.append(f"The {len(study.channels)} {what} were tested together, with {rule}.")
    if len(study.terms.contrasts) > 1:
        sentences.append(
            _ADJUSTMENTS[result.compare].format(control=_called(study.trial.arms[0], "arm"))
        )
    return " ".join(sentences)


def _directions(channels: list[ProjectedChannel]) -> list[str]:
    first, sentences = channels[0], []
    if (fpca := first.fpca) is not None:
        labels = f"estimated {'without' if fpca.blind else 'with'} the treatment labels"
        n_extra = len(first.projected.names) - fpca.n_components_
        if len(channels) == 1:
            count = fpca.n_components_
            leading = "leading eigenfunction" if count == 1 else f"{count} leading eigenfunctions"
            share = f" ({fpca.explained_variance_ratio_.sum():.0%} of its variance)"
            extra = counted(n_extra, "cosine")
        else:
            leading, share, extra = "leading eigenfunctions", " in each channel", "cosines"
        sentences.append(
            f"Curves were projected on the {leading} of their smoothed marginal covariance{share}, "
            + labels
            + (f", and on {extra} orthogonal to them." if n_extra else ".")
        )
    adjusted = list(
        dict.fromkeys(
            str(item.source).replace(f"[{channel.name}]", " of its own channel")
            for channel in channels
            for item in channel.layout.adjustments
        )
    )
    sentences.append(
        f"Each projection was analysed with a penalised-spline mixed model with {first.covariance} "
        "within-subject covariance"
        + (f", adjusted for {', '.join(adjusted)}." if adjusted else ".")
    )
    return sentences


# The attributes and methods through which a fitted test shows its result.

Test = TypeVar("Test", bound="TwoStageTest")


class TwoStageTest(TrialTest):
    """The results of ``PROLIFICTest`` and ``AdaptedZCTest``.

    The resampling runs when a p-value is first read, and only once. A parameter search uses
    ``score`` and reads no p-value, so it never pays for the resampling.
    """

    nulls: ClassVar[dict[str, type[Null]]]
    _study: Study
    _counts: CurveUse
    _outcome: Comparison | CurvePValues
    model_: SmoothMixedModel
    direction_names_: list[str]

    @property
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""
        details, study = self._resampled(), self._study
        tables = {"comparisons": self.comparisons_, "channels": self.channels_}
        contrasts = self.contrasts_
        return Result(
            question=details.compare,
            p_value=details.verdict.p_value,
            alpha=study.settings.alpha,
            exact=details.verdict.exact,
            table=contrasts,
            conclusion=curve_conclusion(
                study,
                details,
                tables | {"contrasts": contrasts},
                self.global_carryover_p_value_,
                self.notes_,
            ),
            methods=curve_methods(study, details, has_scan=not np.isnan(self.scan_p_value_)),
            notes=tuple(self.notes_),
            n_subjects=study.trial.n_subjects,
            n_curves=study.trial.n_curves,
            smallest_p_value=details.verdict.smallest_p_value,
            tables=tables,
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
        return self._resampled().verdict.p_value

    @property
    def smallest_p_value_(self) -> float:
        """The smallest ``global_p_value_`` that any assignment could have given."""
        return self._resampled().verdict.smallest_p_value

    @property
    def reject_(self) -> bool:
        """Whether ``global_p_value_`` is at most ``alpha``."""
        return self.global_p_value_ <= self._study.settings.alpha

    @property
    def p_values_(self) -> np.ndarray:
        """The two-stage p-value in each direction."""
        return self._over_arms("p_value")

    @property
    def adjusted_p_values_(self) -> np.ndarray:
        """``p_values_``, adjusted for the number of directions."""
        return self._over_arms("adjusted_p_value")

    @property
    def carryover_p_values_(self) -> np.ndarray:
        """Stage 1's p-value in each direction; NaN if the stage was left out.

        In the permutation test, a large value is not evidence that there is no carryover. Use
        ``CarryoverTest`` for that question.
        """
        return self._over_arms("carryover_p_value")

    @property
    def global_carryover_p_value_(self) -> float:
        """Stage 1's p-value over all directions, by Bonferroni; NaN if the stage was left out.

        In the permutation test, a large value is not evidence that there is no carryover. Use
        ``CarryoverTest`` for that question.
        """
        p_values = self.carryover_p_values_
        return float(bonferroni(p_values)) if len(p_values) else np.nan

    @property
    def scan_p_value_(self) -> float:
        """The p-value of the scan over windows alone; NaN if there was none."""
        scans = [
            channel.scan_p_value for pair in self._against_control for channel in pair.channels
        ]
        return float(bonferroni(scans))

    @property
    def contrasts_(self) -> pd.DataFrame:
        """Each active arm against the control, adjusted as ``compare`` calls for."""
        pairs = self._against_control
        return self._p_value_table(
            pd.Index([pair.arm for pair in pairs], name="arm"),
            [pair.verdict.p_value for pair in pairs],
            self._resampled().adjusted_p_values[: len(pairs)],
        )

    @property
    def comparisons_(self) -> pd.DataFrame:
        """Every hypothesis about the arms that was tested, and whether its p-value is exact."""
        result, trial = self._resampled(), self._study.trial
        names = dict(zip(trial.arms, trial.given_names))
        rows: list[tuple[str, Hashable, Hashable, Verdict, float]] = []
        if result.compare != "control":
            label = "trend" if result.compare == "trend" else "overall"
            rows.append((label, "", "", result.verdict, result.verdict.p_value))
        for pair, adjusted_p_value in zip(result.pairs, result.adjusted_p_values):
            arm, reference = names[pair.arm], names[pair.reference]
            label = f"{arm_name(arm)} vs {arm_name(reference)}"
            rows.append((label, arm, reference, pair.verdict, adjusted_p_value))
        labels, arms, references, verdicts, adjusted = zip(*rows)
        p_values = [verdict.p_value for verdict in verdicts]
        table = self._p_value_table(pd.Index(labels, name="comparison"), p_values, adjusted)
        table.insert(0, "arm", arms)
        table.insert(1, "reference", references)
        return table.assign(exact=[verdict.exact for verdict in verdicts])

    @property
    def channels_(self) -> pd.DataFrame:
        """The global question in each channel, and adjusted for the number of channels."""
        verdict = self._resampled().verdict
        names = ["curves" if item.name is None else item.name for item in self._study.channels]
        return self._p_value_table(
            pd.Index(names, name="channel", tupleize_cols=False),
            verdict.channel_p_values,
            verdict.channel_adjusted_p_values,
        )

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
        pairs = self._against_control
        for pair, name in zip(pairs, self._study.trial.given_names[1:]):
            if arm in (pair.arm, name) or (arm is None and len(pairs) == 1):
                return pair
        raise ValueError(f"arm must be one of {listing(pair.arm for pair in pairs)}, not {arm!r}.")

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
        pairs = self._against_control if arm is None else [self.arm_result(arm)]
        explained = np.concatenate([item.projected.explained for item in self._study.channels])
        index = pd.Index(self.direction_names_, name="direction")
        tables = [
            pd.DataFrame({"explained_variance_ratio": explained} | pair.by_direction(), index)
            for pair in pairs
        ]
        if len(tables) == 1:
            return tables[0]
        best = np.argmin([table["p_value"] for table in tables], axis=0)
        table = pd.concat(tables).iloc[best * len(explained) + np.arange(len(explained))]
        table.insert(0, "arm", [pairs[number].arm for number in best])
        p_values = ("carryover_p_value", "p_value", "adjusted_p_value")
        return table.assign(**{name: self._over_arms(name) for name in p_values})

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
        fits = [fit for channel in self._study.channels for fit in channel.fits]
        rows = [
            {name: check.value for name, check in fit.checks.items()}
            | {
                "converged": fit.converged,
                "flags": "; ".join(c.meaning for c in fit.checks.values() if c.fails(len(fits))),
            }
            for fit in fits
        ]
        return pd.DataFrame(rows, index=pd.Index(self.direction_names_, name="direction"))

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
        study, names, trial = self._study, self.direction_names_, self._study.trial
        if not names:
            raise ValueError("Influence is measured in the directions, and these views have none.")
        shifts = np.zeros((len(names), trial.n_subjects))
        fits = [
            (study.places(channel)[0], fit) for channel in study.channels for fit in channel.fits
        ]
        for row, (subjects, fit) in zip(shifts, fits):
            row[subjects] = fit.influence
        table = pd.DataFrame(
            {
                "influence": shifts.max(axis=0),
                "direction": np.array(names)[shifts.argmax(axis=0)],
                "n_curves": trial.sizes,
            },
            index=pd.Index(trial.subjects, name="subject", tupleize_cols=False),
        )
        return table.sort_values("influence", ascending=False, kind="stable")

    def _resampled(self) -> CurvePValues:
        """Run the resampling if it has not run yet, and keep only its results."""
        check_is_fitted(self)
        if isinstance(self._outcome, Comparison):
            self._outcome = self._outcome.result
        return self._outcome

    @property
    def _against_control(self) -> tuple[PairResult, ...]:
        return self._resampled().pairs[: len(self._study.terms.contrasts)]

    def _over_arms(self, column: str) -> np.ndarray:
        """In each direction, Bonferroni's p-value that some arm differs from the control."""
        return bonferroni([pair.by_direction()[column] for pair in self._against_control])

    def _p_value_table(
        self, index: pd.Index, p_values: ArrayLike, adjusted: ArrayLike
    ) -> pd.DataFrame:
        reject = np.asarray(adjusted) <= self._study.settings.alpha
        return pd.DataFrame(
            {"p_value": p_values, "adjusted_p_value": adjusted, "reject": reject}, index
        )

    def _state(self) -> dict[str, Any]:
        # A stored test holds its p-values, so they cannot change with the version that loads it.
        if self.__sklearn_is_fitted__():
            self._resampled()
        return super()._state()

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


def pool_tests(tests: Sequence[Test]) -> tuple[Test, Verdict]:
    """A copy of the first test that has the result of all, and their own p-values as channels.

    The tests must have one seed, and must not have been resampled yet.
    """
    comparisons = [cast(Comparison, test._outcome) for test in tests]  # noqa: SLF001
    if not all(comparisons[0].draws_like(other) for other in comparisons):
        raise ValueError(
            "The settings leave different subjects or periods with values, so they cannot share "
            "their assignments. Leave out those periods first, or choose other windows."
        )
    pooled, (result, by_setting) = object.__new__(type(tests[0])), pool_settings(comparisons)
    notes = list(dict.fromkeys(note for test in tests for note in test.notes_))
    changes = {"_outcome": result, "notes_": notes, "exact_": result.verdict.exact}
    pooled.__dict__.update(vars(tests[0]) | changes)
    return pooled, by_setting
