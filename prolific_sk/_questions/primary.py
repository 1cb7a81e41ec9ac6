"""What the tests of a question fixed in advance share: margins, records and sentences."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Self, TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

from prolific_sk._base import ModelTest
from prolific_sk._crossover.model import CrossoverModel, Effects, t_ratio
from prolific_sk._engine.permutation import UNREACHABLE, ties_note, unreachable_note
from prolific_sk._formatting import counted, joined, listing, option, p_text, percent, with_interval
from prolific_sk._notes import AssumptionWarning, Note, with_code
from prolific_sk._parameters import check_alpha, check_choice
from prolific_sk._questions.estimates import SummaryPermutation
from prolific_sk._trial.columns import arm_name
from prolific_sk._trial.design import Trial
from prolific_sk._trial.grid import Days, Grid, Window, check_days, check_pair, name_stretches
from prolific_sk._trial.terms import order_notes

# A margin, and the two one-sided tests against it.

# A distance from no effect, or two ends of which one may be open.
MarginInput: TypeAlias = float | tuple[float | None, float | None]


@dataclass(frozen=True)
class Margin:
    """The effects that count as no worse. An open end is infinite, or 0 for a ratio."""

    lower: float
    upper: float
    log: bool = False

    @property
    def ends(self) -> np.ndarray:
        """On the model's scale."""
        with np.errstate(divide="ignore"):
            return (
                np.log([self.lower, self.upper]) if self.log else np.array([self.lower, self.upper])
            )

    def p_values(self, effects: Effects) -> np.ndarray:
        """The larger p-value of the two tests that the effect is at an end or beyond it."""
        lower, upper = self.ends
        distance = np.minimum(effects.estimate - lower, upper - effects.estimate)
        return stats.t.sf(t_ratio(distance, effects.standard_error), effects.df)

    def describe(self) -> str:
        lower, upper = np.isfinite(self.ends)
        if lower and upper:
            return f"between {self.lower:g} and {self.upper:g}"
        return f"above {self.lower:g}" if lower else f"below {self.upper:g}"


def read_margin(margin: object, log: bool = False, alternative: str = "two-sided") -> Margin:
    """From a pair of ends, or one number: a distance from no effect, on the side that is tested."""
    name, log_setting = option("margin", "--margin"), option("log=True", "--log")
    example = option("(0.8, 1.25)", "0.8 1.25") if log else option("(-5, 5)", "-5 5")
    lowest = 0.0 if log else -np.inf
    if log and _is_number(margin) and 0 < margin < 0.5:
        raise ValueError(
            f"With {log_setting} a margin is a ratio, so {margin:g} would allow {margin:g} to "
            f"{1 / margin:g} times the control. Give both ends, like {example}."
        )
    lower = upper = None
    if _is_number(margin) and lowest < margin < np.inf:
        ends = sorted([margin, 1 / margin if log else -margin])
        lower = lowest if alternative == "less" else ends[0]
        upper = np.inf if alternative == "greater" else ends[1]
    elif isinstance(margin, tuple | list | np.ndarray) and len(margin) == 2:
        lower = lowest if margin[0] is None or margin[0] == -np.inf else margin[0]
        upper = np.inf if margin[1] is None else margin[1]
    if not (_is_number(lower) and _is_number(upper) and lowest <= lower < upper):
        message = f"{name} must be a lower and a higher end, like {example}, not {margin!r}."
        if log:
            message += f" With {log_setting} they are ratios, so they must be positive."
        raise ValueError(message)
    if lower == lowest and upper == np.inf:
        raise ValueError(f"{name} must have a finite end, like {example}, not {margin!r}.")
    return Margin(float(lower), float(upper), log)


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


# The numbers that ``SummaryTest`` and ``CurveEquivalenceTest`` keep from a fit.


@dataclass(frozen=True)
class Setting:
    """What was analysed. ``arms`` has the control first, and ``grid`` the window's positions.

    With ``one_number``, the data have a single value where other trials have a curve.
    """

    arms: tuple[Hashable, ...]
    grid: Grid
    days: tuple[float, float] | None
    adjusted_for: tuple[str, ...]
    n_subjects: int
    n_curves: int
    alpha: float
    one_number: bool = False

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.arms[1:], name="arm")


def confidence_level(alpha: float, has_margin: bool, alternative: str) -> float:
    """With a margin or one side to test, each end of the interval is a test at ``alpha``."""
    return 1 - 2 * alpha if has_margin or alternative != "two-sided" else 1 - alpha


@dataclass(frozen=True)
class SummaryResult:
    """``model`` is the ordinary one if ``ordinary``, else ``robust``; both are before any exp.

    ``regulatory`` is what ``robust=False`` would report; a stored result may lack it.
    ``margin_p_values`` has each arm's test against the margin. ``comparisons`` has all pairs of
    arms, or the slope of a trend, if ``compare`` asks for that. ``errors`` describes the standard
    errors, for the methods.
    """

    setting: Setting
    name: str
    log: bool
    alternative: str
    margin: Margin | None
    model: Effects
    robust: Effects
    ordinary: bool
    model_p_value: float
    permutation: SummaryPermutation
    summaries: pd.DataFrame
    margin_p_values: np.ndarray | None
    errors: str
    regulatory: Effects | None = None
    interpolated: bool = False
    compare: str = "overall"
    comparisons: pd.DataFrame | None = None
    filled: tuple[str, ...] = ()

    @property
    def level(self) -> float:
        return confidence_level(self.setting.alpha, self.margin is not None, self.alternative)

    @property
    def ordinary_effects(self) -> Effects | None:
        return self.model if self.ordinary else self.regulatory

    def rows(self, effects: Effects) -> pd.DataFrame:
        """By arm, with ratios if ``log``."""
        return effects.table(self.level, self.log, self.alternative).set_axis(self.setting.index)

    def verdicts(self) -> dict[str, np.ndarray]:
        """Whether each arm's ordinary and robust intervals lie inside the margin, if any."""
        intervals = {"ordinary_equivalent": self.ordinary_effects, "robust_equivalent": self.robust}
        return {
            name: self.margin.p_values(effects)[:, 0] < self.setting.alpha
            for name, effects in intervals.items()
            if self.margin is not None and effects is not None
        }

    def contrasts(self) -> pd.DataFrame:
        alpha, model, robust = self.setting.alpha, self.rows(self.model), self.rows(self.robust)
        columns = {
            **model[["estimate", "lower", "upper"]],
            "p_value": self.permutation.p_values,
            "adjusted_p_value": self.permutation.adjusted_p_values,
            "reject": self.permutation.adjusted_p_values <= alpha,
            "exact": self.permutation.exact,
            "model_p_value": model["p_value"],
            "standard_error": self.model.standard_error[:, 0],
            "degrees_of_freedom": self.model.df[:, 0],
            "robust_lower": robust["lower"],
            "robust_upper": robust["upper"],
        }
        if (p_values := self.margin_p_values) is not None:
            columns |= {"margin_p_value": p_values, "equivalent": p_values < alpha}
            columns |= self.verdicts()
        columns["adjusted_model_p_value"] = model["adjusted_p_value"]
        return pd.DataFrame(columns, index=self.setting.index)


@dataclass(frozen=True)
class EquivalenceResult:
    """``effects`` and ``n_measured``, the subjects with a value, are active arms by positions."""

    setting: Setting
    margin: Margin
    effects: Effects
    n_measured: np.ndarray

    @property
    def level(self) -> float:
        return 1 - 2 * self.setting.alpha

    @property
    def p_values(self) -> np.ndarray:
        return self.margin.p_values(self.effects)

    def bounds(self) -> pd.DataFrame:
        index, positions, p_values = self.setting.index, self.setting.grid.positions, self.p_values
        lower, upper = self.effects.interval(self.level)
        columns = {
            "position": np.tile(positions, len(index)),
            "estimate": self.effects.estimate,
            "lower": lower,
            "upper": upper,
            "standard_error": self.effects.standard_error,
            "degrees_of_freedom": self.effects.df,
            "n_subjects": self.n_measured,
            "p_value": p_values,
            "equivalent": p_values < self.setting.alpha,
        }
        flat = {name: np.ravel(values) for name, values in columns.items()}
        return pd.DataFrame({"arm": index.repeat(len(positions)), **flat})

    def contrasts(self) -> pd.DataFrame:
        lower, upper = self.effects.interval(self.level)
        ends, unknown = self.margin.ends, np.isnan(lower)
        room = np.where(unknown, np.inf, np.minimum(lower - ends[0], ends[1] - upper))
        worst = np.arange(len(room)), room.argmin(axis=1)
        # At a position without measurements, the effect could be beyond the margin.
        p_values = np.where(unknown, 1.0, self.p_values).max(axis=1)
        columns = {
            "equivalent": p_values < self.setting.alpha,
            "p_value": p_values,
            "position": np.where(unknown[worst], np.nan, self.setting.grid.positions[worst[1]]),
            "estimate": self.effects.estimate[worst],
            "lower": lower[worst],
            "upper": upper[worst],
            "n_outside": np.sum(room <= 0, axis=1),
            "n_unmeasured": unknown.sum(axis=1),
        }
        return pd.DataFrame(columns, index=self.setting.index)


# The answers to a question fixed in advance, in plain words.

_CHANGES = {"two-sided": "changed", "greater": "raised", "less": "lowered"}


def design_notes(model: CrossoverModel, carryover: bool) -> list[Note]:
    """What the model assumes of this design."""
    trial, notes = model.trial, order_notes(model.trial)
    single = np.flatnonzero(np.sum(trial.by_period(trial.arm) >= 0, axis=1) == 1)
    if model.within and len(single):
        text = (
            f"Only {trial.n_subjects - len(single):,} subjects inform the estimate: the others "
            f"have a single {'period' if trial.ordered else 'arm'} "
            f"(subjects {trial.name_subjects(single)})."
        )
        notes.append(Note("single-period-subjects", text))
    if carryover and not model.carried:
        text = "This design cannot estimate carryover, so the model has no term for it."
        notes.append(Note("no-carryover-term", text))
    elif not carryover and any(item.carryover for item in model.terms.contrasts):
        text = (
            "The model assumes that there is no carryover. "
            f"{option('carryover=True', '--allow-for-carryover')} adds a term for it."
        )
        notes.append(Note("carryover-assumed-absent", text))
    return notes


def summary_cautions(result: SummaryResult, robust: bool | str) -> list[Note]:
    """Reasons to doubt the answer that decides."""
    alpha, permutation = result.setting.alpha, result.permutation
    if result.margin is not None:
        met = result.margin.p_values(result.model) < alpha
        doubted = result.setting.index[
            (met & (result.margin.p_values(result.robust) >= alpha))[:, 0]
        ]
        text = (
            f"For {listing(doubted)}, the margin is met by the ordinary confidence interval, which "
            "gives the regulatory verdict, but not by the robust one, which allows unequal "
            "variances."
        )
        is_doubted = len(doubted) > 0 and not robust
        return [Note("margin-not-robust", text, AssumptionWarning)] if is_doubted else []
    if permutation.least <= alpha:
        return [ties_note(alpha, permutation.smallest)] if permutation.smallest > alpha else []
    count = permutation.n_assignments if permutation.complete else None
    return [unreachable_note(alpha, permutation.smallest, count)]


def summary_conclusion(result: SummaryResult, notes: list[Note]) -> str:
    if result.margin is not None:
        sentences = _margin_sentences(result, notes)
    else:
        sentences = [*with_code(notes, UNREACHABLE), *_difference_sentences(result)]
    return " ".join([*sentences, _size(result.setting)])


def _difference_sentences(result: SummaryResult) -> list[str]:
    permutation, alpha = result.permutation, result.setting.alpha
    reachable, arms = permutation.least <= alpha, result.setting.arms[1:]
    sentences = [_evidence(result)] if reachable else []
    adjusted = result.rows(result.model)["adjusted_p_value"]
    for index, arm in enumerate(arms):
        estimate, interval = _effect(result, result.model, index)
        details = f"{percent(result.level)} confidence interval {interval}"
        if len(arms) > 1:
            details += f"; adjusted {p_text(adjusted.iloc[index], alpha)}"
        sentences.append(
            f"{_effect_name(result, arm, first=not sentences)} is {estimate} ({details})."
        )
    if len(arms) > 1:
        sentences.append(
            "These p-values are the model's, with Holm's adjustment. The confidence intervals are "
            "not adjusted for the number of arms."
        )
    model = f"The linear model gives {p_text(result.model_p_value, alpha)}"
    if not reachable:
        return [*sentences, f"{model}, which rests on the model's assumptions."]
    if (permutation.p_value <= alpha) != (result.model_p_value <= alpha):
        return [*sentences, f"{model}, but the permutation test decides because it assumes less."]
    return [*sentences, f"{model}."]


def _evidence(result: SummaryResult) -> str:
    alpha, p_value = result.setting.alpha, result.permutation.p_value
    who = "the treatment" if len(result.setting.arms) == 2 else "at least one arm"
    claim = f"{who} {_CHANGES[result.alternative]} {_what(result)}"
    if result.compare == "trend":
        claim = f"{_what(result)} follows a trend over the arms"
    test = f"permutation test at the {percent(alpha)} level, {p_text(p_value, alpha)}"
    if p_value <= alpha:
        return f"There is evidence that {claim} ({test})."
    return f"There is no clear evidence that {claim} ({test})."


def _margin_sentences(result: SummaryResult, notes: list[Note]) -> list[str]:
    assert result.margin is not None and result.margin_p_values is not None
    setting, alpha, limits = result.setting, result.setting.alpha, result.margin.describe()
    question = "equivalence" if np.isfinite(result.margin.ends).all() else "the one-sided margin"
    sentences: list[str] = []
    for index, (arm, p_value) in enumerate(zip(setting.arms[1:], result.margin_p_values)):
        estimate, _ = _effect(result, result.model, index)
        verdict = f"shown to lie {limits}, so {question} holds"
        if not p_value < alpha:
            verdict = f"not shown to lie {limits}, so {question} is not established"
        sentences += [
            f"{_effect_name(result, arm, first=not sentences)} is {estimate}.",
            f"It is {verdict} ({p_text(p_value, alpha)}).",
            *_both_verdicts(result, index),
        ]
    sentences += with_code(notes, "margin-not-robust") or [
        "The ordinary interval gives the regulatory verdict, and the robust one allows unequal "
        "variances."
    ]
    sentences.append(
        f"This analysis reports the {'ordinary' if result.ordinary else 'robust'} one."
    )
    sentences.append(
        "For any difference from the control, the permutation test gives "
        f"{p_text(result.permutation.p_value, alpha)}."
    )
    return sentences


def _both_verdicts(result: SummaryResult, index: int) -> list[str]:
    name = f"{percent(result.level)} confidence interval"
    robust = _interval_verdict(result, result.robust, index)
    if result.ordinary_effects is None:
        return [f"The robust {name} {robust}."]
    ordinary = _interval_verdict(result, result.ordinary_effects, index)
    if ordinary == robust:
        return [f"The ordinary {name} {ordinary}.", "The robust one is the same."]
    return [f"The ordinary {name} {ordinary}.", f"The robust one {robust}."]


def _interval_verdict(result: SummaryResult, effects: Effects, index: int) -> str:
    _, interval = _effect(result, effects, index)
    if not interval:
        return "cannot be computed from so few subjects"
    assert result.margin is not None
    inside = result.margin.p_values(effects)[index, 0] < result.setting.alpha
    return f"({interval}) is {'inside' if inside else 'not inside'} the margin"


def _effect_name(result: SummaryResult, arm: Hashable, first: bool) -> str:
    """Only the ``first`` sentence names the window and the days."""
    comparison = _comparison(result.setting, arm, result.log)
    if result.setting.one_number and result.setting.days is None and result.name == "value":
        return comparison
    return f"{comparison} in {_what(result) if first else f'the {result.name}'}"


def _effect(result: SummaryResult, effects: Effects, index: int) -> tuple[str, str]:
    row = result.rows(effects).iloc[index]
    return with_interval(row["estimate"], row["lower"], row["upper"], ratios=result.log)


def summary_methods(result: SummaryResult) -> str:
    setting, permutation = result.setting, result.permutation
    sentences = [f"The outcome was {_what(result)}{', as recorded' * setting.one_number}."]
    sentences += result.filled
    if result.interpolated:
        sentences.append("Values at the window's ends were interpolated linearly.")
    if result.log:
        sentences.append("The outcome was analysed on the log scale.")
    if result.summaries["n_curves"].max() > 1:
        sentences.append("The days of each subject's period were averaged.")
    sentences.append(f"The effect was estimated by {_model(setting)}.{result.errors}")
    sides = "two-sided" if result.alternative == "two-sided" else "one-sided"
    assignments = f"{permutation.n_assignments - 1:,} random assignments"
    if permutation.complete:
        assignments = f"all {permutation.n_assignments:,} possible assignments"
    sentences.append(
        f"The {sides} p-value for no effect comes from a permutation test of that model's "
        f"statistic, with {assignments}."
    )
    if len(setting.arms) > 2:
        if result.compare == "trend":
            sentences.append("That statistic was the slope of a straight line in the dose.")
        family = "all pairs of arms" if result.compare == "pairs" else "each arm and the control"
        sentences.append(f"The model's t tests compared {family}, with Holm's adjustment.")
    if result.margin is not None:
        sentences.append(
            f"The margin was met if the model's {percent(result.level)} confidence interval lay "
            f"{result.margin.describe()}."
        )
    return " ".join(sentences)


def unmeasured_notes(result: EquivalenceResult) -> list[str]:
    places: dict[str, list[Hashable]] = {}
    for arm, unknown in zip(result.setting.index, np.isnan(result.effects.estimate)):
        if unknown.any():
            places.setdefault(name_stretches(result.setting.grid, unknown), []).append(arm)
    return [
        f"Too few subjects were measured {where} to bound the effect of {listing(arms)}, so it "
        "cannot be shown to stay within the margin. Choose a window without those positions."
        for where, arms in places.items()
    ]


def equivalence_conclusion(result: EquivalenceResult) -> str:
    setting, table, sentences = result.setting, result.contrasts(), []
    for arm, row in zip(table.index, table.to_dict("records")):
        verdict = "shown" if row["equivalent"] else "not shown"
        sentences.append(
            f"{_comparison(setting, arm, log=False)} is {verdict} to stay "
            f"{result.margin.describe()} at {_with_extent('every position', setting)} "
            f"({p_text(row['p_value'], setting.alpha)})."
        )
        if not np.isnan(row["estimate"]):
            estimate, interval = with_interval(row["estimate"], row["lower"], row["upper"])
            how = "reaches furthest beyond" if row["n_outside"] else "comes nearest to"
            sentences.append(
                f"Its {percent(result.level)} confidence interval {how} the margin at "
                f"{setting.grid.label(row['position'])}, where it is {estimate} ({interval})."
            )
    return " ".join([*sentences, _size(setting)])


def equivalence_methods(result: EquivalenceResult) -> str:
    return (
        f"At {_with_extent('each position', result.setting)}, the unsmoothed values of each "
        f"subject's periods were analysed by {_model(result.setting)}, with standard errors "
        "clustered by subject (CR2) and Satterthwaite's degrees of freedom. The margin was met if "
        f"every {percent(result.level)} confidence interval lay {result.margin.describe()}. This "
        "is an intersection-union test, which needs no adjustment for the number of positions."
    )


def _comparison(setting: Setting, arm: Hashable, log: bool) -> str:
    name, control = arm_name(arm), arm_name(setting.arms[0])
    if log:
        return f"The ratio of {name} to {control}"
    return f"The difference of {name} from {control}"


def _what(result: SummaryResult) -> str:
    return _with_extent(f"the {result.name}", result.setting)


def _with_extent(what: str, setting: Setting) -> str:
    """``the area from 0 to 12 on days 3 to 7``."""
    words = [what]
    if not setting.one_number:
        words.append(name_stretches(setting.grid, np.ones(len(setting.grid), bool)))
    if setting.days is not None:
        first, last = setting.days
        words.append(f"on day {first:g}" if first == last else f"on days {first:g} to {last:g}")
    return " ".join(words)


def _model(setting: Setting) -> str:
    return f"a linear model with fixed effects of {joined([*setting.adjusted_for, 'treatment'])}"


def _size(setting: Setting) -> str:
    rows = counted(setting.n_curves, "value" if setting.one_number else "curve")
    return f"The analysis used {rows} from {counted(setting.n_subjects, 'subject')}."


# What the tests of a question that was fixed in advance have in common.

Details = TypeVar("Details", SummaryResult, EquivalenceResult)


class EndpointTest(ModelTest[Details]):
    """``_asked`` is a copy with the settings of the fit, which ``set_params`` leaves alone."""

    window: Window
    days: Days
    channel: Hashable
    carryover: bool
    _asked: Self

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_pair("window", self.window, "(0, 12) or ('08:00', '20:00')")
        check_days(self.days)
        check_alpha(self.alpha)
        check_choice("carryover", self.carryover, (True, False))

    def days_used(self, trial: Trial, used: np.ndarray) -> tuple[float, float] | None:
        """The first and last day of the ``used`` curves, if days were chosen."""
        if self.days is None or trial.day is None:
            return None
        return trial.day[used].min(), trial.day[used].max()

    def _setting(
        self, model: CrossoverModel, grid: Grid, used: np.ndarray, one_number: bool
    ) -> Setting:
        """Record what is being fitted."""
        self._asked = type(self)(**self.get_params(deep=False))
        trial = model.trial
        return Setting(
            arms=tuple(trial.given_names),
            grid=grid,
            days=self.days_used(trial, used),
            adjusted_for=model.adjusted_for,
            n_subjects=len(np.unique(trial.subject[used])),
            n_curves=int(used.sum()),
            alpha=self.alpha,
            one_number=one_number,
        )

    @property
    def contrasts_(self) -> pd.DataFrame:
        return self._fitted.contrasts()

    @property
    def level_(self) -> float:
        return self._fitted.level

    @property
    def control_(self) -> Hashable:
        return self._fitted.setting.arms[0]

    @property
    def equivalent_(self) -> bool | None:
        return self.result_.equivalent
