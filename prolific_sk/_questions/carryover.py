"""CarryoverTest: whether a treatment still acts in the period after it."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from prolific_sk._base import ModelTest, Result, TrialTest
from prolific_sk._crossover.model import on_days
from prolific_sk._engine.assignments import row_codes, sequence_blocks
from prolific_sk._engine.permutation import UNREACHABLE
from prolific_sk._formatting import joined, listing, option, p_text, percent
from prolific_sk._method.prolific import PROLIFICTest
from prolific_sk._method.search import Steps, split_steps
from prolific_sk._notes import Note, collect, tell, with_code
from prolific_sk._parallel import threads
from prolific_sk._parameters import RandomState, check_choice, check_count, check_share, draw_seed
from prolific_sk._questions.carryover_model import (
    ModelPValues,
    curve_measures,
    model_p_values,
    plain_measures,
)
from prolific_sk._questions.equivalence import CurveEquivalenceTest
from prolific_sk._questions.summary import SummaryTest
from prolific_sk._trial.checked import CheckedData
from prolific_sk._trial.columns import Covariates, as_arms
from prolific_sk._trial.curves import look_like_activity
from prolific_sk._trial.design import Trial, check_design
from prolific_sk._trial.grid import analysed_columns
from prolific_sk._trial.make_design import derive_carryover
from prolific_sk._trial.sequences import UNKNOWN
from prolific_sk._trial.terms import carryover_arms, find_terms, separate_arms

# Which periods can show carryover, and the trial that those periods make on their own.
#
# The null hypothesis is that a period's curves do not depend on the arms of earlier periods. A
# period in which every sequence has the same arm is then untouched by the assignment, however well
# the treatment works. Such a period is called a washout here; a run-in is one too.

UNTESTABLE = "carryover-untestable"
# The covariates that adjust_for_baseline makes, with a channel's name if there are several.
_BASELINE = re.compile(r"(?:mean_)?baseline(\[.*\])?", re.DOTALL)


@dataclass(frozen=True)
class CarryoverDesign:
    """``trial`` has its carryover marked, and no covariate that could itself carry over.

    ``washouts`` marks the periods of an exact test, and is None if there is no such test.
    ``estimable`` says whether the crossover model can test carryover within subjects.
    """

    trial: Trial
    washouts: np.ndarray | None
    estimable: bool


def why_untestable(data: CheckedData | pd.DataFrame) -> Note | None:
    """Why ``CarryoverTest`` would refuse this design, or None if it would not. No curve is read."""
    if isinstance(data, pd.DataFrame):
        trial, design = check_design(data), data
    else:
        trial, design = data.analysed[1], data.design
    try:
        with collect(silent=True):
            carryover_design(trial, design)
    except ValueError as error:
        return Note(UNTESTABLE, str(error))
    return None


def carryover_design(trial: Trial, design: pd.DataFrame) -> CarryoverDesign:
    """Raise if there is no test of carryover."""
    if not trial.ordered:
        reason = "was not recorded" if trial.randomised else "was the same for every subject"
        raise ValueError(f"Carryover cannot be tested, because the order of the arms {reason}.")
    if len(trial.periods) == 1:
        raise ValueError("Carryover cannot be tested, because the trial has a single period.")
    if trial.carryover is None:
        labels = design.get("period", pd.Series(trial.periods))
        trial = derive_carryover(trial, labels)
        tell(
            "carryover-derived",
            "The design has no 'carryover' column. Carryover was looked for in each period that "
            "follows an active one.",
        )
    if not np.any(trial.carryover):
        raise ValueError(
            "Carryover cannot be tested, because no recorded period follows an active one."
        )
    washouts, estimable = _find_washouts(trial), _is_estimable(trial)
    if washouts is None and not estimable:
        raise ValueError(
            "Carryover cannot be tested in this design. As in AB/BA, no washout period was "
            "recorded, and the comparisons within subjects are too few to separate carryover "
            "from treatment and period."
        )
    return CarryoverDesign(_without_baselines(trial), washouts, estimable)


def washout_data(data: CheckedData, washouts: np.ndarray) -> CheckedData:
    """The washout periods alone, with the arm that may carry over as their treatment."""
    whole = data.trial
    rows, before = washouts[whole.period], carryover_arms(whole)
    assert before is not None
    present, arm = np.unique(before[rows], return_inverse=True)
    names = [whole.given_names[code] for code in present]
    # A subject who left early keeps the sequence that the other periods settled.
    kept = data.with_trial(replace(whole, sequence=whole.sequences.sequence))
    kept = kept.select(whole.unsort(rows))
    trial = replace(
        kept.trial,
        arm=arm,
        arms=[0, 1] if len(names) == 2 else names,
        arm_labels=tuple(names) if len(names) == 2 else None,
        carryover=None,
        carryover_arm=None,
    )
    return replace(kept, trial=trial, design=_design_table(trial, kept.design))


def compares_within_subjects(washout_trial: Trial) -> bool:
    return bool(separate_arms(washout_trial.sequences.arm, True, within=True).all())


def _find_washouts(trial: Trial) -> np.ndarray | None:
    sequences = trial.sequences
    known = sequences.arm != UNKNOWN
    agree = ((sequences.arm == sequences.arm.max(axis=0)) | ~known).all(axis=0)
    # After many dropouts, the few sequences that are left in a period may agree by chance.
    washouts = agree & (known.mean(axis=0) > 0.5)
    recorded = (trial.by_period(trial.arm) != UNKNOWN)[:, washouts]
    subjects = recorded.any(axis=1)
    if not subjects.any():
        return None
    before = sequences.carryover_arm[:, washouts][sequences.sequence[subjects]]
    present = np.unique(before[before != UNKNOWN])
    before = np.where(before == UNKNOWN, UNKNOWN, np.searchsorted(present, before))
    if len(present) < 2 or not separate_arms(before, period_effects=True).all():
        return None
    sequence = row_codes(before)
    blocks = sequence_blocks(
        trial.stratum[subjects], sequence, recorded[subjects], sequences.restricted
    )[0]
    return washouts if any(np.ptp(sequence[block]) for block in blocks) else None


def _is_estimable(trial: Trial) -> bool:
    """Whether the model has a carryover term, and a degree of freedom left for its error."""
    contrasts = find_terms(trial, True, trial.sequences).contrasts
    n_carried = sum(contrast.carryover is not None for contrast in contrasts)
    n_fitted = trial.n_subjects + len(trial.periods) - 1 + len(contrasts) + n_carried
    return n_carried > 0 and len(trial.cell_starts) > n_fitted


def _without_baselines(trial: Trial) -> Trial:
    """Drop the baselines that differ between a subject's periods.

    A baseline after an active period is itself changed by carryover. Adjusting for it would hide
    the carryover that we are testing for.
    """
    endings = {
        name: match[1] or ""
        for name in trial.covariates
        if (match := _BASELINE.fullmatch(str(name)))
    }
    dropped = [name for name, end in endings.items() if _changes(trial, f"baseline{end}")]
    if not dropped:
        return trial
    tell(
        "baseline-not-adjusted",
        f"The test of carryover is not adjusted for {listing(dropped)}, because carryover would "
        "change a later period's baseline too.",
    )
    covariates = {name: column for name, column in trial.covariates.items() if name not in dropped}
    return replace(trial, covariates=covariates)


def _changes(trial: Trial, covariate: str) -> bool:
    if covariate not in trial.covariates:
        return False
    codes = pd.factorize(trial.covariates[covariate])[0]
    return bool(np.any(codes != codes[trial.starts][trial.subject]))


def _design_table(trial: Trial, given: pd.DataFrame) -> pd.DataFrame:
    """The washouts' design as a table, for a Pipeline's steps and for counting curves."""
    assert trial.sequence is not None
    arm = trial.unsort(trial.arm)
    columns = [
        name for name in ("subject", "period", "day", "stratum", "mean_axis") if name in given
    ]
    table = given[[*columns, *trial.covariates]].assign(
        treatment=arm if trial.arms == [0, 1] else as_arms(arm, trial.arms),
        sequence=trial.unsort(trial.sequence[trial.subject]),
    )
    if "period" not in table:
        table["period"] = np.array(trial.periods)[trial.unsort(trial.period)]
    return table


# What a test of carryover found, as a record and in words.

_NOT_ABSENCE = "This does not show that there is none."


@dataclass(frozen=True)
class CarryoverDetails:
    """``washouts`` has the labels of the periods of the exact test, and is empty without one.

    ``model`` is the result of the approximate test. That test is also run if the exact one is too
    small to reach ``alpha``.
    """

    alpha: float
    washouts: tuple[Hashable, ...]
    model: ModelPValues | None
    n_curves: int


def washout_result(
    details: CarryoverDetails, tested: Result, with_margin: Result | None, notes: Sequence[str]
) -> Result:
    """The result of the exact test, from those of the tests that were fitted to the washouts."""
    periods = _periods(details.washouts)
    kind = "exact permutation test" if tested.exact else "approximate test"
    result = replace(tested, alpha=details.alpha)
    sentences = [_verdict(result, f"{kind} on {periods}")]
    if details.model is not None:
        sentences.append(
            f"The crossover model gives {p_text(details.model.p_value, details.alpha)}, which "
            "rests on its assumptions."
        )
    if with_margin is not None and with_margin.estimand is not None:
        shown = "is" if with_margin.equivalent else "is not"
        sentences.append(
            f"Carryover {shown} shown to be within the margin ({with_margin.estimand.margin_text})"
            f", at the {percent(with_margin.alpha)} level."
        )
    methods = (
        f"Carryover was tested at the {percent(details.alpha)} level in {periods} alone, in which "
        "every sequence had the same treatment. The arm of the period before was taken as the "
        f"treatment, in the following analysis. {tested.methods}"
    )
    return replace(
        result,
        question="carryover",
        conclusion=" ".join(sentences),
        methods=methods,
        notes=tuple(notes),
        equivalent=None if with_margin is None else with_margin.equivalent,
        estimand=tested.estimand if with_margin is None else with_margin.estimand,
        values={"method": "washouts"},
        details=details,
    )


def model_result(details: CarryoverDetails, outcome: str, notes: Sequence[str]) -> Result:
    """The result of the approximate test. ``outcome`` names what the model was fitted to."""
    model = details.model
    assert model is not None
    names = ["curves" if name is None else name for name in model.channels]
    table = pd.DataFrame({"p_value": model.channels.values()}, pd.Index(names, name="channel"))
    if model.n_flips:
        calibration = (
            f"The p-value is approximate: it comes from a wild bootstrap with {model.n_flips:,} "
            "flips of the signs of the subjects' scores."
        )
    else:
        calibration = (
            "The p-value is approximate: with so few subjects it is that of the F test, which "
            "assumes normal errors of equal variance."
        )
    result = Result(
        question="carryover",
        p_value=model.p_value,
        alpha=details.alpha,
        exact=False,
        table=table,
        conclusion="",
        methods=(
            f"Carryover was tested at the {percent(details.alpha)} level in a linear model of "
            f"{outcome} in each period, adjusted for "
            f"{joined([*model.adjusted_for, 'treatment'])}. {calibration}"
        ),
        notes=tuple(notes),
        n_subjects=model.n_subjects,
        n_curves=details.n_curves,
        smallest_p_value=model.smallest_p_value,
        values={"method": "model"},
        details=details,
    )
    return replace(result, conclusion=_verdict(result, "approximate test in the crossover model"))


def _verdict(result: Result, test: str) -> str:
    evidence = f"({p_text(result.p_value, result.alpha)}, {test})"
    level = f"at the {percent(result.alpha)} level"
    if not result.can_reject:
        return f"This test could not have found carryover {level}, however large {evidence}."
    if result.reject:
        return f"There is evidence of carryover {level} {evidence}."
    return f"There is no evidence of carryover {level} {evidence}. {_NOT_ABSENCE}"


def _periods(labels: Sequence[Hashable]) -> str:
    return f"{'period' if len(labels) == 1 else 'periods'} {joined(map(str, labels))}"


_N_RESAMPLES = 9999


class CarryoverTest(ModelTest[CarryoverDetails]):
    """Test whether a treatment still acts in the period after it.

    If washout periods were recorded, ``test`` is fitted to those periods alone, with the arm of
    the period before as the treatment. That is exact, however strong the treatment is. In other
    designs, such as a Williams square or ABB/BAA, the carryover term of the crossover model is
    tested by a wild bootstrap over subjects, which is approximate. AB/BA has no test.

    Parameters
    ----------
    test : test or Pipeline, optional
        Any test of this package, or a Pipeline that ends in one. By default ``PROLIFICTest()``.
        For days of counts, use ``make_pipeline(ActivityViews(), PROLIFICTest())``. Without
        washouts, it says only what is tested: its transformers, summary, channel, window and days.
    method : {"auto", "washouts", "model"}, default="auto"
        "auto" takes the exact test on the washouts wherever there is one. With a single washout
        that test compares between subjects, and "model" has much more power.
    alpha : float, default=0.10
        The level of ``reject_``. A margin in ``test`` is judged at that test's own level.
    covariates : list of column names, optional
        The design's columns to adjust for, beside any that were named to ``make_design`` or
        ``read_trial``. No other column is used.
    n_resamples, n_jobs, random_state : int, optional
        Each replaces that of ``test``.

    Attributes
    ----------
    p_value_ : float
        For the null hypothesis that no arm carries over.
    reject_ : bool
    exact_ : bool
        Whether ``p_value_`` comes from the trial's own randomisation.
    equivalent_ : bool or None
        If ``test`` has a margin, whether the carryover is shown to be within it.
    washouts_ : list
        The periods of the exact test; empty for the approximate one.
    test_ : test, Pipeline or None
        The copy of ``test`` that was fitted to the washouts.
    result_ : Result
    notes_ : list of str
    seed_ : int
        The ``random_state`` that repeats this result.

    Examples
    --------
    >>> from prolific_sk import CarryoverTest, make_crossover
    >>> curves, design = make_crossover(20, effect=0.3, carryover=1.0, random_state=0)
    >>> test = CarryoverTest(n_resamples=999, random_state=0).fit(curves, design)
    >>> test.reject_, test.exact_, test.washouts_
    (True, True, [2, 4])
    """

    _default_parts = {"test": PROLIFICTest}
    test_: BaseEstimator | TrialTest | None
    _tested: TrialTest | None
    _with_margin: TrialTest | None

    def __init__(
        self,
        test: BaseEstimator | None = None,
        *,
        method: str = "auto",
        alpha: float = 0.10,
        n_resamples: int | None = None,
        covariates: Covariates = None,
        n_jobs: int | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.test = test
        self.method = method
        self.alpha = alpha
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.covariates = covariates

    def _seed(self) -> int:
        own = self.random_state
        return draw_seed(split_steps(self.test).test.random_state if own is None else own)

    def _fit(self, data: CheckedData) -> tuple[CarryoverDetails, list[Note]]:
        used, trial = data.analysed
        design = carryover_design(trial, data.design)
        data = data.select(used).with_trial(design.trial)
        washouts = self._choose_washouts(design)
        if washouts is None:
            self.test_, self._tested, self._with_margin = None, None, None
            return CarryoverDetails(self.alpha, (), self._fit_model(data), trial.n_curves), []
        details = self._fit_washouts(data, washouts, design.estimable)
        notes = [note for test in (self._tested, self._with_margin) if test for note in test.notes_]
        # Two notes are dropped. They concern the shape of an effect and the p-values of single
        # arms, and this test reports neither.
        return details, [note for note in notes if note.code not in ("one-day", "sign-flips")]

    def check_params(self) -> None:
        """Raise ``ValueError`` if a parameter is not valid. ``fit`` does this too."""
        check_choice("method", self.method, ("auto", "washouts", "model"))
        check_share("alpha", self.alpha)
        if self.n_resamples is not None:
            check_count("n_resamples", self.n_resamples)
        split_steps(self.test).test.check_params()

    @property
    def result_(self) -> Result:
        """All that the test found, as one frozen record."""
        check_is_fitted(self)
        if self._tested is None:
            return model_result(self._details, self._outcome, self.notes_)
        with_margin = None if self._with_margin is None else self._with_margin.result_
        return washout_result(self._details, self._tested.result_, with_margin, self.notes_)

    @property
    def equivalent_(self) -> bool | None:
        return self.result_.equivalent

    @property
    def washouts_(self) -> list[object]:
        return list(self._fitted.washouts)

    def decide(self) -> bool:
        """For simulations: ``equivalent_`` if ``test`` has a margin, and otherwise ``reject_``."""
        check_is_fitted(self)
        deciding = self._with_margin or self._tested
        return self.reject_ if deciding is None else deciding.decide()

    def _choose_washouts(self, design: CarryoverDesign) -> np.ndarray | None:
        if self.method == "washouts" and design.washouts is None:
            raise ValueError(
                "There is no exact test of carryover, because no washout period was recorded in "
                "which the sequences can be compared. Use method='model'."
            )
        if self.method == "model" and not design.estimable:
            raise ValueError(
                "In this design, the crossover model cannot test carryover within subjects. Use "
                "method='washouts'."
            )
        return None if self.method == "model" else design.washouts

    def _steps(self, test: object) -> Steps:
        """Copies of the steps, with this estimator's settings."""
        steps = split_steps(test)
        given = {"n_resamples": self.n_resamples, "n_jobs": self.n_jobs}
        steps.offer(**{name: value for name, value in given.items() if value is not None})
        steps.offer(random_state=self.seed_, carryover=False)
        if steps.setting("margin") is None:
            steps.offer(alpha=self.alpha)
        return steps

    def _fit_washouts(
        self, data: CheckedData, washouts: np.ndarray, estimable: bool
    ) -> CarryoverDetails:
        steps, kept = self._steps(self.test), washout_data(data, washouts)
        if steps.setting("per") == "treatment":  # no dose is given in a washout
            steps.offer(per=None)
        _note_weaknesses(kept, estimable, is_default=self.test is None)
        transformed = steps.transform(kept)
        tested: TrialTest = steps.test.fit(transformed)
        self._with_margin = None if steps.setting("margin") is None else tested
        if isinstance(tested, CurveEquivalenceTest):  # it has no p-value for "no effect"
            tested = self._steps(None).test.fit(_tested_part(transformed, tested))
        self.test_, self._tested = steps.whole(), tested

        model = None
        if estimable and self._with_margin is None and with_code(tested.notes_, UNREACHABLE):
            try:
                with collect(silent=True):
                    model = self._fit_model(data)
            except ValueError:  # the exact test stands without it
                model = None
        return CarryoverDetails(self.alpha, tuple(kept.trial.periods), model, kept.trial.n_curves)

    def _fit_model(self, data: CheckedData) -> ModelPValues:
        steps = self._steps(self.test)
        test = steps.test
        if steps.setting("margin") is not None:
            raise ValueError(
                "A margin for carryover can be tested only on washout periods. Leave it out."
            )
        if steps.setting("alternative") not in (None, "two-sided"):
            tell("carryover-two-sided", "The approximate test of carryover is always two-sided.")
        data = steps.transform(data)
        if isinstance(test, SummaryTest):
            outcome = test.period_values(data.outcome(test.channel, test.grid))[1]
            trial, measures = outcome.trial, [plain_measures(outcome.values, test.channel)]
            self._outcome = "the summary"
        else:
            data = _tested_part(data, test)
            trial = data.trial
            measures = curve_measures(data, are_columns=steps.setting("fpca") == "passthrough")
            self._outcome = "the activity measures" if data.has_views else "the mean outcome"
        with threads(test.n_jobs):
            n_resamples = getattr(test, "n_resamples", self.n_resamples or _N_RESAMPLES)
            return model_p_values(trial, measures, self.alpha, n_resamples, self.seed_)


def _tested_part(data: CheckedData, test: TrialTest) -> CheckedData:
    """Cut the data to the channel, the window and the days that the test's parameters name."""
    params = test.get_params(deep=False)
    if "channel" in params:
        data = data.channel(getattr(test, "channel", None))
    if (window := getattr(test, "window", None)) is not None:
        curves = data.channels[None]
        grid = curves.grid(getattr(test, "grid", None))
        cut = replace(curves, positions=grid).cut(analysed_columns(grid, window))
        data = replace(data, channels={None: cut})
    return data.select(data.trial.unsort(on_days(data.trial, getattr(test, "days", None))))


def _note_weaknesses(washouts: CheckedData, estimable: bool, is_default: bool) -> None:
    if washouts.has_views:
        tell(
            "views-from-all-periods",
            "The views were made from all periods, so their threshold and their allowance for "
            "gaps can depend a little on the treatment. To avoid this, give CarryoverTest the "
            "counts and a Pipeline with ActivityViews.",
        )
    if (
        is_default
        and not washouts.has_channels
        and look_like_activity(washouts.channels[None].values)
    ):
        tell(
            "counts-without-views",
            "The curves look like counts of activity. If they are, a test of their views has much "
            "more power: use CarryoverTest(make_pipeline(ActivityViews(), PROLIFICTest())).",
        )
    if not compares_within_subjects(washouts.trial):
        text = (
            "The washouts compare different subjects with each other, so the exact test of "
            "carryover has little power."
        )
        if estimable:
            text += option(" The approximate test, CarryoverTest(method='model'), has more.", "")
        tell("carryover-between-subjects", text)
