"""CarryoverTest: whether a treatment still acts in the period after it."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from prolific_sk.base import ModelTest, TrialTest
from prolific_sk.carryover.approximate import ModelPValues, model_p_values
from prolific_sk.carryover.carryover_results import CarryoverDetails, model_result, washout_result
from prolific_sk.carryover.period_measures import curve_measures, plain_measures
from prolific_sk.carryover.washouts import (
    CarryoverDesign,
    carryover_design,
    compares_within_subjects,
    washout_data,
)
from prolific_sk.crossover.periods import on_days
from prolific_sk.curve_test.prolific import PROLIFICTest
from prolific_sk.data.checked import CheckedData
from prolific_sk.data.curves import look_like_activity
from prolific_sk.data.named_columns import Covariates
from prolific_sk.data.windows import analysed_columns
from prolific_sk.endpoints.equivalence import CurveEquivalenceTest
from prolific_sk.endpoints.summary import SummaryTest
from prolific_sk.formatting import option
from prolific_sk.notes import Note, collect, tell, with_code
from prolific_sk.parallel import threads
from prolific_sk.parameters import RandomState, check_choice, check_count, check_share, draw_seed
from prolific_sk.permutation.engine import UNREACHABLE
from prolific_sk.pipeline_steps import Steps, split_steps
from prolific_sk.results import Result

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
